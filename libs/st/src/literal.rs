//! Reading and writing the literals of times and dates.

use chrono::{DateTime, NaiveDate, NaiveTime, Timelike};

use crate::types::Elementary;

pub(crate) const SECOND: i64 = 1_000_000_000;
pub(crate) const DAY: i64 = 86_400 * SECOND;
const UNITS: [(&str, i64); 7] =
    [("d", DAY), ("h", 3600 * SECOND), ("m", 60 * SECOND), ("s", SECOND), ("ms", 1_000_000), ("us", 1000), ("ns", 1)];

/// The type that a prefix such as `T` or `TOD` gives to the time or date behind its `#`.
pub(crate) fn temporal_prefix(prefix: &str) -> Option<Elementary> {
    match prefix.to_ascii_uppercase().as_str() {
        "T" => Some(Elementary::Time),
        "LT" => Some(Elementary::Ltime),
        "D" => Some(Elementary::Date),
        "LD" => Some(Elementary::Ldate),
        other => Elementary::parse(other).filter(|ty| ty.is_duration() || ty.is_date()),
    }
}

/// Nanoseconds in a duration such as `1m30s`, `2.5s` or `T#250ms`.
pub fn parse_duration(text: &str) -> Option<i64> {
    let text = match text.split_once('#') {
        Some((prefix, rest)) => temporal_prefix(prefix).filter(|ty| ty.is_duration()).map(|_| rest)?,
        None => text,
    };
    let text = text.to_ascii_lowercase().replace('_', "");
    let (sign, mut rest) = text.strip_prefix('-').map_or((1, text.trim_start_matches('+')), |rest| (-1, rest));
    if rest == "0" {
        return Some(0);
    }
    let mut total = None;
    while !rest.is_empty() {
        let (number, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.')?);
        let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let unit = i128::from(UNITS.iter().find(|(name, _)| *name == unit)?.1);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
        let fraction = &fraction[..fraction.len().min(18)];
        let part = i128::from(fraction.parse::<u64>().ok()?) * unit / 10i128.pow(fraction.len() as u32);
        total = Some(total.unwrap_or(0i128).checked_add(i128::from(whole.parse::<u64>().ok()?) * unit + part)?);
        rest = tail;
    }
    i64::try_from(sign * total?).ok()
}

/// Nanoseconds in what follows the `#` of a time or date literal.
pub(crate) fn parse_temporal(ty: Elementary, text: &str) -> Option<i64> {
    let date = |text| NaiveDate::parse_from_str(text, "%Y-%m-%d").ok();
    let time = |text| ["%H:%M:%S%.f", "%H:%M"].iter().find_map(|form| NaiveTime::parse_from_str(text, form).ok());
    let since_epoch = |date: NaiveDate, time| date.and_time(time).and_utc().timestamp_nanos_opt();
    match ty.short() {
        Elementary::Date => since_epoch(date(text)?, NaiveTime::MIN),
        Elementary::Tod => {
            time(text).map(|time| i64::from(time.num_seconds_from_midnight()) * SECOND + i64::from(time.nanosecond()))
        }
        Elementary::Dt => text.rsplit_once('-').and_then(|(day, clock)| since_epoch(date(day)?, time(clock)?)),
        _ => parse_duration(text),
    }
}

pub(crate) fn format_temporal(ty: Elementary, nanoseconds: i64) -> String {
    let long = if ty == ty.short() { "" } else { "L" };
    let moment = DateTime::from_timestamp_nanos(nanoseconds);
    match ty.short() {
        Elementary::Date => format!("{long}D#{}", moment.format("%Y-%m-%d")),
        Elementary::Tod => format!("{long}TOD#{}", moment.format("%H:%M:%S%.f")),
        Elementary::Dt => format!("{long}DT#{}", moment.format("%Y-%m-%d-%H:%M:%S%.f")),
        _ if nanoseconds == 0 => format!("{long}T#0s"),
        _ => {
            let mut text = format!("{long}T#{}", if nanoseconds < 0 { "-" } else { "" });
            let mut rest = nanoseconds.unsigned_abs();
            for (name, unit) in UNITS.map(|(name, unit)| (name, unit.unsigned_abs())) {
                if rest >= unit {
                    text += &format!("{}{name}", rest / unit);
                    rest %= unit;
                }
            }
            text
        }
    }
}
