//! One device's part in handing a contract's tokens round.
//!
//! The first device keeps the [book](crate::keeper). A claim asks it for tokens, and has them until they are recalled. It
//! gives them back only once it has ended and its pins have confirmed that. No timeout ever frees a token.
//!
//! Whenever a device starts, or the view changes, the keeper begins a new book. A device that hears of a new book starts
//! nothing more with the tokens that it has, and reports each claim that may still be in effect.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::time::Duration;

use crate::at_least;
use crate::keeper::Keeper;
use crate::note::{Body, Layout, Note, Order, Stand, View};

/// How often one call goes through its claims. Blocks that answer each start with another request get no more at once.
const PASSES: usize = 64;

/// What the enforcer knows of a claim.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// The command waits for nothing but its tokens.
    pub wants: bool,
    /// The command is in effect.
    pub uses: bool,
    /// The command has been in effect since this was last asked.
    pub has_used: bool,
}

/// What the enforcer is to do with a claim's command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permit {
    /// Let it start.
    Pass,
    /// Keep it from starting.
    Hold,
    /// Keep it from starting, and take it back if it is in effect.
    Withdraw,
}

/// A device's enforcer, pins and links, as a [`Party`] uses them. Claims and devices are given by their positions.
pub trait Commands {
    /// What the enforcer knows of a claim.
    fn demand(&mut self, claim: usize) -> Demand;

    /// Whether the equipment has confirmed the present values of a claim's pins.
    fn is_confirmed(&mut self, claim: usize) -> bool;

    /// Tells the enforcer, and runs the chain that this sets off. At first every command is held.
    fn permit(&mut self, claim: usize, permit: Permit);

    /// A claim has had to wait, because others that are in effect have the tokens.
    fn refused(&mut self, claim: usize);

    /// Sends a note to a device.
    fn send(&mut self, device: usize, note: Note);
}

/// Where a claim stands on its own device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It has no tokens, and needs none.
    Idle,
    /// It has asked for tokens.
    Waiting,
    /// It has its tokens, and may start.
    Keeping,
    /// It may not start, and gives its tokens back once it has ended, its pins have confirmed that, and it has rested.
    Returning,
}

/// One of this device's claims.
#[derive(Clone, Debug)]
struct Local {
    claim: usize,
    round: u64,
    phase: Phase,
    /// The keeper's latest order in this round.
    order: Order,
    permit: Permit,
    uses: bool,
    /// Since when it has been off at the equipment.
    off_since: Option<Duration>,
    /// The round in which its refusal has been passed on.
    refused: Option<u64>,
}

impl Local {
    fn begin_round(&mut self, phase: Phase) {
        (self.round, self.phase, self.order) = (self.round.wrapping_add(1), phase, Order::Nothing);
    }

    fn allow(&mut self, permit: Permit, commands: &mut impl Commands) -> bool {
        let is_new = std::mem::replace(&mut self.permit, permit) != permit;
        if is_new {
            commands.permit(self.claim, permit);
        }
        is_new
    }

    /// Takes one step, and returns whether there was one.
    fn step(&mut self, rest: Duration, now: Duration, commands: &mut impl Commands) -> bool {
        let Demand { wants, uses, has_used } = commands.demand(self.claim);
        self.uses = uses;
        self.off_since = self.off_since.filter(|_| !uses && !has_used);
        let is_timed = self.phase == Phase::Returning || self.phase == Phase::Keeping && !rest.is_zero();
        if is_timed && !uses && self.off_since.is_none() {
            self.off_since = commands.is_confirmed(self.claim).then_some(now);
        }
        let permit = match (self.phase, self.order) {
            (Phase::Keeping, _) => Permit::Pass,
            (Phase::Returning, Order::Withdraw) if uses => Permit::Withdraw,
            _ => Permit::Hold,
        };
        if self.allow(permit, commands) {
            return true;
        }
        match (self.phase, self.order) {
            (Phase::Idle | Phase::Waiting, _) if uses => self.begin_round(Phase::Returning),
            (Phase::Idle, _) if wants => self.begin_round(Phase::Waiting),
            (Phase::Waiting, _) if !wants => self.phase = Phase::Idle,
            (Phase::Waiting, Order::Keep | Order::Return) => (self.phase, self.off_since) = (Phase::Keeping, None),
            (Phase::Waiting, Order::Wait) if self.refused.replace(self.round) != Some(self.round) => {
                commands.refused(self.claim);
            }
            (Phase::Keeping, Order::Return | Order::Withdraw) => self.phase = Phase::Returning,
            (Phase::Returning, _) if self.rested(rest).is_some_and(|end| end <= now) => self.phase = Phase::Idle,
            _ => return false,
        }
        true
    }

    fn rested(&self, rest: Duration) -> Option<Duration> {
        self.off_since.filter(|_| self.phase == Phase::Returning).map(|since| since.saturating_add(at_least(rest)))
    }

    /// The keeper knows what it has granted, so taking a grant needs no report.
    fn stand(&self) -> (u64, Stand) {
        let stand = match self.phase {
            Phase::Idle => Stand::Idle,
            Phase::Waiting | Phase::Keeping => Stand::Wants,
            Phase::Returning if self.uses => Stand::Uses,
            Phase::Returning => Stand::Ends,
        };
        (self.round, stand)
    }
}

/// One device's part in handing a contract's tokens round.
#[derive(Clone, Debug)]
pub struct Party {
    layout: Layout,
    me: usize,
    id: u64,
    serial: u64,
    view: View,
    /// The book that it follows.
    term: Option<u64>,
    locals: Vec<Local>,
    reported: Vec<(u64, Stand)>,
    keeper: Option<Keeper>,
    /// What the keeper has last decided for each claim.
    orders: Vec<(u64, Order)>,
    /// The party and the serial of each device's latest note.
    heard: Vec<Option<(u64, u64)>>,
    /// The devices that are to get a note.
    owed: BTreeSet<usize>,
    is_due: bool,
}

impl Party {
    /// Makes the part of the device at the position `me`. `id` is a random number.
    pub fn new(layout: Layout, me: usize, id: u64) -> Party {
        let locals = layout.claims_of(me).map(|claim| Local {
            claim,
            round: id,
            phase: Phase::Returning,
            order: Order::Nothing,
            permit: Permit::Hold,
            uses: false,
            off_since: None,
            refused: None,
        });
        let (locals, heard) = (locals.collect(), vec![None; layout.devices]);
        let (serial, view, term, reported, keeper, orders, owed) = Default::default();
        let mut party =
            Party { layout, me, id, serial, view, term, locals, reported, keeper, orders, heard, owed, is_due: true };
        party.adopt(View::default());
        party
    }

    /// The position of the device that keeps the book.
    pub fn keeper(&self) -> usize {
        (0..self.me).find(|device| !self.view.off.contains(device)).unwrap_or(self.me)
    }

    /// The devices whose equipment a person has confirmed to be off.
    pub fn off(&self) -> &BTreeSet<usize> {
        &self.view.off
    }

    /// At the keeper, the devices that have tokens or have not said whether they have. Elsewhere there are none.
    pub fn debtors(&self) -> impl Iterator<Item = usize> {
        self.keeper.iter().flat_map(|keeper| keeper.debtors(&self.layout)).filter(|device| !self.off().contains(device))
    }

    /// Each of this device's claims: its position, and where it stands.
    pub fn claims(&self) -> impl Iterator<Item = (usize, Phase)> {
        self.locals.iter().map(|local| (local.claim, local.phase))
    }

    /// A person has confirmed that another device's equipment is off, and stays so. The device takes part again once it hears
    /// of that.
    pub fn confirm_off(&mut self, device: usize) {
        let mut view = View { number: self.view.number.saturating_add(1), ..self.view.clone() };
        if device != self.me && device < self.layout.devices && view.off.insert(device) {
            self.adopt(view);
        }
    }

    fn adopt(&mut self, mut view: View) {
        if view.off.remove(&self.me) {
            view.number = view.number.saturating_add(1);
        }
        self.view = view;
        self.begin_anew();
    }

    /// Follows no book, or a new one of its own, and tells all others.
    fn begin_anew(&mut self) {
        self.serial += 1;
        let term = Some(self.id.wrapping_add(self.serial)).filter(|_| self.keeper() == self.me);
        self.keeper = term.map(|term| Keeper::new(&self.layout, &self.view, term));
        self.orders = vec![(0, Order::Nothing); self.layout.claims.len()];
        self.owed = (0..self.layout.devices).filter(|device| *device != self.me).collect();
        self.follow(term);
    }

    /// No order that has been given so far fits any more, since each claim begins a new round.
    fn follow(&mut self, term: Option<u64>) {
        for local in &mut self.locals {
            local.begin_round(if local.phase == Phase::Keeping { Phase::Returning } else { local.phase });
        }
        self.term = term;
        self.owed.extend(Some(self.keeper()).filter(|keeper| *keeper != self.me));
        self.reported.clear();
        self.is_due = true;
    }

    fn obey(&mut self, orders: &[(u64, Order)]) {
        for (local, (_, order)) in
            self.locals.iter_mut().zip(orders).filter(|(local, (round, _))| local.round == *round)
        {
            local.order = *order;
        }
    }

    /// Takes a note from the device at a position. Nothing is done about it until [`Self::advance`].
    pub fn hear(&mut self, from: usize, note: Note, now: Duration) {
        let fits = match &note.body {
            Body::Greeting => true,
            Body::Report(report) => report.len() == self.layout.claims_of(from).count(),
            Body::Orders(orders) => orders.len() == self.locals.len(),
        };
        let Some(heard) = self.heard.get_mut(from).filter(|_| fits && from != self.me) else { return };
        if heard.is_some_and(|(party, serial)| party == note.party && serial >= note.serial) {
            return;
        }
        self.is_due = true;
        match heard.replace((note.party, note.serial)) {
            Some((party, _)) if party == note.party => {}
            // This book may be out of date, in a way that the device which has restarted has forgotten.
            Some(_) if self.keeper.is_some() => self.begin_anew(),
            _ => _ = self.owed.insert(from),
        }
        if note.view > self.view {
            self.adopt(note.view.clone());
        }
        let is_from_keeper = from == self.keeper();
        match (note.view.cmp(&self.view), note.body, &mut self.keeper) {
            (Ordering::Equal, Body::Report(report), Some(keeper)) if keeper.term == note.term => {
                keeper.hear(&self.layout, from, &report, now);
            }
            (Ordering::Equal, Body::Orders(orders), None) if is_from_keeper => {
                if self.term != Some(note.term) {
                    self.follow(Some(note.term));
                }
                self.obey(&orders);
            }
            (Ordering::Equal, Body::Greeting | Body::Orders(_), _) | (Ordering::Equal, _, None) => {}
            _ => _ = self.owed.insert(from),
        }
    }

    /// When it has something to do by itself.
    pub fn deadline(&self) -> Option<Duration> {
        let rests = self.locals.iter().filter_map(|local| local.rested(self.layout.claims[local.claim].rest));
        let keeper = self.keeper.as_ref().and_then(|keeper| keeper.deadline);
        rests.chain(keeper).chain(self.is_due.then_some(Duration::ZERO)).min()
    }

    /// Whether [`Self::advance`] has nothing to do, given which claims want tokens. That is the case while a command comes and
    /// goes with the tokens that it has.
    #[inline]
    pub fn is_calm(&self, wants: impl Fn(usize) -> bool) -> bool {
        let is_calm = |local: &Local| match local.phase {
            Phase::Idle => !wants(local.claim),
            Phase::Keeping => self.layout.claims[local.claim].rest.is_zero(),
            Phase::Waiting | Phase::Returning => false,
        };
        !self.is_due
            && self.keeper.as_ref().is_none_or(|keeper| keeper.deadline.is_none())
            && self.locals.iter().all(is_calm)
    }

    /// Does all that can be done now. It must be called after each chain, each note and each confirmation of a pin.
    pub fn advance(&mut self, now: Duration, commands: &mut impl Commands) {
        let mut has_news = std::mem::take(&mut self.is_due);
        for pass in 0.. {
            if pass == PASSES {
                self.is_due = true;
                return;
            }
            let mut has_stepped = false;
            for local in &mut self.locals {
                has_stepped |= local.step(self.layout.claims[local.claim].rest, now, commands);
            }
            if !has_stepped && !self.report(std::mem::take(&mut has_news), now) {
                break;
            }
        }
        for device in std::mem::take(&mut self.owed) {
            self.serial += 1;
            let body = match &self.keeper {
                Some(_) => Body::Orders(self.layout.claims_of(device).map(|claim| self.orders[claim]).collect()),
                None if device == self.keeper() => Body::Report(self.reported.clone()),
                None => Body::Greeting,
            };
            let term = self.term.unwrap_or_default();
            commands.send(device, Note { view: self.view.clone(), party: self.id, serial: self.serial, term, body });
        }
    }

    /// Tells the keeper where the claims stand. Returns whether that is this device, and it has decided anew.
    fn report(&mut self, has_news: bool, now: Duration) -> bool {
        let is_changed = !self.locals.iter().map(Local::stand).eq(self.reported.iter().copied());
        if is_changed {
            self.reported = self.locals.iter().map(Local::stand).collect();
        }
        let Some(keeper) = &mut self.keeper else {
            self.owed.extend(is_changed.then_some(self.keeper()));
            return false;
        };
        if !is_changed && !has_news && keeper.deadline.is_none_or(|deadline| now < deadline) {
            return false;
        }
        keeper.hear(&self.layout, self.me, &self.reported, now);
        let earlier = std::mem::replace(&mut self.orders, keeper.decide(&self.layout, now));
        let news = self.layout.claims.iter().zip(self.orders.iter().zip(earlier));
        let told = news.filter(|(_, (order, before))| *order != before && order.1 != Order::Nothing);
        self.owed.extend(told.map(|(claim, _)| claim.device).filter(|device| *device != self.me));
        self.obey(&Vec::from_iter(self.layout.claims_of(self.me).map(|claim| self.orders[claim])));
        true
    }
}
