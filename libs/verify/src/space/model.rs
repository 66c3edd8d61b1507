//! What is explored: a program, the part of its memory that matters, and what can happen to it.

use std::sync::Arc;

use waterbear_engine::{Program, Slice};
use waterbear_model::{BlockId, Port};

use super::lens::Lens;
use super::packing::Layout;
use super::samples::Constants;
use super::step::{Environment, Step};

/// How much of the blocks' data a model has. A decision that depends on other data can go either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    #[default]
    Exact,
    /// Boolean variables and ECC states.
    Booleans,
    /// ECC states alone.
    States,
}

#[derive(Clone, Default)]
pub(crate) struct Scope {
    /// It must hold every block that sends to one that it holds.
    pub(crate) kept: Vec<bool>,
    pub(crate) lens: Lens,
    /// Variables that matter although the lens does not read them.
    pub(crate) needed: Vec<(BlockId, u32)>,
    /// Steps besides the plant's own.
    pub(crate) extra: Vec<Step>,
    /// There are only those, and no block gets an event.
    pub(crate) alone: bool,
    /// Output events that come at any time, with any values.
    pub(crate) unruly: Vec<Port>,
    /// The environment sends numbers around these. Without them, it sends only Booleans.
    pub(crate) samples: Option<Constants>,
}

impl Scope {
    /// Nothing happens but these events, at any time, and with numbers around the constants.
    pub(crate) fn chaos(program: &Program, events: Vec<Port>, constants: Constants) -> Scope {
        let kept = program.flat().ids().map(|id| events.iter().any(|event| event.block == id)).collect();
        Scope { kept, alone: true, unruly: events, samples: Some(constants), ..Scope::default() }
    }

    /// `program`, with no event delivered that does not matter.
    pub(crate) fn restrict(&self, program: &Program) -> Program {
        let mut program = program.restricted(&self.kept.iter().map(|kept| *kept && !self.alone).collect::<Vec<_>>());
        program.silence_monitors(&self.goals());
        program
    }

    fn goals(&self) -> Vec<&str> {
        self.lens.goals.iter().map(String::as_str).collect()
    }
}

pub(crate) struct Model {
    pub(crate) program: Arc<Program>,
    pub(crate) slice: Slice,
    pub(crate) layout: Layout,
    pub(crate) steps: Vec<Step>,
    pub(crate) lens: Lens,
    pub(crate) kept: Vec<bool>,
    pub(crate) data: Data,
    /// Timers fire when they are due. Otherwise any that runs may fire next.
    pub(crate) timed: bool,
    /// A long chain is followed from state to state. Otherwise it ends the search.
    pub(crate) follows_chains: bool,
}

impl Model {
    pub(crate) fn new(program: &Program, scope: &Scope, data: Data, timed: bool) -> Result<Model, String> {
        let (Scope { kept, lens, .. }, mut program, goals) = (scope, scope.restrict(program), scope.goals());
        let timers = program.flat().ids().filter(|id| timed && kept[id.index()] && program.is_timer(*id));
        let needed: Vec<_> =
            timers.map(|id| (id, 0)).chain(scope.needed.clone()).chain(lens.atoms.variables()).collect();
        let mut slice = program.slice(kept, &goals, needed.clone());
        if data != Data::Exact {
            if let Some(name) = lens.atoms.beyond(data) {
                return Err(format!("the property reads {name}, which that abstraction leaves out"));
            }
            program = program.abstracted((data == Data::Booleans).then_some(&slice))?;
            slice = program.slice(kept, &goals, needed);
        }
        let environment = Environment { program: &program, slice: &slice, samples: scope.samples.as_ref() };
        let mut steps = if scope.alone { Vec::new() } else { environment.steps(kept)? };
        for event in &scope.unruly {
            steps.extend(environment.sendings(*event)?);
        }
        steps.extend(scope.extra.iter().cloned());
        let (program, timed) = (Arc::new(program), timed && !slice.timers.is_empty());
        Ok(Model {
            program,
            layout: Layout::new(&slice),
            slice,
            steps,
            lens: lens.clone(),
            kept: kept.clone(),
            data,
            timed,
            follows_chains: true,
        })
    }
}
