//! Paced enforcers, which read the plant's variables directly and decide again whenever a chain has ended.

use std::sync::Arc;

use waterbear_model::{BlockId, Body, PortKind};
use waterbear_st::{Elementary, Type};

use crate::attachment::{Attachment, HELD, Role};
use crate::compile::BlockCode;
use crate::program::Program;

/// The internal variable by which a paced enforcer knows that a command has gone out in the present chain.
pub const HAS_PASSED: &str = "HasPassed";
/// What follows a variable's name in that of the constant which says what the variable is a copy of.
pub const PROBE_SOURCE: &str = "_Source";
/// What follows a block's name, for its ECC state.
const STATE: &str = "ECC";

/// One word of a block that an enforcer reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    /// The block that has the word.
    pub block: BlockId,
    /// The word's place in the block. The ECC state is at 0.
    pub offset: u32,
    /// The word's type. An ECC state is a `UINT`.
    pub ty: Type,
}

#[derive(Debug)]
pub(crate) struct Pace {
    /// Each probe, with the offset of the enforcer's variable that gets its value.
    pub(crate) probes: Vec<(Probe, u32)>,
    /// The offsets of [`HAS_PASSED`] and [`HELD`].
    pub(crate) has_passed: u32,
    pub(crate) held: u32,
}

impl Program {
    /// The Boolean, number or enumeration that `Block.NAME` means, or the block's state for `Block.ECC`. An output that is
    /// sent stands for the value that its receivers last got.
    pub fn probe(&self, name: &str) -> Option<Probe> {
        let flat = self.flat();
        let port = flat.port(name, &[PortKind::Output]).or_else(|_| flat.port(name, &[PortKind::Input]));
        let probe = if let Ok(port) = port {
            let is_sent = flat.carriers(port).next().is_some();
            let address = if is_sent { self.address(port) } else { self.variable_address(port) };
            Probe { block: port.block, offset: address - self.base(port.block), ty: self.type_of(port).clone() }
        } else {
            let (owner, variable) = name.rsplit_once('.')?;
            let [block] = Vec::from_iter(flat.blocks_named(owner))[..] else { return None };
            match self.slot(block, variable) {
                Some(slot) => Probe { block, offset: slot.variable.offset, ty: slot.variable.ty.clone() },
                None if variable.eq_ignore_ascii_case(STATE) && self.chart(block).is_some() => {
                    Probe { block, offset: 0, ty: Type::Elementary(Elementary::Uint) }
                }
                None => return None,
            }
        };
        probe.ty.is_scalar().then_some(probe)
    }

    /// Whether the attachment at this position is a paced enforcer.
    pub fn is_paced(&self, position: usize) -> bool {
        self.attached[position].pace.is_some()
    }

    /// What the attachment at this position reads directly, each with the offset of its own variable that gets the value.
    pub fn probes(&self, position: usize) -> &[(Probe, u32)] {
        self.attached[position].pace.as_ref().map_or(&[], |pace| &pace.probes)
    }

    /// How an enforcer is paced, if it is. The error is a name that it reads and the system does not have.
    pub(crate) fn pace(&self, attachment: &Attachment, code: &BlockCode) -> Result<Option<Arc<Pace>>, String> {
        let variable = |name: &str| code.internals.iter().find(|variable| variable.name == name);
        let (Role::Enforcer, Body::Basic(basic), Some(has_passed), Some(held)) =
            (attachment.role, &attachment.ty.body, variable(HAS_PASSED), variable(HELD))
        else {
            return Ok(None);
        };
        let mut probes = Vec::new();
        for constant in &basic.constants {
            if let Some(copy) = constant.name.strip_suffix(PROBE_SOURCE).and_then(variable) {
                let source = constant.initial.as_deref().unwrap_or_default().trim_matches('\'');
                let probe = self.probe(source).filter(|probe| probe.ty == copy.ty);
                probes.push((probe.ok_or_else(|| source.to_owned())?, copy.offset));
            }
        }
        Ok(Some(Arc::new(Pace { probes, has_passed: has_passed.offset, held: held.offset })))
    }
}
