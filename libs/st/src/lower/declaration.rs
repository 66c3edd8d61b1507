//! Declared types, local variables and constant expressions.

use super::{Binding, Compiler, Declarations, Lowered, Operand};
use crate::ast::{self, Declaration, Name, Section, TypeSpec};
use crate::interpret::Interpreter;
use crate::ir::Place;
use crate::parse::{parse_expression, parse_type};
use crate::problem::{Problem, ProblemKind, Source};
use crate::types::{DEFAULT_STRING_CAPACITY, Elementary, Generic, Type};
use crate::value::Value;

const MAX_STRING: i64 = 65_535;
/// Loop rounds and calls in one constant expression.
const FUEL: u32 = 100_000;

/// The value of an expression that reads no variable, as `expected` if that is given.
pub fn constant(source: &Source, expected: Option<&Type>, declarations: &dyn Declarations) -> Result<Value, Problem> {
    let mut compiler = Compiler::new(declarations, &[]);
    compiler.file = source.file.clone();
    compiler.evaluate(&parse_expression(source)?, expected)
}

/// The type that text such as `ARRAY[1..4] OF INT` declares.
pub fn declared_type(source: &Source, declarations: &dyn Declarations) -> Result<Type, Problem> {
    let mut compiler = Compiler::new(declarations, &[]);
    compiler.file = source.file.clone();
    compiler.resolve(&parse_type(source)?, None)
}

/// The type that `operand` takes in a port of this family.
fn member(family: Generic, operand: &Operand) -> Type {
    let operand_type = operand.ty();
    match operand {
        Operand::Memory(Type::String { wide, capacity }, _) if *capacity <= DEFAULT_STRING_CAPACITY => {
            Type::string(*wide)
        }
        Operand::Integer(value) if family == Generic::Bit => {
            Type::Elementary(Elementary::ALL.iter().copied().find(|ty| ty.holds(*value)).unwrap_or(Elementary::Lword))
        }
        _ if family.admits(&operand_type) => operand_type,
        _ => family.fallback(),
    }
}

impl Compiler<'_> {
    /// Evaluates now, with only the constants in scope.
    pub(super) fn evaluate(&self, expr: &ast::Expr, expected: Option<&Type>) -> Lowered<Value> {
        let mut inner = Compiler::new(self.declarations, &[]);
        (inner.file, inner.calling) = (self.file.clone(), self.calling.clone());
        for path in expr.references() {
            if let Some(constant @ Binding::Constant(_)) = self.binding(&path[0].text) {
                inner.block.insert(path[0].text.to_uppercase(), constant);
            }
        }
        let operand = inner.expression(expr, expected)?;
        let ty = match expected {
            Some(Type::Generic(family)) => member(*family, &operand),
            Some(ty) => ty.clone(),
            None => member(Generic::Any, &operand),
        };
        if let (ast::ExprKind::Text { units, .. }, Type::String { capacity, .. }) = (&expr.kind, &ty)
            && units.len() > *capacity as usize
        {
            return Err(self.mistyped(expr.span, format!("{ty} holds {capacity} characters, not {}", units.len())));
        }
        let place = inner.temporary(&ty, expr.span)?;
        inner.store(place.clone(), &ty, operand, expr.span)?;
        if let Some(problem) = inner.problems.into_iter().find(Problem::is_error) {
            return Err(problem);
        }
        let mut temporary = vec![0; inner.code.temporary_words as usize];
        Interpreter { code: &inner.code, block: &mut [], temporary: &mut temporary, fuel: &mut { FUEL } }
            .run(&inner.emitted)
            .map_err(|fault| self.mistyped(expr.span, format!("this constant has no value: {fault}")))?;
        Ok(Value::read(&ty, &temporary, place.offset))
    }

    fn bound(&self, expr: &ast::Expr) -> Lowered<i64> {
        Ok(self.evaluate(expr, Some(&Type::Elementary(Elementary::Lint)))?.words[0] as i64)
    }

    pub(super) fn named_type(&self, name: &Name) -> Lowered<Type> {
        let sized = |ty| {
            if let Type::String { wide, .. } = ty {
                Type::String { wide, capacity: self.declarations.string_capacity() }
            } else {
                ty
            }
        };
        Type::built_in(&name.text).map(sized).or_else(|| self.declarations.data_type(&name.text)).ok_or_else(|| {
            let known = crate::closest(&name.text, Elementary::ALL.iter().map(|ty| ty.name()).chain(["STRING"]));
            self.unknown("data type", name).help(known.map(|known| format!("did you mean {known}?")))
        })
    }

    /// `actual` is the type of the argument, which settles `ARRAY[*]` and generic parameters.
    pub(super) fn resolve(&self, spec: &TypeSpec, actual: Option<&Type>) -> Lowered<Type> {
        match spec {
            TypeSpec::Named(name, None) => match (self.named_type(name)?, actual) {
                (Type::Generic(family), Some(actual)) if family.admits(actual) => Ok(actual.clone()),
                (ty, _) => Ok(ty),
            },
            TypeSpec::Named(name, Some(capacity)) => match (self.named_type(name)?, self.bound(capacity)?) {
                (Type::String { wide, .. }, size @ 1..=MAX_STRING) => Ok(Type::String { wide, capacity: size as u32 }),
                _ => Err(self.mistyped(capacity.span, format!("only a string has a capacity, from 1 to {MAX_STRING}"))),
            },
            TypeSpec::Array(dimensions, element, span) => {
                let (mut actual, mut bounds) = (actual, Vec::new());
                for dimension in dimensions {
                    let given = match actual {
                        Some(Type::Array(array)) => Some(&**array),
                        _ => None,
                    };
                    bounds.push(match (dimension, given) {
                        (Some((lower, upper)), _) => (self.bound(lower)?, self.bound(upper)?),
                        (None, Some(array)) => (array.lower, array.lower + (i64::from(array.length) - 1)),
                        (None, None) => return Err(self.mistyped(*span, "ARRAY[*] needs an array as its argument")),
                    });
                    actual = given.map(|array| &array.element);
                }
                bounds.into_iter().rev().try_fold(self.resolve(element, actual)?, |element, (lower, upper)| {
                    Type::array(lower, upper, element).ok_or_else(|| {
                        let message = format!("an array from {lower} to {upper} is empty or larger than 32 MiB");
                        self.problem(ProblemKind::Limit, *span, message)
                    })
                })
            }
        }
    }

    pub(super) fn initial_value(&self, declaration: &Declaration, ty: &Type) -> Lowered<Value> {
        declaration.initial.as_ref().map_or_else(|| Ok(Value::initial(ty)), |expr| self.evaluate(expr, Some(ty)))
    }

    /// Brings a routine's variable into scope, and emits its initialisation unless the caller sets it.
    pub(super) fn declare(&mut self, declaration: &Declaration, actual: Option<&Type>) -> Lowered<(Type, Place)> {
        let Name { text: name, span } = &declaration.name;
        let ty = self.resolve(&declaration.ty, actual)?;
        if matches!(ty, Type::Generic(_)) {
            return Err(self.mistyped(*span, format!("{name} needs a specific type, not {ty}")));
        }
        let place = self.temporary(&ty, *span)?;
        let mut binding = Binding::Variable { ty: ty.clone(), place: place.clone(), generic: false };
        match declaration.section {
            Section::Input | Section::InOut => {}
            Section::Constant => binding = Binding::Constant(self.initial_value(declaration, &ty)?),
            Section::Local | Section::Output => {
                let initial = match &declaration.initial {
                    Some(expr) => self.expression(expr, Some(&ty))?,
                    None => self.constant_operand(Value::initial(&ty), *span)?,
                };
                self.store(place.clone(), &ty, initial, *span)?;
            }
        }
        if self.locals.insert(name.to_uppercase(), binding).is_some() {
            return Err(self.mistyped(*span, format!("{name} is declared twice")));
        }
        Ok((ty, place))
    }
}
