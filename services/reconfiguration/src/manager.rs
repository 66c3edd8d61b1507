//! The loops that keep plans and incidents moving, watch the devices, and use quiet times.

use std::collections::VecDeque;
use std::time::Duration;

use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Node, Repository, Stored, Watcher};
use waterbear_proto::{Incident, IncidentState};

use crate::enactment::Turn;
use crate::foresight::Foresight;
use crate::heartbeat::Heartbeat;
use crate::relief::Relief;
use crate::status::describe_node;
use crate::{enactment, escalation};

/// How long to wait when nothing changes in the repository.
const IDLE: Duration = Duration::from_millis(500);
const HEARTBEAT: Duration = Duration::from_millis(200);

/// The pace of one loop.
struct Rounds<'a> {
    repository: &'a Repository,
    node: &'a Node,
    /// Without one, rounds only follow the clock.
    watcher: Option<Watcher>,
    idle: Duration,
    /// In the last round.
    led: bool,
    last_failure: String,
}

impl Rounds<'_> {
    /// Waits for the next round in which this node leads. Returns whether another one has led meanwhile.
    async fn next(&mut self) -> bool {
        let mut deposed = false;
        loop {
            let unbroken = match &mut self.watcher {
                Some(watcher) => watcher.changed(self.idle).await,
                None => {
                    tokio::time::sleep(self.idle).await;
                    false
                }
            };
            self.led = (self.led && unbroken) || describe_node(&self.repository.peers, self.node).await.leader;
            if self.led {
                return deposed;
            }
            deposed = true;
        }
    }

    fn report(&mut self, result: Result<(), Status>) {
        let failure = result.err().map(|status| status.message().to_owned()).unwrap_or_default();
        if !failure.is_empty() && failure != self.last_failure {
            tracing::warn!("the reconfiguration manager is held up: {failure}");
        }
        self.last_failure = failure;
    }
}

/// Runs for ever, and works whenever repository node `node` is the leader.
pub async fn manage(catalog: Catalog, node: u64) {
    let (catalog, turn) = (&catalog.relaxed(), &Turn::default());
    let repository = catalog.repository();
    let Some(node) = repository.peers.directory.nodes.iter().find(|own| own.id == node) else { return };
    let rounds = |prefix: Option<String>, idle| Rounds {
        repository,
        node,
        watcher: prefix.map(|prefix| repository.watch(&prefix)),
        idle,
        led: false,
        last_failure: String::new(),
    };
    let plans = async {
        let mut rounds = rounds(Some(repository.keys.series(Keys::PLANS)), IDLE);
        loop {
            rounds.next().await;
            rounds.report(advance_plans(catalog, turn).await);
        }
    };
    let incidents = async {
        let mut rounds = rounds(Some(repository.keys.agenda()), IDLE);
        loop {
            rounds.next().await;
            rounds.report(advance_incidents(catalog, turn).await);
        }
    };
    let devices = async {
        let (mut rounds, mut heartbeat) = (rounds(None, HEARTBEAT), Heartbeat::default());
        loop {
            if rounds.next().await {
                heartbeat = Heartbeat::default();
            }
            rounds.report(async { heartbeat.beat(catalog, &repository.configuration().await?.value).await }.await);
        }
    };
    let leisure = async {
        let (mut rounds, (mut foresight, mut relief)) = (rounds(None, HEARTBEAT), Default::default());
        loop {
            rounds.next().await;
            rounds.report(use_quiet_time(catalog, &mut foresight, &mut relief).await);
        }
    };
    tokio::join!(plans, incidents, devices, leisure);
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
        if (due.is_none() && foresight.is_done(&current)) || !is_quiet(catalog.repository()).await? {
            return Ok(());
        }
        match due {
            Some(contract) => relief.look_at(catalog, &current, contract).await?,
            None => foresight.advance(catalog, &current).await?,
        }
    }
}
