//! Formulas, with every negation pushed in to the atoms.

use std::sync::Arc;

/// The runs that a temporal operator speaks of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Runs {
    /// The one at hand, as in LTL.
    This,
    All,
    Some,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Formula {
    Constant(bool),
    /// The atom at this position has this value.
    Atom(usize, bool),
    And(Arc<[Formula; 2]>),
    Or(Arc<[Formula; 2]>),
    Next(Runs, Arc<[Formula; 1]>),
    Until(Runs, Arc<[Formula; 2]>),
    /// The second holds up to and including a step at which the first does, or for ever.
    Release(Runs, Arc<[Formula; 2]>),
}

use Formula::*;

/// What is known of a formula's value at a step that is put in between two others, has no event, and has the values of
/// the earlier one. Each field speaks of true at position 1 and of false at position 0.
#[derive(Clone, Copy, Default)]
struct Padding {
    /// It has that value there.
    always: [bool; 2],
    /// It does if it has it at the earlier step.
    keeps: [bool; 2],
    /// It does if it has it at both.
    between: [bool; 2],
}

impl Formula {
    pub(crate) fn and(self, other: Formula) -> Formula {
        And(Arc::new([self, other]))
    }

    pub(crate) fn or(self, other: Formula) -> Formula {
        Or(Arc::new([self, other]))
    }

    pub(crate) fn always(self, runs: Runs) -> Formula {
        Release(runs, Arc::new([Constant(false), self]))
    }

    pub(crate) fn operands(&self) -> &[Formula] {
        match self {
            Constant(_) | Atom(..) => &[],
            Next(_, operands) => &operands[..],
            And(operands) | Or(operands) | Until(_, operands) | Release(_, operands) => &operands[..],
        }
    }

    fn map(&self, change: impl Fn(&Formula) -> Formula) -> Formula {
        let both = |operands: &[Formula; 2]| Arc::new(operands.each_ref().map(&change));
        match self {
            Constant(_) | Atom(..) => self.clone(),
            And(operands) => And(both(operands)),
            Or(operands) => Or(both(operands)),
            Next(runs, operands) => Next(*runs, Arc::new([change(&operands[0])])),
            Until(runs, operands) => Until(*runs, both(operands)),
            Release(runs, operands) => Release(*runs, both(operands)),
        }
    }

    pub(crate) fn negated(&self) -> Formula {
        let other = |runs| match runs {
            Runs::This => Runs::This,
            Runs::All => Runs::Some,
            Runs::Some => Runs::All,
        };
        match self.map(Formula::negated) {
            Constant(value) => Constant(!value),
            Atom(atom, value) => Atom(atom, !value),
            And(operands) => Or(operands),
            Or(operands) => And(operands),
            Next(runs, operands) => Next(other(runs), operands),
            Until(runs, operands) => Release(other(runs), operands),
            Release(runs, operands) => Until(other(runs), operands),
        }
    }

    /// With the atom always at its least helpful. If that still holds, the atom plays no part.
    pub(crate) fn without(&self, atom: usize) -> Formula {
        if matches!(self, Atom(other, _) if *other == atom) {
            Constant(false)
        } else {
            self.map(|operand| operand.without(atom))
        }
    }

    /// How many of its parts, itself among them, are of this kind.
    pub(crate) fn count(&self, kind: &impl Fn(&Formula) -> bool) -> usize {
        self.operands().iter().fold(usize::from(kind(self)), |sum, operand| sum + operand.count(kind))
    }

    pub(crate) fn runs(&self) -> Option<Runs> {
        if let Next(runs, _) | Until(runs, _) | Release(runs, _) = self { Some(*runs) } else { None }
    }

    pub(crate) fn is_temporal(&self) -> bool {
        self.count(&|part| part.runs().is_some()) > 0
    }

    /// Whether leaving runs out of a model can only make it truer.
    pub(crate) fn is_universal(&self) -> bool {
        self.count(&|part| part.runs() == Some(Runs::Some)) == 0
    }

    /// What it says of every step, if it says nothing else.
    pub(crate) fn invariant(&self) -> Option<&Formula> {
        match self {
            Release(Runs::This | Runs::All, operands)
                if operands[0] == Constant(false) && !operands[1].is_temporal() =>
            {
                Some(&operands[1])
            }
            _ => None,
        }
    }

    /// For one that is not temporal.
    pub(crate) fn holds(&self, letter: u64) -> bool {
        match self {
            Atom(atom, value) => (letter >> atom & 1 == 1) == *value,
            And(operands) => operands.iter().all(|operand| operand.holds(letter)),
            Or(operands) => operands.iter().any(|operand| operand.holds(letter)),
            _ => *self == Constant(true),
        }
    }

    /// Whether it is blind to steps that concern none of its atoms. `events` has a bit for each atom that is an event.
    pub(crate) fn ignores_other_steps(&self, events: u64) -> bool {
        self.padding(events).is_some()
    }

    fn padding(&self, events: u64) -> Option<Padding> {
        let parts = self.operands().iter().map(|operand| operand.padding(events)).collect::<Option<Vec<Padding>>>()?;
        // The value that one operand can give it alone, or that an until is waiting for.
        let (decisive, mut padding) = (usize::from(matches!(self, Or(_) | Until(..))), Padding::default());
        match (self, &parts[..]) {
            (Constant(value), _) => (padding.always[usize::from(*value)], padding.keeps) = (true, [true; 2]),
            (Atom(atom, value), _) if events >> atom & 1 == 1 => padding.always[usize::from(!value)] = true,
            (Atom(..), _) => padding.keeps = [true; 2],
            (And(_) | Or(_), [a, b]) => {
                (padding.always[decisive], padding.always[1 - decisive]) =
                    (a.always[decisive] || b.always[decisive], a.always[1 - decisive] && b.always[1 - decisive]);
                padding.keeps = [0, 1].map(|value| a.keeps[value] && b.keeps[value]);
                padding.between[1 - decisive] = a.between[1 - decisive] && b.between[1 - decisive];
            }
            (Until(..) | Release(..), [a, b])
                if a.keeps[decisive] && b.keeps[1 - decisive] || a.always[decisive] && b.between[1 - decisive] =>
            {
                (padding.keeps[decisive], padding.between[decisive]) = (b.keeps[decisive], a.always[decisive]);
                padding.keeps[1 - decisive] = a.keeps[1 - decisive] && b.keeps[1 - decisive];
            }
            _ => return None,
        }
        padding.keeps = [0, 1].map(|value| padding.keeps[value] || padding.always[value]);
        padding.between = [0, 1].map(|value| padding.between[value] || padding.keeps[value]);
        Some(padding)
    }
}
