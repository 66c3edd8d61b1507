//! The manager as operators and devices see it: their gRPC services, the plant's status, its quality and losses, alarms about
//! members, and the retention of its history.

mod accounts;
mod intake;
mod members;
mod operator;
mod recorder;
mod retention;
mod routing;
mod status;
mod tokens;

use std::convert::Infallible;

use waterbear_catalog::Catalog;
use waterbear_office::{IDLE, Pace, REST};

pub use intake::IntakeService;
pub use members::watch_members;
pub use operator::OperatorService;
pub use recorder::{Recorder, Records};

/// Records one plant's quality and losses, and prunes its history, for as long as the manager is in office.
pub async fn keep_books(catalog: &Catalog, recorder: &Recorder) -> Infallible {
    let pruning = async {
        let mut pace = Pace::default();
        loop {
            pace.after(retention::prune(catalog).await.map(|()| REST)).await;
        }
    };
    let quality = async {
        let name = &catalog.repository().peers.directory.plant;
        let mut pace = Pace::default();
        let mut accounts = accounts::Accounts::new(name);
        let records = recorder.begin(name);
        loop {
            pace.after(accounts.round(catalog, &records).await.map(|()| IDLE)).await;
        }
    };
    tokio::select! { never = pruning => never, never = quality => never }
}
