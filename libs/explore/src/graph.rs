//! Directed graphs in two arrays, and searches on them. An edge is named by its position.

use std::collections::VecDeque;
use std::ops::Range;

/// Stands for no node, edge or letter.
pub const NONE: u32 = u32::MAX;

/// A directed graph whose nodes are numbered from 0.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    /// The position after each node's last edge.
    ends: Vec<u32>,
    /// The node that each edge leads to. The edges of one node lie together.
    pub targets: Vec<u32>,
}

impl Graph {
    /// Makes a graph from the successors of each node.
    pub fn new<I: IntoIterator<Item = u32>>(successors: impl IntoIterator<Item = I>) -> Graph {
        let mut graph = Graph::default();
        for targets in successors {
            graph.targets.extend(targets);
            graph.close();
        }
        graph
    }

    /// Makes a node of the targets that have been added since the last one.
    pub fn close(&mut self) {
        self.ends.push(self.targets.len() as u32);
    }

    /// Whether there is no node.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of nodes.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The numbers of all nodes.
    pub fn nodes(&self) -> Range<u32> {
        0..self.ends.len() as u32
    }

    /// The memory that the graph takes.
    pub fn bytes(&self) -> usize {
        4 * (self.ends.len() + self.targets.len())
    }

    /// The positions of the edges that leave a node.
    pub fn edges(&self, node: u32) -> Range<usize> {
        node.checked_sub(1).map_or(0, |before| self.ends[before as usize]) as usize..self.ends[node as usize] as usize
    }

    /// The nodes that a node's edges lead to.
    pub fn successors(&self, node: u32) -> &[u32] {
        &self.targets[self.edges(node)]
    }

    /// Each edge's source, position and target.
    pub fn all_edges(&self) -> impl Iterator<Item = (u32, usize, u32)> {
        self.nodes().flat_map(move |from| self.edges(from).map(move |edge| (from, edge, self.targets[edge])))
    }

    pub(crate) fn source(&self, edge: usize) -> u32 {
        self.ends.partition_point(|end| *end as usize <= edge) as u32
    }

    /// For each node, what `describe` makes of the source and the position of each edge that enters it.
    pub fn incoming(&self, describe: impl Fn(u32, usize) -> u32) -> Graph {
        let (mut ends, mut targets, mut total) = (vec![0; self.len()], vec![0; self.targets.len()], 0);
        self.targets.iter().for_each(|to| ends[*to as usize] += 1);
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        for (from, edge, to) in self.all_edges() {
            targets[ends[to as usize] as usize] = describe(from, edge);
            ends[to as usize] += 1;
        }
        Graph { ends, targets }
    }

    /// The same graph with every edge turned round.
    pub fn reversed(&self) -> Graph {
        self.incoming(|from, _| from)
    }

    /// The seeds, and the nodes that they lead to by way of allowed ones.
    pub fn reach(&self, seeds: impl IntoIterator<Item = u32>, allowed: impl Fn(u32) -> bool) -> Vec<bool> {
        let (mut reached, mut pending) = (vec![false; self.len()], Vec::from_iter(seeds));
        pending.retain(|seed| !std::mem::replace(&mut reached[*seed as usize], true));
        while let Some(node) = pending.pop() {
            let new = |to: &&u32| allowed(**to) && !std::mem::replace(&mut reached[**to as usize], true);
            pending.extend(self.successors(node).iter().filter(new));
        }
        reached
    }

    /// A shortest path that ends with a wanted edge, and passes only allowed nodes on its way.
    pub fn path(
        &self,
        start: u32,
        allowed: impl Fn(u32) -> bool,
        wanted: impl Fn(usize) -> bool,
    ) -> Option<Vec<usize>> {
        let (mut entries, mut pending) = (vec![0u32; self.len()], VecDeque::from([start]));
        while let Some(mut node) = pending.pop_front() {
            if let Some(last) = self.edges(node).find(|edge| wanted(*edge)) {
                let mut path = vec![last];
                while node != start {
                    path.push(entries[node as usize] as usize - 1);
                    node = self.source(path[path.len() - 1]);
                }
                path.reverse();
                return Some(path);
            }
            for (edge, to) in self.edges(node).zip(self.successors(node)) {
                if entries[*to as usize] == 0 && *to != start && allowed(*to) {
                    entries[*to as usize] = edge as u32 + 1;
                    pending.push_back(*to);
                }
            }
        }
        None
    }

    /// As [`Self::path`], to a wanted node. That may be the start.
    pub fn route(&self, start: u32, allowed: impl Fn(u32) -> bool, wanted: impl Fn(u32) -> bool) -> Option<Vec<usize>> {
        if wanted(start) { Some(Vec::new()) } else { self.path(start, allowed, |edge| wanted(self.targets[edge])) }
    }

    /// The strongly connected components among some nodes, by Tarjan's algorithm.
    pub fn components(&self, within: impl Fn(u32) -> bool) -> Components {
        let (mut of, mut members) = (vec![NONE; self.len()], Graph::default());
        // The least position on `open` that each node is known to lead to.
        let (mut low, mut open, mut calls) =
            (vec![NONE; self.len()], Vec::new(), Vec::<(u32, u32, Range<usize>)>::new());
        for root in self.nodes().filter(|node| within(*node)) {
            let mut entering = (low[root as usize] == NONE).then_some(root);
            loop {
                if let Some(node) = entering.take() {
                    low[node as usize] = open.len() as u32;
                    calls.push((node, open.len() as u32, self.edges(node)));
                    open.push(node);
                }
                let Some((node, position, edges)) = calls.last_mut() else { break };
                match edges.clone().next().map(|edge| self.targets[edge]) {
                    Some(to) if within(to) && low[to as usize] == NONE => entering = Some(to),
                    Some(to) => {
                        edges.next();
                        if of[to as usize] == NONE {
                            low[*node as usize] = low[*node as usize].min(low[to as usize]);
                        }
                    }
                    None => {
                        if low[*node as usize] == *position {
                            let finished = open.drain(*position as usize..).rev();
                            let component = members.len() as u32;
                            members.targets.extend(finished.inspect(|member| of[*member as usize] = component));
                            members.close();
                        }
                        calls.pop();
                    }
                }
            }
        }
        Components { of, members }
    }
}

/// An edge never leads to a component with a higher number.
pub struct Components {
    /// [`NONE`] for a node that was left out.
    pub of: Vec<u32>,
    /// From each component to its nodes.
    pub members: Graph,
}

impl Components {
    /// Whether two nodes are in one component.
    pub fn joins(&self, from: u32, to: u32) -> bool {
        self.of[from as usize] != NONE && self.of[from as usize] == self.of[to as usize]
    }

    /// Whether a path leads from a node back to it.
    pub fn is_on_cycle(&self, graph: &Graph, node: u32) -> bool {
        graph.successors(node).iter().any(|to| self.joins(node, *to))
    }

    /// The nodes of each component that no edge leaves.
    pub fn bottoms<'a>(&'a self, graph: &'a Graph) -> impl Iterator<Item = &'a [u32]> {
        let closed = |node: &u32| graph.successors(*node).iter().all(|to| self.joins(*node, *to));
        self.members
            .nodes()
            .map(|component| self.members.successors(component))
            .filter(move |nodes| nodes.iter().all(closed))
    }
}
