//! Writes a supervisor as a contract that a person can read.

use std::fmt::Write;

use waterbear_enforce::{Namer, initial};
use waterbear_model::Port;

use crate::conditions::{Condition, Conditions, Valuation};
use crate::groups::contract_name;
use crate::supervisor::{Send, State, Supervisor};

pub(crate) const LONGEST_STATE_NAME: usize = 48;

fn conjunction(conditions: &Conditions, mask: Valuation, value: Valuation, name: impl Fn(Port) -> String) -> String {
    let literals = conditions.conditions.iter().enumerate().filter(|(at, _)| mask >> at & 1 == 1);
    let literal = |(at, condition): (usize, &Condition)| {
        format!("{}{}", if value >> at & 1 == 1 { "" } else { "NOT " }, condition.render(&name))
    };
    literals.map(literal).collect::<Vec<_>>().join(" AND ")
}

/// An event with the guard under which it gives its conditions this value.
pub(crate) fn occurrence(conditions: &Conditions, event: usize, value: Valuation) -> String {
    let (flat, event) = (conditions.plant.flat(), &conditions.events[event]);
    format!(
        "{}[{}]",
        flat.short_name(event.port),
        conjunction(conditions, event.mask, value, |port| flat.data(port).name.clone())
    )
}

fn with(conditions: &Conditions, sends: &[Send]) -> String {
    let flat = conditions.plant.flat();
    let action = |send: &Send| match *send {
        Send::Latest(event) => flat.short_name(conditions.events[event].port),
        Send::Withdrawal(event) => {
            let port = conditions.events[event].port;
            let watched = flat
                .with(port)
                .filter(|data| conditions.conditions.iter().any(|condition| condition.ports().contains(data)));
            let watched = watched.filter(|data| !conditions.plant.program.boundary().measurements.contains(data));
            let bare = |data| flat.data(data).name.rsplit('.').next().unwrap_or_default();
            let values: Vec<String> =
                watched.map(|data| format!("{} := {}", bare(data), initial(&conditions.plant.program, data))).collect();
            format!("{}({})", flat.short_name(port), values.join(", "))
        }
    };
    if sends.is_empty() {
        String::new()
    } else {
        format!(" with {}", sends.iter().map(action).collect::<Vec<_>>().join(", "))
    }
}

/// Names the conditions that differ from rest, and the blocks whose commands are held.
fn state_name(conditions: &Conditions, state: &State) -> String {
    let flat = conditions.plant.flat();
    let block = |port: Port| flat.block(port.block).name.rsplit('.').next().unwrap_or_default();
    let ports: Vec<Port> = conditions.conditions.iter().map(|condition| condition.ports()[0]).collect();
    let label = |port: &Port| {
        if ports.iter().filter(|other| other.block == port.block).count() > 1 {
            &*flat.data(*port).name
        } else {
            block(*port)
        }
    };
    let active = ports.iter().enumerate().filter(|(at, _)| (state.delivered ^ conditions.rest) >> at & 1 == 1);
    let mut words: Vec<&str> = active.map(|(_, port)| label(port)).collect();
    if words.is_empty() {
        words.push("Rest");
    }
    words.extend((!state.held.is_empty()).then_some("holding"));
    words.extend(state.held.iter().map(|(event, _)| block(conditions.events[*event].port)));
    Some(words.join("_")).filter(|name| name.len() <= LONGEST_STATE_NAME).unwrap_or_else(|| "State".to_owned())
}

pub(crate) fn write(supervisor: &Supervisor, conditions: &Conditions) -> String {
    let flat = conditions.plant.flat();
    let mut namer = Namer::default();
    let names: Vec<String> = supervisor.states.iter().map(|state| namer.name(&state_name(conditions, state))).collect();
    let width = names.iter().map(String::len).max().unwrap_or(0);

    let mut text = format!("contract {}\n", contract_name(conditions.goals));
    for goal in conditions.goals {
        let _ =
            writeln!(text, "# {}: never {}", goal.name.escape_debug(), goal.wording(flat).trim().replace('\n', " "));
    }
    let _ = writeln!(text, "initial {}", names[0]);
    for (valuation, (sends, state)) in
        conditions.valuations().zip(&supervisor.entries).filter(|(valuation, _)| *valuation != conditions.rest)
    {
        let condition = conjunction(conditions, Valuation::MAX, valuation, |port| flat.short_name(port));
        let _ = writeln!(text, "initial {} when {condition}{}", names[*state], with(conditions, sends));
    }
    for transition in &supervisor.transitions {
        let event = &conditions.events[transition.event];
        let (kind, sends) = match transition.sends[..] {
            [] => ("discard", &[][..]),
            [Send::Latest(only)] if only == transition.event => ("forward", &[][..]),
            _ => ("replace", &transition.sends[..]),
        };
        // An event's last case has no guard unless all are Boolean, so that anyone can see that one always applies.
        let compares = conditions
            .conditions
            .iter()
            .enumerate()
            .any(|(at, condition)| event.mask >> at & 1 == 1 && matches!(condition, Condition::Formula(_)));
        let trigger = if compares && transition.value == 0 {
            flat.short_name(event.port)
        } else {
            occurrence(conditions, transition.event, transition.value)
        };
        let _ = writeln!(
            text,
            "{:width$} -> {:width$} {kind} {trigger}{}",
            names[transition.from],
            names[transition.to],
            with(conditions, sends)
        );
    }
    for (state, name) in supervisor.states.iter().zip(&names).filter(|(state, _)| !state.held.is_empty()) {
        let owed: Vec<Send> = state.held.iter().map(|(event, _)| Send::Latest(*event)).collect();
        let _ = writeln!(text, "leave {name}{}", with(conditions, &owed));
    }
    text
}
