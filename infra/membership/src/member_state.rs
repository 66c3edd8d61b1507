//! Where each member stands.

use waterbear_proto::{DescribeNodeResponse, ListMembersResponse, Member, Roster};

use crate::roster::changed_validators;

/// Returns what the node with the latest term and revision says of the repository, or the default if none has answered.
pub fn latest_node(list: &ListMembersResponse) -> DescribeNodeResponse {
    list.nodes.iter().max_by_key(|node| (node.term, node.revision)).cloned().unwrap_or_default()
}

fn is_elected(roster: &Roster, member: &Member) -> bool {
    changed_validators(roster, member, true).is_none()
}

/// Where a member stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberState {
    /// The member has a token, and has not joined.
    Invited,
    /// The member's keys are gone, but it still counts as a validator.
    ToBeRevoked,
    /// The member's keys count no more.
    Revoked,
    /// The member has joined, and is yet to become a voting node or a validator.
    NotAdmitted,
    /// The member has joined, and is no node of the repository.
    Enrolled,
    /// The member is a node that does not answer.
    Unreachable,
    /// The member is a node that cannot use its disk.
    DiskFailed,
    /// The member is the node that leads the repository.
    Leader,
    /// The member is any other node.
    Follower,
}

impl MemberState {
    /// The state of a member, by the roster and by what the nodes have answered.
    pub fn of(list: &ListMembersResponse, roster: &Roster, member: &Member) -> MemberState {
        let (nodes, answer) = (latest_node(list), list.nodes.iter().find(|node| node.id == member.node));
        match member.node {
            _ if member.keys.is_empty() && member.former_keys.is_empty() => Self::Invited,
            _ if member.keys.is_empty() && changed_validators(roster, member, false).is_some() => Self::ToBeRevoked,
            _ if member.keys.is_empty() => Self::Revoked,
            id if (id != 0 && !nodes.voters.contains(&id)) || !is_elected(roster, member) => Self::NotAdmitted,
            0 => Self::Enrolled,
            _ if answer.is_none() => Self::Unreachable,
            _ if answer.is_some_and(|node| !node.trouble.is_empty()) => Self::DiskFailed,
            id if id == nodes.leader => Self::Leader,
            _ => Self::Follower,
        }
    }

    /// The state in a word or two, as `members` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Invited => "invited",
            Self::ToBeRevoked => "to be revoked",
            Self::Revoked => "revoked",
            Self::NotAdmitted => "not admitted",
            Self::Enrolled => "enrolled",
            Self::Unreachable => "unreachable",
            Self::DiskFailed => "disk failed",
            Self::Leader => "leader",
            Self::Follower => "follower",
        }
    }
}

/// The name of a member's [`MemberState`].
pub fn standing(list: &ListMembersResponse, roster: &Roster, member: &Member) -> &'static str {
    MemberState::of(list, roster, member).name()
}
