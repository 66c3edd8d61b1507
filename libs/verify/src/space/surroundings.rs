//! The steps that a plant takes besides its timers' and its environment's: deliveries, restarts and interruptions.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_engine::{Program, Route, Slice};
use waterbear_model::{BlockId, PortKind};

use super::model::Scope;
use super::step::Step;
use crate::cone::{assumed, attached_ports};
use crate::graph::Graph;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Errand {
    /// The next message in a lane arrives.
    Deliver(usize),
    /// One device restarts, or all do.
    Restart(Option<String>),
}

impl Errand {
    pub(super) fn describe(&self, program: &Program) -> String {
        let name = |block: BlockId| &program.flat().block(block).name;
        match self {
            Errand::Restart(None) => "a restart".to_owned(),
            Errand::Restart(Some(device)) => format!("{device} restarts"),
            Errand::Deliver(lane) => match &program.lanes()[*lane].route {
                Route::Link { from, to } => format!("an event from {from} reaches {to}"),
                Route::Local(device) => format!("a local message arrives on {device}"),
                Route::Channel(channel) => {
                    let own = &program.boundary().channels[*channel];
                    format!(
                        "a message from {} reaches {}",
                        name(own.publisher.event.block),
                        name(own.subscriber.event.block)
                    )
                }
                Route::Answer(own) => program.flat().port_name(own.confirmation),
            },
        }
    }
}

/// When a step can come.
#[derive(Clone, Copy, Default)]
pub(super) struct Gate {
    /// The lane that it takes a message from.
    pub(super) takes: Option<usize>,
    /// A lane that must be empty.
    pub(super) yields_to: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Surroundings {
    /// Their numbers follow those of the steps.
    pub(crate) errands: Vec<Errand>,
    /// For each step and errand. It is empty if there are no lanes.
    pub(super) gates: Vec<Gate>,
    /// The lanes whose senders wait until they are empty, which loses no run.
    pub(super) patient: BTreeSet<usize>,
    /// The positions of the timers that start tasks, with the most urgent first.
    pub(crate) tasks: Vec<usize>,
    /// What is due at one instant can come in any order.
    pub(crate) ties: bool,
    /// The devices that never restart alone, if there are others.
    pub(super) steadfast: Vec<String>,
}

impl Surroundings {
    pub(super) fn new(program: &Program, scope: &Scope, slice: &Slice, steps: &[Step], timed: bool) -> Surroundings {
        let (flat, lanes) = (program.flat(), program.lanes());
        let devices: BTreeSet<&str> =
            flat.ids().filter(|id| scope.kept[id.index()]).map(|id| flat.device_of(id)).collect();
        let (retentive, steadfast): (Vec<&str>, Vec<&str>) =
            devices.iter().partition(|device| retains(program, &scope.kept, slice, device));
        let messages = (0..lanes.len()).filter(|lane| !matches!(lanes[*lane].route, Route::Answer(_)));
        let alone = retentive.iter().filter(|_| devices.len() > 1).map(|own| Some((*own).to_owned()));
        let restarts = alone.chain((!retentive.is_empty()).then_some(None)).map(Errand::Restart);
        let errands: Vec<Errand> = messages.map(Errand::Deliver).chain(restarts).collect();
        let position = |timer: &BlockId| slice.timers.iter().position(|own| own == timer);
        let tasks: Vec<usize> = program.boundary().tasks.iter().filter_map(position).collect();
        let ties = devices.len() > 1 || !lanes.is_empty() || !tasks.is_empty();
        let steadfast = steadfast.into_iter().filter(|_| devices.len() > 1).map(str::to_owned).collect();
        let mut own = Surroundings { errands, tasks, ties, steadfast, ..Surroundings::default() };
        if !lanes.is_empty() {
            own.set_gates(program, scope, steps, !timed && retentive.is_empty());
        }
        own
    }

    fn set_gates(&mut self, program: &Program, scope: &Scope, steps: &[Step], may_wait: bool) {
        let islands = islands(program, &scope.kept);
        let outlets = may_wait.then(|| outlets(program, scope, &islands)).flatten().unwrap_or_default();
        let outlet = |block: Option<BlockId>| outlets.get(&islands[block?.index()]).copied();
        let of_step = |step: &Step| match step {
            Step::Timer(timer) => Gate { takes: None, yields_to: outlet(Some(*timer)) },
            Step::Environment(_, stimulus) => Gate {
                takes: stimulus.events.first().and_then(|event| program.lane_of(*event)),
                yields_to: outlet(stimulus.events.first().map(|event| event.block)),
            },
        };
        let of_errand = |errand: &Errand| match errand {
            Errand::Deliver(lane) => {
                Gate { takes: Some(*lane), yields_to: outlet(program.lanes()[*lane].receivers.first().copied()) }
            }
            Errand::Restart(_) => Gate::default(),
        };
        self.gates = steps.iter().map(of_step).chain(self.errands.iter().map(of_errand)).collect();
        self.patient = outlets.into_values().collect();
    }
}

/// Whether a restart leaves a device with something that matters, and that a cold start would not give it.
fn retains(program: &Program, kept: &[bool], slice: &Slice, device: &str) -> bool {
    let flat = program.flat();
    let is_here = |block: BlockId| kept[block.index()] && flat.device_of(block) == device;
    let matters = |(block, name): &(BlockId, String)| {
        let slot = program.slot(*block, name);
        is_here(*block)
            && slot.is_none_or(|own| slice.keeps(*block, waterbear_st::ir::Area::Block, own.variable.offset))
    };
    let remembers = |(position, own): (usize, &waterbear_engine::Attachment)| {
        let states = program.resting_states(program.attached_block(position)).len();
        own.outlasts_restart() && states > 1 && own.events.iter().any(|event| is_here(event.block))
    };
    program.boundary().retained.iter().any(matters) || program.attachments().enumerate().any(remembers)
}

/// For each block, a number that it shares with those that it can affect without a message.
fn islands(program: &Program, kept: &[bool]) -> Vec<u32> {
    let (flat, mut neighbours) = (program.flat(), vec![Vec::new(); program.flat().blocks.len()]);
    let mut join = |blocks: &mut dyn Iterator<Item = BlockId>| {
        let blocks: Vec<BlockId> = blocks.filter(|own| kept[own.index()]).collect();
        for pair in blocks.windows(2) {
            neighbours[pair[0].index()].push(pair[1].0);
            neighbours[pair[1].index()].push(pair[0].0);
        }
    };
    for (id, block) in flat.ids().zip(&flat.blocks).filter(|own| kept[own.0.index()]) {
        let sources = block.inputs.iter().flat_map(|own| &own.source).map(|own| own.output.block);
        let others = block.targets.iter().flatten().map(|own| own.block).chain(sources);
        join(&mut others.filter(|own| flat.device_of(*own) == flat.device_of(id)).chain([id]));
    }
    flat.entries.iter().for_each(|entry| join(&mut entry.ports.iter().map(|port| port.block)));
    flat.pins
        .iter()
        .for_each(|pin| join(&mut pin.ports.iter().filter(|own| own.kind == PortKind::Input).map(|own| own.block)));
    program.attachments().for_each(|own| join(&mut own.events.iter().map(|event| event.block)));
    for lane in program.lanes() {
        join(&mut lane.senders.iter().copied());
        join(&mut lane.receivers.iter().copied());
    }
    Graph::new(neighbours).components(|_| true).of
}

/// The one lane that leaves each island, if all lead towards the one that is observed and none leads back. Then it makes
/// no difference to that island how far the others run ahead of it.
fn outlets(program: &Program, scope: &Scope, islands: &[u32]) -> Option<BTreeMap<u32, usize>> {
    let island =
        |blocks: &BTreeSet<BlockId>| blocks.iter().find(|own| scope.kept[own.index()]).map(|own| islands[own.index()]);
    let (mut outlets, mut next) = (BTreeMap::new(), BTreeMap::new());
    for (position, lane) in program.lanes().iter().enumerate().filter(|own| !matches!(own.1.route, Route::Answer(_))) {
        let from = island(&lane.senders)?;
        outlets.insert(from, position).is_none().then_some(())?;
        next.insert(from, island(&lane.receivers)?);
    }
    let ends = |from: &u32| std::iter::successors(Some(from), |own| next.get(own)).nth(next.len() + 1).is_none();
    let is_one = |blocks: &mut dyn Iterator<Item = BlockId>| {
        blocks.filter(|own| scope.kept[own.index()]).map(|own| islands[own.index()]).collect::<BTreeSet<u32>>().len()
            <= 1
    };
    let monitors = program.attachments().filter(|own| scope.lens.goals.contains(&own.name)).chain(assumed(program));
    let local = is_one(&mut scope.lens.atoms.blocks())
        && monitors.into_iter().all(|own| is_one(&mut attached_ports(own).map(|port| port.block)));
    // A message is lost while its subscriber is closed, so it does matter who is ahead of one that can close again.
    let enabling = program.boundary().channels.iter().filter_map(|own| own.subscriber.enable);
    let mut enabling = enabling.filter(|own| scope.kept[own.block.index()]);
    let stays_open = enabling.all(|own| program.flat().block(own.block).inputs[own.index].parameter.is_some());
    (local && stays_open && next.keys().all(ends)).then_some(outlets)
}
