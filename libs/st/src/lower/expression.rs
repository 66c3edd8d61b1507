//! Literals, names and selections.

use super::operator::binary;
use super::{Binding, Compiler, Lowered, Operand};
use crate::ast::{self, ExprKind, Name, Operator};
use crate::ir::{Binary, Expr, Index, Place, TextOperation};
use crate::problem::{Problem, ProblemKind, Span, closest};
use crate::text;
use crate::types::{Elementary, Type};
use crate::value::Value;

impl Compiler<'_> {
    /// `expected` gives array, structure and enumeration literals their type. The result is not converted to it.
    pub(super) fn expression(&mut self, expr: &ast::Expr, expected: Option<&Type>) -> Lowered<Operand> {
        let span = expr.span;
        match &expr.kind {
            ExprKind::Integer(value) => Ok(Operand::Integer(*value)),
            ExprKind::Real(value) => Ok(Operand::Real(*value)),
            ExprKind::Bool(value) => Ok(Operand::of(Elementary::Bool, Expr::Constant((*value).into()))),
            ExprKind::Temporal(ty, value) => Ok(Operand::of(*ty, Expr::Constant(*value as u64))),
            ExprKind::Text { wide, units } => {
                let capacity = units.len().max(1) as u32;
                let mut value = Value::initial(&Type::String { wide: *wide, capacity });
                text::write(&mut value.words, *wide, capacity, units);
                self.constant_operand(value, span)
            }
            ExprKind::Typed(name, inner) => self.typed_literal(name, inner),
            ExprKind::Name(name) => self.name(name, expected),
            ExprKind::Member(owner, member) => self.member(expr, owner, member),
            ExprKind::Part(owner, size, number) => {
                let (ty, value, shift) = self.part(owner, *size, number)?;
                let mask = Expr::Constant(u64::MAX >> (64 - size.bits()));
                let shifted = binary(Binary::ShiftRight, ty, value, shift);
                Ok(Operand::of(*size, binary(Binary::Operator(Operator::And), Elementary::Lword, shifted, mask)))
            }
            ExprKind::Index(array, indexes) => {
                let array = self.expression(array, None)?;
                indexes.iter().try_fold(array, |array, index| self.index(array, index))
            }
            ExprKind::Not(inner) => self.expression(inner, None).and_then(|operand| self.not(operand, expected, span)),
            ExprKind::Negate(inner) => self.expression(inner, None).and_then(|operand| self.negate(operand, span)),
            ExprKind::Binary(operator, left, right) => self.binary_expression(*operator, left, right, span),
            ExprKind::Call(name, arguments) => self
                .call(name, arguments, expected)?
                .ok_or_else(|| self.mistyped(span, format!("{} returns no value", name.text))),
            ExprKind::Array(elements) => self.array_literal(elements, expected, span),
            ExprKind::Struct(fields) => self.struct_literal(fields, expected, span),
        }
    }

    pub(super) fn binding(&self, name: &str) -> Option<Binding> {
        let key = name.to_uppercase();
        (self.locals.get(&key))
            .or_else(|| self.block.get(&key).filter(|_| !self.in_function))
            .cloned()
            .or_else(|| self.declarations.constant(name).map(Binding::Constant))
    }

    fn bound_operand(&mut self, binding: Binding, span: Span) -> Lowered<Operand> {
        match binding {
            Binding::Constant(value) => self.constant_operand(value, span),
            Binding::Variable { ty: Type::Generic(_), .. } => {
                Err(self.mistyped(span, "this generic variable is read before it has a type"))
            }
            Binding::Variable { ty, place, generic } => {
                self.lenient |= generic;
                Ok(Operand::at(ty, place))
            }
        }
    }

    fn name(&mut self, name: &Name, expected: Option<&Type>) -> Lowered<Operand> {
        if let Some(binding) = self.binding(&name.text) {
            return self.bound_operand(binding, name.span);
        }
        if let Some(ty @ Type::Enum(enumeration)) = expected
            && let Some(position) = enumeration.position(&name.text)
        {
            return Ok(Operand::Scalar(ty.clone(), Expr::Constant(position)));
        }
        if let Some((owner, value)) = name.text.rsplit_once("::")
            && let Some(ty @ Type::Enum(_)) = self.declarations.data_type(owner)
        {
            return self.name(&Name { text: value.to_owned(), span: name.span }, Some(&ty));
        }
        let known = closest(&name.text, self.locals.keys().chain(&self.spellings).map(String::as_str));
        Err(self
            .problem(ProblemKind::UnknownName, name.span, format!("there is no variable named {}", name.text))
            .help(known.map(|known| format!("did you mean {known}?"))))
    }

    fn no_member(&self, ty: &Type, member: &Name) -> Problem {
        let known = match ty {
            Type::Struct(structure) => structure.fields.iter().map(|field| field.name.clone()).collect(),
            Type::Enum(enumeration) => enumeration.values.clone(),
            _ => Vec::new(),
        };
        self.problem(ProblemKind::UnknownName, member.span, format!("{ty} has no member named {}", member.text))
            .help((!known.is_empty()).then(|| format!("it has {}", known.join(", "))))
    }

    fn member(&mut self, whole: &ast::Expr, owner: &ast::Expr, member: &Name) -> Lowered<Operand> {
        let dotted = whole.path().map(|path| path.iter().map(|name| name.text.as_str()).collect::<Vec<_>>().join("."));
        if let Some(binding) = dotted.and_then(|name| self.binding(&name)) {
            return self.bound_operand(binding, whole.span);
        }
        match self.expression(owner, None)? {
            Operand::Memory(Type::Struct(ref structure), ref place)
                if let Some(field) = structure.field(&member.text) =>
            {
                Ok(Operand::at(field.ty.clone(), Place { offset: place.offset + field.offset, ..place.clone() }))
            }
            other => Err(self.no_member(&other.ty(), member)),
        }
    }

    fn typed_literal(&mut self, name: &Name, inner: &ast::Expr) -> Lowered<Operand> {
        let ty = self.named_type(name)?;
        if let (Type::Enum(enumeration), ExprKind::Name(value)) = (&ty, &inner.kind) {
            let position = enumeration.position(&value.text).ok_or_else(|| self.no_member(&ty, value))?;
            return Ok(Operand::Scalar(ty, Expr::Constant(position)));
        }
        let value = match (ty.elementary(), &inner.kind) {
            (Some(ty), ExprKind::Integer(code)) if ty.is_char() && ty.holds(*code) => Value::scalar(ty, *code as u64),
            (_, ExprKind::Name(value))
                if let Some(named) = self.declarations.constant(&format!("{}::{}", name.text, value.text)) =>
            {
                named
            }
            _ => self.evaluate(inner, Some(&ty))?,
        };
        self.constant_operand(value, inner.span)
    }

    /// The type and value of `owner`, and the bit at which its part starts.
    pub(super) fn part(
        &mut self,
        owner: &ast::Expr,
        size: Elementary,
        number: &ast::Expr,
    ) -> Lowered<(Elementary, Expr, Expr)> {
        let (ty, value) = match self.expression(owner, None)? {
            Operand::Scalar(Type::Elementary(ty), value) if ty.is_whole() && ty.bits() > size.bits() => (ty, value),
            other => return Err(self.mistyped(owner.span, format!("{} has no {} parts", other.ty(), size.name()))),
        };
        let parts = ty.bits() / size.bits();
        let position = self.expression(number, None)?;
        let position = match self.whole(position, number.span)? {
            Expr::Constant(at) if at >= parts.into() => {
                return Err(self.mistyped(number.span, format!("{} has parts 0 to {}", ty.name(), parts - 1)));
            }
            constant @ Expr::Constant(_) => constant,
            other => Expr::Below(Box::new(other), parts),
        };
        let width = Expr::Constant(size.bits().into());
        Ok((ty, value, binary(Binary::Operator(Operator::Multiply), Elementary::Lint, position, width)))
    }

    fn index(&mut self, array: Operand, index: &ast::Expr) -> Lowered<Operand> {
        let position = self.expression(index, None)?;
        let value = self.whole(position, index.span)?;
        match array {
            Operand::Memory(Type::Array(array), mut place) => {
                let (lower, length, stride) = (array.lower, array.length, array.element.words());
                if let Expr::Constant(at) = value {
                    let within = (at as i64).checked_sub(lower).filter(|at| (0..length.into()).contains(at));
                    let message = format!("index {} is outside {}", at as i64, Type::Array(array.clone()));
                    place.offset += within.ok_or_else(|| self.mistyped(index.span, message))? as u32 * stride;
                } else {
                    place.indexes.push(Index { value, lower, length, stride });
                }
                Ok(Operand::at(array.element.clone(), place))
            }
            Operand::Memory(Type::String { wide, .. }, _) => {
                let ty = Type::Elementary(if wide { Elementary::Wchar } else { Elementary::Char });
                let position = Operand::of(Elementary::Lint, value);
                self.text(TextOperation::Middle, ty, vec![array, Operand::Integer(1), position], index.span)
            }
            other => Err(self.mistyped(index.span, format!("{} is not an array", other.ty()))),
        }
    }

    fn blank(&mut self, ty: &Type, span: Span) -> Lowered<Place> {
        let initial = self.constant_operand(Value::initial(ty), span)?;
        Ok(self.spill(initial, span)?.1)
    }

    fn array_literal(
        &mut self,
        elements: &[(u64, ast::Expr)],
        expected: Option<&Type>,
        span: Span,
    ) -> Lowered<Operand> {
        let count = elements.iter().fold(0u64, |count, (repeats, _)| count.saturating_add(*repeats));
        let ty = match expected {
            Some(ty @ Type::Array(_)) => ty.clone(),
            _ => {
                let element = self.evaluate(&elements[0].1, None)?.ty;
                let ty = i64::try_from(count).ok().and_then(|count| Type::array(0, count - 1, element));
                ty.ok_or_else(|| self.problem(ProblemKind::Limit, span, "this array is empty or larger than 32 MiB"))?
            }
        };
        // A flat list may fill an array of several dimensions.
        let flat = !matches!(elements[0].1.kind, ExprKind::Array(_));
        let (mut element, mut room) = (&ty, 1);
        while let Type::Array(array) = element {
            (element, room) = (&array.element, room * u64::from(array.length));
            if !flat {
                break;
            }
        }
        if count > room {
            return Err(self.mistyped(span, format!("{ty} has {room} elements, not {count}")));
        }
        let place = self.blank(&ty, span)?;
        let mut offset = place.offset;
        for (repeats, expr) in elements {
            let operand = self.expression(expr, Some(element))?;
            let operand = if *repeats > 1 { self.hold(operand, span)? } else { operand };
            for _ in 0..*repeats {
                self.store(Place { offset, ..place.clone() }, element, operand.clone(), expr.span)?;
                offset += element.words();
            }
        }
        Ok(Operand::Memory(ty, place))
    }

    fn struct_literal(
        &mut self,
        fields: &[(Name, ast::Expr)],
        expected: Option<&Type>,
        span: Span,
    ) -> Lowered<Operand> {
        let Some(ty @ Type::Struct(structure)) = expected else {
            return Err(self
                .mistyped(span, "no structure is expected here")
                .help("name its type: Type#(…)".to_owned()));
        };
        let place = self.blank(ty, span)?;
        for (name, expr) in fields {
            let field = structure.field(&name.text).ok_or_else(|| self.no_member(ty, name))?;
            let operand = self.expression(expr, Some(&field.ty))?;
            self.store(Place { offset: place.offset + field.offset, ..place.clone() }, &field.ty, operand, expr.span)?;
        }
        Ok(Operand::Memory(ty.clone(), place))
    }
}
