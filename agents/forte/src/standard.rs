//! Built-in blocks that keep in variables here what FORTE's own versions keep in their ECC states.

use waterbear_model::ResolvedType;

/// Each Boolean variable of such a type, with the state that FORTE's block is in while it is true. With none of them
/// true, the initial state serves.
pub(crate) fn states(ty: &ResolvedType) -> &'static [(&'static str, u64)] {
    match &*ty.definition.name.to_uppercase() {
        _ if !ty.built_in => &[],
        "E_SR" | "E_RS" | "E_D_FF" | "E_T_FF_SR" => &[("Q", 1)],
        "E_REND" => &[("First", 1), ("Second", 3)],
        _ => &[],
    }
}
