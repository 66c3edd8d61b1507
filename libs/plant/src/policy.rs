//! The manifest's goals and limits, in terms of ports.

use std::collections::{BTreeSet, HashSet};

use waterbear_enforce::{Bound, Goal, watched};
use waterbear_engine::{Boundary, Program, Script, Stimulus, Task};
use waterbear_field::{Ports, Terminals};
use waterbear_model::{
    BlockId, Body, Code, Diagnostic, Diagnostics, FlatSystem, Library, Manifest, Port, PortKind, Project, Setting,
};
use waterbear_resilience::Restart;

use crate::measurement::measurements;
use crate::merit::{Merit, merits};
use crate::models::is_modelled;
use crate::observation::{is_observed, sampling_period};
use crate::settings::{Patience, Retained, restart, retained, tasks};
use crate::signals::Signal;
use crate::times::Times;

/// The goals and limits of a plant's manifest, in terms of ports.
#[derive(Default)]
pub struct Policy {
    /// The goals that monitors watch. Those that bound a probability are in `bounds`.
    pub goals: Vec<Goal>,
    /// The same goals as enforcers can keep them. Where none may sit at an input, the goal reads that input's source.
    pub guarded: Vec<Goal>,
    /// The assumptions that proofs may rely on. Each has the form of a goal.
    pub assumptions: Vec<Goal>,
    /// The goals that bound a probability.
    pub bounds: Vec<Bound>,
    /// The events that generated enforcers may hold back or alter: output events, and input events at which an enforcer
    /// can sit.
    pub controllable: Vec<Port>,
    /// The events that no enforcer may touch.
    pub protected: Vec<Port>,
    /// The periodic tasks that the manifest declares.
    pub tasks: Vec<Task>,
    /// The variables that outlast a restart.
    pub retained: Vec<Retained>,
    /// How long to wait for a silent device and for a fault to stay away, and how long a lease lasts.
    pub patience: Patience,
    /// The figures of merit, whose weighted mean is the plant's quality.
    pub merits: Vec<Merit>,
    /// The downtime and the ramp of a restart.
    pub restart: Restart,
    /// The execution times that the manifest declares.
    pub times: Times,
}

/// The output events that are connected to an input event.
fn senders(flat: &FlatSystem, input: Port) -> impl Iterator<Item = Port> {
    let outputs = flat.ids().flat_map(|block| flat.ports_of(block, PortKind::EventOutput));
    outputs.filter(move |output| flat.block(output.block).targets[output.index].contains(&input))
}

/// The input event that a composite passes on as this output event.
fn relayed(program: &Program, output: Port) -> Option<Port> {
    let is_composite = matches!(program.flat().block(output.block).ty.definition.body, Body::Composite(_));
    let relay = program.chart(output.block).filter(|_| is_composite)?;
    let passes = |input: &Port| relay.states[input.index + 1].actions[0].output == Some(output.index as u32);
    program.flat().ports_of(output.block, PortKind::EventInput).find(passes)
}

/// The events that reach an input event, each as the first of `wanted` on the way back through composites, or else as
/// the last event on that way.
fn origins(program: &Program, input: Port, wanted: &[Port]) -> Vec<Port> {
    let (mut found, mut pending, mut seen) = (Vec::new(), vec![input], HashSet::from([input]));
    while let Some(input) = pending.pop() {
        for sender in senders(program.flat(), input) {
            match relayed(program, sender).filter(|_| !wanted.contains(&sender)) {
                Some(earlier) => pending.extend(seen.insert(earlier).then_some(earlier)),
                None => found.push(sender),
            }
        }
    }
    found
}

/// The input events of ordinary blocks at which an enforcer must be able to sit, because a goal sets what they sample
/// against what another block sends. A command that was withdrawn at its source would still be on its way when that is
/// sent.
fn driven_inputs(manifest: &Manifest, program: &Program, library: &Library) -> Vec<Port> {
    let goals = manifest.goals.iter().filter(|goal| !Bound::is_meant(goal));
    let goals = goals.filter_map(|goal| Goal::bind(goal, manifest, program, library).ok());
    let mut found = Vec::new();
    for events in goals.map(|goal| goal.events(program.flat())) {
        let (inputs, outputs): (Vec<Port>, Vec<Port>) = events.into_iter().partition(|event| event.kind.is_input());
        let is_driven = |input: &Port| {
            program.chart(input.block).is_some()
                && outputs.iter().all(|output| output.block != input.block)
                && senders(program.flat(), *input).next().is_some()
        };
        found.extend(inputs.into_iter().filter(|input| !outputs.is_empty() && is_driven(input)));
    }
    found
}

/// The scenario's set-up. A line that is wrong is reported with the scenario.
fn set_up(manifest: &Manifest, program: &Program, project: &Project) -> Vec<Stimulus> {
    let read = |line: &Setting| {
        let mut script = Script::default();
        script.push(line.get_ref(), &manifest.locate(line), program.flat()).ok()?;
        Some(script.stimuli(program, &project.library).ok()?.pop()?.1)
    };
    manifest.scenario.iter().flat_map(|scenario| &scenario.setup).filter_map(read).collect()
}

impl Policy {
    /// Also gives the program its boundary.
    pub(crate) fn bind(
        manifest: &Manifest,
        (program, terminals, signals): (&mut Program, &Terminals, &[Signal]),
        project: &Project,
        diagnostics: &mut Diagnostics,
    ) -> Policy {
        let equipment = waterbear_field::equipment(program.flat(), manifest, terminals);
        program.set_boundary(waterbear_field::boundary(program, &equipment, terminals, !manifest.environment.unwired));
        let (tasks, retained) = (tasks(manifest, program, diagnostics), retained(manifest, program, diagnostics));
        let times = Times::bind(manifest, program.flat(), diagnostics);
        let patience = Patience::bind(manifest, diagnostics);
        let restart = restart(manifest, diagnostics);
        let mut policy = Policy { tasks, retained, patience, restart, times, ..Policy::default() };
        let mut actuators = program.boundary().actuators.clone();
        actuators.extend(driven_inputs(manifest, program, &project.library));
        let set_up = if is_modelled(&project.files.contents) { set_up(manifest, program, project) } else { Vec::new() };
        program.set_boundary(Boundary { actuators, set_up, ..program.boundary().clone() });
        policy.bind_events(manifest, program, diagnostics);
        let commands = BTreeSet::from_iter(signals.iter().filter(|signal| signal.is_command).map(|signal| signal.port));
        policy.presume_controllable(manifest, program, project, &commands);
        diagnostics.take(sampling_period(manifest));
        policy.bind_goals(manifest, program, project, diagnostics);
        let lacks_models = !manifest.models.is_empty() && !is_modelled(&project.files.contents);
        policy.merits = merits(manifest, program, (&policy.goals, lacks_models), diagnostics);
        diagnostics.extend(unknown_devices(manifest, program.flat()));
        program.set_boundary(policy.boundary(manifest, program, (&equipment, &commands), diagnostics));
        policy
    }

    /// A goal as enforcers can keep it.
    pub fn guarded<'a>(&'a self, goal: &'a Goal) -> &'a Goal {
        self.guarded.iter().find(|guarded| guarded.name == goal.name).unwrap_or(goal)
    }

    fn bind_goals(&mut self, manifest: &Manifest, program: &Program, project: &Project, diagnostics: &mut Diagnostics) {
        let (flat, library, mut names) = (program.flat(), &project.library, HashSet::new());
        for goal in manifest.goals.iter().chain(&manifest.assumptions) {
            let name = goal.name.get_ref().trim();
            if name.is_empty() || !names.insert(name.to_uppercase()) {
                diagnostics
                    .push(manifest.problem(&goal.name, format!("each goal needs a name of its own, not `{name}`")));
            }
        }
        let is_controllable = |port: Port| flat.carriers(port).any(|event| self.controllable.contains(&event));
        // An enforcer can watch a pin that it may not touch, and then knows when a command has really got there.
        let is_guarded = |input: Port| {
            let is_pin = flat.carriers(input).any(|event| program.boundary().actuators.contains(&event));
            let source = &flat.block(input.block).inputs[input.index].source;
            is_controllable(input) || is_pin && !source.as_ref().is_some_and(|source| is_controllable(source.output))
        };
        for goal in &manifest.goals {
            if Bound::is_meant(goal) {
                self.bounds.extend(diagnostics.take(Bound::bind(goal, manifest, flat)));
            } else if let Some(bound) = diagnostics.take(Goal::bind(goal, manifest, program, library)) {
                // Time counts where the goal says, so its rules watch an input unless they can only act before it.
                let is_guarded = |input: Port| {
                    let source = flat.block(input.block).inputs[input.index].source.as_ref();
                    is_guarded(input)
                        || bound.form.is_some() && !source.is_some_and(|source| is_controllable(source.output))
                };
                let moved = bound.ports().into_iter().any(|port| port.kind.is_input() && !is_guarded(port));
                let guarded = moved.then(|| Goal::bind_at_sources(goal, manifest, program, library, &is_guarded).ok());
                self.guarded.push(guarded.flatten().unwrap_or_else(|| bound.clone()));
                self.goals.push(bound);
            }
        }
        for assumption in &manifest.assumptions {
            let bound = match Bound::is_meant(assumption) {
                true => Err(manifest.problem(&assumption.name, "no proof can rely on a probability or a share")),
                false => Goal::bind(assumption, manifest, program, library),
            };
            let is_command = |event: &Port| program.boundary().actuators.contains(event);
            let bound = bound.and_then(|bound| match bound.events(flat).iter().all(is_command) {
                true => Err(manifest
                    .problem(
                        &assumption.name,
                        format!("assumption {} is only about the plant's own commands", bound.name),
                    )
                    .help("an assumption says what the equipment does; state this as a [[goal]]")),
                false => Ok(bound),
            });
            self.assumptions.extend(diagnostics.take(bound));
        }
    }

    /// The events of the signals that are commands count as controllable. If an observed plant names no others, so do those
    /// that bring its goals' values to output pins, or from blocks with a behaviour. That only shows what a fix could be.
    fn presume_controllable(
        &mut self,
        manifest: &Manifest,
        program: &Program,
        project: &Project,
        commands: &BTreeSet<Port>,
    ) {
        let flat = program.flat();
        let mut events = BTreeSet::from_iter(commands.iter().flat_map(|port| flat.carriers(*port)));
        if manifest.adaptation.controllable.is_empty() && is_observed(&project.files.contents) {
            let goals = manifest.goals.iter().filter(|goal| !Bound::is_meant(goal));
            let goals = goals.filter_map(|goal| Goal::bind(goal, manifest, program, &project.library).ok());
            let is_command = |event: &Port| match event.kind.is_input() {
                true => program.boundary().actuators.contains(event),
                false => program.chart(event.block).is_some(),
            };
            events.extend(goals.flat_map(|goal| goal.events(flat)).filter(is_command));
        }
        events.retain(|event| !self.protected.contains(event) && !self.controllable.contains(event));
        self.controllable.extend(events);
    }

    /// An output pin's request is controllable if it is named, or if every event that leads to it is.
    fn bind_events(&mut self, manifest: &Manifest, program: &Program, diagnostics: &mut Diagnostics) {
        let (flat, actuators) = (program.flat(), &program.boundary().actuators);
        let events = |setting: &Setting| -> Result<Vec<Port>, Diagnostic> {
            let name = setting.get_ref();
            let sent = flat.sent_events(name).map_err(|error| error.at(Code::Manifest, &manifest.locate(setting)))?;
            let named = flat.ports(name, &[PortKind::EventOutput, PortKind::EventInput]).unwrap_or_default();
            let pins = named.into_iter().filter(|port| actuators.contains(port));
            Ok(sent.into_iter().flat_map(|event| flat.through_enforcers(event)).chain(pins).collect())
        };
        for setting in &manifest.adaptation.protected {
            self.protected.extend(diagnostics.take(events(setting)).unwrap_or_default());
        }
        for setting in &manifest.adaptation.controllable {
            let events = diagnostics.take(events(setting)).unwrap_or_default();
            if events.iter().any(|event| self.protected.contains(event)) {
                diagnostics.push(
                    manifest.problem(setting, format!("{} is both controllable and protected", setting.get_ref())),
                );
            }
            self.controllable.extend(events);
        }
        for request in actuators
            .iter()
            .copied()
            .filter(|_| !(self.controllable.is_empty() && self.protected.is_empty()))
            .collect::<Vec<_>>()
        {
            let is_protected =
                origins(program, request, &self.protected).iter().any(|origin| self.protected.contains(origin));
            let commands = origins(program, request, &self.controllable);
            if is_protected || self.protected.contains(&request) {
                self.protected.extend((!self.protected.contains(&request)).then_some(request));
            } else if !commands.is_empty() && commands.iter().all(|command| self.controllable.contains(command)) {
                self.controllable.extend((!self.controllable.contains(&request)).then_some(request));
            }
        }
    }

    fn boundary(
        &self,
        manifest: &Manifest,
        program: &Program,
        (equipment, commanded_signals): (&[(BlockId, Ports)], &BTreeSet<Port>),
        diagnostics: &mut Diagnostics,
    ) -> Boundary {
        let mut outputs = |settings: &[Setting]| -> BTreeSet<Port> {
            let output = |setting: &Setting| {
                let found = watched(program.flat(), setting.get_ref().trim(), &manifest.locate(setting));
                diagnostics.take(found.map_err(|problem| Diagnostic { code: Code::Manifest, ..problem }))
            };
            settings.iter().filter_map(output).collect()
        };
        let (measured, commands) = (outputs(&manifest.adaptation.measurements), outputs(&manifest.adaptation.commands));
        let commands = &commands | commanded_signals;
        let read = self.goals.iter().chain(&self.guarded).chain(&self.assumptions).flat_map(Goal::ports).collect();
        let mut tasks: Vec<&Task> = self.tasks.iter().collect();
        tasks.sort_by_key(|task| task.period);
        Boundary {
            measurements: &(&measurements(program, equipment, &read) - &commands) | &measured,
            tasks: tasks.into_iter().map(|task| task.timer).collect(),
            retained: self.retained.iter().map(|retained| (retained.block, retained.variable.clone())).collect(),
            assumptions: self.assumptions.iter().map(|assumption| assumption.name.clone()).collect(),
            ..program.boundary().clone()
        }
    }
}

fn unknown_devices(manifest: &Manifest, flat: &FlatSystem) -> Vec<Diagnostic> {
    let is_known =
        |name: &&Setting| flat.resources.iter().any(|resource| resource.device.eq_ignore_ascii_case(name.get_ref()));
    let refuse = |name: &Setting| {
        let problem = manifest.problem(name, format!("there is no device named {}", name.get_ref()));
        problem.suggest(name.get_ref(), "the devices are", flat.devices())
    };
    manifest.devices.keys().filter(|name| !is_known(name)).map(refuse).collect()
}
