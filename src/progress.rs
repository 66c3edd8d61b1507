//! Says how far a long search or a long file is, and ends a search when its time is up.

use std::io::{IsTerminal, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use waterbear_engine::Time;
use waterbear_verify::Watch;

/// How often a terminal's line is written anew, and how often any other output gets a line.
const ON_A_TERMINAL: Duration = Duration::from_millis(500);
const ELSEWHERE: Duration = Duration::from_secs(5);

/// Whether the terminal's last line shows progress.
static IS_SHOWN: AtomicBool = AtomicBool::new(false);

/// Takes the line of progress off the terminal, before anything else is written.
pub fn clear() {
    if IS_SHOWN.swap(false, Ordering::Relaxed) {
        let _ = write!(std::io::stderr(), "\r\x1b[K");
    }
}

/// Shows a line of progress now and then.
struct Ticker {
    began: Instant,
    told: AtomicU64,
    is_terminal: bool,
}

impl Ticker {
    fn new() -> Ticker {
        Ticker { began: Instant::now(), told: AtomicU64::new(0), is_terminal: std::io::stderr().is_terminal() }
    }

    /// Gives the time since its start.
    fn tick(&self, work: impl FnOnce() -> String) -> Duration {
        let (elapsed, period) = (self.began.elapsed(), if self.is_terminal { ON_A_TERMINAL } else { ELSEWHERE });
        let periods = (elapsed.as_millis() / period.as_millis()) as u64;
        if self.told.fetch_max(periods, Ordering::Relaxed) < periods {
            if self.is_terminal {
                IS_SHOWN.store(true, Ordering::Relaxed);
                let _ = write!(std::io::stderr(), "\r\x1b[K{} s: {}", elapsed.as_secs(), work());
            } else {
                tell!("{} s: {}", elapsed.as_secs(), work());
            }
        }
        elapsed
    }
}

pub fn watch(limit: Option<Time>) -> Watch {
    let ticker = Ticker::new();
    Arc::new(move |states: usize, bytes: usize| {
        let elapsed = ticker.tick(|| match states {
            0 => "working on a circuit".to_owned(),
            _ => format!("{states} states, {} MiB", bytes >> 20),
        });
        match limit.filter(|limit| elapsed >= Duration::from_nanos(limit.0)) {
            Some(limit) => Err(format!("the search stopped at its limit of {limit}")),
            None => Ok(()),
        }
    })
}

/// A file that says how much of it has been read.
pub struct Reading<R> {
    bytes: R,
    length: Option<u64>,
    read: u64,
    ticker: Ticker,
}

impl<R> Reading<R> {
    pub fn new(bytes: R, length: Option<u64>) -> Reading<R> {
        Reading { bytes, length, read: 0, ticker: Ticker::new() }
    }
}

impl<R: Read> Read for Reading<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.bytes.read(buffer)?;
        self.read += count as u64;
        self.ticker.tick(|| match self.length {
            Some(length) => format!("read {} of {} MiB", self.read >> 20, length >> 20),
            None => format!("read {} MiB", self.read >> 20),
        });
        Ok(count)
    }
}
