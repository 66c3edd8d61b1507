//! Random networks on up to three devices, and random edits of them.
//!
//! Each node counts its events in `N`. What a chain does depends on nothing but the network, and every event says which
//! version of its type and which parameter sent it. Events go forwards from `O` to `A` and `B`, in any direction from
//! `O` to `C` and from `P` to `D`, so there are loops, but every chain ends.

use proptest::prelude::*;

const NODES: usize = 7;
/// Each input event, the output that it listens to, the input that comes with it, and the output that it causes.
const INPUTS: [(&str, &str, &str, &str); 4] =
    [("A", "O", "XA", "O"), ("B", "O", "XB", "O"), ("C", "O", "XC", "P"), ("D", "P", "XD", "Q")];

#[derive(Clone, Debug)]
struct Node {
    present: bool,
    version: usize,
    gain: usize,
    /// The device, and which of its two resources.
    place: (usize, usize),
    /// The node that each input listens to.
    sources: [usize; 4],
}

/// A random network of nodes on up to three devices.
#[derive(Clone, Debug)]
pub struct Network {
    devices: usize,
    clock: usize,
    nodes: Vec<Node>,
}

fn node() -> impl Strategy<Value = Node> {
    let sources = [0..NODES, 0..2 * NODES, 0..3 * NODES, 0..2 * NODES];
    (prop::bool::weighted(0.85), 1..3usize, 0..2usize, (0..3usize, 0..2usize), sources)
        .prop_map(|(present, version, gain, place, sources)| Node { present, version, gain, place, sources })
}

/// Generates a network, and the same network after a few edits.
pub fn versions() -> impl Strategy<Value = [Network; 2]> {
    let edits = prop::collection::vec((0..NODES, 0..10usize, node()), 1..5);
    (1..=3usize, 0..3usize, prop::collection::vec(node(), NODES), edits).prop_map(|(devices, clock, nodes, edits)| {
        let old = Network { devices, clock, nodes };
        let mut new = old.clone();
        for (at, kind, other) in edits {
            let node = &mut new.nodes[at];
            match kind {
                0 => node.present = !node.present,
                1 => node.version = 3 - node.version,
                2 => node.gain = 1 - node.gain,
                3 | 4 => node.place = other.place,
                5 => new.clock = other.place.0,
                input => node.sources[input - 6] = other.sources[input - 6],
            }
        }
        [old, new]
    })
}

fn types(version: usize) -> String {
    let interface =
        "in A(XA Gain), B(XB Gain), C(XC Gain), D(XD Gain); XA: DINT, XB: DINT, XC: DINT, XD: DINT, Gain: DINT
out O(N V VIA SEEN), P(N V VIA SEEN), Q(N V VIA SEEN); N: DINT, V: DINT, VIA: DINT, SEEN: DINT";
    let rule = |(at, (event, _, data, output)): (usize, (&str, &str, &str, &str))| {
        format!(
            "on {event} => {output} | Count := Count + 1; N := Count; V := {version}0 + Gain; VIA := {at}; SEEN := {data};\n"
        )
    };
    let spare = if version == 1 { "" } else { "Spare: LREAL, " };
    let rules: String = INPUTS.into_iter().enumerate().map(rule).collect();
    format!(
        "type Node{version}\n{interface}\nvar {spare}Count: DINT\n{rules}
type Box{version}\n{interface}\nuse In: Node{version}
wire A > In.A, B > In.B, C > In.C, D > In.D, In.O > O, In.P > P, In.Q > Q
data XA > In.XA, XB > In.XB, XC > In.XC, XD > In.XD, Gain > In.Gain, In.N > N, In.V > V, In.VIA > VIA, In.SEEN > SEEN\n\n"
    )
}

impl Network {
    /// Returns the names of the network's devices.
    pub fn devices(&self) -> Vec<String> {
        (0..self.devices).map(|at| format!("D{at}")).collect()
    }

    /// `N0` is always there, and `Clock` sends to its `A` every millisecond once it has been started.
    fn has(&self, node: usize) -> bool {
        node == 0 || self.nodes.get(node).is_some_and(|node| node.present)
    }

    /// Returns the node that an input of `node` listens to, if the input is connected.
    pub fn source(&self, node: usize, input: usize) -> Option<usize> {
        let source = self.nodes[node].sources[input];
        let source = if input == 0 { source % node.max(1) } else { source };
        Some(source).filter(|source| self.has(*source) && (input > 1 || *source < node))
    }

    /// Writes the network as a sketch, with its block types.
    pub fn sketch(&self) -> String {
        let mut text = format!(
            "{}{}system\nuse Clock: E_CYCLE\nset Clock.DT := T#1ms\nwire Clock.EO > N0.A\n",
            types(1),
            types(2)
        );
        self.devices().iter().for_each(|device| text += &format!("map > {device}.R0\n"));
        text += &format!("map Clock > D{}.R0\n", self.clock % self.devices);
        for (at, node) in self.nodes.iter().enumerate().filter(|(at, _)| self.has(*at)) {
            let (ty, device) = (if at == 3 { "Box" } else { "Node" }, node.place.0 % self.devices);
            text += &format!(
                "use N{at}: {ty}{}\nset N{at}.Gain := {}\nmap N{at} > D{device}.R{}\n",
                node.version, node.gain, node.place.1
            );
            for (input, (event, output, data, _)) in INPUTS.into_iter().enumerate() {
                if let Some(source) = self.source(at, input) {
                    text += &format!("wire N{source}.{output} > N{at}.{event}\ndata N{source}.N > N{at}.{data}\n");
                }
            }
        }
        text
    }
}
