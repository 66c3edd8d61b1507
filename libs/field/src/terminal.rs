//! The ports through which a block talks to equipment.

use std::sync::Arc;

use waterbear_model::{BlockId, FlatSystem, Port, PortKind, ResolvedType};
use waterbear_st::{Type, Value};

/// The way in which a block talks to equipment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The block sends messages, as `PUBLISH` does.
    Publish,
    /// The block receives messages, as `SUBSCRIBE` does.
    Subscribe,
    /// The block makes requests and gets their answers, as `CLIENT` does.
    Client,
    /// The block gets requests and answers them, as `SERVER` does.
    Server,
    /// The block is an input pin, such as `IX` or `IW`.
    Input,
    /// The block is an output pin, such as `QX` or `QW`.
    Output,
}

fn plain_name(ty: &ResolvedType) -> String {
    ty.definition.name.rsplit("::").next().unwrap_or_default().to_uppercase()
}

impl Kind {
    /// The kind of one of the standard's types, whether built in or given as an interface. `None` for any other type.
    pub fn of(ty: &ResolvedType) -> Option<Kind> {
        let name = ty.definition.body.is_inert().then(|| plain_name(ty))?;
        Some(match waterbear_engine::communication_family(&name) {
            Some("PUBLISH" | "PUBL") => Kind::Publish,
            Some("SUBSCRIBE" | "SUBL") => Kind::Subscribe,
            Some("CLIENT") => Kind::Client,
            Some(_) => Kind::Server,
            None if ["IX", "IB", "IW", "ID", "IL", "IE"].contains(&&*name) => Kind::Input,
            None if ["QX", "QB", "QW", "QD", "QL"].contains(&&*name) => Kind::Output,
            None => return None,
        })
    }

    /// Whether the block is a pin, which stands for a value that is always there. The other kinds exchange messages.
    pub fn is_pin(self) -> bool {
        matches!(self, Kind::Input | Kind::Output)
    }

    /// Whether data goes only out.
    pub fn is_source(self) -> bool {
        matches!(self, Kind::Publish | Kind::Output)
    }

    /// Whether data comes only in.
    pub fn is_sink(self) -> bool {
        matches!(self, Kind::Subscribe | Kind::Input)
    }
}

/// What a block exchanges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The way in which the block talks to equipment.
    pub kind: Kind,
    /// The types of the values that the block sends.
    pub sent: Vec<Type>,
    /// The types of the values that the block receives.
    pub received: Vec<Type>,
}

/// The ports through which a block talks to equipment. A vendor's type may lack any of the standard's ports.
#[derive(Clone, Debug)]
pub struct Ports {
    /// The way in which the block talks to equipment.
    pub kind: Kind,
    /// The input event `INIT`, which opens or closes the block.
    pub init: Option<Port>,
    /// The input event `REQ` or `RSP`.
    pub request: Option<Port>,
    /// The output event `INITO`, which answers `INIT`.
    pub initialised: Option<Port>,
    /// The answer to a request.
    pub confirmation: Option<Port>,
    /// The event that brings what was received.
    pub indication: Option<Port>,
    /// The input `QI`, which must be true for the block to work.
    pub qi: Option<Port>,
    /// The input `ID` or `PARAMS`.
    pub id: Option<Port>,
    /// The Boolean output `QO`, which says whether all went well.
    pub qo: Option<Port>,
    /// The output `STATUS`, which says how the last operation ended.
    pub status: Option<Port>,
    /// The inputs whose values are sent.
    pub sent: Vec<Port>,
    /// The outputs that take the values which are received.
    pub received: Vec<Port>,
}

impl Ports {
    /// `data` are the ports that are exchanged, if they do not have the standard's names.
    pub(crate) fn of(flat: &FlatSystem, block: BlockId, data: Option<Vec<Port>>) -> Result<Ports, &'static str> {
        let find = |kind, names: &[&str]| names.iter().find_map(|name| flat.own_port(block, name, &[kind]));
        let standard = Kind::of(&flat.block(block).ty);
        let named = |kind, single: &str, prefix: &str| match (&data, standard) {
            (Some(data), _) => data.iter().copied().filter(|port| port.kind == kind).collect(),
            (None, Some(standard)) if !standard.is_pin() => {
                (1..).map_while(|at| find(kind, &[&format!("{prefix}{at}")])).collect()
            }
            (None, _) => Vec::from_iter(find(kind, &[single])),
        };
        let (sent, received): (Vec<Port>, Vec<Port>) =
            (named(PortKind::Input, "OUT", "SD_"), named(PortKind::Output, "IN", "RD_"));
        let kind = match (standard, sent.is_empty(), received.is_empty()) {
            (Some(kind), false, _) if kind.is_sink() => return Err("it sends nothing"),
            (Some(kind), _, false) if kind.is_source() => return Err("it receives nothing"),
            (Some(kind), ..) => kind,
            (None, false, true) => Kind::Output,
            (None, true, false) => Kind::Input,
            (None, true, true) => return Err("it has neither an input OUT nor an output IN"),
            (None, false, false) => return Err("it can stand for inputs or for outputs, not for both"),
        };
        let carrier = |ports: &[Port]| flat.carriers(*ports.first()?).last();
        let request = find(PortKind::EventInput, &["REQ", "RSP"]).or_else(|| carrier(&sent));
        let [cnf, ind] = ["CNF", "IND"].map(|name| find(PortKind::EventOutput, &[name]));
        let (confirmation, indication) = match kind {
            Kind::Input => (cnf, ind.or_else(|| carrier(&received).filter(|event| request.and(cnf) != Some(*event)))),
            Kind::Output => (cnf, None),
            _ => (cnf.or(ind), ind.or(cnf)),
        };
        if kind == Kind::Output && request.is_none() || kind == Kind::Input && cnf.or(indication).is_none() {
            return Err("no event is WITH its data");
        }
        // Tools hide the QI of a local block, which then counts as TRUE.
        let hidden = |qi: &Port| {
            let (ty, input) = (&flat.block(block).ty, &flat.block(block).inputs[qi.index]);
            is_local(ty) && !ty.built_in && input.parameter.is_none() && input.source.is_none()
        };
        Ok(Ports {
            kind,
            init: find(PortKind::EventInput, &["INIT"]),
            request,
            initialised: find(PortKind::EventOutput, &["INITO"]),
            confirmation,
            indication,
            qi: find(PortKind::Input, &["QI"]).filter(|qi| !hidden(qi)),
            id: find(PortKind::Input, &["ID", "PARAMS"]),
            qo: find(PortKind::Output, &["QO"]).filter(|qo| flat.data(*qo).initial.ty == Type::BOOL),
            status: find(PortKind::Output, &["STATUS"]),
            sent,
            received,
        })
    }
}

pub(crate) fn is_local(ty: &ResolvedType) -> bool {
    matches!(waterbear_engine::communication_family(&plain_name(ty)), Some("PUBL" | "SUBL"))
}

/// A block that a device connects to equipment.
#[derive(Clone, Debug)]
pub struct Terminal {
    /// The block's ID in its program.
    pub block: BlockId,
    /// The block's full name.
    pub name: Arc<str>,
    /// The ports through which the block talks to equipment.
    pub ports: Ports,
    /// The types of the values that the block exchanges.
    pub shape: Shape,
    /// The type of the block's `STATUS`, if it has one.
    pub status: Option<Type>,
    /// The manifest's ID, which counts in place of the block's own.
    pub id: Option<String>,
    /// It is a PUBL or a SUBL.
    pub(crate) local: bool,
    /// What the block sends last, when its device stops or is fenced.
    pub safe: Option<Vec<Value>>,
    /// Whether the block sends `INITO` when its link goes and when that comes back.
    pub announces: bool,
}

impl Terminal {
    /// The ID with all its layers, where the block's own input holds `input_id`. A PUBL or a SUBL that has none takes its
    /// instance's name, as in FBDK.
    pub fn full_id(&self, input_id: &str) -> String {
        match self.id.as_deref().unwrap_or(input_id).trim() {
            "" if self.local => format!("loc[{}]", self.name.rsplit('.').next().unwrap_or_default()),
            id if id.contains(']') || id.is_empty() || self.shape.kind.is_pin() && self.id.is_none() => id.to_owned(),
            id if self.local => format!("loc[{id}]"),
            id => format!("fbdk[].ip[{id}]"),
        }
    }
}

/// Whether a block without behaviour has the ports of an input pin or of an output pin, as vendors' types do.
pub fn pin_kind(flat: &FlatSystem, block: BlockId) -> Option<Kind> {
    let ports = flat.block(block).ty.definition.body.is_inert().then(|| Ports::of(flat, block, None).ok())?;
    ports.map(|ports| ports.kind).filter(|kind| kind.is_pin())
}
