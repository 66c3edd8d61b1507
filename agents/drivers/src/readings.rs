//! Values that are only read from equipment. There is no way to send anything through these channels.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::mpsc;
use waterbear_field::{Address, Shape};
use waterbear_st::Value;

use crate::channel::{Channel, Inbox, Report, Trouble};
use crate::drivers::Drivers;
use crate::ledger::{Ledger, LinkState, Notice};
use crate::line::{Order, Parting};
use crate::peer::Peer;

struct Source {
    channel: Arc<Channel>,
    orders: mpsc::UnboundedSender<Order>,
    peer: String,
    trouble: Option<Trouble>,
}

/// Values that are only read from equipment.
pub struct Readings {
    drivers: Drivers,
    inbox: Arc<Inbox>,
    sources: Vec<Source>,
    ledger: Ledger,
}

impl Readings {
    /// Makes readings of nothing yet. `wake` is called when there is news after [`Self::take`] has found none.
    pub fn new(drivers: Drivers, wake: impl Fn() + Send + Sync + 'static) -> Readings {
        let inbox = Arc::<Inbox>::default();
        let _ = inbox.wake.set(Box::new(wake));
        Readings { drivers, inbox, sources: Vec::new(), ledger: Ledger::default() }
    }

    /// Begins to read one value. Values are numbered in the order of these calls.
    pub fn add(&mut self, name: &str, address: Address, shape: &Shape) -> std::io::Result<()> {
        if !shape.sent.is_empty() || shape.received.len() != 1 {
            return Err(std::io::Error::other(format!("{name} is not one value that is only read")));
        }
        self.drivers.start()?;
        let channel = Arc::new(Channel::new((&name.into(), shape, None), address, None, &self.inbox));
        let line = Peer::of(&channel).and_then(|peer| Some((self.drivers.line(&peer)?, peer.to_string())));
        let (orders, peer) = line.ok_or_else(|| std::io::Error::other("the process is stopping"))?;
        let _ = orders.send(Order::Attach(channel.clone()));
        self.sources.push(Source { channel, orders, peer, trouble: None });
        Ok(())
    }

    /// The next news: a value's number, and what it is now if that is known.
    pub fn take(&mut self) -> Option<(usize, Option<Value>)> {
        while self.inbox.has(|_| true) {
            let (channel, report) = self.inbox.take(|_| true)?;
            let at = self.sources.iter().position(|source| Arc::ptr_eq(&source.channel, &channel))?;
            let source = &mut self.sources[at];
            let (trouble, values) = match report {
                Report::Up(values) => (None, values),
                Report::Received(values) => (None, Some(values)),
                Report::Down(trouble) => (Some(trouble), None),
                Report::Failed(status, cause) => {
                    let cause = cause.unwrap_or_else(|| status.text().to_owned());
                    (source.trouble.clone().or(Some(Trouble { subject: channel.block.to_string(), cause })), None)
                }
                Report::Sent | Report::Written | Report::Flooded => continue,
            };
            match &trouble {
                Some(trouble) => self.ledger.enter(trouble),
                None => self.ledger.greet(&source.peer),
            }
            std::mem::replace(&mut source.trouble, trouble).inspect(|old| self.ledger.clear(old, "is up again"));
            return Some((at, values.and_then(|values| values.into_iter().next())));
        }
        None
    }

    /// Takes out what people should know.
    pub fn notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.ledger.notices)
    }

    /// The state of the link to each peer.
    pub fn links(&self) -> BTreeMap<String, LinkState> {
        let mut links = BTreeMap::<String, LinkState>::new();
        for source in &self.sources {
            let link = links.entry(source.peer.clone()).or_default();
            link.blocks += 1;
            link.trouble = link.trouble.take().or_else(|| Some(source.trouble.as_ref()?.cause.clone()));
        }
        links
    }
}

impl Drop for Readings {
    fn drop(&mut self) {
        for Source { channel, orders, .. } in self.sources.drain(..) {
            let _ = orders.send(Order::Detach(channel, Parting::Superseded));
        }
    }
}
