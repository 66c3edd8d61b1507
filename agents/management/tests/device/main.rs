//! A stand-alone device, driven by the text of requests.

mod communication;
mod ide;

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use waterbear_management::{Look, ReadOnly, Server, Standalone, read_string, write_string};
use waterbear_model::xml::{Element, escape};
use waterbear_model::{BlockType, Project, type_element};

const TYPES: &str = "type Risky
  in SPIN, DIVIDE, INDEX, REQ(N); N: INT
  out CNF(OUT); OUT: INT, Row: ARRAY[0..3] OF INT
  var Calls: DINT
  on SPIN => CNF | WHILE TRUE DO OUT := OUT + 1; END_WHILE;
  on DIVIDE => CNF | OUT := 1 / N;
  on INDEX => CNF | Row[N + 9] := 1;
  on REQ => CNF | OUT := N; Row[1] := N; Calls := Calls + 1;

type Huge
  in REQ
  out CNF; Row: ARRAY[0..39999] OF INT
  on REQ => CNF | Row[0] := 1;

";
const POINT: &str = r#"<DataType Name="Point"><StructuredType><VarDeclaration Name="X" Type="INT" InitialValue="3"/>
<VarDeclaration Name="Y" Type="BOOL"/></StructuredType></DataType>"#;

struct Bench {
    server: Server<Standalone>,
    faults: Receiver<String>,
}

fn empty() -> Bench {
    let (sender, faults) = sync_channel(64);
    let library = Project::new(waterbear_sketch::files(TYPES), waterbear_engine::built_in).library;
    Bench { server: Server::new(Standalone::new(library, Default::default(), sender, Default::default())), faults }
}

/// The XML of a request that is written as `ACTION`, `ACTION Element`, or `ACTION Element first second`.
fn request(line: &str) -> String {
    let words: Vec<&str> = line.splitn(4, ' ').chain([""; 3]).collect();
    let (first, second) = (escape(words[2]), escape(words[3]));
    let body = match words[1] {
        "" => String::new(),
        "FB" | "FBType" => format!(r#"<{} Name="{first}" Type="{second}"/>"#, words[1]),
        "Value" => format!(r#"<Connection Source="{second}" Destination="{first}"/>"#),
        "Forced" => format!(r#"<Connection Source="{second}" Destination="{first}" force="{}"/>"#, second != "*"),
        element => format!(r#"<{element} Source="{first}" Destination="{second}"/>"#),
    };
    format!(r#"<Request ID="7" Action="{}">{body}</Request>"#, words[0])
}

fn parse(response: &str) -> Element {
    assert!(response.len() <= u16::MAX.into());
    Element::parse(response, &"response".into()).unwrap()
}

fn reason(response: &str) -> String {
    parse(response).get("Reason").unwrap_or("RDY").to_owned()
}

impl Bench {
    /// A running resource `R`.
    fn with(lines: &str) -> Bench {
        let bench = empty();
        assert_eq!(bench.reason("", "CREATE FB R EMB_RES"), "RDY");
        bench.all(&format!("{lines}; START"));
        bench
    }

    fn reason(&self, resource: &str, line: &str) -> String {
        reason(&self.server.answer(resource, &request(line)))
    }

    fn all(&self, lines: &str) {
        for line in lines.split(';').map(str::trim).filter(|line| !line.is_empty()) {
            assert_eq!(self.reason("R", line), "RDY", "{line}");
        }
    }

    fn read(&self, port: &str) -> String {
        let response = self.server.answer("R", &request(&format!("READ Connection {port} *")));
        parse(&response)
            .child("Connection")
            .and_then(|connection| connection.attribute("Destination"))
            .expect(&response)
            .to_owned()
    }

    /// One reply, as lines of `Block.PORT=value`.
    fn watches(&self) -> Vec<String> {
        let (response, mut lines) = (parse(&self.server.answer("", &request("READ Watches"))), Vec::new());
        for block in response.elements().flat_map(Element::elements).flat_map(Element::elements) {
            for port in block.elements() {
                let value = port.child("Data").unwrap().get("value").unwrap();
                lines.push(format!("{}.{}={value}", block.get("name").unwrap(), port.get("name").unwrap()));
            }
        }
        lines
    }

    fn fault(&self) -> String {
        self.faults.recv_timeout(Duration::from_secs(60)).expect("a fault")
    }
}

const COUNTER: &str = "CREATE FB S E_SPLIT; CREATE FB C E_CTU; CREATE Connection S.EO1 C.CU";

#[test]
fn a_stopped_block_gets_its_events_and_their_data_when_it_starts_again() {
    let bench = Bench::with(&format!(
        "{COUNTER}; CREATE FB A INT2INT; CREATE FB Sum F_ADD; CREATE FB Total INT2INT; CREATE Connection A.CNF Sum.REQ;
        CREATE Connection A.OUT Sum.IN1; CREATE Connection Total.OUT Sum.IN2; CREATE Connection Sum.OUT Total.IN;
        CREATE Connection Sum.CNF Total.REQ"
    ));
    bench.all("STOP FB C; STOP FB Sum; WRITE Value A.IN 4; WRITE Value A.REQ $e; WRITE Value A.IN 9");
    (0..100).for_each(|_| bench.all("WRITE Value S.EI $e"));
    bench.all("STOP FB A; WRITE Value A.REQ $e; CREATE FB Late E_SR; START FB Late");
    assert_eq!(bench.read("C.CV"), "0");
    bench.all("START FB C; START FB Sum");
    assert_eq!([bench.read("C.CV"), bench.read("Total.OUT")], ["100", "4"]);
    bench.all("START FB A");
    assert_eq!(bench.read("Total.OUT"), "13");
}

#[test]
fn a_fast_cycle_feeds_five_receivers_of_ten_values_and_none_is_lost() {
    let mut lines =
        "CREATE FB T E_CYCLE; WRITE Value T.DT T#200us; CREATE FB N E_CTU; CREATE Connection T.EO N.CU".to_owned();
    for at in 0..5 {
        lines += &format!("; CREATE FB P{at} ADD_10; CREATE Connection N.CUO P{at}.REQ");
        (1..=10).for_each(|input| lines += &format!("; CREATE Connection N.CV P{at}.IN{input}"));
    }
    let bench = Bench::with(&format!("{lines}; CREATE Connection START.COLD T.START"));
    while bench.read("N.CV").parse::<u32>().unwrap() < 500 {}
    bench.all("WRITE Value T.STOP $e");
    let ticks: u32 = bench.read("T.EO").parse().unwrap();
    for at in 0..5 {
        assert_eq!(bench.read(&format!("P{at}.CNF")), ticks.to_string());
        assert_eq!(bench.read(&format!("P{at}.OUT")), format!("UINT#{}", (10 * ticks) as u16));
    }
}

#[test]
fn each_fault_is_reported_and_the_rest_runs_on() {
    let bench = Bench::with(&format!(
        "{COUNTER}; CREATE FB X Risky; CREATE FB Storm E_SPLIT; CREATE Connection Storm.EO1 Storm.EI;
        CREATE Connection Storm.EO2 Storm.EI"
    ));
    let cases =
        [("X.SPIN", "R.X: "), ("X.DIVIDE", "division by zero"), ("X.INDEX", "index 9"), ("Storm.EI", "queue is full")];
    for (count, (event, text)) in (1..).zip(cases) {
        bench.all(&format!("WRITE Value {event} $e"));
        let fault = bench.fault();
        assert!(fault.contains(text), "{fault}");
        fault.contains("queue").then(|| assert!(bench.fault().contains("does not end")));
        bench.all(&format!("WRITE Value S.EI $e; WRITE Value X.N {count}; WRITE Value X.REQ $e; WRITE Value X.N 0"));
        assert_eq!(
            [bench.read("C.CV"), bench.read("X.OUT"), bench.read("X.Calls")],
            [(); 3].map(|()| count.to_string())
        );
    }
}

#[test]
fn a_circle_of_events_leaves_room_for_requests_and_can_be_cut() {
    let bench = Bench::with(&format!("{COUNTER}; CREATE FB M E_MERGE; CREATE Connection M.EO M.EI1"));
    bench.all("WRITE Value M.EI2 $e; WRITE Value S.EI $e; DELETE Connection M.EO M.EI1");
    let rounds = bench.read("M.EO");
    bench.all("WRITE Value S.EI $e");
    assert_eq!([bench.read("C.CV"), bench.read("M.EO")], ["2".to_owned(), rounds]);
}

#[test]
fn a_refused_request_gives_its_reason_and_changes_nothing() {
    let bench = Bench::with(&format!("{COUNTER}; CREATE FB I INT2INT; CREATE FB H Huge; CREATE Connection C.CV C.PV"));
    bench.all("WRITE Value S.EI $e; STOP FB S");
    let state = || {
        ["QUERY FB * *", "QUERY Connection * *", "READ Connection C.CV *"]
            .map(|line| bench.server.answer("R", &request(line)))
    };
    let before = state();
    for (resource, line, expected) in [
        ("R", "DELETE FB I", "INVALID_STATE"),
        ("R", "DELETE FB S", "INVALID_STATE"),
        ("R", "DELETE FB Nobody", "NO_SUCH_OBJECT"),
        ("R", "CREATE FB c E_SR", "INVALID_STATE"),
        ("R", "CREATE FB New NO_SUCH", "UNSUPPORTED_TYPE"),
        ("R", "CREATE FB New PANEL_SYNC", "UNSUPPORTED_TYPE"),
        ("R", "CREATE FB a..b E_SR", "BAD_PARAMS"),
        ("R", "CREATE Connection S.EO1 C.CU", "INVALID_STATE"),
        ("R", "CREATE Connection I.OUT C.PV", "INVALID_STATE"),
        ("R", "CREATE Connection S.EO9 C.CU", "NO_SUCH_OBJECT"),
        ("R", "CREATE Connection H.Row I.IN", "INVALID_OPERATION"),
        ("R", "DELETE Connection S.EO2 C.CU", "NO_SUCH_OBJECT"),
        ("R", "WRITE Value C.CV many", "BAD_PARAMS"),
        ("R", "WRITE Value I.IN 70000", "BAD_PARAMS"),
        ("R", "WRITE Value C.CV $e", "NO_SUCH_OBJECT"),
        ("R", "READ Connection H.Row *", "OVERFLOW"),
        ("R", "CREATE Watch H.Row", "OVERFLOW"),
        ("R", "START FB C", "INVALID_STATE"),
        ("R", "RESET FB C", "INVALID_STATE"),
        ("R", "FROB", "UNSUPPORTED_CMD"),
        ("R", "READ", "INVALID_OBJECT"),
        ("Q", "START", "INVALID_DST"),
        ("", "DELETE FB R", "INVALID_STATE"),
        ("", "CREATE FB R EMB_RES", "INVALID_STATE"),
        ("", "CREATE FB Q E_SR", "UNSUPPORTED_TYPE"),
    ] {
        assert_eq!(bench.reason(resource, line), expected, "{line}");
    }
    for malformed in ["", "<Request ID=\"1\" Action=\"CREATE\"><FB", "<Other/>"] {
        assert_eq!(reason(&bench.server.answer("R", malformed)), "INVALID_OBJECT");
    }
    assert_eq!(state(), before);
}

#[test]
fn values_are_read_back_whole() {
    let bench = Bench::with(
        "CREATE FB S STRING2STRING; CREATE FB A F_ADD; CREATE FB V VALUES2ARRAY_2_LREAL; CREATE FB X Risky",
    );
    assert_eq!(
        reason(&bench.server.answer("", &format!("<Request ID=\"1\" Action=\"CREATE\">{POINT}</Request>"))),
        "RDY"
    );
    bench.all(
        "CREATE FB P STRUCT_MUX_1Point; CREATE FB Round F_REAL_TO_INT; START; WRITE Value S.IN 'a&b<c';
        WRITE Value A.IN1 DINT#100000; WRITE Value A.IN2 DINT#3; WRITE Value A.REQ $e; WRITE Value V.IN_1 10.0;
        WRITE Value V.REQ $e; WRITE Value X.N 5; WRITE Value X.REQ $e; WRITE Value P.REQ $e",
    );
    ["S.IN", "A.OUT", "V.OUT", "X.Row", "P.OUT"].iter().for_each(|port| bench.all(&format!("CREATE Watch {port}")));
    let expected =
        ["A.OUT=DINT#100003", "P.OUT=(X := 3, Y := FALSE)", "S.IN='a&b<c'", "V.OUT=[10.0, 0.0]", "X.Row=[0, 5, 0, 0]"];
    assert_eq!(bench.watches(), expected);
    for (real, rounded) in [("2.5", "2"), ("3.5", "4")] {
        bench.all(&format!("WRITE Value Round.IN {real}; WRITE Value Round.REQ $e"));
        assert_eq!(bench.read("Round.OUT"), rounded);
    }
}

#[test]
fn thousands_of_watches_come_in_pages() {
    let each = |text: &str| (0..3000).map(|at| text.replace('@', &at.to_string())).collect::<Vec<_>>();
    let bench = Bench::with(&each("CREATE FB B@ INT2INT; WRITE Value B@.IN @").join(";"));
    bench.all(&each("CREATE Watch B@.IN").join(";"));
    let (mut seen, mut expected) = (Vec::new(), each("B@.IN=@"));
    while seen.len() < expected.len() {
        let page = bench.watches();
        assert!((1..3000).contains(&page.len()));
        seen.extend(page);
    }
    seen.sort();
    expected.sort();
    assert_eq!(seen, expected);
}

#[test]
fn a_new_connection_has_the_value_that_was_last_sent() {
    let bench = Bench::with("CREATE FB A INT2INT; CREATE FB B INT2INT");
    bench.all("WRITE Value A.IN 7; WRITE Value A.REQ $e; CREATE Connection A.OUT B.IN; WRITE Value B.REQ $e");
    assert_eq!(bench.read("B.OUT"), "7");
}

#[test]
fn a_forced_port_keeps_its_value_until_it_is_released() {
    let bench = Bench::with(
        "CREATE FB A INT2INT; CREATE FB B INT2INT; CREATE Connection A.OUT B.IN; CREATE Connection A.CNF B.REQ",
    );
    for port in ["A.OUT", "B.IN"] {
        bench.all(&format!("WRITE Forced {port} 5; WRITE Value A.IN 1; WRITE Value A.REQ $e"));
        assert_eq!([bench.read(port), bench.read("B.OUT")], ["5", "5"]);
        bench.all(&format!("WRITE Forced {port} *; WRITE Value A.REQ $e"));
        assert_eq!(bench.read("B.OUT"), "1");
    }
}

#[test]
fn a_resource_announces_its_starts_and_stops_and_reset_forgets() {
    let bench = Bench::with(
        "CREATE FB App.C E_CTU; CREATE Connection START.COLD App.C.CU; CREATE Connection START.STOP App.C.CU",
    );
    bench.all("STOP; START");
    assert_eq!(["App.C.CV", "START.COLD", "START.WARM"].map(|port| bench.read(port)), ["2", "1", "1"]);
    bench.all("KILL; RESET");
    assert_eq!(bench.read("App.C.CV"), "0");
    bench.all("DELETE Connection START.COLD App.C.CU; DELETE Connection START.STOP App.C.CU; DELETE FB App.C; CREATE FB App.C E_SR");
    assert_eq!(bench.read("App.C.Q"), "FALSE");
}

#[test]
fn a_type_can_be_created_while_the_device_runs() {
    let bench = Bench::with(COUNTER);
    let create = |code: &str| {
        let ty = BlockType::from_notation(
            "Twice",
            &format!("in REQ(N); N: INT\nout CNF(M); M: INT\non REQ => CNF | {code}"),
        );
        let request = Element::new("Request").with("Action", "CREATE").with_children([type_element(&ty.unwrap(), "")]);
        reason(&bench.server.answer("", &request.document()))
    };
    assert_eq!(["M := Q;", "M := 2 * N;", "M := N;"].map(create), ["UNSUPPORTED_TYPE", "RDY", "INVALID_STATE"]);
    bench.all("WRITE Value S.EI $e; CREATE FB T Twice; WRITE Value T.N 21; CREATE Connection S.EO2 T.REQ; START FB T; WRITE Value S.EI $e");
    assert_eq!([bench.read("T.M"), bench.read("C.CV")], ["42", "2"]);
    assert!(bench.server.answer("", &request("QUERY FBType *")).contains("Risky, "));
}

#[test]
fn a_second_application_replaces_the_one_from_the_boot_file() {
    let bench = empty();
    let lines = [
        ("", "CREATE FB R EMB_RES"),
        ("R", "CREATE FB C E_CTU"),
        ("R", "CREATE Connection START.COLD C.CU"),
        ("R", "START"),
    ];
    let file = lines.map(|(resource, line)| format!("{resource};{}\n", request(line))).concat();
    bench.server.boot("plant.fboot", &file).unwrap();
    assert_eq!(bench.read("C.CV"), "1");
    assert_eq!(bench.server.boot("again.fboot", &format!("\n{file}")).unwrap_err().at.line, 2);
    for line in ["KILL FB R", "DELETE FB R", "CREATE FB R EMB_RES"] {
        assert_eq!(bench.reason("", line), "RDY");
    }
    bench.all("CREATE FB F E_SR; CREATE Connection START.COLD F.S; START");
    assert_eq!([bench.read("F.Q"), bench.reason("R", "READ Connection C.CV *")], ["TRUE", "NO_SUCH_OBJECT"]);
}

#[test]
fn a_client_that_speaks_something_else_or_stalls_disturbs_no_other() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let server = std::thread::spawn(move || empty().server.serve(&listener));
    let [mut stalled, mut stranger, mut client] = [(); 3].map(|()| TcpStream::connect(address).unwrap());
    stalled.write_all(&[0x50, 0xff, 0xff, b'R']).unwrap();
    stranger.write_all(b"?").unwrap();
    assert_eq!(reason(&read_string(&mut stranger).unwrap()), "INVALID_OBJECT");
    for line in ["CREATE FB R EMB_RES", "KILL"] {
        ["", &request(line)].iter().for_each(|text| write_string(&mut client, text).unwrap());
        assert_eq!(read_string(&mut client).unwrap(), "<Response ID=\"7\" />");
    }
    server.join().unwrap().unwrap();
}

#[test]
fn the_device_of_a_plant_can_be_watched_but_not_changed() {
    let plant = waterbear_sketch::plant("system\nuse C: E_CTU, Far: E_SR\nmap C > Here.R, Far > There.R");
    let mut machine = waterbear_sketch::start(&waterbear_sketch::configure(&plant, ""));
    waterbear_sketch::send(&plant, &mut machine, "C.CU");
    let server = Server::new(ReadOnly { device: "Here".to_owned(), look: move |job: Look| job(&machine) });
    let answer = |line| server.answer("R", &request(line));
    assert!(answer("READ Connection App.C.CV *").contains("Destination=\"1\""));
    assert!(answer("QUERY FB * *").contains("<FBList><FB name=\"App.C\" type=\"E_CTU\"/></FBList>"));
    assert_eq!(
        ["CREATE Watch App.C.CV", "CREATE Watch App.Far.Q"].map(|line| reason(&answer(line))),
        ["RDY", "NO_SUCH_OBJECT"]
    );
    for line in
        ["WRITE Value App.C.PV 1", "WRITE Value App.C.CU $e", "WRITE Forced App.C.PV 1", "KILL", "CREATE FB A E_SR"]
    {
        assert_eq!(reason(&answer(line)), "INVALID_OPERATION", "{line}");
    }
}
