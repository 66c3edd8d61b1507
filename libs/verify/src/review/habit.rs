//! Finds an activity that a change can end for good.
//!
//! A plant may stop for reasons of its own, such as an emergency stop. So the question is whether the new configuration
//! can end an activity by a step that never ends it in the old one, or by the switch itself.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;

use waterbear_engine::Machine;
use waterbear_explore::{Activity, CONTINUE, Components, Graph, Model, Origin, Space, Step};

use super::trial::Entry;

/// States and the chains between them.
pub(super) struct Survey<'a> {
    graph: &'a Graph,
    /// A graph with the same edges. Those that lead elsewhere in it do not count.
    whole: &'a Graph,
    /// The states that were not explored. Anything may follow them.
    frontier: Range<u32>,
    /// Word between devices can come and go at each step. A search that is cut has then seen so little time pass that it says
    /// nothing about what has ended.
    is_shallow: bool,
    /// The activities that a deeper search has seen, which may therefore lie beyond the frontier.
    pub(super) beyond: &'a [Activity],
    reversed: Graph,
    components: Components,
}

impl<'a> Survey<'a> {
    pub(super) fn new(graph: &'a Graph) -> Self {
        let (reversed, components) = (graph.reversed(), graph.components(|_| true));
        Survey { graph, whole: graph, frontier: 0..0, is_shallow: false, beyond: &[], reversed, components }
    }

    /// `graph` is the space's, or one with some of its edges led elsewhere.
    pub(super) fn of_space(space: &'a Space, graph: &'a Graph) -> Self {
        let is_shallow = space.model.has_toggles();
        Survey { whole: &space.graph, frontier: space.frontier.clone(), is_shallow, ..Survey::new(graph) }
    }

    /// The states that lead to a chain which `sends`, or with `forever`, to one that can come again and again. Those
    /// that lead to the frontier count too, if the search gives reason to expect such a chain beyond it.
    pub(super) fn alive(&self, sends: impl Fn(usize) -> bool, forever: bool) -> Vec<bool> {
        let sending =
            || self.graph.all_edges().filter(|(_, edge, to)| self.whole.targets[*edge] == *to && sends(*edge));
        let useful = sending().filter(|(from, _, to)| !forever || self.components.joins(*from, *to));
        let is_expected =
            || if forever && !self.is_shallow { self.goes_on(&sends) } else { sending().next().is_some() };
        let frontier = if !self.frontier.is_empty() && is_expected() { self.frontier.clone() } else { 0..0 };
        self.reversed.reach(useful.map(|(from, ..)| from).chain(frontier), |_| true)
    }

    /// The states that are [alive](Self::alive) for an activity, or lead to where a deeper search has seen it.
    fn alive_or_open(&self, space: &Space, activity: Activity, forever: bool) -> Vec<bool> {
        let alive = self.alive(shows(space, activity), forever);
        if !self.beyond.contains(&activity) {
            return alive;
        }
        let open = self.reversed.reach(self.frontier.clone(), |_| true);
        alive.into_iter().zip(open).map(|(is_alive, is_open)| is_alive || is_open).collect()
    }

    /// Whether a chain that `sends` can come again and again, or still comes in the later half of a search that was
    /// cut.
    fn goes_on(&self, sends: impl Fn(usize) -> bool) -> bool {
        let is_late = |state: u32| !self.frontier.is_empty() && state >= self.frontier.start / 2;
        self.graph.all_edges().any(|(from, edge, to)| {
            self.whole.targets[edge] == to && sends(edge) && (self.components.joins(from, to) || is_late(from))
        })
    }
}

/// For each step of a space's model, whether it sends an unconnected input whose name is `wanted`.
pub(super) fn entry_steps(space: &Space, wanted: impl Fn(&str) -> bool) -> Vec<bool> {
    let is_entry = |step: &Step| match step {
        Step::Environment(line, stimulus) if !space.model.alone => {
            stimulus.events.iter().all(|event| event.kind.is_input()) && line.split(' ').next().is_some_and(&wanted)
        }
        _ => false,
    };
    space.model.steps.iter().map(is_entry).collect()
}

/// A space's graph, with some steps led to a node of their own. So are all interruptions, since nobody can count on a
/// race between tasks to get a plant going again.
pub(super) fn dependable_graph<'a>(space: &'a Space, excluded: &[bool]) -> Cow<'a, Graph> {
    let is_cut = |(from, edge, _): &(u32, usize, u32)| {
        let step = space.labels[*edge].step;
        excluded.get(step as usize) == Some(&true) || step != CONTINUE && space.is_busy(*from)
    };
    let mut graph = Cow::Borrowed(&space.graph);
    for (_, edge, _) in space.graph.all_edges().filter(is_cut) {
        graph.to_mut().targets[edge] = space.len() as u32;
    }
    if let Cow::Owned(graph) = &mut graph {
        graph.close();
    }
    graph
}

/// Whether a chain of the space has an activity.
fn shows(space: &Space, activity: Activity) -> impl Fn(usize) -> bool {
    let shown: Vec<bool> =
        space.chains.iter().map(|chain| chain.iter().any(|mark| mark.activity() == Some(activity))).collect();
    move |edge| shown[space.labels[edge].chain as usize]
}

/// A step in words, and the name of the ECC state that it leaves a block in if that tells whether its job is done.
type Ending = (String, String);

/// How an activity goes on and ends in the old configuration.
pub(super) struct Habit {
    pub(super) activity: Activity,
    /// What is done in cycles should go on for ever. A job that is done once should at least be finished.
    pub(super) forever: bool,
    /// For each of the old states.
    pub(super) alive: Vec<bool>,
    usual: HashSet<Ending>,
}

impl Habit {
    pub(super) fn new(old: &Space, survey: &Survey, activity: Activity) -> Habit {
        let forever = survey.goes_on(shows(old, activity));
        let alive = survey.alive(shows(old, activity), forever);
        let habit = Habit { activity, forever, alive, usual: HashSet::new() };
        Habit { usual: habit.fatal(old, activity, &habit.alive).into_iter().map(|fatal| fatal.0).collect(), ..habit }
    }

    fn ending(&self, model: &Model, activity: Activity, step: u32, after: &Machine) -> Ending {
        let state = match activity {
            Activity::Sends(block) if !self.forever => {
                let states = model.program.resting_states(block);
                states.into_iter().find(|state| state.0 == after.state_of(block)).map(|state| state.1)
            }
            _ => None,
        };
        (model.describe(step), state.unwrap_or_default().to_owned())
    }

    /// Whether the activity can end in the old configuration by this step of a model of the same system, and end up as
    /// it has.
    pub(super) fn is_usual(&self, model: &Model, step: u32, after: &Machine) -> bool {
        self.usual.contains(&self.ending(model, self.activity, step, after))
    }

    /// The chains that leave the `alive` states.
    fn fatal(&self, space: &Space, activity: Activity, alive: &[bool]) -> Vec<(Ending, Origin)> {
        let mut machine = Machine::new(space.model.program.clone());
        let edges = space.graph.all_edges().filter(|(from, _, to)| alive[*from as usize] && !alive[*to as usize]);
        let describe = |(from, edge, to): (u32, usize, u32)| {
            let step = space.labels[edge].step;
            space.load(to, &mut machine);
            (self.ending(space.model, activity, step, &machine), Origin::Step { from, step })
        };
        edges.map(describe).collect()
    }

    /// A chain in the new configuration after which `activity` is over for good, where it would not have been in the
    /// old. Steps that `may_end` it are no such chains.
    pub(super) fn broken(
        &self,
        (new, survey): (&Space, &Survey),
        entries: &[Entry],
        activity: Activity,
        may_end: impl Fn(u32) -> bool,
    ) -> Option<Origin> {
        let alive = survey.alive_or_open(new, activity, self.forever);
        let at_once = entries.iter().find(|entry| self.alive[entry.from as usize] && !alive[entry.to as usize]);
        let is_new = |(ending, origin): &(Ending, Origin)| {
            !self.usual.contains(ending) && !matches!(origin, Origin::Step { step, .. } if may_end(*step))
        };
        let later = || self.fatal(new, activity, &alive).into_iter().find(is_new).map(|(_, origin)| origin);
        at_once.map(|entry| entry.origin).or_else(|| later().filter(|_| self.alive.contains(&true)))
    }
}
