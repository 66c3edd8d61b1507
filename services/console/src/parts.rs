//! Pieces that several pages have.

use std::ops::Range;

use maud::{Markup, html};
use waterbear_catalog::{class_name, decode_curve, total_loss};
use waterbear_chart::{self as chart, Chart, Line, Mark, amount};
use waterbear_membership::word;
use waterbear_proto::{self as proto, *};
use waterbear_resilience::{Curve, Restart, seconds};

use crate::visit::Visit;

/// The present quality is the mean over this long.
const PRESENT_US: u64 = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tone {
    Plain,
    Good,
    Warn,
    Bad,
}

impl Tone {
    pub(crate) fn class(self) -> &'static str {
        ["plain", "good", "warn", "bad"][self as usize]
    }
}

pub(crate) fn badge(tone: Tone, text: &str) -> Markup {
    html! { span class={ "badge " (tone.class()) } { (text) } }
}

pub(crate) fn plan_badge(record: &PlanRecord) -> Markup {
    let tone = match record.state() {
        PlanState::Enacted => Tone::Good,
        PlanState::Refused | PlanState::RolledBack => Tone::Bad,
        _ => Tone::Warn,
    };
    badge(tone, &word(record.state().as_str_name(), "PLAN_STATE_").replace('_', " "))
}

pub(crate) fn incident_badge(incident: &Incident) -> Markup {
    let tone = [Tone::Warn, Tone::Good, Tone::Bad, Tone::Plain][incident.state() as usize];
    badge(tone, &word(incident.state().as_str_name(), "INCIDENT_STATE_"))
}

pub(crate) fn began(steps: &[Step]) -> u64 {
    steps.first().map_or(0, |step| step.time_us)
}

/// In UTC.
pub(crate) fn moment(time_us: u64) -> String {
    let time = chrono::DateTime::from_timestamp_micros(time_us as i64);
    time.map(|time| time.format("%Y-%m-%d %H:%M:%S").to_string()).unwrap_or_default()
}

pub(crate) fn percent(quality: Option<f64>) -> String {
    quality.map_or("–".to_owned(), |quality| format!("{:.0}\u{a0}%", 100.0 * quality))
}

pub(crate) fn curve(sent: Option<&proto::Curve>) -> Curve {
    sent.map(decode_curve).unwrap_or_default()
}

pub(crate) fn present(curve: &Curve) -> Option<f64> {
    curve.mean(curve.span().end.saturating_sub(PRESENT_US)..curve.span().end)
}

/// The stored one, or else that so far.
pub(crate) fn loss_of(incident: &Incident, quality: &QualityResponse) -> Option<Loss> {
    incident.loss.or_else(|| quality.losses.get(&incident.id).copied())
}

/// When a fix has been decided on, for an incident that a restart would also have answered.
pub(crate) fn answered(incident: &Incident, loss: &Loss) -> bool {
    loss.class() != Resilience::None && incident.kind() != IncidentKind::Risk
}

/// With what a restart would have done at each of the `incidents` that was fixed.
pub(crate) fn quality_chart(
    window: Range<u64>,
    quality: &QualityResponse,
    incidents: &[Incident],
    restart: Restart,
) -> Chart {
    let fixed =
        incidents.iter().filter_map(|incident| loss_of(incident, quality).filter(|loss| answered(incident, loss)));
    let actual = curve(quality.quality.as_ref());
    let baseline = |loss: Loss| {
        restart
            .imposed(&actual.slice(loss.decided_us..loss.to_us), loss.decided_us, loss.decided_quality)
            .slice(window.clone())
    };
    let baselines = fixed.map(baseline).filter(|curve| !curve.points().is_empty()).collect();
    let lines = vec![
        Line { label: "with a restart instead, as assumed", tone: chart::Tone::Restart, curves: baselines },
        Line { label: "quality", tone: chart::Tone::Actual, curves: vec![actual] },
    ];
    let marks = incidents
        .iter()
        .map(|incident| Mark { time: began(&incident.steps), label: format!("incident {}", incident.id) });
    Chart { window, lines, marks: marks.collect(), time_of_day: true }
}

pub(crate) fn tile(label: &str, value: Markup, note: &str) -> Markup {
    html! { div.tile { span.quiet { (label) } strong { (value) } span.quiet { (note) } } }
}

pub(crate) fn incident_table<'a>(
    visit: &Visit,
    incidents: impl Iterator<Item = &'a Incident>,
    quality: &QualityResponse,
) -> Markup {
    let mut incidents = incidents.peekable();
    html! {
        @if incidents.peek().is_none() { p.empty { "No incidents so far." } } @else { div.scroll { table #incidents {
            thead { tr { th { "Incident" } th { "UTC" } th { "State" } th { "Class" } th.number { "Loss" } th.number { "Restart, as assumed" } } }
            tbody { @for incident in incidents {
                @let loss = loss_of(incident, quality);
                tr {
                    td { a href={ (visit.base) "/incidents/" (incident.id) } { (incident.id) ": " (incident.message) } }
                    td.time { (moment(began(&incident.steps))) }
                    td { (incident_badge(incident)) }
                    td { (loss.and_then(|loss| class_name(loss.class())).unwrap_or("–")) }
                    td.number { (loss.map_or("–".to_owned(), |loss| amount(total_loss(&loss)))) }
                    td.number { (loss.filter(|loss| answered(incident, loss)).map_or("–".to_owned(), |loss| amount(loss.restart_s))) }
                }
            } }
        } } }
    }
}

/// Those who say the same share a line.
pub(crate) fn votes(votes: &[Vote]) -> Markup {
    html! { ul.votes { @for alike in votes.chunk_by(|a, b| (a.verdict, &a.reason) == (b.verdict, &b.reason)) { li {
        @let (tone, answer) = [(Tone::Warn, "cannot tell"), (Tone::Good, "yes"), (Tone::Bad, "no")][alike[0].verdict() as usize];
        @for vote in alike { (badge(tone, &format!("{}: {answer}", vote.voter))) " " }
        div.quiet { (alike[0].reason) }
    } } } }
}

/// Each step with its time from the first. A plan's votes stand at the step that they have led to.
pub(crate) fn timeline(steps: &[Step], plans: &[&PlanRecord]) -> Markup {
    let cast = |step: &Step| -> &[Vote] {
        match (&*step.name, plans.iter().find(|record| record.steps.contains(step))) {
            ("certified", Some(record)) => &record.validator_votes,
            ("committed", Some(record)) => &record.device_votes,
            ("refused", Some(record)) if !record.device_votes.is_empty() => &record.device_votes,
            ("refused", Some(record)) if record.refusal() == Refusal::NotValid => &record.validator_votes,
            _ => &[],
        }
    };
    html! { ol.timeline { @for step in steps {
        @let tone = match &*step.name {
            "detected" | "refused" | "unresolved" | "rolled back" => Tone::Bad,
            "waiting" | "foreseen" => Tone::Warn,
            "certified" | "committed" | "enacted" | "resolved" => Tone::Good,
            _ => Tone::Plain,
        };
        li class=(tone.class()) {
            span.number.quiet { "+" (amount(seconds(step.time_us.saturating_sub(began(steps))))) }
            strong { (step.name) }
            div {
                @match cast(step) {
                    [] if step.name == "waiting" => { "for a person to approve or reject it" }
                    [] => { (step.detail) }
                    cast => { (step.detail.strip_suffix(&cast[0].reason).unwrap_or(&step.detail).trim_end_matches([':', ' '])) (votes(cast)) }
                }
            }
        }
    } } }
}

/// A notice for each plan that awaits approval.
pub(crate) fn approvals<'a>(visit: &Visit, records: impl IntoIterator<Item = &'a PlanRecord>) -> Markup {
    let waiting = records
        .into_iter()
        .filter(|record| record.state() == PlanState::AwaitingApproval)
        .flat_map(|record| &record.plan);
    html! { div { @for plan in waiting { section.card.notice.warn {
        span { strong { "Plan " (plan.id) " awaits approval: " } (plan.summary) }
        a.button href={ (visit.base) "/plans/" (plan.id) } { "Review" }
    } } } }
}
