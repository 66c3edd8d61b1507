//! A table of any length with a column of times and many others, read row by row.

use std::io::{Cursor, Read};

use csv::StringRecord;

use super::cells::{Clock, is_date, is_time_of_day};
use super::layout::{Row, SAMPLE_LINES, SEPARATORS, TIME_WORDS, is_error, mentions, named, reader, rows};
use super::{OUT_OF_ORDER, Problem, SERIAL_DOUBT, TOO_WIDE, problem};

/// In a table whose rows come regularly, a step that is so many times the usual one is a gap.
const GAP_STEPS: f64 = 10.0;
/// So many gaps are named, and the others only counted.
const NAMED_GAPS: u64 = 10;

/// A row with its line, and its time in seconds.
#[derive(Clone, Default)]
struct Timed {
    line: u64,
    time: f64,
    cells: StringRecord,
}

/// Where a row has its time.
#[derive(Clone, Copy)]
struct TimeColumn {
    position: usize,
    /// The time of day is in the column after the date.
    has_two_parts: bool,
}

impl TimeColumn {
    fn text<'a>(self, cell: impl Fn(usize) -> &'a str) -> std::borrow::Cow<'a, str> {
        match self.has_two_parts {
            true => format!("{} {}", cell(self.position), cell(self.position + 1)).into(),
            false => cell(self.position).into(),
        }
    }

    /// `row` is the first with a time. It is in a column that is not `known`.
    fn find(headings: &[String], known: &[bool], row: &Row, wanted: Option<&str>) -> Result<TimeColumn, Problem> {
        let free = || (0..headings.len()).filter(|at| !known[*at] && Clock::knows(row.cell(*at)));
        let guess = free()
            .find(|at| mentions(&headings[*at], &TIME_WORDS) || Clock::is_stamp(row.cell(*at)))
            .or_else(|| {
                free()
                    .find(|at| headings[*at].to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| word == "t"))
            })
            .or_else(|| free().next());
        let position = wanted.map_or(Ok(guess.unwrap_or_default()), |wanted| named(wanted, headings))?;
        Ok(TimeColumn {
            position,
            has_two_parts: is_date(row.cell(position)) && is_time_of_day(row.cell(position + 1)),
        })
    }
}

/// The usual step between two of these times, if most are near it.
fn usual_step(times: &[f64]) -> Option<f64> {
    let mut steps = Vec::from_iter(times.windows(2).map(|pair| (pair[1] - pair[0]).abs()));
    steps.sort_by(f64::total_cmp);
    let median = *steps.get(steps.len() / 2).filter(|median| **median > 0.0 && steps.len() >= 3)?;
    let near = steps.iter().filter(|step| (0.5 * median..=1.5 * median).contains(*step)).count();
    (3 * near >= 2 * steps.len()).then_some(median)
}

/// A table of text that is read row by row, the earliest first.
pub struct Sheet {
    /// The heading of each column.
    pub headings: Vec<String>,
    /// The line that has the headings.
    pub heading_line: u64,
    /// What was guessed or left out so far, for the caller to take.
    pub warnings: Vec<Problem>,
    records: csv::Reader<Box<dyn Read>>,
    separator: u8,
    /// The rows up to this line are titles, headings and units.
    last_skipped_line: u64,
    column: TimeColumn,
    clock: Clock,
    rival_clock: Option<Clock>,
    /// The rows that are still to come, if the latest was first in the file.
    reversed: Option<Vec<Timed>>,
    row: Timed,
    /// The time of the row that was read last, and of the one that was given last.
    read_time: Option<f64>,
    given_time: Option<f64>,
    /// What is taken off each time. For dates and times of day, that is the first row's.
    origin: Option<f64>,
    usual_step: Option<f64>,
    gaps: u64,
}

impl Sheet {
    /// Opens a table whose text begins with the whole lines of `head`. Its headings are the first row with most cells that
    /// `is_known` says yes to. `time` names the column of times, which is otherwise guessed.
    pub fn open(
        head: String,
        rest: Box<dyn Read>,
        time: Option<&str>,
        is_known: &dyn Fn(&str) -> bool,
    ) -> Result<Sheet, Problem> {
        let count_known = |row: &Row| (0..row.width()).filter(|at| is_known(row.cell(*at))).count();
        let best_row = |separator: u8| {
            let candidates =
                rows(&head, separator).take(SAMPLE_LINES).take_while(|row| row.line <= SAMPLE_LINES as u64);
            let scores = candidates
                .map(|row| (if row.width() > 1 { count_known(&row) } else { 0 }, std::cmp::Reverse(row.line)));
            scores.max().filter(|(count, _)| *count > 0).map(|(count, line)| (count, line.0, separator))
        };
        let (_, heading_line, separator) = (SEPARATORS.into_iter().rev().filter_map(best_row))
            .max_by_key(|(count, ..)| *count)
            .ok_or_else(|| problem(1, "no row has headings that name a port or a signal beside a column of times"))?;
        let sample = Vec::from_iter(rows(&head, separator).skip_while(|row| row.line < heading_line));
        let headings = Vec::from_iter((0..sample[0].width()).map(|at| sample[0].cell(at).to_owned()));
        let known = Vec::from_iter(headings.iter().map(|heading| is_known(heading)));
        let has_time = |row: &Row| (0..headings.len()).any(|at| !known[at] && Clock::knows(row.cell(at)));
        let first = 1 + sample[1..]
            .iter()
            .position(has_time)
            .ok_or_else(|| problem(heading_line, "no row below this one has a time"))?;
        let column = TimeColumn::find(&headings, &known, &sample[first], time)?;
        // A row of units has no digit where the others have their times, and no error.
        let is_units = |row: &&Row| {
            !row.cell(column.position).contains(|c: char| c.is_ascii_digit()) && !is_error(row.cell(column.position))
        };
        let units = Vec::from_iter(sample[..first].iter().skip(1).take_while(is_units));
        let heading = units
            .iter()
            .fold(headings[column.position].clone(), |heading, row| heading + " " + row.cell(column.position));
        let texts = Vec::from_iter(sample[first..].iter().map(|row| column.text(|at| row.cell(at)).into_owned()));
        let clock = Clock::new(&texts, &heading, separator == b',');
        let times = Vec::from_iter(texts.iter().scan(clock.clone(), |clock, text| Some(clock.read(text))).flatten());
        let is_reversed = times.first() > times.last()
            && 2 * times.windows(2).filter(|pair| pair[0] < pair[1]).count() < times.len() - 1;
        let mut sheet = Sheet {
            warnings: Vec::from_iter(clock.serial.then(|| problem(0, SERIAL_DOUBT))),
            origin: (!clock.serial && !Clock::is_stamp(&texts[0]) && times.iter().all(|time| *time >= 0.0))
                .then_some(0.0),
            last_skipped_line: units.last().map_or(heading_line, |row| row.line),
            records: reader(Box::new(Cursor::new(head).chain(rest).chain(&b"\n"[..])), separator),
            rival_clock: clock.rival(),
            usual_step: usual_step(&times),
            headings,
            heading_line,
            separator,
            column,
            clock,
            reversed: None,
            row: Timed::default(),
            read_time: None,
            given_time: None,
            gaps: 0,
        };
        if is_reversed {
            let mut all = Vec::new();
            while sheet.read()? {
                all.push(sheet.row.clone());
            }
            sheet.reversed = Some(all);
        }
        Ok(sheet)
    }

    /// Whether a column has the times, or a part of them.
    pub fn is_time(&self, column: usize) -> bool {
        (self.column.position..=self.column.position + usize::from(self.column.has_two_parts)).contains(&column)
    }

    /// The line of the present row.
    pub fn line(&self) -> u64 {
        self.row.line
    }

    /// A cell of the present row. One that is missing is empty.
    pub fn cell(&self, column: usize) -> &str {
        self.row.cells.get(column).unwrap_or_default().trim().trim_matches('"')
    }

    /// The present row's time as the table has it.
    pub fn time_text(&self) -> String {
        self.column.text(|at| self.cell(at)).into_owned()
    }

    /// Of two ways to read the dates, the one with the smaller step is taken as soon as they differ.
    fn read_time(&mut self) -> Option<f64> {
        let cells = &self.row.cells;
        let text = self.column.text(|at| cells.get(at).unwrap_or_default().trim().trim_matches('"'));
        let time = self.clock.read(&text);
        let rival_time = self.rival_clock.as_mut().map_or(time, |rival| rival.read(&text));
        let step = |time: Option<f64>| time.map_or(f64::INFINITY, |time| (time - self.read_time.unwrap_or(time)).abs());
        match self.rival_clock.take_if(|_| rival_time != time) {
            Some(rival) if step(rival_time) < step(time) => {
                self.clock = rival;
                rival_time
            }
            _ => time,
        }
    }

    /// Reads the file's next row that has a time. Returns whether there is one.
    fn read(&mut self) -> Result<bool, Problem> {
        let mut unreadable: Option<(u64, String)> = None;
        while self
            .records
            .read_record(&mut self.row.cells)
            .map_err(|error| problem(self.row.line, error.to_string()))?
        {
            self.row.line = self.records.position().line() - 1;
            if self.separator == b' ' {
                self.row.cells = self.row.cells.iter().filter(|cell| !cell.is_empty()).collect();
            }
            let is_filled = |column: usize| !self.cell(column).is_empty();
            let is_comment = self.cell(0).starts_with('#') && !is_error(self.cell(0));
            if self.row.line <= self.last_skipped_line || is_comment || !(0..self.row.cells.len()).any(is_filled) {
                continue;
            }
            let is_too_wide = self.separator == b',' && (self.headings.len()..self.row.cells.len()).any(is_filled);
            match (self.read_time(), &unreadable) {
                (None, _) => _ = unreadable.get_or_insert_with(|| (self.row.line, self.time_text())),
                (Some(_), Some((line, text))) => return Err(problem(*line, format!("`{text}` is not a time"))),
                (Some(_), None) if is_too_wide => return Err(problem(self.row.line, TOO_WIDE)),
                (Some(time), None) => {
                    (self.row.time, self.read_time) = (time, Some(time));
                    return Ok(true);
                }
            }
        }
        let left_out = |(line, _)| problem(line, "from this row on no time can be read, and the rest is left out");
        self.warnings.extend(unreadable.map(left_out));
        Ok(false)
    }

    /// Goes on to the next row, and gives its time in seconds. Dates and times of day count from the first row.
    pub fn next_row(&mut self) -> Result<Option<f64>, Problem> {
        let has_row = match &mut self.reversed {
            Some(rows) => rows.pop().map(|row| self.row = row).is_some(),
            None => self.read()?,
        };
        if !has_row {
            let more = std::mem::take(&mut self.gaps).saturating_sub(NAMED_GAPS);
            self.warnings.extend((more > 0).then(|| problem(0, format!("the table has {more} more gaps"))));
            return Ok(None);
        }
        let Timed { line, time, .. } = self.row;
        let step = time - self.given_time.replace(time).unwrap_or(time);
        if step < 0.0 {
            return Err(problem(line, OUT_OF_ORDER));
        } else if self.usual_step.is_some_and(|usual| step > GAP_STEPS * usual) {
            self.gaps += 1;
            let message =
                format!("there is a gap of {step:.3} s before this row; the values before it are taken to last");
            self.warnings.extend((self.gaps <= NAMED_GAPS).then(|| problem(line, message)));
        }
        Ok(Some(time - *self.origin.get_or_insert(time)))
    }
}
