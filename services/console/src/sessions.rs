//! Who is signed in. A session only remembers keys, so a change of the roster takes hold at once.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use waterbear_membership::Ticket;
use waterbear_platform::random_id;

pub(crate) const LIFETIME: Duration = Duration::from_secs(12 * 3600);
/// How far ahead of the console's clock a member's may be.
const SKEW_US: u64 = 300_000_000;
/// Of one key. A further session ends its oldest, and a further ticket within the hour is refused.
const MAX_SESSIONS: usize = 32;
const MAX_TICKETS: usize = 1000;

/// Why a link signs nobody in.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadLink {
    #[error("This link is incomplete, or for another console.")]
    Incomplete,
    #[error("This link is not from a viewer, operator or admin of any plant here.")]
    Stranger,
    #[error("A plant's members cannot be looked up at the moment. Try again.")]
    Unchecked,
    #[error("This link has expired, or is from before the console was started.")]
    Expired,
    #[error("This link is from the future. Check the clock of the machine that made it.")]
    Early,
    #[error("This member has signed in too often within the hour.")]
    TooOften,
    #[error("This link has been used. Each works once.")]
    Used,
}

#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub(crate) keys: Vec<String>,
    /// Every form carries it.
    pub(crate) token: String,
    pub(crate) began_us: u64,
}

pub(crate) struct Sessions {
    /// Earlier tickets may have been used on the process before this one.
    started_us: u64,
    used: HashSet<(String, u64, u64)>,
    open: HashMap<String, Session>,
}

impl Sessions {
    pub(crate) fn new(now_us: u64) -> Sessions {
        Sessions { started_us: now_us, used: HashSet::new(), open: HashMap::new() }
    }

    /// Uses a ticket up.
    pub(crate) fn redeem(&mut self, Ticket { key, issued_us, number }: &Ticket, now_us: u64) -> Result<(), BadLink> {
        let earliest = now_us.saturating_sub(Ticket::LIFETIME.as_micros() as u64).max(self.started_us);
        self.used.retain(|used| used.1 >= earliest);
        if *issued_us < earliest {
            Err(BadLink::Expired)
        } else if *issued_us > now_us + SKEW_US {
            Err(BadLink::Early)
        } else if self.used.iter().filter(|used| used.0 == *key).count() >= MAX_TICKETS {
            Err(BadLink::TooOften)
        } else if !self.used.insert((key.clone(), *issued_us, *number)) {
            Err(BadLink::Used)
        } else {
            Ok(())
        }
    }

    /// Gives the new session's id.
    pub(crate) fn open(&mut self, keys: Vec<String>, began_us: u64) -> String {
        self.open.retain(|_, session| session.lasts(began_us));
        let alike = || self.open.iter().filter(|entry| entry.1.keys.first() == keys.first());
        if let Some((oldest, _)) =
            alike().min_by_key(|entry| entry.1.began_us).filter(|_| alike().count() >= MAX_SESSIONS)
        {
            self.open.remove(&oldest.clone());
        }
        let id = random_id();
        self.open.insert(id.clone(), Session { keys, token: random_id(), began_us });
        id
    }

    pub(crate) fn get(&self, id: &str, now_us: u64) -> Option<Session> {
        self.open.get(id).filter(|session| session.lasts(now_us)).cloned()
    }

    pub(crate) fn close(&mut self, id: &str) {
        self.open.remove(id);
    }
}

impl Session {
    fn lasts(&self, now_us: u64) -> bool {
        now_us.abs_diff(self.began_us) < LIFETIME.as_micros() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000_000;

    #[test]
    fn a_ticket_counts_once_within_its_hour_and_not_across_a_restart() {
        let (mut sessions, ticket) =
            (Sessions::new(HOUR), |issued_us| Ticket { key: "k".to_owned(), issued_us, number: 1 });
        assert_eq!(sessions.redeem(&ticket(HOUR - 1), HOUR), Err(BadLink::Expired));
        assert_eq!(sessions.redeem(&ticket(2 * HOUR), HOUR), Err(BadLink::Early));
        assert_eq!(sessions.redeem(&ticket(HOUR + 1), 3 * HOUR), Err(BadLink::Expired));
        assert_eq!(sessions.redeem(&ticket(3 * HOUR), 3 * HOUR), Ok(()));
        assert_eq!(sessions.redeem(&ticket(3 * HOUR), 4 * HOUR), Err(BadLink::Used));
    }

    #[test]
    fn sessions_end_with_time_and_one_member_cannot_push_another_out() {
        let mut sessions = Sessions::new(0);
        let other = sessions.open(vec!["other".to_owned()], 0);
        let ids: Vec<String> = (1..=40).map(|time| sessions.open(vec!["k".to_owned()], time)).collect();
        assert_eq!(ids.iter().filter(|id| sessions.get(id, 50).is_some()).count(), MAX_SESSIONS);
        assert!(sessions.get(&other, 11 * HOUR).is_some() && sessions.get(&other, 12 * HOUR).is_none());
    }
}
