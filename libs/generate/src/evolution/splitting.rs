//! Gives a basic block one output event for each receiver of an old one, and input events that choose among those.

use std::collections::BTreeSet;

use waterbear_enforce::{Namer, identifier};
use waterbear_model::{
    Action, Basic, BlockType, Body, Diagnostic, EventDeclaration, FlatBlock, Location, Port, PortKind, State,
    Transition, triggers,
};
use waterbear_reconfigure::Plant;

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
        split.outputs = receivers.iter().map(|own| (*own, split.numbered(&plant.flat().event(event).name))).collect();
        Ok(split)
    }

    fn numbered(&mut self, name: &str) -> String {
        (1..)
            .map(|number| format!("{name}{number}"))
            .find(|own| self.taken.insert(own.to_uppercase()))
            .unwrap_or_default()
    }

    /// Gives its name.
    pub(super) fn add_input(&mut self, old: Port, receivers: &[Port]) -> String {
        let name = self.numbered(&self.plant.flat().event(old).name);
        let outputs = self.outputs.iter().filter(|own| receivers.contains(&own.0)).map(|own| own.1.clone()).collect();
        self.variants.push(Variant { name: name.clone(), input: old.index, outputs });
        name
    }

    fn sends(&self, action: &Action) -> bool {
        action
            .output
            .as_ref()
            .is_some_and(|own| self.block.ty.signature.find(PortKind::EventOutput, own) == Some(self.event))
    }

    /// Each variant has its own copy of the states that send the event, and of those that lead there without another.
    fn chart(&self) -> Result<Basic, Diagnostic> {
        let (signature, mut rules) = (&self.block.ty.signature, Vec::new());
        for transition in &self.basic.transitions {
            rules.extend(triggers(transition, signature)?.into_iter().map(|trigger| (transition, trigger)));
        }
        let sending = self.basic.states.iter().filter(|state| state.actions.iter().any(|own| self.sends(own)));
        let mut copied: BTreeSet<String> = sending.map(|state| state.name.to_uppercase()).collect();
        while let Some((own, _)) = rules.iter().find(|(own, trigger)| {
            trigger.event.is_none()
                && copied.contains(&own.destination.to_uppercase())
                && !copied.contains(&own.source.to_uppercase())
        }) {
            copied.insert(own.source.to_uppercase());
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
            if basic.states.iter().any(|own| own.name == name(&state.name, variant)) {
                continue;
            }
            basic.states.push(State {
                name: name(&state.name, variant),
                actions: self.actions(state, variant),
                at: Location::default(),
            });
            for (transition, trigger) in rules.iter().filter(|own| own.0.source.eq_ignore_ascii_case(&state.name)) {
                let guard = trigger.guard.as_ref().map(|own| format!("[{}]", own.text.trim())).unwrap_or_default();
                let old =
                    trigger.event.map_or(("", variant), |event| (signature.name(PortKind::EventInput, event), None));
                let new = self
                    .variants
                    .iter()
                    .filter(|own| Some(own.input) == trigger.event)
                    .map(|own| (&*own.name, Some(own)));
                for (event, then) in [old].into_iter().chain(new) {
                    let condition =
                        Some(format!("{event}{guard}")).filter(|own| !own.is_empty()).unwrap_or_else(|| "1".to_owned());
                    let (source, destination) = (name(&state.name, variant), name(&transition.destination, then));
                    basic.transitions.push(Transition { source, destination, condition, at: Location::default() });
                    let target =
                        self.basic.states.iter().find(|own| own.name.eq_ignore_ascii_case(&transition.destination));
                    pending.splice(
                        ..0,
                        target.map(|own| (own, then.filter(|_| copied.contains(&own.name.to_uppercase())))),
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
                && others.iter().all(|own| own.name != *name)
        };
        let name = std::iter::repeat_with(|| namer.name(&wish)).find(is_free).unwrap_or_default();
        let (mut interface, renamed) = (old.interface.clone(), |own: &EventDeclaration, name: &String| {
            EventDeclaration { name: name.clone(), ..own.clone() }
        });
        interface
            .event_inputs
            .extend(self.variants.iter().map(|own| renamed(&old.interface.event_inputs[own.input], &own.name)));
        interface
            .event_outputs
            .extend(self.outputs.iter().map(|own| renamed(&old.interface.event_outputs[self.event], &own.1)));
        Ok(BlockType::new(&name, interface, Body::Basic(self.chart()?), &Location::default()))
    }
}
