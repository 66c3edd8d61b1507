//! The game by brute force, with no code of the product's: every belief and every answer, and then a fixed point.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use indexmap::IndexSet;

use crate::plants::{Design, Event, OUTPUTS};

/// A plant at rest, or about to send the first of `outputs`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment {
    states: [usize; 3],
    queue: VecDeque<(usize, usize)>,
    outputs: VecDeque<(Event, bool)>,
    /// Each event's value as its source last sent it, and as receivers last got it.
    raised: [bool; 3 * OUTPUTS],
    delivered: [bool; 3 * OUTPUTS],
    goal: usize,
    violated: bool,
}

pub type Letter = (Event, bool);
/// The moments that are possible, and the events that are held.
type Belief = (BTreeSet<Moment>, BTreeSet<Event>);

pub struct Oracle<'a> {
    design: &'a Design,
    /// The blocks that the goal depends on.
    pub relevant: Vec<bool>,
    beliefs: IndexSet<Belief>,
    answers: Vec<BTreeMap<Letter, BTreeMap<Vec<Event>, usize>>>,
    wins: Vec<bool>,
    /// The beliefs of a switch in each state that the plant can reach by itself. The cold start's is 0.
    switches: Vec<usize>,
    /// Whether the plant can violate the goal by itself.
    pub threatened: bool,
}

/// Each sequence of different events among these.
fn sequences(events: &[Event]) -> Vec<Vec<Event>> {
    let starting = |first: &Event| {
        let others: Vec<Event> = events.iter().copied().filter(|event| event != first).collect();
        sequences(&others).into_iter().map(|rest| [vec![*first], rest].concat()).collect::<Vec<_>>()
    };
    events.iter().flat_map(starting).chain([Vec::new()]).collect()
}

impl<'a> Oracle<'a> {
    pub fn new(design: &'a Design) -> Self {
        let mut relevant = vec![false; design.blocks.len()];
        design.goal.triggers().iter().for_each(|trigger| relevant[trigger.0 / OUTPUTS] = true);
        design.wires.iter().rev().for_each(|(event, block, _)| relevant[event / OUTPUTS] |= relevant[*block]);
        let (beliefs, answers, wins, switches) = Default::default();
        let mut this = Oracle { design, relevant, beliefs, answers, wins, switches, threatened: false };
        for moment in this.unguarded() {
            let belief = this.belief([moment].into(), BTreeSet::new());
            this.switches.push(belief);
        }
        while this.answers.len() < this.beliefs.len() {
            this.expand();
        }
        this.wins = this.beliefs.iter().map(|belief| belief.0.iter().all(|moment| !moment.violated)).collect();
        loop {
            let copes = |at: usize| this.answers[at].values().all(|answers| answers.values().any(|to| this.wins[*to]));
            let wins: Vec<bool> = (0..this.wins.len()).map(|at| this.wins[at] && copes(at)).collect();
            if std::mem::replace(&mut this.wins, wins) == this.wins {
                return this;
            }
        }
    }

    pub fn exists(&self) -> bool {
        self.wins[0]
    }

    pub fn exists_for_any_switch(&self) -> bool {
        self.switches.iter().all(|belief| self.wins[*belief])
    }

    /// The answers that win, each with the belief that it leads to.
    pub fn winning(&self, belief: usize, letter: Letter) -> BTreeMap<&[Event], usize> {
        self.answers[belief][&letter]
            .iter()
            .filter(|answer| self.wins[*answer.1])
            .map(|answer| (&answer.0[..], *answer.1))
            .collect()
    }

    pub fn inputs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.design.open_inputs().into_iter().filter(|input| self.relevant[input.0])
    }

    pub fn letter(&self, moment: &Moment) -> Option<Letter> {
        moment.outputs.front().copied()
    }

    pub fn stimulate(&self, moment: &Moment, input: (usize, usize)) -> Moment {
        self.run(Moment { queue: [input].into(), ..moment.clone() })
    }

    /// Sends these events in the place of the one that is due.
    pub fn answer(&self, moment: &Moment, sends: &[Event]) -> Moment {
        let mut next = moment.clone();
        let (event, value) = next.outputs.pop_front().unwrap();
        next.raised[event] = value;
        for event in sends {
            next.delivered[*event] = next.raised[*event];
            let (state, violated) = self.design.goal.hear(next.goal, *event, &next.delivered);
            (next.goal, next.violated) = (state, next.violated || violated);
            let wires = self.design.wires.iter().filter(|wire| wire.0 == *event && self.relevant[wire.1]);
            next.queue.extend(wires.map(|wire| (wire.1, wire.2)));
        }
        self.run(next)
    }

    /// Up to the next event. A value that the goal does not read counts as false.
    fn run(&self, mut moment: Moment) -> Moment {
        let is_read =
            |event: Event| self.design.goal.triggers().iter().any(|trigger| trigger.0 == event && trigger.1.is_some());
        while moment.outputs.is_empty()
            && let Some((block, input)) = moment.queue.pop_front()
        {
            let (next, sends) = &self.design.blocks[block][moment.states[block]][input];
            moment.states[block] = *next;
            moment.outputs = sends.iter().map(|(event, value)| (*event, *value && is_read(*event))).collect();
        }
        moment
    }

    /// The moments of rest when everything is forwarded, the cold start first.
    fn unguarded(&mut self) -> Vec<Moment> {
        let (mut moments, mut at) = (IndexSet::from([Moment::default()]), 0);
        while let Some(moment) = moments.get_index(at).cloned() {
            for input in self.inputs().collect::<Vec<_>>() {
                let mut next = self.stimulate(&moment, input);
                while let Some((event, _)) = self.letter(&next) {
                    next = self.answer(&next, &[event]);
                }
                self.threatened |= std::mem::take(&mut next.violated);
                moments.insert(next);
            }
            at += 1;
        }
        moments.into_iter().collect()
    }

    /// Adds all that can happen unseen.
    fn belief(&mut self, mut moments: BTreeSet<Moment>, held: BTreeSet<Event>) -> usize {
        if moments.iter().any(|moment| moment.violated) {
            return self
                .beliefs
                .insert_full(([Moment { violated: true, ..Moment::default() }].into(), BTreeSet::new()))
                .0;
        }
        let mut pending: Vec<Moment> = moments.iter().cloned().collect();
        while let Some(moment) = pending.pop() {
            let later = self.inputs().filter(|_| moment.outputs.is_empty()).map(|input| self.stimulate(&moment, input));
            pending.extend(later.filter(|next| moments.insert(next.clone())));
        }
        self.beliefs.insert_full((moments, held)).0
    }

    fn expand(&mut self) {
        let ((moments, held), mut table) = (self.beliefs[self.answers.len()].clone(), BTreeMap::new());
        for letter in moments.iter().filter_map(|moment| self.letter(moment)).collect::<BTreeSet<Letter>>() {
            let (event, mut answers) = (letter.0, BTreeMap::new());
            for released in sequences(&Vec::from_iter(held.iter().copied().filter(|other| *other != event))) {
                let refusal = self.design.controllable.contains(&event).then(|| released.clone());
                for sends in refusal.into_iter().chain([[vec![event], released].concat()]) {
                    let fitting = moments.iter().filter(|moment| self.letter(moment) == Some(letter));
                    let next = fitting.map(|moment| self.answer(moment, &sends)).collect();
                    let held = held.iter().copied().chain([event]).filter(|other| !sends.contains(other)).collect();
                    answers.insert(sends, self.belief(next, held));
                }
            }
            table.insert(letter, answers);
        }
        self.answers.push(table);
    }
}
