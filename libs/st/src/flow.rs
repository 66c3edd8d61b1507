//! Which variables the value of another can depend on. The model checker leaves out those that cannot matter.

use std::collections::BTreeSet;

use crate::ast::Operator;
use crate::ir::{Area, Binary, Code, Condition, Expr, Place, Statement, TextOperation};

/// A whole variable: its area and its offset there.
pub type Root = (Area, u32);

/// An over-approximation of the data flow in some code.
#[derive(Debug, Default)]
pub struct Flow {
    /// Pairs of variables, of which the first may be computed from the second.
    pub dependencies: BTreeSet<(Root, Root)>,
    /// Variables that decide a transition, a jump or a fault, and so which events are sent.
    pub decisive: BTreeSet<Root>,
    /// The variables in the conditions around the statement being read.
    guards: Vec<Root>,
}

impl Flow {
    /// Makes the flow of the routines that `code` holds.
    pub fn new(code: &Code) -> Flow {
        let mut flow = Flow::default();
        code.routines.iter().for_each(|routine| flow.add(routine));
        flow
    }

    /// Every variable whose value is used, some more than once.
    pub fn reads(&self) -> impl Iterator<Item = Root> {
        self.dependencies.iter().map(|(_, source)| source).chain(&self.decisive).copied()
    }

    /// Adds a condition whose outcome matters.
    pub fn add_decision(&mut self, condition: &Condition) {
        self.add(&condition.prelude);
        self.decide(&condition.value);
    }

    /// Adds the data flow of some statements.
    pub fn add(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(place, value) => {
                    let sources = self.operands(value);
                    self.write(place, sources);
                }
                Statement::Copy { to, from, .. } => {
                    let sources = self.place(from);
                    self.write(to, sources);
                }
                Statement::Text { operation, result, arguments } => {
                    let sources: Vec<Root> = arguments.iter().flat_map(|(_, place)| self.place(place)).collect();
                    if *operation == TextOperation::Convert && result.0.is_scalar() {
                        self.decisive.extend(sources.iter().chain(&self.guards));
                    }
                    self.write(&result.1, sources);
                }
                Statement::If(branches, otherwise) => {
                    let outer = self.guards.len();
                    for branch in branches {
                        self.add(&branch.condition.prelude);
                        let guards = self.operands(&branch.condition.value);
                        self.guards.extend(guards);
                        self.add(&branch.body);
                    }
                    self.add(otherwise);
                    self.guards.truncate(outer);
                }
                Statement::Loop { body, step } => {
                    self.decisive.extend(&self.guards);
                    self.add(body);
                    self.add(step);
                }
                Statement::Exit | Statement::Continue | Statement::Return | Statement::Call(_) => {
                    self.decisive.extend(&self.guards);
                }
            }
        }
    }

    fn write(&mut self, place: &Place, sources: Vec<Root>) {
        let target = self.place(place)[0];
        self.dependencies.extend(sources.iter().chain(&self.guards).map(|source| (target, *source)));
    }

    fn decide(&mut self, expr: &Expr) {
        let roots = self.operands(expr);
        self.decisive.extend(roots.iter().chain(&self.guards));
    }

    fn place(&mut self, place: &Place) -> Vec<Root> {
        place.indexes.iter().for_each(|index| self.decide(&index.value));
        vec![(place.area, place.root)]
    }

    fn operands(&mut self, expr: &Expr) -> Vec<Root> {
        let (roots, may_fault) = match expr {
            Expr::Constant(_) => (Vec::new(), false),
            Expr::Load(place) => (self.place(place), false),
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) => (self.operands(operand), false),
            Expr::Below(operand, _) => (self.operands(operand), true),
            Expr::Binary(operation, _, left, right) => {
                // The left operand of AND and OR decides whether the right one gets the chance to fault.
                let (mut roots, outer) = (self.operands(left), self.guards.len());
                if matches!(operation, Binary::Operator(Operator::And | Operator::Or)) {
                    self.guards.extend(&roots);
                }
                let right_roots = self.operands(right);
                let divides = matches!(operation, Binary::Operator(Operator::Divide | Operator::Modulo));
                if divides && !matches!(**right, Expr::Constant(1..)) {
                    self.decisive.extend(right_roots.iter().chain(&self.guards));
                }
                self.guards.truncate(outer);
                roots.extend(right_roots);
                (roots, false)
            }
        };
        if may_fault {
            self.decisive.extend(roots.iter().chain(&self.guards));
        }
        roots
    }
}
