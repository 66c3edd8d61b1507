//! Networks and systems.

use super::Reader;
use crate::definition::*;
use crate::diagnostic::{Code, Diagnostic};
use crate::xml::Element;

impl InstanceKind {
    /// Reads a name such as `STRUCT_MUX_1shop::Pair`, by which boot files and deployments name a generic type with its data type.
    pub fn configured(name: &str) -> Option<InstanceKind> {
        let (generic, data_type) = name.split('#').next()?.split_once("_1")?;
        let is_generic = ["STRUCT_MUX", "STRUCT_DEMUX", "F_MOVE"].contains(&generic.rsplit("::").next()?);
        is_generic.then(|| InstanceKind::Configured(generic.to_owned(), data_type.replace("__", "::")))
    }
}

impl Reader {
    pub(super) fn system(&mut self, root: &Element) -> System {
        System {
            name: self.required(root, "Name").unwrap_or_default(),
            applications: root.all("Application").filter_map(|element| self.application(element)).collect(),
            devices: root.all("Device").filter_map(|element| self.device(element)).collect(),
            mappings: root.all("Mapping").filter_map(|element| self.mapping(element)).collect(),
            at: root.at.clone(),
        }
    }

    fn application(&mut self, element: &Element) -> Option<Application> {
        let network = self.network(element.child("SubAppNetwork").or(element.child("FBNetwork")));
        Some(Application { name: self.required(element, "Name")?, network, at: element.at.clone() })
    }

    fn device(&mut self, element: &Element) -> Option<Device> {
        let resource = |element: &Element| {
            let network = self.network(element.child("FBNetwork"));
            Some(Resource {
                name: self.required(element, "Name")?,
                ty: element.get("Type").unwrap_or_default().to_owned(),
                network,
                at: element.at.clone(),
            })
        };
        let resources = element.all("Resource").filter_map(resource).collect();
        Some(Device { name: self.required(element, "Name")?, resources, at: element.at.clone() })
    }

    fn mapping(&mut self, element: &Element) -> Option<Mapping> {
        Some(Mapping {
            from: self.required(element, "From")?,
            to: self.required(element, "To")?,
            at: element.at.clone(),
        })
    }

    pub(super) fn network(&mut self, element: Option<&Element>) -> Network {
        const LISTS: [(&str, ConnectionKind); 4] = [
            (super::boot::CONNECTIONS, ConnectionKind::Unstated),
            ("EventConnections", ConnectionKind::Event),
            ("DataConnections", ConnectionKind::Data),
            ("AdapterConnections", ConnectionKind::Adapter),
        ];
        let mut network = Network::default();
        for child in element.into_iter().flat_map(Element::elements) {
            if child.is("FB") || child.is("SubApp") {
                network.instances.extend(self.instance(child));
            } else if let Some((_, kind)) = LISTS.iter().find(|(name, _)| child.is(name)) {
                network
                    .connections
                    .extend(child.all("Connection").filter_map(|element| self.connection(element, *kind)));
            }
        }
        network
    }

    fn instance(&mut self, element: &Element) -> Option<Instance> {
        let name = self.required(element, "Name")?;
        let kind = match element.get("Type") {
            None if element.is("SubApp") => InstanceKind::Inline(Box::new(self.block_type(element, name.clone()))),
            Some(ty) if let Some(data) = element.setting("StructuredType").or(element.setting("DataType")) => {
                InstanceKind::Configured(ty.to_owned(), data.trim_matches('\'').to_owned())
            }
            // Boot files put the data type into the name.
            Some(ty) if let Some(configured) = InstanceKind::configured(ty) => configured,
            Some(ty)
                if element.get("Namespace").is_some_and(|namespace| namespace != "Main")
                    || element.setting("InterfaceParams").is_some() =>
            {
                InstanceKind::Supplied(ty.to_owned())
            }
            // A boot file may have a hash after the name.
            _ => InstanceKind::Typed(self.required(element, "Type")?.split('#').take(1).collect()),
        };
        let parameter = |element: &Element| {
            let value = element.get("Value")?.to_owned();
            Some(Parameter { name: self.required(element, "Name")?, value, at: element.at.clone() })
        };
        let parameters = element.all("Parameter").filter_map(parameter).collect();
        Some(Instance { name, kind, parameters, at: element.at.clone() })
    }

    fn connection(&mut self, element: &Element, kind: ConnectionKind) -> Option<Connection> {
        let Some((source, destination)) = element.get("Source").zip(element.get("Destination")) else {
            self.diagnostics.push(Diagnostic::new(
                Code::Leftover,
                &element.at,
                "this connection lacks an end, so it has no effect",
            ));
            return None;
        };
        let negated =
            element.setting("Negated").or(element.get("Negated")).is_some_and(|text| text.eq_ignore_ascii_case("true"));
        Some(Connection { negated, at: element.at.clone(), ..Connection::new(kind, source, destination) })
    }
}
