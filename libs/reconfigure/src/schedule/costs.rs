//! What a migration's work costs: the time that the manifest declares, or else a default.

use waterbear_engine::Time;
use waterbear_plant::Times;

use crate::operation::{Operation, Target};

pub(super) const ACTIVATION: Time = Time(1_000);
/// An agent's work on one block, on one algorithm, and on taking up the new program.
const BLOCK_OPERATION: Time = Time(500);
const TRANSFORMATION: Time = Time(20_000);
pub(super) const ADOPTION: Time = Time(50_000);
/// One request to FORTE and its reply.
const REQUEST: Time = Time(300_000);
pub(super) const HANDOVER: Time = Time(2_000_000);

/// `requests` is how many the operation takes on FORTE, and `None` on an agent, whose connections are ready beforehand.
pub(super) fn cost(times: &Times, operation: &Operation, requests: Option<u64>) -> Time {
    times.operations.get(&operation.action).copied().unwrap_or(match (operation.target, requests) {
        (Target::Algorithm(_), _) => TRANSFORMATION,
        (_, Some(requests)) => Time(requests * REQUEST.0),
        (Target::OldBlock(_) | Target::NewBlock(_), None) => BLOCK_OPERATION,
        (_, None) => Time(0),
    })
}
