//! One step of a migration, in the terms of IEC 61499's management services.

use std::fmt;

use waterbear_model::BlockId;
use waterbear_plant::{Action, Connection};

/// The part of a migration that an operation belongs to. The phases come in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// The phase that builds what is new, beside the running plant.
    Rinit,
    /// The phase in which some blocks are stopped.
    Reconf,
    /// The phase that removes what is left over.
    Rdinit,
}

/// What an operation works on. A block is one that no composite encloses. One that is kept is stopped and read as old,
/// and otherwise new.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// A block of the old version.
    OldBlock(BlockId),
    /// A block of the new version.
    NewBlock(BlockId),
    /// A connection of the old version.
    OldConnection(Connection),
    /// A connection of the new version.
    NewConnection(Connection),
    /// An algorithm, by its position among those of the migration.
    Algorithm(usize),
}

/// One step of a migration, in the terms of IEC 61499's management services.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    /// The phase in which the operation is done.
    pub phase: Phase,
    /// What the operation does.
    pub action: Action,
    /// What the operation works on.
    pub target: Target,
    /// The positions of the operations that must be done before this one.
    pub after: Vec<usize>,
}

impl Operation {
    /// The operation that undoes this one, if it needs undoing. A block that was read gets those values again.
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
    placed.sort_unstable_by_key(|placement| placement.0);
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
