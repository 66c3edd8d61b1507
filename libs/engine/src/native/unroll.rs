//! Turns a loop whose course is known beforehand into plain assignments, with no counter and no index to check.

use std::collections::BTreeMap;

use waterbear_st::ir::{Area, Expr, Place, Statement};

/// A longer loop is left as it is.
const MAX_STEPS: usize = 1024;

pub(super) struct Unrolled {
    /// None of them can fault.
    pub(super) assignments: Vec<(Place, Expr)>,
    /// How often the loop would have started its body.
    pub(super) rounds: u32,
}

/// Runs statements as far as they depend on constants alone, and keeps the rest as assignments.
#[derive(Default)]
struct Rehearsal {
    known: BTreeMap<(Area, u32), (Place, u64)>,
    assignments: Vec<(Place, Expr)>,
    steps: usize,
}

#[derive(PartialEq)]
enum Flow {
    Onward,
    Continue,
    Exit,
}

fn constant(expr: &Expr) -> Option<u64> {
    if let Expr::Constant(word) = expr { Some(*word) } else { None }
}

impl Rehearsal {
    fn place(&self, place: &Place) -> Option<Place> {
        let offset = place.indexes.iter().try_fold(place.offset, |offset, index| {
            let position = (constant(&self.expression(&index.value)?)? as i64).checked_sub(index.lower)?;
            Some(offset + u32::try_from(position).ok().filter(|position| *position < index.length)? * index.stride)
        })?;
        Some(Place { area: place.area, root: place.root, offset, indexes: Vec::new() })
    }

    fn expression(&self, expr: &Expr) -> Option<Expr> {
        let simplify =
            |operand: &Expr| self.expression(operand).map(|simplified| (constant(&simplified), Box::new(simplified)));
        let (operands, expr) = match expr {
            Expr::Constant(_) => return Some(expr.clone()),
            Expr::Below(..) => return None,
            Expr::Load(place) => {
                let place = self.place(place)?;
                let known = self.known.get(&(place.area, place.offset));
                return Some(known.map_or(Expr::Load(place), |(_, word)| Expr::Constant(*word)));
            }
            Expr::Unary(operation, ty, operand) => simplify(operand)
                .map(|(word, simplified)| (word.zip(word), Expr::Unary(*operation, *ty, simplified)))?,
            Expr::Convert(from, to, operand) => {
                simplify(operand).map(|(word, simplified)| (word.zip(word), Expr::Convert(*from, *to, simplified)))?
            }
            Expr::Binary(operation, ty, left, right) => {
                let (left, right) = (simplify(left)?, simplify(right)?);
                (left.0.zip(right.0), Expr::Binary(*operation, *ty, left.1, right.1))
            }
        };
        match operands {
            Some((left, right)) => expr.apply(left, right).ok().map(Expr::Constant),
            None => (!expr.may_fault()).then_some(expr),
        }
    }

    fn assign(&mut self, place: &Place, value: &Expr) -> Option<()> {
        let (place, value) = (self.place(place)?, self.expression(value)?);
        if let Some(word) = constant(&value) {
            self.known.insert((place.area, place.offset), (place, word));
        } else {
            self.known.remove(&(place.area, place.offset));
            self.assignments.push((place, value));
        }
        Some(())
    }

    fn run(&mut self, statements: &[Statement]) -> Option<Flow> {
        for statement in statements {
            self.steps += 1;
            let flow = match statement {
                Statement::Store(place, value) => self.assign(place, value).map(|()| Flow::Onward)?,
                Statement::Exit => Flow::Exit,
                Statement::Continue => Flow::Continue,
                Statement::If(branches, otherwise) => {
                    let mut chosen = otherwise;
                    for branch in branches {
                        branch.condition.prelude.is_empty().then_some(())?;
                        if constant(&self.expression(&branch.condition.value)?)? != 0 {
                            chosen = &branch.body;
                            break;
                        }
                    }
                    self.run(chosen)?
                }
                _ => return None,
            };
            if flow != Flow::Onward {
                return Some(flow);
            }
        }
        Some(Flow::Onward)
    }
}

/// `before` are the statements that have run just before the loop.
pub(super) fn unroll(before: &[Statement], body: &[Statement], step: &[Statement]) -> Option<Unrolled> {
    let mut rehearsal = Rehearsal::default();
    let plain =
        before.iter().rev().take_while(|statement| matches!(statement, Statement::Store(..))).take(MAX_STEPS).count();
    for statement in before[before.len() - plain..].chunks(1) {
        if rehearsal.run(statement).is_none() {
            rehearsal.known.clear();
        }
    }
    (rehearsal.assignments, rehearsal.steps) = (Vec::new(), 0);
    let mut rounds = 1;
    while rehearsal.run(body)? != Flow::Exit && rehearsal.run(step)? != Flow::Exit {
        rounds += 1;
        (rehearsal.steps.max(rounds as usize) < MAX_STEPS).then_some(())?;
    }
    let settled = rehearsal.known.into_values().map(|(place, word)| (place, Expr::Constant(word)));
    Some(Unrolled { assignments: rehearsal.assignments.into_iter().chain(settled).collect(), rounds })
}
