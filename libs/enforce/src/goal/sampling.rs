//! Goals that are judged on samples, whose times are known only roughly.

use waterbear_engine::{Attachment, Program, Time};
use waterbear_model::Port;

use super::{Form, Goal, Trigger, timed};

impl Form {
    /// The same demand, with each time moved by `slack` to the side that demands less.
    fn loosened(&self, slack: Time) -> Form {
        let longer = |time: &mut Time| time.0 = time.0.saturating_add(slack.0);
        let shorter = |time: &mut Time| time.0 = time.0.saturating_sub(slack.0).max(time.0.min(1));
        let mut form = self.clone();
        match &mut form {
            Form::Lasting(_, Time(0)) => {}
            Form::Lasting(_, time) | Form::Response { within: time, .. } => longer(time),
            Form::Exclusive { gap, .. } => shorter(gap),
            Form::Switch { min_off, min_on, starts, .. } => {
                [min_off, min_on].into_iter().chain(starts.iter_mut().map(|(_, per)| per)).for_each(shorter)
            }
            Form::Number { change, .. } => change.iter_mut().for_each(|(_, per)| shorter(per)),
        }
        form
    }
}

impl Goal {
    /// The times that the goal measures. A deadline of 0 counts, and no other time of 0 does.
    pub fn times(&self) -> Vec<Time> {
        let times = match &self.form {
            Some(Form::Response { within, .. }) => return vec![*within],
            Some(Form::Lasting(_, time) | Form::Exclusive { gap: time, .. }) => vec![*time],
            Some(Form::Switch { min_off, min_on, starts, .. }) => {
                [*min_off, *min_on].into_iter().chain(starts.map(|(_, per)| per)).collect()
            }
            Some(Form::Number { change, .. }) => Vec::from_iter(change.map(|(_, per)| per)),
            None => Vec::new(),
        };
        times.into_iter().filter(|time| *time != Time(0)).collect()
    }

    /// The events that the goal is about, and not only because they bring its values. Each comes with whether it has a guard,
    /// if the goal is an `order` or a response. They are in the order in which the goal wants them.
    pub fn named_events(&self) -> Vec<(Port, bool)> {
        let named = |trigger: &Trigger| match trigger {
            Trigger::Event(event, guard) => Some((*event, guard.is_some())),
            Trigger::Condition(_) => None,
        };
        match &self.form {
            Some(Form::Response { when, then, .. }) => [when, then].into_iter().filter_map(named).collect(),
            None if !self.order.is_empty() => self.order.iter().filter_map(named).collect(),
            None if self.never.is_none() => {
                let wiring = self.reference.as_ref().unwrap_or(&self.monitor).wiring.iter();
                wiring.flat_map(|wiring| &wiring.triggers).map(|(event, _)| (*event, false)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// A monitor of what the goal says, which raises no alarm for a time that misses its limit by at most `slack`.
    pub fn sampling_monitor(&self, slack: Time, program: &Program) -> Attachment {
        match &self.form {
            Some(form) => timed::monitor(&self.name, &form.loosened(slack), &self.at, program),
            None => self.reference.as_ref().unwrap_or(&self.monitor).clone(),
        }
    }
}
