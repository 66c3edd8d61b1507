//! Where blocks lie in a machine's memory, and what lies where in one block's image, which is a copy of its words.

use std::hash::{DefaultHasher, Hash, Hasher};

use waterbear_model::{BlockId, Body, PortKind, Service};
use waterbear_st::Variable;

use crate::clock::is_clock;
use crate::compile::{Behaviour, BlockCode};
use crate::program::{Move, Program};

/// A block's input, output or internal variable.
#[derive(Clone, Copy, Debug)]
pub struct Slot<'a> {
    /// The variable, whose offset counts from the start of the block's image.
    pub variable: &'a Variable,
    /// Whether the variable is an input or an output. It is `None` for an internal variable.
    pub kind: Option<PortKind>,
    /// For an output, the offset of the value that it last sent.
    pub sent: Option<u32>,
}

impl Slot<'_> {
    /// The variable's words in a block's image.
    pub fn read<'a>(&self, image: &'a [u64]) -> &'a [u64] {
        &image[self.variable.offset as usize..][..self.variable.ty.words() as usize]
    }

    /// Sets the variable in a block's image. An output's connections get the value too.
    pub fn write(&self, image: &mut [u64], words: &[u64]) {
        for offset in [self.variable.offset].into_iter().chain(self.sent) {
            image[offset as usize..][..words.len()].copy_from_slice(words);
        }
    }
}

impl BlockCode {
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        let slot = |kind, sent| move |variable| Slot { variable, kind, sent };
        let outputs = self.outputs.iter().zip(&self.sent).zip(&self.ty.signature.outputs);
        // The inner end of a composite's input is that input itself.
        let outputs = outputs.filter(|(_, port)| !port.inner);
        (self.inputs.iter().map(slot(Some(PortKind::Input), None)))
            .chain(outputs.map(move |((variable, sent), _)| slot(Some(PortKind::Output), Some(*sent))(variable)))
            .chain(self.internals.iter().map(slot(None, None)))
    }

    fn fingerprint(&self) -> u64 {
        let signature = &self.ty.signature;
        let events = signature.event_inputs.iter().chain(&signature.event_outputs);
        let ports: Vec<_> = events.map(|event| (&event.name, &event.with)).collect();
        let states: Vec<&str> = match &self.ty.definition.body {
            Body::Basic(basic) => basic.states.iter().map(|state| &*state.name).collect(),
            _ => Vec::new(),
        };
        let (mut hasher, variables) = (DefaultHasher::new(), [&self.inputs, &self.outputs, &self.internals]);
        (&self.ty.definition.name, ports, states, &self.initial).hash(&mut hasher);
        format!("{variables:?}{:?}", self.behaviour).hash(&mut hasher);
        hasher.finish()
    }
}

impl Program {
    /// The number of the system's blocks and the attachments together.
    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// The block of the attachment at this position.
    pub fn attached_block(&self, position: usize) -> BlockId {
        BlockId(self.attached[position].block)
    }

    /// A hash that is equal for two blocks, of any programs in this process, that have the same type name, ports,
    /// layout and code.
    pub fn fingerprint(&self, block: BlockId) -> u64 {
        let code = &self.blocks[block.index()].code;
        *code.fingerprint.get_or_init(|| code.fingerprint())
    }

    /// The address of a block's first word, or of a clock's deadline.
    #[inline]
    pub fn base(&self, block: BlockId) -> u32 {
        self.slot_address(block).unwrap_or_else(|| self.blocks[block.index()].base)
    }

    /// A block's words before the machine starts, with its parameters.
    pub fn initial_image(&self, block: BlockId) -> &[u64] {
        &self.initial[self.blocks[block.index()].memory()]
    }

    /// The size of a machine's memory for this program, in words.
    pub fn memory_words(&self) -> usize {
        self.initial.len()
    }

    /// The words of an input's value, or of what an output has last sent, in a machine's memory.
    pub fn words_in<'a>(&self, memory: &'a [u64], port: waterbear_model::Port) -> &'a [u64] {
        &memory[self.address(port) as usize..][..self.type_of(port).words() as usize]
    }

    /// The words that a port has at a cold start.
    pub fn initial_words(&self, port: waterbear_model::Port) -> &[u64] {
        let offset = self.address(port) - self.base(port.block);
        &self.initial_image(port.block)[offset as usize..][..self.type_of(port).words() as usize]
    }

    /// A block's inputs, then its outputs, and then its internal variables.
    pub fn slots(&self, block: BlockId) -> impl Iterator<Item = Slot<'_>> {
        self.blocks[block.index()].code.slots()
    }

    /// A block's variable of this name, in any letter case. Of an input and an output with one name, it is the input.
    pub fn slot(&self, block: BlockId, name: &str) -> Option<Slot<'_>> {
        self.slots(block).find(|slot| slot.variable.name.eq_ignore_ascii_case(name))
    }

    /// The ECC states in which a block can wait for an event, each with the value of its image's first word.
    pub fn resting_states(&self, block: BlockId) -> Vec<(u64, &str)> {
        let code = &self.blocks[block.index()].code;
        let (Behaviour::Chart(chart), Body::Basic(basic)) = (&code.behaviour, &code.ty.definition.body) else {
            return Vec::new();
        };
        let states = (0..).zip(chart.states.iter().zip(&basic.states));
        states
            .filter(|(at, (state, _))| *at == 0 || state.rests())
            .map(|(at, (_, declared))| (at, &*declared.name))
            .collect()
    }

    /// Whether a block is a timer. The first word of a timer's image is 0 while it is stopped, and otherwise one more
    /// than its deadline.
    pub fn is_timer(&self, block: BlockId) -> bool {
        is_clock(block)
            || matches!(self.blocks[block.index()].code.behaviour, Behaviour::Service(service) if service != Service::Restart)
    }

    /// The timer whose first word is at this address.
    pub(crate) fn timer_at(&self, address: u32) -> u32 {
        self.timers[self.timers.partition_point(|timer| timer.0 < address)].1
    }

    /// Lays the blocks out anew, so that a running machine can go on with this program without moving those that stay.
    /// `stays` gives each of them its address. The others fill the gaps.
    pub fn arrange(&mut self, stays: impl Fn(BlockId) -> Option<u32>) {
        let size = |at: usize| self.blocks[at].code.initial.len() as u32;
        let mut bases: Vec<Option<u32>> = (0..self.blocks.len() as u32).map(|id| stays(BlockId(id))).collect();
        let mut taken: Vec<(u32, u32)> =
            bases.iter().enumerate().filter_map(|(at, base)| Some(((*base)?, (*base)? + size(at)))).collect();
        taken.sort_unstable();
        let mut end = taken.last().map_or(0, |last| last.1);
        let starts = [0].into_iter().chain(taken.iter().map(|(_, end)| *end));
        let mut gaps: std::collections::BTreeSet<(u32, u32)> =
            starts.zip(&taken).map(|(start, next)| (next.0 - start, start)).filter(|gap| gap.0 > 0).collect();
        for (at, base) in bases.iter_mut().enumerate().filter(|(_, base)| base.is_none()) {
            *base = Some(match gaps.range((size(at), 0)..).next().copied() {
                Some((length, start)) => {
                    gaps.remove(&(length, start));
                    gaps.extend((length > size(at)).then_some((length - size(at), start + size(at))));
                    start
                }
                None => {
                    end += size(at);
                    end - size(at)
                }
            });
        }
        self.relocate(&bases.into_iter().flatten().collect::<Vec<_>>(), end as usize);
    }

    fn relocate(&mut self, bases: &[u32], words: usize) {
        let (mut addresses, mut initial) = (vec![0; self.initial.len()], vec![0; words]);
        for (block, base) in self.blocks.iter_mut().zip(bases) {
            let before = block.memory();
            block.base = *base;
            addresses[before.clone()].iter_mut().zip(*base..).for_each(|(address, new)| *address = new);
            initial[block.memory()].copy_from_slice(&self.initial[before]);
        }
        let shift =
            |copy: &mut Move| (copy.from, copy.to) = (addresses[copy.from as usize], addresses[copy.to as usize]);
        self.moves.iter_mut().for_each(shift);
        for attached in &mut self.attached {
            attached.samples.iter_mut().for_each(shift);
            for place in attached.events.iter_mut().flat_map(|tap| &mut tap.places) {
                *place = addresses[*place] as usize;
            }
            for (input, output, _) in attached.events.iter_mut().flat_map(|tap| &mut tap.data) {
                (*input, *output) = (addresses[*input] as usize, addresses[*output] as usize);
            }
        }
        self.timers.iter_mut().for_each(|(address, _)| *address = addresses[*address as usize]);
        self.timers.sort_unstable();
        (self.initial, self.native) = (initial, None);
    }
}
