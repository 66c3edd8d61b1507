//! How an enforcer that is switched into a running plant finds its state.

use std::cmp::Ordering;

use waterbear_model::BlockId;
use waterbear_st::Value;

use crate::attachment::Role;
use crate::program::Program;

/// How an enforcer that is switched into a running plant finds its state.
#[derive(Clone, Debug, Default)]
pub struct Resumption {
    /// ECC states, each with its tests. The enforcer starts in the first whose tests all pass.
    pub choices: Vec<(u64, Vec<Test>)>,
    /// The goals whose past violations are forgotten.
    pub rearms: Vec<String>,
}

/// A comparison between the running plant and a given state or value.
#[derive(Clone, Debug)]
pub struct Test {
    /// What is looked at, and what it is compared with.
    pub subject: Subject,
    /// The orderings for which the test passes, of what is in the plant against what the subject names.
    pub passes: Vec<Ordering>,
}

/// A part of a plant's state, with the state or value that a test compares it with.
#[derive(Clone, Debug)]
pub enum Subject {
    /// A block's ECC state, or for a timer whether it runs.
    State(BlockId, u64),
    /// The word at this offset in a block.
    Variable(BlockId, u32, Value),
    /// The ECC state of a goal's monitor, by their names.
    Monitor(String, String),
}

/// Orders a word against a value of one word, whose type it has.
pub fn compare(word: u64, value: &Value) -> Option<Ordering> {
    let other = *value.words.first()?;
    match value.ty.elementary() {
        Some(ty) if ty.is_real() => f64::from_bits(word).partial_cmp(&f64::from_bits(other)),
        Some(ty) if ty.is_signed() => Some((word as i64).cmp(&(other as i64))),
        _ => Some(word.cmp(&other)),
    }
}

impl Resumption {
    /// The subjects of all tests.
    pub fn subjects(&self) -> impl Iterator<Item = &Subject> {
        self.choices.iter().flat_map(|(_, tests)| tests).map(|test| &test.subject)
    }

    /// The goals whose monitors the resumption reads or rearms.
    pub fn goals(&self) -> impl Iterator<Item = &String> {
        let read = self
            .subjects()
            .filter_map(|subject| if let Subject::Monitor(goal, _) = subject { Some(goal) } else { None });
        read.chain(&self.rearms)
    }

    /// The first word of each block whose state the resumption reads, and each variable that it reads, as a block and
    /// an offset.
    pub fn words(&self) -> impl Iterator<Item = (BlockId, u32)> {
        self.subjects().filter_map(|subject| match subject {
            Subject::State(block, _) => Some((*block, 0)),
            Subject::Variable(block, offset, _) => Some((*block, *offset)),
            Subject::Monitor(..) => None,
        })
    }

    /// What it names that `program` does not have.
    pub(crate) fn flaw(&self, program: &Program) -> Option<String> {
        let unwatched = self.goals().find(|goal| program.monitor(goal).is_none());
        unwatched.map(|goal| format!("no goal named {goal} is watched on its device")).or_else(|| {
            self.subjects().find_map(|subject| match subject {
                Subject::Monitor(goal, state) if program.monitor_state(goal, state).is_none() => {
                    Some(format!("goal {goal} has no state named {state}"))
                }
                _ => None,
            })
        })
    }

    pub(crate) fn state(&self, program: &Program, memory: &[u64]) -> Option<u64> {
        let word = |block: BlockId, offset: u32| memory[(program.base(block) + offset) as usize];
        let order = |subject: &Subject| match subject {
            Subject::State(block, state) if program.is_timer(*block) => Some(word(*block, 0).min(1).cmp(state)),
            Subject::State(block, state) => Some(word(*block, 0).cmp(state)),
            Subject::Variable(block, offset, value) => compare(word(*block, *offset), value),
            Subject::Monitor(goal, state) => {
                program.monitor_state(goal, state).map(|(block, state)| word(block, 0).cmp(&state))
            }
        };
        let passes = |test: &Test| order(&test.subject).is_some_and(|ordering| test.passes.contains(&ordering));
        self.choices.iter().find(|(_, tests)| tests.iter().all(passes)).map(|(state, _)| *state)
    }
}

/// A goal's name as a contract writes it.
pub fn goal_word(name: &str) -> String {
    name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_")
}

impl Program {
    /// The position among the attachments of the monitor of the goal that a contract calls `word`.
    pub fn monitor(&self, word: &str) -> Option<usize> {
        self.attachments().position(|attachment| {
            attachment.role == Role::Monitor && goal_word(&attachment.name).eq_ignore_ascii_case(word)
        })
    }

    fn monitor_state(&self, goal: &str, state: &str) -> Option<(BlockId, u64)> {
        let block = self.attached_block(self.monitor(goal)?);
        self.resting_states(block)
            .into_iter()
            .find(|resting| resting.1.eq_ignore_ascii_case(state))
            .map(|resting| (block, resting.0))
    }
}
