//! CTL over the fair runs: labels each node with the formulas that hold there.

use waterbear_explore::{Graph, Obstacle, Space};

use super::formula::{Formula, Runs};
use super::kripke::{Kripke, Trail};
use super::syntax::Property;

type Set = Vec<bool>;

struct Labelling<'a> {
    space: &'a Space<'a>,
    kripke: &'a Kripke,
    property: &'a Property,
    reversed: Graph,
    /// The nodes at which a fair run starts.
    alive: Set,
}

fn members(set: &Set) -> impl Iterator<Item = u32> {
    (0..).zip(set).filter(|member| *member.1).map(|member| member.0)
}

fn combined(a: &Set, b: &Set, operator: fn(bool, bool) -> bool) -> Set {
    a.iter().zip(b).map(|(a, b)| operator(*a, *b)).collect()
}

impl Labelling<'_> {
    fn for_ever(&self, within: &Set) -> Set {
        let cycles = self.kripke.cycles(self.property, |node| within[node as usize]);
        self.reversed.reach(self.reversed.nodes().filter(|node| cycles.contains(*node)), |node| within[node as usize])
    }

    fn until(&self, within: &Set, end: &Set) -> Set {
        self.reversed.reach(members(end).filter(|node| self.alive[*node as usize]), |node| within[node as usize])
    }

    fn label(&self, formula: &Formula) -> Result<Set, Obstacle> {
        self.space.limits.check(
            self.space.len(),
            0,
            self.space.bytes() + self.kripke.bytes() + self.reversed.bytes(),
        )?;
        if !formula.is_temporal() {
            return Ok(self.kripke.letters.iter().map(|letter| formula.holds(*letter)).collect());
        } else if formula.runs() == Some(Runs::All) {
            return Ok(self.label(&formula.negated())?.into_iter().map(|holds| !holds).collect());
        }
        let (graph, operands) = (&self.kripke.graph, formula.operands());
        let a = self.label(&operands[0])?;
        let Some(b) = operands.get(1).map(|operand| self.label(operand)).transpose()? else {
            let leads = |node| graph.successors(node).iter().any(|to| a[*to as usize] && self.alive[*to as usize]);
            return Ok(graph.nodes().map(leads).collect());
        };
        Ok(match formula {
            Formula::And(_) => combined(&a, &b, |a, b| a && b),
            Formula::Or(_) => combined(&a, &b, |a, b| a || b),
            Formula::Until(..) => self.until(&a, &b),
            _ => combined(&self.until(&b, &combined(&a, &b, |a, b| a && b)), &self.for_ever(&b), |a, b| a || b),
        })
    }

    /// Adds to `path` as much of a run from `node` as shows that `formula` holds there. Gives its cycle, if it has one.
    fn witness(&self, formula: &Formula, node: u32, path: &mut Vec<usize>) -> Result<Option<Vec<usize>>, Obstacle> {
        let (graph, operands) = (&self.kripke.graph, formula.operands());
        if formula.is_universal() || formula.runs() == Some(Runs::All) {
            return Ok(None);
        }
        let sets = operands.iter().map(|operand| self.label(operand)).collect::<Result<Vec<Set>, _>>()?;
        let (has, last) = (|at: usize, node: u32| sets[at][node as usize], operands.len() - 1);
        let ends = |node: u32| has(last, node) && self.alive[node as usize];
        let leg = match formula {
            Formula::Next(..) => graph.path(node, |_| false, |edge| ends(graph.targets[edge])),
            Formula::Until(..) => graph.route(node, |other| has(0, other), ends),
            Formula::Release(..) => graph.route(node, |other| has(1, other), |other| has(0, other) && ends(other)),
            _ => Some(Vec::new()),
        };
        let Some(leg) = leg else {
            let cycles = self.kripke.cycles(self.property, |other| has(last, other));
            let leg = graph.route(node, |other| has(last, other), |other| cycles.contains(other)).unwrap_or_default();
            let start = leg.last().map_or(node, |edge| graph.targets[*edge]);
            path.extend(leg);
            return Ok(Some(cycles.through(start)));
        };
        let node = leg.last().map_or(node, |edge| graph.targets[*edge]);
        path.extend(leg);
        let first = if matches!(formula, Formula::Until(..)) { 1 } else { 0 };
        let onward = (first..=last).find(|at| has(*at, node) && !operands[*at].is_universal());
        onward.map_or(Ok(None), |at| self.witness(&operands[at], node, path))
    }
}

/// `None` if `formula` holds before the cold start. Otherwise the run, as far as one run can show that it does not.
pub(crate) fn violation(
    space: &Space,
    kripke: &Kripke,
    property: &Property,
    formula: &Formula,
) -> Result<Option<Trail>, Obstacle> {
    let everywhere = vec![true; kripke.letters.len()];
    let mut labelling = Labelling { space, kripke, property, reversed: kripke.graph.reversed(), alive: everywhere };
    if !property.fair.is_empty() {
        labelling.alive = labelling.for_ever(&labelling.alive);
    }
    if labelling.label(formula)?[0] {
        return Ok(None);
    }
    let mut path = Vec::new();
    let cycle = labelling.witness(&formula.negated(), 0, &mut path)?;
    Ok(Some(kripke.trail(&path, cycle.as_deref())))
}
