//! Blocks that wait for each other for good.
//!
//! Every run can end up in a set of states that it cannot leave. Some blocks are deadlocked there if they are stuck,
//! each waits for the next in a circle, and they have not simply finished their job.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use waterbear_engine::anatomy::State;
use waterbear_engine::{Machine, Program};
use waterbear_explore::{Graph, Mark, Space, listed};
use waterbear_model::{BlockId, Body, Port, PortKind};

use super::question::{Judgement, trail_to};
use super::stepping::{step_of, step_variables};

/// Who waits for whom. Composites only pass events on, and are left out.
pub(crate) struct Waits<'a> {
    program: &'a Program,
    senders: HashMap<Port, Vec<Port>>,
}

impl<'a> Waits<'a> {
    pub(crate) fn new(program: &'a Program) -> Self {
        let (flat, mut senders) = (program.flat(), HashMap::<Port, Vec<Port>>::new());
        for event in flat.ids().flat_map(|id| flat.ports_of(id, PortKind::EventOutput)) {
            flat.block(event.block).targets[event.index]
                .iter()
                .for_each(|to| senders.entry(*to).or_default().push(event));
        }
        Waits { program, senders }
    }

    fn is_composite(&self, block: BlockId) -> bool {
        matches!(self.program.flat().block(block).ty.definition.body, Body::Composite(_))
    }

    /// The blocks that can bring about some input events. An enforcer may hold one back until it gets another event.
    fn causes(&self, mut pending: Vec<Port>) -> BTreeSet<BlockId> {
        let (program, mut seen, mut found) = (self.program, BTreeSet::new(), BTreeSet::new());
        while let Some(input) = pending.pop() {
            for sender in self.senders.get(&input).into_iter().flatten().filter(|sender| seen.insert(**sender)) {
                let enforcers = program.attachments().filter(|attachment| attachment.events.contains(sender));
                found.extend(enforcers.flat_map(|enforcer| &enforcer.events).map(|event| event.block));
                match program.chart(sender.block).filter(|_| self.is_composite(sender.block)) {
                    Some(relay) => {
                        pending.extend(program.flat().ports_of(sender.block, PortKind::EventInput).filter(|input| {
                            relay.states[input.index + 1].actions[0].output == Some(sender.index as u32)
                        }))
                    }
                    None => _ = found.insert(sender.block),
                }
            }
        }
        found
    }

    /// The block that an input gets its value from.
    fn informant(&self, mut input: Port) -> Option<BlockId> {
        let flat = self.program.flat();
        for _ in 0..flat.blocks.len() {
            let output = flat.block(input.block).inputs[input.index].source.as_ref()?.output;
            match flat.data(output).shares.filter(|_| self.is_composite(output.block)) {
                Some(index) => input = Port { kind: PortKind::Input, index, ..output },
                None => return Some(output.block),
            }
        }
        None
    }

    /// Those that a block waits for in an ECC state, or in any.
    fn awaited(&self, block: BlockId, state: Option<u64>) -> BTreeSet<BlockId> {
        let (flat, channels) = (self.program.flat(), &self.program.boundary().channels);
        let mut inputs: Vec<Port> = flat.ports_of(block, PortKind::EventInput).collect();
        let mut guarded = false;
        if let Some(states) = self.ecc(block) {
            let states = state.map_or(states, |index| std::slice::from_ref(&states[index as usize]));
            let transitions = || states.iter().flat_map(|state| &state.transitions);
            inputs.retain(|input| {
                transitions().any(|transition| transition.event.is_none_or(|event| event as usize == input.index))
            });
            guarded = transitions().any(|transition| transition.guard.is_some());
        }
        guarded |= state.is_none() && !step_variables(self.program, block).is_empty();
        let informants =
            flat.ports_of(block, PortKind::Input).filter(|_| guarded).filter_map(|input| self.informant(input));
        let publishers = channels.iter().filter(|channel| channel.subscriber.event.block == block);
        let others = informants
            .filter(|informant| *informant != block)
            .chain(publishers.map(|channel| channel.publisher.event.block));
        self.causes(inputs).into_iter().chain(others).filter(|other| !self.is_composite(*other)).collect()
    }

    fn ecc(&self, block: BlockId) -> Option<&'a [State]> {
        let is_basic = matches!(self.program.flat().block(block).ty.definition.body, Body::Basic(_));
        self.program.chart(block).filter(|_| is_basic).map(|chart| &chart.states[..])
    }

    /// Whether a block has work in hand. It has none in its first state, or in the one that its INIT leads to if it
    /// comes back there.
    fn is_in_a_job(&self, block: BlockId, state: u64) -> bool {
        let (flat, Some(states)) = (self.program.flat(), self.ecc(block)) else { return false };
        let init = flat.own_port(block, "INIT", &[PortKind::EventInput]).map(|port| port.index as u32);
        let settled = |at: u32| {
            let next = |at: &u32| {
                states[*at as usize]
                    .transitions
                    .iter()
                    .find(|transition| transition.event.is_none() && transition.guard.is_none())
            };
            std::iter::successors(Some(at), |at| Some(next(at)?.target)).take(states.len()).last().unwrap_or(at)
        };
        let initialised = states[settled(0) as usize]
            .transitions
            .iter()
            .filter(|transition| init.is_some() && transition.event == init);
        let is_home = |at: u32| {
            states[at as usize]
                .transitions
                .iter()
                .any(|transition| transition.event.is_some() && transition.event != init)
        };
        let mut idle = initialised
            .filter(|transition| !self.starts_work(block, transition.target))
            .map(|transition| settled(transition.target));
        state != 0
            && state != u64::from(settled(0))
            && !idle.any(|idle_state| state == u64::from(idle_state) && is_home(idle_state))
    }

    /// Whether entering a state sends anything but the confirmation of an INIT.
    fn starts_work(&self, block: BlockId, state: u32) -> bool {
        let confirmation =
            self.program.flat().own_port(block, "INITO", &[PortKind::EventOutput]).map(|port| port.index as u32);
        let actions = self.ecc(block).into_iter().flat_map(|states| &states[state as usize].actions);
        actions.filter_map(|action| action.output).any(|output| Some(output) != confirmation)
    }

    /// The sets of blocks that wait in a circle, each block in the state that is given.
    fn circles(&self, blocks: &BTreeMap<BlockId, Option<u64>>) -> Vec<Vec<BlockId>> {
        let ids: Vec<BlockId> = blocks.keys().copied().collect();
        let position = |block: BlockId| Some(ids.binary_search(&block).ok()? as u32);
        let graph = Graph::new(
            blocks.iter().map(|(block, state)| self.awaited(*block, *state).into_iter().filter_map(position)),
        );
        let components = graph.components(|_| true);
        let members = components.members.nodes().map(|component| components.members.successors(component));
        let circles = members.filter(|nodes| components.is_on_cycle(&graph, nodes[0]));
        circles
            .map(|nodes| BTreeSet::from_iter(nodes.iter().map(|at| ids[*at as usize])).into_iter().collect())
            .collect()
    }

    /// The blocks on a loop of events.
    pub(crate) fn event_loops(&self) -> Vec<BlockId> {
        let flat = self.program.flat();
        let causes = |block| {
            let channels =
                self.program.boundary().channels.iter().filter(move |channel| channel.subscriber.event.block == block);
            let inputs = flat.ports_of(block, PortKind::EventInput).filter(|_| !self.is_composite(block));
            self.causes(inputs.collect())
                .into_iter()
                .chain(channels.map(|channel| channel.publisher.event.block))
                .map(|cause| cause.0)
        };
        let graph = Graph::new(flat.ids().map(causes));
        let components = graph.components(|_| true);
        flat.ids().filter(|id| components.is_on_cycle(&graph, id.0)).collect()
    }

    /// The sets of blocks that could wait in a circle.
    pub(crate) fn loops(&self) -> Vec<Vec<BlockId>> {
        self.circles(&self.program.flat().ids().filter(|id| !self.is_composite(*id)).map(|id| (id, None)).collect())
    }
}

fn senders(space: &Space, edges: impl Iterator<Item = usize>) -> BTreeSet<BlockId> {
    let chains: BTreeSet<u32> = edges.map(|edge| space.labels[edge].chain).collect();
    let marks = chains.into_iter().flat_map(|chain| &space.chains[chain as usize]);
    marks.filter_map(|mark| if let Mark::Sender(block) = mark { Some(*block) } else { None }).collect()
}

struct Search<'a> {
    space: &'a Space<'a>,
    waits: Waits<'a>,
    machine: Machine,
    /// The blocks that can go on for ever in some run, and those that ever send.
    lasting: BTreeSet<BlockId>,
    active: BTreeSet<BlockId>,
    /// Whether a block ever leaves an ECC state.
    leaves: HashMap<(BlockId, u64), bool>,
}

impl Search<'_> {
    fn state_of(&mut self, block: BlockId, state: u32) -> u64 {
        self.space.load(state, &mut self.machine);
        self.machine.state_of(block)
    }

    fn ever_leaves(&mut self, block: BlockId, state: u64) -> bool {
        if !self.leaves.contains_key(&(block, state)) {
            let graph = &self.space.graph;
            let inside: Vec<bool> = graph.nodes().map(|node| self.state_of(block, node) == state).collect();
            let leaves = graph.all_edges().any(|(from, _, to)| inside[from as usize] && !inside[to as usize]);
            self.leaves.insert((block, state), leaves);
        }
        self.leaves[&(block, state)]
    }

    /// Whether every run to a state has a block from outside a circle send that can stop one of its timers.
    fn was_stopped(&self, circle: &[BlockId], state: u32) -> bool {
        let (space, program) = (self.space, self.waits.program);
        let timers = circle.iter().filter(|block| program.is_timer(**block));
        let stops = timers.filter_map(|timer| program.flat().own_port(*timer, "STOP", &[PortKind::EventInput]));
        let stoppers =
            Vec::from_iter(self.waits.causes(stops.collect()).into_iter().filter(|block| !circle.contains(block)));
        let stopping = |chain: &Vec<Mark>| stoppers.iter().any(|stopper| chain.contains(&Mark::Sender(*stopper)));
        let stopping: Vec<bool> = space.chains.iter().map(stopping).collect();
        let undisturbed = |from: u32| {
            let edges = space.graph.edges(from).filter(|edge| !stopping[space.labels[*edge].chain as usize]);
            edges.map(|edge| space.graph.targets[edge])
        };
        let roots = space.roots.iter().map(|root| root.2);
        !Graph::new(space.graph.nodes().map(undisturbed)).reach(roots, |_| true)[state as usize]
    }

    /// Blocks that are deadlocked in a set of states which no run leaves, and in which only `sending` send. One that
    /// answers every poll with "not yet" is as stuck as a silent one.
    fn deadlocked(
        &mut self,
        candidates: &[BlockId],
        states: &[u32],
        sending: &BTreeSet<BlockId>,
    ) -> Option<Vec<BlockId>> {
        self.space.load(states[0], &mut self.machine);
        let mut stuck: BTreeMap<BlockId, u64> =
            candidates.iter().map(|block| (*block, self.machine.state_of(*block))).collect();
        stuck.retain(|block, state| !sending.contains(block) || self.waits.is_in_a_job(*block, *state));
        for state in &states[1..] {
            if stuck.is_empty() {
                return None;
            }
            self.space.load(*state, &mut self.machine);
            stuck.retain(|block, stuck_state| self.machine.state_of(*block) == *stuck_state);
        }
        stuck.retain(|block, state| !sending.contains(block) || self.ever_leaves(*block, *state));
        let circles = self.waits.circles(&stuck.iter().map(|entry| (*entry.0, Some(*entry.1))).collect());
        circles.into_iter().find(|circle| {
            let jobs = circle.iter().filter(|block| self.waits.is_in_a_job(**block, stuck[block])).count();
            let has_died =
                || circle.iter().any(|block| self.lasting.contains(block)) && !self.was_stopped(circle, states[0]);
            let has_states = |block: &&BlockId| {
                let program = self.waits.program;
                program.resting_states(**block).len() > 1 || !step_variables(program, **block).is_empty()
            };
            let never_began =
                circle.iter().all(|block| !self.active.contains(block)) && circle.iter().filter(has_states).count() > 1;
            match circle.iter().any(|block| sending.contains(block)) {
                true => jobs > 1,
                false => jobs > 0 || circle.len() > 1 && (never_began || has_died()),
            }
        })
    }

    /// Whether a block can leave the step that it has in a state, while all but `partners` send it what they do there.
    fn leaves_with_help(&mut self, block: BlockId, state: u32, partners: &[BlockId], variables: &[u32]) -> bool {
        let (flat, graph) = (self.waits.program.flat(), &self.space.graph);
        let is_outside = |input: &Port| self.waits.informant(*input).is_some_and(|from| !partners.contains(&from));
        let inputs = flat.ports_of(block, PortKind::Input).filter(is_outside);
        let sources: Vec<Port> =
            inputs.filter_map(|input| Some(flat.block(block).inputs[input.index].source.as_ref()?.output)).collect();
        let mut look = |state: u32| {
            self.space.load(state, &mut self.machine);
            let outside: Vec<_> = sources.iter().map(|source| self.machine.read(*source).words).collect();
            (step_of(&self.machine, block, variables), outside)
        };
        let stuck = look(state);
        let likeness = |(step, outside)| (step == stuck.0, outside == stuck.1);
        let alike: Vec<(bool, bool)> = graph.nodes().map(&mut look).map(likeness).collect();
        graph.all_edges().any(|(from, _, to)| alike[from as usize].0 && alike[to as usize] == (false, true))
    }

    /// As [`Self::deadlocked`] for blocks that are polled, and keep their steps in variables. Each is in the middle of
    /// a job that it would go on with if the others sent it other values.
    fn gridlocked(&mut self, candidates: &[BlockId], states: &[u32]) -> Option<Vec<BlockId>> {
        let (program, flat) = (self.waits.program, self.waits.program.flat());
        let mut steps = |block: BlockId, variables: &[u32], state: u32| {
            self.space.load(state, &mut self.machine);
            step_of(&self.machine, block, variables)
        };
        let (mut stuck, mut resting) = (candidates.to_vec(), BTreeMap::new());
        stuck.retain(|block| {
            let mut stands = |variables: &[u32]| {
                let step = steps(*block, variables, states[0]);
                states.iter().all(|state| steps(*block, variables, *state) == step)
            };
            // A variable that goes on changing, such as a lamp's that blinks, is no part of the step.
            let all = step_variables(program, *block);
            let variables = Vec::from_iter(all.into_iter().filter(|variable| stands(&[*variable])));
            let is_stuck = stands(&[]) && steps(*block, &variables, states[0]) != steps(*block, &variables, 0);
            resting.insert(*block, variables);
            is_stuck
        });
        let informants = |block: &BlockId| {
            let found = flat.ports_of(*block, PortKind::Input).filter_map(|input| self.waits.informant(input));
            let others =
                found.filter(|from| from != block).filter_map(|from| stuck.iter().position(|block| *block == from));
            Vec::from_iter(others.map(|at| at as u32))
        };
        let graph = Graph::new(stuck.iter().map(informants));
        let components = graph.components(|_| true);
        let members = components.members.nodes().map(|component| components.members.successors(component));
        let circles = members.filter(|members| members.len() > 1);
        let mut circles =
            circles.map(|members| Vec::from_iter(BTreeSet::from_iter(members.iter().map(|at| stuck[*at as usize]))));
        circles.find(|circle| {
            circle.iter().any(|block| !resting[block].is_empty())
                && circle.iter().all(|block| self.leaves_with_help(*block, states[0], circle, &resting[block]))
        })
    }
}

/// A part of the plant that can stop for good without a deadlock is a warning.
pub(super) fn judge(space: &Space) -> Judgement {
    let (graph, program) = (&space.graph, &space.model.program);
    let (components, waits, name) =
        (graph.components(|_| true), Waits::new(program), |block: &BlockId| program.flat().block(*block).name.clone());
    let candidates: Vec<BlockId> =
        waits.loops().into_iter().flatten().filter(|block| space.model.kept[block.index()]).collect();
    let lasting =
        senders(space, graph.all_edges().filter(|(from, _, to)| components.joins(*from, *to)).map(|edge| edge.1));
    let marks = space.chains.iter().flatten();
    let active = marks.filter_map(|mark| if let Mark::Sender(block) = mark { Some(*block) } else { None }).collect();
    let mut search =
        Search { space, waits, machine: Machine::new(program.clone()), lasting, active, leaves: HashMap::new() };
    let mut bottoms: Vec<(u32, &[u32])> =
        components.bottoms(graph).filter_map(|states| Some((*states.iter().min()?, states))).collect();
    bottoms.sort_unstable();
    let mut silenced = BTreeSet::new();
    for (first, states) in bottoms.into_iter().filter(|bottom| bottom.1.iter().any(|state| !space.is_busy(*state))) {
        let sending = senders(space, states.iter().flat_map(|state| graph.edges(*state)));
        let circle = search.deadlocked(&candidates, states, &sending);
        if let Some(circle) = circle.or_else(|| search.gridlocked(&candidates, states)) {
            let names = listed(circle.iter().map(name)).unwrap_or_default();
            let reason = format!(
                "{names} {} for good",
                if circle.len() == 1 { "waits for itself" } else { "wait for each other" }
            );
            return Judgement { failure: Some((reason, trail_to(space, space.origin(first)))), warnings: Vec::new() };
        }
        silenced.extend(search.lasting.difference(&sending).copied());
    }
    let warning = listed(silenced.iter().map(name)).map(|names| format!("{names} can fall silent for good"));
    Judgement { failure: None, warnings: Vec::from_iter(warning) }
}
