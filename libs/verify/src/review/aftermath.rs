//! Violations that a switch comes too late to prevent.
//!
//! A running plant may be past the point at which an enforcer can help. Refusing the enforcer for that would leave the
//! goal with no guard at all, so such violations are accepted if the plant can always get back to where it is safe for
//! good.

use waterbear_explore::{Mark, Origin, Space};

use super::trial::Entry;

/// For each state, whether it leads to a chain with this mark.
pub(super) fn leads_to(space: &Space, mark: Mark) -> Vec<bool> {
    let marked = space.graph.all_edges().filter(|(_, edge, _)| space.chain(*edge).contains(&mark));
    space.graph.reversed().reach(marked.map(|edge| edge.0), |_| true)
}

/// Whether the new configuration violates the goal at this position only after a switch in a state from which the old
/// one could too, and can always leave that behind.
pub(super) fn passes(old: &Space, new: &Space, entries: &[Entry], goal: usize) -> bool {
    let [violation, end] = [true, false].map(|violated| Mark::Verdict(goal, violated));
    let (threatened_before, threatened) = (leads_to(old, violation.clone()), leads_to(new, violation.clone()));
    let (curable, safe) = (leads_to(new, end.clone()), new.graph.nodes().filter(|state| !threatened[*state as usize]));
    let is_inherited = |Entry { from, to, origin }: &Entry| {
        !threatened[*to as usize] || (*origin != Origin::ColdStart && threatened_before[*from as usize])
    };
    let is_passing = |(_, edge, to): (u32, usize, u32)| {
        let last = new.chain(edge).iter().rfind(|mark| [&violation, &end].contains(mark));
        last == Some(&end) || curable[to as usize]
    };
    new.first_chains().all(|chain| !chain.contains(&violation))
        && entries.iter().all(is_inherited)
        && new.roots.iter().all(|(origin, _, to)| match origin {
            // A restart of one device need not end a threat, but must not begin one.
            Origin::Step { from, .. } => !threatened[*to as usize] || threatened[*from as usize],
            _ => true,
        })
        && !new.graph.reversed().reach(safe, |_| true).contains(&false)
        && new.graph.all_edges().filter(|(_, edge, _)| new.chain(*edge).contains(&violation)).all(is_passing)
}
