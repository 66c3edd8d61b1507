//! What a new version costs a device: `cargo bench --bench migration`. Each figure is a median.

use std::sync::Arc;
use std::time::{Duration, Instant};

use waterbear_device::{Conclusion, Device, Message, Share, Surroundings, Switch};
use waterbear_engine::{Machine, Observer, Time};
use waterbear_model::{IMPLICIT_DEVICE, PortKind};
use waterbear_plant::Plant;
use waterbear_reconfigure::Migration;
use waterbear_sketch::{configure_device, plant, stimulus};
use waterbear_st::Source;

const ROUNDS: usize = 9;

#[derive(Default)]
struct Outside(Option<Conclusion>);

impl Observer for Outside {}

impl Surroundings for Outside {
    fn post(&mut self, _: &str, _: Message) -> bool {
        unreachable!("there is one device")
    }

    fn ended(&mut self, _: u64, _: Vec<String>) {}

    fn switching(&mut self) {}

    fn concluded(&mut self, conclusion: Conclusion) {
        self.0 = Some(conclusion);
    }
}

/// A row of counters whose type changes, and one of counters that stay.
fn versions(changed: usize, untouched: usize) -> [Arc<Plant>; 2] {
    let row = |name: &str, ty: &str, length: usize| {
        let link = |at: usize| format!("wire {name}{}.CNF > {name}{at}.REQ\n", at - 1);
        (0..length).map(|at| format!("use {name}{at}: {ty}\n")).chain((1..length).map(link)).collect::<String>()
    };
    let ty = |name: &str, step: u32| {
        format!("type {name}\nin REQ\nout CNF(N); N: DINT\non REQ => CNF | N := N + {step};\n\n")
    };
    let blocks = row("C", "Changing", changed) + &row("U", "Untouched", untouched);
    [1, 10].map(|step| Arc::new(plant(&format!("{}{}system\n{blocks}", ty("Changing", step), ty("Untouched", 1)))))
}

fn plan(plants: &[Arc<Plant>; 2]) -> (Arc<Migration>, Duration) {
    let began = Instant::now();
    let migration = Migration::new(plants.clone(), &[], &Source::default(), &Default::default()).expect("a migration");
    (Arc::new(migration), began.elapsed())
}

/// The pause, the time for planning, and the time from the two compiled projects until the new version runs.
fn switch(plants: &[Arc<Plant>; 2], changed: usize) -> [Duration; 3] {
    let ([old, new], name, outside) = (plants, IMPLICIT_DEVICE, &mut Outside::default());
    let local = |plant: &Plant| configure_device(plant, "", Some(name));
    let (running, epoch) = (Share::new(old, name, local(old)).accelerated(), Instant::now());
    let machine = Machine::new(running.configuration.program.clone());
    let mut device = Device::new(name, 1, &running, machine, move || Time(epoch.elapsed().as_nanos() as u64));
    device.start(outside);
    assert!(device.trigger(&stimulus(old, "C0.REQ"), 0, outside));

    let (began, (migration, planning)) = (Instant::now(), plan(plants));
    let next = Share::new(new, name, migration.lay_out(&running.configuration, local(new))).accelerated();
    device.prepare(Switch::new(1, migration, name, &running, next, false));
    device.begin(outside);
    let total = began.elapsed();

    assert!(device.trigger(&stimulus(new, "C0.REQ"), 0, outside));
    let last = new.flat().port(&format!("C{}.N", changed - 1), &[PortKind::Output]).expect("a port");
    assert_eq!(device.machine().read(last).words, [11], "each version has counted once");
    let pause = outside.0.take().expect("a conclusion").outcome.expect("a switch");
    [Duration::from_nanos(pause.0), planning, total]
}

/// In microseconds.
fn median(mut times: Vec<Duration>) -> f64 {
    times.sort();
    times[times.len() / 2].as_secs_f64() * 1e6
}

fn main() {
    println!("changed  untouched  pause (µs)  planning (µs)  total (µs)");
    let sizes = [1, 10, 100, 1000].map(|changed| (changed, 0)).into_iter();
    for (changed, untouched) in sizes.chain([1000, 10_000, 100_000].map(|untouched| (100, untouched))) {
        let plants = versions(changed, untouched);
        let rounds: Vec<[Duration; 3]> = (0..ROUNDS).map(|_| switch(&plants, changed)).collect();
        let [pause, planning, total] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at]).collect()));
        println!("{changed:>7}  {untouched:>9}  {pause:>10.1}  {planning:>13.0}  {total:>10.0}");
    }
    let sizes = [100, 1000, 10_000].map(|changed| (changed, versions(changed, 0)));
    let rounds: Vec<[Duration; 3]> = (0..ROUNDS).map(|_| sizes.each_ref().map(|size| plan(&size.1).1)).collect();
    for (at, (changed, _)) in sizes.iter().enumerate() {
        let time = median(rounds.iter().map(|round| round[at]).collect());
        println!("planning {changed} changed blocks: {time:.0} µs, {:.1} µs each", time / *changed as f64);
    }
}
