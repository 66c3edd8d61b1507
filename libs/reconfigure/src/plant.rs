//! One system of a project, compiled, with its manifest bound to it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use waterbear_enforce::{Bound, Goal};
use waterbear_engine::{Program, Script, Task, built_in};
use waterbear_model::{Code, Diagnostic, Diagnostics, Files, FlatSystem, Library, Manifest, Port, Project, Setting};

use crate::schedule::Times;
use crate::settings::{Retained, retained, tasks};

pub struct Plant {
    pub name: String,
    pub project: Project,
    /// The system's file in the project.
    pub system: String,
    pub manifest: Manifest,
    /// The system alone, with no monitor or enforcer.
    pub program: Program,
    pub policy: Policy,
}

/// The manifest's goals and limits, in terms of ports.
#[derive(Default)]
pub struct Policy {
    pub goals: Vec<Goal>,
    /// The goals that bound a probability.
    pub bounds: Vec<Bound>,
    pub controllable: Vec<Port>,
    pub protected: Vec<Port>,
    pub tasks: Vec<Task>,
    pub retained: Vec<Retained>,
    pub(crate) times: Times,
}

/// Every problem in a project and its manifests.
pub fn check(project: &Project) -> Diagnostics {
    let mut diagnostics = waterbear_engine::check(project, |system, program, diagnostics| {
        if let Ok(manifest) = project.manifest(system) {
            Policy::bind(&manifest, program, &project.library, diagnostics);
        }
    });
    diagnostics.extend(project.system_files().into_iter().filter_map(|system| project.manifest(system).err()));
    diagnostics
}

impl Plant {
    pub fn load(files: Files) -> Result<Plant, Diagnostics> {
        Self::load_with(files, |_| Ok(Script::default())).map(|(plant, _)| plant)
    }

    /// Also reads a script, whose values settle the types of generic ports that the project leaves open.
    pub fn load_with(
        files: Files,
        script: impl FnOnce(&FlatSystem) -> Result<Script, Diagnostics>,
    ) -> Result<(Plant, Script), Diagnostics> {
        let project = Project::new(files, built_in);
        let system = project.main_system()?.to_owned();
        let mut diagnostics = Diagnostics::default();
        let manifest = diagnostics.take(project.manifest(&system)).unwrap_or_default();
        let definition = project.system(&system, &mut diagnostics).unwrap_or_default();
        let flat = Arc::new(project.library.flatten(&definition, &mut diagnostics));
        let script = diagnostics.or(()).and_then(|()| script(&flat));
        let hints = script.as_ref().map_or_else(|_| HashMap::new(), Script::hints);
        let program = Program::build(flat, &project.library, &hints, &mut diagnostics);
        diagnostics.or(())?;
        let policy = Policy::bind(&manifest, &program, &project.library, &mut diagnostics);
        let name = manifest.name.as_ref().map_or(definition.name, |name| name.get_ref().trim().to_owned());
        diagnostics.or((Plant { name, project, system, manifest, program, policy }, script?))
    }

    pub fn library(&self) -> &Library {
        &self.project.library
    }

    pub fn flat(&self) -> &FlatSystem {
        self.program.flat()
    }
}

impl Policy {
    fn bind(manifest: &Manifest, program: &Program, library: &Library, diagnostics: &mut Diagnostics) -> Policy {
        let flat = program.flat();
        let (tasks, retained) = (tasks(manifest, program, diagnostics), retained(manifest, program, diagnostics));
        let times = Times::bind(manifest, flat, diagnostics);
        let mut policy = Policy { tasks, retained, times, ..Policy::default() };
        let problem =
            |setting: &Setting, message: String| Diagnostic::new(Code::Manifest, &manifest.locate(setting), message);
        let mut names = HashSet::new();
        for goal in &manifest.goals {
            let name = goal.name.get_ref().trim();
            if name.is_empty() || !names.insert(name.to_uppercase()) {
                diagnostics.push(problem(&goal.name, format!("each goal needs a name of its own, not `{name}`")));
            }
            if Bound::is_meant(goal) {
                policy.bounds.extend(diagnostics.take(Bound::bind(goal, manifest, flat)));
            } else {
                policy.goals.extend(diagnostics.take(Goal::bind(goal, manifest, program, library)));
            }
        }
        let events = |setting: &Setting| {
            let events = flat
                .sent_events(setting.get_ref())
                .map_err(|error| error.at(Code::Manifest, &manifest.locate(setting)));
            events.map(|events| events.into_iter().flat_map(|event| flat.through_enforcers(event)).collect::<Vec<_>>())
        };
        for setting in &manifest.adaptation.protected {
            policy.protected.extend(diagnostics.take(events(setting)).unwrap_or_default());
        }
        for setting in &manifest.adaptation.controllable {
            let events = diagnostics.take(events(setting)).unwrap_or_default();
            if events.iter().any(|event| policy.protected.contains(event)) {
                diagnostics.push(problem(setting, format!("{} is both controllable and protected", setting.get_ref())));
            }
            policy.controllable.extend(events);
        }
        for name in manifest
            .devices
            .keys()
            .filter(|name| !flat.resources.iter().any(|own| own.device.eq_ignore_ascii_case(name.get_ref())))
        {
            diagnostics.push(problem(name, format!("there is no device named {}", name.get_ref())).suggest(
                name.get_ref(),
                "the devices are",
                flat.devices(),
            ));
        }
        policy
    }
}
