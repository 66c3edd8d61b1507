//! EcoStruxure systems that are split over many files, put together as one document.
//!
//! The parts of `X.system` are in the folder `X`. There, `A.sysapp` has its layers in `A`, and `D.sysdev` its resources
//! in `D`. A resource's copy of a block names the original by its ID.

use std::collections::HashMap;

use crate::diagnostic::Diagnostic;
use crate::project::Project;
use crate::xml::Element;

/// The files with this extension in the folder that is named like `parent`.
fn parts<'a>(project: &'a Project, parent: &str, extension: &str) -> Result<Vec<(&'a str, Element)>, Diagnostic> {
    let folder = format!("{}/", parent.rsplit_once('.').map_or(parent, |(stem, _)| stem));
    let inside = |name: &&String| {
        name.strip_prefix(&folder).is_some_and(|rest| !rest.contains('/') && rest.to_lowercase().ends_with(extension))
    };
    project.files.contents.keys().filter(inside).map(|name| Ok((name.as_str(), project.xml(name)?))).collect()
}

/// Notes the full name of every block and subapplication by its ID.
fn collect_ids(network: &Element, prefix: &str, ids: &mut HashMap<String, String>) {
    for member in network.elements() {
        if let Some((id, name)) = member.get("ID").zip(member.get("Name")) {
            let name = format!("{prefix}.{name}");
            member.child("SubAppNetwork").inspect(|inner| collect_ids(inner, &name, ids));
            ids.insert(id.to_owned(), name);
        }
    }
}

pub(crate) fn split_document(project: &Project, name: &str) -> Result<Element, Diagnostic> {
    let (mut system, mut ids) = (project.xml(name)?, HashMap::new());
    for (file, application) in parts(project, name, ".sysapp")? {
        let mut network = Element::new("SubAppNetwork");
        for (_, layer) in parts(project, file, ".syslay")? {
            network
                .children
                .extend(layer.child("SubAppNetwork").into_iter().flat_map(|network| network.children.iter().cloned()));
        }
        collect_ids(&network, application.get("Name").unwrap_or_default(), &mut ids);
        system.insert(application.with_children([network]), &[]);
    }
    for (file, mut device) in parts(project, name, ".sysdev")? {
        for (_, resource) in parts(project, file, ".sysres")? {
            for copy in resource.child("FBNetwork").into_iter().flat_map(Element::elements) {
                let Some(original) = copy.get("Mapping").and_then(|id| ids.get(id)) else { continue };
                let to = [&device, &resource, copy].map(|element| element.get("Name").unwrap_or_default()).join(".");
                system.insert(
                    Element { at: copy.at.clone(), ..Element::new("Mapping").with("From", original).with("To", to) },
                    &[],
                );
            }
            device.insert(resource, &[]);
        }
        system.insert(device, &["Mapping"]);
    }
    Ok(system)
}
