//! An enrolled cluster whose members are started and killed by name.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc::{Receiver, Sender, channel};

use serde_json::Value;

use crate::harness::{Process, Site, free_address};

pub const NODES: [&str; 3] = ["node-1", "node-2", "node-3"];

pub struct Members {
    pub processes: BTreeMap<String, Process>,
    pub addresses: BTreeMap<String, String>,
    /// Every line that any of them logs.
    pub log: Receiver<String>,
    lines: Sender<String>,
    pub site: Site,
}

impl Members {
    /// Starts nothing yet. Each node is given as its roles, or as nothing for all of them.
    pub fn enrol(site: Site, nodes: &[&str], devices: &[&str]) -> Members {
        let (mut addresses, mut flags, (lines, log)) = (BTreeMap::new(), String::new(), channel());
        for (number, roles) in (1..).zip(nodes) {
            let address = addresses.entry(format!("node-{number}")).or_insert(free_address());
            flags += format!(" --node {address}={roles}").trim_end_matches('=');
        }
        for name in devices {
            flags +=
                &format!(" --device {name}={}", addresses.entry(format!("device-{name}")).or_insert(free_address()));
        }
        site.ok(&format!("enrol plant --out .waterbear{flags}"));
        Members { processes: BTreeMap::new(), addresses, log, lines, site }
    }

    /// Three nodes and one device, running.
    pub fn running(sketch: &str) -> Members {
        let mut members = Members::enrol(Site::new(sketch), &[""; 3], &["local"]);
        members.start_all();
        members
    }

    fn spawn(&self, name: &str) -> Process {
        let mut command = self
            .site
            .command(&format!("{} .waterbear/{name}.toml", if name.starts_with("device") { "agent" } else { "serve" }));
        let mut child = command
            .env("WATERBEAR_LOG", "waterbear=info")
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (log, lines, name) = (BufReader::new(child.stderr.take().unwrap()), self.lines.clone(), name.to_owned());
        std::thread::spawn(move || {
            for line in log.lines().map_while(Result::ok) {
                eprintln!("{name} {line}");
                let _ = lines.send(line);
            }
        });
        Process(child)
    }

    /// Kills those that are running first.
    pub fn start(&mut self, names: &[&str]) {
        self.kill(names);
        let processes: Vec<Process> = names.iter().map(|name| self.spawn(name)).collect();
        self.processes.extend(names.iter().map(|name| name.to_string()).zip(processes.into_iter().map(Process::ready)));
    }

    pub fn start_all(&mut self) {
        let names: Vec<String> = self.addresses.keys().cloned().collect();
        self.start(&names.iter().map(String::as_str).collect::<Vec<_>>());
    }

    pub fn kill(&mut self, names: &[&str]) {
        names.iter().for_each(|name| drop(self.processes.remove(*name)));
    }

    /// The name of the first member that `members` shows to be like this.
    #[track_caller]
    pub fn find(&self, field: &str, value: impl Into<Value>) -> String {
        let value = value.into();
        let found = |list: &Value| {
            Some(list.as_array()?.iter().find(|member| member[field] == value)?["name"].as_str()?.to_owned())
        };
        found(
            &self
                .site
                .until_json("members", &format!("a member had the {field} {value}"), |list| found(list).is_some()),
        )
        .unwrap()
    }

    /// Invites a member that listens, and lets it join.
    pub fn join(&mut self, name: &str, role: &str) {
        let address = self.addresses.entry(name.to_owned()).or_insert(free_address());
        self.site.join(name, &format!("{} --role {role} --address {address}", name.trim_start_matches("device-")));
    }
}

impl Site {
    /// The member's file is `.waterbear/NAME.toml`.
    pub fn join(&self, name: &str, invitation: &str) {
        self.ok(&format!("join {} --out .waterbear/{name}.toml", self.ok(&format!("invite {invitation}"))));
    }
}

/// How many rounds a test of faults makes. `WATERBEAR_ROUNDS` multiplies them.
pub fn rounds(least: usize) -> usize {
    least * std::env::var("WATERBEAR_ROUNDS").map_or(1, |factor| factor.parse().unwrap())
}
