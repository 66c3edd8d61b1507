//! A device's I/O file: how it proves itself to brokers and servers, and whom it trusts.
//!
//! The file only says where secrets are. They are read at each connection, so they can be changed while the device
//! runs.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;
use waterbear_field::Broker;
use waterbear_field::opcua::Endpoint;
use waterbear_model::read_text;

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Access {
    username: Option<String>,
    password_file: Option<PathBuf>,
    password_env: Option<String>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    /// Authorities for MQTT, and the peers' own certificates for OPC UA.
    pub(crate) trust: Vec<PathBuf>,
    /// The application URI in an OPC UA certificate.
    pub(crate) uri: Option<String>,
    pub(crate) listen: Option<SocketAddr>,
    /// The host that the OPC UA server tells its clients to connect to.
    pub(crate) host: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    peer: BTreeMap<Spanned<String>, Access>,
    opcua_server: Option<Spanned<Access>>,
}

/// A device's I/O file: how it proves itself to each broker and server, and whom it trusts, by the names of peers.
#[derive(Default)]
pub struct Settings(BTreeMap<String, Access>);

impl Access {
    #[cfg(any(feature = "mqtt", feature = "opcua"))]
    pub(crate) fn identity(&self) -> Option<(&Path, &Path)> {
        self.certificate.as_deref().zip(self.key.as_deref())
    }

    pub(crate) fn login(&self) -> Result<Option<(String, String)>, String> {
        let password = match (&self.password_file, &self.password_env) {
            (Some(file), _) => {
                read_text(file).map_err(|problem| problem.message)?.trim_end_matches(['\r', '\n']).to_owned()
            }
            (_, Some(name)) => std::env::var(name).map_err(|_| "the variable that `password_env` names is not set")?,
            _ => String::new(),
        };
        Ok(self.username.clone().map(|user| (user, password)))
    }

    /// Paths count from the file's folder.
    fn checked(mut self, peer: &str, folder: &Path) -> Result<Access, String> {
        let files = [&mut self.password_file, &mut self.certificate, &mut self.key].into_iter().flatten();
        for path in files.chain(&mut self.trust) {
            *path = std::path::absolute(folder.join(&path)).map_err(|error| error.to_string())?;
            std::fs::File::open(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        }
        let (opcua, passwords) = (
            peer.starts_with("opc"),
            usize::from(self.password_file.is_some()) + usize::from(self.password_env.is_some()),
        );
        let flaws = [
            (passwords > 1, "give `password_file` or `password_env`, not both"),
            (passwords > 0 && self.username.is_none(), "a password needs a `username`"),
            (
                opcua && passwords == 0 && self.username.is_some(),
                "a `username` needs `password_file` or `password_env`",
            ),
            (self.certificate.is_some() != self.key.is_some(), "`certificate` and `key` go together"),
            (opcua && self.key.is_some() == self.trust.is_empty(), "`certificate`, `key` and `trust` go together"),
            (
                peer.starts_with("mqtt:") && (self.key.is_some() || !self.trust.is_empty()),
                "certificates need a broker at ssl://",
            ),
            (self.listen.is_some() && peer != SERVER, "`listen` is for [opcua_server]"),
            (self.host.is_some() && peer != SERVER, "`host` is for [opcua_server]"),
            (self.uri.is_some() && !opcua, "`uri` is for OPC UA"),
        ];
        flaws.iter().find(|flaw| flaw.0).map_or(Ok(()), |flaw| Err(flaw.1))?;
        self.login().map(|_| self)
    }
}

/// The name of the device's own OPC UA server, as a peer and as a table.
pub(crate) const SERVER: &str = "opcua_server";

impl Settings {
    /// Reads and checks an I/O file. No message quotes the file, where someone may have written a password.
    pub fn read(path: &Path) -> Result<Settings, String> {
        let text = read_text(path).map_err(|problem| problem.message)?;
        let problem = |offset: usize, message: &str| {
            format!(
                "{}:{}: {message}",
                path.display(),
                1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
            )
        };
        let file: File = toml::from_str(&text).map_err(|error| {
            let message = match error.message() {
                text if text.starts_with("unknown field `password`") => {
                    "a password does not belong here; use `password_file` or `password_env`"
                }
                text if text.starts_with("invalid type") => text.rsplit_once(", ").map_or("", |parts| parts.1),
                text => &text.replace("unknown field", "unknown key"),
            };
            problem(error.span().map_or(0, |span| span.start), message)
        })?;
        let name = |url: &str| match url.starts_with("opc.") {
            true => Endpoint::parse(url).map(|endpoint| endpoint.to_string()),
            false => Broker::parse(url).map(|broker| broker.to_string()),
        };
        let peers = file.peer.into_iter().map(|(url, access)| (url.span().start, name(url.get_ref()), access));
        let server = file.opcua_server.map(|access| (access.span().start, Ok(SERVER.to_owned()), access.into_inner()));
        let mut settings = Settings::default();
        for (offset, name, access) in peers.chain(server) {
            let checked = name.and_then(|name| Ok((access.checked(&name, path.parent().unwrap_or(path))?, name)));
            let (access, name) = checked.map_err(|cause| problem(offset, &cause))?;
            if settings.0.insert(name.clone(), access).is_some() {
                return Err(problem(offset, &format!("{name} is there twice")));
            }
        }
        Ok(settings)
    }

    #[cfg(any(feature = "mqtt", feature = "opcua"))]
    pub(crate) fn access(&self, peer: &str) -> Access {
        self.0.get(peer).cloned().unwrap_or_default()
    }
}
