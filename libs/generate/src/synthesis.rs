//! Contracts for all of a plant's goals together, checked as a validator would.

use waterbear_enforce::{Contract, Goal, Keeping};
use waterbear_model::{Code, Diagnostic, Diagnostics};
use waterbear_plant::{Configuration, Plant};
use waterbear_verify::{Cause, Limits, Obstacle, Review, Verdict, Watch, review, review_start, threat};

use crate::candidates::{Candidate, DISCARDING, Situation, levers, on_small_model, robust};
use crate::game::on_model;
use crate::groups::{groups, line_limit, linked, named};
use crate::guards::Design;
use crate::rules::{needs_rules, spans_devices};
use crate::spanning::{cautions, take_overruled};

/// Contracts that keep the goals from a cold start.
#[derive(Default)]
pub struct Synthesis {
    /// The contracts, in the order in which they must be given.
    pub contracts: Vec<Contract>,
    /// Warnings of what the review could not confirm, and of what the contracts make impossible.
    pub doubts: Diagnostics,
    /// Errors for the goals that give way to others, each with the run that shows it, or that this is unknown. The contracts keep the rest.
    pub conflicts: Diagnostics,
    /// Errors for the goals that have got no contract. The contracts keep the rest.
    pub failures: Diagnostics,
}

/// A contract that the review does not find invalid.
struct Offer {
    /// All contracts, with this one.
    contracts: Vec<Contract>,
    doubts: Vec<Diagnostic>,
    conflicts: Vec<Diagnostic>,
    /// The figures of merit and the commands that it can make impossible.
    lost: Vec<String>,
}

impl Offer {
    /// With a warning, if the contract drops events.
    fn discarding(mut self, goal: &Goal, discards: bool) -> Offer {
        let message =
            format!("the contract for {} drops events, because holding them would take too many states", goal.name);
        self.doubts.extend(discards.then(|| Diagnostic::new(Code::ContractOversight, &goal.at, message)));
        self
    }
}

/// The first offer, unless the second makes less impossible. That is only worked out if it could.
fn better(first: Result<Offer, Diagnostic>, second: impl FnOnce() -> Option<Offer>) -> Result<Offer, Diagnostic> {
    match first {
        Ok(first) if first.lost.is_empty() => Ok(first),
        Ok(first) => Ok(second().filter(|offer| offer.lost.len() < first.lost.len()).unwrap_or(first)),
        Err(problem) => second().ok_or(problem),
    }
}

/// A group that has no contract yet, and the robust one that it could have.
struct Open<'a> {
    goals: Vec<&'a Goal>,
    robust: Result<Candidate, Diagnostic>,
}

/// Generates contracts for all of a plant's goals together, and fails unless each goal gets one.
pub fn synthesize(plant: &Plant) -> Result<Synthesis, Diagnostics> {
    let synthesis = watched_synthesis(plant, None);
    synthesis.failures.clone().or(synthesis)
}

/// Generates contracts for as many of a plant's goals as can be kept, with a watch that can end the work.
///
/// Groups of goals whose robust contract is also the most permissive get that. The others are solved on the application's
/// model, together if the same controllable events lead to them, and get a robust contract if that fails. A contract that
/// makes something impossible is taken only if the other way finds none that does better.
pub fn watched_synthesis(plant: &Plant, watch: Option<&Watch>) -> Synthesis {
    let mut this = Synthesiser { plant, watch, found: Synthesis::default() };
    let open = Vec::from_iter(groups(plant).into_iter().filter_map(|goals| this.keep_robustly(goals)));
    if let Some(bare) = this.found.failures.take(Situation { contracts: &[], ..this.situation() }.configure(None)) {
        linked(&open, |group| levers(plant, &bare, &group.goals))
            .iter()
            .for_each(|cluster| this.keep_on_model(cluster));
    }
    this.found
}

struct Synthesiser<'a> {
    plant: &'a Plant,
    watch: Option<&'a Watch>,
    found: Synthesis,
}

impl<'a> Synthesiser<'a> {
    fn situation(&self) -> Situation<'_> {
        Situation { plant: self.plant, contracts: &self.found.contracts, present: None, excluded: &[] }
    }

    fn limits(&self) -> Limits {
        Limits { watch: self.watch.cloned(), ..Limits::default() }
    }

    /// Gives a group back if it needs the application's model.
    fn keep_robustly(&mut self, goals: Vec<&'a Goal>) -> Option<Open<'a>> {
        if goals.iter().any(|goal| self.needs_rules(goal)) {
            self.keep_by_rules(goals);
            return None;
        }
        let robust = robust(&self.situation(), &goals, self.watch);
        let is_readable = |text: &str| text.lines().count() <= line_limit(named(self.plant, &goals).len());
        let lenient =
            robust.as_ref().ok().filter(|(candidates, is_lenient)| *is_lenient && is_readable(&candidates[0].text));
        let offer = lenient.and_then(|(candidates, _)| self.offer_candidate(&goals, &candidates[0]).ok());
        let group = Open { goals, robust: robust.map(|(mut candidates, _)| candidates.remove(0)) };
        let Some(offer) = offer else { return Some(group) };
        let outcome = better(Ok(offer), || self.solve(&[&group]).ok());
        self.conclude(outcome);
        None
    }

    fn needs_rules(&self, goal: &Goal) -> bool {
        needs_rules(goal) || spans_devices(self.plant, goal)
    }

    /// Goals that no rule can keep need none if the plant keeps them by itself. One that spans devices may also be kept by an
    /// enforcer on one of them, if the blocks tell it enough. That must not come at the price of a command.
    fn keep_by_rules(&mut self, mut goals: Vec<&Goal>) {
        goals.retain(|goal| {
            let problem =
                self.needs_rules(goal).then(|| robust(&self.situation(), &[goal], self.watch).err()).flatten();
            if let Some(failure) = problem.as_ref().and_then(|problem| self.unless_it_holds(goal, problem)) {
                let alone = Open { goals: vec![goal], robust: Err(failure.clone()) };
                let offer = (!needs_rules(goal)).then(|| self.solve(&[&alone]).ok()).flatten();
                self.conclude(offer.filter(|offer| offer.lost.is_empty()).ok_or(failure));
            }
            problem.is_none()
        });
        let overruled = take_overruled(&self.situation(), &mut goals);
        self.found.failures.extend(overruled.into_iter().map(|(_, problem)| problem));
        let gaps = Vec::from_iter(goals.iter().flat_map(|goal| cautions(&self.situation(), goal)));
        self.found.doubts.extend(gaps);
        match (!goals.is_empty()).then(|| robust(&self.situation(), &goals, self.watch)) {
            Some(Ok((candidates, _))) => self.conclude(self.offer_candidate(&goals, &candidates[0])),
            Some(Err(problem)) => {
                let failure = goals.iter().find_map(|goal| self.unless_it_holds(goal, &problem));
                self.found.failures.extend(failure);
            }
            None => {}
        }
    }

    /// The error for a goal that has got no rule, with a run that violates it.
    fn unless_it_holds(&self, goal: &Goal, problem: &Diagnostic) -> Option<Diagnostic> {
        let configuration = match self.situation().configure(None) {
            Ok(configuration) => configuration,
            Err(problem) => return Some(problem),
        };
        Some(match threat(self.plant, &configuration, &goal.name, None, self.limits()).transpose()? {
            Ok(run) => Diagnostic {
                message: format!("{}; nothing may stop this run: {run}", problem.message),
                ..problem.clone()
            },
            Err(reason) => Diagnostic::new(
                Code::Limit,
                &goal.at,
                format!("{}; and it is unknown whether it holds: {reason}", problem.message),
            ),
        })
    }

    /// For groups that the same controllable events lead to.
    fn keep_on_model(&mut self, cluster: &[&Open]) {
        let goals = Vec::from_iter(cluster.iter().flat_map(|group| group.goals.iter().copied()));
        let is_small = on_small_model(&self.situation(), &goals, self.watch).is_some();
        if let Some((offer, lost)) = (!is_small).then(|| self.by_guards(&goals)).flatten() {
            offer.into_iter().for_each(|offer| self.conclude(Ok(offer)));
            self.found.failures.extend(lost);
            return;
        } else if let Some(offer) = (cluster.len() > 1).then(|| self.solve(cluster).ok()).flatten() {
            return self.conclude(Ok(offer));
        }
        for group in cluster {
            match self.keep_group(group) {
                Err(problem) if group.goals.len() > 1 => self.keep_some(&group.goals, problem),
                outcome => self.conclude(outcome),
            }
        }
    }

    fn keep_group(&self, group: &Open) -> Result<Offer, Diagnostic> {
        better(self.solve(&[group]), || self.offer_candidate(&group.goals, group.robust.as_ref().ok()?).ok())
    }

    /// Of goals that cannot all be kept, keeps those that each can be.
    fn keep_some(&mut self, goals: &[&Goal], problem: Diagnostic) {
        let attempt = |goals: Vec<&Goal>| {
            let robust = robust(&self.situation(), &goals, self.watch).map(|(mut candidates, _)| candidates.remove(0));
            let offer = robust.as_ref().ok().and_then(|candidate| self.offer_candidate(&goals, candidate).ok());
            offer.map_or_else(|| self.solve(&[&Open { goals, robust }]), Ok)
        };
        let problems = Vec::from_iter(goals.iter().map(|goal| attempt(vec![goal]).err()));
        let keepable =
            Vec::from_iter(goals.iter().zip(&problems).filter(|(_, problem)| problem.is_none()).map(|(goal, _)| *goal));
        let outcome = match keepable.len() {
            0 => None,
            count if count == goals.len() => Some(Err(problem)),
            _ => Some(attempt(keepable)),
        };
        outcome.into_iter().for_each(|outcome| self.conclude(outcome));
        self.found.failures.extend(problems.into_iter().flatten());
    }

    /// The contract of guards if one is needed, and the errors for the goals that it does not keep. `None` if the game
    /// should have a try.
    fn by_guards(&self, goals: &[&Goal]) -> Option<(Option<Offer>, Vec<Diagnostic>)> {
        let situation = self.situation();
        let design = Design::new(&situation, goals, self.watch).ok()?;
        let (kept, is_stopped) = (design.goals(), self.limits().ask_watch(0, 0).is_err());
        (!kept.is_empty() && (design.lost.is_empty() || design.is_needed()) || is_stopped).then_some(())?;
        let lost = design.lost.iter().map(|(_, problem)| problem.clone()).collect();
        if !design.is_needed() {
            return Some((None, lost));
        }
        let first = self.offer(&kept, &design.text(false)).or_else(|_| self.offer(&kept, &design.text(true)));
        let offer = better(first, || self.offer(&kept, &design.lively_text(self.watch)?).ok()).ok()?;
        Some((Some(offer), lost))
    }

    fn solve(&self, groups: &[&Open]) -> Result<Offer, Diagnostic> {
        let goals: Vec<&Goal> = groups.iter().flat_map(|group| group.goals.clone()).collect();
        let solution = on_model(&self.situation(), &goals, self.watch)?;
        // Where chaos could not try the values that matter, the model may seem safe merely because it lacks them too.
        let limit =
            groups.iter().filter_map(|group| group.robust.as_ref().err()).find(|problem| problem.code == Code::Limit);
        match limit {
            Some(limit) if solution.idle => Err(limit.clone()),
            _ => Ok(self.offer(&goals, &solution.text)?.discarding(goals[0], solution.discards)),
        }
    }

    fn conclude(&mut self, outcome: Result<Offer, Diagnostic>) {
        if let Some(offer) = self.found.failures.take(outcome) {
            self.found.contracts = offer.contracts;
            self.found.doubts.extend(offer.doubts);
            self.found.conflicts.extend(offer.conflicts);
        }
    }

    fn offer_candidate(&self, goals: &[&Goal], candidate: &Candidate) -> Result<Offer, Diagnostic> {
        Ok(self.offer(goals, &candidate.text)?.discarding(goals[0], candidate.method == DISCARDING))
    }

    fn offer(&self, goals: &[&Goal], text: &str) -> Result<Offer, Diagnostic> {
        let (plant, situation, Goal { name, at, .. }) = (self.plant, self.situation(), goals[0]);
        let (old, new) = (situation.configure(None)?, situation.configure(Some(text))?);
        let in_a_running_plant = || review(plant, None, [&old, &new], Cause::Goal(name), None, self.limits());
        // A paced contract names its goals, and the review of its switch covers a cold start too.
        let is_paced = new.enforcers.last().is_some_and(|enforcer| enforcer.automaton.is_paced());
        let early = is_paced.then(in_a_running_plant);
        let valid = early.clone().filter(|live| live.verdict == Verdict::Valid);
        let cold = valid.unwrap_or_else(|| review_start(plant, [&old, &new], goals, self.limits()));
        let (mut lost, conflicts) = (cold.lost.clone(), conflicts(plant, &new, goals, &cold, &self.limits()));
        let doubt = match cold.verdict {
            Verdict::Invalid => {
                let message = format!("the contract that was found for {name} is invalid: {}", cold.reason);
                return Err(Diagnostic::new(Code::NoEnforcer, at, message));
            }
            Verdict::Unknown => {
                let message = format!("validators cannot check the contract for {name}: {}", cold.reason);
                if let Some(Obstacle::Stopped(_)) = cold.obstacle {
                    return Err(Diagnostic::new(Code::Limit, at, message));
                }
                Some(message)
            }
            Verdict::Valid => {
                let live = early.unwrap_or_else(in_a_running_plant);
                lost.extend(live.lost.iter().filter(|name| !cold.lost.contains(name)).cloned());
                let flaw =
                    if live.verdict == Verdict::Valid { "and in a running plant" } else { "but not for a switch" };
                let message = format!("the contract for {name} is valid from a cold start, {flaw}: {}", live.reason);
                (!live.is_flawless()).then_some(message)
            }
        };
        let warning = |message| Diagnostic::new(Code::ContractOversight, at, message);
        let loss = |what: &String| {
            warning(format!("the contract for {name} can make {what} impossible for good"))
                .help("a running plant never enacts such a contract without a person's approval")
        };
        let doubts = doubt.map(warning).into_iter().chain(lost.iter().map(loss)).collect();
        Ok(Offer { contracts: situation.with(text)?, doubts, conflicts, lost })
    }
}

/// The errors for those of a group's goals that give way to another. A review that has given up, or that has read
/// a ramp's rules, has no run for that, but one run is enough to show it.
fn conflicts(plant: &Plant, new: &Configuration, goals: &[&Goal], review: &Review, limits: &Limits) -> Vec<Diagnostic> {
    let conflict = |goal: &&Goal| {
        let name = &goal.name;
        let keeping = goal.keeping(&new.enforcers, &new.program);
        let is_open = review.verdict == Verdict::Unknown && goals.len() > 1 && goal.may_yield()
            || matches!(keeping, Keeping::ButForWithdrawals | Keeping::ButForFirstValue);
        let known = review.conflicts.iter().find(|conflict| conflict.0 == *name).map(|conflict| conflict.1.clone());
        Some(match if is_open { threat(plant, new, name, None, limits.clone()) } else { Ok(known) } {
            Ok(run) => {
                let cause = match keeping {
                    Keeping::ButForFirstValue => {
                        "at its first value, which jumps into a range that is more than a step away"
                    }
                    _ => "together with the others, and gives way to one that switches off",
                };
                let message = format!("goal {name} cannot be kept {cause}: {}", run?);
                Diagnostic::new(Code::NoEnforcer, &goal.at, message).help("the contract keeps it in every other case")
            }
            Err(reason) => {
                let message = format!(
                    "goal {name} gives way to any goal that switches off, and it is unknown whether it must: {reason}"
                );
                Diagnostic::new(Code::Limit, &goal.at, message)
            }
        })
    };
    goals.iter().filter_map(conflict).collect()
}
