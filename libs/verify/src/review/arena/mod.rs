//! The model that a review explores, with a new enforcer's decisions left open.
//!
//! A probe stands in the enforcer's place. Each event that it gets is an *ask*, which the caller answers with the
//! events to send. The engine cannot pause in the middle of a chain, so the chain is run again with the answers so far.

mod umpire;

use std::collections::HashMap;
use std::rc::Rc;

use indexmap::IndexSet;
use waterbear_enforce::Goal;
use waterbear_engine::{Machine, Program, Role, Substitute};
use waterbear_explore::{
    Activity, Graph, Influence, Limits, Mark, Model, Point, Queues, Recipe, Scope, Space, Step, Stepper, Stop, Store,
};
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Change, Configuration, Plant};
use waterbear_st::Type;

use self::umpire::Umpire;
use super::contract::Question;
use super::habit::{Habit, Survey};
use super::running;
use crate::check::BACKLOG;

/// What the enforcer plays against.
#[derive(Clone, Copy)]
pub enum World<'a> {
    /// The application, with its memory if it runs. Its lanes are short, and a review shows whether that was enough.
    Application(Option<&'a [u64]>),
    /// The goals' events, at any time and with any values.
    Chaos,
}

/// Where a chain begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Start {
    /// The chain is the cold start.
    Cold,
    /// The chain is the switch, in this state of the old configuration.
    Switch(u32),
    /// The chain is a step in a state of the new configuration.
    Step {
        /// The state in which the step is taken.
        from: u32,
        /// The number of the step, which [`Arena::describe`] puts into words.
        step: u32,
    },
}

/// How a chain goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    /// The probe gets an event. This is the number of the ask, for [`Arena::ask`] and [`Arena::answer`].
    Asks(u32),
    /// The chain ends.
    Ends {
        /// The state after the chain.
        state: u32,
        /// A number that stands for the blocks that have sent something in the chain.
        senders: u32,
    },
    /// A goal is violated.
    Violates {
        /// The goal's position in [`Arena::goals`].
        goal: usize,
        /// Whether the events of the last answer violate it.
        at_once: bool,
    },
}

/// A whole chain under some way of answering, between two nodes that the caller has numbered.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    /// Where the chain begins. In a step, `from` is a node.
    pub start: Start,
    /// The number that [`Move::Ends`] gave for the blocks that have sent something in the chain.
    pub senders: u32,
    /// The node in which the chain ends.
    pub to: u32,
}

struct Ask {
    event: Port,
    data: Vec<u64>,
    start: Start,
    /// The ask before it in its chain, and the answer to that.
    earlier: Option<(u32, Vec<Substitute>)>,
    answers: Vec<(Vec<Substitute>, Move)>,
}

/// The model that a review explores, with a new enforcer's decisions left open. A probe stands in the enforcer's place,
/// and each event that it gets is an *ask*, which the caller answers with the events to send.
pub struct Arena {
    limits: Limits,
    /// The models of the old configuration and of the one with the probe, and their states.
    models: [Model; 2],
    states: [Store; 2],
    change: Change,
    /// The old states in which no chain runs.
    resting: Vec<u32>,
    stepper: Stepper,
    probe: usize,
    goals: Vec<String>,
    old_start: u32,
    habits: Vec<Habit>,
    asks: Vec<Ask>,
    senders: IndexSet<Vec<BlockId>>,
    entries: HashMap<Start, Move>,
    steps: HashMap<u32, Rc<[(u32, Move)]>>,
    /// How many chains were run and asks were met. It counts against the limit on memory, and so bounds the time too.
    effort: usize,
}

impl Arena {
    /// The blocks that some events depend on.
    pub fn cone(configuration: &Configuration, events: &[Port]) -> Vec<BlockId> {
        let (program, flat) = (&*configuration.program, configuration.program.flat());
        let kept = Influence::new([program; 2]).upstream(events.iter().map(|event| event.block));
        flat.ids().filter(|id| kept[id.index()]).collect()
    }

    /// Explores the old configuration, and prepares the new. `new` has one enforcer that `old` lacks, which is the
    /// probe. It may touch its controllable events.
    pub fn new(
        plant: &Plant,
        [old, new]: [&Configuration; 2],
        goals: &[&Goal],
        world: World,
        limits: Limits,
    ) -> Result<Arena, String> {
        let change = Change::between(old, new);
        let probe = change.added.first().ok_or("there is no probe")?;
        let question = pose(plant, [old, new], &change, goals, world);
        let scope = question.focused();
        // At the switch an enforcer can tell an output only by the value that was last sent.
        let earlier = |later: &Model| {
            let variables: Vec<(BlockId, u32)> = later.slice.variables(plant.flat()).collect();
            let sent = variables.iter().filter_map(|&(block, offset)| {
                Some((block, plant.program.slots(block).find(|slot| slot.variable.offset == offset)?.sent?))
            });
            Scope { needed: sent.chain(variables.iter().copied()).collect(), ..scope.clone() }
        };
        let recipe = Recipe::untimed(Queues::Bounded(BACKLOG));
        let [earlier, later] = Model::pair([&old.program, &new.program], earlier, &scope, recipe)?;
        let (old, new) = (running(old, &earlier), running(new, &later));

        let mut before = Space::new(&earlier, &limits, true);
        let old_start = before.start(None)?;
        if let World::Application(Some(memory)) = world {
            before.resume(memory.to_vec())?;
        }
        before.explore(&|_| false)?;
        let survey = Survey::new(&before.graph);
        let habits =
            question.waiting.iter().map(|block| Habit::new(&before, &survey, Activity::Sends(*block))).collect();
        let due = |(at, (_, strict)): &(usize, &(&Goal, bool))| {
            *strict || before.first_with(&Mark::Verdict(*at, true)).is_none()
        };
        let goals = question.goals.iter().enumerate().filter(due).map(|(_, (goal, _))| goal.name.clone()).collect();
        let position = new
            .program
            .attachments()
            .position(|attachment| attachment.role == Role::Enforcer && attachment.name == probe.name());
        let (asks, senders, entries, steps) = Default::default();
        Ok(Arena {
            resting: before.graph.nodes().filter(|state| !before.is_busy(*state)).collect(),
            states: [before.into_states(), Store::default()],
            change: Change::between(&old, &new),
            stepper: Stepper::new(&later, limits.chain),
            models: [earlier, later],
            probe: position.ok_or("there is no probe")?,
            limits,
            goals,
            old_start,
            habits,
            asks,
            senders,
            entries,
            steps,
            effort: 0,
        })
    }

    /// The names of the goals to keep: those that were asked for, and those that the probe can affect and that held
    /// without it.
    pub fn goals(&self) -> &[String] {
        &self.goals
    }

    /// The programs of the old configuration's model and of the new one's.
    pub fn programs(&self) -> [&Program; 2] {
        self.models.each_ref().map(|model| &*model.program)
    }

    /// Whether anything depends on the value of an output.
    pub fn matters(&self, port: Port) -> bool {
        self.models[1].slice.depends_on(&self.models[1].program, port)
    }

    /// Whether the environment sends numbers, of which only some are tried.
    pub fn is_sampled(&self) -> bool {
        let model = &self.models[1];
        let is_number =
            |port| model.program.type_of(port).elementary().is_some() && *model.program.type_of(port) != Type::BOOL;
        model.steps.iter().flat_map(Step::writes).any(is_number)
    }

    /// A step in words.
    pub fn describe(&self, step: u32) -> String {
        self.models[1].describe(step)
    }

    /// How many states the old configuration has between its chains. The switch may come in any of them.
    pub fn old_states(&self) -> u32 {
        self.resting.len() as u32
    }

    /// A machine in one of the [`Self::old_states`].
    pub fn old_machine(&self, state: u32) -> Machine {
        let (mut machine, model) = (Machine::new(self.models[0].program.clone()), &self.models[0]);
        Point::of(model, self.states[0].get(self.resting[state as usize])).put(model, &mut machine);
        machine
    }

    /// The machine in a state that a step has ended in.
    pub fn machine(&mut self, state: u32) -> &Machine {
        self.stepper.go_to(&self.models[1], self.states[1].get(state));
        &self.stepper.machine
    }

    /// The event of an ask, and the words of the data that it is WITH.
    pub fn ask(&self, ask: u32) -> (Port, &[u64]) {
        (self.asks[ask as usize].event, &self.asks[ask as usize].data)
    }

    /// The first move of the cold start, or of a switch.
    pub fn enter(&mut self, start: Start) -> Result<Move, String> {
        if !self.entries.contains_key(&start) {
            let first = self.play(start, None)?;
            self.entries.insert(start, first);
        }
        Ok(self.entries[&start])
    }

    /// Each step that can come in a state, with its first move.
    pub fn steps(&mut self, from: u32) -> Result<Rc<[(u32, Move)]>, String> {
        if !self.steps.contains_key(&from) {
            let (mut choices, mut moves) = (Vec::new(), Vec::new());
            self.machine(from);
            self.stepper.choices(&self.models[1], &mut choices);
            // An enforcer finds its state after a restart as it does at a switch.
            choices.retain(|choice| !self.models[1].is_restart(choice.step));
            for step in choices.into_iter().map(|choice| choice.step) {
                let first = self.play(Start::Step { from, step }, None)?;
                moves.extend((!self.stepper.is_excluded()).then_some((step, first)));
            }
            self.steps.insert(from, moves.into());
        }
        Ok(self.steps[&from].clone())
    }

    /// Sends these events in the place of an ask's, and gives the move that follows.
    pub fn answer(&mut self, ask: u32, sends: &[Substitute]) -> Result<Move, String> {
        let Ask { start, answers, .. } = &self.asks[ask as usize];
        match answers.iter().find(|answer| answer.0 == sends) {
            Some((_, known)) => Ok(*known),
            None => self.play(*start, Some((ask, sends.to_vec()))),
        }
    }

    /// For each of `blocks`, the positions of the passages that a review would say leave it waiting for good. `states`
    /// has the state of each node.
    pub fn deadlocks(&mut self, blocks: &[BlockId], states: &[u32], passages: &[Passage]) -> Vec<(BlockId, usize)> {
        let mut leaving = vec![Vec::new(); states.len()];
        for passage in passages {
            if let Start::Step { from, .. } = passage.start {
                leaving[from as usize].push(passage);
            }
        }
        let graph = Graph::new(leaving.iter().map(|exits| exits.iter().map(|passage| passage.to)));
        let (survey, edges, habits) = (Survey::new(&graph), leaving.concat(), std::mem::take(&mut self.habits));
        let mut found = Vec::new();
        for habit in &habits {
            let Some(block) = blocks.iter().find(|block| habit.activity == Activity::Sends(**block)) else { continue };
            let alive = survey.alive(|edge| self.senders[edges[edge].senders as usize].contains(block), habit.forever);
            for (at, Passage { start, to, .. }) in
                passages.iter().enumerate().filter(|numbered| !alive[numbered.1.to as usize])
            {
                let fatal = match *start {
                    Start::Cold => habit.alive[self.old_start as usize],
                    Start::Switch(state) => habit.alive[self.resting[state as usize] as usize],
                    Start::Step { from, step } => {
                        self.machine(states[*to as usize]);
                        alive[from as usize] && !habit.is_usual(&self.models[1], step, &self.stepper.machine)
                    }
                };
                found.extend(fatal.then_some((*block, at)));
            }
        }
        self.habits = habits;
        found
    }

    /// Runs a chain with the answers up to `last`, and forwards from there on. Gives the move that follows `last`.
    fn play(&mut self, start: Start, mut last: Option<(u32, Vec<Substitute>)>) -> Result<Move, String> {
        match start {
            Start::Step { from, .. } => drop(self.machine(from)),
            Start::Cold | Start::Switch(_) => self.stepper.enter(&self.models[1], None),
        }
        if let Start::Switch(state) = start {
            self.stepper.machine = self.old_machine(state);
        }
        let earlier = std::iter::successors(last.as_ref(), |(ask, _)| self.asks[*ask as usize].earlier.as_ref());
        let mut script: Vec<&[Substitute]> = earlier.map(|answer| &answer.1[..]).collect();
        script.reverse();
        let (mut umpire, model) = (Umpire::new(self.probe, &self.goals, &script), &self.models[1]);
        match start {
            Start::Cold => self.stepper.machine.start(None, &mut umpire),
            Start::Switch(_) => drop(self.change.apply(&mut self.stepper.machine, &mut umpire)),
            Start::Step { step, .. } => self.stepper.begin(model, step.into(), &mut umpire),
        }
        let stop = self
            .stepper
            .run(model, &mut umpire)
            .or_else(|obstacle| umpire.violation.map(|_| Stop::End).ok_or(obstacle))?;
        let Umpire { asks, violation, senders, .. } = umpire;
        self.effort += 1 + script.len() + asks.len();
        let end = violation.map_or_else(|| self.end(stop, senders), |(goal, at_once)| Move::Violates { goal, at_once });
        let first = if asks.is_empty() { end } else { Move::Asks(self.asks.len() as u32) };
        for (event, data) in asks {
            let ask = self.asks.len() as u32;
            self.link(last.clone(), Move::Asks(ask));
            self.asks.push(Ask {
                event,
                data,
                start,
                earlier: last.replace((ask, vec![event.into()])),
                answers: Vec::new(),
            });
        }
        self.link(last, end);
        self.limits.check(self.states[1].len(), 0, self.states[1].bytes() + size_of::<Ask>() * 2 * self.effort)?;
        Ok(first)
    }

    fn link(&mut self, answer: Option<(u32, Vec<Substitute>)>, next: Move) {
        if let Some((ask, sends)) = answer {
            self.asks[ask as usize].answers.push((sends, next));
        }
    }

    fn end(&mut self, stop: Stop, senders: Vec<BlockId>) -> Move {
        let (packed, _) = self.stepper.pack(&self.models[1], stop, &[]);
        let (state, _) = self.states[1].insert(Store::hash(packed), packed);
        Move::Ends { state, senders: self.senders.insert_full(senders).0 as u32 }
    }
}

/// What a review would ask if the probe touched all that it may.
fn pose<'a>(
    plant: &'a Plant,
    [old, new]: [&'a Configuration; 2],
    change: &Change,
    goals: &[&Goal],
    world: World,
) -> Question<'a> {
    let wanted = |name: &String| goals.iter().any(|goal| goal.name == *name);
    let mut touched: Vec<Port> = change.enforcers().flat_map(|enforcer| enforcer.automaton.events()).collect();
    touched.retain(|event| plant.policy.controllable.contains(event));
    let mut question = Question::new(plant, None, [old, new], &touched, |goal| wanted(&goal.name));
    question.achievements.clear();
    if let World::Chaos = world {
        question.goals.retain(|stake| stake.1);
        question.waiting.clear();
        let mut events: Vec<Port> = goals.iter().flat_map(|goal| goal.events(plant.flat())).collect();
        events.sort();
        events.dedup();
        let watched = question.goals.iter().flat_map(|stake| stake.0.events(plant.flat()));
        question.scope = Scope::chaos(&new.program, events, watched);
    }
    question
}
