//! Three etcd nodes on loopback, as a yardstick.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tonic::client::Grpc;
use tonic::transport::Channel;

use crate::harness::{Process, Site, free_address};
use crate::median;

const WRITES: usize = 100;

/// The fields of etcd's `PutRequest` that a plain write needs.
#[derive(Clone, PartialEq, prost::Message)]
struct Put {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
}

async fn write(client: &mut Grpc<Channel>) -> Option<Duration> {
    let (request, began) = (tonic::Request::new(Put { key: b"key".into(), value: vec![7; 256] }), Instant::now());
    client.ready().await.ok()?;
    let path = "/etcdserverpb.KV/Put".parse().ok()?;
    client.unary::<_, (), _>(request, path, tonic_prost::ProstCodec::default()).await.ok()?;
    Some(began.elapsed())
}

/// The median of writes in a row over gRPC, at the node that is the fastest. The nodes run only for this call.
pub fn write_time() -> Duration {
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
    let _nodes: Vec<Process> = urls.iter().enumerate().map(start).collect();
    let measure = async |url: &String| {
        let (mut client, mut times) = (Grpc::new(Channel::from_shared(url.clone()).ok()?.connect_lazy()), Vec::new());
        for _ in 0..2 * WRITES {
            match write(&mut client).await {
                Some(time) if times.len() < WRITES => times.push(time),
                Some(_) => break,
                None => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        (times.len() == WRITES).then(|| median(times))
    };
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    urls.iter().filter_map(|[client, _]| runtime.block_on(measure(client))).min().expect("etcd takes writes")
}
