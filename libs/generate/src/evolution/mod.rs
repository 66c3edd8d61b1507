//! Guided evolution, after Faqrizal, Salaün and Falcone: the changes that give a plant new interactions between its
//! sensors and its actuators. The changed project is then compared with the old one, in every state that they can reach.

mod comparison;
mod guidelines;
mod rewriting;
mod specification;
mod splitting;

use waterbear_model::{Code, Diagnostic, Diagnostics, Files, Location};
use waterbear_reconfigure::Plant;

use self::comparison::Survey;
pub use self::guidelines::Guideline;
pub use self::specification::Specification;

pub struct Evolution {
    pub guidelines: Vec<Guideline>,
    /// The whole project, with the changes made.
    pub files: Files,
    /// The pairs of an old state and a new one that have been compared.
    pub states: usize,
}

fn refusal(at: &Location, message: String) -> Diagnostic {
    Diagnostic::new(Code::NoEvolution, at, message)
}

/// An error with the code of a limit means that the answer is not known.
pub fn evolve(plant: &Plant, specification: &Specification) -> Result<Evolution, Diagnostics> {
    let mut survey = Survey::new(plant, specification)?;
    let changes = guidelines::Changes::new(&mut survey)?;
    let mut attempt = |thorough: bool| {
        let (guidelines, types) = changes.guidelines(plant, thorough)?;
        let files = rewriting::rewritten(plant, &guidelines, &types)?;
        let states = survey.compare(&Plant::load(files.clone())?)?;
        Ok(Evolution { guidelines, files, states })
    };
    attempt(false).or_else(|_: Diagnostics| attempt(true))
}
