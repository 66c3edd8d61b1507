//! Boolean functions as a graph of AND gates and inverters. Equal gates are shared.

use std::ops::Not;

use foldhash::{HashMap, HashSet};

/// A node of an [`Aig`], or its negation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lit(pub(crate) u32);

impl Lit {
    /// The literal that is never true.
    pub const FALSE: Lit = Lit(0);
    /// The literal that is always true.
    pub const TRUE: Lit = Lit(1);

    /// The literal that is true when a node is.
    pub fn of(node: u32) -> Lit {
        Lit(node << 1)
    }

    /// The number of the literal's node. Node 0 is the constant.
    pub fn node(self) -> u32 {
        self.0 >> 1
    }

    /// Whether the literal is the opposite of its node.
    pub fn is_negated(self) -> bool {
        self.0 & 1 == 1
    }

    /// The literal that is true when this one has the given value.
    pub fn equals(self, value: bool) -> Lit {
        Lit(self.0 ^ u32::from(!value))
    }

    /// The literal's value, if it is a constant.
    pub fn constant(self) -> Option<bool> {
        (self.node() == 0).then_some(self == Lit::TRUE)
    }
}

impl From<bool> for Lit {
    fn from(value: bool) -> Lit {
        Lit(value.into())
    }
}

impl Not for Lit {
    type Output = Lit;

    fn not(self) -> Lit {
        Lit(self.0 ^ 1)
    }
}

/// In the place of a gate's operands, it marks a leaf.
const LEAF: [Lit; 2] = [Lit::FALSE; 2];

/// A graph of AND gates over leaves. A gate's number is higher than those of its operands.
#[derive(Clone)]
pub struct Aig {
    pub(crate) gates: Vec<[Lit; 2]>,
    known: HashMap<[Lit; 2], Lit>,
}

impl Default for Aig {
    fn default() -> Aig {
        Aig { gates: vec![LEAF], known: HashMap::default() }
    }
}

impl Aig {
    /// The number of nodes.
    pub fn size(&self) -> usize {
        self.gates.len()
    }

    pub(crate) fn leaf(&mut self) -> Lit {
        self.gates.push(LEAF);
        Lit::of(self.gates.len() as u32 - 1)
    }

    /// The operands of a gate. A leaf and the constant have none.
    pub fn operands(&self, node: u32) -> Option<[Lit; 2]> {
        Some(self.gates[node as usize]).filter(|operands| *operands != LEAF)
    }

    /// The condition and the two cases, if a node is true exactly when such a selection is false.
    pub(crate) fn as_selection(&self, node: u32) -> Option<[Lit; 3]> {
        let cases = self.operands(node).filter(|cases| cases.iter().all(|case| case.is_negated()))?;
        let ([a, b], [c, d]) = (self.operands(cases[0].node())?, self.operands(cases[1].node())?);
        let mut pairings = [[a, b, c, d], [a, b, d, c], [b, a, c, d], [b, a, d, c]].into_iter();
        let [condition, then, _, otherwise] = pairings.find(|[condition, _, opposite, _]| *condition == !*opposite)?;
        Some([condition, then, otherwise])
    }

    /// The conjunction, if `other` is an operand of `gate` or the opposite of one, and that settles it.
    fn absorbed(&self, gate: Lit, other: Lit) -> Option<Lit> {
        let operands = self.operands(gate.node())?;
        match (gate.is_negated(), operands.contains(&other), operands.contains(&!other)) {
            (false, true, _) => Some(gate),
            (false, _, true) => Some(Lit::FALSE),
            (true, _, true) => Some(other),
            _ => None,
        }
    }

    /// The literal that is true when both are.
    pub fn and(&mut self, one: Lit, other: Lit) -> Lit {
        let operands @ [low, high] = [one.min(other), one.max(other)];
        if low == Lit::FALSE || low == !high {
            return Lit::FALSE;
        } else if low == Lit::TRUE || low == high {
            return high;
        } else if let Some(absorbed) = self.absorbed(high, low) {
            return absorbed;
        }
        *self.known.entry(operands).or_insert_with(|| {
            self.gates.push(operands);
            Lit::of(self.gates.len() as u32 - 1)
        })
    }

    /// The literal that is true when either is.
    pub fn or(&mut self, one: Lit, other: Lit) -> Lit {
        !self.and(!one, !other)
    }

    /// The literal that is true when the two differ.
    pub fn xor(&mut self, one: Lit, other: Lit) -> Lit {
        self.select(one, !other, other)
    }

    /// The literal that is `then` while `condition` is true, and else `otherwise`.
    pub fn select(&mut self, condition: Lit, then: Lit, otherwise: Lit) -> Lit {
        match (then, otherwise) {
            _ if then == otherwise => then,
            (Lit::TRUE, _) => self.or(condition, otherwise),
            (_, Lit::TRUE) => self.or(!condition, then),
            _ => {
                let cases = [self.and(condition, then), self.and(!condition, otherwise)];
                self.or(cases[0], cases[1])
            }
        }
    }

    /// The literal that is true when all are.
    pub fn all(&mut self, lits: impl IntoIterator<Item = Lit>) -> Lit {
        lits.into_iter().fold(Lit::TRUE, |all, lit| self.and(all, lit))
    }

    /// The literal that is true when any is.
    pub fn any(&mut self, lits: impl IntoIterator<Item = Lit>) -> Lit {
        !self.all(lits.into_iter().map(Not::not))
    }

    /// The literals that `lit` is the conjunction of, as far as its gates show.
    pub fn conjuncts(&self, lit: Lit) -> Vec<Lit> {
        self.conjuncts_until(lit, |_| false)
    }

    /// The literals that `lit` is the disjunction of. The two cases of a selection stay together.
    pub fn alternatives(&self, lit: Lit) -> Vec<Lit> {
        self.conjuncts_until(!lit, |node| self.as_selection(node).is_some()).into_iter().map(Not::not).collect()
    }

    fn conjuncts_until(&self, lit: Lit, is_whole: impl Fn(u32) -> bool) -> Vec<Lit> {
        let mut found = Vec::new();
        let mut pending = vec![lit];
        let mut seen = HashSet::from_iter([Lit::TRUE]);
        while let Some(lit) = pending.pop() {
            match self.operands(lit.node()).filter(|_| !lit.is_negated() && !is_whole(lit.node())) {
                _ if !seen.insert(lit) => {}
                Some(operands) => pending.extend(operands),
                None => found.push(lit),
            }
        }
        found.sort_unstable();
        found
    }

    /// The nodes that some literals depend on, in ascending order. It does not look behind nodes that are `known`.
    pub(crate) fn cone_until(&self, roots: impl IntoIterator<Item = Lit>, known: impl Fn(u32) -> bool) -> Vec<u32> {
        let mut pending = Vec::from_iter(roots.into_iter().map(Lit::node));
        let mut seen = HashSet::default();
        let mut found = Vec::new();
        while let Some(node) = pending.pop() {
            if node != 0 && !known(node) && seen.insert(node) {
                found.push(node);
                pending.extend(self.operands(node).into_iter().flatten().map(Lit::node));
            }
        }
        found.sort_unstable();
        found
    }

    /// The nodes that some literals depend on, in ascending order.
    pub fn cone(&self, roots: impl IntoIterator<Item = Lit>) -> Vec<u32> {
        self.cone_until(roots, |_| false)
    }

    /// The leaves that some literals depend on, in ascending order.
    pub fn support(&self, roots: impl IntoIterator<Item = Lit>) -> Vec<u32> {
        let mut nodes = self.cone(roots);
        nodes.retain(|node| self.operands(*node).is_none());
        nodes
    }

    /// The same functions with other literals in the place of some leaves.
    pub fn substituted(&mut self, roots: &[Lit], replacement: impl Fn(u32) -> Option<Lit>) -> Vec<Lit> {
        let mut copies = Copies::default();
        for node in self.cone(roots.iter().copied()) {
            let copy = match self.operands(node) {
                Some([one, other]) => self.and(copies.of(one), copies.of(other)),
                None => replacement(node).unwrap_or(Lit::of(node)),
            };
            copies.0.insert(node, copy);
        }
        roots.iter().map(|root| copies.of(*root)).collect()
    }

    /// The value of each node that some literals depend on, given those of the leaves.
    pub fn evaluate(&self, roots: impl IntoIterator<Item = Lit>, leaf: impl Fn(u32) -> bool) -> impl Fn(Lit) -> bool {
        let mut values = Copies::default();
        for node in self.cone(roots) {
            let is_true = |operands: [Lit; 2]| operands.iter().all(|operand| values.of(*operand) == Lit::TRUE);
            let value = self.operands(node).map_or_else(|| leaf(node), is_true);
            values.0.insert(node, value.into());
        }
        move |lit| values.of(lit) == Lit::TRUE
    }

    /// Leaves whose values are enough to give some literals theirs. Each is returned as the literal that is true.
    pub fn justify(&self, roots: impl IntoIterator<Item = Lit>, value: impl Fn(Lit) -> bool) -> Vec<Lit> {
        let mut pending = Vec::from_iter(roots.into_iter().map(Lit::node));
        let mut seen = HashSet::from_iter([0]);
        let mut leaves = Vec::new();
        while let Some(node) = pending.pop() {
            match self.operands(node) {
                _ if !seen.insert(node) => {}
                None => leaves.push(Lit::of(node).equals(value(Lit::of(node)))),
                Some(operands) if value(Lit::of(node)) => pending.extend(operands.map(Lit::node)),
                Some(operands) => {
                    let reasons = operands.into_iter().filter(|operand| !value(*operand)).map(Lit::node);
                    pending.extend(reasons.min_by_key(|reason| !seen.contains(reason)));
                }
            }
        }
        leaves.sort_unstable();
        leaves
    }
}

/// What stands for each node of a cone.
#[derive(Default)]
pub(crate) struct Copies(pub(crate) HashMap<u32, Lit>);

impl Copies {
    pub(crate) fn of(&self, lit: Lit) -> Lit {
        if lit.node() == 0 { lit } else { self.0[&lit.node()].equals(!lit.is_negated()) }
    }
}
