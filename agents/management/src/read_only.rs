//! Shows a plant's device to engineering tools. Only a plan that the plant has agreed on may change it.

use waterbear_engine::Machine;
use waterbear_model::{BlockId, FlatSystem, PortKind};

use crate::inspection::{Reading, read_named};
use crate::reply::{Reason, Refusal, Reply};
use crate::request::Request;
use crate::server::Device;

/// `snapshot` gives a copy of the device's machine, unless its engine does not answer.
pub struct ReadOnly<F> {
    pub device: String,
    pub snapshot: F,
}

impl<F: FnMut() -> Option<Machine>> ReadOnly<F> {
    fn machine(&mut self) -> Result<Machine, Refusal> {
        (self.snapshot)().ok_or_else(|| Reason::NotReady.because("the engine does not answer"))
    }

    fn blocks(&self, flat: &FlatSystem, resource: &str) -> Result<Vec<BlockId>, Refusal> {
        let position =
            flat.resources.iter().position(|own| own.device == self.device && own.name.eq_ignore_ascii_case(resource));
        let unknown = || Reason::InvalidDestination.because(format!("there is no resource named `{resource}`"));
        let position = position.ok_or_else(unknown)?;
        Ok(flat.ids().filter(|id| flat.block(*id).resource == position && !flat.block(*id).enclosed).collect())
    }
}

fn connections(flat: &FlatSystem, blocks: &[BlockId]) -> Vec<(String, String)> {
    let mut ends = Vec::new();
    for id in blocks {
        let block = flat.block(*id);
        for (output, targets) in flat.ports_of(*id, PortKind::EventOutput).zip(&block.targets) {
            ends.extend(targets.iter().map(|input| (output, *input)));
        }
        for (input, own) in flat.ports_of(*id, PortKind::Input).zip(&block.inputs) {
            ends.extend(own.source.iter().map(|source| (source.output, input)));
        }
    }
    ends.retain(|(from, to)| !flat.block(from.block).enclosed && !flat.block(to.block).enclosed);
    ends.into_iter().map(|(from, to)| (flat.port_name(from), flat.port_name(to))).collect()
}

impl<F: FnMut() -> Option<Machine> + Send> Device for ReadOnly<F> {
    fn execute(&mut self, resource: &str, request: Request) -> Result<Reply, Refusal> {
        if !matches!(request, Request::ListBlocks | Request::ListConnections) {
            return Err(Reason::InvalidOperation.because("this device belongs to a plant, so it is read-only"));
        }
        let machine = self.machine()?;
        let flat = machine.program().flat();
        let named = |id: BlockId| (flat.block(id).name.clone(), flat.block(id).ty.definition.name.clone());
        Ok(match request {
            Request::ListBlocks if resource.is_empty() => {
                let own = flat.resources.iter().filter(|own| own.device == self.device);
                Reply::Blocks(own.map(|own| (own.name.clone(), "EMB_RES".to_owned())).collect())
            }
            Request::ListBlocks => Reply::Blocks(self.blocks(flat, resource)?.into_iter().map(named).collect()),
            _ => Reply::Connections(connections(flat, &self.blocks(flat, resource)?)),
        })
    }

    fn read(&mut self, resource: &str, ports: &[&str]) -> Result<Vec<Result<Reading, Refusal>>, Refusal> {
        let machine = self.machine()?;
        let flat = machine.program().flat();
        self.blocks(flat, resource)?;
        let read = |name: &&str| match flat.port(name, &PortKind::ALL) {
            Ok(port) if flat.device_of(port.block) != self.device => {
                Err(Reason::NoSuchObject.because(format!("{name} is on another device")))
            }
            _ => read_named(&machine, name, false),
        };
        Ok(ports.iter().map(read).collect())
    }
}
