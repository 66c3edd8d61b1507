//! `suggest`

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde_json::json;
use waterbear_enforce::Goal;
use waterbear_engine::Time;
use waterbear_model::{MANIFEST, decode};
use waterbear_plant::Plant;
use waterbear_recording::{Entry, Finding, Judge, Kind, Player};
use waterbear_suggest::{Experience, Learner, Suggestion, Watchlist};
use waterbear_verify::{Limits, Options, Verdict, Verifier};

use super::recordings::{Form, load_to_look_at, open, warn, with_model_of};
use crate::arguments::time;
use crate::output::{Outcome, counted};
use crate::progress;

/// The model gets so many goals at once, and so many states for each. A harder one is left unknown.
const BATCH: usize = 16;
const MAX_STATES: usize = 50_000;

#[derive(Args)]
pub struct Suggest {
    /// A folder or a system file
    project: PathBuf,
    /// A recording of the healthy plant: a trace or a table. Without any, the running plant is asked what it has learnt
    #[arg(long = "trace", value_name = "FILE")]
    traces: Vec<PathBuf>,
    /// The most goals to suggest
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    /// Ask the model nothing more after this long
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = time)]
    max_time: Time,
    #[command(flatten)]
    form: Form,
    #[arg(long)]
    json: bool,
}

fn learn(arguments: &Suggest, plant: &Plant) -> anyhow::Result<Experience> {
    let mut experience = None;
    for path in &arguments.traces {
        let head = open(path)?;
        let modelled = with_model_of(&head, plant);
        let recorded = modelled.as_ref().unwrap_or(plant);
        let recording = arguments.form.read(head, recorded)?;
        let preamble = recording.preamble.clone();
        let fresh = || {
            let list = preamble
                .columns
                .as_ref()
                .map_or_else(|| Watchlist::of(plant, |_| true), |columns| Watchlist::of_columns(plant, columns));
            if list.left_out > 0 {
                tell!("warning: {} are not looked at, since the plant has too many", counted(list.left_out, "port"));
            }
            Experience::new(plant, &list)
        };
        let (mut learner, mut player) = (
            Learner::new(recorded, experience.unwrap_or_else(fresh)),
            Player::new(recorded.program.clone(), &preamble),
        );
        learner.begin(&preamble);
        let mut take = |entry: &Entry| {
            if preamble.slack.is_none() {
                player.play(entry, &mut learner);
            }
            if entry.kind != Kind::Event {
                learner.take(entry);
            }
        };
        let played = recording.play(&mut take, &mut warn);
        progress::clear();
        played?;
        experience = Some(learner.experience());
    }
    experience.ok_or_else(|| anyhow::anyhow!("there is no recording"))
}

/// Takes out the goals that one of the recordings violates. Learning sees only sums, and the monitors see all.
fn drop_refuted(arguments: &Suggest, plant: &Plant, suggestions: &mut Vec<Suggestion>) -> anyhow::Result<()> {
    let files = arguments.traces.iter().filter(|path| path.is_file() && !suggestions.is_empty());
    let (paths, mut refuted) = (Vec::from_iter(files), HashSet::new());
    if paths.is_empty() {
        return Ok(());
    }
    let mut files = plant.project.files.clone();
    let manifest = files.contents.entry(MANIFEST.to_owned()).or_default();
    *manifest =
        (decode(manifest) + &String::from_iter(suggestions.iter().map(|goal| format!("\n{}", goal.text())))).into();
    let extended = Arc::new(Plant::load(files)?);
    for path in paths {
        let head = open(path)?;
        let recorded = &with_model_of(&head, &extended).map_or_else(|| extended.clone(), Arc::new);
        let recording = arguments.form.read(head, recorded)?;
        let mut judge = Judge::new(recorded, &recording.preamble, &[], |goal| {
            suggestions.iter().any(|new| new.name() == goal.name)
        })?;
        let mut take = |entry: &Entry| {
            judge.take(entry);
            for finding in judge.findings() {
                if let Finding::Verdict { name, is_violated: true, .. } = finding {
                    refuted.insert(name);
                }
            }
        };
        let played = recording.play(&mut take, &mut drop);
        progress::clear();
        played?;
    }
    suggestions.retain(|goal| !refuted.contains(goal.name()));
    Ok(())
}

fn print(suggestions: &[Suggestion], experiences: &[Experience], is_json: bool) {
    let (duration, steps) = (
        experiences.iter().map(Experience::duration).max().unwrap_or_default(),
        experiences.iter().map(Experience::steps).sum::<u64>(),
    );
    if is_json {
        let goal = |goal: &Suggestion| json!({ "name": goal.name(), "goal": goal.table, "toml": goal.text(), "tests": goal.tests, "proved": goal.is_proved, "hinted": goal.is_hinted, "evidence": goal.evidence });
        return say!(
            "{:#}",
            json!({ "goals": Vec::from_iter(suggestions.iter().map(goal)), "recorded_us": duration.microseconds(), "changes": steps })
        );
    }
    suggestions.iter().for_each(|goal| say!("\n{}", goal.text().trim_end()));
    let source = match experiences {
        [] => "the project alone; give a recording with --trace for times, sequences and ranges".to_owned(),
        _ => format!(
            "the project, and {} in {}",
            counted(steps as usize, "change"),
            Time(duration.0 / 1_000_000 * 1_000_000)
        ),
    };
    tell!("{} from {source}", counted(suggestions.len(), "goal"));
}

/// `ask_plant` gives what a running plant has learnt, if there is one.
pub fn suggest(
    arguments: &Suggest,
    ask_plant: impl FnOnce(&Plant) -> anyhow::Result<Vec<Experience>>,
) -> anyhow::Result<Outcome> {
    let plant = load_to_look_at(&arguments.project)?;
    let experiences = if arguments.traces.is_empty() { ask_plant(&plant)? } else { vec![learn(arguments, &plant)?] };
    let watch = progress::watch(Some(arguments.max_time));
    let options = Options {
        limits: Limits { states: MAX_STATES, watch: Some(watch.clone()), ..Limits::default() },
        ..Options::default()
    };
    let (verifier, mut unasked) = (Verifier::new(&plant, &plant.configure(&[], None)?, options), 0);
    let mut prove = |goals: &[Goal]| {
        let answer = |batch: &[Goal]| match watch(0, 0) {
            Ok(()) => Vec::from_iter(verifier.further_goals(batch).into_iter().map(|finding| finding.verdict)),
            Err(_) => {
                unasked += batch.len();
                vec![Verdict::Unknown; batch.len()]
            }
        };
        goals
            .chunks(BATCH)
            .flat_map(answer)
            .map(|verdict| (verdict != Verdict::Unknown).then_some(verdict == Verdict::Valid))
            .collect()
    };
    let mut suggestions = waterbear_suggest::suggest(&plant, &experiences, &mut prove, arguments.limit);
    progress::clear();
    drop_refuted(arguments, &plant, &mut suggestions)?;
    if unasked > 0 {
        tell!(
            "note: the time was up before the model was asked {}; --max-time gives it more",
            counted(unasked, "more question")
        );
    }
    print(&suggestions, &experiences, arguments.json);
    Ok(Outcome::Done)
}
