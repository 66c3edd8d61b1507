//! Variables and data types.

use super::Reader;
use crate::definition::{DataType, INNER_BLOCK, VariableDeclaration};
use crate::xml::Element;

/// The type of an array whose size is given as a count, or as the bounds of its dimensions.
fn array_of(size: &str, element: &str) -> String {
    let bounds = |size: &str| {
        if size.contains("..") || size.contains('*') { size.to_owned() } else { format!("0..({size}) - 1") }
    };
    if size == "0" {
        element.to_owned()
    } else {
        format!("ARRAY[{}] OF {element}", size.split(',').map(bounds).collect::<Vec<_>>().join(", "))
    }
}

/// The parameters of an adapter or an inner block, in the form of a structure.
fn parameters(element: &Element) -> Option<String> {
    let field = |parameter: &Element| Some(format!("{} := {}", parameter.get("Name")?, parameter.get("Value")?));
    let fields = Vec::from_iter(element.all("Parameter").filter_map(field));
    (!fields.is_empty() && !element.is("VarDeclaration")).then(|| format!("({})", fields.join(", ")))
}

impl Reader {
    pub(super) fn variable(&mut self, element: &Element) -> Option<VariableDeclaration> {
        let (name, ty) = (self.required(element, "Name")?, self.required(element, "Type")?);
        let ty = match ty {
            ty if element.is("FB") => format!("{INNER_BLOCK}{ty}"),
            ty if ty.eq_ignore_ascii_case("ARRAY") => "ANY_DERIVED".to_owned(),
            ty => ty,
        };
        Some(VariableDeclaration {
            name,
            ty: element.get("ArraySize").map(|size| array_of(size, &ty)).unwrap_or(ty),
            initial: element.get("InitialValue").map(str::to_owned).or_else(|| parameters(element)),
            retained: element.setting("Retain").is_some_and(|value| value.eq_ignore_ascii_case("RETAIN")),
            at: element.at.clone(),
        })
    }

    pub(super) fn variables(&mut self, list: Option<&Element>) -> Vec<VariableDeclaration> {
        let declarations = list
            .into_iter()
            .flat_map(Element::elements)
            .filter(|element| element.name.ends_with("Declaration") || element.is("Adapter") || element.is("FB"));
        declarations.filter_map(|element| self.variable(element)).collect()
    }

    pub(super) fn data_type(&mut self, root: &Element) -> Option<DataType> {
        let Some(body) = root.elements().find(|element| element.name.ends_with("Type")) else {
            self.unexpected_root(root, "a structure, enumeration, array or derived type");
            return None;
        };
        if body.is("StructuredType") {
            return Some(DataType::Structure(self.variables(Some(body))));
        }
        if body.is("EnumeratedType") {
            let values = body.all("EnumeratedValue").filter_map(|value| self.required(value, "Name"));
            return Some(DataType::Enumeration(values.collect()));
        }
        let mut ty = self.required(body, "BaseType")?;
        if body.is("ArrayType") {
            let mut bounds = Vec::new();
            for range in body.all("Subrange") {
                bounds.push(format!(
                    "{}..{}",
                    self.required(range, "LowerLimit")?,
                    self.required(range, "UpperLimit")?
                ));
            }
            ty = array_of(&bounds.join(", "), &ty);
        }
        let initial = body.get("InitialValue").or(body.get("InitialValues")).map(str::to_owned);
        Some(DataType::Alias(VariableDeclaration {
            name: self.required(root, "Name")?,
            ty,
            initial,
            at: body.at.clone(),
            retained: false,
        }))
    }
}
