//! What can be proved on a circuit: that something never happens.

use waterbear_circuit::{Aig, Lit};
use waterbear_enforce::Goal;
use waterbear_engine::{Program, Role};
use waterbear_explore::{Atom, Obstacle};
use waterbear_model::{BlockId, PortKind};
use waterbear_plant::Plant;
use waterbear_translate::Translation;

use crate::check::Question;
use crate::logic::{Formula, Property};

#[derive(Clone)]
pub(crate) enum Claim<'a> {
    /// A formula on the values of ports holds at every step.
    Invariant(Box<Property>),
    /// The goal's monitor never raises its alarm.
    Quiet(&'a Goal),
}

fn gates(formula: &Formula, atoms: &[Lit], aig: &mut Aig) -> Lit {
    let operands = Vec::from_iter(formula.operands().iter().map(|operand| gates(operand, atoms, aig)));
    match formula {
        Formula::Atom(atom, value) => atoms[*atom].equals(*value),
        Formula::And(_) => aig.all(operands),
        Formula::Or(_) => aig.any(operands),
        _ => (*formula == Formula::Constant(true)).into(),
    }
}

fn monitor(program: &Program, goal: &Goal) -> Option<usize> {
    program.attachments().position(|attachment| attachment.role == Role::Monitor && attachment.name == goal.name)
}

impl<'a> Claim<'a> {
    /// `None` unless the property is an invariant that reads only what is sent or sampled.
    pub(crate) fn of_property(property: &Property, program: &Program) -> Option<Claim<'a>> {
        let flat = program.flat();
        let is_port = |block: BlockId, address: u32| {
            let mut ports = flat.ports_of(block, PortKind::Output).chain(flat.ports_of(block, PortKind::Input));
            ports.any(|port| program.address(port) == address && flat.carriers(port).next().is_some())
        };
        let is_plain = property.invariant().is_some()
            && property.atoms.items.iter().all(|atom| matches!(atom, Atom::Condition(_)))
            && property.atoms.readings.iter().all(|reading| is_port(reading.block, reading.address));
        is_plain.then(|| Claim::Invariant(Box::new(property.clone())))
    }

    /// `None` for a goal that measures time, or that the program has no generated monitor for.
    pub(crate) fn of_goal(goal: &'a Goal, plant: &Plant, program: &Program) -> Option<Claim<'a>> {
        match &goal.never {
            Some(never) => Claim::of_property(&Property::never(never, plant).ok()?, program),
            None if goal.reference.is_some() || goal.monitor.has_clocks() || goal.monitor.wiring.is_none() => None,
            None => monitor(program, goal).map(|_| Claim::Quiet(goal)),
        }
    }

    /// As [`Self::of_goal`], with the reason if there is none.
    pub(crate) fn required(goal: &'a Goal, plant: &Plant, program: &Program) -> Result<Claim<'a>, Obstacle> {
        let unfit = || format!("goal {} measures time, or has a monitor of its own", goal.name).into();
        Claim::of_goal(goal, plant, program).ok_or_else(unfit)
    }

    /// The same question for the explicit search, which replays runs.
    pub(crate) fn question(&self, title: String, program: &Program) -> Question<'_> {
        match self {
            Claim::Invariant(property) => Question::temporal(title, property, program),
            Claim::Quiet(goal) => Question::alarm(title, goal, goal.name.clone(), program),
        }
    }

    /// The blocks whose events or values it is about.
    pub(crate) fn blocks(&self, program: &Program) -> Vec<BlockId> {
        match self {
            Claim::Invariant(property) => property.atoms.blocks().collect(),
            Claim::Quiet(goal) => goal.events(program.flat()).into_iter().map(|event| event.block).collect(),
        }
    }

    /// The addresses of the words that it reads.
    pub(crate) fn addresses(&self, program: &Program) -> Vec<u32> {
        match self {
            Claim::Invariant(property) => {
                let readings = property.atoms.readings.iter();
                readings.flat_map(|reading| (reading.address..).take(reading.copy.ty.words() as usize)).collect()
            }
            Claim::Quiet(goal) => monitor(program, goal).map(|position| program.alarm(position)).into_iter().collect(),
        }
    }

    /// The states in which it is violated.
    pub(crate) fn violation(&self, program: &Program, translation: &mut Translation) -> Option<Lit> {
        match self {
            Claim::Invariant(property) => {
                let atoms = translation.conditions(&property.atoms)?;
                Some(!gates(property.invariant()?, &atoms, &mut translation.circuit_mut().aig))
            }
            Claim::Quiet(goal) => Some(translation.flag(program.alarm(monitor(program, goal)?))),
        }
    }
}
