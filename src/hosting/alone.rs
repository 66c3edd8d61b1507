//! One process that is the whole cluster. It makes its own authority, and keeps every member's file in its data folder.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use tokio::net::TcpListener;
use waterbear_catalog::{Installation, bundle};
use waterbear_drivers::Drivers;
use waterbear_host::{ADMIN, Amendment, Founding, NODE_ROLES, Setup, certify};
use waterbear_membership::{
    Authority, Credentials, SecretKey, TlsKey, elector, find_member, hash, key_id, prefixed, put_member, read_toml,
    set_keys,
};
use waterbear_plant::Plant;
use waterbear_proto::{Member, MemberRole, Roster};

use super::{CLIENT_FILE, Running, claim, listen};
use crate::arguments::Pool;

pub(super) const HOST_FILE: &str = "enrolment.toml";

pub(super) fn reachable(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address.to_string()
}

/// Port 0 is the port of the last start if that is free, so that the members which have joined find it again.
async fn listen_again(address: &str, data: &Path) -> anyhow::Result<TcpListener> {
    let last = read_toml::<Credentials>(&data.join(CLIENT_FILE))
        .ok()
        .and_then(|credentials| credentials.nodes.first()?.parse::<SocketAddr>().ok());
    match address.strip_suffix(":0").zip(last) {
        Some((host, last)) if let Ok(listener) = listen(&format!("{host}:{}", last.port())).await => Ok(listener),
        _ => listen(address).await,
    }
}

/// It keeps the owner's key itself, so that it can make the client's file again.
fn found(plant: &Plant, address: &str) -> anyhow::Result<Credentials> {
    let mut founding = Founding::new(&plant.name, "");
    founding.node(address, &[&NODE_ROLES[..], &[MemberRole::Device]].concat());
    let mut members = founding.finish_with_authority()?;
    let (owner_key, (_, mut host)) = (members.pop().and_then(|admin| admin.1.owner_key), members.remove(0));
    host.owner_key = owner_key;
    Ok(host)
}

/// Gives a member the key that is in `file`, or a new one if that is not a file of this cluster's. Also gives
/// whether the key is new.
fn equip(host: &Credentials, address: &str, mut member: Member, file: &Path) -> anyhow::Result<(Member, bool)> {
    let kept =
        file.exists().then(|| Credentials::read(file)).transpose()?.filter(|kept| kept.authority == host.authority);
    let mut credentials = kept.unwrap_or_default();
    (credentials.plant, credentials.name, credentials.nodes) =
        (host.plant.clone(), member.name.clone(), vec![address.to_owned()]);
    let new = credentials.key.is_empty();
    if new {
        credentials.authority = host.authority.clone();
        credentials.owner_key = host.owner_key.clone().filter(|_| !member.outside);
        certify(&Authority(TlsKey::from_pem(&host.authority_key)?), &mut member, &mut credentials)?;
    }
    credentials.write(file)?;
    let keys = vec![key_id(TlsKey::from_pem(&credentials.key)?.public())];
    Ok((Member { keys, plant: host.plant.clone(), ..member }, new))
}

/// Brings the roster in line with the address, the devices and the files of this start. A revoked key stays revoked.
fn amendment(host: &Credentials, address: &str, data: &Path, pool: &Pool) -> anyhow::Result<Amendment> {
    let generator_file = |name: &str| data.join(prefixed("generator", name) + ".toml");
    let member =
        |name: &str, role: MemberRole| Member { name: name.to_owned(), roles: vec![role.into()], ..Member::default() };
    let mut members = vec![equip(host, address, member(ADMIN, MemberRole::Admin), &data.join(CLIENT_FILE))?];
    for (name, listens) in pool.listed() {
        let generator = Member { address: listens, outside: true, ..member(&name, MemberRole::Generator) };
        members.push(equip(host, address, generator, &generator_file(&name))?);
    }
    let devices: Vec<_> = host.device_keys.iter().map(|(name, key)| elector(name, &host.name, &key.public())).collect();
    let (name, plant, address, data) = (host.name.clone(), host.plant.clone(), address.to_owned(), data.to_owned());
    Ok(Box::new(move |roster: &mut Roster| {
        for entry in roster.members.iter_mut().filter(|entry| entry.outside) {
            // A generator that has joined with a token has no file here, and stays.
            let listed = members.iter().find(|listed| listed.0.name == entry.name);
            match (listed, data.join(prefixed("generator", &entry.name) + ".toml")) {
                (Some((listed, _)), _) => (entry.address, entry.plant) = (listed.address.clone(), listed.plant.clone()),
                (None, file) if file.exists() => {
                    set_keys(entry, Vec::new());
                    let _ = std::fs::remove_file(file);
                }
                _ => {}
            }
        }
        for entry in roster.members.iter_mut().filter(|entry| entry.name == name) {
            (entry.address, entry.plant, entry.devices) = (address.clone(), plant.clone(), devices.clone());
        }
        for (member, new) in &members {
            if *new || roster.version == 1 || find_member(roster, &member.name).is_none() {
                put_member(roster, member.clone());
            }
        }
    }))
}

/// What the devices are connected to.
#[derive(Default)]
pub struct Floor {
    /// The management address of each that runs FORTE.
    pub forte: BTreeMap<String, String>,
    pub drivers: Drivers,
}

/// Starts every role in this process for a plant that has been admitted, and writes the client's file.
pub async fn start_alone(
    plant: &Plant,
    data: &Path,
    address: &str,
    replace: bool,
    Floor { forte, drivers }: Floor,
    pool: Pool,
) -> anyhow::Result<Running> {
    let (lock, listener, project, file) =
        (claim(data)?, listen_again(address, data).await?, bundle(plant), data.join(HOST_FILE));
    let (name, address) = (hash(&project), reachable(listener.local_addr()?));
    let mut host = if file.exists() { Credentials::read(&file)? } else { found(plant, &address)? };
    // The project that it was last started with does not undo what has been applied since.
    let installation = match host.project == name {
        _ if replace => Installation::Forced,
        true => Installation::First,
        false => Installation::Careful,
    };
    for device in plant.devices() {
        host.device_keys.entry(device.to_owned()).or_insert_with(SecretKey::generate);
    }
    // The keys are kept at once, but the project only when it has been installed.
    host.write(&file)?;
    host.device_keys.retain(|device, _| installation == Installation::First || plant.devices().contains(&&**device));
    (host.plant, host.project) = (plant.name.clone(), name.clone());
    let setup = Setup {
        project: Some((project, installation)),
        forte,
        drivers,
        alone: Some((file.clone(), amendment(&host, &address, data, &pool)?)),
        ..Setup::new(host.clone(), [&NODE_ROLES[..], &[MemberRole::Device]].concat(), data.to_owned())
    };
    let running = Running::start(setup, &file, lock, listener).await.map_err(|error| {
        match error.downcast_ref::<tonic::Status>().filter(|status| status.code() == tonic::Code::FailedPrecondition) {
            Some(status) => anyhow::anyhow!(
                "{}\n  help: add --replace to start this version without them, or use another --data folder",
                status.message()
            ),
            None => error,
        }
    })?;
    host.write(&file)?;
    Ok(running)
}
