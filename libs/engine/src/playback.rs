//! Plays an input file in virtual time.

use waterbear_model::{BlockId, FlatSystem, Port, PortKind};

use crate::attachment::TOGGLE;
use crate::clock::{Precedence, is_clock};
use crate::machine::{Machine, Progress};
use crate::observer::{Observer, Time};
use crate::script::Script;
use crate::stimulus::Stimulus;

/// Time could not move on, because events kept coming at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the event chain at {0} has not ended")]
pub struct Unfinished(pub Time);

/// One line of a stepwise input file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cue {
    /// An event comes from outside.
    Stimulus(Stimulus),
    /// A running timer fires, whatever its deadline.
    Expire(BlockId),
    /// The oldest message of this event arrives at a device or a subscriber, after those that are ahead of it.
    Deliver {
        /// The event that has sent the message.
        event: Port,
        /// The name of the device or the subscriber that the message is for.
        to: String,
    },
    /// One device restarts, or all do.
    Restart(Option<String>),
    /// An enforcer that spans devices loses its word from the others, or gets that back.
    Toggle {
        /// The name of the enforcer's contract.
        contract: String,
        /// The name of its [`TOGGLE`] event.
        event: String,
    },
    /// A timer fires in the middle of a chain, once an input event has arrived so often since the line before.
    Interrupt {
        /// The timer that fires.
        timer: BlockId,
        /// The input event and its number of arrivals. With `None`, the timer fires at once.
        after: Option<(Port, u32)>,
    },
}

impl Cue {
    /// The cue's line in an input file, less the time. A stimulus has none, since it does not keep the names that it
    /// was given by.
    pub fn line(&self, flat: &FlatSystem) -> Option<String> {
        let fired = |block: &BlockId| flat.port_name(Port { block: *block, kind: PortKind::EventOutput, index: 0 });
        Some(match self {
            Cue::Stimulus(_) => return None,
            Cue::Expire(timer) if is_clock(*timer) => Script::WAIT.to_owned(),
            Cue::Expire(timer) => format!("expire {}", fired(timer)),
            Cue::Deliver { event, to } => format!("deliver {} to {to}", flat.port_name(*event)),
            Cue::Restart(None) => "restart".to_owned(),
            Cue::Restart(Some(device)) => format!("restart {device}"),
            Cue::Toggle { contract, event } => format!("toggle {} of {contract}", event.trim_start_matches(TOGGLE)),
            Cue::Interrupt { timer, after: None } => format!("interrupt by {}", fired(timer)),
            Cue::Interrupt { timer, after: Some((event, count)) } => {
                format!("interrupt by {} after {count} {}", fired(timer), flat.port_name(*event))
            }
        })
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

    /// Plays the cues of a stepwise file, as [`Self::play`] does stimuli. A timer that no line names fires once time
    /// has moved past its deadline. Each `wait` fires one clock that is due at its time.
    pub fn perform(
        &mut self,
        cues: &[(Time, Cue)],
        end: Option<Time>,
        limit: u64,
        observer: &mut impl Observer,
    ) -> Result<(), Unfinished> {
        for (time, cue) in cues.iter().take_while(|(time, _)| end.is_none_or(|end| *time <= end)) {
            if let Cue::Interrupt { after, .. } = cue {
                after.map(|(event, count)| self.run_to(event, count, limit, observer)).transpose()?;
            } else {
                self.finish_chains(limit, observer)?;
                time.0.checked_sub(1).map(|before| self.run_until(Time(before), limit, observer)).transpose()?;
            }
            self.move_time(*time);
            let waits = matches!(cue, Cue::Stimulus(stimulus) if *stimulus == Stimulus::default());
            for _ in 0..if waits || matches!(cue, Cue::Interrupt { .. }) { 0 } else { limit } {
                if !self.ring_clock(Precedence::ChainEnd, observer) {
                    break;
                }
                self.finish_chains(limit, observer)?;
            }
            match cue {
                Cue::Stimulus(_) if waits => _ = self.ring_clock(Precedence::Last, observer),
                Cue::Stimulus(stimulus) => self.stimulate(stimulus, observer),
                Cue::Expire(timer) => self.expire(*timer, observer),
                Cue::Deliver { event, to } => self.deliver_up_to((*event, to), limit, observer)?,
                Cue::Restart(device) => self.restart(device.as_deref(), observer),
                Cue::Toggle { contract, event } => {
                    self.program()
                        .enforcer(contract)
                        .into_iter()
                        .for_each(|position| self.prompt(position, event, observer));
                }
                Cue::Interrupt { timer, .. } => self.interrupt(*timer, observer),
            }
        }
        self.finish_chains(limit, observer)?;
        end.map_or(Ok(()), |end| self.run_until(end, limit, observer))
    }

    /// Runs the present chain, and all that it has interrupted.
    fn finish_chains(&mut self, limit: u64, observer: &mut impl Observer) -> Result<(), Unfinished> {
        while self.run(limit, observer) == Progress::Idle {
            if !self.take_up_interrupted() {
                return Ok(());
            }
        }
        Err(Unfinished(self.now()))
    }

    fn run_to(&mut self, event: Port, count: u32, limit: u64, observer: &mut impl Observer) -> Result<(), Unfinished> {
        let before = self.occurrences(event);
        for _ in 0..limit {
            if self.occurrences(event).wrapping_sub(before) >= count
                || self.backlog_length() == 0 && !self.take_up_interrupted()
            {
                return Ok(());
            }
            self.run(1, observer);
        }
        Err(Unfinished(self.now()))
    }

    fn deliver_up_to(
        &mut self,
        wanted: (Port, &str),
        limit: u64,
        observer: &mut impl Observer,
    ) -> Result<(), Unfinished> {
        let program = self.program().clone();
        let find = |(lane, waiting): (usize, &std::collections::VecDeque<Vec<u64>>)| {
            Some((lane, waiting.iter().position(|message| program.addressing(lane, message) == Some(wanted))?))
        };
        let Some((lane, ahead)) = self.transit().lanes.iter().enumerate().find_map(find) else { return Ok(()) };
        for _ in 0..=ahead {
            self.finish_chains(limit, observer)?;
            let message = self.transit_mut().lanes[lane].pop_front().unwrap_or_default();
            self.deliver(lane, &message, observer);
        }
        Ok(())
    }
}
