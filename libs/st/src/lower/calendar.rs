//! The standard functions that take dates and times of day apart, and put them together.

use super::coerce::convert;
use super::operator::binary;
use super::{Compiler, Lowered, Operand};
use crate::ast::Operator::{Add, Divide, Less, Modulo, Multiply, Subtract};
use crate::ast::{Argument, Name, Operator};
use crate::ir::{Binary, Expr};
use crate::literal::{DAY, SECOND};
use crate::problem::Span;
use crate::types::Elementary::{self, Lint};

const DATE_FIELDS: [&str; 3] = ["YEAR", "MONTH", "DAY"];
/// Each field of a time of day, with its nanoseconds and the number of its values.
const TIME_FIELDS: [(&str, i64, u32); 4] = [
    ("HOUR", 3600 * SECOND, 24),
    ("MINUTE", 60 * SECOND, 60),
    ("SECOND", SECOND, 60),
    ("MILLISECOND", 1_000_000, 1000),
];
/// The first whole year that 64 bits of nanoseconds reach, and how many there are.
const YEARS: (i64, u32) = (1678, 584);
/// The days from the first of March of the year 0 to 1970, and those in 400 years.
const EPOCH_DAYS: i64 = 719_468;
const ERA_DAYS: i64 = 146_097;

/// A whole number that is being worked out.
#[derive(Clone)]
struct Number(Expr);

impl From<i64> for Number {
    fn from(value: i64) -> Number {
        Number(Expr::Constant(value as u64))
    }
}

impl Number {
    fn with(&self, operator: Operator, other: impl Into<Number>) -> Number {
        Number(binary(Binary::Operator(operator), Lint, self.0.clone(), other.into().0))
    }

    /// 1 if it is less than a limit, and else 0.
    fn is_below(&self, limit: i64) -> Number {
        Number(convert(Elementary::Bool, Lint, self.with(Less, limit).0))
    }

    /// The same, or a fault unless it is one of so many values from `first` on.
    fn within(&self, (first, count): (i64, u32)) -> Number {
        let checked = self.with(Add, self.fault_unless(self.with(Subtract, first + i64::from(count)).is_below(0)));
        Number(Expr::Below(Box::new(checked.with(Subtract, first).0), count)).with(Add, first)
    }

    /// 0, or a fault that names this number unless `is_valid` is 1.
    fn fault_unless(&self, is_valid: Number) -> Number {
        Number(Expr::Below(Box::new(self.with(Multiply, Number::from(1).with(Subtract, is_valid)).0), 1))
    }

    /// The leap days and other days before a year that begins in March.
    fn days_before(&self) -> Number {
        let leaps = self.with(Divide, 4).with(Subtract, self.with(Divide, 100)).with(Add, self.with(Divide, 400));
        self.with(Multiply, 365).with(Add, leaps)
    }

    /// The days before a month, which counts from March.
    fn month_start(&self) -> Number {
        self.with(Multiply, 153).with(Add, 2).with(Divide, 5)
    }
}

fn fields(ty: Elementary) -> Vec<&'static str> {
    let date = DATE_FIELDS.into_iter().filter(|_| ty.short() != Elementary::Tod);
    date.chain(TIME_FIELDS.iter().map(|field| field.0).filter(|_| ty.short() != Elementary::Date)).collect()
}

/// The type that a name such as `SPLIT_DT` ends in, after this start.
pub(super) fn subject(name: &str, start: &str) -> Option<Elementary> {
    Elementary::parse(name.strip_prefix(start)?).filter(|ty| ty.is_date())
}

impl Compiler<'_> {
    fn number(&mut self, number: Number, span: Span) -> Lowered<Number> {
        let held = self.hold(Operand::of(Lint, number.0), span)?;
        self.scalar(held, Lint, span).map(Number)
    }

    fn required<'e>(&self, name: &Name, names: &[&str], arguments: &'e [Argument]) -> Lowered<Vec<&'e Argument>> {
        let given = names.iter().zip(self.arrange(name, names, arguments)?);
        let missing = |parameter| self.mistyped(name.span, format!("{} needs {parameter}", name.text));
        given.map(|(parameter, argument)| argument.ok_or_else(|| missing(parameter))).collect()
    }

    /// The days since 1970, and the nanoseconds since midnight.
    fn days(&mut self, value: Operand, ty: Elementary, span: Span) -> Lowered<[Number; 2]> {
        let value = self.scalar(value, ty, span).and_then(|value| self.number(Number(value), span))?;
        let time = self.number(value.with(Modulo, DAY).with(Add, DAY).with(Modulo, DAY), span)?;
        Ok([value.with(Subtract, time.clone()).with(Divide, DAY), time])
    }

    /// From 0 for Sunday to 6 for Saturday.
    pub(super) fn day_of_week(&mut self, date: Operand, result: Elementary, span: Span) -> Lowered<Operand> {
        let ty = date.ty().elementary().filter(|ty| ty.is_date() && ty.short() != Elementary::Tod);
        let [days, _] = self.days(date, ty.unwrap_or(Elementary::Date), span)?;
        Ok(Operand::of(result, convert(Lint, result, days.with(Add, EPOCH_DAYS + 3).with(Modulo, 7).0)))
    }

    /// `SPLIT_DATE` and its kin.
    pub(super) fn split(&mut self, name: &Name, ty: Elementary, arguments: &[Argument]) -> Lowered<()> {
        let (span, given) = (name.span, self.required(name, &[vec!["IN"], fields(ty)].concat(), arguments)?);
        let [days, time] = self.expression(&given[0].value, None).and_then(|value| self.days(value, ty, span))?;
        let mut values = Vec::new();
        if ty.short() != Elementary::Tod {
            let days = self.number(days.with(Add, EPOCH_DAYS), span)?;
            // This is the year that begins in March, or the one after.
            let guess = self.number(days.with(Add, 2).with(Multiply, 400).with(Divide, ERA_DAYS), span)?;
            let year = self.number(guess.with(Subtract, days.with(Subtract, guess.days_before()).is_below(0)), span)?;
            let day = self.number(days.with(Subtract, year.days_before()), span)?;
            let month = self.number(day.with(Multiply, 5).with(Add, 2).with(Divide, 153), span)?;
            values.push(year.with(Add, 1).with(Subtract, month.is_below(10)));
            values.push(month.with(Add, 2).with(Modulo, 12).with(Add, 1));
            values.push(day.with(Subtract, month.month_start()).with(Add, 1));
        }
        values.extend(TIME_FIELDS.map(|(_, unit, count)| time.with(Divide, unit).with(Modulo, i64::from(count))));
        for ((Argument { value: target, .. }, value), field) in given[1..].iter().zip(values).zip(fields(ty)) {
            let (target_type, _) = self.collect(|compiler| compiler.writable(target)).0?;
            let integer = target_type.elementary().filter(|ty| ty.is_integer());
            let integer = integer
                .ok_or_else(|| self.mistyped(target.span, format!("expected an integer, found {target_type}")))?;
            // A variable that is too small for its field gets the warning of any narrowing.
            let is_short = integer.bits() == 8 && ["YEAR", "MILLISECOND"].contains(&field);
            let source = if is_short { Elementary::Int } else { integer };
            self.assign(target, Operand::of(source, convert(Lint, source, value.0)), target.span)?;
        }
        Ok(())
    }

    /// `CONCAT_DATE` and its kin. A field that is out of its range is a fault.
    pub(super) fn join(&mut self, name: &Name, ty: Elementary, arguments: &[Argument]) -> Lowered<Operand> {
        let mut values = Vec::new();
        for Argument { value, .. } in self.required(name, &fields(ty), arguments)? {
            let number = self.expression(value, None).and_then(|operand| self.whole(operand, value.span))?;
            values.push(self.number(Number(number), value.span)?);
        }
        let mut sum = Number::from(0);
        if ty.short() != Elementary::Tod {
            let date = Vec::from_iter(values.drain(..DATE_FIELDS.len()));
            let year = self.number(date[0].within(YEARS).with(Subtract, date[1].is_below(3)), name.span)?;
            let month = self.number(date[1].within((1, 12)).with(Add, 9).with(Modulo, 12), name.span)?;
            let day = self.number(month.month_start().with(Add, date[2].within((1, 31))), name.span)?;
            let ends =
                [month.with(Add, 1).month_start(), year.with(Add, 1).days_before().with(Subtract, year.days_before())];
            let [in_month, in_year] = ends.map(|end| day.with(Subtract, end).is_below(1));
            let days =
                year.days_before().with(Add, day).with(Add, date[2].fault_unless(in_month.with(Multiply, in_year)));
            sum = days.with(Subtract, EPOCH_DAYS + 1).with(Multiply, DAY);
        }
        for (value, (_, unit, count)) in values.iter().zip(TIME_FIELDS) {
            sum = sum.with(Add, value.within((0, count)).with(Multiply, unit));
        }
        Ok(Operand::of(ty, sum.0))
    }
}
