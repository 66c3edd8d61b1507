//! Strategy management: takes incidents to plans, watches the devices, and uses quiet times for prevention, preparation and
//! relief.
//!
//! `waterbear_adaptation::incident` decides about incidents, and `escalator.rs` carries out what it says.

mod advice;
mod arming;
mod escalator;
mod facts;
mod foresight;
mod heartbeat;
mod latecomers;
mod pool;
mod quiet_time;
mod record;
mod relief;
mod stranding;

use std::convert::Infallible;

use waterbear_enactment::Enactor;
use waterbear_proto::Incident;

pub use pool::BUILT_IN;
pub use quiet_time::BackgroundSlots;

/// Looks after the enactor's plant. `slots` are shared by all plants.
pub async fn adapt(enactor: &Enactor, slots: &BackgroundSlots) -> Infallible {
    let escalate = |id| escalator::follow(enactor.clone(), id);
    tokio::select! {
        never = enactor.term.for_each_unfinished::<Incident, _>(enactor.catalog.repository(), escalate) => never,
        never = heartbeat::keep_up(&enactor.catalog) => never,
        never = quiet_time::use_all(enactor, slots) => never,
        never = stranding::look_out(enactor) => never,
    }
}
