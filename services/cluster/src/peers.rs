//! Connections to the other members, and calls that survive the loss of a node.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use sha2::{Digest, Sha256};
use tokio::time::{Instant, sleep, timeout};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Response, Status};
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::{DeviceRequest, DeviceStatus};

use crate::directory::{Directory, Voter};

/// The largest message, which is a whole project.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A peer that is silent for this long, and then does not answer a ping within as long again, is given up.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// How long to go on trying the nodes. It covers several elections.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The cluster's token. As an interceptor it adds itself to requests.
#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl Token {
    pub fn admit(&self, request: Request<()>) -> Result<Request<()>, Status> {
        // Comparing hashes keeps the time taken from saying anything about the token.
        let digest = |value: &AsciiMetadataValue| Sha256::digest(value.as_bytes());
        match request.metadata().get("authorization") {
            Some(given) if digest(given) == digest(&self.0) => Ok(request),
            _ => Err(Status::unauthenticated("the token is not this plant's")),
        }
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.clone());
        Ok(request)
    }
}

pub type Link = InterceptedService<Channel, Token>;

#[derive(Clone)]
pub struct Peers {
    pub directory: Arc<Directory>,
    /// Those of the directory, and those that were added since.
    devices: Arc<RwLock<Vec<Voter>>>,
    token: Token,
    channels: Arc<HashMap<String, Channel>>,
    /// The position of the node that answered last.
    favourite: Arc<AtomicUsize>,
}

/// Fails with UNAVAILABLE if the answer takes longer than `limit`.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    let late = || Status::unavailable(format!("no answer within {} s", limit.as_secs()));
    timeout(limit, call).await.map_err(|_| late())?.map(Response::into_inner)
}

/// What went wrong, down to the operating system's own words.
pub fn cause(status: &Status) -> String {
    let first: &dyn std::error::Error = status;
    std::iter::successors(first.source(), |error| error.source())
        .last()
        .map_or_else(|| status.message().to_owned(), ToString::to_string)
}

impl Peers {
    /// Connects to nobody until a call needs it.
    pub fn new(directory: Directory) -> Result<Peers, String> {
        let token =
            format!("Bearer {}", directory.token).parse().map_err(|_| "the token holds characters that it may not")?;
        let voters = directory.validators.iter().chain(&directory.devices).map(|voter| &voter.address);
        let mut channels = HashMap::new();
        for address in
            directory.nodes.iter().map(|node| &node.address).chain(voters).chain(directory.generators.values())
        {
            let endpoint = Endpoint::from_shared(format!("http://{address}"))
                .map_err(|_| format!("`{address}` is not an address"))?;
            let endpoint = endpoint
                .connect_timeout(CONNECT_TIMEOUT)
                .http2_keep_alive_interval(KEEP_ALIVE)
                .keep_alive_timeout(KEEP_ALIVE);
            channels.entry(address.clone()).or_insert_with(|| endpoint.connect_lazy());
        }
        if directory.nodes.is_empty() {
            return Err("no node is listed".to_owned());
        }
        Ok(Peers {
            devices: Arc::new(RwLock::new(directory.devices.clone())),
            directory: Arc::new(directory),
            token: Token(token),
            channels: Arc::new(channels),
            favourite: Arc::default(),
        })
    }

    pub fn token(&self) -> Token {
        self.token.clone()
    }

    /// The same peers with a choice of node of their own, for calls that any node answers.
    pub fn apart(&self) -> Peers {
        Peers { favourite: Arc::default(), ..self.clone() }
    }

    /// `address` must be one from the directory.
    pub fn link(&self, address: &str) -> Link {
        InterceptedService::new(self.channels[address].clone(), self.token())
    }

    /// The outside generators, whose channels carry no token.
    pub fn generators(&self) -> impl Iterator<Item = (&str, Channel)> {
        self.directory.generators.iter().map(|(name, address)| (&**name, self.channels[address].clone()))
    }

    pub fn devices(&self) -> Vec<Voter> {
        self.devices.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// For a process that is the whole cluster, and so has the address of the new device too.
    pub fn add_device(&self, device: Voter) {
        self.devices.write().unwrap_or_else(PoisonError::into_inner).push(device);
    }

    pub fn device(&self, name: &str) -> Result<Voter, Status> {
        let device = self.devices().into_iter().find(|device| device.name == name);
        device.ok_or_else(|| Status::not_found(format!("no device named {name} is enrolled")))
    }

    /// A device's agent, and the request that names the device to it.
    pub fn agent(&self, name: &str) -> Result<(AgentClient<Link>, DeviceRequest), Status> {
        let client =
            AgentClient::new(self.link(&self.device(name)?.address)).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok((client, DeviceRequest { plant: self.directory.plant.clone(), device: name.to_owned() }))
    }

    pub async fn describe(&self, device: &str, limit: Duration) -> Result<DeviceStatus, Status> {
        let (mut agent, request) = self.agent(device)?;
        within(limit, agent.describe_device(request)).await
    }

    /// Calls the nodes in turn until one answers, giving each `limit`. The call must be safe to repeat.
    pub async fn any<T, F>(&self, limit: Duration, call: impl Fn(Link) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (nodes, deadline) = (&self.directory.nodes, Instant::now() + PATIENCE);
        loop {
            let (first, mut failures, mut listening) = (self.favourite.load(Ordering::Relaxed), Vec::new(), false);
            for at in (first..first + nodes.len()).map(|at| at % nodes.len()) {
                match within(limit, call(self.link(&nodes[at].address))).await {
                    // A broken connection has a source. A node without this service answers UNIMPLEMENTED.
                    Err(status)
                        if std::error::Error::source(&status).is_some()
                            || matches!(status.code(), Code::Unavailable | Code::Unimplemented) =>
                    {
                        listening |= std::error::Error::source(&status).is_none();
                        failures.push(format!("{}: {}", nodes[at].address, cause(&status)));
                    }
                    answer => {
                        self.favourite.store(at, Ordering::Relaxed);
                        return answer;
                    }
                }
            }
            // Where nothing listens at all, there is no election to wait for.
            if Instant::now() + if listening { Duration::ZERO } else { PATIENCE - CONNECT_TIMEOUT / 2 } >= deadline {
                return Err(Status::unavailable(format!("no node answers ({})", failures.join("; "))));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
