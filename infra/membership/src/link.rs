//! The way to one member's services.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tonic::body::Body;
use tonic::{Response, Status};
use tower::BoxError;
use waterbear_proto::Member;

/// The future answer to a call. An error means that the member was not reached, or that the connection broke.
pub type Reply = Pin<Box<dyn Future<Output = Result<http::Response<Body>, BoxError>> + Send>>;

/// Carries calls between members.
pub trait Network: Send + Sync {
    /// Returns a link to a member. It connects to nobody until a call needs it.
    fn link(&self, member: &Member) -> Link;
}

/// The way to one member's services, which a generated gRPC client is made with.
#[derive(Clone)]
pub struct Link(Arc<dyn Fn(http::Request<Body>) -> Reply + Send + Sync>);

impl Link {
    /// Makes a link that hands each request to `call`.
    pub fn new(call: impl Fn(http::Request<Body>) -> Reply + Send + Sync + 'static) -> Link {
        Link(Arc::new(call))
    }

    pub(crate) fn with_header(self, (name, value): (&'static str, http::HeaderValue)) -> Link {
        Link::new(move |mut request| {
            request.headers_mut().insert(name, value.clone());
            (self.0)(request)
        })
    }

    pub(crate) fn broken(reason: String) -> Link {
        Link::new(move |_| Box::pin(std::future::ready(Err(reason.clone().into()))))
    }
}

impl tower::Service<http::Request<Body>> for Link {
    type Response = http::Response<Body>;
    type Error = BoxError;
    type Future = Reply;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Reply {
        (self.0)(request)
    }
}

/// Awaits a call's answer, and fails with UNAVAILABLE if that takes longer than `limit`.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    let late = || Status::unavailable(format!("no answer within {} s", limit.as_secs()));
    tokio::time::timeout(limit, call).await.map_err(|_| late())?.map(Response::into_inner)
}

/// Returns the deepest cause of a failed call, down to the operating system's own words.
pub fn cause(status: &Status) -> String {
    let first: &dyn std::error::Error = status;
    std::iter::successors(first.source(), |error| error.source())
        .last()
        .map_or_else(|| status.message().to_owned(), ToString::to_string)
}
