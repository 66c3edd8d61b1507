//! Who is asking for a page, about which plant, and why they may not get it.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use tonic::{Code, Status};
use waterbear_membership::{Error, has_role, role_name, sees};
use waterbear_platform::now_us;
use waterbear_proto::{Member, MemberRole};

use crate::frame::bare_page;
use crate::routes::Console;
use crate::sessions::Session;
use crate::site::Site;

pub(crate) const READERS: [MemberRole; 3] = [MemberRole::Viewer, MemberRole::Operator, MemberRole::Admin];

pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) Markup);

impl Refusal {
    pub(crate) fn new(status: StatusCode, title: &str, message: &str) -> Refusal {
        Refusal(status, bare_page(title, html! { p.capital { (message) } p { a href="/" { "All plants" } } }))
    }

    pub(crate) fn forbidden(message: &str) -> Refusal {
        Refusal::new(StatusCode::FORBIDDEN, "Not allowed", message)
    }

    pub(crate) fn sign_in(console: &Console, reason: &str) -> Refusal {
        let content = html! {
            @if !reason.is_empty() { p.bad { (reason) } }
            p { "Run this where your " code { "client.toml" } " is, and open the link that it prints:" }
            pre { "waterbear login " (console.url()) }
        };
        Refusal(StatusCode::UNAUTHORIZED, bare_page("Sign in", content))
    }
}

pub(crate) fn http_status(error: &Error) -> StatusCode {
    match error {
        Error::NotFound(_) => StatusCode::NOT_FOUND,
        Error::Denied(_) => StatusCode::FORBIDDEN,
        Error::Call(status) if status.code() == Code::Unauthenticated => StatusCode::FORBIDDEN,
        Error::Invalid(_) | Error::Refused(_) => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::new(http_status(&error), "That has not worked", &error.to_string())
    }
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Refusal {
        Error::from(status).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, axum::response::Html(self.1.into_string())).into_response()
    }
}

/// Someone who is signed in.
pub(crate) struct Guest {
    pub(crate) console: Arc<Console>,
    pub(crate) id: String,
    pub(crate) session: Session,
}

impl Guest {
    pub(crate) fn of(console: &Arc<Console>, headers: &HeaderMap) -> Option<Guest> {
        let cookies = headers
            .get_all(header::COOKIE)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .flat_map(|value| value.split(';'));
        let ids =
            cookies.filter_map(|cookie| cookie.trim().split_once('=')).filter(|cookie| cookie.0 == console.cookie);
        ids.into_iter().find_map(|(_, id)| {
            Some(Guest { console: console.clone(), id: id.to_owned(), session: console.sessions().get(id, now_us())? })
        })
    }
}

impl FromRequestParts<Arc<Console>> for Guest {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Guest, Refusal> {
        Guest::of(console, &parts.headers).ok_or_else(|| Refusal::sign_in(console, ""))
    }
}

/// A guest at one plant.
pub(crate) struct Visit {
    pub(crate) guest: Guest,
    pub(crate) site: Arc<Site>,
    pub(crate) member: Member,
    /// What the paths of the plant's pages begin with.
    pub(crate) base: String,
    /// That of the plan or incident in the path, or 0.
    pub(crate) id: u64,
}

impl Visit {
    pub(crate) fn role(&self) -> String {
        self.member.roles().map(role_name).collect::<Vec<_>>().join(" and ")
    }

    pub(crate) fn may_operate(&self) -> bool {
        has_role(&self.member, &READERS[1..])
    }
}

impl FromRequestParts<Arc<Console>> for Visit {
    type Rejection = Refusal;

    /// A request that changes something is judged by the roster of this moment.
    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Visit, Refusal> {
        let guest = Guest::from_request_parts(parts, console).await?;
        let missing = || Refusal::new(StatusCode::NOT_FOUND, "Not found", "There is no such page.");
        let Path(path) =
            Path::<HashMap<String, String>>::from_request_parts(parts, console).await.map_err(|_| missing())?;
        let id = path.get("id").map_or(Ok(0), |text| text.parse()).map_err(|_| missing())?;
        let (position, name) = console.locate(path.get("plant").ok_or_else(missing)?);
        let cluster = &console.clusters[position];
        let member =
            cluster.holder(&guest.session.keys, !parts.method.is_safe()).await?.filter(|member| sees(member, name));
        let member =
            member.ok_or_else(|| Refusal::sign_in(console, "You are not signed in as a member of this plant."))?;
        if !cluster
            .known_members()
            .await?
            .roster
            .iter()
            .flat_map(|roster| &roster.plants)
            .any(|plant| plant.name == name)
        {
            return Err(missing());
        }
        let site = console.site(position, name);
        Ok(Visit { guest, base: site.path.clone(), site, member, id })
    }
}
