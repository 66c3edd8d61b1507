//! `sim`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::Args;
use serde_json::{Value, json};
use waterbear_engine::Time;
use waterbear_resilience::seconds;
use waterbear_simulation::{Case, Comparison, Response, Scenario, Study, report};

use crate::arguments::time;
use crate::client::{cost, incident_json};
use crate::output::{Outcome, counted, rounded};

/// Where standard error is no terminal, progress gets a line this often.
const LOG_INTERVAL: Duration = Duration::from_secs(5);
const LISTED_INCIDENTS: usize = 20;

#[derive(Args)]
pub struct Sim {
    /// A folder or a system file whose manifest has a [scenario], or a built-in plant
    project: PathBuf,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// How long to simulate, in place of the scenario's duration
    #[arg(long = "for", value_name = "TIME", value_parser = duration)]
    duration: Option<Time>,
    /// How long a person takes to approve a fix or order a restart; several times give a row each
    #[arg(long, value_name = "TIME", value_parser = any_duration, value_delimiter = ',')]
    reaction: Vec<Time>,
    /// How long devices take to carry out a plan; several times give a column each
    #[arg(long, value_name = "TIME", value_parser = any_duration, value_delimiter = ',')]
    adaptation: Vec<Time>,
    #[arg(long)]
    json: bool,
    /// Write the first seed's quality over time
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a report that needs no other file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn any_duration(text: &str) -> Result<Time, String> {
    Some(time(text)?)
        .filter(|duration| duration.seconds() <= 365.0 * 86_400.0)
        .ok_or_else(|| "expected at most 365d".to_owned())
}

fn duration(text: &str) -> Result<Time, String> {
    Some(any_duration(text)?)
        .filter(|duration| duration.seconds() >= 0.001)
        .ok_or_else(|| "expected at least 1ms".to_owned())
}

fn run_with_progress(study: &Study) -> anyhow::Result<Vec<Case>> {
    let (terminal, mut shown) = (std::io::stderr().is_terminal(), Instant::now());
    let cases = study.run(|done| {
        if terminal {
            tell!("simulating [{:30}] {:3.0} %\x1b[A", "#".repeat((30.0 * done) as usize), 100.0 * done);
        } else if shown.elapsed() >= LOG_INTERVAL {
            shown = Instant::now();
            tell!("simulated {:.0} %", 100.0 * done);
        }
    });
    if terminal {
        tell!("\x1b[2K\x1b[A");
    }
    cases
}

fn by_response(value: impl Fn(Response) -> Value) -> Value {
    Response::ALL.into_iter().map(|response| (response.name(), value(response))).collect()
}

fn comparison_json(study: &Study, Comparison { trial, outcomes }: &Comparison) -> Value {
    let times = |times: &[u64]| times.iter().copied().map(seconds).collect::<Value>();
    let [_, restart, adaptation] = outcomes;
    json!({
        "seed": trial.seed,
        "faults_s": times(&trial.onsets(study.scenario)),
        "resilience_loss_s": by_response(|response| rounded(outcomes[response as usize].loss).into()),
        "events_lost": by_response(|response| outcomes[response as usize].events_lost.into()),
        "restarts_s": times(&restart.restarts),
        "incidents": adaptation.incidents.iter().map(incident_json).collect::<Value>(),
    })
}

fn study_json(study: &Study, cases: &[Case]) -> Value {
    let losses = |case: &Case, which: usize| by_response(|response| rounded(case.loss(response)[which]).into());
    let case = |case: &Case| {
        json!({
            "reaction_s": case.first.trial.reaction.seconds(),
            "adaptation_s": case.first.trial.adaptation.seconds(),
            "resilience_loss_s": losses(case, 0),
            "least_loss_s": losses(case, 1),
            "most_loss_s": losses(case, 2),
            "runs": case.comparisons().map(|comparison| comparison_json(study, comparison)).collect::<Value>(),
        })
    };
    json!({
        "plant": study.plant.name,
        "duration_s": study.duration.seconds(),
        "faults": study.scenario.faults.iter().map(|fault| &*fault.description).collect::<Value>(),
        "resilience_loss_s": losses(&cases[0], 0),
        "events_lost": cases.iter().map(|case| case.events_lost(Response::Adaptation)).sum::<u64>(),
        "cases": cases.iter().map(case).collect::<Value>(),
    })
}

fn show_case(case: &Case) {
    let heading = if case.others.is_empty() { "" } else { "       least        most" };
    say!("\n               resilience loss{heading}  events lost");
    for response in Response::ALL {
        let [mean, least, most] = case.loss(response).map(|loss| format!("{loss:10.3} s"));
        let range = if case.others.is_empty() { String::new() } else { least + &most };
        say!("{:18}{mean}{range}{:13}", report::label(response), case.events_lost(response));
    }
    let incidents = &case.first.outcomes[Response::Adaptation as usize].incidents;
    if incidents.is_empty() {
        say!("\nNo goal was violated and no device was missed, so there was nothing to respond to.");
    }
    for incident in incidents.iter().take(LISTED_INCIDENTS) {
        let time = seconds(incident.steps.first().map_or(0, |step| step.time_us));
        say!("\nincident {} at {time:.3} s: {}", incident.id, incident.message);
        incident.steps.last().into_iter().for_each(|step| say!("  {}: {}", step.name, step.detail));
        incident.loss.iter().for_each(|loss| say!("  it cost {}", cost(loss)));
    }
    if incidents.len() > LISTED_INCIDENTS {
        say!("\n--json has all {} incidents", incidents.len());
    }
}

fn show_grid(study: &Study, cases: &[Case]) {
    let heading: String =
        study.adaptations.iter().map(|time| format!("{:>24}", format!("adaptation in {time}"))).collect();
    say!("\nresilience loss in seconds, adapting / restarting\n{:16}{heading}", "reaction after");
    for row in cases.chunks(study.adaptations.len()) {
        let cell = |case: &Case| {
            format!("{:.3} / {:6.3}", case.loss(Response::Adaptation)[0], case.loss(Response::Restart)[0])
        };
        let cells: String = row.iter().map(|case| format!("{:>24}", cell(case))).collect();
        say!("{:16}{cells}", row[0].first.trial.reaction.to_string());
    }
}

fn show(study: &Study, cases: &[Case]) {
    let (scenario, seeds) = (study.scenario, counted(1 + cases[0].others.len(), "seed"));
    say!("{}: {} with {seeds}", study.plant.name, study.duration);
    for (fault, onset) in scenario.faults.iter().zip(cases[0].first.trial.onsets(scenario)) {
        let late = if onset >= study.duration.microseconds() { " (after the end)" } else { "" };
        say!("fault at {:.3} s: {}{late}", seconds(onset), fault.description);
    }
    let [downtime, ramp] =
        [study.plant.policy.restart.downtime, study.plant.policy.restart.ramp].map(|time_us| Time(time_us * 1000));
    say!("a restart is assumed to keep the plant down for {downtime}, with ramps of {ramp}");
    if let [case] = cases { show_case(case) } else { show_grid(study, cases) }
}

pub fn sim(arguments: &Sim) -> anyhow::Result<Outcome> {
    let plant = super::load_for_trial(&arguments.project)?;
    let scenario = Scenario::of(&plant)?;
    for path in [&arguments.csv, &arguments.html].into_iter().flatten() {
        let has_folder = path.parent().is_some_and(|folder| folder.as_os_str().is_empty() || folder.is_dir());
        anyhow::ensure!(
            has_folder && !path.is_dir(),
            "cannot write {}; name a file in a folder that exists",
            path.display()
        );
    }
    let or = |given: &[Time], default| if given.is_empty() { vec![default] } else { given.to_vec() };
    let study = Study {
        plant: &plant,
        scenario: &scenario,
        duration: arguments.duration.unwrap_or(scenario.duration),
        seeds: arguments.seed..=arguments.seed.saturating_add(arguments.seeds - 1),
        reactions: or(&arguments.reaction, scenario.reaction),
        adaptations: or(&arguments.adaptation, scenario.adaptation),
    };
    let cases = run_with_progress(&study)?;
    if arguments.json {
        say!("{:#}", study_json(&study, &cases))
    } else {
        show(&study, &cases)
    }
    let csv = arguments.csv.iter().map(|path| (path, report::csv(&cases)));
    for (path, text) in csv.chain(arguments.html.iter().map(|path| (path, report::html(&study, &cases)))) {
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(Outcome::Done)
}
