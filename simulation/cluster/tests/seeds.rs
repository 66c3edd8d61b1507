//! The quick set of seeds.

use std::collections::BTreeMap;

use waterbear_cluster_simulation::{Sabotage, endure, supply_trial, trial};

#[test]
fn the_invariants_hold_and_are_put_to_the_test() {
    let mut totals = BTreeMap::<String, u64>::new();
    // In 66 the plant goes on without a device. In 3464, a migration ends while a device rehearses a plan. In the other
    // two, a node is elected before it applies its own removal.
    for seed in (0..37).chain([66, 3172, 3464, 4958]) {
        let report = trial(seed, None);
        assert_eq!(report.violation, None, "seed {seed}");
        report.counts.into_iter().for_each(|(name, count)| *totals.entry(name).or_default() += count);
    }
    assert_eq!(totals.keys().filter(|name| name.starts_with("faults")).count(), 15);
    assert!(totals.values().all(|count| *count > 0), "something never happens: {totals:#?}");
}

#[cfg_attr(not(tokio_unstable), ignore = "RUSTFLAGS has replaced the flag in .cargo/config.toml")]
#[test]
fn a_seed_replays_exactly() {
    let reports: Vec<_> = (0..6).map(|seed| trial(seed, None)).collect();
    assert!((0..6).rev().all(|seed| trial(seed, None) == reports[seed as usize]));
    assert_ne!(reports[0].digest, reports[1].digest);
}

#[test]
fn a_broken_quorum_and_a_skipped_sync_are_caught() {
    for sabotage in [Sabotage::Quorum, Sabotage::Sync] {
        let lost = |seed| {
            trial(seed, Some(sabotage))
                .violation
                .is_some_and(|violation| violation.contains("an acknowledged write is lost"))
        };
        assert!((0..100).any(lost), "{sabotage:?}");
    }
}

#[test]
fn a_shared_supply_is_never_overloaded_and_production_resumes() {
    (0..24).for_each(|seed| assert_eq!(supply_trial(seed, None).violation, None, "seed {seed}"));
}

#[test]
fn a_token_that_is_released_before_its_pin_confirms_is_caught() {
    let violation = |seed| supply_trial(seed, Some(Sabotage::Confirmation)).violation;
    assert!((0..12).filter_map(violation).any(|violation| violation.contains("the supply is overloaded")));
}

#[test]
fn adaptations_follow_each_other_on_real_files() {
    let mut samples = Vec::new();
    endure(20, 10, |sample| samples.push(sample)).unwrap();
    assert!(samples[0].log_entries < samples[1].log_entries && samples[1].disk_bytes > 0);
}
