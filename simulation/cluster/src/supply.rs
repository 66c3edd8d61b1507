//! One seed's run of three devices whose loads share a supply or take turns, judged by what the equipment has on.
//!
//! The equipment takes a while to follow its pin, and stays as it is when its device dies. What it has on is compared with its
//! demand here, by code that knows nothing of goals or tokens.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use fastrand::Rng;
use waterbear_catalog::bundle;
use waterbear_knowledge::Tuning;
use waterbear_membership::ClusterClient;
use waterbear_plant::Plant;
use waterbear_proto::{IncidentKind, Project, StatusResponse};

use crate::faults::Fault;
use crate::sabotage::Sabotage;
use crate::trial::{Report, reported};
use crate::world::{Layout, World};

const DEVICES: [&str; 3] = ["A", "B", "C"];
const FAULT_TIME: Duration = Duration::from_secs(6);
const CHECK_TIME: Duration = Duration::from_secs(60);
/// Long enough for all that was commanded before the fix to have been written and reported.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// The validators' whole search takes far longer than the run. So one seed in this many has it, and another the goal with a rest.
const RARE: u64 = 41;
const FAULTS: [Fault; 10] = [
    Fault::Kill,
    Fault::PowerCut,
    Fault::Blackout,
    Fault::Freeze,
    Fault::Isolation,
    Fault::Partition,
    Fault::OneWayCut,
    Fault::Storm,
    Fault::ClockSkew,
    Fault::Repair,
];

/// What the equipment demands.
enum Demand {
    /// A supply: each load's weight, the most that it gives, and its rest.
    Supply([u32; 3], u32, Duration),
    /// The loads start in turn. After a device has died or come back, one start may be out of it.
    Turns,
}

impl Demand {
    fn has_rest(&self) -> bool {
        matches!(self, Demand::Supply(.., rest) if !rest.is_zero())
    }

    /// A number of states that is enough to prove the goal, if that is less than the search for lost progress takes.
    fn brief_states(&self) -> Option<usize> {
        match self {
            Demand::Supply(..) => (!self.has_rest()).then_some(300),
            Demand::Turns => Some(2500),
        }
    }
}

/// Each goal as the manifest has it, and as the equipment does.
const GOALS: [(&str, Demand); 4] = [
    ("exclusive = ['LoadA.OUT', 'LoadB.OUT', 'LoadC.OUT']", Demand::Supply([1; 3], 1, Duration::ZERO)),
    ("never = 'LoadA.OUT AND LoadB.OUT AND LoadC.OUT'", Demand::Supply([1; 3], 2, Duration::ZERO)),
    (
        "never = '2 * BOOL_TO_INT(LoadA.OUT) + 3 * BOOL_TO_INT(LoadB.OUT) + 4 * BOOL_TO_INT(LoadC.OUT) > 6'",
        Demand::Supply([2, 3, 4], 6, Duration::ZERO),
    ),
    ("order = ['LoadA.REQ[OUT]', 'LoadB.REQ[OUT]', 'LoadC.REQ[OUT]']", Demand::Turns),
];
const WITH_REST: (&str, Demand) = (
    "exclusive = ['LoadA.OUT', 'LoadB.OUT', 'LoadC.OUT']\ngap = '40ms'",
    Demand::Supply([1; 3], 1, Duration::from_millis(40)),
);

/// Each device asks for its load and takes that back again and again, whether or not it has got it.
///
/// The periods differ. Of two loads that ask in step, the later would always give up just as the other ends.
fn project(goal: &str, rng: &mut Rng) -> anyhow::Result<Project> {
    let mut sketch = "system\n".to_owned();
    let mut periods = Vec::from_iter((150..400).step_by(7));
    rng.shuffle(&mut periods);
    for (device, period) in DEVICES.into_iter().zip(periods) {
        let lines = format!(
            "use Boot#: E_RESTART, Beat#: E_CYCLE, Ask#: E_T_FF, Load#: QX\nset Beat#.DT := T@{period}ms\nset Load#.QI := TRUE
wire Boot#.COLD > Load#.INIT, Boot#.COLD > Beat#.START, Beat#.EO > Ask#.CLK, Ask#.EO > Load#.REQ\ndata Ask#.Q > Load#.OUT
map Boot# > #.R, Beat# > #.R, Ask# > #.R, Load# > #.R\n"
        );
        sketch += &lines.replace('#', device).replace('@', "#");
    }
    // A simulated machine opens no socket.
    let pin = |(coil, device)| format!("[[io]]\nblock = 'Load{device}'\nid = 'modbus[127.0.0.1:502:1:::c{coil}]'\n");
    sketch += &format!("\nmanifest\n{}", String::from_iter(DEVICES.iter().enumerate().map(pin)));
    sketch += &format!(
        "[[goal]]\nname = 'supply'\n{goal}\n[environment]\nunwired = false
[adaptation]\ncontrollable = ['LoadA.REQ', 'LoadB.REQ', 'LoadC.REQ']\nprevent = false\nprepare = false\narm = true"
    );
    Ok(bundle(&Plant::load(waterbear_sketch::files(&sketch))?))
}

#[derive(Clone, Copy, Default)]
struct Load {
    /// How long its pin takes to write.
    lag: Duration,
    is_on: bool,
    off_since: Option<Duration>,
    starts: usize,
}

struct Run<'a> {
    world: World,
    demand: &'a Demand,
    /// The load that has started last, and how often processes had started and ended by then.
    latest: Option<(usize, usize)>,
    loads: [Load; 3],
    is_judged: bool,
    sabotage: Option<Sabotage>,
}

impl Run<'_> {
    fn step(&mut self) -> anyhow::Result<()> {
        self.sabotage.into_iter().try_for_each(|sabotage| self.world.sabotage(sabotage))?;
        self.world.step()?;
        let now = self.world.now;
        for (at, device) in DEVICES.iter().enumerate() {
            let seat = self.world.seats.iter().find(|seat| seat.member.name.ends_with(&format!("-{device}")));
            let (load, machine) = (&mut self.loads[at], &seat.context("a device has no machine")?.machine);
            let is_due = |(told, _): &mut (Duration, bool)| *told + load.lag <= now && machine.frozen_until <= now;
            let Some((_, is_on)) = machine.hardware.writes.borrow_mut().pop_front_if(is_due) else { continue };
            if std::mem::replace(&mut load.is_on, is_on) == is_on {
                continue;
            }
            (load.starts, load.off_since) = (load.starts + usize::from(is_on), (!is_on).then_some(now));
            if self.is_judged && is_on {
                self.judge(at)?;
            }
        }
        Ok(())
    }

    /// Judges the start of the load at a position.
    fn judge(&mut self, load: usize) -> anyhow::Result<()> {
        let (now, device) = (self.world.now, DEVICES[load]);
        match self.demand {
            Demand::Supply(weights, most, rest) => {
                let draws = |load: &Load| load.is_on || load.off_since.is_some_and(|since| now < since + *rest);
                let sum: u32 =
                    self.loads.iter().zip(weights).filter(|(load, _)| draws(load)).map(|(_, weight)| weight).sum();
                ensure!(sum <= *most, "the supply is overloaded at {now:?}, when {device} starts");
            }
            Demand::Turns => {
                let devices = self.world.seats.iter().filter(|seat| seat.member.name.starts_with("device"));
                let lives = devices.map(|seat| seat.machine.starts_and_ends()).sum();
                let earlier = self.latest.replace((load, lives)).filter(|(_, then)| *then == lives);
                let is_due = earlier.is_none_or(|(earlier, _)| (earlier + 1) % DEVICES.len() == load);
                ensure!(is_due, "{device} starts out of turn at {now:?}");
            }
        }
        Ok(())
    }

    fn run_for(&mut self, time: Duration) -> anyhow::Result<()> {
        let end = self.world.now + time;
        while self.world.now < end {
            self.step()?;
        }
        Ok(())
    }

    /// Runs until the plant's status is as it should be.
    fn until(&mut self, what: &str, holds: fn(&StatusResponse) -> bool) -> anyhow::Result<StatusResponse> {
        let (at, end) = (self.world.servers().end, self.world.now + CHECK_TIME);
        let client = ClusterClient::new(&self.world.peers(at, at)?);
        let task = self.world.spawn(at, async move {
            loop {
                match client.status().await {
                    Ok(status) if holds(&status) => return status,
                    _ => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        })?;
        while !task.is_finished() && self.world.now < end {
            self.step()?;
        }
        self.world.finish(task, Duration::ZERO)?.with_context(|| format!("{what} never comes about"))
    }

    /// How often the monitor has raised an alarm, once it hears every device.
    fn alarms(&mut self) -> anyhow::Result<u64> {
        let status = self.until("a verdict of the monitor", |status| status.unknown_goals.is_empty())?;
        Ok(status
            .incidents
            .iter()
            .filter(|incident| incident.kind() == IncidentKind::Goal)
            .map(|incident| incident.occurrences)
            .sum())
    }

    fn storm(&mut self, report: &mut Report) -> anyhow::Result<()> {
        let mut faults = Vec::from_iter(FAULTS.into_iter().filter(|_| self.world.rng.bool()));
        faults.push(Fault::Repair);
        let (interval, end) = (self.world.rng.u64(200..1500), self.world.now + FAULT_TIME);
        while self.world.now < end {
            let fault = faults[self.world.rng.usize(..faults.len())];
            self.world.inflict(fault);
            report.count(&format!("faults: {fault:?}"), 1);
            let calm = Duration::from_millis(self.world.rng.u64(1..interval));
            self.run_for(calm)?;
        }
        self.world.repair();
        // A clock that kept its drift could bring two loads into step.
        self.world.seats.iter_mut().for_each(|seat| seat.machine.rate = 1.0);
        Ok(())
    }

    fn conduct(&mut self, report: &mut Report) -> anyhow::Result<()> {
        self.until("the fix", |status| status.devices.iter().all(|device| !device.tokens.is_empty()))?;
        self.run_for(SETTLING_TIME)?;
        self.is_judged = true;
        let alarms = self.alarms()?;
        self.storm(report)?;
        self.until("the return of every device", |status| {
            status.devices.iter().all(|device| device.unreachable.is_empty())
        })?;
        let (before, end) = (self.loads, self.world.now + CHECK_TIME);
        while self.loads.iter().zip(before).any(|(load, before)| load.starts < before.starts + 2) {
            if self.world.now >= end {
                let devices = self.until("a status", |_| true)?.devices;
                let starts = Vec::from_iter(self.loads.iter().zip(before).map(|(now, then)| now.starts - then.starts));
                let tokens = Vec::from_iter(devices.iter().flat_map(|device| &device.tokens));
                bail!("production does not resume: the loads have started {starts:?} times, and have {tokens:?}");
            }
            self.step()?;
        }
        report.count("starts", self.loads.iter().map(|load| load.starts).sum());
        // A monitor can time a rest only as well as the clocks agree.
        ensure!(self.alarms()? == alarms || self.demand.has_rest(), "the monitor has raised a false alarm");
        Ok(())
    }
}

/// Runs three devices that share a supply under the faults of a seed, once their fix is armed.
pub fn supply_trial(seed: u64, sabotage: Option<Sabotage>) -> Report {
    let (goal, demand) = if seed % RARE == 4 { &WITH_REST } else { &GOALS[seed as usize % GOALS.len()] };
    let mut rng = Rng::with_seed(seed);
    let step = Duration::from_millis(rng.u64(2..=8));
    let layout = Layout {
        devices: &DEVICES,
        nodes: 1,
        spare: false,
        split: false,
        step,
        tuning: Tuning::default(),
        folder: None,
    };
    let loads = [(); 3].map(|()| Load { lag: Duration::from_millis(rng.u64(..60)), ..Load::default() });
    reported(|report| {
        let project = project(goal, &mut rng)?;
        let mut run =
            Run { world: World::new(rng, layout, project)?, demand, latest: None, loads, is_judged: false, sabotage };
        let most = demand.brief_states().filter(|_| !seed.is_multiple_of(RARE));
        run.world.seats.iter().for_each(|seat| seat.machine.hardware.search_states.set(most));
        let result = run.conduct(report);
        report.sum_up(&run.world);
        result
    })
}
