//! What one member knows of its cluster.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use waterbear_proto::{Elector, Electorate, Member, Plan, PlantEntry, Retention, Roster};

use crate::access::{sees, sees_all};
use crate::records::hash;
use crate::roster::{DEFAULT_RETENTION, is_node};
use crate::votes::PublicKey;

/// What it was given at enrolment, and believes whatever the repository says.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    /// The one that calls and records are about.
    pub plant: String,
    /// The one that it was enrolled with. A node's is the one that the cluster was founded with.
    pub home: String,
    /// The hash of the project that the devices may run, until a certified plan leads to another.
    pub project: String,
    /// Its own.
    pub name: String,
    /// Signs the list of validators.
    pub owner: Option<PublicKey>,
}

impl Directory {
    /// For the audit trail, where what names no plant is about the first.
    pub fn about(&self, detail: &str) -> String {
        if self.plant == self.home { detail.to_owned() } else { format!("in {}: {detail}", self.plant) }
    }
}

/// What one plant's members get of a roster.
#[derive(Debug)]
pub struct Excerpt {
    pub roster: Roster,
    pub digest: String,
}

/// How long a node holds a call for the roster that has no news. It is longer in a fleet, where all the devices ask.
pub fn roster_wait(for_excerpt: bool) -> Duration {
    Duration::from_secs(if for_excerpt { 30 } else { 3 })
}

/// It is the same for two versions of a roster that say the same.
pub fn roster_digest(roster: &Roster) -> String {
    hash(&Roster { version: 0, ..roster.clone() })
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
    pub plants: BTreeMap<String, PlantEntry>,
    devices: HashMap<String, Vec<Voter>>,
    /// The members that run services, in the roster's order. Revoked ones are left out.
    pub nodes: Vec<Arc<Member>>,
    names: HashMap<String, Arc<Member>>,
    keys: HashMap<String, Arc<Member>>,
    outsiders: Vec<Arc<Member>>,
    excerpts: Mutex<HashMap<String, Arc<Excerpt>>>,
}

pub fn voters<'a>(electors: impl Iterator<Item = &'a Elector>) -> Vec<Voter> {
    let voter = |own: &Elector| {
        Some(Voter { name: own.name.clone(), member: own.member.clone(), key: PublicKey::from_bytes(&own.key)? })
    };
    electors.filter_map(voter).collect()
}

pub fn endorses(electorate: &Electorate, plan: &Plan) -> bool {
    let name = hash(plan);
    electorate.endorsed_plan == name || electorate.endorsed_plans.contains(&name)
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
        let mut devices = HashMap::<String, Vec<Voter>>::new();
        present().for_each(|own| devices.entry(own.plant.clone()).or_default().extend(voters(own.devices.iter())));
        devices.values_mut().for_each(|own| own.sort_by(|a, b| a.name.cmp(&b.name)));
        let mut plants: BTreeMap<_, _> = roster.plants.iter().map(|own| (own.name.clone(), own.clone())).collect();
        let home = plants.entry(directory.home.clone()).or_default();
        (home.name, home.project) = (directory.home.clone(), directory.project.clone());
        View {
            validators: voters(roster.electorate.iter().flat_map(|own| &own.validators)),
            plants,
            devices,
            outsiders: present().filter(|own| own.outside).cloned().collect(),
            excerpts: Mutex::default(),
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

    /// By their names. Revoked ones are left out.
    pub fn devices(&self, plant: &str) -> &[Voter] {
        self.devices.get(plant).map_or(&[], Vec::as_slice)
    }

    /// A plant's generators that are no nodes.
    pub fn outsiders(&self, plant: &str) -> impl Iterator<Item = &Member> {
        self.outsiders.iter().map(Arc::as_ref).filter(move |own| own.plant == plant)
    }

    /// There is none for a member that gets the whole roster.
    pub fn excerpt(&self, member: &Member) -> Option<Arc<Excerpt>> {
        let plant = Some(&member.plant).filter(|_| !sees_all(member) && !self.roster.plants.is_empty())?;
        let cut = || {
            let Roster { version, electorate, last_node, retention, .. } = &self.roster;
            let roster = Roster {
                version: *version,
                members: self.roster.members.iter().filter(|own| sees(own, plant)).cloned().collect(),
                electorate: electorate.clone(),
                last_node: *last_node,
                retention: *retention,
                plants: self.plants.get(plant).into_iter().cloned().collect(),
                excerpt_for: plant.clone(),
            };
            Arc::new(Excerpt { digest: roster_digest(&roster), roster })
        };
        let mut known = self.excerpts.lock().unwrap_or_else(PoisonError::into_inner);
        Some(known.entry(plant.clone()).or_insert_with(cut).clone())
    }

    /// As much of it as a member may see.
    pub fn roster_for(&self, member: &Member) -> Roster {
        self.excerpt(member).map_or_else(|| self.roster.clone(), |own| own.roster.clone())
    }

    /// Changes with the validators and the outside generators, on which a plant's prepared strategies depend.
    pub fn council(&self, plant: &str) -> String {
        let outsider = |own: &Member| Member { name: own.name.clone(), ..Member::default() };
        let (members, electorate) = (self.outsiders(plant).map(outsider).collect(), self.roster.electorate.clone());
        format!("{:.16}", hash(&Roster { members, electorate, ..Roster::default() }))
    }

    /// Whether the owner has vouched for a plan, whose validators may since have been replaced.
    pub fn endorses(&self, plan: &Plan) -> bool {
        self.roster.electorate.as_ref().is_some_and(|own| endorses(own, plan))
    }

    pub fn retention(&self) -> Retention {
        self.roster.retention.unwrap_or(DEFAULT_RETENTION)
    }
}
