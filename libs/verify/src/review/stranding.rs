//! Commands that an enforcer holds and can never release.

use waterbear_engine::{Machine, Observer, Program, Sent, Time};
use waterbear_explore::{
    Deed, Influence, Lens, Limits, Mark, Model, Obstacle, Queues, Recipe, Scope, Setting, Sight, Space,
};
use waterbear_plant::{Change, Configuration, Plant};
use waterbear_st::Type;

use super::duty::Achievement;

/// Notes what enforcers release when they are taken out.
struct Released<'a> {
    program: &'a Program,
    deeds: Vec<Deed>,
}

impl Observer for Released<'_> {
    fn sent(&mut self, event: &Sent) {
        let (program, measurements) = (self.program, &self.program.boundary().measurements);
        let is_switch = |port: &_| *program.type_of(*port) == Type::BOOL && !measurements.contains(port);
        let switches = program.flat().with(event.port).filter(is_switch);
        let (on, off): (Vec<_>, Vec<_>) = switches.partition(|port| event.value(*port).words[0] != 0);
        let settings = match (&on[..], &off[..]) {
            ([], []) => vec![Setting::Any],
            ([], off) => off.iter().copied().map(Setting::Off).collect(),
            (on, _) => on.iter().copied().map(Setting::On).collect(),
        };
        self.deeds.extend(settings.into_iter().map(|setting| Deed { event: event.port, setting }));
    }

    fn sampled(&mut self, event: &Sent) {
        self.sent(event);
    }
}

/// The commands that are held in this state of all devices.
fn held(plant: &Plant, configuration: &Configuration, present: &[u64]) -> Option<Vec<Deed>> {
    let mut bare = plant.configure(&[], None).ok()?;
    let program = std::sync::Arc::make_mut(&mut bare.program);
    plant.program.boundary().actuators.iter().for_each(|actuator| program.report_sampling(*actuator));
    let mut machine = Machine::resume(configuration.program.clone(), present.to_vec(), Time(0))?;
    let mut released = Released { program: &plant.program, deeds: Vec::new() };
    Change::between(configuration, &bare).apply(&mut machine, &mut released);
    let is_governed =
        |deed: &Deed| configuration.program.attachments().any(|attachment| attachment.events.contains(&deed.event));
    released.deeds.retain(is_governed);
    released.deeds.sort();
    released.deeds.dedup();
    Some(released.deeds)
}

/// The names of the commands that are held in the present state of all devices, and that no run from there lets out. An
/// error says why that is unknown.
pub fn stranded_commands(
    plant: &Plant,
    configuration: &Configuration,
    present: Vec<u64>,
    limits: Limits,
) -> Result<Vec<String>, Obstacle> {
    let (program, mut stranded) = (&configuration.program, Vec::new());
    for deed in held(plant, configuration, &present).unwrap_or_default() {
        let kept = Influence::new([program; 2]).upstream([deed.event.block]);
        let lens = Lens { sight: Sight::Raisers, deeds: vec![deed], ..Lens::default() };
        // A memory does not say which confirmations are owed, so any may come.
        let model = Model::new(program, &Scope { kept, lens, ..Scope::default() }, Recipe::untimed(Queues::Loose))?;
        let mut space = Space::new(&model, &limits, false);
        space.resume(present.clone())?;
        space.explore(&|chain| chain.contains(&Mark::Done(0)))?;
        match (space.first_with(&Mark::Done(0)), &model.sampled) {
            (None, Some(gap)) => return Err(gap.clone()),
            (None, None) => stranded.push(Achievement::command(&plant.program, deed).name),
            (Some(_), _) => {}
        }
    }
    Ok(stranded)
}
