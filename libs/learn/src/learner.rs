//! Follows traces through a language, and counts.

use waterbear_model::{FlatSystem, Port};

use crate::language::Language;

/// While it is not sure where in a run it is, it follows every state that fits for so many events, and then only the
/// first so many.
const PATIENCE: u32 = 16;
const CANDIDATES: usize = 256;

/// An event that the model does not allow at that point.
#[derive(Debug)]
pub struct Unexpected {
    /// The event that the trace has.
    pub event: Port,
    /// The events that the model allows instead.
    pub allowed: Vec<Port>,
}

impl Unexpected {
    /// A message that names the event, and the first few of those that were allowed.
    pub fn describe(&self, flat: &FlatSystem) -> String {
        let names: Vec<String> = self.allowed.iter().take(6).map(|event| flat.port_name(*event)).collect();
        let allowed = match self.allowed.len() {
            0 => "no event".to_owned(),
            count => format!("only {}{}", names.join(", "), if count > names.len() { " and others" } else { "" }),
        };
        format!("the model does not allow {} here, where it allows {allowed}", flat.port_name(self.event))
    }
}

/// Follows traces through a language and counts the transitions that they take, which makes a Markov chain of it.
pub struct Learner {
    /// The automaton whose transitions are counted.
    pub language: Language,
    /// How often each transition was taken.
    pub(crate) counts: Vec<u64>,
    /// The states that the run may be in. Transitions are counted from the first.
    candidates: Vec<u32>,
    /// For how many events it has been looking for its place, unless it knows it for sure.
    searching: Option<u32>,
}

impl Learner {
    /// For a trace that begins with the cold start.
    pub(crate) fn new(language: Language) -> Learner {
        Learner { counts: vec![0; language.transitions()], language, candidates: vec![0], searching: None }
    }

    /// Begins another trace, with the cold start or in the middle of a run.
    pub fn begin(&mut self, cold: bool) {
        self.candidates = (0..if cold { 1 } else { self.language.states() as u32 }).collect();
        self.searching = (!cold).then_some(0);
    }

    /// The number of events that have been counted.
    pub fn samples(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Follows the next event of a trace. After an error, the learner looks for its place in the run anew.
    pub fn observe(&mut self, event: Port) -> Result<(), Unexpected> {
        let (automaton, before) = (&self.language.automaton, self.candidates[0]);
        let letter = self.language.events.binary_search(&event).ok();
        let edge = |state: u32| automaton.edge(state, letter? as u32);
        let Some(taken) = self.candidates.iter().find_map(|state| edge(*state)) else {
            let sure = self.searching.is_none() || letter.is_none();
            let allowed = automaton.graph.edges(before).map(|edge| self.language.event(edge)).collect();
            self.begin(false);
            return if sure { Err(Unexpected { event, allowed }) } else { Ok(()) };
        };
        let (Some(searched), graph) = (self.searching, &automaton.graph) else {
            (self.counts[taken], self.candidates[0]) = (self.counts[taken] + 1, automaton.graph.targets[taken]);
            return Ok(());
        };
        let mut seen = foldhash::HashSet::default();
        self.candidates.retain_mut(|state| {
            edge(*state).is_some_and(|followed| (*state = graph.targets[followed], seen.insert(*state)).1)
        });
        let complete = searched <= PATIENCE;
        if searched >= PATIENCE {
            self.counts[taken] += 1;
        }
        let dropped = searched >= PATIENCE && self.candidates.len() > CANDIDATES;
        self.candidates.truncate(if dropped { CANDIDATES } else { usize::MAX });
        let next = if dropped { PATIENCE + 1 } else { searched.max((searched + 1).min(PATIENCE)) };
        self.searching = (!complete || self.candidates.len() > 1).then_some(next);
        Ok(())
    }

    /// How often a state was left.
    pub(crate) fn departures(&self, state: u32) -> u64 {
        self.counts[self.language.automaton.graph.edges(state)].iter().sum()
    }
}
