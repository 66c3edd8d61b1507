//! Stands between two processes, and makes their connections fail.

use std::collections::BTreeSet;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use waterbear_management::{read_string, write_string};

use crate::harness::Site;

/// Gives the address that it listens on, and a thread to each pair of a client and its connection to `server`.
fn listen(server: &str, serve: impl Fn(TcpStream, TcpStream) + Clone + Send + 'static) -> String {
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.to_owned());
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for (client, server) in
            listener.incoming().filter_map(|client| client.ok().zip(TcpStream::connect(&server).ok()))
        {
            let serve = serve.clone();
            [&client, &server].into_iter().for_each(|stream| _ = stream.set_nodelay(true));
            std::thread::spawn(move || serve(client, server));
        }
    });
    address
}

/// Passes any bytes on.
pub struct Cable {
    pub address: String,
    /// The connections that are open, or `None` while it is unplugged.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Cable {
    pub fn to(server: &str) -> Cable {
        let open = Arc::new(Mutex::new(Some(Vec::new())));
        let shared = open.clone();
        let pump = |from: &TcpStream, to: &TcpStream| {
            let _ = std::io::copy(&mut &*from, &mut &*to);
            [from, to].into_iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
        };
        let serve = move |client: TcpStream, server: TcpStream| {
            if shared.lock().unwrap().as_mut().map(|open| open.push(client.try_clone().unwrap())).is_some() {
                std::thread::scope(|scope| (scope.spawn(|| pump(&client, &server)), pump(&server, &client)).1);
            }
        };
        Cable { address: listen(server, serve), open }
    }

    /// Returns how many connections that has broken.
    pub fn unplug(&self) -> usize {
        self.open
            .lock()
            .unwrap()
            .take()
            .into_iter()
            .flatten()
            .filter(|stream| stream.shutdown(Shutdown::Both).is_ok())
            .count()
    }

    pub fn plug_in(&self) {
        self.open.lock().unwrap().get_or_insert_default();
    }
}

impl Site {
    /// Puts a cable into the way from one member to another, before the first one starts.
    pub fn reroute(&self, from: &str, to: &str, address: &str) -> Cable {
        let (file, cable) = (format!(".waterbear/{from}.toml"), Cable::to(address));
        let mut credentials = self.credentials(&file);
        credentials.via.insert(to.to_owned(), cable.address.clone());
        credentials.write(&self.path(&file)).unwrap();
        cable
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// The request does not reach the device, and is refused.
    Refusal,
    /// The request reaches the device, and the connection breaks before the reply.
    Silence,
}

#[derive(Default)]
struct Trap {
    /// How many requests pass first.
    set: Option<(usize, Mishap)>,
    caught: Option<String>,
    /// The action and the first element of each kind of request that has come.
    kinds: BTreeSet<String>,
}

/// Passes management requests on, except for one.
pub struct Saboteur {
    pub address: String,
    trap: Arc<Mutex<Trap>>,
}

impl Trap {
    /// Queries are not counted, since an agent makes them all the time.
    fn check(&mut self, request: &str) -> Option<Mishap> {
        let action = request.split("Action=\"").nth(1).and_then(|rest| rest.split('"').next());
        let element = request.split('<').nth(2).and_then(|rest| rest.split([' ', '/']).next());
        self.kinds.insert(format!("{} {}", action.unwrap_or(request), element.unwrap_or_default()));
        let (passes, mishap) = self.set.take_if(|_| !request.contains("\"QUERY\""))?;
        self.set = passes.checked_sub(1).map(|left| (left, mishap));
        (passes == 0).then(|| (self.caught = Some(request.to_owned()), mishap).1)
    }
}

fn relay(mut client: TcpStream, mut server: TcpStream, trap: &Mutex<Trap>) -> std::io::Result<()> {
    loop {
        let (resource, request) = (read_string(&mut client)?, read_string(&mut client)?);
        let mishap = trap.lock().unwrap().check(&request);
        let mut reply = "<Response ID=\"0\" Reason=\"NOT_READY\" />".to_owned();
        if !matches!(mishap, Some(Mishap::Refusal)) {
            let mut bytes = Vec::new();
            write_string(&mut bytes, &resource).and_then(|()| write_string(&mut bytes, &request))?;
            std::io::Write::write_all(&mut server, &bytes)?;
            reply = read_string(&mut server)?;
        }
        if matches!(mishap, Some(Mishap::Silence)) {
            return Ok(());
        }
        write_string(&mut client, &reply)?;
    }
}

impl Saboteur {
    pub fn before(device: &str) -> Saboteur {
        let trap = Arc::new(Mutex::default());
        let shared = trap.clone();
        Saboteur { address: listen(device, move |client, server| _ = relay(client, server, &shared)), trap }
    }

    pub fn arm(&self, passes: usize, mishap: Mishap) {
        *self.trap.lock().unwrap() = Trap { set: Some((passes, mishap)), ..Trap::default() };
    }

    /// The kinds of request that have come, such as `CREATE Watch`.
    pub fn kinds(&self) -> Vec<String> {
        self.trap.lock().unwrap().kinds.iter().cloned().collect()
    }

    /// Gives the request that has failed, if there were that many.
    pub fn disarm(&self) -> Option<String> {
        std::mem::take(&mut *self.trap.lock().unwrap()).caught
    }
}
