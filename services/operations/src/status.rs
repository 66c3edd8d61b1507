//! Gathers how the plant and the cluster are.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Peers, cause};
use waterbear_platform::joined;
use waterbear_proto::{DeviceStatus, Incident, Member, NodeStatus, PlanRecord, Prepared, StatusResponse};

const CALL_LIMIT: Duration = Duration::from_secs(3);

async fn nodes(peers: &Peers) -> Vec<NodeStatus> {
    let answers = peers.describe_nodes().await;
    let status = |member: &Arc<Member>| {
        let answer = answers.iter().find(|node| node.id == member.node);
        NodeStatus {
            id: member.node,
            name: member.name.clone(),
            address: member.address.clone(),
            reachable: answer.is_some(),
            leader: answer.is_some_and(|node| node.leader == node.id),
            trouble: answer.map(|node| node.trouble.clone()).unwrap_or_default(),
        }
    };
    peers.view().repository().map(status).collect()
}

pub(crate) async fn status(catalog: &Catalog) -> Result<StatusResponse, Error> {
    let repository = catalog.repository();
    let configuration = repository.configuration().await?.value;
    let mut prepared: Vec<Prepared> = repository.read_all(&repository.keys.preparation("")).await?;
    prepared.retain(|preparation| preparation.generation == configuration.generation);
    let mut assessments = repository.read_all(&repository.keys.assessment("")).await?;
    assessments.retain(|assessment| assessment.generation == configuration.generation);
    let with_peers = || std::iter::repeat(repository.peers.clone());
    let describe = |(device, peers): (String, Peers)| async move {
        let status = peers.describe(&device, CALL_LIMIT).await;
        status.unwrap_or_else(|status| DeviceStatus { device, unreachable: cause(&status), ..DeviceStatus::default() })
    };
    let (plant, enrolled) = (catalog.plant(&configuration.project).await?, repository.peers.devices());
    let names: BTreeSet<&str> = enrolled.iter().map(|device| &*device.name).chain(plant.devices()).collect();
    let devices: JoinSet<_> = names.into_iter().map(str::to_owned).zip(with_peers()).map(describe).collect();
    let mut response = StatusResponse {
        arrangement: plant.arrangement.text(),
        stranded: plant.stranded(),
        configuration: Some(configuration),
        prepared,
        assessments,
        unknown_goals: Default::default(),
        incidents: repository.load_all::<Incident>().await?,
        plans: repository.load_unfinished::<PlanRecord>().await?.into_iter().map(|stored| stored.value).collect(),
        manager: repository.get(&repository.office()).await?.value,
        nodes: nodes(&repository.peers).await,
        devices: joined(devices).await,
    };
    let flat = plant.flat();
    let goals = plant.policy.goals.iter().map(|goal| (&goal.name, goal.devices(flat)));
    for (name, devices) in goals.chain(plant.policy.bounds.iter().map(|bound| (&bound.name, bound.devices(flat)))) {
        if !response.devices.iter().any(|device| device.goals.contains_key(name)) {
            let is_silent = |name: &&str| {
                response.devices.iter().any(|device| device.device == *name && !device.unreachable.is_empty())
            };
            let silent = Vec::from_iter(devices.iter().copied().filter(is_silent));
            response
                .unknown_goals
                .insert(name.clone(), if silent.is_empty() { devices.join(" or ") } else { silent.join(", ") });
        }
    }
    response.nodes.sort_by_key(|node| node.id);
    response.devices.sort_by(|a, b| a.device.cmp(&b.device));
    Ok(response)
}
