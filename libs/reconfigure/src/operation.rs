//! One step of a migration, in the terms of IEC 61499's management services.

use std::fmt;

use waterbear_model::BlockId;

use crate::difference::Connection;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Builds what is new, beside the running plant.
    Rinit,
    /// Some blocks are stopped.
    Reconf,
    /// Removes what is left over.
    Rdinit,
}

/// Where several operations could come next, the one whose action is first here does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Start,
    Write,
    Transform,
    Read,
    Create,
    Delete,
    Stop,
}

impl Action {
    pub const ALL: [Action; 7] =
        [Self::Start, Self::Write, Self::Transform, Self::Read, Self::Create, Self::Delete, Self::Stop];
}

/// A block is one that no composite encloses. One that is kept is stopped and read as old, and otherwise new.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    OldBlock(BlockId),
    NewBlock(BlockId),
    OldConnection(Connection),
    NewConnection(Connection),
    /// A position among the migration's algorithms.
    Algorithm(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    pub phase: Phase,
    pub action: Action,
    pub target: Target,
    /// The positions of the operations that must be done before it.
    pub after: Vec<usize>,
}

impl Operation {
    /// What takes it back, if anything has to. A block that was read gets those values again.
    pub fn inverse(&self) -> Option<Operation> {
        let action = match self.action {
            Action::Create => Action::Delete,
            Action::Delete => Action::Create,
            Action::Start => Action::Stop,
            Action::Stop => Action::Start,
            Action::Read => Action::Write,
            Action::Write | Action::Transform => return None,
        };
        let phase = match self.phase {
            Phase::Rinit => Phase::Rdinit,
            Phase::Reconf => Phase::Reconf,
            Phase::Rdinit => Phase::Rinit,
        };
        Some(Operation { phase, action, target: self.target, after: Vec::new() })
    }
}

/// The operations in this order of their positions, in which each must follow those that it depends on.
pub(crate) fn reordered(operations: Vec<Operation>, order: &[usize]) -> Vec<Operation> {
    let mut positions = vec![0; order.len()];
    order.iter().enumerate().for_each(|(position, at)| positions[*at] = position);
    let mut placed: Vec<(usize, Operation)> = positions.iter().copied().zip(operations).collect();
    placed.sort_unstable_by_key(|own| own.0);
    let renumber = |(_, mut operation): (usize, Operation)| {
        operation.after.iter_mut().for_each(|at| *at = positions[*at]);
        operation.after.sort_unstable();
        operation.after.dedup();
        operation
    };
    placed.into_iter().map(renumber).collect()
}

impl fmt::Display for Phase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_uppercase())
    }
}

impl fmt::Display for Action {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_uppercase())
    }
}
