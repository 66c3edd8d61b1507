//! What one member knows of its cluster.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use waterbear_proto::{Elector, Electorate, Member, Plan, PlantEntry, Retention, Roster};

use crate::access::{sees, sees_all};
use crate::records::hash;
use crate::roster::{DEFAULT_RETENTION, is_node};
use crate::votes::PublicKey;

/// What a member was given at enrolment, and believes whatever the repository says.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    /// The plant that calls and records are about.
    pub plant: String,
    /// The plant that the member was enrolled with. For a node, that is the plant that the cluster was founded with.
    pub home: String,
    /// The hash of the project that the devices may run, until a certified plan leads to another.
    pub project: String,
    /// The member's own name.
    pub name: String,
    /// The owner's public key, with which the list of validators is checked.
    pub owner: Option<PublicKey>,
}

impl Directory {
    /// Puts the plant's name before a detail for the audit trail, unless it is the home plant. A detail that names no
    /// plant is about the first.
    pub fn about(&self, detail: &str) -> String {
        if self.plant == self.home { detail.to_owned() } else { format!("in {}: {detail}", self.plant) }
    }
}

/// The part of a roster that one plant's members get.
#[derive(Debug)]
pub struct Excerpt {
    /// The roster with only this plant, and the members that see it.
    pub roster: Roster,
    /// The [`roster_digest`] of that roster.
    pub digest: String,
}

/// Returns how long a node holds a call for the roster that has no news. The wait is longer in a fleet, where all the
/// devices ask.
pub fn roster_wait(for_excerpt: bool) -> Duration {
    Duration::from_secs(if for_excerpt { 30 } else { 3 })
}

/// Returns a hash of a roster that is the same for two versions that say the same.
pub fn roster_digest(roster: &Roster) -> String {
    hash(&Roster { version: 0, ..roster.clone() })
}

/// A validator or a device, with the key that its votes are checked against.
#[derive(Clone, Debug)]
pub struct Voter {
    /// The name that it votes under.
    pub name: String,
    /// The member that hosts the voter.
    pub member: String,
    /// The public key of its votes.
    pub key: PublicKey,
}

/// One version of the roster, indexed for look-ups.
#[derive(Debug, Default)]
pub struct View {
    /// The roster, with the latest list of validators that the owner has signed.
    pub roster: Roster,
    /// The validators of that list.
    pub validators: Vec<Voter>,
    /// The plants by their names, the home plant among them.
    pub plants: BTreeMap<String, PlantEntry>,
    devices: HashMap<String, Vec<Voter>>,
    /// The members that run services, in the roster's order. Revoked ones are left out.
    pub nodes: Vec<Arc<Member>>,
    names: HashMap<String, Arc<Member>>,
    keys: HashMap<String, Arc<Member>>,
    outsiders: Vec<Arc<Member>>,
    excerpts: Mutex<HashMap<String, Arc<Excerpt>>>,
}

/// Converts the roster's electors to voters, and leaves out any whose key is malformed.
pub fn voters<'a>(electors: impl Iterator<Item = &'a Elector>) -> Vec<Voter> {
    let voter = |elector: &Elector| {
        Some(Voter {
            name: elector.name.clone(),
            member: elector.member.clone(),
            key: PublicKey::from_bytes(&elector.key)?,
        })
    };
    electors.filter_map(voter).collect()
}

/// Whether an electorate names this plan as endorsed. The owner's signature is not checked here.
pub fn endorses(electorate: &Electorate, plan: &Plan) -> bool {
    let name = hash(plan);
    electorate.endorsed_plan == name || electorate.endorsed_plans.contains(&name)
}

impl View {
    /// An electorate that the owner has not signed, or that is older than the one in `before`, is set aside.
    pub(crate) fn new(mut roster: Roster, directory: &Directory, before: &View) -> View {
        let known = &before.roster.electorate;
        let is_later = |electorate: &Electorate| {
            known.as_ref().is_none_or(|known| electorate.version > known.version)
                && directory.owner.as_ref().is_some_and(|owner| owner.has_signed(electorate))
        };
        roster.electorate = roster.electorate.take().filter(is_later).or_else(|| known.clone());
        let members: Vec<Arc<Member>> = roster.members.iter().cloned().map(Arc::new).collect();
        // A client's list has no version, and no keys.
        let present = || members.iter().filter(|member| !member.keys.is_empty() || roster.version == 0);
        let mut devices = HashMap::<String, Vec<Voter>>::new();
        present()
            .for_each(|member| devices.entry(member.plant.clone()).or_default().extend(voters(member.devices.iter())));
        devices.values_mut().for_each(|voters| voters.sort_by(|a, b| a.name.cmp(&b.name)));
        let mut plants: BTreeMap<_, _> =
            roster.plants.iter().map(|plant| (plant.name.clone(), plant.clone())).collect();
        let home = plants.entry(directory.home.clone()).or_default();
        (home.name, home.project) = (directory.home.clone(), directory.project.clone());
        View {
            validators: voters(roster.electorate.iter().flat_map(|electorate| &electorate.validators)),
            plants,
            devices,
            outsiders: present().filter(|member| member.outside).cloned().collect(),
            excerpts: Mutex::default(),
            nodes: present().filter(|member| is_node(member)).cloned().collect(),
            names: members.iter().map(|member| (member.name.clone(), member.clone())).collect(),
            keys: members
                .iter()
                .flat_map(|member| member.keys.iter().map(|key| (key.clone(), member.clone())))
                .collect(),
            roster,
        }
    }

    /// Returns the member of this name, even if it has been revoked.
    pub fn member(&self, name: &str) -> Option<&Arc<Member>> {
        self.names.get(name)
    }

    /// Returns the member whose key has this id.
    pub fn holder(&self, key: &str) -> Option<&Arc<Member>> {
        self.keys.get(key)
    }

    /// Returns the nodes of the repository, whether or not they have been admitted.
    pub fn repository(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.nodes.iter().filter(|member| member.node != 0)
    }

    /// Returns a plant's devices, in the order of their names. Revoked ones are left out.
    pub fn devices(&self, plant: &str) -> &[Voter] {
        self.devices.get(plant).map_or(&[], Vec::as_slice)
    }

    /// Returns a plant's generators that are no nodes.
    pub fn outsiders(&self, plant: &str) -> impl Iterator<Item = &Member> {
        self.outsiders.iter().map(Arc::as_ref).filter(move |member| member.plant == plant)
    }

    /// Returns the excerpt that a member gets, or `None` for a member that gets the whole roster.
    pub fn excerpt(&self, member: &Member) -> Option<Arc<Excerpt>> {
        let plant = Some(&member.plant).filter(|_| !sees_all(member) && !self.roster.plants.is_empty())?;
        let cut = || {
            let Roster { version, electorate, last_node, retention, .. } = &self.roster;
            let roster = Roster {
                version: *version,
                members: self.roster.members.iter().filter(|member| sees(member, plant)).cloned().collect(),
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

    /// Returns as much of the roster as a member may see.
    pub fn roster_for(&self, member: &Member) -> Roster {
        self.excerpt(member).map_or_else(|| self.roster.clone(), |excerpt| excerpt.roster.clone())
    }

    /// Returns a digest that changes with the validators and the outside generators, on which a plant's prepared
    /// strategies depend.
    pub fn advisers_digest(&self, plant: &str) -> String {
        let outsider = |member: &Member| Member { name: member.name.clone(), ..Member::default() };
        let (members, electorate) = (self.outsiders(plant).map(outsider).collect(), self.roster.electorate.clone());
        format!("{:.16}", hash(&Roster { members, electorate, ..Roster::default() }))
    }

    /// The released name of [`Self::advisers_digest`].
    #[doc(hidden)]
    pub fn council(&self, plant: &str) -> String {
        self.advisers_digest(plant)
    }

    /// Whether the owner has vouched for a plan, whose validators may since have been replaced.
    pub fn endorses(&self, plan: &Plan) -> bool {
        self.roster.electorate.as_ref().is_some_and(|electorate| endorses(electorate, plan))
    }

    /// Returns how much history and audit trail is kept, which is the default unless the roster says otherwise.
    pub fn retention(&self) -> Retention {
        self.roster.retention.unwrap_or(DEFAULT_RETENTION)
    }
}
