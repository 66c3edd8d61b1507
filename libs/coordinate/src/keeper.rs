//! The book of who has which tokens, which one of a contract's devices keeps.
//!
//! The book begins empty, and grants nothing until every device has reported to it. A token counts as taken from its grant
//! until its device reports that it has given it up, however long that takes.

use std::time::Duration;

use crate::note::{Layout, Order, Stand, View};

/// Tokens that are not back this long after their recall are no longer counted on, and others are recalled too.
const RECALL_TIME: Duration = Duration::from_millis(100);
/// How long a claim is first kept from overtaking an older one. It doubles each time that one is overtaken.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
enum Entry {
    #[default]
    Free,
    Waiting(Waiter),
    Taken(Holder),
}

#[derive(Clone, Copy, Debug)]
struct Waiter {
    /// Its place in the order of all requests and grants.
    ticket: u64,
    since: Duration,
    patience: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Holder {
    ticket: u64,
    recalled: Option<Duration>,
    is_in_effect: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Keeper {
    pub(crate) term: u64,
    /// Each claim's round, and what it has in that.
    entries: Vec<(u64, Entry)>,
    has_reported: Vec<bool>,
    tickets: u64,
    /// When to decide again, even if nothing is reported.
    pub(crate) deadline: Option<Duration>,
}

impl Keeper {
    pub(crate) fn new(layout: &Layout, view: &View, term: u64) -> Keeper {
        let for_good = Entry::Taken(Holder { ticket: 0, recalled: Some(Duration::ZERO), is_in_effect: true });
        let entries = layout.claims.iter().map(|claim| match view.off.contains(&claim.device) && claim.is_on_at_rest {
            true => (0, for_good),
            false => (0, Entry::Free),
        });
        let has_reported = (0..layout.devices).map(|device| view.off.contains(&device)).collect();
        Keeper { term, entries: entries.collect(), has_reported, tickets: 0, deadline: None }
    }

    fn ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    pub(crate) fn hear(&mut self, layout: &Layout, device: usize, report: &[(u64, Stand)], now: Duration) {
        self.has_reported[device] = true;
        for (claim, &(round, stand)) in layout.claims_of(device).zip(report) {
            let (is_same, is_in_effect) = (self.entries[claim].0 == round, stand == Stand::Uses);
            let entry = match (stand, self.entries[claim].1) {
                (Stand::Idle, _) => Entry::Free,
                (Stand::Wants, known @ (Entry::Waiting(_) | Entry::Taken(_))) if is_same => known,
                (Stand::Wants, _) => Entry::Waiting(Waiter { ticket: self.ticket(), since: now, patience: PATIENCE }),
                (_, Entry::Taken(holder)) if is_same => {
                    Entry::Taken(Holder { is_in_effect, recalled: holder.recalled.or(Some(now)), ..holder })
                }
                _ => Entry::Taken(Holder { ticket: self.ticket(), recalled: Some(now), is_in_effect }),
            };
            self.entries[claim] = (round, entry);
        }
    }

    /// The devices that have tokens, or that have not said whether they have.
    pub(crate) fn debtors(&self, layout: &Layout) -> impl Iterator<Item = usize> {
        let has_tokens = |device| layout.claims_of(device).any(|claim| self.holder(claim).is_some());
        (0..layout.devices).filter(move |device| !self.has_reported[*device] || has_tokens(*device))
    }

    fn holder(&self, claim: usize) -> Option<Holder> {
        if let Entry::Taken(holder) = self.entries[claim].1 { Some(holder) } else { None }
    }

    /// The shares that have no room for a claim, if only some of the holders count.
    fn shortages(&self, layout: &Layout, claim: usize, counts: impl Fn(usize, Holder) -> bool) -> Vec<usize> {
        let is_short = |&(share, amount): &(usize, u64)| {
            let others = (0..self.entries.len())
                .filter(|other| *other != claim && self.holder(*other).is_some_and(|holder| counts(*other, holder)));
            let takes = others.flat_map(|other| &layout.claims[other].takes).filter(|take| take.0 == share);
            takes.map(|take| take.1).sum::<u64>() + amount > layout.sizes[share]
        };
        layout.claims[claim].takes.iter().copied().filter(is_short).map(|(share, _)| share).collect()
    }

    fn wake_at(&mut self, time: Duration) {
        self.deadline = Some(self.deadline.map_or(time, |deadline| deadline.min(time)));
    }

    /// Recalls as few tokens as will make room for a claim, the oldest first.
    fn recall_for(&mut self, layout: &Layout, claim: usize, now: Duration) {
        let is_awaited =
            |holder: Holder| !holder.is_in_effect && holder.recalled.is_some_and(|at| now < at + RECALL_TIME);
        loop {
            let short = self.shortages(layout, claim, |_, holder| !is_awaited(holder));
            let helps = |other: &usize| layout.claims[*other].takes.iter().any(|take| short.contains(&take.0));
            let holders = (0..self.entries.len()).filter(helps).filter_map(|other| Some((other, self.holder(other)?)));
            let oldest =
                holders.filter(|(_, holder)| holder.recalled.is_none()).min_by_key(|(_, holder)| holder.ticket);
            let Some((other, holder)) = oldest else { break };
            self.entries[other].1 = Entry::Taken(Holder { recalled: Some(now), ..holder });
        }
        let awaited =
            (0..self.entries.len()).filter_map(|other| self.holder(other)).filter(|holder| is_awaited(*holder));
        if let Some(recalled) = awaited.filter_map(|holder| holder.recalled).min() {
            self.wake_at(recalled + RECALL_TIME);
        }
    }

    /// Serves the claims that wait, the oldest first.
    ///
    /// One that has no room lets later ones pass, until only those are in its way. They then wait for it, but not for ever,
    /// since the plant may need one of them to make that room.
    fn serve(&mut self, layout: &Layout, now: Duration) {
        let waiter = |(claim, (_, entry)): (usize, &(u64, Entry))| match entry {
            Entry::Waiting(waiter) => Some((claim, *waiter)),
            _ => None,
        };
        let mut queue = Vec::from_iter(self.entries.iter().enumerate().filter_map(waiter));
        queue.sort_by_key(|(_, waiter)| waiter.ticket);
        let mut passed_over = Vec::<(usize, Waiter)>::new();
        for (claim, waiter) in queue {
            if !self.shortages(layout, claim, |_, _| true).is_empty() {
                passed_over.push((claim, waiter));
                continue;
            }
            let competes = |other: usize| {
                layout.claims[other]
                    .takes
                    .iter()
                    .any(|take| layout.claims[claim].takes.iter().any(|wanted| wanted.0 == take.0))
            };
            let is_due = |(other, older): &&mut (usize, Waiter)| {
                let is_old = |_, holder: Holder| holder.ticket < older.ticket && holder.is_in_effect;
                competes(*other) && self.shortages(layout, *other, is_old).is_empty()
            };
            let ahead = Vec::from_iter(passed_over.iter_mut().filter(is_due));
            match ahead.iter().map(|(_, older)| waiter.since.saturating_add(older.patience)).max() {
                Some(turn) if now < turn => self.wake_at(turn),
                _ => {
                    for (other, older) in ahead {
                        older.patience = older.patience.saturating_mul(2);
                        self.entries[*other].1 = Entry::Waiting(*older);
                    }
                    let ticket = self.ticket();
                    self.entries[claim].1 = Entry::Taken(Holder { ticket, recalled: None, is_in_effect: false });
                }
            }
        }
        passed_over.into_iter().for_each(|(claim, _)| self.recall_for(layout, claim, now));
    }

    /// Grants and recalls tokens, and gives each claim's round and order.
    pub(crate) fn decide(&mut self, layout: &Layout, now: Duration) -> Vec<(u64, Order)> {
        self.deadline = None;
        if !self.has_reported.contains(&false) {
            self.serve(layout, now);
        }
        let mut orders = Vec::<(u64, Order)>::new();
        for (claim, (round, entry)) in self.entries.iter().enumerate() {
            // Of claims that are in effect without room, as they can be when the contract is switched in, the last give way.
            let stays = |other: usize, holder: Holder| {
                let is_earlier = orders.get(other).is_some_and(|(_, order)| *order != Order::Withdraw);
                holder.is_in_effect && (is_earlier || layout.claims[other].is_on_at_rest)
            };
            let order = match entry {
                Entry::Free => Order::Nothing,
                Entry::Waiting(_) if self.shortages(layout, claim, |_, holder| holder.is_in_effect).is_empty() => {
                    Order::Nothing
                }
                Entry::Waiting(_) => Order::Wait,
                Entry::Taken(Holder { recalled: None, .. }) => Order::Keep,
                Entry::Taken(Holder { is_in_effect: true, .. })
                    if !layout.claims[claim].is_on_at_rest && !self.shortages(layout, claim, stays).is_empty() =>
                {
                    Order::Withdraw
                }
                Entry::Taken(_) => Order::Return,
            };
            orders.push((*round, order));
        }
        orders
    }
}
