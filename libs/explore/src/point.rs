//! A state, taken apart.
//!
//! Its bytes are the slice, the zone if timers fire by their durations, the lanes if there are any, and the rest of the
//! chain if it is in the middle of one.

use std::collections::VecDeque;

use waterbear_engine::{Machine, Precedence, Route, Time, Transit};

use crate::model::{Model, Queues};
use crate::packing::{append, numbers};
use crate::zone::Zone;

/// Each chain runs at this time. A timer's word is then [`UNTOUCHED`], or [`DUE`] plus the duration it was started
/// with.
pub const NOW: Time = Time(1);
/// The word of a running timer that the chain has not started anew.
pub const UNTOUCHED: u64 = 1;
/// The word of a timer that is due at [`NOW`].
pub const DUE: u64 = 2;

/// In a lane, it stands before the messages that may arrive in any order, and again and again.
const FLOOD: [u64; 1] = [u64::MAX];

pub(crate) fn is_flood(message: &[u64]) -> bool {
    message == FLOOD
}

/// A chain that tasks can interrupt. Both numbers are positions among the tasks.
#[derive(Clone, Copy)]
pub(crate) struct Frame {
    /// Those before this one can.
    pub(crate) rank: usize,
    /// Those before this one have had their turn since its last activation.
    pub(crate) floor: usize,
}

/// The rest of a chain.
#[derive(Default)]
pub(crate) struct Middle {
    /// What the witness must remember.
    pub(crate) notes: Vec<u64>,
    pub(crate) frames: Vec<Frame>,
    pub(crate) backlog: Vec<u64>,
}

/// One state of a model, unpacked.
#[derive(Default)]
pub struct Point {
    words: Vec<u64>,
    /// For each timer that runs, its clock in the zone.
    pub(crate) clocks: Vec<Option<usize>>,
    /// The precedence of each timer that runs.
    pub(crate) precedences: Vec<Precedence>,
    /// Whether each timer that runs must wait for an older one of its clock.
    pub(crate) queued: Vec<bool>,
    pub(crate) zone: Zone,
    pub(crate) transit: Transit,
    pub(crate) middle: Option<Middle>,
}

fn counted(numbers: &mut impl Iterator<Item = u64>) -> Vec<u64> {
    let count = numbers.next().unwrap_or(0);
    numbers.take(count as usize).collect()
}

fn append_counted(words: &[u64], out: &mut Vec<u8>) {
    append([words.len() as u64].into_iter().chain(words.iter().copied()), out);
}

impl Point {
    /// Unpacks a state.
    pub fn of(model: &Model, state: &[u8]) -> Point {
        let mut point = Point::default();
        point.read(model, state);
        point
    }

    pub(crate) fn read(&mut self, model: &Model, state: &[u8]) {
        self.words.clear();
        self.words.extend(model.layout.unpack(state));
        let (mut rest, mut clocks) = (numbers(&state[model.layout.width..]).peekable(), 0..);
        self.clocks.clear();
        let timers = &self.words[..model.slice.timers.len()];
        self.clocks.extend(timers.iter().map(|runs| if *runs == 0 { None } else { clocks.next() }));
        if model.timed {
            let running = model.slice.timers.iter().zip(timers).filter(|(_, runs)| **runs != 0);
            self.precedences.clear();
            self.precedences.extend(running.map(|(timer, _)| model.program.precedence(*timer)));
            self.zone = Zone::read(clocks.start, &mut rest);
        }
        if !model.program.lanes().is_empty() {
            let mut lane = |_| (0..rest.next().unwrap_or(0)).map(|_| counted(&mut rest)).collect();
            self.transit.lanes = model.program.lanes().iter().map(&mut lane).collect();
            self.transit.words = counted(&mut rest);
        }
        self.transit.suspended.clear();
        self.middle = rest.peek().is_some().then(|| {
            let (notes, frames) = (counted(&mut rest), counted(&mut rest));
            let frames: Vec<Frame> =
                frames.chunks(2).map(|pair| Frame { rank: pair[0] as usize, floor: pair[1] as usize }).collect();
            self.transit.suspended.extend(frames.iter().skip(1).map(|_| counted(&mut rest)));
            Middle { notes, frames, backlog: rest.collect() }
        });
    }

    /// Puts a machine into this state.
    pub fn put(&self, model: &Model, machine: &mut Machine) {
        model.layout.load(self.words.iter().copied(), machine, NOW);
        machine.transit_mut().clone_from(&self.transit);
        self.middle.iter().for_each(|middle| machine.take_up(&middle.backlog));
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.middle.is_some()
    }

    /// Whether a timer must fire before any time passes.
    pub fn is_urgent(&self) -> bool {
        self.zone.waited(None, |_| false).is_none()
    }

    /// Whether it may be that no message is under way.
    pub fn is_drained(&self, model: &Model) -> bool {
        let mut lanes = model.program.lanes().iter().zip(&self.transit.lanes);
        lanes.all(|(lane, waiting)| {
            matches!(lane.route, Route::Answer(_)) || waiting.front().is_none_or(|message| is_flood(message))
        })
    }

    /// What must happen some time: the positions of the timers that run, and after those of the lanes that hold
    /// something.
    pub fn debts(&self) -> impl Iterator<Item = usize> {
        let owed = self.transit.lanes.iter().map(|waiting| waiting.front().is_some_and(|message| !is_flood(message)));
        self.clocks.iter().map(Option::is_some).chain(owed).enumerate().filter(|debt| debt.1).map(|debt| debt.0)
    }
}

/// Whether a lane holds more than the model follows exactly.
pub(crate) fn is_crowded(model: &Model, lane: usize, waiting: &VecDeque<Vec<u64>>) -> bool {
    let most = match model.queues {
        Queues::Bounded(most) | Queues::Flooded(most) => most,
        Queues::Absent | Queues::Loose => 2,
    };
    !model.surroundings.patient.contains(&lane)
        && (waiting.len() > most || waiting.iter().any(|message| is_flood(message)))
}

/// Forgets the order and the number of what a crowded lane holds beyond its first messages.
fn flood(route: &Route, waiting: &mut VecDeque<Vec<u64>>) {
    if matches!(route, Route::Answer(_)) {
        return *waiting = [FLOOD.to_vec()].into();
    }
    let exact = waiting.iter().position(|message| is_flood(message)).unwrap_or(waiting.len() - 1);
    let mut rest: Vec<Vec<u64>> = waiting.drain(exact..).filter(|message| !is_flood(message)).collect();
    rest.sort();
    rest.dedup();
    waiting.extend([FLOOD.to_vec()].into_iter().chain(rest));
}

/// Appends a machine's lanes. Returns whether one of them is crowded.
pub(crate) fn append_lanes(model: &Model, transit: &mut Transit, out: &mut Vec<u8>) -> bool {
    let mut crowded = false;
    for (position, (lane, waiting)) in model.program.lanes().iter().zip(&mut transit.lanes).enumerate() {
        let is_full = is_crowded(model, position, waiting);
        if is_full && !matches!(model.queues, Queues::Bounded(_)) {
            flood(&lane.route, waiting);
        }
        crowded |= is_full;
        append([waiting.len() as u64], out);
        waiting.iter().for_each(|message| append_counted(message, out));
    }
    if !model.program.lanes().is_empty() {
        append_counted(&transit.words, out);
    }
    crowded
}

pub(crate) fn append_middle(machine: &Machine, notes: &[u64], frames: &[Frame], out: &mut Vec<u8>) {
    append_counted(notes, out);
    append_counted(&Vec::from_iter(frames.iter().flat_map(|frame| [frame.rank as u64, frame.floor as u64])), out);
    machine.transit().suspended.iter().for_each(|backlog| append_counted(backlog, out));
    append(machine.backlog(), out);
}
