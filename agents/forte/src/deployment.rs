//! A version as it stands on the device: the name of each block there, and requests in the project's terms.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use waterbear_controller::Version;
use waterbear_engine::{STATE_VARIABLE, Slot};
use waterbear_management::{literal, read_literal};
use waterbear_model::{BlockId, FlatSystem, Location, Port, PortKind};
use waterbear_plant::Connection;
use waterbear_st::{Elementary, Type, Value};

use crate::client::{Answer, Client, Failure, UNKNOWN_TYPE};
use crate::{spelling, standard};

/// The block that each of FORTE's resources has from the beginning.
const START: &str = "START";
/// A block that replaces one of its own name is made beside it, with this and the generation after its name.
const SUFFIX: &str = "__";

#[derive(Clone)]
pub(crate) struct Deployment {
    pub(crate) version: Arc<Version>,
    /// The generation in the name of each block that has one.
    pub(crate) generations: HashMap<BlockId, u64>,
}

impl Deployment {
    pub(crate) fn flat(&self) -> &FlatSystem {
        self.version.plant.flat()
    }

    /// The device's blocks that no composite encloses.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = BlockId> {
        let flat = self.flat();
        flat.ids().filter(|id| !flat.block(*id).enclosed && flat.device_of(*id) == self.version.device)
    }

    pub(crate) fn resources(&self) -> BTreeSet<&str> {
        self.blocks().map(|block| self.resource(block)).collect()
    }

    pub(crate) fn resource(&self, block: BlockId) -> &str {
        &self.flat().resources[self.flat().block(block).resource].name
    }

    fn plain_name(&self, block: BlockId) -> &str {
        let name = &self.flat().block(block).name;
        name.strip_prefix(&format!("{}.{}.", self.version.device, self.resource(block))).unwrap_or(name)
    }

    pub(crate) fn is_built_in(&self, block: BlockId) -> bool {
        self.plain_name(block) == START
    }

    pub(crate) fn name(&self, block: BlockId) -> String {
        let suffix = self.generations.get(&block).map(|generation| format!("{SUFFIX}{generation}"));
        format!("{}{}", self.plain_name(block), suffix.unwrap_or_default())
    }

    pub(crate) fn port(&self, port: Port) -> String {
        format!("{}.{}", self.name(port.block), self.flat().block(port.block).ty.signature.name(port.kind, port.index))
    }

    /// Finds each block on the device, under the latest name that is not from a later generation than the version's.
    /// Returns one that is missing.
    pub(crate) fn survey(&mut self, client: &mut Client) -> Answer<Option<String>> {
        let mut found: HashMap<(String, String), Option<u64>> = HashMap::new();
        for resource in self.resources() {
            for name in client.list(resource)? {
                let numbered = name.rsplit_once(SUFFIX).and_then(|(plain, number)| Some((plain, number.parse().ok()?)));
                if let Some((plain, generation)) = numbered.filter(|parts| parts.1 <= self.version.record.generation) {
                    let latest = found.entry((resource.to_owned(), plain.to_owned())).or_default();
                    *latest = Some(generation).max(*latest);
                }
                found.entry((resource.to_owned(), name)).or_default();
            }
        }
        let lookup = |block| (block, found.get(&(self.resource(block).to_owned(), self.plain_name(block).to_owned())));
        let blocks: Vec<_> = self.blocks().filter(|block| !self.is_built_in(*block)).map(lookup).collect();
        self.generations = blocks.iter().filter_map(|(block, generation)| Some((*block, (*(*generation)?)?))).collect();
        Ok(blocks.iter().find(|entry| entry.1.is_none()).map(|entry| self.flat().block(entry.0).name.clone()))
    }

    pub(crate) fn create_resource(&self, client: &mut Client, name: &str) -> Answer {
        let mut resources = self.flat().resources.iter();
        let position = resources.position(|resource| resource.device == self.version.device && resource.name == name);
        client.create("", name, &spelling::of_resource(position.map_or("", |at| self.flat().resource_type(at))))
    }

    /// Puts the whole version on a device that has none of its resources, and starts it. A failure leaves nothing
    /// there.
    pub(crate) fn deploy(&mut self, client: &mut Client) -> Answer {
        self.generations.clear();
        let connections = self.blocks().flat_map(|block| Connection::all_of(self.flat(), block));
        let deployed = (self.resources().into_iter().try_for_each(|name| self.create_resource(client, name)))
            .and_then(|()| self.blocks().try_for_each(|block| self.create(client, block)))
            .and_then(|()| {
                connections
                    .filter(|connection| !connection.is_inner(self.flat()))
                    .try_for_each(|connection| self.connection(client, "CREATE", connection))
            })
            .and_then(|()| self.resources().into_iter().try_for_each(|name| client.start_resource(name)));
        for resource in self.resources().into_iter().filter(|_| deployed.is_err()) {
            ["KILL", "DELETE"].into_iter().for_each(|action| _ = client.block("", action, resource, ""));
        }
        deployed
    }

    /// With its parameters. If one of those is refused, the block is deleted again.
    pub(crate) fn create(&self, client: &mut Client, block: BlockId) -> Answer {
        let (instance, program) = (self.flat().block(block), &self.version.plant.program);
        if self.is_built_in(block) {
            return Ok(());
        }
        client
            .create(self.resource(block), &self.name(block), &spelling::of_block(&self.version.plant, block))
            .map_err(|failure| match failure {
                Failure::Refused(reason) if reason == UNKNOWN_TYPE => Failure::Other(format!(
                    "the device has no type {}, which {} needs",
                    instance.ty.definition.name, instance.name
                )),
                failure => failure,
            })?;
        let mut parameters = program.slots(block).zip(&instance.inputs).filter(|(_, input)| input.parameter.is_some());
        let written = parameters
            .try_for_each(|(slot, _)| self.write(client, block, slot, slot.read(program.initial_image(block))));
        written.inspect_err(|_| _ = self.command(client, "DELETE", block))
    }

    pub(crate) fn command(&self, client: &mut Client, action: &str, block: BlockId) -> Answer {
        if self.is_built_in(block) { Ok(()) } else { client.block(self.resource(block), action, &self.name(block), "") }
    }

    pub(crate) fn connection(&self, client: &mut Client, action: &str, Connection { from, to }: Connection) -> Answer {
        client.connection(self.resource(from.block), action, &self.port(from), &self.port(to))
    }

    pub(crate) fn write(&self, client: &mut Client, block: BlockId, slot: Slot, words: &[u64]) -> Answer {
        let value = literal(&Value { ty: slot.variable.ty.clone(), words: words.to_vec() }, slot.variable.generic);
        let (resource, port) = (self.resource(block), format!("{}.{}", self.name(block), slot.variable.name));
        if slot.kind == Some(PortKind::Output) {
            client.write_output(resource, &port, &value)
        } else {
            client.write(resource, &port, &value)
        }
    }

    /// Writes what differs between two images of a block.
    pub(crate) fn write_image(
        &self,
        client: &mut Client,
        block: BlockId,
        present: Option<&[u64]>,
        image: &[u64],
    ) -> Answer {
        let (program, standard) = (&self.version.plant.program, standard::states(&self.flat().block(block).ty));
        let unless = |reason: &str, answer: Answer| match answer {
            Err(Failure::Refused(refusal)) if refusal == reason && !standard.is_empty() => Ok(()),
            answer => answer,
        };
        for slot in
            self.slots(block).filter(|slot| present.is_none_or(|present| slot.read(present) != slot.read(image)))
        {
            let written = self.write(client, block, slot, slot.read(image));
            if slot.kind.is_none() { unless("NO_SUCH_OBJECT", written) } else { written }?;
        }
        let state = |image: &[u64]| {
            let is_true = |flag: &&(&str, u64)| program.slot(block, flag.0).is_some_and(|slot| slot.read(image) == [1]);
            standard.iter().find(is_true).map_or(image[0], |flag| flag.1)
        };
        if (program.resting_states(block).len() > 1 || !standard.is_empty()) && present.map(state) != Some(state(image))
        {
            // Waterbear's own device has no such state, and needs none.
            let port = format!("{}.{STATE_VARIABLE}", self.name(block));
            unless("BAD_PARAMS", client.write(self.resource(block), &port, &state(image).to_string()))?;
        }
        Ok(())
    }

    /// Those that the management protocol reaches: not the inner ends of a composite's ports, nor an adapter's ports.
    pub(crate) fn slots(&self, block: BlockId) -> impl Iterator<Item = Slot<'_>> {
        let inputs = &self.flat().block(block).ty.signature.inputs;
        let slots = self.version.plant.program.slots(block).enumerate();
        slots
            .filter(|(at, slot)| !inputs.get(*at).is_some_and(|port| port.inner) && !slot.variable.name.contains('.'))
            .map(|numbered| numbered.1)
    }

    pub(crate) fn read(&self, client: &mut Client, block: BlockId, variable: &str, ty: &Type) -> Answer<Value> {
        let name = format!("{}.{variable}", self.name(block));
        let (text, scope) = (
            client.read(self.resource(block), &name, matches!(ty, Type::String { .. }))?,
            self.version.plant.library().scope(""),
        );
        let value = read_literal(&text, |spelling| scope.literal(&Location::default().source(spelling), ty).ok());
        value.ok_or_else(|| Failure::Other(format!("FORTE gives {name} as `{text}`, which is no {ty}")))
    }

    pub(crate) fn read_state(&self, client: &mut Client, block: BlockId) -> Answer<Value> {
        self.read(client, block, STATE_VARIABLE, &Type::Elementary(Elementary::Uint))
    }
}
