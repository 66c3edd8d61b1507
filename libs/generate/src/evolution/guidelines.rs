//! Works out which connections must go and come, and which blocks must tell their receivers apart.
//!
//! A driver is a block's output event that reaches actuators. A cause is a connection to that block which makes it
//! send.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_engine::Stimulus;
use waterbear_model::{BlockId, BlockType, Diagnostic, FlatSystem, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_verify::{Command, Step};

use super::comparison::{Survey, describe};
use super::refusal;
use super::specification::{difference, fits};
use super::splitting::Split;

/// A block, and the name of one of its events, which may be a new one.
pub type End = (BlockId, String);

/// One change that an evolution makes to a project.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Guideline {
    /// Removes the connection from this output event to this input event.
    Remove(End, End),
    /// Creates a connection from this output event to this input event.
    Create(End, End),
    /// The block gets the type of this name.
    Modify(BlockId, String),
}

/// From an output event to an input event.
type Connection = (Port, Port);

#[derive(Default)]
pub(super) struct Changes {
    removed: BTreeSet<Connection>,
    created: BTreeSet<Connection>,
    /// For each driver: the causes that change, each with the receivers that it is to reach.
    drivers: BTreeMap<Port, BTreeMap<Connection, Vec<Port>>>,
}

fn receivers(flat: &FlatSystem, event: Port) -> &[Port] {
    &flat.block(event.block).targets[event.index]
}

fn connections(flat: &FlatSystem) -> impl Iterator<Item = Connection> {
    let events = flat.ids().flat_map(|id| flat.ports_of(id, PortKind::EventOutput));
    events.flat_map(|from| receivers(flat, from).iter().map(move |to| (from, *to)))
}

fn end(flat: &FlatSystem, port: Port) -> End {
    (port.block, flat.event(port).name.clone())
}

impl Changes {
    pub(super) fn new(survey: &mut Survey) -> Result<Changes, Diagnostic> {
        let mut changes = Changes::default();
        (0..survey.sightings.len()).try_for_each(|at| changes.add(survey, at)).map(|()| changes)
    }

    fn add(&mut self, survey: &mut Survey, at: usize) -> Result<(), Diagnostic> {
        let (flat, interaction, sighting) =
            (survey.plant.flat(), &survey.specification.interactions[at], survey.sightings[at].clone());
        let (state, reaction) = sighting.first.clone().unwrap_or_default();
        let [surplus, missing] = difference(&reaction.commands, &interaction.commands);
        let has_data = |command: &&Command| flat.with(command.input).next().is_some();
        let senders = |input: Port| {
            connections(flat).filter(move |connection| connection.1 == input).map(|connection| connection.0)
        };
        let used = |command: &Command| senders(command.input).find(|event| reaction.sent.contains(event));
        let driver = |command: &Command| used(command).or_else(|| senders(command.input).next());
        let drivers: BTreeSet<Port> = surplus.iter().chain(&missing).filter(has_data).filter_map(driver).collect();
        let sign = || {
            let apart = |event: &Port| drivers.iter().all(|driver| driver.block != event.block);
            let last = sighting.signs().filter(apart).rfind(|event| !receivers(flat, *event).is_empty());
            last.or_else(|| sighting.signs().rfind(apart)).ok_or_else(|| {
                refusal(&interaction.at, "no event tells these sensor events from others".to_owned())
                    .help("add a block that detects them")
            })
        };
        self.removed.extend(
            surplus
                .iter()
                .filter(|command| !has_data(command))
                .filter_map(|command| Some((used(command)?, command.input))),
        );
        for command in missing.iter().filter(|command| !has_data(command) || driver(command).is_none()) {
            self.created.insert((sign()?, command.input));
        }
        for event in &drivers {
            let causes: Vec<Connection> = connections(flat)
                .filter(|connection| connection.1.block == event.block && reaction.sent.contains(&connection.0))
                .collect();
            let mut wanted: Vec<Command> = interaction
                .commands
                .iter()
                .filter(|command| receivers(flat, *event).contains(&command.input))
                .cloned()
                .collect();
            let wishes = self.drivers.entry(*event).or_default();
            wishes.extend(causes.iter().filter(|_| reaction.sent.contains(event)).map(|cause| (*cause, Vec::new())));
            // Each of the block's input events is tried, those that come anyway first.
            for input in causes.iter().map(|cause| cause.1).chain(flat.ports_of(event.block, PortKind::EventInput)) {
                let cause = causes.iter().find(|cause| cause.1 == input);
                let trial = Step::Environment(String::new(), Stimulus { events: vec![input], values: Vec::new() });
                let given = cause.map_or_else(
                    || survey.old.react(&state, &trial).unwrap_or_default().commands,
                    |_| reaction.commands.clone(),
                );
                let served: Vec<Port> = wanted
                    .extract_if(.., |command| given.iter().any(|given| fits(given, command)))
                    .map(|command| command.input)
                    .collect();
                if !served.is_empty() {
                    wishes.insert(cause.copied().map_or_else(|| sign().map(|from| (from, input)), Ok)?, served);
                }
            }
            if !wanted.is_empty() {
                let name = &flat.block(event.block).name;
                return Err(refusal(
                    &interaction.at,
                    format!("no event makes {name} send {} at that point", describe(flat, &wanted)),
                ));
            }
        }
        Ok(())
    }

    /// Also gives the new types. Unless `thorough`, a modified block keeps the old connections that do no harm.
    pub(super) fn guidelines(
        &self,
        plant: &Plant,
        thorough: bool,
    ) -> Result<(Vec<Guideline>, Vec<BlockType>), Diagnostic> {
        let (flat, mut types) = (plant.flat(), Vec::new());
        let ends = |(from, to): &Connection| (end(flat, *from), end(flat, *to));
        let [mut removed, mut created] =
            [&self.removed, &self.created].map(|connections| connections.iter().map(ends).collect::<Vec<_>>());
        let mut modified = Vec::new();
        for (event, wishes) in &self.drivers {
            let (all, exists) = (receivers(flat, *event), |connection: &Connection| {
                receivers(flat, connection.0).contains(&connection.1)
            });
            let whole = |served: &Vec<Port>| all.iter().all(|receiver| served.contains(receiver));
            let curtailed = wishes.iter().filter(|(cause, served)| exists(cause) && !whole(served)).map(|wish| *wish.0);
            if wishes.values().all(|served| served.is_empty() || whole(served)) {
                removed.extend(curtailed.map(|cause| ends(&cause)));
                created.extend(wishes.keys().filter(|cause| !exists(cause)).map(ends));
                continue;
            }
            let mut causes: BTreeMap<Connection, Vec<Port>> = connections(flat)
                .filter(|connection| connection.1.block == event.block)
                .map(|connection| (connection, all.to_vec()))
                .collect();
            removed.extend(if thorough {
                causes.keys().map(ends).collect::<Vec<_>>()
            } else {
                curtailed.map(|cause| ends(&cause)).collect()
            });
            removed.extend(all.iter().map(|to| ends(&(*event, *to))));
            causes.extend(wishes.clone());
            let mut split = Split::new(plant, *event, all)?;
            let mut causes: Vec<_> = causes.into_iter().filter(|cause| !cause.1.is_empty()).collect();
            causes.sort_by_key(|((from, to), _)| (to.index, *from));
            created.extend(
                causes
                    .iter()
                    .map(|((from, to), served)| (end(flat, *from), (event.block, split.add_input(*to, served)))),
            );
            created.extend(
                all.iter().zip(&split.outputs).map(|(to, name)| ((event.block, name.1.clone()), end(flat, *to))),
            );
            let ty = split.finish(&types)?;
            modified.push(Guideline::Modify(event.block, ty.name.clone()));
            types.push(ty);
        }
        let (removed, created) = (
            removed.into_iter().map(|connection| Guideline::Remove(connection.0, connection.1)),
            created.into_iter().map(|connection| Guideline::Create(connection.0, connection.1)),
        );
        Ok((removed.chain(created).chain(modified).collect(), types))
    }
}
