//! Remembers what long algorithms have computed, since a search runs the same one again in many states.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use waterbear_st::ir::Statement;
use waterbear_st::{Fault, Interpreter};

use crate::program::Program;

/// The loop rounds and calls from which a run is worth remembering.
const LONG_RUN: u32 = 2_000;
/// The most words of block memory that are kept (32 MiB).
const MAX_WORDS: usize = 1 << 22;

/// The address of a block, and the position of one of its algorithms.
pub(crate) type AlgorithmId = (u32, u32);

/// All that an algorithm reads and writes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Frame {
    block: Vec<u64>,
    fuel: u32,
}

/// What an algorithm has left, and how it has ended.
type Outcome = (Frame, Result<(), Fault>);

#[derive(Debug, Default)]
struct Runs {
    outcomes: HashMap<AlgorithmId, HashMap<Frame, Outcome>>,
    words: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Memo {
    /// Until an algorithm has been long, no run takes the lock.
    is_in_use: AtomicBool,
    runs: Mutex<Runs>,
}

impl Frame {
    fn of(interpreter: &Interpreter) -> Frame {
        Frame { block: interpreter.block.to_vec(), fuel: *interpreter.fuel }
    }
}

impl Memo {
    fn runs(&self) -> MutexGuard<'_, Runs> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has the same effect as running the algorithm. Its first long run only marks it as one to remember.
    pub(crate) fn run(&self, id: AlgorithmId, mut interpreter: Interpreter, code: &[Statement]) -> Result<(), Fault> {
        let is_marked = self.is_in_use.load(Ordering::Relaxed) && self.runs().outcomes.contains_key(&id);
        let before = is_marked.then(|| Frame::of(&interpreter));
        if let Some((after, result)) = before.as_ref().and_then(|frame| self.runs().outcomes[&id].get(frame).cloned()) {
            interpreter.block.copy_from_slice(&after.block);
            *interpreter.fuel = after.fuel;
            return result;
        }
        let fuel = *interpreter.fuel;
        let result = interpreter.run(code);
        if fuel - *interpreter.fuel >= LONG_RUN {
            let Runs { outcomes, words } = &mut *self.runs();
            let known = outcomes.entry(id).or_default();
            if let Some(before) = before.filter(|_| *words < MAX_WORDS) {
                *words += 2 * before.block.len() + 16;
                known.insert(before, (Frame::of(&interpreter), result));
            }
            self.is_in_use.store(true, Ordering::Relaxed);
        }
        result
    }
}

impl Program {
    /// From now on, a long algorithm that meets the same values again is not run again. The blocks' code must not be
    /// changed after this. An abstracted algorithm also reads the oracle, so it is always run.
    pub fn memoise(&mut self) {
        self.memo = (!self.is_abstract()).then(Arc::default);
    }
}
