//! Built-in types that follow from their names.

use waterbear_st::Type;

/// The type of an upper-case name, in the notation of `blocks.txt`.
pub(super) fn describe(name: &str) -> Option<String> {
    let (from, to) = name.split_once('2')?;
    (from == to && Type::built_in(from).is_some())
        .then(|| format!("in REQ(IN); IN: {from}\nout CNF(OUT); OUT: {to}\non REQ => CNF | OUT := IN;"))
}
