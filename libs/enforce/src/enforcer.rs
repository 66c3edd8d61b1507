//! An enforcer that is ready to be attached to a running program.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use waterbear_engine::{Attachment, Program, Role};
use waterbear_model::{Library, Port, type_element};

use crate::automaton::Automaton;
use crate::naming::{identifier, stems};
use crate::synthesis::Synthesis;

#[derive(Clone, Debug)]
pub struct Enforcer {
    pub automaton: Automaton,
    pub attachment: Attachment,
    /// The device whose events it governs.
    pub device: String,
    /// Names the block and its wiring. Whoever synthesises the same contract for the same system gets the same hash.
    pub hash: String,
}

impl Enforcer {
    pub fn new(automaton: Automaton, program: &Program, library: &Library) -> Enforcer {
        let flat = program.flat();
        let (events, data): (Vec<Port>, _) = (automaton.events().collect(), automaton.data());
        let ports = [&events[..], &data[..]].concat();
        let ty =
            Synthesis::block(&automaton, &identifier(&automaton.name), true, &stems(flat, &ports), program, library);
        let mut hash = Sha256::new_with_prefix(type_element(&ty, &automaton.name).document());
        ports.iter().for_each(|port| hash.update(flat.port_name(*port) + "\n"));
        Enforcer {
            device: events.first().map(|event| flat.device_of(event.block).to_owned()).unwrap_or_default(),
            attachment: Attachment {
                wiring: None,
                name: automaton.name.clone(),
                role: Role::Enforcer,
                ty: Arc::new(ty),
                events,
                data,
            },
            hash: hex::encode(hash.finalize()),
            automaton,
        }
    }

    pub fn name(&self) -> &str {
        &self.automaton.name
    }
}
