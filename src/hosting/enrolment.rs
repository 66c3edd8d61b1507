//! `enrol`: the authority, the roster and each member's file for a new cluster.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use prost::Message;
use waterbear_catalog::bundle;
use waterbear_host::{ADMIN, Founding, NODE_ROLES};
use waterbear_membership::{Credentials, find_member, hash};
use waterbear_proto::MemberRole;

use super::siting::{FREE, Siting, announce, host_of, settle};
use super::{CLIENT_FILE, Role};
use crate::arguments::Pool;
use crate::output::Outcome;

#[derive(Args)]
pub struct Enrol {
    /// A folder or a system file
    project: PathBuf,
    /// A folder that is new or empty
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Where a node listens, and its roles unless it has all; without any, three nodes on free loopback ports
    #[arg(long = "node", value_name = "HOST:PORT[=ROLES]")]
    nodes: Vec<String>,
    #[command(flatten)]
    siting: Siting,
    #[command(flatten)]
    pool: Pool,
    /// Also make an operator of all plants with this name, as a console needs
    #[arg(long = "operator", value_name = "NAME")]
    operators: Vec<String>,
    /// Enrol it with the manifest's plant model in place of the process
    #[arg(long)]
    model: bool,
    /// Enrol it to be only observed, as by `observe`
    #[arg(long, conflicts_with = "model")]
    observe: bool,
    /// With --by-host: if the folder has this plant's files already, only list them, whatever the other flags say
    #[arg(long, requires = "by_host")]
    once: bool,
}

/// Each as its roles and its address.
fn nodes(given: &[String]) -> anyhow::Result<Vec<(Vec<MemberRole>, String)>> {
    let node = |given: &String| {
        let Some((address, roles)) = given.split_once('=') else { return Ok((NODE_ROLES.to_vec(), given.clone())) };
        let role = |name: &str| {
            let role = Role::from_str(name.trim(), true).ok().map(MemberRole::from);
            role.with_context(|| format!("`{name}` is not knowledge, generation, validation or reconfiguration"))
        };
        anyhow::Ok((roles.split(',').map(role).collect::<Result<_, _>>()?, address.to_owned()))
    };
    let defaults = [FREE; 3].map(str::to_owned);
    let nodes: Vec<_> =
        if given.is_empty() { &defaults[..] } else { given }.iter().map(node).collect::<Result<_, _>>()?;
    let count = |role: Role| nodes.iter().filter(|node| node.0.contains(&role.into())).count();
    if let Some(role) = Role::value_variants().iter().find(|role| count(**role) == 0).and_then(Role::to_possible_value)
    {
        bail!("no node has the role {}", role.get_name());
    }
    let keepers = count(Role::Knowledge);
    ensure!([1, 3, 5].contains(&keepers), "the repository takes 1, 3 or 5 nodes, not {keepers}");
    Ok(nodes)
}

/// Lists the files of an earlier enrolment. The admin's is written last, so that one shows that it was whole.
fn recall(out: &Path, admin: &Path, plant: &str) -> anyhow::Result<()> {
    let enrolled = Credentials::read(admin)?.plant;
    ensure!(enrolled == plant, "{} holds the files of {enrolled}, not of {plant}", out.display());
    let mut hosts = out
        .read_dir()?
        .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
        .collect::<std::io::Result<Vec<_>>>()?;
    hosts.sort();
    for file in hosts.iter().map(|host| out.join(host).join(format!("{host}.toml"))).filter(|file| file.exists()) {
        let credentials = Credentials::read(&file)?;
        find_member(&credentials.roster()?, &credentials.name).into_iter().for_each(|member| announce(member, &file));
    }
    Ok(())
}

pub fn enrol(
    Enrol { project, out, nodes: given, siting, pool, operators, model, observe, once }: &Enrol,
) -> anyhow::Result<Outcome> {
    let plant =
        if *observe { crate::offline::load_to_look_at(project) } else { crate::offline::load_either(project, *model) };
    let (plant, admin) = (plant?, out.join(ADMIN).join(CLIENT_FILE));
    if *once && admin.exists() {
        return recall(out, &admin, &plant.name).map(|()| Outcome::Done);
    }
    siting.prepare(out)?;
    super::admit(&plant)?;
    let (mut nodes, mut taken, project, generators) = (nodes(given)?, Vec::new(), bundle(&plant), pool.listed());
    for (_, address) in &mut nodes {
        *address = settle(address, &mut taken)?;
    }
    let devices = siting.devices(&plant, &mut taken)?;
    let addresses =
        nodes.iter().map(|node| &node.1).chain(devices.iter().map(|device| &device.address)).chain(generators.values());
    siting.check(addresses.chain(operators.iter().filter(|_| siting.by_host)).map(String::as_str))?;

    let mut founding = Founding::new(&plant.name, &hash(&project));
    for (roles, address) in &nodes {
        if siting.by_host {
            founding.named_node(host_of(address)?, address, roles)
        } else {
            founding.node(address, roles)
        }
    }
    devices.iter().for_each(|device| founding.device(&device.name, &device.address));
    generators.iter().for_each(|(name, address)| founding.generator(name, address));
    for name in operators {
        ensure!(
            host_of(name).is_ok_and(|host| host == name),
            "an operator's name has letters, digits and hyphens only"
        );
        ensure!(name != "client", "the admin's file is named client; give the operator another name");
        founding.operator(name);
    }
    siting.write(out, &devices, &mut founding.finish_with_authority()?, Some(&project.encode_to_vec()))?;
    Ok(Outcome::Done)
}
