//! A migration as text, as JSON and as a Graphviz graph.

use std::fmt::Write;

use serde_json::{Value, json};
use waterbear_plant::Action;
use waterbear_reconfigure::schedule::TaskLoad;
use waterbear_reconfigure::{Migration, Operation, Phase, Target};

use crate::arguments::Format;
use crate::output::counted;

fn kind(target: Target) -> (&'static str, Option<&'static str>) {
    match target {
        Target::OldBlock(_) => ("block", Some("old")),
        Target::NewBlock(_) => ("block", Some("new")),
        Target::OldConnection(_) => ("connection", Some("old")),
        Target::NewConnection(_) => ("connection", Some("new")),
        Target::Algorithm(_) => ("algorithm", None),
    }
}

/// The type of an operation's block.
fn type_name(migration: &Migration, target: Target) -> Option<&str> {
    match target {
        Target::OldBlock(block) => Some(&migration.old.flat().block(block).ty.definition.name),
        Target::NewBlock(block) => Some(&migration.new.flat().block(block).ty.definition.name),
        _ => None,
    }
}

fn microseconds(nanoseconds: f64) -> f64 {
    (nanoseconds / 10.0).round() / 100.0
}

/// A task's times in microseconds, each with its JSON key and its heading.
fn times(task: &TaskLoad) -> [(&'static str, &'static str, f64); 6] {
    [
        ("period_us", "period", task.period.0 as f64),
        ("execution_us", "execution", task.execution.0 as f64),
        ("block_blocking_us", "shared", task.block_blocking.0 as f64),
        ("heuristic_blocking_us", "heuristic", task.heuristic_blocking.0 as f64),
        ("change_blocking_us", "blocked", task.change_blocking.0 as f64),
        ("laxity_us", "laxity", task.laxity),
    ]
    .map(|(key, heading, nanoseconds)| (key, heading, microseconds(nanoseconds)))
}

fn basis(task: &TaskLoad) -> String {
    format!("{:?}", task.basis).to_lowercase()
}

fn operation_json(migration: &Migration, operation: &Operation, link: (&str, Value)) -> Value {
    let (kind, version) = kind(operation.target);
    json!({
        "phase": operation.phase.to_string(),
        "action": operation.action.to_string(),
        "target": migration.name(operation.target),
        "kind": kind,
        "version": version,
        "type": type_name(migration, operation.target),
        "device": migration.device(operation),
        link.0: link.1,
    })
}

fn json(migration: &Migration) -> Value {
    let task = |task: &TaskLoad| {
        let mut object = json!({ "source": task.source, "device": task.device, "basis": basis(task) });
        times(task).into_iter().for_each(|(key, _, time)| object[key] = time.into());
        object
    };
    let operations = migration
        .operations
        .iter()
        .map(|operation| operation_json(migration, operation, ("after", operation.after.clone().into())));
    let rollback = migration
        .rollback(migration.operations.len())
        .map(|(at, operation)| operation_json(migration, &operation, ("undoes", at.into())));
    json!({
        "operations": operations.collect::<Value>(),
        "rollback": rollback.collect::<Value>(),
        "devices": migration.active,
        "dropped_state": migration.dropped_names(),
        "possible_event_loss": migration.lossy(),
        "loops": migration.loops.iter().map(|connection| migration.name(*connection)).collect::<Value>(),
        "tasks": migration.schedule.tasks.iter().map(task).collect::<Value>(),
        "schedulable": migration.schedule.missed().is_none(),
        "optimal": migration.schedule.optimal,
        "removed_goals": waterbear_verify::removed_goals(migration),
    })
}

fn label(migration: &Migration, operation: &Operation) -> String {
    let made_or_removed = matches!(operation.action, Action::Create | Action::Delete);
    let ty = type_name(migration, operation.target).filter(|_| made_or_removed).map(|ty| format!(": {ty}"));
    let device = (migration.active.len() > 1).then(|| format!(" on {}", migration.device(operation)));
    format!("{}{}{}", migration.name(operation.target), ty.unwrap_or_default(), device.unwrap_or_default())
}

fn graph(migration: &Migration) -> String {
    let mut text = "digraph plan {\n  node [shape=box];\n".to_owned();
    let numbered: Vec<(usize, &Operation)> = (1..).zip(&migration.operations).collect();
    for phase in numbered.chunk_by(|a, b| a.1.phase == b.1.phase) {
        let _ = writeln!(text, "  subgraph cluster_{0} {{\n    label = \"{0}\";", phase[0].1.phase);
        for (number, operation) in phase {
            let label = label(migration, operation).replace('\\', "\\\\").replace('"', "\\\"");
            let _ = writeln!(text, "    {number} [label=\"{number}. {} {label}\"];", operation.action);
        }
        text += "  }\n";
    }
    for (number, operation) in numbered {
        operation.after.iter().for_each(|first| _ = writeln!(text, "  {} -> {number};", first + 1));
    }
    text + "}"
}

/// What it will disturb, and what that costs the tasks.
pub fn summary(migration: &Migration) -> String {
    let count = |action, block: bool| {
        migration
            .operations
            .iter()
            .filter(|operation| operation.action == action && (kind(operation.target).0 == "block") == block)
            .count()
    };
    let mut lines = vec![match &migration.active[..] {
        [] => "no block or connection changes".to_owned(),
        devices => format!(
            "{} on {}: {} created, {} deleted and {} stopped; {} made and {} removed",
            counted(migration.operations.len(), "operation"),
            devices.join(", "),
            counted(count(Action::Create, true), "block"),
            count(Action::Delete, true),
            count(Action::Stop, true),
            counted(count(Action::Create, false), "connection"),
            count(Action::Delete, false)
        ),
    }];
    lines.extend(migration.loops.iter().map(|connection| format!("closes a loop: {}", migration.name(*connection))));
    lines.extend(waterbear_verify::removed_goals(migration).into_iter().map(|name| {
        let stays = migration.new.policy.goals.iter().any(|goal| goal.name == name);
        format!("goal {}: {name}", if stays { "changed" } else { "removed" })
    }));
    lines.extend(migration.dropped_names().into_iter().map(|name| format!("state dropped: {name}")));
    lines.extend(migration.lossy().into_iter().map(|port| format!("an event could be lost at {port}")));
    let tasks = &migration.schedule.tasks;
    let width = tasks.iter().map(|task| task.source.chars().count()).max().unwrap_or(0).max(11);
    if let Some(first) = tasks.first() {
        lines.push(format!(
            "{:width$}{}",
            "task, in µs",
            times(first).map(|column| format!("{:>11}", column.1)).concat()
        ));
    }
    let row = |task: &TaskLoad| {
        format!(
            "{:width$}{}  {}",
            task.source,
            times(task).map(|column| format!("{:>11.2}", column.2)).concat(),
            basis(task)
        )
    };
    lines.extend(tasks.iter().map(row));
    lines.join("\n")
}

fn text(migration: &Migration) -> String {
    let (mut text, mut phase) = (String::new(), None::<Phase>);
    for (number, operation) in (1..).zip(&migration.operations) {
        if phase.replace(operation.phase) != phase {
            let _ = writeln!(text, "{}", operation.phase);
        }
        let _ = writeln!(text, "{number:>4}  {:<9} {}", operation.action, label(migration, operation));
    }
    text + &summary(migration)
}

pub fn show(migration: &Migration, format: &Format) {
    match format {
        Format { json: true, .. } => say!("{:#}", json(migration)),
        Format { dot: true, .. } => say!("{}", graph(migration)),
        _ => say!("{}", text(migration)),
    }
}
