//! What a node's disk can do to it, and data folders of every format.

use std::path::{Path, PathBuf};

use tokio::runtime::Runtime;
use waterbear_membership::{Repository, Transaction};

use crate::harness::{PAIR, Process, Site, eventually};
use crate::members::Members;

const HOST_FILE: &str = ".waterbear/enrolment.toml";

fn files(path: &Path) -> Vec<PathBuf> {
    let mut all: Vec<PathBuf> = match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().flat_map(|entry| files(&entry.path())).collect(),
        Err(_) => vec![path.to_owned()],
    };
    all.sort();
    all
}

fn copy(from: &Path, site: &Site, to: &str) {
    for (file, bytes) in files(from).iter().filter_map(|file| Some((file, std::fs::read(file).ok()?))) {
        site.write(&format!("{to}/{}", file.strip_prefix(from).unwrap().display()), bytes);
    }
}

fn value(number: usize, bytes: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number as u64);
    std::iter::repeat_with(|| rng.u8(..)).take(bytes).collect()
}

async fn write(repository: &Repository, number: usize, bytes: usize) -> Result<bool, tonic::Status> {
    repository.transact(Transaction::default().put(&format!("plants/test/{number:06}"), &value(number, bytes))).await
}

/// A later write that was not acknowledged may be there too.
#[track_caller]
fn assert_holds(runtime: &Runtime, repository: &Repository, count: usize, bytes: usize) {
    for number in 0..count {
        let stored = runtime.block_on(repository.get::<Vec<u8>>(&format!("plants/test/{number:06}"))).unwrap();
        assert!(stored.value == value(number, bytes), "write {number} of {count} is lost");
    }
}

/// `up` on one address, so that its own file reaches it each time.
fn up(site: &Site, address: &str) -> Process {
    site.spawn(&format!("up plant --listen {address}")).ready()
}

#[test]
fn a_torn_log_tail_and_a_corrupt_store_lose_nothing() {
    let (site, address, runtime) = (Site::new(PAIR), crate::harness::free_address(), Runtime::new().unwrap());
    let (mut rng, mut written) = (fastrand::Rng::with_seed(8), 0);
    for round in 0..6 {
        let (process, repository) = (up(&site, &address), site.repository(HOST_FILE));
        assert_holds(&runtime, &repository, written, 1000);
        (written..written + 20).for_each(|number| assert!(runtime.block_on(write(&repository, number, 1000)).unwrap()));
        written += 20;
        drop(process);

        // The start of one more record, or noise, follows what was written.
        let log = files(&site.path(".waterbear/knowledge/log"))
            .into_iter()
            .rfind(|file| file.extension().is_some_and(|extension| extension == "raftlog"))
            .unwrap();
        let mut bytes = std::fs::read(&log).unwrap();
        let (length, end) = (bytes.len(), bytes.iter().rposition(|byte| *byte != 0).unwrap() + 5);
        let torn =
            if round % 2 == 0 { bytes[24..24 + rng.usize(1..30)].to_vec() } else { value(round, rng.usize(1..3000)) };
        bytes.truncate(end);
        bytes.extend(torn);
        bytes.resize(if round < 3 { length.max(bytes.len()) } else { bytes.len() }, 0);
        std::fs::write(log, bytes).unwrap();
        for file in files(&site.path(".waterbear/knowledge/store")) {
            std::fs::write(file, value(round, 100_000)).unwrap();
        }
    }
    let _up = up(&site, &address);
    assert_holds(&runtime, &site.repository(HOST_FILE), written, 1000);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_loses_nothing_and_stops_no_plant() {
    use std::process::{Command, Stdio};
    let (site, runtime, address) = (Site::new(PAIR), Runtime::new().unwrap(), crate::harness::free_address());
    let small = |line: &str| {
        let mut command = Command::new("unshare");
        command.args([
            "-Urm",
            "sh",
            "-c",
            &format!("mkdir -p small && mount -t tmpfs -o size=48m none small && exec {line}"),
        ]);
        command.current_dir(site.path("")).stdout(Stdio::piped()).spawn()
    };
    if !small("true").is_ok_and(|mut child| child.wait().unwrap().success()) {
        return println!("skipped: this user cannot make a small file system");
    }
    let process = Process(
        small(&format!("{} up plant --data small --listen {address}", env!("CARGO_BIN_EXE_waterbear"))).unwrap(),
    )
    .ready();
    let disk = PathBuf::from(format!("/proc/{}/cwd/small", process.0.id()));
    copy(&disk, &site, ".waterbear");
    site.contract("Mute", "A -> A discard Stop.EO2");
    site.ok("enforce Mute");

    let (repository, mut written) = (site.repository(HOST_FILE), 0);
    let mut fill = || {
        assert!(std::fs::write(disk.join("ballast"), vec![1; 48 << 20]).is_err());
        let refusal = loop {
            match runtime.block_on(write(&repository, written, 50_000)) {
                Ok(_) => written += 1,
                Err(status) => break status,
            }
        };
        assert!(refusal.message().contains("cannot use its disk"), "{refusal}");
        written
    };
    let first = fill();
    assert_eq!(site.all("trigger Stop.EI; trigger Left.REQ IN=TRUE; read Count.CV; read LeftValve.OUT"), "0 true");
    std::fs::remove_file(disk.join("ballast")).unwrap();
    eventually("it wrote again", || {
        runtime.block_on(write(&repository, 999_999, 1)).map_err(|error| error.to_string())
    });
    assert_holds(&runtime, &repository, first, 50_000);

    // The same once more, but it dies while the disk is full.
    let second = fill();
    process.signal("STOP");
    std::fs::remove_dir_all(site.path(".waterbear")).unwrap();
    copy(&disk, &site, ".waterbear");
    drop(process);
    let _up = up(&site, &address);
    assert!(first > 0 && second > 0);
    assert_holds(&runtime, &repository, second, 50_000);
    assert_eq!(site.all("trigger Stop.EI; read Count.CV"), "0");
}

#[test]
fn the_log_is_compacted_and_a_node_that_was_away_gets_a_snapshot() {
    let (mut members, runtime) = (Members::running(PAIR), Runtime::new().unwrap());
    let (follower, repository) =
        (members.find("standing", "follower"), members.site.repository(".waterbear/node-1.toml"));
    members.kill(&[&follower]);
    (0..300).for_each(|number| assert!(runtime.block_on(write(&repository, number % 10, 200_000)).unwrap()));
    members.start(&[&follower]);
    let list = members.site.until_json("members", "all had one state", |list| {
        list[0]["node"]["digest"].is_string()
            && (1..3).all(|at| list[at]["node"]["digest"] == list[0]["node"]["digest"])
    });
    assert!((0..3).all(|at| list[at]["node"]["log_entries"].as_u64() < Some(100)), "{list:#}");
    assert!(members.log.try_iter().any(|line| line.contains("is sent a snapshot")));
    let log: u64 = files(&members.site.path(".waterbear/node-1/knowledge/log"))
        .iter()
        .map(|file| file.metadata().unwrap().len())
        .sum();
    assert!(log < 20 << 20, "the log takes {log} bytes");
    members.start_all();
    assert_holds(&runtime, &repository, 10, 200_000);
}

/// Each folder under `tests/formats` is the data folder of `up` in one format, with a backup of it. Its keys are made
/// for it, and open nothing else.
#[test]
fn a_data_folder_and_a_backup_of_each_format_open_whole() {
    let formats: Vec<_> =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats")).unwrap().flatten().collect();
    assert!(!formats.is_empty());
    for (format, restored) in formats.iter().flat_map(|format| [(format.path(), false), (format.path(), true)]) {
        let site = Site::new("");
        std::fs::remove_dir_all(site.path("plant")).ok();
        copy(&format.join("plant"), &site, "plant");
        copy(&format.join("data"), &site, ".waterbear");
        if restored {
            std::fs::remove_dir_all(site.path(".waterbear/knowledge")).unwrap();
            site.write("backup", std::fs::read(format.join("backup")).unwrap());
            site.ok("restore backup .waterbear/enrolment.toml");
        }
        let _up = site.up();
        let history: serde_json::Value =
            serde_json::from_slice(&std::fs::read(format.join("history.json")).unwrap()).unwrap();
        for (then, now) in history
            .as_array()
            .unwrap()
            .iter()
            .zip(site.json("history").as_array().unwrap().iter().chain(std::iter::repeat(&Default::default())))
        {
            assert!(
                then.as_object().unwrap().iter().all(|(field, value)| now[field] == *value),
                "{then:#} is now {now:#}"
            );
        }
        assert_eq!(site.json("status")["incidents"][0]["state"], "resolved");
        assert!(site.ok("members").contains("vera"));
        site.ok("audit --verify");
        assert_eq!(site.all("trigger Stop.EI; read Count.CV; lift Mute; trigger Stop.EI; read Count.CV"), "1 2");
    }
}

#[test]
fn a_newer_data_folder_is_refused_and_left_alone() {
    let site = Site::new(PAIR);
    site.write(".waterbear/FORMAT", "2\n");
    site.fails("up plant", "it is in format 2, and this version reads format 1; use the newer version");
    assert_eq!(files(&site.path(".waterbear")).len(), 2);
}
