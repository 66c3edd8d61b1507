//! Where each member stands, in a word.

use waterbear_proto::{DescribeNodeResponse, ListMembersResponse, Member, Roster};

use crate::roster::changed_validators;

/// Returns what the node with the latest term and revision says of the repository, or the default if none has answered.
pub fn latest_node(list: &ListMembersResponse) -> DescribeNodeResponse {
    list.nodes.iter().max_by_key(|node| (node.term, node.revision)).cloned().unwrap_or_default()
}

fn is_elected(roster: &Roster, member: &Member) -> bool {
    changed_validators(roster, member, true).is_none()
}

/// Says in a word or two where a member stands, such as `invited`, `enrolled`, `leader` or `revoked`.
pub fn standing(list: &ListMembersResponse, roster: &Roster, member: &Member) -> &'static str {
    let (nodes, answer) = (latest_node(list), list.nodes.iter().find(|node| node.id == member.node));
    match member.node {
        _ if member.keys.is_empty() && member.former_keys.is_empty() => "invited",
        _ if member.keys.is_empty() && changed_validators(roster, member, false).is_some() => "to be revoked",
        _ if member.keys.is_empty() => "revoked",
        id if (id != 0 && !nodes.voters.contains(&id)) || !is_elected(roster, member) => "not admitted",
        0 => "enrolled",
        _ if answer.is_none() => "unreachable",
        _ if answer.is_some_and(|node| !node.trouble.is_empty()) => "disk failed",
        id if id == nodes.leader => "leader",
        _ => "follower",
    }
}
