//! The blocks of one machine that talk to equipment, as its thread sees them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use waterbear_engine::{Machine, Sent, Stimulus};
use waterbear_field::Terminal;
use waterbear_model::BlockId;

use crate::channel::Channel;
use crate::drivers::Drivers;
use crate::ledger::{LinkState, Notice};
use crate::line::Parting;
use crate::slot::{Context, Read, Slot};

/// While blocks keep answering each other, the drivers get one turn in this many.
const TURNS: usize = 64;

/// The blocks of one machine that talk to equipment, as its thread sees them. Blocks are known by their names, so each
/// keeps its connection when the program changes.
pub struct Field {
    slots: BTreeMap<Arc<str>, Slot>,
    names: BTreeMap<BlockId, Arc<str>>,
    context: Context,
    unsettled: bool,
    /// The program has changed, and outputs may have new values that have not been written.
    is_behind: bool,
    turn: usize,
}

impl Field {
    /// A field with no blocks yet. Local communication is between the blocks of one `device`.
    pub fn new(drivers: Drivers, device: &str) -> Field {
        let (context, (slots, names)) =
            (Context { drivers, device: device.to_owned(), ..Context::default() }, Default::default());
        Field { slots, names, context, unsettled: false, is_behind: false, turn: 0 }
    }

    /// Sets the function that wakes the engine. `wake` is called from other threads, once [`Self::is_due`] has said no
    /// and there is something to do.
    pub fn wake_with(&self, wake: impl Fn() + Send + Sync + 'static) {
        let _ = self.context.inbox.wake.set(Box::new(wake));
    }

    /// Takes up the terminals of the program that runs from now on. `moved` says whether a block of this name runs on
    /// another device. While it is `offline`, no socket is opened.
    pub fn follow<'a>(
        &mut self,
        terminals: impl Iterator<Item = &'a Terminal>,
        moved: impl Fn(&str) -> bool,
        offline: bool,
    ) {
        let mut earlier = std::mem::take(&mut self.slots);
        self.names.clear();
        for terminal in terminals {
            let mut slot = earlier.remove(&terminal.name).unwrap_or_else(|| Slot::new(terminal.clone()));
            (slot.terminal, slot.unsettled) = (terminal.clone(), true);
            self.names.insert(terminal.block, terminal.name.clone());
            self.slots.insert(terminal.name.clone(), slot);
        }
        for (name, mut slot) in earlier {
            slot.shut(if moved(&name) { Parting::AsItIs } else { Parting::Superseded }, &mut self.context);
        }
        (self.unsettled, self.is_behind, self.context.offline) = (true, true, offline);
    }

    /// Takes a block's INIT or request, as [`waterbear_engine::Observer::requested`] reports it.
    pub fn request(&mut self, event: &Sent) {
        self.catch_up(Some(event.port.block), &|port| event.value(port));
        if let Some(slot) = self.names.get(&event.port.block).and_then(|name| self.slots.get_mut(name)) {
            let act = if event.is_unasked() { Slot::impose } else { Slot::request };
            act(slot, event.port, &|port| event.value(port), &mut self.context);
            if !self.unsettled {
                self.close_retired();
            }
        }
    }

    /// Once after each change of the program, and before anything else is written. The block that is `asked` writes
    /// anyway.
    fn catch_up(&mut self, asked: Option<BlockId>, read: Read) {
        if std::mem::take(&mut self.is_behind) {
            let slots = self.slots.values_mut().filter(|slot| Some(slot.terminal.block) != asked);
            slots.for_each(|slot| slot.catch_up(read, &mut self.context));
        }
    }

    fn close_retired(&mut self) {
        self.context.retired.drain(..).for_each(|(link, parting)| link.close(parting));
    }

    /// Sends the safe values and closes every connection. The next call of [`Self::next`] undoes that.
    pub fn fence(&mut self) {
        self.slots.values_mut().for_each(|slot| slot.fence(&mut self.context));
        self.close_retired();
        self.unsettled = true;
    }

    /// Closes a block until its next INIT.
    pub fn shut(&mut self, block: BlockId) {
        if let Some(slot) = self.names.get(&block).and_then(|name| self.slots.get_mut(name)) {
            slot.shut(Parting::Safe, &mut self.context);
            self.close_retired();
        }
    }

    /// Whether the equipment has taken an output pin's latest value, as far as its protocol tells. If not, the engine is woken
    /// when it has. A pin that is environment needs no confirmation.
    pub fn is_written(&self, pin: BlockId) -> bool {
        self.context.offline || self.names.get(&pin).and_then(|name| self.slots.get(name)).is_none_or(Slot::is_written)
    }

    fn channel(&self, pin: BlockId) -> Option<&Channel> {
        self.slots.get(self.names.get(&pin)?)?.channel()
    }

    /// Notes the present value of an output pin, for [`Self::has_missed`].
    pub fn follow_value(&self, pin: BlockId) {
        self.channel(pin).into_iter().for_each(Channel::follow);
    }

    /// Whether the peer of an output pin has taken a later value, and never the one that was noted.
    pub fn has_missed(&self, pin: BlockId) -> bool {
        self.channel(pin).is_some_and(Channel::has_missed)
    }

    fn is_free(&self, name: &str, held: &impl Fn(BlockId) -> bool) -> bool {
        self.slots.get(name).is_none_or(|slot| !held(slot.terminal.block))
    }

    /// Whether [`Self::next`] has anything to do.
    pub fn is_due(&self, held: impl Fn(BlockId) -> bool) -> bool {
        self.unsettled
            || self.context.answers.iter().any(|answer| self.is_free(&answer.block, &held))
            || self.context.inbox.has(|channel| self.is_free(&channel.block, &held))
    }

    /// The next output event that starts a chain. Those of `held` blocks wait.
    pub fn next(&mut self, machine: &Machine, held: impl Fn(BlockId) -> bool) -> Option<Stimulus> {
        self.catch_up(None, &|port| machine.read(port));
        if std::mem::take(&mut self.unsettled) {
            self.slots.values_mut().for_each(|slot| slot.settle(&|port| machine.read(port), &mut self.context));
            self.close_retired();
        }
        let first = |field: &Field| field.context.answers.iter().position(|answer| field.is_free(&answer.block, &held));
        self.turn = (self.turn + 1) % TURNS;
        if first(self).is_none() || self.turn == 0 && self.context.answers.len() < TURNS {
            self.hear(&held);
        }
        let answer = first(self).and_then(|position| self.context.answers.remove(position))?;
        let slot = self.slots.get(&answer.block)?;
        answer.stimulus(&slot.terminal)
    }

    fn hear(&mut self, held: &impl Fn(BlockId) -> bool) {
        let Some((channel, report)) = self.context.inbox.take(|channel| self.is_free(&channel.block, held)) else {
            return;
        };
        if let dropped @ 1.. = channel.dropped.swap(0, Relaxed) {
            self.context.ledger.lose(
                &channel.block,
                dropped,
                "messages come faster than it takes them, so some were dropped",
            );
        }
        if let Some(slot) = self.slots.get_mut(&channel.block) {
            slot.hear(&channel, report, &mut self.context);
        }
    }

    /// Takes the notices of what has happened since the last call.
    pub fn notices(&mut self) -> impl Iterator<Item = Notice> + use<> {
        std::mem::take(&mut self.context.ledger.notices).into_iter()
    }

    /// The number of events so far that were dropped, skipped or refused because a queue had no room for them.
    pub fn events_lost(&self) -> u64 {
        self.context.ledger.lost
    }

    /// Whether the machine has no block that talks to equipment.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The state of each link, by its peer's name.
    pub fn links(&self) -> BTreeMap<String, LinkState> {
        let mut links: BTreeMap<String, LinkState> = BTreeMap::new();
        for (peer, trouble) in self.slots.values().filter_map(Slot::state) {
            let link = links.entry(peer.to_owned()).or_default();
            link.blocks += 1;
            link.trouble = link.trouble.take().or(trouble.map(str::to_owned));
        }
        links
    }
}

impl Drop for Field {
    fn drop(&mut self) {
        self.slots.values_mut().for_each(|slot| slot.shut(Parting::Safe, &mut self.context));
        self.close_retired();
    }
}
