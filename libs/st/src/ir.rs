//! Lowered code: typed operations on offsets into flat memory.
//!
//! Expressions are pure and one word wide. Calls and strings are statements that leave their result in a temporary.
//! The language has no recursion, so every temporary and every routine's variables have a fixed place.

use crate::arithmetic;
use crate::ast::Operator;
use crate::interpret::Fault;
use crate::types::{Elementary, Type};
use crate::value::Conversion;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Area {
    /// The variables of the block that is running.
    Block,
    /// Scratch memory, which means nothing between two algorithms.
    Temporary,
    Constant,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    pub area: Area,
    /// The offset of the whole variable that this place is in.
    pub root: u32,
    pub offset: u32,
    pub indexes: Vec<Index>,
}

impl Place {
    pub(crate) fn variable(area: Area, offset: u32) -> Self {
        Self { area, root: offset, offset, indexes: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    pub value: Expr,
    pub lower: i64,
    pub length: u32,
    pub stride: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unary {
    Not,
    Negate,
    Abs,
    Truncate,
    Sqrt,
    Ln,
    Log,
    Exp,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    FromBcd,
    ToBcd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binary {
    Operator(Operator),
    ShiftLeft,
    ShiftRight,
    RotateLeft,
    RotateRight,
    Min,
    Max,
    Atan2,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Constant(u64),
    Load(Place),
    Unary(Unary, Elementary, Box<Expr>),
    Binary(Binary, Elementary, Box<Expr>, Box<Expr>),
    Convert(Elementary, Elementary, Box<Expr>),
    /// The value, or a fault unless it is at least 0 and less than the limit.
    Below(Box<Expr>, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextOperation {
    Length,
    Left,
    Right,
    Middle,
    Concatenate,
    Insert,
    Delete,
    Replace,
    Find,
    /// Gives -1, 0 or 1.
    Compare,
    /// Between a string and a scalar.
    Convert,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    Store(Place, Expr),
    Copy {
        to: Place,
        to_words: u32,
        from: Place,
        from_words: u32,
        conversion: Conversion,
    },
    If(Vec<Branch>, Vec<Statement>),
    /// Repeats `body` and `step` until an `Exit`. `Continue` goes on with `step`.
    Loop {
        body: Vec<Statement>,
        step: Vec<Statement>,
    },
    Exit,
    Continue,
    Return,
    Call(u32),
    Text {
        operation: TextOperation,
        result: (Type, Place),
        arguments: Vec<(Type, Place)>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Branch {
    pub condition: Condition,
    pub body: Vec<Statement>,
}

/// A Boolean expression, with the statements that must run before it is read.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    pub prelude: Vec<Statement>,
    pub value: Expr,
}

/// What the algorithms and conditions of one compiler share.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Code {
    pub routines: Vec<Vec<Statement>>,
    pub constants: Vec<u64>,
    pub temporary_words: u32,
}

impl Expr {
    /// Whether evaluating it can end in a fault.
    pub fn may_fault(&self) -> bool {
        match self {
            Expr::Constant(_) => false,
            Expr::Load(place) => !place.indexes.is_empty(),
            Expr::Below(..) | Expr::Binary(Binary::Operator(Operator::Divide | Operator::Modulo), ..) => true,
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) => operand.may_fault(),
            Expr::Binary(_, _, left, right) => left.may_fault() || right.may_fault(),
        }
    }

    /// As [`Self::may_fault`], except that a division by a positive constant does not count.
    pub fn can_fault(&self) -> bool {
        match self {
            Expr::Binary(Binary::Operator(Operator::Divide | Operator::Modulo), _, left, right) => {
                left.can_fault() || !matches!(**right, Expr::Constant(word) if word as i64 > 0)
            }
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) => operand.can_fault(),
            Expr::Binary(_, _, left, right) => left.can_fault() || right.can_fault(),
            other => other.may_fault(),
        }
    }

    /// This node's own operation on the values of its operands. One with a single operand ignores `right`.
    pub fn apply(&self, left: u64, right: u64) -> Result<u64, Fault> {
        match self {
            Expr::Unary(operation, ty, _) => Ok(arithmetic::unary(*operation, *ty, left)),
            Expr::Convert(from, to, _) => Ok(arithmetic::convert(*from, *to, left)),
            Expr::Binary(operation, ty, ..) => arithmetic::binary(*operation, *ty, left, right),
            _ => Ok(left),
        }
    }
}

impl Statement {
    /// Whether it is or holds a loop.
    pub fn loops(&self) -> bool {
        match self {
            Statement::If(branches, otherwise) => {
                branches.iter().flat_map(|branch| &branch.body).chain(otherwise).any(Statement::loops)
            }
            other => matches!(other, Statement::Loop { .. }),
        }
    }
}
