//! A circuit's functions as binary decision diagrams.

use std::cell::Cell;
use std::collections::BTreeMap;

use foldhash::HashMap;
use oxidd::bcdd::{BCDDFunction, BCDDManagerRef};
use oxidd::util::{AllocResult, OptBool};
use oxidd::{
    BooleanFunction, BooleanFunctionQuant, BooleanOperator, Function, FunctionSubst, HasLevel, Manager, ManagerRef,
    Node, Subst,
};

use crate::aig::{Aig, Lit};
use crate::budget::{Budget, Exhausted};
use crate::circuit::{Circuit, Move};
use crate::order::order;

/// The operations that one unit of effort allows.
const OPERATIONS: usize = 60_000;
/// The most entries of the cache of operations. With their nodes, they take about 500 MiB.
const MAX_CACHE: usize = 1 << 21;
const NODES_PER_ENTRY: usize = 8;
/// How often the nodes may run short and be collected.
const COLLECTIONS: u64 = 4;
/// The budget's watch is asked after so many operations.
const WATCHED_OPERATIONS: usize = 16;

/// A set of assignments to the variables of some [`Diagrams`].
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Set(BCDDFunction);

impl Set {
    /// Whether no assignment is in the set.
    pub fn is_empty(&self) -> bool {
        !self.0.satisfiable()
    }

    /// The first variable that the set depends on, and what is left if that is true and if it is false.
    pub fn split(&self) -> Option<(u32, Set, Set)> {
        let (then, otherwise) = self.0.cofactors()?;
        let variable = self.0.with_manager_shared(|manager, edge| match manager.get_node(edge) {
            Node::Inner(node) => Some(node.level()),
            Node::Terminal(_) => None,
        });
        Some((variable?, Set(then), Set(otherwise)))
    }

    /// One assignment in the set, with as many of the first variables false as can be.
    pub fn pick(&self) -> Option<Vec<bool>> {
        let cube = self.0.pick_cube(|_, _, _| false)?;
        Some(cube.into_iter().map(|value| value == OptBool::True).collect())
    }

    /// Whether the set has this assignment.
    pub fn contains(&self, assignment: &[bool]) -> bool {
        self.0.eval((0..).zip(assignment.iter().copied()))
    }
}

/// The diagrams of one circuit. Each leaf has a variable, and the variable after it is spare, for a latch's next value.
pub struct Diagrams<'a> {
    /// The leaves, in the order of their variables.
    leaves: Vec<u32>,
    variables: HashMap<u32, u32>,
    constants: [Set; 2],
    /// Leaves that are taken to have these values when a function is built. It is right only where they do.
    pub fixed: BTreeMap<u32, bool>,
    operations: Cell<usize>,
    budget: Budget<'a>,
    manager: BCDDManagerRef,
}

impl<'a> Diagrams<'a> {
    /// Makes variables for a circuit's latches, and for the inputs that its moves or the `roots` read.
    pub fn new(circuit: &Circuit, roots: &[Lit], budget: Budget<'a>) -> Diagrams<'a> {
        let leaves = order(circuit, roots);
        // With far more nodes than its cache has room for, one operation can take any time.
        let gates = circuit.aig.size();
        let cache = ((gates * gates / 64).clamp(1 << 11, 1 << 16) * budget.effort).min(MAX_CACHE);
        let manager = oxidd::bcdd::new_manager(NODES_PER_ENTRY * cache, cache, 1);
        let constants = manager.with_manager_exclusive(|manager| {
            manager.add_vars(2 * leaves.len() as u32);
            [BCDDFunction::f(manager), BCDDFunction::t(manager)].map(Set)
        });
        let variables = leaves.iter().copied().zip((0..).step_by(2)).collect();
        Diagrams { leaves, variables, constants, fixed: BTreeMap::new(), operations: Cell::new(0), budget, manager }
    }

    fn count(&self, result: AllocResult<BCDDFunction>) -> Result<Set, Exhausted> {
        let done = self.operations.replace(self.operations.get() + 1);
        if done.is_multiple_of(WATCHED_OPERATIONS) {
            self.budget.go_on()?;
            if self.manager.with_manager_shared(|manager| manager.gc_count()) > COLLECTIONS {
                return Err(Exhausted::Effort);
            }
        }
        result.ok().filter(|_| done < OPERATIONS * self.budget.effort).map(Set).ok_or(Exhausted::Effort)
    }

    /// The leaves that have variables, in the order of those.
    pub fn leaves(&self) -> &[u32] {
        &self.leaves
    }

    /// The variable of a leaf.
    pub fn variable(&self, leaf: u32) -> u32 {
        self.variables[&leaf]
    }

    /// The set of all assignments, or of none.
    pub fn constant(&self, value: bool) -> Set {
        self.constants[usize::from(value)].clone()
    }

    /// The assignments in which each of these variables has its value.
    pub fn cube(&self, values: impl IntoIterator<Item = (u32, bool)>) -> Result<Set, Exhausted> {
        let mut values = Vec::from_iter(values);
        values.sort_unstable();
        self.count(self.manager.with_manager_shared(|manager| {
            values.into_iter().rev().try_fold(BCDDFunction::t(manager), |cube, (variable, value)| match value {
                true => BCDDFunction::var(manager, variable)?.and(&cube),
                false => BCDDFunction::not_var(manager, variable)?.and(&cube),
            })
        }))
    }

    /// Whether a leaf has the same value in all of a set's assignments.
    pub fn always_has(&self, set: &Set, leaf: u32, value: bool) -> Result<bool, Exhausted> {
        Ok(self.and(set, &self.cube([(self.variable(leaf), !value)])?)?.is_empty())
    }

    /// The intersection of two sets.
    pub fn and(&self, one: &Set, other: &Set) -> Result<Set, Exhausted> {
        self.count(one.0.and(&other.0))
    }

    /// The union of two sets.
    pub fn or(&self, one: &Set, other: &Set) -> Result<Set, Exhausted> {
        self.count(one.0.or(&other.0))
    }

    /// What the first set has and the second has not.
    pub fn without(&self, one: &Set, other: &Set) -> Result<Set, Exhausted> {
        self.count(other.0.imp_strict(&one.0))
    }

    /// The assignments that are in both sets or in neither.
    pub fn agree(&self, one: &Set, other: &Set) -> Result<Set, Exhausted> {
        self.count(one.0.equiv(&other.0))
    }

    /// The intersection of any number of sets.
    pub fn all(&self, sets: &[Set]) -> Result<Set, Exhausted> {
        match sets {
            [] => Ok(self.constant(true)),
            [only] => Ok(only.clone()),
            _ => self.and(&self.all(&sets[..sets.len() / 2])?, &self.all(&sets[sets.len() / 2..])?),
        }
    }

    /// `then` where a variable is true, and `otherwise` where it is false.
    pub fn branch(&self, variable: u32, then: &Set, otherwise: &Set) -> Result<Set, Exhausted> {
        self.count(
            self.manager
                .with_manager_shared(|manager| BCDDFunction::var(manager, variable)?.ite(&then.0, &otherwise.0)),
        )
    }

    /// `then` within a set, and `otherwise` outside it.
    pub fn select(&self, set: &Set, then: &Set, otherwise: &Set) -> Result<Set, Exhausted> {
        self.count(set.0.ite(&then.0, &otherwise.0))
    }

    /// The intersection of two sets, with the variables of a [cube](Self::cube) of true values made free.
    pub fn and_exists(&self, one: &Set, other: &Set, variables: &Set) -> Result<Set, Exhausted> {
        self.count(one.0.apply_exists(BooleanOperator::And, &other.0, &variables.0))
    }

    /// A set with the variables of a [cube](Self::cube) of true values made free.
    pub fn exists(&self, set: &Set, variables: &Set) -> Result<Set, Exhausted> {
        self.count(set.0.exists(&variables.0))
    }

    /// A set with functions in the place of some variables.
    pub fn composed(&self, set: &Set, functions: Vec<(u32, Set)>) -> Result<Set, Exhausted> {
        let (variables, functions): (Vec<u32>, Vec<_>) =
            functions.into_iter().map(|(variable, function)| (variable, function.0)).unzip();
        self.count(set.0.substitute(&Subst::new(variables, functions)))
    }

    /// For each move, the diagrams of its guard and then of its new values.
    pub fn of_moves(&self, circuit: &Circuit) -> Result<Vec<Vec<Set>>, Exhausted> {
        let mut sets = self.of(&circuit.aig, &Vec::from_iter(circuit.moves.iter().flat_map(Move::roots)))?.into_iter();
        Ok(circuit.moves.iter().map(|step| sets.by_ref().take(1 + step.next.len()).collect()).collect())
    }

    /// For each literal, the assignments in which it is true.
    pub fn of(&self, aig: &Aig, roots: &[Lit]) -> Result<Vec<Set>, Exhausted> {
        // A gate's diagram is dropped after its last use, so that its nodes can be collected.
        let mut uses = HashMap::<u32, usize>::default();
        let mut pending = roots.to_vec();
        while let Some(node) = pending.pop().map(Lit::node) {
            let count = uses.entry(node).or_default();
            *count += 1;
            match aig.as_selection(node) {
                _ if *count > 1 => {}
                Some(operands) => pending.extend(operands),
                None => pending.extend(aig.operands(node).into_iter().flatten()),
            }
        }
        let mut cone = Vec::from_iter(uses.keys().copied().filter(|node| *node != 0));
        cone.sort_unstable();
        let mut sets = HashMap::from_iter([(0, self.constant(false))]);
        let mut take = |sets: &mut HashMap<u32, Set>, lit: Lit| {
            let set = sets[&lit.node()].0.clone();
            if uses.get_mut(&lit.node()).is_some_and(|left| std::mem::replace(left, *left - 1) == 1) {
                sets.remove(&lit.node());
            }
            if lit.is_negated() { set.not_owned() } else { Ok(set) }
        };
        for node in cone {
            let set = match aig.operands(node) {
                Some(_) if let Some(operands) = aig.as_selection(node) => {
                    let [condition, then, otherwise] = operands.map(|operand| take(&mut sets, operand));
                    self.count(condition.and_then(|condition| condition.ite(&then?, &otherwise?)?.not_owned()))?
                }
                Some(operands) => {
                    let [one, other] = operands.map(|operand| take(&mut sets, operand));
                    self.count(one.and_then(|one| one.and(&other?)))?
                }
                None if let Some(value) = self.fixed.get(&node) => self.constant(*value),
                None => self.cube([(self.variable(node), true)])?,
            };
            sets.insert(node, set);
        }
        roots.iter().map(|root| self.count(take(&mut sets, *root))).collect()
    }
}
