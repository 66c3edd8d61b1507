//! The built-in block types.

mod families;
mod notation;

use waterbear_model::BlockType;

const BLOCKS: &str = include_str!("blocks.txt");

/// The built-in type of an upper-case name.
pub fn built_in(name: &str) -> Option<BlockType> {
    let names = |text: &&str| {
        text.lines()
            .find_map(|line| line.strip_prefix("type "))
            .unwrap_or_default()
            .split(' ')
            .any(|own| own.eq_ignore_ascii_case(name))
    };
    match BLOCKS.split("\n\n").find(names) {
        Some(text) => Some(notation::read(name, text)),
        None => families::describe(name).map(|text| notation::read(name, &text)),
    }
}
