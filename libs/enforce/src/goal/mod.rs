//! Goals, and the monitors that watch them.

mod automaton;
mod block;
mod bound;
mod construction;
mod form;
mod meaning;
mod never;
mod pattern;
mod sampling;
mod sequence;
mod timed;

use waterbear_engine::{Attachment, Program};
use waterbear_model::{Code, Diagnostic, FlatSystem, Library, Location, Manifest, Port, PortKind, manifest};
use waterbear_st::Type;

use self::automaton::Reader;
pub(crate) use self::automaton::guarded;
pub use self::bound::{Bound, Quantity};
pub use self::form::{Form, Trigger};
pub(crate) use self::form::{MAX_STARTS, bounds, number_type};
pub use self::pattern::{Events, Pattern};
use crate::formula::Formula;

/// A goal or an assumption of the manifest, bound to a program's ports, with the monitor that watches it.
#[derive(Clone, Debug)]
pub struct Goal {
    /// The name of the goal.
    pub name: String,
    /// A condition that must never hold for the values that outputs have sent and inputs have sampled.
    pub never: Option<Formula>,
    /// The `never` condition, or else the guards of the goal's events.
    pub conditions: Vec<Formula>,
    /// The block that watches the goal on a device.
    pub monitor: Attachment,
    /// A monitor that is made from what the goal says, where `monitor` is a block of the project's. The two must agree.
    pub reference: Option<Attachment>,
    own_monitor: bool,
    order: Vec<Trigger>,
    /// What the goal demands, if it has time or values. It then has no `never`.
    pub form: Option<Form>,
    /// What a held command also waits for.
    pub release: Option<Trigger>,
    /// The place in the manifest of the `never` condition, or else of the goal's name.
    pub at: Location,
}

/// The port that a goal's name means. An input that no event samples stands for the output that is connected to it.
pub fn observed(flat: &FlatSystem, name: &str, at: &Location) -> Result<Port, Diagnostic> {
    let input = flat.port(name, &[PortKind::Input]).ok().filter(|_| flat.port(name, &[PortKind::Output]).is_err());
    input.filter(|port| flat.carriers(*port).next().is_some()).map_or_else(|| watched(flat, name, at), Ok)
}

/// The output that a name means. An input stands for the output that is connected to it.
pub fn watched(flat: &FlatSystem, name: &str, at: &Location) -> Result<Port, Diagnostic> {
    let named = flat.port(name, &[PortKind::Output]).or_else(|_| flat.port(name, &[PortKind::Output, PortKind::Input]));
    let mut port = named.map_err(|error| error.at(Code::Goal, at))?;
    while port.kind.is_input() {
        let source = flat.block(port.block).inputs[port.index]
            .source
            .as_ref()
            .filter(|source| source.fields.is_empty() && !source.negated);
        let output = source.map(|source| source.output).ok_or_else(|| {
            Diagnostic::new(Code::Goal, at, format!("{name} is an input without a plain connection"))
                .help("name an output")
        })?;
        // The inner end of a composite's input leads on to that input's own connection.
        let outer = flat.data(output).shares.filter(|_| flat.data(output).inner);
        port = outer.map_or(output, |index| Port { kind: PortKind::Input, index, ..output });
    }
    let port = flat.through_enforcers(port).last().unwrap_or(port);
    match flat.carriers(port).next() {
        Some(_) => Ok(port),
        None => Err(Diagnostic::new(Code::Goal, at, format!("no event is WITH {name}, so it is never sent"))),
    }
}

/// The one event that a name means: an output event as its receivers get it, or else an input event as it arrives.
pub(crate) fn heard(flat: &FlatSystem, name: &str, at: &Location) -> Result<Port, Diagnostic> {
    match flat.port(name.trim(), &[PortKind::EventOutput]) {
        Ok(port) => Ok(flat.through_enforcers(port).last().unwrap_or(port)),
        Err(error) => flat.port(name.trim(), &[PortKind::EventInput]).map_err(|_| error.at(Code::Goal, at)),
    }
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.collect::<std::collections::BTreeSet<T>>().into_iter().collect()
}

impl Goal {
    /// Binds a goal of the manifest to a program's ports, and makes its monitor.
    pub fn bind(
        goal: &manifest::Goal,
        manifest: &Manifest,
        program: &Program,
        library: &Library,
    ) -> Result<Goal, Diagnostic> {
        Goal::bind_at_sources(goal, manifest, program, library, &|_| true)
    }

    /// Binds a goal as [`Self::bind`] does, but an input for which `stays` is false stands for its source, if it has a
    /// plain connection.
    pub fn bind_at_sources(
        goal: &manifest::Goal,
        manifest: &Manifest,
        program: &Program,
        library: &Library,
        stays: &dyn Fn(Port) -> bool,
    ) -> Result<Goal, Diagnostic> {
        let reader = Reader { manifest, program, library, stays };
        let (name, at) = (goal.name.get_ref().trim(), manifest.locate(goal.never.as_ref().unwrap_or(&goal.name)));
        let refuse = |cause: &str| Diagnostic::new(Code::Goal, &at, format!("goal {name} {cause}"));
        let bind = |text: &String| {
            Formula::bind(at.source(text), &Type::BOOL, program, library, |name| reader.port(name, &at))
        };
        let never = goal.never.as_ref().map(|setting| bind(setting.get_ref())).transpose()?;
        if let [first, second, ..] = goal.statements()[..] {
            return Err(refuse(&format!("has both {first} and {second}")).help("make two goals of it"));
        }
        let property = (goal.automaton.as_ref().map(|automaton| reader.automaton(name, automaton)))
            .or_else(|| goal.order.as_ref().map(|events| sequence::order(events, &at, &reader)))
            .or_else(|| goal.in_a_row.as_ref().map(|row| sequence::in_a_row(row, &reader)))
            .transpose()?;
        if never.as_ref().is_some_and(|never| never.ports().is_empty()) {
            return Err(refuse("reads no port"));
        }
        let form = reader.form(goal, never.as_ref())?;
        if let Some(release) = goal.release.as_ref().filter(|_| never.is_none() && form.is_none()) {
            let message =
                format!("`release` goes with `never`, `when`, `exclusive` or `signal`, which {name} does not have");
            return Err(Diagnostic::new(Code::Goal, &manifest.locate(release), message));
        }
        let never = never.filter(|_| form.is_none());
        let stated = match (&never, &form) {
            (Some(never), _) => Some(never::monitor(name, never, &at, program)),
            (_, Some(form)) => Some(timed::monitor(name, form, &at, program)),
            (None, None) => {
                property.as_ref().map(|property| property.monitor(name, goal.monitor.is_none(), &at, program))
            }
        };
        let block = goal.monitor.as_ref().map(|monitor| block::monitor(name, monitor, &reader));
        let (monitor, reference) = match (block.transpose()?, stated) {
            (Some(block), reference) => (block, reference),
            (None, Some(stated)) => (stated, None),
            (None, None) => {
                return Err(refuse("says nothing")
                    .help("add `never`, `when`, `exclusive`, `signal`, `order`, `in_a_row`, `automaton`, `monitor`, `probability` or `share`"));
            }
        };
        let steps = goal.order.iter().flatten().map(|event| reader.setting(event));
        let order =
            steps.map(|step| step.map(|step| Trigger::Event(step.event, step.guard))).collect::<Result<_, _>>()?;
        let conditions = property.map_or_else(
            || never.iter().chain(form.iter().flat_map(Form::formulas)).cloned().collect(),
            |property| property.guards(),
        );
        Ok(Goal {
            name: name.to_owned(),
            never,
            conditions,
            monitor,
            reference,
            own_monitor: goal.monitor.is_some(),
            order,
            form,
            release: goal.release.as_ref().map(|release| reader.occasion("release", release)).transpose()?,
            at,
        })
    }

    /// Whether the goal's monitor is a block of the project's.
    pub fn has_own_monitor(&self) -> bool {
        self.own_monitor
    }

    /// The events of an `order`. Any other goal has none.
    pub fn order(&self) -> &[Trigger] {
        &self.order
    }

    /// Whether the goal can demand that something stays on, or comes on. It then gives way to a goal that switches off.
    pub fn may_yield(&self) -> bool {
        match &self.form {
            Some(Form::Switch { min_on, .. }) => min_on.0 != 0,
            Some(Form::Number { .. } | Form::Response { .. }) => true,
            _ => false,
        }
    }

    fn monitors(&self) -> impl Iterator<Item = &Attachment> {
        self.reference.iter().chain([&self.monitor])
    }

    /// The data ports that the goal reads.
    pub fn ports(&self) -> Vec<Port> {
        sorted(self.monitors().flat_map(|monitor| monitor.data.iter().copied()))
    }

    /// The events that can change whether the goal holds.
    pub fn events(&self, flat: &FlatSystem) -> Vec<Port> {
        let triggers = self
            .monitors()
            .flat_map(|monitor| &monitor.wiring)
            .flat_map(|wiring| &wiring.triggers)
            .map(|trigger| trigger.0);
        sorted(self.ports().into_iter().flat_map(|port| flat.carriers(port)).chain(triggers))
    }

    /// The devices whose values the goal reads.
    pub fn devices<'a>(&self, flat: &'a FlatSystem) -> Vec<&'a str> {
        sorted(self.events(flat).into_iter().map(|port| flat.device_of(port.block)))
    }

    /// A text that is the same for the goals of two versions, unless the goal itself has been edited.
    pub fn wording(&self, flat: &FlatSystem) -> String {
        let stated = self.reference.as_ref().unwrap_or(&self.monitor);
        let ports = stated
            .data
            .iter()
            .chain(stated.wiring.iter().flat_map(|wiring| &wiring.triggers).map(|trigger| &trigger.0));
        let document = waterbear_model::type_element(&stated.ty, "").document();
        self.never.as_ref().map_or_else(
            || ports.fold(document, |text, port| text + &flat.port_name(*port)),
            |never| never.text().to_owned(),
        )
    }
}
