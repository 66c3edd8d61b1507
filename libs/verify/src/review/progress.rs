//! Whether a plant can still do after a change what it could do before.

use std::collections::HashSet;

use waterbear_explore::{Activity, Assumption, Deed, Limits, Mark, Model, Obstacle, Origin, Queues, Recipe, Space};
use waterbear_model::PortKind;

use super::Review;
use super::duty::{Duty, Kind};
use super::habit::{Habit, Survey, dependable_graph, entry_steps};
use super::trial::{Entry, Moment, Spaces, Trial};

/// The states that a bounded check explores of the old configuration, in a large plant and in a small one. It explores three
/// times as many of the new.
const BOUNDED_STATES: [usize; 2] = [1_000, 5_000];
/// In how many states it tries the switch, if the old configuration has more than it explores.
const BOUNDED_SWITCHES: usize = 200;

/// How a change can stop the plant, with the run that shows it.
#[derive(Debug, thiserror::Error)]
pub(super) enum Standstill {
    #[error("it introduces a deadlock, in which {name} waits for good: {run}")]
    Deadlock { name: String, run: String },
    #[error("it can make {name} impossible for good: {run}")]
    Lost { name: String, run: String },
}

impl Trial<'_> {
    /// The names of what can become impossible. An error is the reason why that makes the change invalid. The new
    /// configuration is known to have the activities `beyond`, even if its space does not reach them.
    pub(super) fn judge_progress(&self, spaces: &Spaces, beyond: &[Activity]) -> Result<Vec<String>, Standstill> {
        let (Spaces { before, after, entries, .. }, mut lost) = (spaces, Vec::<String>::new());
        if self.duties.is_empty() {
            return Ok(lost);
        }
        // Inputs without a connection that only one version has say nothing of what that version does by itself. The
        // new one cannot count on an input whose connection it has taken away, and is not to blame for a new timer's STOP.
        let [old_system, new_system] = [before, after].map(|space| space.model.program.flat());
        let [was_open, is_open] = [old_system, new_system]
            .map(|flat| -> HashSet<&str> { flat.entries.iter().map(|entry| &*entry.name).collect() });
        let was_there = |name: &str| old_system.ports(name, &[PortKind::EventInput]).is_ok();
        let opened = entry_steps(after, |name| is_open.contains(name) && !was_open.contains(name));
        let cut = entry_steps(after, |name| is_open.contains(name) && !was_open.contains(name) && was_there(name));
        let closed = entry_steps(before, |name| was_open.contains(name) && !is_open.contains(name));
        let [old_graph, new_graph] = [dependable_graph(before, &closed), dependable_graph(after, &cut)];
        let aided_graph = closed.contains(&true).then(|| dependable_graph(before, &[]));
        let [earlier, mut later] = [Survey::of_space(before, &old_graph), Survey::of_space(after, &new_graph)];
        later.beyond = beyond;
        let aided = aided_graph.as_ref().map(|graph| Survey::of_space(before, graph));
        let mut lost_commands = Vec::<Deed>::new();
        for Duty { kind, name, activities: [old, new], command, binding } in &self.duties {
            let habit = Habit::new(before, &earlier, *old);
            let origin = match aided.as_ref().filter(|_| !habit.alive[entries[0].from as usize]) {
                // What the old version did only by such an input, the new one must be able to do from its cold start.
                Some(aided) => Habit::new(before, aided, *old).broken((after, &later), &entries[..1], *new, |_| true),
                None => habit.broken((after, &later), entries, *new, |step| opened.get(step as usize) == Some(&true)),
            };
            let Some(origin) = origin else { continue };
            if *kind == Kind::Loop && *binding {
                return Err(Standstill::Deadlock { name: name.clone(), run: spaces.tell(origin) });
            } else if *binding {
                return Err(Standstill::Lost { name: name.clone(), run: spaces.tell(origin) });
            } else if !command.is_some_and(|command| lost_commands.iter().any(|named| named.covers(&command))) {
                lost.push(name.clone());
                lost_commands.extend(command);
            }
        }
        Ok(lost)
    }

    /// Judges the duties alone, with the timers' real durations, on as much of the plant as a small search reaches.
    ///
    /// A plant that has stopped has few states left, so a stop is found although the running plant has too many. A
    /// review that has not seen every state says so in its assumptions.
    pub(super) fn check_progress(&self) -> Review {
        let unchecked = || Review { assumptions: vec![Assumption::Progress], ..Review::valid(String::new()) };
        match self.search_progress() {
            Ok((Err(refusal), _)) => Review::invalid(refusal.to_string()),
            Ok((Ok(lost), true)) => Review { lost, ..Review::valid(String::new()) },
            Ok((Ok(lost), false)) => Review { lost, ..unchecked() },
            Err(_) => unchecked(),
        }
    }

    /// What [`Self::judge_progress`] says, and whether it has seen every state.
    fn search_progress(&self) -> Result<(Result<Vec<String>, Standstill>, bool), Obstacle> {
        let [earlier, later] = self.timed_models()?;
        let blocks = later.kept.iter().filter(|is_kept| **is_kept).count();
        let most = Limits::default().quick(blocks, 1).states.clamp(BOUNDED_STATES[0], BOUNDED_STATES[1]);
        let limits =
            [most, 3 * most].map(|most| Limits { states: self.limits.states.min(most), ..self.limits.clone() });
        let (mut before, mut after) = (Space::new(&earlier, &limits[0], true), Space::new(&later, &limits[1], true));
        let (from, present) = self.begin(&mut before)?;
        before.explore_to_the_limit()?;
        let switches = match self.moment {
            Moment::ColdStart => 0,
            Moment::Any(_) if before.frontier.is_empty() => usize::MAX,
            Moment::Any(_) => BOUNDED_SWITCHES,
        };
        let resting: Vec<u32> = before.graph.nodes().filter(|state| !before.is_busy(*state)).take(switches).collect();
        let mut entries = vec![Entry { from, to: after.start(self.device)?, origin: Origin::ColdStart }];
        entries.extend(self.transition.switch(&before, &resting, &mut after)?);
        after.explore_to_the_limit()?;
        let is_whole = before.frontier.is_empty() && after.frontier.is_empty();
        let is_shallow = later.has_toggles() && !after.frontier.is_empty();
        let spaces = Spaces { before, after, entries, present };
        let mut judgement = self.judge_progress(&spaces, &[]);
        if is_shallow
            && !judgement.as_ref().is_ok_and(Vec::is_empty)
            && let Ok(beyond) = self.activities_with_prompt_word(&limits[1])
        {
            judgement = self.judge_progress(&spaces, &beyond);
        }
        Ok((judgement, is_whole))
    }

    fn timed_models(&self) -> Result<[Model; 2], Obstacle> {
        self.transition.models(Recipe { timed: true, ..Recipe::untimed(Queues::Bounded(1)) })
    }

    /// What the new configuration does from its cold start if word between devices arrives at once. Those are some of its runs,
    /// and the same number of states covers far more time.
    fn activities_with_prompt_word(&self, limits: &Limits) -> Result<Vec<Activity>, Obstacle> {
        let [_, later] = self.timed_models()?.map(Model::without_toggles);
        let mut space = Space::new(&later, limits, true);
        space.start(self.device)?;
        space.explore_to_the_limit()?;
        Ok(space.chains.iter().flat_map(|chain| chain.iter().filter_map(Mark::activity)).collect())
    }
}
