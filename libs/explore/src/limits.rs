//! Bounds on a search. Reaching one makes its verdict unknown.

use std::sync::Arc;

use crate::grounds::Obstacle;
use crate::model::Data;

/// A function that is told now and then how many states and bytes a search has. It ends the search by returning an
/// error.
pub type Watch = Arc<dyn Fn(usize, usize) -> Result<(), String> + Send + Sync>;

/// The bounds on a search. Reaching one makes its verdict unknown.
#[derive(Clone)]
pub struct Limits {
    /// The most states that a search may find.
    pub states: usize,
    /// The most memory that a search may take, in bytes.
    pub bytes: usize,
    /// The most events in one chain.
    pub chain: u64,
    /// The most threads that a search may use.
    pub threads: usize,
    /// The function that follows the search and may end it, if there is one.
    pub watch: Option<Watch>,
}

/// How searches are made.
#[derive(Clone, Default)]
pub struct Options {
    /// The bounds on each search.
    pub limits: Limits,
    /// How much of the blocks' data the models have. `None` leaves it to whoever searches.
    pub data: Option<Data>,
    /// Whether a verdict is to hold whatever the timers' durations are.
    pub untimed: bool,
}

/// The default limits are those of a validator.
impl Default for Limits {
    fn default() -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        Limits { states: 1_000_000, bytes: 512 << 20, chain: 100_000, threads, watch: None }
    }
}

impl Limits {
    /// States and edges are numbered with 32 bits, and an edge takes at least four bytes.
    const CEILING: usize = 4_000_000_000;

    /// The limits of a first look at a model of so many blocks, before other methods are tried. Each of its states costs
    /// more, the more blocks there are.
    pub fn quick(&self, blocks: usize, patience: usize) -> Limits {
        let states = patience * (4_000_000 / blocks.max(1).pow(2)).clamp(20, 20_000);
        Limits { states: self.states.min(states), ..self.clone() }
    }

    /// Fails if a search of this size is beyond the limits, or if the watch ends it.
    pub fn check(&self, states: usize, edges: usize, bytes: usize) -> Result<(), Obstacle> {
        if states > self.states {
            Err(Obstacle::States(self.states))
        } else if bytes > self.bytes || states.max(edges) > Self::CEILING {
            Err(Obstacle::Memory(self.bytes))
        } else {
            self.ask_watch(states, bytes)
        }
    }

    /// Lets the watch end a search that has so many states and bytes.
    pub fn ask_watch(&self, states: usize, bytes: usize) -> Result<(), Obstacle> {
        self.watch.as_ref().map_or(Ok(()), |watch| watch(states, bytes).map_err(Obstacle::Stopped))
    }
}
