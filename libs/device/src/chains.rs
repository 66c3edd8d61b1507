//! Finds out when a triggered chain has ended on every device.
//!
//! Each event that such a chain sends to another device has a ticket. The receiver answers once its own part is over and
//! all the events that it has sent on have been answered.

use std::collections::BTreeMap;

/// The most chains that may wait for answers. Beyond that the oldest is forgotten, and its caller's time runs out.
const MAX_OPEN: usize = 4096;
/// The most faults that one caller is told of.
pub(crate) const MAX_FAULTS: usize = 20;

/// Who is to be told, and under which number.
pub(crate) enum Waiter {
    Caller(u64),
    Device(String, u64),
}

pub(crate) struct Chain {
    pub(crate) waiter: Waiter,
    pub(crate) unanswered: usize,
    pub(crate) faults: Vec<String>,
}

pub(crate) struct Chains {
    open: BTreeMap<u64, Chain>,
    last_ticket: u64,
}

impl Chains {
    /// Tickets begin at a random number, so that an answer to an earlier incarnation fits none.
    pub(crate) fn new(incarnation: u64) -> Chains {
        Chains { open: BTreeMap::new(), last_ticket: incarnation >> 1 }
    }

    pub(crate) fn ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// Takes a chain whose part on this device is over, and gives it back if it has ended.
    pub(crate) fn add(&mut self, ticket: u64, chain: Chain) -> Option<Chain> {
        if chain.unanswered == 0 {
            return Some(chain);
        } else if self.open.len() >= MAX_OPEN {
            self.open.pop_first();
        }
        self.open.insert(ticket, chain);
        None
    }

    /// Gives the chain if this was the last answer that it was waiting for.
    pub(crate) fn answer(&mut self, ticket: u64, faults: Vec<String>) -> Option<Chain> {
        let mut chain = self.open.remove(&ticket)?;
        chain.unanswered -= 1;
        chain.faults.extend(faults);
        chain.faults.truncate(MAX_FAULTS);
        self.add(ticket, chain)
    }
}
