//! All plants that the guest is a member of, with their health.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Query;
use axum::response::Html;
use maud::{Markup, html};
use serde::Deserialize;
use tokio::task::JoinSet;
use waterbear_chart::amount;
use waterbear_membership::{Error, Selector, sees};
use waterbear_platform::joined;
use waterbear_proto::PlantEntry;

use crate::frame::guest_page;
use crate::health::{findings, verdict};
use crate::parts::{Tone, badge, curve, percent, present, quality_chart};
use crate::site::Site;
use crate::visit::{Guest, Refusal};

const WINDOW: Duration = Duration::from_secs(600);
const REASONS: usize = 3;
/// Each costs the cluster two calls at every refresh.
const CARDS: usize = 18;

#[derive(Deserialize, Default)]
#[serde(default)]
pub(crate) struct View {
    select: String,
    skip: usize,
}

fn span(times: Range<u64>) -> String {
    match (times.end - times.start).div_ceil(1_000_000) {
        whole @ ..120 => format!("{whole}\u{a0}s"),
        whole => format!("{}\u{a0}min", (whole + 30) / 60),
    }
}

async fn summary(site: &Site) -> Result<(Markup, Markup), Error> {
    let (status, answer) = tokio::join!(site.status(), site.quality(WINDOW, 0));
    let (status, answer) = (status?, answer.unwrap_or_default());
    let quality = curve(answer.quality.as_ref());
    let findings = findings(&status, present(&quality));
    let body = html! {
        @if quality.points().is_empty() { p.empty { "No quality is measured." } } @else {
            p { strong.large { (percent(present(&quality))) } " " span.quiet { "quality, with " (amount(quality.loss(quality.span()))) " lost in the last " (span(quality.span())) } }
            (quality_chart(quality.span(), &answer, &[], Default::default()).spark())
        }
        ul.findings { @for finding in findings.iter().take(REASONS) { li class=(finding.tone.class()) { (finding.reason) } } }
        p.quiet {
            "Devices " (status.devices.iter().filter(|device| device.unreachable.is_empty()).count()) " of " (status.devices.len())
            " · contracts " (status.configuration.as_ref().map_or(0, |configuration| configuration.contracts.len()))
            " · incidents " (status.incidents.len())
        }
    };
    Ok((verdict(&findings), body))
}

async fn card(position: usize, (site, plant): (Arc<Site>, PlantEntry)) -> (usize, Markup) {
    let away = |error: Error| (badge(Tone::Bad, "unreachable"), html! { p.capital { (error) } });
    let (health, body) = summary(&site).await.unwrap_or_else(away);
    let card = html! { section.card {
        div.heading { h2 { a href=(site.path) { (site.name) } } (health) }
        (body)
        @for (key, value) in &plant.labels { (badge(Tone::Plain, &format!("{key}={value}"))) " " }
    } };
    (position, card)
}

async fn visible(guest: &Guest) -> Vec<(Arc<Site>, PlantEntry)> {
    let mut found = Vec::new();
    for (position, cluster) in guest.console.clusters.iter().enumerate() {
        if let (Ok(Some(member)), Ok(list)) =
            (cluster.holder(&guest.session.keys, false).await, cluster.known_members().await)
        {
            let plants =
                list.roster.iter().flat_map(|roster| &roster.plants).filter(|plant| sees(&member, &plant.name));
            found.extend(plants.map(|plant| (guest.console.site(position, &plant.name), plant.clone())));
        }
    }
    found
}

pub(crate) async fn plants(guest: Guest, Query(View { select, skip }): Query<View>) -> Result<Html<String>, Refusal> {
    let (mut plants, selector) = (visible(&guest).await, Selector::parse(select.trim()));
    if plants.is_empty() {
        return Err(Refusal::sign_in(&guest.console, "Your key is no longer that of a member of any plant here."));
    }
    let is_fleet = plants.len() > 1;
    plants.retain(|plant| selector.as_ref().is_ok_and(|selector| selector.matches(&plant.1)));
    let cards: JoinSet<_> =
        plants.iter().skip(skip).take(CARDS).cloned().zip(0..).map(|(plant, position)| card(position, plant)).collect();
    let mut cards = joined(cards).await;
    cards.sort_by_key(|card| card.0);
    let content = html! {
        form method="get" {
            div.heading {
                h1 { "Plants" }
                @if is_fleet { span {
                    input type="search" name="select" value=(select) placeholder="Labels, as in site=lyon" aria-label="Labels";
                    " " button.plain { "Show" }
                } }
            }
            @if let Err(problem) = &selector { p.bad { (problem) } } @else if cards.is_empty() { p.empty { "No plant matches." } }
            div.plants { @for (_, card) in cards { (card) } }
            p.choices {
                @if skip > 0 { button.plain name="skip" value=(skip.saturating_sub(CARDS)) { "Previous" } }
                @if plants.len().saturating_sub(skip) > CARDS { button.plain name="skip" value=(skip + CARDS) { "Next" } }
            }
        }
    };
    Ok(guest_page(&guest, "Plants", content))
}
