//! Structured Text (IEC 61131-3) as function blocks use it.
//!
//! Text is parsed to an [`ast`], type-checked and lowered to an [`ir`] in which every name is an offset into flat
//! memory, and run by the [`Interpreter`]. This crate knows nothing of blocks, events or files.

pub mod abstraction;
mod arithmetic;
pub mod ast;
pub mod flow;
mod interpret;
pub mod ir;
mod lex;
mod literal;
mod lower;
mod parse;
mod problem;
mod text;
mod types;
mod value;

pub use interpret::{Fault, Interpreter};
pub use literal::parse_duration;
pub use lower::{
    CLOCK, Compiler, Declarations, InnerBlock, NoDeclarations, Variable, constant, conversion_types, declared_type,
};
pub use parse::{parse_algorithm, parse_expression, parse_routines, parse_transformation, parse_type, parse_variables};
pub use problem::{Placement, Problem, ProblemKind, Source, Span, closest};
pub use types::{
    ArrayType, DEFAULT_STRING_CAPACITY, Elementary, EnumType, Field, Generic, MAX_WORDS, StructType, Type,
};
pub use value::{Conversion, Value};
