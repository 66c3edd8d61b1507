//! The incidents, and one of them from its detection through both votes, with what it has cost.

use std::time::Duration;

use axum::extract::Query;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use waterbear_catalog::{class_name, is_recorded, milestones, phase_losses, total_loss};
use waterbear_chart::{amount, phase_bar};
use waterbear_membership::Error;
use waterbear_plant::HORIZON;
use waterbear_proto::{Advice, Incident, Loss, PlanRecord, Resilience, StatusResponse};
use waterbear_resilience::PHASES;

use super::Paging;
use crate::connection::patiently;
use crate::frame::plant_page;
use crate::parts::*;
use crate::visit::{Refusal, Visit};

/// The chart shows this much on both sides of a loss.
const MARGIN_US: u64 = 3_000_000;
const SHOWN_PLANS: usize = 10;

pub(crate) async fn incidents(visit: Visit, paging: Query<Paging>) -> Response {
    let (status, quality) = tokio::join!(visit.site.status(), visit.site.quality(Duration::ZERO, 0));
    let content = status.map(|status| {
        html! {
            h1 { "Incidents" }
            section.card { (incident_table(&visit, paging.rows(&status.incidents), &quality.unwrap_or_default())) (paging.links(status.incidents.len())) }
        }
    });
    plant_page(&visit, "Incidents", content)
}

fn cost(incident: &Incident, loss: &Loss) -> Markup {
    let meaning = match loss.class() {
        Resilience::None if milestones(incident).fixed.is_some() => "the next incident has taken its place",
        Resilience::None => "no fix has run",
        Resilience::Prevention => "fixed before anything was lost",
        Resilience::Survival => "fixed before quality had settled low",
        Resilience::Recovery => "fixed after quality had settled low",
    };
    let extent = match (incident.loss.is_some(), loss.recovered) {
        (false, _) => "so far",
        (_, true) => "until quality was back",
        (_, false) => "and quality was not back then",
    };
    html! { div.tiles {
        (tile("Resilience loss", html! { (amount(total_loss(loss))) }, extent))
        @if answered(incident, loss) { (tile("With a restart instead", html! { (amount(loss.restart_s)) }, "with an assumed downtime")) }
        (tile("Class", html! { (class_name(loss.class()).unwrap_or("–")) }, meaning))
    } }
}

fn phases(loss: &Loss) -> Markup {
    html! {
        h2.further { "Loss by phase" }
        (phase_bar(phase_losses(loss)))
        figure { figcaption { @for (phase, lost) in PHASES.into_iter().zip(phase_losses(loss)) { span class={ "key " (phase) } { (phase) " " (amount(lost)) } } } }
    }
}

fn strategies(visit: &Visit, incident: &Incident) -> Markup {
    html! { @if !incident.offers.is_empty() { section.card { h2 { "Strategies" } div.scroll { table {
        thead { tr { th { "Method" } th { "Generator" } th.number { "Predicted loss in " (HORIZON) } th {} } }
        tbody { @for offer in &incident.offers { tr {
            td.capital { (offer.method) @if !offer.flaw.is_empty() { div.quiet { (offer.flaw) } } }
            td.time { (offer.generator) }
            td.number { @if offer.flaw.is_empty() { (amount(offer.predicted_loss_s)) } @else { "unfit" } }
            td.number { @if offer.plan != 0 { a href={ (visit.base) "/plans/" (offer.plan) } { "plan " (offer.plan) } } }
        } } }
    } } } } }
}

/// Its latest, as far as the history has them.
async fn plans_of(visit: &Visit, incident: &Incident) -> Result<Vec<PlanRecord>, Error> {
    let (api, mut plans) = (visit.site.api().await, Vec::new());
    for id in &incident.plans[incident.plans.len().saturating_sub(SHOWN_PLANS)..] {
        match patiently(api.follow(*id, 0)).await {
            Err(Error::NotFound(_)) => {}
            record => plans.push(record?),
        }
    }
    Ok(plans)
}

fn advice(Advice { contract, method, flaw, held, held_count }: &Advice) -> Markup {
    html! { section.card {
        h2 { "The fix that would have been made" }
        p { "The goal is only observed, so nothing was changed." }
        @if !contract.is_empty() { p.capital { (method) } pre { (contract) } }
        @if flaw.is_empty() { p { "Commands in the recording that it would have held: " (held_count) } } @else { p.capital { (flaw) } }
        table { tbody { @for held in held { tr {
            td.time { (moment(held.time_us)) } td { (held.command) } td.quiet { (if held.withdrawn { "withdrawn" } else { "held" }) }
        } } } }
    } }
}

fn find(status: &StatusResponse, id: u64) -> Result<&Incident, Error> {
    let incident = status.incidents.iter().find(|incident| incident.id == id);
    incident.ok_or_else(|| Error::NotFound(format!("the history has no incident {id}")))
}

pub(crate) async fn recording(visit: Visit) -> Result<Response, Refusal> {
    let status = visit.site.status().await?;
    let text = visit.site.api().await.recording(find(&status, visit.id)?).await?.text;
    let attachment = format!("attachment; filename=\"incident-{}.jsonl\"", visit.id);
    Ok(([(header::CONTENT_TYPE, "application/jsonl"), (header::CONTENT_DISPOSITION, &attachment)], text)
        .into_response())
}

async fn content(visit: &Visit) -> Result<Markup, Error> {
    let (site, status) = (&visit.site, visit.site.status().await?);
    let incident = find(&status, visit.id)?;
    let (plans, restart) = (
        plans_of(visit, incident).await?,
        site.version(&status.configuration.clone().unwrap_or_default()).await?.plant.policy.restart,
    );
    let loss = loss_of(incident, &site.quality(Duration::ZERO, 0).await.unwrap_or_default());
    let window = loss.map_or(0..0, |loss| {
        let baseline =
            if answered(incident, &loss) { restart.curve(loss.decided_us, loss.decided_quality).span().end } else { 0 };
        loss.from_us.saturating_sub(MARGIN_US)..loss.to_us.max(baseline).saturating_add(MARGIN_US)
    });
    let quality = site
        .quality(Duration::from_micros(window.end.saturating_sub(window.start)), window.end)
        .await
        .unwrap_or_default();
    let under_way = plans.last().filter(|_| incident.pending).map_or(&[][..], |record| &record.steps);
    Ok(html! {
        h1 { "Incident " (incident.id) " " (incident_badge(incident)) }
        p.lead {
            (incident.message) ", at " (moment(began(&incident.steps))) " UTC"
            @if incident.occurrences > 1 { ", seen " (incident.occurrences) " times" }
        }
        @if is_recorded(incident) {
            p { a href={ (visit.base) "/incidents/" (incident.id) "/recording" } download { "Download the events round it" } }
        }
        (approvals(visit, &plans))
        @if let Some(given) = &incident.advice { (advice(given)) }
        div { @if let Some(loss) = &loss {
            (cost(incident, loss))
            section.card {
                h2 { "Quality" }
                @if curve(quality.quality.as_ref()).points().is_empty() { p.empty { "The curve of that time is no longer in memory." } }
                @else { (quality_chart(window, &quality, std::slice::from_ref(incident), restart).figure()) }
                @if total_loss(loss) > 0.0 { (phases(loss)) }
            }
        } }
        section.card { h2 { "Timeline" } (timeline(&[&incident.steps, under_way].concat(), &plans.iter().collect::<Vec<_>>())) }
        (strategies(visit, incident))
    })
}

pub(crate) async fn incident(visit: Visit) -> Response {
    plant_page(&visit, "Incidents", content(&visit).await)
}
