//! The figures of merit, whose weighted mean is a plant's quality.

use waterbear_enforce::{Goal, watched};
use waterbear_engine::{Program, Time};
use waterbear_model::{
    Code, Diagnostic, Diagnostics, FlatSystem, Location, Manifest, Port, PortKind, Setting, manifest,
};
use waterbear_production::Line;
use waterbear_resilience::Pace;
use waterbear_st::{Elementary, Type};

use crate::policy::Policy;
use crate::settings::time_setting;

const MAX_MERITS: usize = 64;
/// Workpieces on different routes overtake each other, so a line's come unevenly by this many takts.
const LINE_SLACK: u64 = 3;

/// How a figure of merit is measured.
#[derive(Clone, Debug, PartialEq)]
pub enum Gauge {
    /// A rate of production, which is full for one period after each event. Early events make up for at most `slack`.
    Rate {
        /// The output event that is sent for each part.
        event: Port,
        /// The time between two parts at full production.
        period: Time,
        /// The most lateness that early events can make up for.
        slack: Time,
    },
    /// The value of an output, in proportion between two values.
    Level {
        /// The output that is read.
        output: Port,
        /// The value at which the figure is zero.
        worst: f64,
        /// The value at which the figure is full.
        best: f64,
    },
    /// A figure that is full while the goal of this name holds.
    Goal(String),
}

/// A figure of merit. The weighted mean of a plant's figures is its quality.
#[derive(Clone, Debug)]
pub struct Merit {
    /// The name of the figure.
    pub name: String,
    /// The figure's weight in the mean, which is above 0.
    pub weight: f64,
    /// How the figure is measured.
    pub gauge: Gauge,
    /// The device that measures the figure.
    pub device: String,
    /// The place in the manifest that gives rise to the figure.
    pub at: Location,
}

impl Gauge {
    /// The time in which one part is due, if the gauge counts parts.
    pub fn period(&self) -> Option<Time> {
        if let Gauge::Rate { period, .. } = self { Some(*period) } else { None }
    }
}

impl Merit {
    fn of_goal(goal: &Goal, flat: &FlatSystem) -> Merit {
        let device = goal.devices(flat).first().map(|device| (*device).to_owned()).unwrap_or_default();
        Merit {
            name: goal.name.clone(),
            weight: 1.0,
            gauge: Gauge::Goal(goal.name.clone()),
            device,
            at: goal.at.clone(),
        }
    }

    /// Against the rate of the line's normal routes.
    pub(crate) fn of_line(line: &Line, takt: Time, flat: &FlatSystem, at: Location) -> Option<Merit> {
        let event = flat.port(&line.output(), &[PortKind::EventOutput]).ok()?;
        let gauge = Gauge::Rate { event, period: takt, slack: Time(takt.0.saturating_mul(LINE_SLACK)) };
        Some(Merit {
            name: "throughput".to_owned(),
            weight: 1.0,
            gauge,
            device: flat.device_of(event.block).to_owned(),
            at,
        })
    }
}

impl Policy {
    /// How quickly the plant's quality can show a change, going by the longest period among its figures of merit.
    pub fn pace(&self) -> Pace {
        Pace {
            period: self
                .merits
                .iter()
                .filter_map(|merit| merit.gauge.period())
                .max()
                .unwrap_or_default()
                .microseconds(),
        }
    }
}

struct Binder<'a> {
    manifest: &'a Manifest,
    program: &'a Program,
    goals: &'a [Goal],
}

impl Binder<'_> {
    fn rate(&self, written: &manifest::Merit, name: &Setting) -> Result<(Gauge, Port), Diagnostic> {
        let (manifest, flat) = (self.manifest, self.program.flat());
        let event = flat.port(name.get_ref(), &[PortKind::EventOutput]);
        let event = event.map_err(|error| error.at(Code::Manifest, &manifest.locate(name)))?;
        let period = written.period.as_ref().ok_or_else(|| {
            manifest.problem(name, "an `event` needs a `period`").help("give the time between two at full production")
        })?;
        let slack = written.slack.as_ref().map(|setting| time_setting(manifest, setting, Time(0), None)).transpose()?;
        let period = time_setting(manifest, period, Time(1000), None)?;
        Ok((Gauge::Rate { event, period, slack: slack.unwrap_or_default() }, event))
    }

    fn level(&self, written: &manifest::Merit, name: &Setting) -> Result<(Gauge, Port), Diagnostic> {
        let output = watched(self.program.flat(), name.get_ref(), &self.manifest.locate(name))
            .map_err(|problem| Diagnostic { code: Code::Manifest, ..problem })?;
        let top = match self.program.type_of(output) {
            Type::Elementary(Elementary::Bool) => 1.0,
            Type::Elementary(ty) if ty.is_whole() || ty.is_real() => 100.0,
            _ => return Err(self.manifest.problem(name, format!("{} is no number or Boolean", name.get_ref()))),
        };
        let (worst, best) = (written.worst.unwrap_or(0.0), written.best.unwrap_or(top));
        match (best - worst).is_normal() {
            true => Ok((Gauge::Level { output, worst, best }, output)),
            false => Err(self.manifest.problem(name, "`worst` and `best` must be two different numbers")),
        }
    }

    fn bind(&self, written: &manifest::Merit) -> Result<Merit, Diagnostic> {
        let manifest::Merit { name, weight, event, period, slack, output, worst, best, goal } = written;
        let (manifest, flat, weight) = (self.manifest, self.program.flat(), weight.unwrap_or(1.0));
        let (timed, scaled) = (period.is_some() || slack.is_some(), worst.is_some() || best.is_some());
        let placed = |(gauge, port): (Gauge, Port)| (gauge, flat.device_of(port.block).to_owned());
        let (gauge, device) = match (event, output, goal) {
            _ if !(1e-9..=1e9).contains(&weight) => {
                return Err(manifest.problem(name, "`weight` must be above 0, from 1e-9 to 1e9"));
            }
            (Some(event), None, None) if !scaled => placed(self.rate(written, event)?),
            (None, Some(output), None) if !timed => placed(self.level(written, output)?),
            (None, None, Some(wanted)) if !timed && !scaled => {
                let goal = self.goals.iter().find(|goal| goal.name.eq_ignore_ascii_case(wanted.get_ref().trim()));
                let Merit { gauge, device, .. } = goal.map(|goal| Merit::of_goal(goal, flat)).ok_or_else(|| {
                    let names = self.goals.iter().map(|goal| &*goal.name);
                    let problem =
                        manifest.problem(wanted, format!("no monitor watches a goal named {}", wanted.get_ref()));
                    problem.suggest(wanted.get_ref(), "the goals are", names)
                })?;
                (gauge, device)
            }
            _ => {
                let help = "give `event` with `period`, or `output` with `worst` and `best`, or `goal`";
                return Err(manifest.problem(name, "a figure of merit measures one thing").help(help));
            }
        };
        Ok(Merit { name: name.get_ref().trim().to_owned(), weight, gauge, device, at: manifest.locate(name) })
    }
}

fn reads_a_model(written: &manifest::Merit, manifest: &Manifest) -> bool {
    let part = |name: &Setting, back| name.get_ref().trim().rsplit('.').nth(back).map(str::to_uppercase);
    let block = written.event.as_ref().or(written.output.as_ref()).and_then(|port| part(port, 1));
    block.is_some() && manifest.models.iter().any(|model| part(&model.block, 0) == block)
}

/// Those of the manifest, or else one for each goal. Without its models, a plant lacks the figures that read them.
pub(crate) fn merits(
    manifest: &Manifest,
    program: &Program,
    (goals, lacks_models): (&[Goal], bool),
    diagnostics: &mut Diagnostics,
) -> Vec<Merit> {
    let (binder, mut merits) = (Binder { manifest, program, goals }, Vec::<Merit>::new());
    for written in &manifest.merits {
        match binder.bind(written) {
            Ok(merit)
                if merit.name.is_empty() || merits.iter().any(|other| other.name.eq_ignore_ascii_case(&merit.name)) =>
            {
                diagnostics.push(manifest.problem(&written.name, "each figure of merit needs a name of its own"));
            }
            Ok(_) if merits.len() == MAX_MERITS => {
                diagnostics
                    .push(manifest.problem(&written.name, format!("a plant may have {MAX_MERITS} figures of merit")));
            }
            Ok(merit) => merits.push(merit),
            Err(_) if lacks_models && reads_a_model(written, manifest) => {}
            Err(problem) => diagnostics.push(problem),
        }
    }
    if merits.is_empty() {
        merits.extend(goals.iter().take(MAX_MERITS).map(|goal| Merit::of_goal(goal, program.flat())));
    }
    merits
}
