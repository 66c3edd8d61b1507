//! A device that belongs to no plant, and runs what is deployed to it.

use std::sync::mpsc::SyncSender;

use indexmap::IndexMap;
use waterbear_drivers::Drivers;
use waterbear_model::Library;
use waterbear_realtime::Scheduling;

use crate::design::{Name, State, key};
use crate::inspection::Reading;
use crate::reply::{Reason, Refusal, Reply};
use crate::request::{Command, Request};
use crate::resource::Resource;
use crate::runner::Runner;
use crate::server::Device;
use crate::types::Types;

const RESOURCE_TYPE: &str = "EMB_RES";
/// Each one is a thread.
const MAX_RESOURCES: usize = 256;

/// A device that belongs to no plant, and runs what is deployed to it.
pub struct Standalone {
    types: Types,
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
            resources: IndexMap::new(),
            faults,
            scheduling,
            drivers,
            killed: false,
        }
    }

    fn create(&mut self, name: &str, ty: String) -> Result<(), Refusal> {
        let plain = ty.split('#').next().and_then(|ty| ty.rsplit("::").next()).unwrap_or_default();
        if !plain.eq_ignore_ascii_case(RESOURCE_TYPE) {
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
        for resource in self.resources.values_mut().filter(|resource| resource.state.after(command).is_some()) {
            resource.command(command, &mut self.types)?;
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
                _ => drop(self.resources.shift_remove(&key(&name))),
            },
            Request::Command(command, None) => self.command_all(command)?,
            Request::Command(command, Some(name)) => match find(&mut self.resources, &name, missing)? {
                // A tool kills a resource before it deletes it, whether or not it was ever started.
                resource if command == Command::Kill && resource.state == State::Idle => resource.state = State::Killed,
                resource => resource.command(command, &mut self.types)?,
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
            request if resource.is_empty() => self.execute_here(request),
            request => {
                find(&mut self.resources, resource, Reason::InvalidDestination)?.execute(request, &mut self.types)
            }
        }
    }

    fn read(&mut self, resource: &str, ports: &[&str]) -> Result<Vec<Result<Reading, Refusal>>, Refusal> {
        find(&mut self.resources, resource, Reason::InvalidDestination)?.read(ports, &mut self.types)
    }

    fn is_killed(&self) -> bool {
        self.killed
    }
}
