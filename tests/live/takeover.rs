//! Members that die in the middle of an adaptation, or all at once.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::runtime::Runtime;
use waterbear_membership::{Keys, Repository, Transaction};
use waterbear_proto::{ReadRequest, TriggerRequest};

use crate::harness::{PAIR, Site, eventually};
use crate::members::{Members, NODES, rounds};

const KEEPER: &str = "knowledge,generation,validation";
const MANAGER: &str = "reconfiguration";
/// What is logged as each step is taken.
const STEPS: [&str; 6] = ["proposed:", "certified:", "votes on plan", "committed:", "has switched", "enacted:"];

fn version(more: &str) -> String {
    format!(
        "system\nuse Left: BOOL2BOOL, Right: BOOL2BOOL, Near: E_SPLIT, Far: E_SPLIT\nwire Near.EO1 > Far.EI
map Left > A.R, Right > A.R, Near > A.R, Far > B.R\n{more}\nmanifest\n[[goal]]\nname = 'apart'\nnever = 'Left.OUT AND Right.OUT'
[adaptation]\ncontrollable = ['Left.CNF', 'Right.CNF']\nprevent = false\nprepare = false"
    )
}

fn split_cluster() -> Members {
    let mut members = Members::enrol(Site::new(&version("")), &[KEEPER, KEEPER, KEEPER, MANAGER, MANAGER], &["A", "B"]);
    members.start_all();
    members
}

/// Waits until nothing is under way. Every device must then run the repository's configuration.
fn assert_all_alike(members: &Members, runtime: &Runtime, repository: &Repository) {
    let status = members.site.until_status("everything had ended", |status| {
        let open =
            status["incidents"].as_array().is_none_or(|all| all.iter().any(|incident| incident["state"] == "open"));
        !open && status["pending_plans"][0].is_null() && (0..2).all(|at| status["devices"][at]["reachable"] == true)
    });
    let describe = |name| {
        eventually("it answered", || {
            runtime
                .block_on(repository.peers.describe(name, Duration::from_secs(5)))
                .map_err(|status| status.to_string())
        })
    };
    let devices = ["A", "B"].map(describe);
    let due: BTreeSet<&str> =
        status["contracts"].as_array().unwrap().iter().map(|contract| contract["name"].as_str().unwrap()).collect();
    assert!(devices.iter().all(|device| status["project"] == device.project), "{status:#} {devices:?}");
    assert_eq!(
        devices.iter().flat_map(|device| device.enforcers.keys().map(String::as_str)).collect::<BTreeSet<_>>(),
        due
    );
}

/// Three rounds take each kind of change through each kill.
#[test]
fn a_kill_at_any_step_leaves_all_devices_on_one_version() {
    let (mut members, runtime) = (split_cluster(), Runtime::new().unwrap());
    let repository = members.site.repository(".waterbear/node-4.toml");
    let mut trials = 0;
    for (round, victim, step) in (0..rounds(1)).flat_map(|round| (0..18).map(move |at| (round, at / 6, at % 6))) {
        trials += 1;
        let site = &members.site;
        site.all("trigger Left.REQ IN=FALSE; trigger Right.REQ IN=FALSE");
        for guard in
            site.json("status")["contracts"].as_array().unwrap().iter().filter(|contract| contract["goal"] == "apart")
        {
            site.ok(&format!("lift {} --unguarded", guard["name"].as_str().unwrap()));
        }
        let name = match victim {
            0 => members.find("standing", "leader"),
            1 => members.find("in_office", true),
            _ => ["device-A", "device-B"][(round + step / 3) % 2].to_owned(),
        };
        members.log.try_iter().for_each(drop);
        let _client = match (round + victim + step) % 3 {
            0 => {
                site.project(
                    "next",
                    &version(&format!(
                        "use A{trials}: E_SPLIT, B{trials}: E_SPLIT\nmap A{trials} > A.R, B{trials} > B.R"
                    )),
                );
                site.spawn("apply next --drop-state")
            }
            1 => {
                let contract =
                    |name| format!("contract {name}\ninitial S{trials}\nS{trials} -> S{trials} discard {name}.EO2\n");
                site.write("Both", contract("Near") + &contract("Far"));
                site.spawn("enforce Both")
            }
            _ => (site.ok("trigger Left.REQ IN=TRUE"), site.spawn("trigger Right.REQ IN=TRUE")).1,
        };
        while !members.log.recv_timeout(Duration::from_secs(90)).unwrap().contains(STEPS[step]) {}
        members.kill(&[&name]);
        if victim < 2 {
            assert_all_alike(&members, &runtime, &repository);
        }
        members.start(&[&name]);
        assert_all_alike(&members, &runtime, &repository);
    }
    let history = members.site.json("history");
    let count = |state: &str| history.as_array().unwrap().iter().filter(|plan| plan["state"] == state).count();
    println!(
        "{trials} kills: {} plans enacted, {} refused, {} rolled back",
        count("enacted"),
        count("refused"),
        count("rolled_back")
    );
    assert!(count("enacted") >= 2 * trials / 3);
}

#[test]
fn a_standby_takes_over_from_a_frozen_manager_whose_writes_then_fail() {
    let (members, runtime) = (split_cluster(), Runtime::new().unwrap());
    let first = members.find("in_office", true);
    let repository = members.site.repository(&format!(".waterbear/{first}.toml"));
    let term = repository.fenced(runtime.block_on(repository.get::<String>(&repository.office())).unwrap().revision);
    let write = |key: &str| {
        runtime
            .block_on(term.transact(Transaction::default().put(key, &1_u64)))
            .map_err(|status| status.message().to_owned())
    };
    assert_eq!(write("plants/probe"), Ok(true));
    assert_eq!(write(Keys::ROSTER), Err(format!("{first} may not write cluster/roster")));

    members.processes[&first].signal("STOP");
    members.site.until_json("members", "another took office", |list| {
        list[if first == "node-4" { 4 } else { 3 }]["in_office"] == true
    });
    members.processes[&first].signal("CONT");
    assert_eq!(write("plants/probe"), Err("another manager has taken office".to_owned()));
    members.site.violate_the_goal();
    members.site.until("/incidents/0/state", "resolved");
}

#[test]
fn with_every_service_down_the_plant_runs_on_and_its_incidents_arrive_afterwards() {
    let clock = "  use Clock: E_CYCLE, Ticks: E_CTU\n  set Clock.DT := T#10ms\n  wire Clock.EO > Ticks.CU\n\nmanifest";
    let (mut members, runtime) = (Members::running(&PAIR.replace("\nmanifest", clock)), Runtime::new().unwrap());
    members.site.contract("Mute", "A -> A discard Stop.EO2");
    members.site.all("enforce Mute; trigger Clock.START");
    members.kill(&NODES);

    let (agent, target) =
        runtime.block_on(async { members.site.repository(".waterbear/node-1.toml").peers.agent("local").unwrap() });
    let read = |port: &str| {
        let request = ReadRequest { target: Some(target.clone()), port: port.to_owned() };
        runtime.block_on(agent.clone().read(request)).unwrap().into_inner().json.parse::<u64>().unwrap()
    };
    for (event, values) in [("Stop.EI", None), ("Left.REQ", Some("IN=TRUE")), ("Right.REQ", Some("IN=TRUE"))] {
        let (target, event, values) =
            (Some(target.clone()), event.to_owned(), values.map(str::to_owned).into_iter().collect());
        runtime
            .block_on(agent.clone().trigger(TriggerRequest { target, event, values, ..Default::default() }))
            .unwrap();
    }
    let (before, violated_us) = (read("Ticks.CV"), waterbear_platform::now_us());
    eventually("the clock ran on", || (read("Ticks.CV") > before + 300).then_some(()).ok_or(String::new()));
    assert_eq!(read("Count.CV"), 0, "the enforcer has stopped");

    members.start(&NODES);
    let status = members.site.until("/incidents/0/state", "resolved");
    assert!(
        status["incidents"][0]["steps"][0]["time_us"].as_u64().unwrap() <= violated_us
            && status["devices"][0]["events_lost"] == 0
    );
    assert_eq!(members.site.valves(), ["true", "false"]);
}

#[test]
fn a_leader_that_is_told_to_stop_hands_over_first() {
    let mut members = Members::running(PAIR);
    let leader = members.find("standing", "leader");
    members.log.try_iter().for_each(drop);
    let mut process = members.processes.remove(&leader).unwrap();
    process.signal("TERM");
    assert!(process.0.wait().unwrap().success());
    // All three tell of the new leader, so the old one was still there when that was elected.
    let successor = format!("the leader is node {}", &members.find("standing", "leader")[5..]);
    let told = std::iter::from_fn(|| members.log.recv_timeout(Duration::from_secs(30)).ok())
        .filter(|line| line.ends_with(&successor));
    assert_eq!(told.take(3).count(), 3);
}
