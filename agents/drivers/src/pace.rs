//! Bounds how fast one peer is listened to, so that a flood leaves the processor to the engine.

use std::time::Duration;

use tokio::time::Instant;

pub(crate) const MESSAGES_A_SECOND: u32 = 10_000;
/// So many may come at once after a quiet time.
const BURST: u32 = 4096;
const INTERVAL: Duration = Duration::from_nanos(1_000_000_000 / MESSAGES_A_SECOND as u64);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Pace {
    /// When the messages so far would have been taken at an even rate.
    caught_up: Instant,
    next_report: Instant,
}

impl Pace {
    pub(crate) fn new(now: Instant) -> Pace {
        Pace { caught_up: now, next_report: now }
    }

    /// The time to wait for, if the next message may not be taken now.
    pub(crate) fn pause(&self, now: Instant) -> Option<Instant> {
        self.caught_up.checked_sub(BURST * INTERVAL).filter(|free| *free > now)
    }

    /// Counts a message, and says whether it is time to report a flood.
    pub(crate) fn count(&mut self, now: Instant) -> bool {
        self.caught_up = self.caught_up.max(now) + INTERVAL;
        let due = self.pause(now).is_some() && now >= self.next_report;
        if due {
            self.next_report = now + REPORT_INTERVAL;
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_taken_at_an_even_rate_after_its_first_burst() {
        let began = Instant::now();
        let (mut pace, mut now, mut reports) = (Pace::new(began), began, 0);
        for taken in 0..BURST + 5 * MESSAGES_A_SECOND / 2 {
            assert_eq!(pace.pause(now).is_some(), taken > BURST);
            now = pace.pause(now).unwrap_or(now);
            reports += u32::from(pace.count(now));
        }
        assert_eq!(((now - began).as_millis(), reports), (2499, 3));
    }
}
