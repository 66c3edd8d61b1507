//! Chooses between the explicit search and proofs on a circuit. They take turns, with ever more patience.
//!
//! A short search comes first, because it gives the shortest runs and the most warnings.

use waterbear_circuit::Budget;
use waterbear_enforce::{Coordination, Goal};
use waterbear_explore::{Influence, Obstacle, Options, Verdict};
use waterbear_model::BlockId;
use waterbear_plant::Configuration;

use super::{Finding, Verifier};
use crate::logic::Property;
use crate::review::{kept_by_rules, written};
use crate::symbolic::{Answer, Claim, Inquiry, Subject, effort_of, watch_of};

/// With up to so many commands that take tokens, a search is quick. It is then preferred, because it takes nothing on trust.
const SEARCHED_CLAIMS: usize = 5;

/// How invariants and goals are decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// By whichever method gets there first.
    #[default]
    Any,
    /// By the search of states alone.
    Explicit,
    /// On a circuit alone.
    Symbolic,
}

#[derive(Clone, Copy)]
enum Rung {
    /// A search with this many times the states of a first look.
    Search(usize),
    /// A proof with this effort.
    Circuit(usize),
}

const RUNGS: [Rung; 4] = [Rung::Search(1), Rung::Circuit(8), Rung::Search(50), Rung::Circuit(64)];

const NO_CLAIM: &str = "a circuit decides only invariants of the values of ports, and goals that measure no time";

/// A claim on its way up the ladder.
struct Climber<'a> {
    title: String,
    claim: Claim<'a>,
    /// The blocks that it depends on.
    cone: Vec<bool>,
    /// What the last search has said.
    searched: Option<Finding>,
    /// The circuit cannot settle it.
    is_beyond: bool,
    /// Why the last proof has given no verdict.
    unproved: Option<Finding>,
    verdict: Option<Finding>,
}

fn is_too_large(finding: &Finding) -> bool {
    matches!(finding.obstacle, Some(Obstacle::States(_)))
}

impl Verifier<'_> {
    /// Checks that goals are never violated. Those that depend on the same blocks share their circuit.
    pub fn goals(&self, goals: &[&Goal]) -> Vec<Finding> {
        let reconsider = |(goal, finding): (&&Goal, Finding)| {
            let blocks = goal.events(self.plant.flat()).into_iter().map(|event| event.block);
            self.reconsider(finding, blocks, |verifier| verifier.climb_goals(&[goal]).remove(0))
        };
        goals.iter().zip(self.climb_goals(goals)).map(reconsider).collect()
    }

    /// Checks a temporal property.
    pub fn property(&self, property: &Property) -> Finding {
        let check = |verifier: &Verifier| verifier.climb_property(property);
        if property.formula.is_universal() {
            self.reconsider(check(self), property.atoms.blocks(), check)
        } else {
            check(self)
        }
    }

    /// A run that goes wrong at some blocks may break an assumption about others, which only depend on those. They are
    /// left out at first, since no proof becomes wrong by that.
    fn reconsider(
        &self,
        finding: Finding,
        blocks: impl Iterator<Item = BlockId>,
        check: impl FnOnce(&Verifier) -> Finding,
    ) -> Finding {
        if finding.verdict != Verdict::Invalid || self.plant.policy.assumptions.is_empty() {
            return finding;
        }
        let further = Influence::new([&self.program; 2]).assumed_beyond(blocks);
        let second = (!further.is_empty()).then(|| check(&Verifier { further, ..self.clone() }));
        second.filter(|second| second.verdict != Verdict::Unknown).unwrap_or(finding)
    }

    fn climb_goals(&self, goals: &[&Goal]) -> Vec<Finding> {
        let by_tokens = Vec::from_iter(goals.iter().map(|goal| self.by_tokens(goal)));
        let claims = goals.iter().zip(&by_tokens).map(|(goal, proof)| {
            let is_evident = proof.is_some() || goal.is_kept_by_construction(&self.enforcers, &self.program);
            (format!("goal {}", goal.name), Claim::of_goal(goal, self.plant, &self.program).filter(|_| !is_evident))
        });
        let search = |position: usize| by_tokens[position].clone().unwrap_or_else(|| self.search_goal(goals[position]));
        self.ladder(claims.collect(), search)
    }

    /// Each command that takes tokens doubles the states of a search, so the rules of many are proved by themselves.
    fn by_tokens(&self, goal: &Goal) -> Option<Finding> {
        let events = goal.events(self.plant.flat());
        let own =
            self.enforcers.iter().find(|enforcer| enforcer.automaton.events().any(|event| events.contains(&event)))?;
        let is_large = |coordination: &Coordination| {
            coordination.claims.len() > SEARCHED_CLAIMS && !coordination.needs_steady_devices()
        };
        (self.method == Method::Any && own.automaton.coordination().is_some_and(is_large)).then_some(())?;
        let configuration = Configuration {
            enforcers: self.enforcers.to_vec(),
            program: self.program.clone(),
            warnings: Default::default(),
        };
        kept_by_rules(self.plant, &configuration, &[goal], &self.options.limits)[0].then(|| Finding {
            reason: "its enforcer's rules keep it, whatever the blocks send".to_owned(),
            assumptions: Vec::from_iter(written(self.plant, [goal].into_iter())),
            ..Finding::valid(&format!("goal {}", goal.name))
        })
    }

    fn climb_property(&self, property: &Property) -> Finding {
        let claims = vec![(property.text.clone(), Claim::of_property(property, &self.program))];
        let search = |_| self.answer(&super::Question::temporal(property.text.clone(), property, &self.program));
        self.ladder(claims, search).remove(0)
    }

    /// `search` is the last resort for the question at a position, and the only one for a question that has no claim.
    fn ladder(&self, questions: Vec<(String, Option<Claim>)>, search: impl Fn(usize) -> Finding) -> Vec<Finding> {
        let influence = Influence::new([&self.program; 2]);
        let may_climb = self.method != Method::Explicit && self.options.data.is_none();
        let titles = Vec::from_iter(questions.iter().map(|(title, _)| title.clone()));
        let mut climbers = Vec::from_iter(questions.into_iter().map(|(title, claim)| {
            let claim = claim.filter(|_| may_climb)?;
            let cone = influence.upstream([claim.blocks(&self.program), self.further.clone()].concat());
            Some(Climber { title, claim, cone, searched: None, is_beyond: false, unproved: None, verdict: None })
        }));
        for rung in RUNGS {
            let open = Vec::from_iter(climbers.iter_mut().flatten().filter(|climber| climber.verdict.is_none()));
            match rung {
                Rung::Search(patience) if self.method == Method::Any => self.look(open, patience),
                Rung::Search(_) => {}
                Rung::Circuit(effort) => groups(open).into_iter().for_each(|group| self.prove(group, effort)),
            }
        }
        let conclude = |(position, climber): (usize, Option<Climber>)| match climber {
            Some(Climber { verdict: Some(finding), .. }) => finding,
            _ if self.method != Method::Symbolic => search(position),
            Some(Climber { unproved: Some(finding), .. }) => finding,
            _ => Finding::unknown(&titles[position], NO_CLAIM.to_owned()),
        };
        climbers.into_iter().enumerate().map(conclude).collect()
    }

    /// Once two searches have been too large, those of the same blocks or more are left out.
    fn look(&self, climbers: Vec<&mut Climber>, patience: usize) {
        let mut too_large = Vec::<(Vec<bool>, Finding)>::new();
        for climber in climbers
            .into_iter()
            .filter(|climber| !climber.is_beyond && climber.searched.as_ref().is_none_or(is_too_large))
        {
            let is_within = |cone: &[bool]| cone.iter().zip(&climber.cone).all(|(small, large)| !small || *large);
            let finding = match too_large.iter().filter(|(cone, _)| is_within(cone)).nth(1) {
                Some((_, like)) => Finding { title: climber.title.clone(), ..like.clone() },
                None => {
                    let limits =
                        self.options.limits.quick(climber.cone.iter().filter(|is_in| **is_in).count(), patience);
                    let verifier = Verifier { options: Options { limits, ..self.options.clone() }, ..self.clone() };
                    let finding = verifier.exactly(&climber.claim.question(climber.title.clone(), &self.program));
                    too_large.extend(is_too_large(&finding).then(|| (climber.cone.clone(), finding.clone())));
                    finding
                }
            };
            let is_final =
                finding.verdict != Verdict::Unknown || matches!(finding.obstacle, Some(Obstacle::Stopped(_)));
            *if is_final { &mut climber.verdict } else { &mut climber.searched } = Some(finding);
        }
    }

    fn prove(&self, climbers: Vec<&mut Climber>, effort: usize) {
        let claims = climbers.iter().map(|climber| climber.claim.clone()).collect();
        let subject = Subject { further: self.further.clone(), ..Subject::new(&self.program, claims) };
        let watch = watch_of(&self.options.limits);
        let inquiry = Inquiry::new(&subject, Budget { effort: effort_of(&self.options.limits, effort), watch: &watch });
        let (answers, _) =
            Inquiry { archive: self.archive.as_deref(), untimed: self.options.untimed, ..inquiry }.conduct();
        for (climber, answer) in climbers.into_iter().zip(answers) {
            let blank = Finding::valid(&climber.title);
            climber.is_beyond = matches!(answer, Answer::Beyond(_));
            climber.verdict = match answer {
                Answer::Holds(evidence, assumptions) => {
                    Some(Finding { evidence: Some(evidence), assumptions, ..blank })
                }
                Answer::Fails(run) => Some(Finding { verdict: Verdict::Invalid, counterexample: Some(run), ..blank }),
                Answer::Stopped(reason) => {
                    Some(climber.searched.take().unwrap_or(blank).undecided(Obstacle::Stopped(reason)))
                }
                Answer::Hard(advice) => {
                    let unknown = Finding::unknown(&climber.title, "its neighbourhood is too large".to_owned());
                    climber.unproved = Some(Finding { advice: Some(advice), ..unknown });
                    None
                }
                Answer::Beyond(reason) => {
                    climber.unproved = Some(Finding::unknown(&climber.title, reason));
                    None
                }
            };
        }
    }

    /// A file in the binary AIGER format, with an output for each goal and each invariant that is true when that is
    /// violated. If the circuit follows a loop for only so long, a last output says that the loop has gone on.
    pub fn aiger(&self, goals: &[&Goal], properties: &[Property]) -> Result<Vec<u8>, Obstacle> {
        let unfit = |property: &Property| format!("`{}` is no invariant of the values of ports", property.text).into();
        let invariants = properties.iter().map(|one| Claim::of_property(one, &self.program).ok_or_else(|| unfit(one)));
        let claims = goals.iter().map(|goal| Claim::required(goal, self.plant, &self.program)).chain(invariants);
        let mut blueprint = Subject::new(&self.program, claims.collect::<Result<_, _>>()?).first_blueprint()?;
        let names =
            goals.iter().map(|goal| goal.name.clone()).chain(properties.iter().map(|property| property.text.clone()));
        let hazards =
            blueprint.hazards.iter().map(|groups| Vec::from_iter(groups.iter().flatten().map(|hazard| hazard.lit)));
        let premises = Some(Vec::from_iter(blueprint.premises())).filter(|premises| !premises.is_empty());
        let outputs =
            Vec::from_iter(names.zip(hazards).chain(premises.map(|premises| ("not-followed".to_owned(), premises))));
        let circuit = blueprint.translation.circuit_mut();
        let outputs = Vec::from_iter(outputs.into_iter().map(|(name, lits)| (name, circuit.aig.any(lits))));
        Ok(circuit.aiger(&outputs))
    }
}

/// Parts the claims that a circuit may settle, so that no two parts depend on the same block.
fn groups<'c, 'a>(climbers: Vec<&'c mut Climber<'a>>) -> Vec<Vec<&'c mut Climber<'a>>> {
    let mut groups: Vec<(Vec<bool>, Vec<&mut Climber>)> = Vec::new();
    for climber in climbers.into_iter().filter(|climber| !climber.is_beyond) {
        let (mut cone, mut members) = (climber.cone.clone(), Vec::new());
        let overlaps =
            |group: &mut (Vec<bool>, _)| group.0.iter().zip(&climber.cone).any(|(one, other)| *one && *other);
        for (blocks, others) in groups.extract_if(.., overlaps) {
            cone.iter_mut().zip(blocks).for_each(|(is_in, is_too)| *is_in |= is_too);
            members.extend(others);
        }
        members.push(climber);
        groups.push((cone, members));
    }
    groups.into_iter().map(|(_, members)| members).collect()
}
