//! What is explored: a program, the part of its memory that matters, and what can happen to it.

use std::collections::BTreeSet;
use std::sync::Arc;

use waterbear_engine::{Delivery, Focus, Handshake, OutputPin, Program, Route, Slice, communication_family, is_clock};
use waterbear_model::{BlockId, Port, PortKind};

use crate::cone::{assumed, attached_ports};
use crate::grounds::{Assumption, Obstacle, listed};
use crate::lens::{Lens, Sight};
use crate::packing::Layout;
use crate::step::{CONTINUE, Environment, Opening, Repertoire, Step, Tried, is_open};
use crate::surroundings::{InternalStep, Surroundings};

/// How much of the blocks' data a model has. A decision that depends on other data can go either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    /// The model has all data that matters.
    #[default]
    Exact,
    /// The model has the Boolean variables and the ECC states.
    Booleans,
    /// The model has the ECC states alone.
    States,
}

/// What a model does about lanes, which can grow without end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queues {
    /// It has no lanes, tasks or restarts. It is a model of the blocks alone.
    Absent,
    /// A confirmation may come at any time. Messages are treated as in `Flooded(2)`.
    Loose,
    /// While a lane holds more than so many, nothing happens but its deliveries. The plant can make every run.
    Bounded(usize),
    /// What a lane gets beyond so many may arrive in any order, and any number of times. No run of the plant is
    /// missing.
    Flooded(usize),
}

/// How closely a model follows the plant's data, time and links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipe {
    /// How much of the blocks' data the model has.
    pub data: Data,
    /// Timers fire when they are due. Otherwise any that runs may fire next, or see [`Model::blurs_time`].
    pub timed: bool,
    /// What the model does about lanes.
    pub queues: Queues,
}

impl Recipe {
    /// The recipe with exact data, in which any running timer may fire next.
    pub fn untimed(queues: Queues) -> Recipe {
        Recipe { data: Data::Exact, timed: false, queues }
    }
}

/// The part of a plant that a model has, and what is asked of it.
#[derive(Clone, Default)]
pub struct Scope {
    /// Whether each block is in the model. So must every block be that sends to one which is.
    pub kept: Vec<bool>,
    /// What is written down about each chain.
    pub lens: Lens,
    /// Variables that matter although the lens does not read them.
    pub needed: Vec<(BlockId, u32)>,
    /// Steps besides the plant's own.
    pub extra: Vec<Step>,
    /// Whether there are only those steps, and no block runs.
    pub alone: bool,
    /// Events that come at any time, with any values.
    pub unruly: Vec<Port>,
    /// Input events that those may lead to, and that are watched although no block runs.
    pub overheard: Vec<Port>,
    /// The environment sends no numbers, because their values would be passed on and not just compared.
    pub booleans_only: bool,
    /// The confirmations that another model has, so that the two can be compared.
    pub heard: BTreeSet<Port>,
    /// The values that another model's environment sends, which this one's sends too.
    pub tried: Tried,
    /// The names of assumptions that are not granted.
    pub doubted: Vec<String>,
    /// A long chain ends the search. Otherwise it is followed from state to state.
    pub ends_at_long_chains: bool,
    /// The environment's values are left open. The model then has [`Model::openings`] in the place of those steps.
    pub leaves_values_open: bool,
}

impl Scope {
    /// Nothing happens but these events, at any time. Monitors also hear the `watched` events that they are connected
    /// to.
    pub fn chaos(program: &Program, events: Vec<Port>, watched: impl Iterator<Item = Port>) -> Scope {
        let overheard: Vec<Port> = watched.filter(|event| event.kind.is_input() && !events.contains(event)).collect();
        let kept =
            program.flat().ids().map(|id| events.iter().chain(&overheard).any(|event| event.block == id)).collect();
        Scope { kept, alone: true, unruly: events, overheard, ends_at_long_chains: true, ..Scope::default() }
    }

    /// `program`, with no event delivered that does not matter.
    pub(crate) fn restrict(&self, program: &Program) -> Program {
        let mut restricted = if self.alone { self.isolate(program) } else { program.restricted(&self.kept) };
        restricted.silence_monitors(&self.monitors(program));
        self.lens.samplings(program.flat()).for_each(|event| restricted.report_sampling(event));
        restricted
    }

    /// No block runs, and an input event that comes by itself brings its own values.
    fn isolate(&self, program: &Program) -> Program {
        let flat = program.flat();
        let sent = self.unruly.iter().copied().chain(self.extra.iter().flat_map(|step| step.events().iter().copied()));
        let inputs: Vec<Port> = sent.filter(|event| event.kind.is_input()).collect();
        let mut program = program.overheard(&[&inputs[..], &self.overheard].concat());
        inputs.iter().flat_map(|event| flat.with(*event)).for_each(|port| program.freeze(port));
        program
    }

    /// The names of the assumptions that are about its blocks.
    fn assumptions<'a>(&self, program: &'a Program) -> Vec<&'a str> {
        let inside = |monitor: &&_| !self.alone && attached_ports(monitor).all(|port| self.kept[port.block.index()]);
        let names = assumed(program).filter(inside).map(|monitor| &*monitor.name);
        names.filter(|name| !self.doubted.iter().any(|doubted| doubted == name)).collect()
    }

    fn monitors<'a>(&'a self, program: &'a Program) -> Vec<&'a str> {
        self.lens.goals.iter().map(String::as_str).chain(self.assumptions(program)).collect()
    }

    /// The output pins whose values the lens reads.
    fn pins<'a>(&self, program: &'a Program) -> Vec<&'a OutputPin> {
        let monitors = program.attachments().filter(|monitor| self.lens.goals.contains(&monitor.name));
        let read: BTreeSet<&Port> = monitors.flat_map(|monitor| &monitor.data).chain(&self.lens.atoms.inputs).collect();
        let pins = program.boundary().output_pins.values();
        pins.filter(|pin| pin.data.iter().any(|port| read.contains(port))).collect()
    }

    /// Whether it can make a difference that an event is sent.
    fn hears(&self, program: &Program, slice: &Slice, event: Port) -> bool {
        let flat = program.flat();
        let is_attached =
            |port| program.attachments().any(|attachment| attached_ports(attachment).any(|attached| attached == port));
        self.heard.contains(&event)
            || matches!(self.lens.sight, Sight::Steps | Sight::Events(_))
            || self.lens.names(event)
            || flat.block(event.block).targets[event.index].iter().any(|target| self.kept[target.block.index()])
            || flat.with(event).any(|port| slice.depends_on(program, port))
            || is_attached(event)
    }
}

/// A program, the part of its memory that matters, and what can happen to it.
pub struct Model {
    /// The program that is stepped, which may be abstracted.
    pub program: Arc<Program>,
    /// The program with all of its data.
    pub exact: Arc<Program>,
    /// The words of memory that a state consists of.
    pub slice: Slice,
    pub(crate) layout: Layout,
    /// The timers, and what the environment can send. One's position is its number.
    pub steps: Vec<Step>,
    /// What the environment can send, if its values are left open.
    pub openings: Vec<Opening>,
    /// The steps that the plant takes by itself, and when each step can come.
    pub surroundings: Surroundings,
    /// What is written down about each chain.
    pub lens: Lens,
    /// Whether each block is in the model.
    pub kept: Vec<bool>,
    /// How much of the blocks' data the model has.
    pub data: Data,
    /// Whether there are timers, and they fire by their durations.
    pub timed: bool,
    /// Of their durations, it keeps only that clocks of one duration end in the order in which they began. That is what
    /// a goal with time gets in the place of timers that fire in any order. It has runs to spare, and far fewer states.
    pub blurs_time: bool,
    pub(crate) queues: Queues,
    /// Whether only enforcers and monitors run, and no block.
    pub alone: bool,
    pub(crate) ends_at_long_chains: bool,
    pub(crate) heard: BTreeSet<Port>,
    pub(crate) tried: Tried,
    /// Why some numbers from outside are missing.
    pub sampled: Option<Obstacle>,
    /// Some confirmation can come that nothing has asked for.
    pub(crate) loosened: bool,
    /// The output pins that are read, and that the plant's own logic may inhibit.
    pub gated: Vec<BlockId>,
    /// What a proof on this model takes for granted.
    pub assumptions: Vec<Assumption>,
}

/// Whether a confirmation comes only when it is owed. One whose request the environment can send at will is always
/// owed.
fn is_earned(program: &Program, handshake: &Handshake) -> bool {
    let (boundary, request) = (program.boundary(), handshake.request);
    let is_entry = || !boundary.sealed && program.flat().entries.iter().any(|entry| entry.ports.contains(&request));
    !handshake.announces && (boundary.actuators.contains(&request) || boundary.joins(request.block) || !is_entry())
}

impl Model {
    /// Builds the model of a program's scope.
    pub fn new(plant: &Program, scope: &Scope, recipe: Recipe) -> Result<Model, Obstacle> {
        Model::build(plant, scope, recipe, false)
    }

    /// With `keeps_time`, the model has its timers' deadlines even if none of its goals needs them.
    fn build(
        plant: &Program,
        scope: &Scope,
        Recipe { data, timed, queues }: Recipe,
        keeps_time: bool,
    ) -> Result<Model, Obstacle> {
        let is_exact = timed;
        let (Scope { kept, lens, .. }, mut program, monitors) = (scope, scope.restrict(plant), scope.monitors(plant));
        // A goal that speaks of time means nothing while timers fire in any order.
        let speaks_of_time =
            plant.attachments().any(|monitor| monitors.contains(&&*monitor.name) && monitor.has_clocks());
        let timed = timed || keeps_time || speaks_of_time && data == Data::Exact && queues != Queues::Absent;
        let timers = program.flat().ids().filter(|id| timed && kept[id.index()] && program.is_timer(*id));
        let pins = scope.pins(plant);
        let gates: Vec<Port> =
            pins.iter().filter(|pin| !scope.alone && !pin.follows_equipment).flat_map(|pin| pin.enable).collect();
        let closed = pins.iter().filter(|pin| pin.is_closed && !scope.alone).map(|pin| pin.request.block);
        let enabling = gates.iter().map(|qi| (qi.block, plant.address(*qi) - plant.base(qi.block)));
        let needed: Vec<_> =
            timers.map(|id| (id, 0)).chain(scope.needed.clone()).chain(lens.variables(plant)).chain(enabling).collect();
        let mut slice = program.slice(kept, &monitors, needed.clone());
        let mut exact = None;
        if data != Data::Exact {
            if let Some(name) = lens.atoms.beyond(data) {
                return Err(format!("the property reads {name}, which that abstraction leaves out").into());
            }
            let mut enforcers = program.attachments().enumerate().filter(|(position, _)| program.is_paced(*position));
            if let Some((_, paced)) = enforcers.find(|(_, enforcer)| kept[enforcer.events[0].block.index()]) {
                return Err(
                    format!("the paced contract {} cannot be followed once data is abstracted", paced.name).into()
                );
            }
            drop(enforcers);
            let abstracted = program.abstracted((data == Data::Booleans).then_some(&slice))?;
            let narrower = abstracted.slice(kept, &monitors, needed);
            exact = Some((std::mem::replace(&mut program, abstracted), std::mem::replace(&mut slice, narrower)));
        }
        let surrounded = queues != Queues::Absent && !scope.alone;
        let is_inert = |block| kept[BlockId::index(block)] && plant.flat().block(block).ty.definition.body.is_inert();
        let handshakes =
            plant.boundary().handshakes.iter().filter(|handshake| surrounded && is_inert(handshake.request.block));
        let (heard, unheard): (BTreeSet<Port>, _) = handshakes
            .clone()
            .map(|handshake| handshake.confirmation)
            .partition(|confirmation| scope.hears(&program, &slice, *confirmation));
        let loosened = queues == Queues::Loose
            && handshakes
                .into_iter()
                .any(|handshake| heard.contains(&handshake.confirmation) && is_earned(plant, handshake));
        let environment = Environment { program: &program, slice: &slice, scope, queues, timed, unheard: &unheard };
        let Repertoire { steps, openings, tried, sampled } = environment.repertoire()?;
        let timed = timed && !slice.timers.is_empty();
        let mut surroundings = Surroundings::default();
        if surrounded {
            let tracked = (queues != Queues::Loose).then_some(&heard);
            connect(&mut program, kept, &slice, tracked);
            exact.iter_mut().for_each(|(program, slice)| connect(program, kept, slice, tracked));
            surroundings = Surroundings::new(&program, scope, &slice, &steps, timed);
        } else if queues != Queues::Absent {
            surroundings = Surroundings::of_enforcers(&program, scope);
        }
        program.memoise();
        let program = Arc::new(program);
        let mut model = Model {
            exact: exact.map_or_else(|| program.clone(), |unabstracted| Arc::new(unabstracted.0)),
            program,
            layout: Layout::new(&slice),
            lens: lens.clone(),
            kept: kept.clone(),
            alone: scope.alone,
            ends_at_long_chains: scope.ends_at_long_chains,
            assumptions: scope.assumptions(plant).into_iter().map(|name| Assumption::Stated(name.to_owned())).collect(),
            slice,
            steps,
            openings,
            surroundings,
            data,
            timed,
            blurs_time: timed && !is_exact,
            queues,
            heard,
            tried,
            sampled,
            loosened,
            gated: gates.iter().map(|qi| qi.block).chain(closed).collect(),
        };
        let names = pins.iter().map(|pin| plant.flat().block(pin.request.block).name.clone());
        model.assumptions.extend(listed(names).map(Assumption::Written));
        let is_environment = |id: &BlockId| {
            let ty = &plant.flat().block(*id).ty;
            let is_standard = ty.built_in || communication_family(&ty.definition.name).is_some();
            kept[id.index()]
                && ty.definition.body.is_inert()
                && !is_standard
                && !plant.boundary().output_pins.contains_key(id)
                && !scope.alone
        };
        let names = plant.flat().ids().filter(is_environment).map(|id| plant.flat().block(id).name.clone());
        model.assumptions.extend(listed(names).map(Assumption::Environment));
        model.assumptions.extend(if scope.alone {
            Vec::from_iter(timed.then_some(Assumption::Timing))
        } else {
            model.premises()
        });
        Ok(model)
    }

    /// Two models that try the same values, and hear the same confirmations if they are of one system. `earlier` gives
    /// the scope of the first from the model of the second.
    pub fn pair(
        [old, new]: [&Program; 2],
        earlier: impl FnOnce(&Model) -> Scope,
        scope: &Scope,
        recipe: Recipe,
    ) -> Result<[Model; 2], Obstacle> {
        let one_system = std::ptr::eq(old.flat(), new.flat());
        let like = |scope: Scope, other: &Model| {
            let heard = if one_system { other.heard.clone() } else { scope.heard };
            Scope { heard, tried: other.tried.clone(), ..scope }
        };
        let later = Model::new(new, scope, recipe)?;
        let earlier = Model::build(old, &like(earlier(&later), &later), recipe, later.timed)?;
        let differs =
            earlier.timed && !later.timed || earlier.tried != later.tried || one_system && earlier.heard != later.heard;
        let later =
            if differs { Model::build(new, &like(scope.clone(), &earlier), recipe, earlier.timed)? } else { later };
        Ok([earlier, later])
    }

    /// What it takes for granted about the environment.
    fn premises(&self) -> Vec<Assumption> {
        let (program, flat, is_kept) = (&self.program, self.program.flat(), |block: BlockId| self.kept[block.index()]);
        let written = self.steps.iter().flat_map(Step::writes).chain(self.openings.iter().flat_map(Opening::writes));
        let written = BTreeSet::from_iter(written);
        let blocks = flat.ids().filter(|id| is_kept(*id) && !flat.block(*id).enclosed);
        let inputs = blocks.flat_map(|id| flat.ports_of(id, PortKind::Input));
        let constant = inputs
            .filter(|port| is_open(flat, *port) && self.slice.depends_on(program, *port) && !written.contains(port));
        let entered = flat.entries.iter().flat_map(|entry| &entry.ports).any(|port| is_kept(port.block));
        let lanes = || program.lanes().iter();
        let name = |block: BlockId| flat.block(block).name.clone();
        let clients = lanes().filter_map(|lane| match &lane.route {
            Route::Answer(handshake) if handshake.remote => Some(name(handshake.request.block)),
            _ => None,
        });
        let subscribers =
            lanes().filter(|lane| matches!(lane.route, Route::Channel(_))).flat_map(|lane| &lane.receivers);
        let premises = [
            listed(clients).map(Assumption::Answered),
            listed(BTreeSet::from_iter(subscribers).into_iter().map(|block| name(*block))).map(Assumption::Joined),
            (program.boundary().sealed && entered).then_some(Assumption::OnlyEquipment),
            listed(constant.map(|port| flat.port_name(port))).map(Assumption::Constant),
            self.timed.then_some(Assumption::Timing),
            listed(self.surroundings.steadfast.iter().cloned()).map(Assumption::NoLoneRestart),
        ];
        premises.into_iter().flatten().collect()
    }

    /// The internal step with this number, if it is one.
    pub fn internal_step(&self, step: u32) -> Option<&InternalStep> {
        self.surroundings.internal_steps.get((step as usize).checked_sub(self.steps.len())?)
    }

    /// Whether the step with this number is a restart.
    pub fn is_restart(&self, step: u32) -> bool {
        matches!(self.internal_step(step), Some(InternalStep::Restart(_)))
    }

    /// Whether word between the parts of an enforcer can come and go.
    pub fn has_toggles(&self) -> bool {
        self.surroundings.internal_steps.iter().any(|step| matches!(step, InternalStep::Toggle(..)))
    }

    /// The same model, in which such word always arrives at once.
    pub fn without_toggles(mut self) -> Model {
        let Surroundings { internal_steps, gates, .. } = &mut self.surroundings;
        for at in (0..internal_steps.len()).rev() {
            if matches!(internal_steps[at], InternalStep::Toggle(..)) {
                internal_steps.remove(at);
                if !gates.is_empty() {
                    gates.remove(self.steps.len() + at);
                }
            }
        }
        self
    }

    /// Whether another model of the plant could have other runs, by what it does about lanes.
    pub fn has_queues(&self) -> bool {
        self.loosened || !self.program.lanes().is_empty()
    }

    /// A step in words. They are the same in every model that has the step.
    pub fn describe(&self, step: u32) -> String {
        match (self.steps.get(step as usize), self.internal_step(step)) {
            (Some(Step::Timer(timer)), _) if is_clock(*timer) => {
                format!("{} are over", self.program.timer_name(*timer))
            }
            (Some(outside), _) => outside.describe(self.program.flat()),
            (_, Some(internal_step)) => internal_step.describe(&self.program),
            _ if step == CONTINUE => "the chain goes on".to_owned(),
            _ => "nothing happens".to_owned(),
        }
    }
}

/// Gives a program the lanes of its kept blocks, and of the confirmations in `tracked`.
fn connect(program: &mut Program, kept: &[bool], slice: &Slice, tracked: Option<&BTreeSet<Port>>) {
    let flat = program.flat();
    let outputs = flat.ids().filter(|id| kept[id.index()]).flat_map(|id| flat.ports_of(id, PortKind::Output));
    let matter: BTreeSet<Port> = outputs.filter(|port| slice.depends_on(program, *port)).collect();
    let earned = program
        .boundary()
        .handshakes
        .iter()
        .filter(|handshake| is_earned(program, handshake))
        .map(|handshake| handshake.confirmation);
    let earned: BTreeSet<Port> =
        earned.filter(|confirmation| tracked.is_some_and(|tracked| tracked.contains(confirmation))).collect();
    let (matters, tracks) =
        (|port| matter.contains(&port), |handshake: &Handshake| earned.contains(&handshake.confirmation));
    program.connect_part(Delivery::Stepwise, &Focus { blocks: kept, matters: &matters, tracks: &tracks });
}
