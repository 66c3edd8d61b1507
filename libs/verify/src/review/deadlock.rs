//! Finds a block that a change can leave waiting for good.
//!
//! A plant may stop for reasons of its own, such as an emergency stop. So the question is whether the new configuration
//! can stop a block by a step that never stops it in the old one, or by the switch itself.

use std::collections::HashSet;

use waterbear_engine::Machine;
use waterbear_model::BlockId;

use crate::graph::{Components, Graph};
use crate::space::{Mark, Origin, Space};

struct Survey<'a> {
    space: &'a Space<'a>,
    reversed: Graph,
    components: Components,
}

impl<'a> Survey<'a> {
    fn new(space: &'a Space<'a>) -> Self {
        Survey { space, reversed: space.graph.reversed(), components: space.graph.components(|_| true) }
    }

    /// The states from which `block` can send again, or with `forever`, can keep on sending.
    fn alive(&self, block: BlockId, forever: bool) -> Vec<bool> {
        let sends: Vec<bool> = self.space.chains.iter().map(|chain| chain.contains(&Mark::Sender(block))).collect();
        let useful = |(from, edge, to): &(u32, usize, u32)| {
            sends[self.space.labels[*edge].chain as usize] && (!forever || self.components.joins(*from, *to))
        };
        self.reversed.reach(self.space.graph.all_edges().filter(useful).map(|own| own.0), |_| true)
    }

    /// The chains that leave the `alive` states. Each comes with its step, and the ECC state that it leaves `block` in.
    fn fatal(&self, alive: &[bool], block: Option<BlockId>) -> Vec<((u32, u64), Origin)> {
        let mut machine = Machine::new(self.space.model.program.clone());
        let edges = self.space.graph.all_edges().filter(|(from, _, to)| alive[*from as usize] && !alive[*to as usize]);
        let describe = |(from, edge, to): (u32, usize, u32)| {
            let step = self.space.labels[edge].step;
            self.space.load(to, &mut machine);
            ((step, block.map_or(0, |block| machine.state_of(block))), Origin::Step { from, step })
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
    let (old, new) = (Survey::new(old), Survey::new(new));
    blocks.iter().find_map(|&block| {
        // A block that works in cycles should go on for ever. One that does a job once should at least finish it.
        let cyclic = old.alive(block, true);
        let forever = cyclic.contains(&true);
        let (before, after) = (if forever { cyclic } else { old.alive(block, false) }, new.alive(block, forever));
        let finishing = (!forever).then_some(block);
        let usual: HashSet<(u32, u64)> = old.fatal(&before, finishing).into_iter().map(|(kind, _)| kind).collect();
        let at_once =
            entries.iter().find(|(from, to, _)| before[*from as usize] && !after[*to as usize]).map(|entry| entry.2);
        let later =
            || new.fatal(&after, finishing).into_iter().find(|(kind, _)| !usual.contains(kind)).map(|own| own.1);
        at_once.or_else(later).map(|origin| (block, origin))
    })
}
