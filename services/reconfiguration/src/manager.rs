//! The loops that keep plans and incidents moving, watch the devices, and use quiet times.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Repository, Stored, Watcher};
use waterbear_proto::{Incident, IncidentState};

use crate::accounts::Accounts;
use crate::enactment::Turn;
use crate::foresight::Foresight;
use crate::heartbeat::Heartbeat;
use crate::office::Office;
use crate::recorder::Recorder;
use crate::relief::Relief;
use crate::{enactment, escalation, recount, retention};

/// How long to wait when nothing changes in the repository.
const IDLE: Duration = Duration::from_millis(500);
const HEARTBEAT: Duration = Duration::from_millis(200);
const PRUNING: Duration = Duration::from_secs(5);

/// The pace of one loop.
struct Rounds {
    /// Without one, rounds only follow the clock.
    watcher: Option<Watcher>,
    idle: Duration,
    last_failure: String,
}

impl Rounds {
    /// Takes the outcome of one round, and waits for the next.
    async fn after(&mut self, result: Result<(), Status>) {
        let failure = result.err().map(|status| status.message().to_owned()).unwrap_or_default();
        if !failure.is_empty() && failure != self.last_failure {
            tracing::warn!("the reconfiguration manager is held up: {failure}");
        }
        self.last_failure = failure;
        match &mut self.watcher {
            Some(watcher) => watcher.changed(self.idle).await,
            None => tokio::time::sleep(self.idle).await,
        }
    }
}

/// Stands by, and works whenever it is in office. When `stop` completes, it leaves the office to another.
pub async fn manage(catalog: Catalog, recorder: Recorder, stop: impl Future<Output = ()>) {
    let mut office = Office::new(catalog.repository().clone());
    let terms = async {
        loop {
            let term = catalog.through(office.take().await.relaxed());
            tokio::select! { () = office.hold() => {}, never = work(&term, &recorder) => match never {} }
        }
    };
    tokio::select! { () = terms => {}, () = stop => {} }
    office.resign().await;
}

async fn work(catalog: &Catalog, recorder: &Recorder) -> Infallible {
    let (repository, turn) = (catalog.repository(), &Turn::default());
    let rounds = |prefix: Option<String>, idle| Rounds {
        watcher: prefix.map(|prefix| repository.watch(&prefix, 0)),
        idle,
        last_failure: String::new(),
    };
    let mut attempts = rounds(None, IDLE);
    while let failure @ Err(_) = recount::after_restore(catalog).await {
        attempts.after(failure).await;
    }
    let plans = async {
        let mut rounds = rounds(Some(repository.keys.unfinished(Keys::PLANS)), IDLE);
        loop {
            rounds.after(advance_plans(catalog, turn).await).await;
        }
    };
    let incidents = async {
        let mut rounds = rounds(Some(repository.keys.agenda()), IDLE);
        loop {
            rounds.after(advance_incidents(catalog, turn).await).await;
        }
    };
    let devices = async {
        let (mut rounds, mut heartbeat) = (rounds(None, HEARTBEAT), Heartbeat::new(&repository.peers.directory.plant));
        loop {
            rounds.after(heartbeat.beat(catalog).await).await;
        }
    };
    let leisure = async {
        let (mut rounds, (mut foresight, mut relief)) = (rounds(None, HEARTBEAT), Default::default());
        loop {
            rounds.after(use_quiet_time(catalog, &mut foresight, &mut relief).await).await;
        }
    };
    let pruning = async {
        let mut rounds = rounds(None, PRUNING);
        loop {
            rounds.after(recount::after_restore(catalog).await.and(retention::prune(catalog).await)).await;
        }
    };
    let quality = async {
        let (mut rounds, mut accounts) = (rounds(None, IDLE), Accounts::new(&repository.peers.directory.plant));
        let term = recorder.begin();
        loop {
            rounds.after(accounts.round(catalog, &term).await).await;
        }
    };
    tokio::select! {
        never = plans => never,
        never = incidents => never,
        never = devices => never,
        never = leisure => never,
        never = pruning => never,
        never = quality => never,
    }
}

async fn advance_plans(catalog: &Catalog, turn: &Turn) -> Result<(), Status> {
    let (repository, _turn) = (catalog.repository(), turn.lock().await);
    for id in repository.list(&repository.keys.unfinished(Keys::PLANS)).await? {
        enactment::advance(catalog, id).await?;
    }
    Ok(())
}

/// One incident that cannot go on does not hold up the others.
async fn advance_incidents(catalog: &Catalog, turn: &Turn) -> Result<(), Status> {
    let (repository, mut result) = (catalog.repository(), Ok(()));
    let mut pending = VecDeque::from(repository.list(&repository.keys.unfinished(Keys::INCIDENTS)).await?);
    while let Some(id) = pending.pop_front() {
        match escalation::advance(catalog, turn, id).await {
            Ok(goes_on) => pending.extend(goes_on.then_some(id)),
            Err(status) => result = result.and(Err(status)),
        }
    }
    result
}

async fn is_quiet(repository: &Repository) -> Result<bool, Status> {
    let plans: Vec<u64> = repository.list(&repository.keys.unfinished(Keys::PLANS)).await?;
    let incidents: Vec<Stored<Incident>> = repository.unfinished(Keys::INCIDENTS).await?;
    Ok(plans.is_empty() && incidents.iter().all(|own| own.value.state() != IncidentState::Open))
}

async fn use_quiet_time(catalog: &Catalog, foresight: &mut Foresight, relief: &mut Relief) -> Result<(), Status> {
    loop {
        let current = catalog.repository().configuration().await?.value;
        let due = relief.due(&current);
        if (due.is_none() && foresight.is_done(catalog, &current)) || !is_quiet(catalog.repository()).await? {
            return Ok(());
        }
        match due {
            Some(contract) => relief.look_at(catalog, &current, contract).await?,
            None => foresight.advance(catalog, &current).await?,
        }
    }
}
