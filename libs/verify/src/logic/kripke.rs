//! A state space with a node for each step of a run. Node 0 is before the cold start.

use foldhash::HashMap;
use foldhash::fast::FixedState;
use indexmap::IndexSet;
use waterbear_explore::{CONTINUE, Graph, Mark, Obstacle, Origin, Space, WAIT, letters};

use super::fairness::Cycles;
use super::syntax::Property;

/// The steps of a run. Those from `repeat` on come again and again.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trail {
    /// The restart that comes before the steps.
    pub(crate) after: Option<Origin>,
    pub(crate) steps: Vec<u32>,
    pub(crate) repeat: Option<usize>,
}

/// What comes after a node.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Sequel {
    State(u32),
    Node(u32),
}

pub(crate) struct Kripke {
    pub(super) graph: Graph,
    pub(super) letters: Vec<u64>,
    /// For each edge: its step, and the position in `waiting` of the timers and lanes that it leaves waiting.
    labels: Vec<(u32, u32)>,
    waiting: IndexSet<Vec<u64>, FixedState>,
    /// For each edge that leaves node 0.
    origins: Vec<Origin>,
}

#[derive(Default)]
struct Nodes {
    all: Vec<(u64, Sequel)>,
    /// The first node that was made for each state, which is the only one for a state between two chains.
    of_state: Vec<u32>,
    others: HashMap<(u64, Sequel), u32>,
}

impl Nodes {
    /// The first of the nodes that spell these letters and then reach a state.
    fn spell(&mut self, letters: impl DoubleEndedIterator<Item = u64>, state: u32) -> u32 {
        let node = letters.rev().fold(Sequel::State(state), |sequel, letter| {
            let (key, next) = ((letter, sequel), self.all.len() as u32);
            let node = match (sequel, self.of_state[state as usize]) {
                (Sequel::State(_), 0) => (self.of_state[state as usize] = next, next).1,
                (Sequel::State(_), first) if self.all[first as usize] == key => first,
                _ => *self.others.entry(key).or_insert(next),
            };
            self.all.extend((node == next).then_some(key));
            Sequel::Node(node)
        });
        if let Sequel::Node(node) = node { node } else { 0 }
    }
}

impl Kripke {
    /// The space has all of its edges, and each chain has a letter. Those of the cold start have two.
    pub(crate) fn new(space: &Space) -> Result<Kripke, Obstacle> {
        let words = (space.model.slice.timers.len() + space.model.program.lanes().len()).div_ceil(64);
        let waiting = IndexSet::from_iter([vec![0; words], vec![u64::MAX; words]]);
        let (all_waiting, mut set) = (waiting.len() as u32 - 1, vec![0; words]);
        let origins = space.roots.iter().map(|root| root.0).collect();
        let mut kripke = Kripke { graph: Graph::default(), letters: Vec::new(), labels: Vec::new(), waiting, origins };
        let first = space.roots.first().and_then(|root| letters(&space.chains[root.1 as usize]).next()).unwrap_or(0);
        let mut nodes =
            Nodes { all: vec![(first, Sequel::Node(0))], of_state: vec![0; space.len()], ..Nodes::default() };
        for (_, chain, state) in &space.roots {
            let mut rest: Vec<u64> = letters(&space.chains[*chain as usize]).skip(1).collect();
            rest.extend(rest.is_empty().then_some(first));
            kripke.add(nodes.spell(rest.into_iter(), *state), CONTINUE, 0);
        }
        kripke.graph.close();
        // Timers cannot fire while a chain goes round, so such a run owes them nothing.
        let endless = space.graph.components(|state| space.is_busy(state));
        while let Some((_, sequel)) = nodes.all.get(kripke.graph.len()).copied() {
            match sequel {
                Sequel::Node(next) => kripke.add(next, CONTINUE, all_waiting),
                Sequel::State(state) => {
                    let debts: Vec<usize> = if words == 0 { Vec::new() } else { space.point(state).debts().collect() };
                    if !space.is_busy(state) {
                        let waiting = kripke.left_waiting(debts.iter().copied(), &[], &mut set);
                        kripke.add(kripke.graph.len() as u32, WAIT, waiting);
                    }
                    for (edge, to) in space.graph.edges(state).zip(space.graph.successors(state)) {
                        let running = debts.iter().copied().filter(|_| !endless.joins(state, *to));
                        let waiting = kripke.left_waiting(running, space.chain(edge), &mut set);
                        kripke.add(nodes.spell(letters(space.chain(edge)), *to), space.labels[edge].step, waiting);
                    }
                }
            }
            kripke.graph.close();
            if kripke.graph.len().is_multiple_of(1 << 14) {
                space.limits.check(
                    space.len(),
                    kripke.labels.len(),
                    space.bytes() + kripke.bytes() + 48 * nodes.all.len(),
                )?;
            }
        }
        kripke.letters = nodes.all.into_iter().map(|node| node.0).collect();
        Ok(kripke)
    }

    fn add(&mut self, to: u32, step: u32, waiting: u32) {
        self.graph.targets.push(to);
        self.labels.push((step, waiting));
    }

    fn left_waiting(&mut self, running: impl Iterator<Item = usize>, chain: &[Mark], set: &mut Vec<u64>) -> u32 {
        if set.is_empty() {
            return 0;
        }
        set.fill(0);
        running
            .filter(|timer| !chain.contains(&Mark::Served(*timer)))
            .for_each(|timer| set[timer / 64] |= 1 << (timer % 64));
        self.waiting.get_index_of(set).unwrap_or_else(|| self.waiting.insert_full(set.clone()).0) as u32
    }

    pub(super) fn bytes(&self) -> usize {
        self.graph.bytes() + 8 * (self.letters.len() + self.labels.len())
    }

    /// The timers that an edge leaves waiting.
    pub(super) fn waiting(&self, edge: usize) -> &[u64] {
        &self.waiting[self.labels[edge].1 as usize]
    }

    /// Its fair cycles among some nodes.
    pub(super) fn cycles<'a, W: Fn(u32) -> bool>(
        &'a self,
        property: &'a Property,
        within: W,
    ) -> Cycles<'a, impl Fn(usize) -> (&'a [u64], u64) + use<'a, W>> {
        let debts = move |edge| (self.waiting(edge), property.unmet(self.letters[self.graph.targets[edge] as usize]));
        Cycles::new(&self.graph, within, debts)
    }

    pub(crate) fn has_fair_run(&self, property: &Property) -> bool {
        let cycles = self.cycles(property, |_| true);
        self.graph.nodes().any(|node| cycles.contains(node))
    }

    pub(super) fn trail(&self, path: &[usize], cycle: Option<&[usize]>) -> Trail {
        let edges = path.iter().chain(cycle.unwrap_or_default());
        let after = path.first().and_then(|edge| self.origins.get(*edge)).copied();
        Trail { after, steps: edges.map(|edge| self.labels[*edge].0).collect(), repeat: cycle.map(|_| path.len()) }
    }
}
