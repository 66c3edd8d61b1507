//! Writes a circuit in the binary AIGER format, for hardware model checkers.

use crate::aig::{Copies, Lit};
use crate::circuit::{Circuit, Place};

fn push_number(bytes: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

impl Circuit {
    /// The next value of each latch, if new inputs choose the move. One that cannot be made changes nothing.
    fn clocked(&mut self) -> Vec<Lit> {
        let width = self.moves.len().next_power_of_two().trailing_zeros();
        let choice = Vec::from_iter((0..width).map(|_| self.input(Place { part: 0, digit: None })));
        let mut next = Vec::from_iter((0..self.latches.len()).map(Circuit::lit));
        for (position, step) in self.moves.iter().enumerate() {
            let chosen = choice.iter().enumerate().rev().map(|(bit, input)| input.equals(position >> bit & 1 == 1));
            let made = self.aig.all(chosen.chain([step.guard]));
            step.next.iter().for_each(|(latch, value)| next[*latch] = self.aig.select(made, *value, next[*latch]));
        }
        next
    }

    /// An AIGER file with these named outputs. Every latch starts at 0 there, so one that starts true is negated.
    pub fn aiger(&self, outputs: &[(String, Lit)]) -> Vec<u8> {
        let mut circuit = self.clone();
        let next = circuit.clocked();
        let cone = circuit.aig.cone(next.iter().copied().chain(outputs.iter().map(|(_, lit)| *lit)));
        let (gates, mut inputs): (Vec<u32>, Vec<u32>) =
            cone.iter().partition(|node| circuit.aig.operands(**node).is_some());
        inputs.retain(|leaf| circuit.latch(*leaf).is_none());
        let latches = (0..next.len()).map(|latch| Circuit::lit(latch).node());
        let is_negated = |node: u32| circuit.latch(node).is_some_and(|latch| circuit.latches[latch].initial);
        let numbered = inputs.iter().copied().chain(latches).chain(gates.iter().copied()).zip(1..);
        let copies = Copies(numbered.map(|(node, number)| (node, Lit::of(number).equals(!is_negated(node)))).collect());

        let counts = [copies.0.len(), inputs.len(), next.len(), outputs.len(), gates.len()];
        let mut text = format!("aig {}\n", counts.map(|count| count.to_string()).join(" "));
        let stored = next.iter().zip(&circuit.latches).map(|(value, latch)| value.equals(!latch.initial));
        text.extend(stored.chain(outputs.iter().map(|(_, lit)| *lit)).map(|lit| format!("{}\n", copies.of(lit).0)));
        let mut bytes = text.into_bytes();
        for (gate, operands) in gates.iter().filter_map(|gate| Some((*gate, circuit.aig.operands(*gate)?))) {
            let [one, other] = operands.map(|operand| copies.of(operand).0);
            push_number(&mut bytes, copies.of(Lit::of(gate)).0 - one.max(other));
            push_number(&mut bytes, one.abs_diff(other));
        }
        for (position, latch) in circuit.latches.iter().enumerate() {
            bytes.extend(format!("l{position} {}{}\n", if latch.initial { "!" } else { "" }, latch.name).bytes());
        }
        for (position, (name, _)) in outputs.iter().enumerate() {
            bytes.extend(format!("o{position} {}\n", name.replace(char::is_whitespace, "_")).bytes());
        }
        bytes
    }
}
