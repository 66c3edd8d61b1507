//! One node, and a process for each device's agent.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::{Process, Site, free_address};

pub struct Floor {
    pub agents: BTreeMap<String, Process>,
    pub node: Option<Process>,
    pub site: Site,
    /// Those of the enrolment. The node's is under `node`.
    pub addresses: BTreeMap<String, String>,
}

impl Floor {
    /// Starts nothing yet. Each device comes with its address.
    pub fn enrol(site: Site, devices: &[(&str, String)], flags: &str) -> Floor {
        let node = free_address();
        let listed: String = devices.iter().map(|(name, address)| format!(" --device {name}={address}")).collect();
        site.ok(&format!("enrol plant --out .waterbear --node {node}{listed} {flags}"));
        let addresses = devices.iter().cloned().chain([("node", node)]);
        let addresses = addresses.map(|(name, address)| (name.to_owned(), address)).collect();
        Floor { agents: BTreeMap::new(), node: None, site, addresses }
    }

    pub fn start_node(&mut self) {
        self.node = Some(self.site.spawn("serve .waterbear/node-1.toml").ready());
    }

    pub fn start_agent(&mut self, device: &str, flags: &str) {
        let process = self.site.spawn(&format!("agent .waterbear/device-{device}.toml {flags}"));
        self.agents.insert(device.to_owned(), process.ready());
    }

    /// Waits until the plant is arranged to do without these devices, and nothing is under way.
    #[track_caller]
    pub fn until_without(&self, devices: &[&str]) -> Value {
        self.site.until_status(&format!("the plant did without {devices:?}"), |status| {
            let resolved = status["incidents"]
                .as_array()
                .into_iter()
                .flatten()
                .all(|incident| incident["state"] == "resolved" || incident["state"] == "reported");
            status["arrangement"]["absent"] == Value::from(devices) && resolved
        })
    }
}
