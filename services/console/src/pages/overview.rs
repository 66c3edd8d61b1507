//! One plant: its quality, what threatens it, and what is being done.

use std::time::Duration;

use axum::extract::Query;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use waterbear_catalog::total_loss;
use waterbear_chart::amount;
use waterbear_membership::Error;
use waterbear_plant::Plant;
use waterbear_proto::{QualityResponse, StatusResponse};

use waterbear_catalog::doubt;

use crate::frame::plant_page;
use crate::health::{findings, verdict};
use crate::parts::*;
use crate::visit::Visit;

/// In minutes.
const WINDOWS: [(u16, &str); 4] = [(1, "1 min"), (10, "10 min"), (60, "1 h"), (1440, "24 h")];
/// A chart shows no more than is known, but at least this.
const SHORTEST_US: u64 = 10_000_000;
const LATEST_INCIDENTS: usize = 5;

#[derive(Deserialize)]
pub(crate) struct View {
    minutes: Option<u16>,
}

fn quality_card(status: &StatusResponse, quality: &QualityResponse, plant: &Plant, minutes: u16) -> Markup {
    let known = curve(quality.quality.as_ref()).span();
    let window = known.start.min(known.end.saturating_sub(SHORTEST_US))..known.end;
    html! { section.card #quality {
        div.heading {
            h2 { "Quality" }
            div.choices { @for (length, label) in WINDOWS { a href={ "?minutes=" (length) } aria-current=[(length == minutes).then_some("true")] { (label) } } }
        }
        @if plant.policy.merits.is_empty() {
            p.empty { "Nothing tells this plant's quality. Add a " code { "[[merit]]" } " or a " code { "[[goal]]" } " to its manifest." }
        } @else if quality.quality.is_none() {
            p.empty { "No device has measured anything yet." }
        } @else {
            (quality_chart(window, quality, &status.incidents, plant.policy.restart).figure())
        }
    } }
}

fn aims(status: &StatusResponse, quality: &QualityResponse) -> Markup {
    let goals: Vec<_> = status.devices.iter().flat_map(|device| &device.goals).collect();
    html! { section.card {
        h2 { "Goals and figures of merit" }
        @if goals.is_empty() && status.unknown_goals.is_empty() && quality.figures.is_empty() { p.empty { "There are none." } }
        table { tbody {
            @for (name, violated) in goals { tr {
                td { (name) } td.quiet { "goal" }
                td.number { (if *violated { badge(Tone::Bad, "violated") } else { badge(Tone::Good, "holds") }) }
            } }
            @for name in status.unknown_goals.keys() { tr {
                td { (name) div.quiet.capital { (doubt(status, name)) } } td.quiet { "goal" } td.number { (badge(Tone::Warn, "unknown")) }
            } }
            @for figure in &quality.figures { tr {
                td { (figure.name) } td.quiet { "figure, weight " (figure.weight) } td.number { (percent(present(&curve(figure.curve.as_ref())))) }
            } }
        } }
    } }
}

fn devices(status: &StatusResponse) -> Markup {
    html! { section.card { h2 { "Devices" } div.scroll { table {
        thead { tr { th { "Name" } th { "State" } th.number { "Enforcers" } th.number { "Events" } th.number { "Lost" } } }
        tbody { @for device in &status.devices { tr {
            td { (device.device) }
            @if device.unreachable.is_empty() {
                td { (if device.fenced { badge(Tone::Bad, "stands still") } else { badge(Tone::Good, "runs") }) }
                td.number { (device.enforcers.len()) } td.number { (device.events_delivered) } td.number { (device.events_lost) }
            } @else {
                td colspan="4" { (badge(Tone::Bad, "does not answer")) " " span.quiet { (device.unreachable) } }
            }
        } } }
    } } } }
}

async fn content(visit: &Visit, minutes: u16) -> Result<Markup, Error> {
    let (status, quality) =
        tokio::join!(visit.site.status(), visit.site.quality(Duration::from_mins(minutes.into()), 0));
    let (status, quality) = (status?, quality?);
    let (version, overall) =
        (visit.site.version(&status.configuration.clone().unwrap_or_default()).await?, curve(quality.quality.as_ref()));
    let findings = findings(&status, present(&overall));
    let fixed = status
        .incidents
        .iter()
        .filter_map(|incident| loss_of(incident, &quality).filter(|loss| answered(incident, loss)));
    let saved = fixed.fold(0.0, |sum, loss| sum + loss.restart_s - total_loss(&loss));
    Ok(html! {
        (approvals(visit, &status.plans))
        div.tiles {
            (tile("Health", verdict(&findings), findings.first().map_or("Nothing needs attention", |finding| &finding.reason)))
            (tile("Quality now", html! { (percent(present(&overall))) }, "over the last 2 s"))
            (tile("Resilience loss", html! { (amount(overall.loss(overall.span()))) }, "in the chart's time"))
            (tile("Saved by adapting", html! { (amount(saved)) }, "against restarts with an assumed downtime"))
        }
        (quality_card(&status, &quality, &version.plant, minutes))
        section.card {
            div.heading { h2 { "Latest incidents" } @if status.incidents.len() > LATEST_INCIDENTS { a href={ (visit.base) "/incidents" } { "All" } } }
            (incident_table(visit, status.incidents.iter().rev().take(LATEST_INCIDENTS), &quality))
        }
        div.pair { (aims(&status, &quality)) (devices(&status)) }
    })
}

pub(crate) async fn overview(visit: Visit, view: Query<View>) -> Response {
    plant_page(&visit, "Overview", content(&visit, view.minutes.unwrap_or(WINDOWS[0].0).max(1)).await)
}
