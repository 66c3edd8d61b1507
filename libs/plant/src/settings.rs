//! What the manifest says about running a plant: its tasks, the variables that outlast a restart, and how long to wait.

use waterbear_engine::{Program, Task, Time};
use waterbear_model::{BlockId, Body, Code, Diagnostic, Diagnostics, Manifest, PortKind, Service, Setting};
use waterbear_resilience::Restart;

/// An input, output or internal variable of a block that outlasts a restart.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Retained {
    /// The block that has the variable.
    pub block: BlockId,
    /// The name of the variable.
    pub variable: String,
}

/// The times for which a plant waits before it draws a conclusion.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    /// How long a device may be silent before it counts as lost.
    pub silence: Time,
    /// How long a fault must have been gone before the plant returns to normal.
    pub settle: Time,
    /// How long a device with movable blocks may run without word that they are still its own.
    pub lease: Time,
}

const SECOND: u64 = 1_000_000_000;
const YEAR: u64 = 365 * 86_400 * SECOND;

/// A setting's time, which is no shorter than `least` and no longer than `most`, or else than a year.
pub fn time_setting(
    manifest: &Manifest,
    setting: &Setting,
    least: Time,
    most: Option<Time>,
) -> Result<Time, Diagnostic> {
    let (text, longest) = (setting.get_ref(), most.unwrap_or(Time(YEAR)));
    Time::parse(text)
        .filter(|time| (least..=longest).contains(time))
        .ok_or_else(|| manifest.problem(setting, format!("expected a time from {least} to {longest}, found `{text}`")))
}

impl Patience {
    pub(crate) fn bind(manifest: &Manifest, diagnostics: &mut Diagnostics) -> Patience {
        let mut time = |setting: &Option<Setting>, default: u64, longest: Option<u64>| {
            let longest = longest.map(|seconds| Time(seconds * SECOND));
            let given = setting.as_ref().map(|setting| time_setting(manifest, setting, Time(SECOND / 10), longest));
            given.and_then(|parsed| diagnostics.take(parsed)).unwrap_or(Time(default * SECOND))
        };
        Patience {
            silence: time(&manifest.adaptation.silence, 2, Some(3600)),
            settle: time(&manifest.adaptation.settle, 30, None),
            lease: time(&manifest.placement.lease, 2, Some(60)),
        }
    }
}

/// By default, that of Prenzel's dissertation.
pub(crate) fn restart(manifest: &Manifest, diagnostics: &mut Diagnostics) -> Restart {
    let mut time = |setting: &Option<Setting>, default: u64| {
        let given =
            setting.as_ref().and_then(|setting| diagnostics.take(time_setting(manifest, setting, Time(0), None)));
        given.unwrap_or(Time(default * SECOND)).microseconds()
    };
    Restart { downtime: time(&manifest.restart.downtime, 5), ramp: time(&manifest.restart.ramp, 2) }
}

pub(crate) fn tasks(manifest: &Manifest, program: &Program, diagnostics: &mut Diagnostics) -> Vec<Task> {
    let (flat, mut tasks) = (program.flat(), Vec::<Task>::new());
    for task in &manifest.tasks {
        let (source, at) = (task.source.get_ref(), manifest.locate(&task.source));
        let refuse = |cause: &str| manifest.problem(&task.source, format!("{source} {cause}"));
        let event = flat.port(source, &[PortKind::EventOutput]).map_err(|error| error.at(Code::Manifest, &at));
        let timer = event.and_then(|event| match flat.block(event.block).ty.definition.body {
            _ if tasks.iter().any(|other| other.timer == event.block) => Err(refuse("starts two tasks")),
            Body::Service(Service::Cycle | Service::Delay | Service::RestartableDelay) => Ok(event),
            _ => Err(refuse("is no timer's event").help("name the EO of an E_CYCLE, E_DELAY or E_RDELAY")),
        });
        let period = Time::parse(task.period.get_ref()).filter(|period| period.0 > 0).ok_or_else(|| {
            manifest.problem(&task.period, format!("expected a period such as 10ms, found `{}`", task.period.get_ref()))
        });
        let (timer, period) = (diagnostics.take(timer), diagnostics.take(period));
        let task = |(event, period)| Task { name: flat.port_name(event), timer: event.block, period };
        tasks.extend(timer.zip(period).map(task));
    }
    tasks
}

/// The variables that their types declare as retained, and those that the manifest names.
pub(crate) fn retained(manifest: &Manifest, program: &Program, diagnostics: &mut Diagnostics) -> Vec<Retained> {
    let (flat, mut retained) = (program.flat(), Vec::new());
    for (block, ty) in flat.ids().map(|id| (id, &flat.block(id).ty.definition)) {
        let internal = if let Body::Basic(basic) = &ty.body { &basic.variables[..] } else { &[] };
        let declared = ty.interface.inputs.iter().chain(&ty.interface.outputs).chain(internal);
        retained.extend(
            declared
                .filter(|variable| variable.retained)
                .map(|variable| Retained { block, variable: variable.name.clone() }),
        );
    }
    for setting in &manifest.restart.retain {
        let name = setting.get_ref().trim();
        let (owner, variable) = name.rsplit_once('.').unwrap_or(("", name));
        let has = |block: &BlockId| program.slot(*block, variable).is_some();
        match flat.blocks_named(owner).filter(has).collect::<Vec<_>>()[..] {
            [block] => retained.push(Retained { block, variable: variable.to_owned() }),
            [] => diagnostics.push(manifest.problem(setting, format!("there is no variable named {name}"))),
            _ => diagnostics.push(manifest.problem(setting, format!("{name} is ambiguous")).help("write more of it")),
        }
    }
    retained.sort();
    retained.dedup();
    retained
}
