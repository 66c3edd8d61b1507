//! `enrol`: the authority, the roster and each member's file for a new cluster.

use std::collections::HashSet;
use std::net::TcpListener;

use anyhow::{Context, bail, ensure};
use clap::ValueEnum;
use prost::Message;
use waterbear_cluster::{bundle, hash, prefixed};
use waterbear_host::{ADMIN, Founding, NODE_ROLES};
use waterbear_platform::disk;
use waterbear_proto::MemberRole;
use waterbear_reconfigure::Plant;

use super::{CLIENT_FILE, Role};
use crate::arguments::Enrol;
use crate::output::Outcome;

const PROJECT_FILE: &str = "project.pb";
const FREE: &str = "127.0.0.1:0";

/// Fills in port 0 with a free one. The listener is kept until all are chosen, so that no two are the same.
fn settle(address: &str, taken: &mut Vec<TcpListener>) -> anyhow::Result<String> {
    match address.rsplit_once(':').filter(|(host, _)| !host.is_empty()).map(|(host, port)| (host, port.parse::<u16>()))
    {
        Some((host, Ok(0))) => {
            let listener = TcpListener::bind(address).with_context(|| format!("cannot find a free port on {host}"))?;
            let port = listener.local_addr()?.port();
            taken.push(listener);
            Ok(format!("{host}:{port}"))
        }
        Some((_, Ok(_))) => Ok(address.to_owned()),
        _ => bail!("`{address}` is not of the form HOST:PORT"),
    }
}

/// Each with its address.
fn devices(plant: &Plant, given: &[String]) -> anyhow::Result<Vec<(String, String)>> {
    let mut devices: Vec<_> = plant.devices().into_iter().map(|name| (name.to_owned(), FREE.to_owned())).collect();
    for given in given {
        let (name, address) =
            given.split_once('=').with_context(|| format!("`{given}` is not of the form NAME=HOST:PORT"))?;
        let unknown = || format!("there is no device named {name}; the devices are {}", plant.devices().join(", "));
        devices.iter_mut().find(|(own, _)| own.eq_ignore_ascii_case(name)).with_context(unknown)?.1 =
            address.to_owned();
    }
    Ok(devices)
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
    let count = |role: Role| nodes.iter().filter(|own| own.0.contains(&role.into())).count();
    if let Some(role) = Role::value_variants().iter().find(|role| count(**role) == 0).and_then(Role::to_possible_value)
    {
        bail!("no node has the role {}", role.get_name());
    }
    let keepers = count(Role::Knowledge);
    ensure!([1, 3, 5].contains(&keepers), "the repository takes 1, 3 or 5 nodes, not {keepers}");
    Ok(nodes)
}

pub fn enrol(arguments: &Enrol) -> anyhow::Result<Outcome> {
    let out = &arguments.out;
    crate::offline::require_empty(out)?;
    let plant = crate::offline::load_either(&arguments.project, arguments.model)?;
    super::admit(&plant)?;
    let (mut nodes, mut devices, project) =
        (nodes(&arguments.nodes)?, devices(&plant, &arguments.devices)?, bundle(&plant));
    let (mut taken, mut seen) = (Vec::new(), HashSet::new());
    for address in nodes.iter_mut().map(|own| &mut own.1).chain(devices.iter_mut().map(|own| &mut own.1)) {
        *address = settle(address, &mut taken)?;
        ensure!(seen.insert(address.clone()), "{address} is given twice");
    }
    let mut founding = Founding::new(&plant.name, &hash(&project));
    nodes.iter().for_each(|(roles, address)| founding.node(address, roles));
    devices.iter().for_each(|(name, address)| founding.device(name, address));
    arguments.pool.listed().iter().for_each(|(name, address)| founding.generator(name, address));

    disk::write(&out.join(PROJECT_FILE), &project.encode_to_vec())
        .with_context(|| format!("cannot write to {}", out.display()))?;
    for (member, mut credentials) in founding.finish_with_authority()? {
        let (command, file) = match &*member.name {
            ADMIN => ("waterbear status --config", CLIENT_FILE.to_owned()),
            name if member.outside => ("# the credentials of a generator:", prefixed("generator", name) + ".toml"),
            name if member.devices.is_empty() => ("waterbear serve", format!("{name}.toml")),
            name => ("waterbear agent", format!("{name}.toml")),
        };
        credentials.project_file = (member.node != 0).then(|| PROJECT_FILE.to_owned());
        credentials.write(&out.join(&file))?;
        let comment = if member.address.is_empty() { String::new() } else { format!("   # {}", member.address) };
        say!("{command} {}{comment}", out.join(file).display());
    }
    Ok(Outcome::Done)
}
