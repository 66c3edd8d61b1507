//! A device's field I/O, as its engine's thread drives it.

use std::sync::Arc;

use waterbear_drivers::{Drivers, Field};
use waterbear_engine::Sent;
use waterbear_model::BlockId;
use waterbear_plant::Plant;
use waterbear_platform::{is_simulated, with_simulator};
use waterbear_proto::FieldLink;

use crate::admission::Version;
use crate::veto::Veto;

pub(crate) struct Equipment {
    pub(crate) field: Field,
    /// The plant whose terminals the field has.
    followed: Option<Arc<Plant>>,
    /// In a simulation, whatever the plant.
    offline: bool,
    fenced: bool,
}

fn is_here(version: &Version, block: BlockId) -> bool {
    version.plant.flat().device_of(block) == version.device
}

/// Starts the drivers' threads if a version has a use for them. Not for the engine's thread.
pub(crate) fn prepare(drivers: &Drivers, version: &Version) -> Result<(), Veto> {
    let wanted = version.plant.terminals.all.iter().any(|terminal| is_here(version, terminal.block));
    if wanted && !version.plant.is_modelled() && !is_simulated() {
        drivers.start().map_err(Veto::NoDrivers)?;
    }
    Ok(())
}

impl Equipment {
    pub(crate) fn new(drivers: Drivers, version: &Version) -> Equipment {
        let field = Field::new(drivers, &version.device);
        let mut equipment = Equipment { field, followed: None, offline: is_simulated(), fenced: false };
        equipment.follow(version);
        equipment
    }

    /// A change of contracts leaves everything as it is.
    pub(crate) fn follow(&mut self, version: &Version) {
        let plant = &version.plant;
        if self.followed.replace(plant.clone()).is_none_or(|old| !Arc::ptr_eq(&old, plant)) {
            let terminals = plant.terminals.all.iter().filter(|terminal| is_here(version, terminal.block));
            // A block that stays in the plant and has a device to run on is that one's business now.
            let moved = |name: &str| {
                let mut blocks = plant.flat().blocks_named(name).filter(|id| plant.terminals.of(*id).is_some());
                blocks.any(|id| !plant.is_absent(plant.flat().device_of(id)))
            };
            self.field.follow(terminals, moved, self.offline || plant.is_modelled());
        }
    }

    pub(crate) fn request(&mut self, event: &Sent) {
        if self.offline {
            with_simulator(|simulator| simulator.request(&event.name(), &event.words()));
        }
        self.field.request(event);
    }

    /// Whether the equipment has taken an output pin's latest value.
    pub(crate) fn is_written(&self, pin: BlockId) -> bool {
        with_simulator(|simulator| simulator.is_written()).unwrap_or_else(|| self.field.is_written(pin))
    }

    /// Outputs get their safe values when the device stops running.
    pub(crate) fn attend(&mut self, runs: bool) {
        if !std::mem::replace(&mut self.fenced, !runs) && !runs {
            self.field.fence();
        }
    }

    pub(crate) fn links(&self) -> Vec<FieldLink> {
        let links = self.field.links().into_iter();
        links
            .map(|(peer, link)| FieldLink { peer, blocks: link.blocks, trouble: link.trouble.unwrap_or_default() })
            .collect()
    }
}
