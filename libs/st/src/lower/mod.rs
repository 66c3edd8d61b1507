//! Type checking and lowering, in one pass.

mod byte_order;
mod calendar;
mod coerce;
mod declaration;
mod expression;
mod inner;
mod operator;
mod routine;
mod standard;
mod statement;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::ast::{self, Routine};
use crate::ir::{Area, Code, Condition, Expr, Place, Statement};
use crate::parse::{parse_algorithm, parse_expression};
use crate::problem::{Problem, ProblemKind, Source, Span};
use crate::types::{DEFAULT_STRING_CAPACITY, Elementary, MAX_WORDS, Type};
use crate::value::Value;

pub use declaration::{constant, declared_type};
pub use inner::InnerBlock;
pub use standard::conversion_types;

/// The variable that `NOW_MONOTONIC()` reads. No code can name it; the caller declares it and keeps it up to date.
pub const CLOCK: &str = "<CLOCK>";

/// The names that a project declares outside any block.
pub trait Declarations {
    /// The data type of this name, if the project declares one.
    fn data_type(&self, name: &str) -> Option<Type>;
    /// The value of the global constant of this name, if the project declares one.
    fn constant(&self, name: &str) -> Option<Value>;
    /// The function of this name, if the project declares one.
    fn function(&self, name: &str) -> Option<Arc<Routine>>;

    /// Why the project's function or data type of this name cannot be used, if it declares one that has an error.
    fn flaw(&self, _name: &str) -> Option<String> {
        None
    }

    /// The capacity of a string that declares none.
    fn string_capacity(&self) -> u32 {
        DEFAULT_STRING_CAPACITY
    }
}

/// The declarations of a project that declares nothing.
pub struct NoDeclarations;

impl Declarations for NoDeclarations {
    fn data_type(&self, _: &str) -> Option<Type> {
        None
    }

    fn constant(&self, _: &str) -> Option<Value> {
        None
    }

    fn function(&self, _: &str) -> Option<Arc<Routine>> {
        None
    }
}

/// A variable in a block's memory. Its name may hold dots, as an adapter's ports do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variable {
    /// The name by which code refers to the variable.
    pub name: String,
    /// The variable's type.
    pub ty: Type,
    /// The variable's offset in its block's memory, in words.
    pub offset: u32,
    /// Whether the variable is declared with a generic type, so that any number converts to and from it.
    pub generic: bool,
}

#[derive(Clone)]
enum Binding {
    Variable { ty: Type, place: Place, generic: bool },
    Constant(Value),
}

/// Bindings by upper-case name.
type Scope = BTreeMap<String, Binding>;

/// What an expression lowers to. A literal has no type until it meets one.
#[derive(Clone)]
enum Operand {
    Integer(i128),
    Real(f64),
    Scalar(Type, Expr),
    Memory(Type, Place),
}

impl Operand {
    fn of(ty: Elementary, expr: Expr) -> Operand {
        Operand::Scalar(Type::Elementary(ty), expr)
    }

    fn at(ty: Type, place: Place) -> Operand {
        if ty.is_scalar() { Operand::Scalar(ty, Expr::Load(place)) } else { Operand::Memory(ty, place) }
    }

    fn is_literal(&self) -> bool {
        matches!(self, Operand::Integer(_) | Operand::Real(_))
    }

    /// Its type, or the one that a literal takes when nothing else decides.
    fn ty(&self) -> Type {
        match self {
            Operand::Integer(value) => {
                let fitting = [Elementary::Dint, Elementary::Lint].into_iter().find(|ty| ty.holds(*value));
                Type::Elementary(fitting.unwrap_or(Elementary::Ulint))
            }
            Operand::Real(_) => Type::Elementary(Elementary::Lreal),
            Operand::Scalar(ty, _) | Operand::Memory(ty, _) => ty.clone(),
        }
    }
}

type Lowered<T> = Result<T, Problem>;

/// Compiles the algorithms and conditions of one block type. It goes on after a problem, so that one pass finds all.
pub struct Compiler<'a> {
    declarations: &'a dyn Declarations,
    block: Scope,
    locals: Scope,
    /// The names of the block's variables as they are written.
    spellings: Vec<String>,
    /// A function, unlike a method, does not see the block's variables.
    in_function: bool,
    methods: HashMap<String, Arc<Routine>>,
    inner_blocks: HashMap<String, Arc<InnerBlock>>,
    instances: Vec<routine::Instance>,
    /// The routines being compiled, outermost first.
    calling: Vec<String>,
    loops: u32,
    /// The statement being lowered uses a generic variable.
    lenient: bool,
    file: Arc<str>,
    emitted: Vec<Statement>,
    code: Code,
    problems: Vec<Problem>,
}

impl<'a> Compiler<'a> {
    /// Makes a compiler for a block type that has these variables.
    pub fn new(declarations: &'a dyn Declarations, variables: &[Variable]) -> Self {
        let bind = |variable: &Variable| {
            let place = Place::variable(Area::Block, variable.offset);
            let binding = Binding::Variable { ty: variable.ty.clone(), place, generic: variable.generic };
            (variable.name.to_uppercase(), binding)
        };
        Compiler {
            declarations,
            block: variables.iter().map(bind).collect(),
            locals: Scope::new(),
            spellings: variables.iter().map(|variable| variable.name.clone()).collect(),
            in_function: false,
            methods: HashMap::new(),
            inner_blocks: HashMap::new(),
            instances: Vec::new(),
            calling: Vec::new(),
            loops: 0,
            lenient: false,
            file: Arc::from(""),
            emitted: Vec::new(),
            code: Code::default(),
            problems: Vec::new(),
        }
    }

    /// Declares a constant of the block type.
    pub fn add_constant(&mut self, name: &str, value: Value) {
        self.block.insert(name.to_uppercase(), Binding::Constant(value));
    }

    /// Declares a method of the block type, which its code can then call.
    pub fn add_method(&mut self, method: Routine) {
        self.methods.insert(method.name.to_uppercase(), Arc::new(method));
    }

    /// Parses and lowers an algorithm. Any problems are kept for [`Self::finish`].
    pub fn algorithm(&mut self, source: &Source) -> Vec<Statement> {
        let parsed = parse_algorithm(source).map_err(|problem| self.problems.push(problem));
        parsed.map(|algorithm| self.parsed_algorithm(&algorithm)).unwrap_or_default()
    }

    /// Lowers an algorithm that is already parsed. Any problems are kept for [`Self::finish`].
    pub fn parsed_algorithm(&mut self, algorithm: &Routine) -> Vec<Statement> {
        self.file = algorithm.file.clone();
        let (lowered, statements) = self.collect(|compiler| {
            algorithm.variables.iter().try_for_each(|variable| compiler.declare(variable, None).map(|_| ()))?;
            compiler.statements(&algorithm.body);
            Ok(())
        });
        self.locals.clear();
        self.problems.extend(lowered.err());
        statements
    }

    /// Parses and lowers a Boolean expression. If it has an error, that is kept and the condition is always false.
    pub fn condition(&mut self, source: &Source) -> Condition {
        self.file = source.file.clone();
        parse_expression(source).and_then(|expr| self.test(&expr)).unwrap_or_else(|problem| {
            self.problems.push(problem);
            Condition { prelude: Vec::new(), value: Expr::Constant(0) }
        })
    }

    /// The type of a block's variable. One declared as [`Type::Generic`] has the type first assigned to it.
    pub fn type_of(&self, name: &str) -> Option<Type> {
        match self.block.get(&name.to_uppercase())? {
            Binding::Variable { ty, .. } | Binding::Constant(Value { ty, .. }) => Some(ty.clone()),
        }
    }

    /// Returns the shared code and all problems. The code may be run only when none of the problems is an error.
    pub fn finish(self) -> (Code, Vec<Problem>) {
        (self.code, self.problems)
    }

    fn problem(&self, kind: ProblemKind, span: Span, message: impl Into<String>) -> Problem {
        Problem::new(kind, &self.file, span, message)
    }

    /// The error for a function or a data type that is missing or broken.
    fn unknown(&self, what: &str, name: &ast::Name) -> Problem {
        let message = match self.declarations.flaw(&name.text) {
            Some(flaw) => format!("{} cannot be used, because it does not compile: {flaw}", name.text),
            None => format!("there is no {what} named {}", name.text),
        };
        self.problem(ProblemKind::UnknownName, name.span, message)
    }

    fn mistyped(&self, span: Span, message: impl Into<String>) -> Problem {
        self.problem(ProblemKind::Type, span, message)
    }

    /// Runs `lower` and returns the statements that it emitted.
    fn collect<T>(&mut self, lower: impl FnOnce(&mut Self) -> T) -> (T, Vec<Statement>) {
        let outer = std::mem::take(&mut self.emitted);
        let result = lower(self);
        (result, std::mem::replace(&mut self.emitted, outer))
    }

    fn test(&mut self, expr: &ast::Expr) -> Lowered<Condition> {
        let (value, prelude) = self.collect(|compiler| {
            let operand = compiler.expression(expr, None)?;
            compiler.scalar(operand, Elementary::Bool, expr.span)
        });
        Ok(Condition { prelude, value: value? })
    }

    fn check_size(&self, words: usize, span: Span) -> Lowered<()> {
        if words <= 4 * MAX_WORDS as usize {
            return Ok(());
        }
        Err(self.problem(ProblemKind::Limit, span, "this type's code needs more than 128 MiB of working memory"))
    }

    fn temporary(&mut self, ty: &Type, span: Span) -> Lowered<Place> {
        let place = Place::variable(Area::Temporary, self.code.temporary_words);
        self.check_size((place.offset + ty.words()) as usize, span)?;
        self.code.temporary_words += ty.words();
        Ok(place)
    }

    fn constant_operand(&mut self, value: Value, span: Span) -> Lowered<Operand> {
        if value.ty.is_scalar() {
            return Ok(Operand::Scalar(value.ty, Expr::Constant(value.words[0])));
        }
        self.check_size(self.code.constants.len() + value.words.len(), span)?;
        let place = Place::variable(Area::Constant, self.code.constants.len() as u32);
        self.code.constants.extend(value.words);
        Ok(Operand::Memory(value.ty, place))
    }

    /// Copies the operand to a new temporary, so that later statements cannot change it.
    fn spill(&mut self, operand: Operand, span: Span) -> Lowered<(Type, Place)> {
        let ty = operand.ty();
        let place = self.temporary(&ty, span)?;
        self.store(place.clone(), &ty, operand, span)?;
        Ok((ty, place))
    }

    /// An operand with the same value that is cheap to use more than once.
    fn hold(&mut self, operand: Operand, span: Span) -> Lowered<Operand> {
        match operand {
            Operand::Integer(_) | Operand::Real(_) | Operand::Scalar(_, Expr::Constant(_)) => Ok(operand),
            _ => self.spill(operand, span).map(|(ty, place)| Operand::at(ty, place)),
        }
    }
}
