//! Input files, and playing them in virtual time.

use std::collections::HashMap;

use waterbear_model::{Code, Diagnostic, Diagnostics, FlatSystem, Library, Location, Port, strip_comment};
use waterbear_st::Source;

use crate::machine::{Machine, Progress};
use crate::observer::{Observer, Time};
use crate::program::Program;
use crate::stimulus::{Named, Stimulus};

/// Stimuli at their times.
#[derive(Clone, Debug, Default)]
pub struct Script {
    lines: Vec<(Time, Named)>,
}

/// Time could not move on, because events kept coming at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the event chain at {0} has not ended")]
pub struct Unfinished(pub Time);

impl Script {
    /// In an event's place, this only lets time pass.
    pub const WAIT: &str = "wait";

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
        self.lines.push((time, if waits { Named::default() } else { Named::parse(flat, rest, at)? }));
        Ok(())
    }

    /// The first value written to each port, which settles the type of a generic one.
    pub fn hints(&self) -> HashMap<Port, Source> {
        self.lines.iter().rev().flat_map(|(_, named)| named.values.iter().cloned()).collect()
    }

    pub fn stimuli(&self, program: &Program, library: &Library) -> Result<Vec<(Time, Stimulus)>, Diagnostics> {
        let mut diagnostics = Diagnostics::default();
        let stimuli = self
            .lines
            .iter()
            .filter_map(|(time, named)| Some((*time, diagnostics.take(named.typed(program, library))?)));
        let stimuli = stimuli.collect();
        diagnostics.or(stimuli)
    }
}

impl Machine {
    /// Runs every chain and timer up to and including `end`. At most `limit` events are delivered at one instant.
    pub fn run_until(&mut self, end: Time, limit: u64, observer: &mut impl Observer) -> Result<(), Unfinished> {
        let mut instant = (self.now(), self.counters().delivered);
        loop {
            if self.now() != instant.0 {
                instant = (self.now(), self.counters().delivered);
            }
            if self.run(limit.saturating_sub(self.counters().delivered - instant.1), observer) == Progress::Busy {
                return Err(Unfinished(self.now()));
            }
            if self.advance(end, observer) == Progress::Idle {
                return Ok(());
            }
        }
    }

    /// Plays stimuli until `end`, or else until they are used up. A timer that is due goes before a stimulus.
    pub fn play(
        &mut self,
        stimuli: &[(Time, Stimulus)],
        end: Option<Time>,
        limit: u64,
        observer: &mut impl Observer,
    ) -> Result<(), Unfinished> {
        for (time, stimulus) in stimuli.iter().take_while(|(time, _)| end.is_none_or(|end| *time <= end)) {
            self.run_until(*time, limit, observer)?;
            self.stimulate(stimulus, observer);
        }
        self.run_until(end.unwrap_or(self.now()), limit, observer)
    }
}
