//! Contracts and goals, and the basic blocks that enforce and monitor them.
//!
//! A [`Contract`] is text: rules, or states and transitions. Bound to a program it is an [`Automaton`], from which an
//! [`Enforcer`] is synthesised. For states and transitions, the method is that of Faqrizal, Salaün and Falcone, "Adaptive Industrial Control Systems via IEC 61499 and Runtime
//! Enforcement" (2024).

mod automaton;
mod contract;
mod enforcer;
mod export;
mod formula;
mod goal;
mod integration;
mod naming;
mod resume;
mod rules;
mod synthesis;
mod timing;

pub use automaton::Automaton;
pub use contract::{Contract, goals_of};
pub use enforcer::Enforcer;
pub use export::{Export, export};
pub use formula::Formula;
pub use goal::{Bound, Events, Form, Goal, Pattern, Quantity, Trigger, observed, watched};
pub use naming::{Namer, identifier, initial};
pub use resume::{GOAL, STATE, TIMER_STATES, tested_offset};
pub use rules::{
    Claim, Coordination, Flag, Interlock, Interlocks, Keeping, Memory, Sequence, Step, Watchdog, Withdrawal,
};
