//! Boot files, read as the system that their requests build.

use std::sync::Arc;

use crate::diagnostic::{Code, Diagnostic, Location};
use crate::xml::{Element, Node, with_ampersands_escaped};

/// The list in which connections go whose kind only their ports tell.
pub(super) const CONNECTIONS: &str = "Connections";

struct Resource {
    element: Element,
    blocks: Vec<Element>,
    /// Each block's position by its upper-case name.
    index: std::collections::HashMap<String, usize>,
    connections: Vec<Element>,
}

fn relocate(element: &mut Element, at: &Location) {
    element.at = at.clone();
    element.elements_mut().for_each(|child| relocate(child, at));
}

/// Each line is a resource's name, a semicolon and a request. The device takes the file's name.
pub(crate) fn boot_document(text: &str, file: &Arc<str>) -> Result<Element, Diagnostic> {
    let mut resources: Vec<Resource> = Vec::new();
    for line in boot_lines(text, file) {
        let (at, target, request) = line?;
        let problem = |message: String| Diagnostic::new(Code::BootFile, &at, message);
        let mut request = Element::parse(&with_ampersands_escaped(request), file)
            .map_err(|error| Diagnostic { at: at.clone(), ..error })?;
        relocate(&mut request, &at);
        let (action, body) =
            (request.get("Action").unwrap_or_default().to_uppercase(), request.elements().next().cloned());
        let resource = resources
            .iter_mut()
            .find(|resource| resource.element.get("Name").is_some_and(|name| name.eq_ignore_ascii_case(target.trim())));
        match (action.as_str(), body, resource) {
            (_, _, None) if !target.trim().is_empty() => {
                return Err(problem(format!("no resource named {} has been created", target.trim())));
            }
            ("START" | "QUERY", ..) | ("WRITE", _, None) => {}
            ("CREATE", Some(body), None) if body.is("FB") => {
                let element = Element { name: "Resource".to_owned(), ..body };
                resources.push(Resource {
                    element,
                    blocks: Vec::new(),
                    index: Default::default(),
                    connections: Vec::new(),
                });
            }
            ("CREATE", Some(body), Some(resource)) if body.is("Connection") => resource.connections.push(body),
            ("CREATE", Some(body), Some(resource)) if body.is("FB") => {
                resource.index.insert(body.get("Name").unwrap_or_default().to_uppercase(), resource.blocks.len());
                resource.blocks.push(body);
            }
            ("WRITE", Some(body), Some(resource)) => {
                // A name without a dot is a setting of the resource itself.
                let destination = body.get("Destination").unwrap_or_default();
                let mut splits =
                    destination.rmatch_indices('.').map(|(at, _)| (&destination[..at], &destination[at + 1..]));
                let known = splits.clone().find(|(block, _)| resource.index.contains_key(&block.to_uppercase()));
                let Some((block, port)) = known.or(splits.next()) else { continue };
                let position = *resource
                    .index
                    .get(&block.to_uppercase())
                    .ok_or_else(|| problem(format!("no block named {block} has been created")))?;
                let parameter = Element::new("Parameter")
                    .with("Name", port)
                    .with("Value", body.attribute("Source").unwrap_or_default());
                resource.blocks[position].children.push(Node::Element(Element { at, ..parameter }));
            }
            _ => return Err(problem(format!("this {action} request does not create, write or start anything"))),
        }
    }
    let name = std::path::Path::new(&**file).file_stem().unwrap_or_default().to_string_lossy().replace('.', "_");
    let resources = resources.into_iter().map(|Resource { element, blocks, connections, .. }| {
        let connections = Element::new(CONNECTIONS).with_children(connections);
        element.with_children([Element::new("FBNetwork").with_children(blocks).with_children([connections])])
    });
    let device = Element::new("Device").with("Name", &name).with_children(resources);
    Ok(Element { at: Location::line(file, 1), ..Element::new("System").with("Name", name).with_children([device]) })
}

/// Each line of a boot file that is not blank: where it is, its resource and its request.
pub fn boot_lines<'a>(
    text: &'a str,
    file: &Arc<str>,
) -> impl Iterator<Item = Result<(Location, &'a str, &'a str), Diagnostic>> {
    (1..).zip(text.lines()).filter(|(_, text)| !text.trim().is_empty()).map(|(line, text)| {
        let at = Location::line(file, line);
        match text.split_once(';') {
            Some((resource, request)) => Ok((at, resource, request)),
            None => Err(Diagnostic::new(Code::BootFile, &at, "expected a resource's name, `;` and a request")),
        }
    })
}
