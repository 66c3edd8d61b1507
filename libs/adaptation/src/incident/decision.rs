//! The transitions of an incident.

use std::time::Duration;

use super::{
    AwaitedPlan, Cause, Cover, Depth, Effect, Escalation, Event, Facts, Findings, Incident, Job, Offer, Outcome,
    Prepared, Stage, Strategy, Work,
};
use crate::identifiers::{Generation, PlanId};
use crate::plan;
use crate::step::StepKind;
use crate::vote::RefusalKind;

/// After a vote that too few took part in, the wait doubles from the first of these to the second.
const RETRY_WAITS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(300)];

/// Applies an event to an incident. The outcome of a job that is not the one which is needed now changes nothing.
pub fn decide<S: Clone>(incident: &mut Incident<S>, facts: &Facts, event: Event<S>) -> Vec<Effect> {
    let escalation = match &incident.stage {
        Stage::Resolved(_) => return Vec::new(),
        Stage::Open(escalation) => escalation.clone(),
        Stage::Unresolved(generation) if *generation < facts.current || matches!(event, Event::Overtaken(_)) => {
            Escalation::default()
        }
        Stage::Unresolved(_) => return Vec::new(),
    };
    let mut turn = Turn { incident, escalation, facts, effects: Vec::new() };
    let end = match (turn.need(), event) {
        (_, Event::Overtaken(reason)) => Some(End::Resolved(facts.current, reason)),
        (Need::Job(needed), Event::Done(job, outcome)) if job == needed => turn.take(job.work, outcome),
        (Need::Job(job), _) => return vec![Effect::Run(job)],
        (Need::Wait(time), _) => return Vec::from_iter(time.map(Effect::WakeAfter)),
        (Need::Step(step), _) => turn.step(step),
    };
    let Turn { escalation, mut effects, .. } = turn;
    incident.stage = match end {
        None => Stage::Open(escalation),
        Some(End::Resolved(generation, detail)) => {
            effects.push(Effect::Note(StepKind::Resolved, detail));
            Stage::Resolved(generation.max(facts.current))
        }
        Some(End::Unresolved(detail)) => {
            effects.push(Effect::Note(StepKind::Unresolved, detail));
            Stage::Unresolved(facts.current)
        }
    };
    effects
}

/// What an open incident needs next.
enum Need<'a> {
    Job(Job),
    /// Without a time, it waits for its plan.
    Wait(Option<Duration>),
    Step(Step<'a>),
}

/// A step that follows from the facts alone.
enum Step<'a> {
    Await(PlanId),
    End(Cover),
    DropOutdatedStrategies,
    LearnFromFailure(&'a AwaitedPlan),
}

enum End {
    Resolved(Generation, String),
    Unresolved(String),
}

/// One decision about an open incident.
struct Turn<'a, S> {
    incident: &'a mut Incident<S>,
    escalation: Escalation<S>,
    facts: &'a Facts,
    effects: Vec<Effect>,
}

impl<'a, S> Turn<'a, S> {
    fn job(&self, work: Work) -> Need<'a> {
        let progress = [self.incident.plans.len(), self.incident.offers.len(), self.escalation.untried.len()];
        Need::Job(Job { work, generation: self.facts.current, progress })
    }

    fn need(&self) -> Need<'a> {
        let Incident { cause, offers, .. } = &*self.incident;
        if self.escalation.awaited.is_some() {
            return self.facts.awaited.as_ref().map_or(Need::Wait(None), |plan| self.need_after(plan));
        }
        let may_be_prepared = offers.is_empty() && !matches!(cause, Cause::Risk(_));
        match (self.facts.filed, self.escalation.untried.front(), self.facts.cover) {
            (Some(plan), ..) => Need::Step(Step::Await(plan)),
            (_, Some(strategy), _) if self.offer_position(strategy).is_some() => self.job(Work::Propose),
            (_, Some(_), _) => Need::Step(Step::DropOutdatedStrategies),
            (.., Some(cover)) => Need::Step(Step::End(cover)),
            _ if may_be_prepared && self.facts.prepared.is_some() => self.job(Work::EnactPrepared),
            _ => self.job(Work::Search(self.escalation.depth)),
        }
    }

    fn need_after(&self, plan: &'a AwaitedPlan) -> Need<'a> {
        let doublings = self.incident.plans.len().saturating_sub(1).min(20);
        let wait = (RETRY_WAITS[0] * (1 << doublings)).min(RETRY_WAITS[1]);
        let may_pass_later = match &plan.stage {
            plan::Stage::Enacted => return self.job(Work::Inspect),
            plan::Stage::Refused(refusal) => refusal.kind == RefusalKind::Unanswered,
            plan::Stage::RolledBack(_) => true,
            _ => return Need::Wait(None),
        };
        match may_pass_later && plan.age < wait {
            true => Need::Wait(Some(wait - plan.age)),
            false => Need::Step(Step::LearnFromFailure(plan)),
        }
    }

    /// Where a strategy is among the offers. One that was made for an earlier configuration is not.
    fn offer_position(&self, strategy: &Strategy<S>) -> Option<usize> {
        self.incident.offers.iter().position(|offer| offer.digest == strategy.offer.digest)
    }

    fn step(&mut self, step: Step) -> Option<End> {
        match step {
            Step::Await(plan) => self.await_plan(plan),
            Step::DropOutdatedStrategies => self.escalation.untried.clear(),
            Step::LearnFromFailure(plan) => return self.learn_from_failure(plan),
            Step::End(cover) => {
                let detail = match cover {
                    Cover::Arranged => "the plant is arranged for that already".to_owned(),
                    Cover::OtherVersion => "the plant runs another version of its project now".to_owned(),
                    Cover::LatePlan(plan) => format!("plan {plan} has come in time"),
                };
                return Some(End::Resolved(self.facts.current, detail));
            }
        }
        None
    }

    fn take(&mut self, work: Work, outcome: Outcome<S>) -> Option<End> {
        match (outcome, &self.facts.prepared) {
            (Outcome::Filed(plan), Some(prepared)) if work == Work::EnactPrepared => self.select(prepared, plan),
            (Outcome::Filed(plan), _) => self.await_plan(plan),
            (Outcome::Unfit(reason), _) => {
                self.effects.push(Effect::Note(StepKind::Refused, reason.clone()));
                self.give_up_strategy(reason);
            }
            (Outcome::Found(findings), _) => return self.adopt(findings),
            (Outcome::Inspected(detail), _) => {
                self.effects.push(Effect::CopyPlanSteps);
                return Some(End::Resolved(
                    self.facts.awaited.as_ref().map_or(self.facts.current, |plan| plan.to),
                    detail,
                ));
            }
        }
        None
    }

    fn await_plan(&mut self, plan: PlanId) {
        if let Some(position) = self.escalation.untried.front().and_then(|strategy| self.offer_position(strategy)) {
            self.incident.offers[position].plan = Some(plan);
        }
        self.incident.plans.push(plan);
        self.escalation.awaited = Some(plan);
    }

    /// The prepared strategies keep no digest, so that they may yet be generated again, and tried.
    fn select(&mut self, Prepared { offers, chosen }: &Prepared, plan: PlanId) {
        let detail = match offers.iter().filter(|offer| offer.flaw.is_none()).count() {
            1 => "the strategy that was prepared".to_owned(),
            count => format!("the best of {count} prepared strategies"),
        };
        self.effects.push(Effect::Note(StepKind::Selected, detail));
        let remember = |(position, offer): (usize, &Offer)| Offer {
            digest: None,
            plan: (position == *chosen).then_some(plan),
            ..offer.clone()
        };
        self.incident.offers = offers.iter().enumerate().map(remember).collect();
        self.await_plan(plan);
    }

    fn adopt(&mut self, Findings { mut strategies, unfit }: Findings<S>) -> Option<End> {
        // A contract that relies on the model may give way to one that does not.
        let standing_is_robust = strategies.iter().find(|strategy| strategy.in_force).map(|strategy| strategy.robust);
        strategies.retain(|strategy| {
            let is_better = standing_is_robust.is_none_or(|robust| !robust && strategy.robust);
            !strategy.in_force && is_better && self.offer_position(strategy).is_none()
        });
        let flaws: Vec<String> = unfit.iter().filter_map(|offer| offer.flaw.clone()).collect();
        let offers = &mut self.incident.offers;
        offers.extend(strategies.iter().map(|strategy| strategy.offer.clone()));
        let unseen: Vec<Offer> = unfit.into_iter().filter(|offer| !offers.contains(offer)).collect();
        offers.extend(unseen);
        match strategies.len() {
            0 if standing_is_robust.is_some() => {
                let detail = "a contract that keeps the goal is already in force".to_owned();
                Some(End::Resolved(self.facts.current, detail))
            }
            0 => Some(End::Unresolved(self.why_nothing_works(flaws))),
            count => {
                let detail = if count == 1 { "1 strategy".to_owned() } else { format!("{count} strategies") };
                self.effects.push(Effect::Note(StepKind::Generated, detail));
                self.escalation.untried = strategies.into();
                None
            }
        }
    }

    fn why_nothing_works(&self, flaws: Vec<String>) -> String {
        let mut reasons = flaws;
        if let (Depth::Thorough, Some(refusal)) = (self.escalation.depth, &self.escalation.last_refusal) {
            reasons.insert(0, format!("no strategy was accepted; the last: {refusal}"));
        }
        if reasons.is_empty() { "every strategy has been tried".to_owned() } else { reasons.join("; ") }
    }

    /// After the last strategy the generators are asked again, until they have nothing new.
    fn give_up_strategy(&mut self, reason: String) {
        self.escalation.untried.pop_front();
        self.escalation.last_refusal = Some(reason);
        if self.escalation.untried.is_empty() {
            self.escalation.depth = Depth::Thorough;
        }
    }

    fn learn_from_failure(&mut self, plan: &AwaitedPlan) -> Option<End> {
        self.effects.push(Effect::CopyPlanSteps);
        self.escalation.awaited = None;
        let plan::Stage::Refused(refusal) = &plan.stage else { return None };
        match refusal.kind {
            RefusalKind::Rejected => return Some(End::Unresolved(refusal.reason.clone())),
            RefusalKind::NotValid => self.give_up_strategy(refusal.reason.clone()),
            RefusalKind::Vetoed => {
                self.escalation.excluded.extend(plan.vetoes.iter().cloned());
                self.give_up_strategy(refusal.reason.clone());
            }
            // The same strategy is proposed again, unless the configuration is another by now.
            RefusalKind::Outdated | RefusalKind::Unanswered => {}
        }
        None
    }
}
