//! Counts the blocks that each trouble affects, so that a lost link is told once, however many use it.

use std::collections::BTreeMap;

use crate::channel::Trouble;

/// What people should know. A subject is a peer or a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Down {
        subject: String,
        message: String,
    },
    /// Also when a link first comes up, since it may have been down before the process started.
    Up {
        subject: String,
        message: String,
        first: bool,
    },
    Fault {
        subject: String,
        message: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    pub blocks: u32,
    /// Why some or all of them cannot use it.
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
