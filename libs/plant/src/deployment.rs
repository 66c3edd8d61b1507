//! What agents need of a plant, beyond what it takes to run it offline.

use std::collections::{BTreeSet, HashSet};

use waterbear_enforce::Goal;
use waterbear_model::manifest::io::Io;
use waterbear_model::{BlockId, Code, Diagnostic, Diagnostics, FlatBlock, IMPLICIT_DEVICE, Runtime, Severity};

use crate::connection::Connection;
use crate::models::is_modelled;
use crate::plant::Plant;
use crate::policy::Policy;
use crate::signals::Signal;

impl Plant {
    /// The devices that need an agent: all that the system declares with a resource, and the implicit one if it is
    /// used.
    pub fn devices(&self) -> Vec<&str> {
        let (flat, mut seen) = (self.flat(), HashSet::new());
        let implicit = flat.blocks.is_empty() || flat.devices().contains(&IMPLICIT_DEVICE);
        let resources = &flat.resources[..flat.resources.len() - usize::from(!implicit)];
        resources.iter().map(|resource| &*resource.device).filter(|device| seen.insert(*device)).collect()
    }

    /// The sending and the receiving device of each connection and channel that leads from one device to another.
    fn links(&self) -> impl Iterator<Item = (&str, &str)> {
        let flat = self.flat();
        let connections = flat.ids().flat_map(|id| Connection::all_of(flat, id)).map(|wire| (wire.from, wire.to));
        let channels = self.program.boundary().channels.iter();
        let ends = connections.chain(channels.map(|channel| (channel.publisher.event, channel.subscriber.event)));
        ends.map(|(from, to)| (flat.device_of(from.block), flat.device_of(to.block))).filter(|(from, to)| from != to)
    }

    /// Whether any connection or channel leads from one device to another.
    pub fn has_links(&self) -> bool {
        self.links().next().is_some()
    }

    /// The goals and assumptions that read several devices.
    pub fn spanning_goals(&self) -> impl Iterator<Item = &Goal> {
        self.policy.goals.iter().chain(&self.policy.assumptions).filter(|goal| goal.devices(self.flat()).len() > 1)
    }

    /// What each goal says, in a form that another version shares if its goal says the same.
    pub fn meanings(&self) -> BTreeSet<String> {
        let name = |port| self.flat().port_name(port);
        self.policy.goals.iter().map(|goal| goal.meaning(&self.program, self.library(), &name)).collect()
    }

    /// These devices, and all that links join to them in either direction, as far as they are not absent.
    pub fn linked_devices<'a>(&'a self, devices: &[&'a str]) -> Vec<&'a str> {
        let links: HashSet<(&str, &str)> = self.links().flat_map(|(from, to)| [(from, to), (to, from)]).collect();
        let mut reached = HashSet::new();
        let mut pending = devices.to_vec();
        while let Some(device) = pending.pop() {
            if reached.insert(device) {
                pending.extend(links.iter().filter(|(from, _)| *from == device).map(|(_, to)| to));
            }
        }
        self.present_devices().into_iter().filter(|device| reached.contains(device)).collect()
    }

    /// Whether a device runs FORTE and is changed from here, as the manifest says.
    pub fn is_forte(&self, device: &str) -> bool {
        self.manifest.limits(device).runtime == Runtime::Forte && !self.is_observed()
    }

    /// The first block of each type that has no behaviour and no binding, and the reason why it has no behaviour.
    fn unbound(&self) -> Vec<(&FlatBlock, String)> {
        let (flat, mut seen) = (self.flat(), HashSet::new());
        let unbound = |(id, block): (BlockId, &'_ FlatBlock)| {
            let ty = &block.ty.definition;
            let reason = ty.body.lack().filter(|_| self.manifest.binding(&ty.name).is_none())?;
            let is_bound =
                self.is_forte(flat.device_of(id)) || self.terminals.of(id).is_some() || self.is_signal_block(id);
            (!is_bound && seen.insert(ty.name.clone())).then(|| (flat.block(id), reason.to_string()))
        };
        flat.ids().zip(&flat.blocks).filter_map(unbound).collect()
    }

    /// Checks that agents can run this plant. The error lists what stops them.
    pub fn deployable(&self) -> Result<(), Diagnostics> {
        if self.is_observed() {
            return Ok(());
        }
        let mut diagnostics = self.beyond_agents();
        let is_run = |signal: &&Signal| !self.is_forte(self.flat().device_of(signal.port.block));
        if let Some(signal) = self.signals.iter().find(is_run) {
            let message =
                format!("{} is a [[signal]], which is read from a controller that runs by itself", signal.name);
            let problem = Diagnostic::new(Code::NotDeployable, &self.manifest.start(), message);
            diagnostics
                .push(problem.help("use `waterbear observe`; to run the blocks here, bind their pins under [[io]]"));
        }
        for (block, reason) in self.unbound() {
            let ty = &block.ty.definition.name;
            let message = format!("{} is of type {ty}, which cannot be run because {reason}", block.name);
            let help = format!(
                "give it an `id` under [[io]] in the manifest; or, to drive it with `trigger`, add {ty} = \"environment\" under [bindings]"
            );
            diagnostics.push(Diagnostic::new(Code::NotDeployable, &block.at, message).help(help));
        }
        let error =
            |flaw: &Diagnostic| Diagnostic { severity: Severity::Error, code: Code::NotDeployable, ..flaw.clone() };
        diagnostics.extend(self.bad_ids().map(|(_, flaw)| error(flaw)));
        diagnostics.or(())
    }

    /// What stops agents from running this plant, as `check` reports it. Blocks that only lack a binding have their
    /// warnings already, and the offline commands work without one, so they get one more warning together.
    pub fn refusals(&self) -> Diagnostics {
        let (flat, mut diagnostics) = (self.flat(), self.beyond_agents());
        let types = self.unbound().into_iter().map(|(block, _)| (block, &block.ty.definition.name));
        let blocks = self.bad_ids().map(|(id, _)| (flat.block(*id), &flat.block(*id).name));
        let (blocks, names): (Vec<&FlatBlock>, Vec<&str>) =
            types.chain(blocks).map(|(block, name)| (block, &**name)).unzip();
        if let Some(first) = blocks.first() {
            let message = format!("`up` refuses this plant until these are bound: {}", names.join(", "));
            let help = "give each block an `id` under [[io]] in the manifest, or list its type under [bindings]";
            let refusal = Diagnostic::new(Code::NotDeployable, &first.at, message).help(help);
            diagnostics.push(Diagnostic { severity: Severity::Warning, ..refusal });
        }
        diagnostics
    }

    /// A warning for each bound pin that nothing opens.
    pub fn unopened(&self) -> impl Iterator<Item = Diagnostic> {
        let (flat, pins) = (self.flat(), self.terminals.all.iter().filter(|terminal| terminal.shape.kind.is_pin()));
        pins.filter(|pin| waterbear_field::lacks_init(flat, pin)).map(|pin| {
            let message = format!("{} is bound, but its INIT has no connection, so it stays closed", pin.name);
            Diagnostic::new(Code::Unopened, &flat.block(pin.block).at, message)
                .help("connect an E_RESTART's COLD to it")
        })
    }

    /// What the project and its manifest ask of devices that those cannot do.
    fn beyond_agents(&self) -> Diagnostics {
        let (flat, mut diagnostics) = (self.flat(), Diagnostics::default());
        diagnostics.extend(flat.ids().filter_map(|id| self.beyond_forte(id)).chain(self.bound_on_forte()));
        let Policy { goals, assumptions, bounds, .. } = &self.policy;
        let goals = goals.iter().map(|goal| (format!("goal {}", goal.name), &goal.at, goal.devices(flat)));
        let assumptions = assumptions
            .iter()
            .map(|assumption| (format!("assumption {}", assumption.name), &assumption.at, assumption.devices(flat)));
        for bound in bounds.iter().filter(|bound| bound.devices(flat).len() > 1) {
            let message = format!("goal {} reads values from {}", bound.name, bound.devices(flat).join(" and "));
            diagnostics.push(
                Diagnostic::new(Code::NotDeployable, &bound.at, message)
                    .help("a probability is estimated on one device"),
            );
        }
        for (name, at, devices) in goals.chain(assumptions) {
            let (forte, native): (Vec<&str>, Vec<&str>) = devices.iter().partition(|device| self.is_forte(device));
            if let Some((forte, native)) = forte.first().zip(native.first()) {
                let message = format!("{name} reads values from {native}, and from {forte}, which runs FORTE");
                let help =
                    "FORTE is only sampled, so no monitor can tell which came first; read its value where it arrives";
                diagnostics.push(Diagnostic::new(Code::NotDeployable, at, message).help(help));
            }
        }
        diagnostics
    }

    /// Whether the plant runs with its plant model, in which case it opens no socket.
    pub fn is_modelled(&self) -> bool {
        is_modelled(&self.project.files.contents)
    }

    /// The IDs that cannot work, with their blocks.
    fn bad_ids(&self) -> impl Iterator<Item = &(BlockId, Diagnostic)> {
        let flaws = self.terminals.flaws.iter();
        flaws.filter(|(block, _)| !self.is_forte(self.flat().device_of(*block)) && !self.is_modelled())
    }

    /// Bindings that FORTE would not know of.
    fn bound_on_forte(&self) -> Vec<Diagnostic> {
        let (flat, forte) = (self.flat(), |block| self.is_forte(self.flat().device_of(block)));
        let bound = self.manifest.io.iter().filter(|io| flat.blocks_named(io.block.get_ref().trim()).any(forte));
        let refuse = |io: &Io| {
            let message = format!("{} runs on FORTE, which does its own I/O", io.block.get_ref());
            Diagnostic::new(Code::NotDeployable, &self.manifest.locate(&io.block), message)
        };
        bound.map(refuse).collect()
    }

    /// The first of a block's connections that the management protocol cannot make.
    fn beyond_forte(&self, block: BlockId) -> Option<Diagnostic> {
        let flat = self.flat();
        Connection::all_of(flat, block).filter(|connection| !connection.is_inner(flat)).find_map(
            |Connection { from, to }| {
                [from, to].iter().find(|end| self.is_forte(flat.device_of(end.block)))?;
                let source =
                    (!to.kind.is_event()).then(|| flat.block(to.block).inputs[to.index].source.as_ref()).flatten();
                let help = match source {
                    _ if flat.block(from.block).resource != flat.block(to.block).resource => {
                        "FORTE connects blocks only within a resource; use PUBLISH and SUBSCRIBE"
                    }
                    Some(source) if source.negated || !source.fields.is_empty() => "put a block between the two",
                    _ => return None,
                };
                let message = format!("FORTE cannot connect {} to {}", flat.port_name(from), flat.port_name(to));
                Some(Diagnostic::new(Code::NotDeployable, &flat.block(block).at, message).help(help))
            },
        )
    }
}
