//! Traces, metrics and logs for OpenTelemetry, and the same metrics for Prometheus.
//!
//! Nothing here waits for a collector. What is to be sent goes into a bounded queue, which a thread of its own empties.

mod export;
pub mod metrics;
mod spans;
mod transport;

pub use export::Export;
pub use spans::{Span, Trace, is_tracing, serve, trace_parent};
