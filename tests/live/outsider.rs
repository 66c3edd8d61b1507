//! A generator outside the cluster, which offers the same strategies for everything.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_stream::StreamExt;
use tonic::transport::Server;
use tonic::{Request, Response, Status};
use waterbear_membership::Credentials;
use waterbear_proto::generation_server::{Generation, GenerationServer};
use waterbear_proto::strategy::Change;
use waterbear_proto::{GenerateRequest, GenerateResponse, Strategy};

struct Offers(Vec<Change>, watch::Receiver<bool>);

#[tonic::async_trait]
impl Generation for Offers {
    async fn generate(&self, request: Request<GenerateRequest>) -> Result<Response<GenerateResponse>, Status> {
        if request.get_ref().project.is_none() {
            return Err(Status::internal("it must get the project"));
        }
        let _ = self.1.clone().wait_for(|held| !held).await;
        let offer = |(at, change): (usize, &Change)| Strategy {
            change: Some(change.clone()),
            method: format!("offer {at}"),
            robust: true,
            predicted_loss_s: -1.0,
            ..Strategy::default()
        };
        Ok(Response::new(GenerateResponse { strategies: self.0.iter().enumerate().map(offer).collect() }))
    }
}

pub struct Outsider {
    pub address: String,
    held: watch::Sender<bool>,
    _runtime: Runtime,
}

fn acceptor(file: &Path) -> TlsAcceptor {
    let Credentials { certificate, key, .. } = Credentials::read(file).unwrap();
    let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
    #[allow(deprecated, reason = "it takes the provider that the product has chosen")]
    let config = ServerConfig::builder().with_no_client_auth();
    Arc::new(config.with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap()).unwrap()).into()
}

impl Outsider {
    /// Its credentials need be in `file` only when it is called. One that is `held` answers only when it is released.
    pub fn start(file: PathBuf, changes: Vec<Change>, held: bool) -> Outsider {
        let (runtime, (held, receiver)) = (Runtime::new().unwrap(), watch::channel(held));
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let service = GenerationServer::new(Offers(changes, receiver));
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (Ok(mut stream), (mut near, far)) =
                    (acceptor(&file).accept(socket).await, tokio::io::duplex(1 << 16))
                else {
                    continue;
                };
                let connection = tokio_stream::once(Ok::<_, std::io::Error>(far)).chain(tokio_stream::pending());
                tokio::spawn(Server::builder().add_service(service.clone()).serve_with_incoming(connection));
                tokio::spawn(async move { tokio::io::copy_bidirectional(&mut stream, &mut near).await });
            }
        });
        Outsider { address, held, _runtime: runtime }
    }

    pub fn release(&self) {
        self.held.send_replace(false);
    }
}
