//! `demo`: a plant on the full stack in real time. After the fault, this only watches.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::Streaming;
use waterbear_engine::Time;
use waterbear_platform::now_us;
use waterbear_proto::{IncidentState, StatusResponse, TraceResponse};
use waterbear_reconfigure::Plant;
use waterbear_simulation::{Scenario, built_in_demos, built_in_plant, resilience_loss};

use crate::arguments::Demo;
use crate::client::{Client, incident_json};
use crate::hosting::{CLIENT_FILE, interruption, start_alone};
use crate::output::{Outcome, counted};

const POLL: Duration = Duration::from_millis(100);
/// How much longer than its scenario the demo waits for an adaptation, on a slow machine.
const OVERTIME: Duration = Duration::from_secs(15);

fn load(name: &str) -> anyhow::Result<Plant> {
    if let Some(files) = built_in_plant(name) {
        return Ok(Plant::load(files)?);
    }
    ensure!(
        std::path::Path::new(name).exists(),
        "there is no plant named {name}; the built-in ones are {}",
        built_in_demos().join(" and ")
    );
    Ok(crate::offline::load(name.as_ref())?)
}

/// Prints what happens, with its time since the start.
struct Narrator {
    began_us: u64,
    /// With `--json`, standard output is kept for the result.
    as_json: bool,
}

impl Narrator {
    fn line(&self, text: &str) {
        if self.as_json { tell!("{text}") } else { say!("{text}") }
    }

    fn step(&self, time_us: u64, name: &str, detail: &str) {
        self.line(&format!("{:7.3} s  {name:<10} {detail}", time_us.saturating_sub(self.began_us) as f64 / 1e6));
    }
}

/// What the plant's own trace shows, by its own clock.
#[derive(Default)]
struct Output {
    parts: Vec<Time>,
    /// When the last part was seen here.
    last_part_us: u64,
    latest: Time,
}

impl Output {
    fn note(&mut self, line: &TraceResponse, product: &str) -> anyhow::Result<()> {
        ensure!(line.missed == 0, "the trace came faster than it could be read, so production cannot be measured");
        if let Ok(event) = serde_json::from_str::<Value>(&line.json) {
            self.latest = self.latest.max(Time(event["t_us"].as_u64().unwrap_or(0) * 1000));
            if event["event"] == product {
                self.parts.push(self.latest);
                self.last_part_us = now_us();
            }
        }
        Ok(())
    }
}

async fn send_stimuli(
    client: &Client,
    plant: &Plant,
    scenario: &Scenario,
    narrator: &Narrator,
    began: Instant,
) -> anyhow::Result<()> {
    for (time, stimulus) in scenario.stimuli() {
        sleep_until(began + Duration::from_nanos(time.0)).await;
        let values: Vec<String> =
            stimulus.values.iter().map(|(port, value)| format!("{}={value}", plant.flat().data(*port).name)).collect();
        if (time, &stimulus) == (scenario.fault.0, &scenario.fault.1) {
            narrator.step(now_us(), "fault", &scenario.description);
        }
        for event in &stimulus.events {
            client.trigger(plant.flat().port_name(*event), values.clone()).await?;
        }
    }
    Ok(())
}

/// Follows the incidents and the output until the scenario is over. Also gives whether production has recovered.
async fn observe(
    client: &Client,
    mut trace: Streaming<TraceResponse>,
    product: &str,
    end: Instant,
    narrator: &Narrator,
) -> anyhow::Result<(StatusResponse, Output, bool)> {
    let (mut output, mut shown, mut recovered) = (Output::default(), HashMap::new(), false);
    loop {
        let pause = sleep(POLL);
        tokio::pin!(pause);
        while let Some(line) = tokio::select! { line = trace.message() => Some(line?.context("the trace has ended")?), () = &mut pause => None }
        {
            output.note(&line, product)?;
        }
        let status = client.status().await?;
        for incident in &status.incidents {
            let known = shown.insert(incident.id, incident.steps.len()).unwrap_or(0);
            incident.steps[known..].iter().for_each(|step| narrator.step(step.time_us, &step.name, &step.detail));
        }
        let resolved = status
            .incidents
            .iter()
            .filter(|own| own.state() == IncidentState::Resolved)
            .filter_map(|own| own.steps.last());
        if !recovered && resolved.map(|step| step.time_us).max().is_some_and(|time_us| output.last_part_us > time_us) {
            narrator.step(output.last_part_us, "recovered", "good parts are coming again");
            recovered = true;
        }
        let hopeless = status.incidents.iter().any(|incident| incident.state() == IncidentState::Unresolved);
        if Instant::now() >= end + if recovered || hopeless { Duration::ZERO } else { OVERTIME } {
            return Ok((status, output, recovered));
        }
    }
}

async fn play(client: &Client, plant: &Plant, scenario: &Scenario, as_json: bool) -> anyhow::Result<Outcome> {
    let (trace, product) = (client.trace().await?, plant.flat().port_name(scenario.product));
    let (narrator, began) = (Narrator { began_us: now_us(), as_json }, Instant::now());
    narrator.step(
        narrator.began_us,
        "running",
        &format!(
            "{}: {}, a good part every {}",
            plant.name,
            counted(plant.flat().blocks.len(), "block"),
            scenario.period
        ),
    );
    plant.policy.goals.iter().for_each(|goal| {
        let never = goal.never.as_ref().map(|never| format!(": never {}", never.text()));
        narrator.step(narrator.began_us, "goal", &format!("{}{}", goal.name, never.unwrap_or_default()))
    });
    let end = began + Duration::from_nanos(scenario.duration.0);
    let ((), (status, output, recovered)) = tokio::try_join!(
        send_stimuli(client, plant, scenario, &narrator, began),
        observe(client, trace, &product, end, &narrator)
    )?;

    let (loss, restart) =
        (resilience_loss(&output.parts, scenario.period, output.latest).seconds(), scenario.restart_loss.seconds());
    let lost: u64 = status.devices.iter().map(|device| device.events_lost).sum();
    narrator.line(&format!(
        "\nresilience loss  {loss:.3} s adapting, measured from {}",
        counted(output.parts.len(), "good part")
    ));
    narrator.line(&format!(
        "                 {restart:.3} s restarting, simulated, with the plant down for {}",
        scenario.restart
    ));
    narrator.line(&format!(
        "events lost      {lost} of {}",
        lost + status.devices.iter().map(|device| device.events_delivered).sum::<u64>()
    ));
    if as_json {
        let (incidents, loss) = (
            status.incidents.iter().map(incident_json).collect::<Value>(),
            json!({ "adaptation": loss, "restart": restart }),
        );
        say!(
            "{:#}",
            json!({ "plant": plant.name, "recovered": recovered, "good_parts": output.parts.len(), "events_lost": lost, "incidents": incidents, "resilience_loss_s": loss })
        );
    }
    ensure!(recovered, "production did not recover");
    Ok(Outcome::Done)
}

pub async fn demo(arguments: Demo) -> anyhow::Result<Outcome> {
    let stop = interruption()?;
    tokio::pin!(stop);
    let plant = load(&arguments.plant)?;
    let (scenario, data) = (Scenario::of(&plant)?, tempfile::Builder::new().prefix("waterbear-demo-").tempdir()?);
    let host = start_alone(&plant, data.path(), "127.0.0.1:0", false, Default::default(), Default::default()).await?;
    let config = data.path().join(CLIENT_FILE);
    let client = Client::open(&config)?;
    let outcome = tokio::select! {
        outcome = play(&client, &plant, &scenario, arguments.json) => outcome?,
        () = &mut stop => return Ok(Outcome::Failed),
    };
    if !arguments.keep {
        return Ok(outcome);
    }
    tell!("\nThe plant runs on until Ctrl-C. Try: waterbear status --config {}", config.display());
    host.run_until(stop).await
}
