//! What a controller needs of whatever runs the device's blocks.

use std::sync::Arc;

use tonic::Status;
use waterbear_proto::{DeviceStatus, TriggerRequest};
use waterbear_st::Value;

use crate::admission::Admitted;
use crate::native::Native;
use crate::witness::Witness;

/// What the repository says about the plan that a device has voted for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The plan is not decided yet, or the decision could not be read.
    Open,
    /// The plan is committed, and no device is known to have switched.
    Committed,
    /// Some device has switched, so this one must.
    Switched,
    /// The plan is refused or rolled back, for this reason.
    Void(String),
}

/// Whatever runs a device's blocks: Waterbear's engine, FORTE, or a controller that is only observed.
#[tonic::async_trait]
pub trait Target: Send + Sync {
    /// Does what it can for a plan that may never come, and changes nothing. The result is given to [`Self::prepare`].
    async fn rehearse(&self, admitted: Admitted) -> Result<Admitted, String> {
        Ok(admitted)
    }

    /// The RINIT phase. An error is a veto, and leaves nothing behind.
    async fn prepare(&self, admitted: &Admitted) -> Result<(), String>;

    /// Acts on what is known of the prepared plan. Gives whether the device has switched, or why not, once that is final.
    async fn settle(&self, decision: Decision) -> Result<Option<Result<(), String>>, Status>;

    /// How the device is, without the fields that the controller knows.
    async fn status(&self) -> Result<DeviceStatus, Status>;

    /// Sends an event, and returns the faults of its chain.
    async fn trigger(&self, request: &TriggerRequest) -> Result<Vec<String>, Status>;

    /// The present value of a data port.
    async fn read(&self, port: &str) -> Result<Value, Status>;

    /// Only Waterbear's own engine has snapshots and links.
    fn native(&self) -> Option<Arc<Native>> {
        None
    }

    /// What judges the device's samples, if it is sampled.
    fn witness(&self) -> Option<Arc<Witness>> {
        None
    }

    /// The process is about to end.
    async fn stop(&self) -> Result<(), Status> {
        match self.native() {
            Some(native) => native.checkpoint().await,
            None => Ok(()),
        }
    }
}
