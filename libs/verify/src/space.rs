//! Breadth-first exploration of the states that some blocks can reach.

use std::sync::Arc;

use foldhash::fast::FixedState;
use indexmap::IndexSet;
use waterbear_engine::{Machine, Observer, Program, Progress, Slice, Stimulus, Time};
use waterbear_model::{BlockId, FlatSystem, Port, PortKind};
use waterbear_st::{Elementary, Type, Value};

use crate::review::Limits;

/// The most Boolean values that the environment may choose for one event.
const MAX_FREE_VALUES: usize = 12;
/// The most steps of a run that a reason spells out.
const SHOWN_STEPS: usize = 12;

/// Something that can start a chain.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    Timer(BlockId),
    Environment(String, Stimulus),
}

impl Step {
    /// Every step that can matter to the blocks in `kept`.
    pub(crate) fn all(program: &Program, slice: &Slice, kept: &[bool]) -> Result<Vec<Step>, String> {
        let flat = program.flat();
        if let Some(block) = slice.clock_reader() {
            return Err(format!(
                "the outcome depends on the time that {} reads",
                flat.blocks.get(block.index()).map_or("an enforcer", |own| &own.name)
            ));
        }
        let mut steps: Vec<Step> = slice.timers().iter().copied().map(Step::Timer).collect();
        let unconnected = |port: &Port| {
            let input = &flat.block(port.block).inputs[port.index];
            input.parameter.is_none() && input.source.is_none() && !flat.data(*port).inner
        };
        for entry in &flat.entries {
            let events: Vec<Port> = entry.ports.iter().copied().filter(|port| kept[port.block.index()]).collect();
            let mut free: Vec<Port> = events
                .iter()
                .flat_map(|event| flat.ports_of(event.block, PortKind::Input))
                .filter(unconnected)
                .collect();
            free.dedup();
            steps.extend(Self::choices(&entry.name, events, free, program, slice)?);
        }
        for block in flat.ids().filter(|id| kept[id.index()] && flat.block(*id).ty.definition.body.is_inert()) {
            for event in flat.ports_of(block, PortKind::EventOutput) {
                if let Some(port) = flat
                    .with(event)
                    .find(|port| slice.depends_on(program, *port) && *program.type_of(*port) != Type::BOOL)
                {
                    return Err(format!(
                        "the outcome depends on {}, which the environment can set to any {}",
                        flat.port_name(port),
                        program.type_of(port)
                    ));
                }
                steps.extend(Self::choices(
                    &flat.port_name(event),
                    vec![event],
                    flat.with(event).collect(),
                    program,
                    slice,
                )?);
            }
        }
        Ok(steps)
    }

    /// The events with each combination of those `free` ports that are Boolean and matter.
    fn choices(
        name: &str,
        events: Vec<Port>,
        mut free: Vec<Port>,
        program: &Program,
        slice: &Slice,
    ) -> Result<Vec<Step>, String> {
        free.retain(|port| *program.type_of(*port) == Type::BOOL && slice.depends_on(program, *port));
        if free.len() > MAX_FREE_VALUES {
            return Err(format!("{name} can come with more than {MAX_FREE_VALUES} free Boolean values"));
        }
        let choice = |bits: u64| {
            let values =
                free.iter().enumerate().map(|(at, port)| (*port, Value::scalar(Elementary::Bool, bits >> at & 1)));
            Step::Environment(name.to_owned(), Stimulus { events: events.clone(), values: values.collect() })
        };
        Ok(if events.is_empty() { Vec::new() } else { (0..1 << free.len()).map(choice).collect() })
    }

    pub(crate) fn describe(&self, flat: &FlatSystem) -> String {
        match self {
            Step::Timer(block) => format!("{} expires", flat.block(*block).name),
            Step::Environment(name, stimulus) => stimulus
                .values
                .iter()
                .fold(name.clone(), |text, (port, value)| format!("{text} {}={value}", flat.data(*port).name)),
        }
    }
}

/// What was seen during one chain.
#[derive(Default)]
pub(crate) struct Recorder {
    senders: Vec<BlockId>,
    violated: Vec<String>,
}

impl Observer for Recorder {
    fn raised(&mut self, port: Port) {
        if self.senders.last() != Some(&port.block) {
            self.senders.push(port.block);
        }
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        self.violated.extend(violated.then(|| name.to_owned()));
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Edge {
    pub(crate) from: u32,
    pub(crate) to: u32,
    pub(crate) step: u32,
    /// A position in [`Space::senders`].
    pub(crate) senders: u32,
}

/// How a state was first reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    ColdStart,
    Present,
    /// By switching over in this state of the old configuration.
    Switch(u32),
    Step {
        from: u32,
        step: u32,
    },
}

pub(crate) struct Space<'a> {
    slice: &'a Slice,
    limits: Limits,
    machine: Machine,
    /// Each state's words, as variable-length integers.
    states: IndexSet<Box<[u8]>, FixedState>,
    pub(crate) origins: Vec<Origin>,
    /// In the order of their source states.
    pub(crate) edges: Vec<Edge>,
    /// The different sets of blocks that send in one chain.
    pub(crate) senders: IndexSet<Vec<BlockId>, FixedState>,
    /// Each goal that can be violated, with the first chain that was found to do so.
    violations: Vec<(String, Origin)>,
    bytes: usize,
}

fn encode(words: impl Iterator<Item = u64>) -> Box<[u8]> {
    let mut bytes = Vec::new();
    for mut word in words {
        while word >= 0x80 {
            bytes.push(word as u8 | 0x80);
            word >>= 7;
        }
        bytes.push(word as u8);
    }
    bytes.into()
}

fn decode(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes
        .split_inclusive(|byte| *byte < 0x80)
        .map(|word| word.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
}

impl<'a> Space<'a> {
    pub(crate) fn new(program: Arc<Program>, slice: &'a Slice, limits: Limits) -> Space<'a> {
        let (states, origins, edges, senders, violations) = Default::default();
        Space { slice, limits, machine: Machine::new(program), states, origins, edges, senders, violations, bytes: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.states.len()
    }

    /// Puts `machine` into a state.
    pub(crate) fn load(&self, state: u32, machine: &mut Machine) {
        self.slice.load(machine, decode(&self.states[state as usize]));
    }

    pub(crate) fn state_of(&mut self, state: u32, block: BlockId) -> u64 {
        self.slice.load(&mut self.machine, decode(&self.states[state as usize]));
        self.machine.state_of(block)
    }

    /// Lets the chain that `machine` has begun run to its end, and adds the state there.
    pub(crate) fn settle(
        &mut self,
        machine: &mut Machine,
        recorder: &mut Recorder,
        origin: Origin,
    ) -> Result<u32, String> {
        if machine.run(self.limits.chain, recorder) == Progress::Busy {
            return Err(format!("an event chain does not end within {} events", self.limits.chain));
        }
        for goal in recorder.violated.drain(..) {
            if !self.violations.iter().any(|(known, _)| *known == goal) {
                self.violations.push((goal, origin));
            }
        }
        let (state, new) = self.states.insert_full(encode(self.slice.store(machine)));
        if new {
            self.origins.push(origin);
            self.bytes += self.states[state].len();
        }
        if self.states.len() > self.limits.states || self.bytes + size_of_val(&self.edges[..]) > self.limits.bytes {
            return Err(format!("the search stopped at its limit, after {} states", self.states.len() - 1));
        }
        Ok(state as u32)
    }

    /// Adds the state after the cold start of one device, or of all.
    pub(crate) fn start(&mut self, device: Option<&str>) -> Result<u32, String> {
        let (mut machine, mut recorder) = (Machine::new(self.machine.program().clone()), Recorder::default());
        machine.start(device, &mut recorder);
        self.settle(&mut machine, &mut recorder, Origin::ColdStart)
    }

    /// Adds the state that a running machine is in.
    pub(crate) fn resume(&mut self, memory: Vec<u64>) -> Result<u32, String> {
        let machine = Machine::resume(self.machine.program().clone(), memory, Time(0));
        let mut machine = machine.ok_or("the device's state does not fit its configuration")?;
        self.settle(&mut machine, &mut Recorder::default(), Origin::Present)
    }

    /// The first chain that was found to violate this goal.
    pub(crate) fn violation(&self, goal: &str) -> Option<Origin> {
        self.violations.iter().find(|(name, _)| name.eq_ignore_ascii_case(goal)).map(|own| own.1)
    }

    /// Adds every state that those already here lead to.
    pub(crate) fn explore(&mut self, steps: &[Step]) -> Result<(), String> {
        let (mut machine, mut recorder) = (self.machine.clone(), Recorder::default());
        let mut from = 0;
        while (from as usize) < self.states.len() {
            for (step, action) in (0..).zip(steps) {
                // Timers come first both among the steps and in a state, where each takes one byte.
                if matches!(action, Step::Timer(_)) && self.states[from as usize][step as usize] == 0 {
                    continue;
                }
                self.load(from, &mut machine);
                recorder.senders.clear();
                match action {
                    Step::Timer(timer) => machine.expire(*timer, &mut recorder),
                    Step::Environment(_, stimulus) => machine.stimulate(stimulus, &mut recorder),
                }
                let to = self.settle(&mut machine, &mut recorder, Origin::Step { from, step })?;
                recorder.senders.sort_unstable();
                recorder.senders.dedup();
                if to != from || !recorder.senders.is_empty() {
                    let known = self.senders.get_index_of(&recorder.senders);
                    let senders = known.unwrap_or_else(|| self.senders.insert_full(recorder.senders.clone()).0) as u32;
                    self.edges.push(Edge { from, to, step, senders });
                }
            }
            from += 1;
        }
        Ok(())
    }

    /// The steps that lead up to and include `last`, and where they begin.
    pub(crate) fn path(&self, mut last: Origin) -> (Origin, Vec<u32>) {
        let mut steps = Vec::new();
        while let Origin::Step { from, step } = last {
            steps.push(step);
            last = self.origins[from as usize];
        }
        steps.reverse();
        (last, steps)
    }
}

/// The run that ends with the chain `last` after a switch, in words. Each space has its system and its steps.
pub(crate) fn tell_run([before, after]: [&Space; 2], last: Origin, systems: [(&FlatSystem, &[Step]); 2]) -> String {
    let describe = |side: usize, path: Vec<u32>| {
        let (flat, steps) = systems[side];
        path.into_iter().map(move |step| steps[step as usize].describe(flat))
    };
    let (mut start, path) = after.path(last);
    let mut words = Vec::new();
    if let Origin::Switch(state) = start {
        let (origin, path) = before.path(before.origins[state as usize]);
        words.extend(describe(0, path).chain(["the switch".to_owned()]));
        start = origin;
    }
    words.extend(describe(1, path));
    if words.len() > SHOWN_STEPS {
        let skipped = words.len() - SHOWN_STEPS;
        words.splice(..skipped, [format!("{skipped} steps")]);
    }
    words.insert(0, if start == Origin::Present { "from the present state" } else { "from a cold start" }.to_owned());
    words.join(", ")
}
