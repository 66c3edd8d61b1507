//! Writes a strategy as a contract that a person can read.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_enforce::Namer;
use waterbear_engine::Substitute;
use waterbear_model::{FlatSystem, Port};
use waterbear_plant::Plant;

use super::alphabet::Alphabet;
use super::outlook::Outlook;
use super::rules::{Rule, rules};
use super::strategy::{State, Strategy};
use crate::text::LONGEST_STATE_NAME;

pub(super) struct Writer<'a> {
    pub(super) plant: &'a Plant,
    pub(super) alphabet: &'a Alphabet<'a>,
    pub(super) strategy: &'a Strategy,
    pub(super) outlook: &'a Outlook,
    /// The model expects every letter in every state.
    pub(super) complete: bool,
}

/// The events that a strategy must get even if it only forwards them: those that it touches, and those that give a
/// held one newer data.
pub(super) fn indispensable(flat: &FlatSystem, alphabet: &Alphabet, strategy: &Strategy) -> BTreeSet<Port> {
    let moves = strategy
        .states
        .iter()
        .flat_map(|state| &state.moves)
        .map(|(letter, transition)| (alphabet.letters[*letter].0, &transition.0));
    let mut events: BTreeSet<Port> = moves
        .filter(|(event, sends)| **sends != [(*event).into()])
        .flat_map(|(event, sends)| sends.iter().map(|sent| sent.event).chain([event]))
        .collect();
    let owed: BTreeSet<Port> = strategy.states.iter().flat_map(|state| &state.owed).copied().collect();
    let carriers = owed.iter().flat_map(|event| flat.with(*event)).flat_map(|port| flat.carriers(port));
    events.extend(carriers.filter(|event| alphabet.letters.iter().any(|letter| letter.0 == *event)));
    events
}

impl Writer<'_> {
    /// From `initial` on.
    pub(super) fn lines(&self) -> Vec<String> {
        let (states, mut namer) = (&self.strategy.states, Namer::default());
        let names: Vec<String> =
            states.iter().enumerate().map(|(at, state)| namer.name(&self.name(at, state))).collect();
        let width = names.iter().map(String::len).max().unwrap_or(0);
        let mut lines = vec![format!("initial {}", names[0])];
        lines.extend(self.resumptions(&names));
        let events = self.events();
        for (from, event) in (0..states.len()).flat_map(|from| events.iter().map(move |event| (from, *event))) {
            for (tests, (sends, to)) in self.transitions(from, event) {
                let guard = if tests.is_empty() { String::new() } else { format!("[{}]", tests.join(" AND ")) };
                let trigger = self.plant.flat().short_name(event) + &guard;
                let action = match &sends[..] {
                    [] => format!("discard {trigger}"),
                    [only] if *only == event.into() => format!("forward {trigger}"),
                    _ => format!("replace {trigger} with {}", self.list(sends.iter().copied())),
                };
                lines.push(format!("{:width$} -> {:width$} {action}", names[from], names[to]));
            }
        }
        let owing = states.iter().zip(&names).filter(|named| !named.0.owed.is_empty());
        lines.extend(owing.map(|(state, name)| {
            format!("leave {name} with {}", self.list(state.owed.iter().map(|event| (*event).into())))
        }));
        lines
    }

    fn list(&self, sends: impl Iterator<Item = Substitute>) -> String {
        let flat = self.plant.flat();
        let action = |sent: Substitute| {
            let withdrawn = flat.with(sent.event).enumerate().filter(|(at, _)| sent.withdraws(*at));
            let bare = |port| flat.data(port).name.rsplit('.').next().unwrap_or_default();
            let values: Vec<String> = withdrawn
                .map(|(_, port)| format!("{} := {}", bare(port), waterbear_enforce::initial(&self.plant.program, port)))
                .collect();
            flat.short_name(sent.event)
                + &if values.is_empty() { String::new() } else { format!("({})", values.join(", ")) }
        };
        sends.map(action).collect::<Vec<_>>().join(", ")
    }

    fn name(&self, at: usize, state: &State) -> String {
        let mut words: Vec<&str> = state.words.iter().flatten().map(String::as_str).collect();
        if words.is_empty() {
            words.push(if at == 0 {
                "Rest"
            } else if state.words.is_none() {
                "Busy"
            } else {
                "State"
            });
        }
        words.extend((!state.owed.is_empty()).then_some("holding"));
        words
            .extend(state.owed.iter().filter_map(|event| self.plant.flat().block(event.block).name.rsplit('.').next()));
        Some(words.join("_")).filter(|name| name.len() <= LONGEST_STATE_NAME).unwrap_or_else(|| "State".to_owned())
    }

    fn events(&self) -> BTreeSet<Port> {
        let mut events = indispensable(self.plant.flat(), self.alphabet, self.strategy);
        for (from, state) in self.strategy.states.iter().enumerate() {
            let telling = state.moves.iter().filter(|(_, transition)| transition.1 != from);
            events.extend(telling.map(|(letter, _)| self.alphabet.letters[*letter].0));
        }
        events
    }

    fn resumptions(&self, names: &[String]) -> Vec<String> {
        let sights = self.outlook.sights.keys().zip(&self.strategy.entries[1..]);
        let examples: Vec<(&[u64], usize)> =
            sights.filter_map(|(sight, state)| Some((&sight[..], (*state)?))).collect();
        let mut rules = rules(&self.outlook.features, &examples, |state| *state != 0);
        while rules.pop_if(|rule| rule.1 == 0).is_some() {}
        // Without any such line, an enforcer would keep its state over a restart of the blocks that it follows.
        rules.extend((rules.is_empty() && names.len() > 1).then(|| (Vec::new(), 0)));
        let line = |(tests, state): Rule<usize>| match tests.is_empty() {
            true => format!("resume {}", names[state]),
            false => format!("resume {} when {}", names[state], tests.join(" AND ")),
        };
        rules.into_iter().map(line).collect()
    }

    /// An event that the model does not expect is forwarded. So is one that differs in a Boolean from one that is
    /// refused.
    fn transitions(&self, from: usize, event: Port) -> Vec<Rule<(Vec<Substitute>, usize)>> {
        let moves = self.strategy.states[from]
            .moves
            .iter()
            .map(|(letter, transition)| (&self.alphabet.letters[*letter], transition));
        let mut known: BTreeMap<Vec<u64>, (Vec<Substitute>, usize)> = moves
            .filter(|entry| entry.0.0 == event)
            .map(|(letter, transition)| (letter.1.clone(), transition.clone()))
            .collect();
        let passing = (vec![event.into()], from);
        if known.is_empty() {
            return vec![(Vec::new(), passing)];
        }
        for (values, _) in
            known.clone().into_iter().filter(|entry| !self.complete && !entry.1.0.contains(&event.into()))
        {
            for flag in self.alphabet.flags(event) {
                let mut other = values.clone();
                other[flag] ^= 1;
                known.entry(other).or_insert_with(|| passing.clone());
            }
        }
        let examples: Vec<_> = known.iter().map(|(values, transition)| (&values[..], transition.clone())).collect();
        rules(self.alphabet.features(event), &examples, |transition| !transition.0.contains(&event.into()))
    }
}
