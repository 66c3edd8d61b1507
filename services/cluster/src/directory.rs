//! What one member knows of its cluster.

use std::collections::HashMap;
use std::sync::Arc;

use waterbear_proto::{Elector, Electorate, Member, Plan, Retention, Roster};

use crate::records::hash;
use crate::roster::{DEFAULT_RETENTION, is_node};
use crate::votes::PublicKey;

/// What it was given at enrolment, and believes whatever the repository says.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    pub plant: String,
    /// The hash of the project that the devices may run, until a certified plan leads to another.
    pub project: String,
    /// Its own.
    pub name: String,
    /// Signs the list of validators.
    pub owner: Option<PublicKey>,
}

#[derive(Clone, Debug)]
pub struct Voter {
    pub name: String,
    /// The member that hosts it.
    pub member: String,
    pub key: PublicKey,
}

/// One version of the roster.
#[derive(Debug, Default)]
pub struct View {
    pub roster: Roster,
    pub validators: Vec<Voter>,
    /// By their names. Revoked ones are left out.
    pub devices: Vec<Voter>,
    /// The members that run services, in the roster's order. Revoked ones are left out.
    pub nodes: Vec<Arc<Member>>,
    names: HashMap<String, Arc<Member>>,
    keys: HashMap<String, Arc<Member>>,
}

pub fn voters<'a>(electors: impl Iterator<Item = &'a Elector>) -> Vec<Voter> {
    let voter = |own: &Elector| {
        Some(Voter { name: own.name.clone(), member: own.member.clone(), key: PublicKey::from_bytes(&own.key)? })
    };
    electors.filter_map(voter).collect()
}

impl View {
    /// An electorate that the owner has not signed, or that is older than the one in `before`, is set aside.
    pub(crate) fn new(mut roster: Roster, directory: &Directory, before: &View) -> View {
        let known = &before.roster.electorate;
        let is_later = |own: &Electorate| {
            known.as_ref().is_none_or(|known| own.version > known.version)
                && directory.owner.as_ref().is_some_and(|owner| owner.has_signed(own))
        };
        roster.electorate = roster.electorate.take().filter(is_later).or_else(|| known.clone());
        let members: Vec<Arc<Member>> = roster.members.iter().cloned().map(Arc::new).collect();
        // A client's list has no version, and no keys.
        let present = || members.iter().filter(|own| !own.keys.is_empty() || roster.version == 0);
        let mut devices = voters(present().filter(|own| own.plant == directory.plant).flat_map(|own| &own.devices));
        devices.sort_by(|a, b| a.name.cmp(&b.name));
        View {
            validators: voters(roster.electorate.iter().flat_map(|own| &own.validators)),
            devices,
            nodes: present().filter(|own| is_node(own)).cloned().collect(),
            names: members.iter().map(|own| (own.name.clone(), own.clone())).collect(),
            keys: members.iter().flat_map(|own| own.keys.iter().map(|key| (key.clone(), own.clone()))).collect(),
            roster,
        }
    }

    pub fn member(&self, name: &str) -> Option<&Arc<Member>> {
        self.names.get(name)
    }

    /// The member whose key this is.
    pub fn holder(&self, key: &str) -> Option<&Arc<Member>> {
        self.keys.get(key)
    }

    /// The nodes of the repository, whether or not they have been admitted.
    pub fn repository(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.nodes.iter().filter(|own| own.node != 0)
    }

    /// The generators that are no nodes.
    pub fn outsiders(&self) -> impl Iterator<Item = &Member> {
        self.roster.members.iter().filter(|own| own.outside && !own.keys.is_empty())
    }

    /// Changes with the validators and the outside generators, on which prepared strategies depend.
    pub fn council(&self) -> String {
        let outsider = |own: &Member| Member { name: own.name.clone(), ..Member::default() };
        let (members, electorate) = (self.outsiders().map(outsider).collect(), self.roster.electorate.clone());
        format!("{:.16}", hash(&Roster { members, electorate, ..Roster::default() }))
    }

    /// Whether the owner has vouched for a plan, whose validators may since have been replaced.
    pub fn endorses(&self, plan: &Plan) -> bool {
        self.roster.electorate.as_ref().is_some_and(|own| own.endorsed_plan == hash(plan))
    }

    pub fn retention(&self) -> Retention {
        self.roster.retention.unwrap_or(DEFAULT_RETENTION)
    }
}
