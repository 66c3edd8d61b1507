//! From a solved game to its contract.

use std::cmp::Reverse;

use waterbear_engine::goal_word;
use waterbear_model::{Diagnostic, Port};

use super::course::Root;
use super::outlook::Outlook;
use super::reduction::reduce;
use super::solver::Solver;
use super::strategy::Strategy;
use super::writing::{Writer, indispensable};
use super::{Game, Solution};
use crate::groups::{contract_name, named};
use crate::supervisor::MAX_TRANSITIONS;

impl Game<'_> {
    pub(super) fn write(&self, solver: &mut Solver, roots: &[Root], outlook: &Outlook) -> Result<Solution, Diagnostic> {
        let (flat, named) = (self.situation.plant.flat(), named(self.situation.plant, self.goals));
        let strategy = Strategy::of(solver, roots, self.goals).map_err(|reason| self.unknown(reason))?;
        let (alphabet, mut remarks) = (&solver.alphabet, Vec::new());
        if let Some(comparison) = alphabet.undecided().filter(|_| self.is_chaos()) {
            return Err(
                self.unknown(format!("`{}` comes out the same for all the values that were tried", comparison.text()))
            );
        }
        let event_of = |letter: usize| alphabet.letters[letter].0;
        let (idle, lenient) = (strategy.is_idle(event_of), strategy.lenient);
        remarks.push(match (self.is_chaos(), idle) {
            (true, _) => "whatever the blocks send",
            (false, false) => "for as long as the blocks behave as their code says",
            (false, true) => "by forwarding, since the application's model needs no enforcer",
        });
        if solver.arena.is_sampled() && (!self.is_chaos() || self.goals.iter().any(|goal| goal.has_own_monitor())) {
            remarks.push("numbers from the environment were tried only around the constants in the code");
        }
        if idle {
            let lines = self.forwarding("Rest", &self.events[..1]);
            return Ok(Solution { text: self.contract(remarks, lines), lenient, idle, discards: false });
        }
        // It is best to do without the events that lie deepest, and to go by those that the goals name.
        let needed = indispensable(flat, alphabet, &strategy);
        let mut dispensable: Vec<Port> = self.events.iter().copied().filter(|event| !needed.contains(event)).collect();
        dispensable.sort_by_key(|event| (named.contains(event), Reverse(flat.port_name(*event).matches('.').count())));
        let strategy = reduce(strategy, &dispensable, event_of);
        let lines =
            Writer { plant: self.situation.plant, alphabet, strategy: &strategy, outlook, complete: self.is_chaos() }
                .lines();
        if lines.len() > MAX_TRANSITIONS {
            return Err(self.unknown(format!("the contract would have more than {MAX_TRANSITIONS} transitions")));
        }
        Ok(Solution { text: self.contract(remarks, lines), lenient, idle, discards: false })
    }

    pub(super) fn device(&self) -> &str {
        self.situation.plant.flat().device_of(self.events[0].block)
    }

    pub(super) fn forwarding(&self, state: &str, events: &[Port]) -> Vec<String> {
        let forward =
            |event: &Port| format!("{state} -> {state} forward {}", self.situation.plant.flat().short_name(*event));
        [format!("initial {state}")].into_iter().chain(events.iter().map(forward)).collect()
    }

    pub(super) fn contract(&self, remarks: Vec<&str>, lines: Vec<String>) -> String {
        let names: Vec<String> = self.goals.iter().map(|goal| goal.name.escape_debug().to_string()).collect();
        let head =
            format!("contract {}\n# Keeps {} {}.", contract_name(self.goals), names.join(" and "), remarks.join("; "));
        let rearmable = self.goals.iter().filter(|goal| {
            goal.monitor.wiring.as_ref().is_some_and(|wiring| wiring.rearmable)
                && goal.devices(self.situation.plant.flat()) == [self.device()]
        });
        let rearms = rearmable.map(|goal| format!("rearm {}", goal_word(&goal.name)));
        [head].into_iter().chain(rearms).chain(lines).map(|line| line + "\n").collect()
    }
}
