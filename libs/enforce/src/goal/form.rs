//! Goals with time and values, as the manifest states them.

use toml::Spanned;
use waterbear_engine::Time;
use waterbear_model::{Code, Diagnostic, Port, Setting, manifest};
use waterbear_st::{Elementary, Type, Value};

use super::automaton::{Reader, guarded};
use super::heard;
use crate::formula::Formula;

const MAX_EXCLUSIVE: usize = 64;
/// Each start within the time takes a timer.
pub(crate) const MAX_STARTS: i64 = 100;

/// Something that happens at one moment.
#[derive(Clone, Debug)]
pub enum Trigger {
    /// This event comes, and the guard holds if there is one.
    Event(Port, Option<Formula>),
    /// This condition becomes true.
    Condition(Formula),
}

impl Trigger {
    /// The event's guard, or the condition.
    pub fn formula(&self) -> Option<&Formula> {
        match self {
            Trigger::Event(_, guard) => guard.as_ref(),
            Trigger::Condition(condition) => Some(condition),
        }
    }
}

/// What a goal with time or values demands.
#[derive(Clone, Debug)]
pub enum Form {
    /// A condition is never true for longer than a time.
    Lasting(Formula, Time),
    /// One thing follows another in time.
    Response {
        /// What makes `then` due.
        when: Trigger,
        /// What must follow. A condition that is true already counts.
        then: Trigger,
        /// How soon it must.
        within: Time,
    },
    /// Only so many conditions are true at once.
    Exclusive {
        /// The conditions.
        members: Vec<Formula>,
        /// How many of them may be true.
        limit: usize,
        /// For how long one that is true no more keeps its place from the others.
        gap: Time,
    },
    /// A condition rises and falls only when it may.
    Switch {
        /// The condition.
        signal: Formula,
        /// What must be true when it rises.
        needs: Option<Formula>,
        /// For how long it must have been false when it rises.
        min_off: Time,
        /// For how long it must have been true when it falls.
        min_on: Time,
        /// How often it may rise within a time.
        starts: Option<(u32, Time)>,
    },
    /// A number stays within limits.
    Number {
        /// The port that has the number.
        signal: Port,
        /// The least and the greatest value.
        range: Option<[Value; 2]>,
        /// By how much the number may differ from what it was a time ago.
        change: Option<(f64, Time)>,
    },
}

impl Form {
    /// The conditions that the goal is made of.
    pub(super) fn formulas(&self) -> Vec<&Formula> {
        match self {
            Form::Lasting(condition, _) => vec![condition],
            Form::Response { when, then, .. } => [when, then].into_iter().filter_map(Trigger::formula).collect(),
            Form::Exclusive { members, .. } => members.iter().collect(),
            Form::Switch { signal, needs, .. } => [signal].into_iter().chain(needs).collect(),
            Form::Number { .. } => Vec::new(),
        }
    }
}

/// The type of a port that a range or a rate of change can be about.
pub(crate) fn number_type(ty: &Type) -> Option<Elementary> {
    ty.elementary().filter(|ty| *ty != Elementary::Bool && (ty.is_real() || ty.is_whole()))
}

/// The least and the greatest value of a type within a range, if it has any there.
pub(crate) fn bounds(ty: Elementary, [least, greatest]: [f64; 2]) -> Option<[Value; 2]> {
    let words = if ty.is_real() {
        let rounded = |real: f64| match ty {
            Elementary::Real => f64::from((real as f32).clamp(f32::MIN, f32::MAX)),
            _ => real.clamp(f64::MIN, f64::MAX),
        };
        (least <= greatest).then(|| [least, greatest].map(|real| rounded(real).to_bits()))?
    } else {
        let count = 1i128 << ty.bits();
        let (lowest, highest) = if ty.is_signed() { (-count / 2, count / 2 - 1) } else { (0, count - 1) };
        let ends = [(least.ceil() as i128).max(lowest), (greatest.floor() as i128).min(highest)];
        (least <= greatest && ends[0] <= ends[1]).then(|| ends.map(|end| end as u64))?
    };
    Some(words.map(|word| Value::scalar(ty, word)))
}

impl Reader<'_> {
    fn problem<T>(&self, setting: &Spanned<T>, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Code::Goal, &self.manifest.locate(setting), message)
    }

    fn time(&self, key: &str, setting: &Setting) -> Result<Time, Diagnostic> {
        let text = setting.get_ref().trim();
        Time::parse(text).ok_or_else(|| match waterbear_st::parse_duration(text) {
            Some(_) => self.problem(setting, format!("`{key}` is {text}, and a time cannot be negative")),
            None => self
                .problem(setting, format!("`{key}` is `{text}`, which is no time"))
                .help("write it with a unit, such as 500ms, 2s or 1h"),
        })
    }

    fn time_or_none(&self, key: &str, setting: &Option<Setting>) -> Result<Time, Diagnostic> {
        setting.as_ref().map_or(Ok(Time(0)), |setting| self.time(key, setting))
    }

    fn period<T>(&self, key: &str, limit: &Spanned<T>, per: &Option<Setting>) -> Result<Time, Diagnostic> {
        let missing = || {
            self.problem(limit, format!("`{key}` needs `per`"))
                .help("add the time that it is for, such as per = \"1h\"")
        };
        let per = per.as_ref().ok_or_else(missing)?;
        Some(self.time("per", per)?)
            .filter(|time| *time != Time(0))
            .ok_or_else(|| self.problem(per, "`per` must be more than 0"))
    }

    /// The port of a number, if a setting is just its name.
    fn number(&self, setting: &Setting) -> Option<(Port, Elementary)> {
        let port = self.port(setting.get_ref().trim(), &self.manifest.locate(setting)).ok()?;
        Some((port, number_type(self.program.type_of(port))?))
    }

    /// `key` is the one that needs a condition.
    fn condition(&self, key: &str, setting: &Setting) -> Result<Formula, Diagnostic> {
        let (text, at) = (setting.get_ref().trim(), self.manifest.locate(setting));
        if let Some((_, ty)) = self.number(setting) {
            let problem = self.problem(
                setting,
                format!("`{key}` is for what is on or off, but {text} is a number of type {}", ty.name()),
            );
            return Err(problem.help(format!("write a comparison, such as `{text} > 0`")));
        }
        let formula =
            Formula::bind(at.source(text), &Type::BOOL, self.program, self.library, |name| self.port(name, &at))?;
        if formula.ports().is_empty() {
            Err(self.problem(setting, format!("`{text}` reads no port")))
        } else {
            Ok(formula)
        }
    }

    /// Reads `EVENT[guard]`, or else a condition.
    pub(super) fn occasion(&self, key: &str, setting: &Setting) -> Result<Trigger, Diagnostic> {
        match heard(self.program.flat(), guarded(setting.get_ref()).0, &self.manifest.locate(setting)) {
            Ok(_) => self.setting(setting).map(|trigger| Trigger::Event(trigger.event, trigger.guard)),
            Err(_) => self.condition(key, setting).map(Trigger::Condition),
        }
    }

    /// Refuses a key that is there without the one that it belongs to.
    fn check_keys(&self, goal: &manifest::Goal) -> Result<(), Diagnostic> {
        let [never, when, signal] = [&goal.never, &goal.when, &goal.signal].map(Option::is_some);
        let (exclusive, is_counted) =
            (goal.exclusive.is_some(), goal.max_starts.is_some() || goal.max_change.is_some());
        let place = |setting: &Option<Setting>| setting.as_ref().map(|setting| self.manifest.locate(setting));
        let keys = [
            ("for", place(&goal.lasting), "`never`", never),
            ("then", place(&goal.then), "`when`", when),
            ("within", place(&goal.within), "`when`", when),
            ("when", place(&goal.when), "`then`", goal.then.is_some()),
            ("when", place(&goal.when), "`within`", goal.within.is_some()),
            ("limit", goal.limit.as_ref().map(|limit| self.manifest.locate(limit)), "`exclusive`", exclusive),
            ("gap", place(&goal.gap), "`exclusive`", exclusive),
            ("needs", place(&goal.needs), "`signal`", signal),
            ("min_off", place(&goal.min_off), "`signal`", signal),
            ("min_on", place(&goal.min_on), "`signal`", signal),
            ("max_starts", goal.max_starts.as_ref().map(|most| self.manifest.locate(most)), "`signal`", signal),
            ("range", goal.range.as_ref().map(|range| self.manifest.locate(range)), "`signal`", signal),
            ("max_change", goal.max_change.as_ref().map(|most| self.manifest.locate(most)), "`signal`", signal),
            ("per", place(&goal.per), "`max_starts` or `max_change`", is_counted),
        ];
        let stray =
            keys.into_iter().find_map(|(key, at, partner, is_there)| Some((key, at.filter(|_| !is_there)?, partner)));
        stray.map_or(Ok(()), |(key, at, partner)| {
            let message = format!("`{key}` goes with {partner}, which {} does not have", goal.name.get_ref().trim());
            Err(Diagnostic::new(Code::Goal, &at, message))
        })
    }

    /// What a goal demands, if it has time or values. `never` is its condition of that name.
    pub(super) fn form(&self, goal: &manifest::Goal, never: Option<&Formula>) -> Result<Option<Form>, Diagnostic> {
        self.check_keys(goal)?;
        Ok(Some(if let Some((never, lasting)) = never.zip(goal.lasting.as_ref()) {
            Form::Lasting(never.clone(), self.time("for", lasting)?)
        } else if let (Some(when), Some(then), Some(within)) = (&goal.when, &goal.then, &goal.within) {
            let within = self.time("within", within)?;
            Form::Response { when: self.occasion("when", when)?, then: self.occasion("then", then)?, within }
        } else if let Some(members) = &goal.exclusive {
            self.exclusive(goal, members)?
        } else if let Some(signal) = &goal.signal {
            self.signal(goal, signal)?
        } else {
            return Ok(None);
        }))
    }

    fn exclusive(&self, goal: &manifest::Goal, listed: &Spanned<Vec<Setting>>) -> Result<Form, Diagnostic> {
        let count = listed.get_ref().len();
        if !(2..=MAX_EXCLUSIVE).contains(&count) {
            return Err(self
                .problem(listed, format!("`exclusive` takes from 2 to {MAX_EXCLUSIVE} conditions, and has {count}")));
        }
        let mut members = Vec::<Formula>::new();
        let spelling = |formula: &Formula| formula.render(|port| self.program.flat().port_name(port));
        for setting in listed.get_ref() {
            let member = self.condition(if goal.gap.is_some() { "gap" } else { "exclusive" }, setting)?;
            if members.iter().any(|earlier| spelling(earlier) == spelling(&member)) {
                return Err(self.problem(setting, format!("`exclusive` has {} twice", setting.get_ref().trim())));
            }
            members.push(member);
        }
        let limit = match &goal.limit {
            Some(limit) if !(1..count as i64).contains(limit.get_ref()) => {
                let message = format!("`limit` is {limit}, but must be from 1 to {} for {count} conditions", count - 1);
                return Err(self.problem(limit, message));
            }
            limit => limit.as_ref().map_or(1, |limit| *limit.get_ref() as usize),
        };
        Ok(Form::Exclusive { members, limit, gap: self.time_or_none("gap", &goal.gap)? })
    }

    fn signal(&self, goal: &manifest::Goal, signal: &Setting) -> Result<Form, Diagnostic> {
        let switching = [("needs", &goal.needs), ("min_off", &goal.min_off), ("min_on", &goal.min_on)];
        let switching = switching.iter().find(|(_, setting)| setting.is_some()).map(|(key, _)| *key);
        let numeric = goal.range.as_ref().map(|_| "range").or(goal.max_change.as_ref().map(|_| "max_change"));
        let text = signal.get_ref().trim();
        let Some(key) = switching.or(goal.max_starts.as_ref().map(|_| "max_starts")) else {
            return match (numeric, self.number(signal)) {
                (Some(_), Some(number)) => self.limits(goal, number),
                (Some(key), None) => Err(self
                    .port(text, &self.manifest.locate(signal))
                    .err()
                    .unwrap_or_else(|| self.problem(signal, format!("`{key}` is for a number, which {text} is not")))),
                (None, _) => Err(self
                    .problem(signal, format!("nothing is demanded of {text}"))
                    .help("add `needs`, `min_off`, `min_on`, `max_starts`, `range` or `max_change`")),
            };
        };
        let condition = self.condition(key, signal)?;
        if let Some(key) = numeric {
            return Err(self.problem(signal, format!("`{key}` is for a number, which {text} is not")));
        }
        let starts = match &goal.max_starts {
            Some(most) if !(1..=MAX_STARTS).contains(most.get_ref()) => {
                return Err(self.problem(most, format!("`max_starts` is {most}, but must be from 1 to {MAX_STARTS}")));
            }
            Some(most) => Some((*most.get_ref() as u32, self.period("max_starts", most, &goal.per)?)),
            None => None,
        };
        Ok(Form::Switch {
            signal: condition,
            needs: goal.needs.as_ref().map(|needs| self.condition("needs", needs)).transpose()?,
            min_off: self.time_or_none("min_off", &goal.min_off)?,
            min_on: self.time_or_none("min_on", &goal.min_on)?,
            starts,
        })
    }

    fn limits(&self, goal: &manifest::Goal, (signal, ty): (Port, Elementary)) -> Result<Form, Diagnostic> {
        let range = |range: &Spanned<Vec<f64>>| match range.get_ref()[..] {
            [least, greatest] => bounds(ty, [least, greatest]).ok_or_else(|| {
                let message = format!("the range is empty: no {} lies from {least} to {greatest}", ty.name());
                self.problem(range, message).help("give the least value first")
            }),
            _ => Err(self.problem(range, "`range` takes two numbers, the least and the greatest")),
        };
        let change = |most: &Spanned<f64>| match *most.get_ref() {
            step if !(step > 0.0 && step.is_finite()) => {
                Err(self.problem(most, format!("`max_change` is {step}, but must be more than 0")))
            }
            step if step < 1.0 && ty.is_whole() => {
                let message = format!("`max_change` is {step}, so a number of type {} could never change", ty.name());
                Err(self.problem(most, message).help("make `per` longer instead"))
            }
            step => Ok((step, self.period("max_change", most, &goal.per)?)),
        };
        let range = goal.range.as_ref().map(range).transpose()?;
        Ok(Form::Number { signal, range, change: goal.max_change.as_ref().map(change).transpose()? })
    }
}
