//! Keeps what was found out about a neighbourhood, by the hash of its gates. One that a change has not touched, or that
//! is built like another, is not searched again.

use std::hash::{Hash, Hasher};
use std::sync::{LazyLock, Mutex, PoisonError};

use foldhash::HashMap;
use sha2::{Digest, Sha256};
use waterbear_proof::Invariant;

use crate::trace::Answer;

/// A process forgets all answers when they have more than so many nodes, clauses and moves.
const CAPACITY: usize = 1 << 20;

/// A place where proofs outlast the process. What it gives back is checked before it is used.
pub trait Archive: Send + Sync {
    /// The text that was stored under a key.
    fn load(&self, key: &str) -> Option<String>;

    /// Stores a text under a key, which is hexadecimal.
    fn store(&self, key: &str, text: &str);
}

struct Digester(Sha256);

impl Hasher for Digester {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.clone().finalize().iter().take(8).fold(0, |word, byte| word << 8 | u64::from(*byte))
    }
}

pub(crate) fn key(question: &impl Hash) -> String {
    let mut digester = Digester(Sha256::new());
    question.hash(&mut digester);
    hex::encode(digester.0.finalize())
}

#[derive(Default)]
struct Memory {
    answers: HashMap<String, Answer>,
    size: usize,
}

static MEMORY: LazyLock<Mutex<Memory>> = LazyLock::new(Mutex::default);

pub(crate) fn recall(key: &str) -> Option<Answer> {
    MEMORY.lock().unwrap_or_else(PoisonError::into_inner).answers.get(key).cloned()
}

pub(crate) fn remember(key: String, answer: Answer) {
    let mut memory = MEMORY.lock().unwrap_or_else(PoisonError::into_inner);
    if memory.size > CAPACITY {
        *memory = Memory::default();
    }
    memory.size += 8 + match &answer {
        Answer::Safe(Invariant::Clauses(clauses)) => clauses.iter().map(Vec::len).sum(),
        Answer::Safe(Invariant::Diagram(nodes)) => nodes.len(),
        Answer::Unsafe(trace) => 4 * trace.moves.len(),
    };
    memory.answers.insert(key, answer);
}
