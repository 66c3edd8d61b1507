//! Values as OPC UA has them. The types are FORTE's: a duration is an Int64 of nanoseconds, and a date a DateTime.

use opcua::types::{Array, DateTime, NodeId, Variant, VariantScalarTypeId as Scalar};
use waterbear_st::{Elementary, Type, Value};

/// A DateTime counts steps of 100 ns from 1601. This is 1970.
const EPOCH_TICKS: i64 = 116_444_736_000_000_000;
const NANOSECONDS_IN_A_TICK: i64 = 100;
const NANOSECONDS_IN_A_DAY: i64 = 86_400_000_000_000;

fn scalar(ty: &Type) -> Scalar {
    use Elementary::*;
    match ty {
        Type::Array(array) => scalar(&array.element),
        Type::Elementary(Bool) => Scalar::Boolean,
        Type::Elementary(Sint) => Scalar::SByte,
        Type::Elementary(Usint | Byte | Char) => Scalar::Byte,
        Type::Elementary(Int) => Scalar::Int16,
        Type::Elementary(Uint | Word | Wchar) => Scalar::UInt16,
        Type::Elementary(Dint) => Scalar::Int32,
        Type::Elementary(Udint | Dword) => Scalar::UInt32,
        Type::Elementary(Lint | Time | Ltime) => Scalar::Int64,
        Type::Elementary(Ulint | Lword) => Scalar::UInt64,
        Type::Elementary(Real) => Scalar::Float,
        Type::Elementary(Lreal) => Scalar::Double,
        Type::Elementary(Date | Ldate | Tod | Ltod | Dt | Ldt) => Scalar::DateTime,
        _ => Scalar::String,
    }
}

/// The node of its data type, and its length if it is an array.
pub(super) fn declaration(ty: &Type) -> (NodeId, Option<u32>) {
    (NodeId::new(0, scalar(ty) as u32), if let Type::Array(array) = ty { Some(array.length) } else { None })
}

pub(super) fn encode(value: &Value) -> Variant {
    let bits = value.bits();
    match scalar(&value.ty) {
        element if matches!(value.ty, Type::Array(_)) => {
            Array::new(element, value.parts().iter().map(encode).collect::<Vec<_>>())
                .map_or(Variant::Empty, Variant::from)
        }
        Scalar::Boolean => (bits != 0).into(),
        Scalar::SByte => (bits as i8).into(),
        Scalar::Byte => (bits as u8).into(),
        Scalar::Int16 => (bits as i16).into(),
        Scalar::UInt16 => (bits as u16).into(),
        Scalar::Int32 => (bits as i32).into(),
        Scalar::UInt32 => (bits as u32).into(),
        Scalar::Int64 => (bits as i64).into(),
        Scalar::UInt64 => bits.into(),
        Scalar::Float => f32::from_bits(bits as u32).into(),
        Scalar::Double => f64::from_bits(bits).into(),
        Scalar::DateTime => DateTime::from(bits as i64 / NANOSECONDS_IN_A_TICK + EPOCH_TICKS).into(),
        _ => value.text().unwrap_or_default().into(),
    }
}

fn moment(time: &DateTime, ty: Elementary) -> Option<i64> {
    // The least DateTime stands for none.
    let since_1970 =
        if time.is_null() { 0 } else { (time.checked_ticks() - EPOCH_TICKS).checked_mul(NANOSECONDS_IN_A_TICK)? };
    match ty {
        Elementary::Date | Elementary::Ldate => since_1970.checked_sub(since_1970.rem_euclid(NANOSECONDS_IN_A_DAY)),
        Elementary::Tod | Elementary::Ltod => Some(since_1970.rem_euclid(NANOSECONDS_IN_A_DAY)),
        _ => Some(since_1970),
    }
}

fn convert(variant: &Variant, ty: &Type) -> Option<Value> {
    let bits = match (variant, ty) {
        (Variant::ByteString(_), Type::Array(_)) => return convert(&variant.to_byte_array().ok()?, ty),
        (Variant::Array(given), Type::Array(array)) if given.values.len() <= array.length as usize => {
            let parts: Option<Vec<Value>> =
                given.values.iter().map(|element| convert(element, &array.element)).collect();
            return Some(Value::from_parts(ty, &parts?));
        }
        (_, Type::Array(_)) => return None,
        _ if variant.scalar_type_id() != Some(scalar(ty)) => return None,
        (Variant::String(text), _) => return Value::from_text(ty, text.as_ref()),
        (Variant::Boolean(flag), _) => (*flag).into(),
        (Variant::SByte(number), _) => *number as u64,
        (Variant::Byte(number), _) => (*number).into(),
        (Variant::Int16(number), _) => *number as u64,
        (Variant::UInt16(number), _) => (*number).into(),
        (Variant::Int32(number), _) => *number as u64,
        (Variant::UInt32(number), _) => (*number).into(),
        (Variant::Int64(number), _) => *number as u64,
        (Variant::UInt64(number), _) => *number,
        (Variant::Float(number), _) => number.to_bits().into(),
        (Variant::Double(number), _) => number.to_bits(),
        (Variant::DateTime(time), _) => moment(time, ty.elementary()?)? as u64,
        _ => return None,
    };
    Some(Value::from_bits(ty.elementary()?, bits))
}

pub(super) fn decode(variant: &Variant, ty: &Type) -> Result<Value, String> {
    convert(variant, ty).ok_or_else(|| match variant.scalar_type_id() {
        Some(found) => format!("this {}{found:?} does not fit {ty}", if variant.is_array() { "array of " } else { "" }),
        None => "it has no value".to_owned(),
    })
}
