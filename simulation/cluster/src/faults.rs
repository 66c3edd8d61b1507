//! Chooses faults, and ends them all.

use std::time::Duration;

use waterbear_simulation::hardware::{Health, NetworkFaults};

use crate::machine::Searches;
use crate::world::World;

/// Leases allow for clocks that differ in speed by a quarter.
const MAX_DRIFT: f64 = 0.1;
const MAX_OFFSET_US: i64 = 3_600_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    Kill,
    PowerCut,
    /// Of every machine at once.
    Blackout,
    PowerCutInWrite,
    Shutdown,
    Freeze,
    FullDisk,
    Isolation,
    Partition,
    OneWayCut,
    Storm,
    ClockSkew,
    SlowSearches,
    EndlessSearches,
    Repair,
}

impl Fault {
    pub(crate) const ALL: [Fault; 15] = [
        Fault::Kill,
        Fault::PowerCut,
        Fault::Blackout,
        Fault::PowerCutInWrite,
        Fault::Shutdown,
        Fault::Freeze,
        Fault::FullDisk,
        Fault::Isolation,
        Fault::Partition,
        Fault::OneWayCut,
        Fault::Storm,
        Fault::ClockSkew,
        Fault::SlowSearches,
        Fault::EndlessSearches,
        Fault::Repair,
    ];
}

impl World {
    fn a_while(&mut self) -> Duration {
        Duration::from_millis([300, 300, 3000, 3000, 8000].map(|most| self.rng.u64(..most))[self.rng.usize(..5)])
    }

    /// Parts the machines that are on `one_side` from the others.
    fn cut(&mut self, one_side: &[bool], both_ways: bool) {
        let machines = || self.seats.iter().map(|seat| seat.endpoint.machine.clone()).zip(one_side);
        let pairs = machines().flat_map(|from| machines().map(move |to| (from.clone(), to)));
        let parted = pairs.filter(|((_, from), (_, to))| from != to && (both_ways || **from));
        self.net.wires().cuts = parted.map(|(from, to)| (from.0, to.0)).collect();
    }

    fn set_health(&self, at: usize, health: Health) {
        self.seats[at].machine.hardware.drive.platter().health = health;
    }

    pub(crate) fn set_searches(&self, searches: Searches) {
        self.seats.iter().for_each(|seat| seat.machine.hardware.searches.set(searches));
    }

    pub(crate) fn inflict(&mut self, fault: Fault) {
        let (at, time) = (self.rng.usize(self.servers()), self.a_while());
        tracing::info!("fault: {fault:?} at {:?}, with {} and {time:?}", self.now, self.seats[at].member.name);
        match fault {
            Fault::Kill => self.kill(at, false, time),
            Fault::PowerCut => self.kill(at, true, time),
            Fault::Blackout => self
                .servers()
                .for_each(|at| Some(self.a_while() / 4).into_iter().for_each(|time| self.kill(at, true, time))),
            Fault::PowerCutInWrite => self.set_health(at, Health::Doomed),
            Fault::Shutdown => self.seats[at].stop.notify_one(),
            Fault::Freeze => self.seats[at].machine.frozen_until = self.now + time,
            Fault::FullDisk => self.set_health(at, Health::Full),
            Fault::Isolation | Fault::Partition | Fault::OneWayCut => {
                let alone = matches!(fault, Fault::Isolation);
                let side: Vec<bool> =
                    (0..self.seats.len()).map(|seat| seat == at || (!alone && self.rng.u8(..3) == 0)).collect();
                self.cut(&side, !matches!(fault, Fault::OneWayCut));
            }
            Fault::Storm => {
                let (late, lost, broken) = (self.rng.f64(), self.rng.f64() * 0.05, self.rng.f64() * 0.05);
                self.net.wires().weather = NetworkFaults { late, lost, broken };
            }
            Fault::ClockSkew => {
                let machine = &mut self.seats[at].machine;
                machine.rate = 1.0 + MAX_DRIFT * (2.0 * self.rng.f64() - 1.0);
                machine.hardware.offset_us.set(self.rng.i64(-MAX_OFFSET_US..MAX_OFFSET_US) >> self.rng.u32(..12));
            }
            Fault::SlowSearches => self.set_searches(Searches::Slow),
            Fault::EndlessSearches => self.set_searches(Searches::Endless),
            Fault::Repair => self.repair(),
        }
    }

    /// Clocks stay as wrong as they are. Machines that are down or frozen come back by themselves.
    pub(crate) fn repair(&mut self) {
        self.servers().for_each(|at| self.set_health(at, Health::Sound));
        self.set_searches(Searches::Quick);
        let mut wires = self.net.wires();
        (wires.cuts, wires.weather) = Default::default();
    }
}
