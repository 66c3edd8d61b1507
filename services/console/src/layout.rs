//! Places a directed graph's nodes in rows, so that most edges lead down.

use std::collections::VecDeque;

/// A layer with more nodes takes several rows.
const ROW_NODES: usize = 5;

/// Each node's distance from the nearest source. A cycle that no source reaches is entered at its first node.
fn depths(count: usize, edges: &[(usize, usize)]) -> Vec<usize> {
    let mut depths = vec![None; count];
    let sources: Vec<usize> = (0..count).filter(|node| edges.iter().all(|edge| edge.1 != *node)).collect();
    for roots in std::iter::once(sources).chain((0..count).map(|node| vec![node])) {
        let mut queue: VecDeque<(usize, usize)> = roots.into_iter().map(|node| (node, 0)).collect();
        while let Some((node, depth)) = queue.pop_front() {
            if depths[node].is_none() {
                depths[node] = Some(depth);
                queue.extend(edges.iter().filter(|edge| edge.0 == node).map(|edge| (edge.1, depth + 1)));
            }
        }
    }
    depths.into_iter().flatten().collect()
}

/// Each node's place: its column, counted from the middle, and its row. It stands near those that lead to it.
pub(crate) fn arrange(count: usize, edges: &[(usize, usize)]) -> Vec<(f64, usize)> {
    let (depths, mut places, mut row) = (depths(count, edges), vec![(0.0, 0); count], 0);
    for depth in 0..=depths.iter().copied().max().unwrap_or(0) {
        let pull = |node: usize| {
            let above: Vec<f64> = edges
                .iter()
                .filter(|edge| edge.1 == node && depths[edge.0] < depth)
                .map(|edge| places[edge.0].0)
                .collect();
            above.iter().sum::<f64>() / above.len().max(1) as f64
        };
        let mut layer: Vec<(f64, usize)> =
            (0..count).filter(|node| depths[*node] == depth).map(|node| (pull(node), node)).collect();
        layer.sort_by(|a, b| a.0.total_cmp(&b.0));
        for nodes in layer.chunks(ROW_NODES) {
            for (column, (_, node)) in nodes.iter().enumerate() {
                places[*node] = (column as f64 - (nodes.len() - 1) as f64 / 2.0, row);
            }
            row += 1;
        }
    }
    places
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_node_gets_a_place_of_its_own_below_its_source() {
        let fan = (1..8).map(|node| (0, node));
        let places = arrange(11, &fan.chain([(8, 9), (9, 8), (7, 1)]).collect::<Vec<_>>());
        assert!((0..11).all(|node| !places[..node].contains(&places[node])), "{places:?}");
        assert!((1..8).all(|node| places[node].1 > places[0].1) && places[9].1 > places[8].1, "{places:?}");
    }
}
