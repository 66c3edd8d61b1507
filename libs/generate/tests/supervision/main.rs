//! Generated enforcers against brute force, on random small plants and goals. `WATERBEAR_CASES` sets how many.

mod oracle;
mod plants;
mod running;

use std::collections::{BTreeMap, HashSet};

use waterbear_engine::{Observer, Sent, Time};
use waterbear_generate::{Candidate, Depth, Situation, enforcers, synthesize};
use waterbear_model::{Code, Diagnostic, Port};
use waterbear_plant::Plant;
use waterbear_sketch::{Log, configure, plant, start, stimulus};
use waterbear_verify::{Cause, Limits, Verdict, review, review_start};

use crate::oracle::{Moment, Oracle};
use crate::plants::{Design, Dice, Event, Goal, OUTPUTS, name};

/// How often each outcome has come.
#[derive(Debug, Default)]
struct Tally(BTreeMap<&'static str, usize>);

impl Tally {
    fn count(&mut self, outcome: &'static str) {
        *self.0.entry(outcome).or_default() += 1;
    }

    fn expect(&self, outcomes: &[&str]) {
        outcomes
            .iter()
            .for_each(|outcome| assert!(self.0.contains_key(outcome), "no case has the outcome `{outcome}`"));
    }
}

fn designs(usual: u64, loops: bool) -> impl Iterator<Item = Design> {
    let count = std::env::var("WATERBEAR_CASES").map_or(usual, |text| text.parse().unwrap());
    (0..count).map(move |seed| Design::random(&mut Dice(seed), loops))
}

fn candidates(plant: &Plant, depth: Depth) -> Result<Vec<Candidate>, Diagnostic> {
    enforcers(&Situation { plant, contracts: &[], present: None, excluded: &[] }, "g", depth)
}

/// From a cold start.
fn verdict(plant: &Plant, contract: &str) -> Verdict {
    let configurations = [&configure(plant, ""), &configure(plant, contract)];
    review_start(plant, configurations, &[&plant.policy.goals[0]], Limits::default()).verdict
}

/// Each event that a block sends, with what receivers get for it.
struct Decisions<'a>(&'a Plant, Vec<(Event, Vec<Event>)>);

impl Decisions<'_> {
    fn event(&self, port: Port) -> Event {
        self.0.flat().block(port.block).name["App.B".len()..].parse::<usize>().unwrap() * OUTPUTS + port.index
    }
}

impl Observer for Decisions<'_> {
    fn raised(&mut self, port: Port) {
        self.1.push((self.event(port), Vec::new()));
    }

    fn sent(&mut self, sent: &Sent) {
        let event = self.event(sent.port);
        self.1.last_mut().unwrap().1.push(event);
    }

    fn goal(&mut self, _: Time, _: &str, violated: bool) {
        assert!(!violated, "the goal is violated");
    }
}

/// Follows every run of the engine under a contract. Each decision must win, and an event may be refused only if
/// forwarding loses. A contract from the model must also release all that it can.
fn compare(plant: &Plant, oracle: &Oracle, Candidate { text, robust, .. }: &Candidate, tally: &mut Tally) {
    let inputs: Vec<_> =
        oracle.inputs().map(|input| (input, stimulus(plant, &format!("B{}.I{}", input.0, input.1)))).collect();
    let (mut pending, mut seen) = (vec![(start(&configure(plant, text)), Moment::default(), 0)], HashSet::new());
    while let Some((machine, moment, belief)) = pending.pop() {
        for (input, stimulus) in &inputs {
            let (mut machine, mut decisions) = (machine.clone(), Decisions(plant, Vec::new()));
            machine.stimulate(stimulus, &mut decisions);
            machine.run(1000, &mut decisions);
            let (mut moment, mut belief) = (oracle.stimulate(&moment, *input), belief);
            for (event, sends) in decisions.1.iter().filter(|decision| oracle.relevant[decision.0 / OUTPUTS]) {
                let letter =
                    oracle.letter(&moment).filter(|letter| letter.0 == *event).expect("the same event in both");
                let winning = oracle.winning(belief, letter);
                assert!(winning.contains_key(&sends[..]), "{sends:?} for {event} loses");
                assert!(
                    sends.contains(event) || winning.keys().all(|answer| !answer.contains(event)),
                    "{event} could pass"
                );
                let extends = |answer: &&[Event]| answer.len() > sends.len() && answer.starts_with(sends);
                assert!(*robust || !winning.keys().any(extends), "more than {sends:?} could be sent for {event}");
                tally.count(match &sends[..] {
                    [] => "decisions that refuse",
                    [only] if only == event => "decisions that forward",
                    _ => "decisions that release",
                });
                (moment, belief) = (oracle.answer(&moment, sends), winning[&sends[..]]);
            }
            assert_eq!(oracle.letter(&moment), None);
            if seen.insert((machine.memory().to_vec(), moment.clone(), belief)) {
                pending.push((machine, moment, belief));
            }
        }
    }
}

/// Lets the goal's events come at random, whatever the blocks would do.
fn assert_robust(plant: &Plant, design: &Design, contract: &str) {
    let (mut machine, triggers, mut dice) = (start(&configure(plant, contract)), design.goal.triggers(), Dice(0));
    for _ in 0..100 {
        let event = triggers[dice.below(triggers.len())].0;
        let (line, mut log) = (format!("{} Q{}={}", name(event), event % OUTPUTS, dice.flip()), Log::default());
        machine.stimulate(&stimulus(plant, &line), &mut log);
        assert!(!log.0.contains(&"violated g".to_owned()));
    }
}

/// Prints a case if an assertion fails while it lives.
struct Exhibit(String);

impl Drop for Exhibit {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.0);
        }
    }
}

#[test]
fn an_enforcer_is_found_if_one_exists_and_is_as_permissive_as_any() {
    let mut tally = Tally::default();
    for design in designs(120, false) {
        let (plant, oracle) = (plant(&design.sketch()), Oracle::new(&design));
        let found = candidates(&plant, Depth::All);
        let texts: Vec<&str> = found.iter().flatten().map(|candidate| &*candidate.text).collect();
        let _exhibit = Exhibit(format!("{}\n{}\n{:?}", design.sketch(), texts.join("\n"), found.as_ref().err()));
        assert_eq!(synthesize(&plant).is_ok(), oracle.exists());
        if !oracle.exists() {
            let problem = found.unwrap_err();
            assert!(problem.code == Code::NoEnforcer && problem.message.contains("this run: from a cold start, App."));
            tally.count("none exists");
            continue;
        }
        let found = found.unwrap_or_default();
        // Guards read the plant's state, which the oracle's enforcers cannot. tests/crosscheck has their oracle.
        if let Some(guards) = found.iter().find(|candidate| candidate.text.contains("\nhold ") && !candidate.robust) {
            assert_eq!(verdict(&plant, &guards.text), Verdict::Valid);
            tally.count("guards");
            continue;
        }
        for (at, robust) in found.iter().enumerate().filter(|numbered| numbered.1.robust) {
            assert_robust(&plant, &design, &robust.text);
            // For `never`, commands are withdrawn too, which the oracle cannot do.
            if at == 0 && oracle.threatened && !matches!(design.goal, Goal::Never(..)) {
                compare(&plant, &oracle, robust, &mut tally);
                tally.count("a robust one comes first");
            }
        }
        let modelled = found.iter().find(|candidate| !candidate.robust);
        assert_eq!(modelled.is_some(), oracle.threatened);
        let Some(modelled) = modelled else {
            tally.count("none is needed");
            continue;
        };
        compare(&plant, &oracle, modelled, &mut tally);
        tally.count(match design.goal {
            Goal::Never(..) => "never",
            Goal::Order(_) => "order",
            Goal::InARow { .. } => "in a row",
            Goal::Automaton(_) => "automaton",
        });
        if found.len() == 1 {
            tally.count("only the model has one");
        }
        let configurations = [&configure(&plant, ""), &configure(&plant, &modelled.text)];
        let live = review(&plant, Some("local"), configurations, Cause::Goal("g"), None, Limits::default());
        assert_eq!(live.is_flawless(), oracle.exists_for_any_switch());
        tally.count(match live.verdict {
            _ if live.is_flawless() => "any switch is safe",
            Verdict::Valid => "a switch can come too late",
            _ => "a switch can come too late for good",
        });
    }
    println!("{tally:#?}");
    tally.expect(&["never", "order", "in a row", "automaton", "none exists", "none is needed"]);
    tally.expect(&[
        "only the model has one",
        "a robust one comes first",
        "any switch is safe",
        "a switch can come too late",
        "a switch can come too late for good",
    ]);
    tally.expect(&["decisions that forward", "decisions that refuse", "decisions that release"]);
}

/// Every contract with two states that names this event alone, with no guard.
fn small_contracts(event: &str) -> impl Iterator<Item = String> {
    let line = move |from: usize, bits: usize| {
        format!("S{from} -> S{} {} {event}\n", bits & 1, ["forward", "discard"][bits >> 1 & 1])
    };
    (0..16).map(move |bits| format!("contract C\ninitial S0\n{}{}", line(0, bits), line(1, bits >> 2)))
}

#[test]
fn in_plants_with_loops_an_enforcer_adds_no_deadlock_and_none_is_missed_that_is_small() {
    let mut tally = Tally::default();
    for design in designs(120, true) {
        let plant = plant(&design.sketch());
        let found = candidates(&plant, Depth::All);
        let _exhibit = Exhibit(format!("{}\n{found:#?}", design.sketch()));
        if let Some(modelled) = found.iter().flatten().find(|candidate| !candidate.robust) {
            assert_eq!(verdict(&plant, &modelled.text), Verdict::Valid);
            tally.count("found");
        } else if let Err(errors) = synthesize(&plant) {
            let problem = errors.iter().next().unwrap();
            let valid = small_contracts(&name(design.controllable[0]))
                .find(|contract| verdict(&plant, contract) == Verdict::Valid);
            assert!(valid.is_none() || problem.code == Code::Limit, "{valid:?}");
            tally.count(match problem.code {
                Code::Limit => "unknown",
                _ if problem.message.contains("without a deadlock") => "each has a deadlock",
                _ => "none is safe",
            });
        } else {
            tally.count("none is needed");
        }
    }
    println!("{tally:#?}");
    tally.expect(&["found", "each has a deadlock", "none is safe", "none is needed"]);
}
