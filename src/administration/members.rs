//! `members`, `invite`, `admit` and `revoke`.

use anyhow::ensure;
use serde_json::{Value, json};
use waterbear_administration::{encode_token, secret_digest};
use waterbear_host::{ADMIN, NODE_ROLES};
use waterbear_membership::{
    Credentials, Peers, find_member, is_node, latest_node, node_addresses, prefixed, role_name, sees, sees_all,
    standing,
};
use waterbear_platform::random_bytes;
use waterbear_proto::administration_client::AdministrationClient;
use waterbear_proto::*;

use super::arguments::{Invite, Kind};
use super::electorate::sign;
use super::{Session, call};
use crate::output::{Outcome, counted};

fn member_json(list: &ListMembersResponse, roster: &Roster, member: &Member) -> Value {
    let node = list.nodes.iter().find(|node| node.id == member.node).map(|node| {
        json!({
            "id": node.id,
            "term": node.term,
            "revision": node.revision,
            "digest": node.digest,
            "log_entries": node.log_entries,
            "state_bytes": node.state_bytes,
            "trouble": Some(&node.trouble).filter(|trouble| !trouble.is_empty()),
        })
    });
    json!({
        "name": member.name,
        "roles": member.roles().map(role_name).collect::<Value>(),
        "address": Some(&member.address).filter(|address| !address.is_empty()),
        "standing": standing(list, roster, member),
        "in_office": member.name == list.manager,
        "plant": Some(&member.plant).filter(|_| !sees_all(member)),
        "keys": member.keys,
        "node": node,
    })
}

pub fn device_invitation(device: &str) -> Invitation {
    let (name, roles) = (prefixed("device", device), vec![MemberRole::Device.into()]);
    Invitation { name, roles, device: device.to_owned(), ..Invitation::default() }
}

/// Files an invitation to the plant that `peers` are for, and gives its token.
pub async fn issue(credentials: &Credentials, peers: &Peers, invitation: Invitation) -> anyhow::Result<Token> {
    let secret = random_bytes::<32>().to_vec();
    let invitation = Invitation { digest: secret_digest(&secret), plant: peers.directory.plant.clone(), ..invitation };
    let roster = call(peers, invitation, |mut client, request| async move { client.invite(request).await }).await?;
    let mut nodes = node_addresses(&roster);
    nodes.extend(credentials.nodes.iter().filter(|address| !nodes.contains(address)).cloned().collect::<Vec<_>>());
    Ok(Token { secret, nodes, authority: credentials.authority.clone() })
}

impl Session {
    /// A file that cannot be written only stays as it is.
    fn remember_nodes(mut self, roster: &Roster) {
        let nodes = node_addresses(roster);
        if !self.credentials.nodes.is_empty() && std::mem::replace(&mut self.credentials.nodes, nodes.clone()) != nodes
        {
            // A client may reach a lone node under another address than the node's own.
            if nodes.len() > 1 || self.peers.view().nodes.len() > 1 {
                match self.credentials.write(&self.file) {
                    Ok(()) => tell!("{} now lists the nodes {}", self.file.display(), nodes.join(", ")),
                    Err(error) => tell!("warning: the nodes are {} by now, but {error:#}", nodes.join(", ")),
                }
            }
        }
    }

    pub(super) async fn members(self, only: Option<&str>, as_json: bool) -> anyhow::Result<Outcome> {
        let list = self.list().await?;
        let mut roster = list.roster.clone().unwrap_or_default();
        let invited = |Invitation { name, roles, address, plant, all_plants, outside, .. }| Member {
            name,
            roles,
            address,
            outside,
            plant: if all_plants { String::new() } else { plant },
            ..Member::default()
        };
        roster.members.extend(list.invitations.iter().cloned().map(invited));
        if let Some(unknown) = only.filter(|name| roster.plants.iter().all(|entry| entry.name != *name)) {
            return Err(waterbear_catalog::no_such_plant(unknown).into());
        }
        roster.members.retain(|member| only.is_none_or(|plant| sees(member, plant)));
        let width =
            |text: fn(&Member) -> &String| roster.members.iter().map(|member| text(member).len()).max().unwrap_or(0);
        let (names, addresses) = (width(|member| &member.name), width(|member| &member.address));
        if as_json {
            say!("{:#}", roster.members.iter().map(|member| member_json(&list, &roster, member)).collect::<Value>());
        }
        for member in roster.members.iter().filter(|_| !as_json) {
            let acts =
                |role| if role == MemberRole::Manager && member.name == list.manager { " (in office)" } else { "" };
            let roles: Vec<String> = member.roles().map(|role| role_name(role) + acts(role)).collect();
            let (standing, rotating) =
                (standing(&list, &roster, member), if member.keys.len() > 1 { "; has two keys" } else { "" });
            let bound = if roster.plants.len() > 1 && !sees_all(member) {
                format!(" of {}", member.plant)
            } else {
                String::new()
            };
            say!(
                "{:names$}  {:addresses$}  {standing:13}  {}{bound}{rotating}",
                member.name,
                member.address,
                roles.join(", ")
            );
        }
        self.remember_nodes(&roster);
        Ok(Outcome::Done)
    }

    /// The name that the cluster has given to a device of this plant.
    fn invited(&self, invitations: Vec<Invitation>, device: &str) -> Option<String> {
        let mut open = invitations.into_iter().filter(|invitation| invitation.plant == self.peers.directory.plant);
        open.find(|invitation| !device.is_empty() && invitation.device == device).map(|invitation| invitation.name)
    }

    pub(super) async fn invite(
        self,
        Invite { name, role, roles, address, all_plants, valid_for }: Invite,
        for_one_plant: bool,
    ) -> anyhow::Result<Outcome> {
        ensure!(roles.is_empty() || role == Kind::Node, "--roles goes with --role node");
        let serves_all = matches!(role, Kind::Admin | Kind::Validator | Kind::Node);
        ensure!(!(serves_all && for_one_plant), "this role is for every plant, so it does not go with --plant");
        let roles: Vec<MemberRole> = match role {
            Kind::Viewer => vec![MemberRole::Viewer],
            Kind::Operator => vec![MemberRole::Operator],
            Kind::Admin => vec![MemberRole::Admin],
            Kind::Device => vec![MemberRole::Device],
            Kind::Generator => vec![MemberRole::Generator],
            Kind::Validator => vec![MemberRole::Validator],
            Kind::Node if roles.is_empty() => NODE_ROLES.to_vec(),
            Kind::Node => roles.into_iter().map(Into::into).collect(),
        };
        let mut invitation = match role {
            Kind::Device => device_invitation(&name),
            _ => Invitation { name, roles: roles.into_iter().map(Into::into).collect(), ..Invitation::default() },
        };
        (invitation.address, invitation.outside) = (address.unwrap_or_default(), role == Kind::Generator);
        (invitation.all_plants, invitation.valid_for_s) = (all_plants, valid_for.0 / 1_000_000_000);
        let (name, device) = (invitation.name.clone(), invitation.device.clone());
        say!("{}", encode_token(&issue(&self.credentials, &self.peers, invitation).await?));
        let name = self.invited(self.list().await.unwrap_or_default().invitations, &device).unwrap_or(name);
        tell!("{name} can use this once within {valid_for}: waterbear join TOKEN --out {name}.toml");
        Ok(Outcome::Done)
    }

    /// Signs the validators as they are to be, if this client has the owner's key. A device may go by its own name.
    async fn request(&self, name: String, with: bool, key: Option<&str>) -> anyhow::Result<MemberRequest> {
        let list = |mut client: AdministrationClient<_>, request| async move { client.list_members(request).await };
        let ListMembersResponse { roster, current_plan, current_plans, invitations, .. } =
            call(&self.peers, ListMembersRequest { plans: true }, list).await?;
        let (roster, plant) = (roster.unwrap_or_default(), &self.peers.directory.plant);
        let hosts = |member: &&Member| {
            member.plant == *plant && !is_node(member) && member.devices.iter().any(|device| device.name == name)
        };
        let member = find_member(&roster, &name).or_else(|| roster.members.iter().find(hosts));
        if let Some(other) = member.filter(|member| *plant != self.credentials.plant && !sees(member, plant)) {
            anyhow::bail!("{} is a member of {}, not of {plant}", other.name, other.plant);
        }
        let name = self.invited(invitations, &name).unwrap_or(name);
        let known = (&roster, &[current_plan.into_iter().collect(), current_plans].concat()[..]);
        let electorate =
            member.map(|member| sign(&self.credentials, known, (member, with), key)).transpose()?.flatten();
        Ok(MemberRequest { name: member.map_or(name, |member| member.name.clone()), electorate })
    }

    async fn conclude(mut self, request: &MemberRequest, roster: &Roster, done: &str) -> anyhow::Result<Outcome> {
        let member = find_member(roster, &request.name);
        say!("{} is {done}", request.name);
        if request.name == ADMIN && self.credentials.owner_key.is_none() {
            tell!("warning: to change the validators, copy the line `owner_key` from its file into another admin's");
        }
        if member.is_some_and(|member| member.node != 0 || !member.validators.is_empty()) {
            let validators = roster.electorate.as_ref().map_or(0, |electorate| electorate.validators.len());
            let voters = self.list().await.map_or(0, |list| latest_node(&list).voters.len());
            if voters != 0 {
                let even = if voters % 2 == 0 {
                    "; an even number of nodes survives no more faults than one fewer"
                } else {
                    ""
                };
                tell!(
                    "the cluster has {} in its repository, and {}{even}",
                    counted(voters, "node"),
                    counted(validators, "validator")
                );
            }
        }
        if let Some(signed) = &request.electorate {
            self.credentials.signed = Some(signed.version);
            self.credentials.write(&self.file).unwrap_or_else(|error| tell!("warning: {error:#}"));
        }
        self.remember_nodes(roster);
        Ok(Outcome::Done)
    }

    pub(super) async fn admit(self, name: String, key: Option<String>) -> anyhow::Result<Outcome> {
        let request = self.request(name, true, key.as_deref()).await?;
        tell!("waiting for {} to catch up", request.name);
        let roster =
            call(&self.peers, request.clone(), |mut client, request| async move { client.admit(request).await })
                .await?;
        self.conclude(&request, &roster, "admitted").await
    }

    pub(super) async fn revoke(self, name: String) -> anyhow::Result<Outcome> {
        let request = self.request(name, false, None).await?;
        let roster =
            call(&self.peers, request.clone(), |mut client, request| async move { client.revoke(request).await })
                .await?;
        self.conclude(&request, &roster, "revoked").await
    }
}
