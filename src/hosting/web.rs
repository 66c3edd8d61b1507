//! The console and the metrics endpoint, beside a process's roles or alone.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use waterbear_console::{Console, serve_metrics, sign_in_link};
use waterbear_membership::Credentials;
use waterbear_platform::disk;

use super::alone::reachable;
use super::{CLIENT_FILE, interruption, listen};
use crate::arguments::{self, Metrics};
use crate::output::Outcome;

/// Beside the client's file that `up` writes. It holds the console's address.
const ADDRESS_FILE: &str = "console.url";
const PROBE_LIMIT: Duration = Duration::from_secs(2);

/// Before any role starts. Gives what to tell the user.
pub async fn start_metrics(Metrics { metrics }: Metrics) -> anyhow::Result<Option<String>> {
    let Some(address) = metrics else { return Ok(None) };
    let listener = listen(&address.to_string()).await?;
    let line = format!("metrics: http://{}/metrics", reachable(listener.local_addr()?));
    waterbear_telemetry::metrics::want();
    tokio::spawn(serve_metrics(listener));
    Ok(Some(line))
}

pub fn health(address: SocketAddr) -> anyhow::Result<Outcome> {
    let ask = || {
        let (mut stream, mut line) = (TcpStream::connect_timeout(&address, PROBE_LIMIT)?, [0; 12]);
        stream.set_read_timeout(Some(PROBE_LIMIT))?;
        stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: waterbear\r\nConnection: close\r\n\r\n")?;
        stream.read_exact(&mut line).map(|()| line)
    };
    let line = ask().with_context(|| format!("nothing answers on {address}; a process serves that with --metrics"))?;
    anyhow::ensure!(line.ends_with(b" 200"), "it is not ready");
    say!("ready");
    Ok(Outcome::Done)
}

/// A console's socket, which is taken first so that a mistake shows before a plant has started.
pub struct Doorway {
    listener: TcpListener,
    url: String,
}

impl Doorway {
    pub async fn open(address: SocketAddr, url: Option<String>) -> anyhow::Result<Doorway> {
        let listener = listen(&address.to_string()).await?;
        let url = url.unwrap_or(format!("http://{}", reachable(listener.local_addr()?)));
        sign_in_link(&url, &[])?;
        if !address.ip().is_loopback() && !url.starts_with("https:") {
            tell!("warning: the console speaks plain HTTP; beyond this machine, put a proxy with TLS in front of it");
        }
        Ok(Doorway { listener, url })
    }

    /// Gives a link that signs the members of these files in.
    fn serve(self, files: &[PathBuf]) -> anyhow::Result<String> {
        let members =
            files.iter().map(|file| Ok(crate::client::connect(file)?.0)).collect::<anyhow::Result<Vec<_>>>()?;
        tokio::spawn(Console::open(files, &self.url)?.serve(self.listener));
        sign_in_link(&self.url, &members)
    }

    /// The same for the plant of a process that is the whole cluster.
    pub fn serve_local(self, data: &Path) -> anyhow::Result<String> {
        // On a full disk, `login` needs the address given.
        let _ = disk::write(&data.join(ADDRESS_FILE), self.url.as_bytes());
        self.serve(&[data.join(CLIENT_FILE)])
    }
}

pub async fn console(arguments: arguments::Console, config: PathBuf) -> anyhow::Result<Outcome> {
    let (stop, doorway) = (interruption()?, Doorway::open(arguments.listen, arguments.url).await?);
    let (url, files) = (doorway.url.clone(), if arguments.plants.is_empty() { vec![config] } else { arguments.plants });
    let (link, metrics) = (doorway.serve(&files)?, start_metrics(arguments.metrics).await?);
    waterbear_telemetry::metrics::set_ready(true);
    say!("ready: the console is at {url}");
    if !arguments.no_link {
        say!("console: {link}");
    }
    metrics.iter().for_each(|line| say!("{line}"));
    stop.await;
    Ok(Outcome::Done)
}

pub fn login(config: &Path, console: Option<String>) -> anyhow::Result<Outcome> {
    let credentials = Credentials::read(config)?;
    let console = console.or_else(|| std::fs::read_to_string(config.with_file_name(ADDRESS_FILE)).ok());
    let console = console.context("name the console, as in `waterbear login http://127.0.0.1:8080`")?;
    say!("{}", sign_in_link(console.trim(), &[credentials])?);
    Ok(Outcome::Done)
}
