//! What the devices of one contract know of its tokens, and what they tell each other about them.

use std::collections::BTreeSet;
use std::time::Duration;

/// A command that needs tokens for as long as it is in effect.
#[derive(Clone, Debug)]
pub struct Claim {
    /// The position of its device among the contract's.
    pub device: usize,
    /// The position of each share that it needs, and how many tokens of that.
    pub takes: Vec<(usize, u64)>,
    /// For how long it keeps them after its end.
    pub rest: Duration,
    /// Whether it is in effect while its device's equipment is off. No withdrawal can end it then.
    pub is_on_at_rest: bool,
}

/// The shares of one contract, and the claims on them.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The number of devices.
    pub devices: usize,
    /// The number of tokens in each share.
    pub sizes: Vec<u64>,
    /// The claims.
    pub claims: Vec<Claim>,
}

impl Layout {
    /// The positions of a device's claims.
    pub(crate) fn claims_of(&self, device: usize) -> impl Iterator<Item = usize> {
        (0..self.claims.len()).filter(move |claim| self.claims[*claim].device == device)
    }
}

/// Which devices take part. Of two views, the greater counts.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct View {
    /// It grows with each change.
    pub number: u64,
    /// The devices whose equipment a person has confirmed to be off.
    pub off: BTreeSet<usize>,
}

/// What a device says of one of its claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stand {
    /// It has no tokens, and needs none.
    Idle,
    /// It has asked for tokens, and may keep any that it has got since.
    Wants,
    /// It has ended, and keeps its tokens until its pins have confirmed that and its rest is over.
    Ends,
    /// It is in effect.
    Uses,
}

/// What the keeper says to a claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Nothing, for now.
    Nothing,
    /// It must wait, because claims that are in effect have the tokens.
    Wait,
    /// It has its tokens, and may start as often as it likes.
    Keep,
    /// It has its tokens, may start if it waits now, and must then give them back.
    Return,
    /// It is in effect without room, and must be taken back.
    Withdraw,
}

/// The claims of one device, in their order. Each comes with its round, which changes whenever it asks anew.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// Neither device is the keeper.
    Greeting,
    /// To the keeper.
    Report(Vec<(u64, Stand)>),
    /// From the keeper. It also calls for a report, if its term is new to the receiver.
    Orders(Vec<(u64, Order)>),
}

/// All that one device has to say to another about a contract's tokens, so that only the newest note matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The sender's view.
    pub view: View,
    /// A random number that the sender draws each time the contract starts on it.
    pub party: u64,
    /// It grows with each of the sender's notes.
    pub serial: u64,
    /// Names one keeper's book. In a report, it is the book that the sender follows.
    pub term: u64,
    /// The claims.
    pub body: Body,
}
