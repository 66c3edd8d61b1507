//! Goals that span devices, with an agent process for each, judged at a Modbus server.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::floor::Floor;
use crate::harness::{Site, eventually, free_address, incidents};
use crate::relay::Cable;
use crate::remote_io::RemoteIo;

const DEVICES: [&str; 3] = ["A", "B", "C"];
const EXCLUSIVE: &str = "exclusive = ['LoadA.OUT', 'LoadB.OUT', 'LoadC.OUT']";

/// Each device has a load on a coil of its own. `logic` drives it by `Ask`, with `%` for the device's name.
fn loads(module: &RemoteIo, logic: &str, goal: &str) -> String {
    let (mut system, mut bindings) = ("system\n".to_owned(), String::new());
    for (coil, device) in DEVICES.iter().enumerate() {
        let lines = format!(
            "use Boot%: E_RESTART, Ask%: E_SR, Load%: QX\nset Load%.QI := TRUE\nwire Boot%.COLD > Load%.INIT, Ask%.EO > Load%.REQ
data Ask%.Q > Load%.OUT\nmap Boot% > %.R, Ask% > %.R, Load% > %.R\n{logic}"
        );
        system += &lines.replace('%', device);
        bindings += &format!("[[io]]\nblock = 'Load{device}'\nid = 'modbus[{}:1:::c{coil}]'\n", module.address);
    }
    format!(
        "{system}\nmanifest\n{bindings}[[goal]]\nname = 'supply'\n{goal}\n[adaptation]\ncontrollable = ['AskA.EO', 'AskB.EO', 'AskC.EO']\n"
    )
}

/// All that goes to a device passes its cable.
struct Plant {
    floor: Floor,
    cables: Vec<Cable>,
    addresses: [String; 3],
}

impl Plant {
    fn start(sketch: &str) -> Plant {
        let addresses = [(); 3].map(|()| free_address());
        let cables = Vec::from_iter(addresses.iter().map(|address| Cable::to(address)));
        let devices = Vec::from_iter(DEVICES.into_iter().zip(cables.iter().map(|cable| cable.address.clone())));
        let mut plant = Plant { floor: Floor::enrol(Site::new(sketch), &devices, ""), cables, addresses };
        plant.floor.start_node();
        (0..3).for_each(|device| plant.restart(device));
        plant
    }

    fn restart(&mut self, device: usize) {
        self.floor.agents.remove(DEVICES[device]);
        self.floor.start_agent(DEVICES[device], &format!("--listen {}", self.addresses[device]));
    }

    fn until_armed(&self, parts: usize) {
        self.floor.site.until_status("the fix was on its devices", |status| {
            status["contracts"][0]["parts"].as_array().is_some_and(|all| all.len() == parts)
                && status["pending_plans"] == json!([])
        });
    }
}

/// The coils that are on after each change.
fn history(module: &RemoteIo) -> Vec<u8> {
    let switch = |coils: &mut u8, (_, coil, _): (Instant, u8, bool)| {
        *coils ^= 1 << coil;
        Some(*coils)
    };
    module.changes().into_iter().scan(0, switch).collect()
}

#[track_caller]
fn until_coils(module: &RemoteIo, expected: u8) {
    eventually(&format!("the coils were {expected:03b}"), || {
        let coils = history(module).last().copied().unwrap_or(0);
        if coils == expected { Ok(()) } else { Err(format!("{coils:03b}")) }
    });
}

fn tokens(status: &Value) -> Vec<String> {
    let text = |token: &Value| format!("{} {}", token["device"].as_str().unwrap(), token["state"].as_str().unwrap());
    status["tokens"].as_array().into_iter().flatten().map(text).collect()
}

/// `WATERBEAR_COMMANDS=10000` makes it longer.
#[test]
fn loads_that_contend_are_never_on_together_through_kills_and_cut_links() {
    let (module, mut rng) = (RemoteIo::start(), fastrand::Rng::with_seed(61499));
    let logic = "use Got%: E_SWITCH, Work%: E_DELAY, Pause%: E_DELAY\nset Work%.DT := T#2ms\nset Pause%.DT := T#1ms
wire Boot%.COLD > Pause%.START, Pause%.EO > Ask%.S, Ask%.EO > Got%.EI, Got%.EO1 > Work%.START, Work%.EO > Ask%.R, Got%.EO0 > Pause%.START
data Ask%.Q > Got%.G\nmap Got% > %.R, Work% > %.R, Pause% > %.R\n";
    module.slow_down(Duration::from_millis(1));
    let goal = "exclusive = ['AskA.Q', 'AskB.Q', 'AskC.Q']";
    let mut plant = Plant::start(&(loads(&module, logic, goal) + "[environment]\nunwired = false\n"));
    plant.until_armed(3);
    let starts = |after: usize| Vec::from_iter(history(&module).into_iter().skip(after).filter(|coils| *coils != 0));
    let until_each_starts = || {
        let before = history(&module).len();
        eventually("each load started 20 times", || {
            let counts = [1, 2, 4].map(|load| starts(before).into_iter().filter(|coils| *coils == load).count());
            if counts.iter().all(|count| *count >= 20) { Ok(()) } else { Err(format!("{counts:?}")) }
        });
    };
    until_each_starts();
    let (armed, wanted) =
        (history(&module).len(), std::env::var("WATERBEAR_COMMANDS").map_or(400, |count| count.parse().unwrap()));
    let mut faults = 0;
    while faults < 6 || starts(armed).len() < wanted {
        let device = faults / 2 % 3;
        if faults % 2 == 0 {
            plant.restart(device);
        } else {
            plant.cables[device].unplug();
            std::thread::sleep(Duration::from_millis(rng.u64(..300)));
            plant.cables[device].plug_in();
        }
        faults += 1;
        until_each_starts();
    }
    plant.floor.node = None;
    until_each_starts();
    println!("{} commands, {faults} faults", starts(armed).len());
    assert_eq!(starts(armed).into_iter().find(|coils| coils.count_ones() > 1), None);
}

#[test]
fn the_token_of_a_dead_device_comes_back_only_on_the_word_of_a_person() {
    let module = RemoteIo::start();
    let mut plant = Plant::start(&loads(&module, "", EXCLUSIVE));
    plant.until_armed(3);
    plant.floor.site.ok("trigger AskB.S");
    until_coils(&module, 0b010);
    plant.floor.site.ok("trigger AskC.S");
    let status = plant.floor.site.until_status("C waited for B", |status| {
        tokens(status) == ["B using", "C waiting"] && !incidents(status, "intervention").is_empty()
    });
    let explained = plant.floor.site.ok(&format!("explain {}", incidents(&status, "intervention")[0]["id"]));
    assert!(explained.contains("on C WAITS for tokens of Keep_supply"), "{explained}");
    plant.floor.site.fails("confirm-off B", "B answers, and could switch its equipment on again");
    plant.floor.site.fails("confirm-off D", "there is no device named D");

    plant.floor.agents.remove("B");
    plant.floor.site.until_status("B was silent", |status| {
        tokens(status) == ["C waiting", "B unknown"] && status["goals"][0]["violated"].is_null()
    });
    assert_eq!(history(&module), [0b010]);
    assert_eq!(plant.floor.site.ok("confirm-off B"), "Keep_supply goes on without B, until that is back");
    // Nobody has really switched that coil off here.
    until_coils(&module, 0b110);

    plant.restart(1);
    until_coils(&module, 0b100);
    plant.floor.site.ok("trigger AskB.S");
    plant.floor.site.until_status("B waited for C", |status| tokens(status) == ["C using", "B waiting"]);
    plant.floor.site.ok("trigger AskC.R");
    until_coils(&module, 0b010);
    assert_eq!(history(&module)[2..], [0b100, 0b000, 0b010]);
}

#[test]
fn a_load_that_a_standby_takes_over_gives_its_token_back_once_that_has_written_it_off() {
    let module = RemoteIo::start();
    let placement = "[placement]\nmovable = { BootB = [], AskB = [], LoadB = [] }\nlease = '1s'\n";
    let goal = "exclusive = ['LoadA.OUT', 'LoadB.OUT']";
    let mut plant = Plant::start(&(loads(&module, "", goal) + "silence = '2s'\n" + placement));
    plant.until_armed(2);
    plant.floor.site.ok("trigger AskB.S");
    until_coils(&module, 0b010);
    plant.floor.site.ok("trigger AskA.S");
    plant.floor.site.until_status("A waited for B", |status| tokens(status) == ["B using", "A waiting"]);
    // Long enough for a checkpoint in which the load is on.
    std::thread::sleep(Duration::from_millis(600));
    plant.floor.agents.remove("B");
    plant.floor.site.until_status("C ran B's load", |status| {
        tokens(status) == ["A using", "C waiting"] || tokens(status) == ["C using", "A waiting"]
    });
    plant.floor.site.ok("trigger AskA.R");
    until_coils(&module, 0b010);
    plant.floor.site.ok("trigger AskA.S");
    plant.restart(1);
    plant.floor.site.until_status("the load came home", |status| tokens(status) == ["B using", "A waiting"]);
    plant.floor.site.ok("trigger AskB.R");
    until_coils(&module, 0b001);
    assert_eq!(history(&module)[..2], [0b010, 0b000]);
    assert!(!history(&module).contains(&0b011));
}

#[test]
fn the_fix_for_an_order_goes_on_from_the_step_that_is_due() {
    let module = RemoteIo::start();
    let plant = Plant::start(&(loads(&module, "", ORDER) + "prevent = false\narm = false\n"));
    plant.floor.site.until("/goals/0/violated", false);
    plant.floor.site.ok("trigger AskB.S");
    plant.until_armed(3);
    plant.floor.site.ok("trigger AskA.S");
    plant.floor.site.until_status("A waited for C", |status| tokens(status) == ["C due", "A early"]);
    plant.floor.site.ok("trigger AskC.S");
    until_coils(&module, 0b111);
    assert_eq!(history(&module), [0b010, 0b110, 0b111]);
    plant.floor.site.until("/goals/0/violated", false);
}

const ORDER: &str = "order = ['AskA.EO[Q]', 'AskB.EO[Q]', 'AskC.EO[Q]']";

#[test]
fn the_turn_outlasts_a_restart_a_new_contract_and_a_new_version() {
    let module = RemoteIo::start();
    let mut plant = Plant::start(&loads(&module, "", ORDER));
    plant.until_armed(3);
    plant.floor.site.all("trigger AskA.S; trigger AskB.S");
    plant.floor.site.until_status("C was due", |status| tokens(status) == ["C due"]);
    plant.restart(0);
    let site = &plant.floor.site;
    site.until_status("C was due again", |status| tokens(status) == ["C due"]);
    site.ok("trigger AskA.S");
    let steps = DEVICES.map(|device| format!("step of supply holds Ask{device}.EO[Q]\n")).concat();
    site.write(
        "edited.contract",
        format!("contract Keep_supply\n# Edited.\ngoal supply\n{steps}hold AskC.EO[NOT Q] while FALSE\n"),
    );
    site.ok("enforce edited.contract");
    site.until_status("A waited for C", |status| tokens(status) == ["C due", "A early"]);
    site.project("next", &loads(&module, "use Tap%: E_SPLIT\nwire Ask%.EO > Tap%.EI\nmap Tap% > %.R\n", ORDER));
    let said = String::from_utf8(site.output("apply next").stderr).unwrap();
    assert!(said.contains("supply holds") && said.contains("enacted"), "{said}");
    site.until_status("A still waited for C", |status| tokens(status) == ["C due", "A early"]);
}

#[test]
fn a_step_that_the_equipment_has_missed_is_due_again() {
    let (module, other) = (RemoteIo::start(), RemoteIo::start());
    let plant = Plant::start(&loads(&module, "", ORDER).replacen(&module.address, &other.address, 1));
    plant.until_armed(3);
    let site = &plant.floor.site;
    site.until_status("A was due", |status| tokens(status) == ["A due"]);
    other.plug(false);
    site.all("trigger AskA.S; trigger AskB.S; trigger AskA.R");
    site.until_status("B waited for A's pin", |status| {
        tokens(status) == ["B early"] && !incidents(status, "link").is_empty()
    });
    other.plug(true);
    site.until_status("A was due again", |status| tokens(status) == ["A due", "B early"]);
    assert_eq!((history(&other), history(&module)), (vec![], vec![]));
    site.ok("trigger AskA.S");
    until_coils(&module, 0b010);
    assert_eq!(history(&other), [0b001]);
}

#[test]
fn blocks_that_have_come_together_keep_their_tokens_and_can_be_rolled_back() {
    let module = RemoteIo::start();
    let sketch = loads(&module, "", "exclusive = ['LoadA.OUT', 'LoadB.OUT']");
    let plant = Plant::start(&sketch);
    plant.until_armed(2);
    let site = &plant.floor.site;
    site.all("trigger AskA.S");
    until_coils(&module, 0b001);
    site.ok("trigger AskB.S");
    site.project("together", &sketch.replace("AskB > B.R, LoadB > B.R", "AskB > A.R, LoadB > A.R"));
    site.ok("apply together");
    site.until_status("a fix had been looked for", |status| {
        status["prepared"].as_array().is_some_and(|all| !all.is_empty())
    });
    site.ok("rollback");
    site.until_status("B waited for A", |status| tokens(status) == ["A using", "B waiting"]);
    assert_eq!(history(&module), [0b001]);
}

#[test]
fn a_token_stays_until_the_equipment_has_confirmed() {
    let (module, other) = (RemoteIo::start(), RemoteIo::start());
    let sketch = loads(&module, "", EXCLUSIVE).replacen(&module.address, &other.address, 1);
    let plant = Plant::start(&sketch);
    plant.until_armed(3);
    plant.floor.site.ok("trigger AskA.S");
    until_coils(&other, 0b001);
    other.plug(false);
    plant.floor.site.all("trigger AskA.R; trigger AskB.S");
    plant.floor.site.until_status("B waited for A's pin", |status| tokens(status) == ["A returning", "B waiting"]);
    other.plug(true);
    until_coils(&module, 0b010);
    assert!(other.changes()[1].0 < module.changes()[0].0);
}

#[test]
fn a_violation_is_seen_across_devices_and_ended_by_its_fix() {
    let module = RemoteIo::start();
    let plant = Plant::start(&(loads(&module, "", "never = 'LoadB.OUT AND LoadC.OUT'") + "prevent = false\n"));
    plant.floor.site.until("/goals/0/violated", false);
    plant.floor.site.all("trigger AskB.S; trigger AskC.S");
    plant.until_armed(2);
    until_coils(&module, 0b010);
    let status = plant.floor.site.until("/goals/0/violated", false);
    assert_eq!(incidents(&status, "goal").len(), 1);
    plant.floor.site.ok("trigger AskB.R");
    until_coils(&module, 0b100);
    plant.floor.site.all("trigger AskB.S; lift Keep_supply --unguarded");
    eventually("the held command was delivered", || {
        Some(history(&module)).filter(|all| all.windows(2).any(|pair| pair == [0b100, 0b110])).ok_or_else(String::new)
    });
}

#[test]
fn a_command_that_depends_on_a_remote_sensor_is_taken_back_when_that_trips_or_falls_silent() {
    let module = RemoteIo::start();
    let sketch =
        loads(&module, "", "never = 'LoadA.OUT AND LoadB.OUT'\nfor = '2s'").replace(", 'AskB.EO', 'AskC.EO'", "");
    let plant = Plant::start(&sketch);
    plant.until_armed(2);
    plant.floor.site.ok("trigger AskA.S");
    until_coils(&module, 0b001);
    for (line, coils) in [("trigger AskB.S", 0b010), ("trigger AskB.R", 0b001)] {
        plant.floor.site.ok(line);
        until_coils(&module, coils);
    }
    plant.cables[1].unplug();
    until_coils(&module, 0b000);
    plant.cables[1].plug_in();
    until_coils(&module, 0b001);
    assert!(incidents(&plant.floor.site.until("/goals/0/violated", false), "goal").is_empty());
}
