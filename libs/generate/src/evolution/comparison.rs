//! Runs two versions of a plant side by side, together with each interaction's progress.

use std::collections::BTreeSet;

use indexmap::IndexSet;
use waterbear_model::{Code, Diagnostic, FlatSystem, Location, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_verify::{Command, Reaction, Reactor, Step};

use super::refusal;
use super::specification::{Specification, difference};

const MAX_STATES: usize = 200_000;

/// How an interaction goes in the old version.
#[derive(Clone, Default)]
pub(super) struct Sighting {
    /// The state before its last sensor event and the reaction to that, the first time that it was completed.
    pub(super) first: Option<(Vec<u8>, Reaction)>,
    /// The events that are sent once whenever it is completed, in order.
    always: Vec<Port>,
    otherwise: BTreeSet<Port>,
}

impl Sighting {
    /// The events that say that it has just been completed.
    pub(super) fn signs(&self) -> impl DoubleEndedIterator<Item = Port> {
        self.always.iter().copied().filter(|event| !self.otherwise.contains(event))
    }

    fn note(&mut self, completed: bool, state: &[u8], reaction: &Reaction) {
        if !completed {
            return self.otherwise.extend(&reaction.sent);
        } else if self.first.is_none() {
            (self.first, self.always) = (Some((state.to_vec(), reaction.clone())), reaction.sent.clone());
        }
        self.always.retain(|event| reaction.sent.iter().filter(|sent| *sent == event).count() == 1);
    }
}

pub(super) struct Survey<'a> {
    pub(super) plant: &'a Plant,
    pub(super) specification: &'a Specification,
    pub(super) old: Reactor,
    actuators: Vec<Port>,
    sensed: Vec<Port>,
    steps: Vec<Step>,
    pub(super) sightings: Vec<Sighting>,
}

fn limit(reason: String) -> Diagnostic {
    Diagnostic::new(Code::Limit, &Location::default(), format!("the plant's states cannot be compared: {reason}"))
}

pub(super) fn describe(flat: &FlatSystem, commands: &[Command]) -> String {
    let one = |Command { input, values }: &Command| {
        values
            .iter()
            .fold(flat.short_name(*input), |text, (port, value)| format!("{text} {}={value}", flat.data(*port).name))
    };
    if commands.is_empty() { "nothing".to_owned() } else { commands.iter().map(one).collect::<Vec<_>>().join("; ") }
}

/// The connected input events of the blocks that the specification commands, that have no behaviour, or that pass no
/// event on.
fn actuators(flat: &FlatSystem, specification: &Specification) -> Vec<Port> {
    let named =
        || specification.interactions.iter().flat_map(|interaction| &interaction.commands).map(|command| command.input);
    let is_actuator = |input: &Port| {
        let block = flat.block(input.block);
        let mut outputs = flat.ports_of(input.block, PortKind::EventOutput).filter(|output| !flat.event(*output).inner);
        let acts = block.ty.definition.body.is_inert() || outputs.all(|output| block.targets[output.index].is_empty());
        !block.enclosed && !flat.event(*input).inner && (acts || named().any(|actuator| actuator.block == input.block))
    };
    let connected = flat.blocks.iter().flat_map(|block| block.targets.iter().flatten().copied());
    connected.filter(is_actuator).chain(named()).collect::<BTreeSet<Port>>().into_iter().collect()
}

impl<'a> Survey<'a> {
    pub(super) fn new(plant: &'a Plant, specification: &'a Specification) -> Result<Survey<'a>, Diagnostic> {
        let (flat, stimuli) =
            (plant.flat(), || specification.interactions.iter().flat_map(|interaction| &interaction.sensed));
        let sensed: Vec<Port> = stimuli()
            .flat_map(|stimulus| {
                stimulus.events.iter().copied().chain(stimulus.values.iter().map(|assignment| assignment.0))
            })
            .collect();
        let actuators = actuators(flat, specification);
        let old = Reactor::new(&plant.program, &actuators, &sensed).map_err(limit)?;
        let (steps, sightings) = (old.steps().to_vec(), vec![Sighting::default(); specification.interactions.len()]);
        let mut survey = Survey { plant, specification, old, actuators, sensed, steps, sightings };
        survey.explore(None)?;
        match specification.interactions.iter().zip(&survey.sightings).find(|surveyed| surveyed.1.first.is_none()) {
            Some((unseen, _)) => Err(Diagnostic::new(
                Code::Interaction,
                &unseen.at,
                "the environment cannot send these sensor events",
            )
            .help("name the events of a block without behaviour, or unconnected input events, with Boolean values")),
            None => Ok(survey),
        }
    }

    /// That `evolved` has each interaction, and otherwise gives the old version's commands. Gives the number of states.
    pub(super) fn compare(&mut self, evolved: &Plant) -> Result<usize, Diagnostic> {
        self.explore(Some(&mut Reactor::new(&evolved.program, &self.actuators, &self.sensed).map_err(limit)?))
    }

    /// Without a new version, it fills in the sightings.
    fn explore(&mut self, mut new: Option<&mut Reactor>) -> Result<usize, Diagnostic> {
        let (interactions, flat) = (&self.specification.interactions, self.plant.flat());
        let progress: Vec<u32> = interactions.iter().map(|interaction| interaction.start(self.plant)).collect();
        let (mut states, mut parents) =
            (IndexSet::<(Vec<u8>, Vec<u8>, Vec<u32>)>::new(), Vec::<Option<(usize, usize)>>::new());
        // A state and a step to take from it, or at first the cold start.
        let mut next = None;
        loop {
            let (before, step) = next.map(|(from, step): (usize, usize)| (&states[from], &self.steps[step])).unzip();
            let react = |reactor: &mut Reactor, state: Option<&Vec<u8>>| match state.zip(step) {
                Some((state, step)) => reactor.react(state, step).map_err(limit),
                None => reactor.start().map_err(limit),
            };
            let old = react(&mut self.old, before.map(|joint| &joint.0))?;
            let evolved = new.as_mut().map(|reactor| react(reactor, before.map(|joint| &joint.1))).transpose()?;
            let earlier = interactions.iter().zip(before.map_or(&progress, |joint| &joint.2));
            let (later, completed): (Vec<u32>, Vec<bool>) = earlier
                .map(|(interaction, at)| step.map_or((*at, false), |step| interaction.advance(*at, step)))
                .unzip();
            let due = interactions
                .iter()
                .zip(&completed)
                .filter(|outcome| *outcome.1)
                .map(|outcome| outcome.0)
                .max_by_key(|interaction| interaction.sensed.len());
            let wanted = due.map_or(&old.commands, |interaction| &interaction.commands);
            match &evolved {
                None => self
                    .sightings
                    .iter_mut()
                    .zip(completed)
                    .for_each(|(sighting, done)| sighting.note(done, before.map_or(&[], |joint| &joint.0), &old)),
                Some(evolved) if difference(&evolved.commands, wanted).iter().all(Vec::is_empty) => {}
                Some(evolved) => {
                    let mut run: Vec<String> = std::iter::successors(next, |taken| parents[taken.0])
                        .map(|taken| self.steps[taken.1].describe(flat))
                        .collect();
                    run.push("the cold start".to_owned());
                    run.reverse();
                    let (run, found, wanted) =
                        (run.join(", "), describe(flat, &evolved.commands), describe(flat, wanted));
                    let message = format!(
                        "no change was found: with the likeliest, after {run}, the actuators get {found}, and not {wanted}"
                    );
                    return Err(refusal(&due.map(|interaction| interaction.at.clone()).unwrap_or_default(), message));
                }
            }
            if states.insert((old.state, evolved.map(|reaction| reaction.state).unwrap_or_default(), later)) {
                parents.push(next);
            }
            next = match next {
                _ if states.len() > MAX_STATES => return Err(limit(format!("there are more than {MAX_STATES}"))),
                Some((from, step)) if step + 1 < self.steps.len() => Some((from, step + 1)),
                _ => Some((next.map_or(0, |taken| taken.0 + 1), 0))
                    .filter(|taken| taken.0 < states.len() && !self.steps.is_empty()),
            };
            if next.is_none() {
                return Ok(states.len());
            }
        }
    }
}
