//! Thins out the writes of Boolean output pins when their peer cannot keep up.
//!
//! To skip one pin's write could switch two pins on that the plant never had on together. So only a whole round is
//! skipped: writes after which all Boolean pins of the connection are as they were before.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use tokio::sync::mpsc;
use waterbear_st::Value;

use crate::channel::{Channel, OUTPUT_ROOM, Posted, Ticket};
use crate::line::Order;
use crate::lock;

struct Write {
    channel: Arc<Channel>,
    ticket: Ticket,
    before: Option<Vec<Value>>,
    after: Vec<Value>,
}

/// The writes of one connection's Boolean pins that may still wait, in their order.
#[derive(Default)]
pub(crate) struct Switching {
    writes: VecDeque<Write>,
}

impl Switching {
    /// Posts a write and tells the driver. Also returns how many writes were skipped to catch up.
    pub(crate) fn post(
        &mut self,
        channel: &Arc<Channel>,
        values: Vec<Value>,
        orders: &mpsc::UnboundedSender<Order>,
    ) -> (Option<Posted>, usize) {
        while self.writes.front().is_some_and(|write| !write.channel.awaits(write.ticket)) {
            self.writes.pop_front();
        }
        let posted = self.note(channel, values, orders);
        let is_behind = lock(&channel.outbox).queue.len() > OUTPUT_ROOM;
        (posted, if is_behind { self.skip_round(orders) } else { 0 })
    }

    fn note(
        &mut self,
        channel: &Arc<Channel>,
        after: Vec<Value>,
        orders: &mpsc::UnboundedSender<Order>,
    ) -> Option<Posted> {
        let before = lock(&channel.outbox).latest.clone();
        let posted = channel.submit(after.clone(), orders)?;
        match posted {
            Posted::Queued(ticket) => self.writes.push_back(Write { channel: channel.clone(), ticket, before, after }),
            Posted::Overtook => self.writes.clear(),
            Posted::Repeated | Posted::Refused => {}
        }
        Some(posted)
    }

    /// How many of the last writes change nothing when they are taken together.
    fn round(&self) -> usize {
        // For each pin, its last value and whether it had another before these writes.
        let (mut pins, mut changed, mut longest) = (HashMap::new(), 0, 0);
        for (count, write) in self.writes.iter().rev().enumerate() {
            let (last, is_changed) = pins.entry(Arc::as_ptr(&write.channel)).or_insert((&write.after, false));
            changed -= usize::from(*is_changed);
            *is_changed = write.before.as_ref() != Some(*last);
            changed += usize::from(*is_changed);
            longest = if changed == 0 { count + 1 } else { longest };
        }
        longest
    }

    /// The latest is withdrawn first. If the driver has begun the round meanwhile, the rest of it is posted again.
    fn skip_round(&mut self, orders: &mpsc::UnboundedSender<Order>) -> usize {
        let mut round = self.writes.split_off(self.writes.len() - self.round());
        let withdraw = |write: &&Write| write.channel.withdraw(write.ticket, &write.before);
        let withdrawn = round.iter().rev().take_while(withdraw).count();
        if withdrawn == round.len() {
            return withdrawn;
        }
        for Write { channel, after, .. } in round.split_off(round.len() - withdrawn) {
            self.note(&channel, after, orders);
        }
        0
    }
}
