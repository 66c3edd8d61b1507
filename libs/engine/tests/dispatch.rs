//! The native loop over the queue stops, resumes and holds events exactly where the interpreter does.

use std::sync::Arc;

use proptest::prelude::*;
use waterbear_engine::{Effort, Machine};
use waterbear_model::{BlockId, PortKind};
use waterbear_sketch::{configure, plant, seeded, start, stimulus};

const BLOCKS: usize = 7;
/// A type, an input and two outputs to wire, and the Boolean that it reads and the one that it writes.
type Kind = (&'static str, &'static str, [&'static str; 2], Option<&'static str>, Option<&'static str>);
const TYPES: [Kind; 4] = [
    ("E_T_FF", "CLK", ["EO", "EO"], None, Some("Q")),
    ("E_SWITCH", "EI", ["EO0", "EO1"], Some("G"), None),
    ("E_MERGE", "EI2", ["EO", "EO"], None, None),
    ("E_SPLIT", "EI", ["EO1", "EO2"], None, None),
];

/// A ring, in which a block's second output may lead anywhere.
fn ring(blocks: &[(usize, usize, usize)]) -> String {
    let input = |at: usize| format!("B{at}.{}", TYPES[blocks[at].0].1);
    let mut text = "system\n".to_owned();
    for (at, &(kind, other, source)) in blocks.iter().enumerate() {
        let ((ty, _, [first, second], condition, _), next) = (TYPES[kind], (at + 1) % BLOCKS);
        text += &format!("use B{at}: {ty}\nwire B{at}.{first} > {}\n", input(next));
        if other < BLOCKS && (first != second || other != next) {
            text += &format!("wire B{at}.{second} > {}\n", input(other));
        } else if ty == "E_SWITCH" {
            text += &format!("wire B{at}.{second} > {}\n", input(next));
        }
        if let Some((condition, value)) = condition.zip(TYPES[blocks[source].0].4) {
            text += &format!("data B{source}.{value} > B{at}.{condition}\n");
        }
    }
    text
}

fn observed(machine: &Machine) -> impl PartialEq + std::fmt::Debug {
    let flat = machine.program().flat();
    let events = flat.ids().flat_map(|id| [PortKind::EventInput, PortKind::EventOutput].map(|kind| (id, kind)));
    let counts = events.flat_map(|(id, kind)| flat.ports_of(id, kind)).map(|port| machine.occurrences(port));
    (machine.memory().to_vec(), machine.counters(), counts.collect::<Vec<_>>())
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn any_budget_and_any_stopped_block_give_the_same_state(
        blocks in prop::collection::vec((0..TYPES.len(), 0..4 * BLOCKS, 0..BLOCKS), BLOCKS),
        steps in prop::collection::vec((1..40u64, 0..3 * BLOCKS as u32), 20),
    ) {
        let plant = plant(&ring(&blocks));
        let mut machines = [None, Some(Effort::Quick), Some(Effort::Thorough)].map(|effort| {
            let mut configuration = configure(&plant, "");
            effort.inspect(|effort| Arc::make_mut(&mut configuration.program).accelerate(*effort));
            let mut machine = start(&configuration);
            machine.stimulate(&stimulus(&plant, &format!("B0.{}", TYPES[blocks[0].0].1)), &mut ());
            machine
        });
        for (budget, stopped) in steps {
            let stopped = (stopped < BLOCKS as u32).then_some(BlockId(stopped));
            for machine in &mut machines {
                stopped.inspect(|block| machine.pause(*block));
                machine.run(budget, &mut ());
                stopped.inspect(|block| machine.unpause(*block));
            }
            let [interpreted, quick, thorough] = machines.each_ref().map(observed);
            prop_assert_eq!(&quick, &interpreted);
            prop_assert_eq!(&thorough, &interpreted);
        }
        prop_assert!(machines[0].counters().delivered > 100);
    }
}
