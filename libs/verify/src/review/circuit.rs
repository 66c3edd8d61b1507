//! Reviews a change of contracts on a circuit. Every proof goes through the checker, whoever has found it.

use waterbear_circuit::{Budget, Exhausted};
use waterbear_enforce::Goal;
use waterbear_engine::goal_word;
use waterbear_explore::{Assumption, Limits, Obstacle, Options, Verdict, listed};
use waterbear_plant::Change;
use waterbear_proof::{Flaw, Proof, check};

use super::contract::{Question, named_goals};
use super::trial::Moment;
use super::{Review, in_words, roaming};
use crate::check::{Counterexample, Method, Verifier};
use crate::symbolic::{Answer, Claim, Inquiry, Subject, effort_of, watch_of};

const EFFORT: usize = 64;
/// The checker gets more than the prover, so that it does not give up on what that has found.
const CHECKER_EFFORT: usize = 256;

fn violated(goal: &Goal, run: &Counterexample) -> Review {
    let run = in_words(false, run.lines.iter().map(|line| line.text.clone()).collect());
    Review::invalid(format!("goal {} can be violated: {run}", goal.name))
}

impl<'a> Question<'a> {
    /// The words for goals that can be violated before the change too. `None` unless a run shows that for each.
    pub(super) fn excuse(&self, goals: &[&Goal], limits: &Limits) -> Option<String> {
        let Some(names) = listed(goals.iter().map(|goal| goal.name.clone())) else { return Some(String::new()) };
        let options = Options { limits: limits.quick(self.size(), 50), ..Options::default() };
        let findings = Verifier::new(self.plant, self.configurations[0], options).goals(goals);
        findings
            .iter()
            .all(|finding| finding.verdict == Verdict::Invalid)
            .then(|| format!(", {names} can be violated, as before"))
    }

    fn subject(&self, goals: &[&'a Goal], moment: Moment) -> Option<Subject<'a>> {
        let [old, new] = self.configurations;
        let change = Change::between(old, new);
        let is_paced = !change.added.is_empty() && change.enforcers().all(|enforcer| enforcer.automaton.is_paced());
        // Any other enforcer's state at the switch is for the explicit search to work out.
        (is_paced || matches!(moment, Moment::ColdStart)).then_some(())?;
        let claims = goals.iter().map(|goal| Claim::of_goal(goal, self.plant, &new.program));
        Some(Subject {
            program: &new.program,
            claims: claims.collect::<Option<_>>()?,
            deeds: self.achievements.iter().map(|achievement| achievement.deed).collect(),
            optional: change.added.iter().filter(|_| is_paced).map(|enforcer| enforcer.name().to_owned()).collect(),
            further: Vec::new(),
        })
    }

    /// The goals that the change is to keep, and the others that it can affect.
    fn aims(&self) -> [Vec<&'a Goal>; 2] {
        let (aims, others): (Vec<_>, _) =
            self.goals.iter().partition(|(goal, is_strict)| *is_strict || self.is_named(goal));
        [aims, others].map(|goals: Vec<(&Goal, bool)>| goals.into_iter().map(|(goal, _)| goal).collect())
    }

    /// A proof that the change keeps the goals that it is there for. The error is a review that refuses it, if there is one.
    pub(super) fn find_proof(&self, moment: Moment, limits: &Limits) -> Result<Proof, Option<Box<Review>>> {
        let ([aims, _], watch) = (self.aims(), watch_of(limits));
        let subject = self.subject(&aims, moment).ok_or(None)?;
        let (answers, proof) =
            Inquiry::new(&subject, Budget { effort: effort_of(limits, EFFORT), watch: &watch }).conduct();
        let is_strict = |goal: &Goal| self.goals.iter().any(|(other, is_strict)| *is_strict && other.name == goal.name);
        for (goal, answer) in aims.iter().zip(&answers) {
            if let (Answer::Fails(run), true) = (answer, is_strict(goal)) {
                return Err(Some(Box::new(violated(goal, run))));
            }
        }
        answers.iter().all(|answer| matches!(answer, Answer::Holds(..))).then_some(proof).ok_or(None)
    }

    /// The review that a proof gives. `None` if the circuit cannot settle it.
    pub(super) fn check_proof(&self, proof: &Proof, moment: Moment, limits: &Limits) -> Option<Review> {
        let ([aims, others], watch) = (self.aims(), watch_of(limits));
        let budget = Budget { effort: CHECKER_EFFORT, watch: &watch };
        let subject = self.subject(&aims, moment)?;
        let mut blueprint = subject.blueprint(proof.circuit).ok()?;
        let switchable = blueprint.translation.circuit().clone();
        blueprint.enforced();
        let hazards = blueprint.hazards.iter().flatten().flatten().map(|hazard| hazard.lit);
        match check(
            blueprint.translation.circuit(),
            &proof.lemmas,
            &Vec::from_iter(hazards.chain(blueprint.premises())),
            budget,
        ) {
            Ok(()) => {}
            Err(Flaw::Unchecked(Exhausted::Stopped(reason))) => {
                return Some(Review::unknown(Obstacle::Stopped(reason)));
            }
            Err(Flaw::Unchecked(Exhausted::Effort)) => return None,
            Err(flaw) => return Some(Review::invalid(format!("its proof is refused: {flaw}"))),
        }
        let is_live = matches!(moment, Moment::Any(_));
        let mut review = Review::valid(String::new());
        review.assumptions = blueprint.model.assumptions.clone();
        if let Some(names) = listed(aims.iter().map(|goal| goal.name.clone())) {
            let lemmas = if proof.lemmas.len() == 1 { "lemma" } else { "lemmas" };
            let verb = if aims.len() == 1 { "holds" } else { "hold" };
            review.reason = format!("{names} {verb} by a checked proof of {} {lemmas}", proof.lemmas.len());
            review.reason += if is_live { ", except for a while if the switch comes too late" } else { "" };
            review.assumptions.extend(is_live.then_some(Assumption::Switch));
            review.late = is_live;
        }
        review.reason += &self.leave_alone(&others, moment, limits)?;
        review.reason = review.reason.trim_start_matches(", ").to_owned();
        let progress = match subject.optional.is_empty() {
            true => self.with_progress(Review::valid(String::new()), moment, limits),
            false => roaming::check(self, &blueprint, &switchable, (&aims, is_live), Budget { effort: 1, ..budget }),
        };
        Some(review.and(progress))
    }

    /// The words for goals that hold whenever the new enforcers are switched in, or that could be violated before too.
    fn leave_alone(&self, goals: &[&'a Goal], moment: Moment, limits: &Limits) -> Option<String> {
        if goals.is_empty() {
            return Some(String::new());
        }
        let ([old, new], watch, is_live) = (self.configurations, watch_of(limits), matches!(moment, Moment::Any(_)));
        let subject = self.subject(goals, moment).filter(|_| !is_live || Change::between(old, new).removed.is_empty());
        let mut holds = vec![subject.is_some(); goals.len()];
        if let Some(subject) = subject {
            for switches in [false, true].into_iter().filter(|switches| is_live || !switches) {
                let (answers, _) =
                    Inquiry { switches, ..Inquiry::new(&subject, Budget { effort: 8, watch: &watch }) }.conduct();
                holds.iter_mut().zip(answers).for_each(|(holds, answer)| *holds &= matches!(answer, Answer::Holds(..)));
            }
        }
        let [kept, open] = [true, false].map(|wanted| {
            Vec::from_iter(goals.iter().zip(&holds).filter(|(_, holds)| **holds == wanted).map(|(goal, _)| *goal))
        });
        let kept = listed(kept.iter().map(|goal| goal.name.clone())).map(|names| format!(", no harm comes to {names}"));
        Some(kept.unwrap_or_default() + &self.excuse(&open, limits)?)
    }

    /// The refusal of a change that only lifts guards, if a goal which they have kept can be violated without them.
    fn refuse_lifting(&self, limits: &Limits) -> Option<Review> {
        let [old, new] = self.configurations;
        let change = Change::between(old, new);
        (change.added.is_empty() && change.enforcers().any(|enforcer| enforcer.automaton.is_paced())).then_some(())?;
        let named = named_goals(&change.removed);
        let goals = self
            .goals
            .iter()
            .map(|(goal, _)| *goal)
            .filter(|goal| named.contains(&goal_word(&goal.name).to_uppercase()));
        // A goal that fails only after a very long run must not use up the time for the others.
        let options = Options { limits: limits.quick(self.size(), 1), ..Options::default() };
        let [before, after] =
            [old, new].map(|side| Verifier::new(self.plant, side, options.clone()).by(Method::Symbolic));
        goals.into_iter().find_map(|goal| {
            let run = after.goal(goal).counterexample.filter(|_| before.goal(goal).verdict == Verdict::Valid)?;
            Some(violated(goal, &run))
        })
    }

    pub(super) fn prove_on_circuit(&self, moment: Moment, limits: &Limits) -> Option<Review> {
        if let Some(refusal) = self.refuse_lifting(limits) {
            return Some(refusal);
        }
        self.find_proof(moment, limits)
            .map_or_else(|refusal| refusal.map(|review| *review), |proof| self.check_proof(&proof, moment, limits))
    }
}
