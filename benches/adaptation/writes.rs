//! The repository and etcd under one client: how long a write takes, and how soon writes resume without the leader.

use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use waterbear_membership::Peers;
use waterbear_platform::random_bytes;
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{DescribeNodeRequest, TransactRequest, Write};

use crate::etcd::Etcd;
use crate::harness::{Process, Site};
use crate::{median, start};

pub const KEY: &str = "plants/key";
pub const VALUE: [u8; 256] = [7; 256];
const ROUNDS: usize = 11;
const WRITES: usize = 1000;
const WRITERS: usize = 32;
/// After the kill, both other nodes get a new write this often.
const PROBE: Duration = Duration::from_millis(10);
const SETTLE: Duration = Duration::from_secs(2);

/// Three node processes on loopback.
pub trait Store {
    fn start() -> Self;
    async fn leads(&self, node: usize) -> bool;
    fn write(&self, node: usize) -> impl Future<Output = bool> + Send + 'static;
    fn process(&mut self, node: usize) -> &mut Process;
}

/// With every role, a plant's agent, and mutual TLS.
struct Waterbear {
    processes: (Vec<Process>, Vec<Process>),
    peers: Peers,
    _site: Site,
}

impl Waterbear {
    fn client(&self, node: usize) -> KnowledgeClient<waterbear_membership::Link> {
        KnowledgeClient::new(self.peers.link(&format!("node-{}", node + 1)))
    }
}

impl Store for Waterbear {
    fn start() -> Waterbear {
        let site = Site::built_in("capping");
        Waterbear {
            processes: start(&site, "capping"),
            peers: site.repository(".waterbear/node-1.toml").peers,
            _site: site,
        }
    }

    async fn leads(&self, node: usize) -> bool {
        self.client(node)
            .describe_node(DescribeNodeRequest {})
            .await
            .is_ok_and(|node| node.get_ref().leader == node.get_ref().id)
    }

    fn write(&self, node: usize) -> impl Future<Output = bool> + Send + 'static {
        let (mut client, writes) =
            (self.client(node), vec![Write { key: KEY.to_owned(), value: Some(VALUE.to_vec()) }]);
        let request = TransactRequest { writes, request_id: random_bytes::<16>().to_vec(), ..Default::default() };
        async move { client.transact(request).await.is_ok() }
    }

    fn process(&mut self, node: usize) -> &mut Process {
        &mut self.processes.0[node]
    }
}

async fn settled<S: Store>() -> (S, usize) {
    let store = S::start();
    for node in (0..3).cycle().take(3000) {
        if store.leads(node).await {
            sleep(SETTLE).await;
            if store.leads(node).await && store.write(node).await {
                return (store, node);
            }
        }
        sleep(PROBE).await;
    }
    panic!("no node leads")
}

/// Of writes in a row at the leader, the shortest first.
async fn latencies(store: &impl Store, leader: usize) -> Vec<Duration> {
    let mut times = Vec::new();
    for _ in 0..WRITES {
        let began = Instant::now();
        assert!(store.write(leader).await);
        times.push(began.elapsed());
    }
    times.sort();
    times
}

/// The median latency, its 99th percentile, the time for each write with many writers, and the pause after the kill.
async fn round<S: Store>() -> [Duration; 4] {
    let (mut store, leader) = settled::<S>().await;
    let (times, began, mut writes) = (latencies(&store, leader).await, Instant::now(), JoinSet::new());
    for _ in 0..5 * WRITES {
        if writes.len() == WRITERS {
            assert!(writes.join_next().await.is_some_and(|write| write.is_ok_and(|written| written)));
        }
        writes.spawn(store.write(leader));
    }
    writes.join_all().await;
    let (crowded, mut probes) = (began.elapsed() / (5 * WRITES) as u32, JoinSet::new());
    store.process(leader).0.kill().expect("a kill");
    let killed = Instant::now();
    while !std::iter::from_fn(|| probes.try_join_next()).any(|probe| matches!(probe, Ok(Ok(true)))) {
        (1..3).for_each(|other| _ = probes.spawn(timeout(20 * PROBE, store.write((leader + other) % 3))));
        sleep(PROBE).await;
    }
    [times[WRITES / 2], times[WRITES * 99 / 100], crowded, killed.elapsed()]
}

/// The median of writes in a row. The nodes run only for this call.
pub fn write_time<S: Store>() -> Duration {
    Runtime::new().expect("a runtime").block_on(async {
        let (store, leader) = settled::<S>().await;
        median(latencies(&store, leader).await)
    })
}

pub fn report() {
    let runtime = Runtime::new().expect("a runtime");
    let rounds: Vec<_> =
        (0..ROUNDS).map(|_| [runtime.block_on(round::<Waterbear>()), runtime.block_on(round::<Etcd>())]).collect();
    for (at, name) in
        ["a write", "its 99th percentile", "each write of 32 writers", "without the leader"].iter().enumerate()
    {
        let [waterbear, etcd] = [0, 1].map(|side| {
            let mut times: Vec<Duration> = rounds.iter().map(|round| round[side][at]).collect();
            times.sort();
            format!("{:.2?} ({:.2?} to {:.2?})", times[ROUNDS / 2], times[0], times[ROUNDS - 1])
        });
        println!("{name}: {waterbear}, and etcd {etcd}");
    }
}
