//! Samples the ports of one FORTE device.

use std::collections::HashMap;
use std::io::Result;
use std::sync::Arc;
use std::time::{Duration, Instant};

use waterbear_model::{Location, Port};
use waterbear_plant::Plant;
use waterbear_recording::Entry;

use crate::questions::{Place, Questioner};

/// One reply has room for about so many values.
const MAX_WATCHES: usize = 500;
/// The time after which a device that does not answer is tried again.
const RECONNECTION: Duration = Duration::from_millis(500);
/// The time after which a port that it does not have is tried again doubles, from the first of these to the second.
const RETRIES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];
/// A port is missing once so many attempts have not found it. Until then the device may be starting.
const PATIENT_ATTEMPTS: u32 = 3;
/// The device's blocks run on while it makes a reply. So a change is read until two replies agree, but at most so often.
const MAX_READS: usize = 3;
/// An event is in a sample at most so often.
const MAX_REPEATS: u64 = 256;

struct Watch {
    port: Port,
    /// Where the device has it, while it is watched.
    place: Option<Place>,
    /// What the last sample has had.
    text: Option<String>,
}

pub(crate) struct Watches {
    plant: Arc<Plant>,
    pub(crate) address: String,
    questioner: Questioner,
    watches: Vec<Watch>,
    next_attempt: Instant,
    /// How often watches have been placed since the device last had them all, or was connected to.
    attempts: u32,
    /// Why the device does not answer.
    silence: Option<String>,
}

/// A block's names on a device. 4diac IDE 3 puts its application's name first, and IDE 2 may leave that out.
fn block_names(plant: &Plant, port: Port) -> Vec<&str> {
    let (flat, block) = (plant.flat(), plant.flat().block(port.block));
    let resource = &flat.resources[block.resource];
    match block.name.strip_prefix(&format!("{}.{}.", resource.device, resource.name)) {
        Some(inner) => vec![inner],
        None => [&*block.name].into_iter().chain(block.name.split_once('.').map(|(_, rest)| rest)).collect(),
    }
}

/// A block's name, if it is the listed one or inside that. A block that `apply` has replaced has a number after its name.
fn renamed(name: &str, listed: &str) -> Option<(u64, String)> {
    let numbered = listed.rsplit_once("__").and_then(|(plain, number)| Some((plain, number.parse().ok()?)));
    let (plain, number) = numbered.unwrap_or((listed, 0));
    let rest = name.get(plain.len()..).filter(|rest| rest.is_empty() || rest.starts_with('.'))?;
    name[..plain.len()].eq_ignore_ascii_case(plain).then(|| (number, format!("{listed}{rest}")))
}

impl Watches {
    pub(crate) fn new(plant: Arc<Plant>, address: &str, ports: impl Iterator<Item = Port>) -> Watches {
        let watches = ports.take(MAX_WATCHES).map(|port| Watch { port, place: None, text: None }).collect();
        let (address, questioner) = (address.to_owned(), Questioner::new(address));
        Watches { plant, address, questioner, watches, next_attempt: Instant::now(), attempts: 0, silence: None }
    }

    pub(crate) fn count(&self) -> usize {
        self.watches.len()
    }

    pub(crate) fn hears(&self, event: Port) -> bool {
        self.watches.iter().any(|watch| watch.port == event && watch.text.is_some())
    }

    /// Why the device does not answer, or which of the ports that matter it does not have.
    pub(crate) fn trouble(&self, matters: impl Fn(Port) -> bool) -> Option<String> {
        let missing = self.watches.iter().find(|watch| watch.place.is_none() && matters(watch.port));
        let missing = missing.filter(|_| self.attempts >= PATIENT_ATTEMPTS);
        self.silence.clone().or_else(|| Some(format!("it has no port {}", self.plant.flat().port_name(missing?.port))))
    }

    fn try_places(&mut self, at: usize, blocks: impl IntoIterator<Item = (String, String)>) -> Result<()> {
        let Watch { port, place: found, .. } = &mut self.watches[at];
        let name = self.plant.flat().block(port.block).ty.signature.name(port.kind, port.index);
        for place in blocks.into_iter().map(|(resource, block)| Place { resource, port: format!("{block}.{name}") }) {
            if found.is_none() && self.questioner.watch(&place)? {
                *found = Some(place);
            }
        }
        Ok(())
    }

    /// Watches the ports that are not watched. Only if the project's names fail is the device asked for its own.
    fn place_watches(&mut self) -> Result<()> {
        let (plant, mut listing) = (self.plant.clone(), None);
        for at in 0..self.watches.len() {
            let (port, flat) = (self.watches[at].port, plant.flat());
            let (names, home) = (block_names(&plant, port), &flat.resources[flat.block(port.block).resource].name);
            self.try_places(at, names.iter().map(|name| (home.clone(), (*name).to_owned())))?;
            if self.watches[at].place.is_some() {
                continue;
            } else if listing.is_none() {
                let resources = self.questioner.list("")?.into_iter();
                listing =
                    Some(resources.map(|name| Ok((self.questioner.list(&name)?, name))).collect::<Result<Vec<_>>>()?);
            }
            let mut found = Vec::new();
            for (blocks, resource) in listing.iter().flatten() {
                // In a resource that the project has, a block of this name is another block.
                let is_another = |other: &waterbear_model::FlatResource| other.name == *resource && other.name != *home;
                let latest =
                    names.iter().flat_map(|name| blocks.iter().filter_map(|listed| renamed(name, listed))).max();
                found.extend(
                    latest.filter(|_| !flat.resources.iter().any(is_another)).map(|(_, name)| (resource.clone(), name)),
                );
            }
            if found.len() == 1 {
                self.try_places(at, found)?;
            }
        }
        Ok(())
    }

    fn read(&mut self) -> Result<HashMap<Place, String>> {
        if !self.questioner.is_connected() {
            self.watches.iter_mut().for_each(|watch| (watch.place, watch.text) = (None, None));
            (self.next_attempt, self.attempts) = (Instant::now(), 0);
        }
        if self.watches.iter().all(|watch| watch.place.is_some() && watch.text.is_some()) {
            self.attempts = 0;
        } else if Instant::now() >= self.next_attempt {
            self.place_watches()?;
            self.next_attempt = Instant::now() + RETRIES[1].min(RETRIES[0] * (1 << self.attempts.min(8)));
            self.attempts = self.attempts.saturating_add(1);
        }
        let mut last = Vec::from_iter(self.watches.iter().map(|watch| watch.text.clone()));
        let mut reply = HashMap::new();
        for _ in 0..MAX_READS {
            reply = self.questioner.read()?;
            let texts =
                Vec::from_iter(self.watches.iter().map(|watch| reply.get(&watch.place.as_ref()?.key()).cloned()));
            let is_steady = |(at, watch): (usize, &Watch)| watch.port.kind.is_event() || texts[at] == last[at];
            if self.watches.iter().enumerate().all(is_steady) {
                break;
            }
            last = texts;
        }
        Ok(reply)
    }

    fn words(plant: &Plant, port: Port, text: &str) -> Option<Vec<u64>> {
        let (ty, scope) = (plant.program.type_of(port), plant.library().scope(""));
        let value =
            waterbear_management::read_literal(text, |text| scope.literal(&Location::default().source(text), ty).ok())?;
        (value.words.len() == ty.words() as usize).then_some(value.words)
    }

    /// Adds what has changed to a sample. Returns how many events have come that no sample can tell apart.
    pub(crate) fn sample(&mut self, sample: &mut Entry) -> u64 {
        if self.watches.is_empty() || self.silence.is_some() && Instant::now() < self.next_attempt {
            return 0;
        }
        let (reply, mut missed) = (self.read(), 0);
        self.silence = reply.as_ref().err().map(|error| format!("it does not answer: {error}"));
        if reply.is_err() {
            self.next_attempt = Instant::now() + RECONNECTION;
        }
        let reply = reply.unwrap_or_default();
        for watch in &mut self.watches {
            let text = watch.place.as_ref().and_then(|place| reply.get(&place.key())).cloned();
            let count = |text: &Option<String>| text.as_ref()?.parse::<u64>().ok();
            watch.place.take_if(|_| text.is_none());
            if watch.port.kind.is_event() {
                let came = count(&text).zip(count(&watch.text)).map_or(0, |(now, then)| now.saturating_sub(then));
                sample.events.extend((0..came.min(MAX_REPEATS)).map(|_| watch.port));
                missed += came.saturating_sub(1);
            } else if text != watch.text || text.is_none() {
                let words = text.as_ref().and_then(|text| Watches::words(&self.plant, watch.port, text));
                sample.set(watch.port, &words.unwrap_or_default());
            }
            watch.text = text;
        }
        missed
    }
}

impl Drop for Watches {
    fn drop(&mut self) {
        let mut places = self.watches.iter().filter_map(|watch| watch.place.as_ref());
        let _ = places.try_for_each(|place| self.questioner.unwatch(place).map(drop));
    }
}
