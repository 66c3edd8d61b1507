//! Parties on random layouts, with equipment that lags and links that delay, judged by what the equipment has on.
//!
//! `WATERBEAR_CASES=100000 cargo test -p waterbear-coordinate` takes more seeds.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use waterbear_coordinate::{Claim, Commands, Demand, Layout, Note, Party, Permit};

const STEP: Duration = Duration::from_millis(10);

#[derive(Clone, Default)]
struct Load {
    is_asked: bool,
    is_allowed: bool,
    is_commanded: bool,
    has_been_on: bool,
    /// What its pin has yet to write, and what the equipment has.
    writes: VecDeque<bool>,
    is_on: bool,
    starts: usize,
}

impl Load {
    fn update(&mut self) {
        let next = self.is_asked && (self.is_commanded || self.is_allowed);
        if std::mem::replace(&mut self.is_commanded, next) != next {
            self.writes.push_back(next);
        }
        self.has_been_on |= next;
    }
}

#[derive(Default)]
struct Floor {
    loads: Vec<Load>,
    /// By sender, its life, and receiver. What a process has sent can arrive after its successor's notes.
    links: BTreeMap<(usize, u64, usize), VecDeque<Note>>,
    sender: (usize, u64),
    notes: usize,
    trusts_pins: bool,
}

impl Commands for Floor {
    fn demand(&mut self, claim: usize) -> Demand {
        let load = &mut self.loads[claim];
        let has_used = std::mem::replace(&mut load.has_been_on, load.is_commanded);
        Demand { wants: load.is_asked && !load.is_commanded, uses: load.is_commanded, has_used }
    }

    fn is_confirmed(&mut self, claim: usize) -> bool {
        self.trusts_pins || self.loads[claim].writes.is_empty()
    }

    fn permit(&mut self, claim: usize, permit: Permit) {
        let load = &mut self.loads[claim];
        load.is_allowed = permit == Permit::Pass;
        if permit == Permit::Withdraw && std::mem::take(&mut load.is_commanded) {
            load.writes.push_back(false);
        }
        load.update();
    }

    fn refused(&mut self, _: usize) {}

    fn send(&mut self, device: usize, note: Note) {
        self.notes += 1;
        self.links.entry((self.sender.0, self.sender.1, device)).or_default().push_back(note);
    }
}

struct Site {
    layout: Layout,
    parties: Vec<Option<(u64, Party)>>,
    floor: Floor,
    now: Duration,
    rng: Rng,
}

fn claim(device: usize, takes: &[(usize, u64)]) -> Claim {
    Claim { device, takes: takes.to_vec(), rest: Duration::ZERO, is_on_at_rest: false }
}

/// So many devices with one load each, of which `limit` may be on.
fn exclusion(devices: usize, limit: u64) -> Layout {
    Layout { devices, sizes: vec![limit], claims: (0..devices).map(|device| claim(device, &[(0, 1)])).collect() }
}

fn random_layout(rng: &mut Rng) -> Layout {
    let (devices, sizes) = (rng.usize(2..5), Vec::from_iter((0..rng.usize(1..4)).map(|_| rng.u64(1..5))));
    let claims = (0..devices + rng.usize(..3)).map(|at| {
        let first = rng.usize(..sizes.len());
        let shares = Vec::from_iter((0..sizes.len()).filter(|share| *share == first || rng.bool()));
        claim(at % devices, &Vec::from_iter(shares.into_iter().map(|share| (share, rng.u64(1..=sizes[share])))))
    });
    Layout { devices, claims: claims.collect(), sizes }
}

impl Site {
    fn new(layout: Layout, rng: Rng) -> Site {
        let floor = Floor { loads: vec![Load::default(); layout.claims.len()], ..Floor::default() };
        let mut site = Site { parties: vec![None; layout.devices], layout, floor, now: Duration::ZERO, rng };
        (0..site.layout.devices).for_each(|device| site.boot(device));
        site
    }

    fn claims(&self, device: usize) -> Vec<usize> {
        (0..self.layout.claims.len()).filter(|claim| self.layout.claims[*claim].device == device).collect()
    }

    fn advance(&mut self, device: usize) {
        if let Some((id, party)) = &mut self.parties[device] {
            self.floor.sender = (device, *id);
            party.advance(self.now, &mut self.floor);
        }
    }

    /// Its equipment stays as it is, and any of its last notes may be lost.
    fn kill(&mut self, device: usize) {
        self.parties[device] = None;
        for claim in self.claims(device) {
            let Load { is_on, starts, .. } = self.floor.loads[claim];
            self.floor.loads[claim] = Load { is_on, starts, ..Load::default() };
        }
        let sent = self.floor.links.iter_mut().filter(|((from, ..), _)| *from == device);
        sent.for_each(|(_, notes)| notes.truncate(self.rng.usize(..=notes.len())));
    }

    fn boot(&mut self, device: usize) {
        let id = self.rng.u64(..);
        self.parties[device] = Some((id, Party::new(self.layout.clone(), device, id)));
        self.claims(device).into_iter().for_each(|claim| self.floor.loads[claim].writes.push_back(false));
        self.advance(device);
    }

    fn ask(&mut self, claim: usize, is_asked: bool) {
        let device = self.layout.claims[claim].device;
        if self.parties[device].is_some() {
            self.floor.loads[claim].is_asked = is_asked;
            self.floor.loads[claim].update();
            self.advance(device);
        }
    }

    fn write(&mut self, claim: usize) {
        let load = &mut self.floor.loads[claim];
        if let Some(is_on) = load.writes.pop_front() {
            load.starts += usize::from(is_on);
            load.is_on = is_on;
            self.advance(self.layout.claims[claim].device);
        }
    }

    fn deliver(&mut self, link @ (from, _, to): (usize, u64, usize)) {
        if let (Some(note), Some((_, party))) =
            (self.floor.links.get_mut(&link).and_then(VecDeque::pop_front), &mut self.parties[to])
        {
            party.hear(from, note, self.now);
            self.advance(to);
        }
        self.floor.links.retain(|_, notes| !notes.is_empty());
    }

    fn is_overloaded(&self) -> bool {
        let on = self.layout.claims.iter().zip(&self.floor.loads).filter(|(_, load)| load.is_on);
        let takes = Vec::from_iter(on.flat_map(|(claim, _)| &claim.takes));
        let load = |share: usize| takes.iter().filter(|take| take.0 == share).map(|take| take.1).sum::<u64>();
        self.layout.sizes.iter().enumerate().any(|(share, size)| load(share) > *size)
    }

    /// Each note and each write takes one step.
    fn step(&mut self) {
        self.now += STEP;
        let waiting = Vec::from_iter(self.floor.links.iter().map(|(link, notes)| (*link, notes.len())));
        waiting.into_iter().for_each(|(link, count)| (0..count).for_each(|_| self.deliver(link)));
        (0..self.floor.loads.len()).for_each(|claim| self.write(claim));
        for device in 0..self.layout.devices {
            if self.parties[device].as_ref().and_then(|(_, party)| party.deadline()).is_some_and(|due| due <= self.now)
            {
                self.advance(device);
            }
        }
        assert!(!self.is_overloaded());
    }

    fn settle(&mut self) {
        (0..30).for_each(|_| self.step());
    }

    fn on(&self) -> Vec<usize> {
        (0..self.floor.loads.len()).filter(|claim| self.floor.loads[*claim].is_on).collect()
    }

    /// Returns whether the equipment has ever had too much on.
    fn storm(&mut self) -> bool {
        let slow = self.rng.usize(..self.layout.devices);
        (0..600).any(|_| {
            let (claim, device) = (self.rng.usize(..self.layout.claims.len()), self.rng.usize(..self.layout.devices));
            match self.rng.u8(..100) {
                0..20 => self.ask(claim, !self.floor.loads[claim].is_asked),
                20..45 => self.write(claim),
                45..92 => {
                    let link = self.rng.choice(self.floor.links.keys().copied());
                    link.filter(|link| link.0 != slow || self.rng.u8(..8) == 0)
                        .into_iter()
                        .for_each(|link| self.deliver(link));
                }
                92..94 => self.now += STEP * self.rng.u32(..100),
                94 => self.kill(device),
                _ if self.parties[device].is_none() => self.boot(device),
                _ => {}
            }
            self.is_overloaded()
        })
    }

    /// Each load asks again as soon as it is off. Returns whether all get their turns.
    fn serves_all(&mut self) -> bool {
        (0..self.layout.devices).for_each(|device| {
            if self.parties[device].is_none() {
                self.boot(device)
            }
        });
        let before = Vec::from_iter(self.floor.loads.iter().map(|load| load.starts));
        (0..3000).any(|_| {
            self.step();
            for claim in 0..self.floor.loads.len() {
                let is_done = self.floor.loads[claim].is_on && self.rng.u8(..4) == 0;
                self.ask(claim, !is_done);
            }
            self.floor.loads.iter().zip(&before).all(|(load, before)| load.starts > before + 2)
        })
    }
}

fn random_site(seed: u64) -> Site {
    let mut rng = Rng::with_seed(seed);
    Site::new(random_layout(&mut rng), rng)
}

#[test]
fn no_delay_or_restart_overloads_a_share_and_each_claim_then_gets_its_turn() {
    for seed in 0..std::env::var("WATERBEAR_CASES").map_or(500, |count| count.parse().unwrap()) {
        let mut site = random_site(seed);
        assert!(!site.storm(), "seed {seed} overloads a share");
        assert!(site.serves_all(), "seed {seed} starves a claim");
    }
}

#[test]
fn a_token_that_goes_back_before_its_pin_has_confirmed_is_caught() {
    let is_caught = |seed| {
        let mut site = random_site(seed);
        site.floor.trusts_pins = true;
        site.storm()
    };
    assert!((0..20).any(is_caught));
}

#[test]
fn a_hand_over_takes_as_many_notes_among_30_devices_as_among_3_and_a_kept_token_none() {
    let notes = |devices: usize| {
        let mut site = Site::new(exclusion(devices, 1), Rng::with_seed(0));
        [1, 2, 2].map(|claim| {
            site.settle();
            site.floor.notes = 0;
            site.ask(claim, true);
            site.settle();
            assert_eq!(site.on(), [claim]);
            site.ask(claim, false);
            site.settle();
            site.floor.notes
        })
    };
    assert_eq!([notes(3), notes(30)], [[2, 4, 0]; 2]);
}

#[test]
fn the_tokens_of_a_dead_device_are_free_only_once_it_is_confirmed_off() {
    // The first device also keeps the book.
    for dead in [0, 1] {
        let mut site = Site::new(exclusion(3, 1), Rng::with_seed(0));
        site.ask(dead, true);
        site.settle();
        site.kill(dead);
        site.ask(2, true);
        (0..100).for_each(|_| site.settle());
        assert_eq!(site.on(), [dead]);
        site.floor.loads[dead].is_on = false;
        site.parties[2].as_mut().unwrap().1.confirm_off(dead);
        site.settle();
        assert_eq!(site.on(), [2]);
        site.boot(dead);
        site.ask(dead, true);
        site.settle();
        assert_eq!(site.on(), [2]);
        site.ask(2, false);
        site.settle();
        assert_eq!(site.on(), [dead]);
    }
}

#[test]
fn a_silent_device_costs_only_the_tokens_that_it_has() {
    let mut site = Site::new(exclusion(4, 2), Rng::with_seed(0));
    for (claim, is_asked) in [(1, true), (1, false), (2, true), (2, false)] {
        site.ask(claim, is_asked);
        site.settle();
    }
    site.kill(1);
    site.ask(3, true);
    site.settle();
    assert_eq!(site.on(), [3]);
}

#[test]
fn a_large_claim_that_cannot_go_does_not_stop_small_ones() {
    let claims = vec![claim(0, &[(0, 2)]), claim(1, &[(0, 3)]), claim(2, &[(0, 1)])];
    let mut site = Site::new(Layout { devices: 3, sizes: vec![3], claims }, Rng::with_seed(0));
    for claim in 0..3 {
        site.ask(claim, true);
        site.settle();
    }
    assert_eq!(site.on(), [0, 2]);
}
