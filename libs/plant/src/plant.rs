//! One system of a project, compiled, with its manifest bound to it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use waterbear_engine::{Program, Script, StandIns};
use waterbear_field::{Terminals, add_stand_ins, deliver_once, terminals};
use waterbear_model::{
    ARRANGEMENT, Arrangement, Diagnostics, Files, FlatSystem, Library, Manifest, Project, Runtime, Setting, System,
};
use waterbear_production::{Line, Routes, built_in};

use crate::configuration::Synthesised;
use crate::merit::Merit;
use crate::models::{add_models, is_modelled, modelled};
use crate::observation::is_observed;
use crate::placement::{Movable, movables, rearrange};
use crate::policy::Policy;
use crate::signals::{Signal, add_signals, signals};

/// One system of a project, compiled, with its manifest bound to it.
pub struct Plant {
    /// The name that the manifest gives the plant, or else the system's.
    pub name: String,
    /// The project's files and its library of types.
    pub project: Project,
    /// The system's file in the project.
    pub system: String,
    /// The system's manifest, or the default one if it has none.
    pub manifest: Manifest,
    /// The system alone, with no monitor or enforcer.
    pub program: Program,
    /// The manifest's goals and limits, in terms of ports.
    pub policy: Policy,
    /// The devices that are absent, and where blocks and workpieces go instead.
    pub arrangement: Arrangement,
    /// The groups of blocks that may move to another device.
    pub movables: Vec<Movable>,
    /// The blocks that the plant's devices connect to equipment.
    pub terminals: Terminals,
    /// The plant's production line, and the routes that workpieces take under the arrangement.
    pub line: Option<(Line, Routes)>,
    /// The values that the manifest has read from a controller which runs by itself.
    pub signals: Vec<Signal>,
    pub(crate) synthesised: Synthesised,
}

/// Adds the blocks of the manifest's production line to a system, if it has one.
fn add_line(
    system: &mut System,
    manifest: &Manifest,
    arrangement: &Arrangement,
) -> Result<Option<(Line, Routes)>, Diagnostics> {
    let Some(line) = Line::bind(manifest, system)? else {
        let misplaced = || Err(Arrangement::problem("it has routes, but the plant has no line").into());
        return if arrangement.routes.is_empty() { Ok(None) } else { misplaced() };
    };
    let routes = if arrangement.routes.is_empty() { line.plan(&Default::default())? } else { line.read(arrangement)? };
    line.build(&routes, &arrangement.absent, system);
    Ok(Some((line, routes)))
}

/// Every problem in a project and its manifests, and then the errors of its plant model.
pub fn check(project: &Project) -> Diagnostics {
    let read = |file: &str, diagnostics: &mut Diagnostics| {
        let (mut system, manifest) = (project.system(file, diagnostics)?, project.manifest(file).unwrap_or_default());
        diagnostics.extend(add_line(&mut system, &manifest, &Arrangement::default()).err().unwrap_or_default());
        add_signals(&manifest, &mut system, diagnostics);
        Some(system)
    };
    let mut diagnostics = waterbear_engine::check(project, read, |system, program, diagnostics| {
        let Ok(manifest) = project.manifest(system) else { return Vec::new() };
        movables(&manifest, program.flat(), diagnostics);
        let terminals = terminals(program, &project.library, (Some(&manifest), false), diagnostics);
        let signals = signals(&manifest, program, diagnostics);
        Policy::bind(&manifest, (&mut program.clone(), &terminals, &signals), project, diagnostics);
        let Terminals { all, flaws } = terminals;
        let native = |block| manifest.limits(program.flat().device_of(block)).runtime == Runtime::Waterbear;
        diagnostics.extend(flaws.into_iter().filter(|flaw| native(flaw.0)).map(|flaw| flaw.1));
        let named = signals.iter().filter(|signal| signal.is_named).map(|signal| signal.port.block);
        Vec::from_iter(BTreeSet::from_iter(all.iter().map(|terminal| terminal.block).chain(named)))
    });
    diagnostics.extend(project.system_files().into_iter().filter_map(|system| project.manifest(system).err()));
    let has_model = |manifest: Manifest| !manifest.models.is_empty() || manifest.io.iter().any(|io| io.model.is_some());
    if !diagnostics.has_errors()
        && project.main_system().is_ok_and(|system| project.manifest(system).is_ok_and(has_model))
    {
        diagnostics.extend(Plant::load(modelled(project.files.clone())).err().unwrap_or_default());
    }
    diagnostics
}

impl Plant {
    /// Compiles the main system of a project, and binds its manifest to it.
    pub fn load(files: Files) -> Result<Plant, Diagnostics> {
        Self::load_with(files, |_| Ok(Script::default())).map(|(plant, _)| plant)
    }

    /// Loads a plant as [`Self::load`] does, and also reads a script, whose values settle the types of generic ports
    /// that the project leaves open.
    pub fn load_with(
        files: Files,
        script: impl FnOnce(&FlatSystem) -> Result<Script, Diagnostics>,
    ) -> Result<(Plant, Script), Diagnostics> {
        let project = Project::new(files, built_in);
        let system = project.main_system()?.to_owned();
        let mut diagnostics = Diagnostics::default();
        let manifest = diagnostics.take(project.manifest(&system)).unwrap_or_default();
        let mut definition = project.system(&system, &mut diagnostics).unwrap_or_default();
        let arrangement = Arrangement::of(&project.files)?;
        let line = diagnostics.or(()).and_then(|()| add_line(&mut definition, &manifest, &arrangement));
        let line = line.map_err(|errors| diagnostics.extend(errors)).unwrap_or_default();
        let modelled = is_modelled(&project.files.contents);
        if modelled {
            add_models(&manifest, &mut definition, &mut diagnostics);
        }
        add_signals(&manifest, &mut definition, &mut diagnostics);
        let is_bound = |name: &str| is_observed(&project.files.contents) || manifest.binding(name).is_some();
        let mut flat = StandIns::new(&project.library, &is_bound).flatten(&definition, &mut diagnostics);
        if modelled && !diagnostics.has_errors() {
            add_stand_ins(&manifest, &mut flat, &project.library, &mut diagnostics);
        }
        let is_idle =
            |flat: &FlatSystem, block| modelled || manifest.binding(&flat.block(block).ty.definition.name).is_some();
        if !diagnostics.has_errors() {
            deliver_once(&mut flat, &manifest, is_idle);
        }
        let movables = if diagnostics.has_errors() { Vec::new() } else { movables(&manifest, &flat, &mut diagnostics) };
        diagnostics.take(rearrange(&mut flat, &movables, &arrangement));
        let flat = Arc::new(flat);
        let script = diagnostics.or(()).and_then(|()| script(&flat));
        let hints = script.as_ref().map_or_else(|_| HashMap::new(), Script::hints);
        let mut program = Program::build(flat, &project.library, &hints, &mut diagnostics);
        diagnostics.or(())?;
        let terminals = terminals(&program, &project.library, (Some(&manifest), modelled), &mut diagnostics);
        let signals = signals(&manifest, &program, &mut diagnostics);
        let mut policy = Policy::bind(&manifest, (&mut program, &terminals, &signals), &project, &mut diagnostics);
        if let Some((line, routes)) = line.as_ref().filter(|_| manifest.merits.is_empty()) {
            let normal = if arrangement.routes.is_empty() { routes } else { &line.plan(&Default::default())? };
            policy.merits = Vec::from_iter(Merit::of_line(line, line.takt(normal), program.flat(), manifest.start()));
        }
        let name = manifest.name.as_ref().map_or(definition.name, |name| name.get_ref().trim().to_owned());
        diagnostics.or((
            Plant {
                name,
                project,
                system,
                manifest,
                program,
                policy,
                arrangement,
                movables,
                terminals,
                line,
                signals,
                synthesised: Synthesised::default(),
            },
            script?,
        ))
    }

    /// The same project under another arrangement.
    pub fn arranged(&self, arrangement: &Arrangement) -> Result<Plant, Diagnostics> {
        let (mut files, text) = (self.project.files.clone(), arrangement.text());
        files.contents.remove(ARRANGEMENT);
        files.contents.extend((!text.is_empty()).then(|| (ARRANGEMENT.to_owned(), text.into_bytes())));
        Plant::load(files)
    }

    /// Whether two plants have the same system and files, apart from their arrangements.
    pub fn differs_only_in_arrangement(&self, other: &Plant) -> bool {
        let [files, others] =
            [self, other].map(|plant| plant.project.files.contents.iter().filter(|file| file.0 != ARRANGEMENT));
        self.system == other.system && files.eq(others)
    }

    /// Whether a device has nothing but blocks of the plant model.
    pub fn is_simulated(&self, device: &str) -> bool {
        let mut blocks =
            self.flat().ids().filter(|id| self.flat().device_of(*id) == device && !self.flat().block(*id).enclosed);
        let last = |name: &str| name.trim().rsplit('.').next().map(str::to_uppercase);
        let named = |setting: &Setting| setting.get_ref().trim().eq_ignore_ascii_case(device);
        let models: Vec<_> =
            self.manifest.models.iter().filter(|model| model.device.as_ref().is_some_and(named)).collect();
        !models.is_empty()
            && blocks
                .all(|id| models.iter().any(|model| last(model.block.get_ref()) == last(&self.flat().block(id).name)))
    }

    /// The types that the plant's project can use.
    pub fn library(&self) -> &Library {
        &self.project.library
    }

    /// The plant's system, flattened into blocks and connections.
    pub fn flat(&self) -> &FlatSystem {
        self.program.flat()
    }
}
