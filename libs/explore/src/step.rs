//! What can start a chain.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use waterbear_engine::{Program, Slice, Stimulus, is_clock};
use waterbear_model::{BlockId, FlatSystem, Pin, Port, PortKind};
use waterbear_st::{Elementary, Type, Value};

use crate::grounds::Obstacle;
use crate::model::{Queues, Scope};
use crate::samples::{Constants, all_words, extremes, stretches};
use crate::usage::Usage;

/// The most combinations of values that the environment may choose from for one event.
const MAX_COMBINATIONS: usize = 4096;

/// In the place of a step's position: a chain that was cut goes on.
pub const CONTINUE: u32 = u32::MAX - 1;
/// In the place of a step's position: nothing happens for a while.
pub const WAIT: u32 = u32::MAX;

/// What can start a chain in a model.
#[derive(Clone, Debug)]
pub enum Step {
    /// This timer fires.
    Timer(BlockId),
    /// The environment sends a stimulus. The text is its line of an input file, less the time.
    Environment(String, Stimulus),
}

/// A value that the environment chooses: its name in an input file, and the ports that get it.
type Free = (String, Vec<Port>);

/// Whether an input has neither a connection nor a parameter.
pub(crate) fn is_open(flat: &FlatSystem, port: Port) -> bool {
    let input = &flat.block(port.block).inputs[port.index];
    input.parameter.is_none() && input.source.is_none() && !flat.data(port).inner
}

/// The open inputs of the blocks that an entry reaches, and of its subapplication. Those that one input of a
/// subapplication leads to share its value. `outermost` has that input for each.
fn free_inputs(flat: &FlatSystem, entry: &Pin, outermost: &HashMap<Port, &Pin>) -> Vec<Free> {
    let owner = |name: &str| name.rsplit_once('.').map_or(String::new(), |parts| format!("{}.", parts.0));
    let of_subapplication = entry.ports.first().is_none_or(|port| flat.port_name(*port) != entry.name);
    let beside = flat
        .pins
        .iter()
        .take(if of_subapplication { usize::MAX } else { 0 })
        .filter(|pin| owner(&pin.name) == owner(&entry.name));
    let inputs = entry.ports.iter().flat_map(|event| flat.ports_of(event.block, PortKind::Input));
    let open = inputs
        .chain(beside.flat_map(|pin| pin.ports.iter().copied()))
        .filter(|port| port.kind == PortKind::Input && is_open(flat, *port));
    let mut free: Vec<Free> = Vec::new();
    for port in open {
        if !free.iter().any(|known| known.1.contains(&port)) {
            let (name, ports) = outermost
                .get(&port)
                .map_or_else(|| (flat.port_name(port), vec![port]), |pin| (pin.name.clone(), pin.ports.clone()));
            let short = name.strip_prefix(&owner(&entry.name)).filter(|rest| !rest.contains('.'));
            free.push((short.unwrap_or(&name).to_owned(), ports));
        }
    }
    free
}

/// The values that the environment gives each port, by its name.
pub(crate) type Tried = BTreeMap<String, Vec<Value>>;

/// Events that the environment sends together, with the values that it chooses for them.
#[derive(Clone, Debug)]
pub struct Opening {
    /// Their name in an input file.
    pub name: String,
    /// The events.
    pub events: Vec<Port>,
    /// For each value, its name in an input file and the ports that get it.
    pub free: Vec<(String, Vec<Port>)>,
}

impl Opening {
    /// The ports that get a value.
    pub fn writes(&self) -> impl Iterator<Item = Port> {
        self.free.iter().flat_map(|(_, ports)| ports.iter().copied())
    }

    /// Whether a port is sure to be true, because it says that a request which cannot go wrong went well.
    pub fn is_certain(&self, program: &Program, port: Port) -> bool {
        let mut handshakes = program.boundary().handshakes.iter();
        handshakes.any(|handshake| {
            handshake.certain && handshake.success == Some(port) && self.events == [handshake.confirmation]
        })
    }

    /// The step that has these values, one for each of `free`.
    pub fn step(&self, values: Vec<Value>) -> Step {
        let mut line = self.name.clone();
        let mut stimulus = Stimulus { events: self.events.clone(), values: Vec::new() };
        for ((label, ports), value) in self.free.iter().zip(values) {
            line += &format!(" {label}={value}");
            stimulus.values.extend(ports.iter().map(|port| (*port, value.clone())));
        }
        Step::Environment(line, stimulus)
    }
}

/// What chooses the steps of a model.
pub(crate) struct Environment<'a> {
    pub(crate) program: &'a Program,
    pub(crate) slice: &'a Slice,
    pub(crate) scope: &'a Scope,
    pub(crate) queues: Queues,
    pub(crate) timed: bool,
    /// The confirmations that nothing hears.
    pub(crate) unheard: &'a BTreeSet<Port>,
}

#[derive(Default)]
pub(crate) struct Repertoire {
    /// The slice's timers come first, in their order.
    pub(crate) steps: Vec<Step>,
    pub(crate) openings: Vec<Opening>,
    pub(crate) tried: Tried,
    /// A port whose values in the steps do not stand for all.
    pub(crate) sampled: Option<Obstacle>,
}

impl Environment<'_> {
    /// Every step that can matter to the scope's blocks.
    pub(crate) fn repertoire(&self) -> Result<Repertoire, Obstacle> {
        let (flat, scope, mut found) = (self.program.flat(), self.scope, Repertoire::default());
        if let Some(block) = self.slice.clock_reader() {
            let name = flat.blocks.get(block.index()).map_or("a monitor or an enforcer", |instance| &instance.name);
            return Err(Obstacle::Clock(name.to_owned()));
        }
        let mut offers = Vec::new();
        found.steps.extend(self.slice.timers.iter().copied().map(Step::Timer));
        if !scope.alone {
            offers.extend(self.entries());
            offers.extend(self.signals().map(|event| self.sending(event)));
        }
        offers.extend(scope.unruly.iter().map(|event| self.sending(*event)));
        if scope.leaves_values_open {
            found.openings = offers.drain(..).filter_map(|offer| self.narrowed(offer)).collect();
        }
        let free = offers.iter().flat_map(Opening::writes);
        let outside: Vec<Port> = free.chain(scope.extra.iter().flat_map(Step::writes)).collect();
        let mut usage = None;
        for offer in offers {
            let mut domains = Vec::new();
            for (label, ports) in &offer.free {
                let varied = |port: &&Port| self.matters(**port) || scope.tried.contains_key(&flat.port_name(**port));
                let mut ports: Vec<Port> = ports.iter().filter(varied).copied().collect();
                let Some(ty) = ports.first().map(|first| self.program.type_of(*first)) else { continue };
                ports.retain(|port| self.program.type_of(*port) == ty);
                let mut words = BTreeSet::new();
                for port in &ports {
                    let lens = &scope.lens;
                    let read = || Usage::new(self.program, self.slice, &lens.atoms, self.timed, &outside);
                    let (offered, exhaustive) = self.domain(*port, &offer, || &*usage.get_or_insert_with(read))?;
                    let known = scope.tried.get(&flat.port_name(*port)).into_iter().flatten();
                    words.extend(
                        offered.into_iter().chain(known.filter(|value| value.ty == *ty).map(|value| value.words[0])),
                    );
                    found.sampled = found.sampled.take().or((!exhaustive).then(|| self.obstacle(*port)));
                }
                let values: Vec<Value> =
                    words.into_iter().map(|word| Value { ty: ty.clone(), words: vec![word] }).collect();
                if !values.is_empty() {
                    found.tried.extend(ports.iter().map(|port| (flat.port_name(*port), values.clone())));
                    domains.push((label, ports, values));
                }
            }
            found.steps.extend(combinations(&offer, &domains)?);
        }
        found.steps.extend(self.set_up().chain(scope.extra.iter().cloned()));
        Ok(found)
    }

    /// An offer with only the values that matter, unless that leaves nothing of it.
    fn narrowed(&self, mut offer: Opening) -> Option<Opening> {
        offer.free.retain_mut(|(_, ports)| {
            ports.retain(|port| self.matters(*port));
            let Some(ty) = ports.first().map(|first| self.program.type_of(*first)) else { return false };
            ports.retain(|port| self.program.type_of(*port) == ty);
            true
        });
        (!offer.events.is_empty() || !offer.free.is_empty()).then_some(offer)
    }

    /// The input events that have no connection.
    fn entries(&self) -> Vec<Opening> {
        let flat = self.program.flat();
        let mut pins: Vec<&Pin> = flat.pins.iter().collect();
        pins.sort_by_key(|pin| std::cmp::Reverse(pin.name.matches('.').count()));
        let outermost = pins.into_iter().flat_map(|pin| pin.ports.iter().map(move |port| (*port, pin))).collect();
        let offer = |entry: &Pin| Opening {
            name: entry.name.clone(),
            events: entry.ports.iter().copied().filter(|port| self.scope.kept[port.block.index()]).collect(),
            free: free_inputs(flat, entry, &outermost),
        };
        flat.entries.iter().filter(|_| !self.program.boundary().sealed).map(offer).collect()
    }

    /// The scenario's set-up, as far as it leads to the scope's blocks.
    fn set_up(&self) -> impl Iterator<Item = Step> {
        let (flat, set_up) = (self.program.flat(), &self.program.boundary().set_up);
        let matters = |event: &Port| !self.scope.alone && self.scope.kept[event.block.index()];
        set_up.iter().flat_map(move |stimulus| {
            stimulus.events.iter().copied().filter(matters).map(move |event| {
                let assign = |line, (port, value): &(Port, Value)| format!("{line} {}={value}", flat.port_name(*port));
                let line = stimulus.values.iter().fold(flat.port_name(event), assign);
                Step::Environment(line, Stimulus { events: vec![event], values: stimulus.values.clone() })
            })
        })
    }

    /// The output events of the blocks without behaviour, except those that a channel brings.
    fn signals(&self) -> impl Iterator<Item = Port> {
        let (flat, channels) = (self.program.flat(), &self.program.boundary().channels);
        let is_joined = |event: &Port| {
            self.queues != Queues::Absent && channels.iter().any(|channel| channel.subscriber.event == *event)
        };
        let inert =
            flat.ids().filter(|id| self.scope.kept[id.index()] && flat.block(*id).ty.definition.body.is_inert());
        let events = inert.flat_map(|block| flat.ports_of(block, PortKind::EventOutput));
        let silent = &self.program.boundary().silent;
        events.filter(move |event| !is_joined(event) && !self.unheard.contains(event) && !silent.contains(event))
    }

    fn sending(&self, event: Port) -> Opening {
        let flat = self.program.flat();
        let free = flat.with(event).map(|port| (flat.data(port).name.clone(), vec![port]));
        Opening { name: flat.port_name(event), events: vec![event], free: free.collect() }
    }

    fn matters(&self, port: Port) -> bool {
        self.slice.depends_on(self.program, port)
    }

    fn obstacle(&self, port: Port) -> Obstacle {
        Obstacle::Number { port: self.program.flat().port_name(port), ty: self.program.type_of(port).to_string() }
    }

    /// The words that the environment gives a port, and whether they stand for all that it can give.
    fn domain<'a>(
        &self,
        port: Port,
        offer: &Opening,
        usage: impl FnOnce() -> &'a Usage<'a>,
    ) -> Result<(BTreeSet<u64>, bool), Obstacle> {
        let ty = self.program.type_of(port);
        let is_certain = || offer.is_certain(self.program, port);
        Ok(match ty {
            Type::Elementary(Elementary::Bool) if self.queues != Queues::Absent && is_certain() => ([1].into(), true),
            Type::Elementary(Elementary::Bool) => ([0, 1].into(), true),
            _ if !self.matters(port) => (BTreeSet::new(), true),
            _ if self.scope.booleans_only && port.kind.is_input() => (BTreeSet::new(), true),
            _ if self.scope.booleans_only => return Err(self.obstacle(port)),
            Type::Enum(enumeration) => ((0..enumeration.values.len() as u64).collect(), true),
            Type::Elementary(elementary) => match (usage().thresholds(port), all_words(*elementary)) {
                ((thresholds, true), _) => (stretches(*elementary, &thresholds), true),
                (_, Some(all)) if offer.free.len() <= 2 => (all, true),
                _ => (self.samples(ty).into_iter().chain(extremes(*elementary)).collect(), false),
            },
            _ => (BTreeSet::new(), false),
        })
    }

    /// Words around every constant in the code that runs.
    fn samples(&self, ty: &Type) -> Vec<u64> {
        let (program, Scope { kept, alone, lens, .. }) = (self.program, self.scope);
        let mut constants = Constants::attached(program, |_| true);
        program.flat().ids().filter(|id| kept[id.index()] && !alone).for_each(|id| constants.block(program, id));
        constants.property(&lens.atoms);
        constants.domain(ty).into_iter().flatten().map(|value| value.words[0]).collect()
    }
}

/// An offer with each combination of values. Each domain has a label, the ports that get a value, and the values.
fn combinations(offer: &Opening, domains: &[(&String, Vec<Port>, Vec<Value>)]) -> Result<Vec<Step>, Obstacle> {
    let Opening { name, events, .. } = offer;
    let mut choices = vec![(name.clone(), Stimulus { events: events.clone(), values: Vec::new() })];
    for (label, ports, domain) in domains {
        if choices.len() * domain.len() > MAX_COMBINATIONS {
            return Err(format!("{name} can come with more than {MAX_COMBINATIONS} combinations of values").into());
        }
        let extend = |(line, stimulus): &(String, Stimulus), value: &Value| {
            let mut stimulus = stimulus.clone();
            stimulus.values.extend(ports.iter().map(|port| (*port, value.clone())));
            (format!("{line} {label}={value}"), stimulus)
        };
        choices = domain.iter().flat_map(|value| choices.iter().map(|choice| extend(choice, value))).collect();
    }
    choices.retain(|choice| choice.1 != Stimulus::default());
    Ok(choices.into_iter().map(|(line, stimulus)| Step::Environment(line, stimulus)).collect())
}

impl Step {
    /// A block sends one event, with values of its own outputs.
    pub fn sending(flat: &FlatSystem, stimulus: Stimulus) -> Step {
        let value = |line, (port, value): &(Port, Value)| format!("{line} {}={value}", flat.data(*port).name);
        Step::Environment(stimulus.values.iter().fold(flat.port_name(stimulus.events[0]), value), stimulus)
    }

    /// The step in words.
    pub fn describe(&self, flat: &FlatSystem) -> String {
        match self {
            Step::Timer(timer) if is_clock(*timer) => "a clock expires".to_owned(),
            Step::Timer(block) => format!("{} expires", flat.block(*block).name),
            Step::Environment(line, _) => line.clone(),
        }
    }

    /// The events that the environment sends in this step. A timer's step has none.
    pub fn events(&self) -> &[Port] {
        if let Step::Environment(_, stimulus) = self { &stimulus.events } else { &[] }
    }

    /// The ports that it gives a value.
    pub fn writes(&self) -> impl Iterator<Item = Port> {
        let values = if let Step::Environment(_, stimulus) = self { &stimulus.values[..] } else { &[] };
        values.iter().map(|assignment| assignment.0)
    }
}
