//! The management protocol's listener, for a stand-alone device and for a plant's agent.

use std::net::TcpListener;
use std::time::Duration;

use anyhow::Context;
use waterbear_controller::Controller;
use waterbear_drivers::Drivers;
use waterbear_management::{Look, ReadOnly, Server, Standalone};
use waterbear_model::read_text;

use waterbear_realtime::Scheduling;

use super::{Safeguard, drivers, interruption};
use crate::arguments::Agent;
use crate::output::Outcome;

/// Faults that may wait to be printed. Any more are counted.
const FAULT_BACKLOG: usize = 64;
/// Keeps a block that fails at every event from flooding the log.
const FAULT_INTERVAL: Duration = Duration::from_millis(20);

pub(super) fn listen(address: &str) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    if !listener.local_addr()?.ip().is_loopback() {
        tell!(
            "warning: {address} can be reached from other machines, and the management protocol has no authentication"
        );
    }
    Ok(listener)
}

/// A device without I/O has nothing to do at its end, and so needs no thread to catch a signal.
fn stop_when_interrupted(drivers: Drivers) {
    let Ok(interrupted) =
        interruption().inspect_err(|error| tell!("warning: a signal will not make outputs safe: {error}"))
    else {
        return;
    };
    tokio::spawn(async move {
        interrupted.await;
        tokio::task::spawn_blocking(move || {
            drivers.stop();
            std::process::exit(0)
        });
    });
}

pub fn standalone(arguments: &Agent) -> anyhow::Result<Outcome> {
    let (faults, reports) = std::sync::mpsc::sync_channel(FAULT_BACKLOG);
    let scheduling = Scheduling { priority: arguments.priority, cpu: arguments.cpu };
    // A setting that the system refuses is an error now, not at the first deployment.
    scheduling.spawn("probe", || {})?;
    let outputs = Safeguard(drivers(&arguments.io, Some(stop_when_interrupted))?);
    let server = Server::new(Standalone::with_folders(&arguments.types, scheduling, faults, outputs.0.clone())?);
    let listener = listen(arguments.mgmt.as_deref().unwrap_or_default())?;
    std::thread::Builder::new().name("faults".to_owned()).spawn(move || {
        for report in reports {
            tell!("fault: {report}");
            std::thread::sleep(FAULT_INTERVAL);
        }
    })?;
    if let Some(file) = &arguments.boot {
        server.boot(&file.to_string_lossy(), &read_text(file)?)?;
    }
    say!("ready: management protocol on {}", listener.local_addr()?);
    server.serve(&listener)?;
    Ok(Outcome::Done)
}

/// Lets engineering tools watch a plant's device until the process ends.
pub(super) fn show(listener: TcpListener, controller: &Controller) -> anyhow::Result<()> {
    let (runtime, native) =
        (tokio::runtime::Handle::current(), controller.target.native().context("it runs no engine")?);
    let look = move |job: Look| drop(runtime.block_on(native.look(|machine, _| job(machine))));
    let server = Server::new(ReadOnly { device: controller.name.clone(), look });
    std::thread::Builder::new().name("management".to_owned()).spawn(move || server.serve(&listener))?;
    Ok(())
}
