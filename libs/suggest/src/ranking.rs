//! Chooses the goals to suggest: the best evidence first, none that another implies, and as many ports and kinds as can be.

use std::collections::{BTreeSet, HashMap, HashSet};

use waterbear_enforce::{Form, Goal};
use waterbear_model::Port;
use waterbear_plant::Plant;
use waterbear_st::{Elementary, Type, Value};

use crate::demand::{Candidate, Demand, Literal, Suggestion, shown, times};
use crate::experience::Experience;
use crate::pairs::Seen;
use crate::questions::{Prover, add_proved_and_hinted, bind, forbidden};

/// More tests than this add nothing to a goal's rank.
const ENOUGH_TESTS: f64 = 50.0;
/// A goal keeps this share of its rank for each earlier one that guards its ports against the same kind of fault.
const SAME_FAULT: f64 = 0.45;
/// The same for a goal that guards them against another kind.
const OTHER_FAULT: f64 = 0.85;
const MAX_MEMBERS: usize = 8;

/// The kinds of fault that goals catch.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Fault {
    Wrong,
    Late,
    Early,
}

/// What a kind of goal is worth to an engineer, and the faults that it catches.
fn worth(demand: &Demand) -> (f64, &'static [Fault]) {
    match demand {
        Demand::Exclusive { gap: Some(_), .. } => (1.4, &[Fault::Wrong, Fault::Early]),
        Demand::Exclusive { .. } => (1.3, &[Fault::Wrong]),
        Demand::Follows { .. } => (1.3, &[Fault::Wrong, Fault::Late, Fault::Early]),
        Demand::Driven { is_exact: true, .. } => (1.6, &[Fault::Wrong, Fault::Late, Fault::Early]),
        Demand::Driven { .. } => (1.4, &[Fault::Wrong, Fault::Late]),
        Demand::Order(_) => (1.2, &[Fault::Wrong]),
        Demand::Switch { needs, min_off: None, min_on: None, .. } if !needs.is_empty() => (1.0, &[Fault::Wrong]),
        Demand::Switch { .. } => (1.1, &[Fault::Early]),
        Demand::Response { .. } => (1.0, &[Fault::Late]),
        Demand::Never { literals, .. } if literals.len() == 1 => (1.05, &[Fault::Late]),
        Demand::Never { .. } => (0.9, &[Fault::Wrong]),
        Demand::Range(..) => (1.0, &[Fault::Wrong]),
    }
}

/// The pairs of literals that are known never to be true together.
#[derive(Default)]
struct Facts(Vec<[Literal; 2]>);

impl Facts {
    /// What a goal of the manifest says about pairs of Booleans.
    fn add_goal(&mut self, goal: &Goal, plant: &Plant) {
        if let Some(Form::Exclusive { members, limit: 1, .. }) = &goal.form {
            let members = members.iter().filter_map(|member| member.as_port()).collect();
            self.add(&Demand::Exclusive { members, gap: None });
        } else if let Some((never, &[a, b])) = goal.never.as_ref().zip(Some(&goal.ports()[..]))
            && [a, b].iter().all(|port| *plant.program.type_of(*port) == Type::BOOL)
        {
            let pairs =
                [false, true].into_iter().flat_map(|first| [false, true].map(|second| [(a, first), (b, second)]));
            let value =
                |pair: [Literal; 2], port| Value::scalar(Elementary::Bool, pair[usize::from(port == b)].1.into());
            self.0.extend(pairs.filter(|pair| never.holds(plant.library(), |port| value(*pair, port)) == Some(true)));
        }
    }

    fn pairs(demand: &Demand) -> Vec<[Literal; 2]> {
        let Demand::Exclusive { members, .. } = demand else { return Vec::from_iter(forbidden(demand)) };
        members
            .iter()
            .enumerate()
            .flat_map(|(at, one)| members[at + 1..].iter().map(|other| [(*one, true), (*other, true)]))
            .collect()
    }

    fn add(&mut self, demand: &Demand) {
        self.0.extend(Facts::pairs(demand));
    }

    /// Whether one literal, by way of any others, rules out another.
    fn rule_out(&self, [one, other]: [Literal; 2]) -> bool {
        let (mut implied, mut pending) = (HashSet::from([one]), vec![one]);
        while let Some(literal) = pending.pop() {
            let excluded =
                self.0.iter().filter_map(|pair| pair.iter().position(|end| *end == literal).map(|at| pair[1 - at]));
            pending.extend(Vec::from_iter(
                excluded.map(|(port, value)| (port, !value)).filter(|next| implied.insert(*next)),
            ));
        }
        implied.contains(&(other.0, !other.1))
    }

    fn imply(&self, demand: &Demand) -> bool {
        match demand {
            Demand::Exclusive { gap: None, .. } => Facts::pairs(demand).into_iter().all(|pair| self.rule_out(pair)),
            Demand::Never { literals, .. } => literals[..].try_into().is_ok_and(|pair| self.rule_out(pair)),
            Demand::Switch { signal, needs, min_off: None, min_on: None } => {
                needs.iter().all(|(port, value)| self.rule_out([(*signal, true), (*port, !value)]))
            }
            _ => false,
        }
    }
}

/// Joins exclusions of two commands into groups, where the model says the same of them. A pair that is left gets its gap.
fn group_exclusions(candidates: Vec<Candidate>, seen: &[Seen]) -> Vec<Candidate> {
    let (mut pairs, mut others): (Vec<Candidate>, Vec<Candidate>) =
        candidates.into_iter().partition(|candidate| matches!(candidate.demand, Demand::Exclusive { .. }));
    pairs.sort_by_key(|pair| (!pair.is_hinted, std::cmp::Reverse(pair.tests)));
    let mut covered = HashSet::new();
    let key = |one: Port, other: Port| (one.min(other), one.max(other));
    let known = HashMap::<_, _>::from_iter(
        pairs.iter().map(|pair| (key(pair.demand.ports()[0], pair.demand.ports()[1]), pair)),
    );
    let commands = BTreeSet::from_iter(pairs.iter().flat_map(|pair| pair.demand.ports()));
    for pair in &pairs {
        let (mut members, mut group) = (pair.demand.ports(), pair.clone());
        if covered.contains(&key(members[0], members[1])) {
            continue;
        }
        for command in commands.iter().filter(|_| !pair.is_hinted) {
            let fits =
                |member: &Port| known.get(&key(*member, *command)).filter(|other| other.is_proved == pair.is_proved);
            if let Some(links) =
                members.iter().map(fits).collect::<Option<Vec<_>>>().filter(|_| members.len() < MAX_MEMBERS)
            {
                group.tests = links.iter().map(|link| link.tests).fold(group.tests, u64::min);
                members.push(*command);
            }
        }
        let links = Vec::from_iter(
            members.iter().enumerate().flat_map(|(at, one)| members[at + 1..].iter().map(|other| key(*one, *other))),
        );
        let gap = links.iter().map(|(one, other)| seen.iter().find_map(|seen| seen.gap(*one, *other))).min().flatten();
        if group.tests > 0 {
            group.evidence[0] = format!(
                "Tested {}{}: no two have been on together.",
                if members.len() > 2 { "at least " } else { "" },
                times(group.tests)
            );
        }
        // The model was not asked about the gap, so a proved exclusion has none.
        let gap = gap.filter(|_| group.is_proved != Some(true));
        group.evidence.extend(gap.map(|(_, least)| format!("At least {} has passed between them.", shown(least))));
        covered.extend(links);
        members.sort();
        others.push(Candidate { demand: Demand::Exclusive { members, gap: gap.map(|(gap, _)| gap) }, ..group });
    }
    others
}

/// How often each port is guarded against each kind of fault.
#[derive(Default)]
struct Coverage(HashMap<Port, HashMap<Fault, i32>>);

impl Coverage {
    fn rank(&self, candidate: &Candidate) -> f64 {
        let ((worth, faults), ports) = (worth(&candidate.demand), candidate.demand.ports());
        let novelty = |port: &Port, fault: &Fault| {
            let counts = self.0.get(port).into_iter().flatten();
            counts
                .map(|(other, count)| if other == fault { SAME_FAULT } else { OTHER_FAULT }.powi(*count))
                .product::<f64>()
        };
        let novelties = Vec::from_iter(
            ports.iter().map(|port| faults.iter().map(|fault| novelty(port, fault)).fold(0.0, f64::max)),
        );
        let tested = (1.0 + (candidate.tests as f64).min(ENOUGH_TESTS)).ln() / (1.0 + ENOUGH_TESTS).ln();
        let evidence =
            tested + 0.4 * f64::from(candidate.is_proved == Some(true)) + 0.3 * f64::from(candidate.is_hinted);
        worth * evidence * novelties.iter().sum::<f64>() / novelties.len() as f64
    }

    fn add(&mut self, demand: &Demand) {
        // That one port follows another says nothing of what that other does.
        let guarded = if let Demand::Follows { port, .. } = demand { vec![*port] } else { demand.ports() };
        for port in BTreeSet::from_iter(guarded) {
            worth(demand).1.iter().for_each(|fault| *self.0.entry(port).or_default().entry(*fault).or_default() += 1);
        }
    }
}

/// A name that no goal has yet.
fn free_name(wanted: String, taken: &mut HashSet<String>) -> String {
    let numbered = (2..).map(|number| format!("{wanted}-{number}"));
    std::iter::once(wanted.clone()).chain(numbered).find(|name| taken.insert(name.to_uppercase())).unwrap_or(wanted)
}

/// Whether a goal of the manifest demands the same kind of thing of the same ports, whatever its limits are.
fn is_stated(goal: &Goal, stated: &Goal, plant: &Plant) -> bool {
    let (flat, kind) =
        (plant.flat(), |goal: &Goal| (goal.form.as_ref().map(std::mem::discriminant), goal.order().len()));
    let subject = |goal: &Goal| {
        let text = |formula: &waterbear_enforce::Formula| formula.render(|port| flat.port_name(port)).to_uppercase();
        let conditions =
            if matches!(goal.form, Some(Form::Switch { .. })) { &goal.conditions[..1] } else { &goal.conditions[..] };
        let signal = if matches!(goal.form, Some(Form::Number { .. })) { goal.ports() } else { Vec::new() };
        (Vec::from_iter(conditions.iter().map(text)), goal.named_events(), signal)
    };
    kind(goal) == kind(stated) && subject(goal) == subject(stated)
}

/// At most `limit` goals for a plant, the best first. Each of the `experiences` is of other ports than the rest.
pub fn suggest(plant: &Plant, experiences: &[Experience], prove: Prover, limit: usize) -> Vec<Suggestion> {
    let seen = Vec::from_iter(experiences.iter().map(|experience| Seen::new(experience, plant)));
    let found = seen.iter().flat_map(|seen| {
        [seen.join_drivers(seen.pairs()), seen.sequences(), seen.switches(), seen.responses(), seen.ranges()].concat()
    });
    let mut candidates = Vec::from_iter(found);
    add_proved_and_hinted(plant, &seen, &mut candidates, prove);
    let mut candidates = group_exclusions(candidates, &seen);
    let stated = Vec::from_iter(plant.policy.goals.iter().chain(&plant.policy.assumptions));
    let facts = |chosen: &mut dyn Iterator<Item = &Candidate>| {
        let mut facts = Facts::default();
        stated.iter().for_each(|goal| facts.add_goal(goal, plant));
        chosen.for_each(|candidate| facts.add(&candidate.demand));
        facts
    };
    let (mut chosen, mut coverage) = (Vec::<Candidate>::new(), Coverage::default());
    while chosen.len() < limit {
        let best = (0..candidates.len())
            .rev()
            .max_by(|a, b| coverage.rank(&candidates[*a]).total_cmp(&coverage.rank(&candidates[*b])));
        let Some(candidate) = best.map(|at| candidates.remove(at)) else { break };
        let is_new = |goal: Goal| !stated.iter().any(|known| is_stated(&goal, known, plant));
        if facts(&mut chosen.iter()).imply(&candidate.demand)
            || !bind(plant, &candidate.demand, "new").is_some_and(is_new)
        {
            continue;
        }
        coverage.add(&candidate.demand);
        chosen.push(candidate);
        let is_implied =
            |at: &usize| facts(&mut chosen[..*at].iter().chain(&chosen[at + 1..])).imply(&chosen[*at].demand);
        (0..chosen.len()).rev().find(is_implied).map(|at| chosen.remove(at));
    }
    let names = plant
        .manifest
        .goals
        .iter()
        .chain(&plant.manifest.assumptions)
        .map(|goal| goal.name.get_ref().trim().to_uppercase());
    let mut taken = HashSet::from_iter(names);
    let suggestion = |Candidate { demand, tests, is_proved, is_hinted, mut evidence }: Candidate| {
        evidence.extend(is_proved.map(|is_proved| match is_proved {
            true => "The model proves it for the project as it is.".to_owned(),
            false => "The model can violate it, which `waterbear verify` then shows.".to_owned(),
        }));
        Suggestion {
            table: demand.table(plant, &free_name(demand.name(plant), &mut taken)),
            tests,
            is_proved,
            is_hinted,
            evidence,
        }
    };
    chosen.into_iter().map(suggestion).collect()
}
