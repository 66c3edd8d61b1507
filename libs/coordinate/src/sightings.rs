//! Brings the events that a goal reads to the device that watches it, and puts them into the order of their stamps.

use std::collections::VecDeque;

/// The most events of one device that wait for a link, or for word from the other devices, and the most words of data in them
/// (8 MiB). Any more leave a gap.
const MAX_EVENTS: usize = 1 << 16;
const MAX_WORDS: usize = 1 << 20;

/// Whether events with so many words each are more than may wait.
fn are_too_many(sizes: impl Iterator<Item = usize>) -> bool {
    let (events, words) = sizes.fold((0, 0), |(events, words), size| (events + 1, words + size));
    events > MAX_EVENTS || words > MAX_WORDS
}

/// An event that a goal reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// When it came.
    pub stamp: u64,
    /// Its position among the events that the goals read.
    pub event: u32,
    /// Its data.
    pub words: Vec<u64>,
}

/// All that one device has seen in a stretch of time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sightings {
    /// A random number for all stretches that follow each other.
    pub stream: u64,
    /// The stamp at which the stretch begins. It is 0 at a cold start, before which nothing has changed.
    pub since: u64,
    /// The values that the goals read on the device then.
    pub values: Vec<u64>,
    /// The events since.
    pub events: Vec<Sighting>,
    /// The stamp at which the stretch ends, and the next begins.
    pub until: u64,
}

impl Sightings {
    /// Adds the next stretch to one that has not been sent. Where that leaves a gap, only the newer stays.
    pub fn absorb(&mut self, newer: Sightings) {
        let sizes = self.events.iter().chain(&newer.events).map(|event| event.words.len());
        if (newer.stream, newer.since) == (self.stream, self.until) && !are_too_many(sizes) {
            self.events.extend(newer.events);
            self.until = newer.until;
        } else {
            *self = newer;
        }
    }
}

/// The stretch that a device is noting down.
#[derive(Clone, Debug)]
pub struct Stream(Sightings);

impl Stream {
    /// Begins with these values. `id` is a random number.
    pub fn new(id: u64, since: u64, values: Vec<u64>) -> Stream {
        Stream(Sightings { stream: id, since, values, ..Sightings::default() })
    }

    /// Notes an event.
    pub fn note(&mut self, sighting: Sighting) {
        self.0.events.push(sighting);
    }

    /// Ends the stretch, and begins the next with the present values.
    pub fn cut(&mut self, until: u64, values: Vec<u64>) -> Sightings {
        let next = Stream::new(self.0.stream, until, values);
        Sightings { until, ..std::mem::replace(self, next).0 }
    }
}

/// What comes next from one device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// The device has these values, and is heard from here on.
    Values(Vec<u64>),
    /// An event, by its position among those that the goals read, with its data.
    Event(u32, Vec<u64>),
    /// It is not known what the device did from here on.
    Gap,
}

#[derive(Clone, Debug, Default)]
struct Source {
    stream: Option<u64>,
    until: u64,
    /// If the first stream that was heard began with a cold start, the stamp of its first word.
    cold_start: Option<u64>,
    items: VecDeque<(u64, Item)>,
}

/// Puts several devices' events into one order.
#[derive(Clone, Debug)]
pub struct Merge(Vec<Source>);

impl Merge {
    /// Makes a merge for so many devices, none of which has been heard.
    pub fn new(devices: usize) -> Merge {
        Merge(vec![Source::default(); devices])
    }

    /// Takes a stretch from the device at a position.
    pub fn hear(&mut self, device: usize, stretch: Sightings) {
        let Some(source) = self.0.get_mut(device) else { return };
        let mut end = source.until;
        let size = |(_, item): &(u64, Item)| match item {
            Item::Values(words) | Item::Event(_, words) => words.len(),
            Item::Gap => 0,
        };
        if are_too_many(source.items.iter().map(size)) {
            (source.stream, end) = (None, source.items[0].0);
            source.items.clear();
        }
        // A device that has restarted was not heard from its end to its start, which is no later than its first word.
        let first_word = stretch.events.first().map_or(stretch.until, |event| event.stamp);
        let since = if stretch.since == 0 && end != 0 { first_word } else { stretch.since };
        if end == 0 {
            source.cold_start = (stretch.since == 0).then_some(first_word);
        }
        if source.stream.replace(stretch.stream) != Some(stretch.stream) || stretch.since != end {
            source.items.extend([(end, Item::Gap), (since.max(end), Item::Values(stretch.values))]);
        }
        let events = stretch.events.into_iter();
        source.items.extend(events.map(|Sighting { stamp, event, words }| (stamp, Item::Event(event, words))));
        source.until = stretch.until;
        if end == 0 && self.frontier() > 0 {
            self.doubt_cold_starts();
        }
    }

    /// If some device had been running when it was first heard, each other may have had an earlier life that nobody has heard of.
    fn doubt_cold_starts(&mut self) {
        let are_all_cold = self.0.iter().all(|source| source.cold_start.is_some());
        for source in self.0.iter_mut().filter(|_| !are_all_cold) {
            if let (Some(start), Some((stamp @ 0, Item::Values(_)))) = (source.cold_start, source.items.get_mut(1)) {
                *stamp = start;
            }
        }
    }

    /// The stamp up to which every device has been heard.
    pub fn frontier(&self) -> u64 {
        self.0.iter().map(|source| source.until).min().unwrap_or_default()
    }

    /// The next item up to the frontier, with its stamp and its device's position.
    pub fn pop(&mut self) -> Option<(u64, usize, Item)> {
        let heads = self.0.iter().enumerate().filter_map(|(device, source)| Some((source.items.front()?.0, device)));
        let frontier = self.frontier();
        let (stamp, device) = heads.min().filter(|(stamp, _)| *stamp <= frontier && frontier > 0)?;
        Some((stamp, device, self.0[device].items.pop_front()?.1))
    }
}
