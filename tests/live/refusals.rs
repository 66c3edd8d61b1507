//! Plans that one process refuses. Those that take several are in `cluster`.

use crate::harness::{PAIR, Site};

#[test]
fn a_plan_that_touches_a_protected_event() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.contract("Deaf", "A -> A discard Stop.EO1");
    site.refused("enforce Deaf", "Deaf touches Stop.EO1, which is protected");
}

#[test]
fn a_plan_that_introduces_a_deadlock() {
    let site = Site::new("");
    waterbear_simulation::built_in_plant("cylinders")
        .unwrap()
        .contents
        .iter()
        .for_each(|(name, bytes)| site.write(&format!("plant/{name}"), bytes));
    let _up = site.up();
    site.contract("Blind", "A -> A discard HorCyl.SENSOR");
    site.refused("enforce Blind", "it introduces a deadlock");
}

#[test]
fn a_plan_that_starts_from_an_outdated_configuration() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let first = site.json("status")["configuration"].as_str().unwrap().to_owned();
    site.contract("Mute", "A -> A discard Stop.EO2");
    site.ok(&format!("enforce Mute --from {first}"));
    site.ok("lift Mute");
    // The plant has no contracts again, but it is not the same configuration.
    site.refused(&format!("enforce Mute --from {first}"), "which is outdated");
}

#[test]
fn a_plan_that_one_of_two_devices_vetoes() {
    let site = Site::new(
        "system\nuse A: E_T_FF, B: E_T_FF\nmap A > Big.Res, B > Small.Res\nmanifest\n[device.Small]\nmax_enforcers = 0",
    );
    let _up = site.up();
    site.contract("OnA", "A -> A discard A.EO");
    site.write("Both", "contract OnA\ninitial S\nS -> S discard A.EO\ncontract OnB\ninitial S\nS -> S discard B.EO");
    site.refused("enforce Both", "Small vetoes it: it has room for 0 enforcers, and the plan needs 1");
    assert_eq!(site.json("history")[0]["device_votes"][0]["verdict"], "valid");
    assert_eq!(site.ok("trigger A.CLK") + &site.ok("read A.Q"), "true", "the device that agreed has not switched");
    site.ok("enforce OnA");
    assert_eq!(site.ok("trigger A.CLK") + &site.ok("read A.Q"), "true", "and it is free for the next plan");
}
