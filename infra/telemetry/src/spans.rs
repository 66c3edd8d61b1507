//! One trace for each adaptation. Its ids follow from the stored record, so any manager can go on with it.

use std::cell::Cell;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderValue};
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    Event, Span as _, SpanBuilder, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId,
    TraceState,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator, SdkTracer};
use sha2::{Digest, Sha256};

const HEADER: &str = "traceparent";

pub(crate) static TRACER: OnceLock<SdkTracer> = OnceLock::new();

thread_local! {
    /// The trace whose root is being started on this thread.
    static ROOT: Cell<Option<Trace>> = const { Cell::new(None) };
}

#[derive(Debug, Default)]
pub(crate) struct Ids(RandomIdGenerator);

impl IdGenerator for Ids {
    fn new_trace_id(&self) -> TraceId {
        ROOT.get().map_or_else(|| self.0.new_trace_id(), |trace| trace.id)
    }

    fn new_span_id(&self) -> SpanId {
        ROOT.get().map_or_else(|| self.0.new_span_id(), |trace| trace.root)
    }
}

/// Whether this process exports traces.
pub fn is_tracing() -> bool {
    TRACER.get().is_some()
}

/// A span that is over. Times are microseconds since 1970.
#[derive(Default)]
pub struct Span {
    /// The name that the span is shown under.
    pub name: String,
    /// When the span began and ended.
    pub times: std::ops::Range<u64>,
    /// The span's attributes, as keys and values.
    pub attributes: Vec<(&'static str, String)>,
    /// The span's events, each with its time, its name and a detail.
    pub events: Vec<(u64, String, String)>,
    /// Why the span's work has failed, or `None` if it has succeeded.
    pub error: Option<String>,
}

fn moment(time_us: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(time_us)
}

impl Span {
    fn emit(self, tracer: &SdkTracer, parent: &Context) {
        let event =
            |(time, name, detail)| Event::new(name, moment(time), vec![KeyValue::new("waterbear.detail", detail)], 0);
        let mut span = SpanBuilder::from_name(self.name)
            .with_start_time(moment(self.times.start))
            .with_attributes(self.attributes.into_iter().map(|(key, value)| KeyValue::new(key, value)))
            .with_events(self.events.into_iter().map(event).collect())
            .start_with_context(tracer, parent);
        span.set_status(self.error.map_or(Status::Ok, Status::error));
        span.end_with_timestamp(moment(self.times.end.max(self.times.start)));
    }
}

/// The trace of one adaptation, whose ids follow from its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trace {
    /// The id by which a collector knows the trace.
    pub id: TraceId,
    root: SpanId,
}

impl Trace {
    /// Returns the trace of the record with this key, which was begun at this time.
    pub fn of(key: &str, began_us: u64) -> Trace {
        let digest: [u8; 32] = Sha256::digest(format!("{key} {began_us}")).into();
        let (id, root) = (std::array::from_fn(|at| digest[at]), std::array::from_fn(|at| digest[16 + at]));
        Trace { id: TraceId::from_bytes(id), root: SpanId::from_bytes(root) }
    }

    fn context(self) -> Context {
        let root = SpanContext::new(self.id, self.root, TraceFlags::SAMPLED, false, TraceState::NONE);
        if is_tracing() { Context::new().with_remote_span_context(root) } else { Context::new() }
    }

    /// Makes the calls and logs of `work` part of the trace.
    pub fn follow<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        work.with_context(self.context())
    }

    /// Sends the trace's root span, and further spans under it.
    pub fn conclude(self, root: Span, children: Vec<Span>) {
        let Some(tracer) = TRACER.get() else { return };
        ROOT.set(Some(self));
        root.emit(tracer, &Context::new());
        ROOT.set(None);
        children.into_iter().for_each(|child| child.emit(tracer, &self.context()));
    }
}

/// Returns the header that makes a call part of the trace that is being followed, if there is one.
pub fn trace_parent() -> Option<(&'static str, HeaderValue)> {
    TRACER.get()?;
    let mut headers = HeaderMap::new();
    TraceContextPropagator::new().inject(&mut HeaderInjector(&mut headers));
    Some((HEADER, headers.remove(HEADER)?))
}

/// Gives a gRPC call a span if its caller follows a trace. `members` are the one that serves and the one that calls.
pub async fn serve<Q, A, F>(
    request: http::Request<Q>,
    members: [&str; 2],
    handle: impl FnOnce(http::Request<Q>) -> F,
) -> http::Response<A>
where
    F: Future<Output = http::Response<A>>,
{
    let Some(tracer) = TRACER.get().filter(|_| request.headers().contains_key(HEADER)) else {
        return handle(request).await;
    };
    let parent =
        TraceContextPropagator::new().extract_with_context(&Context::new(), &HeaderExtractor(request.headers()));
    let name = request.uri().path().trim_start_matches('/');
    let (service, method) = name.split_once('/').unwrap_or_default();
    let keys = ["rpc.system", "rpc.service", "rpc.method", "waterbear.member", "waterbear.caller"];
    let attributes = keys.into_iter().zip(["grpc", service, method, members[0], members[1]]);
    let span = SpanBuilder::from_name(name.to_owned())
        .with_kind(SpanKind::Server)
        .with_attributes(attributes.map(|(key, value)| KeyValue::new(key, value.to_owned())))
        .start_with_context(tracer, &parent);
    let context = parent.with_span(span);
    let response = handle(request).with_context(context.clone()).await;
    if let Some(status) =
        tonic::Status::from_header_map(response.headers()).filter(|status| status.code() != tonic::Code::Ok)
    {
        context.span().set_status(Status::error(status.message().to_owned()));
    }
    context.span().end();
    response
}
