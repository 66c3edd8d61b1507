//! The loops that keep each plant's plans and incidents moving, watch its devices, and use quiet times.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tonic::Status;
use tracing::{Instrument, Span};
use waterbear_cluster::{Catalog, Keys, Plants, Repository, Stored};
use waterbear_proto::{Incident, IncidentState};

use crate::accounts::Accounts;
use crate::enactment::Turn;
use crate::foresight::Foresight;
use crate::heartbeat::Heartbeat;
use crate::office::Office;
use crate::recorder::Recorder;
use crate::relief::Relief;
use crate::rounds::{Bells, IDLE, REST, Rounds};
use crate::stranding::Lookout;
use crate::{enactment, escalation, recount, retention, rollout};

/// So many plants use their quiet times at once, so that generators and validators have room for an incident.
const LEISURELY_PLANTS: usize = 2;
/// How soon work for quiet times is tried again while the plant is busy.
const BUSY: Duration = Duration::from_millis(200);

/// What the loops of one time in office share.
#[derive(Clone)]
pub(crate) struct Tenure {
    plants: Plants,
    /// Fenced for this time in office.
    pub(crate) repository: Repository,
    pub(crate) recorder: Recorder,
    pub(crate) bells: Bells,
    leisure: Arc<Semaphore>,
}

impl Tenure {
    pub(crate) async fn catalog(&self, plant: &str) -> Result<Catalog, Status> {
        Ok(self.plants.catalog(plant).await?.through(self.repository.in_plant(plant)))
    }

    /// Gives each plant of the roster a task.
    async fn attend_plants(&self) -> Infallible {
        let (mut views, mut tasks) = (self.repository.peers.views(), JoinSet::new());
        let mut running = BTreeMap::<String, AbortHandle>::new();
        loop {
            let view = views.borrow_and_update().clone();
            let ended = running.extract_if(.., |name, task| !view.plants.contains_key(name) || task.is_finished());
            ended.for_each(|(_, task)| task.abort());
            for name in view.plants.keys() {
                running.entry(name.clone()).or_insert_with(|| {
                    let is_first = *name == self.repository.peers.directory.home;
                    let span = if is_first { Span::none() } else { tracing::warn_span!("in", plant = %name) };
                    tasks.spawn(self.clone().attend(name.clone()).instrument(span))
                });
            }
            tokio::select! {
                _ = views.changed() => {}
                Some(Err(error)) = tasks.join_next() => if error.is_panic() {
                    // One plant's fault must not end the others' adaptation.
                    tracing::error!("a plant's manager starts again: {error}");
                    tokio::time::sleep(REST).await;
                }
            }
        }
    }

    /// Ends only if the plant is gone.
    async fn attend(self, plant: String) {
        if let Ok(catalog) = self.catalog(&plant).await {
            work(&catalog, &self).await;
        }
    }
}

/// Stands by, and works whenever it is in office. When `stop` completes, it leaves the office to another.
pub async fn manage(plants: Plants, recorder: Recorder, stop: impl Future<Output = ()>) {
    let mut office = Office::new(plants.home().repository().clone());
    let terms = async {
        loop {
            let tenure = Tenure {
                plants: plants.clone(),
                repository: office.take().await.relaxed(),
                recorder: recorder.clone(),
                bells: Bells::default(),
                leisure: Arc::new(Semaphore::new(LEISURELY_PLANTS)),
            };
            tokio::select! {
                () = office.hold() => {}
                never = tenure.bells.ring(&tenure.repository) => match never {},
                never = tenure.attend_plants() => match never {},
                never = rollout::carry_out(&tenure) => match never {},
            }
        }
    };
    tokio::select! { () = terms => {}, () = stop => {} }
    office.resign().await;
}

async fn work(catalog: &Catalog, tenure: &Tenure) -> Infallible {
    let (repository, turn, mut attempts) = (catalog.repository(), &Turn::default(), Rounds::default());
    let name = &repository.peers.directory.plant;
    while let Err(failure) = recount::after_restore(catalog).await {
        attempts.after(Err(failure)).await;
    }
    let plans = async {
        let mut rounds = tenure.bells.rounds(repository.keys.unfinished(Keys::PLANS));
        loop {
            rounds.after(advance_plans(catalog, turn).await).await;
        }
    };
    let incidents = async {
        let mut rounds = tenure.bells.rounds(repository.keys.agenda());
        loop {
            rounds.after(advance_incidents(catalog, turn).await).await;
        }
    };
    let devices = async {
        let (mut rounds, mut heartbeat) = (Rounds::default(), Heartbeat::new(name));
        loop {
            rounds.after(heartbeat.beat(catalog).await).await;
        }
    };
    let leisure = async {
        let (mut rounds, mut foresight, mut relief) = <(Rounds, _, _)>::default();
        loop {
            rounds.after(use_quiet_time(catalog, &tenure.leisure, &mut foresight, &mut relief).await).await;
        }
    };
    let pruning = async {
        let mut rounds = Rounds::default();
        loop {
            rounds
                .after(recount::after_restore(catalog).await.and(retention::prune(catalog).await).map(|()| REST))
                .await;
        }
    };
    let quality = async {
        let (mut rounds, mut accounts, term) = (Rounds::default(), Accounts::new(name), tenure.recorder.begin(name));
        loop {
            rounds.after(accounts.round(catalog, &term).await.map(|()| IDLE)).await;
        }
    };
    let commands = async {
        let (mut rounds, mut lookout) = <(Rounds, Lookout)>::default();
        loop {
            rounds.after(lookout.round(catalog).await).await;
        }
    };
    tokio::select! {
        never = commands => never,
        never = plans => never,
        never = incidents => never,
        never = devices => never,
        never = leisure => never,
        never = pruning => never,
        never = quality => never,
    }
}

async fn advance_plans(catalog: &Catalog, turn: &Turn) -> Result<Duration, Status> {
    let (repository, _turn, mut wait) = (catalog.repository(), turn.lock().await, REST);
    for id in repository.list(&repository.keys.unfinished(Keys::PLANS)).await? {
        enactment::advance(catalog, id).await?;
        wait = IDLE;
    }
    Ok(wait)
}

/// One incident that cannot go on does not hold up the others.
async fn advance_incidents(catalog: &Catalog, turn: &Turn) -> Result<Duration, Status> {
    let repository = catalog.repository();
    let mut pending = VecDeque::from(repository.list(&repository.keys.unfinished(Keys::INCIDENTS)).await?);
    let mut result = Ok(if pending.is_empty() { REST } else { IDLE });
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

async fn use_quiet_time(
    catalog: &Catalog,
    turns: &Semaphore,
    foresight: &mut Foresight,
    relief: &mut Relief,
) -> Result<Duration, Status> {
    let mut permit = None;
    loop {
        let current = catalog.repository().configuration().await?.value;
        let due = relief.due(&current);
        if due.is_none() && foresight.is_done(catalog, &current) {
            return Ok(IDLE);
        } else if !is_quiet(catalog.repository()).await? {
            return Ok(BUSY);
        }
        // The plant is looked at again once it has its turn.
        let Some(_turn) = permit.take() else {
            permit = Some(turns.acquire().await);
            continue;
        };
        match due {
            Some(contract) => relief.look_at(catalog, &current, contract).await?,
            None => foresight.advance(catalog, &current).await?,
        }
    }
}
