//! The ports through which a block talks to equipment.

use std::sync::Arc;

use waterbear_model::{BlockId, FlatSystem, Port, PortKind, ResolvedType};
use waterbear_st::{Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Publish,
    Subscribe,
    Client,
    Server,
    /// IX, IW and the like.
    Input,
    /// QX, QW and the like.
    Output,
}

fn plain_name(ty: &ResolvedType) -> String {
    ty.definition.name.rsplit("::").next().unwrap_or_default().to_uppercase()
}

impl Kind {
    /// For the standard's types, whether built in or given as an interface.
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

    /// A pin stands for a value that is always there. The other kinds exchange messages.
    pub fn is_pin(self) -> bool {
        matches!(self, Kind::Input | Kind::Output)
    }

    /// Whether data goes only out, or only in.
    pub fn is_source(self) -> bool {
        matches!(self, Kind::Publish | Kind::Output)
    }

    pub fn is_sink(self) -> bool {
        matches!(self, Kind::Subscribe | Kind::Input)
    }
}

/// What a block exchanges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub kind: Kind,
    pub sent: Vec<Type>,
    pub received: Vec<Type>,
}

/// A vendor's type may lack any of the standard's ports.
#[derive(Clone, Debug)]
pub struct Ports {
    pub kind: Kind,
    pub init: Option<Port>,
    /// REQ or RSP.
    pub request: Option<Port>,
    pub initialised: Option<Port>,
    /// The answer to a request.
    pub confirmation: Option<Port>,
    /// The event that brings what was received.
    pub indication: Option<Port>,
    pub qi: Option<Port>,
    /// ID or PARAMS.
    pub id: Option<Port>,
    pub qo: Option<Port>,
    pub status: Option<Port>,
    pub sent: Vec<Port>,
    pub received: Vec<Port>,
}

impl Ports {
    /// `data` are the ports that are exchanged, if they do not have the standard's names.
    pub(crate) fn of(flat: &FlatSystem, block: BlockId, data: Option<Vec<Port>>) -> Result<Ports, &'static str> {
        let find = |kind, names: &[&str]| names.iter().find_map(|name| flat.own_port(block, name, &[kind]));
        let standard = Kind::of(&flat.block(block).ty);
        let named = |kind, single: &str, prefix: &str| match (&data, standard) {
            (Some(data), _) => data.iter().copied().filter(|port| port.kind == kind).collect(),
            (None, Some(own)) if !own.is_pin() => {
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
            Kind::Input => (cnf, ind.or_else(|| carrier(&received).filter(|own| request.and(cnf) != Some(*own)))),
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
    pub block: BlockId,
    pub name: Arc<str>,
    pub ports: Ports,
    pub shape: Shape,
    /// The type of its STATUS.
    pub status: Option<Type>,
    /// The manifest's ID, which counts in place of the block's own.
    pub id: Option<String>,
    /// It is a PUBL or a SUBL.
    pub(crate) local: bool,
    /// What it sends last, when its device stops or is fenced.
    pub safe: Option<Vec<Value>>,
    /// Whether it sends INITO when its link goes and when that comes back.
    pub announces: bool,
}

impl Terminal {
    /// The ID with all its layers, where the block's own input holds `own`.
    pub fn full_id(&self, own: &str) -> String {
        match self.id.as_deref().unwrap_or(own).trim() {
            id if id.contains(']') || id.is_empty() || self.shape.kind.is_pin() && self.id.is_none() => id.to_owned(),
            id if self.local => format!("loc[{id}]"),
            id => format!("fbdk[].ip[{id}]"),
        }
    }
}
