//! A property automaton and its monitor. An event that no transition accepts leaves it where it is.

use std::collections::BTreeSet;
use std::sync::Arc;

use waterbear_engine::{Alarm, Attachment, Program, Resumption, Role, Wiring};
use waterbear_model::manifest::PropertyAutomaton;
use waterbear_model::{
    Basic, BlockType, Body, Code, Diagnostic, Library, Location, Manifest, Port, PortKind, Setting, State, Transition,
};
use waterbear_st::Type;

use super::never::{input_name, interface, state};
use super::{heard, observed, sorted, watched};
use crate::formula::Formula;
use crate::naming::{Namer, identifier};

#[derive(Clone)]
pub(super) struct Trigger {
    pub(super) event: Port,
    pub(super) guard: Option<Formula>,
    pub(super) at: Location,
}

pub(super) struct Rule {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) trigger: Trigger,
    /// Taking it violates the goal.
    pub(super) offends: bool,
}

/// How long a violation lasts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Violation {
    /// Until the next transition that does not offend, or until the monitor is rearmed.
    Passing,
    /// Until the monitor is rearmed.
    Lasting,
    /// Until the automaton leaves its bad states.
    OfState,
}

pub(super) struct Property {
    /// The first is the initial one.
    pub(super) states: Vec<String>,
    pub(super) rules: Vec<Rule>,
    pub(super) violation: Violation,
}

pub(super) struct Reader<'a> {
    pub(super) manifest: &'a Manifest,
    pub(super) program: &'a Program,
    pub(super) library: &'a Library,
    /// Whether an input is read itself, and not its source.
    pub(super) stays: &'a dyn Fn(Port) -> bool,
}

/// What stands before the guard, and the guard.
pub(crate) fn guarded(text: &str) -> (&str, Option<&str>) {
    let (head, guard) = text.trim().strip_suffix(']').and_then(|rest| rest.split_once('[')).unzip();
    (head.unwrap_or(text), guard)
}

impl Reader<'_> {
    pub(super) fn port(&self, name: &str, at: &Location) -> Result<Port, Diagnostic> {
        let (flat, port) = (self.program.flat(), observed(self.program.flat(), name, at)?);
        Ok(if port.kind.is_input() && !(self.stays)(port) { watched(flat, name, at).unwrap_or(port) } else { port })
    }

    fn trigger(&self, (event, guard): (&str, Option<&str>), at: Location) -> Result<Trigger, Diagnostic> {
        let flat = self.program.flat();
        let (sent, event) = (flat.port(event.trim(), &[PortKind::EventOutput]).ok(), heard(flat, event, &at)?);
        let resolve = |name: &str| {
            // Behind an exported enforcer, the event's data has other names than at its source.
            let mut data = sent.into_iter().chain([event]).flat_map(|event| flat.with(event));
            let carried = data.find(|port| flat.data(*port).name.eq_ignore_ascii_case(name));
            let carried = carried.map(|port| {
                if port.kind.is_input() { port } else { flat.through_enforcers(port).last().unwrap_or(port) }
            });
            carried.map_or_else(|| self.port(name, &at), Ok)
        };
        let bind = |text| Formula::bind(at.source(text), &Type::BOOL, self.program, self.library, resolve);
        Ok(Trigger { event, guard: guard.map(bind).transpose()?, at })
    }

    /// Reads `EVENT[guard]`.
    pub(super) fn setting(&self, setting: &Setting) -> Result<Trigger, Diagnostic> {
        self.trigger(guarded(setting.get_ref()), self.manifest.locate(setting))
    }

    /// Reads `FROM -> TO EVENT[guard]`, and adds the states that are new.
    fn rule(&self, setting: &Setting, states: &mut Vec<String>) -> Result<Rule, Diagnostic> {
        let (text, at) = (setting.get_ref().trim(), self.manifest.locate(setting));
        let (head, guard) = guarded(text);
        let parts = head.split_once("->");
        let words =
            parts.map(|(from, rest)| from.split_whitespace().chain(rest.split_whitespace()).collect::<Vec<_>>());
        let Some(&[from, to, event]) = words.as_deref() else {
            let problem = Diagnostic::new(Code::Goal, &at, format!("`{text}` is no transition"));
            return Err(problem.help("write FROM -> TO EVENT, and perhaps a [guard]"));
        };
        let [from, to] = [from, to].map(|name| {
            position(states, name).unwrap_or_else(|| {
                states.push(name.to_owned());
                states.len() - 1
            })
        });
        Ok(Rule { from, to, trigger: self.trigger((event, guard), at)?, offends: false })
    }

    /// If no bad state can be left again, the automaton stays where it is instead of entering one, and goes on
    /// tracking.
    pub(super) fn automaton(&self, name: &str, automaton: &PropertyAutomaton) -> Result<Property, Diagnostic> {
        let mut states = vec![automaton.initial.get_ref().trim().to_owned()];
        let rules = automaton.transitions.iter().map(|transition| self.rule(transition, &mut states));
        let mut rules = rules.collect::<Result<Vec<Rule>, _>>()?;
        let find = |state: &Setting, verb: &str, end: fn(&Rule) -> usize| {
            let found =
                position(&states, state.get_ref().trim()).filter(|at| rules.iter().any(|rule| end(rule) == *at));
            let message = format!("no transition {verb} a state named {}", state.get_ref());
            found.ok_or_else(|| Diagnostic::new(Code::Goal, &self.manifest.locate(state), message))
        };
        find(&automaton.initial, "leaves", |rule| rule.from)?;
        let bad = automaton.bad.iter().map(|state| find(state, "enters", |rule| rule.to));
        let bad = bad.collect::<Result<BTreeSet<usize>, _>>()?;
        if bad.is_empty() || bad.contains(&0) {
            let message = format!("goal {name} needs a bad state, other than the initial one");
            return Err(Diagnostic::new(Code::Goal, &self.manifest.locate(&automaton.initial), message));
        }
        let recovers = rules.iter().any(|rule| bad.contains(&rule.from) && !bad.contains(&rule.to));
        for rule in rules.iter_mut().filter(|rule| bad.contains(&rule.to)) {
            (rule.offends, rule.to) = (true, if recovers { rule.to } else { rule.from });
        }
        Ok(Property { states, rules, violation: if recovers { Violation::OfState } else { Violation::Lasting } })
    }
}

fn position(states: &[String], name: &str) -> Option<usize> {
    states.iter().position(|state| state.to_uppercase() == name.to_uppercase())
}

impl Property {
    pub(super) fn guards(&self) -> Vec<Formula> {
        let mut seen = BTreeSet::new();
        let guards = self.rules.iter().flat_map(|rule| &rule.trigger.guard);
        guards.filter(|guard| seen.insert((guard.text(), guard.ports()))).cloned().collect()
    }

    /// With `anew`, it reports each transition that offends, and otherwise only those that change its verdict.
    pub(super) fn monitor(&self, name: &str, anew: bool, at: &Location, program: &Program) -> Attachment {
        let events = sorted(self.rules.iter().map(|rule| rule.trigger.event));
        let event_name = |event: &Port| format!("E{}", events.partition_point(|other| other < event));
        let data = sorted(self.guards().iter().flat_map(Formula::ports));
        let condition = |Trigger { event, guard, .. }: &Trigger| {
            let guard = guard.as_ref().map(|formula| format!("[{}\n]", formula.render(|port| input_name(&data, port))));
            event_name(event) + &guard.unwrap_or_default()
        };
        let interface = interface(events.iter().map(event_name).collect(), &data, program);
        let body = Body::Basic(self.chart(anew, at, condition));
        let wiring = Wiring {
            triggers: events.iter().copied().zip(0..).collect(),
            inputs: (0..data.len()).collect(),
            init: None,
            alarm: Alarm::Events { raise: 0, clear: Some(1) },
            rearmable: self.violation != Violation::OfState,
        };
        Attachment {
            name: name.to_owned(),
            role: Role::Monitor,
            ty: Arc::new(BlockType::new(&identifier(name), interface, body, at)),
            events: Vec::new(),
            data,
            wiring: Some(wiring),
            resumption: Resumption::default(),
        }
    }

    /// A transition leads through a state that gives the verdict, and from there on to its target.
    fn chart(&self, anew: bool, at: &Location, condition: impl Fn(&Trigger) -> String) -> Basic {
        let mut namer = Namer::default();
        let resting = |name: &String| State { name: namer.name(name), actions: Vec::new(), at: at.clone() };
        let mut basic = Basic { states: self.states.iter().map(resting).collect(), ..Basic::default() };
        let mut ways = std::collections::BTreeMap::new();
        for Rule { from, to, trigger, offends } in &self.rules {
            let [source, target] = [from, to].map(|index| basic.states[*index].name.clone());
            let way = ways.entry((*to, *offends)).or_insert_with(|| {
                let name = namer.name(&format!("To{target}"));
                let restores = if *offends { anew } else { self.violation != Violation::Lasting };
                let verdicts = restores.then_some(false).into_iter().chain(offends.then_some(true));
                let actions = verdicts.flat_map(|bad| state(&name, bad, at).actions).collect();
                basic.states.push(State { name: name.clone(), actions, at: at.clone() });
                let (source, condition) = (name.clone(), "1".to_owned());
                basic.transitions.push(Transition { source, destination: target, condition, at: at.clone() });
                name
            });
            let (destination, condition) = (way.clone(), condition(trigger));
            basic.transitions.push(Transition { source, destination, condition, at: trigger.at.clone() });
        }
        basic
    }
}
