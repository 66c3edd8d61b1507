//! Long sums of numbers that each have one of two values, such as the loads on a supply.

use std::convert::Infallible;

use waterbear_circuit::{Lit, Sum, Thresholds};
use waterbear_st::Elementary;
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Binary, Expr};

use crate::code::Frame;
use crate::memory::Memory;

/// Fewer numbers than this are added up as any others are, and so are more.
const SUMMANDS: std::ops::RangeInclusive<usize> = 6..=1000;
/// The most selections of one comparison.
const SELECTIONS: usize = 20_000;

/// Adds what an expression adds up, each with its sign.
fn summands<'a>(expr: &'a Expr, ty: Elementary, sign: i128, found: &mut Vec<(&'a Expr, i128)>) {
    match expr {
        Expr::Binary(Binary::Operator(operator @ (Operator::Add | Operator::Subtract)), own, left, right)
            if *own == ty =>
        {
            summands(left, ty, sign, found);
            summands(right, ty, if *operator == Operator::Add { sign } else { -sign }, found);
        }
        _ => found.push((expr, sign)),
    }
}

impl Memory<'_> {
    /// An expression of a whole type as a sum of literals, if it is one, and can neither wrap nor fault.
    fn as_sum(&mut self, frame: Frame, ty: Elementary, parts: Vec<(&Expr, i128)>) -> Option<Sum> {
        let mut sum = Sum::default();
        for (part, sign) in parts {
            let mut faults = Lit::FALSE;
            let word = self.evaluate(frame, part, &mut faults);
            let bits = Sum::of_bits(&self.builder.whole(ty, &word), true);
            let lit = bits.lits().find(|lit| lit.constant().is_none()).unwrap_or(Lit::TRUE);
            (faults == Lit::FALSE && bits.lits().all(|bit| bit.constant().is_some() || bit.node() == lit.node()))
                .then_some(())?;
            let [off, on] = [!lit, lit].map(|is_true| {
                let set =
                    bits.parts.iter().filter(|(bit, _)| *bit == Lit::TRUE || *bit == is_true && is_true != Lit::FALSE);
                sign * set.map(|(_, weight)| weight).sum::<i128>()
            });
            sum.constant += off;
            sum.parts.extend((on != off).then_some((lit, on - off)));
        }
        let ([least, greatest], [first, last]) =
            (sum.range(), Sum::of_bits(&vec![Lit::TRUE; ty.bits() as usize], ty.is_signed()).range());
        (first <= least && greatest <= last).then_some(sum)
    }

    /// By how much the left side of a comparison exceeds the right, if that is a long sum of literals.
    pub(crate) fn excess(&mut self, frame: Frame, ty: Elementary, sides: [&Expr; 2]) -> Option<Sum> {
        let [left, right] = sides.map(|side| {
            let mut parts = Vec::new();
            summands(side, ty, 1, &mut parts);
            parts
        });
        (ty.is_whole() && SUMMANDS.contains(&(left.len() + right.len()))).then_some(())?;
        let (mut excess, right) = (self.as_sum(frame, ty, left)?, self.as_sum(frame, ty, right)?);
        excess.constant -= right.constant;
        excess.parts.extend(right.parts.into_iter().map(|(lit, weight)| (lit, -weight)));
        Some(excess)
    }

    /// When an expression is true, if it compares such sums.
    pub(crate) fn compare_sums(&mut self, frame: Frame, expr: &Expr) -> Option<Lit> {
        let Expr::Binary(Binary::Operator(operator), ty, left, right) = expr else { return None };
        // The excess is from the first bound on and below the second, or else it is not.
        let (bounds, is_within) = match operator {
            Operator::Greater | Operator::LessOrEqual => ([Some(1), None], *operator == Operator::Greater),
            Operator::GreaterOrEqual | Operator::Less => ([Some(0), None], *operator == Operator::GreaterOrEqual),
            Operator::Equal | Operator::NotEqual => ([Some(0), Some(1)], *operator == Operator::Equal),
            _ => return None,
        };
        let excess = self.excess(frame, *ty, [left, right])?;
        let (mut trial, mut room) = (Thresholds::new(&excess, [(); 2]), 0..SELECTIONS);
        for bound in bounds.into_iter().flatten() {
            trial.at_least(bound, |_, (), ()| room.next().map(drop).ok_or(())).ok()?;
        }
        let (aig, mut thresholds) = (self.builder.aig(), Thresholds::new(&excess, [Lit::FALSE, Lit::TRUE]));
        let [reaches, passes] = bounds.map(|bound| {
            let select =
                |at: usize, then, otherwise| Ok::<_, Infallible>(aig.select(excess.parts[at].0, then, otherwise));
            let Ok(lit) = bound.map_or(Ok(Lit::FALSE), |bound| thresholds.at_least(bound, select));
            lit
        });
        Some(aig.and(reaches, !passes).equals(is_within))
    }
}
