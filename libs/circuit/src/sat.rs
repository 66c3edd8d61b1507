//! Asks a SAT solver about a graph's literals. A gate gets its clauses when it is first needed.

use std::cell::Cell;

use batsat::{Callbacks, SolverInterface, lbool};

use crate::aig::{Aig, Lit};
use crate::budget::{Budget, Exhausted};

/// The propagations that one unit of effort allows, and how many of them a conflict and a question count as.
const PROPAGATIONS: u64 = 4_000_000;
const CONFLICT_COST: u64 = 100;
const QUESTION_COST: u64 = 30;
/// The solver pauses after so many conflicts, so that the budget can be looked at.
const STRETCH: u32 = 2000;

/// Counts the conflicts that are left until the next pause.
#[derive(Default)]
struct Pause(Cell<u32>);

impl Callbacks for Pause {
    fn on_new_clause(&mut self, _: &[batsat::Lit], _: batsat::ClauseKind) {
        self.0.set(self.0.get().saturating_sub(1));
    }

    fn stop(&self) -> bool {
        self.0.get() == 0
    }
}

/// An incremental SAT solver for the literals of one graph, and for switches of its own.
pub struct Solver<'a> {
    aig: &'a Aig,
    solver: batsat::Solver<Pause>,
    /// The variable of each node that has been needed, and after those of each switch.
    variables: Vec<Option<batsat::Var>>,
    questions: u64,
    budget: Budget<'a>,
}

impl<'a> Solver<'a> {
    /// Makes a solver that has no clauses.
    pub fn new(aig: &'a Aig, budget: Budget<'a>) -> Solver<'a> {
        let mut solver = batsat::Solver::<Pause>::default();
        let mut variables = vec![None; aig.size()];
        variables[0] = Some(solver.new_var_default());
        let mut this = Solver { aig, solver, variables, questions: 0, budget };
        this.add(&[Lit::TRUE]);
        this
    }

    /// A new literal that is no function of the graph. It serves to switch clauses on and off.
    pub fn switch(&mut self) -> Lit {
        self.variables.push(Some(self.solver.new_var_default()));
        Lit::of(self.variables.len() as u32 - 1)
    }

    fn known(&self, lit: Lit) -> Option<batsat::Lit> {
        Some(batsat::Lit::new(self.variables[lit.node() as usize]?, !lit.is_negated()))
    }

    fn encode(&mut self, lits: &[Lit]) -> Vec<batsat::Lit> {
        let new = lits.iter().copied().filter(|lit| self.known(*lit).is_none());
        for node in self.aig.cone_until(new, |node| self.variables[node as usize].is_some()) {
            self.variables[node as usize] = Some(self.solver.new_var_default());
            if let Some([one, other]) = self.aig.operands(node) {
                let gate = Lit::of(node);
                for clause in [&[!gate, one][..], &[!gate, other], &[gate, !one, !other]] {
                    let mut clause = Vec::from_iter(clause.iter().filter_map(|lit| self.known(*lit)));
                    self.solver.add_clause_reuse(&mut clause);
                }
            }
        }
        lits.iter().filter_map(|lit| self.known(*lit)).collect()
    }

    /// From now on, one of these literals is true.
    pub fn add(&mut self, clause: &[Lit]) {
        let mut clause = self.encode(clause);
        self.solver.add_clause_reuse(&mut clause);
    }

    /// Whether all these literals can be true together.
    pub fn solve(&mut self, assumptions: &[Lit]) -> Result<bool, Exhausted> {
        let assumptions = self.encode(assumptions);
        loop {
            self.questions += 1;
            let extra = CONFLICT_COST * self.solver.num_conflicts() + QUESTION_COST * self.questions;
            if self.solver.num_propagations() + extra > PROPAGATIONS * self.budget.effort as u64 {
                return Err(Exhausted::Effort);
            }
            self.budget.go_on()?;
            self.solver.cb_mut().0.set(STRETCH);
            let answer = self.solver.solve_limited(&assumptions);
            if answer != lbool::UNDEF {
                return Ok(answer == lbool::TRUE);
            }
        }
    }

    /// After a yes, the value of a literal. A node that nothing has needed is false.
    pub fn value(&self, lit: Lit) -> bool {
        self.known(lit).map_or(lit.is_negated(), |lit| self.solver.value_lit(lit) == lbool::TRUE)
    }

    /// After a no, whether that depends on this assumption.
    pub fn is_needed(&self, assumption: Lit) -> bool {
        self.known(assumption).is_some_and(|lit| self.solver.unsat_core_contains_lit(!lit))
    }
}
