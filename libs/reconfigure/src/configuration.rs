//! A plant with some contracts in force.

use std::sync::Arc;

use waterbear_enforce::{Automaton, Contract, Enforcer};
use waterbear_engine::Program;
use waterbear_model::{Code, Diagnostic, Diagnostics};

use crate::plant::Plant;

#[derive(Clone)]
pub struct Configuration {
    /// In the order in which an event passes them.
    pub enforcers: Vec<Enforcer>,
    /// The system with its monitors, and after them its enforcers.
    pub program: Arc<Program>,
    pub warnings: Diagnostics,
}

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

    /// Synthesises the enforcers and monitors of one device, or of all.
    pub fn configure(&self, contracts: &[Contract], device: Option<&str>) -> Result<Configuration, Diagnostics> {
        let mut warnings = Diagnostics::default();
        let automata = self.automata(contracts, &mut warnings);
        warnings.or(())?;
        let here = |own: &str| device.is_none_or(|device| device == own);
        let enforcers = automata.into_iter().map(|automaton| Enforcer::new(automaton, &self.program, self.library()));
        let enforcers: Vec<Enforcer> = enforcers.filter(|enforcer| here(&enforcer.device)).collect();
        let goals = self.policy.goals.iter().filter(|goal| goal.devices(self.flat()).into_iter().all(here));
        let mut program = self.program.clone();
        for attachment in
            goals.map(|goal| goal.monitor(&self.program)).chain(enforcers.iter().map(|own| own.attachment.clone()))
        {
            program.attach(attachment, self.library())?;
        }
        Ok(Configuration { enforcers, program: Arc::new(program), warnings })
    }
}

impl Configuration {
    /// The same configuration with its program compiled to native code.
    pub fn accelerated(mut self) -> Configuration {
        Arc::make_mut(&mut self.program).accelerate();
        self
    }

    /// The hashes of a device's enforcers, in order.
    pub fn hashes(&self, device: &str) -> Vec<String> {
        self.enforcers
            .iter()
            .filter(|enforcer| enforcer.device == device)
            .map(|enforcer| enforcer.hash.clone())
            .collect()
    }
}
