//! Hands the commands that wait in a contract on, when its blocks move and it is split among the devices in another way.
//!
//! The new enforcers begin with the plant's present values and with no tokens, as any that are switched in. Each is then offered
//! what waited in the old ones.

use std::ops::Range;

use waterbear_enforce::{Enforcer, Flag, initial};
use waterbear_engine::{Machine, Observer, Program};
use waterbear_model::{BlockId, Port};
use waterbear_plant::Configuration;

use crate::images::Images;
use crate::migration::Migration;

/// One event of a new enforcer, and where the image of an old one has what matters of it.
#[derive(Clone)]
struct Scion {
    event: Port,
    /// The key of that image.
    key: BlockId,
    places: Vec<usize>,
    /// Each latch's offset in the image, and its address in the new program.
    latches: Vec<(usize, usize)>,
    /// The values that the event's source wants.
    wanted: Vec<(Port, Range<usize>)>,
    /// For an event from an absent device, the values that take its commands back.
    off: Option<Vec<(Port, Vec<u64>)>>,
}

/// One new enforcer of a contract that follows its blocks.
#[derive(Clone)]
pub(crate) struct Graft {
    /// Its position among the new program's attachments.
    pub(crate) position: usize,
    scions: Vec<Scion>,
    /// The addresses of the flags which say that a watchdog has not been fed.
    watchdogs: Vec<usize>,
    /// The initial image of each old enforcer that it reads, by its key.
    pub(crate) blanks: Vec<(BlockId, Vec<u64>)>,
}

fn offset(program: &Program, block: BlockId, name: &str) -> Option<usize> {
    Some(program.slot(block, name)?.variable.offset as usize)
}

impl Migration {
    /// The old events of the contract at a position whose blocks a device has afterwards, each with its new self.
    pub(crate) fn inherited_events(&self, contract: usize, device: Option<&str>) -> Vec<[Port; 2]> {
        let [old, new] = self.enforcers.each_ref().map(|enforcers| &enforcers[contract]);
        let pairs = old.automaton.events().zip(new.automaton.events()).filter(|_| old.hash != new.hash);
        let is_here = |event: Port| device.is_none_or(|device| self.new.flat().device_of(event.block) == device);
        pairs.filter(|(_, event)| is_here(*event)).map(Into::into).collect()
    }

    /// The key of the image that has an old event of a contract, on a machine that runs one device or all.
    pub(crate) fn part_key(&self, contract: usize, event: Port, is_whole: bool) -> BlockId {
        let device = self.old.flat().device_of(event.block);
        let part = self.parts.iter().position(|(other, owner)| *other == contract && owner == device);
        self.enforcer_key(part.filter(|_| !is_whole).map_or(contract, |part| self.enforcers[0].len() + part))
    }
}

impl Graft {
    /// `None` unless the contract at this position is split in another way, and has an enforcer in `next`.
    pub(crate) fn new(
        migration: &Migration,
        contract: usize,
        device: Option<&str>,
        [running, next]: [&Configuration; 2],
    ) -> Option<Graft> {
        let [whole, heir] = migration.enforcers.each_ref().map(|enforcers| &enforcers[contract]);
        let find = |configuration: &Configuration, hash: &str| -> Option<(Enforcer, BlockId)> {
            let enforcer = configuration.enforcers.iter().find(|enforcer| enforcer.hash == hash)?;
            Some((enforcer.clone(), configuration.block_of(hash)?))
        };
        let (new, (heir, to)) = (&*next.program, find(next, &heir.hash).filter(|_| whole.hash != heir.hash)?);
        let address = |name: &str| Some(new.base(to) as usize + offset(new, to, name)?);
        let position = new.enforcer(heir.name())?;
        let watchdogs = 0..heir.automaton.coordination().map_or(0, |coordination| coordination.watchdogs.len());
        let watchdogs = watchdogs.filter_map(|watchdog| Flag::Deaf(watchdog).address(new, position)).collect();
        let mut graft = Graft { position, scions: Vec::new(), watchdogs, blanks: Vec::new() };
        for [before, event] in migration.inherited_events(contract, device) {
            let (owner, key) =
                (migration.old.flat().device_of(before.block), migration.part_key(contract, before, device.is_none()));
            let elsewhere = device.filter(|device| *device != owner);
            let elsewhere = elsewhere.and_then(|_| migration.old.equip(vec![whole.clone()], Some(owner)).ok());
            let source = elsewhere.as_ref().unwrap_or(running);
            let (old, (part, from)) = (&*source.program, find(source, &whole.hash)?);
            let (earlier, later) = (part.automaton.memory(before, old), heir.automaton.memory(event, new));
            let latch = |(earlier, later): (&String, &String)| offset(old, from, earlier).zip(address(later));
            let wanted = old.flat().with(before).zip(new.flat().with(event));
            let claims = heir.automaton.coordination().into_iter().flat_map(|coordination| &coordination.claims);
            let off = claims
                .flat_map(|claim| &claim.ports)
                .filter(|port| new.flat().with(event).any(|carried| carried == **port));
            graft.scions.push(Scion {
                event,
                key,
                places: earlier.places.iter().filter_map(|name| offset(old, from, name)).collect(),
                latches: earlier.latches.iter().zip(&later.latches).filter_map(latch).collect(),
                wanted: wanted
                    .filter_map(|(earlier, later)| {
                        Some((later, old.wanted_words(old.enforcer(part.name())?, earlier)?))
                    })
                    .collect(),
                off: migration
                    .new
                    .is_absent(owner)
                    .then(|| off.map(|port| (*port, initial(new, *port).words)).collect()),
            });
            graft.blanks.push((key, old.initial_image(from).to_vec()));
        }
        Some(graft)
    }

    /// For a machine that has just taken up the new program.
    ///
    /// An absent device's last checkpoint may be out of date, and another may have got its tokens since. So its commands are
    /// taken back before any pin is written, and wait for tokens like any others.
    pub(crate) fn take(&self, images: &Images, machine: &mut Machine, observer: &mut impl Observer) {
        let waits = |scion: &Scion| scion.places.iter().any(|place| images[&scion.key][*place] != 0);
        if self.scions.iter().any(|scion| waits(scion) || scion.off.is_some()) {
            self.watchdogs.iter().for_each(|address| machine.set_flag(*address, true));
        }
        for scion in &self.scions {
            let (image, is_waiting) = (&images[&scion.key], waits(scion));
            let value = |(port, words): &(Port, Range<usize>)| match is_waiting {
                true => (*port, image[words.clone()].to_vec()),
                false => (*port, machine.words_of(&[*port])),
            };
            let wanted = Vec::from_iter(scion.wanted.iter().map(value));
            let off = scion.off.as_ref().filter(|off| off.iter().any(|(port, off)| machine.words_of(&[*port]) != *off));
            if let Some(off) = off {
                machine.offer_again(self.position, scion.event, off, observer);
            }
            scion.latches.iter().for_each(|(offset, address)| machine.set_word(*address, image[*offset]));
            if is_waiting || off.is_some() {
                machine.offer_again(self.position, scion.event, &wanted, observer);
            }
        }
    }
}
