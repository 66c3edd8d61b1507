//! The agent in front of a FORTE device. `agent --mgmt` plays the device, unless `WATERBEAR_FORTE` has a command for one,
//! such as `forte -c {addr}`.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::harness::{Process, Site, free_address};
use crate::relay::{Mishap, Saboteur};

const MANIFEST: &str = "\n\nmanifest\n[device.Box]\nruntime = 'forte'";
const OLD: &str = "system\nuse Start: E_SPLIT, Count: E_CTU, Latch: E_SR, Flip: E_T_FF\nset Count.PV := 100
wire Start.EO1 > Count.CU, Start.EO2 > Latch.S, Latch.EO > Flip.CLK
map Start > Box.R, Count > Box.R, Latch > Box.R, Flip > Box.R";
const APPLY: &str = "apply next --allow-event-loss";

fn device(site: &Site, address: &str) -> Process {
    booted_device(site, address, None)
}

pub fn booted_device(site: &Site, address: &str, boot_file: Option<&str>) -> Process {
    let boot = |flag: &str| boot_file.map(|file| format!(" {flag} {file}")).unwrap_or_default();
    let Ok(line) = std::env::var("WATERBEAR_FORTE").map(|line| line + &boot("-f")) else {
        return site.spawn(&format!("agent --mgmt {address}{}", boot("--boot"))).ready();
    };
    let words: Vec<String> = line.split_whitespace().map(|word| word.replace("{addr}", address)).collect();
    let process = Command::new(&words[0])
        .args(&words[1..])
        .current_dir(site.path(""))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    let mut attempts = (0..1000).inspect(|_| std::thread::sleep(std::time::Duration::from_millis(20)));
    assert!(attempts.any(|_| TcpStream::connect(address).is_ok()));
    Process(process.unwrap())
}

struct Rig {
    up: Option<Process>,
    device: Option<Process>,
    address: String,
    saboteur: Saboteur,
    site: Site,
}

impl Rig {
    fn start(next: &str) -> Rig {
        let (site, address) = (Site::new(&format!("{OLD}{MANIFEST}")), free_address());
        site.project("next", &format!("{next}{MANIFEST}"));
        let mut rig = Rig {
            up: None,
            device: Some(device(&site, &address)),
            saboteur: Saboteur::before(&address),
            address,
            site,
        };
        rig.restart_agent();
        rig
    }

    fn restart_agent(&mut self) {
        self.up = None;
        self.up = Some(self.site.spawn(&format!("up plant --forte Box={}", self.saboteur.address)).ready());
    }

    /// FORTE answers a trigger before its chain has run. `Flip` shows that `Latch` has been set only once.
    #[track_caller]
    fn count(&self, total: usize) {
        self.site.ok("trigger Start.EI");
        self.site.until_read("Count.CV", &total.to_string());
        self.site.until_read("Flip.Q", "true");
    }
}

/// Both blocks with state get another type, and keep their names.
fn retyped() -> String {
    OLD.replace("E_CTU", "E_CTUD").replace("E_SR", "E_RS")
}

#[test]
fn a_version_is_applied_with_its_state_and_rolled_back() {
    let mut rig = Rig::start(&retyped());
    rig.count(1);
    rig.site.fails("apply next --drop-state", "one could be lost at App.Start.EI, App.Count.CU");
    rig.site.ok(&format!("{APPLY} --drop-state"));
    rig.count(2);
    assert_eq!(rig.site.ok("read Count.QD"), "false");

    rig.restart_agent();
    rig.count(3);
    rig.site.ok("rollback --allow-event-loss --drop-state");
    rig.count(4);
    rig.site.fails("read Count.QD", "QD");

    rig.device = None;
    rig.site.fails("read Count.CV", "does not answer");
    rig.device = Some(device(&rig.site, &rig.address));
    rig.site.until_read("Count.CV", "0");
    rig.count(1);
}

#[test]
fn a_type_that_the_device_lacks_is_vetoed_and_so_is_an_enforcer() {
    let homemade = "type Homemade\nin REQ\nout CNF\non REQ => CNF\n\n";
    let rig = Rig::start(&format!("{homemade}{OLD}\nuse Extra: E_CTU, Own: Homemade\nmap Extra > Box.R, Own > Box.R"));
    rig.count(1);
    rig.site.refused(APPLY, "Box vetoes it: the device has no type Homemade, which App.Own needs");
    rig.site.contract("Mute", "A -> A discard Start.EO1");
    rig.site.refused("enforce Mute", "Box runs FORTE, which has no enforcers");

    rig.site.project("next", &format!("{OLD}\nuse Extra: E_CTU\nmap Extra > Box.R{MANIFEST}"));
    assert_eq!(rig.site.all("apply next; read Extra.CV"), "0", "nothing is left of the first attempt");
    rig.count(2);
}

fn fail_each_request(mishap: Mishap) {
    let (rig, mut caught) = (Rig::start(&retyped()), String::new());
    for passes in 0.. {
        rig.count(passes + 1);
        rig.saboteur.arm(passes, mishap);
        let output = rig.site.output(&format!("{APPLY} --drop-state"));
        let Some(request) = rig.saboteur.disarm() else {
            assert!(output.status.success(), "{output:?}");
            rig.count(passes + 2);
            break;
        };
        assert_eq!(output.status.code(), Some(1), "{request}: {output:?}");
        rig.site.fails("read Count.QD", "QD");
        caught += &request;
    }
    for action in ["CREATE", "STOP", "READ", "WRITE", "START", "DELETE"] {
        assert!(caught.contains(action), "no {action} has failed");
    }
}

#[test]
fn a_refusal_of_each_request_in_turn_leaves_the_old_version_running_with_its_state() {
    fail_each_request(Mishap::Refusal);
}

#[test]
fn a_lost_reply_to_each_request_in_turn_leaves_the_old_version_running_with_its_state() {
    fail_each_request(Mishap::Silence);
}

/// FORTE's own versions of these blocks keep their state in their ECCs.
#[test]
fn standard_blocks_keep_their_state_when_they_are_renamed() {
    let more = "\nuse Meet: E_REND, Hold: E_D_FF, Both: E_RS, Seen: E_CTU\nwire Meet.EO > Seen.CU, Hold.EO > Seen.CU, Both.EO > Seen.CU
map Meet > Box.R, Hold > Box.R, Both > Box.R, Seen > Box.R";
    let rig = Rig::start(&format!("{OLD}{more}"));
    rig.site.all("apply next; trigger Meet.EI2; trigger Hold.CLK D=TRUE; trigger Both.S");
    rig.site.until_read("Seen.CV", "2");
    let renamed =
        ["Meet", "Hold", "Both"].iter().fold(more.to_owned(), |text, name| text.replace(name, &format!("{name}2")));
    rig.site.project("next", &format!("{OLD}{renamed}{MANIFEST}"));
    rig.site.write("rename.st", "RENAME Meet TO Meet2; RENAME Hold TO Hold2; RENAME Both TO Both2;");
    rig.site.ok(&format!("{APPLY} --transform rename.st"));
    for (count, event) in (3..).zip(["Meet2.EI1", "Hold2.CLK D=FALSE", "Both2.R"]) {
        rig.site.ok(&format!("trigger {event}"));
        rig.site.until_read("Seen.CV", &count.to_string());
    }
}
