//! Enforcers and monitors: basic blocks that run at the moment an event is sent or arrives, and take no turn in the queue.

use std::sync::Arc;

use waterbear_model::{BlockType, Body, Code, Diagnostic, Diagnostics, Library, Port, PortKind, VariableDeclaration};
use waterbear_st::Type;

use crate::clock::{BoundClock, Clock};
use crate::compile::BlockCode;
use crate::probe::Pace;
use crate::program::{CARRIED, Move, Program, span};
use crate::resumption::Resumption;

/// The variable in which an enforcer counts its buffered events. While it is 0, entering a waiting state does nothing.
pub const BUFFER_COUNT: &str = "BufferCount";
/// The input event that an enforcer gets, if it has one, when it is put in place.
pub const ENTER: &str = "ENTER";
/// The input event that an enforcer gets, if it has one, before it is taken out.
pub const LEAVE: &str = "LEAVE";
/// The internal variable that an enforcer sets when it has no room for an event.
pub const BUFFER_FULL: &str = "BufferFull";
/// The input event on which an enforcer sends what it has become free to send.
pub const SETTLE: &str = "SETTLE";
/// The output event by which an enforcer says that it has kept an event back, or changed or added one.
pub const HOLDS: &str = "HOLDS";
/// The output event by which an enforcer says that it has withdrawn a command.
pub const WITHDRAWS: &str = "WITHDRAWS";
/// The internal variable that holds the position of the rule behind [`HOLDS`] or [`WITHDRAWS`].
pub const RULE: &str = "Rule";
/// The internal variable in which an enforcer of rules counts the commands that wait.
pub const HELD: &str = "Held";
/// The start of the name of a variable by which an enforcer waits for a release. A key and `_NUMBER` follow. A new enforcer
/// begins with such a variable set if an earlier one has set any with the same key.
pub const RELEASE_LATCH: &str = "Release_";
/// The start of the name of an input event by which an enforcer that spans devices loses its word from the others, or gets
/// that back. Links can do either at any time, so a model of the whole plant sends it between any two chains.
pub const TOGGLE: &str = "TOGGLE_";
/// The input event on which such an enforcer takes each command that differs from what its receivers have for one that
/// waits for word.
pub const GATHER: &str = "GATHER";
/// The start of the name of the variable in which an enforcer has the position of the step that is due in a sequence. The
/// sequence's name follows. A new enforcer begins with what the monitor of an `order` of that name has.
pub const DUE: &str = "Due_";
/// The variable that a wired monitor is given, to keep its verdict in.
const ALARM: &str = "WaterbearAlarm";

/// What an attachment does with the events that it gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The attachment decides which events pass. Its n-th input and output event stand for the n-th of `events`, and
    /// its n-th input and output for the n-th of `data`.
    Enforcer,
    /// The attachment watches a goal or an assumption. Unless it has a [`Wiring`], its inputs follow what `data` sends
    /// or samples, and its first input event comes with each change. Its second state and its first output event mean
    /// "violated", and the first state and second event the opposite.
    Monitor,
}

/// How a monitor says that its goal is violated. Each number is a position among its ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    /// The monitor sends this Boolean output as true, and the goal is violated until it sends it as false.
    Output(usize),
    /// The monitor sends output events.
    Events {
        /// The output event that says that the goal is violated.
        raise: usize,
        /// The output event that takes the alarm back, if there is one.
        clear: Option<usize>,
    },
}

/// The connections of any basic block that serves as a monitor. It samples as other blocks do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wiring {
    /// Events of the system, each with the position of the input event that it reaches.
    pub triggers: Vec<(Port, usize)>,
    /// For each of the attachment's `data`, the position of the input that it reaches.
    pub inputs: Vec<usize>,
    /// The position of an input event that the monitor gets when it is put in place.
    pub init: Option<usize>,
    /// How the monitor says that its goal is violated.
    pub alarm: Alarm,
    /// Whether the monitor's alarm tells of the past alone, so that an enforcer that is switched in may take it back.
    pub rearmable: bool,
}

/// An enforcer or a monitor, with the ports of the system that it is attached to.
#[derive(Clone, Debug)]
pub struct Attachment {
    /// The attachment's name. A monitor has that of its goal or assumption.
    pub name: String,
    /// Whether the attachment is an enforcer or a monitor.
    pub role: Role,
    /// The basic block type that the attachment runs.
    pub ty: Arc<BlockType>,
    /// The events of the system that pass through an enforcer.
    pub events: Vec<Port>,
    /// The data ports of the system whose values the attachment gets.
    pub data: Vec<Port>,
    /// The connections of a monitor that is an ordinary basic block.
    pub wiring: Option<Wiring>,
    /// How an enforcer finds its state when it is switched into a running plant.
    pub resumption: Resumption,
}

impl Attachment {
    /// The position of the input that the n-th of its `data` reaches.
    pub(crate) fn input(&self, data: usize) -> usize {
        self.wiring.as_ref().map_or(data, |wiring| wiring.inputs[data])
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Attached {
    pub(crate) attachment: Attachment,
    /// Its position in [`Program::blocks`].
    pub(crate) block: u32,
    /// Moves from the sent values of all its data to its inputs.
    pub(crate) samples: Vec<Move>,
    pub(crate) events: Vec<Tap>,
    /// The offset of the word that says whether a monitor's goal is violated.
    pub(crate) alarm: u32,
    /// A monitor that is never run.
    pub(crate) silent: bool,
    /// A monitor that watches an assumption.
    pub(crate) assumed: bool,
    /// An enforcer without [`HOLDS`], whose interventions the machine is to find out and report.
    pub(crate) watched: bool,
    pub(crate) clocks: Vec<BoundClock>,
    /// What each of its output events asks of the machine.
    pub(crate) requests: Vec<Option<Request>>,
    /// The position of [`SETTLE`], and the offset of [`RULE`].
    pub(crate) settle: Option<u32>,
    pub(crate) rule: Option<u32>,
    pub(crate) pace: Option<Arc<Pace>>,
}

/// An output event of an attachment that is meant for the machine.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Request {
    /// With the clock's position among the attachment's.
    Start(usize),
    Stop(usize),
    Report {
        withdraws: bool,
    },
}

impl Request {
    fn named(name: &str, clocks: &[BoundClock], role: Role) -> Option<Request> {
        let clock = |suffix| clocks.iter().position(|bound| bound.clock.part(suffix) == name);
        match (name, role) {
            (HOLDS | WITHDRAWS, Role::Enforcer) => Some(Request::Report { withdraws: name == WITHDRAWS }),
            _ => clock(Clock::START).map(Request::Start).or_else(|| clock(Clock::STOP).map(Request::Stop)),
        }
    }
}

/// The offset of [`RULE`], if this output event of a block is a report.
pub(crate) fn reported_rule(code: &BlockCode, output: usize) -> Option<u32> {
    let is_report = matches!(&*code.ty.signature.event_outputs[output].name, HOLDS | WITHDRAWS);
    code.internals.iter().find(|variable| is_report && variable.name == RULE).map(|variable| variable.offset)
}

/// An enforcer's ports for one event.
#[derive(Clone, Debug)]
pub(crate) struct Tap {
    /// As [`Program::tap_index`] gives it.
    pub(crate) output: u32,
    /// For each value that the event is WITH: the addresses of the enforcer's input and output, and its size.
    pub(crate) data: Vec<(usize, usize, usize)>,
    /// For each of those values, the address that the system has it at.
    pub(crate) places: Vec<usize>,
}

impl Tap {
    /// The address in the enforcer's inputs that stands for an address within one of the event's values.
    #[inline]
    pub(crate) fn entrance(&self, address: usize) -> Option<usize> {
        let mut values = self.places.iter().zip(&self.data);
        values.find_map(|(place, (input, _, words))| {
            address.checked_sub(*place).filter(|at| at < words).map(|at| input + at)
        })
    }

    /// Whether two events are the same, or have a value in common.
    pub(crate) fn overlaps(&self, other: &Tap) -> bool {
        self.output == other.output || self.data.iter().any(|value| other.data.contains(value))
    }
}

impl Program {
    /// The program's enforcers and monitors, in the order in which they were attached.
    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.attached.iter().map(|attached| &attached.attachment)
    }

    /// Adds an enforcer after those already there, or a monitor. A monitor sees what has passed every enforcer.
    pub fn attach(&mut self, attachment: Attachment, library: &Library) -> Result<(), Diagnostics> {
        if let Some(flaw) = attachment.resumption.flaw(self) {
            let message = format!("in {}: {flaw}", attachment.name);
            return Err(Diagnostic::new(Code::Contract, &attachment.ty.at, message).into());
        }
        let (mut definition, clocks) = (attachment.ty.clone(), Clock::all_of(&attachment.ty));
        if (attachment.wiring.is_some() || !clocks.is_empty())
            && let Body::Basic(basic) = &mut Arc::make_mut(&mut definition).body
        {
            let alarm = VariableDeclaration { name: ALARM.into(), ty: "BOOL".into(), ..Default::default() };
            basic.variables.extend(attachment.wiring.is_some().then_some(alarm));
            basic.variables.extend(clocks.iter().flat_map(Clock::bookkeeping));
        }
        let ty = Arc::new(library.resolve(definition));
        ty.diagnostics.or(())?;
        let types = |kind| ty.signature.data(kind).iter().map(|port| port.initial.ty.clone()).collect::<Vec<Type>>();
        let (inputs, outputs) = (types(PortKind::Input), types(PortKind::Output));
        let code = Arc::new(BlockCode::new(library, &ty, &inputs, &outputs));
        code.diagnostics.or(())?;
        let data = attachment.data.iter().enumerate();
        let fits = |types: &[Type]| {
            data.clone().all(|(at, port)| types.get(attachment.input(at)) == Some(self.type_of(*port)))
        };
        let misfit = || {
            Diagnostic::new(
                Code::Integration,
                &attachment.ty.at,
                format!("the ports of {} do not match the system's", attachment.name),
            )
        };
        if !fits(&inputs) || (attachment.role == Role::Enforcer && !fits(&outputs)) {
            return Err(misfit().into());
        }
        let pace = self.pace(&attachment, &code).map_err(|_| misfit())?;
        let (position, block, base) = (self.attached.len() as u32, self.blocks.len() as u32, self.initial.len() as u32);
        let sample = |(at, port): (usize, &Port)| {
            let input = &code.inputs[attachment.input(at)];
            Move::plain(self.address(*port), base + input.offset, input.ty.words())
        };
        let samples = data.map(sample).collect();
        let tap = |event: &Port| {
            let slot = |port| {
                let at = attachment.data.iter().position(|data_port| *data_port == port)?;
                let (input, output) = (&code.inputs[at], &code.outputs[at]);
                Some(((base + input.offset) as usize, (base + output.offset) as usize, input.ty.words() as usize))
            };
            Some(Tap {
                output: self.tap_index(*event),
                data: self.flat().with(*event).map(slot).collect::<Option<_>>()?,
                places: self.flat().with(*event).map(|port| self.address(port) as usize).collect(),
            })
        };
        let events: Vec<Tap> = attachment.events.iter().map(tap).collect::<Option<_>>().ok_or_else(misfit)?;
        for (at, event) in (0..).zip(&attachment.events) {
            self.add_enforcer(*event, (position, at));
        }
        if attachment.role == Role::Monitor {
            let heard: Vec<Port> = match &attachment.wiring {
                Some(wiring) => wiring.triggers.iter().map(|(event, _)| *event).collect(),
                None => attachment.data.iter().flat_map(|port| self.flat().carriers(*port)).collect(),
            };
            for event in heard {
                let monitors = &mut self.listeners_mut(event).monitors;
                if monitors.last() != Some(&position) {
                    monitors.push(position);
                }
            }
        }
        let offset =
            |name| code.internals.iter().find(|variable| variable.name == name).map(|variable| variable.offset);
        let (role, signature) = (attachment.role, &code.ty.signature);
        let clocks = self.add_clocks(clocks, &code, role, base);
        self.paced.extend(pace.is_some().then_some(position as usize));
        self.attached.push(Attached {
            pace,
            block,
            samples,
            events,
            alarm: offset(ALARM).unwrap_or(0),
            silent: false,
            assumed: role == Role::Monitor && self.boundary.assumptions.contains(&attachment.name),
            watched: false,
            requests: signature.event_outputs.iter().map(|event| Request::named(&event.name, &clocks, role)).collect(),
            settle: signature.find(PortKind::EventInput, SETTLE).map(|event| event as u32),
            rule: offset(RULE),
            clocks,
            attachment,
        });
        self.add_block(code);
        self.native = None;
        Ok(())
    }

    fn add_enforcer(&mut self, event: Port, ports: (u32, u32)) {
        self.listeners_mut(event).enforcers.push(ports);
        if event.kind.is_input() {
            return;
        }
        let measured: Vec<bool> =
            self.flat().with(event).map(|port| self.boundary.measurements.contains(&port)).collect();
        if measured.contains(&true) {
            self.listeners_mut(event).measured = measured;
        }
        // A watched input must get what the enforcer has let through, and not what its source sends after that.
        let index = self.event_index(event) as usize;
        let is_watched = |target: &u32| {
            self.inputs[(target & !CARRIED) as usize]
                .attached
                .as_ref()
                .is_some_and(|listeners| !listeners.monitors.is_empty())
        };
        self.outputs[index].carries |= span(&self.targets, &self.outputs[index].targets).iter().any(is_watched);
    }

    /// Has [`crate::Observer::sampled`] told of an input event.
    pub fn report_sampling(&mut self, event: Port) {
        self.listeners_mut(event);
        self.native = None;
    }

    /// Has [`crate::Observer::intervened`] told of what the enforcer of this name does, even if that says nothing itself.
    pub fn watch_enforcer(&mut self, name: &str) {
        let is_meant = |attachment: &Attachment| attachment.role == Role::Enforcer && attachment.name == name;
        for attached in self.attached.iter_mut().filter(|attached| is_meant(&attached.attachment)) {
            attached.watched = attached.rule.is_none();
            self.native = None;
        }
    }

    /// The address that a value from outside goes to. An enforcer at a pin gets it in the place of the pin's input.
    pub fn entrance(&self, port: Port) -> usize {
        let guarded = |event: Port| {
            self.inputs[self.event_index(event) as usize]
                .attached
                .as_ref()?
                .first_tap(self)?
                .entrance(self.address(port) as usize)
        };
        let possible = port.kind.is_input() && !self.attached.is_empty();
        let diverted = possible.then(|| self.flat().carriers(port).find_map(guarded)).flatten();
        diverted.unwrap_or(self.variable_address(port) as usize)
    }
}
