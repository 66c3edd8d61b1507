//! Sets up OTLP as the standard `OTEL_` variables say.

use std::time::Duration;

use anyhow::{Context, bail};
use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, MeterProvider};
use opentelemetry::trace::TracerProvider;
use opentelemetry_appender_tracing::layer::OpenTelemetryTracingBridge;
use opentelemetry_otlp::{
    Compression, LogExporter, MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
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
    fn is_wanted(&self, warnings: &mut Vec<String>) -> bool {
        let name = format!("OTEL_{}_EXPORTER", self.0);
        let Some(list) = variable(&name).map(|value| value.to_lowercase()) else {
            return self.option("ENDPOINT").is_some();
        };
        let exporters = list.split(',').map(str::trim);
        let others = exporters.clone().filter(|exporter| !["otlp", "none"].contains(exporter));
        warnings.extend(others.map(|other| format!("`{other}` in {name} is ignored, which may be `otlp` or `none`")));
        exporters.into_iter().any(|exporter| exporter == "otlp")
    }

    /// A setting that is one of some words, in lower case. Any other word is ignored.
    fn choice(&self, name: &str, words: [&str; 2], warnings: &mut Vec<String>) -> Option<String> {
        let (word, [one, other]) = (self.option(name)?.to_lowercase(), words);
        let warning = format!("`{word}` in OTEL_EXPORTER_OTLP_{name} is ignored, which may be `{one}` or `{other}`");
        let is_known = words.contains(&&*word);
        warnings.extend((!is_known && !warnings.contains(&warning)).then_some(warning));
        is_known.then_some(word)
    }

    /// There is none for gRPC.
    fn transport(&self, runtime: &Handle, warnings: &mut Vec<String>) -> anyhow::Result<Option<Transport>> {
        let limit = self.option("TIMEOUT").and_then(|text| text.parse().ok()).unwrap_or(DEFAULT_TIMEOUT_MS);
        match (self.choice("PROTOCOL", ["http/protobuf", "grpc"], warnings).as_deref(), self.option("ENDPOINT")) {
            (Some("grpc"), Some(url)) if url.starts_with("https:") => bail!("TLS needs the protocol `http/protobuf`"),
            (Some("grpc"), _) => Ok(None),
            (_, Some(url)) if !url.starts_with("http://") && !url.starts_with("https://") => {
                bail!("the endpoint must begin with http:// or https://")
            }
            _ => Transport::new(runtime.clone(), self.option("CERTIFICATE"), Duration::from_millis(limit)).map(Some),
        }
    }
}

/// The three builders have these methods, but no trait for them. It gives `None`, and a warning, if a signal cannot be sent.
macro_rules! exporter {
    ($exporter:ident, $signal:expr, $runtime:expr, $warnings:expr) => {
        $signal.and_then(|signal| {
            // The library would refuse a method that it knows of and has been built without.
            let compression = signal.choice("COMPRESSION", ["gzip", "none"], $warnings);
            let is_replaced = compression.is_none() && signal.option("COMPRESSION").is_some();
            let exporter = signal.transport($runtime, $warnings).and_then(|transport| match transport {
                Some(transport) => {
                    let builder = $exporter::builder().with_http().with_protocol(Protocol::HttpBinary);
                    let builder = if is_replaced { builder.with_compression(Compression::Gzip) } else { builder };
                    Ok(builder.with_http_client(transport).build()?)
                }
                None if is_replaced => {
                    Ok($exporter::builder().with_tonic().with_compression(Compression::Gzip).build()?)
                }
                None => Ok($exporter::builder().with_tonic().build()?),
            });
            let name = signal.0.to_lowercase();
            exporter.inspect_err(|error| $warnings.push(format!("no {name} are sent over OTLP: {error:#}"))).ok()
        })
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
    warnings: Vec<String>,
}

impl Export {
    /// Starts to export the signals that the `OTEL_` variables ask for, which may be none.
    pub fn from_environment() -> anyhow::Result<Export> {
        Self::start().context("the OTEL_ variables cannot be used")
    }

    /// The values that were ignored, and the signals that cannot be sent.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn start() -> anyhow::Result<Export> {
        let (mut export, warnings) = (Export::default(), &mut Vec::new());
        let is_enabled = variable("OTEL_SDK_DISABLED").is_none_or(|value| !value.eq_ignore_ascii_case("true"));
        let wanted = |name| Some(Signal(name)).filter(|signal| is_enabled && signal.is_wanted(warnings));
        let signals = ["TRACES", "METRICS", "LOGS"].map(wanted);
        if signals.iter().all(Option::is_none) {
            return Ok(Export { warnings: std::mem::take(warnings), ..export });
        }
        let ([traces, metrics, logs], runtime, resource) = (signals, &start_runtime()?, resource());
        let _inside = runtime.enter();
        export.traces = exporter!(SpanExporter, traces, runtime, warnings).map(|exporter| {
            let builder = SdkTracerProvider::builder().with_resource(resource.clone());
            builder.with_id_generator(Ids::default()).with_batch_exporter(exporter).build()
        });
        export.metrics = exporter!(MetricExporter, metrics, runtime, warnings).map(|exporter| {
            SdkMeterProvider::builder().with_resource(resource.clone()).with_periodic_exporter(exporter).build()
        });
        export.logs = exporter!(LogExporter, logs, runtime, warnings)
            .map(|exporter| SdkLoggerProvider::builder().with_resource(resource).with_batch_exporter(exporter).build());
        export.warnings = std::mem::take(warnings);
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
