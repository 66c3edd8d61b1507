//! Values of a running machine, as text.

use waterbear_engine::Machine;
use waterbear_model::{Port, PortKind};
use waterbear_st::{Type, Value};

use crate::reply::{Reason, Refusal};

/// What a port or an internal variable shows at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reading {
    /// For an event, how often it has occurred.
    pub(crate) value: String,
    pub(crate) kind: ReadingKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadingKind {
    Data {
        forced: bool,
    },
    /// An event, with the milliseconds since the resource was created.
    Event {
        time: u64,
    },
}

/// Writes a value as a literal. That of a `generic` port also says which type it has.
pub fn literal(value: &Value, generic: bool) -> String {
    match &value.ty {
        Type::Elementary(ty) if generic && (ty.is_whole() || ty.is_real() || ty.is_char()) => {
            format!("{}#{value}", value.ty)
        }
        _ => value.to_string(),
    }
}

/// An output shows the block's own variable, unless what it sends is forced.
pub(crate) fn read_port(machine: &Machine, port: Port, forced: bool) -> Reading {
    if port.kind.is_event() {
        let time = machine.now().microseconds() / 1000;
        return Reading { value: machine.occurrences(port).to_string(), kind: ReadingKind::Event { time } };
    }
    let value = if forced { machine.read(port) } else { machine.variable(port) };
    let generic = matches!(machine.program().flat().data(port).initial.ty, Type::Generic(_));
    Reading { value: literal(&value, generic), kind: ReadingKind::Data { forced } }
}

/// A port or an internal variable, by any unambiguous tail of its name.
pub(crate) fn read_named(machine: &Machine, name: &str, forced: bool) -> Result<Reading, Refusal> {
    let flat = machine.program().flat();
    let unknown = match flat.port(name, &PortKind::ALL) {
        Ok(port) => return Ok(read_port(machine, port, forced)),
        Err(error) => Reason::NoSuchObject.because(error.to_string()),
    };
    let internal = name.rsplit_once('.').and_then(|(block, variable)| {
        machine.named(flat.blocks_named(block).find(|id| flat.block(*id).name.eq_ignore_ascii_case(block))?, variable)
    });
    internal.map(|value| Reading { value: value.to_string(), kind: ReadingKind::Data { forced } }).ok_or(unknown)
}
