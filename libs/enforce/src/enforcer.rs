//! An enforcer that is ready to be attached to a running program.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use waterbear_engine::{Attachment, Program, Resumption, Role, Subject};
use waterbear_model::{BlockId, Library, Port, type_element};

use crate::automaton::Automaton;
use crate::naming::{identifier, stems};
use crate::rules::Coordination;
use crate::synthesis::Synthesis;

/// The block that enforces one contract, ready to be attached to a running program.
#[derive(Clone, Debug)]
pub struct Enforcer {
    /// The bound contract that the enforcer keeps.
    pub automaton: Automaton,
    /// The enforcer's block type, and the ports that are led through it.
    pub attachment: Attachment,
    /// The device whose events the enforcer governs. Of several, it is that of the first event.
    pub device: String,
    /// A SHA-256 hash, in hexadecimal, that names the block and its wiring. Whoever synthesises the same contract for
    /// the same system gets the same hash.
    pub hash: String,
}

/// By names, which outlast a new version of the system.
fn resumption_text(resumption: &Resumption, program: &Program) -> String {
    let name = |block: &BlockId| &program.flat().block(*block).name;
    let mut lines = resumption.rearms.clone();
    for (state, tests) in &resumption.choices {
        lines.push(format!("resume {state}"));
        lines.extend(tests.iter().map(|test| match &test.subject {
            Subject::State(block, state) => format!("{} {:?} {state}", name(block), test.passes),
            Subject::Variable(block, offset, value) => format!("{} {offset} {:?} {value}", name(block), test.passes),
            Subject::Monitor(goal, state) => format!("goal {goal} {:?} {state}", test.passes),
        }));
    }
    lines.join("\n")
}

impl Enforcer {
    /// Synthesises the enforcer of a contract that has been bound to `program`.
    pub fn new(automaton: Automaton, program: &Program, library: &Library) -> Enforcer {
        let flat = program.flat();
        let (events, data): (Vec<Port>, _) = (automaton.events().collect(), automaton.data());
        let ports = [&events[..], &data[..]].concat();
        let ty =
            Synthesis::block(&automaton, &identifier(&automaton.name), true, &stems(flat, &ports), program, library);
        let mut hash = Sha256::new_with_prefix(type_element(&ty, &automaton.name).document());
        ports.iter().for_each(|port| hash.update(flat.port_name(*port) + "\n"));
        hash.update(resumption_text(&automaton.resumption, program));
        if let Some(Coordination { sizes, claims, .. }) = automaton.coordination() {
            let devices = Vec::from_iter(events.iter().map(|event| flat.device_of(event.block)));
            hash.update(format!("{devices:?} {sizes:?} {:?}", Vec::from_iter(claims.iter().map(|claim| &claim.takes))));
        }
        Enforcer {
            device: events.first().map(|event| flat.device_of(event.block).to_owned()).unwrap_or_default(),
            attachment: Attachment {
                wiring: None,
                name: automaton.name.clone(),
                role: Role::Enforcer,
                ty: Arc::new(ty),
                events,
                data,
                resumption: automaton.resumption.clone(),
            },
            hash: hex::encode(hash.finalize()),
            automaton,
        }
    }

    /// What runs on one device: the enforcer itself, or that device's part of a contract that spans several. A part has the
    /// hash of the whole.
    pub fn on(self, device: &str, program: &Program, library: &Library) -> Option<Enforcer> {
        self.runs_on(device).then_some(())?;
        let part = self.automaton.part(device, program, library).map(|part| Enforcer::new(part, program, library));
        Some(part.map(|part| Enforcer { hash: self.hash.clone(), ..part }).unwrap_or(self))
    }

    /// The devices that run the enforcer, or a part of it.
    pub fn devices(&self) -> impl Iterator<Item = &str> {
        let others = self.automaton.ruleset.iter().flat_map(|ruleset| ruleset.reach.devices());
        [&*self.device].into_iter().chain(others.filter(|other| *other != self.device))
    }

    /// Whether a device is among [`Self::devices`].
    pub fn runs_on(&self, device: &str) -> bool {
        self.devices().any(|other| other == device)
    }

    /// If the contract has a ramp, the enforcer of its other rules. What that keeps whatever its sources send, this one
    /// keeps too.
    pub fn without_ramps(&self, program: &Program, library: &Library) -> Option<Enforcer> {
        let mut automaton = self.automaton.clone();
        automaton.ruleset = Some(self.automaton.ruleset.as_ref()?.without_ramps()?);
        Some(Enforcer::new(automaton, program, library))
    }

    /// The name of the enforcer's contract.
    pub fn name(&self) -> &str {
        &self.automaton.name
    }
}
