//! The contracts that can keep a goal, best first.

use waterbear_enforce::{Contract, identifier};
use waterbear_model::{Code, Diagnostic, Location};
use waterbear_reconfigure::Plant;

use crate::{Recovery, contract, groups};

pub struct Situation<'a> {
    pub plant: &'a Plant,
    /// Those in force.
    pub contracts: &'a [Contract],
    /// The memory of all devices under those contracts, if the plant runs.
    pub present: Option<Vec<u64>>,
    /// The devices that must get no enforcer.
    pub excluded: &'a [String],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// The contract's. It is always the same for a goal, so that a new contract replaces the old.
    pub name: String,
    pub text: String,
    /// A short phrase for people.
    pub method: String,
    /// It keeps the goal whatever any block sends.
    pub robust: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Only the robust candidates if nothing can be more permissive than they are, and else all.
    Quick,
    /// Only the robust ones, which take no search of the application's model.
    Robust,
    All,
}

/// There is at least one. Otherwise the error has the run that shows why none exists.
pub fn enforcers(situation: &Situation, goal: &str, _: Depth) -> Result<Vec<Candidate>, Diagnostic> {
    let group = groups(situation.plant).into_iter().find(|group| group.iter().any(|own| own.name == goal));
    let group = group
        .ok_or_else(|| Diagnostic::new(Code::NoEnforcer, &Location::default(), format!("no goal is named {goal}")))?;
    let candidate = |(recovery, method): (Recovery, &str)| {
        let (name, text) =
            (format!("Keep_{}", identifier(&group[0].name)), contract(situation.plant, &group, recovery)?);
        Ok(Candidate { name, text, method: method.to_owned(), robust: true })
    };
    [(Recovery::Withdraw, "hold commands back, and withdraw those in effect"), (Recovery::Wait, "hold commands back")]
        .into_iter()
        .map(candidate)
        .collect()
}
