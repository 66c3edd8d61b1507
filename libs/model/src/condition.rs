//! Splits the condition of an ECC transition into its event and its guard.

use waterbear_st::{Source, parse_expression};

use crate::definition::Transition;
use crate::diagnostic::Diagnostic;
use crate::names::PortKind;
use crate::signature::Signature;
use crate::text::replace_ranges;

/// One way in which a transition can be taken.
#[derive(Debug)]
pub struct Trigger {
    /// The position of the input event that the transition waits for, or `None` if it needs no event.
    pub event: Option<usize>,
    /// The Boolean expression that must hold, or `None` if there is no guard.
    pub guard: Option<Source>,
}

/// Reads `EVENT[guard]` and its short forms, and the older form in which events are Booleans of the expression.
pub fn triggers(transition: &Transition, signature: &Signature) -> Result<Vec<Trigger>, Diagnostic> {
    let text = transition.condition.trim();
    let event = |name: &str| signature.find(PortKind::EventInput, name.trim());
    let guard = |text: &str| {
        Some(transition.at.source(text)).filter(|_| !["", "1", "TRUE"].contains(&&*text.trim().to_uppercase()))
    };
    if let Some(event) = event(text) {
        return Ok(vec![Trigger { event: Some(event), guard: None }]);
    }
    if let Some((name, inside)) = text.strip_suffix(']').and_then(|text| text.split_once('['))
        && event(name).is_some()
    {
        return Ok(vec![Trigger { event: event(name), guard: guard(inside) }]);
    }
    let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    if guard(text).is_none() {
        return Ok(vec![Trigger { event: None, guard: None }]);
    }
    let expr = parse_expression(&transition.at.source(text))?;
    let mut mentions = Vec::new();
    for path in expr.references() {
        let name = path.iter().map(|name| name.text.as_str()).collect::<Vec<_>>().join(".");
        if [PortKind::Input, PortKind::Output].iter().any(|kind| signature.find(*kind, &name).is_some()) {
            continue;
        } else if let Some(event) = event(&name) {
            mentions.push((path[0].span.to(path[path.len() - 1].span).range(), event));
        }
    }
    let mut events: Vec<usize> = mentions.iter().map(|(_, event)| *event).collect();
    events.sort_unstable();
    events.dedup();
    let on = |event: usize| {
        let edits = mentions
            .iter()
            .map(|(range, mentioned)| (range.clone(), if *mentioned == event { "TRUE" } else { "FALSE" }.to_owned()));
        Trigger { event: Some(event), guard: guard(&replace_ranges(text, edits)) }
    };
    Ok(if events.is_empty() {
        vec![Trigger { event: None, guard: guard(text) }]
    } else {
        events.into_iter().map(on).collect()
    })
}
