//! Networks and systems.

use super::Reader;
use crate::definition::*;
use crate::xml::Element;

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
            Some(Resource { name: self.required(element, "Name")?, network, at: element.at.clone() })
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
        const LISTS: [(&str, ConnectionKind); 3] = [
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
            _ => InstanceKind::Typed(self.required(element, "Type")?),
        };
        let parameter = |element: &Element| {
            let value = element.get("Value")?.to_owned();
            Some(Parameter { name: self.required(element, "Name")?, value, at: element.at.clone() })
        };
        let parameters = element.all("Parameter").filter_map(parameter).collect();
        Some(Instance { name, kind, parameters, at: element.at.clone() })
    }

    fn connection(&mut self, element: &Element, kind: ConnectionKind) -> Option<Connection> {
        let is_true = |text: Option<&str>| text.is_some_and(|text| text.eq_ignore_ascii_case("true"));
        let negated =
            element.all("Attribute").any(|own| own.get("Name") == Some("Negated") && is_true(own.get("Value")));
        Some(Connection {
            kind,
            source: self.required(element, "Source")?,
            destination: self.required(element, "Destination")?,
            negated: negated || is_true(element.get("Negated")),
            at: element.at.clone(),
        })
    }
}
