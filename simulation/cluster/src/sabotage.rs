//! Faults that no cluster is meant to survive. They show that the invariants can fail.

use std::time::Duration;

use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::raft_client::RaftClient;
use waterbear_proto::{DeliverRequest, DescribeNodeRequest};

use crate::world::World;

const INTERVAL: Duration = Duration::from_millis(20);

/// A way to break the cluster on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// A leader counts the nodes that it cannot reach as having its entries
    Quorum,
    /// The Raft log is not synced before a reply
    Sync,
    /// A device gives its tokens back before its pin has confirmed
    Confirmation,
}

impl World {
    /// Before each step.
    pub(crate) fn sabotage(&mut self, sabotage: Sabotage) -> anyhow::Result<()> {
        match sabotage {
            Sabotage::Sync => {
                self.seats.iter().for_each(|seat| seat.machine.hardware.drive.platter().skips_syncs = true)
            }
            Sabotage::Quorum if self.now.as_millis() % INTERVAL.as_millis() < self.layout.step.as_millis() => {
                let nodes = || (0..self.seats.len()).filter(|at| self.seats[*at].member.node != 0);
                let machine = |at: usize| self.seats[at].endpoint.machine.clone();
                for (at, other) in nodes().flat_map(|at| nodes().map(move |other| (at, other))) {
                    if self.net.wires().cuts.contains(&(machine(at), machine(other))) {
                        self.forge_acknowledgement(at, other)?;
                    }
                }
            }
            Sabotage::Quorum => {}
            Sabotage::Confirmation => self.seats.iter().for_each(|seat| seat.machine.hardware.confirms_early.set(true)),
        }
        Ok(())
    }

    fn forge_acknowledgement(&self, at: usize, other: usize) -> anyhow::Result<()> {
        let (seat, from) = (&self.seats[at], self.seats[other].member.node);
        let (link, drive) = (self.peers(at, other)?.link(&seat.member.name), seat.machine.hardware.drive.clone());
        seat.machine.spawn(async move {
            let node = KnowledgeClient::new(link.clone()).describe_node(DescribeNodeRequest {}).await?.into_inner();
            let (msg_type, index) = (MessageType::MsgAppendResponse, drive.platter().last_index());
            let message = Message { msg_type, from, to: node.id, term: node.term, index, ..Message::default() };
            let request = DeliverRequest { message: message.write_to_bytes()?, lineage: 0 };
            anyhow::Ok(RaftClient::new(link).deliver(futures_util::stream::iter([request])).await?)
        });
        Ok(())
    }
}
