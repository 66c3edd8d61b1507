//! Lowered code: typed operations on offsets into flat memory.
//!
//! Expressions are pure and one word wide. Calls and strings are statements that leave their result in a temporary.
//! The language has no recursion, so every temporary and every routine's variables have a fixed place.

use crate::arithmetic;
use crate::ast::Operator;
use crate::interpret::Fault;
use crate::types::{Elementary, Type};
use crate::value::Conversion;

/// One of the three memories that code can address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Area {
    /// The variables of the block that is running.
    Block,
    /// Scratch memory, which means nothing between two algorithms.
    Temporary,
    /// The words of [`Code::constants`], which no code writes to.
    Constant,
}

/// Where a variable, or a part of one, lies in memory.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    /// The memory that the place is in.
    pub area: Area,
    /// The offset of the whole variable that this place is in.
    pub root: u32,
    /// The place's offset in its area, in words, before the indexes are applied.
    pub offset: u32,
    /// The array indexes that are worked out at run time, each of which adds to the offset.
    pub indexes: Vec<Index>,
}

impl Place {
    pub(crate) fn variable(area: Area, offset: u32) -> Self {
        Self { area, root: offset, offset, indexes: Vec::new() }
    }
}

/// An array index that is worked out and checked at run time.
#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    /// The expression that gives the index.
    pub value: Expr,
    /// The lowest index of the array.
    pub lower: i64,
    /// The array's number of elements.
    pub length: u32,
    /// The number of words from one element to the next.
    pub stride: u32,
}

/// An operation on one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unary {
    /// The logical or bitwise complement.
    Not,
    /// The operand with the opposite sign.
    Negate,
    /// The absolute value.
    Abs,
    /// A real without its fraction.
    Truncate,
    /// The square root.
    Sqrt,
    /// The natural logarithm.
    Ln,
    /// The logarithm to base 10.
    Log,
    /// The natural exponential function.
    Exp,
    /// The sine of an angle in radians.
    Sin,
    /// The cosine of an angle in radians.
    Cos,
    /// The tangent of an angle in radians.
    Tan,
    /// The arc sine, in radians.
    Asin,
    /// The arc cosine, in radians.
    Acos,
    /// The arc tangent, in radians.
    Atan,
    /// The number that a binary-coded decimal stands for.
    FromBcd,
    /// A number as a binary-coded decimal.
    ToBcd,
}

/// An operation on two words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binary {
    /// One of the language's operators.
    Operator(Operator),
    /// The shift to the left, `SHL`.
    ShiftLeft,
    /// The shift to the right, `SHR`.
    ShiftRight,
    /// The rotation to the left, `ROL`.
    RotateLeft,
    /// The rotation to the right, `ROR`.
    RotateRight,
    /// The smaller of the two operands.
    Min,
    /// The greater of the two operands.
    Max,
    /// The arc tangent of the left operand over the right, `ATAN2`.
    Atan2,
}

/// An expression that has no side effects and gives one word.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// A fixed word.
    Constant(u64),
    /// The word at a place.
    Load(Place),
    /// An operation on one operand of the given type.
    Unary(Unary, Elementary, Box<Expr>),
    /// An operation on two operands, which is done in the given type.
    Binary(Binary, Elementary, Box<Expr>, Box<Expr>),
    /// A conversion from the first type to the second.
    Convert(Elementary, Elementary, Box<Expr>),
    /// The operand's value, or a fault unless that is at least 0 and less than the limit.
    Below(Box<Expr>, u32),
}

/// An operation on strings. Positions count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextOperation {
    /// The number of characters, `LEN`.
    Length,
    /// The first characters, `LEFT`.
    Left,
    /// The last characters, `RIGHT`.
    Right,
    /// Some characters from a position on, `MID`.
    Middle,
    /// The arguments joined together, `CONCAT`.
    Concatenate,
    /// The first string with the second put in after a position, `INSERT`.
    Insert,
    /// A string with some characters taken out, `DELETE`.
    Delete,
    /// The first string with the second in place of some characters, `REPLACE`.
    Replace,
    /// The position of the second string in the first, or 0 if it is not there, `FIND`.
    Find,
    /// The order of two strings, as -1, 0 or 1.
    Compare,
    /// A conversion between a string and a scalar.
    Convert,
}

/// A statement of lowered code.
#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    /// Writes the word of an expression to a place.
    Store(Place, Expr),
    /// Copies a string, an array or a structure.
    Copy {
        /// The place that is written.
        to: Place,
        /// The size of the target, in words.
        to_words: u32,
        /// The place that is read.
        from: Place,
        /// The size of the source, in words.
        from_words: u32,
        /// How the source's words become the target's.
        conversion: Conversion,
    },
    /// Runs the first branch whose condition holds, or else the statements that follow the branches.
    If(Vec<Branch>, Vec<Statement>),
    /// Repeats `body` and `step` until an `Exit`. `Continue` goes on with `step`.
    Loop {
        /// The statements of each round.
        body: Vec<Statement>,
        /// The statements that run after each round.
        step: Vec<Statement>,
    },
    /// Leaves the innermost loop.
    Exit,
    /// Goes on with the step of the innermost loop.
    Continue,
    /// Leaves the algorithm or the routine.
    Return,
    /// Runs the routine at this position in [`Code::routines`].
    Call(u32),
    /// Applies an operation on strings.
    Text {
        /// The operation to apply.
        operation: TextOperation,
        /// The type and the place of the result.
        result: (Type, Place),
        /// The type and the place of each argument.
        arguments: Vec<(Type, Place)>,
    },
}

/// One branch of a [`Statement::If`].
#[derive(Clone, Debug, PartialEq)]
pub struct Branch {
    /// The condition under which the branch is taken.
    pub condition: Condition,
    /// The statements that the branch runs.
    pub body: Vec<Statement>,
}

/// A Boolean expression, with the statements that must run before it is read.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    /// The statements that must run before the expression is read.
    pub prelude: Vec<Statement>,
    /// The Boolean expression.
    pub value: Expr,
}

/// What the algorithms and conditions of one compiler share.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Code {
    /// The bodies of the functions and methods that are called.
    pub routines: Vec<Vec<Statement>>,
    /// The words of the constant strings, arrays and structures.
    pub constants: Vec<u64>,
    /// How many words of scratch memory the code needs.
    pub temporary_words: u32,
}

impl Expr {
    /// Whether evaluating the expression can end in a fault.
    pub fn may_fault(&self) -> bool {
        match self {
            Expr::Constant(_) => false,
            Expr::Load(place) => !place.indexes.is_empty(),
            Expr::Below(..) | Expr::Binary(Binary::Operator(Operator::Divide | Operator::Modulo), ..) => true,
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) => operand.may_fault(),
            Expr::Binary(_, _, left, right) => left.may_fault() || right.may_fault(),
        }
    }

    /// Whether evaluating the expression can end in a fault. Unlike in [`Self::may_fault`], a division by a positive
    /// constant does not count.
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

    /// Applies this node's own operation to the values of its operands. A node with a single operand ignores `right`.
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
    /// Whether the statement is a loop or holds one.
    pub fn loops(&self) -> bool {
        match self {
            Statement::If(branches, otherwise) => {
                branches.iter().flat_map(|branch| &branch.body).chain(otherwise).any(Statement::loops)
            }
            other => matches!(other, Statement::Loop { .. }),
        }
    }
}
