//! What a judge knows of each goal.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use waterbear_enforce::{Enforcer, Form};
use waterbear_engine::{Intervention, Machine, Observer, Sent, Time};
use waterbear_model::Port;

use super::{Doubt, Finding};

/// A goal or an assumption.
pub(super) struct Case {
    pub(super) name: Arc<str>,
    pub(super) is_assumption: bool,
    /// Its monitor's position among the attachments.
    pub(super) position: usize,
    pub(super) ports: Vec<Port>,
    pub(super) events: Vec<Port>,
    /// The events that it is about, in the order in which it wants them.
    pub(super) named: Vec<Port>,
    /// Whether it says in which order those come, if several are in one row.
    pub(super) is_ordered: bool,
    pub(super) longest_time: Option<Time>,
    pub(super) form: Option<Form>,
    /// It has been judged before, here or by an earlier judge.
    pub(super) has_past: bool,
    /// Until then, it may be violated because of something that its monitor has not seen.
    pub(super) uninformed_until: Option<Time>,
    /// Why this recording cannot show that it holds, whatever its entries are.
    pub(super) flaw: Option<Doubt>,
    /// Its monitor has missed something, and has not begun anew.
    pub(super) is_blind: bool,
    /// It is an `order` that may have missed a step, and takes the next as it comes.
    pub(super) is_unsure: bool,
    pub(super) was_judged: bool,
    pub(super) is_violated: bool,
    /// Until then, it may have been violated between two samples.
    pub(super) doubted_until: Option<Time>,
    /// In a sampled recording, the words of its ports that its monitor has last seen.
    pub(super) shown: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Book {
    pub(super) cases: Vec<Case>,
    pub(super) by_name: HashMap<Arc<str>, usize>,
    /// The goals' ports and their origins whose values are not known.
    pub(super) unknown: HashSet<Port>,
    /// The origin of each of the goals' inputs that is worked out from the connections.
    pub(super) origins: HashMap<Port, Port>,
    pub(super) enforcers: Vec<Enforcer>,
    pub(super) findings: Vec<Finding>,
}

impl Book {
    fn record(&mut self, at: usize, time: Time, is_violated: bool) {
        let case = &mut self.cases[at];
        if std::mem::replace(&mut case.is_violated, is_violated) != is_violated {
            self.findings.push(Finding::Verdict {
                time,
                name: case.name.clone(),
                is_assumption: case.is_assumption,
                is_violated,
            });
        }
    }

    /// Lets a blind goal's monitor begin with the present values.
    pub(super) fn begin_anew(&mut self, at: usize, machine: &mut Machine) {
        let position = self.cases[at].position;
        machine.restart_monitor(position, self);
        let case = &mut self.cases[at];
        (case.is_blind, case.was_judged, case.is_unsure) = (false, true, machine.due(position).is_some());
        case.has_past = true;
        case.shown = machine.words_of(&case.ports);
        self.record(at, machine.now(), machine.memory()[machine.program().alarm(position) as usize] != 0);
    }

    /// An `order` that was unsure goes on from the step that has come, if one has.
    pub(super) fn find_step(&mut self, at: usize, machine: &mut Machine) {
        let case = &mut self.cases[at];
        let due = machine.due(case.position).unwrap_or_default();
        if case.is_unsure && (due != 0 || machine.memory()[machine.program().alarm(case.position) as usize] != 0) {
            machine.set_due(case.position, due);
            case.is_unsure = false;
        }
    }

    fn learn(&mut self, event: &Sent) {
        for (port, _) in event.values().take(if self.unknown.is_empty() { 0 } else { usize::MAX }) {
            if self.origins.get(&port).is_none_or(|origin| !self.unknown.contains(origin)) {
                self.unknown.remove(&port);
            }
        }
    }
}

impl Observer for Book {
    fn sent(&mut self, event: &Sent) {
        self.learn(event);
    }

    fn sampled(&mut self, event: &Sent) {
        self.learn(event);
    }

    fn goal(&mut self, time: Time, name: &str, is_violated: bool) {
        let at = self.by_name.get(name).copied();
        if let Some(at) = at.filter(|at| !self.cases[*at].is_blind && !self.cases[*at].is_unsure) {
            self.record(at, time, is_violated);
        }
    }

    fn assumption(&mut self, time: Time, name: &str, is_broken: bool) {
        self.goal(time, name, is_broken);
    }

    fn intervened(&mut self, time: Time, Intervention { contract, rule, event, withdraws }: Intervention) {
        let enforcer = self.enforcers.iter().find(|enforcer| enforcer.name() == contract);
        let ruled = enforcer.zip(rule).and_then(|(enforcer, rule)| enforcer.automaton.rules().nth(rule));
        let held = |event| Finding::Held { time, event, withdraws };
        self.findings.extend(event.or(ruled.map(|(event, _)| event)).map(held));
    }
}
