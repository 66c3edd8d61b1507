//! Two agents, each a process of its own, with events passing between them.

use std::time::Instant;

use crate::harness::{Process, Site, free_address};
use crate::relay::Cable;

/// `Sink` counts as wrong each event that is not the next, or that `Middle` has not counted as the next.
fn line(middle: &str, device: &str) -> String {
    let middle_type = |name, code| {
        format!("type {name}\nin REQ(IN); IN: DINT\nout CNF(N Count); N: DINT, Count: DINT\non REQ => CNF | {code}\n\n")
    };
    middle_type("Copy", "N := IN; Count := Count + 1;")
        + &middle_type("Halve", "N := 2 * IN / 2; Count := 1 + Count;")
        + &format!(
            "type Numbers\nin REQ\nout CNF(N); N: DINT\non REQ => CNF | N := N + 1;\n
type Audit\nin REQ(N Count); N: DINT, Count: DINT\nout CNF(Total Wrong); Total: DINT, Wrong: DINT
on REQ => CNF | Total := Total + 1; IF N <> Total OR Count <> Total THEN Wrong := Wrong + 1; END_IF;\n
system\nuse Clock: E_CYCLE, Source: Numbers, Middle: {middle}, Sink: Audit\nset Clock.DT := T#1ms
wire Clock.EO > Source.REQ, Source.CNF > Middle.REQ, Middle.CNF > Sink.REQ
data Source.N > Middle.IN, Middle.N > Sink.N, Middle.Count > Sink.Count
map Clock > A.R, Source > A.R, Middle > {device}.R, Sink > B.R"
        )
}

struct Pair {
    agents: [Option<Process>; 2],
    _node: Process,
    /// Everything that goes to `B` passes it.
    cable: Cable,
    direct_address: String,
    site: Site,
}

impl Pair {
    fn start() -> Pair {
        let (site, direct_address) = (Site::new(&line("Copy", "A")), free_address());
        let (cable, [node, first]) = (Cable::to(&direct_address), [(); 2].map(|()| free_address()));
        site.ok(&format!("enrol plant --out .waterbear --node {node} --device A={first} --device B={}", cable.address));
        let _node = site.spawn("serve .waterbear/node-1.toml").ready();
        let agents = [Some(site.spawn("agent .waterbear/device-A.toml").ready()), None];
        let mut pair = Pair { agents, _node, cable, direct_address, site };
        pair.start_second();
        pair
    }

    fn start_second(&mut self) {
        self.agents[1] =
            Some(self.site.spawn(&format!("agent .waterbear/device-B.toml --listen {}", self.direct_address)).ready());
    }

    /// Stops the clock, and gives the number of its events, all of which must have arrived once and in order.
    #[track_caller]
    fn audit(&self) -> u128 {
        let sent = self.site.all("trigger Clock.STOP; read Source.N");
        self.site.until_read("Sink.Total", &sent);
        assert_eq!(self.site.all("read Sink.Wrong; read Middle.Count"), format!("0 {sent}"));
        let status = self.site.until("/devices/0/events_waiting", 0);
        assert!(status["devices"].as_array().unwrap().iter().all(|device| device["events_lost"] == 0), "{status:#}");
        sent.parse().unwrap()
    }
}

#[test]
fn a_value_arrives_on_another_device_with_its_event() {
    let pair = Pair::start();
    for count in 1..=3 {
        assert_eq!(pair.site.all("trigger Source.REQ; read Sink.N; read Sink.Wrong"), format!("{count} 0"));
    }
}

#[test]
fn a_link_that_keeps_breaking_loses_and_repeats_nothing() {
    let pair = Pair::start();
    pair.site.all("trigger Source.REQ; trigger Clock.START");
    for _ in 0..10 {
        assert!(pair.cable.unplug() > 0);
        while pair.site.json("status")["devices"][0]["events_waiting"].as_u64() < Some(20) {}
        pair.cable.plug_in();
        let target: u64 = pair.site.ok("read Source.N").parse().unwrap();
        let total = || String::from_utf8(pair.site.output("read Sink.Total").stdout).unwrap().trim().parse().ok();
        assert!((0..10_000).any(|_| total() >= Some(target)));
    }
    assert!(pair.audit() >= 200);
}

#[test]
fn a_version_needs_every_device_and_outlasts_their_restart() {
    let mut pair = Pair::start();
    pair.site.project("next", &line("Halve", "B"));
    pair.agents[1] = None;
    pair.site.refused("apply next", "B does not answer");
    pair.start_second();
    pair.site.until("/devices/1/reachable", true);
    pair.site.ok("apply next");

    pair.agents[1] = None;
    pair.site.fails("read Middle.Count", "B does not answer");
    pair.start_second();
    pair.site.until("/devices/1/reachable", true);
    assert_eq!(pair.site.all("trigger Source.REQ; read Sink.Total; read Sink.Wrong"), "1 0");

    pair.site.project("wider", &line("Halve", "C"));
    pair.site.fails("apply wider", "no agent is enrolled for C");
}

/// `WATERBEAR_SWAPS` says how many there are. They replace a block, move it, or do both.
#[test]
fn swaps_in_a_row_under_a_one_millisecond_cycle_lose_no_event() {
    let (pair, versions) =
        (Pair::start(), [("Halve", "A"), ("Halve", "B"), ("Copy", "B"), ("Halve", "A"), ("Copy", "B"), ("Copy", "A")]);
    versions.iter().for_each(|(ty, device)| pair.site.project(&format!("{ty}{device}"), &line(ty, device)));
    let swaps = std::env::var("WATERBEAR_SWAPS").map_or(12, |count| count.parse().unwrap());
    pair.site.ok("trigger Clock.START");
    let began = Instant::now();
    for (ty, device) in versions.iter().cycle().take(swaps) {
        assert!(pair.site.ok(&format!("apply {ty}{device}")).contains("is enacted"));
    }
    let (elapsed, events) = (began.elapsed().as_millis(), pair.audit());
    assert!(events >= elapsed, "the cycle has skipped events: {events} in {elapsed} ms");

    let history = pair.site.json("history");
    let details = history
        .as_array()
        .unwrap()
        .iter()
        .map(|plan| plan["steps"].as_array().unwrap().last().unwrap()["detail"].as_str().unwrap());
    let mut pauses: Vec<f64> =
        details.map(|text| text.split(' ').filter_map(|word| word.parse().ok()).fold(0.0, f64::max)).collect();
    pauses.sort_by(f64::total_cmp);
    let [median, high] = [50, 99].map(|percent| pauses[swaps * percent / 100]);
    println!(
        "{swaps} swaps in {elapsed} ms, {events} events; pause {median} µs in the median, {high} µs at the 99th percentile"
    );
}
