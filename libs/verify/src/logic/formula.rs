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
            Next(_, own) => &own[..],
            And(own) | Or(own) | Until(_, own) | Release(_, own) => &own[..],
        }
    }

    fn map(&self, change: impl Fn(&Formula) -> Formula) -> Formula {
        let both = |own: &[Formula; 2]| Arc::new(own.each_ref().map(&change));
        match self {
            Constant(_) | Atom(..) => self.clone(),
            And(own) => And(both(own)),
            Or(own) => Or(both(own)),
            Next(runs, own) => Next(*runs, Arc::new([change(&own[0])])),
            Until(runs, own) => Until(*runs, both(own)),
            Release(runs, own) => Release(*runs, both(own)),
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
            And(own) => Or(own),
            Or(own) => And(own),
            Next(runs, own) => Next(other(runs), own),
            Until(runs, own) => Release(other(runs), own),
            Release(runs, own) => Until(other(runs), own),
        }
    }

    /// With the atom always at its least helpful. If that still holds, the atom plays no part.
    pub(crate) fn without(&self, atom: usize) -> Formula {
        if matches!(self, Atom(own, _) if *own == atom) { Constant(false) } else { self.map(|own| own.without(atom)) }
    }

    /// How many of its parts, itself among them, are of this kind.
    pub(crate) fn count(&self, kind: &impl Fn(&Formula) -> bool) -> usize {
        self.operands().iter().fold(usize::from(kind(self)), |sum, own| sum + own.count(kind))
    }

    pub(crate) fn runs(&self) -> Option<Runs> {
        if let Next(runs, _) | Until(runs, _) | Release(runs, _) = self { Some(*runs) } else { None }
    }

    pub(crate) fn is_temporal(&self) -> bool {
        self.count(&|own| own.runs().is_some()) > 0
    }

    /// Whether leaving runs out of a model can only make it truer.
    pub(crate) fn is_universal(&self) -> bool {
        self.count(&|own| own.runs() == Some(Runs::Some)) == 0
    }

    /// What it says of every step, if it says nothing else.
    pub(crate) fn invariant(&self) -> Option<&Formula> {
        match self {
            Release(Runs::This | Runs::All, own) if own[0] == Constant(false) && !own[1].is_temporal() => Some(&own[1]),
            _ => None,
        }
    }

    /// For one that is not temporal.
    pub(crate) fn holds(&self, letter: u64) -> bool {
        match self {
            Atom(atom, value) => (letter >> atom & 1 == 1) == *value,
            And(own) => own.iter().all(|own| own.holds(letter)),
            Or(own) => own.iter().any(|own| own.holds(letter)),
            _ => *self == Constant(true),
        }
    }

    /// Whether it is blind to steps that concern none of its atoms. `events` has a bit for each atom that is an event.
    pub(crate) fn ignores_other_steps(&self, events: u64) -> bool {
        self.padding(events).is_some()
    }

    fn padding(&self, events: u64) -> Option<Padding> {
        let parts = self.operands().iter().map(|own| own.padding(events)).collect::<Option<Vec<Padding>>>()?;
        // The value that one operand can give it alone, or that an until is waiting for.
        let (own, mut padding) = (usize::from(matches!(self, Or(_) | Until(..))), Padding::default());
        match (self, &parts[..]) {
            (Constant(value), _) => (padding.always[usize::from(*value)], padding.keeps) = (true, [true; 2]),
            (Atom(atom, value), _) if events >> atom & 1 == 1 => padding.always[usize::from(!value)] = true,
            (Atom(..), _) => padding.keeps = [true; 2],
            (And(_) | Or(_), [a, b]) => {
                (padding.always[own], padding.always[1 - own]) =
                    (a.always[own] || b.always[own], a.always[1 - own] && b.always[1 - own]);
                padding.keeps = [0, 1].map(|value| a.keeps[value] && b.keeps[value]);
                padding.between[1 - own] = a.between[1 - own] && b.between[1 - own];
            }
            (Until(..) | Release(..), [a, b])
                if a.keeps[own] && b.keeps[1 - own] || a.always[own] && b.between[1 - own] =>
            {
                (padding.keeps[own], padding.between[own]) = (b.keeps[own], a.always[own]);
                padding.keeps[1 - own] = a.keeps[1 - own] && b.keeps[1 - own];
            }
            _ => return None,
        }
        padding.keeps = [0, 1].map(|value| padding.keeps[value] || padding.always[value]);
        padding.between = [0, 1].map(|value| padding.between[value] || padding.keeps[value]);
        Some(padding)
    }
}
