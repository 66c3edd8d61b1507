//! Whatever goes wrong during a switch, all devices end in one version.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use waterbear_device::Abort;
use waterbear_reconfigure::{Phase, Target};
use waterbear_sketch::migration;

use crate::site::Site;

const TYPES: &str =
    "type Sum\nin ADD(N); N: UINT\nout CNF(Total); Total: UINT\non ADD => CNF | Total := Total + N;\n\n";
const OLD: &str = "system\nuse Start: E_SPLIT, Left: E_CTU, Right: E_CTU, Flip: E_T_FF, Last: E_CTU
wire Start.EO1 > Left.CU, Start.EO2 > Right.CU, Left.CUO > Flip.CLK, Flip.EO > Last.CU\n";
const NEW: &str = "system\nuse Start: E_SPLIT, Both: Sum, Flip: E_T_FF, Last: E_CTU\nset Both.N := 2\nset Last.PV := 9
wire Start.EO1 > Both.ADD, Both.CNF > Flip.CLK, Flip.EO > Last.CU\n";
const MERGE: &str = "NEW.Both.Total := OLD.Left.CV + OLD.Right.CV;";
const SPREAD: [&str; 2] = [
    "map Start > A.R, Left > A.R, Right > B.R, Flip > B.R, Last > C.R",
    "map Start > A.R, Both > C.R, Flip > A.R, Last > C.R, > B.R",
];

fn site(maps: [&str; 2], transformation: &str) -> impl Fn() -> Site + use<> {
    let migration = migration([&format!("{OLD}{}", maps[0]), &format!("{TYPES}{NEW}{}", maps[1])], "", transformation);
    move || {
        let mut site = Site::new(&migration, "", false);
        (0..3).for_each(|_| _ = site.trigger("Start.EI"));
        site
    }
}

/// Sends one more event, and says which version has counted all four.
fn survivor(site: &mut Site) -> &'static str {
    assert!(site.trigger("Start.EI").is_some(), "chains are still held: {:?}", site.world.outcomes);
    site.flush();
    assert_eq!([site.read("Flip.Q"), site.read("Last.CV")], ["false", "4"]);
    if site.world.switched.is_empty() {
        assert_eq!([site.read("Left.CV"), site.read("Right.CV")], ["4", "4"]);
        return "old";
    }
    assert_eq!((site.world.switched.len(), site.read("Both.Total")), (site.devices.len(), "8".to_owned()));
    "new"
}

/// The clock leaps past the switch's limit at each of its readings in turn, and it is read before every operation.
#[test]
fn a_failure_at_each_operation_in_turn_leaves_the_old_version_running_with_its_state() {
    for maps in [["", ""], SPREAD] {
        let (fresh, mut reasons) = (site(maps, MERGE), BTreeSet::new());
        for reading in 1.. {
            let mut site = fresh();
            site.clock.leap_after.store(reading, Relaxed);
            site.finish();
            let leapt = site.clock.leap_after.swap(0, Relaxed) == 0;
            let failures: Vec<String> =
                site.world.outcomes.values().filter_map(|outcome| outcome.clone().err()).collect();
            assert_eq!(survivor(&mut site), if failures.is_empty() { "new" } else { "old" });
            reasons.extend(failures);
            if !leapt {
                break;
            }
        }
        let migration = fresh().migration;
        for operation in migration.operations.iter().filter(|operation| operation.phase == Phase::Reconf) {
            let name = format!("{} {} failed", operation.action, migration.name(operation.target));
            assert!(reasons.iter().any(|reason| reason.starts_with(&name)), "{name} is not among {reasons:#?}");
        }
        assert!(migration.operations.iter().any(|operation| matches!(operation.target, Target::Algorithm(_))));
    }
}

#[test]
fn a_transformation_that_faults_on_one_device_stops_the_switch_on_all() {
    for (code, cause) in [
        ("NEW.Both.Total := OLD.Left.CV / (OLD.Right.CV - 3);", "division by zero"),
        ("WHILE OLD.Left.CV = OLD.Right.CV DO NEW.Both.Total := 1; END_WHILE;", "a loop does not end"),
    ] {
        let mut site = site(SPREAD, code)();
        site.finish();
        let reason = format!("TRANSFORM transformation failed on C: {cause}");
        assert_eq!(Vec::from_iter(site.world.outcomes.values()), [&Err(reason); 3]);
        assert_eq!(survivor(&mut site), "old");
    }
}

#[test]
fn a_device_that_restarts_at_any_moment_ends_in_the_same_version_as_the_others() {
    let (fresh, mut endings) = (site(SPREAD, MERGE), BTreeSet::new());
    for (victim, moment) in ["A", "B", "C"].into_iter().flat_map(|name| (0..70).map(move |moment| (name, moment))) {
        let mut site = fresh();
        site.flush();
        site.names().iter().for_each(|name| site.settle(name));
        for position in 0..moment {
            site.deliver(position);
            if let Some(link) = site.link(position) {
                link.acknowledge();
            }
        }
        site.restart(victim);
        site.finish();
        let outcomes: BTreeSet<bool> = site.world.outcomes.values().map(Result::is_ok).collect();
        assert_eq!(
            (site.world.outcomes.len(), outcomes.len()),
            (3, 1),
            "{victim} at {moment}: {:?}",
            site.world.outcomes
        );
        assert!(site.trigger("Start.EI").is_some());
        endings.extend(outcomes);
    }
    assert_eq!(endings.len(), 2, "some runs end in each version");
}

#[test]
fn a_device_that_never_hears_of_the_decision_holds_nothing_up() {
    let mut site = site(SPREAD, MERGE)();
    ["A", "B"].into_iter().for_each(|name| site.settle(name));
    site.flush();
    site.clock.now.fetch_add(5_000_000_000, Relaxed);
    site.tick("A");
    site.flush();
    assert_eq!(Vec::from_iter(site.world.outcomes.values()), [&Err("C does not answer A".to_owned()); 3]);
    assert_eq!(survivor(&mut site), "old");
}

#[test]
fn a_chain_that_circles_between_devices_for_ever_is_in_neither_version_so_the_old_one_stays() {
    let sketch = |ty| {
        format!(
            "system\nuse Ping: {ty}, Pong: E_SPLIT\nwire Ping.EO1 > Pong.EI, Pong.EO1 > Ping.EI\nmap Ping > A.R, Pong > B.R"
        )
    };
    let mut site = Site::new(&migration([&sketch("E_SPLIT"), &sketch("E_SPLIT_3")], "", ""), "", false);
    site.trigger("Ping.EI");
    site.names().iter().for_each(|name| site.settle(name));
    site.clock.step.store(1_000_000, Relaxed);
    (0..5000).for_each(|position| _ = site.deliver(position));
    let aborts = &site.world.aborts;
    assert!(matches!(aborts[..], [Abort::Circling | Abort::Undrained { .. }, _]), "{aborts:?}");
    assert_eq!(site.world.outcomes.len(), 2);
    assert!(site.deliver(0) || site.deliver(1), "the chain goes on");
}
