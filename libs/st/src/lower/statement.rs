//! Statements.

use super::coerce::convert;
use super::operator::{binary, unary, when};
use super::{Binding, Compiler, Lowered, Operand};
use crate::ast::{self, Arm, ExprKind, Operator};
use crate::ir::{Area, Binary, Branch, Condition, Expr, Place, Statement, TextOperation, Unary};
use crate::problem::{ProblemKind, Span};
use crate::types::{Elementary, Type};

fn operate(operator: Operator, ty: Elementary, left: Expr, right: Expr) -> Expr {
    binary(Binary::Operator(operator), ty, left, right)
}

fn exit_if(condition: Condition) -> Statement {
    Statement::If(vec![Branch { condition, body: vec![Statement::Exit] }], Vec::new())
}

/// Joins with OR as a balanced tree, so that a long list of labels does not nest deeply.
fn any(mut tests: Vec<Expr>) -> Expr {
    if tests.len() < 2 {
        return tests.pop().unwrap_or(Expr::Constant(0));
    }
    let second = tests.split_off(tests.len() / 2);
    operate(Operator::Or, Elementary::Bool, any(tests), any(second))
}

impl Compiler<'_> {
    pub(super) fn statements(&mut self, statements: &[ast::Statement]) {
        for statement in statements {
            self.lenient = false;
            let lowered = self.statement(statement);
            self.problems.extend(lowered.err());
        }
    }

    fn body(&mut self, statements: &[ast::Statement]) -> Vec<Statement> {
        self.collect(|compiler| compiler.statements(statements)).1
    }

    fn loop_body(&mut self, statements: &[ast::Statement]) -> Vec<Statement> {
        self.loops += 1;
        let body = self.body(statements);
        self.loops -= 1;
        body
    }

    fn statement(&mut self, statement: &ast::Statement) -> Lowered<()> {
        let lowered = match statement {
            ast::Statement::Assign(target, value) => return self.assignment(target, value),
            ast::Statement::Call(call) => match &call.kind {
                ExprKind::Call(name, arguments) => return self.call(name, arguments, None).map(|_| ()),
                _ => return self.expression(call, None).map(|_| ()),
            },
            ast::Statement::If(branches, otherwise) => {
                let mut lowered = Vec::new();
                for (condition, body) in branches {
                    match (self.test(condition), self.body(body)) {
                        (Ok(condition), body) => lowered.push(Branch { condition, body }),
                        (Err(problem), _) => self.problems.push(problem),
                    }
                }
                Statement::If(lowered, self.body(otherwise))
            }
            ast::Statement::Case(selector, arms, otherwise) => self.case(selector, arms, otherwise)?,
            ast::Statement::For { counter, from, to, by, body } => {
                self.counted(counter, [from, to], by.as_ref(), body)?
            }
            ast::Statement::While(condition, body) => {
                let (condition, mut body) = (self.test(condition), self.loop_body(body));
                let Condition { prelude, value } = condition?;
                body.insert(0, exit_if(Condition { prelude, value: unary(Unary::Not, Elementary::Bool, value) }));
                Statement::Loop { body, step: Vec::new() }
            }
            ast::Statement::Repeat(body, condition) => {
                Statement::Loop { body: self.loop_body(body), step: vec![exit_if(self.test(condition)?)] }
            }
            ast::Statement::Exit(span) | ast::Statement::Continue(span) if self.loops == 0 => {
                return Err(self.problem(ProblemKind::Syntax, *span, "EXIT and CONTINUE belong inside a loop"));
            }
            ast::Statement::Exit(_) => Statement::Exit,
            ast::Statement::Continue(_) => Statement::Continue,
            ast::Statement::Return => Statement::Return,
        };
        self.emitted.push(lowered);
        Ok(())
    }

    pub(super) fn writable(&mut self, target: &ast::Expr) -> Lowered<(Type, Place)> {
        let mut root = target;
        while let ExprKind::Member(owner, _) | ExprKind::Index(owner, _) = &root.kind {
            root = owner;
        }
        let named = matches!(root.kind, ExprKind::Name(_));
        match self.expression(target, None)? {
            Operand::Scalar(ty, Expr::Load(place)) | Operand::Memory(ty, place)
                if named && place.area != Area::Constant =>
            {
                Ok((ty, place))
            }
            _ => Err(self.mistyped(target.span, "only a variable can be assigned to")),
        }
    }

    fn assignment(&mut self, target: &ast::Expr, value: &ast::Expr) -> Lowered<()> {
        if let ExprKind::Name(name) = &target.kind
            && let Some(Binding::Variable { ty: Type::Generic(_), place, .. }) = self.binding(&name.text)
        {
            let ty = self.expression(value, None)?.ty();
            self.block.insert(name.text.to_uppercase(), Binding::Variable { ty, place, generic: true });
            return Ok(());
        }
        let expected = self.collect(|compiler| compiler.expression(target, None)).0?.ty();
        let operand = self.expression(value, Some(&expected))?;
        self.assign(target, operand, value.span)
    }

    pub(super) fn assign(&mut self, target: &ast::Expr, operand: Operand, span: Span) -> Lowered<()> {
        match &target.kind {
            ExprKind::Part(owner, size, number) => {
                use Elementary::Lword;
                let part = self.scalar(operand, *size, span)?;
                let (ty, old, shift) = self.part(owner, *size, number)?;
                let mask =
                    binary(Binary::ShiftLeft, Lword, Expr::Constant(u64::MAX >> (64 - size.bits())), shift.clone());
                let kept = operate(Operator::And, Lword, old, unary(Unary::Not, Lword, mask));
                let merged = operate(Operator::Or, Lword, kept, binary(Binary::ShiftLeft, Lword, part, shift));
                return self.assign(owner, Operand::of(ty, convert(Lword, ty, merged)), span);
            }
            ExprKind::Index(owner, indexes) if indexes.len() == 1 => {
                if let (text @ Operand::Memory(Type::String { .. }, _), prelude) = self.attempt(owner)? {
                    self.emitted.extend(prelude);
                    let character = Operand::of(Elementary::Wchar, self.scalar(operand, Elementary::Wchar, span)?);
                    let position = self.expression(&indexes[0], None)?;
                    let position = Operand::of(Elementary::Lint, self.whole(position, span)?);
                    let (ty, arguments) = (text.ty(), vec![text, character, Operand::Integer(1), position]);
                    let replaced = self.text(TextOperation::Replace, ty, arguments, span)?;
                    return self.assign(owner, replaced, span);
                }
            }
            _ => {}
        }
        let (ty, place) = self.writable(target)?;
        self.store(place, &ty, operand, span)
    }

    /// Lowers an expression but keeps its statements back.
    fn attempt(&mut self, expr: &ast::Expr) -> Lowered<(Operand, Vec<Statement>)> {
        let (operand, prelude) = self.collect(|compiler| compiler.expression(expr, None));
        Ok((operand?, prelude))
    }

    fn case(&mut self, selector: &ast::Expr, arms: &[Arm], otherwise: &[ast::Statement]) -> Lowered<Statement> {
        let chosen = self.expression(selector, None)?;
        let chosen = self.hold(chosen, selector.span)?;
        let compare = |compiler: &mut Self, operator, label: &ast::Expr| {
            let value = compiler.expression(label, Some(&chosen.ty()))?;
            let test = compiler.operate(operator, chosen.clone(), value, label.span)?;
            compiler.scalar(test, Elementary::Bool, label.span)
        };
        let mut branches = Vec::new();
        for arm in arms {
            let mut tests = Vec::new();
            for (first, last) in &arm.labels {
                tests.push(match last {
                    None => compare(self, Operator::Equal, first)?,
                    Some(last) => {
                        let above = compare(self, Operator::GreaterOrEqual, first)?;
                        operate(Operator::And, Elementary::Bool, above, compare(self, Operator::LessOrEqual, last)?)
                    }
                });
            }
            let condition = Condition { prelude: Vec::new(), value: any(tests) };
            branches.push(Branch { condition, body: self.body(&arm.body) });
        }
        Ok(Statement::If(branches, self.body(otherwise)))
    }

    /// The loop also ends when the counter would wrap, so that it can run up to its type's last value.
    fn counted(
        &mut self,
        counter: &ast::Expr,
        ends: [&ast::Expr; 2],
        by: Option<&ast::Expr>,
        body: &[ast::Statement],
    ) -> Lowered<Statement> {
        use Elementary::{Bool, Lint};
        let mut body = self.loop_body(body);
        let (ty, place) = self.writable(counter)?;
        let whole = ty.elementary().filter(|ty| ty.is_whole());
        let ty =
            whole.ok_or_else(|| self.mistyped(counter.span, format!("a loop counts with an integer, not {ty}")))?;
        let mut held = |expr: &ast::Expr| {
            let operand = self.expression(expr, None)?;
            self.hold(operand, expr.span)
        };
        let (first, last, by) = (held(ends[0])?, held(ends[1])?, by.map_or(Ok(Operand::Integer(1)), held)?);
        let (last, by) = (self.scalar(last, ty, ends[1].span)?, self.whole(by, counter.span)?);
        self.store(place.clone(), &Type::Elementary(ty), first, ends[0].span)?;

        let downwards = operate(Operator::Less, Lint, by.clone(), Expr::Constant(0));
        let beyond = |limit: Expr, [down, up]: [Operator; 2]| {
            let test = |operator| operate(operator, ty, Expr::Load(place.clone()), limit.clone());
            match &downwards {
                Expr::Constant(downwards) => test(if *downwards == 1 { down } else { up }),
                _ => any(vec![
                    operate(Operator::And, Bool, downwards.clone(), test(down)),
                    operate(Operator::And, Bool, unary(Unary::Not, Bool, downwards.clone()), test(up)),
                ]),
            }
        };
        body.insert(0, when(beyond(last, [Operator::Less, Operator::Greater]), vec![Statement::Exit]));
        let before = self.temporary(&Type::Elementary(ty), counter.span)?;
        let step = vec![
            Statement::Store(before.clone(), Expr::Load(place.clone())),
            Statement::Store(place.clone(), operate(Operator::Add, ty, Expr::Load(before.clone()), by)),
            when(beyond(Expr::Load(before), [Operator::Greater, Operator::Less]), vec![Statement::Exit]),
        ];
        Ok(Statement::Loop { body, step })
    }
}
