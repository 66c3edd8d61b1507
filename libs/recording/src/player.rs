//! Plays a trace on a machine in which no block runs.
//!
//! A trace has only output events. To know what an input has sampled, and where a chain has ended, the queue is followed: an
//! output event comes from the first queued input that could lead to it, as far as its block's ECC shows.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use waterbear_engine::anatomy::Chart;
use waterbear_engine::{Machine, Observer, Program, Time};
use waterbear_model::{BlockId, Body, FlatSystem, Port, PortKind};
use waterbear_plant::Plant;

use crate::entry::{Entry, Kind, Preamble};

/// The most events, of composites and of monitors' clocks, at one instant.
const MAX_EVENTS: u64 = 10_000_000;
const MAX_UNANSWERED: usize = 1024;

/// The output whose value an input gets as it is, through any composites. Any other port is its own origin.
pub fn origin(flat: &FlatSystem, mut port: Port) -> Port {
    for _ in 0..flat.blocks.len() {
        let source = Some(port).filter(|port| port.kind == PortKind::Input);
        let source = source.and_then(|input| flat.block(input.block).inputs[input.index].source.as_ref());
        let Some(output) =
            source.filter(|source| source.fields.is_empty() && !source.negated).map(|source| source.output)
        else {
            break;
        };
        let outer = flat.data(output).shares.filter(|_| flat.data(output).inner);
        port = outer.map_or(output, |index| Port { kind: PortKind::Input, index, ..output });
    }
    port
}

/// The data ports that a plant's goals and assumptions read, and the origins of those.
pub fn goal_ports(plant: &Plant) -> BTreeSet<Port> {
    let ports = plant.policy.goals.iter().chain(&plant.policy.assumptions).flat_map(|goal| goal.ports());
    ports.flat_map(|port| [port, origin(plant.flat(), port)]).collect()
}

/// The input events that a plant's goals and assumptions hear.
pub fn goal_inputs(plant: &Plant) -> BTreeSet<Port> {
    let goals = plant.policy.goals.iter().chain(&plant.policy.assumptions);
    goals.flat_map(|goal| goal.events(plant.flat())).filter(|event| event.kind.is_input()).collect()
}

/// Which output events of a type can come next, whatever its guards say.
#[derive(Debug, Default)]
struct Habits {
    /// For each input event, those that can be its first.
    first: Vec<Vec<u32>>,
    /// For each output event, those that can follow it in one activation.
    following: Vec<Vec<u32>>,
}

/// The output events that can come first once a chart is at a state's action.
fn upcoming(chart: &Chart, starts: impl Iterator<Item = (u32, usize)>) -> Vec<u32> {
    let (mut pending, mut seen, mut outputs) = (Vec::from_iter(starts), HashSet::new(), BTreeSet::new());
    while let Some((state, action)) = pending.pop() {
        let state = &chart.states[state as usize];
        match state.actions[action..].iter().find_map(|action| action.output) {
            Some(output) => _ = outputs.insert(output),
            None => {
                let free = state.transitions.iter().filter(|transition| transition.event.is_none());
                pending.extend(free.map(|transition| (transition.target, 0)).filter(|next| seen.insert(next.0)));
            }
        }
    }
    Vec::from_iter(outputs)
}

impl Habits {
    fn of(chart: &Chart, inputs: usize, outputs: usize) -> Habits {
        let waiting = chart.states.iter().enumerate().filter(|(at, state)| *at == 0 || state.rests());
        let transitions = waiting.flat_map(|(_, state)| &state.transitions);
        let first = |input: u32| {
            let taken = transitions.clone().filter(|transition| transition.event.is_none_or(|event| event == input));
            upcoming(chart, taken.map(|transition| (transition.target, 0)))
        };
        let actions = (0..)
            .zip(&chart.states)
            .flat_map(|(at, state)| (1..).zip(&state.actions).map(move |(next, action)| (at, next, action.output)));
        let following = |output: u32| {
            upcoming(
                chart,
                actions.clone().filter(|action| action.2 == Some(output)).map(|action| (action.0, action.1)),
            )
        };
        Habits {
            first: (0..inputs as u32).map(first).collect(),
            following: (0..outputs as u32).map(following).collect(),
        }
    }
}

/// Plays the entries of a trace to an observer, and to the monitors and enforcers that its program has.
pub struct Player {
    pub(crate) machine: Machine,
    /// For each block that has a chart.
    habits: Vec<Option<Arc<Habits>>>,
    recorded: HashSet<Port>,
    /// The last output event of the present chain.
    last: Option<Port>,
    /// The input events of this chain that have led to nothing so far. One may yet be a cause, since the queue's order is a guess.
    unanswered: Vec<Port>,
    /// The last entry, if that was an input event.
    just_arrived: Option<Port>,
    /// The built-in composites that have got an event in this chain. What happens inside those is in no trace.
    entered: Vec<BlockId>,
}

fn is_sealed(flat: &FlatSystem, block: BlockId) -> bool {
    let ty = &flat.block(block).ty;
    ty.built_in && matches!(ty.definition.body, Body::Composite(_))
}

impl Player {
    /// Makes a player for a recording with this preamble. In a sampled one, no event follows from another.
    pub fn new(mut program: Program, preamble: &Preamble) -> Player {
        let recorded = HashSet::from_iter(preamble.inputs.iter().copied());
        program.stop_blocks(|event| preamble.slack.is_some() || recorded.contains(&event));
        let mut known = HashMap::new();
        let habits = |block: BlockId| {
            let (chart, signature) = (program.chart(block)?, program.signature(block));
            let make = || Arc::new(Habits::of(chart, signature.event_inputs.len(), signature.event_outputs.len()));
            Some(known.entry(std::ptr::from_ref(chart)).or_insert_with(make).clone())
        };
        let habits = program.flat().ids().map(habits).collect();
        Player {
            machine: Machine::new(Arc::new(program)),
            habits,
            recorded,
            last: None,
            unanswered: Vec::new(),
            just_arrived: None,
            entered: Vec::new(),
        }
    }

    /// Whether an input event can be the one that has made its block send an output event.
    pub(crate) fn may_cause(&self, input: Port, output: Port) -> bool {
        let leads = |habits: &Arc<Habits>| habits.first[input.index].contains(&(output.index as u32));
        input.block == output.block && self.habits[input.block.index()].as_ref().is_some_and(leads)
    }

    /// Delivers what is queued, up to the cause of an output event. Returns whether there is one.
    fn find_cause(&mut self, output: Port, observer: &mut impl Observer) -> bool {
        let follows = |last: Port| {
            let habits = self.habits[last.block.index()].as_ref().filter(|_| last.block == output.block);
            habits.is_some_and(|habits| habits.following[last.index].contains(&(output.index as u32)))
        };
        let is_answer = self.just_arrived.is_some_and(|input| self.may_cause(input, output));
        if is_answer || self.last.is_some_and(follows) || self.entered.contains(&output.block) {
            return true;
        }
        for _ in 0..MAX_EVENTS {
            if self.machine.backlog_length() == 0 {
                break;
            }
            let input = self.machine.next_arrival();
            self.machine.run(1, observer);
            let Some(input) = input else { continue };
            let is_sealed = is_sealed(self.machine.program().flat(), input.block);
            self.entered.extend((is_sealed && !self.entered.contains(&input.block)).then_some(input.block));
            if self.may_cause(input, output) || is_sealed && input.block == output.block {
                return true;
            }
            self.unanswered.extend((self.unanswered.len() < MAX_UNANSWERED).then_some(input));
        }
        let cause = self.unanswered.iter().position(|input| self.may_cause(*input, output));
        cause.map(|at| self.unanswered.swap_remove(at)).is_some()
    }

    /// Ends the present chain, and lets time pass.
    pub fn wait_until(&mut self, time: Time, observer: &mut impl Observer) {
        (self.last, self.just_arrived) = (None, None);
        self.unanswered.clear();
        self.entered.clear();
        // Only a loop of composites' connections has no end, and then no block is in it.
        if self.machine.run_until(time, MAX_EVENTS, observer).is_err() {
            self.machine.abandon(observer);
        }
    }

    /// Plays an entry of a trace. Returns whether it is an output event that goes on with a chain.
    pub fn play(&mut self, entry: &Entry, observer: &mut impl Observer) -> bool {
        let (is_event, is_now) = (entry.kind == Kind::Event, entry.time == self.machine.now());
        let is_caused = match entry.events[..] {
            [event] if is_event && is_now => event.kind.is_input() || self.find_cause(event, observer),
            _ => false,
        };
        if !is_caused {
            self.wait_until(entry.time, observer);
        }
        match (entry.kind, &entry.events[..]) {
            (Kind::Event, &[event]) => {
                entry.values().for_each(|(port, words)| self.machine.supply(port, words));
                self.machine.arrive(event, observer);
                self.last = Some(event).filter(|event| !event.kind.is_input()).or(self.last);
                self.just_arrived = Some(event).filter(|event| event.kind.is_input());
                let is_sealed = event.kind.is_input() && is_sealed(self.machine.program().flat(), event.block);
                self.entered.extend((is_sealed && !self.entered.contains(&event.block)).then_some(event.block));
            }
            // What a trigger has sent, or has brought to a recorded input, has its own entry.
            (Kind::Trigger, events) => {
                entry
                    .values()
                    .filter(|(port, _)| port.kind.is_input())
                    .for_each(|(port, words)| self.machine.supply(port, words));
                let inputs = events.iter().filter(|event| event.kind.is_input() && !self.recorded.contains(event));
                self.machine.stimulate(
                    &waterbear_engine::Stimulus { events: inputs.copied().collect(), values: Vec::new() },
                    observer,
                );
            }
            (Kind::Start, _) => entry.values().for_each(|(port, words)| self.set(port, words)),
            _ => {}
        }
        is_caused
    }

    /// Gives a port a value that nobody is told of.
    pub(crate) fn set(&mut self, port: Port, words: &[u64]) {
        self.machine.supply(port, words);
        self.machine.take_words(&[port], words);
    }
}
