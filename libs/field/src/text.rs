//! One value as text. A STRING is its bytes, as in FORTE. Other types are what brokers' clients commonly send.

use waterbear_st::{Elementary, Type, Value};

pub(crate) fn carries(ty: &Type) -> bool {
    matches!(ty, Type::String { .. }) || ty.elementary().is_some_and(|ty| ty.is_number() || ty.is_bits())
}

pub(crate) fn encode(value: &Value) -> Vec<u8> {
    match value.ty {
        Type::String { wide: false, .. } => value.units().into_iter().map(|unit| unit as u8).collect(),
        Type::BOOL => value.to_string().to_lowercase().into_bytes(),
        _ => value.text().unwrap_or_else(|| value.to_string()).into_bytes(),
    }
}

fn scalar(text: &str, ty: Elementary) -> Option<Value> {
    let word = match ty {
        Elementary::Bool => match &*text.to_lowercase() {
            "true" | "1" | "on" => 1,
            "false" | "0" | "off" => 0,
            _ => return None,
        },
        Elementary::Real => f64::from(text.parse::<f32>().ok().filter(|number| number.is_finite())?).to_bits(),
        Elementary::Lreal => text.parse::<f64>().ok().filter(|number| number.is_finite())?.to_bits(),
        _ => text.parse().ok().filter(|number| ty.holds(*number))? as u64,
    };
    Some(Value::scalar(ty, word))
}

pub(crate) fn decode(bytes: &[u8], ty: &Type) -> Result<Value, String> {
    let text = || std::str::from_utf8(bytes).ok();
    let value = match ty {
        Type::String { wide: false, .. } => {
            Value::from_units(ty, &Vec::from_iter(bytes.iter().copied().map(u16::from)))
        }
        Type::Elementary(ty) => text().and_then(|text| scalar(text.trim(), *ty)),
        _ => text().and_then(|text| Value::from_text(ty, text)),
    };
    value.ok_or_else(|| format!("a message of {} bytes does not fit {ty}", bytes.len()))
}
