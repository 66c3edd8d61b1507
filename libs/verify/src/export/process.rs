//! The Promela process that drives the translated blocks, and the claim that it is checked against.

use crate::logic::{Formula, Property};

/// SPIN takes no more than about 2,000 statements into one `d_step`.
const D_STEP_LINES: usize = 700;

pub(super) const QUEUES: &str = "#ifndef ROOM
#define ROOM 64
#endif
#define put(queue, length, value) assert(length < ROOM); queue[length] = value; length++
#define pop(queue, length, count) cursor = 0; do :: cursor < length -> queue[cursor] = (cursor + count < length -> queue[cursor + count] : 0); \
cursor++ :: else -> break od; length = length - count
";

/// Pieces of code. They call `note` at each step of a run.
pub(super) struct Parts {
    pub(super) cold: String,
    /// The options that start a chain.
    pub(super) starts: String,
    pub(super) activation: String,
    pub(super) end: String,
    /// An expression with a bit for each atom that holds.
    pub(super) letter: String,
}

pub(super) fn comment(text: &str) -> String {
    text.replace("*/", "* /").replace(['\n', '\r'], " ")
}

pub(super) fn lumped(body: String) -> String {
    if body.lines().count() < D_STEP_LINES { format!("d_step {{ skip;\n{body}skip }};\n") } else { body }
}

/// How many steps it looks ahead with `X`.
fn lookahead(formula: &Formula) -> usize {
    usize::from(matches!(formula, Formula::Next(..))) + formula.operands().iter().map(lookahead).max().unwrap_or(0)
}

/// SPIN is usually built without `X`. So the formula is read `delay` steps late, and each `X` takes one of those back.
fn formula(node: &Formula, delay: usize) -> String {
    let delay = delay - usize::from(matches!(node, Formula::Next(..)));
    let parts: Vec<String> = node.operands().iter().map(|operand| formula(operand, delay)).collect();
    match (node, node.operands()) {
        (Formula::Constant(value), _) => value.to_string(),
        (Formula::Atom(atom, value), _) => format!("{}p{atom}({delay})", if *value { "" } else { "!" }),
        (Formula::Next(..), _) => parts.concat(),
        (Formula::Until(..), [Formula::Constant(true), _]) => format!("(<> {})", parts[1]),
        (Formula::Release(..), [Formula::Constant(false), _]) => format!("([] {})", parts[1]),
        (Formula::Until(..), _) => format!("({})", parts.join(" U ")),
        (Formula::Release(..), _) => format!("({})", parts.join(" V ")),
        (Formula::And(_), _) => format!("({})", parts.join(" && ")),
        (Formula::Or(_), _) => format!("({})", parts.join(" || ")),
    }
}

impl Parts {
    pub(super) fn by_chains(&self, invariant: &Formula) -> String {
        let Parts { cold, starts, activation, end, letter } = self;
        let chain = lumped(format!("do\n:: nears + fars > 0 ->\n{activation}:: else -> break\nod;\n{end}"));
        format!(
            "hidden int near[ROOM], far[ROOM], nears, fars;
bit started;
inline note(events) {{ letter = {letter}; assert({}) }}
active proctype plant() {{
end: do :: atomic {{
if
:: !started ->\n{cold}started = 1
:: else ->
if\n{starts}:: else\nfi
fi;
{chain}}} od
}}
",
            formula(invariant, 0)
        )
    }

    /// `timers` are the addresses of the words that say whether they run. The assumptions of fairness are awaited in
    /// turn, so that the claim needs only one. A chain may be guessed to be endless, and then no timer has to fire.
    pub(super) fn by_steps(&self, property: &Property, timers: &[u32]) -> String {
        let (Parts { cold, starts, activation, end, letter }, delay) = (self, lookahead(&property.formula));
        let rested: String =
            timers.iter().enumerate().map(|(at, address)| format!("served[{at}] = !m{address};\n")).collect();
        let awaited = (0..timers.len()).map(|at| format!("(served[{at}] || endless)"));
        let awaited: Vec<String> =
            awaited.chain(property.fair.iter().map(|assumption| formula(assumption, 0))).collect();
        let turns: String = (0..)
            .zip(&awaited)
            .map(|(at, condition)| format!("turn = turn + (turn == {at} && {condition});\n"))
            .collect();
        let shift: String = (1..=delay).rev().map(|at| format!("shown[{at}] = shown[{}]; ", at - 1)).collect();
        let (all, first) = (awaited.len(), delay + 1);
        let step = lumped(format!(
            "do
:: queued == 0 && nears + fars > 0 ->\n{activation}:: queued == 0 && nears + fars == 0 ->
{end}busy = 0; misguessed = endless
:: else -> break
od;
{shift}shown[0] = steps[0]; pop(steps, queued, 1);
seen = seen + (seen <= {first});
turn = (turn == {all} -> 0 : turn);
{turns}"
        ));
        let guess = if timers.is_empty() { "" } else { "if :: endless = 1 :: skip fi;\n" };
        let fair = if all == 0 { String::new() } else { format!("([] <> (turn == {all} && !misguessed)) -> ") };
        format!(
            "int near[ROOM], far[ROOM], steps[ROOM], shown[{first}];
short nears, fars, queued, seen, turn;
bit started, busy, endless, misguessed, served[{}];
inline note(events) {{ put(steps, queued, {letter}) }}
active proctype plant() {{
end: do :: atomic {{ !misguessed ->
if
:: !started ->\n{guess}{cold}started = 1; busy = 1
:: started && !busy ->
{guess}d_step {{ {rested}busy = 1 }};
if\n{starts}:: true\nfi
:: else
fi;
{step}}} od
}}
ltl property {{ {fair}([] ((seen == {first}) -> {})) }}
",
            timers.len() + 1,
            formula(&property.formula, delay)
        )
    }
}
