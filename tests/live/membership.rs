//! Nodes and devices that come and go, and keys that change, while the plant runs.

use crate::harness::{PAIR, Site};
use crate::members::{Members, NODES};

#[test]
fn one_node_grows_to_five_and_every_founder_is_replaced() {
    let mut members = Members::enrol(Site::new(PAIR), &[""], &["local"]);
    members.start_all();
    members.site.contract("Mute", "A -> A discard Stop.EO2");
    members.site.ok("enforce Mute");
    members.site.fails("revoke node-1", "the cluster cannot do without node-1");
    for name in ["node-b", "node-c", "node-d", "node-e"] {
        members.join(name, "node");
        members.start(&[name]);
        assert_eq!(members.find("standing", "not admitted"), name);
        members.site.fails(&format!("admit {name} --key 0123"), "has the key");
        members.site.ok(&format!("admit {name}"));
    }
    members.kill(&["node-d", "node-e"]);
    members.site.fails("revoke node-b", "no majority of the nodes would be running afterwards");
    members.site.all("revoke node-d; revoke node-e; revoke node-1");
    members.kill(&["node-1"]);

    // The device has learnt of the new nodes and validators, and a new disk's device takes a plan of the old ones.
    members.start(&["device-local"]);
    let roster = std::fs::read(members.site.path(".waterbear/device-local/roster.pb")).unwrap();
    members.kill(&["device-local"]);
    std::fs::remove_dir_all(members.site.path(".waterbear/device-local")).unwrap();
    members.site.write(".waterbear/device-local/roster.pb", roster);
    members.start(&["device-local"]);
    members.site.until("/devices/0/reachable", true);
    assert_eq!(members.site.all("trigger Stop.EI; read Count.CV"), "0");
    members.site.violate_the_goal();
    members.site.until("/incidents/0/state", "resolved");
    let votes = members.site.json("history")[1]["validator_votes"].clone();
    assert_eq!(
        [&votes[0]["voter"], &votes[1]["voter"], &votes[2]["voter"]].map(|voter| voter.as_str()),
        [Some("validator-b"), Some("validator-c"), None]
    );
}

#[test]
fn a_device_joins_a_running_plant() {
    let mut members = Members::enrol(Site::new("system\nuse A: E_SPLIT\nmap A > A.R"), &[""], &["A"]);
    members.start_all();
    members.site.project("next", "system\nuse A: E_SPLIT, B: E_CTU\nwire A.EO1 > B.CU\nmap A > A.R, B > B.R");
    members.site.fails("apply next", "waterbear invite B --role device");
    members.join("device-B", "device");
    members.start(&["device-B"]);
    assert_eq!(members.site.all("apply next; trigger A.EI; read B.CV"), "1");
    members.site.ok("revoke B");
    members.site.until("/incidents/0/subject", "B");
}

#[test]
fn every_key_is_rotated_with_no_restart() {
    let members = Members::running(PAIR);
    let site = &members.site;
    site.write("old.toml", std::fs::read(site.path(".waterbear/client.toml")).unwrap());
    let before = site.json("members");
    for name in NODES.into_iter().chain(["device-local", "client"]) {
        site.ok(&format!("rotate .waterbear/{name}.toml"));
    }
    let after = site.json("members");
    assert!((0..5).all(|at| after[at]["keys"][1].is_null() && after[at]["keys"] != before[at]["keys"]), "{after:#}");
    site.fails("status --config old.toml", "the certificate of admin has been replaced by a newer one");
    site.until("/devices/0/reachable", true);
    site.violate_the_goal();
    site.until("/incidents/0/state", "resolved");

    // A copy of a running member's file does not cut that member off.
    site.write("copy.toml", std::fs::read(site.path(".waterbear/device-local.toml")).unwrap());
    site.fails("rotate copy.toml --data .waterbear/device-local", "still shows the old key, so both count");
    site.write(".waterbear/device-local.toml", std::fs::read(site.path("copy.toml")).unwrap());
    site.ok("rotate .waterbear/device-local.toml --finish");
    site.until_read("LeftValve.OUT", "true");
}

#[test]
fn a_node_that_has_lost_its_log_says_so() {
    let mut members = Members::running(PAIR);
    let follower = members.find("standing", "follower");
    members.kill(&[&follower]);
    std::fs::remove_dir_all(members.site.path(&format!(".waterbear/{follower}/knowledge"))).unwrap();
    members.site.fails(&format!("serve .waterbear/{follower}.toml"), "this node has run before");
    std::fs::remove_file(members.site.path(&format!(".waterbear/{follower}.started"))).unwrap();
    members.site.fails(&format!("serve .waterbear/{follower}.toml"), "has lost log entries");
}

#[test]
fn a_cluster_that_could_not_work_is_not_enrolled() {
    let site = Site::new(PAIR);
    site.fails("enrol plant --out a --node 127.0.0.1:0 --node 127.0.0.1:0", "takes 1, 3 or 5 nodes, not 2");
    site.fails(
        "enrol plant --out a --node 127.0.0.1:0=knowledge,generation,validation",
        "no node has the role reconfiguration",
    );
    site.ok("enrol plant --out a --node 127.0.0.1:0 --node 127.0.0.1:0=validation");
    site.fails("serve a/node-2.toml --roles knowledge", "node-2 is not enrolled for the role knowledge");
    site.fails("serve a/client.toml", "it is a client's file");
}
