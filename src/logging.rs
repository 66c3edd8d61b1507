//! The log, which goes to standard error.

use std::io::{IsTerminal, Write};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tracing_appender::non_blocking::{ErrorCounter, NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};
use waterbear_drivers::MUTED_LOGS;
use waterbear_telemetry::Export;

/// Lines that may wait for a slow reader. Any more are dropped and counted.
const BACKLOG: usize = 2048;

/// The output as the log's own thread writes it. It says how many lines have been dropped.
struct Drain<W> {
    output: W,
    dropped: Arc<OnceLock<ErrorCounter>>,
    told: usize,
}

impl<W: Write> Write for Drain<W> {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        self.output.write(line)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        let dropped = self.dropped.get().map_or(0, ErrorCounter::dropped_lines);
        match dropped - std::mem::replace(&mut self.told, dropped) {
            0 => Ok(()),
            count => {
                writeln!(self.output, "warning: {count} lines of this log were dropped, because nobody read it")
            }
        }
    }
}

fn never_waiting(output: impl Write + Send + 'static) -> (NonBlocking, WorkerGuard) {
    let dropped = Arc::new(OnceLock::new());
    let builder = NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).lossy(true).thread_name("log");
    let (writer, guard) = builder.finish(Drain { output, dropped: dropped.clone(), told: 0 });
    let _ = dropped.set(writer.error_counter());
    (writer, guard)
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
        let (writer, guard) = never_waiting(std::io::stderr());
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

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn each_line_of_an_unread_log_is_written_later_or_counted() {
        let (reader, pipe) = std::io::pipe().unwrap();
        let (mut writer, _guard) = never_waiting(pipe);
        let line = format!("{:999}\n", "line");
        (0..3 * BACKLOG).for_each(|_| writer.write_all(line.as_bytes()).unwrap());
        let (mut lines, mut written, mut dropped) = (BufReader::new(reader).lines(), 0, 0);
        while written + dropped < 3 * BACKLOG {
            match lines.next().unwrap().unwrap().strip_prefix("warning: ") {
                Some(warning) => dropped += warning.split(' ').next().unwrap().parse::<usize>().unwrap(),
                None => written += 1,
            }
        }
        assert!(written >= BACKLOG && dropped >= BACKLOG && written + dropped == 3 * BACKLOG, "{written}, {dropped}");
    }
}
