//! Where a plant's agents listen, and where the members' files go.

use std::collections::{BTreeSet, HashSet};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::Args;
use waterbear_host::ADMIN;
use waterbear_membership::{Credentials, is_node, prefixed};
use waterbear_plant::Plant;
use waterbear_platform::disk;
use waterbear_proto::Member;

use super::CLIENT_FILE;

pub(super) const FREE: &str = "127.0.0.1:0";
const PROJECT_FILE: &str = "project.pb";

#[derive(Args)]
pub struct Siting {
    /// Where a device's agent listens; otherwise on a free loopback port. Without a name it is a pattern for all the
    /// others, in which {number} counts from 1 and {device} is the name in lower case
    #[arg(long = "device", value_name = "[NAME=]HOST:PORT")]
    devices: Vec<String>,
    /// Where the agent listens of a device that only the plant model has
    #[arg(long, value_name = "HOST:PORT", requires = "model")]
    simulation: Option<String>,
    /// Where the agents reach each other, if that is on another network; {host} is that of the agent's address
    #[arg(long, value_name = "HOST:PORT")]
    field: Option<String>,
    /// Write DIR/HOST/HOST.toml for each member, with HOST the first part of its address
    #[arg(long)]
    pub(super) by_host: bool,
    /// Give the files to this user and group
    #[arg(long, value_name = "UID:GID", value_parser = owner)]
    owner: Option<(u32, u32)>,
}

pub struct Seat {
    pub name: String,
    pub address: String,
    field: Option<String>,
}

fn owner(text: &str) -> Result<(u32, u32), String> {
    let ids = text.split_once(':').and_then(|(user, group)| user.parse().ok().zip(group.parse().ok()));
    ids.ok_or_else(|| "expected two numbers, such as 65532:65532".to_owned())
}

/// Fills in port 0 with a free one. The listener is kept until all are chosen, so that no two are the same.
pub(super) fn settle(address: &str, taken: &mut Vec<TcpListener>) -> anyhow::Result<String> {
    ensure!(!address.contains(['{', '}']), "{address} has a pattern that is not {{number}}, {{device}} or {{host}}");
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

/// The first part of a host's name.
pub(super) fn host_of(address: &str) -> anyhow::Result<&str> {
    let host = address.split(['.', ':']).next().unwrap_or_default();
    let is_name = host.starts_with(|character: char| character.is_ascii_alphabetic())
        && host.chars().all(|character| character.is_ascii_alphanumeric() || character == '-');
    ensure!(is_name, "--by-host needs a host's name in each address, and {address} has none");
    Ok(host)
}

fn filled(pattern: &str, number: usize, device: &str) -> String {
    let plain = device.to_lowercase().replace(|character: char| !character.is_ascii_alphanumeric(), "-");
    pattern.replace("{number}", &number.to_string()).replace("{device}", plain.trim_matches('-'))
}

/// What runs a member with its file, and where that listens.
pub(super) fn announce(member: &Member, file: &Path) {
    let command = match member {
        Member { outside: true, .. } => "# the credentials of a generator:",
        _ if is_node(member) => "waterbear serve",
        _ if !member.devices.is_empty() => "waterbear agent",
        _ if member.name == ADMIN => "waterbear status --config",
        _ => "waterbear console",
    };
    let comment = if member.address.is_empty() { String::new() } else { format!("   # {}", member.address) };
    say!("{command} {}{comment}", file.display());
}

impl Siting {
    /// Nothing that is already there may be overwritten. Each host's folder may be a volume that is mounted already.
    pub fn prepare(&self, out: &Path) -> anyhow::Result<()> {
        match out.read_dir().ok().filter(|_| self.by_host) {
            Some(entries) => {
                let folders: BTreeSet<PathBuf> =
                    entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<_>>()?;
                folders.iter().try_for_each(|folder| crate::offline::require_empty(folder))?
            }
            None => crate::offline::require_empty(out)?,
        }
        Ok(())
    }

    /// Free ports stay `taken` until that is dropped.
    pub fn devices(&self, plant: &Plant, taken: &mut Vec<TcpListener>) -> anyhow::Result<Vec<Seat>> {
        let (named, patterns): (Vec<_>, Vec<_>) = self.devices.iter().partition(|flag| flag.contains('='));
        let named: Vec<(&str, &str)> = named.into_iter().filter_map(|flag| flag.split_once('=')).collect();
        ensure!(patterns.len() <= 1, "only one --device can be without a name; give the others as NAME=HOST:PORT");
        if let Some((name, _)) =
            named.iter().find(|pair| !plant.devices().iter().any(|name| name.eq_ignore_ascii_case(pair.0)))
        {
            bail!("there is no device named {name}; the devices are {}", plant.devices().join(", "));
        }
        let (mut simulation, mut number, mut seats) = (self.simulation.as_deref(), 0, Vec::new());
        for device in plant.devices() {
            let given = named.iter().rfind(|pair| pair.0.eq_ignore_ascii_case(device)).map(|pair| pair.1);
            let pattern = given.or_else(|| simulation.take_if(|_| plant.is_simulated(device))).unwrap_or_else(|| {
                number += 1;
                patterns.first().map_or(FREE, |pattern| pattern)
            });
            ensure!(!self.by_host || pattern != FREE, "--by-host needs a --device with a host's name for {device}");
            let address = settle(&filled(pattern, number, device), taken)?;
            let host = address.rsplit_once(':').map_or("", |parts| parts.0);
            let field = self.field.as_ref().map(|pattern| filled(pattern, number, device).replace("{host}", host));
            ensure!(
                field.as_ref().is_none_or(|endpoint| !endpoint.ends_with(":0")),
                "--field needs the port that the agents listen on"
            );
            let field = field.map(|endpoint| settle(&endpoint, taken));
            seats.push(Seat { name: device.to_owned(), field: field.transpose()?, address });
        }
        self.check(seats.iter().map(|seat| &*seat.address))?;
        let mut fields = HashSet::new();
        for field in seats.iter().flat_map(|seat| &seat.field) {
            ensure!(fields.insert(field), "--field gives {field} to two devices; put {{host}} or {{number}} into it");
        }
        Ok(seats)
    }

    /// No two members may share an address, or a folder.
    pub(super) fn check<'a>(&self, addresses: impl Iterator<Item = &'a str>) -> anyhow::Result<()> {
        let mut seen = HashSet::new();
        for address in addresses {
            let name = if self.by_host { host_of(address)? } else { address };
            ensure!(
                seen.insert(name.to_lowercase()),
                "{name} is given twice{}",
                if self.by_host { ", and --by-host needs a host for each member" } else { "" }
            );
        }
        Ok(())
    }

    fn file(&self, out: &Path, member: &Member) -> anyhow::Result<PathBuf> {
        Ok(match (&*member.name, member.devices.first()) {
            (name, _) if self.by_host && member.address.is_empty() => out.join(name).join(CLIENT_FILE),
            _ if self.by_host => host_of(&member.address).map(|host| out.join(host).join(format!("{host}.toml")))?,
            (ADMIN, _) => out.join(CLIENT_FILE),
            (name, _) if member.outside => out.join(prefixed("generator", name) + ".toml"),
            (_, Some(device)) => out.join(prefixed("device", &device.name) + ".toml"),
            (name, None) => out.join(format!("{name}.toml")),
        })
    }

    /// With its folder.
    fn hand_over(&self, file: &Path) -> std::io::Result<()> {
        match self.owner {
            #[cfg(unix)]
            Some((user, group)) => {
                file.ancestors().take(2).try_for_each(|path| std::os::unix::fs::chown(path, Some(user), Some(group)))
            }
            #[cfg(not(unix))]
            Some(_) => Err(std::io::ErrorKind::Unsupported.into()),
            None => Ok(()),
        }
    }

    /// Writes each member's file, in their order. The nodes of a new repository get its first `project` too.
    pub fn write(
        &self,
        out: &Path,
        seats: &[Seat],
        members: &mut [(Member, Credentials)],
        project: Option<&[u8]>,
    ) -> anyhow::Result<()> {
        let field = |member: &Member| seats.iter().find(|seat| seat.address == member.address)?.field.clone();
        let ways: Vec<(String, String)> =
            members.iter().filter_map(|member| Some((member.0.name.clone(), field(&member.0)?))).collect();
        for (member, credentials) in members {
            let file = self.file(out, member)?;
            let cannot = || format!("cannot write {}", file.display());
            if let Some((bytes, path)) =
                project.filter(|_| member.node != 0).zip(Some(file.with_file_name(PROJECT_FILE)))
            {
                disk::write(&path, bytes).and_then(|()| self.hand_over(&path)).with_context(cannot)?;
                credentials.project_file = Some(PROJECT_FILE.to_owned());
            }
            credentials.via.extend(ways.iter().filter(|_| !member.devices.is_empty()).cloned());
            credentials.write(&file)?;
            self.hand_over(&file).with_context(cannot)?;
            announce(member, &file);
        }
        Ok(())
    }
}
