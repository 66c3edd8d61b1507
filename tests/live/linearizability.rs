//! The repository's history, from real processes that are killed, frozen and cut off from each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use prost::Message;
use waterbear_membership::{Peers, cause, within};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{Expectation, RangeRequest, TransactRequest, Write};

use crate::harness::{PAIR, Site, eventually};
use crate::members::{Members, NODES, rounds};

const KEYS: usize = 3;
const CLIENTS: u64 = 5;
const CALL_LIMIT: Duration = Duration::from_secs(1);
/// After these, a write is known not to have been made.
const REFUSALS: [&str; 4] = [" leads", "there is no leader", "Connection refused", "the leader is changing"];

/// Every value is written once at most. 0 is none.
#[derive(Clone, Copy, Debug)]
enum Action {
    Read(u64),
    Put(u64),
    /// From the first value to the second, with the outcome if that is known.
    Swap(u64, u64, Option<bool>),
}

#[derive(Clone, Debug)]
struct Registers;

impl Model for Registers {
    type State = u64;
    type Op = (usize, Action);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        (0..KEYS).map(|key| history.iter().filter(|operation| operation.op.0 == key).cloned().collect()).collect()
    }

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, (_, action): &Self::Op) -> (bool, u64) {
        match *action {
            Action::Read(value) => (value == *state, *state),
            Action::Put(value) => (true, value),
            Action::Swap(old, new, outcome) => {
                (outcome.is_none_or(|applied| applied == (old == *state)), if old == *state { new } else { *state })
            }
        }
    }
}

struct Run {
    began: Instant,
    over: AtomicBool,
    last_value: AtomicU64,
    acknowledged: AtomicU64,
}

/// Each call goes to a node chosen at random, so that a deposed leader is asked too. Nothing is tried again.
async fn client(run: Arc<Run>, peers: Peers, mut rng: Rng) -> Vec<Operation<Registers>> {
    let (mut history, mut seen, now) = (Vec::new(), [(0, 0); KEYS], || run.began.elapsed().as_nanos() as i64);
    while !run.over.load(Relaxed) {
        tokio::time::sleep(Duration::from_millis(rng.u64(..6))).await;
        let (at, mut node, value) = (
            rng.usize(..KEYS),
            KnowledgeClient::new(peers.link(NODES[rng.usize(..3)])),
            run.last_value.fetch_add(1, Relaxed) + 1,
        );
        let (key, kind, call_time) = (format!("plants/register/{at}"), rng.u8(..4), now());
        let (action, known) = if kind < 2 {
            let Ok(answer) = within(CALL_LIMIT, node.range(RangeRequest { key, ..Default::default() })).await else {
                continue;
            };
            seen[at] =
                answer.entries.first().map_or((0, 0), |entry| (u64::decode(&entry.value[..]).unwrap(), entry.revision));
            (Action::Read(seen[at].0), true)
        } else {
            let expectations =
                Vec::from_iter((kind == 3).then(|| Expectation { key: key.clone(), revision: seen[at].1 }));
            let writes = vec![Write { key, value: Some(value.encode_to_vec()) }];
            let outcome =
                match within(CALL_LIMIT, node.transact(TransactRequest { expectations, writes, ..Default::default() }))
                    .await
                {
                    Err(status) if REFUSALS.iter().any(|refusal| cause(&status).contains(refusal)) => continue,
                    answer => answer.ok().map(|answer| answer.applied),
                };
            run.acknowledged.fetch_add(u64::from(outcome == Some(true)), Relaxed);
            (if kind == 3 { Action::Swap(seen[at].0, value, outcome) } else { Action::Put(value) }, outcome.is_some())
        };
        let return_time = if known { now() } else { i64::MAX };
        history.push(Operation { client_id: None, call_time, return_time, op: (at, action), metadata: None });
    }
    history
}

fn verdict(history: &[Operation<Registers>]) -> CheckResult {
    check_operations_timeout(history, Duration::from_secs(300))
}

#[test]
fn the_history_is_linearizable_under_kills_freezes_and_partitions() {
    let mut members = Members::enrol(Site::new(PAIR), &[""; 3], &["local"]);
    let (runtime, credentials) =
        (tokio::runtime::Runtime::new().unwrap(), members.site.credentials(".waterbear/node-1.toml"));
    let pairs = NODES.into_iter().flat_map(|from| NODES.map(|to| [from, to])).filter(|[from, to]| from != to);
    let cables: Vec<_> =
        pairs.map(|[from, to]| ([from, to], members.site.reroute(from, to, &members.addresses[to]))).collect();
    members.start(&NODES);
    let (over, last_value, acknowledged) = Default::default();
    let run = Arc::new(Run { began: Instant::now(), over, last_value, acknowledged });
    let start =
        |seed| runtime.spawn(client(run.clone(), Peers::connect(&credentials).unwrap().0, Rng::with_seed(seed)));
    let clients: Vec<_> = (0..CLIENTS).map(start).collect();
    let writes_go_on = || {
        let target = run.acknowledged.load(Relaxed) + 20;
        eventually("writes went on", || (run.acknowledged.load(Relaxed) >= target).then_some(()).ok_or(String::new()))
    };
    for round in 0..rounds(5) {
        writes_go_on();
        let leader = members.find("standing", "leader");
        match round % 5 {
            0 => members.kill(&[&leader]),
            1 => cables.iter().filter(|cable| cable.0.contains(&&*leader)).for_each(|cable| _ = cable.1.unplug()),
            2 => members.processes[&leader].signal("STOP"),
            3 => cables.iter().filter(|cable| cable.0[1] == leader).for_each(|cable| _ = cable.1.unplug()),
            _ => members.start(&NODES),
        }
        writes_go_on();
        cables.iter().for_each(|cable| cable.1.plug_in());
        members.processes.values().for_each(|process| process.signal("CONT"));
        if !members.processes.contains_key(&leader) {
            members.start(&[&leader]);
        }
    }
    writes_go_on();
    run.over.store(true, Relaxed);
    let mut history: Vec<_> = clients.into_iter().flat_map(|client| runtime.block_on(client).unwrap()).collect();
    history.sort_by_key(|operation| operation.call_time);
    let unanswered = history.iter().filter(|operation| operation.return_time == i64::MAX).count();
    println!("{} operations, of which {unanswered} got no answer", history.len());
    assert_eq!(verdict(&history), CheckResult::Ok);

    // The same check fails on one stale read.
    let first_write = history
        .iter()
        .position(|operation| matches!(operation.op.1, Action::Put(_)) && operation.return_time < i64::MAX)
        .unwrap();
    let Operation { return_time, op: (key, _), .. } = history[first_write];
    let read = history.iter_mut().find(|operation| {
        operation.call_time > return_time && matches!(operation.op, (at, Action::Read(_)) if at == key)
    });
    read.unwrap().op.1 = Action::Read(0);
    assert_eq!(verdict(&history), CheckResult::Illegal);
}
