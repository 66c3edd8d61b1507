//! Enforcers and monitors: basic blocks that run at the moment an event is sent and take no turn in the queue.

use std::sync::Arc;

use waterbear_model::{BlockType, Code, Diagnostic, Diagnostics, Library, Port, PortKind};
use waterbear_st::Type;

use crate::compile::BlockCode;
use crate::program::{Move, Program};

/// The variable in which an enforcer counts its buffered events. While it is 0, entering a waiting state does nothing.
pub const BUFFER_COUNT: &str = "BufferCount";
/// The input event that an enforcer gets, if it has one, when it is put in place.
pub const ENTER: &str = "ENTER";
/// The input event that an enforcer gets, if it has one, before it is taken out.
pub const LEAVE: &str = "LEAVE";
/// The internal variable that an enforcer sets when it has no room for an event.
pub const BUFFER_FULL: &str = "BufferFull";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Its n-th input and output event stand for the n-th of `events`, and its n-th input and output for the n-th of
    /// `data`.
    Enforcer,
    /// Its inputs follow what `data` sends. Its first input event comes with each change; its first output event means
    /// "violated" and its second "restored".
    Monitor,
}

#[derive(Clone, Debug)]
pub struct Attachment {
    pub name: String,
    pub role: Role,
    pub ty: Arc<BlockType>,
    pub events: Vec<Port>,
    pub data: Vec<Port>,
}

#[derive(Clone, Debug)]
pub(crate) struct Attached {
    pub(crate) attachment: Attachment,
    /// Its position in [`Program::blocks`].
    pub(crate) block: u32,
    /// Moves from the sent values of all its data to its inputs.
    pub(crate) samples: Vec<Move>,
    pub(crate) events: Vec<Tap>,
}

/// An enforcer's ports for one event.
#[derive(Clone, Debug)]
pub(crate) struct Tap {
    /// The event's position in [`Program::outputs`].
    pub(crate) output: u32,
    /// For each value that the event is WITH: the addresses of the enforcer's input and output, and its size.
    pub(crate) data: Vec<(usize, usize, usize)>,
}

impl Program {
    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.attached.iter().map(|attached| &attached.attachment)
    }

    /// Adds an enforcer after those already there, or a monitor. A monitor sees what has passed every enforcer.
    pub fn attach(&mut self, attachment: Attachment, library: &Library) -> Result<(), Diagnostics> {
        let ty = Arc::new(library.resolve(attachment.ty.clone()));
        ty.diagnostics.or(())?;
        let types = |kind| ty.signature.data(kind).iter().map(|port| port.initial.ty.clone()).collect::<Vec<Type>>();
        let (inputs, outputs) = (types(PortKind::Input), types(PortKind::Output));
        let code = Arc::new(BlockCode::new(library, &ty, &inputs, &outputs));
        code.diagnostics.or(())?;
        let fits = |types: &[Type]| types.iter().eq(attachment.data.iter().map(|port| self.type_of(*port)));
        let misfit = || {
            Diagnostic::new(
                Code::Integration,
                &attachment.ty.at,
                format!("the ports of {} do not match the system's", attachment.name),
            )
        };
        if !fits(&inputs) || (attachment.role == Role::Enforcer && !fits(&outputs)) {
            return Err(misfit().into());
        }
        let (position, block, base) = (self.attached.len() as u32, self.blocks.len() as u32, self.initial.len() as u32);
        let sample = |(port, input): (&Port, &waterbear_st::Variable)| {
            Move::plain(self.address(*port), base + input.offset, input.ty.words())
        };
        let samples = attachment.data.iter().zip(&code.inputs).map(sample).collect();
        let tap = |event: &Port| {
            let slot = |port| {
                let at = attachment.data.iter().position(|own| *own == port)?;
                let (input, output) = (&code.inputs[at], &code.outputs[at]);
                Some(((base + input.offset) as usize, (base + output.offset) as usize, input.ty.words() as usize))
            };
            Some(Tap {
                output: self.event_index(*event),
                data: self.flat().with(*event).map(slot).collect::<Option<_>>()?,
            })
        };
        let events: Vec<Tap> = attachment.events.iter().map(tap).collect::<Option<_>>().ok_or_else(misfit)?;
        for (at, tap) in (0..).zip(&events) {
            self.outputs[tap.output as usize].attached.get_or_insert_default().enforcers.push((position, at));
        }
        if attachment.role == Role::Monitor {
            let carriers: Vec<Port> = attachment.data.iter().flat_map(|port| self.flat().carriers(*port)).collect();
            for event in carriers {
                let output = self.event_index(event) as usize;
                let monitors = &mut self.outputs[output].attached.get_or_insert_default().monitors;
                if monitors.last() != Some(&position) {
                    monitors.push(position);
                }
            }
        }
        self.add_block(code);
        self.native = None;
        self.attached.push(Attached { attachment, block, samples, events });
        Ok(())
    }
}
