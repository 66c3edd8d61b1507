//! Gathers how the plant and the cluster are.

use std::time::Duration;

use tokio::task::JoinSet;
use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Node, Peers, cause, within};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{DescribeNodeRequest, DeviceStatus, NodeStatus, Prepared, StatusResponse};

const CALL_LIMIT: Duration = Duration::from_secs(3);

pub(crate) async fn describe_node(peers: &Peers, node: &Node) -> NodeStatus {
    let role =
        within(CALL_LIMIT, KnowledgeClient::new(peers.link(&node.address)).describe_node(DescribeNodeRequest {})).await;
    NodeStatus {
        id: node.id,
        address: node.address.clone(),
        reachable: role.is_ok(),
        leader: role.is_ok_and(|role| role.leader == node.id),
    }
}

pub(crate) async fn status(catalog: &Catalog) -> Result<StatusResponse, Status> {
    let repository = catalog.repository();
    let configuration = repository.configuration().await?.value;
    let mut prepared: Vec<Prepared> = repository.list(&repository.keys.prepared("")).await?;
    prepared.retain(|own| own.generation == configuration.generation);
    let directory = &repository.peers.directory;
    let with_peers = || std::iter::repeat(repository.peers.clone());
    let nodes: JoinSet<_> = directory
        .nodes
        .iter()
        .cloned()
        .zip(with_peers())
        .map(|(node, peers)| async move { describe_node(&peers, &node).await })
        .collect();
    let describe = |(device, peers): (String, Peers)| async move {
        let status = peers.describe(&device, CALL_LIMIT).await;
        status.unwrap_or_else(|status| DeviceStatus { device, unreachable: cause(&status), ..DeviceStatus::default() })
    };
    let devices: JoinSet<_> =
        repository.peers.devices().into_iter().map(|device| device.name).zip(with_peers()).map(describe).collect();
    let plant = catalog.plant(&configuration.project).await?;
    let mut response = StatusResponse {
        arrangement: plant.arrangement.text(),
        stranded: plant.stranded(),
        configuration: Some(configuration),
        prepared,
        incidents: repository.list(&repository.keys.series(Keys::INCIDENTS)).await?,
        plans: repository.unfinished(Keys::PLANS).await?.into_iter().map(|stored| stored.value).collect(),
        nodes: nodes.join_all().await,
        devices: devices.join_all().await,
    };
    response.nodes.sort_by_key(|node| node.id);
    response.devices.sort_by(|a, b| a.device.cmp(&b.device));
    Ok(response)
}
