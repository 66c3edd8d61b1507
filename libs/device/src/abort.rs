//! Why a device gives up a switch and goes on with its old version.

use waterbear_plant::Action;

/// The reason that a migration has come to nothing on a device.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Abort {
    /// Another device or the repository has given up first, in these words.
    #[error("{0}")]
    Elsewhere(String),
    /// A device has lost track of the switch. It is named if this one knows which it is.
    #[error("{} restarted or was cut off during the switch", .0.as_deref().unwrap_or("a device"))]
    Interrupted(Option<String>),
    /// A peer has not said in time that it knows of the decision.
    #[error("{peer} does not answer {device}")]
    Silent {
        /// The device that is silent.
        peer: String,
        /// The device that has waited.
        device: String,
    },
    /// The links have not run empty in time, and a peer's last marker is still to come.
    #[error("{peer} does not answer {device}, or events keep circling between devices")]
    Undrained {
        /// The device whose marker is missing.
        peer: String,
        /// The device that has waited.
        device: String,
    },
    /// All peers answer, but the links have not run empty in time.
    #[error("events keep circling between devices")]
    Circling,
    /// The state of blocks that move to the named device has not come in time.
    #[error("the state for {0} did not arrive")]
    NoState(String),
    /// The state that has come does not fit its blocks.
    #[error("{0}")]
    BadState(String),
    /// An operation has failed.
    #[error("{action} {target} failed on {device}: {cause}")]
    Failed {
        /// What was being done.
        action: Action,
        /// The block or connection that it was done to.
        target: String,
        /// The device that did it.
        device: String,
        /// What went wrong.
        cause: String,
    },
}
