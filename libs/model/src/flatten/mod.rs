//! Turns a system's nested networks into one list of blocks.

mod choice;
mod connect;
mod foreign;
mod mapping;
mod members;
mod triggers;
mod wires;

use std::cell::LazyCell;
use std::collections::HashMap;
use std::sync::Arc;

use self::foreign::Uses;
use self::mapping::Placement;
use self::wires::{End, Wires};
use crate::definition::{Body, Instance, InstanceKind, Network, System};
use crate::diagnostic::{Code, Diagnostic, Diagnostics};
use crate::flat::{BlockId, FlatBlock, FlatInput, FlatSystem, index_key};
use crate::library::{Library, ResolvedType};
use crate::names::{Port, PortKind};

/// How deep subapplications and composites may nest.
const MAX_DEPTH: usize = 64;
const MAX_INSTANCES: usize = 1_000_000;

/// A block or subapplication that connections can name.
#[derive(Clone)]
struct Node {
    ty: Arc<ResolvedType>,
    identity: Identity,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Identity {
    Block(BlockId),
    /// A position in [`Wires::subapplications`].
    SubApplication(usize),
}

impl Node {
    /// The outer or inner end of the port that is called `kind` from outside.
    fn end(&self, kind: PortKind, inner: bool, name: &str) -> Option<End> {
        let signature = &self.ty.signature;
        match self.identity {
            Identity::Block(block) => {
                let kind = if inner { kind.opposite() } else { kind };
                Some(End::Port(Port { block, kind, index: signature.find_end(kind, inner, name)? }))
            }
            Identity::SubApplication(owner) => Some(End::Pin(owner, kind, signature.find(kind, name)?)),
        }
    }
}

/// The names that a network's connections can use.
#[derive(Default)]
struct Names {
    /// By upper-case name. `None` is a member whose type is missing or broken, which has been reported.
    members: HashMap<String, Option<Node>>,
    /// The members' names as they are written.
    spellings: Vec<String>,
    /// The composite or subapplication that the network is the inside of.
    owner: Option<Node>,
}

/// What a network hands down to its members.
#[derive(Clone, Copy, Default)]
struct Context {
    resource: Option<usize>,
    enclosed: bool,
    hidden: bool,
}

/// Given a type's name, and the type if there is one, it says what is wrong with that if it is to be taken as environment.
pub type Flaw<'a> = &'a mut dyn FnMut(&str, Option<&Arc<ResolvedType>>) -> Option<String>;

struct Flattener<'a> {
    flaw: Flaw<'a>,
    library: &'a Library,
    diagnostics: &'a mut Diagnostics,
    flat: FlatSystem,
    wires: Wires,
    placement: Placement,
    /// Every mapped instance, by upper-case full name.
    mapped: HashMap<String, Option<Node>>,
    /// The types whose insides are being flattened.
    open: Vec<Arc<ResolvedType>>,
    instances: usize,
}

impl Library {
    /// Turns a system into a list of blocks. The result can be built into a program only when no error was added to
    /// `diagnostics`.
    pub fn flatten(&self, system: &System, diagnostics: &mut Diagnostics) -> FlatSystem {
        self.flatten_past(system, &mut |_, _| None, diagnostics)
    }

    /// As [`Self::flatten`], but each type that has a `flaw` is taken as environment.
    pub fn flatten_past<'a>(&'a self, system: &System, flaw: Flaw<'a>, diagnostics: &'a mut Diagnostics) -> FlatSystem {
        let mut flattener = Flattener::new(self, system, flaw, diagnostics);
        for application in &system.applications {
            flattener.network(&application.network, &application.name, Context::default(), None);
        }
        flattener.resources(system);
        flattener.finish()
    }

    /// A system of one block of this type, to find what is wrong inside it whether or not anything uses it.
    pub fn flatten_type(&self, ty: &Arc<ResolvedType>, diagnostics: &mut Diagnostics) -> FlatSystem {
        self.flatten_type_past(ty, &mut |_, _| None, diagnostics)
    }

    /// As [`Self::flatten_type`], but each type inside it that has a `flaw` is taken as environment.
    pub fn flatten_type_past<'a>(
        &'a self,
        ty: &Arc<ResolvedType>,
        flaw: Flaw<'a>,
        diagnostics: &'a mut Diagnostics,
    ) -> FlatSystem {
        let mut flattener = Flattener::new(self, &System::default(), flaw, diagnostics);
        let (name, at) = (ty.definition.name.clone(), ty.definition.at.clone());
        let instance =
            Instance { name: name.clone(), kind: InstanceKind::Typed(name.clone()), parameters: Vec::new(), at };
        flattener.place(&instance, ty.clone(), name, Context::default());
        flattener.finish()
    }
}

impl<'a> Flattener<'a> {
    fn new(library: &'a Library, system: &System, flaw: Flaw<'a>, diagnostics: &'a mut Diagnostics) -> Self {
        let mut flat = FlatSystem { name: system.name.clone(), ..FlatSystem::default() };
        let placement = Placement::new(system, &mut flat, diagnostics);
        let (wires, mapped, open) = Default::default();
        Flattener { flaw, library, diagnostics, flat, wires, placement, mapped, open, instances: 0 }
    }

    fn finish(mut self) -> FlatSystem {
        self.wires.resolve(&mut self.flat, self.diagnostics);
        triggers::connect(&mut self.flat);
        self.flat.index.sort_unstable();
        self.flat
    }

    fn network(&mut self, network: &Network, prefix: &str, context: Context, owner: Option<Node>) {
        let mut names = Names { owner, ..Names::default() };
        self.members(network, network.instances.iter(), prefix, context, &mut names);
        network.connections.iter().for_each(|connection| self.connect(connection, &names));
    }

    /// Adds `instances`, which are of `network`, to `names`.
    fn members<'i>(
        &mut self,
        network: &Network,
        instances: impl Iterator<Item = &'i Instance>,
        prefix: &str,
        context: Context,
        names: &mut Names,
    ) {
        let owner = names.owner.as_ref().map(|owner| owner.ty.clone());
        let uses = LazyCell::new(|| Uses::new(network, owner.as_deref()));
        for instance in instances {
            let ty = self.choose(instance, &uses);
            let ty = self.diagnostics.take(ty);
            self.member(instance, ty, prefix, context, names);
        }
    }

    fn member(
        &mut self,
        instance: &Instance,
        ty: Option<Arc<ResolvedType>>,
        prefix: &str,
        context: Context,
        names: &mut Names,
    ) {
        let key = instance.name.to_uppercase();
        if names.members.contains_key(&key) {
            let message = format!("this network has two blocks named {}", instance.name);
            return self.diagnostics.push(Diagnostic::new(Code::DuplicateName, &instance.at, message));
        }
        // A block of a resource that has dots in its name was deployed under its full name.
        let name = if instance.name.contains('.') && names.owner.is_none() {
            instance.name.clone()
        } else {
            format!("{prefix}.{}", instance.name)
        };
        let resource = self.placement.resource_of(&name);
        let context = Context { resource: resource.or(context.resource), ..context };
        let node = ty.and_then(|ty| self.place(instance, ty, name.clone(), context));
        if resource.is_some() {
            self.mapped.insert(name.to_uppercase(), node.clone());
        }
        names.members.insert(key, node);
        names.spellings.push(instance.name.clone());
    }

    fn place(
        &mut self,
        instance: &Instance,
        ty: Arc<ResolvedType>,
        name: String,
        mut context: Context,
    ) -> Option<Node> {
        self.diagnostics.extend(ty.diagnostics.iter().cloned());
        if ty.diagnostics.has_errors() || !self.admits(instance, &ty) {
            return None;
        }
        let identity = match &ty.definition.body {
            Body::SubApplication(_) => {
                Identity::SubApplication(self.wires.add_subapplication(&name, &ty, context.enclosed))
            }
            _ => {
                let resource =
                    context.resource.unwrap_or_else(|| self.placement.unmapped(&name, &instance.at, self.diagnostics));
                let block = self.add_block(instance, &ty, &name, resource, context);
                context = Context { resource: Some(resource), enclosed: true, hidden: context.hidden || ty.built_in };
                Identity::Block(block)
            }
        };
        let node = Node { ty: ty.clone(), identity };
        self.parameters(instance, &node);
        if let Body::Composite(network) | Body::SubApplication(network) = &ty.definition.body {
            self.open.push(ty.clone());
            self.network(network, &name, context, Some(node.clone()));
            self.open.pop();
        }
        Some(node)
    }

    fn admits(&mut self, instance: &Instance, ty: &Arc<ResolvedType>) -> bool {
        self.instances += 1;
        let problem = if self.open.iter().any(|open| Arc::ptr_eq(open, ty)) {
            Diagnostic::new(Code::RecursiveType, &instance.at, format!("{} contains itself", ty.definition.name))
        } else if self.open.len() >= MAX_DEPTH {
            Diagnostic::new(Code::Limit, &instance.at, format!("networks nest more than {MAX_DEPTH} deep"))
        } else if self.instances == MAX_INSTANCES + 1 {
            Diagnostic::new(Code::Limit, &instance.at, format!("the system has more than {MAX_INSTANCES} blocks"))
        } else {
            return self.instances <= MAX_INSTANCES;
        };
        self.diagnostics.push(problem);
        false
    }

    fn add_block(
        &mut self,
        instance: &Instance,
        ty: &Arc<ResolvedType>,
        name: &str,
        resource: usize,
        Context { enclosed, hidden, .. }: Context,
    ) -> BlockId {
        let id = BlockId(self.flat.blocks.len() as u32);
        self.flat.index.extend((!hidden).then(|| (index_key(name), id)));
        self.flat.spellings.extend(match &instance.kind {
            InstanceKind::Typed(name) if name.contains("::") && !enclosed => Some((id, name.clone())),
            InstanceKind::Configured(name, data_type) if !enclosed => Some((id, format!("{name}_1{data_type}"))),
            _ => None,
        });
        self.flat.blocks.push(FlatBlock {
            name: name.to_owned(),
            ty: ty.clone(),
            resource,
            enclosed,
            hidden,
            inputs: vec![FlatInput::default(); ty.signature.inputs.len()],
            targets: vec![Vec::new(); ty.signature.event_outputs.len()],
            at: instance.at.clone(),
        });
        id
    }

    fn parameters(&mut self, instance: &Instance, node: &Node) {
        for parameter in &instance.parameters {
            match node.end(PortKind::Input, false, &parameter.name) {
                Some(end) => self.wires.set_parameter(
                    end,
                    parameter.at.source(self.library.scope(&parameter.at.file).substitute(&parameter.value)),
                ),
                None if node.end(PortKind::Output, false, &parameter.name).is_some() => {}
                None => {
                    let problem =
                        node.ty.signature.unknown(&instance.name, PortKind::Input, &parameter.name, &parameter.at);
                    self.diagnostics.push(problem);
                }
            }
        }
    }
}
