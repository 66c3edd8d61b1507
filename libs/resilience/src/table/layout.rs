//! Finds a table's separator, where its data begins, and its two columns.

use super::cells::{Clock, is_date, is_time_of_day, number};
use super::{Columns, Problem, problem};

/// A comma comes last, since it may be the decimal mark.
pub(super) const SEPARATORS: [u8; 5] = *b"\t;|, ";
/// How many lines decide on the separator.
pub(super) const SAMPLE_LINES: usize = 200;
pub(super) const TIME_WORDS: [&str; 9] =
    ["time", "date", "zeit", "datum", "temps", "tiempo", "stamp", "second", "sekunde"];
const QUALITY_WORDS: [&str; 6] = ["qualit", "qos", "calidad", "merit", "percent", "%"];

pub(super) struct Row {
    pub(super) line: u64,
    cells: Vec<String>,
}

impl Row {
    pub(super) fn cell(&self, at: usize) -> &str {
        self.cells.get(at).map_or("", String::as_str)
    }

    pub(super) fn width(&self) -> usize {
        self.cells.len()
    }

    fn values(&self) -> impl Iterator<Item = usize> {
        (0..self.width()).filter(|at| is_value(self.cell(*at)))
    }

    /// Whether it could be a row of data.
    fn has_values(&self) -> bool {
        self.values().nth(1).is_some()
    }

    fn is_comment(&self) -> bool {
        self.cell(0).starts_with('#') && !(is_error(self.cell(0)) && self.values().next().is_some())
    }

    /// Whether it is a row of data like `other`, with a time that cannot be read. `above` is the row before it.
    fn is_spoilt(&self, other: &Row, above: Option<&Row>) -> bool {
        let is_number = |row: &Row, at| number(row.cell(at).trim_end_matches('%'), false).is_some();
        let [time, last] = [other.values().next(), other.values().last()].map(Option::unwrap_or_default);
        let text = self.cell(time);
        let is_under_headings = above.is_some_and(|row| row.width() > 1 && mentions(row.cell(time), &TIME_WORDS));
        self.width() <= other.width()
            && is_number(self, last)
            && (is_error(text) || text.starts_with(|c: char| c.is_ascii_digit()) || is_under_headings)
    }
}

/// What a spreadsheet saves for a cell that it could not work out or show, in any language.
pub(super) fn is_error(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| {
        let is_code = rest.ends_with(['!', '?']) || ["N/A", "N/D", "N/B", "NV"].contains(&rest);
        is_code && !rest.contains(' ') || rest.len() > 1 && rest.chars().all(|c| c == '#')
    })
}

fn is_dashes(text: &str) -> bool {
    text.chars().all(|c| "-–—=[]()".contains(c))
}

fn is_value(text: &str) -> bool {
    number(text.trim_end_matches('%'), false).is_some() || Clock::knows(text)
}

pub(super) fn reader<R: std::io::Read>(text: R, separator: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text)
}

pub(super) fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader = reader(text.as_bytes(), separator);
    let row = move |record: csv::StringRecord| {
        let cells = record.iter().map(|cell| cell.trim().trim_matches('"').to_owned());
        let mut cells: Vec<String> = cells.filter(|cell| separator != b' ' || !cell.is_empty()).collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        // A record's position is before the blank lines that lead up to it.
        let position = record.position()?;
        let blank = text.bytes().skip(position.byte() as usize).take_while(|byte| *byte == b'\n').count();
        Some(Row { line: position.line() + blank as u64, cells }).filter(|row| !row.is_comment())
    };
    reader.into_records().flatten().filter_map(row)
}

/// The rows that are not blank, and whether commas part their cells.
pub(super) fn split(text: &str) -> (Vec<Row>, bool) {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let score = |separator: &u8| rows(&text, *separator).take(SAMPLE_LINES).filter(Row::has_values).count();
    let separator = SEPARATORS.into_iter().rev().max_by_key(score).unwrap_or(b',');
    (rows(&text, separator).collect(), separator == b',')
}

pub(super) struct Layout {
    /// The position of the first row of data, and the most cells of that and the headings.
    pub(super) first: usize,
    pub(super) width: usize,
    time: usize,
    /// The time of day is in the column after the date.
    two_part: bool,
    pub(super) quality: usize,
    pub(super) headings: [String; 2],
    pub(super) doubts: Vec<Problem>,
}

pub(super) fn mentions(heading: &str, words: &[&str]) -> bool {
    words.iter().any(|word| heading.to_lowercase().contains(word))
}

pub(super) fn named(wanted: &str, headings: &[String]) -> Result<usize, Problem> {
    let by_number =
        wanted.parse::<usize>().ok().filter(|number| (1..=headings.len()).contains(number)).map(|number| number - 1);
    let by_name = headings.iter().position(|heading| heading.to_lowercase() == wanted.trim().to_lowercase());
    by_name
        .or(by_number)
        .ok_or_else(|| problem(0, format!("there is no column `{wanted}`; the columns are {}", headings.join(", "))))
}

/// Titles may hold a date and a number too, so the data is the first such row that is followed by one like it.
fn first_row(rows: &[Row]) -> Option<usize> {
    let alike = |pair: &[Row]| pair[0].has_values() && pair[1].values().next() == pair[0].values().next();
    rows.windows(2).position(alike).or_else(|| rows.iter().position(Row::has_values))
}

/// The row above the data, and the one above that if this one only has units.
fn headings(above: &[Row], width: usize) -> Vec<String> {
    let worded = above.iter().rev().filter(|row| !row.cells.iter().all(|cell| is_dashes(cell)));
    let rows: Vec<&Row> = worded.take(2).take_while(|row| row.width() > 1).collect();
    let units = |row: &Row| {
        row.cells.iter().all(|cell| cell.starts_with(['[', '(']) || cell.chars().count() <= 3 || is_dashes(cell))
    };
    let heading = |at: usize| match rows[..] {
        [lower, upper] if units(lower) && upper.width() >= lower.width() => {
            let unit = Some(lower.cell(at)).filter(|unit| !is_dashes(unit)).unwrap_or_default();
            format!("{} {unit}", upper.cell(at)).trim().to_owned()
        }
        [row, ..] if !row.cell(at).is_empty() => row.cell(at).to_owned(),
        _ => format!("column {}", at + 1),
    };
    (0..rows.first().map_or(width, |row| row.width())).map(heading).collect()
}

impl Layout {
    pub(super) fn find(rows: &[Row], columns: Columns, commas_part: bool) -> Result<Layout, Problem> {
        let first = first_row(rows).ok_or_else(|| problem(0, "no row has both a time and a quality"))?;
        let row = &rows[first];
        // The first rows of data may have a time and nothing else.
        let lacks_quality = |earlier: &Row| {
            earlier.values().next() == row.values().next()
                && earlier.values().count() == 1
                && earlier.width() <= row.width()
        };
        let is_data = |at: &usize| lacks_quality(&rows[*at]) || rows[*at].is_spoilt(row, rows[..*at].last());
        let first = first - (0..first).rev().take_while(is_data).count();
        let mut headings = headings(&rows[..first], row.width());
        let width = if commas_part { headings.len() } else { headings.len().max(row.width()) };
        headings.extend((headings.len()..row.width()).map(|at| format!("column {}", at + 1)));
        let values: Vec<usize> = row.values().collect();
        let among = |test: &dyn Fn(usize) -> bool| values.iter().copied().find(|at| test(*at));
        let time = match columns.time {
            Some(wanted) => named(wanted, &headings)?,
            None => among(&|at| mentions(&headings[at], &TIME_WORDS) || Clock::is_stamp(row.cell(at)))
                .or_else(|| among(&|at| ["t", "s"].contains(&&*headings[at].to_lowercase())))
                .or_else(|| among(&|at| !mentions(&headings[at], &QUALITY_WORDS)))
                .unwrap_or(values[0]),
        };
        let two_part = is_date(row.cell(time)) && is_time_of_day(row.cell(time + 1));
        let is_other = |at: &usize| *at != time && number(row.cell(*at).trim_end_matches('%'), false).is_some();
        let others: Vec<usize> = values.iter().copied().filter(is_other).collect();
        let marked = |words: &[&str]| -> Vec<usize> {
            others.iter().copied().filter(|at| mentions(&headings[*at], words)).collect()
        };
        let later = others.iter().copied().filter(|at| *at > time).collect();
        let choices = [marked(&QUALITY_WORDS[..4]), marked(&QUALITY_WORDS), later, others.clone()];
        let (choices, mut doubts) =
            (choices.into_iter().find(|columns| !columns.is_empty()).unwrap_or_default(), Vec::new());
        let quality = match (columns.quality, &choices[..]) {
            (Some(wanted), _) => named(wanted, &headings)?,
            (None, []) => return Err(problem(row.line, "this row has no quality")),
            (None, [only]) => *only,
            (None, [chosen, ..]) => {
                let names: Vec<&str> = choices.iter().map(|at| &*headings[*at]).collect();
                let message = format!("the quality is taken from the first of {}", names.join(", "));
                doubts.push(problem(0, message + "; choose with --quality"));
                *chosen
            }
        };
        let is_numeric = |row: &&Row| number(row.cell(quality).trim_end_matches('%'), false).is_some();
        let doubtful = rows[..first].last().filter(|row| is_numeric(row) && !mentions(row.cell(time), &TIME_WORDS));
        doubts.extend(
            doubtful.map(|row| problem(row.line, "this row has a number but no time, and is taken as a heading")),
        );
        let headings = [time, quality].map(|at| headings[at].clone());
        Ok(Layout { first, width, time, two_part, quality, headings, doubts })
    }

    pub(super) fn time(&self, row: &Row) -> String {
        match self.two_part {
            true => format!("{} {}", row.cell(self.time), row.cell(self.time + 1)),
            false => row.cell(self.time).to_owned(),
        }
    }
}
