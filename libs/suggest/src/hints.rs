//! Commands whose names and places say that they exclude each other.

use waterbear_model::Port;
use waterbear_plant::Plant;

/// Words for two things that one machine cannot do at once, in English and in German.
const OPPOSITES: [(&str, &str); 30] = [
    ("forward", "reverse"),
    ("forward", "backward"),
    ("forward", "back"),
    ("fwd", "rev"),
    ("fwd", "bwd"),
    ("up", "down"),
    ("left", "right"),
    ("cw", "ccw"),
    ("open", "close"),
    ("opening", "closing"),
    ("extend", "retract"),
    ("raise", "lower"),
    ("lift", "lower"),
    ("fill", "drain"),
    ("fill", "empty"),
    ("inlet", "drain"),
    ("inlet", "outlet"),
    ("heat", "cool"),
    ("heater", "cooler"),
    ("star", "delta"),
    ("fast", "slow"),
    ("load", "unload"),
    ("charge", "discharge"),
    ("lock", "unlock"),
    ("auf", "zu"),
    ("auf", "ab"),
    ("heben", "senken"),
    ("links", "rechts"),
    ("vor", "zurueck"),
    ("stern", "dreieck"),
];

/// The words of a name, in lower case. A capital after a small letter begins one, and so does a digit after a letter.
fn words(name: &str) -> Vec<String> {
    let (mut words, mut previous) = (vec![String::new()], '.');
    for letter in name.chars() {
        let is_new = letter.is_uppercase() && previous.is_lowercase() || letter.is_numeric() != previous.is_numeric();
        words.extend((is_new || !letter.is_alphanumeric()).then(String::new));
        words
            .last_mut()
            .into_iter()
            .for_each(|word| word.extend(letter.to_lowercase().filter(|c| c.is_alphanumeric())));
        previous = letter;
    }
    words.retain(|word| !word.is_empty());
    words
}

/// Why the structure hints that two commands exclude each other, if it does: their full names differ in just one word.
pub(crate) fn exclusion_hint(plant: &Plant, ports: [Port; 2]) -> Option<String> {
    let [one, other] = ports.map(|port| words(&plant.flat().port_name(port)));
    let differences = std::collections::BTreeSet::from_iter(one.iter().zip(&other).filter(|(a, b)| a != b));
    let (a, b) = differences.first().filter(|_| differences.len() == 1 && one.len() == other.len())?;
    let are_opposite = OPPOSITES.contains(&(a, b)) || OPPOSITES.contains(&(b, a));
    // The two coils of a valve are told apart by a letter at the end of the block's name.
    let [first, second] = ports.map(|port| plant.flat().block(port.block).name.to_lowercase());
    let is_valve = ports.iter().all(|port| port.kind.is_input())
        && first.strip_suffix('a').is_some_and(|stem| second.strip_suffix('b') == Some(stem));
    match (are_opposite, is_valve) {
        (true, _) => Some(format!("The names say that they are opposites: {a} and {b}.")),
        (_, true) => Some("The names say that they are the two sides of one valve: A and B.".to_owned()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_is_split_at_capitals_digits_and_signs() {
        assert_eq!(super::words("App.MoveLeft_2B.OUT"), ["app", "move", "left", "2", "b", "out"]);
    }
}
