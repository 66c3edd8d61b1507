//! The steps that a plant takes besides its timers' and its environment's: deliveries, word between enforcers, restarts and interruptions.

use std::collections::BTreeSet;

use waterbear_engine::{Attachment, Program, Route, Slice, TOGGLE, is_clock};
use waterbear_model::BlockId;

use crate::islands::{Islands, Side, end_of};
use crate::model::Scope;
use crate::step::Step;

/// A step that the plant takes by itself, other than a timer's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum InternalStep {
    /// The next message in a lane arrives.
    Deliver(usize),
    /// The enforcer at this position gets this [`TOGGLE`] event.
    Toggle(usize, String),
    /// One device restarts, or all do.
    Restart(Option<String>),
}

impl InternalStep {
    pub(crate) fn describe(&self, program: &Program) -> String {
        let name = |block: BlockId| &program.flat().block(block).name;
        match self {
            InternalStep::Restart(None) => "a restart".to_owned(),
            InternalStep::Restart(Some(device)) => format!("{device} restarts"),
            InternalStep::Toggle(position, event) => {
                let (contract, name) = (&program.attachment(*position).name, event.trim_start_matches(TOGGLE));
                format!("{contract} loses or regains its word on {name}")
            }
            InternalStep::Deliver(lane) => match &program.lanes()[*lane].route {
                Route::Link { from, to } => format!("an event from {from} reaches {to}"),
                Route::Local(device) => format!("a local message arrives on {device}"),
                Route::Channel(channel) => {
                    let channel = &program.boundary().channels[*channel];
                    format!(
                        "a message from {} reaches {}",
                        name(channel.publisher.event.block),
                        name(channel.subscriber.event.block)
                    )
                }
                Route::Answer(handshake) => program.flat().port_name(handshake.confirmation),
            },
        }
    }
}

/// When a step can come.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gate {
    /// The lane that it takes a message from.
    pub(crate) takes: Option<usize>,
    /// A lane that must be empty.
    pub(crate) yields_to: Option<usize>,
}

#[derive(Default)]
pub struct Surroundings {
    /// Their numbers follow those of the steps.
    pub(crate) internal_steps: Vec<InternalStep>,
    /// For each step and internal step. It is empty if there are no lanes.
    pub(crate) gates: Vec<Gate>,
    /// The lanes whose senders wait until they are empty, which loses no run.
    pub(crate) patient: BTreeSet<usize>,
    /// The positions of the timers that start tasks, with the most urgent first.
    pub tasks: Vec<usize>,
    /// What is due at one instant can come in any order.
    pub ties: bool,
    /// The devices that never restart alone, if there are others.
    pub(crate) steadfast: Vec<String>,
}

impl Surroundings {
    /// For a model in which no block runs.
    pub(crate) fn of_enforcers(program: &Program, scope: &Scope) -> Surroundings {
        Surroundings { internal_steps: toggles(program, &scope.kept).collect(), ..Surroundings::default() }
    }

    pub(crate) fn new(program: &Program, scope: &Scope, slice: &Slice, steps: &[Step], timed: bool) -> Surroundings {
        let (flat, lanes) = (program.flat(), program.lanes());
        let devices: BTreeSet<&str> =
            flat.ids().filter(|id| scope.kept[id.index()]).map(|id| flat.device_of(id)).collect();
        let retaining = retaining(program, &scope.kept, slice);
        let (retentive, steadfast): (Vec<&str>, Vec<&str>) =
            devices.iter().partition(|device| retaining.iter().any(|block| flat.device_of(*block) == **device));
        let messages = (0..lanes.len()).filter(|lane| !matches!(lanes[*lane].route, Route::Answer(_)));
        let alone = retentive.iter().filter(|_| devices.len() > 1).map(|device| Some((*device).to_owned()));
        let restarts = alone.chain((!retentive.is_empty()).then_some(None)).map(InternalStep::Restart);
        let internal_steps: Vec<InternalStep> =
            messages.map(InternalStep::Deliver).chain(toggles(program, &scope.kept)).chain(restarts).collect();
        let position = |timer: &BlockId| slice.timers.iter().position(|other| other == timer);
        let tasks: Vec<usize> = program.boundary().tasks.iter().filter_map(position).collect();
        let ties = devices.len() > 1 || !lanes.is_empty() || !tasks.is_empty();
        let steadfast = steadfast.into_iter().filter(|_| devices.len() > 1).map(str::to_owned).collect();
        let mut surroundings = Surroundings { internal_steps, tasks, ties, steadfast, ..Surroundings::default() };
        if !lanes.is_empty() {
            // A restart shows who was ahead, unless it resets all islands but one.
            let forgets = |islands: &Islands| {
                let ends = retaining.iter().flat_map(|block| [(*block, Side::In), (*block, Side::Out)]);
                retaining.is_empty() || devices.len() == 1 && islands.are_together(ends)
            };
            surroundings.set_gates(program, scope, steps, |islands| !timed && forgets(islands));
        }
        surroundings
    }

    /// `may_wait` says whether senders may be made to wait, given the islands.
    fn set_gates(&mut self, program: &Program, scope: &Scope, steps: &[Step], may_wait: impl Fn(&Islands) -> bool) {
        let islands = Islands::new(program, scope);
        let outlets = may_wait(&islands).then(|| islands.outlets()).flatten().unwrap_or_default();
        let outlet = |island: Option<u32>| outlets.get(&island?).copied();
        let of_step = |step: &Step| match step {
            Step::Timer(timer) if is_clock(*timer) => Gate::default(),
            Step::Timer(timer) => Gate { takes: None, yields_to: outlet(Some(islands.of((*timer, Side::Out)))) },
            Step::Environment(_, stimulus) => Gate {
                takes: stimulus.events.first().and_then(|event| program.lane_of(*event)),
                yields_to: outlet(stimulus.events.first().map(|event| islands.of(end_of(*event)))),
            },
        };
        let of_internal_step = |internal_step: &InternalStep| match internal_step {
            InternalStep::Deliver(lane) => {
                let island = islands.of_first(&program.lanes()[*lane].receivers, Side::In);
                Gate { takes: Some(*lane), yields_to: outlet(island) }
            }
            InternalStep::Toggle(..) | InternalStep::Restart(_) => Gate::default(),
        };
        self.gates = steps.iter().map(of_step).chain(self.internal_steps.iter().map(of_internal_step)).collect();
        self.patient = outlets.into_values().collect();
    }
}

/// The steps by which tokens and word from other devices come and go, for the enforcers of some blocks.
fn toggles(program: &Program, kept: &[bool]) -> impl Iterator<Item = InternalStep> {
    let enforcers = program.attachments().enumerate();
    let involved = enforcers.filter(|(_, enforcer)| enforcer.events.iter().any(|event| kept[event.block.index()]));
    involved.flat_map(|(position, _)| {
        program.toggles(position).map(move |event| InternalStep::Toggle(position, event.to_owned()))
    })
}

/// The blocks in which a restart leaves something that matters, and that a cold start would not give them.
fn retaining(program: &Program, kept: &[bool], slice: &Slice) -> Vec<BlockId> {
    let matters = |(block, name): &&(BlockId, String)| {
        let slot = program.slot(*block, name);
        slot.is_none_or(|slot| slice.keeps(*block, waterbear_st::ir::Area::Block, slot.variable.offset))
    };
    let remembers = |(position, enforcer): &(usize, &Attachment)| {
        let has_states = program.resting_states(program.attached_block(*position)).len() > 1;
        let has_memory =
            enforcer.outlasts_restart() && has_states || enforcer.retained().next().is_some() || enforcer.has_clocks();
        // What one part of an enforcer keeps over a restart is not told apart from the rest, so verdicts assume that there is none.
        has_memory && program.toggles(*position).next().is_none()
    };
    let enforced = program.attachments().enumerate().filter(remembers).flat_map(|(_, enforcer)| &enforcer.events);
    let blocks = program.boundary().retained.iter().filter(matters).map(|(block, _)| *block);
    blocks.chain(enforced.map(|event| event.block)).filter(|block| kept[block.index()]).collect()
}
