//! Builds each move of a model: what starts it, and what it does to the latches.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_circuit::{Circuit, Hazard, Lit, Move};
use waterbear_engine::{Role, STATE_VARIABLE, is_clock};
use waterbear_explore::{InternalStep, Model, Step};
use waterbear_model::{BlockId, Body, Port, PortKind, Service};

use crate::chain::{Chain, Moment, Plan, Way};
use crate::constants::constant_digits;
use crate::layout::{Layout, blocks, passages};
use crate::memory::{Cell, Ground, Memory, Passage};
use crate::shape::Shape;
use crate::word::{Builder, Word};
use crate::{Cause, Glimpse, Grain, Label, Recipe, Translation, Untranslatable, Watch};

/// The most gates of a circuit.
const CAPACITY: usize = 1_500_000;
/// The most gates of one move whose chain is followed to its end.
const CHAIN_CAPACITY: usize = 120_000;

/// Each glimpse lists the changes after it, so those grow with the square of what one move changes.
const MAX_CHANGES: usize = 1 << 22;

/// What can start a move.
#[derive(Clone, Copy)]
enum Start {
    /// A position among the model's steps, or among its openings.
    Step(usize),
    Opening(usize),
    Arrival(Passage, Port),
    /// The positions of a paced enforcer and of its command.
    Release(usize, usize),
    /// The positions of an enforcer that spans devices and of an input event by which its word from the others comes or goes.
    Toggle(usize, usize),
    Restart,
}

fn starts(model: &Model, grain: Grain) -> Result<Vec<Start>, Untranslatable> {
    let program = &model.program;
    if let Some(clock) = model.slice.timers.iter().find(|timer| is_clock(**timer)) {
        return Err(Untranslatable::Feature(format!("{} must be timed", program.timer_name(*clock))));
    } else if grain == Grain::Chains && !model.surroundings.tasks.is_empty() {
        return Err(Untranslatable::Feature("tasks interrupt chains".to_owned()));
    }
    let mut starts =
        Vec::from_iter((0..model.openings.len()).map(Start::Opening).chain((0..model.steps.len()).map(Start::Step)));
    let arrivals = passages(model, grain).into_iter().filter(|(passage, _)| *passage != Passage::Equipment);
    starts.extend(arrivals.map(|(passage, event)| Start::Arrival(passage, event)));
    for position in blocks(model).into_iter().filter_map(|(_, position)| position).filter(|at| program.is_paced(*at)) {
        starts.extend((0..program.attachment(position).events.len()).map(|index| Start::Release(position, index)));
    }
    for internal in (model.steps.len() as u32..).map_while(|step| model.internal_step(step)) {
        match internal {
            InternalStep::Restart(None) => starts.push(Start::Restart),
            InternalStep::Restart(Some(device)) => {
                return Err(Untranslatable::Feature(format!("{device} can restart alone")));
            }
            InternalStep::Toggle(position, name) => {
                let mut events = program.attachment(*position).ty.interface.event_inputs.iter();
                starts
                    .extend(events.position(|event| event.name == *name).map(|event| Start::Toggle(*position, event)));
            }
            InternalStep::Deliver(_) => {}
        }
    }
    Ok(starts)
}

impl Chain<'_> {
    fn cold_start(&mut self) {
        let (program, blocks) = (self.program, blocks(self.plan.model));
        blocks.iter().rev().filter_map(|(_, position)| *position).for_each(|position| self.enter(position));
        for (block, _) in blocks.into_iter().filter(|(_, position)| position.is_none()) {
            if matches!(program.flat().block(block).ty.definition.body, Body::Service(Service::Restart)) {
                self.send(Port { block, kind: PortKind::EventOutput, index: 0 });
            }
        }
    }

    /// Gives every cell its initial value, but those that outlast a restart.
    fn reset(&mut self, layout: &Layout) {
        let program = self.program;
        let mut retained = Vec::from_iter(program.boundary().retained.iter().map(|(block, name)| (*block, &**name)));
        for (position, attachment) in program.attachments().enumerate().filter(|(_, one)| one.role == Role::Enforcer) {
            let names = attachment.retained().chain(attachment.outlasts_restart().then_some(STATE_VARIABLE));
            retained.extend(names.map(|name| (program.attached_block(position), name)));
        }
        let mut kept = Vec::new();
        for (block, name) in retained {
            let base = program.base(block);
            let Some(slot) = program.slot(block, name) else {
                kept.extend(
                    (name == STATE_VARIABLE && program.chart(block).is_some()).then(|| (base, self.read(base, 1))),
                );
                continue;
            };
            let words = self.read(base + slot.variable.offset, slot.variable.ty.words());
            let namesakes = program.slots(block).filter(|other| other.variable.name.eq_ignore_ascii_case(name));
            let places = namesakes.filter(|other| other.variable.ty == slot.variable.ty);
            kept.extend(
                places
                    .flat_map(|other| other.sent.into_iter().chain([other.variable.offset]))
                    .map(|offset| (base + offset, words.clone())),
            );
        }
        layout.registers.keys().for_each(|cell| self.memory.write(*cell, layout.ground.initial(*cell)));
        for (address, words) in kept {
            (address..).zip(words).for_each(|(address, word)| self.memory.write(Cell::Word(address), word));
        }
        self.look(layout.registers.keys().copied().filter(|cell| self.plan.watched.contains(cell)).collect());
    }

    /// Queues the input events of a stimulus, or sends its output event. Returns when it can come.
    fn stimulate(&mut self, events: &[Port]) -> Lit {
        let mut can_come = Lit::TRUE;
        for &event in events {
            if self.program.lane_of(event).is_some() {
                can_come = self.take(Passage::Equipment, event);
            }
            if event.kind.is_input() && events.len() > 1 {
                self.post(Way::Queue, event, None)
            } else {
                self.receive(event, None)
            }
        }
        can_come
    }

    fn fire(&mut self, timer: BlockId) -> Lit {
        let cell = Cell::Word(self.program.base(timer));
        let runs = self.memory.flag(cell);
        if !matches!(self.program.flat().block(timer).ty.definition.body, Body::Service(Service::Cycle)) {
            self.memory.write(cell, Word::Fixed(0));
        }
        self.send(Port { block: timer, kind: PortKind::EventOutput, index: 0 });
        runs
    }

    /// Starts a move. Returns when it can be made, and what it stands for.
    fn begin(&mut self, start: Start, layout: &Layout) -> (Lit, Cause) {
        let (model, program) = (self.plan.model, self.program);
        match start {
            Start::Step(position) => {
                let can_come = match &model.steps[position] {
                    Step::Timer(timer) => self.fire(*timer),
                    Step::Environment(_, stimulus) => {
                        for (port, value) in &stimulus.values {
                            self.write_entrance(*port, value.words.iter().copied().map(Word::Fixed).collect());
                        }
                        self.stimulate(&stimulus.events)
                    }
                };
                (can_come, Cause::Step(position))
            }
            Start::Opening(position) => {
                let (opening, mut values) = (&model.openings[position], Vec::new());
                for (_, ports) in &opening.free {
                    self.memory.builder.part = ports[0].block.0;
                    let (words, bits): (Vec<Word>, _) = match opening.is_certain(program, ports[0]) {
                        true => (vec![Word::Fixed(1)], vec![vec![Lit::TRUE]]),
                        false => Shape::all_of(program.type_of(ports[0]))
                            .iter()
                            .map(|shape| shape.any(self.memory.builder))
                            .unzip(),
                    };
                    ports.iter().for_each(|port| self.write_entrance(*port, words.clone()));
                    values.push(bits);
                }
                (self.stimulate(&opening.events), Cause::Opening(position, values))
            }
            Start::Arrival(Passage::Channel, event) => (self.indicate(event), Cause::Message(event.block)),
            Start::Arrival(passage, event) => {
                let can_come = self.take(passage, event);
                self.receive(event, None);
                (can_come, Cause::Arrival)
            }
            Start::Release(position, index) => {
                (self.release(position, index), Cause::Release(position, program.attachment(position).events[index]))
            }
            Start::Toggle(position, event) => {
                self.enforce(position, event, Lit::FALSE);
                (Lit::TRUE, Cause::Arrival)
            }
            Start::Restart => {
                self.reset(layout);
                self.cold_start();
                (Lit::TRUE, Cause::Restart)
            }
        }
    }
}

/// A translation that is being made.
struct Draft<'a> {
    plan: &'a Plan<'a>,
    layout: &'a Layout,
    builder: Builder,
    stamina: usize,
    labels: Vec<Label>,
    glimpses: Vec<Glimpse>,
    overruns: Vec<Hazard>,
    lapses: Vec<(BlockId, Hazard)>,
    /// The sent values that have turned out to differ from their outputs.
    apart: BTreeSet<Cell>,
    /// About how many later changes the glimpses have, all together.
    changes: usize,
}

impl Draft<'_> {
    /// Follows a move, or else the cold start, and returns its guard and the new values of the latches that it writes.
    fn follow(&mut self, ground: &Ground, start: Option<Start>, is_idle: Lit) -> Result<Move, Untranslatable> {
        let (plan, layout) = (self.plan, self.layout);
        let capacity = CAPACITY.min(self.builder.circuit.aig.size() + CHAIN_CAPACITY * self.stamina);
        let mut chain = Chain::new(plan, Memory::new(&mut self.builder, ground, self.stamina, capacity));
        let tasks = &plan.model.surroundings.tasks;
        let interrupts = match start {
            Some(Start::Arrival(Passage::Queue, _)) | None => true,
            Some(Start::Step(step)) => tasks.contains(&step),
            Some(Start::Release(..)) => !tasks.is_empty(),
            Some(_) => false,
        };
        let paced = (0..plan.in_force.len()).filter(|position| !interrupts && chain.program.is_paced(*position));
        Vec::from_iter(paced.filter_map(|position| chain.has_passed(position)))
            .into_iter()
            .for_each(|cell| chain.memory.write(cell, Word::Fixed(0)));
        let (can_come, cause) = start.map(|start| chain.begin(start, layout)).unzip();
        if start.is_none() {
            layout.registers.keys().for_each(|cell| chain.memory.write(*cell, ground.initial(*cell)));
            chain.look(plan.watched.iter().copied().collect());
            chain.cold_start();
        }
        chain.finish();
        let changes: usize = chain
            .moments
            .iter()
            .flat_map(|moment| &moment.changed)
            .filter_map(|cell| layout.registers.get(cell))
            .map(|register| register.lits.len())
            .sum();
        self.changes += chain.moments.len().saturating_sub(1) * changes / 2;
        if chain.memory.is_spent() || self.changes > MAX_CHANGES {
            let name = plan
                .model
                .program
                .flat()
                .blocks
                .get(chain.memory.builder.part as usize)
                .map(|block| block.name.clone());
            return Err(Untranslatable::TooLarge(name.unwrap_or_default()));
        }
        let Chain { mut memory, moments, breaches, lapses, effects, deeds, .. } = chain;
        let (overruns, changes) = (std::mem::take(&mut memory.overruns), memory.close());

        let builder = &mut self.builder;
        // The explicit search leaves no cold start out either.
        let is_breached = if start.is_some() { builder.any(&breaches) } else { Lit::FALSE };
        let begins = builder.and(can_come.unwrap_or(Lit::TRUE), if interrupts { Lit::TRUE } else { is_idle });
        let guard = builder.and(begins, !is_breached);
        let during = start.map(|_| builder.circuit.moves.len());
        self.overruns.extend(overruns.into_iter().map(|lit| Hazard { lit: builder.and(begins, lit), during }));
        self.lapses.extend(lapses.into_iter().map(|(pin, lit)| (pin, Hazard { lit: builder.and(guard, lit), during })));
        let mut next = Vec::new();
        for (cell, register) in changes.keys().filter_map(|cell| Some((*cell, layout.registers.get(cell)?))) {
            if !layout.twins.contains_key(&cell) && (start.is_none() || changes[&cell] != ground.read(cell)) {
                next.extend(register.latches().zip(register.shape.bits(builder, &changes[&cell])));
            }
        }
        let differs = |(sent, output): &(&Cell, &Cell)| {
            let [sent, output] =
                [**sent, **output].map(|cell| changes.get(&cell).cloned().unwrap_or_else(|| ground.read(cell)));
            sent != output
        };
        let touched = |(sent, output): &(&Cell, &Cell)| changes.contains_key(sent) || changes.contains_key(output);
        self.apart.extend(layout.twins.iter().filter(touched).filter(differs).map(|(sent, _)| *sent));
        if let Some(cause) = cause {
            let effect = if plan.grain == Grain::Chains { builder.any(&effects) } else { Lit::TRUE };
            self.labels.push(Label { cause, effect: builder.and(guard, effect), deeds });
        }
        self.note(&moments, guard, during);
        Ok(Move { guard, next })
    }

    /// Keeps the moments after which something that the goals read changes again. The others show in the next state.
    fn note(&mut self, moments: &[Moment], guard: Lit, during: Option<usize>) {
        let register = |cell: &Cell| self.layout.registers.get(cell);
        for (position, moment) in moments.iter().enumerate().filter(|(_, moment)| moment.when != Lit::FALSE) {
            let changes = moments[position + 1..].iter().flat_map(|later| {
                later
                    .changed
                    .iter()
                    .filter_map(register)
                    .flat_map(|register| register.latches())
                    .map(|latch| (latch, later.when))
            });
            let later = Vec::from_iter(changes);
            if later.is_empty() {
                continue;
            }
            let mut values = Vec::new();
            for (word, register) in moment.words.iter().filter_map(|(cell, word)| Some((word, register(cell)?))) {
                values.extend(register.latches().zip(register.shape.bits(&mut self.builder, word)));
            }
            values.sort_unstable();
            self.glimpses.push(Glimpse { when: self.builder.and(guard, moment.when), during, values, later });
        }
    }
}

pub(crate) fn translate(model: &Model, watch: &Watch, recipe: Recipe) -> Result<Translation, Untranslatable> {
    let (program, starts) = (&model.program, starts(model, recipe.grain)?);
    let (mut apart, mut constants) = (BTreeSet::new(), BTreeMap::new());
    loop {
        let (layout, mut builder) = Layout::new(model, recipe.grain, &apart, &constants)?;
        let switch = builder.inputs(1)[0];
        let in_force = program.attachments().map(|attachment| match attachment.role {
            Role::Enforcer if watch.optional.contains(&attachment.name) => switch,
            _ => Lit::TRUE,
        });
        let watched = watch.addresses.iter().copied().map(Cell::Word).collect();
        let plan = Plan { model, grain: recipe.grain, watched, in_force: in_force.collect() };
        let at_first = Plan { in_force: vec![Lit::TRUE; plan.in_force.len()], watched: plan.watched.clone(), ..plan };
        let queued = layout.registers.iter().filter(|(cell, _)| matches!(cell, Cell::Waiting(Passage::Queue, _)));
        let is_idle = builder.aig().all(queued.map(|(_, register)| !Circuit::lit(register.first)));
        let (labels, glimpses, overruns, lapses) = Default::default();
        let (stamina, known) = (recipe.stamina, apart.len());
        let mut draft = Draft {
            plan: &at_first,
            layout: &layout,
            builder,
            stamina,
            labels,
            glimpses,
            overruns,
            lapses,
            apart,
            changes: 0,
        };

        let cold = Ground { initial: layout.ground.initial.clone(), ..Ground::default() };
        for (latch, value) in draft.follow(&cold, None, Lit::TRUE)?.next {
            let open =
                || Untranslatable::Feature("the cold start depends on something that is not followed".to_owned());
            draft.builder.circuit.latches[latch].initial = value.constant().ok_or_else(open)?;
        }
        draft.plan = &plan;
        for start in &starts {
            let mut step = draft.follow(&layout.ground, Some(*start), is_idle)?;
            step.next.retain(|(latch, value)| *value != Circuit::lit(*latch) && !constants.contains_key(latch));
            draft.builder.circuit.moves.push(step);
        }
        let Draft { builder, labels, glimpses, overruns, lapses, apart: found, .. } = draft;
        let passing = glimpses.iter().flat_map(|glimpse| glimpse.values.iter().copied());
        constants = match (found.len() == known, constants.is_empty()) {
            (true, true) if let Some(digits) = constant_digits(&builder.circuit, passing) => digits,
            (true, _) => return Ok(Translation { builder, layout, switch, labels, glimpses, overruns, lapses }),
            (false, _) => BTreeMap::new(),
        };
        apart = found;
    }
}
