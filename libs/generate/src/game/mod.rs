//! Supervisory control for any goal, as a game between an enforcer and the engine that runs the plant.

mod alphabet;
mod course;
mod outlook;
mod reduction;
mod rules;
mod solver;
mod strategy;
mod writing;

use std::cmp::Reverse;

use indexmap::IndexSet;
use waterbear_enforce::Goal;
use waterbear_engine::{Substitute, goal_word};
use waterbear_model::{BlockId, Code, Diagnostic, Port, PortKind};
use waterbear_reconfigure::Configuration;
use waterbear_verify::{Arena, Limits, Start, World, waiting_blocks};

use self::alphabet::{Alphabet, comparisons};
use self::course::{Course, Policy, Root};
use self::outlook::Outlook;
use self::reduction::reduce;
use self::solver::{Powers, Solver};
use self::strategy::Strategy;
use self::writing::{Writer, indispensable};
use crate::candidates::Situation;
use crate::conditions::across_events;
use crate::groups::{contract_name, named};
use crate::supervisor::MAX_TRANSITIONS;

const MAX_STATES: usize = 200_000;
/// Against chaos any set of events can be held, and each takes a state. With more than this, they are discarded instead.
const MAX_HELD_IN_CHAOS: usize = 4;

pub(crate) struct Solution {
    pub(crate) text: String,
    /// It refuses only events that would violate a goal at once.
    pub(crate) lenient: bool,
    /// It forwards everything.
    pub(crate) idle: bool,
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
}

/// A contract that keeps `goals` in the application's model.
pub(crate) fn on_model(situation: &Situation, goals: &[&Goal]) -> Result<Solution, Diagnostic> {
    let (flat, old) = (situation.plant.flat(), situation.configure(None)?);
    let cone = Arena::cone(&old, &named(situation.plant, goals));
    let mut events: Vec<Port> = cone.iter().flat_map(|block| flat.ports_of(*block, PortKind::EventOutput)).collect();
    events.retain(|event| flat.port(&flat.port_name(*event), &[PortKind::EventOutput]) == Ok(*event));
    Game { situation, goals, world: World::Application(situation.present.as_deref()), old: &old, cone: &cone, events }
        .on_any_resource()
}

/// A contract that keeps `goals` whatever their events do.
pub(crate) fn in_chaos(situation: &Situation, goals: &[&Goal]) -> Result<Solution, Diagnostic> {
    let situation = &Situation { contracts: &[], present: None, ..*situation };
    let (old, events) = (situation.configure(None)?, named(situation.plant, goals));
    Game { situation, goals, world: World::Chaos, old: &old, cone: &[], events }.on_any_resource()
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
        for own in &resources {
            let events = self.events.iter().copied().filter(|event| resource(event) == *own).collect();
            match (Game { events, ..*self }).holding_if_possible() {
                Ok(solution) => return Ok(solution),
                Err(problem) => problems.push(problem),
            }
        }
        let problem = problems.into_iter().min_by_key(|own| own.code != Code::Limit);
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
        match self.play(self.solver(holds)?) {
            Err(problem) if problem.code == Code::Limit && holds => self.play(self.solver(false)?).or(Err(problem)),
            outcome => outcome,
        }
    }

    fn solver(&self, holds: bool) -> Result<Solver<'a>, Diagnostic> {
        let (plant, goals) = (self.situation.plant, self.goals);
        let probe =
            self.situation.configure(Some(&self.contract(Vec::new(), self.forwarding("Probing", &self.events))))?;
        let limits = Limits { states: MAX_STATES, ..Limits::default() };
        let arena =
            Arena::new(plant, [self.old, &probe], goals, self.world, limits).map_err(|reason| self.unknown(reason))?;
        // No guard can follow such a comparison for numbers that were not tried.
        if let Some(problem) = comparisons(plant, goals)
            .iter()
            .find_map(|own| across_events(plant, own, &goals[0].at))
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
            let bits = (0..u64::BITS).zip(plant.flat().with(*event)).filter(|own| ports.contains(&own.1));
            Substitute { event: *event, withdrawn: bits.map(|own| 1 << own.0).sum() }
        };
        let commands = carriers.iter().rev().filter(|event| controllable.contains(event));
        let withdrawals = commands.map(withdrawal).filter(|own| own.withdrawn != 0).collect();
        Powers {
            controllable,
            named: named(plant, self.goals),
            holds,
            withdrawals,
            threats: carriers.into_iter().collect(),
        }
    }

    /// Which blocks a validator checks for deadlock depends on the contract. So that is written first, and written
    /// again for as long as it leaves one of them waiting.
    fn play(&self, mut solver: Solver) -> Result<Solution, Diagnostic> {
        let (plant, solver, unknown) = (self.situation.plant, &mut solver, |reason: String| self.unknown(reason));
        let mut roots = vec![root(solver, vec![Start::Cold]).map_err(unknown)?];
        if solver.positions[roots[0].position].lost {
            return Err(self.hopeless(solver, &roots));
        }
        let outlook = Outlook::new(&solver.arena, self.goals, self.cone, self.device());
        for starts in outlook.sights.values() {
            roots.push(root(solver, starts.clone()).map_err(unknown)?);
        }
        let mut watched = Vec::new();
        loop {
            let solution = self.write(solver, &roots, &outlook)?;
            if self.is_chaos() || solution.idle {
                return Ok(solution);
            }
            let waiting = waiting_blocks(plant, [self.old, &self.situation.configure(Some(&solution.text))?]);
            let course = Course::walk(solver, &roots, Policy::Best).map_err(unknown)?;
            let deadlocks = course.deadlocks(solver, &waiting);
            let Some(&(block, passage)) = deadlocks.iter().min_by_key(|own| own.1) else {
                return Ok(solution);
            };
            let (name, run) = (&plant.flat().block(block).name, course.tell(solver, plant.flat(), passage));
            watched.extend(deadlocks.iter().map(|own| own.0).collect::<IndexSet<_>>());
            // What deadlocks however the enforcer goes on is ruled out first. What is left may be the fault of its greed.
            let problem = if !unblock(solver, &mut roots, &watched, Policy::Any).map_err(unknown)? {
                let message = format!(
                    "no enforcer can keep {} without a deadlock: {name} would wait for good after this run: {run}",
                    self.goals[0].name
                );
                Diagnostic::new(Code::NoEnforcer, &self.goals[0].at, message)
            } else if !unblock(solver, &mut roots, &watched, Policy::Best).map_err(unknown)? {
                self.unknown(format!(
                    "each that was tried has a deadlock, such as that of {name} after this run: {run}"
                ))
            } else {
                continue;
            };
            return self.ignoring(&watched).ok_or(problem);
        }
    }

    /// A block that merely gets no more events is not deadlocked, unless the contract watches it or what it leads to. So
    /// this plays again without the first of `blocks` that can be left out.
    fn ignoring(&self, blocks: &[BlockId]) -> Option<Solution> {
        let cones: Vec<Vec<BlockId>> = self.events.iter().map(|event| Arena::cone(self.old, &[*event])).collect();
        let smaller = blocks.iter().map(|block| {
            let events = self.events.iter().zip(&cones).filter(|(_, cone)| !cone.contains(block));
            Game { events: events.map(|own| *own.0).collect(), ..*self }
        });
        let mut smaller = smaller.filter(|own| own.events.len() < self.events.len() && !own.controllable().is_empty());
        smaller.next()?.holding_if_possible().ok()
    }

    fn hopeless(&self, solver: &mut Solver, roots: &[Root]) -> Diagnostic {
        let (plant, course) = (self.situation.plant, Course::walk(solver, roots, Policy::Desperate));
        let violation = course.map(|own| own.violation(solver, plant.flat()));
        let (name, run) = match violation {
            Ok(Some(violation)) => violation,
            Ok(None) => return self.unknown("the game is lost, but no run shows it"),
            Err(reason) => return self.unknown(reason),
        };
        let goal = self.goals.iter().find(|goal| goal.name == name).unwrap_or(&self.goals[0]);
        let mut others: Vec<&str> =
            self.goals.iter().map(|own| &*own.name).chain([&*name]).filter(|own| *own != goal.name).collect();
        others.dedup();
        let also = if others.is_empty() { String::new() } else { format!(" along with {}", others.join(" and ")) };
        let faults = if self.is_chaos() { " whatever the blocks send" } else { "" };
        let message = format!("no enforcer can keep {}{also}{faults}: nothing may stop this run: {run}", goal.name);
        Diagnostic::new(Code::NoEnforcer, &goal.at, message).help(match self.situation.excluded {
            [] => "list an event that comes in that run as `controllable` under [adaptation]".to_owned(),
            devices => format!("no enforcer may go to {}", devices.join(" or ")),
        })
    }

    fn write(&self, solver: &mut Solver, roots: &[Root], outlook: &Outlook) -> Result<Solution, Diagnostic> {
        let (flat, named) = (self.situation.plant.flat(), named(self.situation.plant, self.goals));
        let strategy = Strategy::of(solver, roots, self.goals).map_err(|reason| self.unknown(reason))?;
        let (alphabet, mut remarks) = (&solver.alphabet, Vec::new());
        if let Some(comparison) = alphabet.undecided().filter(|_| self.is_chaos()) {
            return Err(
                self.unknown(format!("`{}` comes out the same for all the values that were tried", comparison.text()))
            );
        }
        let event_of = |letter: usize| alphabet.letters[letter].0;
        let (idle, lenient) = (strategy.is_idle(event_of), strategy.lenient);
        remarks.push(match (self.is_chaos(), idle) {
            (true, _) => "whatever the blocks send",
            (false, false) => "for as long as the blocks behave as their code says",
            (false, true) => "by forwarding, since the application's model needs no enforcer",
        });
        if solver.arena.is_sampled() && (!self.is_chaos() || self.goals.iter().any(|goal| goal.has_own_monitor())) {
            remarks.push("numbers from the environment were tried only around the constants in the code");
        }
        if idle {
            let lines = self.forwarding("Rest", &self.events[..1]);
            return Ok(Solution { text: self.contract(remarks, lines), lenient, idle });
        }
        // It is best to do without the events that lie deepest, and to go by those that the goals name.
        let needed = indispensable(flat, alphabet, &strategy);
        let mut dispensable: Vec<Port> = self.events.iter().copied().filter(|own| !needed.contains(own)).collect();
        dispensable.sort_by_key(|own| (named.contains(own), Reverse(flat.port_name(*own).matches('.').count())));
        let strategy = reduce(strategy, &dispensable, event_of);
        let lines =
            Writer { plant: self.situation.plant, alphabet, strategy: &strategy, outlook, complete: self.is_chaos() }
                .lines();
        if lines.len() > MAX_TRANSITIONS {
            return Err(self.unknown(format!("the contract would have more than {MAX_TRANSITIONS} transitions")));
        }
        Ok(Solution { text: self.contract(remarks, lines), lenient, idle })
    }

    fn device(&self) -> &str {
        self.situation.plant.flat().device_of(self.events[0].block)
    }

    fn forwarding(&self, state: &str, events: &[Port]) -> Vec<String> {
        let forward =
            |event: &Port| format!("{state} -> {state} forward {}", self.situation.plant.flat().short_name(*event));
        [format!("initial {state}")].into_iter().chain(events.iter().map(forward)).collect()
    }

    fn contract(&self, remarks: Vec<&str>, lines: Vec<String>) -> String {
        let names: Vec<String> = self.goals.iter().map(|goal| goal.name.escape_debug().to_string()).collect();
        let head =
            format!("contract {}\n# Keeps {} {}.", contract_name(self.goals), names.join(" and "), remarks.join("; "));
        let rearmable = self.goals.iter().filter(|goal| {
            goal.monitor.wiring.as_ref().is_some_and(|own| own.rearmable)
                && goal.devices(self.situation.plant.flat()) == [self.device()]
        });
        let rearms = rearmable.map(|goal| format!("rearm {}", goal_word(&goal.name)));
        [head].into_iter().chain(rearms).chain(lines).map(|line| line + "\n").collect()
    }
}

fn root(solver: &mut Solver, starts: Vec<Start>) -> Result<Root, String> {
    let moves = starts.iter().map(|start| solver.arena.enter(*start)).collect::<Result<Vec<_>, _>>()?;
    let position = solver.position(&moves, Vec::new());
    solver.solve()?;
    Ok(Root { starts, position })
}

/// Rules out answers until none of `blocks` can be left waiting under a policy. Returns whether the cold start still wins.
fn unblock(solver: &mut Solver, roots: &mut [Root], blocks: &[BlockId], policy: Policy) -> Result<bool, String> {
    while !solver.positions[roots[0].position].lost {
        let course = Course::walk(solver, roots, policy)?;
        let deadlocks = course.deadlocks(solver, blocks);
        if deadlocks.is_empty() {
            return Ok(true);
        }
        deadlocks.into_iter().for_each(|(_, passage)| course.forbid(solver, roots, passage));
        solver.solve()?;
    }
    Ok(false)
}
