//! Which blocks can influence which.

use waterbear_engine::{Attachment, Program, Role};
use waterbear_model::{BlockGraph, BlockId, Body, FlatSystem, Port, PortKind, Service};

use crate::graph::Graph;

/// A set of blocks, by position.
pub type Blocks = Vec<bool>;

/// The ways by which one block's behaviour can depend on another's.
pub struct Influence<'a> {
    flat: &'a FlatSystem,
    /// The ways of events, data and channels.
    graph: BlockGraph,
    /// The events of each enforcer. What it does with one can depend on all the others.
    coupled: Vec<&'a [Port]>,
    /// The ports of each assumption. What one of them may do depends on all the others.
    assumed: Vec<Vec<Port>>,
}

/// The monitors of a program's assumptions.
pub(crate) fn assumed(program: &Program) -> impl Iterator<Item = &Attachment> {
    program.attachments().filter(|attachment| {
        attachment.role == Role::Monitor && program.boundary().assumptions.contains(&attachment.name)
    })
}

/// The events and the data that an enforcer or a monitor gets.
pub(crate) fn attached_ports(attachment: &Attachment) -> impl Iterator<Item = Port> {
    let triggers = attachment.wiring.iter().flat_map(|wiring| &wiring.triggers).map(|trigger| trigger.0);
    attachment.events.iter().chain(&attachment.data).copied().chain(triggers)
}

impl<'a> Influence<'a> {
    /// Takes in the enforcers of every program given. They are all of one system.
    pub fn new(programs: [&'a Program; 2]) -> Influence<'a> {
        let flat = programs[0].flat();
        let mut graph = BlockGraph::of_events(flat).with_data(flat);
        for channel in &programs[0].boundary().channels {
            graph.connect(channel.publisher.event.block, channel.subscriber.event.block);
        }
        for program in programs {
            for (position, enforcer) in program.attachments().enumerate() {
                for ((probe, _), event) in program.probes(position).iter().zip(enforcer.events.iter().take(1).cycle()) {
                    graph.connect(probe.block, event.block);
                }
            }
        }
        let assumed = assumed(programs[0]).map(|monitor| attached_ports(monitor).collect()).collect();
        let coupled =
            programs.into_iter().flat_map(Program::attachments).map(|attachment| &attachment.events[..]).collect();
        Influence { flat, graph, coupled, assumed }
    }

    /// The blocks that get an event or the data that it is WITH.
    fn direct(&self, event: Port) -> Vec<BlockId> {
        if event.kind.is_input() {
            return vec![event.block];
        }
        let reads = move |block: &BlockId| {
            let sources = self.flat.block(*block).inputs.iter().filter_map(|input| input.source.as_ref());
            sources.into_iter().any(|source| {
                source.output.kind == PortKind::Output && self.flat.with(event).any(|port| port == source.output)
            })
        };
        let readers = self.graph.receivers(event.block).filter(reads);
        self.flat.block(event.block).targets[event.index].iter().map(|target| target.block).chain(readers).collect()
    }

    /// The blocks whose behaviour can depend on what becomes of these events.
    pub fn downstream(&self, events: &[Port]) -> Blocks {
        self.stirred(events, events.iter().flat_map(|event| self.direct(*event)).collect())
    }

    /// These blocks, and all whose behaviour can depend on theirs.
    pub fn reached_from(&self, blocks: impl Iterator<Item = BlockId>) -> Blocks {
        self.stirred(&[], blocks.collect())
    }

    fn stirred(&self, events: &[Port], mut pending: Vec<BlockId>) -> Blocks {
        let (mut reached, mut waiting) = (vec![false; self.flat.blocks.len()], self.coupled.clone());
        loop {
            self.graph.add_downstream(&mut reached, pending);
            let stirred =
                |group: &mut &[Port]| group.iter().any(|event| reached[event.block.index()] || events.contains(event));
            pending = waiting.extract_if(.., stirred).flatten().flat_map(|event| self.direct(*event)).collect();
            if pending.is_empty() {
                return reached;
            }
        }
    }

    /// The blocks on a loop of events that no delay breaks. Only those can go on for ever while no time passes.
    pub fn loops(&self, program: &Program) -> Vec<BlockId> {
        let flat = self.flat;
        let events: Vec<Port> = flat.ids().flat_map(|id| flat.ports_of(id, PortKind::EventOutput)).collect();
        let passes = |input: &Port, output: &Port| match (
            &flat.block(input.block).ty.definition.body,
            program.chart(input.block),
        ) {
            (Body::Composite(_), Some(relay)) => {
                relay.states[input.index + 1].actions[0].output == Some(output.index as u32)
            }
            // The request that an enforcer keeps from a pin is confirmed at once.
            _ if self.coupled.iter().any(|group| group.contains(input)) => true,
            (_, chart) => chart.is_some() || (input.index == 0 && may_be_instant(program, input.block)),
        };
        let graph = Graph::new(events.iter().map(|event| {
            let inputs = flat.block(event.block).targets[event.index].iter();
            let caused = inputs.flat_map(|input| {
                flat.ports_of(input.block, PortKind::EventOutput).filter(move |output| passes(input, output))
            });
            let invented =
                self.coupled.iter().filter(|group| group.contains(event)).flat_map(|group| group.iter().copied());
            let next = caused.chain(invented.filter(|other| other != event && !other.kind.is_input()));
            next.map(|next| events.partition_point(|other| *other < next) as u32).collect::<Vec<_>>()
        }));
        let components = graph.components(|_| true);
        graph
            .nodes()
            .filter(|node| components.is_on_cycle(&graph, *node))
            .map(|node| events[node as usize].block)
            .collect()
    }

    /// The blocks of the assumptions that are about nothing [upstream](Self::upstream) of these blocks, but that what
    /// happens there can break.
    pub fn assumed_beyond(&self, blocks: impl IntoIterator<Item = BlockId>) -> Vec<BlockId> {
        let cone = self.upstream(blocks);
        let reached = self.reached_from(self.flat.ids().filter(|id| cone[id.index()]));
        let is_beyond = |port: &Port| reached[port.block.index()] && !cone[port.block.index()];
        self.assumed.iter().filter(|ports| ports.iter().any(is_beyond)).flatten().map(|port| port.block).collect()
    }

    /// These blocks, and all that their behaviour can depend on.
    pub fn upstream(&self, blocks: impl IntoIterator<Item = BlockId>) -> Blocks {
        let mut reached = vec![false; self.flat.blocks.len()];
        let mut pending: Vec<BlockId> = blocks.into_iter().collect();
        let mut waiting: Vec<&[Port]> =
            self.coupled.iter().copied().chain(self.assumed.iter().map(Vec::as_slice)).collect();
        while !pending.is_empty() {
            self.graph.add_upstream(&mut reached, pending);
            let involved = |group: &mut &[Port]| group.iter().any(|event| reached[event.block.index()]);
            pending = waiting.extract_if(.., involved).flatten().map(|event| event.block).collect();
        }
        reached
    }
}

/// Whether a block is a delay whose duration is not known to be more than 0.
fn may_be_instant(program: &Program, block: BlockId) -> bool {
    let (flat, mut port) = (program.flat(), Port { block, kind: PortKind::Input, index: 0 });
    if !matches!(flat.block(block).ty.definition.body, Body::Service(Service::Delay | Service::RestartableDelay)) {
        return false;
    }
    // The inner end of a composite's input leads on to that input.
    while let Some(source) = &flat.block(port.block).inputs[port.index].source {
        let outer =
            flat.data(source.output).shares.filter(|_| flat.data(source.output).inner && source.fields.is_empty());
        let Some(index) = outer else { return true };
        port = Port { block: source.output.block, kind: PortKind::Input, index };
    }
    program.initial_image(port.block)[(program.address(port) - program.base(port.block)) as usize] as i64 <= 0
}
