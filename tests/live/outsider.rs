//! A generator outside the cluster, which offers the same strategies for everything.

use tokio::runtime::Runtime;
use tokio::sync::watch;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use waterbear_proto::generation_server::{Generation, GenerationServer};
use waterbear_proto::strategy::Change;
use waterbear_proto::{GenerateRequest, GenerateResponse, Strategy};

struct Offers(Vec<Change>, watch::Receiver<bool>);

#[tonic::async_trait]
impl Generation for Offers {
    async fn generate(&self, request: Request<GenerateRequest>) -> Result<Response<GenerateResponse>, Status> {
        if request.metadata().contains_key("authorization") || request.get_ref().project.is_none() {
            return Err(Status::internal("it must get the project, and not the token"));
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

impl Outsider {
    /// One that is `held` answers only when it is released.
    pub fn start(changes: Vec<Change>, held: bool) -> Outsider {
        let (runtime, (held, receiver)) = (Runtime::new().unwrap(), watch::channel(held));
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, service) = (listener.local_addr().unwrap().to_string(), Offers(changes, receiver));
        let server = Server::builder().add_service(GenerationServer::new(service));
        runtime.spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
        Outsider { address, held, _runtime: runtime }
    }

    pub fn release(&self) {
        self.held.send_replace(false);
    }
}
