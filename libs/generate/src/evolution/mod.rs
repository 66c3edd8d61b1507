//! Guided evolution, after Faqrizal, Salaün and Falcone: the changes that give a plant new interactions between its
//! sensors and its actuators. The changed project is then compared with the old one, in every state that they can
//! reach.

mod comparison;
mod guidelines;
mod rewriting;
mod specification;
mod splitting;

use waterbear_model::{Code, Diagnostic, Diagnostics, Files, Location};
use waterbear_plant::Plant;

use self::comparison::Survey;
pub use self::guidelines::Guideline;
pub use self::specification::Specification;

/// The changes that give a plant the interactions of a specification, and the project that results.
pub struct Evolution {
    /// The changes to make. There are none if the plant has the interactions already.
    pub guidelines: Vec<Guideline>,
    /// The whole project, with the changes made.
    pub files: Files,
    /// The number of pairs of an old state and a new one that have been compared.
    pub states: usize,
}

fn refusal(at: &Location, message: String) -> Diagnostic {
    Diagnostic::new(Code::NoEvolution, at, message)
}

/// Finds the changes that give a plant the specified interactions, and checks that it otherwise gives the same
/// commands. An error with the code of a limit means that the answer is not known.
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
