//! The order of a circuit's leaves in a decision diagram, which decides how large that gets.
//!
//! Parts that one move touches lie close together. Numbers that are added, compared or copied to each other are
//! interleaved, bit by bit.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};

use crate::aig::Lit;
use crate::circuit::{Circuit, Move};

/// A guard that reads more parts than this says little about which belong together.
const MAX_GUARD_PARTS: usize = 6;

/// A part that is in more groups than this is a hub.
const MAX_GROUPS: usize = 16;

/// For the parts that a literal reads, their positions if those nearest to it come first. The gates of a long sum share their
/// nodes only in that order.
fn nearness(circuit: &Circuit, root: Lit) -> BTreeMap<u32, usize> {
    let (mut positions, mut seen) = (BTreeMap::new(), HashSet::from_iter([0]));
    let mut pending = VecDeque::from([root.node()]);
    while let Some(node) = pending.pop_front() {
        match circuit.aig.operands(node) {
            _ if !seen.insert(node) => {}
            Some(operands) => pending.extend(operands.map(Lit::node)),
            None => _ = positions.entry(circuit.place(node).part).or_insert(seen.len()),
        }
    }
    positions
}

/// The position of each part. Hubs come last, where all that they count can share their nodes. Of the others, the next is
/// always the neighbour that leaves the fewest groups half placed, and among equals the first by `nearness`.
fn rank(parts: BTreeSet<u32>, groups: &[BTreeSet<u32>], nearness: &BTreeMap<u32, usize>) -> BTreeMap<u32, usize> {
    let is_hub = |part: &u32| groups.iter().filter(|group| group.contains(part)).count() > MAX_GROUPS;
    let (hubs, parts): (BTreeSet<u32>, BTreeSet<u32>) = parts.into_iter().partition(is_hub);
    let groups = Vec::from_iter(groups.iter().map(|group| group - &hubs).filter(|group| group.len() > 1));
    let mut ranks = line_up(parts, &groups, nearness);
    ranks.extend(hubs.into_iter().zip(ranks.len()..));
    ranks
}

fn line_up(parts: BTreeSet<u32>, groups: &[BTreeSet<u32>], nearness: &BTreeMap<u32, usize>) -> BTreeMap<u32, usize> {
    let mut unplaced: BTreeMap<u32, Vec<usize>> = parts.into_iter().map(|part| (part, Vec::new())).collect();
    for (position, group) in groups.iter().enumerate() {
        group.iter().for_each(|part| unplaced.entry(*part).or_default().push(position));
    }
    let mut missing = Vec::from_iter(groups.iter().map(BTreeSet::len));
    let mut opened: Vec<Option<usize>> = vec![None; groups.len()];
    let mut ranks = BTreeMap::new();
    loop {
        let cost = |(part, memberships): &(&u32, &Vec<usize>)| {
            let change = |group: &usize| isize::from(opened[*group].is_none()) - isize::from(missing[*group] == 1);
            let oldest = memberships.iter().filter_map(|group| opened[*group]).min();
            let growth = memberships.iter().map(change).sum::<isize>().signum();
            (
                oldest.is_none(),
                growth,
                oldest,
                memberships.len(),
                nearness.get(*part).map_or(usize::MAX, |position| *position),
            )
        };
        let Some(part) = unplaced.iter().min_by_key(cost).map(|(part, _)| *part) else { return ranks };
        for group in unplaced.remove(&part).unwrap_or_default() {
            missing[group] -= 1;
            opened[group].get_or_insert(ranks.len());
        }
        ranks.insert(part, ranks.len());
    }
}

/// For each number, the least of those that it meets, directly or through others.
fn families(meetings: impl Iterator<Item = BTreeSet<u32>>) -> BTreeMap<u32, u32> {
    let mut families = BTreeMap::<u32, u32>::new();
    for numbers in meetings {
        let heads = BTreeSet::from_iter(numbers.iter().map(|number| *families.entry(*number).or_insert(*number)));
        if let Some(least) = heads.first().filter(|_| heads.len() > 1) {
            families.values_mut().filter(|head| heads.contains(head)).for_each(|head| *head = *least);
        }
    }
    families
}

/// The pairs of numbers of which a gate reads one bit each, and no other bit of a number. That is how a sum or a comparison
/// begins.
fn operands(circuit: &Circuit, roots: &[Lit]) -> BTreeSet<BTreeSet<u32>> {
    let mut pairs = BTreeSet::new();
    // The first three bits of numbers that each node reads.
    let mut digits = HashMap::<u32, BTreeSet<(u32, u32)>>::default();
    for node in circuit.aig.cone(circuit.moves.iter().flat_map(Move::roots).chain(roots.iter().copied())) {
        let read: BTreeSet<(u32, u32)> = match circuit.aig.operands(node) {
            Some(operands) => operands.iter().filter_map(|lit| digits.get(&lit.node())).flatten().copied().collect(),
            None => circuit.place(node).digit.into_iter().collect(),
        };
        pairs.extend((read.len() == 2).then(|| read.iter().map(|(number, _)| *number).collect()));
        digits.extend((!read.is_empty()).then(|| (node, read.into_iter().take(3).collect())));
    }
    pairs
}

/// Each number that a move changes, with those of which its lowest and its highest bit read different bits.
fn sources(circuit: &Circuit, step: &Move) -> Vec<BTreeSet<u32>> {
    let number = |leaf: u32| Some(circuit.place(leaf).digit?.0);
    let owner = |(latch, _): &(usize, Lit)| number(Circuit::lit(*latch).node());
    let sources = |bits: &[(usize, Lit)]| {
        let own = owner(&bits[0])?;
        let [low, high] =
            [bits[0].1, bits[bits.len() - 1].1].map(|value| BTreeSet::from_iter(circuit.aig.support([value])));
        Some(low.symmetric_difference(&high).filter_map(|leaf| number(*leaf)).chain([own]).collect())
    };
    step.next.chunk_by(|one, other| owner(one) == owner(other)).filter_map(sources).collect()
}

/// All latches, and the inputs that the moves or the `roots` read, from the top of a diagram to its bottom.
pub(crate) fn order(circuit: &Circuit, roots: &[Lit]) -> Vec<u32> {
    let parts = |leaves: &[u32]| BTreeSet::from_iter(leaves.iter().map(|leaf| circuit.place(*leaf).part));
    let mut supports = Vec::from_iter(roots.iter().map(|root| circuit.aig.support([*root])));
    let mut groups = BTreeSet::from_iter(supports.iter().map(|leaves| parts(leaves)));
    groups.retain(|group| group.len() <= MAX_GUARD_PARTS);
    for step in &circuit.moves {
        let mut touched =
            circuit.aig.support(step.next.iter().flat_map(|(latch, value)| [Circuit::lit(*latch), *value]));
        let tested = circuit.aig.support([step.guard]);
        let near = Some(parts(&tested)).filter(|near| near.len() <= MAX_GUARD_PARTS).unwrap_or_default();
        groups.insert(&parts(&touched) | &near);
        touched.extend(tested);
        supports.push(touched);
    }
    let latches = (0..circuit.latches.len()).map(|latch| Circuit::lit(latch).node());
    let mut leaves = Vec::from_iter(BTreeSet::from_iter(latches.chain(supports.iter().flatten().copied())));
    let wide = roots.iter().zip(&supports).find(|(_, leaves)| parts(leaves).len() > MAX_GUARD_PARTS);
    let nearness = wide.map(|(root, _)| nearness(circuit, *root)).unwrap_or_default();
    let ranks = rank(parts(&leaves), &Vec::from_iter(groups), &nearness);

    let copies = circuit.moves.iter().flat_map(|step| sources(circuit, step));
    let families = families(operands(circuit, roots).into_iter().chain(copies));
    let family = |number: u32| families.get(&number).copied().unwrap_or(number);
    let mut homes = BTreeMap::<u32, usize>::new();
    for place in leaves.iter().map(|leaf| circuit.place(*leaf)) {
        if let Some((number, _)) = place.digit {
            let home = homes.entry(family(number)).or_default();
            *home = ranks[&place.part].max(*home);
        }
    }
    leaves.sort_by_cached_key(|leaf| {
        let place = circuit.place(*leaf);
        let digit = place.digit.map(|(number, bit)| (family(number), Reverse(bit)));
        (digit.map_or(ranks[&place.part], |(family, _)| homes[&family]), digit)
    });
    leaves
}
