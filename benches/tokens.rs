//! What tokens cost: `cargo bench --bench tokens`.
//!
//! A command that has its token is compared with one under a local rule, on a device with no sockets. A hand-over is compared
//! with a round trip over the same links, between agent processes.

#[allow(dead_code)]
#[path = "../tests/live/floor.rs"]
mod floor;
#[allow(dead_code)]
#[path = "../tests/live/harness.rs"]
mod harness;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use waterbear_device::{Conclusion, Device, Message, Share, Surroundings};
use waterbear_engine::{Machine, Observer, Time};
use waterbear_plant::Plant;
use waterbear_sketch::{configure_device, plant, stimulus};

use crate::floor::Floor;
use crate::harness::{Site, free_address};

const ROUNDS: usize = 9;
const COMMANDS: u32 = 400_000;

/// The messages that have been sent, each with its receiver.
#[derive(Default)]
struct Links(VecDeque<(String, Message)>);

impl Observer for Links {
    fn watching(&self) -> bool {
        false
    }
}

impl Surroundings for Links {
    fn post(&mut self, device: &str, message: Message) -> bool {
        self.0.push_back((device.to_owned(), message));
        true
    }

    fn ended(&mut self, _: u64, _: Vec<String>) {}

    fn switching(&mut self) {}

    fn concluded(&mut self, _: Conclusion) {}
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn boot(plant: &Plant, contract: &str, name: &str, links: &mut Links) -> Device {
    let share = Share::new(plant, name, configure_device(plant, contract, Some(name))).accelerated();
    let machine = Machine::new(share.configuration.program.clone());
    let mut device = Device::new(name, fastrand::u64(..), &share, machine, || Time(0));
    device.start(links);
    device
}

/// The nanoseconds for a chain of one command: with no contract, under a local rule, and with a token.
fn commands() -> [f64; 3] {
    let plant = plant("system\nuse Own: E_T_FF, Near: E_SR, Far: E_SR\nmap Own > A.R, Near > A.R, Far > B.R");
    let shared = "contract C\nshare S of 1\ntake 1 of S for Own.EO[Q]\ntake 1 of S for Far.EO[Q]";
    let (toggle, output) =
        (stimulus(&plant, "Own.CLK"), plant.flat().port("Own.Q", &waterbear_model::PortKind::ALL).unwrap());
    let mut devices =
        ["", "contract C\nhold Own.EO[Q] while Near.Q\nhold Near.EO[Q] while Own.Q", shared].map(|contract| {
            let mut links = Links::default();
            let [mut own, mut far] = ["A", "B"].map(|name| boot(&plant, contract, name, &mut links));
            own.inject(&toggle, &mut links);
            while let Some((to, message)) = links.0.pop_front() {
                if to == "A" {
                    own.receive(("B", 0), message, &mut links)
                } else {
                    far.receive(("A", 0), message, &mut links)
                }
            }
            own
        });
    let mut links = Links::default();
    let mut round = |device: &mut Device| {
        let began = Instant::now();
        (0..COMMANDS).for_each(|_| device.inject(&toggle, &mut links));
        assert!(device.machine().read(output).words == [1] && links.0.is_empty());
        began.elapsed().as_secs_f64() * 1e9 / f64::from(COMMANDS)
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| devices.each_mut().map(&mut round)));
    [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at]).collect()))
}

/// B and C pass an event to and fro, or take turns with a token whose book A keeps. Each gives it up as soon as it has it, and
/// the other then asks, so no part of a hand-over overlaps with the one before.
const RELAY: &str = "type Lamp
in ASK, OFF
out EO(Q); Q: BOOL
on ASK => EO | Q := TRUE;
on OFF => EO | Q := FALSE;

type Tally
in CU, START, STOP
out CUO(N); N: DINT
var Runs: BOOL
on START => CUO | Runs := TRUE;
on STOP => | Runs := FALSE;
on CU[Runs] => CUO | N := N + 1;

system
use LampA: Lamp, LampB: Lamp, LampC: Lamp, LitB: E_SWITCH, LitC: E_SWITCH, Turns: Tally, Trips: Tally, Echo: E_SPLIT
wire Turns.CUO > LampB.ASK, LampB.EO > LitB.EI, LitB.EO1 > LampB.OFF, LitB.EO0 > LampC.ASK
wire LampC.EO > LitC.EI, LitC.EO1 > LampC.OFF, LitC.EO0 > Turns.CU, Trips.CUO > Echo.EI, Echo.EO1 > Trips.CU
data LampB.Q > LitB.G, LampC.Q > LitC.G
map LampA > A.R, LampB > B.R, LitB > B.R, Turns > B.R, Trips > B.R, LampC > C.R, LitC > C.R, Echo > C.R";

/// The microseconds for a round trip, and for a hand-over.
fn hand_overs() -> [f64; 2] {
    // A trigger returns only when its chain has ended, so a timer starts each loop.
    let kicks =
        "\nuse KickTurns: E_DELAY, KickTrips: E_DELAY\nwire KickTurns.EO > Turns.START, KickTrips.EO > Trips.START
set KickTurns.DT := T#1ms\nset KickTrips.DT := T#1ms\nmap KickTurns > B.R, KickTrips > B.R";
    let devices = ["A", "B", "C"].map(|name| (name, free_address()));
    let mut floor = Floor::enrol(Site::new(&format!("{RELAY}{kicks}")), &devices, "");
    floor.start_node();
    devices.iter().for_each(|(name, _)| floor.start_agent(name, ""));
    let takes = String::from_iter(devices.iter().map(|(name, _)| format!("take 1 of S for Lamp{name}.EO[Q]\n")));
    floor.site.write("turns", format!("contract Turns\nshare S of 1\n{takes}"));
    floor.site.ok("enforce turns");
    let lap = |tally: &str| {
        let count = || (floor.site.ok(&format!("read {tally}.N")).parse::<f64>().unwrap(), Instant::now());
        floor.site.ok(&format!("trigger Kick{tally}.START"));
        let first = count();
        std::thread::sleep(Duration::from_secs(1));
        let last = count();
        floor.site.ok(&format!("trigger {tally}.STOP"));
        (last.1 - first.1).as_secs_f64() * 1e6 / (last.0 - first.0)
    };
    // A lap of turns has two hand-overs, and one round trip of the events that ask.
    let rounds = Vec::from_iter(
        (0..ROUNDS).map(|_| [lap("Trips"), lap("Turns")]).map(|[trip, turns]| [trip, (turns - trip) / 2.0]),
    );
    [0, 1].map(|at| median(rounds.iter().map(|round| round[at]).collect()))
}

fn main() {
    let [bare, local, shared] = commands();
    println!(
        "a command: {bare:.0} ns, under a local rule {local:.0} ns, with its token {shared:.0} ns, ratio {:.2}",
        shared / local
    );
    let [trip, hand_over] = hand_overs();
    println!("a hand-over: {hand_over:.0} µs, a round trip {trip:.0} µs, ratio {:.2}", hand_over / trip);
}
