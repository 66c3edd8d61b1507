//! One plant as the console reaches it.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Mutex;
use tonic::Status;
use waterbear_cluster::{Credentials, Desk, Peers, contracts, hash, migration, unbundle};
use waterbear_platform::blocking;
use waterbear_proto::{
    Configuration, ListMembersResponse, Member, Plan, QualityRequest, QualityResponse, StatusResponse,
};
use waterbear_reconfigure::{Migration, Plant};

/// A page waits this long for an answer. A status takes 3 s beside a device that hangs.
const PATIENCE: Duration = Duration::from_secs(6);
/// All pages share an answer for this long, so that many people cost the cluster no more than one.
const STATUS_AGE: Duration = Duration::from_millis(400);
const ROSTER_AGE: Duration = Duration::from_secs(2);
const KEPT_VERSIONS: usize = 4;
const POINTS: u32 = 400;

pub(crate) async fn patiently<T>(call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = || Status::unavailable(format!("the cluster has not answered within {} s", PATIENCE.as_secs()));
    tokio::time::timeout(PATIENCE, call).await.unwrap_or_else(|_| Err(late()))
}

type Answer<T> = Result<Arc<T>, Status>;

/// The last answer, and when it came.
struct Recent<T>(Mutex<Option<(Instant, Answer<T>)>>);

impl<T> Recent<T> {
    async fn get(&self, age: Duration, ask: impl Future<Output = Result<T, Status>>) -> Answer<T> {
        let mut last = self.0.lock().await;
        match last.as_ref().filter(|own| own.0.elapsed() < age) {
            Some((_, answer)) => answer.clone(),
            None => {
                let answer = patiently(ask).await.map(Arc::new);
                last.insert((Instant::now(), answer)).1.clone()
            }
        }
    }
}

/// A configuration, compiled.
pub(crate) struct Version {
    pub(crate) plant: Arc<Plant>,
    pub(crate) configured: waterbear_reconfigure::Configuration,
}

pub(crate) struct Site {
    pub(crate) name: String,
    /// The member whose credentials the console has.
    pub(crate) member: String,
    file: PathBuf,
    desk: Mutex<(Option<SystemTime>, Desk)>,
    status: Recent<StatusResponse>,
    members: Recent<ListMembersResponse>,
    /// The last list that came, which says who may hear that the cluster is away.
    known: Mutex<Arc<ListMembersResponse>>,
    versions: Mutex<VecDeque<(String, Arc<Version>)>>,
    migration: Mutex<Option<(String, Arc<Migration>)>>,
}

fn connect(file: &Path) -> anyhow::Result<(Credentials, (Option<SystemTime>, Desk))> {
    let (stamp, credentials) = (modified(file), Credentials::read(file)?);
    let desk = Desk::new(&Peers::connect(&credentials)?.0);
    Ok((credentials, (stamp, desk)))
}

fn modified(file: &Path) -> Option<SystemTime> {
    file.metadata().and_then(|own| own.modified()).ok()
}

fn invalid(error: impl ToString) -> Status {
    Status::failed_precondition(error.to_string())
}

impl Site {
    pub(crate) fn open(file: &Path) -> anyhow::Result<Site> {
        let (Credentials { plant: name, name: member, .. }, desk) = connect(file)?;
        let (status, members, known, versions, migration) = Default::default();
        let (file, desk, status, members) = (file.to_owned(), desk.into(), Recent(status), Recent(members));
        Ok(Site { name, member, file, desk, status, members, known, versions, migration })
    }

    /// With the key that `rotate` has last written.
    pub(crate) async fn desk(&self) -> Desk {
        let mut desk = self.desk.lock().await;
        if desk.0 != modified(&self.file)
            && let Ok((_, next)) = connect(&self.file)
        {
            *desk = next;
        }
        desk.1.clone()
    }

    pub(crate) async fn status(&self) -> Answer<StatusResponse> {
        self.status.get(STATUS_AGE, self.desk().await.status()).await
    }

    pub(crate) async fn members(&self, fresh: bool) -> Answer<ListMembersResponse> {
        let list =
            self.members.get(if fresh { Duration::ZERO } else { ROSTER_AGE }, self.desk().await.members()).await?;
        *self.known.lock().await = list.clone();
        Ok(list)
    }

    /// The member that has one of these keys. Unless that must be `fresh`, the last roster that came will do.
    pub(crate) async fn holder(&self, keys: &[String], fresh: bool) -> Result<Option<Member>, Status> {
        let list = match (self.members(fresh).await, self.known.lock().await.clone()) {
            (Err(_), known) if !fresh && known.roster.is_some() => known,
            (list, _) => list?,
        };
        let members = list.roster.iter().flat_map(|own| &own.members);
        Ok(members.into_iter().find(|own| own.keys.iter().any(|key| keys.contains(key))).cloned())
    }

    /// `until_us` is 0 for now.
    pub(crate) async fn quality(&self, length: Duration, until_us: u64) -> Result<QualityResponse, Status> {
        let request =
            QualityRequest { length_us: length.as_micros() as u64, until_us, points: POINTS, ..Default::default() };
        patiently(self.desk().await.quality(request)).await
    }

    pub(crate) async fn version(&self, configuration: &Configuration) -> Result<Arc<Version>, Status> {
        let (mut versions, name) = (self.versions.lock().await, hash(configuration));
        if let Some((_, version)) = versions.iter().find(|own| own.0 == name) {
            return Ok(version.clone());
        }
        let (recalled, configuration) =
            (patiently(self.desk().await.recall(&name, true)).await?, configuration.clone());
        let compile = move || {
            let plant = Arc::new(unbundle(recalled.project.unwrap_or_default())?);
            contracts(&configuration)
                .and_then(|own| plant.configure(&own, None))
                .map(|configured| Version { plant, configured })
        };
        let version = Arc::new(blocking(compile).await?.map_err(invalid)?);
        versions.truncate(KEPT_VERSIONS - 1);
        versions.push_front((name, version.clone()));
        Ok(version)
    }

    /// There is none if only contracts change.
    pub(crate) async fn migration(&self, plan: &Plan) -> Result<Option<Arc<Migration>>, Status> {
        let Plan { from: Some(from), to: Some(to), migration: Some(recipe), .. } = plan.clone() else {
            return Ok(None);
        };
        let (mut last, name) = (self.migration.lock().await, hash(plan));
        if last.as_ref().is_none_or(|own| own.0 != name) {
            let plants = [self.version(&from).await?.plant.clone(), self.version(&to).await?.plant.clone()];
            *last = Some((name, blocking(move || migration(plants, &from, &recipe)).await?.map_err(invalid)?));
        }
        Ok(last.as_ref().map(|own| own.1.clone()))
    }
}
