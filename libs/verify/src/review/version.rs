//! Judges a migration like a contract. Wherever the switch falls, the new version may bring in no violation of a goal
//! and no deadlock, and must go on producing.

use std::sync::Arc;

use waterbear_enforce::{Goal, Keeping};
use waterbear_engine::Machine;
use waterbear_explore::{
    Assumption, Blocks, Influence, Lens, Limits, Model, Obstacle, Options, Origin, Recipe, Scope, Sight, Space, Verdict,
};
use waterbear_model::{BlockId, FlatSystem, Port};
use waterbear_plant::{Configuration, Plant};
use waterbear_reconfigure::{Migration, Stage};

use super::duty::{Achievement, Duty, Kind, achievements};
use super::pairing::{Statement, added_assumptions, pairs, removed_goals};
use super::trial::{Entry, Moment, Stake, Standard, Transition, Trial, Yielding};
use super::{Cause, Review, running, trespass};
use crate::check::{Finding, Verifier, Waits};

fn watched(goal: &Goal, flat: &FlatSystem) -> impl Iterator<Item = BlockId> + use<> {
    goal.events(flat).into_iter().map(|port| port.block)
}

/// Checks that each monitor of the project's own says what its goal does.
pub fn review_monitors(plant: &Plant, limits: Limits) -> Review {
    let mut review = Review::valid(String::new());
    let goals: Vec<&Goal> = plant.policy.goals.iter().filter(|goal| goal.reference.is_some()).collect();
    let configuration = match (!goals.is_empty()).then(|| plant.configure(&[], None)) {
        Some(Ok(configuration)) => configuration,
        Some(Err(errors)) => return Review::invalid(errors.to_string()),
        None => return review,
    };
    let verifier = Verifier::new(plant, &configuration, Options { limits, ..Options::default() });
    for goal in goals {
        for Finding { verdict, reason, counterexample, extent, obstacle, .. } in verifier.audit(goal, false).findings {
            review.states += extent.map_or(0, |extent| extent.states);
            if verdict != Verdict::Valid && review.verdict != Verdict::Invalid {
                let steps = counterexample.into_iter().flat_map(|run| run.lines).map(|line| format!(", {}", line.text));
                let run = if verdict == Verdict::Invalid {
                    ": from a cold start".to_owned() + &steps.collect::<String>()
                } else {
                    String::new()
                };
                (review.verdict, review.obstacle) = (verdict, obstacle);
                review.reason = format!("for goal {}, {reason}{run}", goal.name);
            }
        }
    }
    review
}

/// The blocks of the new version for which the manifest has changed something: their tasks, what a restart keeps of
/// them, or how they talk to equipment.
fn resettled(migration: &Migration) -> Vec<BlockId> {
    let [old, new] = [&migration.old, &migration.new].map(|plant| plant.program.boundary().traits());
    let differs =
        |(block, origin): &(BlockId, &Option<BlockId>)| origin.is_some_and(|origin| old.get(&origin) != new.get(block));
    migration.new.flat().ids().zip(&migration.difference.origins).filter(differs).map(|(block, _)| block).collect()
}

/// Whether every block does in the new version just what it does in the old.
fn is_untouched(migration: &Migration) -> bool {
    migration.operations.is_empty() && resettled(migration).is_empty()
}

/// The blocks of the new version whose behaviour can differ from the old.
fn affected(migration: &Migration, new: &Configuration) -> Blocks {
    let (difference, flat) = (&migration.difference, migration.new.flat());
    let stopped = migration.stopped().filter_map(|id| difference.stays_as(id));
    let rewired = difference.removed.iter().filter_map(|connection| difference.successors[connection.to.block.index()]);
    let replaced = flat.ids().filter(|id| !difference.is_kept(*id));
    Influence::new([&new.program; 2]).reached_from(replaced.chain(stopped).chain(rewired).chain(resettled(migration)))
}

/// The goals that both versions have and that the migration can affect, each as the old version has it and as the new.
pub fn goals_at_stake<'a>(migration: &'a Migration, new: &Configuration) -> Vec<[&'a Goal; 2]> {
    let mut goals = pairs(migration);
    if !goals.is_empty() {
        let affected = affected(migration, new);
        goals.retain(|[earlier, later]| {
            earlier.meaning != later.meaning
                || watched(later.goal, migration.new.flat()).any(|block| affected[block.index()])
        });
    }
    goals.into_iter().map(|pair| pair.map(|statement| statement.goal)).collect()
}

/// The names of the assumptions that a version adds about what its own changed blocks do. Those are for it to prove.
fn doubted(migration: &Migration, new: &Configuration) -> Vec<String> {
    let (flat, mut added) = (migration.new.flat(), added_assumptions(migration).peekable());
    let affected = if added.peek().is_some() { affected(migration, new) } else { Vec::new() };
    let is_own_work = |event: Port| {
        affected[event.block.index()]
            && (event.kind.is_input() || !flat.block(event.block).ty.definition.body.is_inert())
    };
    added.filter(|stated| stated.events(flat).into_iter().any(is_own_work)).map(|stated| stated.name.clone()).collect()
}

/// The states that may be spent on deadlock and progress.
const PROGRESS_STATES: usize = 30_000;
/// The states that may be spent on a version that only states its goals anew, which cannot make the plant any worse.
const RESTATEMENT_STATES: usize = 5_000;

/// What must be checked of a migration. Each pair is the old version's and the new one's.
#[derive(Clone)]
struct Question<'a> {
    migration: &'a Arc<Migration>,
    configurations: [&'a Configuration; 2],
    goals: Vec<[&'a Goal; 2]>,
    /// The blocks that are on a loop in the old version, and that the new one has and affects.
    loops: Vec<[BlockId; 2]>,
    achievements: Vec<[Achievement; 2]>,
}

impl<'a> Question<'a> {
    fn new(migration: &'a Arc<Migration>, configurations @ [old, new]: [&'a Configuration; 2]) -> Self {
        let (mut goals, successors) = (goals_at_stake(migration, new), &migration.difference.successors);
        goals.retain(|[_, goal]| goal.keeping(&new.enforcers, &new.program) < Keeping::ButForFirstValue);
        // What an arrangement produces follows from the devices that are left, and is worked out when it is ranked.
        if migration.old.differs_only_in_arrangement(&migration.new) {
            return Question { migration, configurations, goals, loops: Vec::new(), achievements: Vec::new() };
        }
        let affected = affected(migration, new);
        let looped = affected.contains(&true).then(|| Waits::new(&old.program).event_loops()).into_iter().flatten();
        let loops = looped.filter_map(|block| {
            Some([block, successors[block.index()].filter(|successor| affected[successor.index()])?])
        });
        let earlier = achievements(&migration.old);
        let paired = |later: Achievement| Some([earlier.iter().find(|other| other.name == later.name)?.clone(), later]);
        let mut achievements: Vec<[Achievement; 2]> =
            achievements(&migration.new).into_iter().filter_map(paired).collect();
        if achievements.iter().any(|pair| pair[1].kind == Kind::Merit) {
            achievements.retain(|pair| pair[1].kind == Kind::Merit);
        }
        achievements.retain(|pair| affected[pair[1].deed.event.block.index()]);
        Question { migration, configurations, goals, loops: loops.collect(), achievements }
    }

    fn is_empty(&self) -> bool {
        self.goals.is_empty() && self.loops.is_empty() && self.achievements.is_empty()
    }

    fn scope(&self, side: usize, seeds: Vec<BlockId>) -> Scope {
        let program = &self.configurations[side].program;
        let watched = self.goals.iter().flat_map(|goal| watched(goal[side], program.flat()));
        let deeds: Vec<_> = self.achievements.iter().map(|pair| pair[side].deed).collect();
        let active = self.loops.iter().map(|pair| pair[side]).chain(deeds.iter().map(|deed| deed.event.block));
        let kept = Influence::new([program; 2]).upstream(watched.chain(active).chain(seeds));
        let goals = self.goals.iter().map(|goal| goal[side].name.clone()).collect();
        let lens = Lens { sight: Sight::Raisers, goals, deeds, ..Lens::default() };
        let doubted = if side == 1 { doubted(self.migration, self.configurations[1]) } else { Vec::new() };
        Scope { kept, lens, doubted, ends_at_long_chains: true, ..Scope::default() }
    }

    /// The goals come first. Progress gets a smaller search of its own, since it can take in far more of the plant.
    fn answer(&self, present: Option<&[u64]>, limits: &Limits) -> Result<Review, Obstacle> {
        let safety = Question { loops: Vec::new(), achievements: Vec::new(), ..self.clone() };
        let mut review = safety.search(present, limits)?;
        let progress = Question { goals: Vec::new(), ..self.clone() };
        if review.verdict != Verdict::Valid || progress.is_empty() {
            return Ok(review);
        }
        let bounded = Limits { states: limits.states.min(PROGRESS_STATES), ..limits.clone() };
        let untimed = progress.search(present, &bounded);
        if let Ok(found) = &untimed {
            review.reason += &format!(", {}", found.reason);
            review = review.and(found.clone());
        }
        if review.verdict == Verdict::Valid {
            review = review.and(progress.trial(present, limits).check_progress());
        }
        match untimed {
            Err(obstacle) if review.assumptions.contains(&Assumption::Progress) && self.opens_a_loop() => Err(obstacle),
            _ => Ok(review),
        }
    }

    fn opens_a_loop(&self) -> bool {
        let looped = Waits::new(&self.configurations[1].program).event_loops();
        self.loops.iter().any(|pair| looped.binary_search(&pair[1]).is_err())
    }

    fn trial<'b>(&'b self, present: Option<&'b [u64]>, limits: &'b Limits) -> Trial<'b> {
        let (migration, new) = (&**self.migration, &self.migration.new);
        let is_untouched = is_untouched(migration);
        let stake = |[earlier, goal]: &[&Goal; 2]| {
            let meanings = [Statement::earlier(migration, earlier).meaning, Statement::later(migration, goal).meaning];
            let restated = is_untouched && meanings[0] != meanings[1];
            let standard = if restated { Standard::Stricter } else { Standard::InTheSameRuns };
            Stake { name: goal.name.clone(), standard, yielding: Yielding::Never, to_cure: false }
        };
        let loops = self.loops.iter().map(|blocks| Duty::of_loop(new, *blocks));
        let duties =
            loops.chain(self.achievements.iter().enumerate().map(|(at, pair)| pair[1].duty(at, true))).collect();
        let (stakes, moment) = (self.goals.iter().map(stake).collect(), Moment::Any(present));
        Trial { transition: self, device: None, moment, stakes, duties, generated: false, retimed: true, limits }
    }

    fn search(&self, present: Option<&[u64]>, limits: &Limits) -> Result<Review, Obstacle> {
        if self.is_empty() {
            return Ok(Review::valid("no goal depends on the change".to_owned()));
        }
        match self.trial(present, limits).conduct()? {
            (_, Some(gap)) => Err(gap),
            (review, None) => Ok(review),
        }
    }
}

impl Transition for Question<'_> {
    fn models(&self, recipe: Recipe) -> Result<[Model; 2], Obstacle> {
        let (migration, flat) = (self.migration, self.migration.new.flat());
        let transformed = || migration.algorithms.iter().flat_map(|algorithm| algorithm.reads());
        let earlier = |later: &Model| {
            let origins = flat
                .ids()
                .filter(|id| later.kept[id.index()])
                .filter_map(|id| migration.difference.origins[id.index()]);
            let carried = later.slice.variables(flat).filter_map(|variable| migration.source_of(variable));
            let seeds = origins.chain(transformed().map(|variable| variable.0)).collect();
            Scope { needed: carried.chain(transformed()).collect(), ..self.scope(0, seeds) }
        };
        Model::pair(
            self.configurations.map(|configuration| &*configuration.program),
            earlier,
            &self.scope(1, Vec::new()),
            recipe,
        )
    }

    /// Devices switch when no message is under way between them.
    fn switch(&self, before: &Space, states: &[u32], after: &mut Space) -> Result<Vec<Entry>, Obstacle> {
        let ([old, new], mut entries) = (self.configurations, Vec::new());
        let fresh = Stage::new(self.migration.clone(), None, [&running(old, before.model), &running(new, after.model)]);
        let blank = Machine::new(before.model.program.clone());
        for (from, point) in
            states.iter().map(|state| (*state, before.point(*state))).filter(|state| state.1.is_drained(before.model))
        {
            let (mut paused, mut stage, origin) = (blank.clone(), fresh.clone(), Origin::Switch(from));
            point.put(before.model, &mut paused);
            // Where an algorithm fails, the old version goes on.
            if (0..fresh.steps().len()).all(|step| stage.perform(step, &paused).is_ok()) {
                let to = after.enter(origin, Some((before.model, &point)), |machine, recorder| {
                    std::mem::swap(machine, &mut paused);
                    stage.commit(machine, recorder);
                })?;
                entries.push(Entry { from, to, origin });
            }
        }
        Ok(entries)
    }
}

/// Whether the review of a migration has nothing to search, and so needs no present state.
pub fn is_harmless(migration: &Arc<Migration>, configurations: [&Configuration; 2]) -> bool {
    Question::new(migration, configurations).is_empty()
}

/// Judges a migration to a new version. The configurations are those of all devices together, and `present` is the
/// memory of the old, if it runs.
pub fn review_migration(
    migration: &Arc<Migration>,
    [old, new]: [&Configuration; 2],
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Review {
    let question = Question::new(migration, [old, new]);
    let monitors =
        || Some(review_monitors(&migration.new, limits.clone())).filter(|review| review.verdict != Verdict::Valid);
    let mut review = match trespass(&migration.new, &new.enforcers, Cause::Operator).or_else(monitors) {
        Some(refusal) => refusal,
        None if is_untouched(migration) => {
            let limits = Limits { states: limits.states.min(RESTATEMENT_STATES), ..limits };
            let unsettled = "no block changes, and it is unknown whether the edited goals can be violated";
            question.answer(present.as_deref(), &limits).unwrap_or_else(|_| Review::valid(unsettled.to_owned()))
        }
        None => question.answer(present.as_deref(), &limits).unwrap_or_else(Review::unknown),
    };
    if review.verdict == Verdict::Valid {
        review.reason.extend(removed_goals(migration).into_iter().map(|name| {
            let stays = migration.new.policy.goals.iter().any(|goal| goal.name == name);
            format!("; goal {name} is {}", if stays { "changed" } else { "removed" })
        }));
    }
    review
}
