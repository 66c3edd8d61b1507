//! PUBLISH, SUBSCRIBE, CLIENT and SERVER: local, and beside plain sockets on loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use crate::{Bench, request};

const PATIENCE: Duration = Duration::from_secs(60);

/// The requests for a block that exchanges one INT, and is initialised at the cold start.
fn block(name: &str, ty: &str, id: &str) -> String {
    let mut lines = format!(
        "CREATE FB {name} {ty}; WRITE Value {name}.ID \"{id}\"; CREATE Connection START.COLD {name}.INIT;
        CREATE FB {name}Sum F_ADD; CREATE FB {name}Total INT2INT; CREATE FB {name}Got INT2INT;"
    );
    if !matches!(ty, "PUBL_1" | "SUBL_1") {
        lines += &format!("WRITE Value {name}.QI TRUE;");
    }
    if !ty.starts_with("SUB") {
        lines += &format!("WRITE Value {name}.SD_1 INT#258;");
    }
    if !ty.starts_with("PUB") {
        let event = if ty.starts_with("CLIENT") { "CNF" } else { "IND" };
        let wires = format!(
            "@.{event} @Got.REQ, @.RD_1 @Got.IN, @Got.CNF @Sum.REQ, @Got.OUT @Sum.IN1, @Total.OUT @Sum.IN2, @Sum.CNF @Total.REQ, @Sum.OUT @Total.IN"
        );
        wires.replace('@', name).split(", ").for_each(|wire| lines += &format!("CREATE Connection {wire};"));
    }
    lines
}

impl Bench {
    #[track_caller]
    fn until(&self, port: &str, expected: &str) {
        let began = Instant::now();
        while self.read(port) != expected {
            assert!(began.elapsed() < PATIENCE, "{port} is {}, not {expected}", self.read(port));
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Waits for the block's nth event of this name, and gives its QO and STATUS.
    #[track_caller]
    fn answer(&self, event: &str, nth: u32) -> String {
        self.until(event, &nth.to_string());
        let block = event.split('.').next().unwrap();
        format!("{} {}", self.read(&format!("{block}.QO")), self.read(&format!("{block}.STATUS")).trim_matches('"'))
    }
}

fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

fn take<const N: usize>(stream: &mut TcpStream) -> [u8; N] {
    let mut bytes = [0; N];
    stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.read_exact(&mut bytes)).unwrap();
    bytes
}

#[test]
fn qi_qo_and_status_are_those_of_forte() {
    let bench = Bench::with(&(block("P", "PUBLISH_1", "loc[a]") + &block("Bad", "PUBLISH_1", "nowhere")));
    assert_eq!([bench.answer("P.INITO", 1), bench.answer("Bad.INITO", 1)], ["TRUE OK", "FALSE INVALID_ID"]);
    assert!(bench.fault().ends_with("Bad: it cannot connect: `nowhere` is not of the form HOST:PORT"));
    let steps = [
        ("WRITE Value P.REQ $e", "P.CNF", 1, "TRUE OK"),
        ("WRITE Value P.INIT $e", "P.INITO", 2, "TRUE OK"),
        ("WRITE Value P.QI FALSE; WRITE Value P.REQ $e", "P.CNF", 2, "FALSE INHIBITED"),
        ("WRITE Value P.INIT $e", "P.INITO", 3, "FALSE TERMINATED"),
        ("WRITE Value P.QI TRUE; WRITE Value P.REQ $e", "P.CNF", 3, "FALSE NO_SOCKET"),
        ("WRITE Value Bad.ID \"loc[a]\"; WRITE Value Bad.INIT $e", "Bad.INITO", 2, "TRUE OK"),
        ("WRITE Value P.SD_1 REAL#1.0; WRITE Value P.INIT $e", "P.INITO", 4, "FALSE INVALID_ID"),
    ];
    for (lines, event, nth, expected) in steps {
        bench.all(lines);
        assert_eq!(bench.answer(event, nth), expected, "{lines}");
    }
}

#[test]
fn local_messages_cross_resources_and_wait_for_a_stopped_subscriber() {
    let bench = Bench::with(&block("S", "SUBL_1", "a"));
    assert_eq!(bench.answer("S.INITO", 1), "TRUE OK");
    bench.all("STOP FB S");
    let other = |line: &str| assert!(!bench.server.answer("Other", &request(line.trim())).contains("Reason"), "{line}");
    assert_eq!(bench.reason("", "CREATE FB Other EMB_RES"), "RDY");
    (block("P", "PUBL_1", "a") + "START").split(';').for_each(other);
    ["WRITE Value P.REQ $e", "WRITE Value P.SD_1 INT#-8", "WRITE Value P.REQ $e"].into_iter().for_each(other);
    assert_eq!(bench.read("S.IND"), "0");
    bench.all("START FB S");
    bench.until("STotal.OUT", "250");
}

#[test]
fn a_fast_cycle_feeds_five_publishers_of_ten_values_and_none_is_lost() {
    let mut lines = "CREATE FB Clock E_CYCLE; WRITE Value Clock.DT T#1ms;".to_owned();
    for number in 0..5 {
        for (name, ty) in [(format!("P{number}"), "PUBL_10"), (format!("S{number}"), "SUBL_10")] {
            lines += &format!(
                "CREATE FB {name} {ty}; WRITE Value {name}.ID \"{number}\"; CREATE Connection START.COLD {name}.INIT;"
            );
        }
        lines += &format!("CREATE Connection Clock.EO P{number}.REQ;");
    }
    let bench = Bench::with(&lines);
    bench.all("WRITE Value Clock.START $e");
    while bench.read("Clock.EO").len() < 4 {
        std::thread::sleep(Duration::from_millis(20));
    }
    bench.all("WRITE Value Clock.STOP $e");
    (0..5).for_each(|number| bench.until(&format!("S{number}.IND"), &bench.read("Clock.EO")));
    assert!(bench.faults.try_recv().is_err());
}

#[test]
fn a_subscriber_that_falls_behind_keeps_the_latest_and_says_so() {
    let burst = "CREATE FB Count E_CTU; WRITE Value Count.PV 5000; CREATE FB More E_SWITCH; CREATE Connection Count.CUO More.EI;
        CREATE Connection Count.Q More.G; CREATE Connection More.EO0 Count.CU; CREATE Connection More.EO0 P.REQ;";
    let bench = Bench::with(&(block("P", "PUBL_1", "a") + &block("S", "SUBL_1", "a") + burst));
    assert_eq!(bench.answer("S.INITO", 1), "TRUE OK");
    bench.all("STOP FB S; WRITE Value Count.CU $e");
    bench.until("P.CNF", "4999");
    bench.all("WRITE Value P.SD_1 INT#7; WRITE Value P.REQ $e; START FB S");
    bench.until("SGot.OUT", "7");
    assert!(bench.read("S.IND") == "4096" && bench.fault().ends_with("some were dropped"));
}

#[test]
fn datagrams_go_both_ways() {
    let (peer, here) = (UdpSocket::bind("127.0.0.1:0").unwrap(), free_address());
    let there = peer.local_addr().unwrap().to_string();
    let bench = Bench::with(
        &(block("P", "PUBLISH_1", &there) + &block("S", "SUBSCRIBE_1", &here) + &block("T", "SUBSCRIBE_1", &here)),
    );
    assert_eq!([bench.answer("S.INITO", 1), bench.answer("T.INITO", 1)], ["TRUE OK"; 2]);
    bench.all("WRITE Value P.REQ $e");
    let mut bytes = [0; 3];
    peer.set_read_timeout(Some(PATIENCE)).and_then(|()| peer.recv(&mut bytes)).unwrap();
    assert_eq!((bytes, bench.answer("P.CNF", 1)), ([0x43, 1, 2], "TRUE OK".to_owned()));
    peer.send_to(&[0x44, 0, 0, 0, 1], &here).unwrap();
    assert_eq!(bench.answer("S.IND", 1), "FALSE DATA_TYPE_ERROR");
    peer.send_to(&bytes, &here).unwrap();
    assert_eq!([bench.answer("T.IND", 2), bench.read("T.RD_1")], ["TRUE OK", "INT#258"]);
}

#[test]
fn a_client_connects_again_and_loses_nothing_of_a_flood() {
    let address = free_address();
    let bench = Bench::with(&block("C", "CLIENT_1", &address));
    assert_eq!(bench.answer("C.INITO", 1), "FALSE INVALID_ID");
    let listener = TcpListener::bind(&address).unwrap();
    let mut stream = listener.accept().unwrap().0;
    assert_eq!(bench.answer("C.INITO", 2), "TRUE OK");
    bench.all("CREATE FB Late E_SR; START FB Late; WRITE Value C.REQ $e");
    assert_eq!(take(&mut stream), [0x43, 1, 2]);
    bench.all("STOP FB C");
    [0x43, 0, 1].repeat(6000).chunks(1000).for_each(|chunk| stream.write_all(chunk).unwrap());
    bench.all("START FB C");
    bench.until("CTotal.OUT", "6000");
    drop((stream, listener));
    assert_eq!(bench.answer("C.INITO", 3), "FALSE TERMINATED");
    bench.all("WRITE Value C.REQ $e");
    assert_eq!(bench.answer("C.CNF", 6001), "FALSE NO_SOCKET");
}

#[test]
fn a_server_has_one_client_at_a_time_and_frees_its_port_when_it_is_killed() {
    let address = free_address();
    let bench = Bench::with(&(block("S", "SERVER_1", &address) + &block("Twin", "SERVER_1", &address)));
    assert_eq!([bench.answer("S.INITO", 1), bench.answer("Twin.INITO", 1)], ["TRUE OK", "FALSE INVALID_ID"]);
    for round in 1..=2 {
        let mut first = TcpStream::connect(&address).unwrap();
        first.write_all(&[0x43, 0, 5]).unwrap();
        assert_eq!(bench.answer("S.IND", round), "TRUE OK");
        assert_eq!(TcpStream::connect(&address).unwrap().read(&mut [0]).unwrap(), 0);
        bench.all("WRITE Value S.RSP $e");
        assert_eq!(take(&mut first), [0x43, 1, 2]);
    }
    assert_eq!([bench.read("S.INITO"), bench.reason("", "KILL FB R")], ["1", "RDY"]);
    let began = Instant::now();
    while TcpListener::bind(&address).is_err() {
        assert!(began.elapsed() < PATIENCE);
    }
}
