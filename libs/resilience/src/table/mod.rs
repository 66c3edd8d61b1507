//! Quality over time from a table of text, as spreadsheets and historians save them.

mod cells;
mod layout;
mod sheet;

use self::cells::Clock;
pub use self::cells::number;
use self::layout::{Layout, Row, split};
pub use self::sheet::Sheet;

const SERIAL_DOUBT: &str =
    "the times are read as a spreadsheet's dates, which count days; add `[s]` to the heading if they are seconds";
const OUT_OF_ORDER: &str = "this row is out of order; sort the rows by time";
const TOO_WIDE: &str =
    "this row has more cells than the first; part the cells with semicolons if a comma is the decimal mark";

/// An error or a warning about a table.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    /// The line that the problem is on, or 0 if it is about the whole table.
    pub line: u64,
    /// What is wrong.
    pub message: String,
}

fn problem(line: u64, message: impl Into<String>) -> Problem {
    Problem { line, message: message.into() }
}

/// The columns to read. Each is given by its heading, or by its number from 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Columns<'a> {
    /// The column of the times. With `None`, it is guessed.
    pub time: Option<&'a str>,
    /// The column of the quality. With `None`, it is guessed.
    pub quality: Option<&'a str>,
}

/// Quality over time, as it was read from a table.
#[derive(Clone, Debug, Default)]
pub struct Series {
    /// Each sample's seconds from the first, and its quality from 0 to 1.
    pub samples: Vec<(f64, f64)>,
    /// The headings of the two columns.
    pub headings: [String; 2],
    /// What was guessed, changed or left out in reading the table.
    pub warnings: Vec<Problem>,
}

impl Series {
    /// Reads a table whose quality is in percent. Its separator and the form of its times are worked out.
    pub fn read(text: &str, columns: Columns) -> Result<Series, Problem> {
        let (rows, commas_part) = split(text);
        let layout = Layout::find(&rows, columns, commas_part)?;
        let mut series = Series { headings: layout.headings.clone(), warnings: layout.doubts.clone(), samples: vec![] };
        let rows = &rows[layout.first..];
        let times: Vec<String> = rows.iter().map(|row| layout.time(row)).collect();
        let mut clock = Clock::new(&times, &layout.headings[0], commas_part);
        series.warnings.extend(clock.serial.then(|| problem(0, SERIAL_DOUBT)));
        let times: Vec<Option<f64>> = times.iter().map(|text| clock.read(text)).collect();
        let count = times.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        series.warn(rows[count..].iter().map(|row| row.line), "after the last time that can be read, and left out");
        let (mut lines, mut blanks) = (Vec::new(), Vec::new());
        for (row, time) in rows[..count].iter().zip(times) {
            let time = time.ok_or_else(|| problem(row.line, format!("`{}` is not a time", layout.time(row))))?;
            match layout.quality(row, commas_part)? {
                Some(percent) => {
                    lines.push(row.line);
                    series.samples.push((time, percent / 100.0));
                }
                None => blanks.push(row.line),
            }
        }
        series.warn(blanks.into_iter(), "without a quality, and left out");
        series.order(&mut lines)?;
        series.bound(&lines);
        Ok(series)
    }

    fn warn(&mut self, mut lines: impl Iterator<Item = u64>, what: &str) {
        if let Some(line) = lines.next() {
            let rows = match lines.count() {
                0 => "this row is".to_owned(),
                more => format!("this row and {more} more are"),
            };
            self.warnings.push(problem(line, format!("{rows} {what}")));
        }
    }

    /// The latest row may come first.
    fn order(&mut self, lines: &mut [u64]) -> Result<(), Problem> {
        let [first, .., last] = self.samples[..] else {
            return Err(problem(0, "it takes at least two rows with a time and a quality"));
        };
        if first.0 > last.0 {
            self.samples.reverse();
            lines.reverse();
        }
        if let Some(at) = self.samples.windows(2).position(|pair| pair[0].0 > pair[1].0) {
            return Err(problem(lines[at].max(lines[at + 1]), OUT_OF_ORDER));
        } else if !(last.0 - first.0).is_finite() {
            return Err(problem(0, "the times are too far apart"));
        }
        self.samples.iter_mut().for_each(|sample| sample.0 -= first.0.min(last.0));
        Ok(())
    }

    fn bound(&mut self, lines: &[u64]) {
        let outside = self.samples.iter().zip(lines).filter(|((_, quality), _)| !(0.0..=1.0).contains(quality));
        let outside: Vec<u64> = outside.map(|(_, line)| *line).collect();
        self.warn(outside.into_iter(), "outside 0 to 100 %, and taken as the nearer of those");
        self.samples.iter_mut().for_each(|sample| sample.1 = sample.1.clamp(0.0, 1.0));
        if self.samples.iter().all(|sample| sample.1 <= 0.01) && self.samples.iter().any(|sample| sample.1 > 0.0) {
            self.warnings.push(problem(0, "quality is read in percent, and never rises above 1 %"));
        }
    }

    /// The seconds from the first sample to the last.
    pub fn duration(&self) -> f64 {
        self.samples.last().map_or(0.0, |last| last.0)
    }

    /// The lost quality, in seconds. Quality moves in a straight line between two samples, unless each is to `hold`
    /// until the next.
    pub fn loss(&self, hold: bool) -> f64 {
        let lost = |pair: &[(f64, f64)]| {
            (1.0 - if hold { pair[0].1 } else { pair[0].1.midpoint(pair[1].1) }) * (pair[1].0 - pair[0].0)
        };
        self.samples.windows(2).fold(0.0, |sum, pair| sum + lost(pair))
    }
}

impl Layout {
    fn quality(&self, row: &Row, commas_part: bool) -> Result<Option<f64>, Problem> {
        const BLANK: [&str; 8] = ["", "-", "nan", "null", "n/a", "na", "#n/a", "#nv"];
        let text = row.cell(self.quality);
        if commas_part && row.width() > self.width {
            return Err(problem(row.line, TOO_WIDE));
        } else if BLANK.contains(&&*text.to_lowercase()) {
            return Ok(None);
        }
        number(text.trim_end_matches('%'), false)
            .map(Some)
            .ok_or_else(|| problem(row.line, format!("`{text}` is not a quality")))
    }
}
