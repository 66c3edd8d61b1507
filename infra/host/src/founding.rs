//! The members that a cluster begins with, and the credentials of each.

use waterbear_membership::{
    Authority, Credentials, SecretKey, TlsKey, elector, has_role, is_node, key_id, node_addresses, prefixed,
    validator_name,
};
use waterbear_proto::{Electorate, Member, MemberRole, Roster};

/// The roles of a node that runs every service.
pub const NODE_ROLES: [MemberRole; 4] =
    [MemberRole::Knowledge, MemberRole::Generator, MemberRole::Validator, MemberRole::Manager];
/// The name of the admin that a cluster is founded with.
pub const ADMIN: &str = "admin";
const LEAST_VALIDATORS: usize = 3;

/// Gives a member a new key, and a certificate for it.
pub fn certify(authority: &Authority, member: &mut Member, credentials: &mut Credentials) -> anyhow::Result<()> {
    let key = TlsKey::generate()?;
    (credentials.certificate, credentials.key) = (authority.issue(member, key.public())?, key.pem());
    member.keys = vec![key_id(key.public())];
    Ok(())
}

/// Collects the members of a new cluster, and then makes their roster and credentials.
pub struct Founding {
    plant: String,
    project: String,
    members: Vec<(Member, Credentials)>,
}

impl Founding {
    /// Begins a cluster with no members. `project` is the hash of the plant's first project.
    pub fn new(plant: &str, project: &str) -> Founding {
        Founding { plant: plant.to_owned(), project: project.to_owned(), members: Vec::new() }
    }

    fn add(&mut self, name: String, address: &str, roles: &[MemberRole]) -> &mut (Member, Credentials) {
        let (plant, roles) = (self.plant.clone(), roles.iter().copied().map(i32::from).collect());
        let mut credentials = Credentials::default();
        (credentials.plant, credentials.name) = (plant.clone(), name.clone());
        self.members
            .push_mut((Member { name, roles, address: address.to_owned(), plant, ..Member::default() }, credentials))
    }

    /// Adds a node named `node-N`. Nodes are numbered in the order in which they are added, and must come first.
    pub fn node(&mut self, address: &str, roles: &[MemberRole]) {
        self.named_node(&format!("node-{}", self.members.len() + 1), address, roles);
    }

    /// Adds a node as [`Self::node`] does, under a name of the caller's choice.
    pub fn named_node(&mut self, name: &str, address: &str, roles: &[MemberRole]) {
        let number = self.members.len() as u64 + 1;
        let (member, _) = self.add(name.to_owned(), address, roles);
        member.node = if roles.contains(&MemberRole::Knowledge) { number } else { 0 };
    }

    /// Adds a device. A device whose address is a node's runs in that node's process.
    pub fn device(&mut self, name: &str, address: &str) {
        let (member, credentials) = match self.members.iter().position(|founder| founder.0.address == address) {
            Some(at) => &mut self.members[at],
            None => self.add(prefixed("device", name), address, &[]),
        };
        if !has_role(member, &[MemberRole::Device]) {
            member.push_roles(MemberRole::Device);
        }
        let key = SecretKey::generate();
        member.devices.push(elector(name, &member.name, &key.public()));
        credentials.device_keys.insert(name.to_owned(), key);
    }

    /// Adds an outside generator, which is no node.
    pub fn generator(&mut self, name: &str, address: &str) {
        self.add(name.to_owned(), address, &[MemberRole::Generator]).0.outside = true;
    }

    /// Adds an operator of all plants, such as a console needs.
    pub fn operator(&mut self, name: &str) {
        self.add(name.to_owned(), "", &[MemberRole::Operator]).0.plant.clear();
    }

    /// Each validator gets a node of its own, as far as there are nodes.
    fn elect(&mut self) -> Electorate {
        let hosts: Vec<usize> =
            (0..self.members.len()).filter(|at| has_role(&self.members[*at].0, &[MemberRole::Validator])).collect();
        for (number, at) in (1..=LEAST_VALIDATORS.max(hosts.len())).zip(hosts.iter().cycle()) {
            let ((member, credentials), key) = (&mut self.members[*at], SecretKey::generate());
            let name = validator_name(&member.name);
            let name = if number <= hosts.len() { name } else { format!("{name}.{number}") };
            let name = if hosts.len() == 1 { format!("validator-{number}") } else { name };
            member.validators.push(elector(&name, &member.name, &key.public()));
            credentials.validator_keys.insert(name, key);
        }
        let validators = self.members.iter().flat_map(|founder| founder.0.validators.clone()).collect();
        Electorate { version: 1, validators, ..Electorate::default() }
    }

    /// Returns all members with their credentials. The last is the admin, who gets the owner's key. `equip` gives each
    /// member its key for connections.
    pub fn finish(
        mut self,
        mut equip: impl FnMut(&mut Member, &mut Credentials) -> anyhow::Result<()>,
    ) -> anyhow::Result<Vec<(Member, Credentials)>> {
        let owner = SecretKey::generate();
        self.add(ADMIN.to_owned(), "", &[MemberRole::Admin]).1.owner_key = Some(owner.clone());
        let mut names = std::collections::HashSet::new();
        if let Some((twin, _)) = self.members.iter().find(|founder| !names.insert(founder.0.name.clone())) {
            anyhow::bail!("two members would be named {}", twin.name);
        }
        let electorate = Some(owner.sign(self.elect()));
        self.members.iter_mut().try_for_each(|(member, credentials)| equip(member, credentials))?;
        let members: Vec<Member> = self.members.iter().map(|founder| founder.0.clone()).collect();
        let founders: Vec<u64> = members.iter().map(|member| member.node).filter(|id| *id != 0).collect();
        let last_node = founders.last().copied().unwrap_or(0);
        let roster = Roster { version: 1, members, electorate, last_node, ..Roster::default() };
        for (member, credentials) in &mut self.members {
            if is_node(member) || !member.devices.is_empty() {
                (credentials.owner, credentials.project) = (Some(owner.public()), self.project.clone());
                credentials.founders = if member.node == 0 { Vec::new() } else { founders.clone() };
                credentials.set_roster(&roster);
            } else {
                credentials.nodes = node_addresses(&roster);
            }
        }
        Ok(self.members)
    }

    /// Finishes as [`Self::finish`] does, with certificates from a new authority. Only the repository's nodes get the
    /// authority's key.
    pub fn finish_with_authority(self) -> anyhow::Result<Vec<(Member, Credentials)>> {
        let authority = Authority(TlsKey::generate()?);
        let certificate = authority.certificate()?;
        self.finish(|member, credentials| {
            credentials.authority = certificate.clone();
            credentials.authority_key = if member.node == 0 { String::new() } else { authority.0.pem() };
            certify(&authority, member, credentials)
        })
    }
}
