//! The smallest automaton with the same traces, by Valmari and Lehtinen's partition refinement for partial automata.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use waterbear_explore::NONE;

use crate::language::Automaton;

/// How far ahead a state's colour looks at most.
const ROUNDS: usize = 24;

/// Numbers in sets, each of which is a stretch of `items`.
struct Partition {
    items: Vec<u32>,
    /// For each number, its place in `items` and its set.
    places: Vec<(u32, u32)>,
    /// For each set: its start, the end of its marked numbers, and its end.
    sets: Vec<[u32; 3]>,
    touched: Vec<u32>,
}

impl Partition {
    /// A set for each key below `keys` that some number has.
    fn new(count: usize, keys: usize, key: impl Fn(usize) -> usize) -> Partition {
        let mut groups = vec![Vec::new(); keys];
        (0..count).for_each(|item| groups[key(item)].push(item as u32));
        let mut partition = Partition {
            items: Vec::with_capacity(count),
            places: vec![(0, 0); count],
            sets: Vec::new(),
            touched: Vec::new(),
        };
        for group in groups.into_iter().filter(|group| !group.is_empty()) {
            let start = partition.items.len() as u32;
            (start..)
                .zip(&group)
                .for_each(|(at, item)| partition.places[*item as usize] = (at, partition.sets.len() as u32));
            partition.items.extend(group);
            partition.sets.push([start, start, partition.items.len() as u32]);
        }
        partition
    }

    fn members(&self, set: usize) -> &[u32] {
        &self.items[self.sets[set][0] as usize..self.sets[set][2] as usize]
    }

    /// No number may be marked twice between two splits.
    fn mark(&mut self, item: u32) {
        let (place, set) = self.places[item as usize];
        let [start, marked, _] = &mut self.sets[set as usize];
        self.touched.extend((start == marked).then_some(set));
        let other = std::mem::replace(&mut self.items[*marked as usize], item);
        self.items[place as usize] = other;
        (self.places[other as usize].0, self.places[item as usize].0) = (place, *marked);
        *marked += 1;
    }

    /// Parts the marked numbers of each set from the others. The smaller part is the new set.
    fn split(&mut self) {
        while let Some(set) = self.touched.pop() {
            let [start, marked, end] = self.sets[set as usize];
            let (mut small, mut large) = ([start, start, marked], [marked, marked, end]);
            if marked - start > end - marked {
                (small, large) = (large, small);
            }
            self.sets[set as usize] = large;
            if marked < end {
                self.items[small[0] as usize..small[2] as usize]
                    .iter()
                    .for_each(|item| self.places[*item as usize].1 = self.sets.len() as u32);
                self.sets.push(small);
            }
        }
    }
}

/// A number for each state, from a hash of what it allows within a few steps. Equivalent states get the same one. This
/// reads memory far more in order than refinement does, and often leaves that nothing to do.
fn colours(automaton: &Automaton) -> (Vec<u32>, usize) {
    let (graph, mut hashes, mut distinct) = (&automaton.graph, vec![0u64; automaton.graph.len()], Vec::new());
    for _ in 0..ROUNDS / 4 {
        for _ in 0..4 {
            let look = |hash, edge: usize| {
                FixedState::default().hash_one((hash, automaton.letters[edge], hashes[graph.targets[edge] as usize]))
            };
            hashes = graph.nodes().map(|state| graph.edges(state).fold(hashes[state as usize], look)).collect();
        }
        let before = distinct.len();
        distinct.clone_from(&hashes);
        distinct.sort_unstable();
        distinct.dedup();
        if [before, graph.len()].contains(&distinct.len()) {
            break;
        }
    }
    (hashes.iter().map(|hash| distinct.partition_point(|other| other < hash) as u32).collect(), distinct.len())
}

/// Every state accepts, and they are in breadth-first order.
pub(crate) fn minimised(automaton: Automaton, letters: usize) -> Automaton {
    let (graph, (colours, count)) = (&automaton.graph, colours(&automaton));
    if count == graph.len() {
        return automaton;
    }
    let (sources, entering): (Vec<u32>, _) =
        (graph.all_edges().map(|edge| edge.0).collect(), graph.incoming(|_, edge| edge as u32));
    let mut states = Partition::new(graph.len(), count, |state| colours[state] as usize);
    let mut edges = Partition::new(sources.len(), letters, |edge| automaton.letters[edge] as usize);
    let (mut block, mut cord) = (1, 0);
    while cord < edges.sets.len() && states.sets.len() < graph.len() {
        edges.members(cord).iter().for_each(|edge| states.mark(sources[*edge as usize]));
        states.split();
        cord += 1;
        while block < states.sets.len() {
            states
                .members(block)
                .iter()
                .flat_map(|state| entering.successors(*state))
                .for_each(|edge| edges.mark(*edge));
            edges.split();
            block += 1;
        }
    }
    let (mut result, mut numbers, mut chosen) = (Automaton::default(), vec![NONE; states.sets.len()], vec![0]);
    numbers[states.places[0].1 as usize] = 0;
    while let Some(state) = chosen.get(result.graph.len()).copied() {
        for (edge, to) in graph.edges(state).zip(graph.successors(state)) {
            let number = &mut numbers[states.places[*to as usize].1 as usize];
            if *number == NONE {
                *number = chosen.len() as u32;
                chosen.push(*to);
            }
            result.add(automaton.letters[edge], *number);
        }
        result.graph.close();
    }
    result
}
