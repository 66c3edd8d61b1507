//! What stands in the way of the fixes for goals that span devices, and what those fixes cannot promise.

use waterbear_enforce::{Claim, Enforcer, Goal};
use waterbear_model::{Code, Diagnostic, Severity};
use waterbear_plant::Plant;

use crate::candidates::{Situation, by_rules};
use crate::groups::groups;
use crate::rules::spans_devices;

/// The enforcer of the rules for some goals, by itself.
fn enforcer(situation: &Situation, goals: &[&Goal]) -> Result<Enforcer, Diagnostic> {
    let text = by_rules(situation, goals)?.remove(0).text;
    Ok(Situation { contracts: &[], present: None, ..*situation }.configure(Some(&text))?.enforcers.remove(0))
}

/// Takes those goals out of a group that need a command to stay on until it has tokens, although another goal takes that back.
/// Switching off wins. Each comes with its error.
pub(crate) fn take_overruled<'a>(situation: &Situation, goals: &mut Vec<&'a Goal>) -> Vec<(&'a Goal, Diagnostic)> {
    let keeps_on = |goal: &Goal| {
        let alone = spans_devices(situation.plant, goal).then(|| enforcer(situation, &[goal]).ok()).flatten();
        alone.is_some_and(|alone| alone.automaton.coordination().is_some_and(|all| all.needs_steady_devices()))
    };
    let mut overruled = Vec::new();
    for goal in goals.iter().copied().filter(|goal| keeps_on(goal)) {
        let is_overruled = |problem: &Diagnostic| problem.code == Code::Contract;
        let conflict = |other: &&Goal| {
            enforcer(situation, &[goal, other]).err().filter(is_overruled).map(|problem| (other.name.clone(), problem))
        };
        if let Some((other, problem)) = goals.iter().filter(|other| other.name != goal.name).find_map(conflict) {
            let message = format!("goal {} cannot be kept together with {other}: {}", goal.name, problem.message);
            let help = "give it a `for`, in which word can get to the other device; or map its blocks to one device";
            overruled.push((goal, Diagnostic::new(Code::NoEnforcer, &goal.at, message).help(help)));
        }
    }
    goals.retain(|goal| overruled.iter().all(|(lost, _)| lost.name != goal.name));
    overruled
}

/// The ways in which a claim can be in effect at the equipment without its tokens, each with what would help.
fn gaps(plant: &Plant, claim: &Claim) -> Vec<(String, &'static str)> {
    let (flat, Claim { name, device, .. }, mut gaps) = (plant.flat(), claim, Vec::new());
    if claim.is_on_at_rest {
        let help = "a `never` with a `for` gets a watchdog, which also acts when a device falls silent";
        gaps.push((format!("when {device} stops or restarts, {name} comes true without its tokens"), help));
    }
    for (pin, block) in claim.pins.iter().map(|pin| (pin, &flat.block(*pin).name)) {
        let mut safe =
            plant.program.boundary().output_pins.get(pin).into_iter().flat_map(|pin| pin.safe.iter().flatten());
        if flat.device_of(*pin) != device {
            let gap = format!("the tokens of {name} do not wait for {block} on {}", flat.device_of(*pin));
            gaps.push((gap, "state the goal on the pin"));
        } else if !claim.is_on_at_rest && safe.any(|word| *word != 0) {
            gaps.push((
                format!("when {device} stops, {block} gets its safe value without tokens"),
                "make its safe value off",
            ));
        }
    }
    gaps
}

/// A warning for each way in which the equipment can get round the tokens for a goal. There is none if it gets no tokens.
pub(crate) fn cautions(situation: &Situation, goal: &Goal) -> Vec<Diagnostic> {
    let alone = spans_devices(situation.plant, goal).then(|| enforcer(situation, &[goal]).ok()).flatten();
    let claims = alone.iter().flat_map(|alone| alone.automaton.coordination()).flat_map(|all| &all.claims);
    let caution = |(gap, help): (String, &str)| {
        Diagnostic::new(Code::ContractOversight, &goal.at, format!("the fix for {} has a gap: {gap}", goal.name))
            .help(help)
    };
    claims.flat_map(|claim| gaps(situation.plant, claim)).map(caution).collect()
}

/// A warning for each goal that reads several devices and can get no fix, or only one with a gap. Each says what would help.
pub fn warnings_across_devices(plant: &Plant) -> Vec<Diagnostic> {
    let (situation, mut problems) = (Situation { plant, contracts: &[], present: None, excluded: &[] }, Vec::new());
    let is_wanted = !plant.policy.controllable.is_empty() && plant.spanning_goals().next().is_some();
    for mut goals in if is_wanted { groups(plant) } else { Vec::new() } {
        problems.extend(take_overruled(&situation, &mut goals).into_iter().map(|(_, problem)| problem));
        for goal in goals.into_iter().filter(|goal| spans_devices(plant, goal)) {
            problems.extend(by_rules(&situation, &[goal]).err().into_iter().chain(cautions(&situation, goal)));
        }
    }
    problems.into_iter().map(|problem| Diagnostic { severity: Severity::Warning, ..problem }).collect()
}
