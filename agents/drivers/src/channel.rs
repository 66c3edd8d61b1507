//! The bounded queues between one block and its driver.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use tokio::sync::mpsc;
use waterbear_field::{Address, Encoding, Kind, Shape};
use waterbear_st::{Type, Value};

use crate::line::Order;
use crate::lock;

/// The most messages that wait in each direction, and the most words of data (4 MiB).
const ROOM: (usize, usize) = (4096, 1 << 19);
/// The most writes that wait for an output, and for a Modbus client that polls. With more, it would lag behind its
/// logic.
pub(crate) const OUTPUT_ROOM: usize = 16;
const REGISTER_ROOM: usize = 64;
/// A Boolean output waits longer, for a [round](crate::switching) that can be skipped.
const SWITCH_ROOM: usize = 256;

/// A block's STATUS. With any but the first, QO is FALSE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Ok,
    InvalidId,
    Terminated,
    DataTypeError,
    Inhibited,
    NoSocket,
    SendFailed,
    #[cfg_attr(not(any(feature = "modbus", feature = "opcua")), allow(dead_code))]
    ReceiveFailed,
}

impl Status {
    pub(crate) fn text(self) -> &'static str {
        match self {
            Status::Ok => "OK",
            Status::InvalidId => "INVALID_ID",
            Status::Terminated => "TERMINATED",
            Status::DataTypeError => "DATA_TYPE_ERROR",
            Status::Inhibited => "INHIBITED",
            Status::NoSocket => "NO_SOCKET",
            Status::SendFailed => "SEND_FAILED",
            Status::ReceiveFailed => "RECV_FAILED",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Trouble {
    /// The peer, or the block if others still reach that.
    pub(crate) subject: String,
    pub(crate) cause: String,
}

pub(crate) enum Report {
    /// With what the peer has now, if that was read.
    Up(Option<Vec<Value>>),
    Down(Trouble),
    Received(Vec<Value>),
    Sent,
    /// The peer has a value whose confirmation the engine waits for.
    Written,
    /// Its peer sends faster than it is listened to.
    Flooded,
    /// Without a cause if it follows from what has been reported.
    Failed(Status, Option<String>),
}

impl Report {
    fn is_message(&self) -> bool {
        matches!(self, Report::Received(_) | Report::Failed(..))
    }
}

#[derive(Default)]
struct Waiting {
    reports: VecDeque<(Arc<Channel>, Report)>,
    /// The engine has found nothing to take, and has not been woken since.
    asleep: bool,
}

/// What all drivers have for one machine, in the order in which it came.
#[derive(Default)]
pub(crate) struct Inbox {
    waiting: Mutex<Waiting>,
    pub(crate) wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Inbox {
    pub(crate) fn take(&self, wanted: impl Fn(&Channel) -> bool) -> Option<(Arc<Channel>, Report)> {
        let mut waiting = lock(&self.waiting);
        let position = waiting.reports.iter().position(|queued| wanted(&queued.0))?;
        let (channel, report) = waiting.reports.remove(position)?;
        channel.unread.fetch_sub(report.is_message().into(), Relaxed);
        Some((channel, report))
    }

    /// If it has none, the next report wakes the engine.
    pub(crate) fn has(&self, wanted: impl Fn(&Channel) -> bool) -> bool {
        let mut waiting = lock(&self.waiting);
        waiting.asleep = !waiting.reports.iter().any(|queued| wanted(&queued.0));
        !waiting.asleep
    }
}

/// A request's number among its channel's.
pub(crate) type Ticket = u64;

/// What has become of a value that the engine follows.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fate {
    #[default]
    Taken,
    /// The requests from this ticket on have it.
    Latest(Ticket),
    /// Those from the first up to before the second have it.
    Outdated(Ticket, Ticket),
    Missed,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) queue: VecDeque<(Ticket, Vec<Value>)>,
    issued: Ticket,
    /// What the peer should have, for a channel that [restores](Channel::restores).
    pub(crate) latest: Option<Vec<Value>>,
    /// The request that has last changed that, and the last one that the peer has taken.
    changed: Ticket,
    written: Option<Ticket>,
    /// The driver has taken a request out since, which the peer may or may not have.
    is_unsure: bool,
    /// The engine waits to hear of the next write.
    is_awaited: bool,
    fate: Fate,
}

impl Outbox {
    fn has_latest(&self) -> bool {
        let is_quiet = self.queue.is_empty() && !self.is_unsure;
        self.written.is_some_and(|written| written >= self.changed || is_quiet)
    }

    /// Drops what waits, since the latest value is about to be sent in its place. Returns the ticket for that.
    pub(crate) fn skip_to_latest(&mut self) -> Ticket {
        self.queue.clear();
        self.is_unsure = true;
        self.issued
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Posted {
    Queued(Ticket),
    Repeated,
    /// It has taken the place of the one before.
    Overtook,
    Refused,
}

pub(crate) struct Channel {
    pub(crate) block: Arc<str>,
    pub(crate) address: Address,
    pub(crate) shape: Shape,
    pub(crate) safe: Option<Vec<Value>>,
    pub(crate) outbox: Mutex<Outbox>,
    /// Its block has gone, or is getting another channel.
    pub(crate) superseded: AtomicBool,
    /// What is still queued must not be sent.
    pub(crate) cancelled: AtomicBool,
    /// Messages that the inbox had no room for, since the engine last looked.
    pub(crate) dropped: AtomicU64,
    inbox: Weak<Inbox>,
    unread: AtomicUsize,
    room: usize,
}

impl Channel {
    pub(crate) fn new(
        (block, shape, safe): (&Arc<str>, &Shape, Option<Vec<Value>>),
        address: Address,
        latest: Option<Vec<Value>>,
        inbox: &Arc<Inbox>,
    ) -> Channel {
        let words: usize = shape.sent.iter().chain(&shape.received).map(|ty| ty.words() as usize).sum();
        Channel {
            block: block.clone(),
            address,
            shape: shape.clone(),
            safe,
            outbox: Mutex::new(Outbox { latest, ..Outbox::default() }),
            superseded: false.into(),
            cancelled: false.into(),
            dropped: 0.into(),
            inbox: Arc::downgrade(inbox),
            unread: 0.into(),
            room: (ROOM.1 / words.max(1)).clamp(1, ROOM.0),
        }
    }

    /// Whether it sets a state, which a peer that comes back is then given again.
    pub(crate) fn restores(&self) -> bool {
        self.shape.kind == Kind::Output || self.safe.is_some()
    }

    pub(crate) fn is_switch(&self) -> bool {
        self.shape.kind == Kind::Output && self.shape.sent.iter().all(|ty| *ty == Type::BOOL)
    }

    fn post(&self, values: Vec<Value>) -> Posted {
        let (mut outbox, output) = (lock(&self.outbox), self.shape.kind == Kind::Output);
        let (room, overtakes) = match &self.address {
            _ if self.is_switch() => (SWITCH_ROOM, true),
            _ if output => (OUTPUT_ROOM, true),
            Address::Modbus(address) => (REGISTER_ROOM, !address.period.is_zero()),
            _ => (self.room, false),
        };
        let (posted, ticket) = match outbox.queue.back() {
            Some((_, last)) if output && *last == values => return Posted::Repeated,
            Some((ticket, _)) if outbox.queue.len() >= room && overtakes => (Posted::Overtook, *ticket),
            Some(_) if outbox.queue.len() >= room => return Posted::Refused,
            _ => (Posted::Queued(outbox.issued + 1), outbox.issued + 1),
        };
        outbox.queue.pop_back_if(|_| posted == Posted::Overtook);
        if outbox.latest.as_ref() != Some(&values) {
            outbox.changed = ticket;
            outbox.fate =
                if let Fate::Latest(first) = outbox.fate { Fate::Outdated(first, ticket) } else { outbox.fate };
        }
        (outbox.issued, outbox.latest) = (outbox.issued.max(ticket), self.restores().then(|| values.clone()));
        outbox.queue.push_back((ticket, values));
        posted
    }

    /// Posts a request and tells the driver. `None` if that has ended.
    pub(crate) fn submit(
        self: &Arc<Self>,
        values: Vec<Value>,
        orders: &mpsc::UnboundedSender<Order>,
    ) -> Option<Posted> {
        let posted = self.post(values);
        if let Posted::Queued(ticket) = posted {
            orders.send(Order::Send(self.clone(), ticket)).ok()?;
        }
        Some(posted)
    }

    /// Takes a request out for the driver, unless it has been withdrawn.
    pub(crate) fn take(&self, ticket: Ticket) -> Option<Vec<Value>> {
        let mut outbox = lock(&self.outbox);
        let (_, values) = outbox.queue.pop_front_if(|request| request.0 <= ticket)?;
        outbox.is_unsure = true;
        Some(values)
    }

    /// The peer has taken a request.
    pub(crate) fn note_written(self: &Arc<Self>, ticket: Ticket) {
        let mut outbox = lock(&self.outbox);
        (outbox.written, outbox.is_unsure) = (Some(ticket), false);
        outbox.fate = match outbox.fate {
            Fate::Outdated(_, end) if ticket >= end => Fate::Missed,
            Fate::Latest(first) | Fate::Outdated(first, _) if ticket >= first => Fate::Taken,
            fate => fate,
        };
        let is_awaited = std::mem::take(&mut outbox.is_awaited);
        drop(outbox);
        if is_awaited {
            self.report(Report::Written);
        }
    }

    /// Whether the peer has taken the latest value. If not, the next write is reported.
    pub(crate) fn is_written(&self) -> bool {
        let mut outbox = lock(&self.outbox);
        outbox.is_awaited = !outbox.has_latest();
        !outbox.is_awaited
    }

    /// Notes the latest value, for [`Self::has_missed`].
    pub(crate) fn follow(&self) {
        let mut outbox = lock(&self.outbox);
        outbox.fate = if outbox.has_latest() { Fate::Taken } else { Fate::Latest(outbox.changed) };
    }

    /// Whether the peer has taken a later value, and never the one that was noted.
    pub(crate) fn has_missed(&self) -> bool {
        lock(&self.outbox).fate == Fate::Missed
    }

    pub(crate) fn awaits(&self, ticket: Ticket) -> bool {
        lock(&self.outbox).queue.front().is_some_and(|request| request.0 <= ticket)
    }

    /// Takes the last request back, unless the driver has it. `before` is the value that then stands.
    pub(crate) fn withdraw(&self, ticket: Ticket, before: &Option<Vec<Value>>) -> bool {
        let mut outbox = lock(&self.outbox);
        let is_withdrawn = outbox.queue.pop_back_if(|request| request.0 == ticket).is_some();
        if is_withdrawn {
            outbox.latest.clone_from(before);
        }
        is_withdrawn
    }

    pub(crate) fn is_full(&self) -> bool {
        self.unread.load(Relaxed) >= self.room
    }

    /// If too many of its messages wait, the oldest makes room, so that the block always gets the latest.
    pub(crate) fn report(self: &Arc<Self>, report: Report) {
        let Some(inbox) = self.inbox.upgrade() else { return };
        let mut waiting = lock(&inbox.waiting);
        if report.is_message() && self.is_full() {
            let oldest =
                waiting.reports.iter().position(|queued| Arc::ptr_eq(&queued.0, self) && queued.1.is_message());
            oldest.and_then(|position| waiting.reports.remove(position));
            self.dropped.fetch_add(1, Relaxed);
        } else {
            self.unread.fetch_add(report.is_message().into(), Relaxed);
        }
        waiting.reports.push_back((self.clone(), report));
        let asleep = std::mem::take(&mut waiting.asleep);
        drop(waiting);
        inbox.wake.get().filter(|_| asleep).inspect(|wake| wake());
    }

    /// For the protocols that carry bytes.
    pub(crate) fn encoding(&self) -> Encoding {
        match self.address {
            Address::Ip { encoding, .. } | Address::Mqtt { encoding, .. } => encoding,
            _ => Encoding::Asn1,
        }
    }

    /// Bytes that are one whole message.
    pub(crate) fn deliver(self: &Arc<Self>, bytes: &[u8]) {
        self.report(match self.encoding().decode(bytes, &self.shape.received) {
            Ok(values) => Report::Received(values),
            Err(error) => Report::Failed(Status::DataTypeError, Some(error.to_string())),
        });
    }
}
