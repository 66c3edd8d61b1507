//! A plant on real agents in virtual time, under a real manager, generator and validators that nobody approves anything
//! for.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use waterbear_catalog::bundle;
use waterbear_controller::{Execution, Target};
use waterbear_engine::{Observer, Sent};
use waterbear_host::ADMIN;
use waterbear_membership::ClusterClient;
use waterbear_plant::Plant;
use waterbear_proto::propose_request::Change;
use waterbear_proto::{Migration, NewVersion, PlanRecord, PlanState, ProposeRequest, TriggerRequest};
use waterbear_simulation::Site;

use crate::equipment::{Equipment, PINS};
use crate::plants::{LEVELS, Sketch};

/// What each device's engine tells of its pins.
#[derive(Clone)]
struct Wires(Arc<Mutex<Equipment>>);

impl Observer for Wires {
    fn sent(&mut self, event: &Sent) {
        self.0.lock().unwrap().sent(event);
    }

    fn requested(&mut self, event: &Sent) {
        self.0.lock().unwrap().requested(event);
    }
}

pub struct Cluster {
    site: Site,
    api: ClusterClient,
    wires: Wires,
    plant: Arc<Plant>,
    exclusive: bool,
    switches: [bool; 2],
    rng: fastrand::Rng,
}

async fn wait(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

impl Cluster {
    pub async fn start(plant: &Arc<Plant>, sketch: &Sketch, mut rng: fastrand::Rng) -> Cluster {
        let mut site = Site::found(plant, rng.fork()).await.unwrap();
        site.start_manager(None).await.unwrap();
        let api = ClusterClient::new(&site.peers(ADMIN).unwrap().1);
        let wires = Wires(Arc::new(Mutex::new(Equipment::new(sketch.hazard))));
        let (plant, exclusive) = (plant.clone(), sketch.exclusive);
        let mut cluster = Cluster { site, api, wires, plant, exclusive, switches: [false; 2], rng };
        cluster.restart().await;
        cluster
    }

    pub fn equipment(&self) -> MutexGuard<'_, Equipment> {
        self.wires.0.lock().unwrap()
    }

    /// A power cut for all devices, which then start from their disks.
    pub async fn restart(&mut self) {
        for device in self.plant.devices() {
            self.site.switch_off(device).await.unwrap();
        }
        self.equipment().lose_power();
        self.switches = [false; 2];
        // The pins' device comes first, so that it is wired before anything can reach it.
        let mut devices = self.plant.devices();
        devices.sort_by_key(|device| *device != self.host("A"));
        for device in devices {
            self.site.switch_on(device, Execution::Interpreted).await.unwrap();
            self.site.engine(device).unwrap().wire_to(Box::new(self.wires.clone())).await.unwrap();
        }
    }

    fn host(&self, block: &str) -> &str {
        let flat = self.plant.flat();
        flat.device_of(flat.blocks_named(block).next().unwrap())
    }

    /// It does not wait for the chain to end on other devices.
    fn send(&self, block: &str, event: &str, values: &[String]) {
        let engine = self.site.engine(self.host(block)).unwrap();
        let request =
            TriggerRequest { event: format!("{block}.{event}"), values: values.to_vec(), ..Default::default() };
        tokio::spawn(async move { engine.trigger(&request).await });
    }

    fn sense(&mut self) {
        let (switch, closed) = (self.rng.usize(..3), self.rng.bool());
        if switch == 2 {
            let level = self.rng.choice(LEVELS).unwrap();
            self.send("Level", "IND", &[format!("IN={level}")]);
        } else if !(self.exclusive && closed && self.switches[1 - switch]) {
            self.switches[switch] = closed;
            self.send(&format!("S{switch}"), "IND", &[format!("IN={closed}")]);
        }
    }

    fn delay_links(&mut self) {
        let delay = Duration::from_millis(self.rng.choice([0, 2, 20]).unwrap());
        let ways = self.site.ways(&("Near".to_owned(), Some("Far".to_owned())));
        let is_spread = self.plant.devices().len() > 1;
        self.site.net.wires().delays = ways.into_iter().filter(|_| is_spread).map(|way| (way, delay)).collect();
    }

    /// Each step takes a millisecond or two.
    pub async fn run(&mut self, steps: usize) {
        for step in 0..steps {
            if step % 50 == 0 {
                self.delay_links();
            }
            let pin = self.rng.usize(..4);
            if pin < PINS.len() && self.equipment().owed[pin] > 0 {
                self.equipment().confirm(pin);
                self.send(PINS[pin], "CNF", &[]);
            } else {
                self.sense();
            }
            wait(self.rng.u64(1..3)).await;
        }
    }

    /// Whether a pin is switched on once more, in a long run.
    pub async fn starts_again(&mut self, pin: usize) -> bool {
        let before = self.equipment().starts[pin];
        for _ in 0..100 {
            self.run(50).await;
            if self.equipment().starts[pin] > before {
                return true;
            }
        }
        false
    }

    /// The plan that has last been enacted, once the manager has had time to guard the goal.
    pub async fn await_fix(&self) -> Option<PlanRecord> {
        for _ in 0..10 {
            wait(200).await;
            let (status, plans) = (self.api.status().await.unwrap(), self.api.history().await.unwrap());
            let is_waiting = plans.iter().any(|plan| plan.state() == PlanState::AwaitingApproval);
            let is_open =
                status.incidents.iter().any(|incident| incident.state() == waterbear_proto::IncidentState::Open);
            if is_waiting || !status.incidents.is_empty() && !is_open {
                return plans.into_iter().rfind(|plan| plan.state() == PlanState::Enacted);
            }
        }
        None
    }

    /// The text of the armed contract, if one is in force soon.
    pub async fn await_armed_fix(&self) -> Option<String> {
        wait(1000).await;
        let plans = self.api.history().await.unwrap().into_iter().filter(|record| record.state() == PlanState::Enacted);
        plans
            .flat_map(|record| record.plan?.to)
            .flat_map(|to| to.contracts)
            .find(|contract| contract.armed)
            .map(|contract| contract.text)
    }

    /// A block sends a pin what it likes.
    pub fn misbehave(&mut self) {
        let (pin, on) = (self.rng.usize(..PINS.len()), self.rng.bool());
        let is_number = pin == 0 && self.equipment().hazard.is_analogue();
        let value = if is_number { self.rng.choice(LEVELS).unwrap().to_string() } else { on.to_string() };
        self.send(PINS[pin], "REQ", &[format!("OUT={value}")]);
    }

    /// Proposes another version while the plant runs, and gives its plan once that has ended.
    pub async fn apply(&mut self, next: &Arc<Plant>) -> PlanRecord {
        let migration = Some(Migration { drop_state: true, ..Default::default() });
        let change = Some(Change::Apply(NewVersion { project: Some(bundle(next)), migration }));
        let plan = self.api.propose(ProposeRequest { change, ..Default::default() }).await.unwrap().plan;
        loop {
            let record = self.api.follow(plan, 0).await.unwrap();
            match record.state() {
                PlanState::Enacted => self.plant = next.clone(),
                PlanState::Refused | PlanState::RolledBack => {}
                _ => {
                    self.run(10).await;
                    continue;
                }
            }
            return record;
        }
    }
}
