//! Blocks that move when their device is lost, and the fence that keeps them from running twice.

use std::net::TcpStream;

use waterbear_management::{read_string, write_string};

use crate::floor::Floor;
use crate::harness::{Site, eventually, free_address, incidents};
use crate::relay::Cable;

const CELL: &str = "system
  use Clock: E_CYCLE, Count: E_CTU, Seen: UINT2UINT
  set Clock.DT := T#10ms
  wire Clock.EO > Count.CU, Count.CUO > Seen.REQ
  data Count.CV > Seen.IN
  map Clock > A.R, Count > A.R, Seen > B.R, > C.R

manifest
[adaptation]
settle = '1s'
[placement]
movable = { Clock = ['bus'], Count = ['bus'] }
[device.B]
io = ['bus']
[device.C]
io = ['bus']
";

/// Everything to and from `A` passes a cable.
struct Cell {
    floor: Floor,
    /// To `A`, and from it to the node, to `B` and to `C`.
    cables: [Cable; 4],
    /// `A`'s own.
    address: String,
    management: String,
}

impl Cell {
    /// The cables at these positions are unplugged from the start.
    fn start(unplugged: &[usize]) -> Cell {
        let (address, management) = (free_address(), free_address());
        let inward = Cable::to(&address);
        let devices = [("A", inward.address.clone()), ("B", free_address()), ("C", free_address())];
        let mut floor = Floor::enrol(Site::new(CELL), &devices, "");
        let [node, second, third] = [("node", "node-1"), ("B", "device-B"), ("C", "device-C")]
            .map(|(name, member)| floor.site.reroute("device-A", member, &floor.addresses[name]));
        let cables = [inward, node, second, third];
        unplugged.iter().for_each(|at| _ = cables[*at].unplug());
        floor.start_node();
        ["B", "C"].iter().for_each(|name| floor.start_agent(name, ""));
        let mut cell = Cell { floor, cables, address, management };
        cell.start_first();
        cell.floor.site.ok("trigger Clock.START");
        cell
    }

    fn start_first(&mut self) {
        self.floor.start_agent("A", &format!("--listen {} --mgmt {}", self.address, self.management));
    }

    /// Wherever the plant runs it.
    fn count(&self) -> u64 {
        self.floor.site.ok("read Count.CV").parse().unwrap()
    }

    /// As `A` has it, whether or not the plant can reach `A`.
    fn first_count(&self) -> u64 {
        let mut stream = TcpStream::connect(&self.management).unwrap();
        let request = r#"<Request ID="1" Action="READ"><Connection Source="App.Count.CV" Destination="*"/></Request>"#;
        write_string(&mut stream, "R").and_then(|()| write_string(&mut stream, request)).unwrap();
        let reply = read_string(&mut stream).unwrap();
        reply.split("Destination=\"").nth(1).and_then(|rest| rest.split('"').next()?.parse().ok()).expect(&reply)
    }

    #[track_caller]
    fn until_count(&self, count: impl Fn(&Cell) -> u64, least: u64) {
        let reached = |found: u64| if found >= least { Ok(()) } else { Err(found.to_string()) };
        eventually(&format!("the count reached {least}"), || reached(count(self)));
    }
}

#[test]
fn a_dead_device_s_blocks_go_on_from_their_checkpoint_and_come_back_with_their_state() {
    let mut cell = Cell::start(&[]);
    cell.until_count(Cell::count, 600);
    cell.floor.agents.remove("A");
    let status = cell.floor.until_without(&["A"]);
    assert_eq!(status["arrangement"]["moved"], serde_json::json!({ "Clock": "B", "Count": "B" }));
    let resumed = cell.count();
    assert!(resumed >= 400, "it has started afresh: {resumed}");
    cell.until_count(Cell::count, resumed + 10);

    cell.start_first();
    cell.floor.until_without(&[]);
    assert!(cell.first_count() >= resumed + 10);
    cell.until_count(Cell::first_count, cell.first_count() + 10);
    let last = cell.floor.site.all("trigger Clock.STOP; read Count.CV");
    cell.floor.site.until_read("Seen.OUT", &last);
}

#[test]
fn a_device_that_is_only_cut_off_stands_still_before_its_blocks_run_elsewhere() {
    let cell = Cell::start(&[]);
    cell.until_count(Cell::count, 100);
    cell.cables.iter().for_each(|cable| _ = cable.unplug());
    cell.floor.site.until("/arrangement/absent/0", "A");
    let stopped = cell.first_count();
    cell.floor.until_without(&["A"]);
    cell.until_count(Cell::count, stopped + 100);
    assert_eq!(cell.first_count(), stopped, "it has run since the plan was committed");

    let elsewhere = cell.count();
    cell.cables.iter().for_each(Cable::plug_in);
    cell.floor.until_without(&[]);
    assert!(cell.first_count() >= elsewhere);
    let stale = cell.floor.site.json("status")["devices"][1]["events_lost"].as_u64().unwrap();
    assert!(stale > 0, "what A sent while it was cut off must not arrive after what its successor has sent");
}

#[test]
fn a_device_that_the_manager_cannot_reach_loses_its_lease_though_it_reaches_everyone() {
    let cell = Cell::start(&[]);
    cell.until_count(Cell::count, 100);
    cell.cables[0].unplug();
    cell.floor.site.until("/arrangement/absent/0", "A");
    cell.floor.until_without(&["A"]);
    let sent = cell.floor.site.all("trigger Clock.STOP; read Count.CV");
    cell.floor.site.until_read("Seen.OUT", &sent);
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(cell.floor.site.ok("read Seen.OUT"), sent, "the old blocks still send");
}

#[test]
fn with_every_service_down_a_device_runs_on_under_the_lease_of_its_standbys() {
    let mut cell = Cell::start(&[]);
    cell.floor.node = None;
    // That takes more than twice as long as a lease.
    cell.until_count(Cell::first_count, cell.first_count() + 500);
}

#[test]
fn after_a_veto_generation_goes_on_without_that_device() {
    let mut cell = Cell::start(&[2]);
    cell.until_count(Cell::count, 200);
    cell.floor.agents.remove("A");
    let status = cell.floor.until_without(&["A"]);
    assert_eq!(status["arrangement"]["moved"]["Count"], "C");
    let text = cell.floor.site.ok(&format!("explain {}", incidents(&status, "device")[0]["id"]));
    assert!(text.contains("B: no; it has no checkpoint of App.C"), "{text}");
    assert!(cell.count() >= 100);
}
