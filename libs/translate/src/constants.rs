//! Finds the latches that never change, such as the high bits of a number that only gets small constants.

use std::collections::BTreeMap;

use waterbear_circuit::{Circuit, Lit};

/// The latches of numbers that always have their initial values, with those, if there are any. `passing` has the values that
/// latches take within a move.
///
/// All latches are taken to be constant at first. One that could then get another value is not, and nor is a gate whose
/// value rests on it. What is left at the end is true at the start, and stays so in every move.
pub(crate) fn constant_digits(
    circuit: &Circuit,
    passing: impl Iterator<Item = (usize, Lit)>,
) -> Option<BTreeMap<usize, bool>> {
    let (aig, size) = (&circuit.aig, circuit.aig.size());
    let read = |values: &[Option<bool>], lit: Lit| values[lit.node() as usize].map(|value| value != lit.is_negated());
    let gate = |values: &[Option<bool>], operands: [Lit; 2]| match operands.map(|operand| read(values, operand)) {
        [Some(false), _] | [_, Some(false)] => Some(false),
        [one, other] => one.and(other),
    };
    let mut values = vec![Some(false); size];
    // Each node with a gate that reads it, or a latch that takes its value.
    let mut readers = Vec::<(u32, u32)>::new();
    for node in 1..size as u32 {
        let operands = aig.operands(node);
        readers.extend(operands.into_iter().flatten().map(|operand| (operand.node(), node)));
        values[node as usize] = match operands {
            Some(operands) => gate(&values, operands),
            None => circuit.latch(node).map(|latch| circuit.latches[latch].initial),
        };
    }
    let mut pending = Vec::new();
    for (latch, value) in circuit.moves.iter().flat_map(|step| step.next.iter().copied()).chain(passing) {
        readers.push((value.node(), Circuit::lit(latch).node()));
        pending.extend(
            (read(&values, value) != Some(circuit.latches[latch].initial)).then_some(Circuit::lit(latch).node()),
        );
    }
    readers.sort_unstable();
    while let Some(node) = pending.pop() {
        if values[node as usize].take().is_some() {
            let first = readers.partition_point(|(source, _)| *source < node);
            let own = readers[first..].iter().take_while(|(source, _)| *source == node).map(|(_, reader)| *reader);
            pending.extend(
                own.filter(|reader| aig.operands(*reader).is_none_or(|operands| gate(&values, operands).is_none())),
            );
        }
    }
    let digits = (0..circuit.latches.len()).filter(|latch| circuit.place(Circuit::lit(*latch).node()).digit.is_some());
    let constants = BTreeMap::from_iter(digits.filter_map(|latch| Some((latch, read(&values, Circuit::lit(latch))?))));
    (!constants.is_empty()).then_some(constants)
}
