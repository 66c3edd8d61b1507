//! The non-deterministic twin of a supervised block: it can send each event that a goal hears, with any values.

use std::collections::BTreeSet;

use waterbear_enforce::{Goal, Namer, identifier};
use waterbear_engine::{Program, Stimulus};
use waterbear_explore::{Constants, Step};
use waterbear_model::{BlockId, BlockType, Port};
use waterbear_st::{Type, Value};

/// The most combinations of values that a goal's twins may have.
const MAX_COMBINATIONS: usize = 4096;

/// The non-deterministic twin of a supervised block. It can send each event that a goal hears, with any of its sample
/// values.
pub struct Twin {
    /// The block that the twin stands in for.
    pub block: BlockId,
    /// Each supervised output, with the values that it takes.
    pub(super) domains: Vec<(Port, Vec<Value>)>,
    /// Each sends one event.
    moves: Vec<Stimulus>,
}

/// Every way to give each of these ports one of its values.
pub(super) fn combinations<'a>(domains: impl Iterator<Item = &'a (Port, Vec<Value>)>) -> Vec<Vec<(Port, Value)>> {
    domains.fold(vec![Vec::new()], |heads, (port, values)| {
        heads
            .iter()
            .flat_map(|head| values.iter().map(|value| [&head[..], &[(*port, value.clone())]].concat()))
            .collect()
    })
}

impl Twin {
    /// One for each block that the goal hears from. `monitors` are the goal's, in `program`.
    pub(super) fn all(goal: &Goal, program: &Program, monitors: &[String]) -> Result<Vec<Twin>, String> {
        let (flat, constants) = (program.flat(), Constants::attached(program, |name| monitors.contains(name)));
        let domain = |port: Port| {
            let refusal =
                || format!("no twin can be made for {}, which is {}", flat.port_name(port), program.type_of(port));
            Ok((port, constants.domain(program.type_of(port)).ok_or_else(refusal)?))
        };
        let domains = goal.ports().into_iter().map(domain).collect::<Result<Vec<_>, String>>()?;
        if domains.iter().fold(1usize, |count, domain| count.saturating_mul(domain.1.len())) > MAX_COMBINATIONS {
            return Err(format!("its twins would have more than {MAX_COMBINATIONS} combinations of values"));
        }
        let twin = |events: &[Port]| {
            let moves = events.iter().flat_map(|event| {
                let sent = combinations(domains.iter().filter(|domain| flat.with(*event).any(|port| port == domain.0)));
                sent.into_iter().map(|values| Stimulus { events: vec![*event], values })
            });
            let (block, moves) = (events[0].block, moves.collect());
            Twin { block, domains: domains.iter().filter(|domain| domain.0.block == block).cloned().collect(), moves }
        };
        Ok(goal.events(flat).chunk_by(|a, b| a.block == b.block).map(twin).collect())
    }

    /// Whether the twin sends every value that the real block could.
    pub fn is_exhaustive(&self) -> bool {
        self.domains.iter().all(|(_, values)| matches!(values[0].ty, Type::Enum(_) | Type::BOOL))
    }

    pub(super) fn steps<'a>(&'a self, program: &'a Program) -> impl Iterator<Item = Step> + 'a {
        self.moves.iter().map(|stimulus| Step::sending(program.flat(), stimulus.clone()))
    }

    /// The twin as a basic block. Each move has an input event `NDT_n`, which is left for the environment to send.
    pub fn block_type(&self, program: &Program) -> Option<BlockType> {
        let (flat, mut namer) = (program.flat(), Namer::default());
        let triggers: Vec<String> = (1..=self.moves.len()).map(|number| namer.name(&format!("NDT_{number}"))).collect();
        let ports: BTreeSet<Port> = self
            .moves
            .iter()
            .map(|stimulus| stimulus.events[0])
            .chain(self.domains.iter().map(|domain| domain.0))
            .collect();
        let own_name = |port: &Port| flat.block(port.block).ty.signature.name(port.kind, port.index);
        let names: std::collections::BTreeMap<Port, String> =
            ports.iter().map(|port| (*port, namer.name(own_name(port)))).collect();
        let event = |port: &Port| {
            let with: Vec<&str> = flat.with(*port).filter_map(|carried| Some(&**names.get(&carried)?)).collect();
            format!("{}({})", names[port], with.join(" "))
        };
        let events: Vec<String> = ports.iter().filter(|port| port.kind.is_event()).map(event).collect();
        let data: Vec<String> =
            self.domains.iter().map(|(port, _)| format!("{}: {}", names[port], program.type_of(*port))).collect();
        let mut text = format!("in {}\nout {}; {}\n", triggers.join(", "), events.join(", "), data.join(", "));
        for (trigger, Stimulus { events, values }) in triggers.iter().zip(&self.moves) {
            let code: String = values.iter().map(|(port, value)| format!("{} := {value}; ", names[port])).collect();
            text += &format!("on {trigger} => {} |{code}\n", names[&events[0]]);
        }
        BlockType::from_notation(&format!("{}_Twin", identifier(&flat.block(self.block).name)), &text)
    }
}
