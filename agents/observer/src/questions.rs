//! All that an observer ever asks of FORTE.

use std::collections::HashMap;
use std::io::Result;

use waterbear_management::Caller;
use waterbear_model::xml::{Element, escape};

/// A resource and a port, as the device names them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) resource: String,
    pub(crate) port: String,
}

impl Place {
    /// What a reply's values are looked up by.
    pub(crate) fn key(&self) -> Place {
        Place { resource: self.resource.to_ascii_uppercase(), port: self.port.to_ascii_uppercase() }
    }
}

pub(crate) struct Questioner(Caller);

fn name(element: &Element) -> &str {
    element.get("name").or(element.get("Name")).unwrap_or_default()
}

impl Questioner {
    pub(crate) fn new(address: &str) -> Questioner {
        Questioner(Caller::new(address))
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.0.is_connected()
    }

    fn about_watch(&mut self, action: &str, Place { resource, port }: &Place) -> Result<bool> {
        let watch = format!("<Watch Source=\"{}\" Destination=\"*\" />", escape(port));
        Ok(self.0.request(resource, action, &watch)?.get("Reason").is_none())
    }

    /// Returns whether the device has the port.
    pub(crate) fn watch(&mut self, place: &Place) -> Result<bool> {
        self.about_watch("CREATE", place)
    }

    pub(crate) fn unwatch(&mut self, place: &Place) -> Result<bool> {
        self.about_watch("DELETE", place)
    }

    /// The value of each watch, by its key. An event's is how often it has come.
    pub(crate) fn read(&mut self) -> Result<HashMap<Place, String>> {
        let (reply, mut values) = (self.0.request("", "READ", "<Watches/>")?, HashMap::new());
        for resource in reply.all("Watches").flat_map(|watches| watches.all("Resource")) {
            for (block, port) in resource.all("FB").flat_map(|block| block.all("Port").map(move |port| (block, port))) {
                let place =
                    Place { resource: name(resource).to_owned(), port: format!("{}.{}", name(block), name(port)) };
                values.extend(
                    port.child("Data").and_then(|data| Some((place.key(), data.attribute("value")?.to_owned()))),
                );
            }
        }
        Ok(values)
    }

    /// The names of a resource's blocks, or without one of the device's resources.
    pub(crate) fn list(&mut self, resource: &str) -> Result<Vec<String>> {
        let reply = self.0.request(resource, "QUERY", "<FB Name=\"*\" Type=\"*\" />")?;
        Ok(reply.elements().flat_map(|list| list.all("FB")).map(|block| name(block).to_owned()).collect())
    }
}
