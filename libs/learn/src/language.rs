//! The traces that a model allows, as a deterministic automaton.

use std::sync::Arc;

use foldhash::HashMap;
use waterbear_engine::Program;
use waterbear_explore::packing::{append, numbers};
use waterbear_explore::{
    Extent, Graph, Influence, Lens, Limits, Mark, Model, NONE, Obstacle, Recipe, Scope, Sight, Space, Store,
};
use waterbear_model::Port;

use crate::minimise::minimised;

/// A graph with a letter on each edge, or [`NONE`].
#[derive(Default)]
pub(crate) struct Automaton {
    pub(crate) graph: Graph,
    pub(crate) letters: Vec<u32>,
}

impl Automaton {
    pub(crate) fn add(&mut self, letter: u32, to: u32) {
        self.graph.targets.push(to);
        self.letters.push(letter);
    }

    /// For a deterministic one, whose edges are in the order of their letters.
    pub(crate) fn edge(&self, state: u32, letter: u32) -> Option<usize> {
        let edges = self.graph.edges(state);
        self.letters[edges.clone()].binary_search(&letter).ok().map(|at| edges.start + at)
    }
}

/// The smallest deterministic automaton for the traces that a model allows.
pub struct Language {
    /// It starts in state 0, and its states are in breadth-first order.
    pub(crate) automaton: Automaton,
    /// What each letter stands for, sorted.
    pub(crate) events: Vec<Port>,
    /// The state space that the language was made from.
    pub extent: Extent,
}

fn events_of(chain: &[Mark]) -> impl DoubleEndedIterator<Item = Port> {
    chain.iter().filter_map(|mark| if let Mark::Event(event) = mark { Some(*event) } else { None })
}

/// A node for each state, then one for the start, and then one between any two events of a chain.
fn spelled_out(space: &Space, events: &[Port]) -> Automaton {
    let letter = |event: Port| events.partition_point(|other| *other < event) as u32;
    let words: Vec<Vec<u32>> = space.chains.iter().map(|chain| events_of(chain).map(letter).collect()).collect();
    let (mut automaton, mut inner, mut known) = (Automaton::default(), Vec::new(), HashMap::default());
    let mut spell = |automaton: &mut Automaton, chain: u32, to: u32| {
        let (first, rest) = words[chain as usize].split_first().unwrap_or((&NONE, &[]));
        let to = rest.iter().rev().fold(to, |next, letter| {
            *known
                .entry((*letter, next))
                .or_insert_with(|| (inner.push((*letter, next)), (space.len() + inner.len()) as u32).1)
        });
        automaton.add(*first, to);
    };
    for state in space.graph.nodes() {
        space
            .graph
            .edges(state)
            .for_each(|edge| spell(&mut automaton, space.labels[edge].chain, space.graph.targets[edge]));
        automaton.graph.close();
    }
    space.roots.iter().for_each(|(_, chain, to)| spell(&mut automaton, *chain, *to));
    automaton.graph.close();
    for (letter, to) in inner {
        automaton.add(letter, to);
        automaton.graph.close();
    }
    automaton
}

/// The subset construction.
fn determinised(open: &Automaton, start: u32, limits: &Limits) -> Result<Automaton, Obstacle> {
    let (mut subsets, mut result, mut seen, mut key) =
        (Store::default(), Automaton::default(), vec![false; open.graph.len()], Vec::new());
    let mut number = |subsets: &mut Store, nodes: &mut Vec<u32>| {
        nodes.retain(|node| !std::mem::replace(&mut seen[*node as usize], true));
        let mut at = 0;
        while let Some(node) = nodes.get(at).copied() {
            let silent =
                open.graph.edges(node).filter(|edge| open.letters[*edge] == NONE).map(|edge| open.graph.targets[edge]);
            nodes.extend(silent.filter(|to| !std::mem::replace(&mut seen[*to as usize], true)));
            at += 1;
        }
        nodes.iter().for_each(|node| seen[*node as usize] = false);
        nodes.sort_unstable();
        key.clear();
        append(nodes.iter().map(|node| u64::from(*node)), &mut key);
        subsets.insert(Store::hash(&key), &key).0
    };
    let (mut nodes, mut moves) = (vec![start], Vec::new());
    number(&mut subsets, &mut nodes);
    while result.graph.len() < subsets.len() {
        let edges = numbers(subsets.get(result.graph.len() as u32)).flat_map(|node| open.graph.edges(node as u32));
        moves.clear();
        moves.extend(
            edges.map(|edge| (open.letters[edge], open.graph.targets[edge])).filter(|transition| transition.0 != NONE),
        );
        moves.sort_unstable();
        for alike in moves.chunk_by(|a, b| a.0 == b.0) {
            nodes.clear();
            nodes.extend(alike.iter().map(|transition| transition.1));
            result.add(alike[0].0, number(&mut subsets, &mut nodes));
        }
        result.graph.close();
        if result.graph.len().is_multiple_of(1 << 10) || moves.len() > 1 << 10 {
            limits.check(
                subsets.len(),
                result.letters.len(),
                subsets.bytes() + 2 * (result.graph.bytes() + open.graph.bytes()),
            )?;
        }
    }
    Ok(result)
}

impl Language {
    /// The language of one device's events, or of all.
    pub(crate) fn new(
        program: &Arc<Program>,
        device: Option<&str>,
        recipe: Recipe,
        limits: &Limits,
    ) -> Result<Language, Obstacle> {
        let flat = program.flat();
        let seen: Vec<bool> = flat.ids().map(|id| device.is_none_or(|device| flat.device_of(id) == device)).collect();
        let kept = Influence::new([program; 2]).upstream(flat.ids().filter(|id| seen[id.index()]));
        let scope = Scope {
            kept,
            lens: Lens { sight: Sight::Events(seen), ..Lens::default() },
            booleans_only: true,
            ..Scope::default()
        };
        let model = Model::new(program, &scope, recipe)?;
        let mut space = Space::new(&model, limits, true);
        space.start(None).and_then(|_| space.explore(&|_| false))?;
        let mut events: Vec<Port> = space.chains.iter().flat_map(|chain| events_of(chain)).collect();
        events.sort_unstable();
        events.dedup();
        let (open, extent) = (spelled_out(&space, &events), space.extent());
        drop(space);
        let automaton = minimised(determinised(&{ open }, extent.states as u32, limits)?, events.len());
        Ok(Language { automaton, events, extent })
    }

    /// The number of the automaton's states.
    pub fn states(&self) -> usize {
        self.automaton.graph.len()
    }

    /// The number of the automaton's transitions.
    pub fn transitions(&self) -> usize {
        self.automaton.letters.len()
    }

    pub(crate) fn event(&self, edge: usize) -> Port {
        self.events[self.automaton.letters[edge] as usize]
    }
}
