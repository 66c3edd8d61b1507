//! Turns a contract automaton into a basic block.
//!
//! Each state of the contract is a state of the ECC. Each transition is one more, which does the work and goes on at
//! once. A forward transition that can accept a buffered action has a second such state, which releases it. All
//! buffered actions share one first-in, first-out buffer. On entering a state, an algorithm looks there for the oldest
//! action that the state forwards.

use std::collections::HashMap;
use std::fmt::Write;

use waterbear_engine::{BUFFER_COUNT, BUFFER_FULL, ENTER, LEAVE, Program};
use waterbear_model::{
    Action, Algorithm, Basic, BlockType, Body, EventDeclaration, Interface, Library, Port, State, Transition,
    VariableDeclaration,
};

use crate::automaton::{Automaton, Emission, Rule};
use crate::contract::Kind;
use crate::naming::Namer;

pub(crate) struct Synthesis<'a> {
    automaton: &'a Automaton,
    program: &'a Program,
    stems: &'a HashMap<Port, String>,
    /// The events that can be in the buffer, and all their data.
    buffered: Vec<Port>,
    held: Vec<Port>,
    basic: Basic,
    names: Namer,
    /// Each algorithm's name by its text, so that equal ones are shared.
    algorithms: HashMap<String, String>,
}

/// The ports `X_I` and `X_O` for each event and each value.
pub(crate) fn interface(
    events: &[(Port, Vec<Port>)],
    data: &[Port],
    stems: &HashMap<Port, String>,
    program: &Program,
    at: &waterbear_model::Location,
) -> Interface {
    let side = |suffix: &str| {
        let name = |port: &Port| format!("{}{suffix}", stems[port]);
        let event = |(event, with): &(Port, Vec<Port>)| EventDeclaration {
            name: name(event),
            with: with.iter().map(name).collect(),
            at: at.clone(),
        };
        let variable = |port: &Port| {
            let initial = &program.flat().data(*port).initial;
            let given = initial.ty == *program.type_of(*port) && initial.words != initial.ty.initial();
            VariableDeclaration {
                name: name(port),
                ty: program.type_of(*port).to_string(),
                initial: given.then(|| initial.to_string()),
                at: at.clone(),
                retained: false,
            }
        };
        (events.iter().map(event).collect(), data.iter().map(variable).collect())
    };
    let ((event_inputs, inputs), (event_outputs, outputs)) = (side("_I"), side("_O"));
    Interface { event_inputs, event_outputs, inputs, outputs, ..Interface::default() }
}

impl<'a> Synthesis<'a> {
    /// A `live` block is switched in and out while the plant runs, and has the events for that if it needs them.
    pub(crate) fn block(
        automaton: &'a Automaton,
        name: &str,
        live: bool,
        stems: &'a HashMap<Port, String>,
        program: &'a Program,
        library: &Library,
    ) -> BlockType {
        if let Some(ruleset) = &automaton.ruleset {
            return crate::rules::block(automaton, ruleset, (name, live), stems, program);
        }
        let buffered: Vec<Port> =
            automaton.events().filter(|event| automaton.buffering().any(|rule| rule.event == *event)).collect();
        let held = automaton
            .data()
            .into_iter()
            .filter(|port| buffered.iter().any(|event| automaton.data_of(*event).contains(port)))
            .collect();
        let mut this = Synthesis {
            automaton,
            program,
            stems,
            buffered,
            held,
            basic: Basic::default(),
            names: Namer::default(),
            algorithms: HashMap::new(),
        };
        let mut interface = interface(&automaton.events, &automaton.data(), stems, program, &automaton.at);
        for state in &automaton.states {
            this.state(state, Vec::new());
        }
        this.buffer_variables();
        this.releases(library);
        automaton.rules.iter().for_each(|rule| this.rule(rule));
        for (event, needed) in [(ENTER, live && this.entries()), (LEAVE, live && this.exits())] {
            interface
                .event_inputs
                .extend(needed.then(|| EventDeclaration { name: event.to_owned(), ..Default::default() }));
        }
        BlockType { enforcer: true, ..BlockType::new(name, interface, Body::Basic(this.basic), &automaton.at) }
    }

    fn input(&self, port: Port) -> String {
        format!("{}_I", self.stems[&port])
    }

    fn output(&self, port: Port) -> String {
        format!("{}_O", self.stems[&port])
    }

    fn slots(&self, port: Port) -> String {
        format!("{}_Buffer", self.stems[&port])
    }

    /// How the buffer tells which event a slot holds. An empty slot has 0.
    fn number(&self, event: Port) -> usize {
        1 + self.buffered.iter().take_while(|other| **other != event).count()
    }

    fn state(&mut self, wish: &str, actions: Vec<Action>) -> usize {
        self.basic.states.push(State { name: self.names.name(wish), actions, at: self.automaton.at.clone() });
        self.basic.states.len() - 1
    }

    fn transition(&mut self, from: usize, to: usize, condition: String) {
        let name = |state: usize| self.basic.states[state].name.clone();
        self.basic.transitions.push(Transition {
            source: name(from),
            destination: name(to),
            condition,
            at: self.automaton.at.clone(),
        });
    }

    /// Goes from one state to another through a new one that performs `actions`.
    fn step(&mut self, (from, to): (usize, usize), condition: String, wish: &str, actions: Vec<Action>) {
        let between = self.state(wish, actions);
        self.transition(from, between, condition);
        self.transition(between, to, "1".to_owned());
    }

    fn action(&mut self, wish: &str, text: String, output: Option<Port>) -> Action {
        let algorithm = (!text.is_empty()).then(|| {
            let define = |text: &String| {
                let name = self.names.name(&format!("Do{wish}"));
                self.basic.algorithms.push(Algorithm { name: name.clone(), source: self.automaton.at.source(text) });
                name
            };
            self.algorithms.entry(text).or_insert_with_key(define).clone()
        });
        Action { algorithm, output: output.map(|event| self.output(event)), at: self.automaton.at.clone() }
    }

    fn send(&mut self, emissions: &[Emission]) -> Vec<Action> {
        let send = |Emission { event, values }: &Emission| {
            let mut text = String::new();
            for port in self.automaton.data_of(*event) {
                let given = values
                    .iter()
                    .rfind(|(assigned, _)| assigned == port)
                    .map(|(_, value)| value.render(|port| self.input(port)));
                let _ = writeln!(text, "{} := {};", self.output(*port), given.unwrap_or_else(|| self.input(*port)));
            }
            self.action(&format!("Send{}", self.stems[event]), text, Some(*event))
        };
        emissions.iter().map(send).collect()
    }

    fn rule(&mut self, rule: &Rule) {
        let (verb, actions) = match &rule.kind {
            Kind::Forward => ("Forward", self.send(&[Emission { event: rule.event, values: Vec::new() }])),
            Kind::Replace(emissions) => ("Replace", self.send(emissions)),
            Kind::Discard => ("Discard", Vec::new()),
            Kind::Buffer => ("Buffer", vec![self.store(rule.event)]),
        };
        let guard = rule.guard.as_ref().map(|guard| format!("[{}]", guard.render(|port| self.input(port))));
        let condition = self.input(rule.event) + &guard.unwrap_or_default();
        self.step((rule.from, rule.to), condition, &format!("{verb}{}", self.stems[&rule.event]), actions);
    }

    /// Each array has one slot more than the capacity. It stays blank, and is shifted in when an action is taken out.
    fn buffer_variables(&mut self) {
        if self.buffered.is_empty() {
            return;
        }
        let array = |element: String| match element.strip_prefix("ARRAY[") {
            Some(inner) => format!("ARRAY[0..{}, {inner}", self.automaton.capacity),
            None => format!("ARRAY[0..{}] OF {element}", self.automaton.capacity),
        };
        let counters = [BUFFER_COUNT, "BufferRule", "BufferPosition"].map(|name| (name.to_owned(), "DINT".to_owned()));
        let fixed =
            [(BUFFER_FULL.to_owned(), "BOOL".to_owned()), ("BufferEvents".to_owned(), array("DINT".to_owned()))];
        let data = self.held.iter().map(|port| (self.slots(*port), array(self.program.type_of(*port).to_string())));
        let declare = |(name, ty)| VariableDeclaration {
            name,
            ty,
            initial: None,
            at: self.automaton.at.clone(),
            retained: false,
        };
        self.basic.variables = counters.into_iter().chain(fixed).chain(data).map(declare).collect();
    }

    fn store(&mut self, event: Port) -> Action {
        let mut text = format!(
            "IF BufferCount < {} THEN\n\tBufferEvents[BufferCount] := {};\n",
            self.automaton.capacity,
            self.number(event)
        );
        for port in self.automaton.data_of(event) {
            let _ = writeln!(text, "\t{}[BufferCount] := {};", self.slots(*port), self.input(*port));
        }
        let _ = writeln!(text, "\tBufferCount := BufferCount + 1;\nELSE\n\t{BUFFER_FULL} := TRUE;\nEND_IF;");
        self.action(&format!("Buffer{}", self.stems[&event]), text, None)
    }

    /// Sends the action at `BufferPosition` and closes the gap.
    fn take_out(&mut self, event: Port) -> Action {
        let mut text = "VAR_TEMP\n\tSlot : DINT;\nEND_VAR\n".to_owned();
        for port in self.automaton.data_of(event) {
            let _ = writeln!(text, "{} := {}[BufferPosition];", self.output(*port), self.slots(*port));
        }
        text += "FOR Slot := BufferPosition TO BufferCount - 1 DO\n";
        for array in std::iter::once("BufferEvents".to_owned()).chain(self.held.iter().map(|port| self.slots(*port))) {
            let _ = writeln!(text, "\t{array}[Slot] := {array}[Slot + 1];");
        }
        text += "END_FOR;\nBufferCount := BufferCount - 1;\nBufferRule := 0;\nBufferPosition := 0;\n";
        self.action(&format!("Release{}", self.stems[&event]), text, Some(event))
    }

    /// These transitions come first and need no event, so the buffer is served before new input.
    fn releases(&mut self, library: &Library) {
        let automaton = self.automaton;
        let mut searches = vec![String::new(); automaton.states.len()];
        for (number, rule) in
            (1..).zip(&automaton.rules).filter(|(_, rule)| automaton.may_release(rule, self.program, library))
        {
            let guard = rule
                .guard
                .as_ref()
                .map(|guard| format!(" AND ({})", guard.render(|port| format!("{}[Slot]", self.slots(port)))));
            let _ = writeln!(
                searches[rule.from],
                "\tIF BufferEvents[Slot] = {}{} THEN\n\t\tBufferRule := {number};\n\t\tBufferPosition := Slot;\n\t\tEXIT;\n\tEND_IF;",
                self.number(rule.event),
                guard.unwrap_or_default()
            );
            let action = self.take_out(rule.event);
            self.step(
                (rule.from, rule.to),
                format!("[BufferRule = {number}]"),
                &format!("Release{}", self.stems[&rule.event]),
                vec![action],
            );
        }
        for (state, tests) in searches.into_iter().enumerate().filter(|(_, tests)| !tests.is_empty()) {
            let text =
                format!("VAR_TEMP\n\tSlot : DINT;\nEND_VAR\nFOR Slot := 0 TO BufferCount - 1 DO\n{tests}END_FOR;\n");
            let search = self.action(&format!("Search{}", automaton.states[state]), text, None);
            self.basic.states[state].actions.push(search);
        }
    }

    /// Returns whether there are any.
    fn entries(&mut self) -> bool {
        for (state, condition, emissions) in &self.automaton.entries {
            let (condition, actions) = (condition.render(|port| self.input(port)), self.send(emissions));
            self.step((0, *state), format!("{ENTER}[{condition}]"), "Enter", actions);
        }
        !self.automaton.entries.is_empty()
    }

    /// Sends what the contract says and then the whole buffer. Returns whether there is anything to send.
    fn exits(&mut self) -> bool {
        let automaton = self.automaton;
        if automaton.exits.is_empty() && self.buffered.is_empty() {
            return false;
        }
        let lifted = self.state("Lifted", Vec::new());
        for event in self.buffered.clone() {
            let action = self.take_out(event);
            self.step((lifted, lifted), format!("[BufferEvents[0] = {}]", self.number(event)), "Flush", vec![action]);
        }
        let mut actions = vec![Vec::new(); automaton.states.len()];
        automaton.exits.iter().for_each(|(state, emissions)| actions[*state].extend(self.send(emissions)));
        for (state, actions) in actions.into_iter().enumerate() {
            self.step((state, lifted), LEAVE.to_owned(), "Leave", actions);
        }
        true
    }
}
