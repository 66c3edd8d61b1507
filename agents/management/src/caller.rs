//! The client's end of the protocol. FORTE serves one client at a time, so all in a process share one connection to it.

use std::collections::BTreeMap;
use std::io::{Error, ErrorKind, Result, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use waterbear_model::xml::Element;

use crate::wire::{read_string, write_string};

const PATIENCE: Duration = Duration::from_secs(2);
/// FORTE takes a request ID of at most seven digits.
const LAST_ID: u64 = 9_999_999;

#[derive(Default)]
struct Connection {
    stream: Option<TcpStream>,
    /// How often it has been made.
    count: u64,
    last_id: u64,
}

static CONNECTIONS: Mutex<BTreeMap<String, Weak<Mutex<Connection>>>> = Mutex::new(BTreeMap::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn connect(address: &str) -> Result<TcpStream> {
    let address = address.to_socket_addrs()?.next().ok_or(ErrorKind::NotFound)?;
    let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE)).map(|()| stream)
}

/// Reads a value that a device has given, with a reader of literals. FORTE leaves the quotes off a wide string.
pub fn read_literal<T>(text: &str, read: impl Fn(&str) -> Option<T>) -> Option<T> {
    read(text).or_else(|| read(&format!("\"{}\"", text.replace('$', "$$").replace('"', "$\""))))
}

/// Sends requests to a device.
pub struct Caller {
    address: String,
    connection: Arc<Mutex<Connection>>,
    /// The connection's count at this caller's last request.
    count: u64,
}

impl Caller {
    /// Makes a caller for a management address, which is first contacted when it is needed.
    pub fn new(address: &str) -> Caller {
        let mut all = lock(&CONNECTIONS);
        all.retain(|_, connection| connection.strong_count() > 0);
        let connection = all.get(address).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(address.to_owned(), Arc::downgrade(&connection));
        Caller { address: address.to_owned(), connection, count: 0 }
    }

    /// Whether the connection of this caller's last request still stands. If not, the device may have restarted.
    pub fn is_connected(&self) -> bool {
        let connection = lock(&self.connection);
        connection.stream.is_some() && connection.count == self.count
    }

    /// Sends a request, and gives the reply. An empty resource stands for the device.
    ///
    /// The error is `InvalidInput` if the request is too long, and `Other` if the reply is not XML.
    pub fn request(&mut self, resource: &str, action: &str, body: &str) -> Result<Element> {
        let (mut connection, mut bytes) = (lock(&self.connection), Vec::new());
        connection.last_id = connection.last_id % LAST_ID + 1;
        write_string(&mut bytes, resource)?;
        write_string(
            &mut bytes,
            &format!("<Request ID=\"{}\" Action=\"{action}\">{body}</Request>", connection.last_id),
        )?;
        let mut stream = match connection.stream.take() {
            Some(stream) => stream,
            None => connect(&self.address).inspect(|_| connection.count += 1)?,
        };
        stream.write_all(&bytes)?;
        let text = read_string(&mut stream)?;
        (connection.stream, self.count) = (Some(stream), connection.count);
        let reply = Element::parse(text.trim_end_matches('\0'), &Default::default());
        reply.map_err(|problem| Error::other(format!("its reply cannot be read: {}", problem.message)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_share_a_connection_whose_request_ids_wrap_at_seven_digits() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut callers = [(); 2].map(|()| Caller::new(&listener.local_addr().unwrap().to_string()));
        let device = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            [(); 2].map(|()| {
                let request = read_string(&mut stream).and_then(|_| read_string(&mut stream)).unwrap();
                write_string(&mut stream, "<Response/>").unwrap();
                request
            })
        });
        lock(&callers[0].connection).last_id = 9_999_998;
        callers[0].request("R", "START", "").unwrap();
        assert!(callers[0].is_connected() && !callers[1].is_connected());
        callers[1].request("R", "START", "").unwrap();
        let requests = device.join().unwrap();
        assert!(requests[0].contains(r#"ID="9999999""#) && requests[1].contains(r#"ID="1""#));
    }
}
