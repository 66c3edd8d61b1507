//! The standard functions.

use super::coerce::convert;
use super::operator::{binary, unary, when};
use super::{Binding, CLOCK, Compiler, Lowered, Operand, calendar};
use crate::ast::{Argument, Name, Operator};
use crate::ir::{Binary, Expr, TextOperation, Unary};
use crate::literal::SECOND;
use crate::problem::Span;
use crate::types::{DEFAULT_STRING_CAPACITY, Elementary, Type};

/// The most inputs of an extensible function such as ADD.
const MAX_INPUTS: usize = 256;

#[derive(Clone)]
enum Function {
    /// Applies the operator from left to right.
    Fold(Operator),
    /// Holds when the comparison holds between all neighbours.
    Chain(Operator),
    Extreme(Binary),
    Shift(Binary),
    Real(Unary),
    Text(TextOperation),
    Convert(Option<Type>, Type, Method),
    /// LOWER_BOUND, or UPPER_BOUND if set.
    Bound(bool),
    Abs,
    Atan2,
    Not,
    Move,
    Limit,
    Select,
    /// With the types of the date, the time of day and the result.
    JoinDate([Elementary; 3]),
    DayOfWeek,
    IsValid,
    IsValidBcd,
    ReverseBytes,
}

#[derive(Clone, Copy)]
enum Method {
    Plain,
    Before(Unary),
    /// A duration counted in units of this many nanoseconds.
    Units(i64),
}

/// A function and its parameters. `*` stands for IN1, IN2 and so on, and `#` for IN0, IN1 and so on.
fn lookup(name: &str, expected: Option<&Type>) -> Option<(Function, &'static str)> {
    use Function::*;
    Some(match name {
        "ADD" => (Fold(Operator::Add), "*"),
        "MUL" => (Fold(Operator::Multiply), "*"),
        "AND" => (Fold(Operator::And), "*"),
        "OR" => (Fold(Operator::Or), "*"),
        "XOR" => (Fold(Operator::Xor), "*"),
        "ADD_TIME" | "ADD_LTIME" | "ADD_TOD_TIME" | "ADD_LTOD_LTIME" | "ADD_DT_TIME" | "ADD_LDT_LTIME" => {
            (Fold(Operator::Add), "IN1 IN2")
        }
        "SUB" | "SUB_TIME" | "SUB_LTIME" | "SUB_DATE_DATE" | "SUB_LDATE_LDATE" | "SUB_TOD_TIME" | "SUB_LTOD_LTIME"
        | "SUB_TOD_TOD" | "SUB_LTOD_LTOD" | "SUB_DT_TIME" | "SUB_LDT_LTIME" | "SUB_DT_DT" | "SUB_LDT_LDT" => {
            (Fold(Operator::Subtract), "IN1 IN2")
        }
        "MUL_TIME" | "MUL_LTIME" | "MULTIME" => (Fold(Operator::Multiply), "IN1 IN2"),
        "DIV" | "DIV_TIME" | "DIV_LTIME" | "DIVTIME" => (Fold(Operator::Divide), "IN1 IN2"),
        "MOD" => (Fold(Operator::Modulo), "IN1 IN2"),
        "EXPT" => (Fold(Operator::Power), "IN1 IN2"),
        "GT" => (Chain(Operator::Greater), "*"),
        "GE" => (Chain(Operator::GreaterOrEqual), "*"),
        "EQ" => (Chain(Operator::Equal), "*"),
        "LE" => (Chain(Operator::LessOrEqual), "*"),
        "LT" => (Chain(Operator::Less), "*"),
        "NE" => (Chain(Operator::NotEqual), "IN1 IN2"),
        "MAX" => (Extreme(Binary::Max), "*"),
        "MIN" => (Extreme(Binary::Min), "*"),
        "SHL" => (Shift(Binary::ShiftLeft), "IN N"),
        "SHR" => (Shift(Binary::ShiftRight), "IN N"),
        "ROL" => (Shift(Binary::RotateLeft), "IN N"),
        "ROR" => (Shift(Binary::RotateRight), "IN N"),
        "SQRT" => (Real(Unary::Sqrt), "IN"),
        "LN" => (Real(Unary::Ln), "IN"),
        "LOG" => (Real(Unary::Log), "IN"),
        "EXP" => (Real(Unary::Exp), "IN"),
        "SIN" => (Real(Unary::Sin), "IN"),
        "COS" => (Real(Unary::Cos), "IN"),
        "TAN" => (Real(Unary::Tan), "IN"),
        "ASIN" => (Real(Unary::Asin), "IN"),
        "ACOS" => (Real(Unary::Acos), "IN"),
        "ATAN" => (Real(Unary::Atan), "IN"),
        "LEN" => (Text(TextOperation::Length), "IN"),
        "LEFT" => (Text(TextOperation::Left), "IN L"),
        "RIGHT" => (Text(TextOperation::Right), "IN L"),
        "MID" => (Text(TextOperation::Middle), "IN L P"),
        "CONCAT" => (Text(TextOperation::Concatenate), "*"),
        "INSERT" => (Text(TextOperation::Insert), "IN1 IN2 P"),
        "DELETE" => (Text(TextOperation::Delete), "IN L P"),
        "REPLACE" => (Text(TextOperation::Replace), "IN1 IN2 L P"),
        "FIND" => (Text(TextOperation::Find), "IN1 IN2"),
        "LOWER_BOUND" => (Bound(false), "ARR DIM"),
        "UPPER_BOUND" => (Bound(true), "ARR DIM"),
        "ABS" => (Abs, "IN"),
        "ATAN2" => (Atan2, "Y X"),
        "NOT" => (Not, "IN"),
        "MOVE" => (Move, "IN"),
        "LIMIT" => (Limit, "MN IN MX"),
        "SEL" => (Select, "G IN0 IN1"),
        "MUX" => (Select, "K #"),
        "CONCAT_DATE_TOD" => (JoinDate([Elementary::Date, Elementary::Tod, Elementary::Dt]), "DATE TOD"),
        "CONCAT_DATE_LTOD" | "CONCAT_LDATE_LTOD" => {
            (JoinDate([Elementary::Ldate, Elementary::Ltod, Elementary::Ldt]), "DATE TOD")
        }
        "DAY_OF_WEEK" => (DayOfWeek, "IN"),
        "IS_VALID" => (IsValid, "IN"),
        "IS_VALID_BCD" => (IsValidBcd, "IN"),
        "TO_BIG_ENDIAN" | "FROM_BIG_ENDIAN" => (ReverseBytes, "IN"),
        "TO_LITTLE_ENDIAN" | "FROM_LITTLE_ENDIAN" => (Move, "IN"),
        "TRUNC" => (Convert(None, Type::Elementary(integer_result(expected)), Method::Before(Unary::Truncate)), "IN"),
        _ => (conversion(name)?, "IN"),
    })
}

/// The type of an integer result that the standard leaves open.
fn integer_result(expected: Option<&Type>) -> Elementary {
    expected.and_then(Type::elementary).filter(|ty| ty.is_integer()).unwrap_or(Elementary::Dint)
}

/// Reads names such as INT_TO_REAL, TO_INT, REAL_TRUNC_INT, WORD_BCD_TO_UINT and TIME_IN_MS_TO_LINT.
fn conversion(name: &str) -> Option<Function> {
    const JOINTS: [(&str, Method); 9] = [
        ("_IN_S_TO_", Method::Units(SECOND)),
        ("_IN_MS_TO_", Method::Units(1_000_000)),
        ("_IN_US_TO_", Method::Units(1000)),
        ("_IN_NS_TO_", Method::Units(1)),
        ("_BCD_TO_", Method::Before(Unary::FromBcd)),
        ("_TO_BCD_", Method::Before(Unary::ToBcd)),
        ("_TRUNC_", Method::Before(Unary::Truncate)),
        ("_TO_", Method::Plain),
        ("_AS_", Method::Plain),
    ];
    let specific = |name: &str| Type::built_in(name).filter(|ty| !matches!(ty, Type::Generic(_)));
    JOINTS.into_iter().find_map(|(joint, method)| match name.strip_prefix(&joint[1..]) {
        Some(to) => Some(Function::Convert(None, specific(to)?, method)),
        None => {
            let (from, to) = name.split_once(joint)?;
            Some(Function::Convert(Some(specific(from)?), specific(to)?, method))
        }
    })
}

/// The types that the conversion function of this upper-case name takes and gives.
pub fn conversion_types(name: &str) -> Option<(Type, Type)> {
    match conversion(name)? {
        Function::Convert(from, to, _) => Some((from?, to)),
        _ => None,
    }
}

fn parameter_names(pattern: &str, arguments: usize) -> Vec<String> {
    let arguments = arguments.min(MAX_INPUTS);
    let expand = |name: &str| match name {
        "*" => (1..=arguments.max(2)).map(|at| format!("IN{at}")).collect(),
        "#" => (0..arguments.max(2) - 1).map(|at| format!("IN{at}")).collect(),
        _ => vec![name.to_owned()],
    };
    pattern.split(' ').flat_map(expand).collect()
}

impl Compiler<'_> {
    pub(super) fn standard(
        &mut self,
        name: &Name,
        arguments: &[Argument],
        expected: Option<&Type>,
    ) -> Lowered<Operand> {
        let span = name.span;
        let key = name.text.to_uppercase();
        match (&*key, arguments, self.block.get(CLOCK)) {
            ("NOW_MONOTONIC" | "TIME", [], Some(Binding::Variable { ty, place, .. })) => {
                return Ok(Operand::at(ty.clone(), place.clone()));
            }
            ("NOW", [], Some(Binding::Variable { place, .. })) => {
                return Ok(Operand::of(Elementary::Dt, Expr::Load(place.clone())));
            }
            _ if let Some(ty) = calendar::subject(&key, "CONCAT_") => return self.join(name, ty, arguments),
            _ => {}
        }
        let (function, pattern) = lookup(&key, expected).ok_or_else(|| self.unknown("function or method", name))?;
        let names = parameter_names(pattern, arguments.len());
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let mut operands = Vec::new();
        for (parameter, argument) in names.iter().zip(self.arrange(name, &names, arguments)?) {
            let argument = argument.ok_or_else(|| self.mistyped(span, format!("{} needs {parameter}", name.text)))?;
            operands.push(self.expression(&argument.value, None)?);
        }
        let first = operands.remove(0);
        self.apply(function, first, operands, expected, span)
    }

    fn apply(
        &mut self,
        function: Function,
        first: Operand,
        mut rest: Vec<Operand>,
        expected: Option<&Type>,
        span: Span,
    ) -> Lowered<Operand> {
        let refusal = self.mistyped(span, format!("this function does not apply to {}", first.ty()));
        let operand_type = match (&function, expected) {
            (
                Function::Shift(_) | Function::Real(_) | Function::Abs | Function::ReverseBytes,
                Some(Type::Elementary(ty)),
            ) if first.is_literal() => Some(*ty),
            _ => first.ty().elementary(),
        };
        match function {
            Function::Move => Ok(first),
            Function::Not => self.not(first, expected, span),
            Function::Fold(operator) => {
                rest.into_iter().try_fold(first, |sum, next| self.operate(operator, sum, next, span))
            }
            Function::Extreme(which) => {
                rest.into_iter().try_fold(first, |best, next| self.extreme(which, best, next, span))
            }
            Function::Chain(operator) => {
                let (mut left, mut all) = (first, Operand::of(Elementary::Bool, Expr::Constant(1)));
                for right in rest {
                    let right = self.hold(right, span)?;
                    let test = self.operate(operator, std::mem::replace(&mut left, right.clone()), right, span)?;
                    all = self.operate(Operator::And, all, test, span)?;
                }
                Ok(all)
            }
            Function::Limit => {
                let raised = self.extreme(Binary::Max, rest.remove(0), first, span)?;
                self.extreme(Binary::Min, raised, rest.remove(0), span)
            }
            Function::Shift(shift) => {
                let ty = operand_type.filter(|ty| ty.is_whole() || ty.is_bits()).ok_or(refusal)?;
                Ok(Operand::of(ty, binary(shift, ty, self.scalar(first, ty, span)?, self.whole(rest.remove(0), span)?)))
            }
            Function::Abs => {
                let ty = operand_type.filter(|ty| ty.is_number() || ty.is_duration()).ok_or(refusal)?;
                Ok(Operand::of(ty, unary(Unary::Abs, ty, self.scalar(first, ty, span)?)))
            }
            Function::Real(operation) => {
                let ty = operand_type.filter(|ty| ty.is_number()).ok_or(refusal)?;
                let ty = if ty.widens_to(Elementary::Real) { Elementary::Real } else { Elementary::Lreal };
                Ok(Operand::of(ty, unary(operation, ty, self.scalar(first, ty, span)?)))
            }
            Function::Atan2 => {
                let ty = self.common(&[&first, &rest[0], &Operand::Real(0.0)], span)?.elementary().ok_or(refusal)?;
                let (y, x) = (self.scalar(first, ty, span)?, self.scalar(rest.remove(0), ty, span)?);
                Ok(Operand::of(ty, binary(Binary::Atan2, ty, y, x)))
            }
            Function::JoinDate([date, time, result]) => {
                let (date, time) = (self.scalar(first, date, span)?, self.scalar(rest.remove(0), time, span)?);
                Ok(Operand::of(result, binary(Binary::Operator(Operator::Add), Elementary::Lint, date, time)))
            }
            Function::DayOfWeek => {
                let result = integer_result(expected.or(Some(&Type::Elementary(Elementary::Usint))));
                self.day_of_week(first, result, span)
            }
            Function::IsValid => {
                let ty = operand_type.filter(|ty| ty.is_real()).ok_or(refusal)?;
                let size = unary(Unary::Abs, ty, self.scalar(first, ty, span)?);
                let infinity = Expr::Constant(f64::INFINITY.to_bits());
                Ok(Operand::of(Elementary::Bool, binary(Binary::Operator(Operator::Less), ty, size, infinity)))
            }
            Function::IsValidBcd => {
                let (ty, wide) = (operand_type.filter(|ty| ty.is_whole()).ok_or(refusal)?, Elementary::Ulint);
                let digits = self.hold(first, span).and_then(|held| self.scalar(held, ty, span))?;
                let again = unary(Unary::ToBcd, wide, unary(Unary::FromBcd, wide, digits.clone()));
                Ok(Operand::of(Elementary::Bool, binary(Binary::Operator(Operator::Equal), wide, digits, again)))
            }
            Function::ReverseBytes => match operand_type {
                Some(ty) => {
                    self.scalar(first, ty, span).and_then(|value| self.reverse_bytes(Operand::of(ty, value), span))
                }
                None => self.reverse_bytes(first, span),
            },
            Function::Bound(upper) => bound(&first.ty(), &rest[0], upper).map(Operand::Integer).ok_or(refusal),
            Function::Select => self.select(first, rest, expected, span),
            Function::Text(operation) => self.text_function(operation, first, rest, expected, span),
            Function::Convert(from, to, method) => self.conversion(first, from, to, method, span),
        }
    }

    fn extreme(&mut self, which: Binary, left: Operand, right: Operand, span: Span) -> Lowered<Operand> {
        if let (Operand::Integer(a), Operand::Integer(b)) = (&left, &right) {
            return Ok(Operand::Integer(if which == Binary::Max { *a.max(b) } else { *a.min(b) }));
        }
        if let Type::Elementary(ty) = self.common(&[&left, &right], span)? {
            return Ok(Operand::of(ty, binary(which, ty, self.scalar(left, ty, span)?, self.scalar(right, ty, span)?)));
        }
        let operator = if which == Binary::Max { Operator::Less } else { Operator::Greater };
        let second_wins = self.operate(operator, left.clone(), right.clone(), span)?;
        self.select(second_wins, vec![left, right], None, span)
    }

    fn select(
        &mut self,
        selector: Operand,
        choices: Vec<Operand>,
        expected: Option<&Type>,
        span: Span,
    ) -> Lowered<Operand> {
        let ty = match expected {
            Some(ty @ Type::Elementary(_)) if choices.iter().all(Operand::is_literal) => ty.clone(),
            _ => self.common(&choices.iter().collect::<Vec<_>>(), span)?,
        };
        let position = match selector {
            Operand::Scalar(Type::BOOL, expr) => expr,
            other => Expr::Below(Box::new(self.whole(other, span)?), choices.len() as u32),
        };
        let (_, position) = self.spill(Operand::of(Elementary::Lint, position), span)?;
        let result = self.temporary(&ty, span)?;
        for (at, choice) in (0..).zip(choices) {
            let (stored, body) = self.collect(|compiler| compiler.store(result.clone(), &ty, choice, span));
            stored?;
            let equal = Binary::Operator(Operator::Equal);
            self.emitted
                .push(when(binary(equal, Elementary::Lint, Expr::Load(position.clone()), Expr::Constant(at)), body));
        }
        Ok(Operand::at(ty, result))
    }

    fn text_function(
        &mut self,
        operation: TextOperation,
        first: Operand,
        rest: Vec<Operand>,
        expected: Option<&Type>,
        span: Span,
    ) -> Lowered<Operand> {
        let texts = match operation {
            TextOperation::Concatenate => usize::MAX,
            TextOperation::Insert | TextOperation::Replace | TextOperation::Find => 2,
            _ => 1,
        };
        let (mut wide, mut capacity, mut operands) = (false, 0u32, Vec::new());
        for (at, operand) in std::iter::once(first).chain(rest).enumerate() {
            let (own_wide, own_capacity) = match operand.ty() {
                _ if at >= texts => {
                    operands.push(Operand::of(Elementary::Lint, self.whole(operand, span)?));
                    continue;
                }
                Type::String { wide, capacity } => (wide, capacity),
                Type::Elementary(ty) if ty.is_char() => (ty == Elementary::Wchar, 1),
                other => return Err(self.mistyped(span, format!("expected a string, found {other}"))),
            };
            (wide, capacity) = (wide || own_wide, capacity.saturating_add(own_capacity));
            operands.push(operand);
        }
        let ty = match operation {
            TextOperation::Length | TextOperation::Find => Type::Elementary(Elementary::Lint),
            _ => Type::String { wide, capacity: capacity.clamp(DEFAULT_STRING_CAPACITY, u16::MAX.into()) },
        };
        match self.text(operation, ty, operands, span)? {
            Operand::Scalar(_, count) => {
                let ty = integer_result(expected.or(Some(&Type::Elementary(Elementary::Int))));
                Ok(Operand::of(ty, convert(Elementary::Lint, ty, count)))
            }
            text => Ok(text),
        }
    }

    fn conversion(
        &mut self,
        operand: Operand,
        from: Option<Type>,
        to: Type,
        method: Method,
        span: Span,
    ) -> Lowered<Operand> {
        let from = from.unwrap_or_else(|| operand.ty());
        let refusal = self.mistyped(span, format!("{} cannot be converted to {to} in this way", operand.ty()));
        let (a, value) = match (from, &operand) {
            (Type::Elementary(ty), _) => (ty, self.scalar(operand, ty, span)?),
            (Type::String { .. }, Operand::Memory(Type::String { .. }, _)) => {
                return self.text(TextOperation::Convert, to, vec![operand], span);
            }
            _ => return Err(refusal),
        };
        let Type::Elementary(b) = to else {
            return self.text(TextOperation::Convert, to, vec![Operand::of(a, value)], span);
        };
        let scale = |operator, value, real: bool, unit: i64| {
            let ty = if real { Elementary::Lreal } else { Elementary::Lint };
            let unit = convert(Elementary::Lint, ty, Expr::Constant(unit as u64));
            convert(ty, b, binary(Binary::Operator(operator), ty, convert(a, ty, value), unit))
        };
        let converted = match method {
            Method::Before(Unary::Truncate) if a.is_real() => convert(a, b, unary(Unary::Truncate, a, value)),
            Method::Before(bcd) if bcd != Unary::Truncate && a.is_whole() && b.is_whole() => {
                convert(Elementary::Ulint, b, unary(bcd, Elementary::Ulint, value))
            }
            Method::Units(unit) if a.is_duration() => scale(Operator::Divide, value, b.is_real(), unit),
            Method::Before(_) | Method::Units(_) => return Err(refusal),
            // Between durations and numbers, the unit is the millisecond.
            Method::Plain if a.is_duration() && !b.is_duration() => {
                scale(Operator::Divide, value, b.is_real(), 1_000_000)
            }
            Method::Plain if b.is_duration() && !a.is_duration() => {
                scale(Operator::Multiply, value, a.is_real(), 1_000_000)
            }
            Method::Plain => convert(a, b, value),
        };
        Ok(Operand::of(b, converted))
    }
}

fn bound(mut ty: &Type, dimension: &Operand, upper: bool) -> Option<i128> {
    let Operand::Integer(dimension @ 1..) = dimension else { return None };
    let mut bound = None;
    for _ in 0..*dimension {
        let Type::Array(array) = ty else { return None };
        bound = Some(i128::from(array.lower) + if upper { i128::from(array.length) - 1 } else { 0 });
        ty = &array.element;
    }
    bound
}
