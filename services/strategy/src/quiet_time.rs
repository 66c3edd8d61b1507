//! Shares a plant's quiet times out between prevention, preparation and relief.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use waterbear_adaptation::agenda::{Origin, admits, is_quiet};
use waterbear_enactment::Enactor;
use waterbear_membership::Error;
use waterbear_office::{IDLE, Pace};

use crate::foresight::Foresight;
use crate::relief::Relief;

/// So many plants use their quiet times at once, so that generators and validators have room for an incident.
const SLOTS: usize = 2;
/// How soon work for quiet times is tried again while the plant is busy.
const BUSY: Duration = Duration::from_millis(200);

/// Limits how many plants do work that nobody is waiting for.
#[derive(Clone)]
pub struct BackgroundSlots(Arc<Semaphore>);

impl Default for BackgroundSlots {
    fn default() -> Self {
        BackgroundSlots(Arc::new(Semaphore::new(SLOTS)))
    }
}

pub(crate) async fn use_all(enactor: &Enactor, slots: &BackgroundSlots) -> Infallible {
    let mut pace = Pace::default();
    let mut foresight = Foresight::default();
    let mut relief = Relief::default();
    loop {
        pace.after(work(enactor, slots, &mut foresight, &mut relief).await).await;
    }
}

/// Does one piece after another for as long as the plant is quiet. Each ends when the configuration changes.
async fn work(
    enactor: &Enactor,
    slots: &BackgroundSlots,
    foresight: &mut Foresight,
    relief: &mut Relief,
) -> Result<Duration, Error> {
    let catalog = &enactor.catalog;
    let mut slot = None;
    loop {
        let current = catalog.repository().configuration().await?.value;
        let due = relief.due(&current);
        let foresees = foresight.has_work(catalog, &current);
        if due.is_none() && !foresees {
            return Ok(IDLE);
        }
        let agenda = enactor.agenda().await?;
        let due = due.filter(|_| admits(&agenda, Origin::Relief, None));
        if !is_quiet(&agenda) || due.is_none() && !foresees {
            return Ok(BUSY);
        }
        // The plant is looked at again once it has a slot.
        let Some(_slot) = slot.take() else {
            slot = Some(slots.0.acquire().await);
            continue;
        };
        let done = match due {
            Some(contract) => enactor.while_current(&current, relief.look_at(catalog, &current, contract)).await,
            None => enactor.while_current(&current, foresight.advance(catalog, &current)).await,
        };
        done.transpose()?;
    }
}
