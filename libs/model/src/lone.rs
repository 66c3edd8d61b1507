//! A composite, a subapplication or a resource that stands for a system, in a folder that has none.

use std::collections::HashSet;

use crate::definition::*;
use crate::project::Project;
use crate::read::Declared;

/// The names of the application and the device that are made round it.
const APPLICATION: &str = "App";
const DEVICE: &str = "Device";

fn network(declared: &Declared) -> Option<&Network> {
    match declared {
        Declared::Block(ty) if let Body::Composite(network) | Body::SubApplication(network) = &ty.body => Some(network),
        Declared::Resource(network) => Some(network),
        _ => None,
    }
}

impl Project {
    /// The files of the networks that no other uses.
    pub(crate) fn outermost_networks(&self) -> Vec<&str> {
        let networks =
            || self.library.entries.iter().filter_map(|entry| Some((entry, network(entry.declared.as_ref()?)?)));
        let name_of = |instance: &Instance| match &instance.kind {
            InstanceKind::Typed(name) | InstanceKind::Supplied(name) => name.rsplit("::").next().map(str::to_uppercase),
            _ => None,
        };
        let used =
            HashSet::<String>::from_iter(networks().flat_map(|(_, network)| &network.instances).filter_map(name_of));
        let inner = HashSet::<&str>::from_iter(
            networks().filter(|(entry, _)| used.contains(entry.plain_name())).map(|(entry, _)| &*entry.file),
        );
        let outer = HashSet::<&str>::from_iter(
            networks().filter(|(_, network)| !network.instances.is_empty()).map(|(entry, _)| &*entry.file),
        );
        let is_outermost = |name: &&String| {
            let file = self.files.display(name);
            outer.contains(&*file) && !inner.contains(&*file) && !name.starts_with(".lib/")
        };
        self.files.contents.keys().filter(is_outermost).map(String::as_str).collect()
    }

    /// The system with one instance of the type in a file, which has the type's name.
    pub(crate) fn lone_system(&self, name: &str) -> Option<System> {
        let file = self.files.display(name);
        let entry = self.library.entries.iter().rfind(|entry| *entry.file == file && entry.declared.is_some())?;
        let (at, stem) =
            (crate::Location::line(&entry.file, 1), std::path::Path::new(name).file_stem()?.to_string_lossy());
        Some(match entry.declared.as_ref()? {
            Declared::Block(ty) => {
                let kind = InstanceKind::Typed(ty.name.clone());
                let instance = Instance { name: ty.name.clone(), kind, parameters: Vec::new(), at: at.clone() };
                let network = Network { instances: vec![instance], connections: Vec::new() };
                let applications = vec![Application { name: APPLICATION.to_owned(), network, at: at.clone() }];
                System { name: ty.name.clone(), applications, at, ..System::default() }
            }
            Declared::Resource(_) => {
                let (name, ty) = (stem.replace(|c: char| !c.is_alphanumeric(), "_"), entry.plain_name().to_owned());
                let resources = vec![Resource { name: name.clone(), ty, network: Network::default(), at: at.clone() }];
                System {
                    name,
                    devices: vec![Device { name: DEVICE.to_owned(), resources, at: at.clone() }],
                    at,
                    ..System::default()
                }
            }
            _ => return None,
        })
    }
}
