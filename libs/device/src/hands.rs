//! How an agent reaches the enforcer, the pins and the links of a contract that spans devices.

use std::collections::HashMap;

use waterbear_coordinate::{Commands, Demand, Note, Permit};
use waterbear_enforce::{Coordination, Flag};
use waterbear_engine::Intervention;
use waterbear_model::BlockId;

use crate::device::Core;
use crate::message::Word;
use crate::wiring::Surroundings;

/// A contract's enforcer in the program that runs.
pub(crate) struct Place {
    pub(crate) name: String,
    pub(crate) topic: u64,
    pub(crate) coordination: Coordination,
    /// The devices that have claims.
    pub(crate) devices: Vec<String>,
    /// The rule of each claim and each step that is this device's.
    pub(crate) rules: Vec<Option<usize>>,
    pub(crate) position: usize,
    pub(crate) addresses: HashMap<Flag, usize>,
    /// Those of each claim's [`Flag::Wants`], which are read after every chain.
    pub(crate) wants: Vec<usize>,
}

pub(crate) struct Hands<'a, S> {
    pub(crate) place: &'a Place,
    pub(crate) core: &'a mut Core,
    pub(crate) outside: &'a mut S,
}

impl<S: Surroundings> Hands<'_, S> {
    pub(crate) fn flag(&self, flag: Flag) -> bool {
        self.place.addresses.get(&flag).is_some_and(|address| self.core.machine.memory()[*address] != 0)
    }

    pub(crate) fn set(&mut self, flag: Flag, value: bool) {
        self.set_word(flag, value.into());
    }

    pub(crate) fn set_word(&mut self, flag: Flag, word: u64) {
        self.place.addresses.get(&flag).into_iter().for_each(|address| self.core.machine.set_word(*address, word));
    }

    /// Lets the enforcer act on its flags.
    pub(crate) fn settle(&mut self) {
        self.core.settle(self.place.position, self.outside);
    }

    pub(crate) fn post(&mut self, device: &str, topic: u64, word: Word) {
        self.outside.post(device, self.core.traffic.testimony.message(self.core.machine.now(), topic, word));
    }

    pub(crate) fn are_written(&mut self, pins: &[BlockId]) -> bool {
        pins.iter().all(|pin| self.outside.is_written(*pin))
    }

    /// Reports that the claim or the step whose flags have this position is held.
    pub(crate) fn report_hold(&mut self, flag: usize) {
        let intervention =
            Intervention { contract: &self.place.name, rule: self.place.rules[flag], event: None, withdraws: false };
        self.outside.intervened(self.core.machine.now(), intervention);
    }
}

impl<S: Surroundings> Commands for Hands<'_, S> {
    fn demand(&mut self, claim: usize) -> Demand {
        let [wants, uses, has_used] = [Flag::Wants, Flag::Uses, Flag::Used].map(|flag| self.flag(flag(claim)));
        self.set(Flag::Used(claim), uses);
        Demand { wants, uses, has_used }
    }

    fn is_confirmed(&mut self, claim: usize) -> bool {
        self.are_written(&self.place.coordination.claims[claim].pins)
    }

    fn permit(&mut self, claim: usize, permit: Permit) {
        self.set(Flag::Away(claim), permit != Permit::Pass);
        self.set(Flag::Evicted(claim), permit == Permit::Withdraw);
        self.settle();
    }

    fn refused(&mut self, claim: usize) {
        self.report_hold(claim);
    }

    fn send(&mut self, device: usize, note: Note) {
        self.post(&self.place.devices[device], self.place.topic, Word::Tokens(note));
    }
}
