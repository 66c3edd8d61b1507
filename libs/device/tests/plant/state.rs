//! What a new version takes over from the old.

use std::sync::atomic::Ordering::Relaxed;

use waterbear_sketch::migration;

use crate::site::Site;

fn site(sketches: [&str; 2], contracts: &str, transformation: &str, lines: &[&str]) -> Site {
    let mut site = Site::new(&migration(sketches, contracts, transformation), contracts, true);
    lines.iter().for_each(|line| assert!(site.trigger(line).is_some()));
    site.flush();
    site
}

fn switch(site: &mut Site) {
    site.finish();
    assert_eq!(site.world.switched.len(), site.devices.len(), "{:?}", site.world.outcomes);
}

/// Lets time pass, and gives the milliseconds at which this event was sent.
fn times_of(site: &mut Site, port: &str, until_ms: u64) -> Vec<u64> {
    let mut times = Vec::new();
    for now in site.clock.now.load(Relaxed) / 1_000_000 + 1..=until_ms {
        site.clock.now.store(now * 1_000_000, Relaxed);
        site.world.events.clear();
        site.names().iter().for_each(|name| site.tick(name));
        site.flush();
        times.extend(site.world.events.iter().filter(|event| event.port == port).map(|_| now));
    }
    times
}

#[test]
fn a_block_that_moves_keeps_its_variables_its_ecc_state_and_its_running_timer() {
    let sketch = |place| {
        format!("system\nuse Latch: E_SR, Count: E_CTU, Wait: E_DELAY, Slow: E_TON\nset Wait.DT := T#10ms\nset Slow.PT := T#12ms
map > A.R, > B.R, Latch > {place}, Count > {place}, Wait > {place}, Slow > {place}")
    };
    for place in ["A.Other", "B.R"] {
        let mut site =
            site([&sketch("A.R"), &sketch(place)], "", "", &["Latch.S", "Count.CU", "Wait.START", "Slow.REQ IN=TRUE"]);
        assert!(site.migration.dropped.is_empty());
        times_of(&mut site, "", 4);
        switch(&mut site);
        assert_eq!(times_of(&mut site, "Wait.EO", 11), [10]);
        assert_eq!(times_of(&mut site, "Slow.CNF", 30), [12]);
        site.world.events.clear();
        ["Latch.S", "Count.CU"].into_iter().for_each(|line| _ = site.trigger(line));
        assert_eq!(
            site.world.events.iter().map(|event| (&*event.port, event.data[1])).collect::<Vec<_>>(),
            [("Count.CUO", 2)]
        );
    }
}

#[test]
fn a_running_cycle_takes_its_new_period_from_its_last_event() {
    let sketch = |period| format!("system\nuse Clock: E_CYCLE\nset Clock.DT := T#{period}ms");
    for (period, expected) in [(25, &[35, 60][..]), (7, &[17, 24, 31, 38, 45, 52, 59])] {
        let mut site = site([&sketch(10), &sketch(period)], "", "", &["Clock.START"]);
        assert_eq!(times_of(&mut site, "Clock.EO", 12), [10]);
        switch(&mut site);
        assert_eq!(times_of(&mut site, "Clock.EO", 60), expected);
    }
}

#[test]
fn a_new_parameter_is_written_and_an_unchanged_one_keeps_what_was_written_over_it() {
    let sketch = |limit| format!("system\nuse A: E_CTU, B: E_CTU\nset A.PV := {limit}\nset B.PV := 5");
    let mut site = site([&sketch(1), &sketch(9)], "", "", &["A.CU PV=3", "B.CU PV=3"]);
    switch(&mut site);
    assert_eq!(["A.PV", "A.CV", "B.PV"].map(|port| site.read(port)), ["9", "1", "3"]);
}

#[test]
fn a_new_connection_carries_the_value_that_was_last_sent_on_another_device() {
    let old = "system\nuse Count: E_CTU, Seen: UINT2UINT\nmap Count > A.R, Seen > B.R\n";
    let mut site = site([old, &format!("{old}data Count.CV > Seen.IN")], "", "", &["Count.CU", "Count.CU"]);
    switch(&mut site);
    site.trigger("Seen.REQ");
    assert_eq!(site.read("Seen.OUT"), "2");
}

#[test]
fn only_new_blocks_get_a_cold_start() {
    let old = "system\nuse Boot: E_RESTART, First: E_CTU\nwire Boot.COLD > First.CU\n";
    let mut site = site([old, &format!("{old}use Second: E_CTU\nwire Boot.COLD > Second.CU")], "", "", &[]);
    switch(&mut site);
    assert_eq!([site.read("First.CV"), site.read("Second.CV")], ["1", "1"]);
}

#[test]
fn algorithms_split_and_merge_state_across_devices_and_set_ecc_states() {
    let door =
        "type Door\nin Push\nout Slam\nstate Shut => Slam\nstate Open\ngo Shut > Open: Push\ngo Open > Shut: Push\n\n";
    let old = "system\nuse Left: E_CTU, Right: E_CTU, Latch: Door, Named: E_CTU\nmap Left > A.R, Right > B.R, Latch > B.R, Named > A.R";
    let new = "system\nuse Sum: E_CTU, Gap: E_CTU, Other: Door, Renamed: E_CTU\nwire Other.Slam > Renamed.CU
map Sum > B.R, Gap > A.R, Other > A.R, Renamed > B.R";
    let code = "RENAME Named TO Renamed;
        ALGORITHM Counts NEW.Sum.CV := OLD.Left.CV + OLD.Right.CV; NEW.Gap.CV := OLD.Left.CV - OLD.Right.CV; END_ALGORITHM
        ALGORITHM Later NEW.Gap.CV := NEW.Gap.CV + 10 * NEW.Renamed.CV; END_ALGORITHM
        IF OLD.Latch.ECC = Open THEN NEW.Other.ECC := Open; END_IF;";
    let lines = ["Left.CU", "Left.CU", "Left.CU", "Right.CU", "Latch.Push", "Named.CU"];
    let mut site = site([&format!("{door}{old}"), &format!("{door}{new}")], "", code, &lines);
    switch(&mut site);
    site.trigger("Other.Push");
    site.flush();
    assert_eq!(["Sum.CV", "Gap.CV", "Renamed.CV"].map(|port| site.read(port)), ["4", "12", "2"]);
}

#[test]
fn an_enforcer_keeps_the_events_that_it_holds_even_when_it_moves() {
    let sketch = |place, more| {
        format!(
            "system\n{more}use Count: E_CTU, Gate: E_SPLIT, Seen: UINT2UINT
wire Count.CUO > Seen.REQ\ndata Count.CV > Seen.IN\nmap Count > {place}, Gate > {place}, Seen > B.R, > A.R"
        )
    };
    let contract = "contract Hold\ninitial Shut\nShut -> Shut buffer Count.CUO\nShut -> Open forward Gate.EO1\nOpen -> Open forward Count.CUO";
    for new in [sketch("B.R", ""), sketch("A.R", "use Extra: E_CTU\nmap Extra > A.R\n")] {
        let mut site = site([&sketch("A.R", ""), &new], contract, "", &["Count.CU", "Count.CU"]);
        switch(&mut site);
        assert_eq!(site.read("Seen.OUT"), "0");
        site.trigger("Gate.EI");
        site.flush();
        let seen: Vec<i64> =
            site.world.events.iter().filter(|event| event.port == "Seen.CNF").map(|event| event.data[0]).collect();
        assert_eq!(seen, [1, 2]);
    }
}

#[test]
fn a_task_above_the_ceiling_runs_between_the_operations() {
    let sketch = |ty| {
        let blocks: String = (0..50).map(|at| format!("use B{at}: {ty}\nwire Slow.EO > B{at}.EI\n")).collect();
        format!(
            "system\nuse Fast: E_CYCLE, Slow: E_CYCLE\nset Fast.DT := T#1ms\nset Slow.DT := T#5ms\n{blocks}
manifest\n[[task]]\nsource = 'Fast.EO'\nperiod = '1ms'\n[[task]]\nsource = 'Slow.EO'\nperiod = '1s'"
        )
    };
    let mut site = site([&sketch("E_SPLIT"), &sketch("E_SPLIT_3")], "", "", &["Fast.START", "Slow.START"]);
    site.clock.step.store(50_000, Relaxed);
    switch(&mut site);
    let before_the_commit =
        |port: &str| site.world.events.iter().filter(|event| event.port == port && !event.new).count();
    assert!(before_the_commit("Fast.EO") > 20);
    assert_eq!((before_the_commit("Slow.EO"), &site.world.faults[..]), (0, &[][..]));
}
