//! Explores a plant before and after a change, and compares the two. Contracts and versions are judged alike.

use waterbear_engine::Machine;
use waterbear_explore::{Assumption, Limits, Mark, Model, Obstacle, Origin, Queues, Recipe, Space, Verdict};

use super::duty::Duty;
use super::{Review, aftermath, inheritance, tell_run};
use crate::check::BACKLOG;

/// A state of the old configuration, and the state of the new one that takes its place.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) from: u32,
    pub(super) to: u32,
    pub(super) origin: Origin,
}

/// What leads from one configuration to another.
pub(super) trait Transition {
    fn models(&self, recipe: Recipe) -> Result<[Model; 2], Obstacle>;

    /// Switches over in each of these states of `before`.
    fn switch(&self, before: &Space, states: &[u32], after: &mut Space) -> Result<Vec<Entry>, Obstacle>;

    /// Whether the goals are kept by an argument that needs no model of the application.
    fn keeps_goals_regardless(&self, _moment: Moment, _limits: &Limits) -> bool {
        false
    }
}

/// When the new configuration takes over.
#[derive(Clone, Copy)]
pub(super) enum Moment<'a> {
    ColdStart,
    /// Also in any state that the old one can reach, from its cold start or from this memory.
    Any(Option<&'a [u64]>),
}

/// When a goal may be violated after a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standard {
    Never,
    /// If the old configuration can violate it too.
    AsBefore,
    /// If the old one can when the environment does the same.
    InTheSameRuns,
    /// Always, because it is the goal that has changed.
    Stricter,
}

/// To what a goal gives way, if it conflicts with one that switches off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Yielding {
    Never,
    /// It may be violated in a chain in which a command is withdrawn.
    ToAWithdrawal,
    /// It may be violated because a command that it needs is held.
    ToAHold,
}

/// A goal that the change can affect. Its position among those is its position in both lenses.
pub(super) struct Stake {
    pub(super) name: String,
    pub(super) standard: Standard,
    pub(super) yielding: Yielding,
    /// The change is meant to end a violation of it that lasts.
    pub(super) to_cure: bool,
}

pub(super) struct Trial<'a> {
    pub(super) transition: &'a dyn Transition,
    pub(super) device: Option<&'a str>,
    pub(super) moment: Moment<'a>,
    pub(super) stakes: Vec<Stake>,
    pub(super) duties: Vec<Duty>,
    /// The change is a fix for a goal, and so is better late than never.
    pub(super) generated: bool,
    /// The change may alter the plant's timing, so that counts.
    pub(super) retimed: bool,
    pub(super) limits: &'a Limits,
}

/// What one pair of models says.
struct Hearing {
    review: Review,
    /// The positions of the goals that are violated as before.
    excused: Vec<usize>,
    lacks_runs: bool,
    has_timers: bool,
    blurs_time: bool,
    sampled: Option<Obstacle>,
}

/// Both configurations, explored.
pub(super) struct Spaces<'a> {
    pub(super) before: Space<'a>,
    pub(super) after: Space<'a>,
    pub(super) entries: Vec<Entry>,
    /// The state of `before` that the plant is in.
    pub(super) present: Option<u32>,
}

impl Spaces<'_> {
    pub(super) fn tell(&self, last: Origin) -> String {
        tell_run([&self.before, &self.after], last)
    }
}

impl Trial<'_> {
    /// The review, and the reason why some numbers from outside were not tried, if a valid one has that gap.
    pub(super) fn conduct(&self) -> Result<(Review, Option<Obstacle>), Obstacle> {
        let untimed = self.settle(false, self.limits)?;
        let (is_valid, is_excused) = (untimed.review.verdict == Verdict::Valid, !untimed.excused.is_empty());
        if untimed.blurs_time && !is_valid {
            // Only a run with the real durations can refuse a change to a goal with time.
            let timed = self.settle(true, self.limits)?;
            return Ok((timed.review.clone(), timed.sampled.filter(|_| timed.review.verdict == Verdict::Valid)));
        }
        let timing_counts = match self.retimed {
            true => !is_valid || is_excused,
            false => is_valid && is_excused && !untimed.excused.iter().all(|goal| self.was_really_violated(*goal)),
        };
        let hearing = match untimed.has_timers && timing_counts {
            true if is_valid => self.settle(true, self.limits)?,
            true => self.settle(true, self.limits).unwrap_or(untimed),
            false if untimed.blurs_time && !untimed.review.conflicts.is_empty() => {
                self.settle(true, self.limits).unwrap_or(untimed)
            }
            false => untimed,
        };
        Ok((hearing.review.clone(), hearing.sampled.filter(|_| hearing.review.verdict == Verdict::Valid)))
    }

    /// Whether the old configuration can violate a goal with its timers' durations.
    fn was_really_violated(&self, goal: usize) -> bool {
        let (violation, recipe) =
            (Mark::Verdict(goal, true), Recipe { timed: true, ..Recipe::untimed(Queues::Bounded(1)) });
        self.transition.models(recipe).is_ok_and(|[earlier, _]| {
            let mut space = Space::new(&earlier, self.limits, false);
            let _ = self.begin(&mut space).and_then(|_| space.explore(&|chain| chain.contains(&violation)));
            space.first_with(&violation).is_some()
        })
    }

    /// Short lanes give only real runs, so they can refute. Where they are too short to prove, the goals are proved on
    /// a model that has runs to spare.
    fn settle(&self, timed: bool, limits: &Limits) -> Result<Hearing, Obstacle> {
        let hear =
            |queues, only: Option<&[usize]>| self.hear(Recipe { timed, ..Recipe::untimed(queues) }, only, limits);
        let is_final = |hearing: &Hearing| !hearing.lacks_runs || hearing.review.verdict == Verdict::Invalid;
        let mut short = hear(Queues::Bounded(1), None)?;
        if is_final(&short) {
            return Ok(short);
        }
        let open: Vec<usize> = (0..self.stakes.len()).filter(|goal| !short.excused.contains(goal)).collect();
        let proves = |queues| hear(queues, Some(&open)).is_ok_and(|hearing| hearing.review.verdict == Verdict::Valid);
        let is_evident = open.is_empty() || self.transition.keeps_goals_regardless(self.moment, limits);
        if is_evident || [Queues::Loose, Queues::Flooded(2)].into_iter().any(proves) {
            short.review.assumptions.extend((!self.duties.is_empty()).then_some(Assumption::Backlog(1)));
            return Ok(short);
        }
        Some(hear(Queues::Bounded(2 * BACKLOG), None)?).filter(is_final).ok_or(Obstacle::Backlog)
    }

    /// Adds the cold start and the present state, and gives their numbers.
    pub(super) fn begin(&self, space: &mut Space) -> Result<(u32, Option<u32>), Obstacle> {
        let present =
            if let Moment::Any(Some(memory)) = self.moment { Some(space.resume(memory.to_vec())?) } else { None };
        Ok((space.start(self.device)?, present))
    }

    /// With `only`, nothing is asked but whether those goals are kept.
    fn hear(&self, recipe: Recipe, only: Option<&[usize]>, limits: &Limits) -> Result<Hearing, Obstacle> {
        let [earlier, later] = self.transition.models(recipe)?;
        let (mut before, mut after) = (Space::new(&earlier, limits, true), Space::new(&later, limits, true));
        let (from, present) = self.begin(&mut before)?;
        before.explore(&|_| false)?;
        let live = matches!(self.moment, Moment::Any(_));
        let mut explore = || {
            let mut entries = vec![Entry { from, to: after.start(self.device)?, origin: Origin::ColdStart }];
            let resting: Vec<u32> = before.graph.nodes().filter(|state| live && !before.is_busy(*state)).collect();
            entries.extend(self.transition.switch(&before, &resting, &mut after)?);
            after.explore(&|_| false)?;
            if after.goes_round() { Err(Obstacle::EndlessChain(limits.chain)) } else { Ok(entries) }
        };
        let (explored, mut excused) = (explore(), Vec::new());
        let (states, lacks_runs) = (before.len() + after.len(), before.lacks_runs() || after.lacks_runs());
        // A fix is better than none, but a version must not bring that in.
        let inhibited = after.inhibited().filter(|_| self.retimed && before.inhibited().is_none());
        let review = match explored {
            Ok(entries) => self.judge(&Spaces { before, after, entries, present }, only, &mut excused)?,
            Err(obstacle) if obstacle.is_runaway() && (!live || self.retimed) => Review::invalid(obstacle.to_string()),
            Err(obstacle) => return Err(obstacle),
        };
        let review = match inhibited.filter(|_| review.verdict == Verdict::Valid) {
            Some(obstacle) => Review::invalid(obstacle.to_string()),
            None => review,
        };
        let assumptions = if review.verdict == Verdict::Valid { later.assumptions.clone() } else { Vec::new() };
        let has_timers = !(earlier.slice.timers.is_empty() && later.slice.timers.is_empty());
        Ok(Hearing {
            review: Review { states, assumptions, ..review },
            excused,
            lacks_runs,
            has_timers,
            blurs_time: later.blurs_time,
            sampled: later.sampled.clone(),
        })
    }

    fn judge(&self, spaces: &Spaces, only: Option<&[usize]>, excused: &mut Vec<usize>) -> Result<Review, Obstacle> {
        let (Spaces { before, after, entries, .. }, mut findings) = (spaces, Vec::new());
        let mut review = Review::valid(String::new());
        for (at, Stake { name, standard, yielding, .. }) in self.stakes.iter().enumerate() {
            let violation = Mark::Verdict(at, true);
            if only.is_some_and(|goals| !goals.contains(&at)) {
                continue;
            } else if let Some(origin) = only.is_none().then(|| self.frozen(spaces, at)).flatten() {
                return Ok(Review::invalid(format!(
                    "goal {name} would stay violated for good: {}",
                    spaces.tell(origin)
                )));
            }
            let Some(first) = after.first_with(&violation) else {
                findings.push(format!("{name} holds"));
                continue;
            };
            let unforced = after.first_where(|chain| chain.contains(&violation) && !chain.contains(&Mark::Withdrawal));
            if *yielding == Yielding::ToAHold || *yielding == Yielding::ToAWithdrawal && unforced.is_none() {
                findings.push(format!("{name} can be violated where it gives way to a goal that switches off"));
                review.conflicts.push((name.clone(), spaces.tell(first)));
                continue;
            }
            let first = unforced.filter(|_| *yielding == Yielding::ToAWithdrawal).unwrap_or(first);
            let was_violated = only.is_none() && before.first_with(&violation).is_some();
            let unexcused = match standard {
                Standard::AsBefore | Standard::Stricter if was_violated => None,
                Standard::InTheSameRuns if was_violated => inheritance::new_violation(spaces, at, self.limits)?,
                _ => Some(first),
            };
            findings.push(match unexcused {
                None => format!("{name} can be violated, as before"),
                Some(_) if *standard == Standard::Stricter => format!("{name} is stricter now, and can be violated"),
                Some(origin) if self.generated && aftermath::passes(before, after, entries, at) => {
                    review.late = true;
                    format!("{name} holds, except for a while if the switch comes too late ({})", spaces.tell(origin))
                }
                Some(origin) => {
                    let how = match (self.retimed, was_violated) {
                        (false, _) => "can be violated",
                        (true, false) => "holds now, but could be violated",
                        (true, true) => "could be violated where it is not now",
                    };
                    return Ok(Review::invalid(format!("goal {name} {how}: {}", spaces.tell(origin))));
                }
            });
            excused.extend((unexcused.is_none() || *standard == Standard::Stricter).then_some(at));
        }
        match if only.is_none() { self.judge_progress(spaces, &[]) } else { Ok(Vec::new()) } {
            Ok(lost) => review.lost = lost,
            Err(refusal) => return Ok(Review::invalid(refusal.to_string())),
        }
        let states = before.len() + after.len();
        findings.extend(
            (!(after.model.alone || self.retimed && self.duties.is_empty())).then(|| "no new deadlock".to_owned()),
        );
        let size = if after.model.alone { String::new() } else { format!(" ({states} states)") };
        Ok(Review { reason: findings.join(", ") + &size, ..review })
    }

    /// A switch during a violation after which that can never end, although it could have or the change is there to end
    /// it.
    fn frozen(&self, Spaces { before, after, entries, present }: &Spaces, goal: usize) -> Option<Origin> {
        let (Stake { name, to_cure, .. }, mut machine) =
            (&self.stakes[goal], Machine::new(after.model.program.clone()));
        let [could_end, can_end] = [before, after].map(|space| aftermath::leads_to(space, Mark::Verdict(goal, false)));
        let should_end = |entry: &&Entry| could_end[entry.from as usize] || *to_cure && Some(entry.from) == *present;
        let mut lasting = entries.iter().filter(|entry| !can_end[entry.to as usize]).filter(should_end);
        let is_violated = |entry: &&Entry| {
            after.load(entry.to, &mut machine);
            machine.goals().any(|verdict| verdict == (name, true))
        };
        lasting.find(is_violated).map(|entry| entry.origin)
    }
}
