//! Values from the text of a table's cell, or from the JSON of a trace.

use serde_json::Value as Json;
use waterbear_model::Library;
use waterbear_resilience::table::number;
use waterbear_st::{Elementary, Source, Type, Value};

const TRUE_WORDS: [&str; 9] = ["true", "on", "yes", "wahr", "ein", "an", "ja", "vrai", "verdadero"];
const FALSE_WORDS: [&str; 8] = ["false", "off", "no", "falsch", "aus", "nein", "faux", "falso"];

fn boolean(text: &str) -> Option<u64> {
    let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    match text {
        "0" => Some(0),
        "1" => Some(1),
        _ if is_among(&TRUE_WORDS) => Some(1),
        _ if is_among(&FALSE_WORDS) => Some(0),
        // Some historians save TRUE as -1.
        _ => number(text, false).filter(|number| [0.0, 1.0, -1.0].contains(number)).map(|number| number.abs() as u64),
    }
}

/// The word of a Boolean or a number, as people and programs write those.
pub(crate) fn plain_word(text: &str, ty: Elementary) -> Option<u64> {
    let real = || text.parse::<f64>().ok().or_else(|| number(text.trim_end_matches('%'), false));
    match ty {
        Elementary::Bool => boolean(text),
        Elementary::Real => Some(f64::from(text.parse::<f32>().ok().or_else(|| Some(real()? as f32))?).to_bits()),
        Elementary::Lreal => Some(real()?.to_bits()),
        _ if ty.is_whole() => {
            let whole = text.parse::<i128>().ok().or_else(|| Some(real().filter(|real| real.fract() == 0.0)? as i128));
            whole.filter(|whole| ty.holds(*whole)).map(|whole| whole as u64)
        }
        _ => None,
    }
}

/// A value of any type but an array or a structure, from the text that a trace or a table has for it.
pub(crate) fn from_text(text: &str, ty: &Type, library: &Library) -> Option<Value> {
    let literal = || library.scope("").literal(&Source::new(text), ty).ok();
    match ty {
        Type::String { .. } => Value::from_text(ty, text),
        Type::Enum(items) => {
            items.position(text).map(|word| Value { ty: ty.clone(), words: vec![word] }).or_else(literal)
        }
        Type::Elementary(character) if character.is_char() => {
            let units = Vec::from_iter(text.encode_utf16());
            (units.len() == 1).then(|| Value::scalar(*character, units[0].into())).or_else(literal)
        }
        Type::Elementary(plain) => plain_word(text, *plain).map(|word| Value::scalar(*plain, word)).or_else(literal),
        _ => literal(),
    }
}

/// The reverse of [`waterbear_engine::json`].
pub(crate) fn from_json(json: &Json, ty: &Type, library: &Library) -> Option<Value> {
    let parts: Option<Vec<Value>> = match (json, ty) {
        (Json::Array(items), Type::Array(array)) if items.len() == array.length as usize => {
            items.iter().map(|item| from_json(item, &array.element, library)).collect()
        }
        (Json::Object(items), Type::Struct(structure)) => {
            structure.fields.iter().map(|field| from_json(items.get(&field.name)?, &field.ty, library)).collect()
        }
        (Json::String(text), _) => return from_text(text, ty, library),
        (Json::Bool(_) | Json::Number(_), Type::Elementary(_)) => return from_text(&json.to_string(), ty, library),
        _ => None,
    };
    Some(Value::from_parts(ty, &parts?))
}
