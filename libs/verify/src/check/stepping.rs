//! Blocks that keep their step in a variable and not in their ECC, as a sequence written in Structured Text does.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_engine::{Machine, Program};
use waterbear_model::{BlockId, PortKind};
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Area, Binary, Expr, Statement};

/// How a block's code treats its variables, by their offsets.
#[derive(Default)]
struct Uses {
    /// For each that is assigned, whether it only ever gets constants.
    constant: BTreeMap<u32, bool>,
    /// Those that select a branch by being equal to a constant.
    selectors: BTreeSet<u32>,
    /// The variable that each temporary holds, as a CASE holds its selector.
    copies: BTreeMap<u32, u32>,
}

impl Uses {
    fn variable(&self, value: &Expr) -> Option<u32> {
        match value {
            Expr::Load(place) if place.area == Area::Block => Some(place.root),
            Expr::Load(place) if place.area == Area::Temporary => self.copies.get(&place.root).copied(),
            Expr::Convert(_, _, inner) => self.variable(inner),
            _ => None,
        }
    }

    fn note_test(&mut self, test: &Expr) {
        let Expr::Binary(Binary::Operator(operator), _, left, right) = test else { return };
        match (operator, &**left, &**right) {
            (Operator::Equal, value, Expr::Constant(_)) | (Operator::Equal, Expr::Constant(_), value) => {
                self.selectors.extend(self.variable(value))
            }
            _ => [left, right].into_iter().for_each(|part| self.note_test(part)),
        }
    }

    fn note(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(to, value) if to.area == Area::Block => {
                    *self.constant.entry(to.root).or_insert(true) &= matches!(value, Expr::Constant(_));
                }
                Statement::Store(to, value) => match self.variable(value) {
                    Some(variable) => _ = self.copies.insert(to.root, variable),
                    None => _ = self.copies.remove(&to.root),
                },
                Statement::Copy { to, .. } if to.area == Area::Block => _ = self.constant.insert(to.root, false),
                Statement::If(branches, otherwise) => {
                    branches.iter().for_each(|branch| self.note_test(&branch.condition.value));
                    branches.iter().for_each(|branch| self.note(&branch.body));
                    self.note(otherwise);
                }
                Statement::Loop { body, step } => [body, step].iter().for_each(|part| self.note(part)),
                _ => {}
            }
        }
    }

    fn is_step(&self, offset: u32) -> bool {
        self.constant.get(&offset).is_some_and(|constant| *constant || self.selectors.contains(&offset))
    }
}

/// The offsets of a block's variables that only ever get constants, or that it assigns and then selects a branch by.
/// There are none if its ECC has its steps.
pub(super) fn step_variables(program: &Program, block: BlockId) -> Vec<u32> {
    let Some(chart) = program.chart(block).filter(|_| program.resting_states(block).len() <= 1) else {
        return Vec::new();
    };
    let mut uses = Uses::default();
    chart.algorithms.iter().chain(&chart.code.routines).for_each(|code| uses.note(code));
    let slots = program.slots(block).filter(|slot| slot.kind != Some(PortKind::Input) && slot.variable.ty.is_scalar());
    slots.map(|slot| slot.variable.offset).filter(|offset| uses.is_step(*offset)).collect()
}

/// The step that a block is in: its ECC state, and the values of these variables.
pub(super) fn step_of(machine: &Machine, block: BlockId, variables: &[u32]) -> Vec<u64> {
    let image = machine.image(block);
    [machine.state_of(block)].into_iter().chain(variables.iter().map(|offset| image[*offset as usize])).collect()
}
