//! Sets up OTLP as the standard `OTEL_` variables say.

use std::time::Duration;

use anyhow::{Context, bail};
use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, MeterProvider};
use opentelemetry::trace::TracerProvider;
use opentelemetry_appender_tracing::layer::OpenTelemetryTracingBridge;
use opentelemetry_otlp::{LogExporter, MetricExporter, SpanExporter, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::logs::SdkLoggerProvider;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::runtime::{Builder, Handle};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::{Layer, Registry};

use crate::metrics::{ALL, readings, want};
use crate::spans::{Ids, TRACER};
use crate::transport::Transport;

const NAME: &str = "waterbear";
const DEFAULT_TIMEOUT_MS: u64 = 10_000;
/// How long a process that ends waits for the collector.
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// One of `TRACES`, `METRICS` and `LOGS`.
struct Signal(&'static str);

impl Signal {
    fn option(&self, name: &str) -> Option<String> {
        variable(&format!("OTEL_EXPORTER_OTLP_{}_{name}", self.0))
            .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    }

    /// Nothing is sent unless some variable asks for it.
    fn is_wanted(&self) -> anyhow::Result<bool> {
        let name = format!("OTEL_{}_EXPORTER", self.0);
        match variable(&name).map(|value| value.to_lowercase()).as_deref() {
            _ if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) => Ok(false),
            None => Ok(self.option("ENDPOINT").is_some()),
            Some("otlp") => Ok(true),
            Some("none") => Ok(false),
            Some(other) => bail!("{name} is `{other}`, and may be `otlp` or `none`"),
        }
    }

    /// There is none for gRPC.
    fn transport(&self, runtime: &Handle) -> anyhow::Result<Option<Transport>> {
        let limit = self.option("TIMEOUT").and_then(|text| text.parse().ok()).unwrap_or(DEFAULT_TIMEOUT_MS);
        match (self.option("PROTOCOL").as_deref(), self.option("ENDPOINT")) {
            (Some("grpc"), Some(url)) if url.starts_with("https:") => bail!("TLS needs the protocol `http/protobuf`"),
            (Some("grpc"), _) => Ok(None),
            (None | Some("http/protobuf"), Some(url))
                if !url.starts_with("http://") && !url.starts_with("https://") =>
            {
                bail!("the endpoint must begin with http:// or https://")
            }
            (None | Some("http/protobuf"), _) => {
                Transport::new(runtime.clone(), self.option("CERTIFICATE"), Duration::from_millis(limit)).map(Some)
            }
            (Some(other), _) => bail!("the protocol is `{other}`, and may be `http/protobuf` or `grpc`"),
        }
    }
}

/// The three builders have these methods, but no trait for them.
macro_rules! exporter {
    ($exporter:ident, $signal:expr, $runtime:expr) => {
        match $signal.transport($runtime)? {
            Some(transport) => $exporter::builder().with_http().with_http_client(transport).build()?,
            None => $exporter::builder().with_tonic().build()?,
        }
    };
}

/// The connections to the collector have a thread of their own.
fn start_runtime() -> std::io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("telemetry".to_owned())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

/// What the variables give comes first.
fn resource() -> Resource {
    let given = Resource::builder().build();
    let defaults = [
        KeyValue::new("service.name", NAME),
        KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
        KeyValue::new("service.instance.id", waterbear_platform::random_id()),
    ];
    let lacking = |attribute: &KeyValue| {
        given.get(&attribute.key).is_none_or(|value| value.as_str().starts_with("unknown_service"))
    };
    Resource::builder().with_attributes(defaults.into_iter().filter(lacking)).build()
}

fn register(provider: &SdkMeterProvider) {
    want();
    let meter = provider.meter(NAME);
    for metric in ALL {
        let observe = |observer: &dyn AsyncInstrument<f64>| {
            for (values, value) in readings(metric) {
                let labels = metric.labels.iter().zip(values).map(|(key, value)| KeyValue::new(*key, value));
                observer.observe(value, &labels.collect::<Vec<_>>());
            }
        };
        // Prometheus adds the suffix of a counter again.
        let name = metric.name.trim_end_matches("_total");
        if metric.is_counter() {
            meter.f64_observable_counter(name).with_description(metric.help).with_callback(observe).build();
        } else {
            meter.f64_observable_gauge(name).with_description(metric.help).with_callback(observe).build();
        }
    }
}

/// The export of traces, metrics and logs to an OpenTelemetry collector.
#[derive(Default)]
pub struct Export {
    traces: Option<SdkTracerProvider>,
    metrics: Option<SdkMeterProvider>,
    logs: Option<SdkLoggerProvider>,
}

impl Export {
    /// Starts to export the signals that the `OTEL_` variables ask for, which may be none.
    pub fn from_environment() -> anyhow::Result<Export> {
        Self::start().context("the OTEL_ variables cannot be used")
    }

    fn start() -> anyhow::Result<Export> {
        let wanted = |name| Signal(name).is_wanted().map(|wanted| wanted.then_some(Signal(name)));
        let (signals, mut export) = ([wanted("TRACES")?, wanted("METRICS")?, wanted("LOGS")?], Export::default());
        if signals.iter().all(Option::is_none) {
            return Ok(export);
        }
        let ([traces, metrics, logs], runtime, resource) = (signals, &start_runtime()?, resource());
        let _inside = runtime.enter();
        if let Some(signal) = traces {
            let builder =
                SdkTracerProvider::builder().with_resource(resource.clone()).with_id_generator(Ids::default());
            let provider = builder.with_batch_exporter(exporter!(SpanExporter, signal, runtime)).build();
            export.traces = Some(provider);
        }
        if let Some(signal) = metrics {
            let builder = SdkMeterProvider::builder().with_resource(resource.clone());
            export.metrics = Some(builder.with_periodic_exporter(exporter!(MetricExporter, signal, runtime)).build());
        }
        if let Some(signal) = logs {
            let builder = SdkLoggerProvider::builder().with_resource(resource);
            export.logs = Some(builder.with_batch_exporter(exporter!(LogExporter, signal, runtime)).build());
        }
        // Only now is it certain that anything will be sent.
        export.metrics.iter().for_each(register);
        if let Some(provider) = &export.traces {
            let _ = TRACER.set(provider.tracer(NAME));
        }
        Ok(export)
    }

    /// Returns the layer that exports logs, if they are wanted. It takes only Waterbear's own logs, so that a failure
    /// to send one makes no more.
    pub fn log_layer(&self) -> Option<Box<dyn Layer<Registry> + Send + Sync>> {
        let targets = Targets::new().with_target(NAME, Level::INFO);
        self.logs.as_ref().map(|provider| OpenTelemetryTracingBridge::new(provider).with_filter(targets).boxed())
    }

    /// Sends what is left, unless the collector is slow.
    pub fn finish(self) {
        let (done, ended) = std::sync::mpsc::channel::<()>();
        let flushes: [Option<Box<dyn FnOnce() + Send>>; 3] = [
            self.traces.map(|provider| Box::new(move || drop(provider.shutdown())) as _),
            self.metrics.map(|provider| Box::new(move || drop(provider.shutdown())) as _),
            self.logs.map(|provider| Box::new(move || drop(provider.shutdown())) as _),
        ];
        for (flush, done) in flushes.into_iter().flatten().zip(std::iter::repeat_n(done, 3)) {
            let _ = std::thread::Builder::new().spawn(move || (flush(), drop(done)));
        }
        let _ = ended.recv_timeout(FLUSH_LIMIT);
    }
}
