//! Reads a trace: one JSON object to a line.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{BufRead, BufReader, Chain, Cursor, Read};

use serde_json::value::RawValue;
use waterbear_engine::Time;
use waterbear_model::{Diagnostic, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_st::Type;

use super::line::{Line, Members};
use super::{File, Head, MAX_LINE_BYTES};
use crate::entry::{Entry, Kind, Preamble};
use crate::player::goal_ports;
use crate::values::{from_json, plain_word};

const PORTS: [PortKind; 4] = [PortKind::Output, PortKind::Input, PortKind::EventOutput, PortKind::EventInput];
const EVENTS: [PortKind; 2] = [PortKind::EventOutput, PortKind::EventInput];
/// The lines of several devices are put in order, as far as they are at most a second or this many lines apart.
const MAX_WAITING: usize = 1 << 16;
const MAX_DISORDER: u64 = 1_000_000_000;
/// So many unknown names get a warning each.
const MAX_STRANGERS: usize = 20;
/// So many names are remembered, whatever a file has.
const MAX_NAMES: usize = 1 << 20;

/// Turns the names and values of lines into entries.
struct Translator<'a> {
    plant: &'a Plant,
    file: File,
    number: u64,
    /// For output events, input events, any events and data, what each name has meant.
    names: [HashMap<String, Option<Port>>; 4],
    /// The ports whose values could not be read.
    misfits: HashSet<Port>,
    warnings: Vec<Diagnostic>,
    strangers: usize,
}

/// Puts entries in the order of time.
#[derive(Default)]
struct Sorter {
    /// What is added to a line's `utc_us`, so that the first line keeps its time.
    offset: Option<i128>,
    waiting: BTreeMap<(Time, u64), Entry>,
    count: u64,
    /// The latest time that has been passed on, with its line and the resource of its event.
    latest: (Time, u64, Option<usize>),
    has_warned: bool,
}

pub(super) struct Trace<'a> {
    text: Chain<Cursor<String>, BufReader<Box<dyn Read>>>,
    translator: Translator<'a>,
}

impl Translator<'_> {
    fn port(&mut self, name: &str, kinds: &[PortKind]) -> Option<Port> {
        let known = &mut self.names[match kinds {
            [PortKind::EventOutput] => 0,
            [PortKind::EventInput] => 1,
            [PortKind::EventOutput, _] => 2,
            _ => 3,
        }];
        if let Some(port) = known.get(name) {
            return *port;
        }
        let port = self.plant.flat().port(name, kinds);
        if let Err(error) = &port {
            self.strangers += 1;
            let message = match self.strangers {
                ..=MAX_STRANGERS => format!("{name} is left out, here and below: {}", error.message),
                _ => "further names that the project lacks are left out without a word".to_owned(),
            };
            let warning = Diagnostic { help: error.help.clone(), ..self.file.warning(self.number, message) };
            self.warnings.extend((self.strangers <= MAX_STRANGERS + 1).then_some(warning));
        }
        known.extend((known.len() < MAX_NAMES).then(|| (name.to_owned(), port.clone().ok())));
        port.ok()
    }

    fn ports(&mut self, names: &[String], kinds: &[PortKind]) -> Vec<Port> {
        names.iter().filter_map(|name| self.port(name, kinds)).collect()
    }

    /// A generic port may have had another type in the recorded run, and is then left as it is.
    fn set(&mut self, entry: &mut Entry, port: Port, json: &RawValue) -> Result<(), Diagnostic> {
        let (flat, ty, text) = (self.plant.flat(), self.plant.program.type_of(port), json.get());
        if let Some(word) = ty.elementary().and_then(|ty| plain_word(text, ty)) {
            entry.set(port, &[word]);
        } else if text == "null" && entry.kind != Kind::Event && entry.kind != Kind::Trigger {
            entry.set(port, &[]);
        } else if let Some(value) =
            serde_json::from_str(text).ok().and_then(|json| from_json(&json, ty, self.plant.library()))
        {
            entry.set(port, &value.words);
        } else if self.misfits.insert(port) {
            let message = format!("{} is {text:.40} here, which is no {ty}", flat.port_name(port));
            if !matches!(flat.data(port).initial.ty, Type::Generic(_)) || goal_ports(self.plant).contains(&port) {
                return Err(self
                    .file
                    .error(self.number, message)
                    .help("is it a recording of this version of the project?"));
            }
            self.warnings.push(self.file.warning(self.number, message + ", and is left out"));
        }
        Ok(())
    }

    fn set_all(&mut self, entry: &mut Entry, values: &Members) -> Result<(), Diagnostic> {
        let is_input = entry.kind == Kind::Trigger && entry.events.iter().any(|event| event.kind.is_input());
        for (name, json) in &values.0 {
            let input = is_input.then(|| self.plant.flat().port(&name.0, &[PortKind::Input]).ok()).flatten();
            if let Some(port) = input.or_else(|| self.port(&name.0, &[PortKind::Output, PortKind::Input])) {
                self.set(entry, port, json)?;
            }
        }
        Ok(())
    }

    /// On a device that is there `whole`, the ports that a start does not name have their initial values.
    fn start(&mut self, entry: &mut Entry, line: &Line, values: &Members) -> Result<(), Diagnostic> {
        self.set_all(entry, values)?;
        let (program, named) = (&self.plant.program, HashSet::<Port>::from_iter(entry.values().map(|(port, _)| port)));
        let is_left_out =
            |port: &Port| line.whole.as_deref() == Some(program.flat().device_of(port.block)) && !named.contains(port);
        for port in goal_ports(self.plant).into_iter().filter(is_left_out) {
            entry.set(port, program.initial_words(port));
        }
        entry.state = line.state.map(|state| state.get().to_owned());
        Ok(())
    }

    /// Fills an entry with what a line has besides a gap and a start.
    fn translate(&mut self, entry: &mut Entry, line: &Line) -> Result<(), Diagnostic> {
        let output = line.event.as_ref().map(|name| (name, PortKind::EventOutput));
        if let Some((name, kind)) = output.or(line.input.as_ref().map(|name| (name, PortKind::EventInput))) {
            let Some(event) = self.port(name, &[kind]) else { return Ok(()) };
            entry.kind = Kind::Event;
            entry.events.push(event);
            for (name, json) in &line.data.0 {
                let flat = self.plant.flat();
                if let Some(port) = flat.with(event).find(|port| flat.data(*port).name.eq_ignore_ascii_case(&name.0)) {
                    self.set(entry, port, json)?;
                }
            }
        } else if let Some(names) = &line.trigger {
            (entry.kind, entry.events) = (Kind::Trigger, self.ports(names, &EVENTS));
        } else if line.values.is_some() || !line.events.is_empty() {
            (entry.kind, entry.events) =
                (if line.late { Kind::LateRow } else { Kind::Row }, self.ports(&line.events, &EVENTS));
        } else if line.paused {
            entry.kind = Kind::Pause;
        }
        line.values.as_ref().map_or(Ok(()), |values| self.set_all(entry, values))
    }

    fn unfit(&self, error: &serde_json::Error) -> Diagnostic {
        let message = format!("this is no line of a trace: {}", error.to_string().replace("line 1 ", ""));
        self.file
            .error(self.number, message)
            .help(r#"a line reads like {"t_us":250000,"event":"App.Counter.CUO","data":{"CV":1}}"#)
    }
}

impl Sorter {
    fn time(&mut self, line: &Line) -> Option<Time> {
        let shifted = line
            .utc_us
            .map(|utc| i128::from(utc) + *self.offset.get_or_insert(i128::from(line.t_us) - i128::from(utc)));
        u64::try_from(shifted.unwrap_or(line.t_us.into()).max(0) * 1000)
            .ok()
            .filter(|time| *time < u64::MAX / 2)
            .map(Time)
    }

    /// Passes an entry on. One from another device's clock than the last may be early, and then gets that one's time.
    fn pass(
        &mut self,
        entry: &mut Entry,
        translator: &mut Translator,
        take: &mut dyn FnMut(&Entry),
    ) -> Result<(), Diagnostic> {
        let (flat, (latest, line, resource)) = (translator.plant.flat(), self.latest);
        let here = entry.events.first().map(|event| flat.block(event.block).resource);
        if entry.time >= latest {
            self.latest = (entry.time, translator.number, here);
        } else if self.offset.is_none()
            && here.zip(resource).is_none_or(|(a, b)| flat.resources[a].device == flat.resources[b].device)
        {
            let message = format!("this line is out of order: {} comes after {latest} in line {line}", entry.time);
            return Err(translator
                .file
                .error(translator.number, message)
                .help("sort the lines by time, and give each run a file"));
        } else if !std::mem::replace(&mut self.has_warned, true) {
            let message =
                "the devices' clocks are out of order here; such events get the time of the event before them";
            translator.warnings.push(translator.file.warning(translator.number, message));
        }
        entry.time = entry.time.max(latest);
        take(entry);
        Ok(())
    }

    fn add(
        &mut self,
        entry: &mut Entry,
        translator: &mut Translator,
        take: &mut dyn FnMut(&Entry),
    ) -> Result<(), Diagnostic> {
        if self.offset.is_none() {
            return self.pass(entry, translator, take);
        }
        self.count += 1;
        self.waiting.insert((entry.time, self.count), entry.clone());
        self.release(Time(entry.time.0.saturating_sub(MAX_DISORDER)), translator, take)
    }

    fn release(
        &mut self,
        until: Time,
        translator: &mut Translator,
        take: &mut dyn FnMut(&Entry),
    ) -> Result<(), Diagnostic> {
        while self.waiting.len() > MAX_WAITING || self.waiting.first_key_value().is_some_and(|(key, _)| key.0 < until) {
            self.waiting.pop_first().map(|(_, mut entry)| self.pass(&mut entry, translator, take)).transpose()?;
        }
        Ok(())
    }
}

impl<'a> Trace<'a> {
    pub(super) fn open(head: Head, plant: &'a Plant) -> Result<(Trace<'a>, Preamble), Diagnostic> {
        let (names, misfits, warnings) = Default::default();
        let mut translator =
            Translator { plant, file: head.file.clone(), number: 1, names, misfits, warnings, strangers: 0 };
        let mut lines = head.lines().filter_map(|text| Line::parse(text).ok());
        let mut preamble = lines.next().map_or_else(Preamble::default, |line| Preamble {
            slack: line.slack_us.map(|slack| Time(slack.saturating_mul(1000))),
            inputs: translator.ports(&line.inputs, &[PortKind::EventInput]),
            enforced: translator.ports(&line.enforced, &[PortKind::EventInput]),
            is_mid_run: line.begins.is_some() || line.gap,
            device: line.device,
            columns: line
                .columns
                .map(|names| names.iter().filter_map(|name| plant.flat().port(name, &PORTS).ok()).collect()),
        });
        // Each device of a watched plant has a first line.
        lines.for_each(|line| preamble.enforced.extend(translator.ports(&line.enforced, &[PortKind::EventInput])));
        Ok((Trace { text: Cursor::new(head.text).chain(head.rest), translator }, preamble))
    }

    pub(super) fn play(
        self,
        take: &mut dyn FnMut(&Entry),
        warn: &mut dyn FnMut(Diagnostic),
    ) -> Result<u64, Diagnostic> {
        let Trace { mut text, mut translator } = self;
        let (mut sorter, mut entry, mut buffer, mut count) = (Sorter::default(), Entry::default(), String::new(), 0);
        for number in 1.. {
            translator.warnings.drain(..).for_each(&mut *warn);
            buffer.clear();
            if (&mut text)
                .take(MAX_LINE_BYTES)
                .read_line(&mut buffer)
                .map_err(|error| translator.file.unreadable(error))?
                == 0
            {
                break;
            }
            translator.number = number;
            let line = match buffer.trim() {
                text if text.is_empty() || text.starts_with('#') => continue,
                text => Line::parse(text),
            };
            if line.as_ref().is_err_and(serde_json::Error::is_eof) && !buffer.ends_with('\n') && count > 0 {
                warn(translator.file.warning(number, "the last line is cut short, and is left out"));
                break;
            }
            let line = line.map_err(|error| translator.unfit(&error))?;
            let time = sorter.time(&line).ok_or_else(|| translator.file.error(number, "this time is too late"))?;
            if line.gap || line.paused {
                warn(
                    translator
                        .file
                        .warning(number, "events are missing here; goals are judged again once their values are known"),
                );
            }
            if line.gap {
                sorter.add(&mut Entry::new(time, Kind::Gap), &mut translator, take)?;
            }
            let earlier =
                |other: &Line| Time(time.0.saturating_sub(line.t_us.saturating_sub(other.t_us).saturating_mul(1000)));
            if let Some(values) = &line.begins {
                entry.begin(line.before.first().map_or(time, earlier), Kind::Start);
                translator.start(&mut entry, &line, values)?;
                sorter.add(&mut entry, &mut translator, take)?;
            }
            for other in &line.before {
                entry.begin(earlier(other), Kind::Wait);
                translator.translate(&mut entry, other)?;
                sorter.add(&mut entry, &mut translator, take)?;
            }
            entry.begin(time, Kind::Wait);
            translator.translate(&mut entry, &line)?;
            // An event that is left out ends no chain.
            if entry.kind != Kind::Wait || time != sorter.latest.0 {
                sorter.add(&mut entry, &mut translator, take)?;
            }
            count += 1;
        }
        sorter.release(Time(u64::MAX), &mut translator, take)?;
        translator.warnings.drain(..).for_each(warn);
        take(&Entry::new(sorter.latest.0, Kind::Wait));
        Ok(count)
    }
}
