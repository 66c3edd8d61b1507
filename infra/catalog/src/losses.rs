//! Quality and its loss as they are sent and stored, and the phases that an incident's steps mark.

use waterbear_adaptation::StepKind;
use waterbear_plant::Policy;
use waterbear_proto::{self as proto, Incident, IncidentKind, IncidentState, Loss, Resilience, Step};
use waterbear_resilience::{Class, Curve, Milestones, assess};

/// Converts a curve to the message that is sent and stored.
pub fn encode_curve(curve: &Curve) -> proto::Curve {
    let (times_us, levels) = curve.points().iter().copied().unzip();
    proto::Curve { times_us, levels, end_us: curve.span().end }
}

/// Converts a curve's message back to a curve.
pub fn decode_curve(curve: &proto::Curve) -> Curve {
    Curve::new(curve.times_us.iter().copied().zip(curve.levels.iter().copied()), curve.end_us)
}

/// Returns the seconds lost in each phase, in the order of [`waterbear_resilience::PHASES`].
pub fn phase_losses(loss: &Loss) -> [f64; 4] {
    [loss.monitoring_s, loss.analysis_s, loss.planning_s, loss.execution_s]
}

/// Returns the seconds lost in all phases together.
pub fn total_loss(loss: &Loss) -> f64 {
    phase_losses(loss).iter().sum()
}

/// Returns the word for a class of resilience, or `None` for a loss that has no class.
pub fn class_name(class: Resilience) -> Option<&'static str> {
    match class {
        Resilience::None => None,
        Resilience::Prevention => Some("prevention"),
        Resilience::Survival => Some("survival"),
        Resilience::Recovery => Some("recovery"),
    }
}

/// Reads from an incident's steps when it was detected, reported, analysed, decided, fixed and ended.
pub fn milestones(incident: &Incident) -> Milestones {
    let (steps, time) = (&incident.steps, |step: &Step| step.time_us);
    let first = |kinds: &[StepKind]| steps.iter().find(|step| kinds.iter().any(|kind| step.is(*kind))).map(time);
    let last = |kinds: &[StepKind]| steps.iter().rfind(|step| kinds.iter().any(|kind| step.is(*kind))).map(time);
    let (detected, fixed) = (steps.first().map_or(0, time), last(&[StepKind::Enacted]));
    Milestones {
        detected,
        reported: first(&[StepKind::Reported]).unwrap_or(detected),
        analysed: first(&[StepKind::Selected, StepKind::Generated]),
        decided: fixed.and(last(&[StepKind::Certified, StepKind::Approved])),
        fixed,
        ended: fixed.or(steps.last().map(time)).filter(|_| incident.state() != IncidentState::Open),
    }
}

/// Returns when each of the phases begins, and when the last ends, for an incident that is over.
pub fn phase_edges(incident: &Incident) -> [u64; 5] {
    let (Milestones { detected, reported, analysed, decided, ended, .. }, mut edge) = (milestones(incident), 0);
    [Some(detected), Some(reported), analysed, decided, ended].map(|time| {
        edge = edge.max(time.or(ended).unwrap_or(edge));
        edge
    })
}

/// Whether the plant's lost quality is charged to an incident. A block's fault is only reported, and a risk has not
/// come true.
pub fn is_charged(incident: &Incident) -> bool {
    matches!(incident.kind(), IncidentKind::Goal | IncidentKind::Device)
}

/// Shares a plant's quality out among incidents, which are in the order of their ids. Gives each one's id, its loss,
/// and whether that is final. Those that have a loss already only keep their share from the others.
pub fn charge(incidents: &[Incident], quality: &Curve, policy: &Policy) -> Vec<(u64, Loss, bool)> {
    let (mut losses, mut floor) = (Vec::new(), 0);
    for (at, incident) in incidents.iter().enumerate() {
        let reached = milestones(incident);
        if let Some(stored) = incident.loss {
            floor = floor.max(if is_charged(incident) { stored.to_us } else { 0 });
        } else if let Some(time) = reached.fixed.filter(|_| incident.kind() == IncidentKind::Risk) {
            let (class, decided_quality) = (Resilience::Prevention.into(), 1.0);
            let (from_us, to_us, restart_s) =
                (reached.detected, time, policy.restart.curve(time, 1.0).loss(0..u64::MAX));
            let loss = Loss { from_us, to_us, class, restart_s, decided_us: time, decided_quality, ..Loss::default() };
            losses.push((incident.id, Loss { recovered: true, ..loss }, true));
        } else if is_charged(incident) {
            let next =
                incidents[at + 1..].iter().find(|later| is_charged(later)).map(|later| milestones(later).detected);
            let episode = assess(quality, &reached, (floor, next), policy.pace(), policy.restart);
            let class = match episode.class {
                None => Resilience::None,
                Some(Class::Prevention) => Resilience::Prevention,
                Some(Class::Survival) => Resilience::Survival,
                Some(Class::Recovery) => Resilience::Recovery,
            };
            let [monitoring_s, analysis_s, planning_s, execution_s] = episode.losses;
            let loss = Loss {
                from_us: episode.window.start,
                to_us: episode.window.end,
                recovered: episode.recovered,
                monitoring_s,
                analysis_s,
                planning_s,
                execution_s,
                class: class.into(),
                restart_s: episode.restart_loss,
                decided_us: episode.decision.0,
                decided_quality: episode.decision.1,
            };
            floor = loss.to_us;
            losses.push((incident.id, loss, episode.closed && incident.state() != IncidentState::Open));
        }
    }
    losses
}
