//! `verify`

mod archive;
mod arguments;
mod export;
mod learning;
mod report;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use waterbear_enforce::{Bound, Goal};
use waterbear_model::{Code, Diagnostic, Location, type_element};
use waterbear_plant::Plant;
use waterbear_verify::{Archive, Data, Limits, Logic, Method, Options, Property, Twin, Verifier};

pub use self::arguments::Verify;
use self::report::Report;
use crate::offline::{load_either, read_contracts, require_empty};
use crate::output::Outcome;
use crate::progress;

/// Events in one chain, beyond which a device gives it up.
const CHAIN: u64 = 10_000_000;

fn options(arguments: &Verify) -> Options {
    let (states, bytes) = (arguments.max_states, arguments.max_memory.saturating_mul(1 << 20));
    let threads = arguments.threads.map_or(Limits::default().threads, usize::from);
    let data = arguments.data.map(|data| match data {
        arguments::Data::Exact => Data::Exact,
        arguments::Data::Booleans => Data::Booleans,
        arguments::Data::States => Data::States,
    });
    Options {
        limits: Limits { states, bytes, chain: CHAIN, threads, watch: Some(progress::watch(arguments.max_time)) },
        data,
        untimed: arguments.untimed,
    }
}

/// What is to be checked, apart from deadlock.
struct Agenda<'a> {
    properties: Vec<Property>,
    goals: Vec<&'a Goal>,
    bounds: Vec<&'a Bound>,
}

fn agenda<'a>(arguments: &Verify, plant: &'a Plant) -> Result<Agenda<'a>, Diagnostic> {
    let formulas =
        arguments.ltl.iter().map(|text| (Logic::Ltl, text)).chain(arguments.ctl.iter().map(|text| (Logic::Ctl, text)));
    let parse = |(logic, text): (Logic, &String)| {
        let parsed = Property::parse(logic, text, &arguments.fair, plant);
        parsed
            .map_err(|problem| Diagnostic { message: format!("in `{}`: {}", text.trim(), problem.message), ..problem })
    };
    let properties: Vec<Property> = formulas.map(parse).collect::<Result<_, _>>()?;
    let (goals, bounds) = (&plant.policy.goals, &plant.policy.bounds);
    let names = || goals.iter().map(|goal| &*goal.name).chain(bounds.iter().map(|bound| &*bound.name));
    if let Some(name) = arguments.goals.iter().find(|name| !names().any(|known| known.eq_ignore_ascii_case(name))) {
        let unknown = Diagnostic::new(Code::Property, &Location::default(), format!("there is no goal named {name}"));
        return Err(unknown.suggest(name, "the goals are", names()));
    }
    let all = properties.is_empty() && arguments.goals.is_empty() && !arguments.deadlock;
    let wanted = |name: &str| all || arguments.goals.iter().any(|given| given.eq_ignore_ascii_case(name));
    let (goals, bounds) =
        (goals.iter().filter(|goal| wanted(&goal.name)), bounds.iter().filter(|bound| wanted(&bound.name)));
    Ok(Agenda { properties, goals: goals.collect(), bounds: bounds.collect() })
}

fn write(path: &Path, text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    path.parent().map(std::fs::create_dir_all);
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn write_twins(folder: &Path, twins: &[Twin], plant: &Plant) -> anyhow::Result<()> {
    ensure!(!twins.is_empty(), "there are no twins to write, since no goal has a [goal.monitor]");
    let mut namer = waterbear_enforce::Namer::default();
    for mut ty in twins.iter().filter_map(|twin| twin.block_type(&plant.program)) {
        ty.name = namer.name(&ty.name);
        let file = type_element(&ty, "Sends each supervised event with any values").document();
        write(&folder.join(format!("{}.fbt", ty.name)), &file)?;
    }
    Ok(())
}

pub fn verify(arguments: &Verify) -> anyhow::Result<Outcome> {
    arguments.twins.as_deref().map(require_empty).transpose()?;
    let plant = load_either(&arguments.project, arguments.model)?;
    let configuration = plant.configure(&read_contracts(&arguments.contracts)?, None)?;
    crate::output::report(&configuration.warnings);
    let (options, agenda) = (options(arguments), agenda(arguments, &plant)?);
    let method = arguments.method.map_or(Method::Any, |method| match method {
        arguments::Method::Explicit => Method::Explicit,
        arguments::Method::Symbolic => Method::Symbolic,
    });
    let folder = arguments.proofs.as_deref().map(archive::Folder::open).transpose()?;
    let archive = folder.map(|folder| Arc::new(folder) as Arc<dyn Archive>);
    let limits = options.limits.clone();
    let verifier = Verifier::new(&plant, &configuration, options).by(method).with_archive(archive);
    if let Some(quantity) = learning::quantity(arguments, &plant)? {
        return learning::query(arguments, (&plant, &verifier), &quantity, &limits);
    } else if let Some(path) = &arguments.export {
        return export::export(path, arguments, (&plant, &verifier), agenda);
    }
    let idle = agenda.properties.is_empty() && agenda.goals.is_empty() && agenda.bounds.is_empty();
    ensure!(
        !idle || arguments.deadlock || !arguments.traces.is_empty(),
        "{} has no goals; add a [[goal]] to waterbear.toml, or give --deadlock, --ltl or --ctl",
        plant.name
    );

    let (mut report, mut twins) = (Report::new(arguments.json), Vec::new());
    learning::bounds(arguments, (&plant, &verifier), &agenda.bounds, &limits, &mut report)?;
    if arguments.deadlock {
        report.add(verifier.livelock());
        report.add(verifier.deadlock());
    }
    agenda.properties.iter().for_each(|property| report.add(verifier.property(property)));
    for (goal, finding) in agenda.goals.iter().zip(verifier.goals(&agenda.goals)) {
        report.add(finding);
        if goal.has_own_monitor() {
            let audit = verifier.audit(goal, true);
            let mut findings = audit.findings.into_iter();
            findings
                .next()
                .into_iter()
                .for_each(|finding| report.add_with(finding, ("refuted", audit.denials.clone().into())));
            findings.for_each(|finding| report.add(finding));
            twins.extend(audit.twins);
        }
    }
    progress::clear();
    let (outcome, script) = report.finish();
    arguments.counterexample.as_deref().zip(script).map(|(path, script)| write(path, &script)).transpose()?;
    arguments.twins.as_deref().map(|folder| write_twins(folder, &twins, &plant)).transpose()?;
    Ok(outcome)
}
