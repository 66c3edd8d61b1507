//! Blocking times, laxities and the optimiser.

use proptest::prelude::*;
use waterbear_reconfigure::schedule::{Problem, Schedule, Suspension, TaskLoad};
use waterbear_sketch::{migration, seeded};

/// A network that is rebuilt from the figures in Prenzel's Table 4.1, since the original is known only as a picture.
struct Example {
    /// Each task's period in microseconds, and its blocks. A block that two tasks share has its name in both.
    tasks: &'static [(u32, &'static str)],
    /// The blocks that get another type, and the name of each one's successor.
    replaced: &'static [(&'static str, &'static str)],
}

const FIRST: Example = Example {
    tasks: &[
        (1000, "a1 a2 a3 a4 s1 s2"),
        (4000, "b1 b2 b3 b4 b5 b6 b7 b8 t1 t2 s1 s2"),
        (5500, "c1 c2 c3 c4 c5 t1 t2"),
    ],
    replaced: &[("b2", "b2"), ("b3", "b3"), ("t1", "t1"), ("s2", "s2")],
};
const SECOND: Example = Example {
    tasks: &[
        (1000, "a1 a2 a3 s1 s2"),
        (2500, "b1 b2 s1 t1"),
        (4000, "c1 c2 c3 s2 t1 u1"),
        (5000, "d1 d2 d3 d4 d5 d6 u1"),
        (7000, "e1 e2 e3 e4 e5 e6 e7"),
    ],
    replaced: &[("a2", "a2"), ("a3", "a3"), ("d3", "d3"), ("d4", "d3"), ("d5", "d3")],
};
const TIMES: &str = "[timing]\nactivation = '50us'
[timing.operations]\nSTOP = '10us'\nSTART = '10us'\nCREATE = '25us'\nDELETE = '25us'\nREAD = '30us'\nWRITE = '30us'\nTRANSFORM = '60us'\n";

impl Example {
    /// A task's timer feeds its own blocks in a row, and each shared block apart, so that no chain goes on into
    /// another.
    fn sketch(&self, new: bool, runtime: &str) -> String {
        let successor = |name: &'static str| {
            self.replaced.iter().find(|replacement| new && replacement.0 == name).map(|replacement| replacement.1)
        };
        let mut text = ["Old", "New"]
            .map(|ty| {
                format!(
                    "type {ty}\nin REQ\nout CNF\nvar {ty}Count: DINT\non REQ => CNF | {ty}Count := {ty}Count + 1;\n\n"
                )
            })
            .concat()
            + "system\n";
        let mut manifest = format!("\nmanifest\n{TIMES}[device.local]\nruntime = '{runtime}'\n");
        for (at, (period, blocks)) in self.tasks.iter().enumerate() {
            text += &format!("use T{at}0: E_CYCLE\n");
            manifest += &format!(
                "[[task]]\nsource = 'T{at}0.EO'\nperiod = '{period}us'\nexecution = '{}us'\n",
                50 * blocks.split(' ').count()
            );
            let (mut last, mut names) = (
                format!("T{at}0.EO"),
                Vec::from_iter(
                    blocks.split(' ').map(|name| (successor(name).unwrap_or(name), successor(name).is_some())),
                ),
            );
            names.dedup();
            for (name, replaced) in names {
                let declaration = format!("use {name}: {}\n", if replaced { "New" } else { "Old" });
                text += if text.contains(&declaration) { "" } else { &declaration };
                let shared = name >= "s";
                text += &format!("wire {} > {name}.REQ\n", if shared { format!("T{at}0.EO") } else { last.clone() });
                last = if shared { last } else { format!("{name}.CNF") };
            }
        }
        text + &manifest
    }

    fn schedule(&self, runtime: &str) -> Schedule {
        let algorithm = |(old, new): &(&str, &str)| {
            format!("ALGORITHM {old} NEW.{new}.NewCount := NEW.{new}.NewCount + OLD.{old}.OldCount; END_ALGORITHM\n")
        };
        let code: String = self.replaced.iter().map(algorithm).collect();
        migration([&self.sketch(false, runtime), &self.sketch(true, runtime)], "", &code).schedule.clone()
    }
}

#[test]
fn the_dissertations_laxities_are_reproduced() {
    let first = [(100, "600.00"), (100, "1413.71"), (0, "1463.70")];
    let second = [(100, "650.00"), (50, "1196.07"), (50, "1449.05"), (0, "1409.14"), (0, "1529.44")];
    for (example, expected) in [(FIRST, &first[..]), (SECOND, &second)] {
        // Without the declared sums, the execution times follow from the blocks.
        let sketch: String = example
            .sketch(false, "waterbear")
            .lines()
            .filter(|line| !line.starts_with("execution"))
            .map(|line| format!("{line}\n"))
            .collect();
        let schedule = &migration([&sketch, &sketch], "", "").schedule;
        let found =
            schedule.tasks.iter().map(|task| (task.block_blocking.microseconds(), format!("{:.2}", task.laxity / 1e3)));
        assert_eq!(found.collect::<Vec<_>>(), expected.iter().map(|row| (row.0, row.1.to_owned())).collect::<Vec<_>>());
    }
}

/// The least laxity in the heuristic order, and in the optimised one.
fn least_laxities(schedule: &Schedule) -> [f64; 2] {
    let least = |laxity: fn(&TaskLoad) -> f64| schedule.tasks.iter().map(laxity).fold(f64::INFINITY, f64::min);
    [
        least(|task| task.laxity + task.change_blocking.0 as f64 - task.heuristic_blocking.0 as f64),
        least(|task| task.laxity),
    ]
}

#[test]
fn the_optimiser_makes_both_examples_schedulable_where_the_heuristic_does_not() {
    for example in [FIRST, SECOND] {
        let [heuristic, optimised] = least_laxities(&example.schedule("waterbear"));
        assert!(heuristic < 0.0 && optimised >= 0.0, "{heuristic} {optimised}");
    }
}

#[test]
fn the_optimiser_also_gains_where_blocks_start_one_by_one() {
    assert_eq!(least_laxities(&FIRST.schedule("forte")), [50_000.0, 190_000.0]);
}

#[test]
fn a_longer_measured_time_counts_unless_one_is_declared() {
    let sketch = |more| {
        format!(
            "system\nuse Clock: E_CYCLE, Count: E_CTU\nwire Clock.EO > Count.CU\n\nmanifest\n[[task]]\nsource = 'Clock.EO'\nperiod = '1ms'\n{more}"
        )
    };
    let laxity = |more| {
        migration([&sketch(more), &sketch(more)], "", "").schedule.clone().remeasured(|_| Some(1_200_000)).tasks[0]
            .laxity
    };
    assert_eq!([laxity(""), laxity("execution = '300us'")], [-200_000.0, 700_000.0]);
}

#[test]
fn a_task_changes_with_the_blocks_and_parameters_of_its_chain_and_with_nothing_else() {
    let sketch = |lines: &str| {
        format!(
            "system\nuse Clock: E_CYCLE, Idle: E_CTU\n{lines}\nwire Clock.EO > Count.CU\n
manifest\n[[task]]\nsource = 'Clock.EO'\nperiod = '1ms'"
        )
    };
    let changes = |lines| migration([&sketch("use Count: E_CTU"), &sketch(lines)], "", "").changes_task("App.Clock.EO");
    assert!(!changes("use Count: E_CTU\nset Idle.PV := 3\nset Clock.DT := T#1ms"));
    assert!(changes("use Count: E_CTU\nset Count.PV := 3"));
    assert!(changes("use Count: E_CTUD"));
    assert!(changes("use Count: E_CTU\nwire Count.CUO > Idle.CU"));
}

#[test]
fn a_device_switches_with_another_if_a_goal_or_a_connection_depends_on_what_is_on_its_links() {
    let active = |change: &str, watched: &str| {
        let sketch = |change: &str| {
            format!(
                "system\nuse Clock: E_CYCLE, Near: E_SPLIT, Middle: E_SPLIT, Far: E_SR, Alone: E_SR, Extra: E_SR\n{change}
wire Clock.EO > Near.EI, Near.EO1 > Middle.EI, Middle.EO1 > Far.S
map Clock > A.R, Alone > A.R, Near > B.R, Middle > B.R, Extra > B.R, Far > C.R\n
manifest\n[[goal]]\nname = 'off'\nnever = '{watched}.Q'"
            )
        };
        migration([&sketch("set Clock.DT := T#2s"), &sketch(change)], "", "").active.join(" ")
    };
    assert_eq!(active("set Clock.DT := T#1s", "Alone"), "A");
    assert_eq!(active("set Clock.DT := T#2s\nwire Clock.EO > Extra.S", "Alone"), "A B");
    assert_eq!(active("set Clock.DT := T#1s", "Far"), "A B C");
}

fn problems() -> impl Strategy<Value = Problem> {
    let operations = prop::collection::vec((1..100u64, prop::collection::vec(0..16usize, 0..2)), 2..9);
    let suspensions = prop::collection::vec((0..8usize, 0..9usize, 0..3usize), 1..5);
    (operations, suspensions, [0.0..400.0, 0.0..400.0, 0.0..400.0]).prop_map(
        |(operations, suspensions, laxities): (_, _, [f64; 3])| {
            let (costs, after): (Vec<u64>, Vec<Vec<usize>>) = operations.into_iter().unzip();
            let mut after: Vec<Vec<usize>> = after
                .into_iter()
                .enumerate()
                .map(|(at, dependencies)| dependencies.into_iter().filter(|first| *first < at).collect())
                .collect();
            let suspend = |(from, to, ceiling): (usize, usize, usize)| {
                let (from, to) =
                    (from % costs.len(), Some(to).filter(|to| (from % costs.len() + 1..costs.len()).contains(to)));
                to.inspect(|to| after[*to].push(from));
                Suspension { from, to, ceiling }
            };
            let suspensions = suspensions.into_iter().map(suspend).collect();
            Problem { costs, after, suspensions, laxities: laxities.map(f64::round).into() }
        },
    )
}

/// Equations 4.10 to 4.12 as they are written.
fn blocking(problem: &Problem, order: &[usize]) -> Vec<u64> {
    let position = |operation| order.iter().position(|placed| *placed == operation).unwrap();
    let blocks = |at: usize, task: usize| {
        problem.suspensions.iter().any(|suspension| {
            suspension.ceiling <= task
                && position(suspension.from) <= at
                && suspension.to.is_none_or(|to| at <= position(to))
        })
    };
    let of_task = |task| (0..order.len()).filter(|at| blocks(*at, task)).map(|at| problem.costs[order[at]]).sum();
    (0..problem.laxities.len()).map(of_task).collect()
}

fn brute_force(problem: &Problem, order: &mut Vec<usize>) -> (f64, f64) {
    let mut best =
        if order.len() == problem.costs.len() { problem.score(&blocking(problem, order)) } else { (f64::MIN, 0.0) };
    for next in 0..problem.costs.len() {
        if !order.contains(&next) && problem.after[next].iter().all(|first| order.contains(first)) {
            order.push(next);
            let score = brute_force(problem, order);
            best = if score > best { score } else { best };
            order.pop();
        }
    }
    best
}

#[test]
fn on_small_plans_the_optimiser_equals_brute_force() {
    proptest!(seeded(200), |(problem in problems())| {
        let (order, optimal) = problem.optimise();
        prop_assert!(optimal && order.len() == problem.costs.len());
        prop_assert!(order.iter().enumerate().all(|(at, operation)| problem.after[*operation].iter().all(|first| order[..at].contains(first))));
        prop_assert_eq!(problem.blocking(&order), blocking(&problem, &order));
        prop_assert_eq!(problem.score(&blocking(&problem, &order)), brute_force(&problem, &mut Vec::new()));
    });
}
