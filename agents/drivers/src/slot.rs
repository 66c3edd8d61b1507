//! One block's state on the engine's side: what INIT and REQ do, and which events its driver's reports become.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;
use waterbear_engine::Stimulus;
use waterbear_field::{Address, Kind, Terminal};
use waterbear_model::Port;
use waterbear_st::Value;

use crate::channel::{Channel, Inbox, Posted, Report, Status, Trouble};
use crate::drivers::Drivers;
use crate::ledger::Ledger;
use crate::line::{Order, Parting};
use crate::local::Group;
use crate::lock;
use crate::pace::MESSAGES_A_SECOND;
use crate::peer::Peer;
use crate::switching::Switching;

/// The most output events that wait for the end of a chain.
const MAX_ANSWERS: usize = 1 << 16;

/// Gives an input's value, or what an output has last sent.
pub(crate) type Read<'a> = &'a dyn Fn(Port) -> Value;

#[derive(Clone, Copy)]
enum Event {
    Initialised,
    Confirmation,
    Indication,
}

/// An output event, in terms that outlast a change of the program.
pub(crate) struct Answer {
    pub(crate) block: Arc<str>,
    event: Event,
    status: Status,
    values: Vec<Value>,
}

impl Answer {
    /// `None` if the block has no such event.
    pub(crate) fn stimulus(self, Terminal { ports, shape, status, .. }: &Terminal) -> Option<Stimulus> {
        let event = match self.event {
            Event::Initialised => ports.initialised,
            Event::Confirmation => ports.confirmation,
            Event::Indication => ports.indication,
        }?;
        let good = Value::scalar(waterbear_st::Elementary::Bool, (self.status == Status::Ok).into());
        let text = status.as_ref().and_then(|ty| Value::from_text(ty, self.status.text()));
        let data = ports.received.iter().zip(&shape.received).zip(self.values);
        let data = data.filter_map(|((port, ty), value)| {
            Some((*port, if value.ty == *ty { value } else { value.converted(ty)? }))
        });
        let values = ports.qo.map(|qo| (qo, good)).into_iter().chain(ports.status.zip(text)).chain(data);
        Some(Stimulus { events: vec![event], values: values.collect() })
    }
}

enum Way {
    Local(Arc<Group>),
    /// With the peer's name.
    Line(mpsc::UnboundedSender<Order>, String),
}

pub(crate) struct Link {
    channel: Arc<Channel>,
    way: Way,
}

impl Link {
    fn latest(&self) -> Option<Vec<Value>> {
        lock(&self.channel.outbox).latest.clone()
    }

    pub(crate) fn close(self, parting: Parting) {
        match self.way {
            Way::Line(orders, _) => drop(orders.send(Order::Detach(self.channel, parting))),
            Way::Local(group) => {
                group.leave(&self.channel);
                self.channel.safe.iter().filter(|_| parting == Parting::Safe).for_each(|safe| group.publish(safe));
            }
        }
    }
}

/// What all the blocks of a machine share.
#[derive(Default)]
pub(crate) struct Context {
    pub(crate) drivers: Drivers,
    pub(crate) device: String,
    /// Only local communication works. The other blocks are environment.
    pub(crate) offline: bool,
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) answers: VecDeque<Answer>,
    pub(crate) ledger: Ledger,
    /// By peer. No round is skipped across a block's opening or closing, since those write too.
    pub(crate) switching: HashMap<String, Switching>,
    /// They are closed once their successors are open, so that a connection outlasts the change.
    pub(crate) retired: Vec<(Link, Parting)>,
}

pub(crate) struct Slot {
    pub(crate) terminal: Terminal,
    /// The program has changed since it last looked at its block.
    pub(crate) unsettled: bool,
    /// It has had no request yet, so its block may have been initialised on another device.
    fresh: bool,
    /// The ID that it was initialised with.
    id: Option<String>,
    link: Option<Link>,
    /// `None` until the driver has reported.
    up: Option<bool>,
    trouble: Option<Trouble>,
    /// INIT events that wait for that.
    unanswered: usize,
    /// The QO of its last INITO.
    announced: bool,
    /// An input's value, or else what it has last sent while it is fenced.
    image: Option<Vec<Value>>,
    /// An output's values when it was opened, or last had a request.
    seen: Option<Vec<Value>>,
}

fn is_true(port: Option<Port>, read: Read) -> bool {
    port.is_none_or(|port| read(port).bits() != 0)
}

impl Slot {
    pub(crate) fn new(terminal: Terminal) -> Slot {
        let (id, link, up, trouble, image, seen) = Default::default();
        Slot {
            terminal,
            unsettled: true,
            fresh: true,
            id,
            link,
            up,
            trouble,
            unanswered: 0,
            announced: false,
            image,
            seen,
        }
    }

    /// Its peer and what is wrong, unless it has no line.
    pub(crate) fn state(&self) -> Option<(&str, Option<&str>)> {
        let Way::Line(_, peer) = &self.link.as_ref()?.way else { return None };
        let connecting = self.up.is_none().then_some("it is connecting");
        Some((peer, self.trouble.as_ref().map(|trouble| &*trouble.cause).or(connecting)))
    }

    /// Whether its peer has taken its latest value.
    pub(crate) fn is_written(&self) -> bool {
        self.link.as_ref().is_some_and(|link| matches!(link.way, Way::Local(_)) || link.channel.is_written())
    }

    pub(crate) fn channel(&self) -> Option<&Channel> {
        self.link.as_ref().map(|link| &*link.channel)
    }

    fn answer(&self, event: Event, status: Status, values: Vec<Value>, context: &mut Context) {
        let block = self.terminal.name.clone();
        if context.answers.len() < MAX_ANSWERS {
            context.answers.push_back(Answer { block, event, status, values });
        } else {
            context.ledger.lose(&block, 1, "too many of its events wait for a chain to end, so one was dropped");
        }
    }

    fn initialised(&mut self, status: Status, context: &mut Context) {
        self.announced = status == Status::Ok;
        self.answer(Event::Initialised, status, Vec::new(), context);
    }

    fn own_id(&self, read: Read) -> String {
        self.terminal.full_id(&self.terminal.ports.id.and_then(|port| read(port).text()).unwrap_or_default())
    }

    fn is_environment(&self, read: Read, context: &Context) -> bool {
        context.offline && !self.own_id(read).starts_with("loc[")
    }

    /// Opens a block that needs no INIT or has had it elsewhere or under another name, and one whose ID, types or safe
    /// values have changed.
    pub(crate) fn settle(&mut self, read: Read, context: &mut Context) {
        if !std::mem::take(&mut self.unsettled) {
            return;
        }
        let Terminal { ports, shape, safe, .. } = &self.terminal;
        let was_open = match ports.status {
            Some(status) => is_true(ports.qi, read) && read(status).bits() != 0,
            None => is_true(ports.qo, read) && ports.qo.is_some(),
        };
        let relieves = || {
            let address = Address::parse(&self.own_id(read), shape).ok().filter(|_| shape.kind == Kind::Output);
            context.retired.iter().any(|(link, _)| Some(&link.channel.address) == address.as_ref())
        };
        let wanted = self.id.is_some() || self.fresh && (ports.init.is_none() || was_open || relieves());
        let fits = self.link.as_ref().is_some_and(|link| link.channel.shape == *shape && link.channel.safe == *safe);
        if std::mem::take(&mut self.fresh) {
            self.announced = is_true(ports.qo, read) && ports.init.is_some();
        }
        if self.is_environment(read, context) {
            self.shut(Parting::Superseded, context);
        } else if wanted && !(fits && self.id == Some(self.own_id(read))) {
            self.open(read, context);
        }
    }

    fn outputs(&self, read: Read) -> Option<Vec<Value>> {
        (self.terminal.shape.kind == Kind::Output).then(|| self.terminal.ports.sent.iter().copied().map(read).collect())
    }

    /// Writes the values of an open output if a new version has changed them, as by a parameter.
    pub(crate) fn catch_up(&mut self, read: Read, context: &mut Context) {
        let is_changed = self.link.is_some() && self.seen.is_some() && self.seen != self.outputs(read);
        if let Some(request) = self.terminal.ports.request.filter(|_| is_changed) {
            self.impose(request, read, context);
        }
    }

    fn open(&mut self, read: Read, context: &mut Context) {
        self.seen = self.seen.take().filter(|_| self.link.is_some()).or_else(|| self.outputs(read));
        let (id, earlier) = (self.own_id(read), self.link.as_ref().and_then(Link::latest).or(self.image.take()));
        self.retire(Parting::Superseded, context);
        let connected = self.connect(&id, earlier, read, context);
        (self.id, self.up) = (Some(id), None);
        self.image = (self.terminal.shape.kind == Kind::Input)
            .then(|| self.terminal.ports.received.iter().copied().map(read).collect());
        match connected {
            Ok(link) => self.link = Some(link),
            Err(cause) => {
                context.ledger.fault(&self.terminal.name, &format!("it cannot connect: {cause}"));
                self.forget_trouble("is no longer used", context);
                self.tell(Status::InvalidId, context);
            }
        }
    }

    fn connect(&self, id: &str, earlier: Option<Vec<Value>>, read: Read, context: &Context) -> Result<Link, String> {
        let Terminal { shape, ports, safe, .. } = &self.terminal;
        let address = Address::parse(id, shape)?;
        // An output that takes the place of another goes on from that one's value.
        let predecessor = || context.retired.iter().find(|retired| retired.0.channel.address == address)?.0.latest();
        let fits = |values: &Vec<Value>| {
            values.iter().map(|value| &value.ty).eq(&shape.sent) && (shape.kind == Kind::Output || safe.is_some())
        };
        let present = || (shape.kind == Kind::Output).then(|| ports.sent.iter().copied().map(read).collect());
        let latest = earlier.or_else(predecessor).filter(fits).or_else(present);
        let channel =
            Arc::new(Channel::new((&self.terminal.name, shape, safe.clone()), address, latest.clone(), &context.inbox));
        let way = match (&channel.address, Peer::of(&channel)) {
            (Address::Local(name), _) => {
                let group = context.drivers.groups().join(&context.device, name, &channel)?;
                latest.inspect(|values| group.publish(values));
                channel.report(Report::Up(None));
                Way::Local(group)
            }
            (_, peer) => {
                let line = peer.and_then(|peer| Some((context.drivers.line(&peer)?, peer.to_string())));
                let (orders, peer) = line.ok_or("its device is stopping")?;
                let _ = orders.send(Order::Attach(channel.clone()));
                Way::Line(orders, peer)
            }
        };
        Ok(Link { channel, way })
    }

    fn retire(&mut self, parting: Parting, context: &mut Context) {
        context.switching.clear();
        let link = self.link.take().inspect(|link| link.channel.superseded.store(true, Relaxed));
        context.retired.extend(link.map(|link| (link, parting)));
    }

    fn forget_trouble(&mut self, how: &str, context: &mut Context) {
        self.trouble.take().inspect(|trouble| context.ledger.clear(trouble, how));
    }

    /// Until the next INIT.
    pub(crate) fn shut(&mut self, parting: Parting, context: &mut Context) {
        self.retire(parting, context);
        self.forget_trouble("is no longer used", context);
        (0..std::mem::take(&mut self.unanswered)).for_each(|_| self.initialised(Status::Terminated, context));
        (self.id, self.up, self.image) = (None, None, None);
    }

    /// Until it is settled again. What it has not sent yet is dropped, so that the safe value is not held up.
    pub(crate) fn fence(&mut self, context: &mut Context) {
        if let Some(link) = &self.link {
            link.channel.cancelled.store(true, Relaxed);
            (self.image, self.unsettled) = (link.latest(), true);
            self.retire(Parting::Safe, context);
        }
    }

    /// As [`Self::request`] for an output pin, but with no confirmation.
    pub(crate) fn impose(&mut self, event: Port, read: Read, context: &mut Context) {
        self.settle(read, context);
        let answers = context.answers.len();
        self.request(event, read, context);
        context.answers.truncate(answers);
    }

    pub(crate) fn request(&mut self, event: Port, read: Read, context: &mut Context) {
        let init = Some(event) == self.terminal.ports.init;
        self.fresh &= !init;
        self.settle(read, context);
        if Some(event) == self.terminal.ports.request {
            self.seen = self.outputs(read);
        }
        let (qi, Terminal { ports, shape, .. }) = (is_true(self.terminal.ports.qi, read), &self.terminal);
        let status = match self.up {
            Some(true) => Status::Ok,
            _ => Status::NoSocket,
        };
        match (init, qi) {
            _ if self.is_environment(read, context) || !init && Some(event) != ports.request => {}
            (true, false) => {
                self.shut(Parting::Safe, context);
                self.initialised(Status::Terminated, context);
            }
            (true, true) if status == Status::Ok => self.initialised(status, context),
            (true, true) => {
                self.unanswered += 1;
                if self.link.is_none() || self.id != Some(self.own_id(read)) {
                    self.open(read, context);
                } else if self.up.is_some() {
                    self.tell(self.unreachable(), context);
                }
            }
            (false, false) => self.answer(Event::Confirmation, Status::Inhibited, Vec::new(), context),
            (false, true) => match shape.kind {
                Kind::Subscribe => {}
                Kind::Input => {
                    self.answer(Event::Confirmation, status, self.image.clone().unwrap_or_default(), context)
                }
                _ => self.send(ports.sent.iter().copied().map(read).collect(), status, context),
            },
        }
    }

    /// `status` is that of its link.
    fn send(&self, values: Vec<Value>, status: Status, context: &mut Context) {
        let (name, output) = (&self.terminal.name, self.terminal.shape.kind == Kind::Output);
        let confirmation = match &self.link {
            None => Some(Status::NoSocket),
            Some(Link { channel, way: Way::Local(group) }) => {
                group.publish(&values);
                lock(&channel.outbox).latest = Some(values);
                Some(Status::Ok)
            }
            Some(Link { channel, way: Way::Line(orders, peer) }) => {
                let (posted, skipped) = match channel.is_switch() {
                    true => context.switching.entry(peer.clone()).or_default().post(channel, values, orders),
                    false => (channel.submit(values, orders), 0),
                };
                let skipped = skipped + usize::from(posted == Some(Posted::Overtook));
                if skipped > 0 && status == Status::Ok {
                    let cause = "it writes faster than its peer takes it, so a value was skipped";
                    context.ledger.lose(name, skipped as u64, cause);
                }
                match posted {
                    None => Some(Status::NoSocket),
                    Some(Posted::Refused) => {
                        context.ledger.lose(
                            name,
                            1,
                            "it sends faster than its peer takes it, so a message was refused",
                        );
                        Some(Status::SendFailed)
                    }
                    Some(_) => output.then_some(status),
                }
            }
        };
        confirmation.inspect(|status| self.answer(Event::Confirmation, *status, Vec::new(), context));
    }

    /// The STATUS for an INIT that finds no peer. FORTE has one only for plain sockets.
    fn unreachable(&self) -> Status {
        let plain = self.link.as_ref().is_some_and(|link| matches!(link.channel.address, Address::Ip { .. }));
        if plain { Status::InvalidId } else { Status::NoSocket }
    }

    /// Answers the INIT events that wait, or else announces a change.
    fn tell(&mut self, status: Status, context: &mut Context) {
        let good = status == Status::Ok;
        match std::mem::take(&mut self.unanswered) {
            0 if self.terminal.announces && good != self.announced => {
                self.initialised(if good { status } else { Status::Terminated }, context)
            }
            waiting => (0..waiting).for_each(|_| self.initialised(status, context)),
        }
    }

    fn come_up(&mut self, context: &mut Context) {
        if self.up.replace(true) != Some(true) {
            self.forget_trouble("is up again", context);
            self.state().inspect(|state| context.ledger.greet(state.0));
            self.tell(Status::Ok, context);
        }
    }

    fn go_down(&mut self, trouble: Trouble, context: &mut Context) {
        if self.trouble.as_ref().is_none_or(|known| known.subject != trouble.subject) {
            self.forget_trouble("has another trouble now", context);
            context.ledger.enter(&trouble);
        }
        (self.up, self.trouble) = (Some(false), Some(trouble));
        self.tell(self.unreachable(), context);
    }

    fn receive(&mut self, values: Vec<Value>, context: &mut Context) {
        if self.terminal.shape.kind == Kind::Input {
            self.come_up(context);
            if self.image.replace(values.clone()).is_some_and(|old| old == values && !old.is_empty()) {
                return;
            }
        }
        self.answer(Event::Indication, Status::Ok, values, context);
    }

    /// The channel may be one that it has closed.
    pub(crate) fn hear(&mut self, channel: &Arc<Channel>, report: Report, context: &mut Context) {
        let current = self.link.as_ref().is_some_and(|link| Arc::ptr_eq(&link.channel, channel));
        let continued = self.link.as_ref().is_some_and(|link| link.channel.address == channel.address);
        match report {
            Report::Sent => self.answer(Event::Confirmation, Status::Ok, Vec::new(), context),
            Report::Flooded => {
                let cause = format!(
                    "its peer sends more than {MESSAGES_A_SECOND} messages a second; the rest wait or are lost"
                );
                context.ledger.fault(&self.terminal.name, &cause);
            }
            Report::Failed(_, cause) if self.terminal.shape.kind.is_pin() => {
                let subject = self.terminal.name.to_string();
                cause
                    .filter(|_| current)
                    .into_iter()
                    .for_each(|cause| self.go_down(Trouble { subject: subject.clone(), cause }, context));
            }
            Report::Failed(status, cause) => {
                cause.inspect(|cause| context.ledger.fault(&self.terminal.name, cause));
                self.answer(Event::Confirmation, status, Vec::new(), context);
            }
            Report::Received(values) if continued && channel.shape == self.terminal.shape => {
                self.receive(values, context)
            }
            Report::Up(values) if current => {
                self.come_up(context);
                values.into_iter().for_each(|values| self.receive(values, context));
            }
            Report::Down(trouble) if current => self.go_down(trouble, context),
            Report::Received(_) | Report::Up(_) | Report::Down(_) | Report::Written => {}
        }
    }
}
