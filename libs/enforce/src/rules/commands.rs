//! The commands of a contract, and the Structured Text that says whether a rule stands in their way.
//!
//! A command is an event with those of its values that some rules decide on together. It is passed, held and released as
//! one, whatever becomes of the event's other values.

use std::collections::{BTreeSet, HashMap};

use waterbear_engine::{Program, RELEASE_LATCH};
use waterbear_model::Port;
use waterbear_st::{Elementary, Type};

use super::{Effect, Flag, Restraint, Ruleset, Values};
use crate::automaton::Automaton;
use crate::timing::{Expression, Reading, Source, digest, source_name};

pub(super) struct Command {
    pub(super) event: Port,
    pub(super) ports: Vec<Port>,
    /// The positions of its rules.
    pub(super) rules: Vec<usize>,
    /// A rule holds the event itself, and not just some of its values.
    pub(super) is_whole: bool,
}

/// A contract's rules, sorted by their commands, with the names of the block's ports.
pub(super) struct Commands<'a> {
    pub(super) automaton: &'a Automaton,
    pub(super) ruleset: &'a Ruleset,
    pub(super) program: &'a Program,
    stems: &'a HashMap<Port, String>,
    pub(super) commands: Vec<Command>,
}

/// Joins conditions with `OR`. None is false.
pub(super) fn any(conditions: impl IntoIterator<Item = String>) -> String {
    let conditions = Vec::from_iter(conditions);
    if conditions.is_empty() { "FALSE".to_owned() } else { format!("({})", conditions.join(" OR ")) }
}

impl<'a> Commands<'a> {
    pub(super) fn new(
        automaton: &'a Automaton,
        ruleset: &'a Ruleset,
        stems: &'a HashMap<Port, String>,
        program: &'a Program,
    ) -> Self {
        let mut this = Commands { automaton, ruleset, program, stems, commands: Vec::new() };
        for (position, rule) in ruleset.rules.iter().enumerate() {
            let (ports, is_whole) = match &rule.effect {
                Effect::Send(..) => continue,
                Effect::Clamp(port, _) | Effect::Ramp(port, ..) => (vec![*port], false),
                Effect::Restrain(restraint) => match this.decided(restraint) {
                    ports if ports.is_empty() => (this.changeable(rule.event).collect(), true),
                    ports => (ports, false),
                },
            };
            let mut command = Command { event: rule.event, ports, rules: vec![position], is_whole };
            let overlaps = |other: &Command, command: &Command| {
                other.event == command.event
                    && (other.is_whole
                        || command.is_whole
                        || other.ports.iter().any(|port| command.ports.contains(port)))
            };
            while let Some(at) = this.commands.iter().position(|other| overlaps(other, &command)) {
                let other = this.commands.remove(at);
                command.ports.extend(other.ports);
                command.rules.extend(other.rules);
                command.is_whole |= other.is_whole;
            }
            command.ports.sort();
            command.ports.dedup();
            command.rules.sort_unstable();
            this.commands.push(command);
            this.commands.sort_by_key(|command| command.rules[0]);
        }
        this
    }

    pub(super) fn is_measured(&self, port: Port) -> bool {
        self.program.boundary().measurements.contains(&port)
    }

    /// Whether a value makes its event pass, even if it has not changed. Comparing anything but Booleans would make every
    /// proof about the commands depend on those values.
    pub(super) fn is_always_news(&self, port: Port) -> bool {
        self.is_measured(port) || *self.program.type_of(port) != Type::BOOL
    }

    /// A qualifier says nothing by itself, and goes along with its command when that is released.
    pub(super) fn is_qualifier(&self, port: Port) -> bool {
        matches!(&*self.program.flat().data(port).name, "QI" | "QO")
    }

    /// An event's data, but for its measurements.
    fn changeable(&self, event: Port) -> impl Iterator<Item = Port> {
        self.automaton.data_of(event).iter().copied().filter(|port| !self.is_measured(*port))
    }

    /// The values that a rule's guard reads, and that it sets.
    fn decided(&self, restraint: &Restraint) -> Vec<Port> {
        let read = restraint.guard.iter().flat_map(Expression::ports).filter(|(source, _)| *source == Source::Offered);
        let set = restraint.withdrawal.iter().flat_map(|values| &values.ports).map(|(port, _)| *port);
        let ports = read.map(|(_, port)| port).chain(set);
        ports.filter(|port| !self.is_measured(*port) && !restraint.is_step).collect()
    }

    /// The commands of an event, each with its number.
    pub(super) fn of(&self, event: Port) -> impl DoubleEndedIterator<Item = (usize, &Command)> + Clone {
        self.commands
            .iter()
            .enumerate()
            .map(|(at, command)| (at + 1, command))
            .filter(move |(_, command)| command.event == event)
    }

    /// A command's holds and withdrawals, each with its position among the rules.
    pub(super) fn restraints(&self, command: &'a Command) -> impl Iterator<Item = (usize, &'a Restraint)> + use<'a> {
        let rules = &self.ruleset.rules;
        command.rules.iter().filter_map(|at| match &rules[*at].effect {
            Effect::Restrain(restraint) => Some((*at, restraint)),
            _ => None,
        })
    }

    /// An event's number, which counts from 1.
    pub(super) fn number(&self, event: Port) -> usize {
        1 + self.automaton.events().take_while(|other| *other != event).count()
    }

    /// The block's input: for a value, what its source wants.
    pub(super) fn input(&self, port: Port) -> String {
        format!("{}_I", self.stems[&port])
    }

    /// The block's output: for a value, what its receivers have.
    pub(super) fn output(&self, port: Port) -> String {
        format!("{}_O", self.stems[&port])
    }

    /// What a command's value was before the event that is being decided on.
    pub(super) fn old(&self, port: Port) -> String {
        format!("{}_Old", self.stems[&port])
    }

    /// What a command's value is to be next, after any clamp and ramp.
    pub(super) fn next(&self, port: Port) -> String {
        format!("{}_Next", self.stems[&port])
    }

    /// The variable in which the rule at this position latches. One that waits for a release is named after its command
    /// and that release, so that it is handed on when the contract is edited.
    pub(super) fn latch(&self, position: usize) -> String {
        let (rule, name) = (&self.ruleset.rules[position], |port| source_name(self.program, port));
        let Effect::Restrain(restraint @ Restraint { release: Some(release), .. }) = &rule.effect else {
            return format!("Latch{position}");
        };
        let mut command = BTreeSet::from_iter(self.decided(restraint).into_iter().map(name));
        command.extend(command.is_empty().then(|| name(rule.event)));
        format!("{RELEASE_LATCH}{}_{position}", digest(&format!("{command:?} {}", release.key(&name))))
    }

    pub(super) fn present(&self, expression: &Expression) -> String {
        expression.render(&|_, port| self.output(port))
    }

    /// Whether a rule keeps a command from going to the values `offered`, where the plant has those of `present`.
    pub(super) fn blocks(
        &self,
        (position, restraint): (usize, &Restraint),
        [offered, present]: [&dyn Fn(Port) -> String; 2],
    ) -> String {
        let reading: Reading = &|source, port| if source == Source::Offered { offered(port) } else { present(port) };
        let condition = restraint.condition.iter().filter(|_| restraint.deadline.is_none());
        let latch = restraint.latches().then(|| format!("{} <> 0", self.latch(position)));
        let away = restraint.claim.map(|claim| Flag::Away(claim).to_string());
        let mut parts = Vec::from_iter(restraint.guard.iter().map(|guard| guard.render(reading)));
        let edge = restraint.guard.iter().filter(|_| !self.decided(restraint).is_empty());
        parts.extend(edge.map(|guard| format!("NOT {}", guard.render(&|_, port| present(port)))));
        parts.push(any(condition.map(|condition| condition.render(reading)).chain(latch).chain(away)));
        // A number that has tripped stays as it was withdrawn, even where the guard would allow another value.
        let tripped =
            restraint.withdrawal.iter().filter(|_| restraint.release.is_some()).flat_map(|values| &values.ports);
        let restarts = tripped
            .filter(|(port, _)| self.program.type_of(*port).elementary().is_some_and(|ty| ty != Elementary::Bool));
        let restarts = restarts.map(|(port, value)| {
            format!("{} = 2 AND {} <> {}", self.latch(position), offered(*port), value.render(&|_, port| present(port)))
        });
        any([format!("({})", parts.join(" AND "))].into_iter().chain(restarts))
    }

    /// Whether any rule keeps an event from going out with these values.
    pub(super) fn refuses(&self, event: Port, values: &Values, present: &dyn Fn(Port) -> String) -> String {
        let offered = |port| {
            let given = values.ports.iter().find(|(given, _)| *given == port);
            given.map_or_else(|| present(port), |(_, value)| value.render(&|_, port| present(port)))
        };
        let restraints =
            self.of(event).flat_map(|(_, command)| self.restraints(command)).filter(|_| !values.switch_off);
        any(restraints.map(|restraint| self.blocks(restraint, [&offered, present])))
    }

    /// Whether a `withdraw` is to be carried out, where the plant has the values `present`. `None` for a `hold`.
    pub(super) fn is_due(
        &self,
        event: Port,
        restraint: &Restraint,
        present: &dyn Fn(Port) -> String,
    ) -> Option<String> {
        let refused = self.refuses(event, restraint.withdrawal.as_ref()?, present);
        let [guard, cause] = [restraint.guard.as_ref()?, restraint.deadline.as_ref().or(restraint.condition.as_ref())?]
            .map(|expression| expression.render(&|_, port| present(port)));
        let is_told = restraint.claim.map(|claim| format!(" AND NOT {}", Flag::Away(claim))).unwrap_or_default();
        Some(format!("({guard} AND {cause} AND NOT {refused}{is_told})"))
    }
}
