//! Finds every problem in a project in one pass: what stops it from running, and what is likely a mistake.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use waterbear_model::{
    Basic, BlockId, Body, Code, Diagnostic, Diagnostics, FlatSystem, Location, PortKind, Project, ResolvedType,
    Severity, System,
};
use waterbear_st::ir::Area;

use crate::compile::{Behaviour, BlockCode, Chart};
use crate::program::Program;
use crate::stand_ins::{StandIns, is_guesswork};
use crate::standard::communication_family;

/// Checks every system and every type. Where there is a system, an error in a type that none uses is only a warning.
/// `read` gives the system of a file, and `each_system` is called for each one that can run. That gives the blocks
/// which a device connects to equipment, in order.
pub fn check(
    project: &Project,
    read: impl Fn(&str, &mut Diagnostics) -> Option<System>,
    mut each_system: impl FnMut(&str, &Program, &mut Diagnostics) -> Vec<BlockId>,
) -> Diagnostics {
    let library = &project.library;
    let (mut diagnostics, mut used) = (Diagnostics::default(), Seen::default());
    let mut replaced = HashSet::new();
    for file in project.system_files() {
        let mut of_system = Diagnostics::default();
        if let Some(system) = read(file, &mut of_system) {
            let manifest = project.manifest(file).unwrap_or_default();
            let is_bound = |name: &str| manifest.binding(name).is_some();
            let mut stand_ins = StandIns::new(library, &is_bound);
            let flat = Arc::new(stand_ins.flatten(&system, &mut of_system));
            replaced.extend(stand_ins.flaws.into_keys().map(|name| name.to_uppercase()));
            let program = Program::build(flat, library, &HashMap::new(), &mut of_system);
            let mut later = Diagnostics::default();
            let served = if of_system.has_errors() { Vec::new() } else { each_system(file, &program, &mut later) };
            lint(&program, &served, &mut used, &mut of_system);
            of_system.extend(later);
        }
        diagnostics.extend(of_system);
    }
    let mut unused = library.file_diagnostics();
    for ty in library.block_types().filter(|ty| !matches!(ty.definition.body, Body::Adapter)) {
        let name = ty.definition.name.to_uppercase();
        if used.types.contains_key(&Arc::as_ptr(&ty))
            || replaced.contains(&name)
            || used.variants.contains(&ty.definition.at)
        {
            continue;
        }
        let mut of_type = Diagnostics::default();
        let program =
            Program::build(Arc::new(library.flatten_type(&ty, &mut of_type)), library, &HashMap::new(), &mut of_type);
        if !ty.definition.body.is_inert() {
            lint(&program, &[], &mut used, &mut of_type);
        }
        unused.extend(of_type.into_iter().filter(|problem| !is_guesswork(&ty, problem)));
    }
    let lenient = !project.system_files().is_empty();
    for mut problem in unused {
        if lenient && problem.is_error() && !diagnostics.contains(&problem) {
            problem.severity = Severity::Warning;
            problem.message += " (no system uses this)";
        }
        diagnostics.push(problem);
    }
    diagnostics
}

/// What has been looked at, so that each type is reported once.
#[derive(Default)]
struct Seen {
    /// Holding on to each keeps its address from being used again.
    types: HashMap<*const ResolvedType, Arc<ResolvedType>>,
    /// The places of the types that are used with member pins.
    variants: HashSet<Location>,
    inert: HashSet<String>,
}

fn lint(program: &Program, served: &[BlockId], seen: &mut Seen, diagnostics: &mut Diagnostics) {
    for (id, block) in program.flat().ids().zip(&program.blocks) {
        let (code, definition) = (&block.code, &block.code.ty.definition);
        let has_member_pins = definition.interface.inputs.iter().any(|input| input.name.contains('.'));
        seen.variants.extend(has_member_pins.then(|| definition.at.clone()));
        let lack = definition
            .body
            .lack()
            .filter(|_| served.binary_search(&id).is_err() && communication_family(&definition.name).is_none());
        if let Some(reason) = lack.filter(|_| seen.inert.insert(definition.name.to_uppercase())) {
            let at = if code.ty.built_in { &program.flat().block(id).at } else { &definition.at };
            diagnostics.push(no_behaviour(&definition.name, reason, at));
        }
        if seen.types.insert(Arc::as_ptr(&code.ty), code.ty.clone()).is_none()
            && !code.diagnostics.has_errors()
            && !code.ty.built_in
            && let (Body::Basic(basic), Behaviour::Chart(chart)) = (&definition.body, &code.behaviour)
        {
            diagnostics.extend(unreachable_states(basic, chart));
            diagnostics.extend(unsampled_inputs(code, chart));
        }
        diagnostics.extend(doubtful_inputs(program.flat(), id));
    }
}

fn no_behaviour(name: &str, reason: &str, at: &Location) -> Diagnostic {
    Diagnostic::new(Code::NoBehaviour, at, format!("{name} cannot be run, because {reason}")).help(format!(
        "it is treated as environment; for `up`, bind its blocks under [[io]] in the manifest, or add {name} = \"environment\" under [bindings]"
    ))
}

fn unreachable_states(basic: &Basic, chart: &Chart) -> Vec<Diagnostic> {
    let (mut reached, mut pending) = (vec![false; chart.states.len()], vec![0]);
    while let Some(state) = pending.pop() {
        if !std::mem::replace(&mut reached[state], true) {
            pending.extend(chart.states[state].transitions.iter().map(|transition| transition.target as usize));
        }
    }
    let problem = |(state, _): (&waterbear_model::State, bool)| {
        Diagnostic::new(Code::UnreachableState, &state.at, format!("state {} is never entered", state.name))
            .help(format!("add a transition that leads there from {}, or remove it", basic.states[0].name))
    };
    basic.states.iter().zip(reached).filter(|(_, reached)| !reached).map(problem).collect()
}

fn unsampled_inputs(code: &BlockCode, chart: &Chart) -> Vec<Diagnostic> {
    let (flow, signature) = (chart.flow(), &code.ty.signature);
    let read: HashSet<_> = flow.reads().collect();
    let sampled: HashSet<_> = signature.event_inputs.iter().flat_map(|event| &event.with).collect();
    let unsampled = (0..code.inputs.len())
        .filter(|at| !sampled.contains(at) && read.contains(&(Area::Block, code.inputs[*at].offset)));
    let problem = |port: &waterbear_model::DataPort| {
        Diagnostic::new(
            Code::MissingWith,
            &port.at,
            format!("{} is read, but no event is WITH it, so no connection can set it", port.name),
        )
        .help(format!("add <With Var=\"{}\"/> to an input event", port.name))
    };
    unsampled.map(|at| problem(&signature.inputs[at])).collect()
}

/// Inputs whose value depends on a rule that runtimes differ on, or never arrives.
fn doubtful_inputs(flat: &FlatSystem, block: BlockId) -> Vec<Diagnostic> {
    let mut problems = Vec::new();
    for (port, input) in flat.ports_of(block, PortKind::Input).zip(&flat.block(block).inputs) {
        let (name, sampled) = (|| flat.port_name(port), flat.carriers(port).next().is_some());
        match (&input.parameter, &input.source) {
            (Some(parameter), Some(_)) => problems.push(
                Diagnostic::new(Code::OverriddenParameter, &parameter.into(), format!("{} has both a parameter and a connection", name()))
                    .help("the connection wins here, as in FORTE, but not in every runtime; remove one of the two"),
            ),
            (Some(parameter), None) if !sampled && !flat.block(block).ty.definition.body.is_inert() => problems.push(
                Diagnostic::new(Code::UnsampledParameter, &parameter.into(), format!("{} has a parameter, but no event is WITH it", name()))
                    .help("it is written at once here, as in FORTE, but not in every runtime; add the input to an event's WITH"),
            ),
            _ => {}
        }
        if let Some(source) = input
            .source
            .as_ref()
            .filter(|source| !flat.data(source.output).inner && flat.carriers(source.output).next().is_none())
        {
            let message = format!(
                "no event is WITH {}, so this connection carries only its initial value",
                flat.port_name(source.output)
            );
            problems.push(
                Diagnostic::new(Code::MissingWith, &source.at, message).help("add the output to an event's WITH"),
            );
        }
    }
    problems
}
