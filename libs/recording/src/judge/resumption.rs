//! Lets a goal's monitor begin in a plant that is running, and works out what it cannot know then.

use waterbear_enforce::{Form, Formula, Trigger};
use waterbear_engine::Time;
use waterbear_st::Value;

use super::Judge;

impl Judge {
    /// Says which goals an earlier judge of the same run has had. What that one knew of their past is lost.
    pub fn take_over(&mut self, was_judged: impl Fn(&str) -> bool) {
        self.book.cases.iter_mut().for_each(|case| case.has_past |= was_judged(&case.name));
    }

    fn is_true(&self, formula: &Formula) -> bool {
        let (machine, program) = (self.machine(), self.machine().program());
        let value = |port| Value { ty: program.type_of(port).clone(), words: machine.words_of(&[port]) };
        formula.holds(self.plant.library(), value) == Some(true)
    }

    /// Whether something that the monitor has not seen can still lead to a violation. What lies before the first
    /// beginning counts only if it shows.
    fn depends_on_past(&self, at: usize) -> bool {
        let case = &self.book.cases[at];
        let is_true = |trigger: &Trigger| matches!(trigger, Trigger::Condition(formula) if self.is_true(formula));
        match &case.form {
            Some(Form::Lasting(condition, _)) => case.has_past && self.is_true(condition),
            Some(Form::Response { when, then, .. }) => (case.has_past || is_true(when)) && !is_true(then),
            _ => case.has_past,
        }
    }

    /// Lets a blind goal begin anew, now that its values are known.
    pub(super) fn resume(&mut self, at: usize) {
        let (case, is_open) = (&self.book.cases[at], self.depends_on_past(at));
        if is_open && self.is_table && !case.has_past {
            return self.begin_from_initial_values(at);
        }
        let until =
            case.longest_time.filter(|_| is_open).map(|time| Time(self.machine().now().0.saturating_add(time.0)));
        self.book.cases[at].uninformed_until = until;
        self.book.begin_anew(at, &mut self.player.machine);
    }

    /// A `when` that is true in a table's first row counts from there.
    fn begin_from_initial_values(&mut self, at: usize) {
        let (ports, program) = (self.book.cases[at].ports.clone(), self.machine().program().clone());
        let present = self.machine().words_of(&ports);
        ports.iter().for_each(|port| self.player.machine.take_words(&[*port], program.initial_words(*port)));
        self.book.begin_anew(at, &mut self.player.machine);
        self.player.machine.take_words(&ports, &present);
        self.show(at, &[]);
    }
}
