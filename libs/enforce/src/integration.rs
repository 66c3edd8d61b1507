//! Wires an enforcer block into a system's document, between some outputs and everything that they are connected to.

use waterbear_engine::Program;
use waterbear_model::xml::Element;
use waterbear_model::{Code, Diagnostic, IMPLICIT_DEVICE, Location, Port, VariableDeclaration};

use crate::naming::Namer;

const CONNECTION_LISTS: [&str; 3] = ["EventConnections", "DataConnections", "AdapterConnections"];
const INTERFACE_LISTS: [&str; 4] = ["SubAppEventInputs", "SubAppEventOutputs", "InputVars", "OutputVars"];

/// One output on its way through the enforcer.
struct Detour<'a> {
    /// The subapplications between the enforcer's network and the block, and then the block.
    path: &'a [&'a str],
    port: &'a str,
    stem: &'a str,
    /// `None` for an event.
    ty: Option<String>,
    enforcer: &'a str,
}

fn named<'a>(parent: &'a mut Element, name: &str) -> Option<&'a mut Element> {
    let container =
        |element: &Element| ["Application", "Device", "Resource", "SubApp"].iter().any(|kind| element.is(kind));
    parent.elements_mut().find(|element| container(element) && element.get("Name") == Some(name))
}

/// The element that holds the members of an application, a device, a resource or a subapplication drawn in place.
fn inside(container: &mut Element) -> Option<&mut Element> {
    if container.is("Device") {
        return Some(container);
    }
    container.elements_mut().find(|element| element.is("SubAppNetwork") || element.is("FBNetwork"))
}

fn descend<'a>(system: &'a mut Element, path: &[&str]) -> Option<&'a mut Element> {
    path.iter().try_fold(system, |parent, name| inside(named(parent, name)?))
}

/// Returns the new block's full name.
pub(crate) fn integrate(
    system: &mut Element,
    ty: &str,
    ports: &[(Port, &str)],
    program: &Program,
    at: &Location,
) -> Result<String, Diagnostic> {
    let flat = program.flat();
    let paths: Vec<Vec<&str>> =
        ports.iter().map(|(port, _)| flat.block(port.block).name.split('.').collect()).collect();
    let refuse = |why: String| {
        Diagnostic::new(Code::Integration, at, why).help("`run --contract` and `enforce` have no such limit")
    };
    if let Some((pin, _)) = ports.iter().find(|named_port| named_port.0.kind.is_input()) {
        return Err(refuse(format!("a block cannot stand at {}, and confirm for the pin", flat.short_name(*pin))));
    }
    let first = paths.first().ok_or_else(|| refuse("there is no event to enforce".to_owned()))?;
    let depth = (0..first.len())
        .take_while(|at| paths.iter().all(|path| *at + 1 < path.len() && path[*at] == first[*at]))
        .count();
    if depth == 0
        || ports.iter().any(|(port, _)| flat.block(port.block).resource != flat.block(ports[0].0.block).resource)
    {
        return Err(refuse(
            "one block cannot be connected to events of different applications or resources".to_owned(),
        ));
    }
    let out_of_reach = |port| {
        refuse(format!("{} lies inside a type or an adapter, which other blocks may share", flat.port_name(port)))
    };
    let home = &first[..depth];
    let network = descend(system, home).ok_or_else(|| out_of_reach(ports[0].0))?;
    let mut namer = Namer::default();
    network.elements().filter_map(|element| element.get("Name")).for_each(|name| drop(namer.name(name)));
    let enforcer = namer.name(&format!("{ty}_1"));
    let mut detours = Vec::new();
    add_block(network, &enforcer, ty);
    for ((port, stem), path) in ports.iter().zip(&paths) {
        let name = flat.block(port.block).ty.signature.name(port.kind, port.index);
        let ty = (!port.kind.is_event()).then(|| program.type_of(*port).to_string());
        let detour = Detour { path: &path[depth..], port: name, stem, ty, enforcer: &enforcer };
        let ends = [format!("{enforcer}.{stem}_I"), format!("{enforcer}.{stem}_O")];
        (!name.contains('.'))
            .then(|| detour.lay(network, detour.path, &ends))
            .flatten()
            .ok_or_else(|| out_of_reach(*port))?;
        detours.push((detour, ends));
    }
    let full_name = format!("{}.{enforcer}", home.join("."));
    let resource = &flat.resources[flat.block(ports[0].0.block).resource];
    let mapped_around = system
        .all("Mapping")
        .filter_map(|mapping| mapping.get("From"))
        .any(|from| full_name.starts_with(&format!("{from}.")));
    if resource.device != IMPLICIT_DEVICE && !mapped_around && home[0] != resource.device {
        let to = format!("{}.{}", resource.device, resource.name);
        let names_block =
            system.all("Mapping").any(|mapping| mapping.get("To").is_some_and(|to| to.matches('.').count() > 1));
        let to = if names_block { format!("{to}.{enforcer}") } else { to };
        system.insert(Element::new("Mapping").with("From", &full_name).with("To", to), &["Segment", "Link"]);
        if let Some(network) = descend(system, &[&resource.device, &resource.name]) {
            update_resource(network, ty, &home.join("."), &detours);
        }
    }
    Ok(full_name)
}

/// A resource's network may hold copies of the mapped blocks, or refer to them by their full names.
fn update_resource(network: &mut Element, ty: &str, home: &str, detours: &[(Detour, [String; 2])]) {
    let has = |network: &Element, name: &str| network.elements().any(|element| element.get("Name") == Some(name));
    for (detour, ends) in detours {
        if has(network, detour.path[0]) {
            if !has(network, detour.enforcer) {
                add_block(network, detour.enforcer, ty);
            }
            detour.lay(network, detour.path, ends);
        } else {
            let source = format!("{}.{}", detour.path.join("."), detour.port);
            detour.take_over(network, &format!("{home}.{source}"), &format!("{home}.{}", ends[1]));
            detour.take_over(network, &source, &ends[1]);
        }
    }
}

/// Puts the block below everything else on the drawing.
fn add_block(network: &mut Element, name: &str, ty: &str) {
    let lowest = network.elements().filter_map(|element| element.get("y")?.parse::<f64>().ok()).fold(0.0, f64::max);
    let block = Element::new("FB")
        .with("Name", name)
        .with("Type", ty)
        .with("x", "500")
        .with("y", (lowest + 1500.0).to_string());
    network.insert(block, &CONNECTION_LISTS);
}

impl Detour<'_> {
    fn list(&self) -> usize {
        usize::from(self.ty.is_some())
    }

    fn connect(&self, network: &mut Element, source: &str, destination: &str) {
        let connection = Element::new("Connection").with("Source", source).with("Destination", destination);
        network.insert_in(CONNECTION_LISTS[self.list()], connection, &CONNECTION_LISTS[self.list() + 1..]);
    }

    /// Makes the connections from `old`, or from its fields, start at `new`.
    fn take_over(&self, network: &mut Element, old: &str, new: &str) {
        let lists = network.elements_mut().filter(|list| list.is(CONNECTION_LISTS[self.list()]));
        for connection in lists.flat_map(Element::elements_mut) {
            let parts = connection.get("Source").and_then(|source| source.split_at_checked(old.len()));
            if let Some((_, rest)) = parts
                .filter(|(head, rest)| head.eq_ignore_ascii_case(old) && (rest.is_empty() || rest.starts_with('.')))
            {
                connection.set("Source", format!("{new}{rest}"));
            }
        }
    }

    /// `ends` are what this network calls the way to the enforcer and the way back. A subapplication between the two
    /// gets a port for each.
    fn lay(&self, network: &mut Element, path: &[&str], ends: &[String; 2]) -> Option<()> {
        let (member, deeper) = path.split_first()?;
        if deeper.is_empty() {
            let source = format!("{member}.{}", self.port);
            self.take_over(network, &source, &ends[1]);
            self.connect(network, &source, &ends[0]);
            return Some(());
        }
        let pins = ["I", "O"].map(|side| format!("{}_{}_{side}", self.enforcer, self.stem));
        let subapplication = named(network, member)?;
        self.lay(inside(subapplication)?, deeper, &pins)?;
        if subapplication.child("SubAppInterfaceList").is_none() {
            subapplication.insert(Element::new("SubAppInterfaceList"), &["SubAppNetwork"]);
        }
        let interface = subapplication.elements_mut().find(|element| element.is("SubAppInterfaceList"))?;
        for (name, list) in [(&pins[1], 2 * self.list()), (&pins[0], 2 * self.list() + 1)] {
            let pin = match &self.ty {
                Some(ty) => VariableDeclaration { name: name.clone(), ty: ty.clone(), ..Default::default() }.element(),
                None => Element::new("SubAppEvent").with("Name", name).with("Type", "Event"),
            };
            interface.insert_in(
                INTERFACE_LISTS[list],
                pin,
                &[&INTERFACE_LISTS[list + 1..], &["Plugs", "Sockets"]].concat(),
            );
        }
        self.connect(network, &format!("{member}.{}", pins[0]), &ends[0]);
        self.connect(network, &ends[1], &format!("{member}.{}", pins[1]));
        Some(())
    }
}
