//! `demo`: a plant on the full stack in real time. After its faults, this only watches.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::ensure;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::time::{Instant, sleep, sleep_until};
use waterbear_catalog::{decode_curve, is_charged, total_loss};
use waterbear_engine::Time;
use waterbear_membership::ClusterClient;
use waterbear_model::Approval;
use waterbear_plant::Plant;
use waterbear_platform::now_us;
use waterbear_proto::{Incident, IncidentKind, IncidentState, Loss, PlanState, QualityRequest, StatusResponse};
use waterbear_resilience::{Curve, seconds};
use waterbear_simulation::{Scenario, Trouble};

use crate::arguments::Demo;
use crate::client::{Cue, connect, cues, incident_json, send};
use crate::hosting::{CLIENT_FILE, Doorway, Running, admit, arms_by_itself, await_arming, interruption, start_alone};
use crate::output::{Outcome, counted, rounded};

const POLL: Duration = Duration::from_millis(100);
/// How much longer than its scenario the demo waits for an adaptation, on a slow machine.
const OVERTIME: Duration = Duration::from_secs(15);

/// How long it watches a plant that goes on with its fault, to see what that costs.
const PROOF: Duration = Duration::from_secs(3);
/// What it shows if no plant is named: a block that misbehaves, and a station that dies.
const TOUR: [&str; 2] = ["cylinders", "line"];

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
        self.line(&format!("{:7.3} s  {name:<10} {detail}", seconds(time_us.saturating_sub(self.began_us))));
    }
}

fn has_recovered(incident: &Incident) -> bool {
    incident.state() == IncidentState::Resolved && incident.loss.is_some_and(|loss| loss.recovered)
}

/// Whether the plant goes on with its fault still there: under an armed fix, or without a device.
fn is_endured(incident: &Incident) -> bool {
    matches!(incident.kind(), IncidentKind::Intervention | IncidentKind::Device)
        && incident.state() == IncidentState::Resolved
}

/// Whether the plant endures a fault, and has had no other that costs production.
fn endures(status: &StatusResponse) -> bool {
    status.incidents.iter().any(is_endured)
        && status.incidents.iter().all(|incident| is_endured(incident) || !is_charged(incident))
}

/// Follows the incidents until production is back after the `last_fault`, or else until the scenario is over.
async fn observe(
    api: &ClusterClient,
    [last_fault, end]: [Instant; 2],
    narrator: &Narrator,
) -> anyhow::Result<StatusResponse> {
    let (mut shown, mut endured_since) = (HashMap::new(), None);
    loop {
        sleep(POLL).await;
        let (status, now) = (api.status().await?, Instant::now());
        for incident in &status.incidents {
            let (steps, recovered) =
                shown.insert(incident.id, (incident.steps.len(), has_recovered(incident))).unwrap_or_default();
            incident.steps[steps..].iter().for_each(|step| narrator.step(step.time_us, &step.name, &step.detail));
            if let Some(loss) = incident.loss.filter(|_| is_charged(incident) && has_recovered(incident) && !recovered)
            {
                narrator.step(loss.to_us, "recovered", "quality is back");
            }
        }
        let charged = || status.incidents.iter().filter(|incident| is_charged(incident));
        let since_fault = |loss: &Loss| now_us().saturating_sub(loss.to_us) <= (now - last_fault).as_micros() as u64;
        let over = charged().all(has_recovered) && charged().flat_map(|incident| &incident.loss).any(since_fault);
        let hopeful =
            charged().any(|incident| incident.state() != IncidentState::Unresolved && !has_recovered(incident));
        let endured = endures(&status).then(|| *endured_since.get_or_insert(now));
        if over
            || endured.is_some_and(|since| now >= since.max(last_fault) + PROOF)
            || now >= end + if hopeful { OVERTIME } else { Duration::ZERO }
        {
            return Ok(status);
        }
    }
}

/// The plant's quality over the last so much time.
async fn recent_quality(api: &ClusterClient, length: Duration) -> anyhow::Result<Option<Curve>> {
    let answer = api.quality(QualityRequest { length_us: length.as_micros() as u64, ..Default::default() }).await?;
    Ok(answer.quality.as_ref().map(decode_curve))
}

/// Gives the result as JSON. `since_fault` is the quality since the first fault.
fn conclude(plant: &Plant, status: &StatusResponse, since_fault: Option<Curve>, narrator: &Narrator) -> Value {
    let charged: Vec<&Incident> = status.incidents.iter().filter(|incident| is_charged(incident)).collect();
    let sum = |part: fn(&Loss) -> f64| {
        charged.iter().flat_map(|incident| &incident.loss).fold(0.0, |sum, loss| sum + part(loss))
    };
    let (loss, restart, recovered) =
        (sum(total_loss), sum(|loss| loss.restart_s), charged.iter().copied().all(has_recovered));
    let [lost, delivered] = [0, 1]
        .map(|at| status.devices.iter().map(|device| [device.events_lost, device.events_delivered][at]).sum::<u64>());
    let [downtime, ramp] =
        [plant.policy.restart.downtime, plant.policy.restart.ramp].map(|time_us| Time(time_us * 1000));
    let endured = since_fault.filter(|_| endures(status));
    let (loss, recovered) = endured.as_ref().map_or((loss, recovered), |curve| (curve.loss(curve.span()), true));
    if let Some(curve) = &endured {
        let lately = curve.span().end.saturating_sub(PROOF.as_micros() as u64 / 2)..curve.span().end;
        narrator.line(&format!("\nresilience loss  {loss:.3} s since the fault, as the devices measured it"));
        narrator.line(&format!(
            "quality          {:.0} %, with the fault still there",
            100.0 * curve.mean(lately).unwrap_or(0.0)
        ));
    } else if charged.is_empty() {
        narrator.line("\nNo goal was violated, so there was nothing to mend.");
    } else if recovered {
        narrator.line(&format!("\nresilience loss  {loss:.3} s adapting, as the devices measured it"));
        narrator.line(&format!(
            "                 {restart:.3} s restarting, assuming that the plant is down for {downtime} with ramps of {ramp}"
        ));
    }
    narrator.line(&format!("events lost      {lost} of {}", lost + delivered));
    let incidents = status.incidents.iter().map(incident_json).collect::<Value>();
    let loss =
        json!({ "adaptation": recovered.then(|| rounded(loss)), "restart": recovered.then(|| rounded(restart)) });
    json!({ "plant": plant.name, "recovered": recovered, "events_lost": lost, "incidents": incidents, "resilience_loss_s": loss })
}

/// A person who has heard of each plan at once, and takes the scenario's reaction time to approve it.
async fn approve(api: &ClusterClient, reaction: Time) -> anyhow::Result<std::convert::Infallible> {
    loop {
        let waiting =
            api.status().await?.plans.into_iter().find(|record| record.state() == PlanState::AwaitingApproval);
        sleep(if waiting.is_some() { Duration::from_nanos(reaction.0) } else { POLL }).await;
        if let Some(plan) = waiting.and_then(|record| record.plan) {
            // Someone at the console may have decided meanwhile.
            let _ = api.decide(plan.id, true, "").await;
        }
    }
}

async fn play(
    (api, host): (&ClusterClient, &Running),
    plant: &Plant,
    scenario: &Scenario,
    cues: &[Cue<'_>],
    as_json: bool,
) -> anyhow::Result<Value> {
    let (narrator, began) = (Narrator { began_us: now_us(), as_json }, Instant::now());
    let say = |name, detail: String| narrator.step(narrator.began_us, name, &detail);
    say("running", format!("{}: {}", plant.name, counted(plant.flat().blocks.len(), "block")));
    for goal in &plant.policy.goals {
        say(
            "goal",
            format!(
                "{}{}",
                goal.name,
                goal.never.as_ref().map(|never| format!(": never {}", never.text())).unwrap_or_default()
            ),
        );
    }
    for merit in &plant.policy.merits {
        say(
            "quality",
            format!(
                "{}{}",
                merit.name,
                merit.gauge.period().map(|period| format!(": one every {period}")).unwrap_or_default()
            ),
        );
    }
    let last_fault = scenario.faults.last().map_or(Time(0), |fault| fault.at);
    let times = [last_fault, scenario.duration].map(|time| began + Duration::from_nanos(time.0));
    let announce = |fault: &str| narrator.step(now_us(), "fault", fault);
    let deaths = async {
        for fault in &scenario.faults {
            if let Trouble::Death { device } = &fault.trouble {
                sleep_until(began + Duration::from_nanos(fault.at.0)).await;
                announce(&format!("{device} dies"));
                host.cut_power(device).await?;
            }
        }
        anyhow::Ok(())
    };
    let watch = async {
        let (_, _, status) =
            tokio::try_join!(send(api, cues, began, announce), deaths, observe(api, times, &narrator))?;
        let first_fault = Duration::from_nanos(scenario.faults.first().map_or(0, |fault| fault.at.0));
        let since_fault = recent_quality(api, began.elapsed().saturating_sub(first_fault)).await?;
        Ok(conclude(plant, &status, since_fault, &narrator))
    };
    tokio::select! {
        result = watch => result,
        Err(error) = approve(api, scenario.reaction), if plant.manifest.adaptation.approval == Approval::Manual => Err(error),
    }
}

/// Gives the manager time to arm or prepare its fixes, as it would have had long before a real fault.
async fn await_foresight(api: &ClusterClient, plant: &Plant) -> anyhow::Result<()> {
    if arms_by_itself(plant) {
        await_arming(api, plant, &[], OVERTIME).await;
        return Ok(());
    }
    let is_fixable = !plant.policy.goals.is_empty() && !plant.policy.controllable.is_empty();
    let (prepares, end) = (plant.manifest.adaptation.prepare != Some(false), Instant::now() + OVERTIME);
    while is_fixable && prepares && Instant::now() < end && api.status().await?.prepared.is_empty() {
        sleep(POLL).await;
    }
    Ok(())
}

/// A plant that has played its scenario, and still runs.
struct Show {
    result: Value,
    host: Running,
    data: TempDir,
}

async fn show(name: &str, as_json: bool) -> anyhow::Result<Show> {
    let plant = crate::offline::load_for_trial(name.as_ref())?;
    let (scenario, data) = (Scenario::of(&plant)?, tempfile::Builder::new().prefix("waterbear-demo-").tempdir()?);
    let cues = cues(&scenario, |trouble| !matches!(trouble, Trouble::Death { .. }))?;
    admit(&plant)?;
    let host = start_alone(&plant, data.path(), "127.0.0.1:0", false, Default::default(), Default::default()).await?;
    let api = ClusterClient::new(&connect(&data.path().join(CLIENT_FILE))?.1);
    await_foresight(&api, &plant).await?;
    let result = play((&api, &host), &plant, &scenario, &cues, as_json).await?;
    Ok(Show { result, host, data })
}

pub async fn demo(Demo { plant, json, keep }: Demo) -> anyhow::Result<Outcome> {
    let stop = interruption()?;
    tokio::pin!(stop);
    let narrator = Narrator { began_us: 0, as_json: json };
    let shows = async {
        let mut first = show(plant.as_deref().unwrap_or(TOUR[0]), json).await?;
        if plant.is_none() && !keep {
            narrator.line("");
            first.result["next"] = show(TOUR[1], json).await?.result;
        }
        anyhow::Ok(first)
    };
    let Show { result, host, data } = tokio::select! {
        shown = shows => shown?,
        () = &mut stop => return Ok(Outcome::Failed),
    };
    if json {
        say!("{result:#}");
    }
    ensure!([&result, &result["next"]].iter().all(|shown| shown["recovered"] != false), "production did not recover");
    if !keep {
        return Ok(Outcome::Done);
    }
    let link = Doorway::open((Ipv4Addr::LOCALHOST, 0).into(), None).await?.serve_local(data.path())?;
    tell!(
        "\nThe plant runs on until Ctrl-C. Try: waterbear status --config {}",
        data.path().join(CLIENT_FILE).display()
    );
    narrator.line(&format!("console: {link}"));
    host.run_until(stop).await
}
