//! Contracts that are written as rules: their syntax, their binding to a program, and the block that carries them out.

mod binding;
mod block;
mod commands;
mod coordination;
mod interlocks;
mod limits;
mod moving;
mod paced;
mod sequences;
mod sharing;
mod shortcuts;
mod spanning;
mod syntax;
mod update;

use std::collections::BTreeSet;

use waterbear_model::{Port, VariableDeclaration};
use waterbear_st::Value;

pub(crate) use self::binding::bind;
pub(crate) use self::block::block;
pub use self::coordination::{Claim, Coordination, Flag, Sequence, Step, Watchdog};
pub use self::interlocks::{Interlock, Interlocks, Withdrawal};
pub use self::limits::Keeping;
pub(crate) use self::limits::{Limits, Switching};
pub use self::moving::Memory;
pub(crate) use self::spanning::Reach;
pub(crate) use self::syntax::RuleLine;
use crate::timing::{Clocks, Expression, Occasion, Window};

/// The rules of one contract, bound to a program.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ruleset {
    /// The ports that a rule reads or sets.
    named: BTreeSet<Port>,
    pub(crate) rules: Vec<Rule>,
    variables: Vec<VariableDeclaration>,
    assignments: Vec<Assignment>,
    clocks: Clocks,
    /// Held commands are served in the order of their rules, and not oldest first.
    by_priority: bool,
    pub(crate) pace: Option<paced::Pace>,
    /// What a paced contract reads: each name, and the variable that gets its value.
    probes: Vec<(String, VariableDeclaration)>,
    pub(crate) reach: Reach,
    /// The conditions that a device's part keeps in a flag for its agent.
    readings: Vec<(Flag, Expression)>,
    /// The shares, as far as their claims are off at rest and keep their tokens while they are in effect.
    shares: Vec<sharing::Share>,
}

/// What a contract does to one event.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    /// The goals that the rule is there for, as far as the contract says so.
    pub(crate) goals: Vec<String>,
    pub(crate) event: Port,
    effect: Effect,
}

#[derive(Clone, Debug)]
enum Effect {
    Restrain(Restraint),
    Clamp(Port, [Value; 2]),
    /// The port may differ by so much from each value in the window.
    Ramp(Port, f64, Window),
    Send(Values, Occasion),
}

/// A `hold` or a `withdraw`. It keeps its guard from becoming true.
#[derive(Clone, Debug, Default)]
struct Restraint {
    guard: Option<Expression>,
    /// What follows `while`.
    condition: Option<Expression>,
    /// What follows `until`.
    release: Option<Occasion>,
    /// What a `withdraw` sends in the place of the command.
    withdrawal: Option<Values>,
    /// What follows `when`. The condition then only keeps a command held that has been withdrawn.
    deadline: Option<Expression>,
    /// The position of the flags that also make it wait, while its tokens or its turn are with other devices.
    claim: Option<usize>,
    /// It holds a step of a sequence, which is each event that fits the guard, even if that was true before.
    is_step: bool,
}

/// Data that a rule gives to an event.
#[derive(Clone, Debug)]
struct Values {
    ports: Vec<(Port, Expression)>,
    /// There are values, and all are the initial ones. Switching off waits for no other rule.
    switch_off: bool,
}

#[derive(Clone, Debug)]
struct Assignment {
    variable: String,
    value: Expression,
    occasion: Occasion,
}

impl Restraint {
    /// Whether the rule remembers that it has held or withdrawn a command.
    fn latches(&self) -> bool {
        self.release.is_some() || self.deadline.is_some() && self.condition.is_some()
    }
}
