//! A plant as a transducer: from what its environment and its timers do, to the commands that its actuators get.

use waterbear_engine::{Machine, Observer, Program, Progress, Sent};
use waterbear_model::Port;
use waterbear_st::Value;

use crate::cone::Influence;
use crate::space::stepper::{DUE, NOW};
use crate::space::{Data, Model, Scope, Step};

/// Events in one chain.
const CHAIN: usize = 100_000;

/// An input event as it is delivered, with the values that it samples.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    pub input: Port,
    pub values: Vec<(Port, Value)>,
}

#[derive(Clone, Default)]
pub struct Reaction {
    /// The state after the chain.
    pub state: Vec<u8>,
    pub commands: Vec<Command>,
    pub sent: Vec<Port>,
}

impl Observer for Reaction {
    fn sent(&mut self, event: &Sent) {
        self.sent.push(event.port);
    }
}

pub struct Reactor {
    model: Model,
    machine: Machine,
    actuators: Vec<Port>,
}

impl Reactor {
    /// `actuators` are input events. The data ports in `sensed` matter even if no command depends on them.
    pub fn new(program: &Program, actuators: &[Port], sensed: &[Port]) -> Result<Reactor, String> {
        let data = actuators
            .iter()
            .flat_map(|event| program.flat().with(*event))
            .chain(sensed.iter().filter(|own| !own.kind.is_event()).copied());
        let needed = data.map(|port| (port.block, program.variable_address(port) - program.base(port.block))).collect();
        let kept = Influence::new([program; 2]).upstream(actuators.iter().chain(sensed).map(|port| port.block));
        let model = Model::new(program, &Scope { kept, needed, ..Scope::default() }, Data::Exact, false)?;
        Ok(Reactor { machine: Machine::new(model.program.clone()), model, actuators: actuators.to_vec() })
    }

    pub fn steps(&self) -> &[Step] {
        &self.model.steps
    }

    pub fn start(&mut self) -> Result<Reaction, String> {
        let mut reaction = Reaction::default();
        self.machine = Machine::new(self.model.program.clone());
        self.machine.start(None, &mut reaction);
        self.finish(reaction)
    }

    /// A timer that does not run does nothing.
    pub fn react(&mut self, state: &[u8], step: &Step) -> Result<Reaction, String> {
        let mut reaction = Reaction::default();
        self.model.layout.load(self.model.layout.unpack(state), &mut self.machine, NOW);
        match step {
            Step::Timer(timer) if self.machine.state_of(*timer) != 0 => {
                self.machine.rewind(NOW)[self.model.program.base(*timer) as usize] = DUE;
                self.machine.expire(*timer, &mut reaction);
            }
            Step::Timer(_) => {}
            Step::Environment(_, stimulus) => self.machine.stimulate(stimulus, &mut reaction),
        }
        self.finish(reaction)
    }

    fn finish(&mut self, mut reaction: Reaction) -> Result<Reaction, String> {
        let (machine, flat) = (&mut self.machine, self.model.program.flat());
        let mut counts: Vec<u32> = self.actuators.iter().map(|input| machine.occurrences(*input)).collect();
        for _ in 0..CHAIN {
            let progress = machine.run(1, &mut reaction);
            for (input, count) in self.actuators.iter().zip(&mut counts) {
                if std::mem::replace(count, machine.occurrences(*input)) != *count {
                    let values = flat.with(*input).map(|port| (port, machine.read(port))).collect();
                    reaction.commands.push(Command { input: *input, values });
                }
            }
            if progress == Progress::Idle {
                self.model.layout.pack(machine.memory(), &mut reaction.state);
                return Ok(reaction);
            }
        }
        Err(format!("an event chain does not end within {CHAIN} events"))
    }
}
