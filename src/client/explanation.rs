//! `explain`: one incident in plain words.

use anyhow::Context;
use waterbear_proto::*;

use super::views::moment;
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
    votes("validator", &record.validator_votes);
    votes("device", &record.device_votes);
    match record.state() {
        PlanState::Enacted => say!("  It was carried out: {}.", record.steps.last().map_or("", |own| &own.detail)),
        PlanState::Refused | PlanState::RolledBack => say!("  It changed nothing, because {}.", record.reason),
        PlanState::AwaitingApproval => say!("  It waits for `waterbear approve {}`.", plan.id),
        _ => say!("  It is still under way."),
    }
}

pub(super) fn explain(id: u64, incidents: &[Incident], plans: &[PlanRecord]) -> anyhow::Result<()> {
    let incident = incidents.iter().find(|own| own.id == id);
    let incident = incident.with_context(|| format!("there is no incident {id}; `waterbear status` lists them"))?;
    let seen = counted(incident.occurrences as usize, "time");
    say!("Incident {id}: at {}, {} reported that {}.", moment(&incident.steps), incident.device, incident.message);
    say!("It has been seen {seen}.");
    let generated = incident.steps.iter().filter(|step| step.name == "generated");
    generated.for_each(|step| say!("The generator offered {}.", step.detail));
    plans.iter().filter(|own| own.plan.as_ref().is_some_and(|plan| plan.incident == id)).for_each(attempt);
    let times = incident.steps.first().zip(incident.steps.last());
    let (elapsed, detail) =
        times.map_or((0, ""), |(first, last)| (last.time_us.saturating_sub(first.time_us) / 1000, &last.detail));
    match incident.state() {
        IncidentState::Resolved => say!("\nIt was resolved after {elapsed} ms: {detail}."),
        IncidentState::Unresolved => {
            say!("\nIt stays open, and is taken up again when the configuration changes: {detail}.")
        }
        IncidentState::Reported => say!("\nIt is for a person to look at, since no fix is generated for a fault."),
        IncidentState::Open => say!("\nIt is being worked on."),
    }
    Ok(())
}
