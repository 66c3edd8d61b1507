//! Numbers and times, as they are written in different countries.

use chrono::{DateTime, NaiveDate, NaiveTime, Timelike};

const DAY: f64 = 86_400.0;
const UNITS: [(&[&str], f64); 6] = [
    (&["s", "sec", "seconds"], 1.0),
    (&["ms", "msec", "millis", "milliseconds"], 1e-3),
    (&["us", "µs", "microseconds"], 1e-6),
    (&["min", "minutes", "minuten"], 60.0),
    (&["h", "hours", "stunden"], 3600.0),
    (&["days", "tage"], DAY),
];
/// A spreadsheet counts a date in days since 1900. These are the years 1995 to 2064.
const SERIAL_DATES: std::ops::Range<f64> = 34_700.0..60_000.0;

/// Reads a number. The last of a point and a comma is the decimal mark. A comma alone is one too, unless it is known to `group` digits.
pub fn number(text: &str, group: bool) -> Option<f64> {
    if let Ok(plain) = text.parse::<f64>() {
        return plain.is_finite().then_some(plain);
    }
    let text: String = text.trim().chars().filter(|c| !['\'', '\u{a0}', '\u{202f}'].contains(c)).collect();
    let plain = match (text.rfind(','), text.rfind('.')) {
        (Some(comma), point) if point.map_or(!group, |point| point < comma) => text.replace('.', "").replace(',', "."),
        (Some(comma), _) if text[comma + 1..].split('.').next()?.len() != 3 => return None,
        _ => text.replace(',', ""),
    };
    plain.replace('\u{2212}', "-").parse().ok().filter(|number: &f64| number.is_finite())
}

fn unit(word: &str) -> Option<f64> {
    UNITS.iter().find(|unit| unit.0.contains(&&*word.to_lowercase())).map(|unit| unit.1)
}

fn date(text: &str, day_first: bool) -> Option<f64> {
    let long_year = text.split(|c: char| !c.is_ascii_digit()).any(|part| part.len() == 4);
    let slashes = if day_first { "%d/%m/%Y" } else { "%m/%d/%Y" };
    let parse = |format: &str| {
        NaiveDate::parse_from_str(text, &if long_year { format.to_owned() } else { format.replace('Y', "y") }).ok()
    };
    let year_first = text.find(['-', '/']) == Some(4);
    let formats = if year_first {
        &["%Y-%m-%d", "%Y/%m/%d"][..]
    } else {
        &["%d.%m.%Y", "%d-%m-%Y", "%d-%b-%Y", "%d %B %Y", "%B %d, %Y", "%B %d %Y", slashes]
    };
    Some(formats.iter().copied().find_map(parse)?.and_time(NaiveTime::MIN).and_utc().timestamp() as f64)
}

/// In seconds. Hours may go beyond a day, as in a duration, and `mm:ss.f` has none.
fn time_of_day(text: &str) -> Option<f64> {
    let text = text.trim().replace(',', ".");
    if let Some(time) =
        ["%I:%M:%S%.f %p", "%I:%M %p"].iter().find_map(|format| NaiveTime::parse_from_str(&text, format).ok())
    {
        return Some(f64::from(time.num_seconds_from_midnight()) + f64::from(time.nanosecond()) / 1e9);
    }
    let digits =
        |part: &str| part.parse().ok().filter(|_| part.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    match text.split(':').map(digits).collect::<Option<Vec<f64>>>()?[..] {
        [hours, minutes @ ..60.0, seconds @ ..61.0] => Some(hours * 3600.0 + minutes * 60.0 + seconds),
        [minutes, seconds @ ..60.0] if text.contains('.') => Some(minutes * 60.0 + seconds),
        [hours, minutes @ ..60.0] => Some(hours * 3600.0 + minutes * 60.0),
        _ => None,
    }
}

pub(super) fn is_date(text: &str) -> bool {
    [true, false].iter().any(|day_first| date(text, *day_first).is_some())
}

pub(super) fn is_time_of_day(text: &str) -> bool {
    time_of_day(text).is_some()
}

/// Whole seconds since 1970 and the rest, which are kept apart so that the rest keeps its digits.
fn stamp(text: &str, day_first: bool) -> Option<(f64, f64)> {
    let text = text.trim_end_matches("UTC").trim();
    let zoned = |format: &&str| DateTime::parse_from_str(&text.replacen('T', " ", 1).replace(',', "."), format).ok();
    if let Some(time) = ["%Y-%m-%d %H:%M:%S%.f%#z", "%Y-%m-%d %H:%M%#z"].iter().find_map(zoned) {
        return Some((time.timestamp() as f64, f64::from(time.timestamp_subsec_nanos()) / 1e9));
    }
    let (day, time) = match text.find(':') {
        Some(colon) => text[..colon].rfind([' ', 'T']).map(|at| (text[..at].trim_end(), &text[at + 1..]))?,
        None => (text, "0:00"),
    };
    Some((date(day.trim_end_matches(','), day_first)?, time_of_day(time)?))
}

/// Reads one column's times, in order, as seconds.
#[derive(Clone)]
pub(super) struct Clock {
    day_first: bool,
    /// The rows that it was made from would read as well with the day first.
    is_undecided: bool,
    /// Commas group the digits of its numbers.
    group: bool,
    /// The seconds in one of its numbers.
    unit: f64,
    /// Its numbers are taken for a spreadsheet's dates.
    pub(super) serial: bool,
    origin: Option<f64>,
    /// The last time of day, and the days that have passed.
    last: Option<f64>,
    days: f64,
}

impl Clock {
    /// Where a date such as 01/02/2026 can be read either way, the column is taken in the way that makes it shorter.
    pub(super) fn new(column: &[String], heading: &str, commas_part: bool) -> Clock {
        let length = |day_first: bool| {
            let slashed = column.iter().filter(|cell| cell.contains('/'));
            let days: Vec<Option<f64>> = slashed.map(|cell| stamp(cell, day_first).map(|time| time.0)).collect();
            let known = days.iter().flatten();
            let steps = known.clone().zip(known.skip(1)).map(|(earlier, later)| (later - earlier).abs() as u64);
            (days.iter().filter(|day| day.is_none()).count(), steps.sum::<u64>())
        };
        let grouped = |cell: &String| {
            cell.split_once(',').is_none_or(|(before, after)| !before.starts_with('0') && after.len() >= 3)
        };
        let given = heading.split(|c: char| !c.is_alphabetic()).rev().find_map(unit);
        let numbers = || column.iter().filter_map(|cell| number(cell, false));
        // A time in seconds does not have that many decimals.
        let is_fine = |cell: &String| cell.rsplit_once(['.', ',']).is_some_and(|(_, decimals)| decimals.len() > 4);
        let is_date =
            ["date", "datum"].iter().any(|word| heading.to_lowercase().contains(word)) || column.iter().any(is_fine);
        let serial = given.is_none()
            && is_date
            && numbers().next().is_some()
            && numbers().all(|number| SERIAL_DATES.contains(&number));
        Clock {
            serial,
            day_first: length(true) < length(false),
            is_undecided: length(true) == length(false) && column.iter().any(|cell| cell.contains('/')),
            group: commas_part && column.iter().all(grouped),
            unit: given.unwrap_or(if serial { DAY } else { 1.0 }),
            origin: None,
            last: None,
            days: 0.0,
        }
    }

    /// The clock that reads dates the other way round, if it is not yet known which way is meant.
    pub(super) fn rival(&self) -> Option<Clock> {
        self.is_undecided.then(|| Clock { day_first: !self.day_first, ..self.clone() })
    }

    pub(super) fn is_stamp(text: &str) -> bool {
        is_time_of_day(text) || [true, false].iter().any(|day_first| stamp(text, *day_first).is_some())
    }

    pub(super) fn knows(text: &str) -> bool {
        Self::is_stamp(text) || Clock::new(&[], "", false).read(text).is_some()
    }

    pub(super) fn read(&mut self, text: &str) -> Option<f64> {
        let (digits, word) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
        if let Some((value, unit)) =
            number(digits, self.group).zip(if word.is_empty() { Some(self.unit) } else { unit(word) })
        {
            return Some(if self.serial { (value * unit * 1e3).round() / 1e3 } else { value * unit });
        } else if let Some(time) = time_of_day(text) {
            // Midnight has passed, in either direction.
            let jump = self.last.replace(time).filter(|last| last.max(time) < DAY).map_or(0.0, |last| last - time);
            self.days += if jump.abs() > DAY * 0.75 { jump.signum() } else { 0.0 };
            return Some(self.days * DAY + time);
        }
        let (whole, rest) = stamp(text, self.day_first)?;
        Some(whole - *self.origin.get_or_insert(whole) + rest)
    }
}
