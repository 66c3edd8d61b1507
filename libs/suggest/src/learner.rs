//! Adds the entries of recordings to an experience.

use std::collections::HashMap;

use waterbear_engine::{Observer, Sent, Time};
use waterbear_model::Port;
use waterbear_plant::Plant;
use waterbear_recording::{Entry, Kind, Preamble};
use waterbear_st::Elementary;

use crate::experience::{Experience, Response, data_port, event_port, pair_index};

/// A mark does not follow another if that has come again so often meanwhile.
const MAX_REPEATS: u8 = 3;

#[derive(Clone, Copy)]
enum Slot {
    Flag(usize),
    Number(usize, Elementary),
    Event(usize),
}

#[derive(Clone, Copy)]
struct Level {
    is_on: bool,
    since: u64,
    /// It has had the value from just then, and not perhaps for longer.
    has_changed: bool,
}

/// Adds what a plant does to an [`Experience`].
#[derive(Clone)]
pub struct Learner {
    experience: Experience,
    slots: HashMap<Port, Slot>,
    /// The names of the events that bring flags, and whether each comes only with a change.
    carriers: HashMap<Port, String>,
    changing: Vec<Option<Port>>,
    /// The flags whose values stay known in a pause.
    at_equipment: Vec<bool>,
    initial: Entry,
    now: u64,
    levels: Vec<Option<Level>>,
    /// Each number's last value, and whether that was a rise.
    values: Vec<Option<(f64, Option<bool>)>>,
    /// The step at which each mark has last come since the last break, or 0.
    last_steps: Vec<u64>,
    /// Nothing is missing since a cold start.
    is_cold: bool,
    is_paused: bool,
    /// The flags that change in the present step, and its marks.
    changes: Vec<(usize, Option<bool>)>,
    marks: Vec<usize>,
}

impl Learner {
    /// Makes a learner that goes on from an experience. `plant` has the ports that entries will name.
    pub fn new(plant: &Plant, experience: Experience) -> Learner {
        let (flat, program, literals) = (plant.flat(), &plant.program, 2 * experience.flags.len());
        let (mut slots, mut initial) = (HashMap::new(), Entry::new(Time(0), Kind::Start));
        let flags = Vec::from_iter(experience.flags.iter().map(|flag| data_port(plant, &flag.name)));
        for (at, port) in flags.iter().enumerate().filter_map(|(at, port)| Some((at, (*port)?))) {
            slots.insert(port, Slot::Flag(at));
            initial.set(port, &program.initial_words(port)[..1]);
        }
        for (at, number) in experience.numbers.iter().enumerate() {
            slots.extend(
                data_port(plant, &number.name)
                    .and_then(|port| Some((port, Slot::Number(at, program.type_of(port).elementary()?)))),
            );
        }
        for (at, (name, _)) in experience.events.iter().enumerate() {
            slots.extend(event_port(plant, name).map(|event| (event, Slot::Event(literals + at))));
        }
        let carriers = flags.iter().flatten().flat_map(|port| flat.carriers(*port));
        Learner {
            carriers: carriers.map(|event| (event, flat.port_name(event))).collect(),
            changing: flags.iter().map(|port| plant.change_of((*port)?)).collect(),
            at_equipment: flags
                .iter()
                .map(|port| port.is_some_and(|port| flat.block(port.block).ty.definition.body.is_inert()))
                .collect(),
            slots,
            initial,
            now: 0,
            levels: vec![None; flags.len()],
            values: vec![None; experience.numbers.len()],
            last_steps: vec![0; experience.marks.len()],
            is_cold: false,
            is_paused: false,
            changes: Vec::new(),
            marks: Vec::new(),
            experience,
        }
    }

    /// Begins another recording.
    pub fn begin(&mut self, preamble: &Preamble) {
        self.forget(false);
        (self.now, self.is_paused) = (0, false);
        self.experience.slack = self.experience.slack.max(preamble.slack.unwrap_or_default().0);
        if preamble.slack.is_none() && !preamble.is_mid_run {
            self.take(&self.initial.clone());
            (self.is_cold, self.experience.has_cold_start) = (true, true);
        }
    }

    /// What has been learnt, with all that is under way taken as ending now.
    pub fn experience(&self) -> Experience {
        let mut ended = self.clone();
        ended.forget(false);
        ended.experience
    }

    /// Ends all that is being timed, and forgets the values, unless they are at the equipment and are `kept`.
    fn forget(&mut self, keeps_equipment: bool) {
        let lost = (0..self.levels.len()).filter(|at| !keeps_equipment || !self.at_equipment[*at]);
        self.changes = lost.map(|at| (at, None)).collect();
        self.change_levels();
        self.values.fill(None);
        self.lose_track();
    }

    fn lose_track(&mut self) {
        for response in self.experience.marks.iter_mut().flat_map(|mark| &mut mark.responses) {
            response.wait.take().inspect(|wait| response.delays.add_part(self.now - wait.0));
        }
        self.last_steps.fill(0);
        self.is_cold = false;
    }

    /// Takes an entry whose input events and values are all there, as those of a table and of a tape are.
    pub fn take(&mut self, entry: &Entry) {
        match entry.kind {
            Kind::Trigger => {}
            Kind::Gap => self.forget(false),
            Kind::Event => self.step(entry.time, entry.events.first().copied(), &entry.events, entry.values()),
            Kind::Pause => {
                self.forget(true);
                self.is_paused = true;
            }
            Kind::LateRow | Kind::Start => {
                // The values go on, but nobody knows since when.
                let levels = Vec::from_iter(self.levels.iter().map(|level| level.map(|level| level.is_on)).enumerate());
                self.forget(false);
                (self.now, self.changes, self.is_paused) = (self.now.max(entry.time.0), levels, false);
                let given = entry.values().filter_map(|(port, words)| Some((*self.slots.get(&port)?, words)));
                for (slot, words) in Vec::from_iter(given) {
                    match slot {
                        Slot::Flag(at) => self.changes[at].1 = words.first().map(|word| *word != 0),
                        Slot::Number(at, ty) if entry.kind == Kind::LateRow => self.measure(at, ty, words),
                        _ => {}
                    }
                }
                self.change_levels();
            }
            Kind::Wait | Kind::Row => self.step(entry.time, None, &entry.events, entry.values()),
        }
    }

    fn measure(&mut self, at: usize, ty: Elementary, words: &[u64]) {
        let read = |word: &u64| match ty {
            _ if ty.is_real() => f64::from_bits(*word),
            _ if ty.is_signed() => *word as i64 as f64,
            _ => *word as f64,
        };
        let (number, last) = (&mut self.experience.numbers[at], &mut self.values[at]);
        let Some(value) = words.first().map(read) else { return *last = None };
        number.was_no_number |= !value.is_finite();
        if !value.is_finite() || last.is_some_and(|(last, _)| last == value) {
            return;
        }
        let rises = last.map(|(last, _)| value > last);
        number.turns += u64::from(last.is_some_and(|(_, rose)| rose.is_some() && rose != rises));
        number.changes += 1;
        *last = Some((value, rises));
        let [least, greatest] = number.range.unwrap_or([value; 2]);
        if (least - value).max(value - greatest) > (greatest - least) / 20.0 {
            number.grown_at = number.changes;
        }
        number.range = Some([least.min(value), greatest.max(value)]);
    }

    /// `carrier` has brought the values, unless they are a row's.
    fn step<'a>(
        &mut self,
        time: Time,
        carrier: Option<Port>,
        events: &[Port],
        values: impl Iterator<Item = (Port, &'a [u64])>,
    ) {
        self.experience.duration += time.0.saturating_sub(self.now)
            * u64::from(self.levels.iter().any(Option::is_some) || self.experience.steps > 0);
        self.now = self.now.max(time.0);
        self.changes.clear();
        self.marks.clear();
        for (port, words) in values {
            match self.slots.get(&port).copied() {
                Some(Slot::Flag(at)) => self.note_flag(at, carrier, words.first().map(|word| *word != 0)),
                Some(Slot::Number(at, ty)) => self.measure(at, ty, words),
                _ => {}
            }
        }
        let is_repeated = |event: &Port| events.iter().filter(|other| *other == event).count() > 1;
        let mut is_broken = self.changes.iter().any(|(at, value)| value.is_none() || self.levels[*at].is_none());
        for event in events {
            if let Some(Slot::Event(mark)) = self.slots.get(event) {
                is_broken |= is_repeated(event);
                self.marks.push(*mark);
            }
        }
        self.change_levels();
        if is_broken || self.is_paused && !self.marks.is_empty() {
            self.lose_track();
        }
        if !self.marks.is_empty() {
            self.experience.steps += 1;
            self.note_rises();
            self.note_order(is_broken || self.is_paused);
            self.note_responses(is_broken || self.is_paused);
        }
    }

    fn note_flag(&mut self, at: usize, carrier: Option<Port>, value: Option<bool>) {
        let (flag, earlier) = (&mut self.experience.flags[at], self.levels[at].map(|level| level.is_on));
        if earlier != value {
            self.changes.push((at, value));
        }
        let (Some(is_on), Some(was_on)) = (value, earlier) else { return };
        let name = carrier.or(self.changing[at]).and_then(|event| self.carriers.get(&event));
        if is_on != was_on {
            self.marks.push(2 * at + usize::from(is_on));
            flag.carrier = flag.carrier.take().or_else(|| name.cloned());
        }
        let is_usual = name.is_some() && (flag.carrier.is_none() || flag.carrier.as_ref() == name);
        flag.is_repeated[usize::from(is_on)] |= if is_on == was_on { is_usual } else { !is_usual };
    }

    /// Ends the phases of the flags that change, and the times for which they have been together with all others.
    fn change_levels(&mut self) {
        let (Experience { flags, together, .. }, now) = (&mut self.experience, self.now);
        for &(at, value) in &self.changes {
            let Some(level) = self.levels[at] else { continue };
            let (flag, literal) = (&mut flags[at], 2 * at + usize::from(level.is_on));
            flag.totals[literal % 2] = flag.totals[literal % 2].saturating_add(now - level.since);
            match level.has_changed && value.is_some() {
                true => flag.phases[literal % 2].add(now - level.since),
                false => flag.phases[literal % 2].add_part(now - level.since),
            }
            for (other, beside) in
                self.levels.iter().enumerate().filter_map(|(other, beside)| Some((other, (*beside)?)))
            {
                if other != at {
                    let longest = &mut together[pair_index(literal, 2 * other + usize::from(beside.is_on))];
                    *longest = u32::try_from((now - level.since.max(beside.since)) / 1000 + 1)
                        .unwrap_or(u32::MAX)
                        .max(*longest);
                }
            }
        }
        for (at, value) in self.changes.drain(..) {
            self.levels[at] = value.map(|is_on| Level { is_on, since: now, has_changed: self.levels[at].is_some() });
        }
    }

    fn note_rises(&mut self) {
        let Experience { flags, gaps, .. } = &mut self.experience;
        let commands = gaps.len();
        for at in self.marks.iter().filter(|mark| **mark % 2 == 1 && **mark < 2 * commands).map(|mark| mark / 2) {
            gaps[at].resize(commands, Default::default());
            for (other, level) in self.levels.iter().enumerate().filter_map(|(other, level)| Some((other, (*level)?))) {
                flags[at].at_rises.put(2 * other + usize::from(!level.is_on), false);
                if let Some(gap) = gaps[at].get_mut(other).filter(|_| !level.is_on && level.has_changed) {
                    gap.add(self.now - level.since);
                }
            }
        }
    }

    /// After a step that `is_broken`, nothing is known of the order.
    fn note_order(&mut self, is_broken: bool) {
        let step = self.experience.steps;
        for &at in &self.marks {
            let (mark, last) = (&mut self.experience.marks[at], self.last_steps[at]);
            mark.first_step = if mark.count == 0 { step } else { mark.first_step };
            (mark.count, mark.last_step) = (mark.count + 1, step);
            for (other, other_last) in self.last_steps.iter().enumerate() {
                if last != 0 && *other_last <= last || self.marks.contains(&other) {
                    mark.between.put(other, false);
                } else if last == 0 && self.is_cold && *other_last != 0 {
                    mark.preceded_by.put(other, true);
                }
            }
        }
        self.marks.iter().filter(|_| !is_broken).for_each(|at| self.last_steps[*at] = step);
    }

    /// Each mark that may follow one which has come for the first time. A sensor does not answer a sensor.
    fn first_responses(&self, when: usize) -> Vec<Response> {
        let (experience, literals) = (&self.experience, 2 * self.levels.len());
        let may_follow = |then: &usize| {
            (when >= literals || then / 2 != when / 2) && (experience.is_command(when) || experience.is_command(*then))
        };
        (0..experience.marks.len()).filter(may_follow).map(|then| Response { then, ..Response::default() }).collect()
    }

    fn note_responses(&mut self, is_broken: bool) {
        let (now, step) = (self.now, self.experience.steps);
        for mark in &mut self.experience.marks {
            for then in &self.marks {
                let Ok(at) = mark.responses.binary_search_by_key(then, |response| response.then) else { continue };
                let response = &mut mark.responses[at];
                if let Some((since, first_step, _)) = response.wait.take() {
                    response.delays.add(now - since);
                    response.steps = response.steps.max(step - first_step);
                }
            }
        }
        for &when in &self.marks {
            if self.experience.marks[when].count == 1 {
                self.experience.marks[when].responses = self.first_responses(when);
            }
            self.experience.marks[when].responses.retain_mut(|response| {
                // A condition that is true already is no test, and one that is not known is none either.
                let level = self.levels.get(response.then / 2);
                let is_open =
                    level.is_none_or(|level| level.is_some_and(|level| level.is_on != (response.then % 2 == 1)));
                match &mut response.wait {
                    Some((.., repeats)) => *repeats += 1,
                    None if is_broken => {}
                    None if response.then != when && self.marks.contains(&response.then) => response.delays.add(0),
                    None => response.wait = is_open.then_some((now, step, 0)),
                }
                response.wait.is_none_or(|(.., repeats)| repeats < MAX_REPEATS)
            });
        }
    }
}

/// For a [`waterbear_recording::Player`], which works out what the pins of a plain trace have got.
impl Observer for Learner {
    fn sent(&mut self, event: &Sent) {
        self.step(event.time, Some(event.port), &[event.port], event.values());
    }

    fn sampled(&mut self, event: &Sent) {
        self.sent(event);
    }
}
