//! What a contract of plain holds and withdrawals does, for a proof that needs no model of its block.
//!
//! Of the values that an event brings, each command either stays as it was, or is stopped by no rule. Then commands are
//! taken back until no withdrawal is due. The withdrawals of other events go out first, one by one, and the event last.

use std::collections::{BTreeSet, HashMap};

use waterbear_engine::Program;
use waterbear_model::Port;

use super::commands::{Commands, any};
use super::{Effect, Restraint};
use crate::automaton::Automaton;
use crate::timing::{Clocks, Source};

/// One command of a contract. Its texts are Structured Text, in which ports have the names that were asked for.
pub struct Interlock {
    /// The event that brings the command.
    pub event: Port,
    /// The values that are passed or held together.
    pub ports: Vec<Port>,
    /// When the command cannot pass. Its own ports have their earlier values as their present ones.
    pub is_stopped: String,
}

/// A rule that gives one port its initial value.
pub struct Withdrawal {
    /// The port.
    pub port: Port,
    /// Whether the command is in effect, from the port's present value alone.
    pub is_in_effect: String,
    /// Whether it is to be taken back now.
    pub is_due: String,
}

/// All that a contract of plain holds and withdrawals does.
pub struct Interlocks {
    /// The commands.
    pub commands: Vec<Interlock>,
    /// The withdrawals.
    pub withdrawals: Vec<Withdrawal>,
    /// The data of the contract's events.
    pub ports: Vec<Port>,
}

impl Automaton {
    /// What the contract does, unless it has more than holds and withdrawals, or can be wrong about a value that it reads.
    /// The functions name a port's offered value and its present one.
    pub fn interlocks(
        &self,
        program: &Program,
        names @ [_, present]: [&dyn Fn(Port) -> String; 2],
    ) -> Option<Interlocks> {
        let (flat, ruleset, stems) = (program.flat(), self.ruleset.as_ref()?, HashMap::new());
        let is_restraint = |effect: &Effect| matches!(effect, Effect::Restrain(Restraint { deadline: None, .. }));
        let is_plain = ruleset.rules.iter().all(|rule| is_restraint(&rule.effect))
            && ruleset.pace.is_none()
            && !ruleset.is_part()
            && ruleset.variables.is_empty()
            && Clocks::declared(&ruleset.clocks, program).is_empty();
        let commands = is_plain.then(|| Commands::new(self, ruleset, &stems, program))?;
        let events = BTreeSet::from_iter(self.events());
        let is_known =
            |port: &Port| !commands.is_qualifier(*port) && flat.carriers(*port).all(|event| events.contains(&event));
        ruleset.named.iter().all(is_known).then_some(())?;

        let mut interlocks = Interlocks { commands: Vec::new(), withdrawals: Vec::new(), ports: self.data() };
        for command in &commands.commands {
            let mut reasons = Vec::new();
            for (position, restraint) in commands.restraints(command) {
                // A latch, or a token that is on its way, only holds a command for longer.
                let unlatched = Restraint { release: None, claim: None, ..restraint.clone() };
                reasons.push(commands.blocks((position, &unlatched), names));
                let Some(values) = &restraint.withdrawal else { continue };
                let (guard, port) = (restraint.guard.as_ref()?, values.ports.first()?.0);
                let is_simple = values.switch_off
                    && values.ports.iter().all(|(set, _)| *set == port)
                    && guard.ports().all(|read| read == (Source::Offered, port));
                // A withdrawal goes out early, and must not take another event's new values with it.
                let is_alone = |port: &Port| !ruleset.named.contains(port) || flat.carriers(*port).count() == 1;
                (is_simple && flat.with(command.event).all(|port| is_alone(&port))).then_some(())?;
                let is_due = commands.is_due(command.event, &unlatched, present)?;
                interlocks.withdrawals.push(Withdrawal {
                    port,
                    is_in_effect: guard.render(&|_, port| present(port)),
                    is_due,
                });
            }
            interlocks.commands.push(Interlock {
                event: command.event,
                ports: command.ports.clone(),
                is_stopped: any(reasons),
            });
        }
        Some(interlocks)
    }
}
