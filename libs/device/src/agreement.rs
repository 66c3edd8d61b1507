//! What a device has heard from the others that it switches with, and what follows from that.
//!
//! A device switches when all are ready, or when one has switched. It gives up when one that was never ready has, or
//! when all are stuck and agree on who they are, since then none has switched and none will.

use std::collections::{BTreeMap, VecDeque};

use crate::abort::Abort;
use crate::message::Note;

#[derive(Default)]
struct Peer {
    incarnation: u64,
    armed: bool,
    /// Whether each marker that has not been dealt with was quiet.
    markers: VecDeque<bool>,
    ready: bool,
    stuck: Option<u64>,
}

pub(crate) struct Agreement {
    peers: BTreeMap<String, Peer>,
    /// The first verdict that a peer has reached.
    pub(crate) verdict: Option<Result<(), Abort>>,
}

impl Agreement {
    pub(crate) fn new(peers: impl Iterator<Item = String>) -> Agreement {
        Agreement { peers: peers.map(|name| (name, Peer::default())).collect(), verdict: None }
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &str> {
        self.peers.keys().map(String::as_str)
    }

    pub(crate) fn hear(&mut self, from: &str, incarnation: u64, note: Note) {
        let Some(peer) = self.peers.get_mut(from) else { return };
        peer.incarnation = incarnation;
        match note {
            Note::Armed => peer.armed = true,
            Note::Marker { quiet } => peer.markers.push_back(quiet),
            Note::Ready => peer.ready = true,
            Note::Stuck { view } => peer.stuck = Some(view),
            Note::Switched => _ = self.verdict.get_or_insert(Ok(())),
            Note::Aborted(reason) => _ = self.verdict.get_or_insert(Err(Abort::Elsewhere(reason))),
            Note::Parcel { .. } => {}
        }
    }

    /// A peer that has not said that it is armed.
    pub(crate) fn unarmed(&self) -> Option<&str> {
        self.peers.iter().find(|(_, peer)| !peer.armed).map(|(name, _)| &**name)
    }

    /// A peer whose marker for this round is still to come.
    pub(crate) fn unmarked(&self) -> Option<&str> {
        self.peers.iter().find(|(_, peer)| peer.markers.is_empty()).map(|(name, _)| &**name)
    }

    /// Ends a round in which every marker has come, and says whether all of them were quiet.
    pub(crate) fn end_round(&mut self) -> bool {
        self.peers.values_mut().filter_map(|peer| peer.markers.pop_front()).filter(|quiet| !quiet).count() == 0
    }

    pub(crate) fn all_ready(&self) -> bool {
        self.peers.values().all(|peer| peer.ready)
    }

    pub(crate) fn stuck_peer(&self) -> Option<&str> {
        self.peers.iter().find(|(_, peer)| peer.stuck.is_some()).map(|(name, _)| &**name)
    }

    /// Stands for the incarnations of all, this device's among them.
    pub(crate) fn view(&self, incarnation: u64) -> u64 {
        self.peers.values().fold(incarnation, |sum, peer| sum.wrapping_add(peer.incarnation))
    }

    pub(crate) fn all_stuck(&self, view: u64) -> bool {
        self.peers.values().all(|peer| peer.stuck == Some(view))
    }
}
