//! Goals that bound a probability or a long-run share.

use std::ops::RangeInclusive;

use waterbear_model::{Code, Diagnostic, FlatSystem, Location, Manifest, Port, manifest};

use super::{Events, Pattern, sorted};

/// What can be asked of a learnt model.
#[derive(Clone, Debug)]
pub enum Quantity {
    /// That a run starts with a match.
    Probability(Pattern),
    /// How many of the events in `among` are also in `part`, in the long run.
    Share { part: Events, among: Events },
}

impl Quantity {
    /// Each text comes with its place. Without `among`, it is among all events.
    pub fn share(
        part: (&str, Location),
        among: Option<(&str, Location)>,
        flat: &FlatSystem,
    ) -> Result<Quantity, Diagnostic> {
        let events = |(text, at): &(&str, Location)| Events::parse(text, at, flat);
        let (inner, among) = (events(&part)?, among.as_ref().map_or(Ok(Events::ALL), events)?);
        let outside = inner.named().find(|own| inner.contains(*own) && !among.contains(*own));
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

#[derive(Clone, Debug)]
pub struct Bound {
    pub name: String,
    pub quantity: Quantity,
    pub allowed: RangeInclusive<f64>,
    pub at: Location,
}

impl Bound {
    pub fn is_meant(goal: &manifest::Goal) -> bool {
        [&goal.probability, &goal.share, &goal.among].iter().any(|own| own.is_some())
            || goal.at_least.or(goal.at_most).is_some()
    }

    pub fn bind(goal: &manifest::Goal, manifest: &Manifest, flat: &FlatSystem) -> Result<Bound, Diagnostic> {
        let (name, at) = (goal.name.get_ref().trim(), manifest.locate(&goal.name));
        let refuse = |cause: &str| Err(Diagnostic::new(Code::Goal, &at, format!("goal {name} {cause}")));
        let quantity = match (&goal.probability, &goal.share, &goal.among) {
            _ if !goal.statements().is_empty() || goal.monitor.is_some() => {
                return refuse("has both a bound and a condition");
            }
            (Some(own), None, None) => {
                Quantity::Probability(Pattern::parse(own.get_ref(), &manifest.locate(own), flat)?)
            }
            (None, Some(part), among) => {
                let among = among.as_ref().map(|own| (&**own.get_ref(), manifest.locate(own)));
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

    /// The events that it names.
    pub fn events(&self) -> Vec<Port> {
        match &self.quantity {
            Quantity::Probability(pattern) => pattern.named(),
            Quantity::Share { part, among } => part.named().chain(among.named()).collect(),
        }
    }

    pub fn devices<'a>(&self, flat: &'a FlatSystem) -> Vec<&'a str> {
        sorted(self.events().into_iter().map(|event| flat.device_of(event.block)))
    }
}
