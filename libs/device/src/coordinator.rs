//! Joins a device's part of a contract that spans devices to the other parts: it sets the enforcer's flags by the tokens that
//! the device has, and by the word that it gets.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use waterbear_coordinate::{Claim, Commands, Demand, Layout, Note, Party, Permit, Phase, Watchdog};
use waterbear_enforce::{Coordination, Enforcer, Flag};
use waterbear_engine::{Intervention, Machine, Program, Time};

use crate::device::Core;
use crate::message::{Word, digest};
use crate::wiring::Surroundings;

/// Where the tokens of one contract are, as far as one device knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tokens {
    /// The contract's name.
    pub contract: String,
    /// The device that keeps the book of tokens.
    pub keeper: String,
    /// At the keeper, the devices that have tokens or have not said whether they have.
    pub debtors: Vec<String>,
    /// The devices whose equipment a person has confirmed to be off.
    pub off: Vec<String>,
    /// Each of this device's claims: its name, where it stands, and whether it is in effect.
    pub claims: Vec<(String, Phase, bool)>,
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

/// A contract's enforcer in the program that runs.
struct Place {
    name: String,
    topic: u64,
    coordination: Coordination,
    /// The devices that have claims.
    devices: Vec<String>,
    /// The rule of each claim that is this device's.
    rules: Vec<Option<usize>>,
    position: usize,
    addresses: HashMap<Flag, usize>,
    /// Those of [`Flag::Wants`], which are read after every chain.
    wants: Vec<usize>,
}

/// What a [`Party`] acts on.
struct Hands<'a, S> {
    place: &'a Place,
    core: &'a mut Core,
    outside: &'a mut S,
}

impl<S: Surroundings> Hands<'_, S> {
    fn flag(&self, flag: Flag) -> bool {
        self.place.addresses.get(&flag).is_some_and(|address| self.core.machine.memory()[*address] != 0)
    }

    fn set(&mut self, flag: Flag, value: bool) {
        self.place.addresses.get(&flag).into_iter().for_each(|address| self.core.machine.set_flag(*address, value));
    }

    fn post(&mut self, device: &str, topic: u64, word: Word) {
        self.outside.post(device, self.core.traffic.testimony.message(self.core.machine.now(), topic, word));
    }
}

impl<S: Surroundings> Commands for Hands<'_, S> {
    fn demand(&mut self, claim: usize) -> Demand {
        let [wants, uses, has_used] = [Flag::Wants, Flag::Uses, Flag::Used].map(|flag| self.flag(flag(claim)));
        self.set(Flag::Used(claim), uses);
        Demand { wants, uses, has_used }
    }

    fn is_confirmed(&mut self, claim: usize) -> bool {
        self.place.coordination.claims[claim].pins.iter().all(|pin| self.outside.is_written(*pin))
    }

    fn permit(&mut self, claim: usize, permit: Permit) {
        self.set(Flag::Away(claim), permit != Permit::Pass);
        self.set(Flag::Evicted(claim), permit == Permit::Withdraw);
        self.core.settle(self.place.position, self.outside);
    }

    fn refused(&mut self, claim: usize) {
        let intervention =
            Intervention { contract: &self.place.name, rule: self.place.rules[claim], event: None, withdraws: false };
        self.outside.intervened(self.core.machine.now(), intervention);
    }

    fn send(&mut self, device: usize, note: Note) {
        self.post(&self.place.devices[device], self.place.topic, Word::Tokens(note));
    }
}

pub(crate) struct Coordinator {
    pub(crate) hash: String,
    id: u64,
    place: Place,
    party: Option<Party>,
    /// Each with its watchdog's position.
    ends: Vec<(usize, End)>,
}

impl Coordinator {
    /// `None` for a contract that lies on one device. `id` is a random number. A watchdog that is switched in counts as fed
    /// at that moment, so that a command is not taken back for the time of one question.
    pub(crate) fn new(enforcer: &Enforcer, id: u64, switched_in: Option<Time>) -> Option<Coordinator> {
        let (coordination, own) = (enforcer.automaton.coordination()?.clone(), &enforcer.device);
        let devices = Vec::from_iter(BTreeSet::from_iter(coordination.claims.iter().map(|claim| claim.device.clone())));
        let place = |name: &String| devices.iter().position(|device| device == name);
        let claims = coordination.claims.iter().map(|claim| Claim {
            device: place(&claim.device).unwrap_or_default(),
            takes: claim.takes.clone(),
            rest: duration(claim.rest),
            is_on_at_rest: claim.is_on_at_rest,
        });
        let layout = Layout { devices: devices.len(), sizes: coordination.sizes.clone(), claims: claims.collect() };
        let party = place(own).map(|me| Party::new(layout, me, id));
        let mut ends = Vec::new();
        for (position, watchdog) in coordination.watchdogs.iter().enumerate() {
            let mut listener = Watchdog::new(duration(watchdog.time));
            switched_in.into_iter().for_each(|now| listener.confirm(duration(now)));
            ends.extend((watchdog.listener == *own).then_some((position, End::Listener(listener))));
            ends.extend((watchdog.witness == *own).then_some((position, End::Witness(None))));
        }
        let rules = (0..coordination.claims.len()).map(|claim| enforcer.automaton.rule_of(claim)).collect();
        let (name, topic, (position, addresses, wants)) =
            (enforcer.name().to_owned(), digest(&enforcer.hash), Default::default());
        let place = Place { name, topic, coordination, devices, rules, position, addresses, wants };
        Some(Coordinator { hash: enforcer.hash.clone(), id, place, party, ends })
    }

    /// Takes its pins from a new version's enforcers, where they can be other blocks.
    pub(crate) fn renew(&mut self, enforcers: &[Enforcer]) {
        let own = enforcers.iter().find(|enforcer| enforcer.hash == self.hash);
        own.and_then(|enforcer| enforcer.automaton.coordination())
            .inspect(|next| self.place.coordination.clone_from(next));
    }

    /// Finds its enforcer in a program.
    pub(crate) fn locate(&mut self, program: &Program) {
        let Place { name, coordination, position, addresses, wants, .. } = &mut self.place;
        *position = program.enforcer(name).unwrap_or_default();
        let block = program.attached_block(*position);
        let address = |flag: Flag| {
            Some((flag, (program.base(block) + program.slot(block, &flag.to_string())?.variable.offset) as usize))
        };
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

    /// The topic of a watchdog.
    fn topic(topic: u64, watchdog: usize) -> u64 {
        topic.wrapping_add(1 + watchdog as u64)
    }

    /// Takes a word, if it is on one of its topics.
    pub(crate) fn hear(&mut self, (from, topic): (&str, u64), word: &Word, now: Time) {
        let Place { topic: own, devices, coordination, .. } = &self.place;
        if let (Word::Tokens(note), Some(party), true) = (word, &mut self.party, topic == *own) {
            devices
                .iter()
                .position(|device| device == from)
                .into_iter()
                .for_each(|from| party.hear(from, note.clone(), duration(now)));
        }
        for (position, end) in self.ends.iter_mut().filter(|(position, _)| Self::topic(*own, *position) == topic) {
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
        listeners.chain(self.party.as_ref().and_then(Party::deadline)).min().filter(|_| !self.is_held(core)).map(time)
    }

    /// Does all that is due. It is called between any two chains, so it is quick when nothing is.
    #[inline]
    pub(crate) fn advance(&mut self, core: &mut Core, outside: &mut impl Surroundings) {
        let wants = |claim: usize| core.machine.memory()[self.place.wants[claim]] != 0;
        if !(self.ends.is_empty() && self.party.as_ref().is_none_or(|party| party.is_calm(wants)) || self.is_held(core))
        {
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
                        hands.core.settle(place.position, hands.outside);
                    }
                }
                End::Witness(open) => {
                    if let Some((asker, at)) = open.take_if(|_| hands.flag(Flag::Seen(*position))) {
                        hands.post(&ends.listener, topic, Word::Answer { asker, at });
                    }
                }
            }
        }
        self.party.iter_mut().for_each(|party| party.advance(duration(now), hands));
    }

    pub(crate) fn tokens(&self, memory: &[u64]) -> Option<Tokens> {
        let (party, Place { name, devices, coordination, addresses, .. }) = (self.party.as_ref()?, &self.place);
        let uses = |claim| addresses.get(&Flag::Uses(claim)).is_some_and(|address| memory[*address] != 0);
        Some(Tokens {
            contract: name.clone(),
            keeper: devices[party.keeper()].clone(),
            debtors: party.debtors().map(|device| devices[device].clone()).collect(),
            off: party.off().iter().filter_map(|device| devices.get(*device).cloned()).collect(),
            claims: party
                .claims()
                .map(|(claim, phase)| (coordination.claims[claim].name.clone(), phase, uses(claim)))
                .collect(),
        })
    }
}
