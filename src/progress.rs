//! Says how far a long search is, and ends it when its time is up.

use std::io::{IsTerminal, Write};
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

pub fn watch(limit: Option<Time>) -> Watch {
    let (began, told, is_terminal) = (Instant::now(), AtomicU64::new(0), std::io::stderr().is_terminal());
    let period = if is_terminal { ON_A_TERMINAL } else { ELSEWHERE };
    Arc::new(move |states: usize, bytes: usize| {
        let elapsed = began.elapsed();
        let periods = (elapsed.as_millis() / period.as_millis()) as u64;
        if told.fetch_max(periods, Ordering::Relaxed) < periods {
            let work = if states == 0 {
                "working on a circuit".to_owned()
            } else {
                format!("{states} states, {} MiB", bytes >> 20)
            };
            if is_terminal {
                IS_SHOWN.store(true, Ordering::Relaxed);
                let _ = write!(std::io::stderr(), "\r\x1b[K{} s: {work}", elapsed.as_secs());
            } else {
                tell!("{} s: {work}", elapsed.as_secs());
            }
        }
        match limit.filter(|limit| elapsed >= Duration::from_nanos(limit.0)) {
            Some(limit) => Err(format!("the search stopped at its limit of {limit}")),
            None => Ok(()),
        }
    })
}
