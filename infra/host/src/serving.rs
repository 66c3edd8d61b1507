//! A host on a real socket.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic_reflection::server::Builder;
use waterbear_membership::{Credentials, Peers, Tls, listen, read_toml};
use waterbear_platform::blocking;

use crate::host::{Host, Setup};

const RELOAD: Duration = Duration::from_secs(2);

/// Takes up the key that `rotate` has written.
async fn reload(file: PathBuf, tls: Arc<Tls>, mut known: Credentials) -> anyhow::Result<()> {
    let mut seen = None;
    loop {
        tokio::time::sleep(RELOAD).await;
        let path = file.clone();
        let read = move || {
            let stamp = std::fs::metadata(&path).and_then(|metadata| metadata.modified()).ok();
            (stamp, (stamp != seen).then(|| read_toml::<Credentials>(&path).ok()).flatten())
        };
        let (stamp, read) = blocking(read).await?;
        seen = stamp;
        if let Some(next) =
            read.filter(|credentials| credentials.name == known.name && credentials.certificate != known.certificate)
        {
            match tls.renew(&next) {
                Ok(()) => known = next,
                Err(error) => tracing::warn!("{} is not taken up: {error:#}", file.display()),
            }
        }
    }
}

impl Host {
    /// Opens a host that serves over mutual TLS, with reflection. `file` is where the credentials are from.
    pub fn listen(setup: Setup, file: PathBuf, listener: TcpListener) -> anyhow::Result<Host> {
        let ((peers, tls), credentials) = (Peers::connect(&setup.credentials)?, setup.credentials.clone());
        let reflection = || {
            let builder = Builder::configure().register_encoded_file_descriptor_set(waterbear_proto::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let routes = Routes::new(reflection().build_v1()?).add_service(reflection().build_v1alpha()?);
        let mut host = Host::open(setup, &peers, routes)?;
        host.tasks.spawn(listen(listener, tls.clone(), host.gate.clone()));
        host.tasks.spawn(reload(file, tls, credentials));
        Ok(host)
    }
}
