//! Turns a contract's rules into a basic block.
//!
//! The usual events take [short transitions](super::shortcuts). Any other leads to the update, after which the chart sends
//! what that has asked for.

use std::collections::HashMap;

use waterbear_engine::{ENTER, HELD, HOLDS, LEAVE, Program, RULE, SETTLE, WITHDRAWS};
use waterbear_model::{BlockType, Body, EventDeclaration, Port, VariableDeclaration};

use super::commands::{Commands, any};
use super::update::{HAS_HELD, HAS_WITHDRAWN};
use super::{Effect, Ruleset};
use crate::automaton::Automaton;
use crate::naming::{initial, literal};
use crate::synthesis::interface;
use crate::timing::{Chart, FRESH, declaration};

pub(super) const LIFTED: &str = "Lifted";
/// Each short transition repeats the conditions of all rules, so a contract with more commands than this has none.
const MAX_SHORTCUT_COMMANDS: usize = 24;

/// A `live` block is switched in and out while the plant runs, and reports what it does.
pub(crate) fn block(
    automaton: &Automaton,
    ruleset: &Ruleset,
    (name, live): (&str, bool),
    stems: &HashMap<Port, String>,
    program: &Program,
) -> BlockType {
    if let Some(pace) = ruleset.pace {
        return super::paced::block(automaton, ruleset, (name, pace), stems, program);
    }
    let commands = Commands::new(automaton, ruleset, stems, program);
    let ports = interface(&automaton.events, &automaton.data(), stems, program, &automaton.at);
    let mut chart = Chart::new(ports, commands.update(live), &automaton.at);
    if live && commands.commands.len() <= MAX_SHORTCUT_COMMANDS {
        commands.add_shortcuts(&mut chart);
    }
    for event in automaton.events() {
        let (input, output, number) = (commands.input(event), commands.output(event), commands.number(event));
        chart.on(&input, format!("{FRESH} := {number};"));
        let (condition, statements) =
            (format!("Turns > 0 AND Turn{number} = Turns"), format!("Turn{number} := 0; Turns := Turns - 1;"));
        chart.act(&condition, &format!("Send_{output}"), statements, &[&output]);
    }
    chart.keep(&ruleset.clocks, program);
    for (says, event) in [(HAS_HELD, HOLDS), (HAS_WITHDRAWN, WITHDRAWS)] {
        let outputs = if live { &[event][..] } else { &[] };
        chart.act(&format!("Says = {says}"), &format!("Say{says}"), "Says := 0;".to_owned(), outputs);
    }
    chart.transition(Chart::ACT, "[Serving <> 0]", Chart::UPDATE);
    if live {
        commands.switching(&mut chart);
        commands.add_toggles(&mut chart);
    }
    let (interface, mut basic) = chart.finish();
    basic.variables = commands.variables(live);
    BlockType { enforcer: true, ..BlockType::new(name, interface, Body::Basic(basic), &automaton.at) }
}

impl Commands<'_> {
    /// Adds the events by which the block is put in place and taken out, and those by which it reports.
    fn switching(&self, chart: &mut Chart) {
        let event = |name: &str| EventDeclaration { name: name.to_owned(), ..Default::default() };
        chart.interface.event_inputs.extend([ENTER, SETTLE, LEAVE].map(event));
        chart.interface.event_outputs.extend([HOLDS, WITHDRAWS].map(event));
        let mut entry = self.pass(&self.automaton.data())
            + &self.ruleset.clocks.beginning(self.program, &|_, port| self.output(port));
        chart.rest(LIFTED);
        chart.transition(Chart::IDLE, LEAVE, LIFTED);
        for (number, command) in (1..).zip(&self.commands) {
            // After a restart or an edit, the source's new start is as unexpected as the end of a hold would have been.
            for (position, _) in self.restraints(command).filter(|(_, restraint)| restraint.release.is_some()) {
                entry += &format!("IF {0} <> 0 THEN {0} := 2; END_IF;\n", self.latch(position));
            }
            let outside = command.rules.iter().filter_map(|position| {
                let Effect::Clamp(port, range) = &self.ruleset.rules[*position].effect else { return None };
                let (value, unsent, [least, greatest]) =
                    (self.input(*port), literal(&initial(self.program, *port)), range.each_ref().map(literal));
                Some(format!("{value} <> {unsent} AND NOT ({value} >= {least} AND {value} <= {greatest})"))
            });
            let mut owed = format!("Place{number} <> 0");
            let mut statements = format!("{}Place{number} := 0;", self.pass(&command.ports));
            if self.shaping(command).is_some() {
                let last = if self.ruleset.by_priority { "1" } else { "Held" };
                entry += &format!("IF {} THEN Held := Held + 1; Place{number} := {last}; END_IF;\n", any(outside));
                owed += &format!(" OR Altered{number}");
                statements += &format!(" Altered{number} := FALSE;");
            }
            chart.step(
                [LIFTED; 2],
                &format!("[{owed}]"),
                &format!("Flush{number}"),
                statements,
                &[&self.output(command.event)],
            );
        }
        chart.on(ENTER, entry);
        chart.on(SETTLE, String::new());
    }

    fn variables(&self, live: bool) -> Vec<VariableDeclaration> {
        let mut numbers = [HELD, "Serving", "Turns", "Says", RULE].map(str::to_owned).to_vec();
        numbers.extend(self.automaton.events().map(|event| format!("Turn{}", self.number(event))));
        numbers.extend((1..=self.places()).map(|number| format!("Place{number}")));
        let mut variables =
            [self.ruleset.variables.clone(), self.ruleset.clocks.variables(live), self.ruleset.flags()].concat();
        variables.extend(numbers.into_iter().map(|name| declaration(name, "INT")));
        variables.extend((!live).then(|| declaration("HasBegun", "BOOL")));
        for (number, command) in (1..).zip(&self.commands) {
            variables.extend(self.shaping(command).map(|_| declaration(format!("Altered{number}"), "BOOL")));
            for (position, restraint) in self.restraints(command).filter(|(_, restraint)| restraint.latches()) {
                let latch = declaration(self.latch(position), "INT");
                variables.push(VariableDeclaration { retained: restraint.release.is_some(), ..latch });
            }
        }
        variables
    }
}
