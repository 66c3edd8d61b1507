//! Proofs on a circuit, for plants that have too many states to be searched one by one.

mod claim;
mod inquiry;

use std::sync::Arc;

use waterbear_circuit::{Circuit, Hazard, Lit};
use waterbear_enforce::Goal;
use waterbear_engine::Program;
use waterbear_explore::{Deed, Influence, Lens, Model, Obstacle, Queues, Recipe, Scope, listed};
use waterbear_model::BlockId;
use waterbear_plant::{Configuration, Plant};
use waterbear_translate::{Translation, Untranslatable, Watch};

pub(crate) use self::claim::Claim;
pub use self::inquiry::Evidence;
pub(crate) use self::inquiry::{Answer, Inquiry, effort_of, watch_of};

/// The ways to translate a model.
const RECIPES: [waterbear_translate::Recipe; 4] = waterbear_translate::Recipe::ALL;

/// Some claims about a program, and the part of it that they depend on.
#[derive(Clone)]
pub(crate) struct Subject<'a> {
    pub(crate) program: &'a Arc<Program>,
    pub(crate) claims: Vec<Claim<'a>>,
    /// What the plant should be able to go on doing.
    pub(crate) deeds: Vec<Deed>,
    /// The names of the paced enforcers that can be switched off.
    pub(crate) optional: Vec<String>,
    /// Blocks that the claims do not depend on, but whose assumptions are to be granted.
    pub(crate) further: Vec<BlockId>,
}

/// A part of a plant as a circuit, with the ways in which some goals can be violated.
pub struct Blueprint {
    /// The model that was translated.
    pub model: Model,
    /// The circuit, and what its moves mean.
    pub translation: Translation,
    /// For each goal, the states in which it is violated.
    pub violations: Vec<Lit>,
    /// For each goal, its hazards. They are grouped by the alternatives of its condition.
    pub hazards: Vec<Vec<Vec<Hazard>>>,
    /// The position of its recipe.
    pub(crate) recipe: usize,
}

impl<'a> Subject<'a> {
    pub(crate) fn new(program: &'a Arc<Program>, claims: Vec<Claim<'a>>) -> Subject<'a> {
        Subject { program, claims, deeds: Vec::new(), optional: Vec::new(), further: Vec::new() }
    }

    fn scope(&self) -> Scope {
        let program = self.program;
        let read = self.claims.iter().flat_map(|claim| claim.blocks(program)).chain(self.further.iter().copied());
        let kept = Influence::new([program; 2]).upstream(read.chain(self.deeds.iter().map(|deed| deed.event.block)));
        let mut scope = Scope { kept, leaves_values_open: true, ..Scope::default() };
        scope.lens = Lens { deeds: self.deeds.clone(), ..Lens::default() };
        for claim in &self.claims {
            match claim {
                Claim::Invariant(property) => {
                    scope.needed.extend(property.atoms.readings.iter().map(|reading| (reading.block, reading.offset)));
                    scope.lens.atoms.inputs.extend(&property.atoms.inputs);
                }
                Claim::Quiet(goal) => scope.lens.goals.push(goal.name.clone()),
            }
        }
        scope
    }

    pub(crate) fn blueprint(&self, recipe: usize) -> Result<Blueprint, Untranslatable> {
        let feature = |reason: &str| Untranslatable::Feature(reason.to_owned());
        let model = Model::new(self.program, &self.scope(), Recipe::untimed(Queues::Bounded(1)));
        let model = model.map_err(|obstacle| feature(&obstacle.to_string()))?;
        let addresses = self.claims.iter().flat_map(|claim| claim.addresses(self.program)).collect();
        let watch = Watch { addresses, optional: self.optional.clone() };
        let mut translation =
            Translation::new(&model, &watch, *RECIPES.get(recipe).ok_or_else(|| feature("there is no such circuit"))?)?;
        let violations = self.claims.iter().map(|claim| claim.violation(self.program, &mut translation));
        let violations = violations.collect::<Option<Vec<Lit>>>().ok_or_else(|| feature("a condition is too large"))?;
        let hazards = violations.iter().map(|violation| translation.hazards(*violation)).collect();
        Ok(Blueprint { model, translation, violations, hazards, recipe })
    }

    /// The circuits that there are, the most exact first. More stamina is tried only if less has fitted.
    pub(crate) fn blueprints(&self) -> impl Iterator<Item = Result<Blueprint, Untranslatable>> {
        let mut failed = None;
        (0..RECIPES.len()).filter_map(move |recipe| {
            let grain = Some(RECIPES[recipe].grain);
            (failed != grain).then(|| self.blueprint(recipe).inspect_err(|_| failed = grain))
        })
    }

    pub(crate) fn first_blueprint(&self) -> Result<Blueprint, Obstacle> {
        let mut reason = String::new();
        for blueprint in self.blueprints() {
            reason = match blueprint {
                Ok(blueprint) => return Ok(blueprint),
                Err(untranslatable) => untranslatable.to_string(),
            };
        }
        Err(reason.into())
    }
}

impl Blueprint {
    /// Translates what some goals depend on. None of them may measure time.
    pub fn new(plant: &Plant, configuration: &Configuration, goals: &[&Goal]) -> Result<Blueprint, Obstacle> {
        let program = &configuration.program;
        let claims = goals.iter().map(|goal| Claim::required(goal, plant, program));
        Subject::new(program, claims.collect::<Result<_, _>>()?).first_blueprint()
    }

    /// The hazards that the circuit is not true to the plant.
    pub(crate) fn premises(&self) -> impl Iterator<Item = Lit> {
        let lapses = self.translation.lapses.iter().map(|(_, hazard)| hazard);
        self.translation.overruns.iter().chain(lapses).map(|hazard| hazard.lit).filter(|lit| *lit != Lit::FALSE)
    }

    /// Makes the optional enforcers be in force all the time.
    pub(crate) fn enforced(&mut self) {
        let Translation { switch, overruns, lapses, .. } = &self.translation;
        let (switch, mut overruns, mut lapses) = (*switch, overruns.clone(), lapses.clone());
        let own = self.hazards.iter_mut().flatten().flatten();
        let hazards = own.chain(&mut overruns).chain(lapses.iter_mut().map(|(_, hazard)| hazard));
        let circuit = self.translation.circuit().with_constant(
            switch,
            true,
            &mut Vec::from_iter(hazards.map(|hazard| &mut hazard.lit)),
        );
        *self.translation.circuit_mut() = circuit;
        (self.translation.overruns, self.translation.lapses) = (overruns, lapses);
    }

    /// What could be assumed about some latches that were too much for a solver.
    pub fn advice(&self, latches: Vec<usize>) -> String {
        let names = latches.iter().map(|latch| &self.translation.circuit().latches[*latch].name);
        let digits = names
            .filter_map(|name| name.rsplit_once('#'))
            .filter_map(|(name, bit)| Some((bit.parse::<u32>().ok()?, name)));
        match digits.max().filter(|(bit, _)| *bit >= 7) {
            Some((_, name)) => {
                format!("{name} is its widest number, so bound that or what it comes from with an [[assume]]")
            }
            None => format!("say in an [[assume]] what cannot happen together in {}", self.names(self.blocks(latches))),
        }
    }

    fn names(&self, blocks: impl IntoIterator<Item = BlockId>) -> String {
        let all = &self.model.program.flat().blocks;
        listed(blocks.into_iter().filter_map(|block| Some(all.get(block.index())?.name.clone()))).unwrap_or_default()
    }

    /// The blocks of the system that some latches belong to.
    fn blocks(&self, latches: impl IntoIterator<Item = usize>) -> Vec<BlockId> {
        let parts = latches.into_iter().map(|latch| self.translation.circuit().place(Circuit::lit(latch).node()).part);
        let mut blocks = Vec::from_iter(parts.map(BlockId).filter(|block| block.index() < self.model.kept.len()));
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }
}
