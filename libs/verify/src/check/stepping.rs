//! Blocks that keep their step in a variable and not in their ECC, as a sequence written in Structured Text does.

use std::collections::BTreeMap;

use waterbear_engine::{Machine, Program};
use waterbear_model::{BlockId, PortKind};
use waterbear_st::ir::{Area, Expr, Statement};

/// Notes for each variable that is assigned whether it only ever gets constants.
fn note_assignments(statements: &[Statement], constant: &mut BTreeMap<u32, bool>) {
    for statement in statements {
        match statement {
            Statement::Store(to, value) if to.area == Area::Block => {
                *constant.entry(to.root).or_insert(true) &= matches!(value, Expr::Constant(_));
            }
            Statement::Copy { to, .. } if to.area == Area::Block => _ = constant.insert(to.root, false),
            Statement::If(branches, otherwise) => {
                branches.iter().for_each(|branch| note_assignments(&branch.body, constant));
                note_assignments(otherwise, constant);
            }
            Statement::Loop { body, step } => [body, step].iter().for_each(|part| note_assignments(part, constant)),
            _ => {}
        }
    }
}

/// The offsets of a block's variables that only ever get constants. There are none if its ECC has its steps.
pub(super) fn step_variables(program: &Program, block: BlockId) -> Vec<u32> {
    let Some(chart) = program.chart(block).filter(|_| program.resting_states(block).len() <= 1) else {
        return Vec::new();
    };
    let mut constant = BTreeMap::new();
    chart.algorithms.iter().chain(&chart.code.routines).for_each(|code| note_assignments(code, &mut constant));
    let slots = program.slots(block).filter(|slot| slot.kind != Some(PortKind::Input) && slot.variable.ty.is_scalar());
    slots.map(|slot| slot.variable.offset).filter(|offset| constant.get(offset) == Some(&true)).collect()
}

/// The step that a block is in: its ECC state, and the values of these variables.
pub(super) fn step_of(machine: &Machine, block: BlockId, variables: &[u32]) -> Vec<u64> {
    let image = machine.image(block);
    [machine.state_of(block)].into_iter().chain(variables.iter().map(|offset| image[*offset as usize])).collect()
}
