//! Any text as a contract for the conveyor, which then runs under it.
#![no_main]

use std::sync::LazyLock;

use waterbear_enforce::Contract;
use waterbear_engine::{Machine, Stimulus, Time};
use waterbear_model::Files;
use waterbear_plant::Plant;

static PLANT: LazyLock<Plant> = LazyLock::new(|| {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../simulation/plants/conveyor");
    Plant::load(Files::read(folder.as_ref()).expect("the conveyor's files")).expect("the conveyor")
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(configuration) = Contract::parse(text, "file").and_then(|contracts| PLANT.configure(&contracts, None)) {
        let on = Stimulus::new(&PLANT.program, PLANT.library(), "Ctrl1.SwitchOn", &[]).expect("the button");
        let mut machine = Machine::new(configuration.program);
        machine.start(None, &mut ());
        let _ = machine.play(&[(Time(0), on)], Some(Time(1_500_000_000)), 1000, &mut ());
    }
});
