//! What an enforcer of rules must hand on when its blocks move between devices, and it is split in another way.

use std::collections::HashMap;

use waterbear_engine::Program;
use waterbear_model::Port;

use super::commands::Commands;
use super::{Effect, Restraint};
use crate::automaton::Automaton;

/// The variables in which an enforcer remembers one event.
pub struct Memory {
    /// Those that are not 0 while a command of the event waits.
    pub places: Vec<String>,
    /// Those that wait for a release, in the order of their rules.
    pub latches: Vec<String>,
}

impl Automaton {
    /// Why the contract cannot be split in another way while it runs, if it cannot. All that would be lost then is what its
    /// clocks have measured, and that may only lengthen a rest.
    pub fn immobility(&self) -> Option<&'static str> {
        let Some(ruleset) = self.ruleset.as_ref().filter(|ruleset| ruleset.pace.is_none()) else {
            return Some("only rules that are not paced can span devices");
        };
        let is_plain = |effect: &Effect| matches!(effect, Effect::Restrain(Restraint { deadline: None, .. }));
        if !ruleset.variables.is_empty() {
            Some("it has a sequence or a variable")
        } else if !ruleset.rules.iter().all(|rule| is_plain(&rule.effect)) {
            Some("it has a deadline, a clamp or a ramp")
        } else {
            None
        }
    }

    /// The variables in which the contract's enforcer remembers an event.
    pub fn memory(&self, event: Port, program: &Program) -> Memory {
        let (stems, mut memory) = (HashMap::new(), Memory { places: Vec::new(), latches: Vec::new() });
        if let Some(ruleset) = &self.ruleset {
            let commands = Commands::new(self, ruleset, &stems, program);
            for (number, command) in commands.of(event) {
                memory.places.push(format!("Place{number}"));
                let latching = commands.restraints(command).filter(|(_, restraint)| restraint.latches());
                memory.latches.extend(latching.map(|(position, _)| commands.latch(position)));
            }
        }
        memory
    }
}
