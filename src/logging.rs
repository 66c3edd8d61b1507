//! The log, which goes to standard error.

use std::io::{IsTerminal, Write};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};
use waterbear_drivers::MUTED_LOGS;
use waterbear_telemetry::Export;

/// Lines that may wait for a slow reader. Any more are dropped and counted.
const BACKLOG: usize = 2048;

/// Standard error as the log's own thread writes it. It says how many lines have been dropped.
struct Drain {
    dropped: Arc<OnceLock<ErrorCounter>>,
    told: usize,
}

impl Write for Drain {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        std::io::stderr().write(line)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        let dropped = self.dropped.get().map_or(0, ErrorCounter::dropped_lines);
        match dropped - std::mem::replace(&mut self.told, dropped) {
            0 => Ok(()),
            count => {
                writeln!(std::io::stderr(), "warning: {count} lines of this log were dropped, because nobody read it")
            }
        }
    }
}

/// A log that has been started.
pub struct Log(Option<WorkerGuard>);

impl Log {
    /// Writes the lines that still wait, unless nobody reads them.
    pub fn finish(self) {
        let Some(guard) = self.0 else { return };
        let (finished, wait) = std::sync::mpsc::channel::<()>();
        let _ = std::thread::Builder::new().spawn(move || drop((guard, finished)));
        let _ = wait.recv_timeout(Duration::from_secs(1));
    }
}

/// Starts the log. A command that `runs_a_plant` never waits for the log's reader.
pub fn start(quiet: bool, runs_a_plant: bool, export: &Export) -> Log {
    let (writer, guard) = if runs_a_plant {
        let dropped = Arc::new(OnceLock::new());
        let builder = NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).lossy(true).thread_name("log");
        let (writer, guard) = builder.finish(Drain { dropped: dropped.clone(), told: 0 });
        let _ = dropped.set(writer.error_counter());
        (BoxMakeWriter::new(writer), Some(guard))
    } else {
        (BoxMakeWriter::new(std::io::stderr), None)
    };
    let default = if quiet { "error" } else { "error,waterbear=warn" };
    let filter = EnvFilter::try_from_env("WATERBEAR_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    let format = fmt::layer().with_writer(writer).with_ansi(std::io::stderr().is_terminal()).with_target(false);
    // Below warnings, libraries dump what they send, passwords included.
    let audible = filter_fn(|event| match event.target() {
        target if target.starts_with("waterbear") => true,
        other => *event.level() <= tracing::Level::WARN && !MUTED_LOGS.iter().any(|muted| other.starts_with(muted)),
    });
    tracing_subscriber::registry()
        .with(export.log_layer())
        .with(format.log_internal_errors(false).with_filter(filter).with_filter(audible))
        .init();
    Log(guard)
}
