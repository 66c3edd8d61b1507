//! Asks the model about the pins, and adds what the structure hints at.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use waterbear_enforce::Goal;
use waterbear_model::{BlockId, Manifest, Port};
use waterbear_plant::Plant;

use crate::demand::{Candidate, Demand, Literal, table_text, times};
use crate::hints::exclusion_hint;
use crate::pairs::Seen;
use crate::watchlist::Watchlist;

/// Says of each goal whether the model keeps it, or nothing if that is unknown.
pub type Prover<'a> = &'a mut dyn FnMut(&[Goal]) -> Vec<Option<bool>>;

/// The model is asked about at most so many pairs that no recording or name points to.
const MAX_QUESTIONS: usize = 150;

pub(crate) fn bind(plant: &Plant, demand: &Demand, name: &str) -> Option<Goal> {
    let manifest = Manifest::parse(&table_text(&demand.table(plant, name)), "suggestion").ok()?;
    Goal::bind(manifest.goals.first()?, &manifest, &plant.program, plant.library()).ok()
}

/// The two literals that a demand keeps from ever being true together.
pub(crate) fn forbidden(demand: &Demand) -> Option<[Literal; 2]> {
    let mut pair = match demand {
        Demand::Exclusive { members, .. } => [(members[0], true), (members[1], true)],
        Demand::Never { literals, lasting: None } => literals[..].try_into().ok()?,
        _ => return None,
    };
    pair.sort();
    Some(pair)
}

/// The blocks whose events and values can reach a block, each with its distance.
fn upstream(sources: &[Vec<BlockId>], block: BlockId) -> BTreeMap<BlockId, usize> {
    let (mut reached, mut layer) = (BTreeMap::from([(block, 0)]), vec![block]);
    for distance in 1.. {
        let next =
            layer.iter().flat_map(|block| &sources[block.index()]).filter(|source| !reached.contains_key(source));
        layer = Vec::from_iter(BTreeSet::from_iter(next.copied()));
        if layer.is_empty() {
            break;
        }
        reached.extend(layer.iter().map(|block| (*block, distance)));
    }
    reached
}

/// The pairs that the wiring could keep apart, the nearest first: commands with a common source, and a command with a sensor
/// that can reach it.
fn wired_pairs(plant: &Plant, list: &Watchlist) -> Vec<Demand> {
    let (flat, mut found) = (plant.flat(), Vec::new());
    let mut sources = Vec::from_iter(flat.blocks.iter().map(|block| {
        Vec::from_iter(block.inputs.iter().flat_map(|input| &input.source).map(|source| source.output.block))
    }));
    for (id, block) in flat.ids().zip(&flat.blocks) {
        // The chain that starts all blocks says nothing about them.
        let wires = block
            .targets
            .iter()
            .flatten()
            .filter(|target| !flat.event(**target).name.to_uppercase().starts_with("INIT"));
        wires.for_each(|target| sources[target.block.index()].push(id));
    }
    let cones = Vec::from_iter(list.commands.iter().map(|command| upstream(&sources, command.block)));
    for (at, (command, cone)) in list.commands.iter().zip(&cones).enumerate() {
        for (other, other_cone) in list.commands.iter().zip(&cones).skip(at + 1) {
            let distance = cone.iter().filter_map(|(block, distance)| Some(distance + other_cone.get(block)?)).min();
            found.extend(
                distance.map(|distance| (distance, Demand::Exclusive { members: vec![*command, *other], gap: None })),
            );
        }
        for (sensor, distance) in list.sensors.iter().filter_map(|sensor| Some((*sensor, cone.get(&sensor.block)?))) {
            let permissive =
                |value| Demand::Switch { signal: *command, needs: vec![(sensor, value)], min_off: None, min_on: None };
            found.extend([true, false].map(|value| (2 * distance, permissive(value))));
        }
    }
    found.sort_by_key(|(distance, _)| *distance);
    found.into_iter().map(|(_, demand)| demand).take(MAX_QUESTIONS).collect()
}

/// How often the recordings have tested an exclusion or a permissive. `None` if one has refuted it.
fn tests(seen: &[Seen], demand: &Demand) -> Option<u64> {
    let test = |seen: &Seen| match (demand, forbidden(demand)) {
        (_, Some(pair)) if let [Some(a), Some(b)] = pair.map(|literal| seen.number_of(literal)) => {
            seen.experience.longest_together(a, b).is_none().then(|| seen.entries(a) + seen.entries(b))
        }
        (Demand::Switch { signal, needs, .. }, _)
            if let (Some(rise), Some(needed)) = (seen.number_of((*signal, true)), seen.number_of(needs[0])) =>
        {
            seen.experience.flags[rise / 2].at_rises.has(needed).then(|| seen.entries(rise))
        }
        _ => Some(0),
    };
    seen.iter().map(test).sum()
}

fn ask(plant: &Plant, demands: &[&Demand], prove: Prover) -> Vec<Option<bool>> {
    let bound =
        Vec::from_iter(demands.iter().enumerate().map(|(at, demand)| bind(plant, demand, &format!("question {at}"))));
    let mut answers = prove(&Vec::from_iter(bound.iter().flatten().cloned())).into_iter();
    bound.iter().map(|goal| goal.as_ref().and_then(|_| answers.next()?)).collect()
}

/// The commands of these that can be switched on at all. Of any other, an exclusion says nothing.
fn live_commands(plant: &Plant, seen: &[Seen], commands: BTreeSet<Port>, prove: Prover) -> HashSet<Port> {
    let has_risen =
        |port: &Port| seen.iter().any(|seen| seen.number_of((*port, true)).is_some_and(|rise| seen.entries(rise) > 0));
    let (risen, unseen): (Vec<Port>, Vec<Port>) = commands.into_iter().partition(has_risen);
    let demands =
        Vec::from_iter(unseen.iter().map(|port| Demand::Never { literals: vec![(*port, true)], lasting: None }));
    let answers = ask(plant, &Vec::from_iter(&demands), prove);
    unseen
        .into_iter()
        .zip(answers)
        .filter(|(_, is_dead)| *is_dead == Some(false))
        .map(|(port, _)| port)
        .chain(risen)
        .collect()
}

/// Adds the exclusions and permissives that the model proves or the structure hints at, and that no recording refutes. It
/// notes what the model says of the exclusions that are there.
pub(crate) fn add_proved_and_hinted(plant: &Plant, seen: &[Seen], candidates: &mut Vec<Candidate>, prove: Prover) {
    let (list, recorded) = (Watchlist::of(plant, |_| true), candidates.len());
    let pairs = list
        .commands
        .iter()
        .enumerate()
        .flat_map(|(at, one)| list.commands[at + 1..].iter().map(move |other| [*one, *other]));
    let hint =
        |[one, other]: [Port; 2]| exclusion_hint(plant, [one, other]).or_else(|| exclusion_hint(plant, [other, one]));
    let hinted =
        pairs.filter_map(|pair| Some((Demand::Exclusive { members: pair.to_vec(), gap: None }, Some(hint(pair)?))));
    for (demand, hint) in
        Vec::from_iter(hinted).into_iter().chain(wired_pairs(plant, &list).into_iter().map(|demand| (demand, None)))
    {
        let Some(tests) = tests(seen, &demand) else { continue };
        let is_same =
            |known: &Candidate| forbidden(&demand).is_some() && forbidden(&known.demand) == forbidden(&demand);
        let at = candidates.iter().position(is_same).unwrap_or_else(|| {
            let tested = if tests == 0 {
                "No recording has tested it.".to_owned()
            } else {
                format!("Tested {}, and never violated.", times(tests))
            };
            candidates.push(Candidate::new(demand, tests, vec![tested]));
            candidates.len() - 1
        });
        candidates[at].is_hinted |= hint.is_some();
        candidates[at].evidence.extend(hint);
    }
    let asked = Vec::from_iter(
        (0..candidates.len()).filter(|at| *at >= recorded || forbidden(&candidates[*at].demand).is_some()),
    );
    let answers = ask(plant, &Vec::from_iter(asked.iter().map(|at| &candidates[*at].demand)), prove);
    asked.into_iter().zip(answers).for_each(|(at, answer)| candidates[at].is_proved = answer);
    let added = candidates.split_off(recorded);
    let proved = added
        .iter()
        .filter(|candidate| candidate.is_proved == Some(true))
        .flat_map(|candidate| candidate.demand.ports());
    let live = live_commands(plant, seen, proved.collect(), prove);
    let has_both_risen = |candidate: &Candidate| {
        let rises = |seen: &Seen| {
            candidate
                .demand
                .ports()
                .iter()
                .map(|port| seen.number_of((*port, true)).map_or(0, |rise| seen.entries(rise)))
                .min()
        };
        seen.iter().all(|seen| seen.experience.steps == 0) || seen.iter().any(|seen| rises(seen) >= Some(3))
    };
    candidates.extend(added.into_iter().filter(|candidate| match candidate.is_proved {
        Some(true) => candidate.demand.ports().iter().all(|port| live.contains(port)),
        // Where there are recordings, a name alone is not enough.
        _ => candidate.is_hinted && has_both_risen(candidate),
    }));
}
