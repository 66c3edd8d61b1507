//! Counts the blocks that each trouble affects, so that a lost link is told once, however many use it.

use std::collections::BTreeMap;

use crate::channel::Trouble;

/// Something about a link or a block that people should know. A subject is a peer or a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A link has gone down.
    Down {
        /// The peer, or the block if others still reach the peer.
        subject: String,
        /// What has happened and why, in words.
        message: String,
    },
    /// A link's trouble has ended. This also comes when a link first comes up, since it may have been down before the
    /// process started.
    Up {
        /// The peer or the block whose link it is.
        subject: String,
        /// What has happened, in words.
        message: String,
        /// Whether the link has come up for the first time, with no trouble before.
        first: bool,
    },
    /// Something has failed for one block, such as a message that was dropped.
    Fault {
        /// The name of the block.
        subject: String,
        /// The block's name and the cause, in words.
        message: String,
    },
}

/// The state of the link to one peer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    /// The number of blocks that use the link.
    pub blocks: u32,
    /// Why some or all of the blocks cannot use the link. `None` if all can.
    pub trouble: Option<String>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    affected: BTreeMap<String, usize>,
    pub(crate) notices: Vec<Notice>,
    /// Events that a queue had no room for.
    pub(crate) lost: u64,
}

impl Ledger {
    pub(crate) fn enter(&mut self, Trouble { subject, cause }: &Trouble) {
        let count = self.affected.entry(subject.clone()).or_default();
        *count += 1;
        if *count == 1 {
            self.notices.push(Notice::Down {
                subject: subject.clone(),
                message: format!("the link of {subject} is down: {cause}"),
            });
        }
    }

    /// `how` it has ended for one block.
    pub(crate) fn clear(&mut self, Trouble { subject, .. }: &Trouble, how: &str) {
        let count = self.affected.entry(subject.clone()).or_insert(1);
        *count = count.saturating_sub(1);
        if *count == 0 {
            self.notices.push(Notice::Up {
                subject: subject.clone(),
                message: format!("the link of {subject} {how}"),
                first: false,
            });
        }
    }

    pub(crate) fn greet(&mut self, subject: &str) {
        if !self.affected.contains_key(subject) {
            self.affected.insert(subject.to_owned(), 0);
            self.notices.push(Notice::Up {
                subject: subject.to_owned(),
                message: format!("the link of {subject} is up"),
                first: true,
            });
        }
    }

    /// Of a block's faults in a row, only the last is kept until they are taken.
    pub(crate) fn fault(&mut self, block: &str, cause: &str) {
        self.notices.pop_if(|last| matches!(last, Notice::Fault { subject, .. } if subject == block));
        self.notices.push(Notice::Fault { subject: block.to_owned(), message: format!("{block}: {cause}") });
    }

    pub(crate) fn lose(&mut self, block: &str, count: u64, cause: &str) {
        self.lost += count;
        self.fault(block, cause);
    }
}
