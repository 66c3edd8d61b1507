//! Which words of a model get latches.
//!
//! Those are the words of its slice that something can change. An output shares its latches with the value that it last
//! sent, unless the two have been seen to differ between chains.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use waterbear_circuit::{Circuit, Latch, Lit, Place};
use waterbear_engine::anatomy::Chart;
use waterbear_engine::{HAS_PASSED, Machine, Program, Role};
use waterbear_explore::{Model, Opening, Step};
use waterbear_model::{BlockId, Port, PortKind};
use waterbear_st::Interpreter;
use waterbear_st::flow::Flow;
use waterbear_st::ir::{Area, Condition};

use crate::channels::{message_cells, subscribers};
use crate::code::assigned;
use crate::memory::{Cell, Ground, Passage};
use crate::shape::Shape;
use crate::word::Builder;
use crate::{Grain, Untranslatable};

const MAX_LATCHES: usize = 200_000;

/// The latches of one word.
#[derive(Clone)]
pub(crate) struct Register {
    pub(crate) shape: Shape,
    pub(crate) first: usize,
    /// What each latch holds: itself, or a constant if it never changes.
    pub(crate) lits: Vec<Lit>,
}

impl Register {
    pub(crate) fn latches(&self) -> std::ops::Range<usize> {
        self.first..self.first + self.shape.width() as usize
    }
}

#[derive(Default)]
pub(crate) struct Layout {
    pub(crate) registers: BTreeMap<Cell, Register>,
    /// Each sent value that shares an output's latches, with that output.
    pub(crate) twins: BTreeMap<Cell, Cell>,
    pub(crate) ground: Ground,
    latches: Vec<(Latch, Place)>,
    names: HashMap<String, usize>,
}

/// The blocks of a model: those of the system that it keeps, and then the attachments that run, with their positions.
pub(crate) fn blocks(model: &Model) -> Vec<(BlockId, Option<usize>)> {
    let program = &model.program;
    let fields = HashSet::from_iter(model.slice.fields.iter().map(|field| field.address));
    let attached =
        (0..program.attachments().count()).map(|position| (program.attached_block(position), Some(position)));
    let kept = program.flat().ids().filter(|id| model.kept[id.index()]).map(|id| (id, None));
    kept.chain(attached.filter(|(block, _)| fields.contains(&program.base(*block)))).collect()
}

/// The addresses of the variables that something can change.
fn changeable(model: &Model, blocks: &[(BlockId, Option<usize>)]) -> HashSet<u32> {
    let (program, flat) = (&model.program, model.program.flat());
    let outside = model.steps.iter().flat_map(Step::writes).chain(model.openings.iter().flat_map(Opening::writes));
    let mut found = HashSet::from_iter(outside.map(|port| program.variable_address(port)));
    let received = subscribers(model).into_values().flat_map(|end| end.data.iter().chain(&end.success));
    found.extend(received.map(|port| program.variable_address(*port)));
    let enforcers = program.attachments().filter(|attachment| attachment.role == Role::Enforcer);
    found.extend(enforcers.flat_map(|enforcer| &enforcer.data).map(|port| program.address(*port)));
    for &(block, position) in blocks {
        let mut offsets = Vec::new();
        if let Some(chart) = program.chart(block) {
            let guards =
                chart.states.iter().flat_map(|state| &state.transitions).flat_map(|transition| &transition.guard);
            let bodies = chart.algorithms.iter().chain(&chart.code.routines).chain(guards.map(|guard| &guard.prelude));
            bodies.for_each(|body| assigned(body, &mut offsets));
        }
        if let Some(position) = position {
            let inputs = program.slots(block).filter(|slot| slot.kind == Some(PortKind::Input));
            offsets.extend(
                inputs.map(|slot| slot.variable.offset).chain(program.probes(position).iter().map(|probe| probe.1)),
            );
            found.insert(program.alarm(position));
        } else {
            let events = flat.ports_of(block, PortKind::EventInput).chain(flat.ports_of(block, PortKind::EventOutput));
            found.extend(
                events.flat_map(|event| program.moves(event)).filter(|copy| copy.from != copy.to).map(|copy| copy.to),
            );
        }
        found.extend(offsets.into_iter().map(|offset| program.base(block) + offset));
    }
    found
}

/// The value of a guard that reads nothing that can change.
fn fixed(
    program: &Program,
    block: BlockId,
    chart: &Chart,
    guard: &Condition,
    changeable: &HashSet<u32>,
) -> Option<bool> {
    let mut flow = Flow::default();
    flow.add_decision(guard);
    let is_fixed = |(area, offset)| {
        area == Area::Constant || area == Area::Block && !changeable.contains(&(program.base(block) + offset))
    };
    (guard.prelude.is_empty() && flow.reads().all(is_fixed)).then_some(())?;
    let image = &mut program.initial_image(block).to_vec();
    Interpreter { code: &chart.code, block: image, temporary: &mut [], fuel: &mut 0 }.test(guard).ok()
}

/// The ECC states in which a block can be between two activations, in ascending order.
fn resting_states(program: &Program, block: BlockId, chart: &Chart, changeable: &HashSet<u32>) -> Vec<u32> {
    let mut resting = BTreeSet::from([0]);
    let mut entered = BTreeSet::new();
    let mut pending = vec![(0, true)];
    while let Some((state, has_event)) = pending.pop() {
        let mut can_stay = true;
        for transition in chart.states[state as usize].transitions.iter().filter(|one| has_event || one.event.is_none())
        {
            let value =
                transition.guard.as_ref().map_or(Some(true), |guard| fixed(program, block, chart, guard, changeable));
            pending.extend(
                (value != Some(false) && entered.insert(transition.target)).then_some((transition.target, false)),
            );
            if value == Some(true) && transition.event.is_none() {
                can_stay = false;
                break;
            }
        }
        pending.extend((can_stay && resting.insert(state)).then_some((state, true)));
    }
    resting.into_iter().collect()
}

impl Layout {
    /// `apart` has the sent values that must have latches of their own, and `constants` the latches that never change.
    pub(crate) fn new(
        model: &Model,
        grain: Grain,
        apart: &BTreeSet<Cell>,
        constants: &BTreeMap<usize, bool>,
    ) -> Result<(Layout, Builder), Untranslatable> {
        let (program, blocks) = (&model.program, blocks(model));
        let changeable = changeable(model, &blocks);
        let stored =
            HashSet::from_iter(model.slice.fields.iter().filter(|field| field.bits > 0).map(|field| field.address));
        let mut layout = Layout::default();
        layout.ground.initial = Machine::new(program.clone()).memory().to_vec();
        for (block, position) in blocks {
            let attachment = position.and_then(|position| program.attachments().nth(position));
            let name = attachment
                .map_or_else(|| program.flat().block(block).name.clone(), |attachment| attachment.name.clone());
            let paced = position.filter(|position| program.is_paced(*position));
            let base = program.base(block);
            match program.chart(block) {
                Some(_) if paced.is_some() => {}
                Some(chart) => {
                    let shape = Shape::States(resting_states(program, block, chart, &changeable));
                    layout.add(Cell::Word(base), format!("{name}.ECC"), shape, block);
                }
                None if program.is_timer(block) => {
                    layout.add(Cell::Word(base), format!("{name}.running"), Shape::FLAG, block)
                }
                None => {}
            }
            for (at, slot) in program.slots(block).enumerate() {
                // What waits in a paced enforcer belongs to the block that has sent it.
                let sender = attachment.filter(|_| paced.is_some()).and_then(|enforcer| enforcer.data.get(at));
                let is_flag = grain == Grain::Activations && slot.variable.name == HAS_PASSED;
                if paced.is_some() && sender.is_none() && !is_flag {
                    continue;
                }
                let own = base + slot.variable.offset;
                let roots = [(own, ""), (base + slot.sent.unwrap_or(slot.variable.offset), ".sent")];
                for (root, suffix) in roots.into_iter().filter(|(root, _)| changeable.contains(root)) {
                    if layout.latches.len() + slot.variable.ty.words() as usize > MAX_LATCHES && stored.contains(&root)
                    {
                        return Err(Untranslatable::TooLarge(name));
                    }
                    let shapes = if stored.contains(&root) || slot.variable.ty.words() > 1 {
                        Shape::all_of(&slot.variable.ty)
                    } else {
                        Vec::new()
                    };
                    for (word, shape) in (0..).zip(shapes).filter(|(word, _)| stored.contains(&(root + word))) {
                        let [cell, output] = [root, own].map(|root| Cell::Word(root + word));
                        let index = if slot.variable.ty.words() > 1 { format!("[{word}]") } else { String::new() };
                        match layout.registers.get(&output).cloned() {
                            _ if layout.registers.contains_key(&cell) => {}
                            Some(register) if !apart.contains(&cell) => {
                                layout.twins.insert(cell, output);
                                layout.registers.insert(cell, register);
                            }
                            _ => {
                                let name = format!("{name}.{}{index}{suffix}", slot.variable.name);
                                layout.add(cell, name, shape, sender.map_or(block, |port| port.block));
                            }
                        }
                    }
                }
            }
            for (position, event) in
                paced.into_iter().cycle().zip(attachment.iter().flat_map(|enforcer| &enforcer.events))
            {
                let name = format!("{name}.holds.{}", program.flat().port_name(*event));
                layout.add(Cell::Held(position, *event), name, Shape::FLAG, event.block);
            }
        }
        for (passage, event) in passages(model, grain) {
            let name = program.flat().port_name(event);
            layout.add(Cell::Waiting(passage, event), format!("{name}.waiting"), Shape::FLAG, event.block);
            layout.add(Cell::Crowded(passage, event), format!("{name}.crowded"), Shape::FLAG, event.block);
        }
        for (event, subscriber) in subscribers(model) {
            layout.add(
                Cell::Mixed(event),
                format!("{}.mixed", program.flat().port_name(event)),
                Shape::FLAG,
                event.block,
            );
            for output in subscriber.data.iter().filter(|output| model.slice.depends_on(program, **output)) {
                let name = format!("{}.message", program.flat().port_name(*output));
                if layout.latches.len() + program.type_of(*output).words() as usize > MAX_LATCHES {
                    return Err(Untranslatable::TooLarge(name));
                }
                let words = message_cells(program, *output).zip(Shape::all_of(program.type_of(*output)));
                words.for_each(|(cell, shape)| layout.add(cell, name.clone(), shape, event.block));
            }
        }
        let numbers = layout.latches.len() as u32;
        let mut builder = Builder::new(Circuit::new(std::mem::take(&mut layout.latches)), numbers);
        for register in layout.registers.values_mut() {
            for (latch, lit) in register.latches().zip(&mut register.lits) {
                *lit = constants.get(&latch).map_or(*lit, |value| Lit::from(*value));
            }
        }
        let words =
            layout.registers.iter().map(|(cell, register)| (*cell, register.shape.word(&mut builder, &register.lits)));
        layout.ground.words = words.collect();
        Ok((layout, builder))
    }

    fn add(&mut self, cell: Cell, mut name: String, shape: Shape, block: BlockId) {
        let namesakes = self.names.entry(name.clone()).or_default();
        name += &"'".repeat(std::mem::replace(namesakes, *namesakes + 1));
        let (first, width) = (self.latches.len(), shape.width());
        let is_number = width > 1 && matches!(shape, Shape::Scalar(_));
        self.latches.extend((0..width).map(|bit| {
            let name = if width > 1 { format!("{name}#{bit}") } else { name.clone() };
            (Latch { name, initial: false }, Place { part: block.0, digit: is_number.then_some((first as u32, bit)) })
        }));
        self.registers
            .insert(cell, Register { shape, first, lits: (first..self.latches.len()).map(Circuit::lit).collect() });
    }
}

/// The events that can be under way between two moves, each with where it waits.
pub(crate) fn passages(model: &Model, grain: Grain) -> BTreeSet<(Passage, Port)> {
    let (program, flat) = (&model.program, model.program.flat());
    let mut found = BTreeSet::new();
    let kept = || flat.ids().filter(|id| model.kept[id.index()]);
    for event in kept().flat_map(|id| flat.ports_of(id, PortKind::EventOutput)) {
        found.extend(program.lane_of(event).map(|_| (Passage::Equipment, event)));
        for target in
            flat.block(event.block).targets[event.index].iter().filter(|target| model.kept[target.block.index()])
        {
            let is_remote = flat.device_of(target.block) != flat.device_of(event.block);
            found.insert((if is_remote { Passage::Link } else { Passage::Queue }, *target));
        }
    }
    let entries = model.openings.iter().map(|opening| &opening.events[..]).chain(model.steps.iter().map(Step::events));
    let entries = entries.filter(|events| events.len() > 1).flatten().filter(|event| event.kind.is_input());
    let guarded =
        program.boundary().handshakes.iter().filter(|handshake| !program.enforcers_of(handshake.request).is_empty());
    let answers = guarded.map(|handshake| handshake.confirmation).filter(|event| model.kept[event.block.index()]);
    found.extend(entries.copied().chain(answers).map(|event| (Passage::Queue, event)));
    found.extend(subscribers(model).into_keys().map(|event| (Passage::Channel, event)));
    found.retain(|(passage, _)| *passage != Passage::Queue || grain == Grain::Activations);
    found
}
