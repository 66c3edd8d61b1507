//! A Modbus server with coils and discrete inputs, which notes each connection and each write.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::harness::eventually;

#[derive(Default)]
struct State {
    /// The first eight.
    inputs: u8,
    log: Vec<String>,
    /// Each write of a coil, with its time.
    writes: Vec<(Instant, u8, bool)>,
    unplugged: bool,
    /// How long each reply takes.
    lag: Duration,
    connections: Vec<TcpStream>,
}

#[derive(Clone)]
pub struct RemoteIo {
    pub address: String,
    state: Arc<Mutex<State>>,
}

impl RemoteIo {
    pub fn start() -> RemoteIo {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let module = RemoteIo { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let served = module.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().filter(|_| !served.state.lock().unwrap().unplugged) {
                served.state.lock().unwrap().connections.push(stream.try_clone().unwrap());
                served.note("open".to_owned());
                let served = served.clone();
                std::thread::spawn(move || (served.serve(stream), served.note("closed".to_owned())));
            }
        });
        module
    }

    fn note(&self, entry: String) {
        self.state.lock().unwrap().log.push(entry);
    }

    fn serve(&self, mut stream: TcpStream) -> std::io::Result<()> {
        loop {
            let mut header = [0; 7];
            stream.read_exact(&mut header)?;
            let mut request = vec![0; usize::from(header[5]) - 1];
            stream.read_exact(&mut request)?;
            let reply = match request[..] {
                [15, _, coil, _, 1, _, value] => {
                    self.state.lock().unwrap().writes.push((Instant::now(), coil, value != 0));
                    self.note(format!("c{coil}={value}"));
                    request[..5].to_vec()
                }
                [function, _, first, ..] => vec![function, 1, self.state.lock().unwrap().inputs >> first],
                _ => panic!("{request:?}"),
            };
            let lag = self.state.lock().unwrap().lag;
            std::thread::sleep(lag);
            header[5] = reply.len() as u8 + 1;
            stream.write_all(&[&header, &reply[..]].concat())?;
        }
    }

    /// Each change of a coil so far, with its time.
    pub fn changes(&self) -> Vec<(Instant, u8, bool)> {
        let (mut coils, mut writes) = ([false; 8], self.state.lock().unwrap().writes.clone());
        writes.retain(|&(_, coil, on)| std::mem::replace(&mut coils[usize::from(coil)], on) != on);
        writes
    }

    pub fn set_inputs(&self, bits: u8) {
        self.state.lock().unwrap().inputs = bits;
    }

    pub fn slow_down(&self, lag: Duration) {
        self.state.lock().unwrap().lag = lag;
    }

    pub fn plug(&self, plugged: bool) {
        let mut state = self.state.lock().unwrap();
        state.unplugged = !plugged;
        state.connections.extract_if(.., |_| !plugged).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    /// All that it has noted since the last call.
    pub fn take(&self) -> String {
        std::mem::take(&mut self.state.lock().unwrap().log).join(" ")
    }

    /// Waits for exactly this to be noted next.
    #[track_caller]
    pub fn expect(&self, expected: &str) {
        let count = expected.split(' ').count();
        eventually(expected, || {
            Some(self.state.lock().unwrap().log.len()).filter(|length| *length >= count).ok_or_else(String::new)
        });
        assert_eq!(self.take(), expected);
    }
}
