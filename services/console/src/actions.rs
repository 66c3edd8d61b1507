//! Signing in and out, and what an operator can do about a plan.

use std::sync::Arc;
use std::time::Duration;

use axum::Form;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::http::header::SET_COOKIE;
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;
use waterbear_membership::{Error, Ticket, hash};
use waterbear_platform::{now_us, random_id};
use waterbear_proto::{Migration, Plan, PlanState, RollBackRequest, RollbackState};
use waterbear_reconfigure::reversed_renames;

use crate::connection::patiently;
use crate::routes::{BETWEEN_TICKETS, Console};
use crate::sessions::{BadLink, LIFETIME};
use crate::visit::{Guest, Refusal, Visit};

/// How often, and for how long, the manager is asked for a rollback's first plan.
const POLL: Duration = Duration::from_millis(50);
const ROLLBACK_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
pub(crate) struct Link {
    #[serde(default)]
    ticket: String,
}

#[derive(Deserialize, Default)]
#[serde(default)]
pub(crate) struct Submission {
    token: String,
    action: String,
    /// The hash of the plan that the page has shown.
    plan: String,
    /// The operator accepts that goals are unguarded, or that state is dropped.
    accept: Option<String>,
}

impl Submission {
    fn check(&self, guest: &Guest) -> Result<(), Refusal> {
        let (given, token) = (self.token.as_bytes(), guest.session.token.as_bytes());
        // It takes as long wherever the first difference is.
        match given.len() == token.len() && given.iter().zip(token).fold(0, |sum, (a, b)| sum | (a ^ b)) == 0 {
            true => Ok(()),
            false => Err(Refusal::forbidden("This form is not from your session. Load the page again.")),
        }
    }
}

fn with_cookie(console: &Console, id: &str, seconds: u64) -> Response {
    let secure = if console.address.secure { "; Secure" } else { "" };
    let cookie = format!("{}={id}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}", console.cookie);
    ([(SET_COOKIE, cookie)], Redirect::to("/")).into_response()
}

/// Gives the ticket's key if it is a reader's at any plant.
async fn admit(console: &Console, text: &str) -> Result<String, BadLink> {
    let ticket = Ticket::read(text, &console.address.authority).ok_or(BadLink::Incomplete)?;
    let mut reason = BadLink::Stranger;
    for cluster in &console.clusters {
        match cluster.newcomer(std::slice::from_ref(&ticket.key)).await {
            Ok(Some(member)) => {
                console.sessions().redeem(&ticket, now_us())?;
                tracing::info!("{} has signed in at the console", member.name);
                return Ok(ticket.key);
            }
            Ok(None) => {}
            Err(_) => reason = BadLink::Unchecked,
        }
    }
    Err(reason)
}

/// A session keeps its keys for the clusters that the link has none for, and then its age too. A link on another site
/// does not replace it.
pub(crate) async fn sign_in(State(console): State<Arc<Console>>, headers: HeaderMap, link: Query<Link>) -> Response {
    let (earlier, mut keys, mut reason) = (Guest::of(&console, &headers), Vec::new(), String::new());
    if earlier.is_some() && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site") {
        return Redirect::to("/").into_response();
    }
    let mut began_us = now_us();
    for text in link.ticket.split(BETWEEN_TICKETS).filter(|text| !text.is_empty()).take(console.clusters.len()) {
        match admit(&console, text).await {
            Ok(key) => keys.push(key),
            Err(refusal) => reason = refusal.to_string(),
        }
    }
    match earlier {
        None if keys.is_empty() => return Refusal::sign_in(&console, &reason).into_response(),
        Some(_) if keys.is_empty() => return Redirect::to("/").into_response(),
        None => {}
        Some(earlier) => {
            for cluster in &console.clusters {
                if let (Ok(None), Ok(Some(member))) =
                    (cluster.holder(&keys, false).await, cluster.holder(&earlier.session.keys, false).await)
                {
                    keys.extend(earlier.session.keys.iter().filter(|key| member.keys.contains(key)).cloned());
                    began_us = earlier.session.began_us;
                }
            }
            console.sessions().close(&earlier.id);
        }
    }
    let id = console.sessions().open(keys, began_us);
    with_cookie(&console, &id, LIFETIME.as_secs())
}

pub(crate) async fn sign_out(guest: Guest, form: Form<Submission>) -> Result<Response, Refusal> {
    form.check(&guest)?;
    guest.console.sessions().close(&guest.id);
    Ok(with_cookie(&guest.console, "", 0))
}

/// Asks for the way back from a plan, which holds only while the plant is where that one has led. Gives the rollback's
/// first plan.
async fn roll_back(visit: &Visit, plan: Plan, accepted: bool) -> Result<u64, Error> {
    let undoing = |recipe: &Migration| {
        let (transformation, _) = reversed_renames(&recipe.transformation);
        Migration { transformation, drop_state: accepted, ..Migration::default() }
    };
    let request = RollBackRequest {
        request_id: random_id(),
        from: hash(&plan.to.unwrap_or_default()),
        to: hash(&plan.from.unwrap_or_default()),
        migration: plan.migration.as_ref().map(undoing),
        unguarded: accepted && plan.migration.is_none(),
        person: visit.member.name.clone(),
        ..RollBackRequest::default()
    };
    let api = visit.site.api().await;
    loop {
        let rollback = api.roll_back(request.clone()).await?;
        match (rollback.plans.first(), rollback.state()) {
            (Some(first), _) => return Ok(*first),
            (None, RollbackState::Completed) => return Ok(plan.id),
            (None, RollbackState::Failed) => return Err(Error::Refused(rollback.reason)),
            (None, _) => tokio::time::sleep(POLL).await,
        }
    }
}

pub(crate) async fn act(visit: Visit, form: Form<Submission>) -> Result<Redirect, Refusal> {
    form.check(&visit.guest)?;
    if !visit.may_operate() {
        return Err(Refusal::forbidden(&format!(
            "{} has the role {}, and this needs operator.",
            visit.member.name,
            visit.role()
        )));
    }
    let api = visit.site.api().await;
    let record = patiently(api.follow(visit.id, 0)).await?;
    let (state, plan) = (record.state(), record.plan.unwrap_or_default());
    let shown = match (&*form.action, state) {
        _ if hash(&plan) != form.plan => {
            return Err(Refusal::forbidden("This is not the plan that the page has shown."));
        }
        ("approve" | "reject", _) => {
            api.decide(plan.id, form.action == "approve", &visit.member.name).await.map(|_| plan.id)?
        }
        ("rollback", PlanState::Enacted) => {
            let late = |_| Error::Unavailable("the rollback has been asked for, but has no plan yet".to_owned());
            tokio::time::timeout(ROLLBACK_PATIENCE, roll_back(&visit, plan, form.accept.is_some()))
                .await
                .map_err(late)??
        }
        _ => return Err(Error::Refused("that cannot be done with this plan".to_owned()).into()),
    };
    Ok(Redirect::to(&format!("{}/plans/{shown}", visit.base)))
}
