//! The other members as the roster has them now, and calls that survive the loss of a node.

use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tonic::{Code, Response, Status};
use waterbear_platform::joined;
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{
    DescribeNodeRequest, DescribeNodeResponse, DeviceRequest, DeviceStatus, Member, MemberRole, Roster,
};

use crate::access::{MAX_MESSAGE_BYTES, has_role, sees_all};
use crate::credentials::Credentials;
use crate::directory::{Directory, View, Voter};
use crate::gate::Gate;
use crate::link::{Link, Network, cause, within};
use crate::tls::Tls;

/// How long to go on trying the nodes. It covers several elections.
const PATIENCE: Duration = Duration::from_secs(10);
/// Where nothing listens at all, there is no election to wait for.
const SHORT_PATIENCE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(25);
/// The message with which a node of the repository refuses calls while there is no leader.
pub const NO_LEADER: &str = "there is no leader";
const DESCRIBE_LIMIT: Duration = Duration::from_secs(3);

/// One member's way to the others, by the latest roster that it knows.
#[derive(Clone)]
pub struct Peers {
    /// What this member was given at enrolment, and the plant that its calls are about.
    pub directory: Arc<Directory>,
    views: watch::Sender<Arc<View>>,
    network: Arc<dyn Network>,
    /// This process's own.
    gate: Arc<OnceLock<Weak<Gate>>>,
    /// The nodes that [`Self::any`] calls have this role, and it begins with the one that answered last.
    role: MemberRole,
    favourite: Arc<Mutex<String>>,
}

fn is_broken(status: &Status) -> bool {
    std::error::Error::source(status).is_some()
}

/// A node that could not reach the repository itself has the better account.
fn summary(failures: &[(Arc<Member>, String)]) -> String {
    const NO_MAJORITY: &str = "the repository needs a majority of its nodes, and has no leader";
    let told = |(node, reason): &(Arc<Member>, String)| match node.name == node.address {
        true => format!("{}: {reason}", node.address),
        false => format!("{} on {}: {reason}", node.name, node.address),
    };
    let list = failures.iter().map(told).collect::<Vec<_>>().join("; ");
    match failures.iter().find(|failure| failure.1.starts_with(NO_MAJORITY)) {
        Some((_, account)) => account.clone(),
        None if failures.iter().any(|failure| failure.1 == NO_LEADER) => format!("{NO_MAJORITY} ({list})"),
        None => format!("no node answers ({list})"),
    }
}

impl Peers {
    fn first_view(credentials: &Credentials) -> anyhow::Result<watch::Sender<Arc<View>>> {
        Ok(watch::Sender::new(Arc::new(View::new(credentials.roster()?, &credentials.directory(), &View::default()))))
    }

    fn assemble(credentials: &Credentials, views: watch::Sender<Arc<View>>, network: Arc<dyn Network>) -> Peers {
        let (directory, role) = (Arc::new(credentials.directory()), MemberRole::Knowledge);
        Peers { directory, views, network, gate: Arc::default(), role, favourite: Arc::default() }
    }

    /// Makes peers that are reached over mutual TLS. It connects to nobody until a call needs it.
    pub fn connect(credentials: &Credentials) -> anyhow::Result<(Peers, Arc<Tls>)> {
        let views = Self::first_view(credentials)?;
        let tls = Arc::new(Tls::new(credentials, views.subscribe())?);
        Ok((Self::assemble(credentials, views, tls.clone()), tls))
    }

    /// Makes peers that are reached over the given network, such as a simulated one.
    pub fn over(network: Arc<dyn Network>, credentials: &Credentials) -> anyhow::Result<Peers> {
        Ok(Self::assemble(credentials, Self::first_view(credentials)?, network))
    }

    /// Returns the latest roster that this member knows.
    pub fn view(&self) -> Arc<View> {
        self.views.borrow().clone()
    }

    /// Returns a receiver that sees each later roster.
    pub fn views(&self) -> watch::Receiver<Arc<View>> {
        self.views.subscribe()
    }

    /// Returns peers of the same cluster, for calls about another plant.
    pub fn in_plant(&self, plant: &str) -> Peers {
        Peers {
            directory: Arc::new(Directory { plant: plant.to_owned(), ..(*self.directory).clone() }),
            ..self.clone()
        }
    }

    /// Takes up a roster, unless it knows a later one, or that one lacks members which it must know.
    pub fn adopt(&self, roster: Roster) {
        self.views.send_if_modified(|view| {
            let suffices = |member: &Arc<Member>| !sees_all(member) && member.plant == roster.excerpt_for;
            let fits = roster.excerpt_for.is_empty() || view.member(&self.directory.name).is_some_and(suffices);
            let later = fits && roster.version > view.roster.version;
            if later {
                *view = Arc::new(View::new(roster, &self.directory, view));
            }
            later
        });
    }

    pub(crate) fn set_gate(&self, gate: &Arc<Gate>) {
        let _ = self.gate.set(Arc::downgrade(gate));
    }

    fn favourite(&self) -> std::sync::MutexGuard<'_, String> {
        self.favourite.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns peers whose [`Self::any`] calls the nodes that have this role. They begin with the node that has
    /// answered these peers last.
    pub fn of(&self, role: MemberRole) -> Peers {
        Peers { role, favourite: Arc::new(Mutex::new(self.favourite().clone())), ..self.clone() }
    }

    /// Returns a link to the member of this name. Its calls belong to the trace that is being followed now, whichever
    /// task makes them.
    pub fn link(&self, member: &str) -> Link {
        waterbear_telemetry::trace_parent().into_iter().fold(self.plain_link(member), Link::with_header)
    }

    fn plain_link(&self, member: &str) -> Link {
        if let Some(gate) = self.gate.get().filter(|_| member == self.directory.name).and_then(Weak::upgrade) {
            return Link::new(move |request| {
                let gate = gate.clone();
                Box::pin(async move { Ok(gate.serve_own(request).await) })
            });
        }
        match self.view().member(member) {
            Some(member) => self.network.link(member),
            None => Link::broken(format!("{member} is not in the roster")),
        }
    }

    /// Returns the plant's enrolled devices, in the order of their names.
    pub fn devices(&self) -> Vec<Voter> {
        self.view().devices(&self.directory.plant).to_vec()
    }

    /// Returns [`View::advisers_digest`] for the plant.
    pub fn advisers_digest(&self) -> String {
        self.view().advisers_digest(&self.directory.plant)
    }

    /// The released name of [`Self::advisers_digest`].
    #[doc(hidden)]
    pub fn council(&self) -> String {
        self.advisers_digest()
    }

    /// Returns the plant's device of this name. Fails with NOT_FOUND if none is enrolled.
    pub fn device(&self, name: &str) -> Result<Voter, Status> {
        let device = self.view().devices(&self.directory.plant).iter().find(|device| device.name == name).cloned();
        device.ok_or_else(|| Status::not_found(format!("no device named {name} is enrolled")))
    }

    /// Returns a client of a device's agent, and the request that names the device to it.
    pub fn agent(&self, name: &str) -> Result<(AgentClient<Link>, DeviceRequest), Status> {
        let client =
            AgentClient::new(self.link(&self.device(name)?.member)).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok((client, DeviceRequest { plant: self.directory.plant.clone(), device: name.to_owned() }))
    }

    /// Asks a device for its status, and gives it `limit` to answer.
    pub async fn describe(&self, device: &str, limit: Duration) -> Result<DeviceStatus, Status> {
        let (mut agent, request) = self.agent(device)?;
        within(limit, agent.describe_device(request)).await
    }

    /// Returns what each node of the repository says of itself, if it answers.
    pub async fn describe_nodes(&self) -> Vec<DescribeNodeResponse> {
        let describe = |link| async {
            within(DESCRIBE_LIMIT, KnowledgeClient::new(link).describe_node(DescribeNodeRequest {})).await
        };
        let calls: tokio::task::JoinSet<_> =
            self.view().repository().map(|node| describe(self.link(&node.name))).collect();
        let mut nodes: Vec<DescribeNodeResponse> = joined(calls).await.into_iter().flatten().collect();
        nodes.sort_by_key(|node| node.id);
        nodes
    }

    /// Calls the nodes in turn until one answers, giving each `limit`. The call must be safe to repeat.
    pub async fn any<T, F>(&self, limit: Duration, call: impl Fn(Link) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let began = Instant::now();
        loop {
            let (view, mut failures, mut patience, mut refusal) = (self.view(), Vec::new(), SHORT_PATIENCE, None);
            let mut nodes: Vec<_> = view.nodes.iter().filter(|node| has_role(node, &[self.role])).collect();
            let first = nodes.iter().position(|node| node.name == *self.favourite());
            nodes.rotate_left(first.unwrap_or(0));
            for node in nodes {
                match within(limit, call(self.link(&node.name))).await {
                    Err(status) if is_broken(&status) || status.code() == Code::Unimplemented => {
                        let reason =
                            if is_broken(&status) { cause(&status) } else { "it does not take that role".to_owned() };
                        failures.push((node.clone(), reason));
                    }
                    Err(status) if status.code() == Code::Unavailable => {
                        patience = PATIENCE;
                        failures.push((node.clone(), status.message().to_owned()));
                    }
                    // A node that is behind may not know this key yet.
                    Err(status) if status.code() == Code::Unauthenticated => refusal = Some(status),
                    answer => {
                        self.favourite().clone_from(&node.name);
                        return answer;
                    }
                }
            }
            if let Some(refusal) = refusal.filter(|_| failures.is_empty() || began.elapsed() >= SHORT_PATIENCE) {
                return Err(refusal);
            } else if began.elapsed() >= patience {
                return Err(Status::unavailable(summary(&failures)));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
