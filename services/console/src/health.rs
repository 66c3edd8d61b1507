//! How a plant is, in a word and its reasons.

use maud::Markup;
use waterbear_proto::{IncidentKind, IncidentState, PlanState, StatusResponse};

use crate::parts::{Tone, badge};

/// Quality below this counts as degraded.
const FULL: f64 = 0.95;

pub(crate) struct Finding {
    pub(crate) tone: Tone,
    word: &'static str,
    pub(crate) reason: String,
}

/// The gravest first.
pub(crate) fn findings(status: &StatusResponse, quality: Option<f64>) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut note = |tone, word, reason| findings.push(Finding { tone, word, reason });
    for device in &status.devices {
        let name = &device.device;
        for (goal, _) in device.goals.iter().filter(|goal| *goal.1) {
            note(Tone::Bad, "goal violated", format!("Goal {goal} is violated"));
        }
        for link in device.field_links.iter().filter(|link| !link.trouble.is_empty()) {
            note(Tone::Bad, "link down", format!("{name} cannot use {}: {}", link.peer, link.trouble));
        }
        if !device.unreachable.is_empty() {
            note(Tone::Bad, "device lost", format!("{name} does not answer"));
        } else if device.fenced {
            note(Tone::Bad, "device stopped", format!("{name} has no lease, and stands still"));
        } else if device.events_lost > 0 {
            note(Tone::Warn, "events lost", format!("{name} has lost events: {}", device.events_lost));
        }
    }
    status.stranded.iter().for_each(|name| note(Tone::Bad, "blocks stopped", format!("{name} runs on no device")));
    for plan in status
        .plans
        .iter()
        .filter(|record| record.state() == PlanState::AwaitingApproval)
        .flat_map(|record| &record.plan)
    {
        note(Tone::Warn, "needs approval", format!("Plan {} awaits approval", plan.id));
    }
    for incident in &status.incidents {
        match incident.state() {
            IncidentState::Unresolved => note(Tone::Bad, "no fix", format!("Incident {} has no fix", incident.id)),
            IncidentState::Open => note(Tone::Warn, "adapting", format!("Incident {} is open", incident.id)),
            IncidentState::Reported
                if matches!(incident.kind(), IncidentKind::Cut | IncidentKind::Disk | IncidentKind::Member) =>
            {
                note(Tone::Warn, "alarm", format!("Incident {}: {}", incident.id, incident.message))
            }
            IncidentState::Resolved | IncidentState::Reported => {}
        }
    }
    for node in status.nodes.iter().filter(|node| !node.reachable || !node.trouble.is_empty()) {
        let trouble = if node.reachable { "cannot use its disk" } else { "does not answer" };
        note(Tone::Warn, "node down", format!("{} {trouble}", node.name));
    }
    if let Some(quality) = quality.filter(|quality| *quality < FULL) {
        note(Tone::Warn, "degraded", format!("Quality is at {:.0} %", 100.0 * quality));
    }
    findings.sort_by_key(|finding| std::cmp::Reverse(finding.tone));
    findings
}

pub(crate) fn verdict(findings: &[Finding]) -> Markup {
    findings.first().map_or_else(|| badge(Tone::Good, "healthy"), |finding| badge(finding.tone, finding.word))
}
