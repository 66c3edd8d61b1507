//! What a peer that stalls or floods does to a 1 ms cycle and to the agent's memory: `cargo bench --bench field`.
//!
//! The cycle sends a datagram, and the time between two arrivals is measured. So the figure covers the engine and the
//! I/O thread. The cycle also writes to a peer of each protocol. It reads /proc, so it needs Linux.

#[allow(dead_code)]
#[path = "../tests/live/floor.rs"]
mod floor;
#[allow(dead_code)]
#[path = "../tests/live/harness.rs"]
mod harness;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use crate::floor::Floor;
use crate::harness::{Site, free_address};

const RUN: Duration = Duration::from_secs(12);
/// The stated bounds: on the 99th percentile of the jitter in µs, and on the memory above that of a quiet run in MiB.
const BOUNDS: (f64, f64) = (1500.0, 12.0);
const CONNACK: [u8; 4] = [0x20, 2, 0, 0];
const READ_REGISTERS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Peers {
    Quiet,
    AllStall,
    UdpFlood,
    TcpFlood,
    MqttFlood,
}

/// Gives the address of a server that does this with each connection, until the run is over.
fn serve(attend: impl Fn(&mut TcpStream) -> std::io::Result<()> + Send + Copy + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|mut stream| drop(std::thread::spawn(move || attend(&mut stream))))
    });
    address
}

fn stall() -> std::io::Result<()> {
    std::thread::sleep(RUN);
    Ok(())
}

fn discard(stream: &mut TcpStream) -> std::io::Result<()> {
    std::io::copy(stream, &mut std::io::sink()).map(drop)
}

/// It ends with the connection.
fn flood(stream: &mut TcpStream, message: &[u8]) -> std::io::Result<()> {
    let (mut reader, bytes) = (stream.try_clone()?, message.repeat(10_000));
    std::thread::spawn(move || discard(&mut reader));
    std::iter::repeat(&bytes).try_for_each(|bytes| stream.write_all(bytes))
}

fn modbus(stream: &mut TcpStream, peers: Peers) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    // It answers at first, so that writes are under way when it stops.
    let began = Instant::now();
    while peers != Peers::AllStall || began.elapsed() < RUN / 4 {
        let mut frame = [0; 12];
        stream.read_exact(&mut frame)?;
        let reply = if frame[7] == READ_REGISTERS {
            [&frame[..5], &[5, frame[6], READ_REGISTERS, 2, 0, 0]].concat()
        } else {
            stream.read_exact(&mut [0; 3])?;
            [&frame[..5], &[6], &frame[6..]].concat()
        };
        stream.write_all(&reply)?;
    }
    stall()
}

fn broker(stream: &mut TcpStream, peers: Peers) -> std::io::Result<()> {
    let mut subscribed = false;
    loop {
        let mut header = [0; 2];
        stream.read_exact(&mut header)?;
        let mut body = vec![0; header[1].into()];
        stream.read_exact(&mut body)?;
        match header[0] >> 4 {
            1 => stream.write_all(&CONNACK)?,
            8 => subscribed = stream.write_all(&[0x90, 3, body[0], body[1], 0]).is_ok(),
            12 => stream.write_all(&[0xd0, 0])?,
            _ => {}
        }
        match peers {
            Peers::AllStall if subscribed => return stall(),
            Peers::MqttFlood if subscribed => return flood(stream, b"\x30\x07\0\x02in\x43\0\x01"),
            _ => {}
        }
    }
}

fn sketch(peers: Peers, beat: &str, inward: &str) -> String {
    let (modbus, broker) = (serve(move |stream| modbus(stream, peers)), serve(move |stream| broker(stream, peers)));
    let tcp = serve(move |stream| match peers {
        Peers::AllStall => stall(),
        Peers::TcpFlood => flood(stream, &[0x43, 0, 1]),
        _ => discard(stream),
    });
    let blocks = [
        ("Beat", "PUBLISH_0", beat.to_owned()),
        ("Udp", "SUBSCRIBE_1", inward.to_owned()),
        ("Tcp", "CLIENT_1", tcp),
        ("Modbus", "CLIENT_1_0", format!("modbus[{modbus}:1:10::h0]")),
        ("MqttIn", "SUBSCRIBE_1", format!("fbdk[].mqtt[{broker}, bench, in]")),
        ("MqttOut", "PUBLISH_1", format!("fbdk[].mqtt[{broker}, bench, out]")),
        ("Ua", "CLIENT_1_0", format!("opc_ua[WRITE;opc.tcp://{}#;/Objects/Count]", serve(|_| stall()))),
    ];
    let used = blocks.into_iter().filter(|block| block.0 != "Ua" || peers == Peers::AllStall);
    let lines = used.map(|(name, ty, id)| {
        let feed = match name {
            "Beat" => "wire Clock.EO > Beat.REQ".to_owned(),
            "Udp" | "MqttIn" => format!("use {name}Sink: INT2INT\nwire {name}.IND > {name}Sink.REQ\ndata {name}.RD_1 > {name}Sink.IN"),
            "Tcp" => "use Sink: INT2INT, Row: ARRAY2ARRAY_250_LINT\nwire Count.CUO > Tcp.REQ, Tcp.CNF > Sink.REQ\ndata Row.OUT > Tcp.SD_1, Tcp.RD_1 > Sink.IN".to_owned(),
            _ => format!("wire Count.CUO > {name}.REQ\ndata Count.CV > {name}.SD_1"),
        };
        format!("use {name}: {ty}\nset {name}.QI := TRUE\nset {name}.ID := \"{id}\"\nwire Power.COLD > {name}.INIT\n{feed}\n")
    });
    format!(
        "system\nuse Power: E_RESTART, Clock: E_CYCLE, Count: E_CTU\nset Clock.DT := T#1ms\n{}wire Power.COLD > Clock.START, Clock.EO > Count.CU",
        lines.collect::<String>()
    )
}

/// The 99th percentile of the jitter, and the agent's peak memory.
fn measure(peers: Peers) -> (f64, f64) {
    let (beat, inward) = (UdpSocket::bind("127.0.0.1:0").unwrap(), free_address());
    let site = Site::new(&sketch(peers, &beat.local_addr().unwrap().to_string(), &inward));
    let mut floor = Floor::enrol(site, &[("local", free_address())], "");
    floor.start_node();
    floor.start_agent("local", "");
    let (began, mut arrivals) = (Instant::now(), Vec::new());
    let flooder = std::thread::spawn(move || {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        std::iter::repeat_with(|| socket.send_to(&[0x43, 0, 1], &inward))
            .take_while(|_| peers == Peers::UdpFlood && began.elapsed() < RUN)
            .count()
    });
    beat.set_read_timeout(Some(RUN)).unwrap();
    while began.elapsed() < RUN {
        beat.recv(&mut [0]).expect("the cycle has stopped");
        arrivals.extend(Some(began.elapsed().as_secs_f64() * 1e6).filter(|time| *time > 1e6));
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", floor.agents["local"].0.id())).unwrap();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    let mut errors: Vec<f64> = arrivals.windows(2).map(|pair| (pair[1] - pair[0] - 1e3).abs()).collect();
    errors.sort_by(f64::total_cmp);
    let ([median, high, worst], peak) =
        ([50, 99, 100].map(|percent| errors[(errors.len() - 1) * percent / 100]), peak.unwrap() / 1024.0);
    let incidents = floor.site.json("status")["incidents"].as_array().map_or(0, Vec::len);
    println!(
        "{peers:?}: {} cycles, median {median:.0} µs, 99th percentile {high:.0} µs, worst {worst:.0} µs, {peak:.1} MiB, {incidents} incidents, {} datagrams sent to it",
        arrivals.len(),
        flooder.join().unwrap()
    );
    assert_eq!(incidents == 0, peers == Peers::Quiet, "{}", floor.site.ok("status"));
    (high, peak)
}

fn main() {
    let quiet = measure(Peers::Quiet).1;
    let runs = [Peers::AllStall, Peers::UdpFlood, Peers::TcpFlood, Peers::MqttFlood].map(measure);
    assert!(
        runs.iter().all(|(jitter, memory)| *jitter <= BOUNDS.0 && memory - quiet <= BOUNDS.1),
        "a bound is exceeded"
    );
}
