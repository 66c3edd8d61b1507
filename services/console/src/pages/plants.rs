//! All plants that the guest is a member of, with their health.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Html;
use maud::{Markup, html};
use tokio::task::JoinSet;
use tonic::Status;
use waterbear_chart::amount;

use crate::frame::guest_page;
use crate::health::{findings, verdict};
use crate::parts::{Tone, badge, curve, percent, present, quality_chart};
use crate::site::Site;
use crate::visit::{Guest, Refusal};

const WINDOW: Duration = Duration::from_secs(600);
const REASONS: usize = 3;

fn span(times: Range<u64>) -> String {
    match (times.end - times.start).div_ceil(1_000_000) {
        whole @ ..120 => format!("{whole} s"),
        whole => format!("{} min", (whole + 30) / 60),
    }
}

async fn summary(site: &Site) -> Result<(Markup, Markup), Status> {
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
            "Devices " (status.devices.iter().filter(|own| own.unreachable.is_empty()).count()) " of " (status.devices.len())
            " · contracts " (status.configuration.as_ref().map_or(0, |own| own.contracts.len()))
            " · incidents " (status.incidents.len())
        }
    };
    Ok((verdict(&findings), body))
}

async fn card(guest: Arc<Guest>, number: usize, site: Arc<Site>) -> Option<(usize, Markup)> {
    guest.member(&site, false).await.ok()??;
    let away = |status: Status| (badge(Tone::Bad, "unreachable"), html! { p.capital { (status.message()) } });
    let (health, body) = summary(&site).await.unwrap_or_else(away);
    Some((
        number,
        html! { section.card { div.heading { h2 { a href={ "/plants/" (number) } { (site.name) } } (health) } (body) } },
    ))
}

pub(crate) async fn plants(guest: Guest) -> Result<Html<String>, Refusal> {
    let guest = Arc::new(guest);
    let cards: JoinSet<_> =
        (1..).zip(&guest.console.sites).map(|(number, site)| card(guest.clone(), number, site.clone())).collect();
    let mut cards: Vec<(usize, Markup)> = cards.join_all().await.into_iter().flatten().collect();
    cards.sort_by_key(|own| own.0);
    if cards.is_empty() {
        return Err(Refusal::sign_in(&guest.console, "Your key is no longer that of a member of any plant here."));
    }
    Ok(guest_page(&guest, "Plants", html! { h1 { "Plants" } div.plants { @for (_, card) in cards { (card) } } }))
}
