//! Contracts whose events lie on several devices.
//!
//! Such a contract is bound twice. The block for the *whole* plant reads every device, and has a flag for each token and each
//! watchdog that says that word has not come. A model sets those at any time, and so has every run that links allow. The block
//! for one device's *part* reads only that device, and leaves the rest to the flags, which its agent sets.

use std::collections::BTreeSet;
use std::sync::Arc;

use waterbear_engine::{GATHER, Program, TOGGLE, Time};
use waterbear_model::{Code, Diagnostic, Diagnostics, EventDeclaration, Library, Location, Port, VariableDeclaration};

use super::binding::{Bound, NONE, RuleBinder};
use super::commands::{Commands, any};
use super::coordination::{Coordination, Flag, Watchdog};
use super::sequences::{gathering, slipped};
use super::{RuleLine, Ruleset};
use crate::automaton::Automaton;
use crate::naming::Namer;
use crate::timing::{Chart, Expression, declaration};

/// A contract that spans devices, as it was written and as it was bound to the whole plant.
#[derive(Debug)]
pub(crate) struct Spanning {
    pub(crate) lines: Vec<(RuleLine, Location)>,
    pub(crate) coordination: Coordination,
}

/// How much of the plant a ruleset's block sees.
#[derive(Clone, Debug, Default)]
pub(crate) enum Reach {
    /// The contract lies on one device.
    #[default]
    Local,
    Whole(Arc<Spanning>),
    /// With the device's name.
    Part(Arc<Spanning>, String),
}

impl Reach {
    /// The devices of a block for the whole plant. Any other has none.
    pub(crate) fn devices(&self) -> impl Iterator<Item = &str> {
        let devices = if let Reach::Whole(spanning) = self { &spanning.coordination.devices[..] } else { &[] };
        devices.iter().map(String::as_str)
    }
}

/// A rule's line, its event, and what else it reads apart from what it only hears of.
pub(super) type Reads = (Location, Port, Vec<Port>);

impl RuleBinder<'_, '_> {
    fn device(&self, port: Port) -> String {
        self.binder.program.flat().device_of(port.block).to_owned()
    }

    /// Whether a line is for another device than the one whose part is being bound.
    pub(super) fn is_elsewhere(&self, line: &RuleLine) -> bool {
        let Reach::Part(_, device) = &self.ruleset.reach else { return false };
        let name = match line {
            RuleLine::Hold { command, .. } | RuleLine::Withdraw { command, .. } => &command.0,
            RuleLine::Clamp { event, .. } | RuleLine::Ramp { event, .. } | RuleLine::Send { event, .. } => event,
            RuleLine::Share { .. } | RuleLine::Take { .. } | RuleLine::Step { .. } => return true,
            _ => return false,
        };
        self.binder.find_event(name, &self.at).is_ok_and(|event| self.device(event) != *device)
    }

    /// Whether another device has said, less than `time` ago, that a condition is true.
    pub(super) fn heard(&mut self, text: &str, time: Time) -> Bound<Expression> {
        let listener = self.event.map(|event| self.device(event)).unwrap_or_default();
        let is_meant = |known: &Watchdog| (&*known.condition, known.time, &known.listener) == (text, time, &listener);
        if let Reach::Part(spanning, _) = &self.ruleset.reach {
            let position = spanning.coordination.watchdogs.iter().position(is_meant).unwrap_or_default();
            return Ok(Expression::text(Flag::Deaf(position).to_string()).negated());
        }
        let (outer, event) = (std::mem::take(&mut self.reads), self.event.take());
        let condition = self.condition(text, NONE);
        self.event = event;
        let devices =
            BTreeSet::from_iter(std::mem::replace(&mut self.reads, outer).into_iter().map(|port| self.device(port)));
        let (condition, witness) =
            (condition?, devices.first().filter(|device| devices.len() == 1 && **device != listener));
        let Some(witness) = witness.filter(|_| event.is_some() && time != Time(0)).cloned() else {
            let problem = self
                .problem("`heard` takes a condition on one other device than its rule's, and a time of more than 0");
            return Err(problem.help("on the rule's own device, write `since`"));
        };
        let position = self.watchdogs.iter().position(is_meant).unwrap_or(self.watchdogs.len());
        if position == self.watchdogs.len() {
            self.watchdogs.push(Watchdog { condition: text.to_owned(), time, listener, witness });
        }
        Ok(self.ruleset.clocks.recent(&condition, time).within("", &format!(" AND NOT {}", Flag::Deaf(position))))
    }

    /// The errors for what no device of a contract that spans several could do by itself.
    fn out_of_reach(&self, lines: &[(RuleLine, Location)], reads: &[Reads]) -> Vec<Diagnostic> {
        let flat = self.binder.program.flat();
        let distant = |(at, event, ports): &Reads| {
            let far = ports.iter().find(|port| self.device(**port) != self.device(*event))?;
            let message = format!("{} and {} are on different devices", flat.short_name(*event), flat.short_name(*far));
            let help = "let commands `take` tokens of a `share`, or ask what has been `heard` within a time";
            Some(Diagnostic::new(Code::Contract, at, message).help(help))
        };
        let variables = lines.iter().filter(|(line, _)| matches!(line, RuleLine::Variable { .. }));
        let variables = variables.map(|(_, at)| {
            Diagnostic::new(Code::Contract, at, "a contract that spans devices has no variables")
                .help("put the rules that need this one into a contract of their own")
        });
        reads.iter().filter_map(distant).chain(variables).collect()
    }

    /// Adds what follows from all lines together.
    pub(super) fn conclude(&mut self, lines: &[(RuleLine, Location)], reads: &[Reads], diagnostics: &mut Diagnostics) {
        if let Reach::Part(spanning, device) = self.ruleset.reach.clone() {
            diagnostics.take(self.add_own_claims(&device, &spanning.coordination.claims));
            diagnostics.take(self.add_own_steps(&device, &spanning.coordination.sequences));
            let watchdogs = spanning.coordination.watchdogs.iter().enumerate();
            for (position, watchdog) in watchdogs.filter(|(_, watchdog)| watchdog.witness == device) {
                let condition = diagnostics.take(self.condition(&watchdog.condition, NONE));
                self.ruleset.readings.extend(condition.map(|condition| (Flag::Seen(position), condition)));
            }
            return;
        }
        let devices =
            Vec::from_iter(BTreeSet::from_iter(self.binder.automaton.events().map(|event| self.device(event))));
        let is_spanning = self.ruleset.pace.is_none() && devices.len() > 1;
        diagnostics.take(self.add_claims(is_spanning));
        diagnostics.take(self.add_sequences(is_spanning));
        if is_spanning {
            diagnostics.extend(self.out_of_reach(lines, reads));
            let coordination = Coordination {
                sizes: self.sharing.sizes.clone(),
                claims: self.sharing.claims.iter().map(|(claim, ..)| claim.clone()).collect(),
                watchdogs: self.watchdogs.clone(),
                sequences: self.sequences.clone(),
                devices,
            };
            self.ruleset.reach = Reach::Whole(Arc::new(Spanning { lines: lines.to_vec(), coordination }));
        }
    }
}

impl Ruleset {
    pub(super) fn is_part(&self) -> bool {
        matches!(self.reach, Reach::Part(..))
    }

    /// The flags that say that word has not come, each with a name for it.
    fn silences(&self) -> Vec<(Flag, String)> {
        let (Reach::Whole(spanning) | Reach::Part(spanning, _)) = &self.reach else { return Vec::new() };
        let is_own = |device: &String| !matches!(&self.reach, Reach::Part(_, here) if here != device);
        let (Coordination { claims, watchdogs, .. }, mut namer) = (&spanning.coordination, Namer::default());
        let claims = claims.iter().enumerate().filter(|(_, claim)| is_own(&claim.device));
        let watchdogs = watchdogs.iter().enumerate().filter(|(_, watchdog)| is_own(&watchdog.listener));
        let steps = spanning.coordination.steps().filter(|step| step.is_held && is_own(&step.device));
        let all = (claims.map(|(position, claim)| (Flag::Away(position), &claim.name)))
            .chain(steps.map(|step| (Flag::Away(step.flag), &step.name)))
            .chain(watchdogs.map(|(position, watchdog)| (Flag::Deaf(position), &watchdog.condition)));
        all.map(|(flag, text)| (flag, namer.name(text))).collect()
    }

    /// The block's flags. A device's part begins with no tokens, and the whole with all.
    pub(super) fn flags(&self) -> Vec<VariableDeclaration> {
        let mut flags = Vec::from_iter(self.readings.iter().map(|(flag, _)| declaration(flag.to_string(), "BOOL")));
        for (flag, _) in self.silences() {
            let initial = (self.is_part() && matches!(flag, Flag::Away(_))).then(|| "TRUE".to_owned());
            flags.push(VariableDeclaration { initial, ..declaration(flag.to_string(), "BOOL") });
            if let (Flag::Away(claim), true) = (flag, self.is_part()) {
                flags.extend(
                    [Flag::Evicted(claim), Flag::Wants(claim)].map(|flag| declaration(flag.to_string(), "BOOL")),
                );
            }
        }
        flags
    }
}

impl Commands<'_> {
    /// The statements by which a device's part tells its agent what is in effect.
    pub(super) fn readings(&self) -> String {
        self.ruleset
            .readings
            .iter()
            .map(|(flag, condition)| format!("{flag} := {};\n", self.present(condition)))
            .collect()
    }

    /// The statements by which a device's part tells its agent which claims wait for nothing but their tokens.
    pub(super) fn wishes(&self) -> String {
        let (mut resets, mut text, output) = (BTreeSet::new(), String::new(), |port| self.output(port));
        for (number, command) in (1..).zip(&self.commands).filter(|_| self.ruleset.is_part()) {
            let offered = |port| if command.ports.contains(&port) { self.next(port) } else { self.input(port) };
            for (position, restraint) in self.restraints(command) {
                let Some(wants) = restraint.claim.map(Flag::Wants) else { continue };
                let others = self.restraints(command).filter(|(_, other)| other.claim.is_none() || other.is_step);
                let others = others.filter(|_| !restraint.is_step);
                let is_held = any(others.map(|other| self.blocks(other, [&offered, &output])));
                let (target, lacks) = (self.target(command), self.blocks((position, restraint), [&offered, &output]));
                resets.insert(format!("{wants} := FALSE;\n"));
                text += &format!(
                    "IF Place{number} <> 0 THEN\n{target}{wants} := {wants} OR {lacks} AND NOT {is_held};\nEND_IF;\n"
                );
            }
        }
        String::from_iter(resets) + &text
    }

    /// Adds the events by which a model of the whole plant lets word come and go.
    pub(super) fn add_toggles(&self, chart: &mut Chart) {
        let Reach::Whole(spanning) = &self.ruleset.reach else { return };
        let mut gathering = String::from_iter(spanning.coordination.sequences.iter().enumerate().map(gathering));
        for (number, command) in (1..).zip(&self.commands) {
            let differs =
                any(command.ports.iter().map(|port| self.differ(*port, &self.input(*port), &self.output(*port))));
            let claims = self.restraints(command).filter_map(|(_, restraint)| restraint.claim);
            let away = String::from_iter(claims.map(|claim| format!("{} := TRUE; ", Flag::Away(claim))));
            let last = if self.ruleset.by_priority { "1" } else { "Held" };
            gathering += &format!(
                "IF Place{number} = 0 AND {differs} THEN {away}Held := Held + 1; Place{number} := {last}; END_IF;\n"
            );
        }
        let toggle = |(flag, name): (Flag, String)| (format!("{TOGGLE}{name}"), format!("{flag} := NOT {flag};"));
        let agreements = spanning.coordination.sequences.iter().map(slipped);
        let agreements = agreements.map(|flag| (format!("{TOGGLE}{flag}"), format!("{flag} := FALSE;")));
        let toggles = self.ruleset.silences().into_iter().map(toggle).chain(agreements);
        for (name, statements) in toggles.chain([(GATHER.to_owned(), gathering)]) {
            chart.on(&name, statements);
            chart.interface.event_inputs.push(EventDeclaration { name, ..Default::default() });
        }
    }
}

impl Automaton {
    /// What the contract's devices must settle between them, if it spans several.
    pub fn coordination(&self) -> Option<&Coordination> {
        match &self.ruleset.as_ref()?.reach {
            Reach::Local => None,
            Reach::Whole(spanning) | Reach::Part(spanning, _) => Some(&spanning.coordination),
        }
    }

    /// The position among [`Self::rules`] of the rule that holds a claim or a step, by the position of its flags.
    pub fn rule_of(&self, claim: usize) -> Option<usize> {
        let mut rules = self.ruleset.iter().flat_map(|ruleset| &ruleset.rules);
        rules.position(
            |rule| matches!(&rule.effect, super::Effect::Restrain(restraint) if restraint.claim == Some(claim)),
        )
    }

    /// One device's part of a contract that has been bound to the whole plant, and that spans devices.
    pub(crate) fn part(&self, device: &str, program: &Program, library: &Library) -> Option<Automaton> {
        let Reach::Whole(spanning) = &self.ruleset.as_ref()?.reach else { return None };
        let blank = Automaton { events: Vec::new(), ruleset: None, ..self.clone() };
        let reach = Reach::Part(spanning.clone(), device.to_owned());
        Some(blank.with_rules(&spanning.lines, reach, (program, library), &mut Diagnostics::default()))
    }
}
