//! Joins a device's part of a contract that spans devices to the other parts: it sets the enforcer's flags by the tokens and
//! turns that the device has, and by the word that it gets.

use std::collections::BTreeSet;
use std::time::Duration;

use waterbear_coordinate::{Claim, Layout, Party, Phase, Watchdog};
use waterbear_enforce::{Enforcer, Flag};
use waterbear_engine::{Machine, Program, Time};

use crate::device::Core;
use crate::hands::{Hands, Place};
use crate::message::{Word, digest};
use crate::sequencer::{Sequencer, Turn};
use crate::wiring::Surroundings;

/// Where the tokens of one contract are, as far as one device knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tokens {
    /// The contract's name.
    pub contract: String,
    /// The device that keeps the book of tokens, if the contract has a share.
    pub keeper: String,
    /// At the keeper, the devices that have tokens or have not said whether they have.
    pub debtors: Vec<String>,
    /// The devices whose equipment a person has confirmed to be off.
    pub off: Vec<String>,
    /// Each of this device's claims: its name, where it stands, and whether it is in effect.
    pub claims: Vec<(String, Phase, bool)>,
    /// Each of this device's steps that is due or waits.
    pub steps: Vec<(String, Turn)>,
}

fn duration(time: Time) -> Duration {
    Duration::from_nanos(time.0)
}

fn time(duration: Duration) -> Time {
    Time(duration.as_nanos().try_into().unwrap_or(u64::MAX))
}

/// A device's end of a watchdog.
enum End {
    Listener(Watchdog),
    /// With the question that it has not answered.
    Witness(Option<(u64, Time)>),
}

/// How a contract comes to be in force on a device, which decides whether its watchdogs count as fed.
#[derive(Clone, Copy)]
pub(crate) enum Arrival {
    ColdStart,
    /// They count as fed at this moment, so that a command is not taken back for the time of one question.
    SwitchedIn(Time),
    /// It is split in another way from this moment on, and its enforcer's flags say whether they were fed.
    Moved(Time),
}

pub(crate) struct Coordinator {
    pub(crate) hash: String,
    id: u64,
    place: Place,
    party: Option<Party>,
    /// Each with its watchdog's position.
    ends: Vec<(usize, End)>,
    sequencers: Vec<Sequencer>,
}

impl Coordinator {
    /// `None` for a contract that lies on one device. `id` is a random number.
    pub(crate) fn new(enforcer: &Enforcer, id: u64, arrival: Arrival, machine: &Machine) -> Option<Coordinator> {
        let (coordination, here) = (enforcer.automaton.coordination()?.clone(), &enforcer.device);
        let devices = Vec::from_iter(BTreeSet::from_iter(coordination.claims.iter().map(|claim| claim.device.clone())));
        let place = |name: &String| devices.iter().position(|device| device == name);
        let claims = coordination.claims.iter().map(|claim| Claim {
            device: place(&claim.device).unwrap_or_default(),
            takes: claim.takes.clone(),
            rest: duration(claim.rest),
            is_on_at_rest: claim.is_on_at_rest,
        });
        let layout = Layout { devices: devices.len(), sizes: coordination.sizes.clone(), claims: claims.collect() };
        let party = place(here).map(|me| Party::new(layout, me, id));
        let mut ends = Vec::new();
        for (position, watchdog) in coordination.watchdogs.iter().enumerate() {
            let listener = Watchdog::new(duration(watchdog.time));
            ends.extend((watchdog.listener == *here).then_some((position, End::Listener(listener))));
            ends.extend((watchdog.witness == *here).then_some((position, End::Witness(None))));
        }
        let rules = (0..coordination.claims.len() + coordination.steps().count())
            .map(|claim| enforcer.automaton.rule_of(claim))
            .collect();
        let (name, topic, (position, addresses, wants)) =
            (enforcer.name().to_owned(), digest(&enforcer.hash), Default::default());
        let sequencers = coordination.sequences.iter().enumerate().filter_map(|sequence| {
            Sequencer::new(sequence, here, Self::topic(topic, coordination.watchdogs.len() + sequence.0), id)
        });
        let sequencers = sequencers.collect();
        let place = Place { name, topic, coordination, devices, rules, position, addresses, wants };
        let mut coordinator = Coordinator { hash: enforcer.hash.clone(), id, place, party, ends, sequencers };
        coordinator.locate(machine.program());
        for (position, end) in &mut coordinator.ends {
            let flag = coordinator.place.addresses.get(&Flag::Deaf(*position));
            match (end, arrival) {
                (End::Listener(listener), Arrival::SwitchedIn(now)) => listener.confirm(duration(now)),
                (End::Listener(listener), Arrival::Moved(now)) if flag.is_some_and(|at| machine.memory()[*at] == 0) => {
                    listener.relieve(duration(now));
                }
                _ => {}
            }
        }
        Some(coordinator)
    }

    /// Takes its pins from a new version's enforcers, where they can be other blocks. Returns whether it is among them.
    pub(crate) fn renew(&mut self, enforcers: &[Enforcer]) -> bool {
        let same = enforcers.iter().find(|enforcer| enforcer.hash == self.hash);
        same.and_then(|enforcer| enforcer.automaton.coordination())
            .inspect(|next| self.place.coordination.clone_from(next))
            .is_some()
    }

    /// Goes on with the turns of contracts that have just been taken out.
    pub(crate) fn succeed(&mut self, earlier: &[Coordinator]) {
        for Coordinator { sequencers, place, .. } in earlier {
            for old in sequencers {
                let old = (old, &place.coordination.sequences[..]);
                self.sequencers.iter_mut().for_each(|new| new.succeed(&self.place.coordination.sequences, old));
            }
        }
    }

    /// Finds its enforcer in a program.
    pub(crate) fn locate(&mut self, program: &Program) {
        let Place { name, coordination, position, addresses, wants, .. } = &mut self.place;
        *position = program.enforcer(name).unwrap_or_default();
        let address = |flag: Flag| Some((flag, flag.address(program, *position)?));
        *addresses = coordination.flags().filter_map(address).collect();
        *wants = (0..coordination.claims.len())
            .map(|claim| addresses.get(&Flag::Wants(claim)).copied().unwrap_or_default())
            .collect();
    }

    /// At a cold start, no watchdog has been fed.
    pub(crate) fn deafen(&self, machine: &mut Machine) {
        let flags = self.ends.iter().filter_map(|(position, _)| self.place.addresses.get(&Flag::Deaf(*position)));
        flags.for_each(|address| machine.set_flag(*address, true));
    }

    /// The topic of a watchdog, or after those of a sequence.
    fn topic(topic: u64, position: usize) -> u64 {
        topic.wrapping_add(1 + position as u64)
    }

    /// Takes a word, if it is on one of its topics.
    pub(crate) fn hear(&mut self, (from, topic): (&str, u64), word: &Word, now: Time) {
        let Place { topic: first, devices, coordination, .. } = &self.place;
        if let (Word::Tokens(note), Some(party), true) = (word, &mut self.party, topic == *first) {
            devices
                .iter()
                .position(|device| device == from)
                .into_iter()
                .for_each(|from| party.hear(from, note.clone(), duration(now)));
        }
        if let (Word::Turn(note), Some(sequencer)) = (word, self.sequencers.iter_mut().find(|one| one.topic == topic)) {
            sequencer.hear(from, *note);
        }
        for (position, end) in self.ends.iter_mut().filter(|(position, _)| Self::topic(*first, *position) == topic) {
            let watchdog = &coordination.watchdogs[*position];
            match (end, word) {
                (End::Witness(open), &Word::Question { asker, at }) if from == watchdog.listener => {
                    *open = Some((asker, at))
                }
                (End::Listener(listener), &Word::Answer { asker, at })
                    if from == watchdog.witness && asker == self.id && at <= now =>
                {
                    listener.confirm(duration(at));
                }
                _ => {}
            }
        }
    }

    pub(crate) fn confirm_off(&mut self, device: &str) -> Option<String> {
        self.party.as_mut()?.confirm_off(self.place.devices.iter().position(|other| other == device)?);
        Some(self.place.name.clone())
    }

    /// A switch holds the chains that its enforcer could start.
    fn is_held(&self, core: &Core) -> bool {
        let events = || &core.machine.program().attachment(self.place.position).events;
        core.traffic.held.as_ref().is_some_and(|held| events().iter().any(|event| held[event.block.index()]))
    }

    pub(crate) fn deadline(&self, core: &Core) -> Option<Time> {
        let listeners = self.ends.iter().filter_map(|(_, end)| match end {
            End::Listener(watchdog) => Some(watchdog.deadline(duration(core.machine.now()))),
            End::Witness(_) => None,
        });
        let deadlines = listeners.chain(self.party.as_ref().and_then(Party::deadline)).map(time);
        deadlines.chain(self.sequencers.iter().filter_map(Sequencer::deadline)).min().filter(|_| !self.is_held(core))
    }

    /// Does all that is due. It is called between any two chains, so it is quick when nothing is.
    #[inline]
    pub(crate) fn advance(&mut self, core: &mut Core, outside: &mut impl Surroundings) {
        let wants = |claim: usize| core.machine.memory()[self.place.wants[claim]] != 0;
        let has_only_tokens = self.ends.is_empty() && self.sequencers.is_empty();
        if !(has_only_tokens && self.party.as_ref().is_none_or(|party| party.is_calm(wants)) || self.is_held(core)) {
            self.act(core, outside);
        }
    }

    fn act(&mut self, core: &mut Core, outside: &mut impl Surroundings) {
        let (now, place) = (core.now(), &self.place);
        let hands = &mut Hands { place, core, outside };
        for (position, end) in &mut self.ends {
            let (ends, topic) = (&place.coordination.watchdogs[*position], Self::topic(place.topic, *position));
            match end {
                End::Listener(watchdog) => {
                    if watchdog.asks(duration(now)) {
                        hands.post(&ends.witness, topic, Word::Question { asker: self.id, at: now });
                    }
                    let is_deaf = !watchdog.is_fed(duration(now));
                    if hands.flag(Flag::Deaf(*position)) != is_deaf {
                        hands.set(Flag::Deaf(*position), is_deaf);
                        hands.settle();
                    }
                }
                End::Witness(open) => {
                    if let Some((asker, at)) = open.take_if(|_| hands.flag(Flag::Seen(*position))) {
                        hands.post(&ends.listener, topic, Word::Answer { asker, at });
                    }
                }
            }
        }
        self.sequencers.iter_mut().for_each(|sequencer| sequencer.advance(now, hands));
        if let Some(party) = &mut self.party {
            party.advance(duration(now), hands);
            // A step may have been waiting for its tokens.
            self.sequencers.iter_mut().for_each(|sequencer| sequencer.advance(now, hands));
        }
    }

    pub(crate) fn tokens(&self, memory: &[u64]) -> Option<Tokens> {
        let (party, Place { name, devices, coordination, addresses, .. }) = (self.party.iter(), &self.place);
        let uses = |claim| addresses.get(&Flag::Uses(claim)).is_some_and(|address| memory[*address] != 0);
        let claims = party.clone().flat_map(Party::claims);
        (self.party.is_some() || !self.sequencers.is_empty()).then(|| Tokens {
            contract: name.clone(),
            keeper: party.clone().map(|party| &*devices[party.keeper()]).collect(),
            debtors: party.clone().flat_map(Party::debtors).map(|device| devices[device].clone()).collect(),
            off: party.flat_map(Party::off).filter_map(|device| devices.get(*device).cloned()).collect(),
            claims: claims
                .map(|(claim, phase)| (coordination.claims[claim].name.clone(), phase, uses(claim)))
                .collect(),
            steps: self.sequencers.iter().flat_map(|sequencer| sequencer.turns(&coordination.sequences)).collect(),
        })
    }
}
