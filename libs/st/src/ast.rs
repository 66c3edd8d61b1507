//! The syntax tree.

use std::sync::Arc;

use crate::problem::Span;
use crate::types::Elementary;

#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Or,
    Xor,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Power,
}

impl Operator {
    pub fn is_logical(self) -> bool {
        matches!(self, Self::Or | Self::Xor | Self::And)
    }

    pub fn is_comparison(self) -> bool {
        use Operator::*;
        matches!(self, Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ExprKind {
    Integer(i128),
    Real(f64),
    Bool(bool),
    Temporal(Elementary, i64),
    Text {
        wide: bool,
        units: Vec<u16>,
    },
    /// `INT#5` or `Colour#Red`.
    Typed(Name, Box<Expr>),
    Name(Name),
    Member(Box<Expr>, Name),
    /// `x.3` or `x.%B1`: the part of the given type and number.
    Part(Box<Expr>, Elementary, Box<Expr>),
    Index(Box<Expr>, Vec<Expr>),
    Not(Box<Expr>),
    Negate(Box<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
    Call(Name, Vec<Argument>),
    /// `[1, 2, 3(0)]`: each element with its number of repeats.
    Array(Vec<(u64, Expr)>),
    /// `(A := 1, B := 2)`.
    Struct(Vec<(Name, Expr)>),
}

impl Expr {
    /// The names of `a.b.c`, when the expression is nothing else.
    pub fn path(&self) -> Option<Vec<&Name>> {
        match &self.kind {
            ExprKind::Name(name) => Some(vec![name]),
            ExprKind::Member(owner, name) => owner.path().map(|mut path| {
                path.push(name);
                path
            }),
            _ => None,
        }
    }

    /// Every reference to a variable or constant, in the order of the text.
    pub fn references(&self) -> Vec<Vec<&Name>> {
        if let Some(path) = self.path() {
            return vec![path];
        }
        let children: Vec<&Expr> = match &self.kind {
            ExprKind::Member(inner, _) | ExprKind::Not(inner) | ExprKind::Negate(inner) => vec![inner],
            ExprKind::Part(left, _, right) | ExprKind::Binary(_, left, right) => vec![left, right],
            ExprKind::Index(array, indexes) => std::iter::once(&**array).chain(indexes).collect(),
            ExprKind::Call(_, arguments) => arguments.iter().map(|argument| &argument.value).collect(),
            ExprKind::Array(elements) => elements.iter().map(|(_, element)| element).collect(),
            ExprKind::Struct(fields) => fields.iter().map(|(_, value)| value).collect(),
            _ => Vec::new(),
        };
        children.into_iter().flat_map(Expr::references).collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Argument {
    pub name: Option<Name>,
    /// Written `name => variable`.
    pub output: bool,
    pub value: Expr,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    Assign(Expr, Expr),
    Call(Expr),
    If(Vec<(Expr, Vec<Statement>)>, Vec<Statement>),
    Case(Expr, Vec<Arm>, Vec<Statement>),
    For { counter: Box<Expr>, from: Expr, to: Expr, by: Option<Expr>, body: Vec<Statement> },
    While(Expr, Vec<Statement>),
    Repeat(Vec<Statement>, Expr),
    Exit(Span),
    Continue(Span),
    Return,
}

impl Statement {
    /// Visits each expression in it, with whether that is assigned to.
    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Expr, bool)) {
        let (read, bodies): (Vec<&Expr>, Vec<&Vec<Statement>>) = match self {
            Statement::Assign(target, value) => {
                visit(target, true);
                (vec![value], Vec::new())
            }
            Statement::Call(call) => (vec![call], Vec::new()),
            Statement::If(branches, otherwise) => (
                branches.iter().map(|branch| &branch.0).collect(),
                branches.iter().map(|branch| &branch.1).chain([otherwise]).collect(),
            ),
            Statement::Case(selector, arms, otherwise) => {
                (vec![selector], arms.iter().map(|arm| &arm.body).chain([otherwise]).collect())
            }
            Statement::For { counter, from, to, by, body } => {
                visit(counter, true);
                ([from, to].into_iter().chain(by).collect(), vec![body])
            }
            Statement::While(condition, body) | Statement::Repeat(body, condition) => (vec![condition], vec![body]),
            Statement::Exit(_) | Statement::Continue(_) | Statement::Return => return,
        };
        read.into_iter().for_each(|expr| visit(expr, false));
        bodies.into_iter().flatten().for_each(|statement| statement.visit(visit));
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Arm {
    /// Single values, and ranges with their upper end.
    pub labels: Vec<(Expr, Option<Expr>)>,
    pub body: Vec<Statement>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum TypeSpec {
    /// A name, with the capacity of a string.
    Named(Name, Option<Expr>),
    /// The bounds of each dimension; `None` for `*`.
    Array(Vec<Option<(Expr, Expr)>>, Box<TypeSpec>, Span),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Input,
    Output,
    InOut,
    Local,
    Constant,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Declaration {
    pub section: Section,
    pub name: Name,
    pub ty: TypeSpec,
    pub initial: Option<Expr>,
}

/// An algorithm, a method or a function.
#[derive(Clone, Debug, PartialEq)]
pub struct Routine {
    pub name: String,
    pub file: Arc<str>,
    pub result: Option<TypeSpec>,
    pub variables: Vec<Declaration>,
    pub body: Vec<Statement>,
}

/// How the state of one version of a system becomes that of the next.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Transformation {
    /// Each with the old name first.
    pub renames: Vec<(Expr, Expr)>,
    pub algorithms: Vec<Routine>,
}
