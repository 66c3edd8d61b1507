//! Three etcd nodes on loopback, as a yardstick.

use std::process::{Command, Stdio};

use prost::Message;
use tonic::client::Grpc;
use tonic::transport::Channel;

use crate::harness::{Process, Site, free_address};
use crate::writes::{KEY, Store, VALUE};

/// The fields of etcd's `PutRequest` that a plain write needs.
#[derive(Clone, PartialEq, prost::Message)]
struct Put {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
}

/// Those of its `StatusResponse` that say who answers, and who leads.
#[derive(Clone, PartialEq, prost::Message)]
struct Standing {
    #[prost(message, tag = "1")]
    header: Option<Header>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member: u64,
}

async fn call<R: Message + 'static, T: Message + Default + 'static>(
    channel: Channel,
    path: &str,
    request: R,
) -> Option<T> {
    let mut client = Grpc::new(channel);
    client.ready().await.ok()?;
    let answer = client.unary(tonic::Request::new(request), path.parse().ok()?, tonic_prost::ProstCodec::default());
    Some(answer.await.ok()?.into_inner())
}

/// With its defaults, and without TLS.
pub struct Etcd {
    nodes: Vec<Process>,
    channels: Vec<Channel>,
    _site: Site,
}

impl Store for Etcd {
    fn start() -> Etcd {
        let (site, urls) = (Site::new(""), [(); 3].map(|()| [(); 2].map(|()| format!("http://{}", free_address()))));
        let members: Vec<String> = urls.iter().enumerate().map(|(at, [_, peer])| format!("n{at}={peer}")).collect();
        let start = |(at, [client, peer]): (usize, &[String; 2])| {
            let mut command = Command::new("etcd");
            command.args(["--name", &format!("n{at}"), "--initial-cluster", &members.join(",")]);
            command.args(["--listen-client-urls", client, "--advertise-client-urls", client]);
            command.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            command.arg("--data-dir").arg(site.path(&format!("n{at}"))).stderr(Stdio::null());
            Process(command.spawn().expect("etcd is installed"))
        };
        let nodes = urls.iter().enumerate().map(start).collect();
        let channels = urls.map(|[client, _]| Channel::from_shared(client).expect("a URL").connect_lazy()).to_vec();
        Etcd { nodes, channels, _site: site }
    }

    async fn leads(&self, node: usize) -> bool {
        let standing: Option<Standing> =
            call(self.channels[node].clone(), "/etcdserverpb.Maintenance/Status", ()).await;
        standing.is_some_and(|standing| standing.header.is_some_and(|header| header.member == standing.leader))
    }

    fn write(&self, node: usize) -> impl Future<Output = bool> + Send + 'static {
        let (channel, put) = (self.channels[node].clone(), Put { key: KEY.into(), value: VALUE.to_vec() });
        async { call::<_, ()>(channel, "/etcdserverpb.KV/Put", put).await.is_some() }
    }

    fn process(&mut self, node: usize) -> &mut Process {
        &mut self.nodes[node]
    }
}
