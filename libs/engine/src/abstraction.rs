//! A program with its data abstracted, which the same engine runs. A model checker tries each answer of its oracle.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use waterbear_model::{BlockId, PortKind};
use waterbear_st::Type;
use waterbear_st::abstraction::{Abstraction, Oracle};
use waterbear_st::ir::{Area, Code};

use crate::compile::{Behaviour, BlockCode, Chart, State, Transition};
use crate::program::Program;
use crate::relevance::Slice;

fn rewrite(chart: &Chart, kept: &BTreeSet<u32>, oracle: Oracle) -> Chart {
    let mut abstraction = Abstraction::new(&chart.code, kept, oracle);
    let mut state = |state: &State| {
        let transition = |transition: &Transition| Transition {
            guard: transition.guard.as_ref().map(|guard| abstraction.condition(guard)),
            ..*transition
        };
        State { actions: state.actions.clone(), transitions: state.transitions.iter().map(transition).collect() }
    };
    let states = chart.states.iter().map(&mut state).collect();
    let [algorithms, routines] = [&chart.algorithms, &chart.code.routines]
        .map(|bodies| bodies.iter().map(|body| abstraction.statements(body)).collect());
    let code = Code { routines, constants: Vec::new(), temporary_words: abstraction.temporary_words };
    Chart { states, algorithms, code, overflow: chart.overflow, reads: BTreeSet::new(), broken: chart.broken }
}

impl Program {
    /// Returns the program with its data abstracted. It keeps the ECC states, and the Boolean variables that are in
    /// `booleans`, if that is given. The error names a connection that stands in the way.
    pub fn abstracted(&self, booleans: Option<&Slice>) -> Result<Program, String> {
        let mut kept: HashMap<*const BlockCode, BTreeSet<u32>> = HashMap::new();
        for (id, block) in (0..).map(BlockId).zip(&self.blocks) {
            let matters = |offset: &u32| booleans.is_some_and(|slice| slice.keeps(id, Area::Block, *offset));
            let offsets =
                block.code.variables().filter(|variable| variable.ty == Type::BOOL).map(|variable| variable.offset);
            kept.entry(Arc::as_ptr(&block.code)).or_default().extend(offsets.filter(matters));
        }
        let oracle = Oracle { bits: self.temporary_words as u32, asked: self.temporary_words as u32 + 1 };
        let (mut program, mut rewritten) = (self.clone(), HashMap::new());
        (program.oracle, program.native, program.temporary_words) = (Some(oracle), None, self.temporary_words + 2);
        for block in &mut program.blocks {
            let (original, key) = (block.code.clone(), Arc::as_ptr(&block.code));
            let Behaviour::Chart(chart) = &original.behaviour else { continue };
            let code = rewritten.entry(key).or_insert_with(|| {
                let chart = rewrite(chart, &kept[&key], oracle);
                program.temporary_words = program.temporary_words.max(chart.code.temporary_words as usize);
                Arc::new(original.with_behaviour(Behaviour::Chart(chart)))
            });
            block.code = code.clone();
        }
        program.loosen_inputs(booleans)?;
        Ok(program)
    }

    /// No number is computed any more, so a timer must not take its duration from one, nor a Boolean its value.
    fn loosen_inputs(&mut self, booleans: Option<&Slice>) -> Result<(), String> {
        let flat = self.flat();
        let inputs = flat.ids().flat_map(|id| flat.ports_of(id, PortKind::Input).zip(&flat.block(id).inputs));
        let connected: Vec<_> =
            inputs.filter_map(|(port, input)| Some((port, input.source.as_ref()?.output))).collect();
        for (input, output) in connected {
            if self.is_timer(input.block) {
                let address = self.address(input) as usize;
                self.freeze(input);
                self.initial[address] = 1;
            } else if (self.type_of(input), self.type_of(output) == &Type::BOOL) == (&Type::BOOL, false)
                && booleans.is_some_and(|slice| slice.depends_on(self, input))
            {
                return Err(format!("{} takes a Boolean out of other data", self.flat().port_name(input)));
            }
        }
        Ok(())
    }

    /// Whether the program has been [abstracted](Self::abstracted).
    pub fn is_abstract(&self) -> bool {
        self.oracle.is_some()
    }
}

impl BlockCode {
    fn with_behaviour(&self, behaviour: Behaviour) -> BlockCode {
        BlockCode {
            ty: self.ty.clone(),
            inputs: self.inputs.clone(),
            outputs: self.outputs.clone(),
            sent: self.sent.clone(),
            internals: self.internals.clone(),
            initial: self.initial.clone(),
            behaviour,
            diagnostics: Default::default(),
            native: OnceLock::new(),
            fingerprint: OnceLock::new(),
        }
    }
}
