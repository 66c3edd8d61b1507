//! Plants and devices whose blocks another runtime runs, so that Waterbear only looks at them.

use std::collections::BTreeMap;

use waterbear_enforce::Goal;
use waterbear_engine::Time;
use waterbear_model::{BlockId, Diagnostic, Files, Manifest, Port};

use crate::plant::Plant;
use crate::settings::time_setting;

/// A stored project with a file of this name is only observed. No user's folder has it.
const MARK: &str = "observed";
const MILLISECOND: u64 = 1_000_000;
const DEFAULT_PERIOD: Time = Time(20 * MILLISECOND);
const MAX_PERIOD: Time = Time(60_000 * MILLISECOND);

/// Whether a project with these files is marked as only observed.
pub fn is_observed(contents: &BTreeMap<String, Vec<u8>>) -> bool {
    contents.contains_key(MARK)
}

/// Marks a project's files, so that no agent runs its blocks. Their types then need only interfaces.
pub fn mark_observed(contents: &mut BTreeMap<String, Vec<u8>>) {
    contents.insert(MARK.to_owned(), Vec::new());
}

/// The same project, only to be observed.
pub fn observed(mut files: Files) -> Files {
    mark_observed(&mut files.contents);
    files
}

pub(crate) fn sampling_period(manifest: &Manifest) -> Result<Time, Diagnostic> {
    let setting = manifest.observation.period.as_ref();
    setting.map_or(Ok(DEFAULT_PERIOD), |period| time_setting(manifest, period, Time(MILLISECOND), Some(MAX_PERIOD)))
}

impl Plant {
    /// Whether no agent runs any of the plant's blocks, or changes any of its devices.
    pub fn is_observed(&self) -> bool {
        is_observed(&self.project.files.contents)
    }

    /// Whether a device's blocks run elsewhere than in its agent, which therefore knows their values only from samples.
    pub fn is_sampled(&self, device: &str) -> bool {
        self.is_observed() || self.is_forte(device)
    }

    /// Whether the goal of this name is only observed, so that no fix for it is ever applied.
    pub fn only_observes(&self, name: &str) -> bool {
        let is_sampled = |goal: &Goal| goal.devices(self.flat()).iter().any(|device| self.is_sampled(device));
        let has_forte = || self.flat().resources.iter().any(|resource| self.is_forte(&resource.device));
        self.is_observed() || has_forte() && self.policy.goals.iter().any(|goal| goal.name == name && is_sampled(goal))
    }

    /// The time between two samples of a device.
    pub fn sampling_period(&self) -> Time {
        sampling_period(&self.manifest).unwrap_or(DEFAULT_PERIOD)
    }

    /// Whether a block is there only to have named signals.
    pub fn is_signal_block(&self, block: BlockId) -> bool {
        self.signals.iter().any(|signal| signal.is_named && signal.port.block == block)
    }

    /// The event that stands for a port's change, if the port is a named signal.
    pub fn change_of(&self, port: Port) -> Option<Port> {
        self.flat().carriers(port).next().filter(|_| self.is_signal_block(port.block))
    }

    /// The name of an event that is held: that of its signal, if it stands for one's change.
    pub fn name_of_command(&self, event: Port) -> String {
        let signal = self
            .signals
            .iter()
            .find(|signal| signal.is_named && self.flat().with(event).any(|port| port == signal.port));
        signal.map_or_else(|| self.name_of(event), |signal| signal.name.clone())
    }

    /// A port's name as a goal would have it: a signal's, or else the shortest that means only this port.
    pub fn name_of(&self, port: Port) -> String {
        let flat = self.flat();
        let bare = flat.block(port.block).ty.signature.name(port.kind, port.index);
        let is_bare =
            |signal: &crate::Signal| signal.is_named && signal.port.block == port.block && !signal.name.contains('.');
        match self.signals.iter().any(is_bare) && flat.port(bare, &[port.kind]) == Ok(port) {
            true => bare.to_owned(),
            false => flat.short_name(port),
        }
    }
}
