//! `replay`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde_json::{Value, json};
use waterbear_engine::Time;
use waterbear_plant::Plant;
use waterbear_recording::{Doubt, Entry, Finding, Judge, Kind, Standing};

use super::recordings::{Form, load_to_look_at, open, warn, with_model_of};
use crate::arguments::time;
use crate::output::{Outcome, counted};
use crate::progress;

/// So many violations of one goal are printed, and so many are listed in JSON. The rest are counted.
const PRINTED: u64 = 10;
const LISTED: u64 = 10_000;

#[derive(Args)]
pub struct Replay {
    /// A folder or a system file
    project: PathBuf,
    /// A trace, or a table with a column of times and a column for each port; - is standard input
    file: PathBuf,
    /// Let the recorded commands pass this contract first, and count those that it would have held
    #[arg(long = "contract", value_name = "FILE")]
    contracts: Vec<PathBuf>,
    /// Let time pass until then after the last line, so that deadlines can run out
    #[arg(long = "for", value_name = "TIME", value_parser = time)]
    duration: Option<Time>,
    #[command(flatten)]
    form: Form,
    #[arg(long)]
    json: bool,
}

#[derive(Default)]
struct Tally {
    is_json: bool,
    /// For each goal, and then each assumption, how often it was violated and the first times as JSON.
    counts: [BTreeMap<String, u64>; 2],
    listed: [Vec<Value>; 2],
    /// For each event, how often a contract would have held it, and when first.
    held: BTreeMap<String, (u64, Time)>,
    /// For each goal that could not be judged throughout, the first time at which it could not, and why.
    lapses: BTreeMap<String, (Time, Doubt)>,
    /// The recording has had something of this plant.
    has_begun: bool,
    end: Time,
}

impl Tally {
    fn add(&mut self, finding: Finding, plant: &Plant) {
        match finding {
            Finding::Verdict { is_violated: false, .. } => {}
            Finding::Verdict { time, name, is_assumption, .. } => {
                let (kind, count) = (
                    usize::from(is_assumption),
                    self.counts[usize::from(is_assumption)].entry(name.to_string()).or_default(),
                );
                let (noun, verb) = [("goal", "violated"), ("assumption", "broken")][kind];
                *count += 1;
                if self.is_json && *count <= LISTED {
                    self.listed[kind].push(json!({ noun: &*name, "t_us": time.microseconds() }));
                } else if !self.is_json && *count <= PRINTED {
                    progress::clear();
                    say!("at {time}: {noun} {name} is {verb}");
                }
            }
            Finding::Held { time, event, .. } => {
                self.held.entry(plant.name_of_command(event)).or_insert((0, time)).0 += 1
            }
        }
    }

    fn count(&self, standing: &Standing) -> u64 {
        self.counts[usize::from(standing.is_assumption)].get(standing.name).copied().unwrap_or_default()
    }

    /// Why a goal that was never violated does not count as kept.
    fn doubt(&self, standing: &Standing, plant: &Plant) -> Option<String> {
        let doubt = standing.is_violated.err().filter(|doubt| !standing.was_judged || doubt.is_lasting());
        if !self.has_begun && doubt.is_none() && self.count(standing) == 0 {
            return Some("the recording has nothing of this plant".to_owned());
        }
        let lapse = self.lapses.get(standing.name).map(|(time, doubt)| {
            format!("it was kept as far as the recording shows, but at {time} {}", doubt.describe(plant))
        });
        doubt.map(|doubt| doubt.describe(plant)).or(lapse).filter(|_| self.count(standing) == 0)
    }

    /// Notes the goals that are not being judged. In a table, the order within a row is no reason for that.
    fn note_lapses(&mut self, judge: &Judge, is_rough: bool, counts_unjudged: bool) {
        for goal in judge.standings().filter(|goal| (goal.was_judged || counts_unjudged) && !goal.is_assumption) {
            if let Some(doubt) = goal.is_violated.err().filter(|doubt| is_rough || *doubt != Doubt::TooFast)
                && !self.lapses.contains_key(goal.name)
            {
                self.lapses.insert(goal.name.to_owned(), (self.end, doubt));
            }
        }
    }

    fn print(self, standings: &[Standing], plant: &Plant, lines: u64) {
        let goals = standings.iter().filter(|standing| !standing.is_assumption);
        if self.is_json {
            let goal = |goal: &Standing| json!({ "name": goal.name, "violations": self.count(goal), "unknown": self.doubt(goal, plant) });
            let held = self
                .held
                .iter()
                .map(|(event, (count, first))| json!({ "event": event, "count": count, "t_us": first.microseconds() }));
            let (goals, held, [violations, broken]) =
                (Value::from_iter(goals.map(goal)), Value::from_iter(held), &self.listed);
            let end_us = self.end.microseconds();
            return say!(
                "{:#}",
                json!({ "violations": violations, "broken_assumptions": broken, "goals": goals, "held": held, "lines": lines, "end_us": end_us })
            );
        }
        for goal in goals {
            match (self.count(goal), self.doubt(goal, plant)) {
                (0, None) => say!("goal {} was kept", goal.name),
                (0, Some(doubt)) => say!("goal {} is unknown: {doubt}", goal.name),
                (count, _) => say!("goal {} was violated {}", goal.name, counted(count as usize, "time")),
            }
        }
        for (event, (count, first)) in &self.held {
            say!("{event} would have been held or changed {}, first at {first}", counted(*count as usize, "time"));
        }
        say!("{}, up to {}", counted(lines as usize, "line"), self.end);
    }
}

pub fn replay(arguments: &Replay) -> anyhow::Result<Outcome> {
    let (plant, head) = (load_to_look_at(&arguments.project)?, open(&arguments.file)?);
    let plant = Arc::new(with_model_of(&head, &plant).unwrap_or(plant));
    anyhow::ensure!(
        !plant.policy.goals.is_empty(),
        "{} has no goal that a recording can violate; add a [[goal]] to waterbear.toml, or see `waterbear suggest`",
        plant.name
    );
    for bound in &plant.policy.bounds {
        tell!("note: goal {} bounds a probability, which `waterbear verify --trace` judges", bound.name);
    }
    let recording = arguments.form.read(head, &plant)?;
    let mut judge = Judge::new(&plant, &recording.preamble, &super::read_contracts(&arguments.contracts)?, |_| true)?;
    let mut tally = Tally { is_json: arguments.json, ..Tally::default() };
    let (is_sampled, is_rough) = (recording.preamble.slack.is_some(), recording.preamble.slack > Some(Time(0)));
    let mut take = |entry: &Entry| {
        let was_unsettled = judge.is_unsettled();
        // Samples have each value from the first on. A trace has it only once it is sent.
        if was_unsettled && is_sampled && tally.has_begun && entry.time > tally.end {
            tally.note_lapses(&judge, is_rough, true);
        }
        if entry.kind == Kind::Gap {
            let goals = judge.standings().filter(|goal| goal.was_judged && !goal.is_assumption);
            goals.for_each(|goal| _ = tally.lapses.entry(goal.name.to_owned()).or_insert((entry.time, Doubt::Gap)));
        }
        judge.take(entry);
        judge.findings().for_each(|finding| tally.add(finding, &plant));
        (tally.end, tally.has_begun) = (tally.end.max(entry.time), tally.has_begun || entry.kind != Kind::Wait);
        if is_rough || was_unsettled || judge.is_unsettled() {
            tally.note_lapses(&judge, is_rough, false);
        }
    };
    let lines = recording.play(&mut take, &mut warn);
    progress::clear();
    let lines = lines?;
    arguments.duration.into_iter().for_each(|end| take(&Entry::new(end, Kind::Wait)));
    let standings = Vec::from_iter(judge.standings());
    let is_unknown = standings.iter().any(|goal| !goal.is_assumption && tally.doubt(goal, &plant).is_some());
    let outcome = match (tally.counts[0].is_empty(), is_unknown) {
        (false, _) => Outcome::Failed,
        (_, true) => Outcome::Unknown,
        _ => Outcome::Done,
    };
    tally.print(&standings, &plant, lines);
    Ok(outcome)
}
