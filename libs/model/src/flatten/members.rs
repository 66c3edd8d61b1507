//! Member pins, by which 4diac connects or sets one member of a structured input.
//!
//! The block gets a type of its own with one more input for each, named as in `IN.A`. A network passes that on as a member pin
//! of whatever reads the structure, and a basic block copies it into the structure before it reads that.

use std::sync::Arc;

use waterbear_st::{Type, Value};

use crate::definition::{BlockType, Body, Connection, VariableDeclaration};
use crate::library::ResolvedType;
use crate::names::PortKind;

/// What follows `whole` and a dot in a name.
pub(super) fn rest_after<'a>(name: &'a str, whole: &str) -> Option<&'a str> {
    name.split_at_checked(whole.len()).filter(|(start, _)| start.eq_ignore_ascii_case(whole))?.1.strip_prefix('.')
}

/// The input that a name is a member of, and that member's initial value.
fn member<'a>(ty: &'a ResolvedType, name: &str) -> Option<(&'a VariableDeclaration, Value)> {
    let (input, path) =
        ty.definition.interface.inputs.iter().find_map(|input| Some((input, rest_after(name, &input.name)?)))?;
    let whole = ty.signature.inputs[ty.signature.find(PortKind::Input, &input.name)?].initial.clone();
    let value = path.split('.').try_fold(whole, |value, name| {
        let Type::Struct(structure) = &value.ty else { return None };
        structure.field(name).map(|field| Value::read(&field.ty, &value.words, field.offset))
    })?;
    Some((input, value))
}

/// The type with an input for each of these names that is a member of one of its inputs. `None` if there is none.
pub(super) fn with_member_pins<'a>(ty: &ResolvedType, names: impl Iterator<Item = &'a str>) -> Option<Arc<BlockType>> {
    let mut pins = Vec::from_iter(names.filter_map(|name| Some((name, member(ty, name)?))));
    pins.sort_by_key(|(name, _)| name.to_uppercase());
    pins.dedup_by(|one, other| one.0.eq_ignore_ascii_case(other.0));
    let mut definition = (!pins.is_empty()).then(|| (*ty.definition).clone())?;
    for (name, (input, value)) in &pins {
        let (name, initial) = ((*name).to_owned(), Some(value.to_string()));
        for event in &mut definition.interface.event_inputs {
            let is_sampled = event.with.iter().any(|with| with.eq_ignore_ascii_case(&input.name));
            event.with.extend(is_sampled.then(|| name.clone()));
        }
        definition.interface.inputs.push(VariableDeclaration {
            name,
            ty: value.ty.to_string(),
            initial,
            ..(*input).clone()
        });
    }
    if let Body::Composite(network) | Body::SubApplication(network) = &mut definition.body {
        let passed_on = |connection: &Connection, pin: &str| {
            let destination = format!("{}.{}", connection.destination, rest_after(pin, &connection.source)?);
            Some(Connection { source: pin.to_owned(), destination, ..connection.clone() })
        };
        let all = network
            .connections
            .iter()
            .flat_map(|connection| pins.iter().filter_map(|(pin, _)| passed_on(connection, pin)));
        network.connections.extend(Vec::from_iter(all));
    }
    Some(Arc::new(definition))
}
