//! What surrounds every page.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use waterbear_membership::Error;

use crate::visit::{Guest, Visit, http_status};

/// Each with what its path ends in.
const TABS: [(&str, &str); 5] = [
    ("Overview", ""),
    ("Incidents", "/incidents"),
    ("Plans", "/plans"),
    ("Network", "/network"),
    ("Cluster", "/cluster"),
];

fn document(title: &str, live: bool, bar: Markup, content: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Waterbear" }
                link rel="icon" href="/icon.svg";
                link rel="stylesheet" href="/base.css";
                link rel="stylesheet" href="/console.css";
                @if live { script defer src="/live.js" {} }
            }
            body {
                header { div { a.brand href="/" { img src="/icon.svg" alt=""; "Waterbear" } (bar) } }
                p #stale hidden role="alert" { "The console does not answer. What you see may be out of date." }
                main { (content) }
            }
        }
    }
}

/// It shows nothing of any plant, and does not change.
pub(crate) fn bare_page(title: &str, content: Markup) -> Markup {
    document(title, false, html! {}, html! { section.card.narrow { h1 { (title) } (content) } })
}

fn sign_out(guest: &Guest) -> Markup {
    html! {
        form method="post" action="/logout" {
            input type="hidden" name="token" value=(guest.session.token);
            button.plain { "Sign out" }
        }
    }
}

pub(crate) fn guest_page(guest: &Guest, title: &str, content: Markup) -> Html<String> {
    Html(document(title, true, html! { span.who {} (sign_out(guest)) }, content).into_string())
}

/// A page that the cluster has not answered for keeps its tabs, and fills in when the cluster is back.
pub(crate) fn plant_page(visit: &Visit, tab: &str, content: Result<Markup, Error>) -> Response {
    let bar = html! {
        strong.plant { (visit.site.name) }
        nav { @for (name, path) in TABS { a href={ (visit.base) (path) } aria-current=[(name == tab).then_some("page")] { (name) } } }
        span.who { (visit.member.name) @if visit.role() != visit.member.name { " (" (visit.role()) ")" } }
        (sign_out(&visit.guest))
    };
    let status = content.as_ref().map_or_else(http_status, |_| StatusCode::OK);
    let content = content.unwrap_or_else(|failure| {
        let title = if status == StatusCode::NOT_FOUND { "Not found" } else { "This cannot be shown now" };
        html! { section.card.notice.bad { h2 { (title) } p.capital { (failure) } } }
    });
    (status, Html(document(&format!("{}: {tab}", visit.site.name), true, bar, content).into_string())).into_response()
}
