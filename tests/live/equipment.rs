//! A plant's field I/O through lost links, new versions, fences and shutdowns.

use std::net::UdpSocket;

use serde_json::{Value, json};

use crate::floor::Floor;
use crate::harness::{Site, free_address, incidents};
use crate::relay::Cable;
use crate::remote_io::RemoteIo;

/// A button works a lamp, and a fan is always on.
fn bench(module: &RemoteIo, more: &str) -> String {
    let id = |rest: &str| format!("id = 'modbus[{}:1:{rest}]'", module.address);
    format!(
        "type Relay
  in INIT(QI), SWITCH(On); QI: BOOL, On: BOOL, Terminal: Vendor::Pin
  needs a vendor's library

system
  use Power: E_RESTART, Button: IX, Lamp: QX, Fan: Relay, Presses: E_CTU
  set Button.QI := TRUE
  set Lamp.QI := TRUE
  set Fan.QI := TRUE
  set Fan.On := TRUE
  wire Power.COLD > Button.INIT, Button.INITO > Lamp.INIT, Lamp.INITO > Fan.INIT, Button.IND > Lamp.REQ, Button.IND > Presses.CU
  data Button.IN > Lamp.OUT

manifest
[[io]]
block = 'Button'
{}
[[io]]
block = 'Lamp'
{}
safe = true
[[io]]
block = 'Fan'
ports = ['On']
{}
hold = true
{more}",
        id("10:d0:"),
        id("::c0"),
        id("::c1")
    )
}

#[test]
fn a_lost_link_is_an_incident_and_outputs_are_restored_and_made_safe() {
    let module = RemoteIo::start();
    let site = Site::new(&bench(&module, "[[goal]]\nname = 'sighted'\nnever = 'Button.IN AND NOT Button.QO'"));
    let mut up = site.up();
    module.expect("open c0=0 c1=1");
    module.set_inputs(1);
    module.expect("c0=1");
    module.plug(false);
    let status = site.until_status("both were reported", |status| {
        incidents(status, "link").len() + incidents(status, "goal").len() == 2
    });
    let (peer, link) = (format!("modbus://{}/1", module.address), &incidents(&status, "link")[0]);
    assert_eq!((&link["subject"], &link["state"], &link["occurrences"]), (&json!(peer), &json!("reported"), &json!(1)));
    assert!(
        site.ok("status").contains(&format!("link      {peer} for 3 blocks on local is DOWN: the server has closed"))
    );
    assert_eq!((module.take(), &status["goals"][0]["violated"]), ("closed".to_owned(), &json!(true)));

    module.plug(true);
    module.expect("open c0=1 c1=1");
    let status = site.until_status("the link was back", |status| incidents(status, "link")[0]["state"] == "resolved");
    assert_eq!((&status["goals"][0]["violated"], site.ok("read Presses.CV")), (&json!(false), "1".to_owned()));
    module.set_inputs(0);
    module.expect("c0=0");
    up.signal("TERM");
    assert!(up.0.wait().unwrap().success());
    module.expect("c0=1 closed");
}

#[test]
fn an_enforcer_can_answer_a_lost_link() {
    let (module, pump) = (RemoteIo::start(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let site = Site::new(&format!(
        "system
  use Power: E_RESTART, Float: IX, Run: E_SR, Pump: QX
  set Float.QI := TRUE
  set Float.PARAMS := 'modbus[{}:1:10:d0:]'
  set Pump.QI := TRUE
  set Pump.PARAMS := 'raw[].ip[{}]'
  wire Power.COLD > Pump.INIT, Pump.INITO > Float.INIT, Run.EO > Pump.REQ
  data Run.Q > Pump.OUT
",
        module.address,
        pump.local_addr().unwrap()
    ));
    pump.set_read_timeout(Some(std::time::Duration::from_secs(90))).unwrap();
    let (_up, mut bytes) = (site.up(), [0; 8]);
    let mut next = || pump.recv(&mut bytes).map(|count| String::from_utf8_lossy(&bytes[..count]).into_owned()).unwrap();
    site.until_read("Float.QO", "true");
    site.contract("Blind", "A -> A forward Run.EO; A -> A forward Float.INITO[QO]; A -> A replace Float.INITO[NOT QO] with Run.EO(Q := FALSE), Float.INITO");
    site.all("enforce Blind; trigger Run.S");
    module.plug(false);
    assert_eq!([next(), next(), next()], ["false", "true", "false"]);
}

#[test]
fn a_new_version_keeps_the_connection_and_touches_only_the_outputs_that_change() {
    let module = RemoteIo::start();
    let first = bench(&module, "").replace("safe = true", "").replace("hold = true", "");
    let site = Site::new(&first);
    let _up = site.up();
    module.expect("open c0=0 c1=1");
    module.set_inputs(1);
    module.expect("c0=1");
    let apply = |sketch: &str| (site.project("next", sketch), site.ok("apply next --drop-state"));

    let second = first.replace("Presses: E_CTU", "Presses: E_CTU, Aside: E_SR");
    apply(&second);
    assert_eq!(module.take(), "");
    let third = second.replace("::c0", "::c5");
    apply(&third);
    module.expect("c5=1 c0=0");
    let fourth = third.replace("Fan", "Blower").replace("Lamp.INITO > Blower.INIT", "Power.COLD > Blower.INIT");
    apply(&fourth);
    module.expect("c1=1");
    module.set_inputs(0);
    module.expect("c5=0");
    let status = site.json("status");
    assert_eq!((&status["incidents"], &status["devices"][0]["events_lost"]), (&json!([]), &json!(0)));
}

#[test]
fn a_peer_that_cannot_keep_up_never_gets_two_outputs_on_that_the_plant_keeps_apart() {
    let module = RemoteIo::start();
    module.slow_down(std::time::Duration::from_millis(5));
    let pin =
        |name: &str, coil: u8| format!("[[io]]\nblock = '{name}'\nid = 'modbus[{}:1:::c{coil}]'\n", module.address);
    let site = Site::new(&format!(
        "system
  use On: E_RESTART, Takt: E_CYCLE, Turn: E_T_FF, Way: E_SWITCH, Raise: E_SPLIT, Lower: E_SPLIT, U: E_SR, D: E_SR, Up: QX, Down: QX
  set Takt.DT := T#1ms
  set Up.QI := TRUE
  set Down.QI := TRUE
  wire On.COLD > Up.INIT, On.COLD > Down.INIT, Takt.EO > Turn.CLK, Turn.EO > Way.EI, Way.EO1 > Raise.EI, Way.EO0 > Lower.EI
  wire Raise.EO1 > D.R, Raise.EO2 > U.S, Lower.EO1 > U.R, Lower.EO2 > D.S, U.EO > Up.REQ, D.EO > Down.REQ
  data Turn.Q > Way.G, U.Q > Up.OUT, D.Q > Down.OUT

manifest
{}{}",
        pin("Up", 0),
        pin("Down", 1)
    ));
    let _up = site.up();
    module.expect("open c0=0 c1=0");
    site.until_read("Down.QO", "true");
    site.ok("trigger Takt.START");
    let is_far_behind = |status: &Value| status["devices"][0]["events_lost"].as_u64() > Some(3000);
    site.until_status("thousands of writes were skipped", is_far_behind);
    site.all("trigger Takt.STOP; trigger Lower.EI; trigger D.R");
    let coils = std::cell::Cell::new(([false; 2], 0));
    crate::harness::eventually("both coils are off at last", || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        let (writes, (mut on, count)) = (module.take(), coils.get());
        for write in writes.split_whitespace() {
            on[usize::from(write.starts_with("c1"))] = write.ends_with('1');
            assert_ne!(on, [true; 2], "{writes}");
        }
        coils.set((on, count + writes.split_whitespace().count()));
        (writes.is_empty() && on == [false; 2]).then_some(()).ok_or(writes)
    });
    assert!(coils.get().1 > 32);
}

#[test]
fn a_fenced_device_makes_its_outputs_safe_before_another_takes_them_over() {
    let module = RemoteIo::start();
    let site = Site::new(&format!(
        "system
  use Motor: QX, Other: E_SR
  set Motor.QI := TRUE
  map Motor > A.R, Other > B.R

manifest
[adaptation]
settle = '1s'
[placement]
movable = {{ Motor = [] }}
[[io]]
block = 'Motor'
id = 'modbus[{}:1:::c0]'",
        module.address
    ));
    let address = free_address();
    let inward = Cable::to(&address);
    let mut floor = Floor::enrol(site, &[("A", inward.address.clone()), ("B", free_address())], "");
    let [node, other] = [("node", "node-1"), ("B", "device-B")]
        .map(|(name, member)| floor.site.reroute("device-A", member, &floor.addresses[name]));
    let cables = [inward, node, other];
    floor.start_node();
    floor.start_agent("B", "");
    floor.start_agent("A", &format!("--listen {address}"));
    floor.site.ok("trigger Motor.INIT");
    floor.site.until_read("Motor.QO", "true");
    floor.site.ok("trigger Motor.REQ OUT=TRUE");
    module.expect("open c0=0 c0=1");
    // Its standby gets its state with each renewal of the lease.
    std::thread::sleep(std::time::Duration::from_secs(2));

    cables.iter().for_each(|cable| _ = cable.unplug());
    module.expect("c0=0 closed");
    floor.site.until("/arrangement/moved/Motor", "B");
    module.expect("open c0=1");
    cables.iter().for_each(Cable::plug_in);
    floor.until_without(&[]);
    floor.site.until("/devices/0/links/0/up", true);
    assert!(!module.take().contains("c0=0"), "a planned move must leave the output alone");
}

#[test]
fn a_plant_with_its_model_opens_no_socket() {
    let (module, site) = (RemoteIo::start(), Site::new(""));
    for name in ["Tank.sys", "Liquid.fbt", "waterbear.toml"] {
        let text = std::fs::read_to_string(format!("{}/examples/tank/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        site.write(
            &format!("tank/{name}"),
            text.replace("127.0.0.1:5020", &module.address).replace("model = \"Liquid.STIRRER\"", ""),
        );
    }
    let _up = site.spawn("up tank --model").ready();
    site.until_read("High.IN", "true");
    site.ok("sim tank");
    assert_eq!(module.take(), "");
}

#[test]
fn an_io_file_s_mistakes_are_told_without_its_text() {
    let site = Site::new("");
    site.write("ca.pem", "");
    let cases = [
        ("password = 'hunter2'", "io.toml:2: a password does not belong here"),
        ("trust = 'hunter2'", "io.toml:2: expected a sequence"),
        ("username = hunter2", "io.toml:2: "),
        ("username = 'a'\npassword_env = 'hunter2'", "io.toml:1: the variable that `password_env` names is not set"),
        ("trust = ['none.pem']", "io.toml:1: cannot read"),
        ("trust = ['ca.pem']", "io.toml:1: certificates need a broker at ssl://"),
        ("[peer.'mqtt://ann:hunter2@broker']", "io.toml:2: "),
        ("[peer.'mqtt://BROKER:1883']", "is there twice"),
    ];
    for (text, said) in cases {
        site.write("io.toml", format!("[peer.'tcp://broker']\n{text}"));
        let output = site.output("agent --mgmt 127.0.0.1:0 --io io.toml");
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && error.contains(said) && !error.contains("hunter2"), "{error}");
    }
}
