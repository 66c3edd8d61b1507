//! Waits for a plant that has just started, or got new goals, to get its armed fixes.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use waterbear_enforce::goals_of;
use waterbear_engine::goal_word;
use waterbear_membership::ClusterClient;
use waterbear_model::Approval;
use waterbear_plant::Plant;
use waterbear_proto::{Contract, StatusResponse};

/// What a person is told when the wait has ended early.
pub const STILL_ARMING: &str =
    "note: fixes are still being worked out; `waterbear status` shows each one when it is armed";
const POLL: Duration = Duration::from_millis(20);

/// Whether the manifest has fixes armed without a person.
pub fn arms_by_itself(plant: &Plant) -> bool {
    let adaptation = &plant.manifest.adaptation;
    !plant.is_observed()
        && adaptation.arms()
        && adaptation.approval != Approval::Manual
        && !plant.policy.controllable.is_empty()
}

/// Whether each goal has its contract on a device, or else the manager has found that none is to be armed.
fn is_settled(plant: &Plant, status: &StatusResponse, outdated: &[Contract]) -> bool {
    let contracts = status.configuration.iter().flat_map(|configuration| &configuration.contracts);
    let contracts = contracts.filter(|contract| !outdated.contains(contract));
    let named = contracts.flat_map(|contract| goals_of(&contract.text).into_iter().chain([goal_word(&contract.goal)]));
    let guarded = HashSet::<String>::from_iter(named);
    let is_guarded = |goal: &String| guarded.contains(&goal_word(goal));
    let is_prepared = |goal: &String| {
        status.prepared.iter().flat_map(|prepared| &prepared.situation).any(|fault| fault.goal == *goal)
    };
    status.plans.is_empty()
        && plant
            .policy
            .goals
            .iter()
            .all(|goal| is_guarded(&goal.name) || is_prepared(&goal.name) || plant.only_observes(&goal.name))
}

/// Returns whether the plant has all the armed fixes that it will get, once that is so or `limit` has passed.
/// The `outdated` contracts were made for another version's goals.
pub async fn await_arming(api: &ClusterClient, plant: &Plant, outdated: &[Contract], limit: Duration) -> bool {
    let deadline = Instant::now() + limit;
    let settle = async {
        while !api.status().await.is_ok_and(|status| is_settled(plant, &status, outdated)) {
            sleep(POLL).await;
        }
    };
    !arms_by_itself(plant) || plant.policy.goals.is_empty() || tokio::time::timeout_at(deadline, settle).await.is_ok()
}
