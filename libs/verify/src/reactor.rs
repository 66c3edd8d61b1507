//! A plant as a transducer: from what its environment and its timers do, to the commands that its actuators get.

use waterbear_engine::{Observer, Program, Sent};
use waterbear_explore::{Influence, Model, Queues, Recipe, Scope, Step, Stepper, Witness};
use waterbear_model::Port;
use waterbear_st::Value;

/// Events in one chain.
const CHAIN: u64 = 100_000;

/// An input event as it is delivered, with the values that it samples.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    /// The input event that is delivered.
    pub input: Port,
    /// Each input that the event samples, with its value.
    pub values: Vec<(Port, Value)>,
}

/// What a plant does in one chain.
#[derive(Clone, Default)]
pub struct Reaction {
    /// The state after the chain.
    pub state: Vec<u8>,
    /// The commands that the actuators get, in their order.
    pub commands: Vec<Command>,
    /// The output events that are sent, in their order.
    pub sent: Vec<Port>,
}

impl Observer for Reaction {
    fn sent(&mut self, event: &Sent) {
        self.sent.push(event.port);
    }
}

/// Writes down a reaction.
struct Scribe<'a> {
    reaction: Reaction,
    model: &'a Model,
    actuators: &'a [Port],
}

impl Observer for Scribe<'_> {
    fn sent(&mut self, event: &Sent) {
        self.reaction.sent(event);
    }

    fn sampled(&mut self, event: &Sent) {
        if self.actuators.contains(&event.port) {
            let values = self.model.program.flat().with(event.port).map(|port| (port, event.value(port))).collect();
            self.reaction.commands.push(Command { input: event.port, values });
        }
    }
}

impl Witness for Scribe<'_> {}

/// A plant as a transducer: from what its environment and its timers do, to the commands that its actuators get.
pub struct Reactor {
    model: Model,
    stepper: Stepper,
    actuators: Vec<Port>,
}

impl Reactor {
    /// Models the part of a program that `actuators` and `sensed` depend on. `actuators` are input events. The data
    /// ports in `sensed` matter even if no command depends on them.
    pub fn new(program: &Program, actuators: &[Port], sensed: &[Port]) -> Result<Reactor, String> {
        let data = actuators
            .iter()
            .flat_map(|event| program.flat().with(*event))
            .chain(sensed.iter().filter(|port| !port.kind.is_event()).copied());
        let needed = data.map(|port| (port.block, program.variable_address(port) - program.base(port.block))).collect();
        let kept = Influence::new([program; 2]).upstream(actuators.iter().chain(sensed).map(|port| port.block));
        let mut program = program.clone();
        actuators.iter().for_each(|event| program.report_sampling(*event));
        let scope = Scope { kept, needed, booleans_only: true, ends_at_long_chains: true, ..Scope::default() };
        let model = Model::new(&program, &scope, Recipe::untimed(Queues::Absent))?;
        Ok(Reactor { stepper: Stepper::new(&model, CHAIN), model, actuators: actuators.to_vec() })
    }

    /// The steps that the timers and the environment can take.
    pub fn steps(&self) -> &[Step] {
        &self.model.steps
    }

    /// The plant's reaction to its cold start.
    pub fn start(&mut self) -> Result<Reaction, String> {
        self.stepper.enter(&self.model, None);
        self.follow(|stepper, scribe| stepper.machine.start(None, scribe))
    }

    /// The plant's reaction to one step in a state. A timer that does not run does nothing.
    pub fn react(&mut self, state: &[u8], step: &Step) -> Result<Reaction, String> {
        self.stepper.go_to(&self.model, state);
        self.follow(|stepper, scribe| match step {
            Step::Timer(timer) if stepper.machine.state_of(*timer) == 0 => {}
            step => stepper.perform(step, scribe),
        })
    }

    fn follow(&mut self, begin: impl FnOnce(&mut Stepper, &mut Scribe)) -> Result<Reaction, String> {
        let Reactor { model, stepper, actuators } = self;
        let mut scribe = Scribe { reaction: Reaction::default(), model, actuators };
        begin(stepper, &mut scribe);
        let stop = stepper.run(model, &mut scribe)?;
        Ok(Reaction { state: stepper.pack(model, stop, &[]).0.to_vec(), ..scribe.reaction })
    }
}
