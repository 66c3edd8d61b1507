//! Every transition of a plan and of a rollback, and the counting of votes.

use waterbear_adaptation::plan::*;
use waterbear_adaptation::vote::{Ballot, Count, RefusalKind, Role};
use waterbear_adaptation::{Generation, PlanId, rollback};

fn configuration(generation: u64) -> ConfigurationName {
    ConfigurationName { generation: Generation(generation), hash: format!("c{generation}") }
}

fn stages() -> [(&'static str, Stage); 8] {
    [
        ("proposed", Stage::Proposed),
        ("waiting", Stage::AwaitingApproval),
        ("certified", Stage::Certified),
        ("committed", Stage::Committed),
        ("switched", Stage::Switched),
        ("enacted", Stage::Enacted),
        ("refused", Stage::Refused(RefusalKind::Vetoed.because("earlier"))),
        ("rolled back", Stage::RolledBack("earlier".to_owned())),
    ]
}

fn events() -> [(&'static str, Event); 14] {
    let valid =
        |cost, approval| Event::ValidatorsVoted(Ok(Certificate { evidence: "safe".to_owned(), cost, approval }));
    let settled = |switched: usize, remaining, failure: Option<&str>| {
        let switched = vec![("A".to_owned(), 1500); switched];
        Event::DevicesSettled(SwitchReport { switched, remaining, failure: failure.map(str::to_owned) })
    };
    [
        ("woken", Event::Woken),
        ("valid", valid(None, Approval::Automatic)),
        ("valid, manual", valid(None, Approval::Manual)),
        ("valid, costly", valid(Some(Cost::ExcessLoss), Approval::Automatic)),
        ("invalid", Event::ValidatorsVoted(Err(RefusalKind::NotValid.because("unsafe")))),
        ("approved", Event::Approved("otto".to_owned())),
        ("dismissed", Event::Dismissed(RefusalKind::Rejected.because("no"))),
        ("unanimous", Event::DevicesVoted(Ok("2 of 2".to_owned()))),
        ("vetoed", Event::DevicesVoted(Err(RefusalKind::Vetoed.because("no room")))),
        ("all switched", settled(2, 0, None)),
        ("one switched", settled(1, 1, None)),
        ("one switched, one failed", settled(1, 1, Some("fault"))),
        ("none switched", settled(0, 2, None)),
        ("failed", settled(0, 2, Some("fault"))),
    ]
}

/// The stage that follows, and the effects with each note as the name of its step.
fn outcome(stage: &Stage, change: Change, current: u64, event: &Event) -> (Stage, String) {
    let mut plan = Plan { id: PlanId(7), from: configuration(1), change, stage: stage.clone() };
    let word = |effect| match effect {
        Effect::Note(kind, _) => kind.name().to_owned(),
        Effect::Run(job) => format!("{job:?}"),
        other => format!("{other:?}"),
    };
    let effects = decide(&mut plan, &configuration(current), event.clone());
    (plan.stage, Vec::from_iter(effects.into_iter().map(word)).join(", "))
}

/// What a plan at a stage is waiting for.
fn job(stage: &Stage) -> &'static str {
    match stage {
        Stage::Proposed => "AskValidators",
        Stage::Certified => "AskDevices",
        Stage::Committed | Stage::Switched => "Switch",
        _ => "",
    }
}

#[test]
fn these_are_all_the_transitions_of_a_current_plan() {
    let table = [
        ("proposed", "valid", Stage::Certified, "certified, AskDevices"),
        ("proposed", "valid, manual", Stage::AwaitingApproval, "certified, waiting"),
        ("proposed", "valid, costly", Stage::AwaitingApproval, "certified, waiting"),
        ("proposed", "invalid", Stage::Refused(RefusalKind::NotValid.because("unsafe")), "refused"),
        ("waiting", "approved", Stage::Certified, "approved, AskDevices"),
        ("waiting", "dismissed", Stage::Refused(RefusalKind::Rejected.because("no")), "refused"),
        ("certified", "unanimous", Stage::Committed, "committed, Commit, Switch"),
        ("certified", "vetoed", Stage::Refused(RefusalKind::Vetoed.because("no room")), "refused, ReleaseDevices"),
        ("committed", "all switched", Stage::Enacted, "enacted"),
        ("committed", "one switched", Stage::Switched, "switched, Switch"),
        ("committed", "one switched, one failed", Stage::Switched, "switched, Switch"),
        ("committed", "failed", Stage::RolledBack("fault".to_owned()), "rolled back, Revert, ReleaseDevices"),
        ("switched", "all switched", Stage::Enacted, "enacted"),
    ];
    for (stage_name, stage) in stages() {
        for (event_name, event) in events() {
            let row = table.iter().find(|row| (row.0, row.1) == (stage_name, event_name));
            let (next, effects) = row.map_or((&stage, job(&stage)), |row| (&row.2, row.3));
            let found = outcome(&stage, Change::Version, 1, &event);
            assert_eq!(found, (next.clone(), effects.to_owned()), "{stage_name}, {event_name}");
        }
    }
}

#[test]
fn contracts_stay_committed_until_every_device_has_them() {
    let (_, event) = events().into_iter().find(|(name, _)| *name == "one switched").unwrap();
    assert_eq!(outcome(&Stage::Committed, Change::Contracts, 2, &event), (Stage::Committed, "Switch".to_owned()));
}

#[test]
fn another_commit_outdates_a_plan_that_is_not_committed_and_frees_devices_that_have_voted() {
    let reason = "it starts from configuration c1, which is outdated; the plant is now in c2";
    for (stage_name, stage) in stages() {
        for (event_name, event) in events() {
            let expected = if ["proposed", "waiting", "certified"].contains(&stage_name) {
                let effects =
                    if matches!(event, Event::DevicesVoted(_)) { "refused, ReleaseDevices" } else { "refused" };
                (Stage::Refused(RefusalKind::Outdated.because(reason)), effects.to_owned())
            } else {
                outcome(&stage, Change::Version, 1, &event)
            };
            assert_eq!(outcome(&stage, Change::Version, 2, &event), expected, "{stage_name}, {event_name}");
        }
    }
}

#[test]
fn whatever_order_events_come_in_a_plan_is_committed_once_and_only_after_both_votes() {
    let mut commits = 0;
    for seed in 0..10_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut plan = Plan { id: PlanId(7), from: configuration(1), change: Change::Version, stage: Stage::Proposed };
        let mut current = 1;
        let mut seen = Vec::new();
        let mut effects = Vec::new();
        for _ in 0..30 {
            let (name, event) = rng.choice(events()).unwrap();
            current += u64::from(rng.u8(..40) == 0);
            let before = plan.stage.clone();
            let new = decide(&mut plan, &configuration(current), event);
            seen.extend((plan.stage != before).then_some(name));
            assert!(!before.is_final() || plan.stage == before && new.is_empty(), "seed {seed}");
            if new.contains(&Effect::Commit) {
                let is_earned = matches!(
                    seen[..],
                    ["valid", "unanimous"] | ["valid, manual" | "valid, costly", "approved", "unanimous"]
                );
                assert!(is_earned && current == 1, "seed {seed}: {seen:?}");
                current += 1;
                commits += 1;
            }
            effects.extend(new);
        }
        let has_migrated = seen.iter().any(|name| name.starts_with("one switched") || *name == "all switched");
        assert!(!(has_migrated && effects.contains(&Effect::Revert)), "seed {seed}: {seen:?}");
    }
    assert!(commits > 500, "{commits}");
}

#[test]
fn validators_need_a_majority_and_devices_need_all() {
    let ballot = |letter| match letter {
        'y' => Ballot::Valid,
        'n' => Ballot::Invalid("no".to_owned()),
        '?' => Ballot::Unknown("busy".to_owned()),
        'f' => Ballot::Forged,
        _ => Ballot::Missing,
    };
    for (role, letters, expected) in [
        (Role::Validator, "yyn", Ok(())),
        (Role::Validator, "yn?", Err(RefusalKind::NotValid)),
        (Role::Validator, "yn-", Err(RefusalKind::Unanswered)),
        (Role::Validator, "yff", Err(RefusalKind::Unanswered)),
        (Role::Validator, "yynn", Err(RefusalKind::NotValid)),
        (Role::Device, "yy", Ok(())),
        (Role::Device, "y?", Err(RefusalKind::Unanswered)),
        (Role::Device, "n-", Err(RefusalKind::Vetoed)),
    ] {
        let count =
            Count { role, ballots: letters.chars().map(|letter| (letter.to_string(), ballot(letter))).collect() };
        assert_eq!(count.outcome().map(drop).map_err(|refusal| refusal.kind), expected, "{role:?} {letters}");
    }
}

#[test]
fn a_rollback_whose_migration_is_refused_puts_its_contracts_back() {
    use rollback::Stage::*;
    assert_eq!([true, false].map(rollback::Stage::first), [Lifting, Enforcing]);
    for (stage, expected) in [
        (Lifting, [Migrating, Failed]),
        (Migrating, [Enforcing, Restoring]),
        (Enforcing, [Completed, Failed]),
        (Restoring, [Failed, Failed]),
        (Completed, [Completed, Completed]),
        (Failed, [Failed, Failed]),
    ] {
        assert_eq!(
            [rollback::Event::Enacted, rollback::Event::Refused].map(|event| rollback::decide(stage, event)),
            expected
        );
    }
}
