//! The syntax tree.

use std::sync::Arc;

use crate::problem::Span;
use crate::types::Elementary;

/// An identifier, with its place in the text.
#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    /// The identifier as it is written.
    pub text: String,
    /// Where the identifier stands.
    pub span: Span,
}

/// An operator between two operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    /// The logical or bitwise `OR`.
    Or,
    /// The logical or bitwise `XOR`.
    Xor,
    /// The logical or bitwise `AND`.
    And,
    /// The comparison `=`.
    Equal,
    /// The comparison `<>`.
    NotEqual,
    /// The comparison `<`.
    Less,
    /// The comparison `<=`.
    LessOrEqual,
    /// The comparison `>`.
    Greater,
    /// The comparison `>=`.
    GreaterOrEqual,
    /// The addition `+`.
    Add,
    /// The subtraction `-`.
    Subtract,
    /// The multiplication `*`.
    Multiply,
    /// The division `/`.
    Divide,
    /// The remainder `MOD`.
    Modulo,
    /// The exponentiation `**`.
    Power,
}

impl Operator {
    /// Whether the operator is `OR`, `XOR` or `AND`.
    pub fn is_logical(self) -> bool {
        matches!(self, Self::Or | Self::Xor | Self::And)
    }

    /// Whether the operator compares its operands.
    pub fn is_comparison(self) -> bool {
        use Operator::*;
        matches!(self, Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual)
    }
}

/// An expression, with its place in the text.
#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    /// The form of the expression, with its parts.
    pub kind: ExprKind,
    /// Where the expression stands.
    pub span: Span,
}

/// The forms that an expression can have.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprKind {
    /// An integer literal.
    Integer(i128),
    /// A real literal.
    Real(f64),
    /// The literal `TRUE` or `FALSE`.
    Bool(bool),
    /// A time or date literal, with its type and its nanoseconds.
    Temporal(Elementary, i64),
    /// A string literal.
    Text {
        /// Whether the literal is a `WSTRING`.
        wide: bool,
        /// The literal's bytes, or its UTF-16 code units if it is wide.
        units: Vec<u16>,
    },
    /// A literal with the name of its type, such as `INT#5` or `Colour#Red`.
    Typed(Name, Box<Expr>),
    /// A name on its own, such as that of a variable or a constant.
    Name(Name),
    /// A member of a structure or an adapter, such as `a.b`.
    Member(Box<Expr>, Name),
    /// A part of a bit string, such as `x.3` or `x.%B1`, with the part's type and number.
    Part(Box<Expr>, Elementary, Box<Expr>),
    /// An element of an array, such as `a[i, j]`.
    Index(Box<Expr>, Vec<Expr>),
    /// The logical or bitwise `NOT` of an operand.
    Not(Box<Expr>),
    /// An operand with a minus sign before it.
    Negate(Box<Expr>),
    /// An operator with its left and its right operand.
    Binary(Operator, Box<Expr>, Box<Expr>),
    /// A call of a function or a method, with its arguments.
    Call(Name, Vec<Argument>),
    /// An array literal such as `[1, 2, 3(0)]`, which has each element with its number of repeats.
    Array(Vec<(u64, Expr)>),
    /// A structure literal such as `(A := 1, B := 2)`.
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
        self.children().into_iter().flat_map(Expr::references).collect()
    }

    /// The expressions that this one is made of, in the order of the text.
    pub fn children(&self) -> Vec<&Expr> {
        match &self.kind {
            ExprKind::Member(inner, _) | ExprKind::Not(inner) | ExprKind::Negate(inner) => vec![inner],
            ExprKind::Part(left, _, right) | ExprKind::Binary(_, left, right) => vec![left, right],
            ExprKind::Index(array, indexes) => std::iter::once(&**array).chain(indexes).collect(),
            ExprKind::Call(_, arguments) => arguments.iter().map(|argument| &argument.value).collect(),
            ExprKind::Array(elements) => elements.iter().map(|(_, element)| element).collect(),
            ExprKind::Struct(fields) => fields.iter().map(|(_, value)| value).collect(),
            _ => Vec::new(),
        }
    }
}

/// One argument of a call.
#[derive(Clone, Debug, PartialEq)]
pub struct Argument {
    /// The name of the parameter, or `None` if the argument is given by its position.
    pub name: Option<Name>,
    /// Whether the argument is an output, which is written `name => variable`.
    pub output: bool,
    /// The value that is passed, or the variable that takes an output.
    pub value: Expr,
}

/// A statement as it is written.
#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    /// An assignment, with its target and then its value.
    Assign(Expr, Expr),
    /// A call whose result is not used.
    Call(Expr),
    /// An `IF`, with the condition and the body of each branch, and then the body of its `ELSE`.
    If(Vec<(Expr, Vec<Statement>)>, Vec<Statement>),
    /// A `CASE`, with its selector, its arms and the body of its `ELSE`.
    Case(Expr, Vec<Arm>, Vec<Statement>),
    /// A `FOR` loop.
    For {
        /// The variable that counts.
        counter: Box<Expr>,
        /// The counter's first value.
        from: Expr,
        /// The value up to which the loop counts.
        to: Expr,
        /// The step after `BY`. Without one, the step is 1.
        by: Option<Expr>,
        /// The statements of each round.
        body: Vec<Statement>,
    },
    /// A `WHILE` loop, with its condition and its body.
    While(Expr, Vec<Statement>),
    /// A `REPEAT` loop, with its body and the condition after `UNTIL`.
    Repeat(Vec<Statement>, Expr),
    /// An `EXIT`, which leaves the innermost loop.
    Exit(Span),
    /// A `CONTINUE`, which goes on with the next round of the innermost loop.
    Continue(Span),
    /// A `RETURN`, which leaves the routine.
    Return,
}

impl Statement {
    /// Visits each expression in the statement, with whether that expression is assigned to.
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

/// One arm of a `CASE` statement.
#[derive(Clone, Debug, PartialEq)]
pub struct Arm {
    /// The labels that select the arm: single values, and ranges with their upper end.
    pub labels: Vec<(Expr, Option<Expr>)>,
    /// The statements that run if a label fits.
    pub body: Vec<Statement>,
}

/// A data type as a declaration writes it.
#[derive(Clone, Debug, PartialEq)]
pub enum TypeSpec {
    /// A type's name, with the capacity if it is a string that declares one.
    Named(Name, Option<Expr>),
    /// An array, with the bounds of each dimension (`None` for `*`), its element type and its place in the text.
    Array(Vec<Option<(Expr, Expr)>>, Box<TypeSpec>, Span),
}

/// The kind of `VAR` section in which a variable is declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// A `VAR_INPUT` section.
    Input,
    /// A `VAR_OUTPUT` section.
    Output,
    /// A `VAR_IN_OUT` section.
    InOut,
    /// A `VAR`, `VAR_TEMP` or `VAR_GLOBAL` section.
    Local,
    /// A `VAR`, `VAR_TEMP` or `VAR_GLOBAL` section that is marked `CONSTANT`.
    Constant,
}

/// The declaration of one variable or constant.
#[derive(Clone, Debug, PartialEq)]
pub struct Declaration {
    /// The section that the declaration stands in.
    pub section: Section,
    /// The variable's name.
    pub name: Name,
    /// The variable's type.
    pub ty: TypeSpec,
    /// The initial value, if the declaration gives one.
    pub initial: Option<Expr>,
}

/// An algorithm, a method or a function.
#[derive(Clone, Debug, PartialEq)]
pub struct Routine {
    /// The routine's name. It is empty for an algorithm that has no `ALGORITHM` line.
    pub name: String,
    /// The file that the routine stands in.
    pub file: Arc<str>,
    /// The type of the routine's result, if it has one.
    pub result: Option<TypeSpec>,
    /// The routine's parameters, local variables and constants.
    pub variables: Vec<Declaration>,
    /// The routine's statements.
    pub body: Vec<Statement>,
}

/// How the state of one version of a system becomes that of the next.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Transformation {
    /// The `RENAME` lines, each with the old name first.
    pub renames: Vec<(Expr, Expr)>,
    /// The algorithms, in the order of the text.
    pub algorithms: Vec<Routine>,
}
