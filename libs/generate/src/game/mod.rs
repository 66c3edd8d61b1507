//! Supervisory control for any goal, as a game between an enforcer and the engine that runs the plant.

mod alphabet;
mod course;
mod drafting;
mod outlook;
mod play;
mod reduction;
mod rules;
mod solver;
mod strategy;
mod writing;

use indexmap::IndexSet;
use waterbear_enforce::Goal;
use waterbear_engine::Substitute;
use waterbear_model::{BlockId, Code, Diagnostic, Port, PortKind};
use waterbear_plant::Configuration;
use waterbear_verify::{Arena, Limits, Watch, World};

use self::alphabet::{Alphabet, comparisons};
use self::solver::{Powers, Solver};
use crate::candidates::Situation;
use crate::conditions::across_events;
use crate::groups::named;

const MAX_STATES: usize = 200_000;
/// Against chaos any set of events can be held, and each takes a state. With more than this, they are discarded
/// instead.
const MAX_HELD_IN_CHAOS: usize = 4;

pub(crate) struct Solution {
    pub(crate) text: String,
    /// It refuses only events that would violate a goal at once.
    pub(crate) lenient: bool,
    /// It forwards everything.
    pub(crate) idle: bool,
    /// It drops events, because holding them would take too many states.
    pub(crate) discards: bool,
}

/// The game for the enforcer of one resource.
struct Game<'a> {
    situation: &'a Situation<'a>,
    goals: &'a [&'a Goal],
    world: World<'a>,
    old: &'a Configuration,
    /// The blocks that the goals depend on, unless there is chaos.
    cone: &'a [BlockId],
    /// Those that the enforcer can get. There is at least one.
    events: Vec<Port>,
    watch: Option<&'a Watch>,
}

/// A contract that keeps `goals` in the application's model.
pub(crate) fn on_model(situation: &Situation, goals: &[&Goal], watch: Option<&Watch>) -> Result<Solution, Diagnostic> {
    let (flat, old) = (situation.plant.flat(), situation.configure(None)?);
    let cone = Arena::cone(&old, &named(situation.plant, goals));
    let mut events: Vec<Port> = cone.iter().flat_map(|block| flat.ports_of(*block, PortKind::EventOutput)).collect();
    events.retain(|event| flat.port(&flat.port_name(*event), &[PortKind::EventOutput]) == Ok(*event));
    let pins = named(situation.plant, goals).into_iter().filter(|event| event.kind.is_input());
    events.extend(pins.filter(|event| situation.plant.policy.controllable.contains(event)));
    Game {
        situation,
        goals,
        world: World::Application(situation.present.as_deref()),
        old: &old,
        cone: &cone,
        events,
        watch,
    }
    .on_any_resource()
}

/// A contract that keeps `goals` whatever their events do.
pub(crate) fn in_chaos(situation: &Situation, goals: &[&Goal], watch: Option<&Watch>) -> Result<Solution, Diagnostic> {
    let situation = &Situation { contracts: &[], present: None, ..*situation };
    let (old, mut events) = (situation.configure(None)?, named(situation.plant, goals));
    events.retain(|event| !event.kind.is_input() || situation.plant.program.boundary().actuators.contains(event));
    Game { situation, goals, world: World::Chaos, old: &old, cone: &[], events, watch }.on_any_resource()
}

impl<'a> Game<'a> {
    fn is_chaos(&self) -> bool {
        matches!(self.world, World::Chaos)
    }

    fn controllable(&self) -> Vec<Port> {
        let listed = self.situation.plant.policy.controllable.iter().copied();
        let usable = listed.filter(|event| self.events.contains(event) && self.situation.admits(*event));
        usable.collect::<IndexSet<Port>>().into_iter().collect()
    }

    fn unknown(&self, reason: impl std::fmt::Display) -> Diagnostic {
        let goal = self.goals[0];
        Diagnostic::new(
            Code::Limit,
            &goal.at,
            format!("it is unknown whether an enforcer can keep {}: {reason}", goal.name),
        )
    }

    /// An enforcer runs on one resource. Each that has a controllable event is tried, until one wins.
    fn on_any_resource(&self) -> Result<Solution, Diagnostic> {
        let resource = |event: &Port| self.situation.plant.flat().block(event.block).resource;
        let mut resources: IndexSet<_> = self.controllable().iter().map(resource).collect();
        if resources.is_empty() {
            resources.extend(named(self.situation.plant, self.goals).first().map(resource));
        }
        let mut problems = Vec::new();
        for home in &resources {
            let events: Vec<Port> = self.events.iter().copied().filter(|event| resource(event) == *home).collect();
            if events.is_empty() {
                continue;
            }
            match (Game { events, ..*self }).holding_if_possible() {
                Ok(solution) => return Ok(solution),
                Err(problem) => problems.push(problem),
            }
        }
        let problem = problems.into_iter().min_by_key(|problem| problem.code != Code::Limit);
        let problem = problem.unwrap_or_else(|| self.unknown("it hears no event"));
        Err(match problem.code {
            Code::NoEnforcer if resources.len() > 1 => {
                problem.help("an enforcer sees and touches the events of one resource; map the blocks to the same one")
            }
            _ => problem,
        })
    }

    fn holding_if_possible(&self) -> Result<Solution, Diagnostic> {
        let holds = !self.is_chaos() || self.controllable().len() <= MAX_HELD_IN_CHAOS;
        let discarding = || {
            let solution = self.play(self.solver(false)?)?;
            let note = "\n# Holding would take too many states, so an event that cannot pass is dropped.\n";
            let text = if solution.idle { solution.text } else { solution.text.replacen('\n', note, 1) };
            Ok(Solution { text, discards: !solution.idle, ..solution })
        };
        match holds.then(|| self.solver(true)).transpose()?.map(|solver| self.play(solver)) {
            Some(Err(problem)) if problem.code == Code::Limit => discarding().or(Err(problem)),
            Some(outcome) => outcome,
            None => discarding(),
        }
    }

    fn solver(&self, holds: bool) -> Result<Solver<'a>, Diagnostic> {
        let (plant, goals) = (self.situation.plant, self.goals);
        let probe =
            self.situation.configure(Some(&self.contract(Vec::new(), self.forwarding("Probing", &self.events))))?;
        let limits = Limits { states: MAX_STATES, watch: self.watch.cloned(), ..Limits::default() };
        let arena =
            Arena::new(plant, [self.old, &probe], goals, self.world, limits).map_err(|reason| self.unknown(reason))?;
        // No guard can follow such a comparison for numbers that were not tried.
        if let Some(problem) = comparisons(plant, goals)
            .iter()
            .find_map(|comparison| across_events(plant, comparison, &goals[0].at))
            .filter(|_| arena.is_sampled())
        {
            return Err(problem);
        }
        let ports: Vec<Port> = goals.iter().flat_map(|goal| goal.ports()).collect();
        let matters = |port| arena.matters(port) && (!self.is_chaos() || ports.contains(&port));
        let alphabet = Alphabet::new(plant, goals, &self.events, matters);
        Ok(Solver::new(arena, alphabet, self.powers(holds)))
    }

    /// Commands are withdrawn only against chaos, and only for `never` goals. Those that are named later go first.
    fn powers(&self, holds: bool) -> Powers {
        let (plant, controllable) = (self.situation.plant, self.controllable());
        let nevers = self.goals.iter().filter(|_| holds && self.is_chaos()).flat_map(|goal| &goal.never);
        let ports: Vec<Port> = nevers.flat_map(|never| never.ports()).collect();
        let carriers: IndexSet<Port> = ports.iter().flat_map(|port| plant.flat().carriers(*port)).collect();
        let withdrawal = |event: &Port| {
            let is_command =
                |port: &Port| ports.contains(port) && !plant.program.boundary().measurements.contains(port);
            let bits = (0..u64::BITS).zip(plant.flat().with(*event)).filter(|bit| is_command(&bit.1));
            Substitute { event: *event, withdrawn: bits.map(|bit| 1 << bit.0).sum() }
        };
        let commands = carriers.iter().rev().filter(|event| controllable.contains(event));
        let withdrawals = commands.map(withdrawal).filter(|substitute| substitute.withdrawn != 0).collect();
        Powers {
            controllable,
            named: named(plant, self.goals),
            holds,
            withdrawals,
            threats: carriers.into_iter().collect(),
        }
    }
}
