//! `status` and `history`, as text and as JSON.

use serde_json::{Value, json};
use waterbear_catalog::{class_name, doubt, phase_losses, total_loss};
use waterbear_engine::Time;
use waterbear_membership::{hash, word};
use waterbear_model::Arrangement;
use waterbear_proto::*;
use waterbear_resilience::PHASES;

use super::tokens::{Holding, holdings};
use crate::output::{counted, rounded};

fn plan_state(record: &PlanRecord) -> String {
    word(record.state().as_str_name(), "PLAN_STATE_")
}

fn incident_state(incident: &Incident) -> String {
    word(incident.state().as_str_name(), "INCIDENT_STATE_")
}

fn verdict(vote: &Vote) -> String {
    word(vote.verdict().as_str_name(), "VERDICT_")
}

pub fn steps_json(steps: &[Step]) -> Value {
    steps.iter().map(|step| json!({ "name": step.name, "time_us": step.time_us, "detail": step.detail })).collect()
}

fn plan_json(record: &PlanRecord) -> Value {
    let plan = record.plan.clone().unwrap_or_default();
    let vote = |vote: &Vote| {
        let signature: String = vote.signature.iter().map(|byte| format!("{byte:02x}")).collect();
        let mut fields =
            json!({ "voter": vote.voter, "verdict": verdict(vote), "reason": vote.reason, "signature": signature });
        if let Some(grounds) = &vote.grounds {
            let assumption = |Assumption { kind, name, text }: &Assumption| json!({ "kind": kind, "name": (!name.is_empty()).then_some(name), "text": text });
            fields["assumptions"] = grounds.assumptions.iter().map(assumption).collect();
            fields["obstacle"] = json!((!grounds.obstacle.is_empty()).then_some(&grounds.obstacle));
            fields["impossible"] = json!(grounds.impossible);
            fields["excess_loss_s"] = json!(grounds.excess_loss_s);
        }
        fields
    };
    json!({
        "id": plan.id,
        "state": plan_state(record),
        "summary": plan.summary,
        "reason": Some(&record.reason).filter(|reason| !reason.is_empty()),
        "refusal": (record.refusal() != Refusal::None).then(|| word(record.refusal().as_str_name(), "REFUSAL_")),
        "author": Some(&record.author).filter(|author| !author.is_empty()),
        "prepared": plan.prepared,
        "incident": Some(plan.incident).filter(|id| *id != 0),
        "hash": hash(&plan),
        "from": plan.from.as_ref().map(hash),
        "to": plan.to.as_ref().map(hash),
        "validator_votes": record.validator_votes.iter().map(vote).collect::<Value>(),
        "device_votes": record.device_votes.iter().map(vote).collect::<Value>(),
        "steps": steps_json(&record.steps),
    })
}

fn offer_json(offer: &Offer) -> Value {
    let fit = offer.flaw.is_empty();
    json!({
        "generator": offer.generator,
        "method": offer.method,
        "predicted_loss_s": fit.then_some(offer.predicted_loss_s),
        "flaw": (!fit).then_some(&offer.flaw),
        "plan": Some(offer.plan).filter(|id| *id != 0),
    })
}

/// The strategy that has been certified.
fn chosen(prepared: &Prepared) -> Option<&Offer> {
    prepared.offers.get(prepared.chosen as usize).filter(|_| prepared.plan.is_some())
}

fn prepared_json(prepared: &Prepared) -> Value {
    let Situation { goal, absent, .. } = prepared.situation.clone().unwrap_or_default();
    json!({
        "goal": Some(goal).filter(|goal| !goal.is_empty()),
        "absent": absent,
        "certified": chosen(prepared).map(offer_json),
        "strategies": prepared.offers.iter().map(offer_json).collect::<Value>(),
    })
}

/// What the plant does without, and what is ready for the next fault.
fn outlook(status: &StatusResponse) {
    let Arrangement { absent, moved, routes } = Arrangement::parse(&status.arrangement).unwrap_or_default();
    absent.iter().for_each(|device| say!("absent    {device}"));
    moved.iter().for_each(|(name, device)| say!("moved     {name} to {device}"));
    status.stranded.iter().for_each(|name| say!("STOPPED   {name} runs on no device"));
    routes
        .iter()
        .for_each(|route| say!("route     {} {:.1} %: {}", route.product, 100.0 * route.weight, route.path.join(" ")));
    for Assessment { goal, reason, .. } in &status.assessments {
        say!("unknown   whether goal {goal} can be violated: {reason}");
    }
    for prepared in &status.prepared {
        let Situation { goal, absent: lost, .. } = prepared.situation.clone().unwrap_or_default();
        let lost: Vec<String> = lost.into_iter().filter(|device| !absent.contains(device)).collect();
        let fault =
            if goal.is_empty() { format!("the loss of {}", lost.join(" and ")) } else { format!("goal {goal}") };
        match (chosen(prepared), prepared.offers.iter().find(|offer| !offer.flaw.is_empty())) {
            (Some(offer), _) => say!("prepared  for {fault}: {}", offer.method),
            (None, Some(offer)) => say!("exposed   to {fault}: {}", offer.flaw),
            (None, None) => {}
        }
    }
}

fn loss_json(loss: &Loss) -> Value {
    let phases = PHASES.into_iter().zip(phase_losses(loss).map(rounded)).collect::<Value>();
    json!({
        "total_s": rounded(total_loss(loss)),
        "phases_s": phases,
        "class": class_name(loss.class()),
        "restart_s": rounded(loss.restart_s),
        "from_us": loss.from_us,
        "to_us": loss.to_us,
        "recovered": loss.recovered,
    })
}

fn advice_json(Advice { contract, method, flaw, held, held_count }: &Advice) -> Value {
    let text = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    let held = held
        .iter()
        .map(|held| json!({ "time_us": held.time_us, "command": held.command, "withdrawn": held.withdrawn }));
    json!({ "contract": text(contract), "method": text(method), "flaw": text(flaw), "held": held.collect::<Value>(), "held_count": held_count })
}

pub fn incident_json(incident: &Incident) -> Value {
    json!({
        "id": incident.id,
        "kind": word(incident.kind().as_str_name(), "INCIDENT_KIND_"),
        "state": incident_state(incident),
        "device": incident.device,
        "subject": incident.subject,
        "message": incident.message,
        "occurrences": incident.occurrences,
        "plans": incident.plans,
        "absent": incident.absent,
        "loss": incident.loss.as_ref().map(loss_json),
        "advice": incident.advice.as_ref().map(advice_json),
        "strategies": incident.offers.iter().map(offer_json).collect::<Value>(),
        "steps": steps_json(&incident.steps),
    })
}

pub(super) fn moment(steps: &[Step]) -> String {
    steps.first().map(|step| utc(step.time_us)).unwrap_or_default()
}

pub fn utc(time_us: u64) -> String {
    let time = chrono::DateTime::from_timestamp_micros(time_us as i64);
    time.map(|time| time.format("%Y-%m-%d %H:%M:%S UTC").to_string()).unwrap_or_default()
}

pub(super) fn history(records: &[PlanRecord], as_json: bool) {
    if as_json {
        return say!("{:#}", records.iter().map(plan_json).collect::<Value>());
    } else if records.is_empty() {
        say!("no plans yet");
    }
    for record in records {
        let plan = record.plan.clone().unwrap_or_default();
        let cause = if plan.incident == 0 { String::new() } else { format!(" for incident {}", plan.incident) };
        say!("plan {}  {}  {}  {}{cause}", plan.id, moment(&record.steps), plan_state(record), plan.summary);
        record
            .validator_votes
            .iter()
            .chain(&record.device_votes)
            .for_each(|vote| say!("  {} {}: {}", vote.voter, verdict(vote), vote.reason));
        if !record.reason.is_empty() {
            say!("  {}: {}", plan_state(record).replace('_', " "), record.reason);
        } else if let (Some(from), Some(to)) = (&plan.from, &plan.to) {
            say!("  from {:.12} to {:.12}", hash(from), hash(to));
        }
    }
}

/// The devices that run a contract's enforcer or a part of it, each with the state of that.
fn placements<'a>(status: &'a StatusResponse, contract: &Contract) -> Vec<(&'a str, &'a str)> {
    status
        .devices
        .iter()
        .filter_map(|device| Some((&*device.device, &**device.enforcers.get(&contract.name)?)))
        .collect()
}

fn task_json(task: &TaskTiming) -> Value {
    json!({
        "source": task.source,
        "period_ns": task.period_ns,
        "runs": task.runs,
        "misses": task.misses,
        "mean_execution_ns": task.mean_execution_ns,
        "worst_execution_ns": task.worst_execution_ns,
        "worst_response_ns": task.worst_response_ns,
    })
}

fn link_json(link: &FieldLink) -> Value {
    let trouble = Some(&link.trouble).filter(|trouble| !trouble.is_empty());
    json!({ "peer": link.peer, "blocks": link.blocks, "up": trouble.is_none(), "trouble": trouble })
}

fn status_json(plant: &str, status: &StatusResponse, configuration: &Configuration) -> Value {
    let contract = |contract: &Contract| {
        let placements = placements(status, contract);
        let (device, state) = placements.first().copied().unzip();
        let parts =
            Value::from_iter(placements.iter().map(|(device, state)| json!({ "device": device, "state": state })));
        json!({ "name": contract.name, "device": device, "state": state, "parts": parts, "goal": Some(&contract.goal).filter(|goal| !goal.is_empty()), "armed": contract.armed, "text": contract.text })
    };
    let goal = |device: &DeviceStatus, name: &String, violated: bool| {
        let estimate = |estimate: &Estimate| json!({ "value": estimate.value, "interval": [estimate.low, estimate.high], "samples": estimate.samples });
        json!({ "name": name, "device": device.device, "violated": violated, "estimate": device.estimates.get(name).map(estimate) })
    };
    let goals = status
        .devices
        .iter()
        .flat_map(|device| device.goals.iter().map(|(name, violated)| goal(device, name, *violated)));
    let unknown_goal = |(name, device): (&String, _)| json!({ "name": name, "device": device, "violated": null, "estimate": null, "reason": doubt(status, name) });
    let observation = |observation: &Observation| json!({ "period_ns": observation.period_ns, "events_missed": observation.events_missed });
    let goals = goals.chain(status.unknown_goals.iter().map(unknown_goal));
    let unknown_risk = |assessment: &Assessment| json!({ "goal": assessment.goal, "reason": assessment.reason });
    let device = |device: &DeviceStatus| match &*device.unreachable {
        "" => {
            json!({ "name": device.device, "reachable": true, "fenced": device.fenced, "events_delivered": device.events_delivered, "events_lost": device.events_lost, "events_waiting": device.events_waiting, "pause_ns": device.pause_ns, "switched_us": Some(device.switched_us).filter(|time| *time != 0), "tasks": device.tasks.iter().map(task_json).collect::<Value>(), "observation": device.observation.as_ref().map(observation), "links": device.field_links.iter().map(link_json).collect::<Value>() })
        }
        reason => json!({ "name": device.device, "reachable": false, "reason": reason }),
    };
    let node = |node: &NodeStatus| json!({ "id": node.id, "name": node.name, "address": node.address, "reachable": node.reachable, "leader": node.leader, "trouble": Some(&node.trouble).filter(|trouble| !trouble.is_empty()) });
    let Arrangement { absent, moved, routes } = Arrangement::parse(&status.arrangement).unwrap_or_default();
    json!({
        "plant": plant,
        "configuration": hash(configuration),
        "generation": configuration.generation,
        "project": configuration.project,
        "goals": goals.collect::<Value>(),
        "contracts": configuration.contracts.iter().map(contract).collect::<Value>(),
        "tokens": holdings(status).iter().map(Holding::json).collect::<Value>(),
        "devices": status.devices.iter().map(device).collect::<Value>(),
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "manager": Some(&status.manager).filter(|name| !name.is_empty()),
        "arrangement": { "absent": absent, "moved": moved, "stranded": status.stranded, "routes": routes },
        "prepared": status.prepared.iter().map(prepared_json).collect::<Value>(),
        "unknown_risks": status.assessments.iter().map(unknown_risk).collect::<Value>(),
        "pending_plans": status.plans.iter().map(plan_json).collect::<Value>(),
        "incidents": status.incidents.iter().map(incident_json).collect::<Value>(),
    })
}

pub(super) fn status(plant: &str, status: &StatusResponse, as_json: bool) {
    let configuration = status.configuration.clone().unwrap_or_default();
    if as_json {
        return say!("{:#}", status_json(plant, status, &configuration));
    }
    say!("plant     {plant}, configuration {:.12}", hash(&configuration));
    for (device, (name, violated)) in
        status.devices.iter().flat_map(|device| device.goals.iter().map(move |goal| (device, goal)))
    {
        let estimate = |estimate: &Estimate| {
            format!(
                ", at {:.4} ({:.4} to {:.4}) after {} events",
                estimate.value, estimate.low, estimate.high, estimate.samples
            )
        };
        let estimate = device.estimates.get(name).map(estimate).unwrap_or_default();
        say!("goal      {name} {}{estimate}", if *violated { "is VIOLATED" } else { "holds" });
    }
    for name in status.unknown_goals.keys() {
        say!("goal      {name} is UNKNOWN, because {}", doubt(status, name));
    }
    for contract in &configuration.contracts {
        let places =
            placements(status, contract).into_iter().map(|(device, state)| format!(" on {device}, in state {state}"));
        let place = places.reduce(|all, next| format!("{all};{next}"));
        let place = place.unwrap_or_else(|| ", in a state that no device tells".to_owned());
        say!("contract  {}{place}{}", contract.name, if contract.armed { ", armed" } else { "" });
    }
    holdings(status).iter().for_each(|holding| say!("token     {}", holding.sentence()));
    for device in &status.devices {
        match &*device.unreachable {
            "" if let Some(Observation { period_ns, events_missed, .. }) = device.observation => {
                say!(
                    "device    {} is sampled every {}: {} events seen, {events_missed} missed between samples",
                    device.device,
                    Time(period_ns),
                    device.events_delivered
                )
            }
            "" if device.fenced => say!("device    {} has no lease, and stands still", device.device),
            "" => say!(
                "device    {}: {} events delivered, {} lost{}",
                device.device,
                device.events_delivered,
                device.events_lost,
                if device.events_waiting > 0 {
                    format!(", {} on links to other devices", device.events_waiting)
                } else {
                    String::new()
                }
            ),
            reason => say!("device    {} does not answer: {reason}", device.device),
        }
    }
    for (device, link) in
        status.devices.iter().flat_map(|device| device.field_links.iter().map(move |link| (device, link)))
    {
        let state = if link.trouble.is_empty() { "is up".to_owned() } else { format!("is DOWN: {}", link.trouble) };
        say!("link      {} for {} on {} {state}", link.peer, counted(link.blocks as usize, "block"), device.device);
    }
    for task in status.devices.iter().flat_map(|device| &device.tasks) {
        let worst = task.worst_execution_ns as f64 / 1e3;
        say!("task      {}: {} runs of up to {worst:.1} µs, {} late", task.source, task.runs, task.misses);
    }
    outlook(status);
    for node in &status.nodes {
        let state = match (node.leader, node.reachable) {
            _ if !node.trouble.is_empty() => &format!("cannot use its disk: {}", node.trouble),
            (true, _) => "leads",
            (_, true) => "follows",
            _ => "does not answer",
        };
        say!("node      {} on {} {state}", node.name, node.address);
    }
    for (record, plan) in status.plans.iter().filter_map(|record| Some((record, record.plan.as_ref()?))) {
        say!("plan      {} ({}) is {}", plan.id, plan.summary, plan_state(record).replace('_', " "));
    }
    for incident in &status.incidents {
        let times = if incident.occurrences > 1 { format!(", {} times", incident.occurrences) } else { String::new() };
        let why = incident
            .steps
            .last()
            .filter(|_| incident.state() == IncidentState::Unresolved)
            .map(|step| format!(": {}", step.detail));
        say!(
            "incident  {} at {}: {}{times}; {}{}",
            incident.id,
            moment(&incident.steps),
            incident.message,
            incident_state(incident),
            why.unwrap_or_default()
        );
    }
}
