//! Carries calls between machines, late or not at all, as TCP does on a bad network.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use fastrand::Rng;
use http_body_util::{BodyExt, StreamBody};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::body::Body;
use waterbear_membership::{Gate, Link, Network};
use waterbear_proto::Member;

/// As the product's own limits for connecting, and for a peer that has gone silent.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(6);
const RETRANSMISSION: Duration = Duration::from_millis(100);
const STREAMS: [&str; 4] = ["/Deliver", "/Link", "/Watch", "/Trace"];

/// One process on the simulated network.
#[derive(Clone)]
pub struct Endpoint {
    /// The name of the machine that the process runs on.
    pub machine: Arc<str>,
    /// A semaphore that is closed when the process ends.
    pub alive: Arc<Semaphore>,
}

/// How bad the network is, in shares of all packets from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct NetworkFaults {
    /// The share of packets that are late.
    pub late: f64,
    /// The share of packets that are lost and sent again.
    pub lost: f64,
    /// The share of packets that break their connection.
    pub broken: f64,
}

/// The state of a simulated network.
pub struct Wires {
    /// How many packets are late, lost or break their connection.
    pub weather: NetworkFaults,
    /// The pairs of machines for which nothing passes from the first to the second.
    pub cuts: BTreeSet<(Arc<str>, Arc<str>)>,
    /// The time that a packet takes from the first machine to the second.
    pub delays: BTreeMap<(Arc<str>, Arc<str>), Duration>,
    /// The further time that a call takes if its path ends like this.
    pub lags: Vec<(&'static str, Duration)>,
    /// The processes that listen, by their machines. Each member's machine has the member's name.
    pub servers: BTreeMap<String, (Endpoint, Handle, Weak<Gate>)>,
    /// The simulated time, as whoever runs the simulation sets it. It goes into the digest.
    pub now: Duration,
    /// How many calls have been made.
    pub calls: u64,
    /// Of every call with its time. Two runs that differ at all differ here.
    trace: DefaultHasher,
    rng: Rng,
}

/// A simulated network. Clones share its state.
#[derive(Clone)]
pub struct Net(Arc<Mutex<Wires>>);

struct Hangup(Option<AbortHandle>);

impl Drop for Hangup {
    fn drop(&mut self) {
        self.0.iter().for_each(AbortHandle::abort);
    }
}

impl Net {
    /// Makes a network without faults, which draws its chances from `rng`.
    pub fn new(rng: Rng) -> Net {
        let (weather, cuts, delays, lags, servers, now, calls, trace) = Default::default();
        Net(Arc::new(Mutex::new(Wires { weather, cuts, delays, lags, servers, now, calls, trace, rng })))
    }

    /// Locks the network, and returns its state.
    pub fn wires(&self) -> MutexGuard<'_, Wires> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns a hash of every call so far with its time, by which two runs can be compared.
    pub fn digest(&self) -> u64 {
        self.wires().trace.finish()
    }

    fn is_cut(&self, from: &Arc<str>, to: &Arc<str>) -> bool {
        self.wires().cuts.contains(&(from.clone(), to.clone()))
    }

    /// One packet's way.
    async fn pass(&self, from: &Arc<str>, to: &Arc<str>) -> Result<(), String> {
        let (delay, breaks) = {
            let Wires { weather, delays, rng, .. } = &mut *self.wires();
            let slow = delays.get(&(from.clone(), to.clone())).copied().unwrap_or_default();
            let late = if rng.f64() < weather.late { Duration::from_millis(rng.u64(..60)) } else { Duration::ZERO };
            (
                slow + late + RETRANSMISSION * if rng.f64() < weather.lost { 2 << rng.u32(..4) } else { 0 },
                rng.f64() < weather.broken,
            )
        };
        let began = Instant::now();
        if !delay.is_zero() {
            sleep(delay).await;
        }
        while self.is_cut(from, to) {
            if began.elapsed() > SILENCE_TIMEOUT {
                return Err("the connection has timed out".to_owned());
            }
            sleep(RETRANSMISSION).await;
        }
        if breaks { Err("the connection was reset".to_owned()) } else { Ok(()) }
    }

    /// A stream as its receiver gets it.
    fn relay(&self, body: Body, from: &Endpoint, to: &Arc<str>) -> Body {
        let next = async |(mut body, net, from, to): (Body, Net, Endpoint, Arc<str>)| {
            let frame = tokio::select! {
                biased;
                _ = from.alive.acquire() => Err("the connection was closed".to_owned()),
                frame = body.frame() => Ok(frame?),
            };
            let frame =
                net.pass(&from.machine, &to).await.and(frame).map_err(|reason| Status::from_error(reason.into()));
            Some((frame.flatten(), (body, net, from, to)))
        };
        let frames = futures_util::stream::unfold((body, self.clone(), from.clone(), to.clone()), next);
        Body::new(StreamBody::new(futures_util::StreamExt::fuse(frames)))
    }

    /// A request that is held up may still arrive after its caller has given up.
    async fn call(
        self,
        from: Endpoint,
        key: String,
        to: Arc<str>,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, String> {
        if from.alive.is_closed() {
            return Err("this machine is off".to_owned());
        }
        let (server, hangs_up, lag) = {
            let mut wires = self.wires();
            (wires.now, &from.machine, &to, request.uri().path()).hash(&mut wires.trace);
            wires.calls += 1;
            let lag = wires.lags.iter().find(|lag| request.uri().path().ends_with(lag.0)).map(|lag| lag.1);
            (wires.servers.get(&*to).cloned(), wires.rng.bool(), lag)
        };
        let Some((server, runtime, gate)) = server else {
            sleep(if self.is_cut(&from.machine, &to) { CONNECT_TIMEOUT } else { Duration::from_millis(1) }).await;
            return Err("the connection was refused".to_owned());
        };
        let streams = STREAMS.iter().any(|method| request.uri().path().ends_with(method));
        let relay = |body, from, to| if streams { self.relay(body, from, to) } else { body };
        let (request, net, ends) =
            (request.map(|body| relay(body, &from, &to)), self.clone(), (from.machine.clone(), to.clone()));
        let task = runtime.spawn(async move {
            net.pass(&ends.0, &ends.1).await?;
            if let Some(lag) = lag {
                sleep(lag).await;
            }
            Ok::<_, String>(gate.upgrade().ok_or("the connection was refused")?.serve(Some(&key), request).await)
        });
        let _hangup = Hangup(hangs_up.then(|| task.abort_handle()));
        let response = tokio::select! {
            biased;
            response = task => response.map_err(|error| error.to_string()).flatten(),
            _ = server.alive.acquire() => Err("the connection was closed".to_owned()),
        };
        self.pass(&to, &from.machine).await?;
        Ok(response?.map(|body| relay(body, &server, &from.machine)))
    }
}

/// The simulated network as one process has it.
pub struct Adapter {
    /// The network that carries the calls.
    pub net: Net,
    /// The process that makes the calls.
    pub endpoint: Endpoint,
    /// The id of the key that the process shows to those that it calls.
    pub key: String,
}

impl Endpoint {
    /// Makes a living process on the machine of this name.
    pub fn new(machine: &str) -> Endpoint {
        Endpoint { machine: machine.into(), alive: Arc::new(Semaphore::new(0)) }
    }
}

impl Network for Adapter {
    fn link(&self, member: &Member) -> Link {
        let (net, endpoint, key, to) =
            (self.net.clone(), self.endpoint.clone(), self.key.clone(), Arc::<str>::from(&*member.address));
        Link::new(move |request| {
            let call = net.clone().call(endpoint.clone(), key.clone(), to.clone(), request);
            Box::pin(async { Ok(call.await?) })
        })
    }
}
