//! Gives a basic block one output event for each receiver of an old one, and input events that choose among those.

use std::collections::BTreeSet;

use waterbear_enforce::{Namer, identifier};
use waterbear_model::{
    Action, Basic, BlockType, Body, Diagnostic, EventDeclaration, FlatBlock, Location, Port, PortKind, State,
    Transition, triggers,
};
use waterbear_plant::Plant;

use super::refusal;

/// A new input event, which does what an old one does, but for some receivers only.
struct Variant {
    name: String,
    input: usize,
    /// The output events that it sends in the old one's place.
    outputs: Vec<String>,
}

pub(super) struct Split<'a> {
    plant: &'a Plant,
    block: &'a FlatBlock,
    basic: &'a Basic,
    event: usize,
    /// Each receiver, with the name of its own output event.
    pub(super) outputs: Vec<(Port, String)>,
    variants: Vec<Variant>,
    taken: BTreeSet<String>,
}

impl<'a> Split<'a> {
    pub(super) fn new(plant: &'a Plant, event: Port, receivers: &[Port]) -> Result<Split<'a>, Diagnostic> {
        let block = plant.flat().block(event.block);
        let (ty, signature) = (&block.ty.definition, &block.ty.signature);
        let plain = ty.interface.plugs.len() + ty.interface.sockets.len() + ty.interface.in_outs.len() == 0;
        let (Body::Basic(basic), true) = (&ty.body, plain) else {
            let message = format!(
                "{} would have to tell its receivers apart, but is no basic block with plain ports",
                block.name
            );
            return Err(refusal(&block.at, message));
        };
        let taken = PortKind::ALL.iter().flat_map(|kind| signature.names(*kind)).map(str::to_uppercase).collect();
        let mut split =
            Split { plant, block, basic, event: event.index, outputs: Vec::new(), variants: Vec::new(), taken };
        split.outputs =
            receivers.iter().map(|receiver| (*receiver, split.numbered(&plant.flat().event(event).name))).collect();
        Ok(split)
    }

    fn numbered(&mut self, name: &str) -> String {
        (1..)
            .map(|number| format!("{name}{number}"))
            .find(|candidate| self.taken.insert(candidate.to_uppercase()))
            .unwrap_or_default()
    }

    /// Gives its name.
    pub(super) fn add_input(&mut self, old: Port, receivers: &[Port]) -> String {
        let name = self.numbered(&self.plant.flat().event(old).name);
        let outputs =
            self.outputs.iter().filter(|output| receivers.contains(&output.0)).map(|output| output.1.clone()).collect();
        self.variants.push(Variant { name: name.clone(), input: old.index, outputs });
        name
    }

    fn sends(&self, action: &Action) -> bool {
        action
            .output
            .as_ref()
            .is_some_and(|output| self.block.ty.signature.find(PortKind::EventOutput, output) == Some(self.event))
    }

    /// Each variant has its own copy of the states that send the event, and of those that lead there without another.
    fn chart(&self) -> Result<Basic, Diagnostic> {
        let (signature, mut rules) = (&self.block.ty.signature, Vec::new());
        for transition in &self.basic.transitions {
            rules.extend(triggers(transition, signature)?.into_iter().map(|trigger| (transition, trigger)));
        }
        let sending = self.basic.states.iter().filter(|state| state.actions.iter().any(|action| self.sends(action)));
        let mut copied: BTreeSet<String> = sending.map(|state| state.name.to_uppercase()).collect();
        while let Some((transition, _)) = rules.iter().find(|(transition, trigger)| {
            trigger.event.is_none()
                && copied.contains(&transition.destination.to_uppercase())
                && !copied.contains(&transition.source.to_uppercase())
        }) {
            copied.insert(transition.source.to_uppercase());
        }
        let name =
            |state: &str, variant: Option<&Variant>| match variant.filter(|_| copied.contains(&state.to_uppercase())) {
                Some(variant) => format!("{state}_{}", variant.name),
                None => state.to_owned(),
            };
        let mut basic = Basic { states: Vec::new(), transitions: Vec::new(), ..self.basic.clone() };
        let mut pending: Vec<(&State, Option<&Variant>)> =
            self.basic.states.iter().rev().map(|state| (state, None)).collect();
        while let Some((state, variant)) = pending.pop() {
            if basic.states.iter().any(|known| known.name == name(&state.name, variant)) {
                continue;
            }
            basic.states.push(State {
                name: name(&state.name, variant),
                actions: self.actions(state, variant),
                at: Location::default(),
            });
            for (transition, trigger) in rules.iter().filter(|rule| rule.0.source.eq_ignore_ascii_case(&state.name)) {
                let guard = trigger.guard.as_ref().map(|guard| format!("[{}]", guard.text.trim())).unwrap_or_default();
                let old =
                    trigger.event.map_or(("", variant), |event| (signature.name(PortKind::EventInput, event), None));
                let new = self
                    .variants
                    .iter()
                    .filter(|added| Some(added.input) == trigger.event)
                    .map(|added| (&*added.name, Some(added)));
                for (event, then) in [old].into_iter().chain(new) {
                    let condition = Some(format!("{event}{guard}"))
                        .filter(|text| !text.is_empty())
                        .unwrap_or_else(|| "1".to_owned());
                    let (source, destination) = (name(&state.name, variant), name(&transition.destination, then));
                    basic.transitions.push(Transition { source, destination, condition, at: Location::default() });
                    let target =
                        self.basic.states.iter().find(|next| next.name.eq_ignore_ascii_case(&transition.destination));
                    pending.splice(
                        ..0,
                        target.map(|next| (next, then.filter(|_| copied.contains(&next.name.to_uppercase())))),
                    );
                }
            }
        }
        Ok(basic)
    }

    fn actions(&self, state: &State, variant: Option<&Variant>) -> Vec<Action> {
        let action = |action: &Action| match variant.filter(|_| self.sends(action)) {
            Some(variant) => {
                let send = |(at, name): (usize, &String)| Action {
                    algorithm: action.algorithm.clone().filter(|_| at == 0),
                    output: Some(name.clone()),
                    ..Action::default()
                };
                variant.outputs.iter().enumerate().map(send).collect()
            }
            None => vec![action.clone()],
        };
        state.actions.iter().flat_map(action).collect()
    }

    /// The type gets a name that neither the project nor any of `others` has.
    pub(super) fn finish(self, others: &[BlockType]) -> Result<BlockType, Diagnostic> {
        let (old, mut namer) = (&self.block.ty.definition, Namer::default());
        let wish = identifier(&format!("{}_{}", old.name, self.block.name.rsplit('.').next().unwrap_or_default()));
        let is_free = |name: &String| {
            self.plant.library().scope("").block(name, &Location::default()).is_err()
                && others.iter().all(|other| other.name != *name)
        };
        let name = std::iter::repeat_with(|| namer.name(&wish)).find(is_free).unwrap_or_default();
        let (mut interface, renamed) = (old.interface.clone(), |event: &EventDeclaration, name: &String| {
            EventDeclaration { name: name.clone(), ..event.clone() }
        });
        interface.event_inputs.extend(
            self.variants.iter().map(|variant| renamed(&old.interface.event_inputs[variant.input], &variant.name)),
        );
        interface
            .event_outputs
            .extend(self.outputs.iter().map(|output| renamed(&old.interface.event_outputs[self.event], &output.1)));
        Ok(BlockType::new(&name, interface, Body::Basic(self.chart()?), &Location::default()))
    }
}
