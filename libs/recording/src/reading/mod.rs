//! Reads a recording from a file of any length: a trace, or a table.

mod line;
mod table;
mod trace;

use std::io::{BufRead, BufReader, Read};

use waterbear_model::{Code, Diagnostic, Location, Severity, decoding};
use waterbear_plant::Plant;

use self::table::Table;
use self::trace::Trace;
use crate::entry::{Entry, Preamble};

/// So much of a file decides on its form.
const HEAD_BYTES: u64 = 256 << 10;
/// The longest line. The first of a trace may have the state of a whole device.
const MAX_LINE_BYTES: u64 = 64 << 20;
const MAX_TEXT_BYTES: u64 = 128 << 20;

/// The name of a file, for messages about it.
#[derive(Clone)]
struct File(String);

impl File {
    fn error(&self, line: u64, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Code::Trace, &Location::new(&self.0, u32::try_from(line).unwrap_or(u32::MAX)), message)
    }

    fn warning(&self, line: u64, message: impl Into<String>) -> Diagnostic {
        Diagnostic { severity: Severity::Warning, help: None, ..self.error(line, message) }
    }

    fn unreadable(&self, error: std::io::Error) -> Diagnostic {
        Diagnostic::new(Code::Unreadable, &Location::new(&self.0, 0), format!("cannot read {}: {error}", self.0))
    }
}

/// A file whose first lines have been read.
pub struct Head {
    file: File,
    text: String,
    rest: BufReader<Box<dyn Read>>,
}

impl Head {
    /// Reads the first lines of a file in any encoding. `name` is what messages call it.
    pub fn read(name: &str, bytes: impl Read + 'static) -> Result<Head, Diagnostic> {
        let (file, mut head) = (File(name.to_owned()), Vec::new());
        let text: Box<dyn Read> = Box::new(decoding(bytes).map_err(|error| file.unreadable(error))?);
        let mut rest = BufReader::with_capacity(1 << 16, text);
        let read = (&mut rest).take(HEAD_BYTES).read_to_end(&mut head);
        read.and_then(|_| (&mut rest).take(MAX_LINE_BYTES).read_until(b'\n', &mut head))
            .map_err(|error| file.unreadable(error))?;
        if head.starts_with(b"PK\x03\x04") {
            return Err(file.error(0, format!("{name} is a workbook or an archive")).help("save the sheet as CSV"));
        }
        Ok(Head { file, text: String::from_utf8_lossy(&head).into_owned(), rest })
    }

    fn lines(&self) -> impl Iterator<Item = &str> {
        self.text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
    }

    /// Whether the file is a trace, or begins like a table whose first heading is that of its times. An input file does neither.
    pub fn is_recording(&self) -> bool {
        let is_headings = |line: &str| {
            line.starts_with(|c: char| c.is_alphabetic() || c == '"')
                && !line.contains(['#', '='])
                && line.contains([',', ';', '\t'])
        };
        self.lines().next().is_some_and(|line| line.starts_with('{') || is_headings(line))
    }

    /// The whole text of a file that is no recording.
    pub fn into_text(mut self) -> Result<String, Diagnostic> {
        let read = (&mut self.rest).take(MAX_TEXT_BYTES).read_to_string(&mut self.text);
        match read.map_err(|error| self.file.unreadable(error))? as u64 {
            MAX_TEXT_BYTES => Err(Diagnostic {
                code: Code::Limit,
                ..self.file.unreadable(std::io::Error::other("it is larger than 128 MiB"))
            }),
            _ => Ok(self.text),
        }
    }

    /// A file with no line is a trace, whose plant has sent no event.
    fn is_trace(&self) -> bool {
        self.lines().next().is_none_or(|line| line.starts_with('{'))
    }

    /// How many of the first lines are events that a plant does not have.
    pub fn strangers(&self, plant: &Plant) -> usize {
        let names =
            std::collections::BTreeSet::from_iter(self.lines().filter_map(|text| line::Line::parse(text).ok()?.event));
        names.iter().filter(|name| plant.flat().port(name, &[waterbear_model::PortKind::EventOutput]).is_err()).count()
    }
}

enum Form<'a> {
    Trace(Box<Trace<'a>>),
    Table(Box<Table<'a>>),
}

/// A file that is being read as a recording of a plant.
pub struct Recording<'a> {
    /// What the recording says about itself.
    pub preamble: Preamble,
    form: Form<'a>,
}

impl<'a> Recording<'a> {
    /// Takes a file as a recording of a plant. `time` names a table's column of times, which is otherwise guessed.
    pub fn open(head: Head, plant: &'a Plant, time: Option<&str>) -> Result<Recording<'a>, Diagnostic> {
        Ok(if head.is_trace() {
            let (trace, preamble) = Trace::open(head, plant)?;
            Recording { preamble, form: Form::Trace(Box::new(trace)) }
        } else {
            let (table, preamble) = Table::open(head, plant, time)?;
            Recording { preamble, form: Form::Table(Box::new(table)) }
        })
    }

    /// Calls `take` with each entry in the order of time, and `warn` with what is left out or guessed. The last entry lets time
    /// pass to the recording's end. Returns the number of rows or lines.
    pub fn play(self, take: &mut dyn FnMut(&Entry), warn: &mut dyn FnMut(Diagnostic)) -> Result<u64, Diagnostic> {
        match self.form {
            Form::Trace(trace) => trace.play(take, warn),
            Form::Table(table) => table.play(take, warn),
        }
    }
}
