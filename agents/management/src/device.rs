//! A device that belongs to no plant, and runs what is deployed to it.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::mpsc::SyncSender;

use indexmap::IndexMap;
use waterbear_drivers::Drivers;
use waterbear_model::{Diagnostic, Library};
use waterbear_realtime::Scheduling;

use crate::design::{Name, State, key};
use crate::inspection::Reading;
use crate::reply::{Reason, Refusal, Reply};
use crate::request::{Command, Request};
use crate::resource::Resource;
use crate::runner::Runner;
use crate::server::Device;
use crate::shelf::Shelf;
use crate::types::{Kind, RESOURCE_TYPE, Types, is_resource_type};

/// Each one is a thread.
const MAX_RESOURCES: usize = 256;

/// A device that belongs to no plant, and runs what is deployed to it.
pub struct Standalone {
    types: Types,
    shelf: Option<Shelf>,
    /// The types as they were before an edit, each time with the resources that still have blocks of them.
    former: Vec<(Types, HashSet<Name>)>,
    resources: IndexMap<Name, Resource>,
    faults: SyncSender<String>,
    scheduling: Scheduling,
    drivers: Drivers,
    killed: bool,
}

fn find<'a>(
    resources: &'a mut IndexMap<Name, Resource>,
    name: &str,
    reason: Reason,
) -> Result<&'a mut Resource, Refusal> {
    resources.get_mut(&key(name)).ok_or_else(|| reason.because(format!("there is no resource named `{name}`")))
}

impl Standalone {
    /// Makes a device without resources. Each fault in a running block is sent to `faults` as a line of text.
    pub fn new(library: Library, scheduling: Scheduling, faults: SyncSender<String>, drivers: Drivers) -> Standalone {
        Standalone {
            types: Types::new(library),
            shelf: None,
            former: Vec::new(),
            resources: IndexMap::new(),
            faults,
            scheduling,
            drivers,
            killed: false,
        }
    }

    /// As [`Self::new`], with the types in some folders. Those are read again when a file there has changed.
    pub fn with_folders(
        folders: &[PathBuf],
        scheduling: Scheduling,
        faults: SyncSender<String>,
        drivers: Drivers,
    ) -> Result<Standalone, Diagnostic> {
        let (shelf, library) = Shelf::open(folders)?;
        Ok(Standalone { shelf: Some(shelf), ..Standalone::new(library, scheduling, faults, drivers) })
    }

    /// Takes up what has changed in the folders. A resource that has blocks of an edited type keeps the types that it had.
    fn read_types_again(&mut self, is_urgent: bool) -> Result<(), Refusal> {
        let news = self.shelf.as_mut().map_or(Ok(None), |shelf| shelf.news(is_urgent));
        let Some((library, edited)) = news.map_err(|problem| Reason::UnsupportedType.given(&problem))? else {
            return Ok(());
        };
        let mut types = self.types.with_library(library);
        // A type's code may use any data type, function, constant or adapter.
        let is_used_widely = |file: &String| ![".fbt", ".sys", ".fboot", ".toml"].iter().any(|end| file.ends_with(end));
        let is_wide = edited.iter().any(is_used_widely);
        let mut is_edited = |kind: &Kind| {
            is_wide && !kind.is_standard()
                || kind.files.iter().any(|file| edited.contains(&**file))
                || !types.kind(&kind.name).is_ok_and(|now| now.files == kind.files)
        };
        let current =
            self.resources.iter().filter(|(name, _)| self.former.iter().all(|(_, users)| !users.contains(name)));
        let users = current.filter(|(_, resource)| resource.kinds().any(&mut is_edited)).map(|(name, _)| name.clone());
        let users = HashSet::from_iter(users);
        let earlier = std::mem::replace(&mut self.types, types);
        self.former.extend((!users.is_empty()).then_some((earlier, users)));
        Ok(())
    }

    /// The resource of this name, with its types.
    fn resource(&mut self, name: &str, reason: Reason) -> Result<(&mut Resource, &mut Types), Refusal> {
        let former = self.former.iter_mut().find(|(_, users)| users.contains(&key(name)));
        Ok((find(&mut self.resources, name, reason)?, former.map_or(&mut self.types, |(types, _)| types)))
    }

    fn check_is_fresh(&mut self, resource: &str, ty: &str) -> Result<(), Refusal> {
        self.read_types_again(false)?;
        let is_behind = self.former.iter().any(|(_, users)| users.contains(&key(resource)));
        if is_behind
            && !(self.types.kind(ty)?.is_standard()
                && self.resource(resource, Reason::InvalidDestination)?.1.kind(ty)?.is_standard())
        {
            let cause = format!("{resource} has blocks whose types have been edited since; deploy it again");
            return Err(Reason::UnsupportedType.because(cause));
        }
        Ok(())
    }

    fn delete(&mut self, name: &str) {
        self.resources.shift_remove(&key(name));
        self.former.retain_mut(|(_, users)| !(users.remove(&key(name)) && users.is_empty()));
    }

    fn create(&mut self, name: &str, ty: String) -> Result<(), Refusal> {
        self.read_types_again(true)?;
        if !is_resource_type(&ty) {
            return Err(Reason::UnsupportedType.because(format!("a resource is of type {RESOURCE_TYPE}, not {ty}")));
        } else if self.resources.contains_key(&key(name)) {
            return Err(Reason::InvalidState.because(format!("there already is a resource named {name}")));
        } else if self.resources.len() >= MAX_RESOURCES {
            return Err(Reason::Overflow.because(format!("a device has at most {MAX_RESOURCES} resources")));
        }
        let runner = Runner::start(name, self.scheduling, self.faults.clone(), self.drivers.clone())
            .map_err(|error| Reason::Overflow.because(error.to_string()))?;
        self.resources.insert(key(name), Resource::new(ty, runner, &mut self.types)?);
        Ok(())
    }

    fn command_all(&mut self, command: Command) -> Result<(), Refusal> {
        let willing = self.resources.iter().filter(|(_, resource)| resource.state.after(command).is_some());
        for name in Vec::from_iter(willing.map(|(name, _)| name.clone())) {
            let (resource, types) = self.resource(&name, Reason::NoSuchObject)?;
            resource.command(command, types)?;
        }
        self.killed |= command == Command::Kill;
        Ok(())
    }

    fn execute_here(&mut self, request: Request) -> Result<Reply, Refusal> {
        let missing = Reason::NoSuchObject;
        match request {
            Request::CreateBlock { name, ty } => self.create(&name, ty)?,
            Request::DeleteBlock(name) => match find(&mut self.resources, &name, missing)?.state {
                State::Running => return Err(State::Running.refusal(&name)),
                _ => self.delete(&name),
            },
            Request::Command(command, None) => self.command_all(command)?,
            Request::Command(command, Some(name)) => match self.resource(&name, missing)? {
                // A tool kills a resource before it deletes it, whether or not it was ever started.
                (resource, _) if command == Command::Kill && resource.state == State::Idle => {
                    resource.state = State::Killed
                }
                (resource, types) => resource.command(command, types)?,
            },
            Request::Status(name) => {
                return Ok(Reply::Status(find(&mut self.resources, &name, missing)?.state.to_string()));
            }
            Request::ListBlocks => {
                let named = self.resources.iter().map(|(name, resource)| (name.to_string(), resource.ty.clone()));
                return Ok(Reply::Blocks(named.collect()));
            }
            Request::ListConnections => return Ok(Reply::Connections(Vec::new())),
            // Tools write the device's address to it, which the command line has settled.
            Request::Write { port, .. } if port.eq_ignore_ascii_case("MGR_ID") => {}
            _ => return Err(missing.because("the device has no blocks of its own; name a resource")),
        }
        Ok(Reply::Done)
    }
}

impl Device for Standalone {
    fn execute(&mut self, resource: &str, request: Request) -> Result<Reply, Refusal> {
        match request {
            Request::CreateType { name, document } => self.types.create(&name, &document).map(|()| Reply::Done),
            Request::ListTypes { adapters } => Ok(Reply::Names(self.types.names(adapters))),
            Request::FindType(sort, name) => {
                self.read_types_again(false)?;
                self.types.find(sort, &name).map(|()| Reply::Done)
            }
            request if resource.is_empty() => self.execute_here(request),
            request => {
                if let Request::CreateBlock { ty, .. } = &request {
                    self.check_is_fresh(resource, ty)?;
                }
                let (resource, types) = self.resource(resource, Reason::InvalidDestination)?;
                resource.execute(request, types)
            }
        }
    }

    fn read(&mut self, resource: &str, ports: &[&str]) -> Result<Vec<Result<Reading, Refusal>>, Refusal> {
        let (resource, types) = self.resource(resource, Reason::InvalidDestination)?;
        resource.read(ports, types)
    }

    fn is_killed(&self) -> bool {
        self.killed
    }
}
