//! A process's I/O threads and the lines that run on them.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};

use crate::channel::Trouble;
use crate::line::{Line, Order};
use crate::local::Groups;
use crate::peer::Peer;
use crate::settings::Settings;
use crate::{lock, tcp, udp};

/// How long the end of the process waits for safe values to be sent.
const STOP_LIMIT: Duration = Duration::from_secs(2);
/// The OPC UA server builds its standard nodes in large frames.
const STACK_BYTES: usize = 16 << 20;

/// It ends when this is dropped.
struct Thread {
    runtime: Handle,
    _running: oneshot::Sender<()>,
}

impl Thread {
    fn start(name: &str) -> std::io::Result<Thread> {
        let (runtime, (_running, ended)) = (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let thread = Thread { runtime: runtime.handle().clone(), _running };
        std::thread::Builder::new()
            .name(name.to_owned())
            .stack_size(STACK_BYTES)
            .spawn(move || runtime.block_on(ended))?;
        Ok(thread)
    }
}

#[derive(Default)]
struct State {
    /// The second is for OPC UA, whose cryptography would hold up the others.
    threads: Option<[Thread; 2]>,
    lines: HashMap<Peer, mpsc::WeakUnboundedSender<Order>>,
}

#[derive(Default)]
struct Shared {
    settings: Arc<Settings>,
    on_start: Option<fn(Drivers)>,
    state: Mutex<State>,
    stopping: Arc<AtomicBool>,
    groups: Groups,
    #[cfg(feature = "modbus")]
    buses: crate::bus::Buses,
}

/// A process's I/O threads, and the lines to peers that run on them. There is no thread until a block needs one
/// and [`Self::start`] is called.
#[derive(Clone, Default)]
pub struct Drivers(Arc<Shared>);

impl Drivers {
    /// Drivers with these settings, and no threads yet. `on_start` is called when the threads start, and may spawn
    /// tasks on them.
    pub fn new(settings: Settings, on_start: Option<fn(Drivers)>) -> Drivers {
        Drivers(Arc::new(Shared { settings: Arc::new(settings), on_start, ..Shared::default() }))
    }

    /// Starts the threads, unless they run. It must be called before a block is opened, and not on an engine's thread,
    /// whose priority and processor they would inherit.
    pub fn start(&self) -> std::io::Result<()> {
        let mut state = lock(&self.0.state);
        if state.threads.is_none() {
            let threads = state.threads.insert([Thread::start("field")?, Thread::start("opcua")?]);
            let _entered = threads[0].runtime.enter();
            self.0.on_start.inspect(|on_start| on_start(self.clone()));
        }
        Ok(())
    }

    pub(crate) fn groups(&self) -> &Groups {
        &self.0.groups
    }

    /// The line lasts for as long as anyone has this. `None` unless the threads run.
    pub(crate) fn line(&self, peer: &Peer) -> Option<mpsc::UnboundedSender<Order>> {
        let State { threads, lines } = &mut *lock(&self.0.state);
        let [field, opcua] = threads.as_ref().filter(|_| !self.0.stopping.load(Relaxed))?;
        if let Some(known) = lines.get(peer).and_then(mpsc::WeakUnboundedSender::upgrade) {
            return Some(known);
        }
        let (sender, orders) = mpsc::unbounded_channel();
        lines.retain(|_, line| line.strong_count() > 0);
        lines.insert(peer.clone(), sender.downgrade());
        let thread = if matches!(peer, Peer::OpcUaClient(_) | Peer::OpcUaServer) { opcua } else { field };
        let line = Line::new(peer.to_string(), orders, self.0.stopping.clone());
        spawn(&thread.runtime, line, peer.clone(), &self.0);
        Some(sender)
    }

    /// Sends every safe value and closes every connection, for good. It waits for that, but not for any engine.
    pub fn stop(&self) {
        let (busy, done) = std::sync::mpsc::channel();
        self.0.stopping.store(true, Relaxed);
        let lines: Vec<_> = lock(&self.0.state).lines.values().filter_map(mpsc::WeakUnboundedSender::upgrade).collect();
        lines.iter().zip(std::iter::repeat(busy)).for_each(|(line, busy)| drop(line.send(Order::Stop(busy))));
        if done.recv_timeout(STOP_LIMIT) == Err(RecvTimeoutError::Timeout) {
            tracing::warn!("a peer does not answer, so it may not have got its safe values");
        }
    }
}

fn spawn(runtime: &Handle, mut line: Line, peer: Peer, shared: &Shared) {
    let settings = shared.settings.clone();
    match peer {
        Peer::UdpSender(socket, interface) => runtime.spawn(line.run::<udp::Sender>((socket, interface), settings)),
        Peer::UdpReceiver(socket, interface) => runtime.spawn(line.run::<udp::Receiver>((socket, interface), settings)),
        Peer::TcpClient(socket, _) => runtime.spawn(line.run::<tcp::Connection>(socket, settings)),
        Peer::TcpServer(socket) => runtime.spawn(line.run::<tcp::Server>(socket, settings)),
        #[cfg(feature = "modbus")]
        Peer::Modbus(socket, unit) => {
            runtime.spawn(line.run::<crate::modbus::Modbus>((shared.buses.to(&socket), unit), settings))
        }
        #[cfg(feature = "mqtt")]
        Peer::Mqtt(broker, client) => runtime.spawn(line.run::<crate::mqtt::Mqtt>((broker, client), settings)),
        #[cfg(feature = "opcua")]
        Peer::OpcUaClient(endpoint) => runtime.spawn(line.run::<crate::opcua::Client>(endpoint, settings)),
        #[cfg(feature = "opcua")]
        Peer::OpcUaServer => runtime.spawn(line.run::<crate::opcua::Server>((), settings)),
        #[allow(unreachable_patterns, reason = "only with every feature")]
        _ => {
            let cause = "this build leaves out the feature with its driver".to_owned();
            let trouble = Trouble { subject: peer.to_string(), cause };
            runtime.spawn(async move { _ = line.while_down(&trouble, std::future::pending::<()>()).await })
        }
    };
}
