//! Verdicts and votes on random plants, against an observer at the pins of the devices that run them.
//!
//! `WATERBEAR_PLANTS=5000 cargo test --test differential -- --nocapture` takes more plants, and `200..300` takes
//! others.

mod cluster;
mod equipment;
mod plants;
mod site;
mod trials;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use waterbear_verify::Verdict;

use crate::trials::{Counts, Row, Trial};

fn seeds() -> Range<u64> {
    let wanted = std::env::var("WATERBEAR_PLANTS").unwrap_or_else(|_| "60".to_owned());
    let (first, end) = wanted.split_once("..").unwrap_or(("0", &wanted));
    first.parse().unwrap()..end.parse().unwrap()
}

fn judge(seed: u64, counts: &mut Counts) -> Result<(), String> {
    let trial = Trial::new(seed);
    let finding = trial.verdict(None)?;
    counts.add(["holds", "fails", "unknown"][finding.verdict as usize]);
    match finding.verdict {
        Verdict::Valid if trial.is_armed_quickly() => {
            trial.versions(&finding.assumptions, true, counts).and_then(|()| trial.armed(counts))
        }
        Verdict::Valid => trial.versions(&finding.assumptions, false, counts),
        Verdict::Invalid => trial.fix(counts),
        Verdict::Unknown => {
            counts.add(format!("unknown for {}", finding.obstacle.unwrap().kind()));
            Ok(())
        }
    }
}

#[test]
fn the_equipment_never_contradicts_a_verdict_or_a_vote() {
    let pending = Mutex::new(seeds());
    let work = || {
        let (mut counts, next) = (Counts::default(), || pending.lock().unwrap().next());
        let complaints = Vec::from_iter(std::iter::from_fn(next).filter_map(|seed| judge(seed, &mut counts).err()));
        (counts, complaints)
    };
    let (mut counts, mut complaints) = (BTreeMap::<String, usize>::new(), Vec::new());
    std::thread::scope(|scope| {
        let threads = std::thread::available_parallelism().unwrap().get();
        for worker in Vec::from_iter((0..threads).map(|_| scope.spawn(work))) {
            let (share, found) = worker.join().unwrap();
            share.0.into_iter().for_each(|(name, count)| *counts.entry(name).or_default() += count);
            complaints.extend(found);
        }
    });
    let (plants, count) = (seeds().count(), |name: &str| counts.get(name).copied().unwrap_or(0));
    println!("{plants} plants: {counts:#?}");
    assert!(complaints.is_empty(), "{} contradictions:\n{}", complaints.len(), complaints.join("\n\n"));
    assert!(count("unknown") * 20 <= plants && count("holds") * 4 >= plants);
    assert!(count("fixes switched in").min(count("fixes that a cluster has enacted")) * 5 >= count("fails"));
    assert!(count("versions switched in") > 0 && count("versions voted invalid") > 0);
    assert!(count("versions that a cluster has enacted") > 0);
    assert!(count("armed fixes tried") * 3 >= count("holds") && count("fixes switched in, for goals with time") > 0);
    assert!(count("armed fixes tried, for a number") + count("fixes switched in, for a number") > 0);
}

#[test]
fn a_model_without_any_one_row_of_the_boundary_is_caught() {
    use Row::*;
    for row in [Confirmations, Channels, Numbers, Links, Tasks, Restarts, Faults] {
        let is_caught = |seed: &u64| Trial::new(*seed).verdict(Some(row)).is_err();
        let seed = (0..1000)
            .filter(|seed| !plants::has_time(*seed))
            .find(is_caught)
            .unwrap_or_else(|| panic!("a model without {row:?} is not caught"));
        println!("a model without {row:?} is caught by plant {seed}");
        Trial::new(seed).verdict(None).unwrap();
    }
}
