//! The built-in block types.

mod families;

use waterbear_model::BlockType;
use waterbear_st::{Type, Value};

pub use self::families::communication_family;

/// Each paragraph is `type`, one or more names, and then the type in the notation of [`BlockType::from_notation`].
const BLOCKS: &str = include_str!("blocks.txt");

/// The built-in type of an upper-case name, for the data type that its instance is configured with.
pub fn built_in(name: &str, configured: Option<&Type>) -> Option<BlockType> {
    if let Some(timer @ ("FB_TON" | "FB_TOF" | "FB_TP")) = name.strip_suffix("_LTIME") {
        let mut ty = BlockType { name: name.to_owned(), ..built_in(timer, None)? };
        let ports = ty.interface.inputs.iter_mut().chain(&mut ty.interface.outputs);
        ports.filter(|port| port.ty == "TIME").for_each(|port| port.ty = "LTIME".to_owned());
        return Some(ty);
    }
    let listed = BLOCKS.split("\n\n").find_map(|paragraph| {
        let (names, text) = paragraph.strip_prefix("type ")?.split_once('\n')?;
        Some((names.split(' ').find(|listed| listed.eq_ignore_ascii_case(name))?, text))
    });
    match listed {
        Some((name, text)) => BlockType::from_notation(name, text),
        None => {
            let mut ty = BlockType::from_notation(name, &families::describe(name, configured)?)?;
            // A field that nothing is connected to keeps the structure's initial value.
            let fields = configured
                .filter(|_| name == "STRUCT_MUX")
                .map(|structure| Value::initial(structure).parts())
                .unwrap_or_default();
            ty.interface
                .inputs
                .iter_mut()
                .zip(fields)
                .for_each(|(input, value)| input.initial = Some(value.to_string()));
            if matches!(communication_family(name), Some("PUBL" | "SUBL")) {
                // Tools do not show a local block's QI.
                ty.interface.inputs[0].initial = Some("TRUE".to_owned());
            }
            Some(ty)
        }
    }
}

/// The built-in types that have a fixed name, unlike the families that are made from a rule.
pub fn listed_types() -> impl Iterator<Item = BlockType> {
    let names = BLOCKS.lines().filter_map(|line| line.strip_prefix("type ")).flat_map(|names| names.split(' '));
    names.filter_map(|name| built_in(name, None))
}
