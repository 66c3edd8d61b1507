//! What a plant must still be able to do after a change. Safety alone would be met by stopping it.

use std::collections::HashSet;

use waterbear_engine::Program;
use waterbear_explore::{Activity, Deed, Setting};
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Gauge, Plant};
use waterbear_st::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A block on a loop goes on sending.
    Loop,
    Merit,
    Command,
}

#[derive(Clone)]
pub(super) struct Duty {
    pub(super) kind: Kind,
    pub(super) name: String,
    /// In the old configuration and in the new.
    pub(super) activities: [Activity; 2],
    /// In the new configuration, if it is a command.
    pub(super) command: Option<Deed>,
    /// A change that ends it is invalid. Otherwise the review only says so.
    pub(super) binding: bool,
}

impl Duty {
    pub(super) fn of_loop(plant: &Plant, blocks: [BlockId; 2]) -> Duty {
        let name = plant.flat().block(blocks[1]).name.clone();
        Duty { kind: Kind::Loop, name, activities: blocks.map(Activity::Sends), command: None, binding: true }
    }
}

/// A figure of merit or a controllable command.
#[derive(Clone)]
pub(super) struct Achievement {
    pub(super) kind: Kind,
    pub(super) name: String,
    pub(super) deed: Deed,
}

impl Achievement {
    pub(super) fn command(program: &Program, deed: Deed) -> Achievement {
        let flat = program.flat();
        let value = match deed.setting {
            Setting::Any => String::new(),
            Setting::On(port) if *program.type_of(port) == Type::BOOL => format!("[{}]", flat.data(port).name),
            Setting::On(port) => format!("[{} <> 0]", flat.data(port).name),
            Setting::Off(port) => format!("[NOT {}]", flat.data(port).name),
        };
        Achievement { kind: Kind::Command, name: flat.short_name(deed.event) + &value, deed }
    }

    /// For the deed at this position in both lenses.
    pub(super) fn duty(&self, position: usize, binding: bool) -> Duty {
        let command = (self.kind == Kind::Command).then_some(self.deed);
        Duty { kind: self.kind, name: self.name.clone(), activities: [Activity::Does(position); 2], command, binding }
    }
}

/// The events that the figures of merit count, each controllable event, and each Boolean that one of those can switch
/// on or off: equipment that stays on for good has stopped too. A number that a goal reads counts as on if it is not 0.
pub(super) fn achievements(plant: &Plant) -> Vec<Achievement> {
    let (flat, program, mut found) = (plant.flat(), &plant.program, Vec::<Achievement>::new());
    for merit in &plant.policy.merits {
        let deed = match merit.gauge {
            Gauge::Rate { event, .. } => Some(Deed { event, setting: Setting::Any }),
            Gauge::Level { output, worst, best } => {
                let is_switch = *program.type_of(output) == Type::BOOL && best > worst;
                let setting = if is_switch { Setting::On(output) } else { Setting::Any };
                let event = flat.carriers(output).next().filter(|_| flat.carriers(output).count() == 1);
                event.map(|event| Deed { event, setting })
            }
            Gauge::Goal(_) => None,
        };
        found.extend(deed.map(|deed| Achievement { kind: Kind::Merit, name: format!("merit {}", merit.name), deed }));
    }
    let is_switch = |port: &Port| {
        let is_set = port.kind.is_input() && flat.block(port.block).inputs[port.index].parameter.is_some();
        let ty = program.type_of(*port);
        let is_read = || plant.policy.guarded.iter().any(|goal| goal.ports().contains(port));
        let is_drive = ty.elementary().is_some_and(|ty| ty.is_whole() || ty.is_real()) && is_read();
        (*ty == Type::BOOL || is_drive) && !is_set && !program.boundary().measurements.contains(port)
    };
    let mut names = HashSet::new();
    for &event in &plant.policy.controllable {
        let switches = || flat.with(event).filter(is_switch);
        let stops = switches().filter(|port| *program.type_of(*port) == Type::BOOL).map(Setting::Off);
        for setting in [Setting::Any].into_iter().chain(switches().map(Setting::On)).chain(stops) {
            let command = Achievement::command(program, Deed { event, setting });
            found.extend(names.insert(command.name.clone()).then_some(command));
        }
    }
    found
}
