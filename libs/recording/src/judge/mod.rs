//! Judges a plant's goals on a recording, with the monitors that a device has.

mod book;
mod resumption;
mod rows;

use std::sync::Arc;

use waterbear_enforce::{Contract, Goal};
use waterbear_engine::{Machine, Time};
use waterbear_model::{Diagnostics, FlatSystem, Port, PortKind};
use waterbear_plant::Plant;

use self::book::{Book, Case};
use crate::entry::{Entry, Kind, Preamble};
use crate::player::{Player, goal_ports, origin};

/// Something that a judge has found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// A goal or an assumption has been violated, or holds again.
    Verdict {
        /// When that happened.
        time: Time,
        /// The name of the goal or the assumption.
        name: Arc<str>,
        /// Whether it is an assumption.
        is_assumption: bool,
        /// Whether it is violated from then on.
        is_violated: bool,
    },
    /// A contract would have held a command, or changed or withdrawn it.
    Held {
        /// When it would have.
        time: Time,
        /// The command's event.
        event: Port,
        /// Whether the command was in effect.
        withdraws: bool,
    },
}

/// Why it is not known whether a goal holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// The recording does not have this value or event.
    Unrecorded(Port),
    /// An enforcer has sat at this input event, so the trace does not show what has got there.
    Enforced(Port),
    /// This value is not known at present.
    Unknown(Port),
    /// Events are missing at present.
    Gap,
    /// The goal has this time, which is too short for the samples.
    TooShort(Time),
    /// Of late, more has happened between two samples than they show.
    TooFast,
    /// The goal depends on what has happened before its monitor last began.
    Past,
}

impl Doubt {
    /// Whether the doubt is about the whole recording, and not only about the present.
    pub fn is_lasting(self) -> bool {
        matches!(self, Doubt::Unrecorded(_) | Doubt::Enforced(_) | Doubt::TooShort(_))
    }

    /// The doubt as a clause for people.
    pub fn describe(self, plant: &Plant) -> String {
        match self {
            Doubt::Unrecorded(port) => format!("the recording does not show {}", plant.name_of(port)),
            Doubt::Enforced(event) => {
                format!("an enforcer has sat at {}; give its contract with --contract", plant.name_of(event))
            }
            Doubt::Unknown(port) => format!("the value of {} is not known", plant.name_of(port)),
            Doubt::Past => "it depends on a time that was not seen".to_owned(),
            Doubt::Gap => "events are missing".to_owned(),
            Doubt::TooShort(time) => format!("its time of {time} is too short for the sampling period"),
            Doubt::TooFast => {
                "it is too fast for the sampling period: more has happened than the samples show".to_owned()
            }
        }
    }
}

/// How a goal or an assumption stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing<'a> {
    /// The name of the goal or the assumption.
    pub name: &'a str,
    /// Whether it is an assumption.
    pub is_assumption: bool,
    /// Whether it is violated now, or why that is not known.
    pub is_violated: Result<bool, Doubt>,
    /// Whether its monitor has been shown any part of the recording.
    pub was_judged: bool,
}

/// Judges a plant's goals and assumptions on the entries of a recording, and tells what contracts would have held.
pub struct Judge {
    player: Player,
    book: Book,
    plant: Arc<Plant>,
    is_table: bool,
    is_sampled: bool,
    is_paused: bool,
    /// Some goal may be blind or unsure.
    is_unsettled: bool,
    /// The goals' ports and their origins, each with whether a pause leaves it known.
    ports: Vec<(Port, bool)>,
    /// The input events that have entries.
    inputs: Vec<Port>,
    /// In a sampled recording, the inputs whose origins are behind an enforcer.
    followers: Vec<(Port, Port)>,
    have_enforcers_entered: bool,
}

/// Whether an input, or an input event, gets nothing but what a person sends.
fn is_open(flat: &FlatSystem, port: Port) -> bool {
    let is_entry = |event: Port| flat.entries.iter().any(|entry| entry.ports.contains(&event));
    match port.kind {
        PortKind::EventInput => is_entry(port),
        PortKind::Input => {
            let (origin, is_unsampled) = (origin(flat, port), flat.carriers(port).all(is_entry));
            let setting = origin.kind.is_input().then(|| &flat.block(origin.block).inputs[origin.index]);
            let is_unset = setting.is_some_and(|setting| setting.source.is_none() && setting.parameter.is_none());
            is_unsampled || is_unset && flat.carriers(origin).any(is_entry)
        }
        _ => false,
    }
}

/// Why a recording cannot show that a goal holds. `governed` are the events that the judge's own enforcers take.
fn flaw(goal: &Goal, flat: &FlatSystem, preamble: &Preamble, governed: &[Port]) -> Option<Doubt> {
    let (ports, events, named) = (goal.ports(), goal.events(flat), goal.named_events());
    let unrecorded = match (&preamble.columns, preamble.slack, &preamble.device) {
        (Some(columns), ..) => {
            // A guarded event shows in the changes of its data.
            let shows =
                |(event, is_guarded): &(Port, bool)| *is_guarded && flat.with(*event).any(|port| ports.contains(&port));
            let unseen = named.iter().filter(|event| !shows(event)).map(|(event, _)| event);
            ports.iter().chain(unseen).copied().find(|port| !columns.contains(port))
        }
        (_, Some(_), _) => None,
        (.., Some(device)) => events.iter().copied().find(|event| flat.device_of(event.block) != device),
        (.., None) => {
            let is_recorded = |port: &Port| match port.kind.is_event() {
                true => preamble.inputs.contains(port),
                false => flat.carriers(*port).all(|event| preamble.inputs.contains(&event)),
            };
            let read = ports.iter().copied().chain(named.iter().map(|(event, _)| *event));
            read.filter(|port| !is_recorded(port)).find(|port| is_open(flat, *port))
        }
    };
    let enforced = events.iter().find(|event| preamble.enforced.contains(event) && !governed.contains(event));
    let short =
        goal.times().into_iter().find(|time| preamble.slack.is_some_and(|slack| slack != Time(0) && *time <= slack));
    unrecorded.map(Doubt::Unrecorded).or(enforced.copied().map(Doubt::Enforced)).or(short.map(Doubt::TooShort))
}

impl Case {
    /// A goal whose time is too short is still judged, since a violation that shows is certain.
    fn can_be_judged(&self) -> bool {
        matches!(self.flaw, None | Some(Doubt::TooShort(_)))
    }
}

impl Judge {
    /// Makes a judge of the goals and assumptions that are `wanted`. The commands in the recording pass the `contracts` first.
    pub fn new(
        plant: &Arc<Plant>,
        preamble: &Preamble,
        contracts: &[Contract],
        wanted: impl Fn(&Goal) -> bool,
    ) -> Result<Judge, Diagnostics> {
        let (flat, mut program, (enforcers, _)) = (plant.flat(), plant.program.clone(), plant.enforcers(contracts)?);
        let governed = Vec::from_iter(enforcers.iter().flat_map(|enforcer| enforcer.attachment.events.clone()));
        let (mut book, is_sampled) = (Book::default(), preamble.slack.is_some());
        let goals = plant.policy.goals.iter().map(|goal| (goal, false));
        for (goal, is_assumption) in
            goals.chain(plant.policy.assumptions.iter().map(|goal| (goal, true))).filter(|goal| wanted(goal.0))
        {
            let monitor = preamble
                .slack
                .map_or_else(|| goal.monitor.clone(), |slack| goal.sampling_monitor(slack, &plant.program));
            let ports = if is_sampled { monitor.data.clone() } else { goal.ports() };
            program.attach(monitor, plant.library())?;
            book.by_name.insert(goal.name.as_str().into(), book.cases.len());
            book.cases.push(Case {
                name: goal.name.as_str().into(),
                is_assumption,
                position: book.cases.len(),
                ports,
                events: goal.events(flat),
                named: goal.named_events().into_iter().map(|(event, _)| event).collect(),
                is_ordered: goal.form.is_some() || !goal.order().is_empty(),
                longest_time: goal.times().into_iter().max(),
                form: goal.form.clone(),
                has_past: false,
                uninformed_until: None,
                flaw: flaw(goal, flat, preamble, &governed),
                is_blind: true,
                is_unsure: false,
                was_judged: false,
                is_violated: false,
                doubted_until: None,
                shown: Vec::new(),
            });
        }
        for enforcer in &enforcers {
            program.attach(enforcer.attachment.clone(), plant.library())?;
            program.watch_enforcer(enforcer.name());
        }
        if is_sampled {
            program.detach_monitors();
        }
        let is_kept = |event: Port| stays_in_pause(flat, &preamble.inputs, event);
        let ports = Vec::from_iter(goal_ports(plant).into_iter().map(|port| (port, flat.carriers(port).all(is_kept))));
        let derived =
            ports.iter().map(|(port, _)| (*port, origin(flat, *port))).filter(|(port, origin)| port != origin);
        let is_behind_enforcer =
            |origin: Port| is_sampled && flat.carriers(origin).any(|event| governed.contains(&event));
        let followers = Vec::from_iter(derived.clone().filter(|(_, origin)| is_behind_enforcer(*origin)));
        book.origins = derived.filter(|(port, _)| !is_sampled && !flat.carriers(*port).all(is_kept)).collect();
        book.enforcers = enforcers;
        let mut judge = Judge {
            player: Player::new(program, preamble),
            book,
            plant: plant.clone(),
            is_table: preamble.slack == Some(Time(0)),
            is_sampled,
            is_paused: false,
            is_unsettled: true,
            ports,
            inputs: preamble.inputs.clone(),
            followers,
            have_enforcers_entered: false,
        };
        match is_sampled || preamble.is_mid_run {
            true => judge.book.unknown.extend(judge.ports.iter().map(|(port, _)| *port)),
            false => judge.start_cold(),
        }
        Ok(judge)
    }

    fn start_cold(&mut self) {
        self.enter_enforcers();
        for at in 0..self.book.cases.len() {
            if self.book.cases[at].can_be_judged() {
                self.book.begin_anew(at, &mut self.player.machine);
                self.book.cases[at].is_unsure = false;
            }
        }
    }

    fn enter_enforcers(&mut self) {
        if !std::mem::replace(&mut self.have_enforcers_entered, true) {
            let positions = self.book.cases.len()..self.book.cases.len() + self.book.enforcers.len();
            positions.rev().for_each(|position| self.player.machine.enter(position, &mut self.book));
        }
    }

    fn survives_pause(&self, case: &Case) -> bool {
        case.events.iter().all(|event| stays_in_pause(self.machine().program().flat(), &self.inputs, *event))
    }

    /// Some events are missing: all kinds in a gap, and in a `pause` those that are not at the equipment.
    fn miss_events(&mut self, is_pause: bool) {
        let lost = self.ports.iter().filter(|(_, is_kept)| !is_pause || !is_kept);
        self.book.unknown.extend(lost.map(|(port, _)| *port));
        for at in 0..self.book.cases.len() {
            self.book.cases[at].is_blind |= !is_pause || !self.survives_pause(&self.book.cases[at]);
        }
        (self.is_paused, self.is_unsettled) = (self.is_paused || is_pause, true);
    }

    /// Lets each goal that is blind begin anew once its values are known.
    fn settle(&mut self) {
        self.is_unsettled = false;
        for at in 0..self.book.cases.len() {
            let case = &self.book.cases[at];
            if !case.can_be_judged() {
                continue;
            } else if !case.is_blind {
                self.book.find_step(at, &mut self.player.machine);
            } else if case.ports.iter().all(|port| !self.book.unknown.contains(port))
                && (!self.is_paused || self.survives_pause(case))
            {
                self.resume(at);
            }
            self.is_unsettled |= self.book.cases[at].is_blind || self.book.cases[at].is_unsure;
        }
    }

    /// Takes the recording's next entry.
    pub fn take(&mut self, entry: &Entry) {
        if self.is_sampled {
            return self.take_sample(entry);
        } else if entry.kind == Kind::Gap {
            // What is missing may have met a deadline.
            self.miss_events(false);
        }
        self.player.play(entry, &mut self.book);
        match entry.kind {
            Kind::Pause => self.miss_events(true),
            Kind::Start => {
                entry.values().for_each(|(port, _)| _ = self.book.unknown.remove(&port));
                self.is_paused = false;
                self.enter_enforcers();
            }
            _ => {}
        }
        if self.is_unsettled {
            self.settle();
        }
    }

    /// Takes out what has been found since the last call.
    pub fn findings(&mut self) -> impl Iterator<Item = Finding> {
        self.book.findings.drain(..)
    }

    /// Whether some goal waits for its values, so that the next entry may change how it stands.
    pub fn is_unsettled(&self) -> bool {
        self.is_unsettled
    }

    /// The machine that has the recording's present values.
    pub fn machine(&self) -> &Machine {
        &self.player.machine
    }

    /// How each goal and assumption stands now.
    pub fn standings(&self) -> impl Iterator<Item = Standing<'_>> {
        self.book.cases.iter().map(|case| {
            let unknown = case.ports.iter().find(|port| self.book.unknown.contains(port));
            let is_doubted = case.doubted_until.is_some_and(|until| self.machine().now() <= until);
            let is_violated = match case.flaw {
                Some(flaw) if !case.can_be_judged() => Err(flaw),
                _ if case.is_blind => Err(unknown.map_or(Doubt::Gap, |port| Doubt::Unknown(*port))),
                _ if case.is_violated => Ok(true),
                _ if case.uninformed_until.is_some_and(|until| self.machine().now() <= until) => Err(Doubt::Past),
                flaw => flaw.or(is_doubted.then_some(Doubt::TooFast)).map_or(Ok(false), Err),
            };
            Standing { name: &case.name, is_assumption: case.is_assumption, is_violated, was_judged: case.was_judged }
        })
    }
}

/// Whether an event has an entry even in a pause.
fn stays_in_pause(flat: &FlatSystem, inputs: &[Port], event: Port) -> bool {
    if event.kind.is_input() { inputs.contains(&event) } else { flat.block(event.block).ty.definition.body.is_inert() }
}
