//! Shows a plant's device to engineering tools. Only a plan that the plant has agreed on may change it.

use waterbear_engine::Machine;
use waterbear_model::{BlockId, FlatSystem, PortKind};

use crate::inspection::{Reading, read_named, read_port};
use crate::reply::{Reason, Refusal, Reply};
use crate::request::Request;
use crate::server::Device;

/// Work on a machine between two of its chains.
pub type Look = Box<dyn FnOnce(&Machine) + Send>;

/// A plant's device as engineering tools see it. They can list, read and watch, but change nothing.
pub struct ReadOnly<F> {
    /// The device's name in its plant.
    pub device: String,
    /// Has its argument run on the device's machine and waits for that, unless the engine does not answer.
    pub look: F,
}

impl<F: FnMut(Look)> ReadOnly<F> {
    fn look<T: Send + 'static>(&mut self, job: impl FnOnce(&Machine) -> T + Send + 'static) -> Result<T, Refusal> {
        let (sender, result) = std::sync::mpsc::channel();
        (self.look)(Box::new(move |machine| drop(sender.send(job(machine)))));
        result.try_recv().map_err(|_| Reason::NotReady.because("the engine does not answer"))
    }

    fn blocks(&self, flat: &FlatSystem, resource: &str) -> Result<Vec<BlockId>, Refusal> {
        let position = flat
            .resources
            .iter()
            .position(|candidate| candidate.device == self.device && candidate.name.eq_ignore_ascii_case(resource));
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
        for (input, setting) in flat.ports_of(*id, PortKind::Input).zip(&block.inputs) {
            ends.extend(setting.source.iter().map(|source| (source.output, input)));
        }
    }
    ends.retain(|(from, to)| !flat.block(from.block).enclosed && !flat.block(to.block).enclosed);
    ends.into_iter().map(|(from, to)| (flat.port_name(from), flat.port_name(to))).collect()
}

impl<F: FnMut(Look) + Send> Device for ReadOnly<F> {
    fn execute(&mut self, resource: &str, request: Request) -> Result<Reply, Refusal> {
        if !matches!(request, Request::ListBlocks | Request::ListConnections) {
            return Err(Reason::InvalidOperation.because("this device belongs to a plant, so it is read-only"));
        }
        let program = self.look(|machine| machine.program().clone())?;
        let flat = program.flat();
        let named = |id: BlockId| (flat.block(id).name.clone(), flat.block(id).ty.definition.name.clone());
        Ok(match request {
            Request::ListBlocks if resource.is_empty() => {
                let resources = flat.resources.iter().filter(|resource| resource.device == self.device);
                Reply::Blocks(resources.map(|resource| (resource.name.clone(), "EMB_RES".to_owned())).collect())
            }
            Request::ListBlocks => Reply::Blocks(self.blocks(flat, resource)?.into_iter().map(named).collect()),
            _ => Reply::Connections(connections(flat, &self.blocks(flat, resource)?)),
        })
    }

    fn read(&mut self, resource: &str, ports: &[&str]) -> Result<Vec<Result<Reading, Refusal>>, Refusal> {
        let (device, ports) = (self.device.clone(), ports.iter().map(|port| port.to_string()).collect::<Vec<_>>());
        let (program, readings) = self.look(move |machine| {
            let flat = machine.program().flat();
            let read = |name: &String| match flat.port(name, &PortKind::ALL) {
                Ok(port) if flat.device_of(port.block) != device => {
                    Err(Reason::NoSuchObject.because(format!("{name} is on another device")))
                }
                Ok(port) => Ok(read_port(machine, port, false)),
                Err(_) => read_named(machine, name, false),
            };
            (machine.program().clone(), ports.iter().map(read).collect())
        })?;
        self.blocks(program.flat(), resource).map(|_| readings)
    }
}
