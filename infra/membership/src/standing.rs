//! Where each member stands, in a word.

use waterbear_proto::{DescribeNodeResponse, ListMembersResponse, Member, Roster};

use crate::roster::changed_validators;

/// What the nodes say of the repository, as far as the latest of them knows.
pub fn latest_node(list: &ListMembersResponse) -> DescribeNodeResponse {
    list.nodes.iter().max_by_key(|own| (own.term, own.revision)).cloned().unwrap_or_default()
}

fn is_elected(roster: &Roster, member: &Member) -> bool {
    changed_validators(roster, member, true).is_none()
}

pub fn standing(list: &ListMembersResponse, roster: &Roster, member: &Member) -> &'static str {
    let (nodes, answer) = (latest_node(list), list.nodes.iter().find(|own| own.id == member.node));
    match member.node {
        _ if member.keys.is_empty() && member.former_keys.is_empty() => "invited",
        _ if member.keys.is_empty() && changed_validators(roster, member, false).is_some() => "to be revoked",
        _ if member.keys.is_empty() => "revoked",
        id if (id != 0 && !nodes.voters.contains(&id)) || !is_elected(roster, member) => "not admitted",
        0 => "enrolled",
        _ if answer.is_none() => "unreachable",
        _ if answer.is_some_and(|own| !own.trouble.is_empty()) => "disk failed",
        id if id == nodes.leader => "leader",
        _ => "follower",
    }
}
