//! The console's addresses, and what every response has in common.

use std::collections::HashMap;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Context;
use axum::Router;
use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tokio::net::TcpListener;
use waterbear_membership::{Credentials, Ticket, prefixed};
use waterbear_platform::now_us;

use crate::connection::Connection;
use crate::sessions::Sessions;
use crate::site::Site;
use crate::visit::Refusal;
use crate::{actions, pages, server};

const MAX_FORM_BYTES: usize = 4096;
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; frame-ancestors 'none'; base-uri 'none'";
const HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];
/// Parts the tickets of one link.
pub(crate) const BETWEEN_TICKETS: &str = "~";

/// Where browsers reach a console.
pub(crate) struct Address {
    pub(crate) secure: bool,
    pub(crate) authority: String,
}

impl Address {
    fn parse(url: &str) -> anyhow::Result<Address> {
        let uri: Option<Uri> = if url.contains("://") { url.parse() } else { format!("http://{url}").parse() }.ok();
        let uri = uri.filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.path() == "/");
        let address = |uri: Uri| {
            Some(Address { secure: uri.scheme_str() == Some("https"), authority: uri.authority()?.to_string() })
        };
        uri.and_then(address).with_context(|| format!("`{url}` is not an address such as http://127.0.0.1:8080"))
    }

    fn url(&self) -> String {
        format!("{}://{}", if self.secure { "https" } else { "http" }, self.authority)
    }
}

/// Makes a link that signs these members in at the console with this address, once.
pub fn sign_in_link(url: &str, members: &[Credentials]) -> anyhow::Result<String> {
    let address = Address::parse(url)?;
    let tickets =
        members.iter().map(|member| Ticket::issue(member, &address.authority)).collect::<anyhow::Result<Vec<_>>>()?;
    Ok(format!("{}/login?ticket={}", address.url(), tickets.join(BETWEEN_TICKETS)))
}

/// The web console for the plants of one or more clusters.
pub struct Console {
    pub(crate) clusters: Vec<Arc<Connection>>,
    /// By their paths.
    sites: Mutex<HashMap<String, Arc<Site>>>,
    pub(crate) address: Address,
    /// Browsers send one host's cookies to all of its ports, so each console has a name of its own.
    pub(crate) cookie: String,
    sessions: Mutex<Sessions>,
}

/// What a browser says of where a request comes from. Forms carry a token as well.
fn is_from_elsewhere(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => origin.split_once("://").map(|parts| parts.1) != text("host"),
        (None, None) => false,
    }
}

async fn guard(request: Request, next: Next) -> Response {
    let mut response = match request.method().is_safe() || !is_from_elsewhere(request.headers()) {
        true => next.run(request).await,
        false => Refusal::forbidden("This request comes from another site.").into_response(),
    };
    HEADERS
        .into_iter()
        .for_each(|(name, value)| drop(response.headers_mut().insert(name, HeaderValue::from_static(value))));
    response
}

impl Console {
    /// Makes a console for the plants of these clients' files. `url` is where browsers reach it.
    pub fn open(files: &[PathBuf], url: &str) -> anyhow::Result<Console> {
        let clusters = files.iter().map(|file| Connection::open(file).map(Arc::new));
        let (clusters, address) = (clusters.collect::<anyhow::Result<Vec<_>>>()?, Address::parse(url)?);
        let cookie = format!(
            "waterbear-{}",
            address.authority.replace(|character: char| !character.is_ascii_alphanumeric(), "-")
        );
        Ok(Console { sites: Mutex::default(), clusters, address, cookie, sessions: Sessions::new(now_us()).into() })
    }

    /// Returns the URL at which browsers reach the console.
    pub fn url(&self) -> String {
        self.address.url()
    }

    /// A plant of the cluster at this position. Its path has its name, after the cluster's number unless that is the
    /// first.
    pub(crate) fn site(&self, position: usize, name: &str) -> Arc<Site> {
        let number = if position == 0 { String::new() } else { format!("{},", position + 1) };
        let path = format!("/plants/{number}{}", &prefixed("", name)[1..]);
        let mut sites = self.sites.lock().unwrap_or_else(PoisonError::into_inner);
        sites.entry(path.clone()).or_insert_with(|| Site::new(&self.clusters[position], name, path)).clone()
    }

    /// The position of the cluster and the plant's name that a part of a path stands for.
    pub(crate) fn locate<'a>(&self, part: &'a str) -> (usize, &'a str) {
        let numbered =
            part.split_once(',').and_then(|(number, name)| Some((number.parse::<usize>().ok()?.checked_sub(1)?, name)));
        numbered.filter(|split| (1..self.clusters.len()).contains(&split.0)).unwrap_or((0, part))
    }

    pub(crate) fn sessions(&self) -> MutexGuard<'_, Sessions> {
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Serves the console's pages for ever.
    pub async fn serve(self, listener: TcpListener) -> Infallible {
        let asset = |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
        let router = Router::new()
            .route("/", get(pages::plants))
            .route("/login", get(actions::sign_in).head(async || ()))
            .route("/logout", post(actions::sign_out))
            .route("/plants/{plant}", get(pages::overview))
            .route("/plants/{plant}/incidents", get(pages::incidents))
            .route("/plants/{plant}/incidents/{id}", get(pages::incident))
            .route("/plants/{plant}/incidents/{id}/recording", get(pages::recording))
            .route("/plants/{plant}/network", get(pages::network))
            .route("/plants/{plant}/plans", get(pages::plans))
            .route("/plants/{plant}/plans/{id}", get(pages::plan).post(actions::act))
            .route("/plants/{plant}/cluster", get(pages::cluster))
            .route("/base.css", asset("text/css; charset=utf-8", waterbear_chart::STYLE))
            .route("/console.css", asset("text/css; charset=utf-8", include_str!("../assets/console.css")))
            .route("/live.js", asset("text/javascript; charset=utf-8", include_str!("../assets/live.js")))
            .route("/icon.svg", asset("image/svg+xml", include_str!("../assets/icon.svg")))
            .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "Not found", "There is no such page."))
            .layer(DefaultBodyLimit::max(MAX_FORM_BYTES))
            .layer(from_fn(guard));
        server::serve(listener, router.with_state(Arc::new(self))).await
    }
}
