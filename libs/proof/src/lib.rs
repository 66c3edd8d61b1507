//! Inductive invariants, and the checker that validators trust.
//!
//! A [`Proof`] says what is always true of some of a circuit's latches. The checker makes sure that this is true at the
//! start, that no move ends it, and that it rules out each hazard. It searches no states, and does not link the prover.

mod check;

use serde::{Deserialize, Serialize};

pub use self::check::{Flaw, check, is_preserved};

/// A set of states of a lemma's latches, each of which is given by its position in the lemma.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Invariant {
    /// In each clause, one of the latches has the value that is given with it.
    Clauses(Vec<Vec<(usize, bool)>>),
    /// A decision diagram. Each node has a latch, and the nodes for when that is true and when it is false. Nodes 0 and 1
    /// are false and true and are not listed. A node leads only to earlier ones, and the last is the root.
    Diagram(Vec<[usize; 3]>),
}

/// What is always true of some latches, whatever all the others do.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lemma {
    /// The names of the latches, in the order that they have in the circuit.
    pub latches: Vec<String>,
    /// The states that they stay in.
    pub invariant: Invariant,
}

/// Lemmas that together rule out some hazards.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// Which of a plant's circuits the lemmas are about. The checker does not look at it.
    pub circuit: usize,
    /// The lemmas, each of which stands by itself.
    pub lemmas: Vec<Lemma>,
}

impl Proof {
    /// The proof as JSON.
    pub fn text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Reads what [`Self::text`] has written.
    pub fn parse(text: &str) -> Result<Proof, Flaw> {
        serde_json::from_str(text).map_err(|_| Flaw::Malformed)
    }
}
