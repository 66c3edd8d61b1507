//! Rewrites code so that it keeps only some Boolean variables. Whatever depends on another is decided by an oracle.
//!
//! The result can do all that the original can, as long as the original's loops end.

use std::collections::BTreeSet;

use crate::ast::Operator;
use crate::ir::{Area, Binary, Branch, Code, Condition, Expr, Place, Statement, TextOperation, Unary};
use crate::types::Elementary;

/// The two temporary words from which rewritten code takes its choices.
#[derive(Clone, Copy, Debug)]
pub struct Oracle {
    /// The offset of the word that holds the answers. Each choice takes its lowest bit.
    pub bits: u32,
    /// The offset of the word that counts the choices that have been made.
    pub asked: u32,
}

/// Rewrites the code of one block type so that it keeps only some Boolean variables.
pub struct Abstraction<'a> {
    code: &'a Code,
    /// The offsets of the block's variables that stay.
    kept: &'a BTreeSet<u32>,
    oracle: Oracle,
    /// The temporaries that hold the choices of the statement being rewritten follow the oracle's.
    choices: u32,
    /// How many temporary words the rewritten code needs.
    pub temporary_words: u32,
}

/// What a loop can do that shows afterwards.
#[derive(Default)]
struct Effects {
    writes: BTreeSet<u32>,
    faults: bool,
    returns: bool,
    called: BTreeSet<u32>,
}

fn temporary(offset: u32) -> Place {
    Place::variable(Area::Temporary, offset)
}

fn operate(operation: Binary, offset: u32, constant: u64) -> Expr {
    let operand = Box::new(Expr::Load(temporary(offset)));
    Expr::Binary(operation, Elementary::Lword, operand, Box::new(Expr::Constant(constant)))
}

/// Whether a statement can fault, apart from the statements inside it.
fn may_fault(statement: &Statement) -> bool {
    let indexed = |place: &Place| !place.indexes.is_empty();
    match statement {
        Statement::Store(place, value) => indexed(place) || value.can_fault(),
        Statement::Copy { to, from, .. } => indexed(to) || indexed(from),
        Statement::Text { operation, result, arguments } => {
            (*operation == TextOperation::Convert && result.0.is_scalar())
                || arguments.iter().chain([result]).any(|(_, place)| indexed(place))
        }
        _ => false,
    }
}

fn target(statement: &Statement) -> Option<&Place> {
    match statement {
        Statement::Store(place, _) | Statement::Copy { to: place, .. } | Statement::Text { result: (_, place), .. } => {
            Some(place)
        }
        _ => None,
    }
}

impl<'a> Abstraction<'a> {
    /// Makes an abstraction that keeps the block's variables at the offsets in `kept`. The oracle's words must be the
    /// last two that any code uses.
    pub fn new(code: &'a Code, kept: &'a BTreeSet<u32>, oracle: Oracle) -> Self {
        Abstraction { code, kept, oracle, choices: 0, temporary_words: oracle.asked + 1 }
    }

    fn is_kept(&self, place: &Place) -> bool {
        place.area == Area::Block && self.kept.contains(&place.root)
    }

    fn choice(&mut self, out: &mut Vec<Statement>) -> Expr {
        self.choices += 1;
        let (Oracle { bits, asked }, answer) = (self.oracle, self.oracle.asked + self.choices);
        self.temporary_words = self.temporary_words.max(answer + 1);
        out.extend([
            Statement::Store(temporary(answer), operate(Binary::Operator(Operator::And), bits, 1)),
            Statement::Store(temporary(bits), operate(Binary::ShiftRight, bits, 1)),
            Statement::Store(temporary(asked), operate(Binary::Operator(Operator::Add), asked, 1)),
        ]);
        Expr::Load(temporary(answer))
    }

    fn perhaps(&mut self, statement: Statement, out: &mut Vec<Statement>) {
        let condition = Condition { prelude: Vec::new(), value: self.choice(out) };
        out.push(Statement::If(vec![Branch { condition, body: vec![statement] }], Vec::new()));
    }

    fn perhaps_fault(&mut self, out: &mut Vec<Statement>) {
        let fault = Expr::Below(Box::new(Expr::Constant(0)), 0);
        self.perhaps(Statement::Store(temporary(self.oracle.asked), fault), out);
    }

    fn boolean(&mut self, expr: &Expr, out: &mut Vec<Statement>) -> Expr {
        match expr {
            Expr::Constant(_) => expr.clone(),
            Expr::Load(place) if self.is_kept(place) => expr.clone(),
            Expr::Unary(Unary::Not, Elementary::Bool, operand) => {
                Expr::Unary(Unary::Not, Elementary::Bool, Box::new(self.boolean(operand, out)))
            }
            Expr::Binary(operation @ Binary::Operator(operator), Elementary::Bool, left, right)
                if operator.is_logical() || operator.is_comparison() =>
            {
                let mut prelude = Vec::new();
                let [left, right] = [left, right].map(|operand| Box::new(self.boolean(operand, &mut prelude)));
                let open = |operand: &Expr| matches!(operand, Expr::Load(place) if place.area == Area::Temporary);
                // Two choices together say no more than one.
                if open(&left) && open(&right) {
                    return self.choice(out);
                }
                out.extend(prelude);
                Expr::Binary(*operation, Elementary::Bool, left, right)
            }
            _ => self.choice(out),
        }
    }

    /// Rewrites a condition, so that the oracle decides whatever depends on a variable that is not kept.
    pub fn condition(&mut self, condition: &Condition) -> Condition {
        let mut prelude = self.statements(&condition.prelude);
        self.choices = 0;
        if condition.value.can_fault() {
            self.perhaps_fault(&mut prelude);
        }
        let value = self.boolean(&condition.value, &mut prelude);
        Condition { prelude, value }
    }

    /// Rewrites statements, so that only their effects on kept variables, and their faults, calls and returns remain.
    pub fn statements(&mut self, statements: &[Statement]) -> Vec<Statement> {
        let mut out = Vec::new();
        for statement in statements {
            self.choices = 0;
            if may_fault(statement) {
                self.perhaps_fault(&mut out);
            }
            match (statement, target(statement).filter(|place| self.is_kept(place))) {
                (Statement::Store(_, value), Some(place)) => {
                    let value = self.boolean(value, &mut out);
                    out.push(Statement::Store(place.clone(), value));
                }
                (_, Some(place)) => self.forget(place.root, &mut out),
                (Statement::If(branches, otherwise), _) => self.branches(branches, otherwise, &mut out),
                (Statement::Loop { .. }, _) => self.summarise(statement, &mut out),
                (Statement::Return | Statement::Call(_), _) => out.push(statement.clone()),
                _ => {}
            }
        }
        out
    }

    fn forget(&mut self, variable: u32, out: &mut Vec<Statement>) {
        let value = self.choice(out);
        out.push(Statement::Store(Place::variable(Area::Block, variable), value));
    }

    fn branches(&mut self, branches: &[Branch], otherwise: &[Statement], out: &mut Vec<Statement>) {
        let (mut rewritten, otherwise) = (Vec::new(), self.statements(otherwise));
        for Branch { condition, body } in branches.iter().rev() {
            let (body, quiet) = (self.statements(body), self.statements(&condition.prelude).is_empty());
            let idle = rewritten.is_empty() && otherwise.is_empty() && body.is_empty();
            if !(idle && quiet) || condition.value.can_fault() {
                rewritten.insert(0, Branch { condition: self.condition(condition), body });
            }
        }
        out.extend((!rewritten.is_empty()).then_some(Statement::If(rewritten, otherwise)));
    }

    /// A loop leaves any value in each variable that it writes.
    fn summarise(&mut self, repetition: &Statement, out: &mut Vec<Statement>) {
        let mut effects = Effects::default();
        self.gather(std::slice::from_ref(repetition), true, &mut effects);
        effects.writes.iter().for_each(|variable| self.forget(*variable, out));
        if effects.faults {
            self.perhaps_fault(out);
        }
        if effects.returns {
            self.perhaps(Statement::Return, out);
        }
    }

    fn gather(&self, statements: &[Statement], outermost: bool, effects: &mut Effects) {
        for statement in statements {
            effects.faults |= may_fault(statement);
            effects.writes.extend(target(statement).filter(|place| self.is_kept(place)).map(|place| place.root));
            match statement {
                Statement::If(branches, otherwise) => {
                    for Branch { condition, body } in branches {
                        effects.faults |= condition.value.can_fault();
                        [&condition.prelude, body].into_iter().for_each(|part| self.gather(part, outermost, effects));
                    }
                    self.gather(otherwise, outermost, effects);
                }
                Statement::Loop { body, step } => {
                    [body, step].into_iter().for_each(|part| self.gather(part, outermost, effects))
                }
                Statement::Call(routine) if effects.called.insert(*routine) => {
                    self.gather(&self.code.routines[*routine as usize], false, effects)
                }
                Statement::Return => effects.returns |= outermost,
                _ => {}
            }
        }
    }
}
