//! Carries the links between devices over gRPC streams, and connects again when one breaks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use prost::Message as _;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use waterbear_device::{Inbox, Message, Outbox};
use waterbear_membership::{Error, Peers, cause};
use waterbear_proto::{LinkRequest, LinkResponse};

use crate::native::{FENCE_RETRY, Native};
use crate::runtime::Engine;
use crate::wire::{decode, encode};

/// A request takes messages until it has this many, or this many bytes.
const BATCH: (usize, usize) = (256, 1 << 20);
/// The wait before connecting again doubles from the first of these to the second.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(500));
/// A link counts as cut once it has been without a connection for this long.
const CUT_TIME: Duration = Duration::from_secs(2);
/// The engine takes no further message once it has spent this long on a link, until timers and calls have had their turn.
const TURN_US: u64 = 2000;

#[derive(Default)]
struct Link {
    outbox: Mutex<Outbox>,
    posted: Notify,
    /// Since when there has been no connection, and the latest reason.
    trouble: Mutex<Option<(Instant, String)>>,
}

impl Link {
    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn trouble(&self) -> MutexGuard<'_, Option<(Instant, String)>> {
        self.trouble.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The lock is let go after each message, so that the engine never waits for more than one.
    fn batch(&self) -> LinkRequest {
        let (mut request, mut bytes) = (LinkRequest::default(), 0);
        while request.messages.len() < BATCH.0 && bytes < BATCH.1 {
            let Some((number, message)) = self.outbox().take().map(|(number, message)| (number, message.clone()))
            else {
                break;
            };
            // An acknowledgement may have made the outbox skip ahead.
            if number != request.first + request.messages.len() as u64 {
                (request.first, request.messages) = (number, Vec::new());
            }
            request.messages.push(encode(message));
            bytes += request.messages[request.messages.len() - 1].encoded_len();
        }
        request
    }

    /// Ends only with an error. `connected` is set once the other device has answered.
    async fn converse(
        &self,
        peers: &Peers,
        device: &str,
        greeting: LinkRequest,
        connected: &mut bool,
    ) -> Result<(), Status> {
        let ((mut agent, target), (requests, stream)) = (peers.agent(device)?, mpsc::channel(1));
        let ended = || Error::Unavailable("the connection has ended".to_owned());
        requests.send(LinkRequest { target: Some(target), ..greeting }).await.map_err(|_| ended())?;
        let mut answers = agent.link(ReceiverStream::new(stream)).await?.into_inner();
        *connected = true;
        *self.trouble() = None;
        self.outbox().rewind();
        let send = async {
            loop {
                match self.batch() {
                    request if request.messages.is_empty() => self.posted.notified().await,
                    request => requests.send(request).await.map_err(|_| ended())?,
                }
            }
        };
        let listen = async {
            while let Some(answer) = answers.message().await? {
                self.outbox().acknowledge(answer.acknowledged);
            }
            Err(ended())
        };
        tokio::select! { failure = send => failure, failure = listen => Ok(failure?) }
    }

    async fn keep_up(self: Arc<Self>, peers: Peers, device: String, greeting: LinkRequest) {
        let mut wait = BACK_OFF.0;
        loop {
            let mut connected = false;
            let failure = self.converse(&peers, &device, greeting.clone(), &mut connected).await.err();
            self.trouble().get_or_insert((Instant::now(), String::new())).1 =
                failure.as_ref().map(cause).unwrap_or_default();
            if let Some(status) = failure.filter(|_| connected) {
                tracing::warn!(
                    "the link from {} to {device} is down, and keeps its events: {}",
                    greeting.sender,
                    cause(&status)
                );
            }
            wait = if connected { BACK_OFF.0 } else { BACK_OFF.1.min(2 * wait) };
            tokio::time::sleep(wait).await;
        }
    }
}

/// The links from one device. Each is set up when it is first used.
pub(crate) struct Links {
    links: BTreeMap<String, Arc<Link>>,
    greeting: LinkRequest,
    peers: Peers,
    runtime: Handle,
    tasks: JoinSet<()>,
}

impl Links {
    pub(crate) fn new(device: &str, incarnation: u64, peers: Peers) -> Links {
        let greeting = LinkRequest { sender: device.to_owned(), incarnation, ..LinkRequest::default() };
        Links { links: BTreeMap::new(), greeting, peers, runtime: Handle::current(), tasks: JoinSet::new() }
    }

    /// Returns whether there was room.
    pub(crate) fn post(&mut self, device: &str, message: Message) -> bool {
        if !self.links.contains_key(device) {
            let link = Arc::new(Link::default());
            self.tasks.spawn_on(
                link.clone().keep_up(self.peers.clone(), device.to_owned(), self.greeting.clone()),
                &self.runtime,
            );
            self.links.insert(device.to_owned(), link);
        }
        let link = &self.links[device];
        let fits = link.outbox().push(message);
        link.posted.notify_one();
        fits
    }

    /// Why each link is cut that has been without a connection for a while, by the device that it leads to.
    pub(crate) fn cut(&self) -> BTreeMap<String, String> {
        let cut = |(device, link): (&String, &Arc<Link>)| {
            let (_, reason) = link.trouble().clone().filter(|(since, _)| since.elapsed() >= CUT_TIME)?;
            Some((device.clone(), reason))
        };
        self.links.iter().filter_map(cut).collect()
    }

    /// The events that other devices have not acknowledged.
    pub(crate) fn waiting(&self) -> usize {
        self.links.values().map(|link| link.outbox().waiting()).sum()
    }
}

/// The ends of the links to one device, by their senders. The engine's thread decides what is new, so that two
/// connections from one sender cannot overtake each other.
pub(crate) type Inboxes = Mutex<BTreeMap<String, Arc<Mutex<Inbox>>>>;

impl Native {
    /// Serves one connection of a link, whose first request has been read.
    pub(crate) async fn receive(
        &self,
        greeting: LinkRequest,
        mut requests: Streaming<LinkRequest>,
        answers: &mpsc::Sender<Result<LinkResponse, Status>>,
    ) -> Result<(), Status> {
        let (sender, incarnation) = (Arc::<str>::from(greeting.sender), greeting.incarnation);
        let inbox =
            self.inboxes.lock().unwrap_or_else(PoisonError::into_inner).entry(sender.to_string()).or_default().clone();
        inbox.lock().unwrap_or_else(PoisonError::into_inner).greet(incarnation);
        while let Some(request) = requests.message().await? {
            let acknowledged = request.first.saturating_add(request.messages.len() as u64);
            let messages: Option<Vec<Message>> = request.messages.into_iter().map(decode).collect();
            let messages = messages.ok_or_else(|| Error::Invalid("a message is of an unknown kind".to_owned()))?;
            let mut waiting: VecDeque<(u64, Message)> = (request.first..acknowledged).zip(messages).collect();
            loop {
                let (inbox, sender) = (inbox.clone(), sender.clone());
                let deliver = move |Engine { device, listener, fence, .. }: &mut Engine| {
                    let is_fenced = fence.is_closed();
                    let end_us = fence.uptime_us() + TURN_US;
                    let mut inbox = inbox.lock().unwrap_or_else(PoisonError::into_inner);
                    // The greeting of a process that has ended can come after its successor's, which must then greet again.
                    inbox.listens_to(incarnation).then_some(())?;
                    while let Some((number, message)) = waiting.pop_front_if(|_| !is_fenced) {
                        if inbox.accept(incarnation, number) {
                            device.receive((&sender, incarnation), message, listener);
                        }
                        if fence.uptime_us() >= end_us {
                            break;
                        }
                    }
                    Some((waiting, is_fenced))
                };
                let is_fenced;
                let replaced = || Error::Unavailable("another process has connected under the same name".to_owned());
                (waiting, is_fenced) = self.runtime.between_chains(deliver).await?.ok_or_else(replaced)?;
                if is_fenced {
                    tokio::time::sleep(FENCE_RETRY).await;
                    continue;
                }
                let acknowledged = waiting.front().map_or(acknowledged, |(number, _)| *number);
                let _ = answers.send(Ok(LinkResponse { acknowledged })).await;
                if waiting.is_empty() {
                    break;
                }
            }
        }
        Ok(())
    }
}
