//! Goals on the sequence of events, as property automata that recover by themselves.

use waterbear_model::manifest::InARow;
use waterbear_model::{Code, Diagnostic, Location, Setting};

use super::automaton::{Property, Reader, Rule, Trigger, Violation};

const MAX_IN_A_ROW: u32 = 1000;
const MAX_IN_ORDER: usize = 64;

/// A state is the position of the event that is due. After one that is out of turn, its successor is due.
pub(super) fn order(events: &[Setting], at: &Location, reader: &Reader) -> Result<Property, Diagnostic> {
    if !(2..=MAX_IN_ORDER).contains(&events.len()) {
        return Err(Diagnostic::new(Code::Goal, at, format!("an order takes from 2 to {MAX_IN_ORDER} events")));
    }
    let triggers = events.iter().map(|event| reader.setting(event)).collect::<Result<Vec<Trigger>, _>>()?;
    let count = triggers.len();
    let rule = |from: usize, arrived: usize| Rule {
        from,
        to: (arrived + 1) % count,
        trigger: triggers[arrived].clone(),
        offends: arrived != from,
    };
    Ok(Property {
        states: (1..=count).map(|due| format!("Due{due}")).collect(),
        rules: (0..count).flat_map(|from| (0..count).map(move |ahead| rule(from, (from + ahead) % count))).collect(),
        violation: Violation::Passing,
    })
}

/// A state is the number of events since the last reset.
pub(super) fn in_a_row(goal: &InARow, reader: &Reader) -> Result<Property, Diagnostic> {
    let counted = reader.setting(&goal.event)?;
    let refuse = |message: String| Diagnostic::new(Code::Goal, &counted.at, message);
    let resets = match &goal.reset {
        _ if goal.at_most > MAX_IN_A_ROW => return Err(refuse(format!("`at_most` is from 0 to {MAX_IN_A_ROW}"))),
        Some(events) => events.iter().map(|event| reader.setting(event)).collect::<Result<Vec<Trigger>, _>>()?,
        None if counted.guard.is_none() && goal.at_most > 0 => {
            let problem = refuse(format!("nothing ends a row of {}", goal.event));
            return Err(problem.help("give the event a [guard], or list the events that do as `reset`"));
        }
        None => vec![Trigger { guard: None, ..counted.clone() }],
    };
    let most = goal.at_most as usize;
    let rules = |from: usize| {
        let more = Rule { from, to: most.min(from + 1), trigger: counted.clone(), offends: from == most };
        [more].into_iter().chain(resets.iter().map(move |reset| Rule {
            from,
            to: 0,
            trigger: reset.clone(),
            offends: false,
        }))
    };
    Ok(Property {
        states: (0..=most).map(|count| format!("Seen{count}")).collect(),
        rules: (0..=most).flat_map(rules).collect(),
        violation: Violation::Passing,
    })
}
