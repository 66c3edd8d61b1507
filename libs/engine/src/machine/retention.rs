//! The parts of a machine's state that outlast a restart, by name.

use waterbear_model::{BlockId, Body};
use waterbear_st::{Type, Value};

use super::Machine;
use super::management::{places, write};
use crate::attachment::{ENTER, Role};
use crate::program::Program;

impl Program {
    /// The type of a block's input, output or internal variable.
    pub fn variable_type(&self, block: BlockId, name: &str) -> Option<&Type> {
        let mut variables = self.blocks[block.index()].code.variables();
        variables.find(|own| own.name.eq_ignore_ascii_case(name)).map(|own| &own.ty)
    }
}

impl Machine {
    /// A block's input, output or internal variable.
    pub fn named(&self, block: BlockId, name: &str) -> Option<Value> {
        let block = &self.program.blocks[block.index()];
        let variable = block.code.variables().find(|own| own.name.eq_ignore_ascii_case(name))?;
        Some(Value::read(&variable.ty, &self.state.memory, block.base + variable.offset))
    }

    /// An output's connections get the value too.
    pub fn set_named(&mut self, block: BlockId, name: &str, value: &Value) {
        let block = &self.program.blocks[block.index()];
        for place in places(block).filter(|own| own.name.eq_ignore_ascii_case(name)) {
            write(&mut self.state.memory, block.base, &place, value);
        }
    }

    /// Puts an enforcer into a state that [`Self::attachment_states`] gave, before the machine starts. One that works
    /// out its state from the plant's values is left to do so, because those have started afresh.
    pub fn restore_enforcer(&mut self, name: &str, state: &str) {
        for attached in &self.program.attached {
            let (own, base) = (&attached.attachment, self.program.blocks[attached.block as usize].base);
            if let (Body::Basic(basic), Role::Enforcer) = (&own.ty.body, own.role)
                && own.name == name
                && !own.ty.interface.event_inputs.iter().any(|event| event.name == ENTER)
                && let Some(position) = basic.states.iter().position(|own| own.name == state)
            {
                self.state.memory[base as usize] = position as u64;
            }
        }
    }
}
