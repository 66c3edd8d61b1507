//! Commands that run services and agents.

mod alone;
mod arming;
mod enrolment;
mod management;
mod restore;
mod signals;
mod siting;
mod web;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use prost::Message;
use tokio::net::TcpListener;
use waterbear_catalog::Installation;
use waterbear_drivers::{Drivers, Settings};
use waterbear_host::{Host, Setup};
use waterbear_membership::{ClusterClient, Credentials, find_member, hash, is_node, role_name};
use waterbear_plant::Plant;
use waterbear_platform::{claim_folder, disk};
use waterbear_proto::{MemberRole, Project};

use self::alone::Floor;
pub use self::alone::start_alone;
pub use self::arming::{STILL_ARMING, arms_by_itself, await_arming};
pub use self::enrolment::{Enrol, enrol};
pub use self::management::standalone;
pub use self::restore::restore;
pub use self::signals::interruption;
pub use self::siting::Siting;
pub use self::web::{Doorway, console, health, login, start_metrics};
use crate::arguments::{Io, Member, Up};
use crate::output::Outcome;

/// For so long `up` holds its `ready` line back while fixes are being armed. The plant runs meanwhile.
const ARMING_WAIT: Duration = Duration::from_secs(3);
pub const CLIENT_FILE: &str = "client.toml";

/// What a node can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    Knowledge,
    Generation,
    Validation,
    Reconfiguration,
}

impl From<Role> for MemberRole {
    fn from(role: Role) -> MemberRole {
        match role {
            Role::Knowledge => MemberRole::Knowledge,
            Role::Generation => MemberRole::Generator,
            Role::Validation => MemberRole::Validator,
            Role::Reconfiguration => MemberRole::Manager,
        }
    }
}

/// A member's data folder is beside its file, and named like it. The file of `up` is inside its data folder.
pub fn default_folder(enrolment: &Path) -> PathBuf {
    if enrolment.ends_with(alone::HOST_FILE) {
        return enrolment.with_file_name(".");
    }
    enrolment.with_extension(if enrolment.extension().is_some() { "" } else { "data" })
}

/// In a folder, a member's file is the one that is named after this host.
fn member_file(path: PathBuf) -> anyhow::Result<PathBuf> {
    if !path.is_dir() {
        return Ok(path);
    }
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    let name =
        name.or_else(|| ["HOSTNAME", "COMPUTERNAME"].into_iter().find_map(|variable| std::env::var(variable).ok()));
    let name = name.with_context(|| format!("this host has no name; name a file in {}", path.display()))?;
    let host = name.trim().split('.').next().unwrap_or_default();
    let file = path.join(format!("{host}.toml"));
    ensure!(
        file.exists(),
        "this host is {host}, and there is no {}; name a member's own file, or write such files with --by-host",
        file.display()
    );
    Ok(file)
}

/// Is there once the node of this file has had a log.
pub fn start_mark(enrolment: &Path) -> PathBuf {
    enrolment.with_extension("started")
}

fn claim(data: &Path) -> anyhow::Result<std::fs::File> {
    claim_folder(data).with_context(|| format!("cannot use the data folder {}", data.display()))
}

async fn listen(address: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// Listens on a device's address, even if its network interface does not have that yet. The device then runs its blocks,
/// and is reached once the address is assigned.
async fn listen_early(address: &str) -> anyhow::Result<TcpListener> {
    let refusal = match listen(address).await {
        Err(refusal) => refusal,
        listener => return listener,
    };
    #[cfg(target_os = "linux")]
    if refusal
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::AddrNotAvailable)
    {
        let wanted = tokio::net::lookup_host(address).await?.next().context("the address has gone")?;
        let socket = if wanted.is_ipv4() { tokio::net::TcpSocket::new_v4()? } else { tokio::net::TcpSocket::new_v6()? };
        let options = socket2::SockRef::from(&socket);
        if wanted.is_ipv4() { options.set_freebind_v4(true) } else { options.set_freebind_v6(true) }?;
        socket.set_reuseaddr(true)?;
        socket.bind(wanted).with_context(|| format!("cannot listen on {address}"))?;
        tell!(
            "warning: this machine does not have the address {address} yet; the device runs, and is reached once it does"
        );
        return Ok(socket.listen(1024)?);
    }
    Err(refusal)
}

/// A plant's first version gets no vote, so its monitors are checked here, as validators check those of later ones.
pub fn admit(plant: &Plant) -> anyhow::Result<()> {
    plant.deployable()?;
    let review = waterbear_verify::review_monitors(plant, Default::default());
    match review.verdict {
        waterbear_verify::Verdict::Invalid => anyhow::bail!("{}\n  help: `waterbear verify` shows more", review.reason),
        waterbear_verify::Verdict::Unknown => tell!("warning: a monitor could not be checked: {}", review.reason),
        waterbear_verify::Verdict::Valid => {}
    }
    Ok(())
}

/// However the process ends, short of being killed, its outputs get their safe values.
struct Safeguard(Drivers);

impl Drop for Safeguard {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// With the settings of an I/O file, if one is given.
fn drivers(Io { io }: &Io, on_start: Option<fn(Drivers)>) -> anyhow::Result<Drivers> {
    let settings = io.as_deref().map(Settings::read).transpose().map_err(anyhow::Error::msg)?;
    Ok(Drivers::new(settings.unwrap_or_default(), on_start))
}

pub struct Running {
    host: Host,
    address: SocketAddr,
    _outputs: Safeguard,
    _lock: std::fs::File,
}

impl Running {
    /// For a demonstration: the engine of a device in this process stops for good.
    pub async fn cut_power(&self, device: &str) -> anyhow::Result<()> {
        for engine in self.host.controllers().iter().filter_map(|controller| controller.target.native()) {
            if engine.look(|_, _| ()).await.is_ok_and(|((), version)| version.device == device) {
                engine.cut_power().await?;
            }
        }
        Ok(())
    }

    /// `file` is where the credentials are from.
    async fn start(setup: Setup, file: &Path, lock: std::fs::File, listener: TcpListener) -> anyhow::Result<Running> {
        let (address, enrolled) = (listener.local_addr()?, setup.credentials.project.clone());
        let (keeps, mark) = (setup.roles.contains(&MemberRole::Knowledge), start_mark(file));
        ensure!(
            !keeps || !mark.exists() || setup.data.join("knowledge/log").exists(),
            "this node has run before, but {} does not hold its log; without that it could undo what it has agreed to\n  \
             help: name its folder with --data, `restore` a backup, or `revoke` the node and `invite` it anew",
            setup.data.display()
        );
        let _outputs = Safeguard(setup.drivers.clone());
        let mut host = Host::listen(setup, file.to_owned(), listener)?;
        if keeps && !mark.exists() {
            // The credentials may lie in a folder that is read-only.
            let _ = disk::write(&mark, b"");
        }
        if let Some(current) = host.start().await?.filter(|current| current.project != enrolled) {
            tell!("the plant goes on with version {:.12}, which was applied since its first start", current.project);
        }
        Ok(Running { host, address, _outputs, _lock: lock })
    }

    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> anyhow::Result<Outcome> {
        tokio::select! { () = stop => {}, error = self.host.failure() => return Err(error) }
        drop(self._outputs);
        self.host.stop().await;
        Ok(Outcome::Done)
    }
}

pub async fn up(arguments: Up) -> anyhow::Result<Outcome> {
    let model = arguments.model;
    run_alone(arguments, move |project| crate::offline::load_either(project, model)).await
}

pub async fn observe(arguments: Up) -> anyhow::Result<Outcome> {
    ensure!(!arguments.model, "`observe` runs no block, and so no model; use `up --model`");
    let has_forte = !arguments.forte.is_empty();
    let load = move |project: &Path| {
        let plant = crate::offline::load_to_look_at(project)?;
        ensure!(
            has_forte || plant.signals.iter().any(|signal| signal.source.is_some()),
            "there is nothing to read {} from\n  help: give --forte {}=HOST:PORT, or a [[signal]] with an `id` in the manifest",
            plant.name,
            plant.devices().first().unwrap_or(&"DEVICE")
        );
        Ok(plant)
    };
    run_alone(arguments, load).await
}

/// Runs every service and one agent for each device.
async fn run_alone(
    arguments: Up,
    load: impl FnOnce(&Path) -> anyhow::Result<Plant> + Send + 'static,
) -> anyhow::Result<Outcome> {
    let (mut stop, project) = (std::pin::pin!(interruption()?), arguments.project);
    let load = move || {
        let plant = load(&project)?;
        admit(&plant).map(|()| plant)
    };
    let plant = tokio::select! {
        plant = tokio::task::spawn_blocking(load) => plant??,
        () = &mut stop => return Ok(Outcome::Done),
    };
    let (doorway, metrics) =
        (Doorway::open(arguments.console, arguments.console_url).await?, start_metrics(arguments.metrics).await?);
    let forte = |given: &String| {
        let (device, address) =
            given.split_once('=').with_context(|| format!("`{given}` is not of the form DEVICE=HOST:PORT"))?;
        let known = plant.devices().iter().any(|name| name.eq_ignore_ascii_case(device));
        anyhow::ensure!(known, "there is no device named {device}; the devices are {}", plant.devices().join(", "));
        Ok((device.to_owned(), address.to_owned()))
    };
    let forte = arguments.forte.iter().map(forte).collect::<anyhow::Result<_>>()?;
    let floor = Floor { forte, drivers: drivers(&arguments.io, None)? };
    let address = arguments.listen.to_string();
    let host = tokio::select! {
        host = start_alone(&plant, &arguments.data, &address, arguments.replace, floor, arguments.pool) => host?,
        () = &mut stop => return Ok(Outcome::Done),
    };
    let link = doorway.serve_local(&arguments.data)?;
    let api = ClusterClient::new(&crate::client::connect(&arguments.data.join(CLIENT_FILE))?.1);
    tokio::select! {
        is_armed = await_arming(&api, &plant, &[], ARMING_WAIT) => if !is_armed {
            tell!("{STILL_ARMING}");
        },
        () = &mut stop => return host.run_until(std::future::ready(())).await,
    }
    say!(
        "ready: {} on {}, client configuration in {}",
        plant.name,
        host.address,
        arguments.data.join(CLIENT_FILE).display()
    );
    say!("console: {link}");
    metrics.iter().for_each(|line| say!("{line}"));
    host.run_until(stop).await
}

fn read_project(path: &Path, credentials: &Credentials) -> anyhow::Result<(Project, Installation)> {
    let project = std::fs::read(path).map_err(anyhow::Error::from).and_then(|bytes| Ok(Project::decode(&bytes[..])?));
    let project = project.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(hash(&project) == credentials.project, "{} is not the project that was enrolled", path.display());
    Ok((project, Installation::First))
}

/// The address of a member and the roles that it takes. Without any that are `wanted`, a node takes all of its own.
fn duties(credentials: &Credentials, mut wanted: Vec<MemberRole>) -> anyhow::Result<(String, Vec<MemberRole>)> {
    let roster = credentials.roster()?;
    let member = find_member(&roster, &credentials.name).context("it is a client's file; name it with --config")?;
    if wanted == [MemberRole::Device] {
        ensure!(!is_node(member), "it is not a device's file; start a node with `serve`");
    } else if !is_node(member) {
        bail!("it is not a node's file; start a device with `agent`");
    } else if let Some(role) = wanted.iter().find(|role| !member.roles().any(|held| held == **role)) {
        bail!("{} is not enrolled for the role {}", member.name, role_name(*role));
    } else if wanted.is_empty() {
        wanted.extend(member.roles());
    }
    Ok((member.address.clone(), wanted))
}

/// `management` is the address at which an agent shows itself to engineering tools, and `forte` has those of the FORTE
/// devices which it controls or observes. One without a name is its own.
pub async fn serve(
    member: Member,
    roles: Vec<MemberRole>,
    management: Option<String>,
    forte: Vec<String>,
    io: Io,
) -> anyhow::Result<Outcome> {
    let (stop, file) = (interruption()?, &member_file(member.enrolment)?);
    let credentials = Credentials::read(file)?;
    let (address, roles) =
        duties(&credentials, roles).with_context(|| format!("{} does not fit this command", file.display()))?;
    let project = credentials.project_file.as_ref().map(|name| read_project(&file.with_file_name(name), &credentials));
    let (project, data) = (project.transpose()?, member.data.unwrap_or_else(|| default_folder(file)));
    let lock = claim(&data)?;
    let address = member.listen.map_or(address, |given| given.to_string());
    let listener = if roles == [MemberRole::Device] { listen_early(&address).await? } else { listen(&address).await? };
    let metrics = start_metrics(member.metrics).await?;
    let management = management.as_deref().map(management::listen).transpose()?;
    let named = |given: &String| {
        let (device, address) =
            given.split_once('=').or_else(|| Some((credentials.device_keys.keys().next()?, given)))?;
        Some((device.to_owned(), address.to_owned()))
    };
    let (plant, forte) = (credentials.plant.clone(), forte.iter().filter_map(named).collect());
    let setup = Setup { project, forte, drivers: drivers(&io, None)?, ..Setup::new(credentials, roles, data) };
    tokio::pin!(stop);
    let running = tokio::select! {
        running = Running::start(setup, file, lock, listener) => running?,
        () = &mut stop => return Ok(Outcome::Done),
    };
    if let Some((listener, controller)) = management.zip(running.host.controllers().first()) {
        management::show(listener, controller)?;
    }
    say!("ready: {plant} on {}", running.address);
    metrics.iter().for_each(|line| say!("{line}"));
    running.run_until(stop).await
}
