//! One cluster as the console reaches it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Mutex;
use waterbear_membership::{ClusterClient, Credentials, Error, Peers, has_role};
use waterbear_proto::{ListMembersResponse, Member};

use crate::visit::READERS;

/// A page waits this long for an answer. A status takes 3 s beside a device that hangs.
const PATIENCE: Duration = Duration::from_secs(6);
const ROSTER_AGE: Duration = Duration::from_secs(2);
/// A key that is not known waits this long for a newer roster, so that strangers cannot make the console ask more
/// often.
const NEWS_TIME: Duration = Duration::from_millis(250);

pub(crate) async fn patiently<T>(call: impl Future<Output = Result<T, impl Into<Error>>>) -> Result<T, Error> {
    let late = || Error::Unavailable(format!("the cluster has not answered within {} s", PATIENCE.as_secs()));
    tokio::time::timeout(PATIENCE, call).await.map_err(|_| late())?.map_err(Into::into)
}

pub(crate) type Answer<T> = Result<Arc<T>, Error>;

/// The last answer, and when it came.
pub(crate) struct Recent<T>(pub(crate) Mutex<Option<(Instant, Answer<T>)>>);

impl<T> Recent<T> {
    pub(crate) async fn get(&self, age: Duration, ask: impl Future<Output = Result<T, impl Into<Error>>>) -> Answer<T> {
        let mut last = self.0.lock().await;
        match last.as_ref().filter(|cached| cached.0.elapsed() < age) {
            Some((_, answer)) => answer.clone(),
            None => {
                let answer = patiently(ask).await.map(Arc::new);
                last.insert((Instant::now(), answer)).1.clone()
            }
        }
    }
}

pub(crate) struct Connection {
    /// The member whose credentials the console has.
    pub(crate) member: String,
    file: PathBuf,
    api: Mutex<(Option<SystemTime>, ClusterClient)>,
    members: Recent<ListMembersResponse>,
    /// The last list that came, which says who may hear that the cluster is away.
    known: Mutex<Arc<ListMembersResponse>>,
}

fn connect(file: &Path) -> anyhow::Result<(Credentials, (Option<SystemTime>, ClusterClient))> {
    let (stamp, credentials) = (modified(file), Credentials::read(file)?);
    let api = ClusterClient::new(&Peers::connect(&credentials)?.0);
    Ok((credentials, (stamp, api)))
}

fn modified(file: &Path) -> Option<SystemTime> {
    file.metadata().and_then(|metadata| metadata.modified()).ok()
}

fn reader(list: &ListMembersResponse, keys: &[String]) -> Option<Member> {
    let mut members = list.roster.iter().flat_map(|roster| &roster.members);
    members
        .find(|member| member.keys.iter().any(|key| keys.contains(key)))
        .filter(|member| has_role(member, &READERS))
        .cloned()
}

impl Connection {
    pub(crate) fn open(file: &Path) -> anyhow::Result<Connection> {
        let (Credentials { name: member, .. }, api) = connect(file)?;
        let (members, known) = (Recent(Mutex::default()), Mutex::default());
        Ok(Connection { member, file: file.to_owned(), api: api.into(), members, known })
    }

    /// With the key that `rotate` has last written.
    pub(crate) async fn api(&self) -> ClusterClient {
        let mut api = self.api.lock().await;
        if api.0 != modified(&self.file)
            && let Ok((_, next)) = connect(&self.file)
        {
            *api = next;
        }
        api.1.clone()
    }

    async fn members_within(&self, age: Duration) -> Answer<ListMembersResponse> {
        let list = self.members.get(age, self.api().await.members()).await?;
        *self.known.lock().await = list.clone();
        Ok(list)
    }

    pub(crate) async fn members(&self) -> Answer<ListMembersResponse> {
        self.members_within(ROSTER_AGE).await
    }

    /// The last list that came will do while the cluster is away.
    pub(crate) async fn known_members(&self) -> Answer<ListMembersResponse> {
        match (self.members().await, self.known.lock().await.clone()) {
            (Err(_), known) if known.roster.is_some() => Ok(known),
            (list, _) => list,
        }
    }

    /// The viewer, operator or admin that has one of these keys, by the roster of this moment if that must be `fresh`.
    pub(crate) async fn holder(&self, keys: &[String], fresh: bool) -> Result<Option<Member>, Error> {
        let list = if fresh { self.members_within(Duration::ZERO).await } else { self.known_members().await };
        Ok(reader(&*list?, keys))
    }

    /// The same for one who may have joined a moment ago.
    pub(crate) async fn newcomer(&self, keys: &[String]) -> Result<Option<Member>, Error> {
        if let known @ Some(_) = self.holder(keys, false).await? {
            return Ok(known);
        }
        tokio::time::sleep(NEWS_TIME).await;
        Ok(reader(&*self.members_within(NEWS_TIME).await?, keys))
    }
}
