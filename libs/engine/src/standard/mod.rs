//! The built-in block types.

mod families;

use waterbear_model::BlockType;

/// Each paragraph is `type`, one or more names, and then the type in the notation of [`BlockType::from_notation`].
const BLOCKS: &str = include_str!("blocks.txt");

/// The built-in type of an upper-case name.
pub fn built_in(name: &str) -> Option<BlockType> {
    let listed = BLOCKS.split("\n\n").find_map(|paragraph| {
        let (names, text) = paragraph.strip_prefix("type ")?.split_once('\n')?;
        Some((names.split(' ').find(|own| own.eq_ignore_ascii_case(name))?, text))
    });
    match listed {
        Some((name, text)) => BlockType::from_notation(name, text),
        None => BlockType::from_notation(name, &families::describe(name)?),
    }
}
