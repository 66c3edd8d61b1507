//! Every transition of an incident, and whole escalations whose events are reordered, repeated and lost.

use std::collections::BTreeMap;
use std::time::Duration;

use waterbear_adaptation::incident::*;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_adaptation::{Generation, PlanId, plan};

/// A strategy whose change is a letter. A capital one is robust.
fn strategy(change: char, generation: Generation) -> Strategy<char> {
    let offer = Offer { digest: Some(format!("{}-{change}", generation.0)), ..Offer::default() };
    Strategy { change, offer, robust: change.is_uppercase(), in_force: false }
}

fn refused(kind: RefusalKind) -> plan::Stage {
    plan::Stage::Refused(kind.because("why"))
}

struct Case {
    incident: Incident<char>,
    facts: Facts,
}

impl Case {
    fn new(cause: Cause) -> Case {
        let incident =
            Incident { cause, stage: Stage::Open(Escalation::default()), offers: Vec::new(), plans: Vec::new() };
        Case { incident, facts: Facts { current: Generation(1), ..Facts::default() } }
    }

    fn job(&self) -> Option<Job> {
        match decide(&mut self.incident.clone(), &self.facts, Event::Woken)[..] {
            [Effect::Run(job)] => Some(job),
            _ => None,
        }
    }

    fn findings(&self, letters: &str) -> Findings<char> {
        Findings {
            strategies: letters.chars().map(|letter| strategy(letter, self.facts.current)).collect(),
            unfit: Vec::new(),
        }
    }

    fn end_plan(&mut self, stage: plan::Stage, age_s: u64) {
        let vetoes = if stage == refused(RefusalKind::Vetoed) { vec!["B".to_owned()] } else { Vec::new() };
        self.facts.awaited = Some(AwaitedPlan { stage, to: Generation(2), age: Duration::from_secs(age_s), vetoes });
    }

    /// Changes the facts as a word says and wakes the incident, or gives it the outcome of the job that it needs.
    fn play(&mut self, word: &str) -> Vec<Effect> {
        let next_plan = PlanId(self.incident.plans.len() as u64 + 1);
        let mut outcome = None;
        match word.split_once(' ').unwrap_or((word, "")) {
            ("wake", _) => {}
            ("overtaken", _) => {
                return decide(&mut self.incident, &self.facts, Event::Overtaken("B is back".to_owned()));
            }
            ("prepared", _) => {
                self.facts.prepared = Some(Prepared { offers: vec![strategy('P', Generation(1)).offer], chosen: 0 })
            }
            ("covered", _) => self.facts.cover = Some(Cover::OtherVersion),
            ("commit", _) => self.facts.current.0 += 1,
            ("filed-unseen", _) => self.facts.filed = Some(next_plan),
            ("voting", _) => self.end_plan(plan::Stage::Proposed, 0),
            ("enacted", _) => self.end_plan(plan::Stage::Enacted, 0),
            ("invalid", _) => self.end_plan(refused(RefusalKind::NotValid), 0),
            ("vetoed", _) => self.end_plan(refused(RefusalKind::Vetoed), 0),
            ("rejected", _) => self.end_plan(refused(RefusalKind::Rejected), 0),
            ("outdated", _) => self.end_plan(refused(RefusalKind::Outdated), 0),
            ("unanswered", age) => self.end_plan(refused(RefusalKind::Unanswered), age.parse().unwrap()),
            ("undone", age) => self.end_plan(plan::Stage::RolledBack("why".to_owned()), age.parse().unwrap()),
            ("filed", _) => outcome = Some(Outcome::Filed(next_plan)),
            ("unfit", _) => outcome = Some(Outcome::Unfit("why".to_owned())),
            ("inspected", _) => outcome = Some(Outcome::Inspected("it holds".to_owned())),
            ("found", letters) => outcome = Some(Outcome::Found(self.findings(letters))),
            ("first-in-force", letters) => {
                let mut findings = self.findings(letters);
                findings.strategies[0].in_force = true;
                outcome = Some(Outcome::Found(findings));
            }
            ("gave-up", _) => {
                let unfit = vec![Offer { flaw: Some("it is unknown".to_owned()), ..Offer::default() }];
                outcome = Some(Outcome::Found(Findings { strategies: Vec::new(), unfit }));
            }
            other => panic!("{other:?}"),
        }
        // A digest is of the configuration that is current when the record is read.
        if let Stage::Open(escalation) = &mut self.incident.stage {
            escalation.untried.iter_mut().for_each(|untried| *untried = strategy(untried.change, self.facts.current));
        }
        let event = outcome.map_or(Event::Woken, |outcome| Event::Done(self.job().expect("a job is needed"), outcome));
        let effects = decide(&mut self.incident, &self.facts, event);
        self.facts.filed = None;
        if !matches!(self.incident.stage, Stage::Open(Escalation { awaited: Some(_), .. })) {
            self.facts.awaited = None;
        }
        effects
    }

    fn describe(&self) -> String {
        match &self.incident.stage {
            Stage::Open(Escalation { untried, excluded, awaited, .. }) => {
                let untried = String::from_iter(untried.iter().map(|strategy| strategy.change));
                let next =
                    self.job().map(|job| format!("{:?}", job.work)).or(awaited.map(|plan| format!("plan {plan}")));
                let excluded = String::from_iter(excluded.iter().map(|device| format!(" without {device}")));
                format!("[{untried}] {}{excluded}", next.unwrap_or_default())
            }
            Stage::Unresolved(_) if self.job().is_some() => "taken up again".to_owned(),
            Stage::Unresolved(generation) => format!("unresolved in {}", generation.0),
            Stage::Resolved(generation) => format!("resolved in {}", generation.0),
        }
    }
}

/// The notes and waits of a script's last word, and the state that it leaves.
fn play(cause: Cause, script: &str) -> (String, String) {
    let mut case = Case::new(cause);
    let effects = script.split(", ").fold(Vec::new(), |_, word| case.play(word));
    let word = |effect| match effect {
        Effect::Note(kind, detail) => Some(format!("{}: {detail}", kind.name())),
        Effect::CopyPlanSteps => Some("steps".to_owned()),
        Effect::WakeAfter(time) => Some(format!("wait {} s", time.as_secs())),
        Effect::Run(_) => None,
    };
    (Vec::from_iter(effects.into_iter().filter_map(word)).join(", "), case.describe())
}

#[test]
fn each_transition_of_a_violation() {
    for (script, effects, state) in [
        ("wake", "", "[] Search(Quick)"),
        ("covered", "resolved: the plant runs another version of its project now", "resolved in 1"),
        ("overtaken", "resolved: B is back", "resolved in 1"),
        ("prepared", "", "[] EnactPrepared"),
        ("prepared, filed", "selected: the strategy that was prepared", "[] plan 1"),
        ("prepared, filed, outdated", "steps", "[] Search(Quick)"),
        ("prepared, filed, invalid, found P", "generated: 1 strategy", "[P] Propose"),
        ("filed-unseen", "", "[] plan 1"),
        ("found ab", "generated: 2 strategies", "[ab] Propose"),
        ("found ab, commit", "", "[] Search(Quick)"),
        ("found ab, filed-unseen", "", "[ab] plan 1"),
        ("found ab, unfit", "refused: why", "[b] Propose"),
        ("found ab, filed, voting", "", "[ab] plan 1"),
        ("found ab, filed, enacted", "", "[ab] Inspect"),
        ("found ab, filed, enacted, inspected", "steps, resolved: it holds", "resolved in 2"),
        ("found ab, filed, invalid", "steps", "[b] Propose"),
        ("found ab, filed, vetoed", "steps", "[b] Propose without B"),
        ("found ab, filed, outdated", "steps", "[ab] Propose"),
        ("found ab, filed, rejected", "steps, unresolved: why", "unresolved in 1"),
        ("found ab, filed, unanswered 0", "wait 1 s", "[ab] plan 1"),
        ("found ab, filed, unanswered 1", "steps", "[ab] Propose"),
        (
            "found ab, filed, unanswered 1, filed, unanswered 1, unanswered 2, filed, undone 1",
            "wait 3 s",
            "[ab] plan 3",
        ),
        ("found ab, filed, undone 1", "steps", "[ab] Propose"),
        ("found a, filed, invalid", "steps", "[] Search(Thorough)"),
        ("found a, filed, invalid, found ab", "generated: 1 strategy", "[b] Propose"),
        ("found a, filed, invalid, found a", "unresolved: no strategy was accepted; the last: why", "unresolved in 1"),
        ("found", "unresolved: every strategy has been tried", "unresolved in 1"),
        ("first-in-force Ab", "resolved: a contract that keeps the goal is already in force", "resolved in 1"),
        ("first-in-force abC", "generated: 1 strategy", "[C] Propose"),
        ("gave-up", "unresolved: it is unknown", "unresolved in 1"),
        ("gave-up, wake", "", "unresolved in 1"),
        ("gave-up, overtaken", "resolved: B is back", "resolved in 1"),
        ("gave-up, commit", "", "taken up again"),
        ("gave-up, commit, found a", "generated: 1 strategy", "[a] Propose"),
        ("covered, commit, overtaken", "", "resolved in 1"),
    ] {
        assert_eq!(
            play(Cause::Violation("apart".to_owned()), script),
            (effects.to_owned(), state.to_owned()),
            "{script}"
        );
    }
}

#[test]
fn a_risk_has_the_time_for_a_search_and_a_lost_device_has_not() {
    assert_eq!(play(Cause::Risk("apart".to_owned()), "prepared").1, "[] Search(Quick)");
    assert_eq!(play(Cause::Absence(vec!["B".to_owned()]), "prepared").1, "[] EnactPrepared");
}

/// Of three strategies only the last is valid. Filing is safe to repeat, as the repository's names make it.
#[test]
fn events_that_are_reordered_repeated_or_lost_change_nothing_but_the_time() {
    let mut ignored = 0;
    for seed in 0..3000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut case = Case::new(Cause::Violation("apart".to_owned()));
        let mut filed = BTreeMap::<usize, char>::new();
        let mut in_flight = Vec::<Event<char>>::new();
        let mut notes = Vec::new();
        for _ in 0..2000 {
            let attempt = case.incident.plans.len();
            let is_seen = filed.contains_key(&attempt) && rng.bool();
            case.facts.filed = is_seen.then_some(PlanId(attempt as u64));
            case.facts.awaited = None;
            if let Stage::Open(Escalation { awaited: Some(plan), .. }) = case.incident.stage {
                let is_valid = filed[&(plan.0 as usize)] == 'c';
                case.end_plan(if is_valid { plan::Stage::Enacted } else { refused(RefusalKind::NotValid) }, 0);
            }
            let event = match rng.u8(..5) {
                _ if in_flight.is_empty() => Event::Woken,
                0 => Event::Woken,
                1 => in_flight[rng.usize(..in_flight.len())].clone(),
                2 => {
                    in_flight.swap_remove(rng.usize(..in_flight.len()));
                    continue;
                }
                _ => in_flight.swap_remove(rng.usize(..in_flight.len())),
            };
            ignored += usize::from(matches!(&event, Event::Done(job, _) if Some(*job) != case.job()));
            for effect in decide(&mut case.incident, &case.facts, event) {
                let (Effect::Run(job), Stage::Open(escalation)) = (&effect, &case.incident.stage) else {
                    notes.push(effect);
                    continue;
                };
                let outcome = match job.work {
                    Work::Search(depth) => {
                        Outcome::Found(case.findings(if depth == Depth::Quick { "ab" } else { "abc" }))
                    }
                    Work::Inspect => Outcome::Inspected("it holds".to_owned()),
                    Work::Propose | Work::EnactPrepared => {
                        filed.entry(attempt).or_insert(escalation.untried[0].change);
                        Outcome::Filed(PlanId(attempt as u64))
                    }
                };
                in_flight.push(Event::Done(*job, outcome));
            }
            if matches!(case.incident.stage, Stage::Resolved(_)) {
                break;
            }
        }
        let word = |effect: &Effect| if let Effect::Note(kind, _) = effect { kind.name() } else { "steps" };
        let story = Vec::from_iter(notes.iter().map(word)).join(" ");
        assert_eq!(story, "generated steps steps generated steps resolved", "seed {seed}");
        assert_eq!(String::from_iter(filed.into_values()), "abc", "seed {seed}");
        assert_eq!(
            Vec::from_iter(case.incident.offers.iter().map(|offer| offer.plan.unwrap().0)),
            [0, 1, 2],
            "seed {seed}"
        );
    }
    assert!(ignored > 3000, "only {ignored} events came late or twice");
}
