//! Names and literals for the parts of generated blocks.

use std::collections::{HashMap, HashSet};

use waterbear_engine::Program;
use waterbear_model::{FlatSystem, Port};
use waterbear_st::{Elementary, Value};

/// `text` as an IEC 61499 identifier: ASCII, with single underscores, and not starting with a digit.
pub fn identifier(text: &str) -> String {
    let words: Vec<&str> = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let name = words.join("_");
    if name.starts_with(|c: char| c.is_ascii_alphabetic()) { name } else { format!("N{name}") }
}

/// Hands out identifiers that differ in more than letter case.
#[derive(Default)]
pub struct Namer {
    taken: HashSet<String>,
    /// The next number to try for each wish.
    numbers: HashMap<String, u32>,
}

impl Namer {
    /// Hands out `wish` as an identifier, with a number after it if that is taken.
    pub fn name(&mut self, wish: &str) -> String {
        let wish = identifier(wish);
        let mut name = wish.clone();
        while !self.taken.insert(name.to_uppercase()) {
            let number = self.numbers.entry(wish.clone()).or_insert(1);
            *number += 1;
            name = format!("{wish}_{number}");
        }
        name
    }
}

/// The stem of an enforcer's ports for each of `ports`: the port's own name, with its block's where two share it.
pub(crate) fn stems(flat: &FlatSystem, ports: &[Port]) -> HashMap<Port, String> {
    let bare_name = |port: &Port| flat.block(port.block).ty.signature.name(port.kind, port.index);
    let mut namer = Namer::default();
    let stem = |port: &Port| {
        let shared = ports.iter().any(|other| other != port && bare_name(other).eq_ignore_ascii_case(bare_name(port)));
        (*port, namer.name(&if shared { flat.short_name(*port) } else { bare_name(port).to_owned() }))
    };
    ports.iter().map(stem).collect()
}

/// A value as Structured Text, with its type if it is a number.
pub(crate) fn literal(value: &Value) -> String {
    match value.ty.elementary() {
        Some(ty) if ty != Elementary::Bool && (ty.is_whole() || ty.is_real()) => format!("{}#{value}", value.ty),
        _ => value.to_string(),
    }
}

/// The value that a port has before anything is sent. Withdrawing a command goes back to it.
pub fn initial(program: &Program, port: Port) -> Value {
    let (declared, ty) = (&program.flat().data(port).initial, program.type_of(port));
    if declared.ty == *ty { declared.clone() } else { Value::initial(ty) }
}
