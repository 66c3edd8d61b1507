//! Goals that rules keep by the way they work, and that no search could settle: a clamp or a ramp has too many values to
//! try, a count of many starts too many deadlines, and a share of many commands too many states.

use waterbear_engine::Program;
use waterbear_model::Port;

use super::{Form, Goal};
use crate::enforcer::Enforcer;
use crate::naming::initial;
use crate::rules::{Keeping, Limits, Switching};

/// Up to this many starts within a time, a search is quick. It is then preferred, because it takes nothing on trust.
const SEARCHED_STARTS: u32 = 3;
/// The same for the members of an exclusion.
const SEARCHED_MEMBERS: usize = 5;

impl Goal {
    /// Whether [`Self::keeping`] says that the goal always holds.
    pub fn is_kept_by_construction(&self, enforcers: &[Enforcer], program: &Program) -> bool {
        self.keeping(enforcers, program) == Keeping::Always
    }

    /// How far the goal is kept because every event that it reads has one last enforcer, whose rules say just what the goal
    /// demands. `enforcers` are all that are in force, in their order.
    pub fn keeping(&self, enforcers: &[Enforcer], program: &Program) -> Keeping {
        let (flat, events) = (program.flat(), self.events(program.flat()));
        let names = |enforcer: &&Enforcer| enforcer.automaton.events().any(|event| events.contains(&event));
        let Some(ruleset) = enforcers.iter().rfind(names).and_then(|enforcer| enforcer.automaton.ruleset.as_ref())
        else {
            return Keeping::Unknown;
        };
        let at_all_carriers = |signal: Port, keeps: &dyn Fn(Port) -> Keeping| match self.has_own_monitor() {
            true => Keeping::Unknown,
            false => flat.carriers(signal).map(keeps).min().unwrap_or(Keeping::Always),
        };
        match &self.form {
            Some(Form::Number { signal, range, change }) => {
                let limits = Limits { range: range.as_ref(), change: *change, initial: initial(program, *signal) };
                at_all_carriers(*signal, &|event| ruleset.keeps_limits(event, *signal, &limits))
            }
            Some(Form::Switch { signal, needs, min_off, min_on, starts: Some(starts) })
                if starts.0 > SEARCHED_STARTS =>
            {
                let demands = Switching { needs: needs.as_ref(), min_off: *min_off, min_on: *min_on, starts: *starts };
                let port = signal.as_port().filter(|port| {
                    initial(program, *port).words == [0] && !program.boundary().measurements.contains(port)
                });
                let Some(port) = port else { return Keeping::Unknown };
                at_all_carriers(port, &|event| match ruleset.keeps_switching(event, port, &demands) {
                    true => Keeping::Always,
                    false => Keeping::Unknown,
                })
            }
            Some(Form::Exclusive { members, limit, gap })
                if members.len() > SEARCHED_MEMBERS
                    && !self.has_own_monitor()
                    && ruleset.keeps_apart(members, *limit, *gap) =>
            {
                Keeping::Always
            }
            _ => Keeping::Unknown,
        }
    }
}
