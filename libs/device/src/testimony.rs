//! Stamps the events that goals across devices read, and brings them to the device that watches those.

use std::sync::Arc;

use waterbear_coordinate::{Clock, Sighting, Sightings, Stream};
use waterbear_engine::{Machine, Sent, Time};

use crate::message::{Message, Word, digest};
use crate::watch::{Circle, Watch};
use crate::wiring::Surroundings;

/// How often a device says that nothing has happened.
const HEARTBEAT: Time = Time(100_000_000);
/// The topic of a word that has only a stamp.
const CLOCK: u64 = 0;

struct Seat {
    circle: Arc<Circle>,
    stream: Stream,
    watch: Option<Watch>,
}

#[derive(Default)]
pub(crate) struct Testimony {
    clock: Clock,
    seats: Vec<Seat>,
    /// Events that go to other devices can carry a cause from one of a goal's devices to another.
    stamps_events: bool,
    next_heartbeat: Time,
    /// The clock's leaps when the streams began, and a number for the next.
    leaps: u64,
    streams: u64,
}

impl Testimony {
    pub(crate) fn new(incarnation: u64, epoch: u64) -> Testimony {
        Testimony { clock: Clock::new(epoch), streams: incarnation, ..Testimony::default() }
    }

    fn stream(&mut self, circle: &Circle, since: u64, machine: &Machine) -> Stream {
        self.streams = digest(&self.streams.to_string());
        Stream::new(self.streams, since, machine.words_of(&circle.ports[circle.me]))
    }

    /// Takes up a version's circles. One that is unchanged goes on. `is_cold` says that nothing has run yet.
    pub(crate) fn follow(&mut self, circles: Option<&[Arc<Circle>]>, machine: &Machine, is_cold: bool) {
        let mut earlier = std::mem::take(&mut self.seats);
        self.stamps_events = circles.is_some();
        for circle in circles.unwrap_or_default().iter().cloned() {
            let seat = match earlier.iter().position(|seat| seat.circle.topic == circle.topic) {
                Some(position) => Seat { circle, ..earlier.swap_remove(position) },
                None => {
                    let since = if is_cold { 0 } else { self.clock.promise(machine.now().0) };
                    Seat { stream: self.stream(&circle, since, machine), watch: Watch::new(&circle), circle }
                }
            };
            self.seats.push(seat);
        }
    }

    pub(crate) fn stamp(&mut self, now: Time) -> u64 {
        self.clock.stamp(now.0)
    }

    /// The position of the step that is due in the `order` of this name, once that is known at a stamp or later. It is the
    /// first if this device watches no such goal.
    pub(crate) fn due(&self, name: &str, stamp: u64) -> Option<u64> {
        let mut watches = self.seats.iter().flat_map(|seat| &seat.watch);
        watches.find_map(|watch| watch.due(name, stamp)).unwrap_or(Some(0))
    }

    /// A message with the present stamp.
    pub(crate) fn message(&mut self, now: Time, topic: u64, word: Word) -> Message {
        Message::Goal { topic, stamp: self.clock.stamp(now.0), word }
    }

    /// What must go down a link before an event does.
    pub(crate) fn herald(&mut self, now: Time) -> Option<Message> {
        self.stamps_events.then(|| self.message(now, CLOCK, Word::Clock))
    }

    pub(crate) fn note(&mut self, event: &Sent) {
        for Seat { circle, stream, .. } in &mut self.seats {
            if let Some(position) = circle.events.iter().position(|(read, _)| *read == event.port) {
                stream.note(Sighting {
                    stamp: self.clock.stamp(event.time.0),
                    event: position as u32,
                    words: event.words(),
                });
            }
        }
    }

    pub(crate) fn hear_stamp(&mut self, stamp: u64, now: Time) {
        self.clock.hear(stamp, now.0);
    }

    pub(crate) fn hear(
        &mut self,
        (from, topic): (&str, u64),
        stretch: Sightings,
        now: Time,
        outside: &mut impl Surroundings,
    ) {
        if let Some(Seat { circle, watch: Some(watch), .. }) =
            self.seats.iter_mut().find(|seat| seat.circle.topic == topic)
            && let Some(device) = circle.devices.iter().position(|device| device == from)
        {
            watch.merge.hear(device, stretch);
            watch.judge(now, outside);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        (!self.seats.is_empty()).then_some(self.next_heartbeat)
    }

    /// Between two chains, sends what has been seen. The watching device answers with its clock, so that the two agree.
    pub(crate) fn speak(&mut self, machine: &Machine, outside: &mut impl Surroundings) {
        let now = machine.now();
        let has_leapt = std::mem::replace(&mut self.leaps, self.clock.leaps()) != self.leaps;
        if self.seats.is_empty() || now < self.next_heartbeat && !has_leapt {
            return;
        }
        self.next_heartbeat = Time(now.0.saturating_add(HEARTBEAT.0));
        let until = self.clock.promise(now.0);
        for position in 0..self.seats.len() {
            let circle = self.seats[position].circle.clone();
            if has_leapt {
                self.seats[position].stream = self.stream(&circle, until, machine);
            }
            let Seat { stream, watch, .. } = &mut self.seats[position];
            let stretch = stream.cut(until, machine.words_of(&circle.ports[circle.me]));
            if let Some(watch) = watch {
                watch.merge.hear(circle.me, stretch);
                watch.judge(now, outside);
                circle.devices[1..]
                    .iter()
                    .for_each(|device| _ = outside.post(device, self.message(now, CLOCK, Word::Clock)));
            } else {
                outside.post(&circle.devices[0], self.message(now, circle.topic, Word::Sightings(stretch)));
            }
        }
    }

    /// Each goal that this device watches and whether it is violated, as far as that is known.
    pub(crate) fn goals(&self, now: Time) -> impl Iterator<Item = (&str, bool)> {
        let stamp = self.clock.clone().stamp(now.0);
        self.seats.iter().flat_map(|seat| &seat.watch).flat_map(move |watch| watch.goals(stamp))
    }
}
