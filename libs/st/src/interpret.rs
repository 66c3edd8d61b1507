//! Runs lowered code on a block's memory.

use crate::arithmetic;
use crate::ast::Operator;
use crate::ir::{Area, Binary, Code, Condition, Expr, Place, Statement};
use crate::text;
use crate::types::Elementary;
use crate::value::{Conversion, Value};

/// Why code stopped before its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// A division or a `MOD` had zero as its divisor.
    #[error("division by zero")]
    DivisionByZero,
    /// This index is out of range.
    #[error("index {0} is out of range")]
    Index(i64),
    /// The fuel ran out, so a loop is taken not to end.
    #[error("a loop does not end")]
    Runaway,
    /// A string does not spell a value of the type that it is converted to.
    #[error("a string does not spell a value of the type it is converted to")]
    NotAValue,
}

enum Next {
    Statement,
    Exit,
    Continue,
    Return,
}

/// Runs lowered statements and conditions on the memory of one block.
pub struct Interpreter<'a> {
    /// The routines and constants that the statements refer to.
    pub code: &'a Code,
    /// The words of the block's variables.
    pub block: &'a mut [u64],
    /// The scratch memory, which is at least [`Code::temporary_words`] long.
    pub temporary: &'a mut [u64],
    /// Loop rounds and calls that are left before [`Fault::Runaway`].
    pub fuel: &'a mut u32,
}

impl Interpreter<'_> {
    /// Runs statements until their end, a `RETURN` or a fault.
    pub fn run(&mut self, statements: &[Statement]) -> Result<(), Fault> {
        self.statements(statements).map(|_| ())
    }

    /// Runs a condition's prelude, and returns whether the condition holds.
    #[inline]
    pub fn test(&mut self, condition: &Condition) -> Result<bool, Fault> {
        if !condition.prelude.is_empty() {
            self.run(&condition.prelude)?;
        }
        Ok(self.evaluate(&condition.value)? != 0)
    }

    fn statements(&mut self, statements: &[Statement]) -> Result<Next, Fault> {
        for statement in statements {
            match self.statement(statement)? {
                Next::Statement => {}
                other => return Ok(other),
            }
        }
        Ok(Next::Statement)
    }

    #[inline]
    fn statement(&mut self, statement: &Statement) -> Result<Next, Fault> {
        match statement {
            Statement::Store(place, value) => {
                let (value, at) = (self.evaluate(value)?, self.address(place)?);
                self.area_mut(place.area)[at] = value;
            }
            Statement::Copy { to, to_words, from, from_words, conversion } => {
                self.copy((to, *to_words as usize), (from, *from_words as usize), *conversion)?;
            }
            Statement::If(branches, otherwise) => {
                for branch in branches {
                    if self.test(&branch.condition)? {
                        return self.statements(&branch.body);
                    }
                }
                return self.statements(otherwise);
            }
            Statement::Loop { body, step } => return self.repeat(body, step),
            Statement::Exit => return Ok(Next::Exit),
            Statement::Continue => return Ok(Next::Continue),
            Statement::Return => return Ok(Next::Return),
            Statement::Call(routine) => {
                self.burn()?;
                self.run(&self.code.routines[*routine as usize])?;
            }
            Statement::Text { operation, result: (ty, place), arguments } => {
                let read =
                    |(ty, place): &(_, Place)| Ok(Value::read(ty, self.area(place.area), self.address(place)? as u32));
                let words = text::apply(*operation, ty, &arguments.iter().map(read).collect::<Result<Vec<_>, _>>()?)?;
                let at = self.address(place)?;
                self.area_mut(place.area)[at..at + words.len()].copy_from_slice(&words);
            }
        }
        Ok(Next::Statement)
    }

    fn burn(&mut self) -> Result<(), Fault> {
        *self.fuel = self.fuel.checked_sub(1).ok_or(Fault::Runaway)?;
        Ok(())
    }

    fn repeat(&mut self, body: &[Statement], step: &[Statement]) -> Result<Next, Fault> {
        loop {
            self.burn()?;
            for part in [body, step] {
                match self.statements(part)? {
                    Next::Exit => return Ok(Next::Statement),
                    Next::Return => return Ok(Next::Return),
                    Next::Statement | Next::Continue => {}
                }
            }
        }
    }

    fn copy(&mut self, to: (&Place, usize), from: (&Place, usize), conversion: Conversion) -> Result<(), Fault> {
        let (target, source) = (self.address(to.0)?, self.address(from.0)?);
        if conversion == Conversion::Same {
            for at in 0..to.1 {
                self.area_mut(to.0.area)[target + at] = self.area(from.0.area)[source + at];
            }
        } else {
            let words = self.area(from.0.area)[source..source + from.1].to_vec();
            conversion.apply(&words, &mut self.area_mut(to.0.area)[target..target + to.1]);
        }
        Ok(())
    }

    #[inline]
    fn area(&self, area: Area) -> &[u64] {
        match area {
            Area::Block => self.block,
            Area::Temporary => self.temporary,
            Area::Constant => &self.code.constants,
        }
    }

    /// The type checker lets no code write to a constant.
    #[inline]
    fn area_mut(&mut self, area: Area) -> &mut [u64] {
        if area == Area::Block { self.block } else { self.temporary }
    }

    #[inline]
    fn address(&self, place: &Place) -> Result<usize, Fault> {
        let mut at = place.offset as usize;
        for index in &place.indexes {
            let value = self.evaluate(&index.value)? as i64;
            let position = value.checked_sub(index.lower).filter(|at| (0..i64::from(index.length)).contains(at));
            at += position.ok_or(Fault::Index(value))? as usize * index.stride as usize;
        }
        Ok(at)
    }

    pub(crate) fn evaluate(&self, expr: &Expr) -> Result<u64, Fault> {
        match expr {
            Expr::Constant(word) => Ok(*word),
            Expr::Load(place) => Ok(self.area(place.area)[self.address(place)?]),
            Expr::Unary(operation, ty, operand) => Ok(arithmetic::unary(*operation, *ty, self.evaluate(operand)?)),
            Expr::Convert(from, to, operand) => Ok(arithmetic::convert(*from, *to, self.evaluate(operand)?)),
            Expr::Below(operand, limit) => match self.evaluate(operand)? {
                value if value < u64::from(*limit) => Ok(value),
                value => Err(Fault::Index(value as i64)),
            },
            Expr::Binary(operation, ty, left, right) => match (operation, ty, self.evaluate(left)?) {
                (Binary::Operator(Operator::And), Elementary::Bool, 0) => Ok(0),
                (Binary::Operator(Operator::Or), Elementary::Bool, 1) => Ok(1),
                (_, _, left) => arithmetic::binary(*operation, *ty, left, self.evaluate(right)?),
            },
        }
    }
}
