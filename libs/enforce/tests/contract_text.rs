//! Any text is a contract that runs, or gets a message that says where the trouble is.

use proptest::prelude::*;
use waterbear_enforce::Contract;
use waterbear_sketch::{plant, seeded, send, start};

const SAMPLE: &str = "contract C
capacity 2
initial A
initial B when N.Q with N.CUO(CV := 1)
A -> B forward N.CUO[CV > 1 AND NOT Q] # note
B -> A replace N.RO with N.CUO(Q := TRUE, CV := CV + 1), N.RO
B -> B buffer N.CUO
leave B with N.RO
";

#[test]
fn a_damaged_contract_never_panics() {
    let plant = plant("system\nuse N: E_CTU");
    let piece = prop_oneof!["[\\[\\](),.:=#'\"$>\n -]{0,3}", "\\PC{0,2}", "(with|when|->|initial|contract|N.CU|1/0)"];
    proptest!(seeded(3000), |(edits in prop::collection::vec((any::<prop::sample::Index>(), 0..6usize, piece), 1..4))| {
        let mut text: Vec<char> = SAMPLE.chars().collect();
        for (at, length, piece) in edits {
            let at = at.index(text.len());
            text.splice(at..(at + length).min(text.len()), piece.chars());
        }
        let text: String = text.into_iter().collect();
        match Contract::parse(&text, "file").and_then(|contracts| plant.configure(&contracts, None)) {
            Ok(configuration) => {
                let mut machine = start(&configuration);
                for event in ["N.CU", "N.CU", "N.R", "N.CU"] {
                    send(&plant, &mut machine, event);
                }
                prop_assert_eq!(machine.counters().delivered, 4);
            }
            Err(errors) => for error in errors {
                prop_assert!(&*error.at.file == "file" && (1..=text.lines().count().max(1)).contains(&(error.at.line as usize)), "{}", error);
            },
        }
    });
}
