//! A plant with some contracts in force.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use waterbear_enforce::{Automaton, Contract, Enforcer, Flag};
use waterbear_engine::{Attachment, Effort, GATHER, Machine, Program, Role, Time};
use waterbear_model::{BlockId, Code, Diagnostic, Diagnostics, Location};

use crate::plant::Plant;

/// A plant with some contracts in force, as a program that a machine can run.
#[derive(Clone)]
pub struct Configuration {
    /// The enforcers of the contracts, in the order in which an event passes them.
    pub enforcers: Vec<Enforcer>,
    /// The system with its monitors, and after them its enforcers.
    pub program: Arc<Program>,
    /// The warnings about the contracts.
    pub warnings: Diagnostics,
}

/// Each step of a plan needs the enforcers of both its ends again.
const REMEMBERED: usize = 6;
/// The most events that follow from putting the devices' memories together.
const MAX_CHAIN: u64 = 100_000;

type Synthesis = (Vec<Enforcer>, Diagnostics);
/// Each contract's place and text.
type Sources = Vec<(Location, String)>;

/// A plant's latest enforcers.
#[derive(Default)]
pub(crate) struct Synthesised(Mutex<VecDeque<(Sources, Synthesis)>>);

impl Plant {
    /// Binds contracts, and adds their errors and warnings to `diagnostics`.
    pub fn automata(&self, contracts: &[Contract], diagnostics: &mut Diagnostics) -> Vec<Automaton> {
        for (at, contract) in contracts.iter().enumerate() {
            if contracts[..at].iter().any(|other| other.name.eq_ignore_ascii_case(&contract.name)) {
                diagnostics.push(Diagnostic::new(
                    Code::Contract,
                    &contract.at,
                    format!("there are two contracts named {}", contract.name),
                ));
            }
        }
        contracts.iter().map(|contract| Automaton::bind(contract, &self.program, self.library(), diagnostics)).collect()
    }

    /// The contracts' enforcers, and the warnings about them.
    pub fn enforcers(&self, contracts: &[Contract]) -> Result<(Vec<Enforcer>, Diagnostics), Diagnostics> {
        let key: Sources = contracts.iter().map(|contract| (contract.at.clone(), contract.text.clone())).collect();
        let recent = || self.synthesised.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, known)) = recent().iter().find(|cached| cached.0 == key) {
            return Ok(known.clone());
        }
        let mut warnings = Diagnostics::default();
        let automata = self.automata(contracts, &mut warnings);
        warnings.or(())?;
        let made = (
            automata.into_iter().map(|automaton| Enforcer::new(automaton, &self.program, self.library())).collect(),
            warnings,
        );
        let mut recent = recent();
        recent.push_front((key, made.clone()));
        recent.truncate(REMEMBERED);
        Ok(made)
    }

    /// Synthesises the enforcers and monitors of one device, or of all.
    pub fn configure(&self, contracts: &[Contract], device: Option<&str>) -> Result<Configuration, Diagnostics> {
        let (enforcers, warnings) = self.enforcers(contracts)?;
        Ok(Configuration { warnings, ..self.equip(enforcers, device)? })
    }

    /// As [`Self::configure`], for enforcers that have been synthesised.
    pub fn equip(&self, mut enforcers: Vec<Enforcer>, device: Option<&str>) -> Result<Configuration, Diagnostics> {
        let here = |name: &str| device.is_none_or(|device| device == name);
        if let Some(device) = device {
            enforcers = enforcers
                .into_iter()
                .filter_map(|enforcer| enforcer.on(device, &self.program, self.library()))
                .collect();
        }
        let goals = self
            .policy
            .goals
            .iter()
            .chain(&self.policy.assumptions)
            .filter(|goal| goal.devices(self.flat()).into_iter().all(here));
        let mut program = self.program.clone();
        for attachment in
            goals.map(|goal| goal.monitor.clone()).chain(enforcers.iter().map(|enforcer| enforcer.attachment.clone()))
        {
            program.attach(attachment, self.library())?;
        }
        Ok(Configuration { enforcers, program: Arc::new(program), warnings: Diagnostics::default() })
    }
}

impl Configuration {
    /// The same configuration with its program compiled to native code, quickly, since a fix may be waiting for it.
    pub fn accelerated(mut self) -> Configuration {
        Arc::make_mut(&mut self.program).accelerate(Effort::Quick);
        self
    }

    /// The same configuration, with its system's blocks where those of another of the same plant lie.
    pub fn laid_out_like(mut self, other: &Configuration) -> Configuration {
        let system = self.program.flat().blocks.len();
        Arc::make_mut(&mut self.program).arrange(|block| (block.index() < system).then(|| other.program.base(block)));
        self
    }

    /// The block of the enforcer with this hash.
    pub fn block_of(&self, hash: &str) -> Option<BlockId> {
        let monitors = self.program.attachments().count() - self.enforcers.len();
        let position = self.enforcers.iter().position(|enforcer| enforcer.hash == hash)?;
        Some(self.program.attached_block(monitors + position))
    }

    /// The memory of a machine that runs all devices. Each part is a device, its configuration and its memory. `None`
    /// if one of those does not fit.
    pub fn assemble(&self, parts: Vec<(&str, &Configuration, Vec<u64>)>) -> Option<Vec<u64>> {
        let (program, mut memory) = (&self.program, Machine::new(self.program.clone()).memory().to_vec());
        let mut machines = BTreeMap::new();
        for (device, part, words) in parts {
            let machine = Machine::resume(part.program.clone(), words, Time(0))?;
            let blocks = program.flat().ids().filter(|id| program.flat().device_of(*id) == device).map(|id| (id, id));
            let attached = part.program.attachments().enumerate().filter_map(|(at, attachment)| {
                let position = program
                    .attachments()
                    .position(|other| (&other.name, other.role) == (&attachment.name, attachment.role))?;
                program
                    .runs_on(position, device)
                    .then(|| (part.program.attached_block(at), program.attached_block(position)))
            });
            for (from, to) in blocks.chain(attached) {
                let image = Some(machine.image(from)).filter(|image| image.len() == program.initial_image(to).len())?;
                memory[program.base(to) as usize..][..image.len()].copy_from_slice(image);
            }
            machines.insert(device, machine);
        }
        self.with_spanning_attachments(memory, &machines)
    }

    /// No device has the state of an enforcer or a monitor that spans several. Each begins with the present values, and an
    /// enforcer also with the commands that wait in its parts, and with the latest turn that any of them knows.
    fn with_spanning_attachments(&self, memory: Vec<u64>, parts: &BTreeMap<&str, Machine>) -> Option<Vec<u64>> {
        let (program, flat) = (&self.program, self.program.flat());
        let is_spanning = |(position, attachment): &(usize, &Attachment)| {
            attachment.data.first().is_some_and(|port| !program.runs_on(*position, flat.device_of(port.block)))
        };
        let spanning = Vec::from_iter(program.attachments().enumerate().filter(is_spanning));
        if spanning.is_empty() {
            return Some(memory);
        }
        let mut machine = Machine::resume(program.clone(), memory, Time(0))?;
        for (position, attachment) in spanning {
            machine.doubt_clocks(position);
            machine.enter(position, &mut ());
            if attachment.role == Role::Enforcer {
                machine.want(position, |port| {
                    let part = parts.get(flat.device_of(port.block))?;
                    part.wanted(part.program().enforcer(&attachment.name)?, port)
                });
                self.gather_turns(position, &mut machine, parts);
                machine.prompt(position, GATHER, &mut ());
            }
        }
        machine.run(MAX_CHAIN, &mut ());
        Some(machine.memory().to_vec())
    }

    /// Gives the enforcer at a position, and the monitors of its sequences, the turns that its parts know.
    fn gather_turns(&self, position: usize, machine: &mut Machine, parts: &BTreeMap<&str, Machine>) {
        let name = &self.program.attachment(position).name;
        let address = |program: &Program, flag: Flag| flag.address(program, program.enforcer(name)?);
        let greatest =
            |flag| parts.values().filter_map(|part| Some(part.memory()[address(part.program(), flag)?])).max();
        let enforcers = self.enforcers.iter().filter(|enforcer| enforcer.name() == name);
        let sequences =
            enforcers.filter_map(|enforcer| enforcer.automaton.coordination()).flat_map(|all| &all.sequences);
        for (number, sequence) in sequences.enumerate() {
            for flag in [Flag::Count(number), Flag::Astray(number)] {
                address(&self.program, flag)
                    .zip(greatest(flag))
                    .into_iter()
                    .for_each(|(at, word)| machine.set_word(at, word));
            }
            if let (Some(monitor), Some(count @ 1..)) =
                (self.program.order(&sequence.name), greatest(Flag::Count(number)))
                && self.program.resting_states(self.program.attached_block(monitor)).len() == sequence.steps.len()
            {
                machine.set_due(monitor, (count - 1) % sequence.steps.len() as u64);
            }
        }
    }

    /// The hashes of a device's enforcers, in order.
    pub fn hashes(&self, device: &str) -> Vec<String> {
        self.enforcers
            .iter()
            .filter(|enforcer| enforcer.runs_on(device))
            .map(|enforcer| enforcer.hash.clone())
            .collect()
    }
}
