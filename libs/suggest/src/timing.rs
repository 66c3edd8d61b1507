//! What the recordings say about time and order: rests, longest times, responses, sequences, and the ranges of numbers.

use waterbear_model::Port;
use waterbear_plant::{Gauge, Merit};

use crate::demand::{Candidate, Demand, Literal, Occasion, shown, times};
use crate::experience::{Number, Response, data_port, event_port};
use crate::extent::{Extent, FEWEST};
use crate::pairs::Seen;

/// A suggested sequence has at most so many steps.
const MAX_STEPS: usize = 12;

fn span(extent: &Extent) -> String {
    match [extent.least, extent.greatest].map(shown) {
        [least, greatest] if least == greatest => least.to_string(),
        [least, greatest] => format!("{least} to {greatest}"),
    }
}

/// A range with a quarter of its width added on both sides, rounded outwards. One that was never negative does not become so.
fn widened([least, greatest]: [f64; 2], is_whole: bool) -> [f64; 2] {
    let margin = (greatest - least) / 4.0;
    let exponent = (margin.log10().floor() as i32).max(if is_whole { 0 } else { -300 });
    let (unit, scale) = (10f64.powi(exponent.max(0)), 10f64.powi((-exponent).max(0)));
    let lower = ((least - margin) * scale / unit).floor() * unit / scale;
    [
        if least >= 0.0 && is_whole { lower.max(0.0) } else { lower },
        ((greatest + margin) * scale / unit).ceil() * unit / scale,
    ]
}

impl Seen<'_> {
    fn occasion(&self, mark: usize) -> Option<Occasion> {
        match mark.checked_sub(2 * self.ports.len()) {
            Some(event) => event_port(self.plant, &self.experience.events[event].0).map(Occasion::Event),
            None => self.literal(mark).map(Occasion::Becomes),
        }
    }

    /// Whether two marks have always come at one instant, so that either says all about the other.
    fn coincide(&self, one: usize, other: usize) -> bool {
        let is_instant = |when: usize, then: usize| {
            self.response(when, then).is_some_and(|(response, _)| {
                response.delays.greatest <= self.experience.slack
                    && u64::from(response.delays.count) + 1 >= self.entries(when)
            })
        };
        self.entries(one).abs_diff(self.entries(other)) <= 1 && (is_instant(one, other) || is_instant(other, one))
    }

    /// The marks of the flags and of the events that no other stands for.
    fn distinct_marks(&self) -> Vec<usize> {
        let mut marks = Vec::from_iter(self.distinct().flat_map(|flag| [2 * flag + 1, 2 * flag]));
        for event in (2 * self.ports.len()..self.experience.marks.len()).filter(|mark| self.occasion(*mark).is_some()) {
            let is_merit = |merit: &Merit| matches!(merit.gauge, Gauge::Rate { event: counted, .. } if self.occasion(event) == Some(Occasion::Event(counted)));
            if self.plant.policy.merits.iter().any(is_merit) || !marks.iter().any(|mark| self.coincide(*mark, event)) {
                marks.push(event);
            }
        }
        marks
    }

    /// For each command, its permissive and its rests in one goal, and how long it stays on and off at most.
    pub(crate) fn switches(&self) -> Vec<Candidate> {
        let (mut found, slack) = (Vec::new(), self.experience.slack);
        for (at, signal) in self
            .distinct()
            .filter_map(|at| Some((at, self.ports[at].filter(|_| self.experience.flags[at].is_command)?)))
        {
            let (phases, (needs, permissive)) = (&self.experience.flags[at].phases, self.needs(at));
            let [min_off, min_on] = phases.map(|phase| phase.lower_limit(slack));
            let lasted = |value: usize| format!("it has stayed {} for {}", ["off", "on"][value], span(&phases[value]));
            let rests = Vec::from_iter([min_off.map(|_| lasted(0)), min_on.map(|_| lasted(1))].into_iter().flatten())
                .join(", and ");
            if !needs.is_empty() || !rests.is_empty() {
                let tests = self.entries(2 * at + 1);
                let tested = format!("Tested {}{}{rests}.", times(tests), if rests.is_empty() { "" } else { ": " });
                found.push(Candidate::new(
                    Demand::Switch { signal, needs, min_off, min_on },
                    tests,
                    [tested].into_iter().chain(permissive).collect(),
                ));
            }
            for (value, lasting) in (0..2).filter_map(|value| Some((value, phases[value].upper_limit(slack)?))) {
                let (tests, literals) = (phases[value].count.into(), vec![(signal, value == 1)]);
                let evidence = vec![format!("Tested {}: {}.", times(tests), lasted(value))];
                found.push(Candidate::new(Demand::Never { literals, lasting: Some(lasting) }, tests, evidence));
            }
        }
        found
    }

    fn response(&self, when: usize, then: usize) -> Option<(&Response, u64)> {
        let responses = &self.experience.marks[when].responses;
        let response = &responses[responses.binary_search_by_key(&then, |response| response.then).ok()?];
        // One that was mostly there already says little.
        let is_usual = 2 * u64::from(response.delays.count) >= self.entries(when);
        Some((response, response.delays.upper_limit(self.experience.slack).filter(|_| is_usual)?))
    }

    /// What has always followed in time, and not only by way of something else that has.
    pub(crate) fn responses(&self) -> Vec<Candidate> {
        let (marks, literals) = (self.distinct_marks(), 2 * self.ports.len());
        let candidate = |when: usize, then: usize| {
            let (response, within) = self.response(when, then)?;
            // Samples do not show which of two events that they have together has come first.
            if then >= literals && self.experience.slack > 0 && response.delays.least == 0 {
                return None;
            }
            let is_nearer = |part: Option<(&Response, u64)>| part.is_some_and(|(part, _)| part.steps < response.steps);
            let is_way =
                |between: &usize| is_nearer(self.response(when, *between)) && is_nearer(self.response(*between, then));
            // Of the events that take turns, one that keeps coming shows that all do.
            let is_leader = |other: &usize| (literals..when).contains(other) && self.alternate(*other, when);
            let is_implied = when.max(then) < literals && self.are_apart(when, then ^ 1)
                || when == then && marks.iter().any(is_leader);
            (!is_implied && (when == then || !marks.iter().any(is_way))).then_some(())?;
            let (tests, demand) = (
                response.delays.count.into(),
                Demand::Response { when: self.occasion(when)?, then: self.occasion(then)?, within },
            );
            Some(Candidate::new(
                demand,
                tests,
                vec![format!("Tested {}: it has taken {}.", times(tests), span(&response.delays))],
            ))
        };
        marks.iter().flat_map(|when| marks.iter().filter_map(|then| candidate(*when, *then))).collect()
    }

    /// A mark as a step of an `order`, if its event has come just when it has.
    fn step(&self, mark: usize) -> Option<(Port, Option<Literal>)> {
        let Occasion::Becomes(literal) = self.occasion(mark)? else { return Some((self.occasion(mark)?.port(), None)) };
        let flag = Some(&self.experience.flags[mark / 2]).filter(|flag| !flag.is_repeated[mark % 2])?;
        Some((event_port(self.plant, flag.carrier.as_ref()?)?, Some(literal)))
    }

    pub(crate) fn alternate(&self, one: usize, other: usize) -> bool {
        let [a, b] = [one, other].map(|mark| &self.experience.marks[mark]);
        a.between.has(other) && b.between.has(one) && !(a.preceded_by.has(other) && b.preceded_by.has(one))
    }

    /// Puts the steps of a cycle in the order that they have after a cold start. Without one, it begins where all are off.
    fn arranged(&self, mut cycle: Vec<usize>) -> Option<Vec<usize>> {
        let marks = &self.experience.marks;
        if self.experience.has_cold_start {
            let earlier = |mark: &usize| cycle.iter().filter(|other| marks[*mark].preceded_by.has(**other)).count();
            let mut sorted = cycle.clone();
            sorted.sort_by_key(earlier);
            return sorted.iter().enumerate().all(|(at, mark)| earlier(mark) == at).then_some(sorted);
        }
        cycle.sort_by_key(|mark| marks[*mark].first_step);
        // A break in the first round or in the last would give another order.
        let mut last = cycle.clone();
        last.sort_by_key(|mark| marks[*mark].last_step);
        let start = last.iter().position(|mark| *mark == cycle[0])?;
        last.rotate_left(start);
        if last != cycle {
            return None;
        }
        let is_fall = |mark: usize| mark < 2 * self.ports.len() && mark.is_multiple_of(2);
        let begins_off = |cycle: &[usize]| {
            cycle.iter().enumerate().all(|(at, mark)| !is_fall(*mark) || cycle[..at].contains(&(mark + 1)))
        };
        (0..cycle.len()).map(|start| [&cycle[start..], &cycle[..start]].concat()).find(|cycle| begins_off(cycle))
    }

    /// The cycles of steps that have always come in turn.
    pub(crate) fn sequences(&self) -> Vec<Candidate> {
        let mut free = self.distinct_marks();
        free.retain(|mark| self.entries(*mark) >= (2 * FEWEST).into() && self.step(*mark).is_some());
        let mut found = Vec::new();
        while let Some(first) = free.iter().copied().find(|mark| self.experience.is_command(*mark)) {
            let mut cycle = vec![first];
            for mark in &free {
                if cycle.len() < MAX_STEPS && cycle.iter().all(|other| other != mark && self.alternate(*mark, *other)) {
                    cycle.push(*mark);
                }
            }
            free.retain(|mark| !cycle.contains(mark));
            let tests = cycle.iter().map(|mark| self.entries(*mark)).min().unwrap_or_default();
            let Some(steps) =
                self.arranged(cycle).and_then(|cycle| cycle.into_iter().map(|mark| self.step(mark)).collect())
            else {
                continue;
            };
            let mut evidence = vec![format!("Tested {}: the steps have always come in this order.", times(tests))];
            evidence.extend(
                (!self.experience.has_cold_start)
                    .then(|| "No recording began at a cold start, so check which step is the first.".to_owned()),
            );
            let demand = Demand::Order(steps);
            // A Boolean's rises and falls take turns by themselves.
            let ports = demand.ports();
            found.extend(ports.iter().any(|port| *port != ports[0]).then(|| Candidate::new(demand, tests, evidence)));
        }
        found
    }

    /// The numbers that have gone back and forth between the same limits.
    pub(crate) fn ranges(&self) -> Vec<Candidate> {
        let candidate = |number: &Number| {
            let is_settled =
                number.turns >= FEWEST.into() && 2 * number.grown_at <= number.changes && !number.was_no_number;
            let (port, range) = (data_port(self.plant, &number.name)?, number.range.filter(|_| is_settled)?);
            let ty = self.plant.program.type_of(port).elementary()?;
            let [least, greatest] =
                range.map(|end| if ty.is_real() { (end as f32).to_string() } else { end.to_string() });
            let evidence = format!("Tested {}: it has been from {least} to {greatest}.", times(number.changes));
            Some(Candidate::new(Demand::Range(port, widened(range, ty.is_whole())), number.turns, vec![evidence]))
        };
        self.experience.numbers.iter().filter_map(candidate).collect()
    }
}
