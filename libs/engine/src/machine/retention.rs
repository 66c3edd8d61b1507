//! The parts of a machine's state that outlast a restart, by name.

use waterbear_model::{BlockId, Body};
use waterbear_st::{Elementary, Value};

use super::Machine;
use super::management::{places, write};
use crate::attachment::{Attachment, ENTER, Role};
use crate::observer::Observer;
use crate::program::Program;

/// What FORTE calls a block's ECC state, which it gives as the state's position in the type's file.
pub const STATE_VARIABLE: &str = "!ECC";

impl Attachment {
    /// Whether a restart puts the attachment back into the state that it was in. An enforcer that works out its state
    /// from the plant's values is left to do so, because those have started afresh.
    pub fn outlasts_restart(&self) -> bool {
        self.role == Role::Enforcer
            && !self.ty.interface.event_inputs.iter().any(|event| event.name == ENTER)
            && self.resumption.choices.is_empty()
    }

    /// The names of the variables that an enforcer keeps over a restart.
    pub fn retained(&self) -> impl Iterator<Item = &str> {
        let variables = match &self.ty.body {
            Body::Basic(basic) if self.role == Role::Enforcer => &basic.variables[..],
            _ => &[],
        };
        variables.iter().filter(|variable| variable.retained).map(|variable| &*variable.name)
    }
}

impl Program {
    /// Whether all that the attachment at this position hears is on one device.
    pub fn runs_on(&self, position: usize, device: &str) -> bool {
        let attachment = &self.attached[position].attachment;
        let triggers = attachment.wiring.iter().flat_map(|wiring| &wiring.triggers).map(|(event, _)| event);
        attachment
            .events
            .iter()
            .chain(&attachment.data)
            .chain(triggers)
            .all(|port| self.flat().device_of(port.block) == device)
    }
}

impl Machine {
    /// Between two chains, starts one device afresh, or all. It keeps what an agent would keep.
    pub fn restart(&mut self, device: Option<&str>, observer: &mut impl Observer) {
        let (program, restarts) = (self.program.clone(), |name: &str| device.is_none_or(|device| device == name));
        let here = |block: &BlockId| restarts(program.flat().device_of(*block));
        let retained = program.boundary.retained.iter().filter(|(block, _)| here(block));
        let mut values: Vec<_> =
            retained.filter_map(|(block, name)| Some((*block, &**name, self.named(*block, name)?))).collect();
        for block in program.flat().ids().filter(here) {
            if program.is_timer(block) {
                self.activation(&mut ()).set_deadline(block.0, None);
            }
            self.state.memory[program.blocks[block.index()].memory()].copy_from_slice(program.initial_image(block));
        }
        self.list_clocks(false);
        for (position, attached) in program.attached.iter().enumerate() {
            if device.is_none_or(|device| program.runs_on(position, device)) {
                let id = BlockId(attached.block);
                values
                    .extend(attached.attachment.retained().filter_map(|name| Some((id, name, self.named(id, name)?))));
                let kept = program.blocks[id.index()].memory().skip(attached.attachment.outlasts_restart().into());
                kept.for_each(|at| self.state.memory[at] = program.initial[at]);
                self.doubt_clocks(position);
            }
        }
        self.list_clocks(true);
        values.iter().for_each(|(block, name, value)| _ = self.set_named(*block, name, value));
        self.state.transit.forget(&program, restarts);
        device.into_iter().for_each(|device| self.notice_restart(device, observer));
        self.start(device, observer);
    }

    /// A block's input, output or internal variable, or its [`STATE_VARIABLE`].
    pub fn named(&self, block: BlockId, name: &str) -> Option<Value> {
        if name == STATE_VARIABLE && !self.program.resting_states(block).is_empty() {
            return Some(Value::scalar(Elementary::Uint, self.state_of(block)));
        }
        let slot = self.program.slot(block, name)?;
        Some(Value::read(&slot.variable.ty, self.image(block), slot.variable.offset))
    }

    /// Sets a block's variable, or its [`STATE_VARIABLE`], by name. An output's connections get the value too. Returns
    /// whether the block has such a variable or state.
    pub fn set_named(&mut self, id: BlockId, name: &str, value: &Value) -> bool {
        let block = &self.program.blocks[id.index()];
        if name == STATE_VARIABLE {
            let state = self.program.resting_states(id).into_iter().find(|resting| resting.0 == value.words[0]);
            return state.map(|(state, _)| self.state.memory[block.base as usize] = state).is_some();
        }
        let named = places(block).filter(|place| place.name.eq_ignore_ascii_case(name));
        named.map(|place| write(&mut self.state.memory, block.base, &place, value)).count() > 0
    }

    /// Puts an enforcer into a state that [`Self::attachment_states`] gave, before the machine starts, if it
    /// [outlasts a restart](Attachment::outlasts_restart).
    pub fn restore_enforcer(&mut self, name: &str, state: &str) {
        for attached in &self.program.attached {
            let (attachment, base) = (&attached.attachment, self.program.blocks[attached.block as usize].base);
            if let Body::Basic(basic) = &attachment.ty.body
                && attachment.name == name
                && attachment.outlasts_restart()
                && let Some(position) = basic.states.iter().position(|declared| declared.name == state)
            {
                self.state.memory[base as usize] = position as u64;
            }
        }
    }
}
