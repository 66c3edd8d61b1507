//! Whether a contract's rules keep a number or a switch within limits, whatever its source sends.

use std::cmp::Ordering;

use waterbear_engine::Time;
use waterbear_model::Port;
use waterbear_st::Value;

use super::{Effect, Restraint, Rule, Ruleset};
use crate::formula::Formula;
use crate::timing::{Expression, Source};

/// How far some rules keep a goal by the way they work. A later one says more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keeping {
    /// It takes a search to find out.
    Unknown,
    /// The goal holds, except that its number jumps when another rule switches it off.
    ButForWithdrawals,
    /// The goal holds, except that its number jumps from its initial value into a range that is more than a step away.
    ButForFirstValue,
    /// The goal holds.
    Always,
}

/// What is demanded of a number.
pub(crate) struct Limits<'a> {
    pub(crate) range: Option<&'a [Value; 2]>,
    pub(crate) change: Option<(f64, Time)>,
    /// The number before anything is sent.
    pub(crate) initial: Value,
}

/// What is demanded of a Boolean.
pub(crate) struct Switching<'a> {
    pub(crate) needs: Option<&'a Formula>,
    pub(crate) min_off: Time,
    pub(crate) min_on: Time,
    pub(crate) starts: (u32, Time),
}

/// Compares two numbers of one type.
fn order(one: &Value, other: &Value) -> Option<Ordering> {
    let (ty, [one, other]) = (one.ty.elementary()?, [one, other].map(|value| value.words[0]));
    match (ty.is_real(), ty.is_signed()) {
        (true, _) => f64::from_bits(one).partial_cmp(&f64::from_bits(other)),
        (false, true) => Some((one as i64).cmp(&(other as i64))),
        (false, false) => Some(one.cmp(&other)),
    }
}

/// A number as an LREAL.
fn real(value: &Value) -> f64 {
    match value.ty.elementary() {
        Some(ty) if ty.is_real() => f64::from_bits(value.words[0]),
        Some(ty) if ty.is_signed() => value.words[0] as i64 as f64,
        _ => value.words[0] as f64,
    }
}

fn is_within(value: &Value, [least, greatest]: &[Value; 2]) -> bool {
    order(least, value).is_some_and(Ordering::is_le) && order(value, greatest).is_some_and(Ordering::is_le)
}

impl Ruleset {
    /// Whether an event has a `hold` for each demand on one of its Booleans, and no rule that sets that in spite of them.
    pub(crate) fn keeps_switching(&self, event: Port, port: Port, demands: &Switching) -> bool {
        let effects = || self.rules.iter().filter(|rule| rule.event == event).map(|rule| &rule.effect);
        let (signal, rise, mut clocks) =
            (Expression::port(Source::Present, port), Expression::port(Source::Offered, port), self.clocks.clone());
        // The binder puts each comparison with a clock in parentheses.
        let timed = |measured: Expression| measured.within("(", ")");
        let mut holds = vec![(rise.clone(), timed(clocks.started(&signal, demands.starts.0, demands.starts.1)))];
        holds.extend(demands.needs.map(|needs| (rise.clone(), Expression::of(needs).negated())));
        holds.extend(
            (demands.min_off != Time(0)).then(|| (rise.clone(), timed(clocks.recent(&signal, demands.min_off)))),
        );
        holds.extend(
            (demands.min_on != Time(0))
                .then(|| (rise.negated(), timed(clocks.recent(&signal.within("NOT ", ""), demands.min_on)))),
        );
        let has = |(guard, condition): &(Expression, Expression)| {
            effects().any(|effect| {
                matches!(effect, Effect::Restrain(rule) if rule.deadline.is_none() && rule.guard.as_ref() == Some(guard) && rule.condition.as_ref() == Some(condition))
            })
        };
        // What a start needs could be withdrawn just before that start goes out.
        let needed = Vec::from_iter(demands.needs.iter().flat_map(|needs| needs.ports()));
        let overrules = |effect: &Effect| match effect {
            Effect::Restrain(Restraint { withdrawal: Some(values), .. }) | Effect::Send(values, _) => {
                values.ports.iter().any(|(set, _)| {
                    needed.contains(set) || *set == port && (!values.switch_off || demands.min_on != Time(0))
                })
            }
            _ => false,
        };
        holds.iter().all(has) && !self.rules.iter().any(|rule| overrules(&rule.effect))
    }

    /// How far an event's rules keep one of its values within the limits. A hold or a withdrawal can leave the
    /// initial value in place, so that must then be within the range too.
    pub(crate) fn keeps_limits(&self, event: Port, port: Port, limits: &Limits) -> Keeping {
        let effects = || self.rules.iter().filter(|rule| rule.event == event).map(|rule| &rule.effect);
        let settings = effects().filter_map(|effect| match effect {
            Effect::Restrain(Restraint { withdrawal: Some(values), .. }) | Effect::Send(values, _) => Some(values),
            _ => None,
        });
        let mut settings = settings.filter(|values| values.ports.iter().any(|(set, _)| *set == port)).peekable();
        let jumps = settings.peek().is_some() && limits.change.is_some();
        let clamps = Vec::from_iter(effects().filter_map(|effect| match effect {
            Effect::Clamp(clamped, range) if *clamped == port => Some(range),
            _ => None,
        }));
        let ramps = Vec::from_iter(effects().filter_map(|effect| match effect {
            Effect::Ramp(ramped, step, window) if *ramped == port => Some((*step, window.duration)),
            _ => None,
        }));
        let is_clamped = |range| {
            let is_shaping = |effect: &Effect| matches!(effect, Effect::Clamp(shaped, _) | Effect::Ramp(shaped, ..) if *shaped == port);
            clamps.last().is_some_and(|clamp| clamp.iter().all(|end| is_within(end, range)))
                && (effects().all(is_shaping) || is_within(&limits.initial, range))
        };
        let is_ramped = |(most, per)| matches!(ramps[..], [(step, duration)] if step <= most && duration == per);
        let is_kept = settings.all(|values| values.switch_off)
            && limits.range.is_none_or(is_clamped)
            && limits.change.is_none_or(is_ramped);
        let is_far = |(most, _): (f64, Time)| {
            let initial = real(&limits.initial);
            clamps.iter().any(|[least, greatest]| (real(least) - initial).max(initial - real(greatest)) > most)
        };
        match (is_kept, jumps, limits.change.is_some_and(is_far)) {
            (false, ..) => Keeping::Unknown,
            (true, true, _) => Keeping::ButForWithdrawals,
            (true, false, true) => Keeping::ButForFirstValue,
            (true, false, false) => Keeping::Always,
        }
    }

    /// The same rules without their ramps, and without the clamps of what those ramp. `None` if there is no ramp.
    ///
    /// A ramp only chooses which value is offered to the other rules, and when. So what these rules keep whatever their
    /// sources send, the whole contract keeps too.
    pub(crate) fn without_ramps(&self) -> Option<Ruleset> {
        let ramped = |rule: &Rule| if let Effect::Ramp(port, ..) = rule.effect { Some(port) } else { None };
        let (ports, mut rest) = (Vec::from_iter(self.rules.iter().filter_map(ramped)), self.clone());
        rest.rules.retain(
            |rule| !matches!(rule.effect, Effect::Ramp(port, ..) | Effect::Clamp(port, _) if ports.contains(&port)),
        );
        rest.clocks.drop_windows();
        (!ports.is_empty()).then_some(rest)
    }
}
