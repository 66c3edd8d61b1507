//! Blocks that misbehave on purpose, for a simulation.

use waterbear_model::{Port, PortKind};
use waterbear_st::Value;

use crate::program::Program;

/// A way in which a block misbehaves. It names its port, so that it outlasts a change of the program.
#[derive(Clone, Debug, PartialEq)]
pub enum Defect {
    /// A share of an output event is never sent. The losses are spread evenly.
    Drops {
        /// The name of the output event.
        event: String,
        /// The share that is lost, from 0 to 1.
        share: f64,
    },
    /// An output is sent with a fixed value, whatever its block has worked out.
    Sticks {
        /// The name of the output.
        output: String,
        /// The value that is sent.
        value: Value,
    },
}

/// A set of defects, bound to the ports of one program. Only the interpreter heeds them.
#[derive(Debug, Default)]
pub struct Defects {
    /// Each with its share, and how much of an event is still to be dropped.
    dropped: Vec<(Port, f64, f64)>,
    pub(crate) stuck: Vec<(Port, Value)>,
}

impl Defects {
    /// Binds defects to a program, and leaves out those whose ports it lacks.
    pub fn new(defects: &[Defect], program: &Program) -> Defects {
        let (mut bound, port) = (Defects::default(), |name: &str, kind| program.flat().port(name, &[kind]).ok());
        for defect in defects {
            match defect {
                Defect::Drops { event, share } => {
                    bound.dropped.extend(port(event, PortKind::EventOutput).map(|event| (event, *share, 0.5)));
                }
                Defect::Sticks { output, value } => {
                    let typed = |output| Some((output, value.converted(program.type_of(output))?));
                    bound.stuck.extend(port(output, PortKind::Output).and_then(typed));
                }
            }
        }
        bound
    }

    /// Whether no defect applies to the program.
    pub fn is_empty(&self) -> bool {
        self.dropped.is_empty() && self.stuck.is_empty()
    }

    pub(crate) fn drops(&mut self, event: Port) -> bool {
        self.dropped.iter_mut().filter(|dropped| dropped.0 == event).any(|(_, share, owed)| {
            let due = *owed + *share;
            *owed = due.fract();
            due >= 1.0
        })
    }
}
