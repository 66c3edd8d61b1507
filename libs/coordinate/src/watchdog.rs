//! Knows whether another device has lately said that a condition is true.
//!
//! The time counts from the question and not from the answer, so no delay can stretch it.

use std::time::Duration;

use crate::at_most;

/// How often within its time a watchdog asks, and the least and the most that lies between two questions.
const QUESTIONS: u32 = 8;
const PERIOD: (Duration, Duration) = (Duration::from_millis(2), Duration::from_secs(1));

/// The asking end of a watchdog.
#[derive(Clone, Debug)]
pub struct Watchdog {
    time: Duration,
    next_question: Duration,
    until: Duration,
}

impl Watchdog {
    /// Makes a watchdog that trusts an answer for less than `time`, and has had none.
    pub fn new(time: Duration) -> Watchdog {
        Watchdog { time, next_question: Duration::ZERO, until: Duration::ZERO }
    }

    /// Whether it is to ask now. The question has the present time, which the answer repeats.
    pub fn asks(&mut self, now: Duration) -> bool {
        let is_due = self.next_question <= now;
        if is_due {
            self.next_question = now + (self.time / QUESTIONS).clamp(PERIOD.0, PERIOD.1);
        }
        is_due
    }

    /// The condition has been true at some moment since this one.
    pub fn confirm(&mut self, asked: Duration) {
        self.until = self.until.max(asked.saturating_add(at_most(self.time)));
    }

    /// It takes the place of a watchdog that was fed until `now`. That leaves it the time for one question.
    pub fn relieve(&mut self, now: Duration) {
        self.until = now.saturating_add(self.time / QUESTIONS);
    }

    /// Whether the condition is known to have been true within the time.
    pub fn is_fed(&self, now: Duration) -> bool {
        now < self.until
    }

    /// When it next asks, or runs out.
    pub fn deadline(&self, now: Duration) -> Duration {
        if self.is_fed(now) { self.next_question.min(self.until) } else { self.next_question }
    }
}
