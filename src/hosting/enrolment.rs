//! What a member of a cluster is given: the directory, and its own secret keys.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use waterbear_cluster::{Directory, Node, SecretKey, Voter, bundle, hash, random_id, write_private};
use waterbear_model::read_text;
use waterbear_reconfigure::Plant;

use super::Role;
use crate::arguments::Enrol;
use crate::output::Outcome;

pub const CLIENT_FILE: &str = "client.toml";
const PROJECT_FILE: &str = "project.pb";
const VALIDATORS: usize = 3;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enrolment {
    pub node: Option<u64>,
    /// The project that an empty repository starts with, beside this file.
    pub project_file: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub validator_keys: BTreeMap<String, SecretKey>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub device_keys: BTreeMap<String, SecretKey>,
    pub cluster: Directory,
}

/// An error names the line but does not show it, because it may hold a key.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        let line =
            1 + text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|byte| *byte == b'\n').count();
        anyhow::anyhow!("{}:{line}: {}", path.display(), error.message())
    })
}

fn write_toml(path: &Path, value: &impl Serialize) -> anyhow::Result<()> {
    write_private(path, toml::to_string(value)?.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
}

/// A name that is safe as one part of a path, and differs for different names.
pub fn file_name(prefix: &str, name: &str) -> String {
    let escape = |byte: u8| {
        if byte.is_ascii_alphanumeric() || byte == b'_' { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    format!("{prefix}-{}", name.bytes().map(escape).collect::<String>())
}

impl Enrolment {
    /// Everything about a cluster, with all secret keys. Those of `earlier` are kept.
    fn whole(
        plant: &Plant,
        project: String,
        nodes: &[String],
        devices: Vec<(String, String)>,
        earlier: Option<Enrolment>,
    ) -> Enrolment {
        let mut earlier = earlier.unwrap_or_default();
        let enrol =
            |members: Vec<(String, String)>, known: &mut BTreeMap<String, SecretKey>| -> (Vec<Voter>, BTreeMap<_, _>) {
                let keyed = |(name, address): (String, String)| {
                    let key = known.remove(&name).unwrap_or_else(SecretKey::generate);
                    (Voter { name: name.clone(), address, key: key.public() }, (name, key))
                };
                members.into_iter().map(keyed).unzip()
            };
        let validators =
            (1..=VALIDATORS.max(nodes.len())).map(|at| format!("validator-{at}")).zip(nodes.iter().cloned().cycle());
        let (validators, validator_keys) = enrol(validators.collect(), &mut earlier.validator_keys);
        let (devices, device_keys) = enrol(devices, &mut earlier.device_keys);
        let nodes = (1..).zip(nodes).map(|(id, address)| Node { id, address: address.clone() }).collect();
        let token = Some(earlier.cluster.token).filter(|token| !token.is_empty()).unwrap_or_else(random_id);
        let cluster = Directory {
            plant: plant.name.clone(),
            project,
            token,
            nodes,
            validators,
            devices,
            generators: BTreeMap::new(),
        };
        Enrolment { node: Some(1), project_file: None, validator_keys, device_keys, cluster }
    }

    /// One process that is the whole cluster. If it `resumes`, the devices that later versions have added stay.
    pub fn alone(
        plant: &Plant,
        project: String,
        address: &str,
        earlier: Option<Enrolment>,
        resumes: bool,
    ) -> Enrolment {
        let added =
            earlier.iter().filter(|_| resumes).flat_map(|earlier| earlier.device_keys.keys()).map(String::as_str);
        let names: BTreeSet<&str> = plant.devices().into_iter().chain(added).collect();
        let devices = names.into_iter().map(|device| (device.to_owned(), address.to_owned())).collect();
        Self::whole(plant, project, &[address.to_owned()], devices, earlier)
    }

    /// The part for the process that listens on `address`.
    fn part(&self, address: &str) -> Enrolment {
        let own = |voters: &[Voter], keys: &BTreeMap<String, SecretKey>| {
            let here = voters.iter().filter(|voter| voter.address == address);
            here.filter_map(|voter| Some((voter.name.clone(), keys.get(&voter.name)?.clone()))).collect()
        };
        let node = self.cluster.nodes.iter().find(|node| node.address == address).map(|node| node.id);
        Enrolment {
            node,
            project_file: node.map(|_| PROJECT_FILE.to_owned()),
            validator_keys: own(&self.cluster.validators, &self.validator_keys),
            device_keys: own(&self.cluster.devices, &self.device_keys),
            cluster: self.cluster.clone(),
        }
    }

    /// Where this member listens when it takes these roles.
    pub fn address(&self, roles: &[Role]) -> anyhow::Result<String> {
        if roles.contains(&Role::Agent) {
            let device = self.cluster.devices.iter().find(|device| self.device_keys.contains_key(&device.name));
            return device
                .map(|device| device.address.clone())
                .context("it is not a device's file; start a node with `serve`");
        }
        let node = self.cluster.nodes.iter().find(|node| Some(node.id) == self.node);
        node.map(|node| node.address.clone()).context("it is not a node's file; start a device with `agent`")
    }

    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        write_toml(path, self)
    }

    pub fn write_client(&self, path: &Path) -> anyhow::Result<()> {
        write_toml(path, &self.cluster.for_client())
    }
}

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

pub fn enrol(arguments: &Enrol) -> anyhow::Result<Outcome> {
    const FREE: &str = "127.0.0.1:0";
    let out = &arguments.out;
    crate::offline::require_empty(out)?;
    let plant = crate::offline::load(&arguments.project)?;
    super::admit(&plant)?;
    let mut devices: Vec<(String, String)> =
        plant.devices().into_iter().map(|name| (name.to_owned(), FREE.to_owned())).collect();
    for given in &arguments.devices {
        let (name, address) =
            given.split_once('=').with_context(|| format!("`{given}` is not of the form NAME=HOST:PORT"))?;
        let device = devices.iter_mut().find(|(own, _)| own.eq_ignore_ascii_case(name));
        device
            .with_context(|| {
                format!("there is no device named {name}; the devices are {}", plant.devices().join(", "))
            })?
            .1 = address.to_owned();
    }
    let mut nodes = if arguments.nodes.is_empty() { vec![FREE.to_owned(); 3] } else { arguments.nodes.clone() };
    let (mut taken, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for address in nodes.iter_mut().chain(devices.iter_mut().map(|(_, address)| address)) {
        *address = settle(address, &mut taken)?;
        ensure!(seen.insert(address.clone()), "{address} is given twice");
    }

    let project = bundle(&plant);
    let mut whole = Enrolment::whole(&plant, hash(&project), &nodes, devices, None);
    whole.cluster.generators = arguments.pool.generators.iter().cloned().collect();
    write_private(&out.join(PROJECT_FILE), &project.encode_to_vec())
        .with_context(|| format!("cannot write to {}", out.display()))?;
    let nodes = whole.cluster.nodes.iter().map(|node| ("serve", format!("node-{}", node.id), &node.address));
    let devices =
        whole.cluster.devices.iter().map(|device| ("agent", file_name("device", &device.name), &device.address));
    for (command, name, address) in nodes.chain(devices) {
        let path = out.join(name + ".toml");
        whole.part(address).write(&path)?;
        say!("waterbear {command} {}   # {address}", path.display());
    }
    whole.write_client(&out.join(CLIENT_FILE))?;
    say!("waterbear status --config {}", out.join(CLIENT_FILE).display());
    Ok(Outcome::Done)
}
