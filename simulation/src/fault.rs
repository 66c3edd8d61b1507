//! The faults that a scenario can have.

use waterbear_engine::{Stimulus, Time};
use waterbear_model::manifest::simulation as written;
use waterbear_model::{Code, Diagnostic, Location, Port, PortKind, Setting};
use waterbear_plant::{Plant, time_setting};
use waterbear_st::Value;

use crate::scenario::Trigger;

/// As an end of a link, this stands for the services.
pub(crate) const CLUSTER: &str = "cluster";
const MILLISECOND: u64 = 1_000_000;

/// What a fault does to the plant.
#[derive(Clone, Debug)]
pub enum Trouble {
    /// Events arrive from outside.
    Events {
        /// The events that are sent.
        triggers: Vec<Trigger>,
        /// The period at which they are sent again while the fault lasts. With `None`, they are sent once.
        every: Option<Time>,
    },
    /// A device loses its power.
    Death {
        /// The device's name.
        device: String,
    },
    /// A block loses a share of the events of one output.
    Drops {
        /// The name of the event output.
        event: String,
        /// The share that is lost, above 0 and at most 1.
        share: f64,
    },
    /// A block's data output sticks at a value.
    Sticks {
        /// The name of the output.
        output: String,
        /// The value. With `None`, the output keeps the value that it has when the fault begins.
        value: Option<Value>,
    },
    /// A network link is cut or slow.
    Link {
        /// The link's ends, each a device or `cluster`. Without a second end, all links of the first are meant.
        ends: (String, Option<String>),
        /// The time that each packet takes. Without a delay, the link is cut.
        delay: Option<Time>,
    },
}

impl Trouble {
    /// Whether the services get no answer from a device within `limit`.
    pub(crate) fn silences(&self, name: &str, limit: Time) -> bool {
        match self {
            Trouble::Death { device } => device == name,
            Trouble::Link { ends: (one, other), delay } => {
                let joins = |a: &str, b: &str| one == a && other.as_ref().is_none_or(|end| end == b);
                (joins(name, CLUSTER) || joins(CLUSTER, name)) && delay.is_none_or(|delay| delay.0 >= limit.0 / 2)
            }
            _ => false,
        }
    }

    pub(crate) fn outlasts_a_restart(&self) -> bool {
        matches!(self, Trouble::Death { .. } | Trouble::Link { .. })
    }
}

/// One fault of a scenario.
#[derive(Clone, Debug)]
pub struct Fault {
    /// When the fault begins, from the plant's start and before the scenario's spread is added.
    pub at: Time,
    /// How long the fault lasts. With `None`, it does not end by itself.
    pub lasts: Option<Time>,
    /// What the fault does.
    pub trouble: Trouble,
    /// The fault in words, for reports.
    pub description: String,
    /// Where the manifest gives the fault's time.
    pub place: Location,
}

struct Binder<'a>(&'a Plant);

impl Binder<'_> {
    fn time(&self, setting: Option<&Setting>) -> Result<Option<Time>, Diagnostic> {
        setting.map(|setting| time_setting(&self.0.manifest, setting, Time(MILLISECOND), None)).transpose()
    }

    fn port(&self, name: &Setting, kind: PortKind) -> Result<Port, Diagnostic> {
        self.0
            .flat()
            .port(name.get_ref(), &[kind])
            .map_err(|error| error.at(Code::Manifest, &self.0.manifest.locate(name)))
    }

    fn machine(&self, name: &Setting, or_cluster: bool) -> Result<String, Diagnostic> {
        let (text, known) =
            (name.get_ref().trim(), || self.0.devices().into_iter().chain(or_cluster.then_some(CLUSTER)));
        known().find(|name| name.eq_ignore_ascii_case(text)).map(str::to_owned).ok_or_else(|| {
            self.0.manifest.problem(name, format!("there is no device named {text}")).suggest(
                text,
                "there are",
                known(),
            )
        })
    }

    fn events(&self, line: &Setting, every: Option<&Setting>) -> Result<(Trouble, String), Diagnostic> {
        let (plant, text, every) = (self.0, line.get_ref().trim(), self.time(every)?);
        let stimulus = Stimulus::parse(&plant.program, plant.library(), text, &plant.manifest.locate(line))?;
        let description = format!("{text}{}", every.map(|period| format!(", every {period}")).unwrap_or_default());
        Ok((Trouble::Events { triggers: Trigger::all_of(&stimulus, plant), every }, description))
    }

    fn drops(&self, name: &Setting, share: f64) -> Result<(Trouble, String), Diagnostic> {
        let event = self.0.flat().port_name(self.port(name, PortKind::EventOutput)?);
        match share > 0.0 && share <= 1.0 {
            true => {
                Ok((Trouble::Drops { event, share }, format!("{:.0} % of {} is lost", 100.0 * share, name.get_ref())))
            }
            false => Err(self.0.manifest.problem(name, "`share` must be above 0, and at most 1")),
        }
    }

    fn sticks(&self, name: &Setting, value: Option<&Setting>) -> Result<(Trouble, String), Diagnostic> {
        let (plant, port) = (self.0, self.port(name, PortKind::Output)?);
        let scope = plant.library().scope(&plant.flat().block(port.block).at.file);
        let literal = |setting: &Setting| {
            scope.literal(&plant.manifest.locate(setting).source(setting.get_ref()), plant.program.type_of(port))
        };
        let value = value.map(literal).transpose()?;
        let description = format!(
            "{} sticks{}",
            name.get_ref(),
            value.as_ref().map(|value| format!(" at {value}")).unwrap_or_default()
        );
        Ok((Trouble::Sticks { output: plant.flat().port_name(port), value }, description))
    }

    fn link(&self, fault: &written::Fault, ends: &[Setting]) -> Result<(Trouble, String), Diagnostic> {
        let (delay, names) = (self.time(fault.delay.as_ref())?, ends.iter().map(|end| self.machine(end, true)));
        let state = delay.map_or("cut".to_owned(), |delay| format!("slow by {delay}"));
        let (ends, description) = match &names.collect::<Result<Vec<_>, _>>()?[..] {
            [one] => ((one.clone(), None), format!("the links of {one} are {state}")),
            [one, other] if one != other => {
                ((one.clone(), Some(other.clone())), format!("the link between {one} and {other} is {state}"))
            }
            _ => {
                return Err(self
                    .0
                    .manifest
                    .problem(&fault.at, "name the two ends of a link, or one device for all of its links"));
            }
        };
        Ok((Trouble::Link { ends, delay }, description))
    }
}

impl Fault {
    pub(crate) fn bind(fault: &written::Fault, plant: &Plant) -> Result<Fault, Diagnostic> {
        let written::Fault { at, lasts, trigger, every, dies, drops, share, sticks, value, cut, slow, delay } = fault;
        let (binder, manifest) = (Binder(plant), &plant.manifest);
        let misfits = [
            (every.is_some() && trigger.is_none(), "`every` goes with `trigger`"),
            (lasts.is_some() && trigger.is_some() && every.is_none(), "a `trigger` that `lasts` needs `every`"),
            (share.is_some() && drops.is_none(), "`share` goes with `drops`"),
            (value.is_some() && sticks.is_none(), "`value` goes with `sticks`"),
            (delay.is_some() != slow.is_some(), "`slow` and `delay` go together"),
        ];
        if let Some((_, message)) = misfits.into_iter().find(|misfit| misfit.0) {
            return Err(manifest.problem(at, message));
        }
        let (trouble, description) = match (trigger, dies, drops, sticks, cut, slow) {
            (Some(line), None, None, None, None, None) => binder.events(line, every.as_ref())?,
            (None, Some(name), None, None, None, None) => {
                let device = binder.machine(name, false)?;
                (Trouble::Death { device: device.clone() }, format!("{device} dies"))
            }
            (None, None, Some(name), None, None, None) => binder.drops(name, share.unwrap_or(1.0))?,
            (None, None, None, Some(name), None, None) => binder.sticks(name, value.as_ref())?,
            (None, None, None, None, Some(ends), None) | (None, None, None, None, None, Some(ends)) => {
                binder.link(fault, ends)?
            }
            _ => {
                return Err(
                    manifest.problem(at, "a fault has one of `trigger`, `dies`, `drops`, `sticks`, `cut` and `slow`")
                );
            }
        };
        let lasts = binder.time(lasts.as_ref())?;
        let description = description + &lasts.map(|duration| format!(", for {duration}")).unwrap_or_default();
        Ok(Fault {
            at: time_setting(manifest, at, Time(0), None)?,
            lasts,
            trouble,
            description,
            place: manifest.locate(at),
        })
    }
}
