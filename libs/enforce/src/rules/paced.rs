//! Paced contracts. They let one command go in a chain, so that each is judged on what the one before has brought about.
//!
//! For each command, the block's first state has a transition for each rule, then one that passes it on, and then one that
//! lets it wait for the chain's end. The translation into a circuit reads the rules from those.

use std::collections::HashMap;
use std::ops::Range;

use waterbear_engine::{ENTER, HAS_PASSED, HELD, HOLDS, LEAVE, PROBE_SOURCE, Probe, Program, RULE, SETTLE};
use waterbear_model::{BlockType, Body, Code, Diagnostic, EventDeclaration, Location, Port, VariableDeclaration};
use waterbear_st::ast::{Expr, ExprKind, Operator};

use super::block::LIFTED;
use super::commands::any;
use super::{Effect, RuleLine, Ruleset};
use crate::automaton::Automaton;
use crate::synthesis::interface;
use crate::timing::{Chart, declaration};

/// When a paced contract decides on a command that arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// At once, unless another has gone out in the same chain.
    Paced,
    /// When the chain has ended.
    Deferred,
}

/// Whether a paced contract can have this line.
pub(super) fn admits(line: &RuleLine) -> bool {
    matches!(line, RuleLine::Goal(_) | RuleLine::Pace(_) | RuleLine::Priority | RuleLine::Hold { release: None, .. })
}

/// A part of a condition that reads the plant.
pub(super) struct Reading {
    pub(super) range: Range<usize>,
    pub(super) name: String,
    pub(super) probe: Probe,
    /// For an ECC state, its comparison with a state's number.
    pub(super) comparison: String,
}

/// The parts of a condition that name a block's variable, or compare its ECC state with a state's name. A name that
/// `is_data` means the event's own data, and is not among them.
pub(super) fn readings(
    text: &str,
    node: &Expr,
    (program, is_data): (&Program, &dyn Fn(&str) -> bool),
    at: &Location,
) -> Result<Vec<Reading>, Diagnostic> {
    if node.path().is_some_and(|path| matches!(&path[..], [name] if is_data(&name.text))) {
        return Ok(Vec::new());
    }
    let named = |node: &Expr| {
        let name = Vec::from_iter(node.path()?.iter().map(|part| &*part.text)).join(".");
        Some((program.probe(&name)?, name))
    };
    let range = node.span.range();
    if let ExprKind::Binary(operator @ (Operator::Equal | Operator::NotEqual), left, right) = &node.kind
        && let Some((probe @ Probe { offset: 0, .. }, name)) = named(left)
    {
        let (wanted, states) = (text[right.span.range()].trim(), program.resting_states(probe.block));
        let Some((number, _)) = states.iter().find(|(_, state)| state.eq_ignore_ascii_case(wanted)) else {
            let problem = Diagnostic::new(Code::Contract, at, format!("{name} never waits in {wanted}"));
            return Err(problem.suggest(wanted, "it waits in", states.iter().map(|(_, state)| *state)));
        };
        let comparison = format!(" {} {number}", if *operator == Operator::Equal { "=" } else { "<>" });
        return Ok(vec![Reading { range, name, probe, comparison }]);
    }
    match named(node) {
        Some((Probe { offset: 0, .. }, name)) => {
            Err(Diagnostic::new(Code::Contract, at, format!("{name} is no number"))
                .help(format!("compare it with a state, as in `{name} = Idle`")))
        }
        Some((probe, name)) => Ok(vec![Reading { range, name, probe, comparison: String::new() }]),
        None if node.path().is_some_and(|path| path.len() > 1) => {
            let name = &text[range];
            let unknown = crate::goal::observed(program.flat(), name, at).err();
            let unread =
                Diagnostic::new(Code::Contract, at, format!("{name} is no Boolean, number or enumeration of a block"));
            Err(unknown.map_or(unread, |problem| Diagnostic { code: Code::Contract, ..problem }))
        }
        None => {
            let parts = node.children().into_iter().map(|child| readings(text, child, (program, is_data), at));
            Ok(parts.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
        }
    }
}

impl Ruleset {
    /// The error for a variable that is not on the enforcer's device.
    pub(crate) fn distant_probe(&self, automaton: &Automaton, program: &Program) -> Option<Diagnostic> {
        let (flat, event) = (program.flat(), automaton.events().next()?);
        let is_distant = |probe: Probe| flat.device_of(probe.block) != flat.device_of(event.block);
        let (name, _) = self.probes.iter().find(|(name, _)| program.probe(name).is_some_and(is_distant))?;
        let message = format!("{name} and {} are on different devices", flat.short_name(event));
        Some(Diagnostic::new(Code::Contract, &automaton.at, message).help("an enforcer reads only its own device"))
    }
}

/// `Place` is a waiting command's position in the queue, and `Gone` the position that has just become free.
pub(super) fn block(
    automaton: &Automaton,
    ruleset: &Ruleset,
    (name, pace): (&str, Pace),
    stems: &HashMap<Port, String>,
    program: &Program,
) -> BlockType {
    let [input, output] = ["_I", "_O"].map(|suffix| move |port: Port| format!("{}{suffix}", stems[&port]));
    let count = automaton.events.len();
    let closing = (1..=count).filter(|_| !ruleset.by_priority);
    let closing =
        closing.map(|number| format!("IF Place{number} > Gone THEN Place{number} := Place{number} - 1; END_IF;\n"));
    let update = format!("IF Gone <> 0 THEN\n{}{HELD} := {HELD} - 1; Gone := 0;\nEND_IF;", String::from_iter(closing));
    let mut chart = Chart::new(
        interface(&automaton.events, &automaton.data(), stems, program, &automaton.at),
        update,
        &automaton.at,
    );
    let mut choice = "VAR_TEMP First : INT; END_VAR\nFirst := 32767;\n".to_owned();
    let mut departures = Vec::new();
    for (number, (event, data)) in (1..).zip(&automaton.events) {
        let (arrival, place) = (input(*event), format!("Place{number}"));
        let last = if ruleset.by_priority { "1" } else { HELD };
        let waits = format!("IF {place} = 0 THEN {HELD} := {HELD} + 1; {place} := {last}; END_IF;");
        let mut conditions = Vec::new();
        for (position, rule) in ruleset.rules.iter().enumerate().filter(|(_, rule)| rule.event == *event) {
            let Effect::Restrain(restraint) = &rule.effect else { continue };
            let parts =
                restraint.guard.iter().chain(&restraint.condition).map(|part| part.render(&|_, port| input(port)));
            let condition = Vec::from_iter(parts).join(" AND ");
            let statements = format!("{waits} {RULE} := {position};");
            chart.step(
                [Chart::IDLE; 2],
                &format!("{arrival}[{condition}]"),
                &format!("Hold{position}"),
                statements,
                &[HOLDS],
            );
            conditions.push(condition);
        }
        let copies = String::from_iter(data.iter().map(|port| format!("{} := {}; ", output(*port), input(*port))));
        let passes = format!("{copies}{HAS_PASSED} := TRUE; Gone := {place}; {place} := 0; Serving := 0;");
        let is_due =
            if pace == Pace::Paced { format!("{arrival}[NOT {HAS_PASSED}]") } else { format!("{arrival}[FALSE]") };
        chart.step([Chart::IDLE, Chart::UPDATE], &is_due, &format!("Pass{number}"), passes, &[&output(*event)]);
        chart.step([Chart::IDLE; 2], &arrival, &format!("Wait{number}"), waits, &[]);
        choice += &format!(
            "IF {place} <> 0 AND {place} < First THEN\n\tIF NOT {} THEN Serving := {number}; First := {place}; END_IF;\nEND_IF;\n",
            any(conditions)
        );
        departures.push((
            format!("[{place} <> 0]"),
            format!("Flush{number}"),
            format!("{copies}{place} := 0;"),
            output(*event),
        ));
    }
    chart.state("Choose", choice, &[]);
    chart.transition(Chart::IDLE, SETTLE, "Choose");
    (1..=count)
        .for_each(|number| chart.transition("Choose", &format!("[Serving = {number}]"), &format!("Pass{number}")));
    chart.transition("Choose", "1", Chart::IDLE);
    chart.rest(LIFTED);
    chart.transition(Chart::IDLE, LEAVE, LIFTED);
    for (condition, state, statements, event) in departures {
        chart.step([LIFTED; 2], &condition, &state, statements, &[&event]);
    }
    let event = |name: &str| EventDeclaration { name: name.to_owned(), ..Default::default() };
    chart.interface.event_inputs.extend([ENTER, SETTLE, LEAVE].map(event));
    chart.interface.event_outputs.push(event(HOLDS));

    let (interface, mut basic) = chart.finish();
    let numbers = [HELD, RULE, "Serving", "Gone"].map(str::to_owned).into_iter();
    basic
        .variables
        .extend(numbers.chain((1..=count).map(|number| format!("Place{number}"))).map(|name| declaration(name, "INT")));
    basic.variables.push(declaration(HAS_PASSED, "BOOL"));
    for (source, variable) in &ruleset.probes {
        let constant = declaration(format!("{}{PROBE_SOURCE}", variable.name), &format!("STRING[{}]", source.len()));
        basic.constants.push(VariableDeclaration { initial: Some(format!("'{source}'")), ..constant });
        basic.variables.push(variable.clone());
    }
    BlockType { enforcer: true, ..BlockType::new(name, interface, Body::Basic(basic), &automaton.at) }
}
