//! Finds a block that a change can leave waiting for good.
//!
//! A plant may stop for reasons of its own, such as an emergency stop. So the question is whether the new configuration
//! can stop a block by a step that never stops it in the old one, or by the switch itself.

use std::collections::HashSet;

use waterbear_engine::Machine;
use waterbear_model::BlockId;

use crate::graph::{Components, Graph};
use crate::space::{Mark, Origin, Space};

/// States and the chains between them.
pub(super) struct Survey<'a> {
    graph: &'a Graph,
    reversed: Graph,
    components: Components,
}

impl<'a> Survey<'a> {
    pub(super) fn new(graph: &'a Graph) -> Self {
        Survey { graph, reversed: graph.reversed(), components: graph.components(|_| true) }
    }

    /// The states that lead to a chain which `sends`, or with `forever`, to one that can come again and again.
    pub(super) fn alive(&self, sends: impl Fn(usize) -> bool, forever: bool) -> Vec<bool> {
        let useful =
            |(from, edge, to): &(u32, usize, u32)| sends(*edge) && (!forever || self.components.joins(*from, *to));
        self.reversed.reach(self.graph.all_edges().filter(useful).map(|own| own.0), |_| true)
    }
}

/// Whether `block` sends in a chain of the space.
fn sends(space: &Space, block: BlockId) -> impl Fn(usize) -> bool {
    let sends: Vec<bool> = space.chains.iter().map(|chain| chain.contains(&Mark::Sender(block))).collect();
    move |edge| sends[space.labels[edge].chain as usize]
}

/// A step, and the ECC state that it leaves a block in if that tells whether its job is done.
type Ending = (u32, u64);

/// How a block lives and stops in the old configuration.
pub(super) struct Habit {
    pub(super) block: BlockId,
    /// A block that works in cycles should go on for ever. One that does a job once should at least finish it.
    pub(super) forever: bool,
    /// For each of the old states.
    pub(super) alive: Vec<bool>,
    usual: HashSet<Ending>,
}

impl Habit {
    pub(super) fn new(old: &Space, survey: &Survey, block: BlockId) -> Habit {
        let cyclic = survey.alive(sends(old, block), true);
        let forever = cyclic.contains(&true);
        let alive = if forever { cyclic } else { survey.alive(sends(old, block), false) };
        let habit = Habit { block, forever, alive, usual: HashSet::new() };
        Habit { usual: habit.fatal(old, &habit.alive).into_iter().map(|own| own.0).collect(), ..habit }
    }

    fn ending(&self, step: u32, after: &Machine) -> Ending {
        (step, if self.forever { 0 } else { after.state_of(self.block) })
    }

    /// Whether the block can stop in the old configuration by this step, and end up as it has.
    pub(super) fn is_usual(&self, step: u32, after: &Machine) -> bool {
        self.usual.contains(&self.ending(step, after))
    }

    /// The chains that leave the `alive` states.
    fn fatal(&self, space: &Space, alive: &[bool]) -> Vec<(Ending, Origin)> {
        let mut machine = Machine::new(space.model.program.clone());
        let edges = space.graph.all_edges().filter(|(from, _, to)| alive[*from as usize] && !alive[*to as usize]);
        let describe = |(from, edge, to): (u32, usize, u32)| {
            let step = space.labels[edge].step;
            space.load(to, &mut machine);
            (self.ending(step, &machine), Origin::Step { from, step })
        };
        edges.map(describe).collect()
    }
}

/// The first of `blocks` that can be stopped anew, and the chain in `new` that seals it. `entries` pairs a state of
/// `old` with the state of `new` that takes its place.
pub(super) fn find(
    old: &Space,
    new: &Space,
    entries: &[(u32, u32, Origin)],
    blocks: &[BlockId],
) -> Option<(BlockId, Origin)> {
    let (before, after) = (Survey::new(&old.graph), Survey::new(&new.graph));
    blocks.iter().find_map(|&block| {
        let habit = Habit::new(old, &before, block);
        let alive = after.alive(sends(new, block), habit.forever);
        let at_once =
            entries.iter().find(|(from, to, _)| habit.alive[*from as usize] && !alive[*to as usize]).map(|own| own.2);
        let later = || habit.fatal(new, &alive).into_iter().find(|own| !habit.usual.contains(&own.0)).map(|own| own.1);
        at_once.or_else(later).map(|origin| (block, origin))
    })
}
