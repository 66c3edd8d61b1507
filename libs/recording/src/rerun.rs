//! Runs a project's blocks on what came from outside in a recording.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use waterbear_engine::{Machine, Observer, Program, Stimulus, Time, Unfinished};
use waterbear_model::{BlockId, Port};
use waterbear_plant::Plant;
use waterbear_st::Value;

use crate::entry::{Entry, Kind, Preamble};
use crate::frame::restore;
use crate::player::Player;

/// A run whose input is a recording: the events of equipment and of other devices, and what people have triggered.
pub struct Rerun<'a> {
    plant: &'a Plant,
    program: Arc<Program>,
    device: Option<String>,
    is_mid_run: bool,
    /// For a trace that does not have the triggers, to find the events that have no cause in it.
    player: Option<Player>,
    entries: HashSet<Port>,
    /// The events of a trigger at this instant whose own lines have not come.
    triggered: Vec<Port>,
    /// It is there once the run has begun.
    machine: Option<Machine>,
    /// The most events at one instant.
    limit: u64,
    /// The events that nothing in the project has led to, and that were therefore sent as if by a person.
    pub uncaused: BTreeSet<Port>,
    /// The parts of the recorded state that the project does not have.
    pub lost_state: Vec<String>,
    /// Whether the recording began in a running plant and lacks its state, so that the blocks have started cold.
    pub lacks_state: bool,
}

impl<'a> Rerun<'a> {
    /// Prepares a run of `program`, which is the plant's with its monitors and contracts. Of a recording from one device, only
    /// that device runs.
    pub fn new(plant: &'a Plant, mut program: Program, preamble: &Preamble, limit: u64) -> Rerun<'a> {
        let (flat, is_sampled) = (plant.flat(), preamble.slack.is_some());
        let device = preamble.device.clone().filter(|device| !is_sampled && flat.devices().contains(&&**device));
        if let Some(device) = &device {
            program = program.restricted(&Vec::from_iter(flat.ids().map(|id| flat.device_of(id) == device)));
        }
        Rerun {
            plant,
            program: Arc::new(program),
            player: (preamble.device.is_none() && !is_sampled).then(|| Player::new(plant.program.clone(), preamble)),
            device,
            is_mid_run: preamble.is_mid_run || is_sampled,
            entries: flat.entries.iter().flat_map(|entry| entry.ports.clone()).collect(),
            triggered: Vec::new(),
            machine: None,
            limit,
            uncaused: BTreeSet::new(),
            lost_state: Vec::new(),
            lacks_state: false,
        }
    }

    /// Whether a block's output events are the run's input, and not something that it works out.
    fn is_outside(&self, block: BlockId) -> bool {
        let flat = self.plant.flat();
        let is_here = |block| self.device.as_ref().is_none_or(|device| device == flat.device_of(block));
        let mut channels = self.program.boundary().channels.iter();
        let is_joined =
            channels.any(|channel| channel.subscriber.event.block == block && is_here(channel.publisher.event.block));
        !is_here(block) || flat.block(block).ty.definition.body.is_inert() && !is_joined
    }

    /// Starts the machine, from the state that an entry has or else cold.
    fn begin(&mut self, entry: &Entry, observer: &mut impl Observer) -> Machine {
        let restored = entry
            .state
            .as_ref()
            .and_then(|state| restore(self.program.clone(), state, entry.time, self.plant.library()));
        let Some((mut machine, lost)) = restored else {
            let mut machine = Machine::new(self.program.clone());
            self.lacks_state = self.is_mid_run;
            machine.advance(if self.is_mid_run { entry.time } else { Time(0) }, observer);
            machine.start(self.device.as_deref(), observer);
            return machine;
        };
        entry.values().for_each(|(port, words)| machine.take_words(&[port], words));
        (0..self.program.attachments().count()).rev().for_each(|position| machine.enter(position, observer));
        self.lost_state = lost;
        machine
    }

    fn stimuli(&mut self, entry: &Entry, is_first: bool) -> Vec<Stimulus> {
        let (flat, is_caused) =
            (self.plant.flat(), self.player.as_mut().is_none_or(|player| player.play(entry, &mut ())));
        let typed = |(port, words): (Port, &[u64])| {
            (port, Value { ty: self.program.type_of(port).clone(), words: words.to_vec() })
        };
        let values = || entry.values().filter(|(_, words)| !words.is_empty());
        let whole = || vec![Stimulus { events: entry.events.clone(), values: values().map(typed).collect() }];
        let is_input = |event: &Port| !event.kind.is_input() && self.is_outside(event.block);
        let may_be_triggered = |event: Port| {
            let opens = |player: &Player| self.entries.iter().any(|input| player.may_cause(*input, event));
            !is_caused && !event.kind.is_input() && self.player.as_ref().is_some_and(opens)
        };
        match (entry.kind, &entry.events[..]) {
            (Kind::Trigger, events) => {
                self.triggered = events.to_vec();
                whole()
            }
            // A trigger's events have lines of their own too.
            (Kind::Event, [event]) if let Some(at) = self.triggered.iter().position(|sent| sent == event) => {
                self.triggered.swap_remove(at);
                Vec::new()
            }
            (Kind::Event, [event]) if self.player.is_some() && self.entries.contains(event) => whole(),
            (Kind::Event, [event]) if is_input(event) => whole(),
            (Kind::Event, [event]) if may_be_triggered(*event) => {
                let stimuli = whole();
                self.uncaused.insert(*event);
                stimuli
            }
            (Kind::Row | Kind::LateRow | Kind::Start, events)
                if entry.kind != Kind::Start || is_first && self.lacks_state =>
            {
                let is_named = |port: Port| flat.carriers(port).any(|event| events.contains(&event));
                let carriers =
                    values().filter(|(port, _)| !is_named(*port)).filter_map(|(port, _)| flat.carriers(port).last());
                let stimulus = |event: Port| {
                    let brought = values().filter(|(port, _)| port.block == event.block && !port.kind.is_input());
                    Stimulus { events: vec![event], values: brought.map(typed).collect() }
                };
                BTreeSet::from_iter(events.iter().copied().chain(carriers))
                    .into_iter()
                    .filter(is_input)
                    .map(stimulus)
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    /// Runs up to an entry's time, and sends what it has from outside.
    pub fn take(&mut self, entry: &Entry, observer: &mut impl Observer) -> Result<(), Unfinished> {
        let is_first = self.machine.is_none();
        let mut machine = self.machine.take().unwrap_or_else(|| self.begin(entry, observer));
        self.triggered.retain(|_| entry.time == machine.now());
        let mut outcome = machine.run_until(entry.time, self.limit, observer);
        for stimulus in self.stimuli(entry, is_first) {
            outcome = outcome.and_then(|()| {
                machine.stimulate(&stimulus, observer);
                machine.run_until(entry.time, self.limit, observer)
            });
        }
        self.machine = Some(machine);
        outcome
    }
}
