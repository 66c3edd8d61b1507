//! The manager's role: the services of enactment, strategy, operations and the fleet, under one office.

use std::convert::Infallible;

use waterbear_catalog::Plants;
use waterbear_enactment::{Enactor, after_restore};
use waterbear_office::{Pace, REST, Term, hold_office};
use waterbear_operations::{Recorder, keep_books, watch_members};
use waterbear_strategy::{BackgroundSlots, adapt};

/// Stands by, and manages the plants whenever it is in office. When `stop` completes, it leaves the office to another.
pub async fn manage(plants: Plants, recorder: Recorder, stop: impl Future<Output = ()>) {
    hold_office(plants, stop, |term| serve_term(term, recorder.clone())).await;
}

async fn serve_term(term: Term, recorder: Recorder) -> Infallible {
    let shared = (term.clone(), recorder.clone(), BackgroundSlots::default());
    let attend = move |catalog| {
        let (term, recorder, slots) = shared.clone();
        attend(Enactor::new(term, catalog), recorder, slots)
    };
    tokio::select! {
        never = term.for_each_plant(attend) => never,
        never = waterbear_fleet::carry_out(&term, &recorder) => never,
        never = watch_members(&term.repository) => never,
    }
}

/// Nothing is decided for a plant that has been restored from a backup until its devices have been asked. Those that
/// are silent then are asked again later.
async fn attend(enactor: Enactor, recorder: Recorder, slots: BackgroundSlots) -> Infallible {
    let mut pace = Pace::default();
    while let Err(error) = after_restore(&enactor.catalog).await {
        pace.after(Err(error)).await;
    }
    let recounting = async {
        loop {
            pace.after(after_restore(&enactor.catalog).await.map(|()| REST)).await;
        }
    };
    tokio::select! {
        never = enactor.run() => never,
        never = adapt(&enactor, &slots) => never,
        never = keep_books(&enactor.catalog, &recorder) => never,
        never = recounting => never,
    }
}
