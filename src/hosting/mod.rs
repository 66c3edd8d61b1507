//! Commands that run services and agents.

mod agents;
mod enrolment;
mod host;
mod management;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Context;
use prost::Message;
use tokio::net::TcpListener;
use waterbear_cluster::{Directory, Installation, bundle, claim_folder, hash};
use waterbear_proto::Project;
use waterbear_reconfigure::Plant;

use self::enrolment::Enrolment;
pub use self::enrolment::{CLIENT_FILE, enrol, read_toml};
use self::host::Setup;
pub use self::host::{Host, Role, interruption};
pub use self::management::standalone;
use crate::arguments::{Member, Pool, Up};
use crate::output::Outcome;

/// Where `up` keeps its keys.
const ENROLMENT_FILE: &str = "enrolment.toml";

fn claim(data: &Path) -> anyhow::Result<std::fs::File> {
    claim_folder(data).with_context(|| format!("cannot use the data folder {}", data.display()))
}

async fn listen(address: &str) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    if !listener.local_addr()?.ip().is_loopback() {
        tell!("warning: {address} can be reached from other machines, and traffic to it is not encrypted");
    }
    Ok(listener)
}

/// A plant's first version gets no vote, so its monitors are checked here, as validators check those of later ones.
fn admit(plant: &Plant) -> anyhow::Result<()> {
    plant.deployable()?;
    let review = waterbear_verify::review_monitors(plant, Default::default());
    match review.verdict {
        waterbear_verify::Verdict::Invalid => anyhow::bail!("{}\n  help: `waterbear verify` shows more", review.reason),
        waterbear_verify::Verdict::Unknown => tell!("warning: a monitor could not be checked: {}", review.reason),
        waterbear_verify::Verdict::Valid => {}
    }
    Ok(())
}

/// Starts every role for a plant in this process, and writes the client's file.
pub async fn start_alone(
    plant: &Plant,
    data: &Path,
    address: &str,
    replace: bool,
    forte: BTreeMap<String, String>,
    pool: Pool,
) -> anyhow::Result<Host> {
    admit(plant)?;
    let (lock, listener, project) = (claim(data)?, listen(address).await?, bundle(plant));
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            std::net::Ipv4Addr::LOCALHOST.into()
        } else {
            std::net::Ipv6Addr::LOCALHOST.into()
        });
    }
    let file = data.join(ENROLMENT_FILE);
    let earlier: Option<Enrolment> = file.exists().then(|| read_toml(&file)).transpose()?;
    // The project that it was last started with does not undo what has been applied since.
    let installation = match earlier.as_ref().is_some_and(|earlier| earlier.cluster.project == hash(&project)) {
        _ if replace => Installation::Forced,
        true => Installation::First,
        false => Installation::Careful,
    };
    let mut enrolment = Enrolment::alone(
        plant,
        hash(&project),
        &address.to_string(),
        earlier.clone(),
        installation == Installation::First,
    );
    enrolment.cluster.generators = pool.generators.into_iter().collect();
    // The keys are kept at once, but the project only when it has been installed.
    let project_before = earlier.map(|earlier| earlier.cluster.project).unwrap_or_default();
    Enrolment { cluster: Directory { project: project_before, ..enrolment.cluster.clone() }, ..enrolment.clone() }
        .write(&file)?;
    let setup = Setup {
        roles: &Role::ALL,
        data,
        project: Some((project, installation)),
        forte,
        enrolment_file: Some(file.clone()),
    };
    let host = Host::start(&enrolment, setup, lock, listener).await.map_err(|error| {
        match error.downcast_ref::<tonic::Status>().filter(|status| status.code() == tonic::Code::FailedPrecondition) {
            Some(status) => anyhow::anyhow!(
                "{}\n  help: add --replace to start this version without them, or use another --data folder",
                status.message()
            ),
            None => error,
        }
    })?;
    enrolment.write(&file)?;
    enrolment.write_client(&data.join(CLIENT_FILE))?;
    Ok(host)
}

pub async fn up(arguments: Up) -> anyhow::Result<Outcome> {
    let stop = interruption()?;
    if arguments.console.is_some() {
        tell!("warning: this version has no console, so --console has no effect");
    }
    let plant = crate::offline::load(&arguments.project)?;
    let forte = |given: &String| {
        let (device, address) =
            given.split_once('=').with_context(|| format!("`{given}` is not of the form DEVICE=HOST:PORT"))?;
        let known = plant.devices().iter().any(|own| own.eq_ignore_ascii_case(device));
        anyhow::ensure!(known, "there is no device named {device}; the devices are {}", plant.devices().join(", "));
        Ok((device.to_owned(), address.to_owned()))
    };
    let forte = arguments.forte.iter().map(forte).collect::<anyhow::Result<_>>()?;
    let host =
        start_alone(&plant, &arguments.data, &arguments.listen.to_string(), arguments.replace, forte, arguments.pool)
            .await?;
    say!(
        "ready: {} on {}, client configuration in {}",
        plant.name,
        host.address,
        arguments.data.join(CLIENT_FILE).display()
    );
    host.run_until(stop).await
}

/// `management` is the address at which an agent shows itself to engineering tools, and `forte` that of the FORTE device
/// which it controls.
pub async fn serve(
    member: Member,
    roles: &[Role],
    management: Option<String>,
    forte: Option<String>,
) -> anyhow::Result<Outcome> {
    let stop = interruption()?;
    let enrolment: Enrolment = read_toml(&member.enrolment)?;
    let address = enrolment
        .address(roles)
        .with_context(|| format!("{} does not fit this command", member.enrolment.display()))?;
    let read_project = |name: &String| {
        let path = member.enrolment.with_file_name(name);
        let project =
            std::fs::read(&path).map_err(anyhow::Error::from).and_then(|bytes| Ok(Project::decode(&bytes[..])?));
        let project = project.with_context(|| format!("cannot read {}", path.display()))?;
        anyhow::ensure!(
            hash(&project) == enrolment.cluster.project,
            "{} is not the project that was enrolled",
            path.display()
        );
        Ok((project, Installation::First))
    };
    let project = enrolment.project_file.as_ref().map(read_project).transpose()?;
    let data = member.data.unwrap_or_else(|| member.enrolment.with_extension(""));
    let (lock, listener) = (claim(&data)?, listen(&member.listen.map_or(address, |own| own.to_string())).await?);
    let management = management.as_deref().map(management::listen).transpose()?;
    let forte = enrolment.device_keys.keys().cloned().zip(forte).collect();
    let setup = Setup { roles, data: &data, project, forte, enrolment_file: None };
    tokio::pin!(stop);
    let host = tokio::select! {
        host = Host::start(&enrolment, setup, lock, listener) => host?,
        () = &mut stop => return Ok(Outcome::Done),
    };
    if let Some((listener, controller)) = management.zip(host.controllers.first()) {
        management::show(listener, controller)?;
    }
    say!("ready: {} on {}", enrolment.cluster.plant, host.address);
    host.run_until(stop).await
}
