//! Mutual TLS 1.3 between members.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Context as _;
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{AlertDescription, CertificateError, ClientConfig, CommonState, RootCertStore, ServerConfig};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::Endpoint;
use tower::ServiceExt;
use waterbear_proto::Member;

use crate::authority::{MEMBER_NAME, NODE_NAME, info_id};
use crate::credentials::Credentials;
use crate::directory::View;
use crate::link::{Link, Network};
use crate::roster::is_node;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A peer that is silent for this long, and then does not answer a ping within as long again, is given up.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Configs {
    client: Arc<ClientConfig>,
    /// Absent without a certificate.
    server: Option<Arc<ServerConfig>>,
}

impl Configs {
    /// Sessions are not resumed, so that each connection shows its certificates.
    fn new(credentials: &Credentials) -> anyhow::Result<Configs> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but keeps the executable small")]
        let (provider, mut roots) = (Arc::new(rustls::crypto::ring::default_provider()), RootCertStore::empty());
        let certificate = |text: &str| CertificateDer::from_pem_slice(text.as_bytes()).ok();
        let authority = certificate(&credentials.authority).and_then(|authority| roots.add(authority).ok());
        authority.context("its authority is not a certificate in PEM")?;
        let roots = Arc::new(roots);
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone());
        let (mut client, server) = if credentials.certificate.is_empty() {
            (client.with_no_client_auth(), None)
        } else {
            let chain = vec![certificate(&credentials.certificate).context("its certificate is not in PEM")?];
            let key =
                PrivateKeyDer::from_pem_slice(credentials.key.as_bytes()).ok().context("its key is not in PEM")?;
            let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
            // The gate lets a caller without a certificate do nothing but join and check health.
            let mut server = ServerConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(verifier.allow_unauthenticated().build()?)
                .with_single_cert(chain.clone(), key.clone_key())
                .ok()
                .context("its key does not belong to its certificate")?;
            (server.alpn_protocols, server.send_tls13_tickets) = (vec![b"h2".to_vec()], 0);
            (client.with_client_auth_cert(chain, key)?, Some(Arc::new(server)))
        };
        (client.alpn_protocols, client.resumption) = (vec![b"h2".to_vec()], rustls::client::Resumption::disabled());
        Ok(Configs { client: Arc::new(client), server })
    }
}

pub(crate) fn peer_key(connection: &CommonState) -> Option<String> {
    let certificate = ParsedCertificate::try_from(connection.peer_certificates()?.first()?).ok()?;
    Some(info_id(&certificate.subject_public_key_info()))
}

/// The same in a user's words.
fn explained(error: io::Error) -> io::Error {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    io::Error::other(match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature)) => {
            "its certificate is from another authority than these credentials trust"
        }
        Some(InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        )) => "its certificate is not a node's",
        Some(AlertReceived(AlertDescription::UnknownCA | AlertDescription::DecryptError)) => {
            "it refuses this certificate, which is from another authority"
        }
        Some(rustls::Error::InvalidMessage(_)) => "it does not speak TLS",
        _ => return error,
    })
}

/// A connection that breaks as soon as its peer's key has left the roster.
pub(crate) struct Guarded<S> {
    stream: S,
    key: Option<String>,
    views: watch::Receiver<Arc<View>>,
    listed: bool,
}

impl<S: Unpin> Guarded<S> {
    pub(crate) fn new(stream: S, key: Option<String>, mut views: watch::Receiver<Arc<View>>) -> Guarded<S> {
        views.mark_changed();
        Guarded { stream, key, views, listed: false }
    }

    fn checked(&mut self) -> io::Result<Pin<&mut S>> {
        if let Some(key) = self.key.as_ref().filter(|_| self.views.has_changed().unwrap_or(false)) {
            let listed = self.views.borrow_and_update().holder(key).is_some();
            if self.listed && !listed {
                self.views.mark_changed();
                return Err(io::Error::other("its key has been withdrawn"));
            }
            self.listed = listed;
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Guarded<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.get_mut().checked()?.poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Guarded<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.get_mut().checked()?.poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().checked()?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(context)
    }
}

#[derive(Clone)]
struct Dialler {
    configs: Arc<RwLock<Configs>>,
    views: watch::Receiver<Arc<View>>,
}

impl Dialler {
    fn configs(&self) -> Configs {
        self.configs.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// A member expects the very key that the roster has for `name`. A client expects any node's certificate.
    async fn dial(&self, name: &str, address: &str) -> io::Result<Guarded<TlsStream<TcpStream>>> {
        let (socket, pinned) = (TcpStream::connect(address).await?, self.views.borrow().roster.version != 0);
        socket.set_nodelay(true)?;
        let server = ServerName::try_from(if pinned { MEMBER_NAME } else { NODE_NAME }).map_err(io::Error::other)?;
        let mut stream = TlsConnector::from(self.configs().client).connect(server, socket).await.map_err(explained)?;
        let key = peer_key(stream.get_ref().1);
        if pinned
            && key.as_ref().is_none_or(|key| self.views.borrow().holder(key).is_none_or(|holder| holder.name != name))
        {
            return Err(io::Error::other(format!("its key is not the one that the roster has for {name}")));
        }
        // A server judges the client's certificate only now, and otherwise speaks first.
        stream.fill_buf().await.map_err(explained)?;
        Ok(Guarded::new(stream, key, self.views.clone()))
    }
}

/// One member's connections over mutual TLS.
pub struct Tls {
    dialler: Dialler,
    via: BTreeMap<String, String>,
    /// Each with its address, by the member's name.
    links: Mutex<HashMap<String, (String, Link)>>,
}

impl Tls {
    pub(crate) fn new(credentials: &Credentials, views: watch::Receiver<Arc<View>>) -> anyhow::Result<Tls> {
        let dialler = Dialler { configs: Arc::new(RwLock::new(Configs::new(credentials)?)), views };
        Ok(Tls { dialler, via: credentials.via.clone(), links: Mutex::default() })
    }

    /// Uses another key and certificate for the connections that are made from now on.
    pub fn renew(&self, credentials: &Credentials) -> anyhow::Result<()> {
        let configs = Configs::new(credentials)?;
        *self.dialler.configs.write().unwrap_or_else(PoisonError::into_inner) = configs;
        self.links.lock().unwrap_or_else(PoisonError::into_inner).clear();
        Ok(())
    }

    /// Returns the id of the key that is shown at an address, if a member answers there.
    pub async fn key_at(&self, address: &str) -> Option<String> {
        let (connector, server) =
            (TlsConnector::from(self.dialler.configs().client), ServerName::try_from(MEMBER_NAME).ok()?);
        let connect = async { connector.connect(server, TcpStream::connect(address).await?).await };
        peer_key(tokio::time::timeout(CONNECT_TIMEOUT, connect).await.ok()?.ok()?.get_ref().1)
    }

    pub(crate) fn acceptor(&self) -> Option<TlsAcceptor> {
        self.dialler.configs().server.map(TlsAcceptor::from)
    }

    fn open(&self, member: &Member, address: &str) -> Link {
        // A fleet's devices ping the nodes less often, since there are so many. Each of their calls has its own time limit.
        let is_one_of_many = is_node(member) && !self.dialler.views.borrow().roster.excerpt_for.is_empty();
        let (name, interval) = (&member.name, if is_one_of_many { 3 * KEEP_ALIVE } else { KEEP_ALIVE });
        let target = Arc::new((self.dialler.clone(), name.to_owned(), address.to_owned()));
        let connect = move |_| {
            let target = target.clone();
            async move { target.0.dial(&target.1, &target.2).await.map(TokioIo::new) }
        };
        let channel = Endpoint::from_static("http://waterbear")
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(interval)
            .keep_alive_timeout(KEEP_ALIVE)
            .connect_with_connector_lazy(tower::service_fn(connect));
        Link::new(move |request| {
            let reply = channel.clone().oneshot(request);
            Box::pin(async { Ok(reply.await?) })
        })
    }
}

impl Network for Tls {
    fn link(&self, member: &Member) -> Link {
        let address = self.via.get(&member.name).or_else(|| self.via.get(&member.address)).unwrap_or(&member.address);
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        if links.get(&member.name).is_none_or(|(known, _)| known != address) {
            links.insert(member.name.clone(), (address.clone(), self.open(member, address)));
        }
        links[&member.name].1.clone()
    }
}
