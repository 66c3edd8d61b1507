//! The flight recorder's part on the thread that sees the events. It only packs them, and is emptied twice a second.

use std::sync::Arc;

use waterbear_engine::{Machine, Sent, Stimulus, Time};
use waterbear_model::{Body, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_platform::now_us;
use waterbear_recording::{Frame, Kind, Preamble, Tape, goal_inputs, goal_ports};
use waterbear_suggest::Watchlist;

/// With so much on the tape since it was last emptied, only the events at the device's edges are recorded, and with twice as
/// much none. That bounds the recorder's share of the engine's time.
const FULL_BYTES: usize = 512 << 10;
/// A recording can begin only at a frame. One is taken after this time, or after a tape's worth of events.
const FRAME_TIME: Time = Time(10_000_000_000);

/// What is recorded of one project on one device.
pub(crate) struct Script {
    pub(crate) plant: Arc<Plant>,
    pub(crate) preamble: Preamble,
    pub(crate) watchlist: Watchlist,
    /// The values that each frame has, however large the device is.
    pub(crate) ports: Vec<Port>,
}

impl Script {
    /// For a device whose blocks run here. It takes too long for the engine's thread.
    pub(crate) fn of_engine(plant: &Arc<Plant>, device: &str) -> Arc<Script> {
        let flat = plant.flat();
        let is_here = |port: &Port| flat.device_of(port.block) == device && !flat.block(port.block).hidden;
        let watchlist = Watchlist::of(plant, |port| is_here(&port));
        let (events, data): (Vec<Port>, Vec<Port>) =
            watchlist.ports().into_iter().partition(|port| port.kind.is_event());
        let body = |port: &Port| &flat.block(port.block).ty.definition.body;
        let pins = flat
            .ids()
            .flat_map(|block| flat.ports_of(block, PortKind::EventInput))
            .filter(|event| body(event).is_inert());
        let mut inputs = goal_inputs(plant);
        inputs.extend(pins);
        if plant.is_modelled() {
            let learnt = data.iter().flat_map(|port| flat.carriers(*port)).chain(events);
            inputs.extend(learnt.filter(|event| event.kind.is_input() && !matches!(body(event), Body::Composite(_))));
        }
        let mut ports = goal_ports(plant);
        ports.extend(data);
        let inputs = inputs.into_iter().filter(is_here).collect();
        let preamble = Preamble { inputs, device: Some(device.to_owned()), is_mid_run: true, ..Preamble::default() };
        Arc::new(Script {
            plant: plant.clone(),
            preamble,
            watchlist,
            ports: ports.into_iter().filter(is_here).collect(),
        })
    }
}

/// A stretch of a recording.
pub(crate) struct Piece {
    pub(crate) script: Arc<Script>,
    /// The state in which it begins, if that was taken.
    pub(crate) frame: Option<Frame>,
    /// Nothing is missing between the piece before and this one.
    pub(crate) goes_on: bool,
    pub(crate) tape: Tape,
    pub(crate) end: Time,
    /// When it begins and ends, in microseconds since 1970.
    pub(crate) span_us: [u64; 2],
}

impl Piece {
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Piece>() + self.tape.bytes() + self.frame.as_ref().map_or(0, Frame::bytes)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Extent {
    #[default]
    Nothing,
    /// The events of equipment, of people and of other devices, and the script's inputs.
    Edges,
    All,
}

/// The default records nothing.
#[derive(Default)]
pub(crate) struct Reel {
    script: Option<Arc<Script>>,
    /// That of the version which a switch leads to.
    pub(crate) next: Option<Arc<Script>>,
    extent: Extent,
    tape: Tape,
    frame: Option<Frame>,
    goes_on: bool,
    began_us: u64,
    latest: Time,
    wants_frame: bool,
    /// When the last frame was taken, and how many bytes have been recorded since.
    framed: (Time, usize),
    pieces: Vec<Piece>,
}

impl Reel {
    /// Records by another script, from the next frame on.
    pub(crate) fn begin(&mut self, script: Arc<Script>) {
        self.close(self.latest);
        (self.script, self.extent, self.wants_frame) = (Some(script), Extent::Nothing, true);
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.script.is_some()
    }

    #[inline]
    pub(crate) fn wants_all(&self) -> bool {
        self.extent == Extent::All
    }

    fn close(&mut self, end: Time) {
        let (now, has_any) = (now_us(), self.frame.is_some() || self.tape.bytes() > 0 || self.wants_all());
        if let Some(script) = self.script.clone().filter(|_| has_any) {
            (self.latest, self.framed.1) = (self.latest.max(end), self.framed.1 + self.tape.bytes());
            let (frame, goes_on, tape) = (self.frame.take(), self.goes_on, self.tape.take());
            self.pieces.push(Piece { script, frame, goes_on, tape, end: self.latest, span_us: [self.began_us, now] });
        }
        (self.began_us, self.goes_on) = (now, self.wants_all());
    }

    /// Begins a piece with a frame, if one is due. No chain may be under way.
    #[inline]
    pub(crate) fn take_frame(&mut self, take: impl FnOnce(&Script) -> Frame) {
        if self.wants_frame
            && let Some(script) = self.script.clone()
        {
            let frame = take(&script);
            self.close(frame.start.time);
            (self.framed, self.extent, self.wants_frame) = ((frame.start.time, 0), Extent::All, false);
            (self.latest, self.frame) = (self.latest.max(frame.start.time), Some(frame));
        }
    }

    #[inline]
    pub(crate) fn attend(&mut self, machine: &Machine) {
        if self.wants_frame && machine.backlog_length() == 0 {
            self.take_frame(|script| Frame::take(machine, &script.ports));
        }
    }

    /// Takes out all that has been recorded up to now.
    pub(crate) fn cut(&mut self, now: Time) -> Vec<Piece> {
        self.close(now);
        let is_old = now.0 >= self.framed.0.0 + FRAME_TIME.0 && self.framed.1 > 0;
        self.wants_frame |= self.is_in_use() && (is_old || self.framed.1 >= FULL_BYTES || !self.wants_all());
        std::mem::take(&mut self.pieces)
    }

    pub(crate) fn push<'a>(
        &mut self,
        time: Time,
        kind: Kind,
        events: &[Port],
        values: impl Iterator<Item = (Port, &'a [u64])>,
    ) {
        if self.extent == Extent::Nothing {
            return;
        }
        self.latest = self.latest.max(time);
        self.tape.push(self.latest, kind, events, values);
        let (extent, notice) = match self.extent {
            Extent::All if self.tape.bytes() >= FULL_BYTES => (Extent::Edges, Kind::Pause),
            Extent::Edges if self.tape.bytes() >= 2 * FULL_BYTES => (Extent::Nothing, Kind::Gap),
            _ => return,
        };
        self.extent = extent;
        self.tape.push(self.latest, notice, &[], std::iter::empty());
    }

    pub(crate) fn note(&mut self, event: &Sent) {
        self.push(event.time, Kind::Event, &[event.port], event.values());
    }

    pub(crate) fn note_input(&mut self, event: &Sent) {
        let is_recorded = |script: &Arc<Script>| script.preamble.inputs.binary_search(&event.port).is_ok();
        if self.extent != Extent::Nothing && self.script.as_ref().is_some_and(is_recorded) {
            self.note(event);
        }
    }

    /// An input of a block that runs here. The others' are [requests](Self::note_input).
    pub(crate) fn note_sampling(&mut self, event: &Sent) {
        let runs = |script: &Arc<Script>| !script.plant.flat().block(event.port.block).ty.definition.body.is_inert();
        if self.extent != Extent::Nothing && self.script.as_ref().is_some_and(runs) {
            self.note_input(event);
        }
    }

    pub(crate) fn note_stimulus(&mut self, time: Time, kind: Kind, Stimulus { events, values }: &Stimulus) {
        self.push(time, kind, events, values.iter().map(|(port, value)| (*port, &value.words[..])));
    }
}
