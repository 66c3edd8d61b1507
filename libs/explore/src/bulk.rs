//! Says what has made a search large, and what a user can do about that.

use std::collections::{BTreeMap, HashSet};

use waterbear_engine::{Machine, Program};
use waterbear_model::{BlockId, Body};

use crate::grounds::listed;
use crate::space::Space;

/// So many states are looked at.
const SAMPLES: usize = 500;
/// A variable with more values than this among them is to blame by itself.
const MANY_VALUES: usize = 16;

/// The name of the variable that has the word at an address.
fn variable_at(program: &Program, block: BlockId, address: u32) -> Option<String> {
    let offset = address.checked_sub(program.base(block))?;
    let slot = program.slots(block).find(|slot| slot.variable.offset == offset || slot.sent == Some(offset))?;
    Some(format!("{}.{}", program.flat().block(block).name, slot.variable.name))
}

impl Space<'_> {
    /// The variable or the blocks that take the most values, and what could be assumed about them.
    pub fn bulk(&self) -> Option<String> {
        let (program, flat, fields) = (&self.model.program, self.model.program.flat(), &self.model.slice.fields);
        let mut machine = Machine::new(program.clone());
        let mut values = vec![HashSet::new(); fields.len()];
        for state in (0..self.len() as u32).step_by(self.len().div_ceil(SAMPLES).max(1)) {
            self.load(state, &mut machine);
            values
                .iter_mut()
                .zip(fields)
                .for_each(|(seen, field)| _ = seen.insert(machine.memory()[field.address as usize]));
        }
        let starts = BTreeMap::from_iter(flat.ids().map(|id| (program.base(id), id)));
        let owner = |address: u32| {
            let (base, block) = starts.range(..=address).next_back()?;
            (((address - base) as usize) < program.initial_image(*block).len()).then_some(*block)
        };
        let varied = fields.iter().zip(&values).filter(|(_, seen)| seen.len() > 1);
        let varied = Vec::from_iter(
            varied.filter_map(|(field, seen)| Some((owner(field.address)?, field.variable, seen.len()))),
        );
        let (block, address, count) = *varied.iter().rev().max_by_key(|(.., count)| *count)?;
        if let Some(name) = variable_at(program, block, address).filter(|_| count > MANY_VALUES) {
            return Some(format!("{name} takes the most values, so bound it or what it comes from with an [[assume]]"));
        }
        let mut weights = BTreeMap::<BlockId, f64>::new();
        varied.iter().for_each(|(block, _, count)| *weights.entry(*block).or_default() += (*count as f64).log2());
        let mut blocks = Vec::from_iter(weights);
        blocks.sort_by(|one, other| other.1.total_cmp(&one.1));
        let names = listed(blocks.iter().map(|(block, _)| flat.block(*block).name.clone()))?;
        let is_unwired = |step: &crate::Step| step.events().iter().any(|event| event.kind.is_input());
        let has_equipment =
            blocks.iter().any(|(block, _)| !matches!(flat.block(*block).ty.definition.body, Body::Basic(_)));
        let advice = match self.model.steps.iter().any(is_unwired) && has_equipment {
            true => "set `unwired = false` under [environment], or say in an [[assume]] what cannot happen together",
            false => "say in an [[assume]] what cannot happen together",
        };
        Some(format!("the states are combinations of those of {names}, so {advice}"))
    }
}
