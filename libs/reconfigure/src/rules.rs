//! The operations that a difference calls for, and which must come before which.
//!
//! The rules are those of Prenzel's Table 3.2, with two more. A connection that closes a loop does not order its ends.
//! And a block starts only once the old blocks that it sends to have stopped, which keeps new events out of the old
//! version even in a loop.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, HashSet};

use waterbear_model::{BlockGraph, BlockId, Body, FlatSystem, Port};
use waterbear_plant::Action::{self, *};
use waterbear_plant::Connection;

use crate::difference::{Difference, members};
use crate::migration::Migration;
use crate::operation::Phase::{self, *};
use crate::operation::Target::{self, *};
use crate::operation::{Operation, reordered};

struct Builder<'a> {
    migration: &'a Migration,
    difference: &'a Difference,
    flats: [&'a FlatSystem; 2],
    ranks: [Vec<u32>; 2],
    operations: Vec<Operation>,
    positions: HashMap<(u8, Target), usize>,
}

/// The operations in the heuristic order, and the connections that close a loop through stopped blocks.
pub(crate) fn operations(migration: &Migration, graphs: &[BlockGraph; 2]) -> (Vec<Operation>, Vec<Target>) {
    let mut builder = Builder {
        migration,
        difference: &migration.difference,
        flats: [migration.old.flat(), migration.new.flat()],
        ranks: [graphs[0].ranks(), graphs[1].ranks()],
        operations: Vec::new(),
        positions: HashMap::new(),
    };
    builder.blocks();
    builder.state();
    builder.connections();
    let loops = builder.order_along_connections();
    builder.start_together();
    let order = builder.heuristic();
    (reordered(builder.operations, &order), loops)
}

impl Builder<'_> {
    fn add(&mut self, phase: Phase, action: Action, target: Target) -> usize {
        *self.positions.entry((action as u8, target)).or_insert_with(|| {
            self.operations.push(Operation { phase, action, target, after: Vec::new() });
            self.operations.len() - 1
        })
    }

    fn find(&self, action: Action, target: Target) -> Option<usize> {
        self.positions.get(&(action as u8, target)).copied()
    }

    fn order(&mut self, first: Option<usize>, then: Option<usize>) {
        if let Some((first, then)) = first.zip(then).filter(|(first, then)| first != then) {
            self.operations[then].after.push(first);
        }
    }

    /// Stops an old unit, and starts it again if it is kept. Returns the STOP.
    fn stop(&mut self, unit: BlockId) -> Option<usize> {
        let (flat, kept) = (self.flats[0], self.difference.stays_as(unit));
        // FORTE's services do not go on where they were stopped.
        let serves = || members(flat, unit).any(|id| matches!(flat.block(id).ty.definition.body, Body::Service(_)));
        if kept.is_some() && self.migration.old.is_forte(flat.device_of(unit)) && serves() {
            return None;
        }
        let stop = self.add(Reconf, Stop, OldBlock(unit));
        let start = kept.map(|new| self.add(Reconf, Start, NewBlock(new)));
        self.order(Some(stop), start);
        Some(stop)
    }

    /// What leaves a new unit ready to be worked on: its CREATE, or the STOP of one that is kept.
    fn halted(&mut self, unit: BlockId) -> Option<usize> {
        match self.difference.origins[unit.index()].filter(|_| self.difference.is_kept(unit)) {
            Some(origin) => self.stop(origin),
            None => self.find(Create, NewBlock(unit)),
        }
    }

    fn blocks(&mut self) {
        let ([old, new], difference) = (self.flats, self.difference);
        for unit in new.ids().filter(|id| !new.block(*id).enclosed && !difference.is_kept(*id)) {
            let (create, start) = (self.add(Rinit, Create, NewBlock(unit)), self.add(Reconf, Start, NewBlock(unit)));
            self.order(Some(create), Some(start));
        }
        for unit in old.ids().filter(|id| !old.block(*id).enclosed && difference.stays_as(*id).is_none()) {
            let (stop, delete) = (self.stop(unit), self.add(Rdinit, Delete, OldBlock(unit)));
            self.order(stop, Some(delete));
            let successor = difference.successors[unit.index()].map(|id| NewBlock(difference.new_unit(id)));
            self.order(stop, successor.and_then(|target| self.find(Start, target)));
        }
    }

    fn read(&mut self, block: BlockId) -> Option<usize> {
        let unit = self.difference.old_unit(block);
        let (stop, read) = (self.stop(unit), Some(self.add(Reconf, Read, OldBlock(unit))));
        let kept = self.difference.stays_as(unit);
        self.order(stop, read);
        self.order(read, kept.map_or(self.find(Delete, OldBlock(unit)), |new| self.find(Start, NewBlock(new))));
        read
    }

    /// Also reads the block's origin, if it has state to hand on. Returns that READ and the WRITE.
    fn write(&mut self, block: BlockId) -> (Option<usize>, Option<usize>) {
        let (unit, difference) = (self.difference.new_unit(block), self.difference);
        let carried = difference.carries.get(&block).is_none_or(|carry| !carry.is_empty() || difference.is_kept(block));
        let read = difference.origins[block.index()].filter(|_| carried).and_then(|origin| self.read(origin));
        let (halted, write) = (self.halted(unit), Some(self.add(Reconf, Write, NewBlock(unit))));
        self.order(halted, write);
        self.order(read, write);
        self.order(write, self.find(Start, NewBlock(unit)));
        (read, write)
    }

    fn state(&mut self) {
        let (migration, difference) = (self.migration, self.difference);
        for (block, _) in difference.carries.iter().filter(|(id, carry)| !carry.is_empty() || difference.is_kept(**id))
        {
            self.write(*block);
        }
        // State that is dropped is read too, for the rollback.
        migration.dropped.iter().for_each(|(block, _)| _ = self.read(*block));
        // Another device that is to read a block's outputs needs their last values.
        for from in difference
            .added
            .iter()
            .filter(|connection| migration.is_mirrored(connection))
            .map(|connection| connection.from.block)
        {
            difference.origins[from.index()].map(|origin| self.read(origin));
        }
        let mut last_writer: HashMap<BlockId, usize> = HashMap::new();
        for (position, algorithm) in migration.algorithms.iter().enumerate() {
            let transform = self.add(Reconf, Transform, Algorithm(position));
            for source in algorithm.sources() {
                let read = self.read(source);
                self.order(read, Some(transform));
            }
            for target in algorithm.targets() {
                let (read, write) = self.write(target);
                self.order(read, Some(transform));
                self.order(last_writer.insert(target, transform), Some(transform));
                self.order(Some(transform), write);
            }
        }
    }

    fn connections(&mut self) {
        let difference = self.difference;
        // The last operation on each fan-out, and on each input, of a new block.
        let mut latest: HashMap<Port, usize> = HashMap::new();
        let list =
            |connection: &Connection| if connection.to.kind.is_event() { connection.from } else { connection.to };
        // A fan-out is taken apart from its end, so that the rollback makes it again in its order.
        let (mut urgent, mut behind) = (HashSet::new(), HashMap::<Port, usize>::new());
        let phase = |connection: &Connection| {
            let kept = [connection.from, connection.to].iter().any(|end| difference.stays_as(end.block).is_some());
            urgent.extend(kept.then(|| list(connection)));
            if urgent.contains(&list(connection)) { Reconf } else { Rdinit }
        };
        let phases: Vec<Phase> = difference.removed.iter().map(phase).collect();
        for (connection, phase) in difference.removed.iter().zip(phases).rev() {
            let delete = self.add(phase, Delete, OldConnection(*connection));
            for end in [connection.from.block, connection.to.block] {
                let stop = self.stop(end);
                self.order(stop, Some(delete));
                let then = difference.stays_as(end).map_or((Delete, OldBlock(end)), |new| (Start, NewBlock(new)));
                self.order(Some(delete), self.find(then.0, then.1));
            }
            let port = list(connection);
            latest.extend(difference.stays_as(port.block).map(|block| (Port { block, ..port }, delete)));
            // Two ways through subapplications can make one connection twice.
            self.order(behind.insert(port, delete).filter(|at| *at < delete), Some(delete));
        }
        for connection in &difference.added {
            let (ends, earlier) =
                ([connection.from.block, connection.to.block], latest.get(&list(connection)).copied());
            let late = ends.iter().any(|end| difference.is_kept(*end))
                || earlier.is_some_and(|at| self.operations[at].phase == Reconf);
            let create = self.add(if late { Reconf } else { Rinit }, Create, NewConnection(*connection));
            for end in ends {
                let halted = self.halted(end);
                self.order(halted, Some(create));
                self.order(Some(create), self.find(Start, NewBlock(end)));
            }
            self.order(earlier.filter(|at| *at < create), Some(create));
            latest.insert(list(connection), create);
        }
    }

    /// STOPs and STARTs go from sources to sinks. Returns the connections that close a loop.
    fn order_along_connections(&mut self) -> Vec<Target> {
        let (mut loops, mut seen) = (Vec::new(), HashSet::new());
        for at in 0..self.operations.len() {
            let (side, unit, block): (usize, _, fn(BlockId) -> Target) = match self.operations[at] {
                Operation { action: Stop, target: OldBlock(unit), .. } => (0, unit, OldBlock),
                Operation { action: Start, target: NewBlock(unit), .. } => (1, unit, NewBlock),
                _ => continue,
            };
            let flat = self.flats[side];
            for connection in Connection::all_of(flat, unit)
                .filter(|connection| connection.to.kind.is_event() && !connection.is_inner(flat))
            {
                let Some(next) = self.find(self.operations[at].action, block(connection.to.block)) else { continue };
                if self.ranks[side][unit.index()] < self.ranks[side][connection.to.block.index()] {
                    self.order(Some(at), Some(next));
                } else if seen.insert((flat.port_name(connection.from), flat.port_name(connection.to))) {
                    loops.push(if side == 0 { OldConnection(connection) } else { NewConnection(connection) });
                }
                let origin = (side == 1).then(|| self.difference.origins[connection.to.block.index()]).flatten();
                let stop = origin.and_then(|origin| self.find(Stop, OldBlock(self.difference.old_unit(origin))));
                self.order(stop, Some(at));
            }
        }
        loops
    }

    fn rank(&self, operation: &Operation) -> u32 {
        match operation.target {
            OldBlock(block) | OldConnection(Connection { from: Port { block, .. }, .. }) => {
                self.ranks[0][block.index()]
            }
            NewBlock(block) | NewConnection(Connection { from: Port { block, .. }, .. }) => {
                self.ranks[1][block.index()]
            }
            Algorithm(_) => 0,
        }
    }

    /// An agent starts all blocks at once, when nothing can fail any more. FORTE starts them one by one.
    fn start_together(&mut self) {
        let critical = (0..self.operations.len()).filter(|at| self.operations[*at].phase == Reconf);
        let (starts, others): (BTreeSet<usize>, BTreeSet<usize>) = critical
            .filter(|at| !self.migration.old.is_forte(self.migration.device(&self.operations[*at])))
            .partition(|at| self.operations[*at].action == Start);
        let first = starts.iter().copied().min_by_key(|at| self.rank(&self.operations[*at]));
        others.into_iter().for_each(|other| self.order(Some(other), first));
        starts.into_iter().for_each(|start| self.order(first, Some(start)));
    }

    /// Kahn's algorithm, which starts blocks as early and stops them as late as it can.
    fn heuristic(&self) -> Vec<usize> {
        let key = |at: usize| {
            let operation = &self.operations[at];
            Reverse((operation.phase, operation.action, self.rank(operation), at))
        };
        let mut waiting: Vec<usize> = self.operations.iter().map(|operation| operation.after.len()).collect();
        let mut dependants = vec![Vec::new(); waiting.len()];
        for (at, operation) in self.operations.iter().enumerate() {
            operation.after.iter().for_each(|first| dependants[*first].push(at));
        }
        let mut ready: BinaryHeap<_> = (0..waiting.len()).filter(|at| waiting[*at] == 0).map(key).collect();
        let mut order = Vec::with_capacity(waiting.len());
        while let Some(Reverse((.., at))) = ready.pop() {
            order.push(at);
            for next in &dependants[at] {
                waiting[*next] -= 1;
                ready.extend((waiting[*next] == 0).then(|| key(*next)));
            }
        }
        debug_assert_eq!(order.len(), waiting.len(), "every rule leads from STOP through READ and WRITE to START");
        order
    }
}
