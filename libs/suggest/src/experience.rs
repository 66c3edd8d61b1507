//! What recordings have shown of a plant, in a size that depends only on the number of its ports.
//!
//! A *flag* is a Boolean. A *literal* is a flag with a value, numbered twice the flag plus the value. A *mark* is something
//! that happens: a literal becomes true, or an event comes. The events' marks follow the literals'.

use serde::{Deserialize, Serialize};
use waterbear_model::{Port, PortKind};
use waterbear_plant::Plant;

use crate::extent::Extent;
use crate::watchlist::Watchlist;

/// A set of literals or marks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Set(Vec<u64>);

impl Set {
    pub(crate) fn new(size: usize, is_full: bool) -> Set {
        Set(vec![if is_full { u64::MAX } else { 0 }; size.div_ceil(64)])
    }

    pub(crate) fn has(&self, member: usize) -> bool {
        self.0.get(member / 64).is_some_and(|word| word >> (member % 64) & 1 == 1)
    }

    pub(crate) fn put(&mut self, member: usize, is_in: bool) {
        let word = &mut self.0[member / 64];
        *word = *word & !(1 << (member % 64)) | u64::from(is_in) << (member % 64);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flag {
    pub(crate) name: String,
    pub(crate) is_command: bool,
    /// For each value, how long the flag has kept it each time, and in all.
    pub(crate) phases: [Extent; 2],
    pub(crate) totals: [u64; 2],
    /// The literals that were true at each of its rises.
    pub(crate) at_rises: Set,
    /// The event that has brought its changes.
    pub(crate) carrier: Option<String>,
    /// For each value, whether that has come otherwise than as a change by that event.
    pub(crate) is_repeated: [bool; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Number {
    pub(crate) name: String,
    /// The least and the greatest value, once there is one.
    pub(crate) range: Option<[f64; 2]>,
    pub(crate) changes: u64,
    /// How often it has changed its direction.
    pub(crate) turns: u64,
    /// The number of changes when its range last grew by much.
    pub(crate) grown_at: u64,
    pub(crate) was_no_number: bool,
}

/// How one mark has followed another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Response {
    pub(crate) then: usize,
    pub(crate) delays: Extent,
    /// The most steps that it has taken.
    pub(crate) steps: u64,
    /// While it is awaited: since which time and step, and how often the first mark has come again.
    #[serde(skip)]
    pub(crate) wait: Option<(u64, u64, u8)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) count: u64,
    /// The marks that have come between each two of these, and never with one.
    pub(crate) between: Set,
    /// The marks that have come before its first after a cold start.
    pub(crate) preceded_by: Set,
    /// The step at which it came first.
    pub(crate) first_step: u64,
    pub(crate) last_step: u64,
    /// Those that may always follow it, in the order of their marks. There are none until it has come.
    pub(crate) responses: Vec<Response>,
}

/// What recordings have shown of a plant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Experience {
    /// The commands come first.
    pub(crate) flags: Vec<Flag>,
    pub(crate) numbers: Vec<Number>,
    /// Each event's name, and whether the plant decides on it.
    pub(crate) events: Vec<(String, bool)>,
    pub(crate) marks: Vec<Mark>,
    /// For each two literals, 0 if they have never been true together. Otherwise it is one more than the longest time for
    /// which they have been, in microseconds.
    pub(crate) together: Vec<u32>,
    /// For each command that has risen, and each other one, the time since that has fallen.
    pub(crate) gaps: Vec<Vec<Extent>>,
    /// By how much times may be wrong, and how much time it covers, in nanoseconds.
    pub(crate) slack: u64,
    pub(crate) duration: u64,
    pub(crate) has_cold_start: bool,
    pub(crate) steps: u64,
}

/// Where two literals of different flags are in [`Experience::together`].
pub(crate) fn pair_index(one: usize, other: usize) -> usize {
    one.max(other) * (one.max(other) - 1) / 2 + one.min(other)
}

/// The data port of a name that [`Experience`] has.
pub(crate) fn data_port(plant: &Plant, name: &str) -> Option<Port> {
    plant.flat().port(name, &[PortKind::Output, PortKind::Input]).ok()
}

pub(crate) fn event_port(plant: &Plant, name: &str) -> Option<Port> {
    plant.flat().port(name, &[PortKind::EventOutput, PortKind::EventInput]).ok()
}

impl Experience {
    /// No experience yet, of the ports on a list.
    pub fn new(plant: &Plant, list: &Watchlist) -> Experience {
        let name = |port: &Port| plant.flat().port_name(*port);
        let literals = 2 * (list.commands.len() + list.sensors.len());
        let flag = |is_command: bool| {
            move |port: &Port| Flag {
                name: name(port),
                is_command,
                phases: Default::default(),
                totals: [0; 2],
                at_rises: Set::new(literals, true),
                carrier: None,
                is_repeated: [false; 2],
            }
        };
        let marks = literals + list.events.len();
        let mark = Mark {
            count: 0,
            between: Set::new(marks, true),
            preceded_by: Set::new(marks, false),
            first_step: 0,
            last_step: 0,
            responses: Vec::new(),
        };
        Experience {
            flags: list.commands.iter().map(flag(true)).chain(list.sensors.iter().map(flag(false))).collect(),
            numbers: list.numbers.iter().map(|port| Number { name: name(port), ..Number::default() }).collect(),
            events: list.events.iter().map(|(event, is_command)| (name(event), *is_command)).collect(),
            marks: vec![mark; marks],
            together: vec![0; literals * literals.saturating_sub(1) / 2],
            gaps: vec![Vec::new(); list.commands.len()],
            slack: 0,
            duration: 0,
            has_cold_start: false,
            steps: 0,
        }
    }

    /// The experience as bytes, to send or to keep.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Reads what [`Self::encode`] gave. `None` if it is anything else.
    pub fn decode(bytes: &[u8]) -> Option<Experience> {
        serde_json::from_slice(bytes).ok().filter(Experience::is_whole)
    }

    fn is_whole(&self) -> bool {
        let (literals, marks) = (2 * self.flags.len(), self.marks.len());
        let fits = |set: &Set, size: usize| set.0.len() == size.div_ceil(64);
        let is_whole = |mark: &Mark| {
            fits(&mark.between, marks)
                && fits(&mark.preceded_by, marks)
                && mark.responses.iter().all(|response| response.then < marks)
        };
        marks == literals + self.events.len()
            && self.together.len() == literals * literals.saturating_sub(1) / 2
            && self
                .flags
                .iter()
                .enumerate()
                .all(|(at, flag)| fits(&flag.at_rises, literals) && flag.is_command == (at < self.gaps.len()))
            && self.gaps.len() <= self.flags.len()
            && self.gaps.iter().all(|gaps| [0, self.gaps.len()].contains(&gaps.len()))
            && self.marks.iter().all(is_whole)
    }

    /// Whether two experiences are of the same ports.
    pub fn has_same_ports(&self, other: &Experience) -> bool {
        let names = |all: &Experience| {
            let flags = all.flags.iter().map(|flag| (flag.name.clone(), flag.is_command));
            Vec::from_iter(
                flags.chain(all.numbers.iter().map(|number| (number.name.clone(), false))).chain(all.events.clone()),
            )
        };
        names(self) == names(other)
    }

    /// How much of the plant's time it covers.
    pub fn duration(&self) -> waterbear_engine::Time {
        waterbear_engine::Time(self.duration)
    }

    /// How many changes and events it rests on.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub(crate) fn is_command(&self, mark: usize) -> bool {
        self.flags.get(mark / 2).map_or_else(|| self.events[mark - 2 * self.flags.len()].1, |flag| flag.is_command)
    }

    /// The share of its time for which a literal has been true.
    pub(crate) fn share(&self, literal: usize) -> f64 {
        let totals = self.flags[literal / 2].totals;
        totals[literal % 2] as f64 / (totals[0] as f64 + totals[1] as f64).max(1.0)
    }

    /// The longest time in nanoseconds for which two literals have been true together, if they ever have.
    pub(crate) fn longest_together(&self, one: usize, other: usize) -> Option<u64> {
        self.together[pair_index(one, other)].checked_sub(1).map(|micro| u64::from(micro) * 1000)
    }
}
