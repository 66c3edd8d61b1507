//! Every trace of the engine is a trace of each of the plant's models.

use proptest::prelude::*;
use waterbear_plant::Plant;
use waterbear_simulation::{built_in_plant, built_in_plants};
use waterbear_sketch::{configure, plant, seeded};
use waterbear_verify::{Data, Learner};

use crate::networks::{choices, networks, play, script, verifier};

/// The last one is timed.
fn learners(plant: &Plant) -> Vec<Result<Learner, String>> {
    let (configuration, models) = (configure(plant, ""), [Data::States, Data::Booleans, Data::Exact, Data::Exact]);
    let learner =
        |(at, data)| verifier(plant, &configuration, Some(data), at < 3).study(None).map(|study| study.finest);
    models.into_iter().enumerate().map(learner).collect()
}

fn refusal(plant: &Plant, learner: &mut Learner, script: &str) -> Option<String> {
    learner.begin(true);
    play(plant, script, &[])
        .events
        .into_iter()
        .find_map(|(event, _)| learner.observe(event).err())
        .map(|unexpected| unexpected.describe(plant.flat()))
}

#[test]
fn on_the_built_in_plants() {
    for name in built_in_plants() {
        let plant = Plant::load(built_in_plant(&name).unwrap()).unwrap();
        // A line numbers its workpieces, so it has no finite model.
        if plant.line.is_some() {
            continue;
        }
        let learners = std::cell::RefCell::new(learners(&plant).into_iter().map(Result::unwrap).collect::<Vec<_>>());
        proptest!(seeded(40), |(choices in choices(40), unit in prop::sample::select(vec![10_000, 25_000, 200_000]))| {
            for learner in learners.borrow_mut().iter_mut() {
                prop_assert_eq!(refusal(&plant, learner, &script(&plant, &choices, unit)), None, "{}", name);
            }
        });
        assert!(learners.borrow().iter().all(|learner| learner.samples() > 2000), "{name}");
    }
}

#[test]
fn on_random_networks() {
    let built = std::cell::Cell::new(0);
    proptest!(seeded(60), |(sketch in networks(), choices in choices(300))| {
        let plant = plant(&sketch);
        for mut learner in learners(&plant).into_iter().flatten() {
            built.set(built.get() + 1);
            prop_assert_eq!(refusal(&plant, &mut learner, &script(&plant, &choices, 250)), None, "{:?}", learner.language.extent);
        }
    });
    assert!(built.get() > 200, "only {} of 240 models were within the limits", built.get());
}

#[test]
fn a_finer_model_refuses_what_a_coarser_one_allows() {
    let plant = plant(
        "system\nuse Boot: E_RESTART, Soon: E_DELAY, Late: E_DELAY, Latch: E_SR, Count: E_CTU, Full: E_PERMIT
set Soon.DT := T#1ms\nset Late.DT := T#2ms\nset Count.PV := 2\nwire Boot.COLD > Soon.START, Boot.COLD > Late.START
wire Boot.STOP > Soon.STOP, Soon.EO > Latch.S, Late.EO > Latch.S, Latch.EO > Count.CU, Count.CUO > Full.EI, Full.EO > Count.R, Full.EO > Latch.R
data Count.Q > Full.PERMIT",
    );
    let traces = [
        "Boot.COLD Soon.EO Latch.EO Count.CUO Late.EO Latch.EO",
        "Boot.COLD Soon.EO Latch.EO Count.CUO Full.EO",
        "Boot.COLD Late.EO",
        "Boot.COLD Soon.EO Latch.EO Count.CUO Late.EO",
    ];
    for (model, mut learner) in learners(&plant).into_iter().map(Result::unwrap).enumerate() {
        let allowed = traces.map(|trace| {
            learner.begin(true);
            trace.split(' ').all(|name| learner.observe(plant.flat().sent_events(name).unwrap()[0]).is_ok())
        });
        assert_eq!(allowed, [0, 1, 2, 3].map(|trace| model <= trace), "model {model}");
    }
}
