//! The parts of a machine's state that outlast a restart, by name.

use waterbear_model::{BlockId, Body};
use waterbear_st::{Elementary, Value};

use super::Machine;
use super::management::{places, write};
use crate::attachment::{ENTER, Role};

/// What FORTE calls a block's ECC state, which it gives as the state's position in the type's file.
pub const STATE_VARIABLE: &str = "!ECC";

impl Machine {
    /// A block's input, output or internal variable, or its [`STATE_VARIABLE`].
    pub fn named(&self, block: BlockId, name: &str) -> Option<Value> {
        if name == STATE_VARIABLE && !self.program.resting_states(block).is_empty() {
            return Some(Value::scalar(Elementary::Uint, self.state_of(block)));
        }
        let slot = self.program.slot(block, name)?;
        Some(Value::read(&slot.variable.ty, self.image(block), slot.variable.offset))
    }

    /// An output's connections get the value too. Returns whether the block has such a variable or state.
    pub fn set_named(&mut self, id: BlockId, name: &str, value: &Value) -> bool {
        let block = &self.program.blocks[id.index()];
        if name == STATE_VARIABLE {
            let state = self.program.resting_states(id).into_iter().find(|own| own.0 == value.words[0]);
            return state.map(|(state, _)| self.state.memory[block.base as usize] = state).is_some();
        }
        let named = places(block).filter(|own| own.name.eq_ignore_ascii_case(name));
        named.map(|place| write(&mut self.state.memory, block.base, &place, value)).count() > 0
    }

    /// Puts an enforcer into a state that [`Self::attachment_states`] gave, before the machine starts. One that works
    /// out its state from the plant's values is left to do so, because those have started afresh.
    pub fn restore_enforcer(&mut self, name: &str, state: &str) {
        for attached in &self.program.attached {
            let (own, base) = (&attached.attachment, self.program.blocks[attached.block as usize].base);
            if let (Body::Basic(basic), Role::Enforcer) = (&own.ty.body, own.role)
                && own.name == name
                && !own.ty.interface.event_inputs.iter().any(|event| event.name == ENTER)
                && own.resumption.choices.is_empty()
                && let Some(position) = basic.states.iter().position(|own| own.name == state)
            {
                self.state.memory[base as usize] = position as u64;
            }
        }
    }
}
