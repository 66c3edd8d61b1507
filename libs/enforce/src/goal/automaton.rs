//! The monitor of a property automaton. An event that no transition accepts leaves it where it is.

use std::collections::BTreeSet;
use std::sync::Arc;

use waterbear_engine::{Alarm, Attachment, Program, Role, Wiring};
use waterbear_model::manifest::PropertyAutomaton;
use waterbear_model::{Basic, BlockType, Body, Code, Diagnostic, Library, Location, Manifest, Port, Transition};
use waterbear_st::Type;

use super::never::{input_name, interface, state};
use super::{heard, sorted, watched};
use crate::formula::Formula;
use crate::naming::identifier;

struct Rule {
    /// In upper case.
    ends: [String; 2],
    event: Port,
    guard: Option<Formula>,
    at: Location,
}

fn rule(text: &str, at: Location, program: &Program, library: &Library) -> Result<Rule, Diagnostic> {
    let (flat, text) = (program.flat(), text.trim());
    let (head, guard) = text.strip_suffix(']').and_then(|own| own.split_once('[')).unzip();
    let parts = head.unwrap_or(text).split_once("->");
    let words = parts.map(|(from, rest)| from.split_whitespace().chain(rest.split_whitespace()).collect::<Vec<_>>());
    let Some(&[from, to, event]) = words.as_deref() else {
        let problem = Diagnostic::new(Code::Goal, &at, format!("`{text}` is no transition"));
        return Err(problem.help("write FROM -> TO EVENT, and perhaps a [guard]"));
    };
    let event = heard(flat, event, &at)?;
    let resolve = |name: &str| {
        let own = flat.with(event).find(|port| flat.data(*port).name.eq_ignore_ascii_case(name));
        own.map_or_else(|| watched(flat, name, &at), Ok)
    };
    let guard = guard.map(|text| Formula::bind(at.source(text), &Type::BOOL, program, library, resolve)).transpose()?;
    Ok(Rule { ends: [from, to].map(str::to_uppercase), event, guard, at })
}

pub(super) fn monitor(
    name: &str,
    automaton: &PropertyAutomaton,
    manifest: &Manifest,
    program: &Program,
    library: &Library,
) -> Result<Attachment, Diagnostic> {
    let rules = automaton.transitions.iter().map(|own| rule(own.get_ref(), manifest.locate(own), program, library));
    let (rules, at) = (rules.collect::<Result<Vec<Rule>, _>>()?, manifest.locate(&automaton.initial));
    let key = |setting: &waterbear_model::Setting| setting.get_ref().trim().to_uppercase();
    let (initial, bad) = (key(&automaton.initial), automaton.bad.iter().map(key).collect::<BTreeSet<_>>());
    let ends = |side: usize| sorted(rules.iter().map(|rule| &*rule.ends[side]));
    let mut needs =
        [(&automaton.initial, 0, "leaves")].into_iter().chain(automaton.bad.iter().map(|own| (own, 1, "enters")));
    if let Some((state, _, verb)) = needs.find(|(state, side, _)| !ends(*side).contains(&&*key(state))) {
        let message = format!("no transition {verb} a state named {}", state.get_ref());
        return Err(Diagnostic::new(Code::Goal, &manifest.locate(state), message));
    } else if bad.is_empty() || bad.contains(&initial) {
        return Err(Diagnostic::new(
            Code::Goal,
            &at,
            format!("goal {name} needs a bad state, other than the initial one"),
        ));
    }

    let mut states = sorted(rules.iter().flat_map(|rule| &rule.ends));
    states.sort_by_key(|own| **own != initial);
    let state_name = |name: &String| format!("S{}", states.iter().take_while(|own| **own != name).count());
    let events = sorted(rules.iter().map(|rule| rule.event));
    let event_name = |event: &Port| format!("E{}", events.partition_point(|own| own < event));
    let data = sorted(rules.iter().flat_map(|rule| &rule.guard).flat_map(Formula::ports));
    let transition = |rule: &Rule| {
        let guard = rule.guard.as_ref().map(|own| format!("[{}\n]", own.render(|port| input_name(&data, port))));
        let [source, destination] = rule.ends.each_ref().map(state_name);
        Transition {
            source,
            destination,
            condition: event_name(&rule.event) + &guard.unwrap_or_default(),
            at: rule.at.clone(),
        }
    };
    let basic = Basic {
        states: states.iter().map(|own| state(&state_name(own), bad.contains(*own), &at)).collect(),
        transitions: rules.iter().map(transition).collect(),
        ..Basic::default()
    };
    let interface = interface(events.iter().map(event_name).collect(), &data, program);
    let ty = Arc::new(BlockType::new(&identifier(name), interface, Body::Basic(basic), &at));
    let wiring = Wiring {
        triggers: events.iter().copied().zip(0..).collect(),
        inputs: (0..data.len()).collect(),
        init: None,
        alarm: Alarm::Events { raise: 0, clear: Some(1) },
    };
    Ok(Attachment { name: name.to_owned(), role: Role::Monitor, ty, events: Vec::new(), data, wiring: Some(wiring) })
}
