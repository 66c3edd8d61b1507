//! Every call to a process passes here: who is calling, whether that role may, and whether it is within the limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;
use waterbear_proto::MemberRole;

use crate::access::{Caller, Rule, permits, role_name, rule};
use crate::audit_writer::AuditWriter;
use crate::peers::Peers;
use crate::usage::{Allowance, Usage};

/// How long a key that has just joined may take to be known here.
const NEWS_TIME: Duration = Duration::from_millis(400);
const DRAIN_POLL: Duration = Duration::from_millis(5);

/// Identifies the caller of each call, checks its roles and limits, and passes the call on to the services.
pub struct Gate {
    pub(crate) peers: Peers,
    routes: Routes,
    /// Records refusals, where this member may write the audit trail.
    audit_writer: Option<AuditWriter>,
    usage: Usage,
    closed: AtomicBool,
    /// Each call that a shutdown waits for has a clone.
    brief: Arc<()>,
}

/// Keeps `guard` for as long as the body.
fn holding(body: Body, guard: impl Send + Sync + 'static) -> Body {
    Body::new(body.map_frame(move |frame| {
        let _ = &guard;
        frame
    }))
}

fn limited(body: Body, bytes: usize) -> Body {
    let refusal = move |error: tower::BoxError| match error.downcast::<Status>() {
        Ok(status) => *status,
        Err(_) => Status::resource_exhausted(format!("this request may have {} KiB", bytes >> 10)),
    };
    Body::new(http_body_util::Limited::new(body, bytes).map_err(refusal))
}

fn listed(roles: impl Iterator<Item = MemberRole>, between: &str) -> String {
    roles.map(role_name).collect::<Vec<_>>().join(between)
}

impl Gate {
    /// Opens a gate before these routes. From now on, calls that this member makes to itself stay in the process.
    pub fn open(peers: &Peers, routes: Routes, audit_writer: Option<AuditWriter>) -> Arc<Gate> {
        let (usage, closed, brief) = Default::default();
        let gate =
            Arc::new(Gate { peers: peers.clone(), routes: routes.prepare(), audit_writer, usage, closed, brief });
        peers.set_gate(&gate);
        gate
    }

    /// Answers one call from the network. `key` is that of the caller's certificate, which the authority has signed.
    pub async fn serve(&self, key: Option<&str>, request: http::Request<Body>) -> http::Response<Body> {
        let answer = async {
            let rule = rule(request.uri().path()).ok_or_else(|| Status::unimplemented("there is no such method"))?;
            if self.closed.load(Ordering::Relaxed) {
                return Err(Status::unavailable("it is shutting down"));
            }
            let caller = self.identify(key, &rule, request.uri().path()).await?;
            self.admit(caller, rule, request).await
        };
        answer.await.unwrap_or_else(Status::into_http)
    }

    /// Roles hold within a process too.
    pub(crate) async fn serve_own(&self, request: http::Request<Body>) -> http::Response<Body> {
        let member = self.peers.view().member(&self.peers.directory.name).cloned();
        let answer = match member.zip(rule(request.uri().path())) {
            Some((member, rule)) => self.admit(Some(Caller { member, key: String::new() }), rule, request).await,
            None => Err(Status::unavailable("this member is not in its own roster")),
        };
        answer.unwrap_or_else(Status::into_http)
    }

    fn refuse(&self, actor: &str, path: &str, status: Status) -> Status {
        let detail = format!("{}: {}", path.trim_start_matches("/waterbear.v1."), status.message());
        self.audit_writer.iter().for_each(|audit_writer| audit_writer.record_refusal(actor, &detail));
        status
    }

    async fn identify(&self, key: Option<&str>, rule: &Rule, path: &str) -> Result<Option<Caller>, Status> {
        let caller = |key: &str| Some(Caller { member: self.peers.view().holder(key)?.clone(), key: key.to_owned() });
        if let known @ Some(_) = key.and_then(caller) {
            return Ok(known);
        } else if rule.roles.is_empty() {
            return Ok(None);
        }
        let key = key.ok_or_else(|| Status::unauthenticated("no certificate was shown, and this needs a member's"))?;
        let view = self.peers.view();
        if let Some(member) =
            view.roster.members.iter().find(|member| member.former_keys.iter().any(|former| former == key))
        {
            let fate = if member.keys.is_empty() { "revoked" } else { "replaced by a newer one" };
            let refusal = Status::unauthenticated(format!("the certificate of {} has been {fate}", member.name));
            return Err(self.refuse(&member.name, path, refusal));
        }
        let _waiting = self.usage.open("a stranger", Allowance::STRANGERS)?;
        let _ = timeout(NEWS_TIME, self.peers.views().wait_for(|view| view.holder(key).is_some())).await;
        caller(key).map(Some).ok_or_else(|| Status::unauthenticated("the certificate's key is not in the roster"))
    }

    async fn admit(
        &self,
        caller: Option<Caller>,
        Rule { roles, bytes, lasting, traced }: Rule,
        mut request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Status> {
        let open = match &caller {
            Some(caller) => self.usage.open(caller.name(), Allowance::of(&caller.member))?,
            None => self.usage.open("a stranger", Allowance::STRANGERS)?,
        };
        if let Some(Caller { member, .. }) = caller.as_ref().filter(|caller| !permits(&caller.member, roles)) {
            let (has, needs) = (listed(member.roles(), " and "), listed(roles.iter().copied(), " or "));
            let refusal =
                Status::permission_denied(format!("{} has the role {has}, and this needs {needs}", member.name));
            return Err(self.refuse(&member.name, request.uri().path(), refusal));
        }
        caller.iter().for_each(|caller| _ = request.extensions_mut().insert(caller.clone()));
        let guard = (open, (!lasting).then(|| self.brief.clone()));
        let request = request.map(|body| if let Some(bytes) = bytes { limited(body, bytes) } else { body });
        let route = |request| async {
            let Ok(response) = self.routes.clone().oneshot(request).await;
            response
        };
        let response = match caller.filter(|_| traced) {
            Some(caller) => {
                waterbear_telemetry::serve(request, [&self.peers.directory.name, caller.name()], route).await
            }
            None => route(request).await,
        };
        Ok(response.map(|body| holding(body, guard)))
    }

    /// Turns other members' new calls away, and waits up to `limit` for those under way.
    pub async fn close(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        self.closed.store(true, Ordering::Relaxed);
        loop {
            // The last replies also need a moment to leave.
            let drained = Arc::strong_count(&self.brief) == 1;
            sleep(DRAIN_POLL).await;
            if drained || Instant::now() >= deadline {
                return;
            }
        }
    }
}
