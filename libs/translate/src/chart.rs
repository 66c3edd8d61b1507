//! Runs a block's ECC within a move, in all the states that it can be in at once.

use std::collections::BTreeMap;

use waterbear_circuit::Lit;
use waterbear_engine::anatomy::Chart;
use waterbear_model::{BlockId, Body};

use crate::chain::{Chain, Item};
use crate::code::Frame;
use crate::memory::Cell;
use crate::word::Word;

/// What an ECC's output events are handed to.
type Sink<'s, 'a> = &'s mut dyn FnMut(&mut Chain<'a>, usize);

impl<'a> Chain<'a> {
    /// Where a block's code runs.
    pub(crate) fn with_frame<T>(
        &mut self,
        block: BlockId,
        chart: &Chart,
        work: impl FnOnce(&mut Self, Frame) -> T,
    ) -> T {
        let slice = &self.plan.model.slice;
        let keeps = &|area, root| slice.keeps(block, area, root);
        work(self, Frame { code: &chart.code, base: self.program.base(block), keeps })
    }

    /// Tries a state's transitions while `is_open`. Adds to `entered` when each target is entered, and returns when the
    /// chart stays where it is and when it faults.
    fn leave(
        &mut self,
        block: BlockId,
        (state, event): (u32, Option<usize>),
        mut is_open: Lit,
        entered: &mut Vec<(u32, Lit)>,
    ) -> [Lit; 2] {
        let Some(chart) = self.program.chart(block) else { return [is_open, Lit::FALSE] };
        let mut faults = Lit::FALSE;
        for transition in &chart.states[state as usize].transitions {
            if is_open == Lit::FALSE || transition.event.is_some_and(|awaited| Some(awaited as usize) != event) {
                continue;
            }
            let mut outcome = [Lit::TRUE, Lit::FALSE];
            if let Some(guard) = &transition.guard {
                self.only_if(is_open, |chain| {
                    outcome = chain.with_frame(block, chart, |chain, frame| chain.memory.test(frame, guard))
                });
            }
            let builder = &mut *self.memory.builder;
            let [is_taken, is_faulty] = outcome.map(|lit| builder.and(is_open, lit));
            entered.push((transition.target, is_taken));
            faults = builder.or(faults, is_faulty);
            is_open = builder.all(&[is_open, !outcome[0], !outcome[1]]);
        }
        [is_open, faults]
    }

    /// Runs a state's actions, and returns when they fault.
    fn act(&mut self, block: BlockId, chart: &Chart, state: u32, sink: Sink<'_, 'a>) -> Lit {
        let mut faults = Lit::FALSE;
        for action in &chart.states[state as usize].actions {
            let mut new_faults = Lit::FALSE;
            self.only_if(!faults, |chain| {
                if let Some(algorithm) = action.algorithm.map(|algorithm| &chart.algorithms[algorithm as usize]) {
                    new_faults = chain.with_frame(block, chart, |chain, frame| chain.memory.run(frame, algorithm));
                }
                action
                    .output
                    .into_iter()
                    .for_each(|output| chain.only_if(!new_faults, |chain| sink(chain, output as usize)));
            });
            faults = self.memory.builder.or(faults, new_faults);
        }
        faults
    }

    /// Joins what branches have sent of which at most one is taken, so that an event which several send is queued once.
    fn merge(&mut self, merged: &mut Vec<Item>, items: Vec<Item>) {
        let mut from = 0;
        for item in items {
            let is_alike = |other: &Item| (other.way, other.event, other.source) == (item.way, item.event, item.source);
            let Some(at) = merged[from..].iter().position(is_alike).map(|at| from + at) else {
                merged.push(item);
                from = merged.len();
                continue;
            };
            let (builder, other) = (&mut *self.memory.builder, &mut merged[at]);
            other.data = item
                .data
                .iter()
                .zip(&other.data)
                .map(|(then, otherwise)| builder.select(item.guard, then, otherwise))
                .collect();
            other.carries = builder.aig().select(item.guard, item.carries, other.carries);
            other.guard = builder.or(item.guard, other.guard);
            from = at + 1;
        }
    }

    /// Gives a chart an event, and follows it until no transition is open. After a fault it is where the event found it.
    pub(crate) fn execute(&mut self, block: BlockId, event: usize, sink: Sink<'_, 'a>) {
        let Some(chart) = self.program.chart(block) else { return };
        let cell = Cell::Word(self.program.base(block));
        let before = self.memory.read(cell);
        let mut entered = Vec::new();
        let mut resting = BTreeMap::<u32, Vec<Lit>>::new();
        let mut faults = Vec::new();
        for (state, is_there) in before.as_states().unwrap_or_default() {
            let [stays, is_faulty] = self.leave(block, (state, Some(event)), is_there, &mut entered);
            resting.entry(state).or_default().push(stays);
            faults.push(is_faulty);
        }
        let flat = self.program.flat();
        if flat
            .blocks
            .get(block.index())
            .is_some_and(|instance| !matches!(instance.ty.definition.body, Body::Composite(_)))
        {
            let moves = self.memory.builder.aig().any(entered.iter().map(|(_, lit)| *lit));
            self.effects.push(self.memory.within_context(moves));
        }
        for round in 0.. {
            let mut targets = BTreeMap::<u32, Vec<Lit>>::new();
            entered
                .drain(..)
                .filter(|(_, lit)| *lit != Lit::FALSE)
                .for_each(|(state, lit)| targets.entry(state).or_default().push(lit));
            if targets.is_empty() || round > chart.states.len() * self.memory.stamina || self.memory.is_spent() {
                let goes_on = self.memory.builder.aig().any(targets.into_values().flatten());
                self.memory.overrun(goes_on);
                faults.push(goes_on);
                break;
            }
            let earlier = std::mem::take(&mut self.outbox);
            let (mut branches, mut sent) = (Vec::new(), Vec::new());
            for (state, ways) in targets {
                let is_entered = self.memory.builder.any(&ways);
                self.memory.open(is_entered);
                let mut onward = Vec::new();
                let failed = self.act(block, chart, state, sink);
                let [stays, is_faulty] = self.leave(block, (state, None), !failed, &mut onward);
                branches.push((is_entered, self.memory.close()));
                let items = std::mem::take(&mut self.outbox);
                self.merge(&mut sent, items);
                let builder = &mut *self.memory.builder;
                entered.extend(onward.into_iter().map(|(target, lit)| (target, builder.and(is_entered, lit))));
                resting.entry(state).or_default().push(builder.and(is_entered, stays));
                faults.extend([failed, is_faulty].map(|lit| builder.and(is_entered, lit)));
            }
            self.outbox = [earlier, sent].concat();
            branches.into_iter().for_each(|(condition, changes)| self.memory.join(condition, changes));
        }
        let builder = &mut *self.memory.builder;
        let after =
            resting.into_iter().map(|(state, ways)| (state, builder.any(&ways))).filter(|(_, lit)| *lit != Lit::FALSE);
        let after = match Vec::from_iter(after)[..] {
            [(state, _)] => Word::States([(state, Lit::TRUE)].into()),
            ref states => Word::States(states.into()),
        };
        let is_sound = !builder.any(&faults);
        self.memory.write_if(is_sound, cell, &after);
    }
}
