//! Reads a table with a column of times and a column for each port.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};

use waterbear_engine::Time;
use waterbear_model::{Diagnostic, NameError, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_resilience::table::{Problem, Sheet};
use waterbear_st::Elementary;

use super::{File, Head};
use crate::entry::{Entry, Kind, Preamble};
use crate::player::{goal_ports, origin};
use crate::values::{from_text, plain_word};

/// What historians and spreadsheets write where they have no value. So is anything that begins with `#` or `bad`.
const NO_VALUE: [&str; 10] = ["-", "?", "nan", "null", "none", "n/a", "na", "no data", "i/o timeout", "comm fail"];
/// In seconds.
const LATEST: f64 = 9e9;

struct Column {
    position: usize,
    /// The port that it names, and the goals' ports that have the same value by their connections.
    ports: Vec<Port>,
    /// For a named signal, the event that stands for its change.
    change: Option<Port>,
    /// The present value. It is empty while that is not known.
    words: Vec<u64>,
    /// The first line and the number of those in which it is empty, and the same for those that say that there is no value.
    blanks: [(u64, u64); 2],
}

pub(super) struct Table<'a> {
    plant: &'a Plant,
    file: File,
    sheet: Sheet,
    columns: Vec<Column>,
    warnings: Vec<Diagnostic>,
}

/// The port that a heading names. A unit in brackets is ignored. A name without its block must be a signal's or a goal's.
fn resolve(heading: &str, plant: &Plant, read: &BTreeSet<Port>) -> Result<Port, NameError> {
    let name = heading.split(['[', '(']).next().unwrap_or_default().trim();
    let (flat, unknown) = (plant.flat(), || NameError { message: "it names no port".to_owned(), help: None });
    name.starts_with(|c: char| c.is_alphabetic() || c == '_').then_some(()).ok_or_else(unknown)?;
    let data = flat.port(name, &[PortKind::Output, PortKind::Input]);
    if name.contains('.') {
        return data
            .or_else(|error| flat.port(name, &[PortKind::EventOutput, PortKind::EventInput]).map_err(|_| error));
    }
    let signal = plant.signals.iter().find(|signal| signal.name.eq_ignore_ascii_case(name));
    signal.map(|signal| signal.port).or(data.ok().filter(|port| read.contains(port))).ok_or_else(unknown)
}

impl File {
    fn refuse(&self, Problem { line, message }: Problem) -> Diagnostic {
        Diagnostic { help: None, ..self.error(line, message) }
    }
}

impl<'a> Table<'a> {
    pub(super) fn open(
        Head { file, text, rest }: Head,
        plant: &'a Plant,
        time: Option<&str>,
    ) -> Result<(Table<'a>, Preamble), Diagnostic> {
        let (flat, read, known) = (plant.flat(), goal_ports(plant), RefCell::new(HashMap::new()));
        let is_known = |text: &str| {
            *known.borrow_mut().entry(text.to_owned()).or_insert_with(|| resolve(text, plant, &read).is_ok())
        };
        let sheet = Sheet::open(text, Box::new(rest), time, &is_known).map_err(|problem| {
            let example = read.first().map_or("Block.PORT".to_owned(), |port| plant.name_of(*port));
            file.refuse(problem)
                .help(format!("a table begins like `time,{example}`, and a trace has a JSON object on each line"))
        })?;
        let (mut columns, mut warnings) = (Vec::<Column>::new(), Vec::new());
        for (position, heading) in
            sheet.headings.iter().enumerate().filter(|(at, heading)| !sheet.is_time(*at) && !heading.is_empty())
        {
            match resolve(heading, plant, &read) {
                Ok(port) if columns.iter().any(|column| column.ports[0] == port) => {
                    return Err(file
                        .error(sheet.heading_line, format!("there are two columns for {heading}"))
                        .help("keep one of them"));
                }
                Ok(port) => {
                    let change = plant.change_of(port);
                    columns.push(Column {
                        position,
                        ports: vec![port],
                        change,
                        words: Vec::new(),
                        blanks: Default::default(),
                    })
                }
                Err(NameError { message, help }) => {
                    let warning =
                        file.warning(sheet.heading_line, format!("the column `{heading}` is left out: {message}"));
                    warnings.push(Diagnostic { help, ..warning });
                }
            }
        }
        for port in read {
            let is_alike = |column: &&mut Column| {
                let other = column.ports[0];
                !other.kind.is_event()
                    && origin(flat, other) == origin(flat, port)
                    && plant.program.type_of(other) == plant.program.type_of(port)
            };
            if columns.iter().all(|column| column.ports[0] != port) {
                columns.iter_mut().find(is_alike).into_iter().for_each(|column| column.ports.push(port));
            }
        }
        let ports = columns.iter().flat_map(|column| column.ports.iter().copied().chain(column.change)).collect();
        let preamble = Preamble { slack: Some(Time(0)), columns: Some(ports), ..Preamble::default() };
        Ok((Table { plant, file, sheet, columns, warnings }, preamble))
    }

    /// Adds what has changed in the sheet's present row.
    fn read_row(&mut self, entry: &mut Entry) -> Result<(), Diagnostic> {
        let (line, program) = (self.sheet.line(), &self.plant.program);
        for Column { position, ports, change, words, blanks } in &mut self.columns {
            let text = self.sheet.cell(*position);
            let unfit = |ty: &dyn std::fmt::Display| {
                let message = format!("`{text}` is no {ty}, which {} is", self.sheet.headings[*position]);
                Diagnostic { help: None, ..self.file.error(line, message) }
            };
            if ports[0].kind.is_event() {
                let has_come = if text.is_empty() { Some(0) } else { plain_word(text, Elementary::Bool) };
                entry.events.extend((has_come.ok_or_else(|| unfit(&"0 or 1 for an event"))? == 1).then_some(ports[0]));
                continue;
            }
            let (ty, mut count) = (program.type_of(ports[0]), |kind: usize| {
                blanks[kind] = (if blanks[kind].1 == 0 { line } else { blanks[kind].0 }, blanks[kind].1 + 1);
            });
            let is_missing = || {
                let is_bad = text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("bad"));
                is_bad || text.starts_with('#') || NO_VALUE.iter().any(|word| word.eq_ignore_ascii_case(text))
            };
            let word =
                ty.elementary().filter(|_| !text.eq_ignore_ascii_case("nan")).and_then(|ty| plain_word(text, ty));
            let other = match word {
                Some(_) => Vec::new(),
                None if text.is_empty() => {
                    count(0);
                    continue;
                }
                None if is_missing() => {
                    count(1);
                    Vec::new()
                }
                None => from_text(text, ty, self.plant.library()).ok_or_else(|| unfit(ty))?.words,
            };
            let new = if word.is_some() { word.as_slice() } else { &other };
            if words != new {
                entry.events.extend(
                    change.filter(|event| !words.is_empty() && !new.is_empty() && !entry.events.contains(event)),
                );
                new.clone_into(words);
                ports.iter().for_each(|port| entry.set(*port, new));
            }
        }
        Ok(())
    }

    pub(super) fn play(
        mut self,
        take: &mut dyn FnMut(&Entry),
        warn: &mut dyn FnMut(Diagnostic),
    ) -> Result<u64, Diagnostic> {
        self.warnings.drain(..).for_each(&mut *warn);
        let (mut entry, mut count) = (Entry::default(), 0);
        loop {
            let row = self.sheet.next_row().map_err(|problem| self.file.refuse(problem))?;
            self.sheet.warnings.drain(..).for_each(|problem| warn(self.file.warning(problem.line, problem.message)));
            let Some(seconds) = row else { break };
            if seconds > LATEST {
                let problem = self
                    .file
                    .error(self.sheet.line(), format!("{} seconds is too late a time", self.sheet.time_text()));
                return Err(problem.help("give the unit in the heading, as in `time [ms]`"));
            }
            entry.begin(Time((seconds * 1e6).round() as u64 * 1000), Kind::Row);
            self.read_row(&mut entry)?;
            if !entry.is_empty() {
                take(&entry);
            }
            count += 1;
        }
        take(&Entry::new(entry.time, Kind::Wait));
        for column in &self.columns {
            let effects = [
                "is empty here, so the value before it goes on",
                "has no value here, so its goals are not judged until the next",
            ];
            for ((line, rows), effect) in column.blanks.into_iter().zip(effects).filter(|((_, rows), _)| *rows > 0) {
                let more = if rows > 1 { format!("; so it is in {} more rows", rows - 1) } else { String::new() };
                warn(self.file.warning(line, format!("{} {effect}{more}", self.sheet.headings[column.position])));
            }
        }
        Ok(count)
    }
}
