//! Many plants in one cluster: what keeps them apart, and roll-outs.

use std::time::Duration;

use serde_json::{Value, json};
use waterbear_membership::{Keys, read_record};
use waterbear_proto::Roster;

use crate::harness::{PAIR, Process, Site, eventually, free_address};

/// A part every 50 ms. The period leaves room for a busy machine.
const BELT: &str = "system
  use Start: E_RESTART, Takt: E_CYCLE, Gate: E_SPLIT, Pack: E_SPLIT
  set Takt.DT := T#50ms
  wire Start.COLD > Takt.START, Takt.EO > Gate.EI, Gate.EO1 > Pack.EI

manifest
[[merit]]
name = 'parts'
event = 'Pack.EO1'
period = '400ms'
";

struct Fleet {
    site: Site,
    nodes: Vec<Option<Process>>,
    agents: Vec<Process>,
}

impl Fleet {
    /// Its first plant is named Sketch.
    fn found(sketch: &str, nodes: usize) -> Fleet {
        let site = Site::new(sketch);
        let addresses: String = (0..nodes).map(|_| format!(" --node {}", free_address())).collect();
        site.ok(&format!("enrol plant --out .waterbear{addresses} --device {}", free_address()));
        let nodes: Vec<_> = (1..=nodes).map(|id| site.spawn(&format!("serve .waterbear/node-{id}.toml"))).collect();
        let nodes = nodes.into_iter().map(|node| Some(node.ready())).collect();
        Fleet { agents: vec![site.spawn("agent .waterbear/device-local.toml").ready()], site, nodes }
    }

    fn add(&mut self, name: &str, more: &str) {
        self.site.ok(&format!("plant add plant --name {name} --out {name} --device {} {more}", free_address()));
        self.agents.push(self.site.spawn(&format!("agent {name}/device-local.toml")).ready());
    }

    /// Four belts, of which a, b and c are in Lyon.
    fn of_belts(nodes: usize) -> Fleet {
        let mut fleet = Fleet::found(BELT, nodes);
        ["a", "b", "c"].into_iter().for_each(|name| fleet.add(name, "--label site=lyon"));
        fleet.site.contract("Pass", "A -> A forward Gate.EO1");
        fleet.site.contract("Choke", "A -> A discard Gate.EO1");
        fleet
    }

    /// One field of every plant, in the order of their names.
    fn each(&self, field: &str) -> Value {
        self.site.json("plants").as_array().unwrap().iter().map(|plant| plant[field].clone()).collect()
    }

    fn states(&self, rollout: u64) -> Value {
        let rollout = self.site.json(&format!("rollouts {rollout}"));
        rollout["plants"].as_array().unwrap().iter().map(|plant| plant["state"].clone()).collect()
    }
}

#[test]
fn each_plant_adapts_by_itself_and_its_members_see_no_other() {
    let mut fleet = Fleet::found(PAIR, 1);
    fleet.add("north", "--label site=lyon");
    fleet.add("south", "");
    let site = &fleet.site;
    site.all("trigger --plant north Left.REQ IN=TRUE; trigger --plant north Right.REQ IN=TRUE");
    site.until_json("status --plant north", "it adapted", |status| status["incidents"][0]["state"] == "resolved");
    assert_eq!(fleet.each("contracts"), json!([[], ["Keep_apart"], []]));
    assert_eq!(
        site.all("read LeftValve.OUT; read --plant north LeftValve.OUT; read --plant south LeftValve.OUT"),
        "false true false"
    );
    assert!(site.ok("audit").contains("in north: plan 1"));
    site.fails("status --plant west", "no plant named west");
    site.fails("plant add plant --name north --no-agents", "there is a plant named north");

    site.ok(&format!("join {} --out otto.toml", site.ok("invite otto --role operator --plant south")));
    site.ok(&format!("join {} --out vera.toml", site.ok("invite vera --role viewer --all-plants")));
    site.contract("Mute", "A -> A discard Stop.EO2");
    for line in ["status", "history", "trigger Left.REQ", "read Left.OUT", "enforce Mute", "approve 1", "watch"] {
        site.fails(&format!("{line} --plant north --config otto.toml"), "otto is a member of south only");
    }
    site.fails("audit --config otto.toml", "about all plants");
    site.fails("rollout Mute -l site=lyon --config otto.toml", "no plant matches");
    site.fails("rollout Mute --all --config vera.toml", "this needs operator");
    assert_eq!(site.json("status --config otto.toml")["plant"], "south");
    assert_eq!(
        [site.json("plants --config otto.toml"), site.json("plants --config vera.toml")]
            .map(|plants| plants.as_array().unwrap().len()),
        [1, 3]
    );
    assert!(
        !site.ok("members --config otto.toml").contains("north") && site.ok("members").contains("device-local@north")
    );

    let kept: Roster = read_record(&site.path("north/device-local/roster.pb")).unwrap().unwrap();
    assert!(kept.members.iter().all(|member| member.plant != "south"), "a device knows only its own plant");
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let repository = site.repository("north/device-local.toml");
        repository.configuration().await.unwrap();
        for key in [Keys::new("south").configuration(), Keys::ROSTER.to_owned(), Keys::fleet().last_id(Keys::ROLLOUTS)]
        {
            assert_eq!(repository.get::<()>(&key).await.unwrap_err().code(), tonic::Code::PermissionDenied, "{key}");
        }
    });

    site.ok("plant label south site=lyon tier=test");
    site.ok("plant label north site-");
    assert_eq!(site.json("plants -l site=lyon")[0]["name"], "south");
    site.fails("revoke device-local --plant south", "is a member of Sketch, not of south");
    site.fails("plant remove Sketch", "was founded with");
    site.fails("invite ada --role admin --plant south", "does not go with --plant");
    site.ok("enforce Mute --config otto.toml");
    site.fails("plant remove south", "add --delete-history");
    site.ok("plant remove south --delete-history");
    site.fails("status --config otto.toml", "revoked");
    fleet.agents.pop();
    std::fs::remove_dir_all(fleet.site.path("south")).unwrap();
    fleet.add("south", "");
    assert_eq!(fleet.site.json("status --plant south")["generation"], 3, "no configuration recurs");
    assert_eq!(fleet.site.json("history --plant south"), json!([]));
}

#[test]
fn a_bad_contract_stops_at_its_canary_and_is_taken_back() {
    let fleet = Fleet::of_belts(1);
    fleet.site.fails("rollout Choke -l site=lyon --canary name=b --soak 1h --tolerance 0.02", "is rolled back: in b, ");
    assert_eq!(fleet.states(1), json!(["undone", "waiting", "waiting"]));
    assert_eq!(fleet.each("contracts"), json!([[], [], [], []]));
    let plans = |plant: &str| fleet.site.json(&format!("history --plant {plant}")).as_array().unwrap().len();
    assert_eq!(["Sketch", "a", "b", "c"].map(plans), [0, 0, 2, 0]);

    fleet.site.fails("rollout Choke -l name=b --soak 1h --tolerance 0.02", "is rolled back");
    assert!(
        fleet.site.json("rollouts 2")["plants"][0]["loss_before_s"].as_f64().unwrap() < 0.7,
        "the first try is no excuse"
    );

    // Production is back, and a plant that has a change already is no canary for it.
    fleet.site.ok("enforce Pass --plant a");
    fleet.site.ok("rollout Pass -l site=lyon --soak 2s --tolerance 50");
    let plants = &fleet.site.json("rollouts 3")["plants"];
    assert!(
        plants[0]["state"] == "unchanged" && plants[1]["canary"] == true && plants[2]["canary"] == false,
        "{plants:#}"
    );
    assert_eq!(fleet.each("contracts"), json!([[], ["Pass"], ["Pass"], ["Pass"]]));
}

#[test]
fn a_bad_version_is_taken_back_and_a_refusal_halts_unless_it_is_allowed() {
    let mut fleet = Fleet::of_belts(1);
    let (site, before) = (&fleet.site, fleet.each("project"));
    site.project("bad", &BELT.replace("T#50ms", "T#50s"));
    site.project("good", &BELT.replace("T#50ms", "T#40ms"));
    site.fails("rollout bad --all --soak 1h --tolerance 0.02", "is rolled back: in Sketch, ");
    assert_eq!(fleet.each("project"), before);

    fleet.agents.remove(2);
    let site = &fleet.site;
    site.fails("rollout good --all --soak 1s --tolerance 100", "is rolled back: in b, plan 1 is refused");
    assert_eq!(
        (fleet.states(2), fleet.each("project")),
        (json!(["undone", "undone", "refused", "waiting"]), before.clone())
    );
    site.ok("rollout good --all --soak 1s --tolerance 100 --refusals 1 --batch 3");
    let after = fleet.each("project");
    assert_eq!([0, 1, 2, 3].map(|at| after[at] == before[at]), [false, false, true, false]);
}

#[test]
fn a_roll_out_survives_a_change_of_leader_and_can_be_aborted() {
    let mut fleet = Fleet::of_belts(3);
    let mut following = fleet.site.spawn("rollout Pass --all --soak 3s --tolerance 100 --batch 2");
    fleet.site.until_json("rollouts 1", "the canary had it", |rollout| rollout["plants"][0]["plan"] == 1);
    let nodes = fleet.site.json("status")["nodes"].clone();
    fleet.nodes[nodes.as_array().unwrap().iter().position(|node| node["leader"] == true).unwrap()] = None;
    assert!(following.lines().last().unwrap().ends_with("4 of 4 plants were changed"));
    let site = &fleet.site;
    for plant in ["Sketch", "a", "b", "c"] {
        let history = site.json(&format!("history --plant {plant}"));
        assert_eq!(history.as_array().unwrap().iter().filter(|plan| plan["state"] == "enacted").count(), 1);
    }

    site.write("Pass", "contract Pass\ninitial B\nB -> B forward Gate.EO1");
    site.ok("rollout Pass --all --canaries 2 --soak 1h --tolerance 100 --detach");
    site.fails("rollout Choke -l name=c", "roll-out 2 is under way in c");
    site.fails("plant remove c --delete-history", "roll-out 2 is under way in c");
    site.until_json("rollouts 2", "the canaries had it", |rollout| rollout["plants"][1]["state"] == "soaking");
    site.ok("abort 2");
    assert_eq!(fleet.states(2), json!(["undone", "undone", "waiting", "waiting"]));
    assert_eq!(site.json("status --plant a")["contracts"][0]["state"], "A", "the earlier text is back");
    site.fails("abort 1", "has completed");

    site.ok("rollout Pass -l name=c --soak 4s --tolerance 100 --detach");
    site.until_json("rollouts 3", "the canary had it", |rollout| rollout["plants"][0]["state"] == "soaking");
    site.ok("lift Pass --plant c");
    site.fails("rollouts 3", "the change was taken back or replaced");
}

#[test]
fn the_way_back_lifts_no_contract_that_a_goal_needs() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.write("Guard", site.ok("synthesize plant"));
    site.ok("rollout Guard --all --soak 1h --tolerance 100 --detach");
    site.until_json("rollouts 1", "the canary had it", |rollout| rollout["plants"][0]["state"] == "soaking");
    site.fails("abort 1", "goal apart can be violated");
    assert_eq!(
        [&site.json("rollouts 1")["state"], &site.json("status")["contracts"][0]["name"]],
        ["failed", "Keep_apart"]
    );
}

#[test]
fn a_restore_recounts_every_plant_and_ends_the_roll_outs_of_its_backup() {
    let mut fleet = Fleet::of_belts(1);
    fleet.site.all("rollout Pass --all --soak 1h --tolerance 100 --detach; backup old; enforce Pass --plant c");
    fleet.nodes.clear();
    let site = &fleet.site;
    std::fs::remove_dir_all(site.path(".waterbear/node-1/knowledge")).unwrap();
    site.ok("restore old .waterbear/node-1.toml");
    let _node = site.spawn("serve .waterbear/node-1.toml").ready();
    site.fails("rollouts 1", "restored from a backup");
    site.until_json("status --plant c", "its later contract was taken up", |status| {
        status["contracts"][0]["name"] == "Pass"
    });
}

#[test]
fn a_project_that_two_plants_share_stays_until_both_have_done_with_it() {
    let mut fleet = Fleet::found(BELT, 1);
    fleet.add("a", "");
    let (site, first) = (&fleet.site, fleet.each("project")[0].as_str().unwrap().to_owned());
    site.ok("retention --history 10");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let exists = |key: String| {
        runtime
            .block_on(async { site.repository(".waterbear/node-1.toml").get::<()>(&key).await.unwrap().revision != 0 })
    };
    for (plant, stays) in [("Sketch", true), ("a", false)] {
        for period in 60..73 {
            site.project("next", &BELT.replace("T#50ms", &format!("T#{period}ms")));
            site.ok(&format!("apply next --plant {plant}"));
        }
        eventually("it was given up", || {
            if exists(Keys::new(plant).use_of(&first)) { Err(String::new()) } else { Ok(()) }
        });
        assert_eq!(exists(Keys::project(&first)), stays);
    }
}

#[test]
fn a_plant_follows_the_files_that_are_watched_and_runs_on_when_they_are_wrong() {
    let (site, probes) = (Site::new(BELT), free_address());
    let (_up, _watch) = (site.up(), site.spawn(&format!("apply plant --watch --metrics {probes}")).ready());
    let until_health = |ready: bool| {
        eventually("the probe changed", || {
            if site.output(&format!("health {probes}")).status.success() == ready { Ok(()) } else { Err(String::new()) }
        })
    };
    until_health(true);
    site.write("plant/waterbear.toml", "nonsense");
    until_health(false);
    site.project("plant", &BELT.replace("T#50ms", "T#40ms"));
    until_health(true);
    assert_eq!(site.ok("read Takt.DT"), "\"T#40ms\"");
    site.ok("rollback");
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(site.json("history").as_array().unwrap().len(), 2, "it does not undo an operator's rollback");
}
