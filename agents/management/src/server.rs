//! Takes requests from clients and from boot files to a device.

use std::io::{BufReader, ErrorKind};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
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
    clients: AtomicUsize,
}

impl<D: Device> Server<D> {
    /// Makes a server for a device, with no watches yet.
    pub fn new(device: D) -> Self {
        Server { state: Mutex::new((device, Watches::default())), clients: AtomicUsize::new(0) }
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

    fn converse(&self, mut stream: &TcpStream) -> std::io::Result<()> {
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut reader = BufReader::new(stream);
        while !self.is_killed() {
            let (resource, request) = (read_string(&mut reader)?, read_string(&mut reader)?);
            write_string(&mut stream, &self.answer(&resource, &request))?;
        }
        Ok(())
    }

    fn attend(&self, mut stream: TcpStream) {
        if let Err(error) = self.converse(&stream)
            && error.kind() == ErrorKind::InvalidData
        {
            tracing::warn!("a client was turned away: {error}");
            let _ = write_string(&mut stream, &Reason::InvalidObject.because("").response(""));
        }
    }
}

impl<D: Device + 'static> Server<D> {
    /// Serves each client on a thread of its own. Returns when one has killed the device and has had its reply.
    pub fn serve(self, listener: &TcpListener) -> std::io::Result<()> {
        let (server, (finished, farewells)) = (std::sync::Arc::new(self), std::sync::mpsc::channel());
        listener.set_nonblocking(true)?;
        loop {
            let Ok((stream, _)) = listener.accept() else {
                match farewells.recv_timeout(ACCEPT_INTERVAL) {
                    Ok(()) => return Ok(()),
                    Err(_) => continue,
                }
            };
            if server.clients.load(Ordering::Relaxed) >= MAX_CLIENTS {
                tracing::warn!("a client was turned away, because {MAX_CLIENTS} are connected");
                continue;
            }
            server.clients.fetch_add(1, Ordering::Relaxed);
            let (attending, finished) = (server.clone(), finished.clone());
            let client = std::thread::Builder::new().name("management".to_owned()).stack_size(STACK_BYTES);
            let spawned = client.spawn(move || {
                attending.attend(stream);
                attending.clients.fetch_sub(1, Ordering::Relaxed);
                attending.is_killed().then(|| finished.send(()));
            });
            if let Err(error) = spawned {
                server.clients.fetch_sub(1, Ordering::Relaxed);
                tracing::warn!("a client was turned away: {error}");
            }
        }
    }
}
