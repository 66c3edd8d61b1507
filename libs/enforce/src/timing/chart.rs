//! The ECC that timed monitors and enforcers of rules share.
//!
//! Every event leads from `Idle` through a state of its own to `Update`, whose algorithm works out what is to be done.
//! `Act` then sends the events that this has asked for, one after the other, and goes back to `Idle`.

use waterbear_engine::{Clock, Program};
use waterbear_model::{Action, Algorithm, Basic, Interface, Location, State, Transition, VariableDeclaration};

use super::clocks::Clocks;

pub(crate) fn declaration(name: impl Into<String>, ty: &str) -> VariableDeclaration {
    VariableDeclaration { name: name.into(), ty: ty.to_owned(), ..Default::default() }
}

pub(crate) struct Chart {
    pub(crate) interface: Interface,
    pub(crate) basic: Basic,
    at: Location,
}

impl Chart {
    pub(crate) const IDLE: &str = "Idle";
    pub(crate) const UPDATE: &str = "Update";
    pub(crate) const ACT: &str = "Act";

    pub(crate) fn new(interface: Interface, update: String, at: &Location) -> Chart {
        let mut chart = Chart { interface, basic: Basic::default(), at: at.clone() };
        chart.state(Self::IDLE, String::new(), &[]);
        chart.state(Self::UPDATE, update, &[]);
        chart.state(Self::ACT, String::new(), &[]);
        chart.transition(Self::UPDATE, "1", Self::ACT);
        chart
    }

    pub(crate) fn state(&mut self, name: &str, statements: String, outputs: &[&str]) {
        let mut algorithm = (!statements.is_empty()).then(|| format!("Do{name}"));
        let source = self.at.source(statements);
        self.basic.algorithms.extend(algorithm.clone().map(|name| Algorithm { name, source }));
        let mut action = |output: Option<&&str>| Action {
            algorithm: algorithm.take(),
            output: output.map(|output| (*output).to_owned()),
            at: self.at.clone(),
        };
        let mut actions = vec![action(outputs.first())];
        actions.extend(outputs.iter().skip(1).map(|output| action(Some(output))));
        actions.retain(|action| action.algorithm.is_some() || action.output.is_some());
        self.basic.states.push(State { name: name.to_owned(), actions, at: self.at.clone() });
    }

    /// Adds a state that does nothing.
    pub(crate) fn rest(&mut self, name: &str) {
        self.state(name, String::new(), &[]);
    }

    pub(crate) fn transition(&mut self, source: &str, condition: &str, destination: &str) {
        let [source, condition, destination] = [source, condition, destination].map(str::to_owned);
        self.basic.transitions.push(Transition { source, destination, condition, at: self.at.clone() });
    }

    /// Goes from one state to another through a new one, which runs `statements` and sends `outputs`.
    pub(crate) fn step(
        &mut self,
        [from, to]: [&str; 2],
        condition: &str,
        name: &str,
        statements: String,
        outputs: &[&str],
    ) {
        self.state(name, statements, outputs);
        self.transition(from, condition, name);
        self.transition(name, "1", to);
    }

    /// An input event runs `statements`, and then the update.
    pub(crate) fn on(&mut self, event: &str, statements: String) {
        self.step([Self::IDLE, Self::UPDATE], event, &format!("Got_{event}"), statements, &[]);
    }

    /// After an update, and for as long as `condition` holds, `statements` run and `outputs` are sent.
    pub(crate) fn act(&mut self, condition: &str, name: &str, statements: String, outputs: &[&str]) {
        self.step([Self::ACT; 2], &format!("[{condition}]"), name, statements, outputs);
    }

    /// Adds the clocks' ports and states.
    pub(crate) fn keep(&mut self, clocks: &Clocks, program: &Program) {
        for (clock, expiry) in clocks.declared(program).into_iter().zip(clocks.expiries()) {
            clock.declare(&mut self.interface, &mut self.basic);
            let [stops, starts] = ["Stops", "Starts"].map(|suffix| clock.part(suffix));
            self.on(&clock.part(Clock::DUE), expiry);
            self.act(
                &stops,
                &format!("Stop_{}", clock.name),
                format!("{stops} := FALSE;"),
                &[&clock.part(Clock::STOP)],
            );
            let (condition, name) = (format!("{starts} > 0"), format!("Start_{}", clock.name));
            self.act(&condition, &name, format!("{starts} := {starts} - 1;"), &[&clock.part(Clock::START)]);
        }
    }

    pub(crate) fn finish(mut self) -> (Interface, Basic) {
        self.transition(Self::ACT, "1", Self::IDLE);
        (self.interface, self.basic)
    }
}
