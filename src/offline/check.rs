//! `check`

use std::path::Path;

use serde_json::json;
use waterbear_model::{Code, Diagnostic, Diagnostics, Files, Project, Severity};
use waterbear_plant::{Plant, modelled};
use waterbear_simulation::Scenario;
use waterbear_verify::{Verdict, review_monitors};

use crate::output::{Outcome, counted, rendered};

/// The problems of a system with its plant model, and those of its scenario.
fn check_simulation(project: &Project, system: &str) -> Diagnostics {
    if !project.manifest(system).is_ok_and(|manifest| manifest.scenario.is_some() || !manifest.models.is_empty()) {
        return Diagnostics::default();
    }
    match Plant::load(modelled(Files { system: Some(system.to_owned()), ..project.files.clone() })) {
        Ok(plant) => plant.manifest.scenario.as_ref().and_then(|_| Scenario::of(&plant).err()).unwrap_or_default(),
        Err(errors) => errors,
    }
}

/// What `up` would refuse, or would run in vain.
fn check_deployment(project: &Project, system: &str) -> Diagnostics {
    let Ok(plant) = Plant::load(Files { system: Some(system.to_owned()), ..project.files.clone() }) else {
        return Diagnostics::default();
    };
    let (mut refusals, monitors) = (plant.refusals(), review_monitors(&plant, Default::default()));
    if monitors.verdict == Verdict::Invalid {
        let refusal = Diagnostic::new(Code::NotDeployable, &plant.manifest.start(), monitors.reason);
        refusals.push(refusal.help("`waterbear verify` shows more"));
    }
    refusals.extend(plant.unopened().chain(waterbear_generate::warnings_across_devices(&plant)));
    refusals
}

pub fn check(path: &Path, as_json: bool) -> anyhow::Result<Outcome> {
    let (types, diagnostics) = match Files::read(path).map(|files| Project::new(files, waterbear_plant::built_in)) {
        Ok(project) if project.files.contents.is_empty() => {
            (0, project.main_system().err().map(Diagnostics::from).unwrap_or_default())
        }
        Ok(project) => {
            let mut diagnostics = waterbear_plant::check(&project);
            if !diagnostics.has_errors() {
                let found = project.system_files().into_iter().flat_map(|system| check_simulation(&project, system));
                diagnostics.extend(found.filter(Diagnostic::is_error).collect::<Vec<_>>());
            }
            if !diagnostics.has_errors() {
                diagnostics
                    .extend(project.system_files().into_iter().flat_map(|system| check_deployment(&project, system)));
            }
            let xmi = project.system_files().is_empty().then(|| project.files.xmi_system()).flatten();
            diagnostics.extend(xmi.map(|problem| Diagnostic { severity: Severity::Warning, ..problem }));
            (project.library.count(), diagnostics)
        }
        Err(problem) => (0, problem.into()),
    };
    let mut diagnostics: Vec<Diagnostic> = diagnostics.into_iter().collect();
    diagnostics.sort_by(|a, b| (a.severity, &a.at).cmp(&(b.severity, &b.at)));
    let errors = diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).count();
    if as_json {
        let entry = |problem: &Diagnostic| {
            let (severity, code) = (problem.severity.to_string(), problem.code.to_string());
            let (column, end_column) = problem.at.columns.unzip();
            json!({ "severity": severity, "code": code, "file": &*problem.at.file, "line": problem.at.line, "column": column, "end_column": end_column, "message": problem.message, "help": problem.help })
        };
        say!("{:#}", json!({ "types": types, "diagnostics": diagnostics.iter().map(entry).collect::<Vec<_>>() }));
    } else {
        rendered(&diagnostics, std::io::stdout()).iter().for_each(|text| say!("{text}\n"));
        say!(
            "{}, {}, {}",
            counted(types, "type"),
            counted(errors, "error"),
            counted(diagnostics.len() - errors, "warning")
        );
    }
    Ok(if errors == 0 { Outcome::Done } else { Outcome::Failed })
}
