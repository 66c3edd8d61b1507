//! Input files.

use std::collections::HashMap;

use waterbear_model::{
    Body, Code, Diagnostic, Diagnostics, FlatSystem, Library, Location, Port, PortKind, Service, strip_comment,
};
use waterbear_st::Source;

use crate::attachment::TOGGLE;
use crate::observer::Time;
use crate::playback::Cue;
use crate::program::Program;
use crate::stimulus::{Named, Stimulus};

/// The lines of an input file: stimuli at their times, and in a stepwise file other cues too.
#[derive(Clone, Debug, Default)]
pub struct Script {
    lines: Vec<(Time, Line)>,
    stepwise: bool,
}

#[derive(Clone, Debug)]
enum Line {
    Stimulus(Named),
    Cue(Cue, Location),
}

/// Reads a line of a stepwise file that is no stimulus, or gives `None`.
fn cue(text: &str, at: &Location, flat: &FlatSystem) -> Result<Option<Cue>, Diagnostic> {
    let problem = |message: String| Diagnostic::new(Code::Input, at, message);
    // A run that a search has found may name events inside the built-in types, which only their full names mean.
    let event = |name: &str, kinds: &[PortKind]| {
        flat.port(name, kinds).or_else(|error| {
            let mut events =
                flat.ids().flat_map(|block| kinds.iter().flat_map(move |kind| flat.ports_of(block, *kind)));
            events.find(|event| flat.port_name(*event) == name).ok_or_else(|| error.at(Code::Input, at))
        })
    };
    let timer = |name: &str| {
        let block = event(name, &[PortKind::EventOutput])?.block;
        match flat.block(block).ty.definition.body {
            Body::Service(Service::Cycle | Service::Delay | Service::RestartableDelay) => Ok(block),
            _ => Err(problem(format!("{name} is no timer's event"))),
        }
    };
    let device =
        |name: &str| flat.devices().into_iter().find(|device| device.eq_ignore_ascii_case(name)).map(str::to_owned);
    Ok(Some(match text.split_whitespace().collect::<Vec<_>>()[..] {
        ["expire", name] => Cue::Expire(timer(name)?),
        ["deliver", name, "to", receiver] => {
            let event = event(name, &[PortKind::EventOutput, PortKind::EventInput])?;
            let subscriber = || flat.blocks_named(receiver).next().map(|block| flat.block(block).name.clone());
            let exact = flat.blocks.iter().find(|block| block.name == receiver).map(|block| block.name.clone());
            let found = if event.kind.is_input() { exact.or_else(subscriber) } else { device(receiver) };
            Cue::Deliver { event, to: found.ok_or_else(|| problem(format!("no receiver is named {receiver}")))? }
        }
        ["restart"] => Cue::Restart(None),
        ["restart", name] => {
            Cue::Restart(Some(device(name).ok_or_else(|| problem(format!("there is no device named {name}")))?))
        }
        ["toggle", name, "of", contract] => {
            Cue::Toggle { contract: contract.to_owned(), event: format!("{TOGGLE}{name}") }
        }
        ["interrupt", "by", name] => Cue::Interrupt { timer: timer(name)?, after: None },
        ["interrupt", "by", name, "after", count, arrival] => {
            let count = count.parse().map_err(|_| problem(format!("`{count}` is no number of events")))?;
            Cue::Interrupt { timer: timer(name)?, after: Some((event(arrival, &[PortKind::EventInput])?, count)) }
        }
        ["expire" | "deliver" | "restart" | "toggle" | "interrupt", ..] => {
            return Err(problem(format!("cannot read `{}`", text.trim())).help(
                "write `expire EVENT`, `deliver EVENT to NAME`, `restart DEVICE`, `toggle NAME of CONTRACT` or `interrupt by EVENT after COUNT EVENT`",
            ));
        }
        _ => return Ok(None),
    }))
}

impl Script {
    /// The word that, in an event's place, only lets time pass.
    pub const WAIT: &str = "wait";

    /// The word that, as a file's first line, has every delivery and confirmation wait for a line of its own.
    pub const STEPWISE: &str = "stepwise";

    /// Reads an input file for a system. `file` is the name that diagnostics give it.
    pub fn parse(text: &str, file: &str, flat: &FlatSystem) -> Result<Script, Diagnostics> {
        let (mut script, mut diagnostics) = (Script::default(), Diagnostics::default());
        for (number, line) in (1..).zip(text.lines()) {
            diagnostics.take(script.push(line, &Location::new(file, number), flat));
        }
        diagnostics.or(script)
    }

    /// Adds a line: a time, an event, and values.
    pub fn push(&mut self, line: &str, at: &Location, flat: &FlatSystem) -> Result<(), Diagnostic> {
        let line = strip_comment(line);
        if line.is_empty() {
            return Ok(());
        } else if self.lines.is_empty() && line.trim().eq_ignore_ascii_case(Self::STEPWISE) {
            self.stepwise = true;
            return Ok(());
        }
        let problem =
            |message| Diagnostic::new(Code::Input, at, message).help("a line reads like `250ms Counter.CU PV=3`");
        let (time, rest) =
            line.split_once(char::is_whitespace).ok_or_else(|| problem("expected a time and an event".to_owned()))?;
        let time = Time::parse(time).ok_or_else(|| problem(format!("`{time}` is not a time")))?;
        if let Some((last, _)) = self.lines.last().filter(|(last, _)| *last > time) {
            return Err(Diagnostic::new(Code::Input, at, format!("{time} comes after {last}"))
                .help("put the lines in order of time"));
        }
        let waits = rest.trim().eq_ignore_ascii_case(Self::WAIT);
        let line = match if self.stepwise { cue(rest, at, flat)? } else { None } {
            Some(cue) => Line::Cue(cue, at.clone()),
            None if waits => Line::Stimulus(Named::default()),
            None => Line::Stimulus(Named::parse(flat, rest, at)?),
        };
        self.lines.push((time, line));
        Ok(())
    }

    /// Whether the file begins with [`Self::STEPWISE`].
    pub fn is_stepwise(&self) -> bool {
        self.stepwise
    }

    /// The errors for the `toggle` lines that fit no contract which `program` has in force.
    pub fn stray_toggles(&self, program: &Program) -> Diagnostics {
        let stray = |(_, line): &(Time, Line)| {
            let Line::Cue(Cue::Toggle { contract, event }, at) = line else { return None };
            let known =
                Vec::from_iter(program.enforcer(contract).into_iter().flat_map(|position| program.toggles(position)));
            let name = event.trim_start_matches(TOGGLE);
            let problem =
                Diagnostic::new(Code::Input, at, format!("no contract named {contract} waits for word on {name}"));
            let names = known.iter().map(|event| event.trim_start_matches(TOGGLE));
            (!known.contains(&&**event)).then(|| problem.suggest(name, "it has", names))
        };
        let mut errors = Diagnostics::default();
        errors.extend(self.lines.iter().filter_map(stray));
        errors
    }

    /// The first value written to each port, which settles the type of a generic one.
    pub fn hints(&self) -> HashMap<Port, Source> {
        let named =
            self.lines.iter().filter_map(|(_, line)| if let Line::Stimulus(named) = line { Some(named) } else { None });
        named.rev().flat_map(|named| named.values.iter().cloned()).collect()
    }

    /// The script's lines as cues at their times, with each value in the type that its port has in `program`.
    pub fn cues(&self, program: &Program, library: &Library) -> Result<Vec<(Time, Cue)>, Diagnostics> {
        let mut diagnostics = Diagnostics::default();
        let cue = |(time, line): &(Time, Line)| match line {
            Line::Stimulus(named) => Some((*time, Cue::Stimulus(diagnostics.take(named.typed(program, library))?))),
            Line::Cue(cue, _) => Some((*time, cue.clone())),
        };
        let cues = self.lines.iter().filter_map(cue).collect();
        diagnostics.or(cues)
    }

    /// The script's cues that come from outside, at their times.
    pub fn stimuli(&self, program: &Program, library: &Library) -> Result<Vec<(Time, Stimulus)>, Diagnostics> {
        let stimulus = |(time, cue)| if let Cue::Stimulus(stimulus) = cue { Some((time, stimulus)) } else { None };
        Ok(self.cues(program, library)?.into_iter().filter_map(stimulus).collect())
    }
}
