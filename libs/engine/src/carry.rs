//! What a block of one program hands on to its successor in another: whatever has the same name and type.

use waterbear_model::{BlockId, PortKind, Service};

use crate::compile::{Behaviour, DURATION};
use crate::layout::Slot;
use crate::observer::Time;
use crate::program::Program;

/// A part of a block's state that its later behaviour depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StatePart {
    /// The value of the variable of this name.
    Variable(String),
    /// Being in one of these ECC states.
    States(Vec<String>),
    /// The deadline of a timer that runs.
    RunningTimer,
}

/// The state that a block hands on to its successor in another program. The default hands on nothing.
#[derive(Clone, Debug, Default)]
pub struct Carry {
    /// An offset in the old image, one in the new, and a number of words.
    copies: Vec<(u32, u32, u32)>,
    /// The first word of the old image and of the new, for each ECC state that both have.
    states: Vec<(u64, u64)>,
    timer: bool,
    /// The period that a running cycle has from now on.
    period: Option<u64>,
    /// The inputs that take the new block's parameter or initial value in place of what they have.
    pub rewritten: Vec<usize>,
}

impl Carry {
    /// What a block of the old program hands on to one of the new: whatever has the same name and type in both.
    pub fn between((old, from): (&Program, BlockId), (new, to): (&Program, BlockId)) -> Carry {
        let (before, after) = (&old.blocks[from.index()].code, &new.blocks[to.index()].code);
        let mut carry = Carry::default();
        for (position, slot) in after.slots().enumerate() {
            let fits = |candidate: &Slot| {
                candidate.variable.name.eq_ignore_ascii_case(&slot.variable.name)
                    && candidate.variable.ty == slot.variable.ty
            };
            let namesakes = before.slots().enumerate().filter(|(_, candidate)| fits(candidate));
            let Some((earlier, source)) = namesakes.min_by_key(|(_, candidate)| candidate.kind != slot.kind) else {
                continue;
            };
            if slot.kind == Some(PortKind::Input) && is_rewritten((old, from, earlier), (new, to, position)) {
                carry.rewritten.push(position);
            } else if !carry.rewritten.iter().any(|input| after.inputs[*input].offset == slot.variable.offset) {
                let words = slot.variable.ty.words();
                carry.copies.push((source.variable.offset, slot.variable.offset, words));
                carry.copies.extend(slot.sent.map(|sent| (source.sent.unwrap_or(source.variable.offset), sent, words)));
            }
        }
        let later = new.resting_states(to);
        let same = |(state, name): (u64, &str)| {
            later.iter().find(|namesake| namesake.1.eq_ignore_ascii_case(name)).map(|namesake| (state, namesake.0))
        };
        carry.states = old.resting_states(from).into_iter().filter_map(same).filter(|pair| *pair != (0, 0)).collect();
        if let (Behaviour::Service(first), Behaviour::Service(second)) = (&before.behaviour, &after.behaviour) {
            carry.timer = first == second && old.is_timer(from);
            let retimed = carry.timer && *first == Service::Cycle && !carry.rewritten.is_empty();
            let period = retimed.then(|| new.initial_image(to)[after.inputs[0].offset as usize]);
            carry.period = period.filter(|period| *period as i64 > 0);
        }
        carry
    }

    /// Hands on the whole image of a block that is the same in both programs.
    pub fn whole(program: &Program, block: BlockId) -> Carry {
        Carry { copies: vec![(0, 0, program.initial_image(block).len() as u32)], ..Carry::default() }
    }

    /// Returns the carry changed so that a running timer is not handed on.
    pub fn without_timer(self) -> Carry {
        Carry { timer: false, period: None, ..self }
    }

    /// Whether nothing is handed on.
    pub fn is_empty(&self) -> bool {
        self.copies.is_empty() && self.states.is_empty() && !self.timer
    }

    /// The offset in the old image of the variable that has this offset in the new.
    pub fn source_of(&self, offset: u32) -> Option<u32> {
        self.copies.iter().find(|copy| copy.1 == offset).map(|copy| copy.0)
    }

    /// Copies what is handed on from the `old` image to `new`, which starts as the successor's initial image. A cycle
    /// with a new period counts it from its last event.
    pub fn apply(&self, old: &[u64], new: &mut [u64], now: Time) {
        for &(from, to, words) in &self.copies {
            new[to as usize..][..words as usize].copy_from_slice(&old[from as usize..][..words as usize]);
        }
        if let Some((_, state)) = self.states.iter().find(|(earlier, _)| *earlier == old[0]) {
            new[0] = *state;
        }
        if self.timer {
            (new[0], new[DURATION as usize]) = (old[0], old[DURATION as usize]);
        }
        if let Some(period) = self.period.filter(|_| old[0] != 0) {
            let due = old[0].saturating_add(period).saturating_sub(old[DURATION as usize]);
            (new[0], new[DURATION as usize]) = (due.max(old[0].min(now.0 + 1)), period);
        }
    }

    /// The state of the old block that this does not hand on. A variable is state if the block's own code reads it.
    pub fn leaves_out(&self, old: &Program, from: BlockId) -> Vec<StatePart> {
        let code = &old.blocks[from.index()].code;
        let Behaviour::Chart(chart) = &code.behaviour else {
            return Vec::from_iter((old.is_timer(from) && !self.timer).then_some(StatePart::RunningTimer));
        };
        let lost = |slot: &Slot| {
            let offset = slot.variable.offset;
            let input = code.inputs.iter().any(|input| input.offset == offset);
            !input && chart.reads.contains(&offset) && !self.copies.iter().any(|copy| copy.0 == offset)
        };
        let variables = code.slots().filter(lost).map(|slot| StatePart::Variable(slot.variable.name.clone()));
        let unmatched =
            |(state, _): &(u64, &str)| *state != 0 && !self.states.iter().any(|(earlier, _)| earlier == state);
        let states: Vec<String> =
            old.resting_states(from).into_iter().filter(unmatched).map(|(_, name)| name.to_owned()).collect();
        variables.chain((!states.is_empty()).then_some(StatePart::States(states))).collect()
    }
}

/// Whether an input has no connection, and has just lost it or got another parameter. Each side ends in a slot's position.
fn is_rewritten(
    (old, from, earlier): (&Program, BlockId, usize),
    (new, to, input): (&Program, BlockId, usize),
) -> bool {
    fn initial(program: &Program, block: BlockId, position: usize) -> Option<&[u64]> {
        program.slots(block).nth(position).map(|slot| slot.read(program.initial_image(block)))
    }
    let connected = |program: &Program, block, position: usize| {
        program.flat().block(block).inputs.get(position).is_some_and(|input| input.source.is_some())
    };
    !connected(new, to, input)
        && (connected(old, from, earlier) || initial(old, from, earlier) != initial(new, to, input))
}
