//! `backup`, `restore` and `retention`.

use crate::harness::{PAIR, Site, eventually};
use crate::members::{Members, NODES};

#[test]
fn a_restored_cluster_takes_up_what_the_devices_have_run_since_the_backup() {
    let mut members = Members::running(PAIR);
    members.site.contract("Mute", "A -> A discard Stop.EO2");
    members.site.contract("Later", "A -> A forward Count.CUO");
    members.site.join("otto", "otto --role operator");
    members.site.all("enforce Mute; backup copy; lift Mute; enforce Later; revoke otto; audit --verify");
    members.site.fails("backup plant/waterbear.toml", "exists and is not a backup");
    members.site.fails("backup /dev/zero", "is not a regular file");
    let running = members.site.json("status")["configuration"].clone();
    members.processes["device-local"].signal("TERM");
    members.processes.remove("device-local").unwrap().0.wait().unwrap();
    members.kill(&NODES);
    members.site.fails("restore copy .waterbear/node-1.toml", "move it away first");
    for node in NODES {
        std::fs::remove_dir_all(members.site.path(&format!(".waterbear/{node}"))).unwrap();
        members.site.ok(&format!("restore copy .waterbear/{node}.toml --roster .waterbear/device-local/roster.pb"));
    }
    members.start_all();
    let site = &members.site;
    site.until("/configuration", running);
    site.all("lift Later; enforce Mute");
    let history = site.json("history");
    assert_eq!((0..4).map(|at| history[at]["id"].as_u64().unwrap()).collect::<Vec<_>>(), [1, 3, 4, 5]);
    site.fails("status --config .waterbear/otto.toml", "has been revoked");
    site.fails("audit --verify", "client.anchor has seen");
}

#[test]
fn a_device_that_comes_late_after_a_restore_is_still_asked() {
    let mut members = Members::enrol(Site::new(PAIR), &[""], &["local"]);
    members.start_all();
    members.site.contract("Mute", "A -> A discard Stop.EO2");
    members.site.all("backup copy; enforce Mute");
    members.kill(&["node-1", "device-local"]);
    std::fs::remove_dir_all(members.site.path(".waterbear/node-1")).unwrap();
    members.site.ok("restore copy .waterbear/node-1.toml");
    members.start(&["node-1"]);
    while !members.log.recv_timeout(std::time::Duration::from_secs(90)).unwrap().contains("local did not answer") {}
    members.start(&["device-local"]);
    members.site.until("/contracts/0/name", "Mute");
    members.site.ok("lift Mute");
}

#[test]
fn one_node_goes_on_alone_when_the_others_are_lost() {
    let mut members = Members::running(PAIR);
    members.site.ok("backup copy");
    members.kill(&NODES);
    std::fs::remove_dir_all(members.site.path(".waterbear/node-2/knowledge")).unwrap();
    members.site.ok("restore copy .waterbear/node-2.toml --alone");
    // A node that was not restored is no danger to it.
    members.start(&["node-2"]);
    let _stale = members.site.spawn("serve .waterbear/node-1.toml");
    assert_eq!(members.find("standing", "to be revoked"), "node-1");
    members.site.all("revoke node-1; revoke node-3");
    members.site.violate_the_goal();
    members.site.until("/incidents/0/state", "resolved");
}

#[test]
fn a_backup_that_is_damaged_newer_or_anothers_is_refused() {
    let site = Site::new(PAIR);
    let up = site.up();
    site.contract("Mute", "A -> A discard Stop.EO2");
    site.all("enforce Mute; backup copy; audit --verify --file copy; enrol plant --out other");
    drop(up);
    let whole = std::fs::read(site.path("copy")).unwrap();
    std::fs::remove_dir_all(site.path(".waterbear/knowledge")).unwrap();
    for (bytes, reason) in [
        (whole[..whole.len() - 1].to_vec(), "damaged or cut short"),
        ([b"waterbear state 2", &whole[17..]].concat(), "it is in format 2, and this version reads format 1"),
        (b"hello".to_vec(), "not a backup"),
    ] {
        site.write("bad", bytes);
        site.fails("restore bad .waterbear/enrolment.toml", reason);
    }
    site.fails("restore copy other/node-1.toml", "not in the backup's roster");
    site.ok("restore copy .waterbear/enrolment.toml");
    let _up = site.up();
    assert_eq!(site.all("trigger Stop.EI; read Count.CV; lift Mute; trigger Stop.EI; read Count.CV"), "0 1");
}

#[test]
fn history_audit_entries_and_projects_beyond_the_retention_go() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.ok("retention --history 10 --audit 100");
    site.ok("audit --verify");
    for version in 0..40 {
        site.project("next", &PAIR.replace("Count: E_CTU", &format!("Count: E_CTU, V{version}: E_SPLIT")));
        site.ok("apply next --drop-state");
    }
    site.until_json("history", "it was pruned", |history| history[0]["id"].as_u64() >= Some(30));
    let (runtime, repository) = (tokio::runtime::Runtime::new().unwrap(), site.repository(".waterbear/enrolment.toml"));
    let count = |prefix: &str| runtime.block_on(repository.list::<()>(prefix)).unwrap().len();
    let aliases = repository.keys.alias("plans", "");
    eventually("the rest was pruned", || {
        let counts = [count("projects/"), count(&aliases), count("cluster/audit/")];
        (counts[0] <= 12 && counts[1] <= 11 && counts[2] <= 105).then_some(()).ok_or(format!("{counts:?}"))
    });
    assert_eq!(site.output("audit --verify").status.code(), Some(3), "its anchor is out of reach");
    site.all("audit --verify; rollback --drop-state");
}
