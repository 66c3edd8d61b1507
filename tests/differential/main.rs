//! Verdicts and votes on random plants, against an observer at the pins of the devices that run them.
//!
//! `WATERBEAR_PLANTS=5000 cargo test --test differential -- --nocapture` takes more plants, and `200..300` takes others.

mod equipment;
mod plants;
mod site;
mod trials;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use waterbear_verify::Verdict;

use crate::trials::{Row, Trial};

fn seeds() -> Range<u64> {
    let wanted = std::env::var("WATERBEAR_PLANTS").unwrap_or_else(|_| "150".to_owned());
    let (first, end) = wanted.split_once("..").unwrap_or(("0", &wanted));
    first.parse().unwrap()..end.parse().unwrap()
}

/// What has come of one plant, as counts by name.
fn judge(seed: u64) -> Result<Vec<(String, usize)>, String> {
    let trial = Trial::new(seed);
    let finding = trial.verdict(None)?;
    Ok(match finding.verdict {
        Verdict::Valid => {
            let [applied, refused] = trial.versions(&finding.assumptions)?;
            vec![("holds".into(), 1), ("versions applied".into(), applied), ("versions refused".into(), refused)]
        }
        Verdict::Invalid => vec![("fails".into(), 1), ("fixes enacted".into(), trial.fix()?.into())],
        Verdict::Unknown => {
            vec![("unknown".into(), 1), (format!("unknown for {}", finding.obstacle.unwrap().kind()), 1)]
        }
    })
}

#[test]
fn the_equipment_never_contradicts_a_verdict_or_a_vote() {
    let (pending, outcomes) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
    let next = || pending.lock().unwrap().next();
    let work = || std::iter::from_fn(next).map(judge).for_each(|own| outcomes.lock().unwrap().push(own));
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| _ = scope.spawn(work))
    });
    let (mut counts, mut complaints) = (BTreeMap::<String, usize>::new(), Vec::new());
    for outcome in outcomes.into_inner().unwrap() {
        match outcome {
            Ok(own) => own.into_iter().for_each(|(name, count)| *counts.entry(name).or_default() += count),
            Err(complaint) => complaints.push(complaint),
        }
    }
    let (plants, count) = (seeds().count(), |name: &str| counts.get(name).copied().unwrap_or(0));
    println!("{plants} plants: {counts:?}");
    assert!(complaints.is_empty(), "{} contradictions:\n{}", complaints.len(), complaints.join("\n\n"));
    assert!(count("unknown") * 20 <= plants && count("holds") * 4 >= plants);
    assert!(count("fixes enacted") * 5 >= count("fails"));
    assert!(count("versions applied") > 0 && count("versions refused") > 0);
}

#[test]
fn a_model_without_any_one_row_of_the_boundary_is_caught() {
    use Row::*;
    for row in [Confirmations, Channels, Numbers, Links, Tasks, Restarts, Faults] {
        let is_caught = |seed: &u64| Trial::new(*seed).verdict(Some(row)).is_err();
        let seed = (0..1000).find(is_caught).unwrap_or_else(|| panic!("a model without {row:?} is not caught"));
        println!("a model without {row:?} is caught by plant {seed}");
        Trial::new(seed).verdict(None).unwrap();
    }
}
