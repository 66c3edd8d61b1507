//! Tells of what enforcers do: in a status, and for armed ones in reports, at a rate that the engine does not feel.

use std::collections::HashMap;

use waterbear_engine::{HELD, Intervention, Machine, Role, Time, goal_word};
use waterbear_proto::{IncidentKind, ReportRequest};

use crate::admission::Version;
use crate::reports::{Reports, blank};

/// For so long after a report, a contract's interventions are only counted.
const PAUSE: Time = Time(1_000_000_000);

/// Each enforcer's name and state. One of rules has a single state to wait in, so it says whether it holds a command.
pub(crate) fn enforcer_states(machine: &Machine) -> impl Iterator<Item = (String, String)> {
    let program = machine.program();
    let positions = program.attachments().enumerate().filter(|(_, attachment)| attachment.role == Role::Enforcer);
    positions.zip(machine.attachment_states(Role::Enforcer)).map(|((position, _), (name, state))| {
        let holds = machine.named(program.attached_block(position), HELD).is_some_and(|count| count.words != [0]);
        (name.to_owned(), if holds { "Holding" } else { state }.to_owned())
    })
}

/// For each contract that has intervened, when it is next reported and how often it has intervened since its last report.
#[derive(Default)]
pub(crate) struct Interventions(HashMap<String, (Time, u64)>);

impl Interventions {
    pub(crate) fn note(&mut self, time: Time, intervention: Intervention, version: &Version, reports: &mut Reports) {
        let count = match self.0.get_mut(intervention.contract) {
            Some((next, count)) if time < *next => return *count += 1,
            known => 1 + known.map_or(0, |(_, count)| *count),
        };
        self.0.insert(intervention.contract.to_owned(), (Time(time.0.saturating_add(PAUSE.0)), 0));
        if let Some((goal, message)) = describe(&intervention, version) {
            reports.merge(ReportRequest { message, count, ..blank(IncidentKind::Intervention, goal, version) });
        }
    }
}

/// The goal that an armed contract has kept, and how in words. `None` for any other contract.
fn describe(intervention: &Intervention, Version { record, plant, local, .. }: &Version) -> Option<(String, String)> {
    let contract = record.contracts.iter().find(|contract| contract.armed && contract.name == intervention.contract)?;
    let automaton = &local.enforcers.iter().find(|enforcer| enforcer.name() == contract.name)?.automaton;
    let (event, word) = match intervention.rule {
        Some(position) => automaton.rules().nth(position)?,
        None => (intervention.event?, None),
    };
    let named = plant.policy.goals.iter().map(|goal| &goal.name).find(|name| word == Some(&goal_word(name)));
    let (goal, verb) =
        (named.unwrap_or(&contract.goal), if intervention.withdraws { "withdrawing" } else { "overruling" });
    Some((
        goal.clone(),
        format!("the armed fix {} has kept goal {goal} by {verb} {}", contract.name, plant.flat().short_name(event)),
    ))
}
