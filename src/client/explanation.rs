//! `explain`: one incident in plain words.

use std::path::Path;

use anyhow::Context;
use waterbear_adaptation::StepKind;
use waterbear_catalog::{class_name, is_charged, is_recorded, phase_losses, total_loss};
use waterbear_enforce::goals_of;
use waterbear_engine::goal_word;
use waterbear_plant::HORIZON;
use waterbear_proto::*;
use waterbear_resilience::PHASES;

use super::Client;
use super::tokens::holdings;
use super::views::{moment, utc};
use crate::output::counted;

fn votes(voters: &str, votes: &[Vote]) {
    let agreed = votes.iter().filter(|vote| vote.verdict() == Verdict::Valid).count();
    if !votes.is_empty() {
        say!("  {agreed} of the {} that answered agreed:", counted(votes.len(), voters));
    }
    for alike in votes.chunk_by(|a, b| (a.verdict, &a.reason) == (b.verdict, &b.reason)) {
        let names: Vec<&str> = alike.iter().map(|vote| &*vote.voter).collect();
        let answer = match alike[0].verdict() {
            Verdict::Valid => "yes",
            Verdict::Invalid => "no",
            Verdict::Unknown => "cannot tell",
        };
        say!("    {}: {answer}; {}", names.join(", "), alike[0].reason);
    }
}

fn attempt(record: &PlanRecord) {
    let plan = record.plan.clone().unwrap_or_default();
    say!("\nPlan {} was to {}.", plan.id, plan.summary);
    if plan.prepared {
        say!("  The validators had voted on it before the incident.");
    }
    votes("validator", &record.validator_votes);
    votes("device", &record.device_votes);
    match record.state() {
        PlanState::Enacted => say!("  It was carried out: {}.", record.steps.last().map_or("", |step| &step.detail)),
        PlanState::Refused | PlanState::RolledBack => say!("  It changed nothing, because {}.", record.reason),
        PlanState::AwaitingApproval => say!("  It waits for `waterbear approve {}`.", plan.id),
        _ => say!("  It is still under way."),
    }
}

fn evidence(incident: &Incident) {
    let (id, time, message) = (incident.id, moment(&incident.steps), &incident.message);
    match incident.kind() {
        IncidentKind::Device | IncidentKind::Held | IncidentKind::Cut | IncidentKind::Disk | IncidentKind::Member => {
            say!("Incident {id}: at {time}, the manager found that {message}.")
        }
        IncidentKind::Risk => {
            let finding = incident.steps.first().map_or("", |step| &step.detail);
            say!("Incident {id}: at {time}, before anything had happened, the model showed that {finding}.");
        }
        IncidentKind::Goal
        | IncidentKind::Fault
        | IncidentKind::Link
        | IncidentKind::Assumption
        | IncidentKind::Restart
        | IncidentKind::Intervention => {
            say!("Incident {id}: at {time}, {} reported that {message}.", incident.device);
            say!("It has been seen {}.", counted(incident.occurrences as usize, "time"));
        }
    }
}

fn alternatives(incident: &Incident) {
    if !incident.offers.is_empty() {
        let origin = if incident.steps.iter().any(|step| step.is(StepKind::Selected)) {
            ", starting with the prepared ones"
        } else {
            ""
        };
        say!("\nThe alternatives{origin}, with the production that each was predicted to lose in {HORIZON}:");
    }
    for Offer { generator, method, predicted_loss_s: loss, flaw, plan, .. } in &incident.offers {
        match (&**method, &**flaw, plan) {
            (_, "", 0) => say!("  {loss:.3} s, from the {generator} generator, not tried: {method}."),
            (_, "", _) => say!("  {loss:.3} s, from the {generator} generator, as plan {plan}: {method}."),
            ("", _, _) => say!("  The {generator} generator had none: {flaw}."),
            _ => say!("  From the {generator} generator, but unfit: {method}; {flaw}."),
        }
    }
}

/// Where the tokens are now, of the contracts that are for an incident's goal or that its device has a part in.
fn tokens(incident: &Incident, status: &StatusResponse) {
    let (subject, mut holdings) = (goal_word(&incident.subject), holdings(status));
    let contracts = status.configuration.iter().flat_map(|configuration| &configuration.contracts);
    let meant =
        contracts.filter(|contract| goals_of(&contract.text).contains(&subject)).map(|contract| &*contract.name);
    let involved = holdings.iter().filter(|holding| holding.device == incident.subject).map(|holding| holding.contract);
    let contracts = Vec::from_iter(meant.chain(involved));
    holdings.retain(|holding| contracts.contains(&holding.contract));
    if !holdings.is_empty() {
        say!("\nAt present:");
    }
    holdings.iter().for_each(|holding| say!("  {}.", holding.sentence()));
}

/// A loss with its class, and the phases that have any of it.
pub fn cost(loss: &Loss) -> String {
    let phases = PHASES.iter().zip(phase_losses(loss)).filter(|phase| phase.1 >= 0.0005);
    let phases: String = phases.map(|(phase, lost)| format!(", {lost:.3} s in {phase}")).collect();
    format!("{:.3} s of production ({}{phases})", total_loss(loss), class_name(loss.class()).unwrap_or("no fix"))
}

/// For a goal that is only observed.
fn advice(Advice { contract, method, flaw, held, held_count }: &Advice) {
    if contract.is_empty() {
        return say!("\nThe goal is only observed. There would be no fix: {flaw}.");
    }
    say!("\nThe goal is only observed, so nothing was changed. The fix would be {method}:\n");
    contract.lines().for_each(|line| say!("    {line}"));
    match &**flaw {
        "" if held.is_empty() => say!("\nIn the recording, it would have held no command."),
        "" => say!("\nIn the recording, it would have held {}:", counted(*held_count as usize, "command")),
        _ => say!("\nIt could not be tried on the recording: {flaw}."),
    }
    for advice::Held { time_us, command, withdrawn } in held {
        say!("  {}  {command}{}", utc(*time_us), if *withdrawn { ", which it would have withdrawn" } else { "" });
    }
}

impl Client {
    pub(super) async fn explain(&self, id: u64, file: Option<&Path>) -> anyhow::Result<()> {
        let status = self.0.status().await?;
        let incident = status.incidents.iter().find(|incident| incident.id == id);
        let incident = incident.with_context(|| format!("there is no incident {id}; `waterbear status` lists them"))?;
        explain(incident, &status, &self.0.history().await?);
        if let Some(file) = file {
            let text = self.0.recording(incident).await?.text;
            std::fs::write(file, &text).with_context(|| format!("cannot write {}", file.display()))?;
            tell!("wrote {} to {}", counted(text.lines().count(), "line"), file.display());
        } else if is_recorded(incident) {
            say!("For the events round it, add --recording FILE.");
        }
        Ok(())
    }
}

fn explain(incident: &Incident, status: &StatusResponse, plans: &[PlanRecord]) {
    let id = incident.id;
    evidence(incident);
    incident.advice.iter().for_each(advice);
    alternatives(incident);
    plans.iter().filter(|record| record.plan.as_ref().is_some_and(|plan| plan.incident == id)).for_each(attempt);
    tokens(incident, status);
    let times = incident.steps.first().zip(incident.steps.last());
    let (elapsed, detail) =
        times.map_or((0, ""), |(first, last)| (last.time_us.saturating_sub(first.time_us) / 1000, &last.detail));
    match incident.state() {
        IncidentState::Resolved => say!("\nIt was resolved after {elapsed} ms: {detail}."),
        IncidentState::Unresolved => {
            say!("\nIt stays open, and is taken up again when the configuration changes: {detail}.")
        }
        IncidentState::Reported if incident.advice.is_some() => say!("\nIt stays open until the goal holds again."),
        IncidentState::Reported => say!("\nIt is for a person to look at, since no fix is generated for a fault."),
        IncidentState::Open => say!("\nIt is being worked on."),
    }
    if let Some(loss) = incident.loss.filter(|_| is_charged(incident)) {
        say!("It cost {}.", cost(&loss));
        if loss.class() != Resilience::None {
            say!("A restart would have cost {:.3} s, with the downtime that the manifest assumes.", loss.restart_s);
        }
    }
}
