//! Goals that bound a probability or a long-run share.

use std::ops::RangeInclusive;

use waterbear_model::{Code, Diagnostic, FlatSystem, Location, Manifest, Port, manifest};

use super::{Events, Pattern, sorted};

/// What can be asked of a learnt model.
#[derive(Clone, Debug)]
pub enum Quantity {
    /// The probability that a run starts with a match of the pattern.
    Probability(Pattern),
    /// The share of the events in `among` that are also in `part`, in the long run.
    Share {
        /// The events that are counted.
        part: Events,
        /// The events that the share is taken of.
        among: Events,
    },
}

impl Quantity {
    /// Reads a share from its two sets of events, each a text with its place. Without `among`, the share is of all
    /// events.
    pub fn share(
        part: (&str, Location),
        among: Option<(&str, Location)>,
        flat: &FlatSystem,
    ) -> Result<Quantity, Diagnostic> {
        let events = |(text, at): &(&str, Location)| Events::parse(text, at, flat);
        let (inner, among) = (events(&part)?, among.as_ref().map_or(Ok(Events::ALL), events)?);
        let outside = inner.named().find(|event| inner.contains(*event) && !among.contains(*event));
        match outside {
            Some(event) => Err(Diagnostic::new(
                Code::Property,
                &part.1,
                format!("{} is not among the events that its share is of", flat.port_name(event)),
            )),
            None => Ok(Quantity::Share { part: inner, among }),
        }
    }
}

/// A goal that keeps a probability or a long-run share within a range.
#[derive(Clone, Debug)]
pub struct Bound {
    /// The name of the goal.
    pub name: String,
    /// The probability or share that is bounded.
    pub quantity: Quantity,
    /// The values at which the goal holds, between 0 and 1.
    pub allowed: RangeInclusive<f64>,
    /// The place of the goal's name in the manifest.
    pub at: Location,
}

impl Bound {
    /// Whether a goal of the manifest is written as a bound, and not as a condition.
    pub fn is_meant(goal: &manifest::Goal) -> bool {
        [&goal.probability, &goal.share, &goal.among].iter().any(|setting| setting.is_some())
            || goal.at_least.or(goal.at_most).is_some()
    }

    /// Checks a bound of the manifest, and binds its names to the system's events.
    pub fn bind(goal: &manifest::Goal, manifest: &Manifest, flat: &FlatSystem) -> Result<Bound, Diagnostic> {
        let (name, at) = (goal.name.get_ref().trim(), manifest.locate(&goal.name));
        let refuse = |cause: &str| Err(Diagnostic::new(Code::Goal, &at, format!("goal {name} {cause}")));
        let quantity = match (&goal.probability, &goal.share, &goal.among) {
            _ if !goal.statements().is_empty() || goal.monitor.is_some() => {
                return refuse("has both a bound and a condition");
            }
            (Some(pattern), None, None) => {
                Quantity::Probability(Pattern::parse(pattern.get_ref(), &manifest.locate(pattern), flat)?)
            }
            (None, Some(part), among) => {
                let among = among.as_ref().map(|setting| (&**setting.get_ref(), manifest.locate(setting)));
                Quantity::share((part.get_ref(), manifest.locate(part)), among, flat)?
            }
            _ => return refuse("needs either `probability`, or `share` and perhaps `among`"),
        };
        let (least, most) = (goal.at_least.unwrap_or(0.0), goal.at_most.unwrap_or(1.0));
        let bound = Bound { name: name.to_owned(), quantity, allowed: least..=most, at: at.clone() };
        if goal.at_least.or(goal.at_most).is_none() || !(0.0 <= least && least <= most && most <= 1.0) {
            return refuse("needs `at_least`, `at_most` or both, in that order between 0 and 1");
        } else if bound.devices(flat).is_empty() {
            return refuse("names no event");
        }
        Ok(bound)
    }

    /// The events that the bound names.
    pub fn events(&self) -> Vec<Port> {
        match &self.quantity {
            Quantity::Probability(pattern) => pattern.named(),
            Quantity::Share { part, among } => part.named().chain(among.named()).collect(),
        }
    }

    /// The devices that send the bound's events, sorted and each once.
    pub fn devices<'a>(&self, flat: &'a FlatSystem) -> Vec<&'a str> {
        sorted(self.events().into_iter().map(|event| flat.device_of(event.block)))
    }
}
