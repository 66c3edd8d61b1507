//! Keeps up the connection to one peer, whatever the protocol, and serves the channels that share it.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use waterbear_field::Kind;
use waterbear_st::Value;

use crate::channel::{Channel, Report, Status, Ticket, Trouble};
use crate::lock;
use crate::pace::Pace;
use crate::settings::Settings;

/// The longest that a peer may take for anything.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
/// The wait before connecting again doubles from the first of these to the second.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));
/// How soon a channel that the peer has refused is tried again.
const RETRY: Duration = Duration::from_secs(1);

pub(crate) enum Failure {
    /// The connection is of no more use.
    Lost(String),
    /// Only this request has failed.
    Refused(Status, String),
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Failure {
        Failure::Lost(error.to_string())
    }
}

/// What the peer has answered, if the protocol has it answer with values.
pub(crate) type Reply = Result<Option<Vec<Value>>, Failure>;
/// The channels that are attached.
pub(crate) type Channels<'a> = &'a [Arc<Channel>];

/// One connection in one protocol.
pub(crate) trait Driver: Sized {
    type Target;
    type Work;

    async fn connect(target: &Self::Target, settings: &Settings) -> Result<Self, String>;

    async fn attach(&mut self, _channel: &Arc<Channel>, _others: Channels<'_>) -> Reply {
        Ok(None)
    }

    async fn detach(&mut self, _channel: &Arc<Channel>, _others: Channels<'_>) -> Reply {
        Ok(None)
    }

    async fn send(&mut self, channel: &Arc<Channel>, values: &[Value], all: Channels<'_>) -> Reply;

    /// Waits until there is something to do. It may be cancelled at any time.
    async fn wait(&mut self, all: Channels<'_>) -> Self::Work;

    /// An error is the reason why the connection is lost.
    async fn work(&mut self, work: Self::Work, all: Channels<'_>) -> Result<(), String>;

    /// Sees to it that what was sent arrives.
    async fn close(self) {}
}

/// What a channel leaves behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Parting {
    /// Its block has moved to another device, which goes on from there.
    AsItIs,
    Safe,
    /// The safe value, unless another channel now writes to the same place.
    Superseded,
}

pub(crate) enum Order {
    Attach(Arc<Channel>),
    /// A request in the channel's outbox.
    Send(Arc<Channel>, Ticket),
    Detach(Arc<Channel>, Parting),
    /// All safe values are sent, and then this is dropped.
    Stop(std::sync::mpsc::Sender<()>),
}

pub(crate) struct Line {
    peer: String,
    /// It ends when nobody can give any more.
    orders: mpsc::UnboundedReceiver<Order>,
    attached: Vec<Arc<Channel>>,
    /// Those that the peer has not got, or has refused.
    unattached: Vec<Arc<Channel>>,
    stop: Option<std::sync::mpsc::Sender<()>>,
    /// Set when the process is about to end.
    stopping: Arc<AtomicBool>,
}

async fn in_time(reply: impl Future<Output = Reply>) -> Reply {
    timeout(PATIENCE, reply).await.unwrap_or_else(|_| Err(Failure::Lost(silence())))
}

fn silence() -> String {
    format!("it has not answered for {} s", PATIENCE.as_secs())
}

/// A library that panics over a peer's bytes costs only the connection.
async fn contained<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| Err("its driver has failed".to_owned()))
}

fn remove(channels: &mut Vec<Arc<Channel>>, channel: &Arc<Channel>) -> bool {
    channels.extract_if(.., |other| Arc::ptr_eq(other, channel)).count() > 0
}

/// Whether the first writes to every place that the second does.
fn covers(channel: &Channel, other: &Channel) -> bool {
    !channel.shape.sent.is_empty() && channel.address.covers(&other.address)
}

impl Line {
    pub(crate) fn new(peer: String, orders: mpsc::UnboundedReceiver<Order>, stopping: Arc<AtomicBool>) -> Line {
        Line { peer, orders, attached: Vec::new(), unattached: Vec::new(), stop: None, stopping }
    }

    pub(crate) async fn run<D: Driver>(mut self, target: D::Target, settings: Arc<Settings>) {
        let connect =
            || contained(async { timeout(PATIENCE, D::connect(&target, &settings)).await.map_err(|_| silence())? });
        // Requests wait for the first attempt. Later they are refused at once, since they would be stale.
        let (mut attempt, mut wait) = (Some(connect().await), BACK_OFF.0);
        while let Some(connected) = attempt {
            let began = Instant::now();
            let Err(cause) = contained(async { self.serve(connected?).await }).await else { return };
            let trouble = Trouble { subject: self.peer.clone(), cause };
            self.unattached.append(&mut self.attached);
            self.unattached.iter().for_each(|channel| channel.report(Report::Down(trouble.clone())));
            wait = if began.elapsed() > BACK_OFF.1 + PATIENCE { BACK_OFF.0 } else { wait };
            attempt = self.while_down(&trouble, sleep(wait).then(|()| connect())).await;
            wait = BACK_OFF.1.min(2 * wait);
        }
    }

    /// Takes orders until `work` is done. `None` if the line ends first.
    pub(crate) async fn while_down<T>(&mut self, trouble: &Trouble, work: impl Future<Output = T>) -> Option<T> {
        tokio::pin!(work);
        while self.stop.is_none() {
            let order =
                tokio::select! { biased; order = self.orders.recv() => order?, done = &mut work => return Some(done) };
            match order {
                Order::Attach(channel) => {
                    channel.report(Report::Down(trouble.clone()));
                    self.unattached.push(channel);
                }
                Order::Send(channel, ticket) => refuse(&channel, ticket, Status::NoSocket),
                Order::Detach(channel, parting) => {
                    remove(&mut self.unattached, &channel);
                    warn_unsafe(Some(&channel).filter(|_| parting == Parting::Safe), &trouble.cause);
                }
                Order::Stop(stop) => self.stop = Some(stop),
            }
        }
        warn_unsafe(&self.unattached, &trouble.cause);
        None
    }

    /// An error is the reason why the connection is lost.
    async fn serve<D: Driver>(&mut self, mut driver: D) -> Result<(), String> {
        let (mut retry, mut pace) = (Instant::now(), Pace::new(Instant::now()));
        loop {
            if retry <= Instant::now() {
                for channel in self.unattached.clone() {
                    self.attach(&mut driver, channel).await?;
                }
                retry = Instant::now() + RETRY;
            }
            let pause = pace.pause(Instant::now());
            tokio::select! {
                order = self.orders.recv() => match order {
                    Some(Order::Attach(channel)) => {
                        self.unattached.push(channel.clone());
                        self.attach(&mut driver, channel).await?;
                    }
                    Some(Order::Send(channel, ticket)) => self.send(&mut driver, &channel, ticket).await?,
                    Some(Order::Detach(channel, parting)) => self.detach(&mut driver, &channel, parting).await?,
                    Some(Order::Stop(stop)) => {
                        self.stop = Some(stop);
                        while let Some(channel) = self.attached.iter().chain(&self.unattached).next().cloned() {
                            self.detach(&mut driver, &channel, Parting::Safe).await?;
                        }
                        break;
                    }
                    None => break,
                },
                work = driver.wait(&self.attached), if pause.is_none() => {
                    driver.work(work, &self.attached).await?;
                    if pace.count(Instant::now()) {
                        let listener = self.attached.iter().find(|channel| !channel.shape.kind.is_source());
                        listener.inspect(|channel| channel.report(Report::Flooded));
                    }
                }
                () = sleep_until(pause.unwrap_or(retry)), if pause.is_some() => {}
                () = sleep_until(retry), if !self.unattached.is_empty() => {}
            }
        }
        let _ = timeout(PATIENCE, driver.close()).await;
        Ok(())
    }

    fn is_cancelled(&self, channel: &Channel) -> bool {
        channel.cancelled.load(Relaxed) || self.stopping.load(Relaxed)
    }

    async fn restore<D: Driver>(&self, driver: &mut D, channel: &Arc<Channel>) -> Reply {
        let (ticket, latest) = {
            let mut outbox = lock(&channel.outbox);
            let ticket = (channel.shape.kind == Kind::Output).then(|| outbox.skip_to_latest());
            (ticket, outbox.latest.clone().filter(|_| outbox.queue.is_empty() && !self.is_cancelled(channel)))
        };
        let Some(values) = latest else { return Ok(None) };
        let reply = in_time(driver.send(channel, &values, &self.attached)).await?;
        ticket.into_iter().for_each(|ticket| channel.note_written(ticket));
        Ok(reply)
    }

    async fn attach<D: Driver>(&mut self, driver: &mut D, channel: Arc<Channel>) -> Result<(), String> {
        let ready = async {
            let values = in_time(driver.attach(&channel, &self.attached)).await?;
            self.restore(driver, &channel).await.map(|_| values)
        };
        match ready.await {
            Ok(values) => {
                channel.report(Report::Up(values));
                remove(&mut self.unattached, &channel);
                self.attached.push(channel);
            }
            Err(Failure::Refused(_, cause)) => disable(&channel, cause),
            Err(Failure::Lost(cause)) => return Err(cause),
        }
        Ok(())
    }

    async fn send<D: Driver>(&mut self, driver: &mut D, channel: &Arc<Channel>, ticket: Ticket) -> Result<(), String> {
        if self.is_cancelled(channel) || self.unattached.iter().any(|other| Arc::ptr_eq(other, channel)) {
            refuse(channel, ticket, if self.is_cancelled(channel) { Status::Terminated } else { Status::NoSocket });
            return Ok(());
        }
        let Some(values) = channel.take(ticket) else { return Ok(()) };
        match (in_time(driver.send(channel, &values, &self.attached)).await, channel.shape.kind) {
            (Ok(_), Kind::Publish) => channel.report(Report::Sent),
            (Ok(Some(values)), Kind::Client) => channel.report(Report::Received(values)),
            (Ok(_), Kind::Output) => channel.note_written(ticket),
            (Ok(_), _) => {}
            (Err(Failure::Refused(_, cause)), Kind::Output) => {
                remove(&mut self.attached, channel);
                self.unattached.push(channel.clone());
                disable(channel, cause);
            }
            (Err(Failure::Refused(status, cause)), _) => channel.report(Report::Failed(status, Some(cause))),
            (Err(Failure::Lost(cause)), Kind::Output) => return Err(cause),
            (Err(Failure::Lost(cause)), _) => {
                channel.report(Report::Failed(Status::SendFailed, None));
                return Err(cause);
            }
        }
        Ok(())
    }

    async fn detach<D: Driver>(
        &mut self,
        driver: &mut D,
        channel: &Arc<Channel>,
        parting: Parting,
    ) -> Result<(), String> {
        remove(&mut self.attached, channel);
        remove(&mut self.unattached, channel);
        let relieved = parting == Parting::Superseded && self.attached.iter().any(|other| covers(other, channel));
        let mut outcome = Ok(None);
        if let Some(safe) = channel.safe.as_ref().filter(|_| parting != Parting::AsItIs && !relieved) {
            outcome = in_time(driver.send(channel, safe, &self.attached)).await;
            if let Err(Failure::Lost(cause) | Failure::Refused(_, cause)) = &outcome {
                warn_unsafe([channel], cause);
            }
            // Some of the places that it has just written to may be another's now.
            for other in self
                .attached
                .iter()
                .filter(|other| parting == Parting::Superseded && other.address.overlaps(&channel.address))
            {
                outcome = self.restore(driver, other).await;
            }
        }
        if !matches!(outcome, Err(Failure::Lost(_))) {
            outcome = in_time(driver.detach(channel, &self.attached)).await;
        }
        if let Err(Failure::Lost(cause)) = outcome { Err(cause) } else { Ok(()) }
    }
}

/// Drops a request. An output has its latest value sent when that can be done.
fn refuse(channel: &Arc<Channel>, ticket: Ticket, status: Status) {
    if channel.take(ticket).is_some() && channel.shape.kind != Kind::Output {
        channel.report(Report::Failed(status, None));
    }
}

fn disable(channel: &Arc<Channel>, cause: String) {
    channel.report(Report::Down(Trouble { subject: channel.block.to_string(), cause }));
}

fn warn_unsafe<'a>(channels: impl IntoIterator<Item = &'a Arc<Channel>>, cause: &str) {
    for channel in channels.into_iter().filter(|channel| channel.safe.is_some()) {
        tracing::warn!("the safe value of {} was not sent: {cause}", channel.block);
    }
}
