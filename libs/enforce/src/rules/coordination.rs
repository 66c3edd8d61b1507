//! What the devices of one contract must settle between them, and the flags by which their enforcers take part in that.

use std::fmt;

use waterbear_engine::{Program, Time};
use waterbear_model::{BlockId, Port};

use super::syntax::Guarded;
use crate::timing::Expression;

/// A command that needs tokens.
#[derive(Clone, Debug)]
pub struct Claim {
    /// When the command is in effect, in the plant's names.
    pub name: String,
    /// The device that sends the command.
    pub device: String,
    /// The position of each share that it needs, and how many tokens of that.
    pub takes: Vec<(usize, u64)>,
    /// For how long it keeps them after its end.
    pub rest: Time,
    /// Whether it is in effect while its ports have their initial values.
    pub is_on_at_rest: bool,
    /// The output pins that its values go to.
    pub pins: Vec<BlockId>,
    /// The ports that say whether it is in effect.
    pub ports: Vec<Port>,
    /// The goals that it is there for, as the contract spells them.
    pub goals: Vec<String>,
    /// It needs its tokens only to start.
    pub(super) is_momentary: bool,
    /// Each event that brings it, with the guard.
    pub(super) commands: Vec<Guarded>,
}

/// Events that come in a cycle.
#[derive(Clone, Debug)]
pub struct Sequence {
    /// Its name. An `order` of that name says which step is due when the contract is switched in.
    pub name: String,
    /// Its steps.
    pub steps: Vec<Step>,
}

/// One event of a sequence.
#[derive(Clone, Debug)]
pub struct Step {
    /// The event and its guard, in the plant's names.
    pub name: String,
    /// The device that sends the event.
    pub device: String,
    /// It waits for its turn. Any other step comes when it likes.
    pub is_held: bool,
    /// The output pins that must confirm it before the next is due.
    pub pins: Vec<BlockId>,
    /// The position of its flags. Those of the claims come first.
    pub flag: usize,
    pub(super) goals: Vec<String>,
    pub(super) event: Port,
    pub(super) guard: Option<Expression>,
    pub(super) text: Guarded,
}

/// A condition on one device that a rule on another must have heard of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watchdog {
    /// The condition, as the contract has it.
    pub condition: String,
    /// How lately it must have been true.
    pub time: Time,
    /// The device of the rule.
    pub listener: String,
    /// The device of the condition.
    pub witness: String,
}

/// What the devices of one contract must settle between them.
#[derive(Clone, Debug, Default)]
pub struct Coordination {
    /// The number of tokens in each share.
    pub sizes: Vec<u64>,
    /// The commands that need tokens.
    pub claims: Vec<Claim>,
    /// The conditions that must be heard of.
    pub watchdogs: Vec<Watchdog>,
    /// The events that take turns.
    pub sequences: Vec<Sequence>,
    /// The devices that have a part of the contract.
    pub devices: Vec<String>,
}

impl Coordination {
    /// Whether a device can overdraw a share merely by restarting.
    pub fn needs_steady_devices(&self) -> bool {
        self.claims.iter().any(|claim| claim.is_on_at_rest)
    }

    /// The steps of all sequences.
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.sequences.iter().flat_map(|sequence| &sequence.steps)
    }

    /// The flags of all devices' enforcers.
    pub fn flags(&self) -> impl Iterator<Item = Flag> {
        let of_claim = |claim| [Flag::Away, Flag::Evicted, Flag::Wants, Flag::Uses, Flag::Used].map(|flag| flag(claim));
        let of_watchdog = |watchdog| [Flag::Deaf(watchdog), Flag::Seen(watchdog)];
        (0..self.claims.len() + self.steps().count())
            .flat_map(of_claim)
            .chain((0..self.watchdogs.len()).flat_map(of_watchdog))
            .chain((0..self.sequences.len()).flat_map(|sequence| [Flag::Count(sequence), Flag::Astray(sequence)]))
    }
}

/// A variable of an enforcer, with the position of its claim, its watchdog or its sequence. A step has those of a claim. It
/// is shown as the variable's name, and is Boolean but for [`Flag::Count`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flag {
    /// The agent says that a claim may not start.
    Away(usize),
    /// The agent says that a claim must be taken back.
    Evicted(usize),
    /// The agent says that a watchdog has not been fed.
    Deaf(usize),
    /// The enforcer says that a claim waits for nothing but its tokens.
    Wants(usize),
    /// The enforcer says that a claim is in effect.
    Uses(usize),
    /// The enforcer says that a claim has been in effect since the agent last cleared this.
    Used(usize),
    /// The enforcer says that a watchdog's condition is true.
    Seen(usize),
    /// The agent says how many steps of a sequence it knows of, plus 1, or 0 if it knows of none.
    Count(usize),
    /// The agent says that a step of a sequence has lately come out of turn.
    Astray(usize),
}

impl Flag {
    /// Where the enforcer at a position in a program has this variable, if it has it.
    pub fn address(self, program: &Program, enforcer: usize) -> Option<usize> {
        let block = program.attached_block(enforcer);
        Some((program.base(block) + program.slot(block, &self.to_string())?.variable.offset) as usize)
    }
}

impl fmt::Display for Flag {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (name, position) = match self {
            Flag::Away(position) => ("Away", position),
            Flag::Evicted(position) => ("Evicted", position),
            Flag::Deaf(position) => ("Deaf", position),
            Flag::Wants(position) => ("Wants", position),
            Flag::Uses(position) => ("Uses", position),
            Flag::Used(position) => ("Used", position),
            Flag::Seen(position) => ("Seen", position),
            Flag::Count(position) => ("Count_steps", position),
            Flag::Astray(position) => ("Astray", position),
        };
        write!(formatter, "{name}{position}")
    }
}
