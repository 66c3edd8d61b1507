//! Raises an alarm for each node or outside generator that does not answer, or cannot use its disk.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::Code;
use waterbear_membership::{Error, Link, Repository, cause, role_name, within};
use waterbear_office::{Alarms, Pace};
use waterbear_platform::joined;
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{DescribeNodeRequest, IncidentKind, Member};

const INTERVAL: Duration = Duration::from_secs(2);
const CALL_LIMIT: Duration = Duration::from_secs(3);
/// A member's trouble is an incident once it has lasted this long, so that a restart is none.
const PATIENCE: Duration = Duration::from_secs(10);

/// What is wrong with a member, if anything is. One that lacks the service has answered all the same.
async fn trouble(link: Link) -> Option<String> {
    match within(CALL_LIMIT, KnowledgeClient::new(link).describe_node(DescribeNodeRequest {})).await {
        Ok(node) => (!node.trouble.is_empty()).then(|| format!("cannot use its disk: {}", node.trouble)),
        Err(status) if status.code() == Code::Unavailable || std::error::Error::source(&status).is_some() => {
            Some(format!("does not answer: {}", cause(&status)))
        }
        Err(_) => None,
    }
}

struct Watch {
    repository: Repository,
    alarms: Alarms,
    /// Since when each member has had trouble.
    troubled: BTreeMap<String, Instant>,
}

impl Watch {
    async fn round(&mut self) -> Result<Duration, Error> {
        let peers = &self.repository.peers;
        let view = peers.view();
        let outsiders = view.plants.keys().flat_map(|plant| view.outsiders(plant));
        let members: Vec<Member> = view.nodes.iter().map(|node| &**node).chain(outsiders).cloned().collect();
        let mut calls = JoinSet::new();
        for member in members {
            let link = peers.link(&member.name);
            calls.spawn(async move { Some((trouble(link).await?, member)) });
        }
        let mut found: Vec<(String, Member)> = joined(calls).await.into_iter().flatten().collect();
        found.sort_by(|(_, one), (_, other)| one.name.cmp(&other.name));
        self.troubled.retain(|name, _| found.iter().any(|(_, member)| member.name == *name));
        for (trouble, member) in found {
            if self.troubled.entry(member.name.clone()).or_insert_with(Instant::now).elapsed() >= PATIENCE {
                let roles: Vec<String> = member.roles().map(role_name).collect();
                self.alarms.raise(&member.name, &format!("{} ({}) {trouble}", member.name, roles.join(", "))).await?;
            }
        }
        let ending = |name: &str| match view.member(name).is_some_and(|member| !member.keys.is_empty()) {
            _ if self.troubled.contains_key(name) => None,
            true => Some(format!("{name} works again")),
            false => Some(format!("{name} is no longer a member")),
        };
        self.alarms.clear(ending).await?;
        Ok(INTERVAL)
    }
}

/// Watches the cluster's nodes and outside generators, and files their alarms in the repository's plant.
pub async fn watch_members(repository: &Repository) -> Infallible {
    let alarms = Alarms::new(repository, IncidentKind::Member);
    let mut watch = Watch { repository: repository.clone(), alarms, troubled: BTreeMap::new() };
    let mut pace = Pace::default();
    loop {
        pace.after(watch.round().await).await;
    }
}
