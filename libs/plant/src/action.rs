//! The kinds of operation in a migration, for which a manifest can declare times.

use std::fmt;

/// What an operation does. Where several operations could come next, the one whose action is first here does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    /// Lets a block run.
    Start,
    /// Gives a block its state and parameters.
    Write,
    /// Runs an algorithm of the user's transformation.
    Transform,
    /// Reads the state of a stopped block.
    Read,
    /// Creates a block or a connection.
    Create,
    /// Deletes a block or a connection.
    Delete,
    /// Stops a block.
    Stop,
}

impl Action {
    /// Every action, in the order of preference.
    pub const ALL: [Action; 7] =
        [Self::Start, Self::Write, Self::Transform, Self::Read, Self::Create, Self::Delete, Self::Stop];
}

impl fmt::Display for Action {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_uppercase())
    }
}
