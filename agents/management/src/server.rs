//! Takes requests from clients and from boot files to a device.

use std::io::{BufReader, ErrorKind};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use waterbear_model::{Code, Diagnostic, boot_lines};

use crate::inspection::Reading;
use crate::reply::{Reason, Refusal, Reply};
use crate::request::Request;
use crate::watches::Watches;
use crate::wire::{read_string, write_string};

const MAX_CLIENTS: usize = 64;
/// Room for the deepest nesting that a type may have.
pub(crate) const STACK_BYTES: usize = 64 << 20;
/// How long a client may leave a reply unread.
const PATIENCE: Duration = Duration::from_secs(30);
/// How often to look whether the device has been killed, while no client connects.
const ACCEPT_INTERVAL: Duration = Duration::from_millis(5);

/// A device that carries out management requests. An empty resource name stands for the device itself.
pub trait Device: Send {
    /// Carries out any request, except those that read or watch.
    fn execute(&mut self, resource: &str, request: Request) -> Result<Reply, Refusal>;

    /// The values that some ports have at one moment.
    fn read(&mut self, resource: &str, ports: &[&str]) -> Result<Vec<Result<Reading, Refusal>>, Refusal>;

    /// Whether a client has killed the device, which ends its server.
    fn is_killed(&self) -> bool {
        false
    }
}

/// Takes requests from clients and boot files to a device. They run one at a time, whichever client sent them.
pub struct Server<D> {
    state: Mutex<(D, Watches)>,
    /// The clients' connections. The one that has been silent for longest comes first.
    clients: Mutex<Vec<Arc<TcpStream>>>,
}

impl<D: Device> Server<D> {
    /// Makes a server for a device, with no watches yet.
    pub fn new(device: D) -> Self {
        Server { state: Mutex::new((device, Watches::default())), clients: Mutex::default() }
    }

    fn execute(&self, resource: &str, request: Request) -> Result<Reply, Refusal> {
        let (device, watches) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let mut read = |port: &str| {
            device.read(resource, &[port])?.pop().unwrap_or_else(|| Err(Reason::NoSuchObject.because(port)))
        };
        match request {
            Request::Read(port) => Ok(Reply::Value { value: read(&port)?.value, port }),
            Request::Watch(port) => watches.add(resource, &port, &read(&port)?).map(|()| Reply::Done),
            Request::Unwatch(port) => watches.remove(resource, &port).map(|()| Reply::Done),
            Request::ReadWatches => Ok(Reply::Watches(watches.page(device))),
            request => device.execute(resource, request),
        }
    }

    /// The response to the XML of a request.
    pub fn answer(&self, resource: &str, request: &str) -> String {
        let (id, request) = Request::parse(request);
        request.and_then(|request| self.execute(resource.trim(), request)?.response(&id)).unwrap_or_else(|refusal| {
            tracing::warn!("request {id} was refused with {refusal}");
            refusal.response(&id)
        })
    }

    /// Runs each line of a boot file: a resource's name, a semicolon and a request. It stops at the first
    /// that is refused.
    pub fn boot(&self, file: &str, text: &str) -> Result<(), Diagnostic> {
        for line in boot_lines(text, &file.into()) {
            let (at, resource, request) = line?;
            let problem = |message: String| Diagnostic::new(Code::BootFile, &at, message);
            let done = Request::parse(request).1.and_then(|request| self.execute(resource.trim(), request));
            done.map_err(|refusal| Diagnostic { help: None, ..problem(format!("refused with {refusal}")) })?;
        }
        Ok(())
    }

    fn is_killed(&self) -> bool {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).0.is_killed()
    }

    fn clients(&self) -> MutexGuard<'_, Vec<Arc<TcpStream>>> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A client that has gone in a break of the network never says so. So the one that has been silent for longest makes room.
    fn admit(&self, client: &Arc<TcpStream>) {
        let mut clients = self.clients();
        if clients.len() >= MAX_CLIENTS {
            tracing::warn!(
                "{MAX_CLIENTS} clients are connected, so the one that has been silent for longest is dropped"
            );
            let _ = clients.remove(0).shutdown(Shutdown::Both);
        }
        clients.push(client.clone());
    }

    fn dismiss(&self, client: &Arc<TcpStream>) {
        self.clients().retain(|other| !Arc::ptr_eq(other, client));
    }

    fn converse(&self, client: &Arc<TcpStream>) -> std::io::Result<()> {
        let mut stream = &**client;
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut reader = BufReader::new(stream);
        while !self.is_killed() {
            let (resource, request) = (read_string(&mut reader)?, read_string(&mut reader)?);
            self.clients().sort_by_key(|other| Arc::ptr_eq(other, client));
            write_string(&mut stream, &self.answer(&resource, &request))?;
        }
        Ok(())
    }

    fn attend(&self, client: &Arc<TcpStream>) {
        if let Err(error) = self.converse(client)
            && error.kind() == ErrorKind::InvalidData
        {
            tracing::warn!("a client was turned away: {error}");
            let _ = write_string(&mut &**client, &Reason::InvalidObject.because("").response(""));
        }
    }
}

impl<D: Device + 'static> Server<D> {
    /// Serves each client on a thread of its own. Returns when one has killed the device and has had its reply.
    pub fn serve(self, listener: &TcpListener) -> std::io::Result<()> {
        let (server, (finished, farewells)) = (Arc::new(self), std::sync::mpsc::channel());
        listener.set_nonblocking(true)?;
        loop {
            let Ok((stream, _)) = listener.accept() else {
                match farewells.recv_timeout(ACCEPT_INTERVAL) {
                    Ok(()) => return Ok(()),
                    Err(_) => continue,
                }
            };
            let client = Arc::new(stream);
            server.admit(&client);
            let (attending, attended, finished) = (server.clone(), client.clone(), finished.clone());
            let thread = std::thread::Builder::new().name("management".to_owned()).stack_size(STACK_BYTES);
            let spawned = thread.spawn(move || {
                attending.attend(&attended);
                attending.dismiss(&attended);
                attending.is_killed().then(|| finished.send(()));
            });
            if let Err(error) = spawned {
                server.dismiss(&client);
                tracing::warn!("a client was turned away: {error}");
            }
        }
    }
}
