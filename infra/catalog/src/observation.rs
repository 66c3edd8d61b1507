//! What the command line and the console both say about recordings and observed goals.

use waterbear_proto::{Incident, IncidentKind, StatusResponse};

/// Whether an incident is one that its device has reported, and has therefore recorded.
pub fn is_recorded(incident: &Incident) -> bool {
    matches!(
        incident.kind(),
        IncidentKind::Goal
            | IncidentKind::Fault
            | IncidentKind::Link
            | IncidentKind::Assumption
            | IncidentKind::Intervention
    )
}

/// Why it is not known whether a goal holds, as a clause.
pub fn doubt(status: &StatusResponse, goal: &str) -> String {
    let told = status.devices.iter().find_map(|device| device.observation.as_ref()?.doubts.get(goal));
    let silent = || format!("{} does not say", status.unknown_goals.get(goal).map_or("its device", String::as_str));
    told.cloned().unwrap_or_else(silent)
}
