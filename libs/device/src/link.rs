//! The two ends of a link. Messages are numbered and kept until they are acknowledged, so that they arrive in order and
//! once, however often the connection breaks.

use std::collections::{BTreeMap, VecDeque};

use crate::message::Message;

/// The most events that may wait for one device, and the most words of data in them (128 MiB).
pub const LINK_EVENTS: usize = 1 << 16;
const LINK_WORDS: usize = 1 << 24;

/// The sending end of a link, which keeps each message until it is acknowledged.
#[derive(Debug, Default)]
pub struct Outbox {
    unacknowledged: VecDeque<Message>,
    /// The number of the first of those.
    first: u64,
    /// The number of the next message to go over the present connection.
    next: u64,
    events: usize,
    words: usize,
    /// For each topic, the number of its word that has never been sent.
    unsent: BTreeMap<u64, u64>,
}

impl Outbox {
    /// Queues a message, and returns whether there was room. Only events can find none. Words on one topic become one while
    /// they wait.
    pub fn push(&mut self, message: Message) -> bool {
        if let Message::Goal { topic, stamp, word } = message {
            let end = self.first + self.unacknowledged.len() as u64;
            let waiting = self.unsent.get(&topic).and_then(|number| number.checked_sub(self.first));
            if let Some(Message::Goal { stamp: earlier, word: older, .. }) =
                waiting.and_then(|at| self.unacknowledged.get_mut(at as usize))
            {
                *earlier = stamp;
                older.absorb(word);
            } else {
                self.unsent.insert(topic, end);
                self.unacknowledged.push_back(Message::Goal { topic, stamp, word });
            }
            return true;
        } else if let Message::Event { words, .. } = &message {
            if self.events >= LINK_EVENTS || self.words + words.len() > LINK_WORDS {
                return false;
            }
            (self.events, self.words) = (self.events + 1, self.words + words.len());
        }
        self.unacknowledged.push_back(message);
        true
    }

    /// The next message to send, with its number.
    pub fn take(&mut self) -> Option<(u64, &Message)> {
        let message = self.unacknowledged.get((self.next - self.first) as usize)?;
        if let Message::Goal { topic, .. } = message
            && self.unsent.get(topic) == Some(&self.next)
        {
            self.unsent.remove(topic);
        }
        self.next += 1;
        Some((self.next - 1, message))
    }

    /// Starts over for a new connection, over which all that is unacknowledged goes again.
    pub fn rewind(&mut self) {
        self.next = self.first;
    }

    /// Drops every message with a lower number, because the receiver has those.
    pub fn acknowledge(&mut self, number: u64) {
        while self.first < number
            && let Some(message) = self.unacknowledged.pop_front()
        {
            self.first += 1;
            if let Message::Event { words, .. } = message {
                (self.events, self.words) = (self.events - 1, self.words - words.len());
            }
        }
        self.next = self.next.max(self.first);
    }

    /// The number of events that have not been acknowledged.
    pub fn waiting(&self) -> usize {
        self.events
    }
}

/// The receiving end of a link, which lets each message through only once.
#[derive(Debug, Default)]
pub struct Inbox {
    /// A random number that the sender draws each time it starts.
    incarnation: u64,
    next: u64,
}

impl Inbox {
    /// Notes that the sender has connected. If it has restarted, its numbers begin anew and its earlier self is heard
    /// no more.
    pub fn greet(&mut self, incarnation: u64) {
        if std::mem::replace(&mut self.incarnation, incarnation) != incarnation {
            self.next = 0;
        }
    }

    /// Whether this is the incarnation that has connected last.
    pub fn listens_to(&self, incarnation: u64) -> bool {
        incarnation == self.incarnation
    }

    /// Whether a message is to be delivered. A receiver that has restarted goes on from the first that it sees.
    pub fn accept(&mut self, incarnation: u64, number: u64) -> bool {
        let new = self.listens_to(incarnation) && number >= self.next;
        if new {
            self.next = number.saturating_add(1);
        }
        new
    }
}
