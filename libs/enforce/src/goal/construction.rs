//! Goals on a number that a clamp or a ramp keeps by the way it works. No search could try all their values.

use waterbear_engine::Program;

use super::{Form, Goal};
use crate::enforcer::Enforcer;
use crate::naming::initial;
use crate::rules::Limits;

impl Goal {
    /// Whether the goal is on a number whose every event leaves its last enforcer clamped and ramped as the goal demands.
    /// `enforcers` are all that are in force, in their order.
    pub fn is_kept_by_construction(&self, enforcers: &[Enforcer], program: &Program) -> bool {
        let Some(Form::Number { signal, range, change }) = self.form.as_ref().filter(|_| !self.has_own_monitor())
        else {
            return false;
        };
        let names = |enforcer: &&Enforcer| {
            enforcer.automaton.events().any(|event| program.flat().carriers(*signal).any(|carrier| carrier == event))
        };
        let Some(ruleset) = enforcers.iter().rfind(names).and_then(|enforcer| enforcer.automaton.ruleset.as_ref())
        else {
            return false;
        };
        let limits = Limits { range: range.as_ref(), change: *change, initial: initial(program, *signal) };
        program.flat().carriers(*signal).all(|event| ruleset.keeps(event, *signal, &limits))
    }
}
