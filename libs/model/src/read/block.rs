//! Block, subapplication and adapter types.

use waterbear_st::ast::Routine;

use super::{Reader, code, unescape_again};
use crate::definition::*;
use crate::diagnostic::Location;
use crate::xml::Element;

const START: &str = "START";

impl Basic {
    /// Adds a state that `condition` leads to from the initial state, and that returns there at once.
    pub fn add_reaction(&mut self, condition: &str, actions: Vec<Action>, at: &Location) {
        if self.states.is_empty() {
            self.states.push(State { name: START.to_owned(), actions: Vec::new(), at: at.clone() });
        }
        let name = format!("On{}", self.states.len());
        for (source, destination, condition) in [(START, &*name, condition), (&*name, START, "1")] {
            let (source, destination, condition) = (source.into(), destination.into(), condition.into());
            self.transitions.push(Transition { source, destination, condition, at: at.clone() });
        }
        self.states.push(State { name, actions, at: at.clone() });
    }
}

fn clears(basic: &Basic, event: &str) -> bool {
    let clearing = |statement: &str| {
        statement
            .split_once(":=")
            .is_some_and(|(target, value)| target.trim() == event && value.trim().eq_ignore_ascii_case("FALSE"))
    };
    basic.algorithms.iter().any(|algorithm| algorithm.source.text.split([';', '\n']).any(clearing))
}

impl Reader {
    pub(super) fn block_type(&mut self, root: &Element, name: String) -> BlockType {
        let interface = self.interface(root);
        let network = ["FBNetwork", "SubAppNetwork"].iter().find_map(|name| root.child(name));
        let body = if root.is("AdapterType") {
            Body::Adapter
        } else if let Some(basic) = root.child("BasicFB").or(root.child("SimpleFB")) {
            self.basic(basic, &interface)
        } else if root.is("SubAppType") || root.is("SubApp") {
            Body::SubApplication(self.network(network))
        } else if network.is_some_and(|network| network.elements().next().is_some()) {
            Body::Composite(self.network(network))
        } else {
            Body::Opaque("its file gives only an interface".to_owned())
        };
        let generic = |attribute| root.setting(attribute)?.trim_matches('\'').split_once("GEN_");
        let class = generic("GenericClassName").or(generic("ImplementingType")).map(|(_, class)| class.to_uppercase());
        BlockType {
            enforcer: root.setting(ENFORCER_ATTRIBUTE).is_some(),
            class,
            ..BlockType::new(&name, interface, body, &root.at)
        }
    }

    fn interface(&mut self, root: &Element) -> Interface {
        let list = root.child("InterfaceList").or(root.child("SubAppInterfaceList"));
        let part = |name: &str| list.and_then(|list| list.child(name).or(list.child(&format!("SubApp{name}"))));
        let typed = |event: &Element| {
            Some((event.get("Name")?.to_owned(), event.get("Type").filter(|ty| *ty != "Event")?.to_owned()))
        };
        Interface {
            event_types: part("EventInputs").into_iter().flat_map(Element::elements).filter_map(typed).collect(),
            event_inputs: self.events(part("EventInputs")),
            event_outputs: self.events(part("EventOutputs")),
            inputs: self.variables(part("InputVars")),
            outputs: self.variables(part("OutputVars")),
            in_outs: self.variables(part("InOutVars")),
            plugs: [self.variables(part("Plugs")), self.variables(part("AdapterOutputs"))].concat(),
            sockets: [self.variables(part("Sockets")), self.variables(part("AdapterInputs"))].concat(),
        }
    }

    fn events(&mut self, list: Option<&Element>) -> Vec<EventDeclaration> {
        let read = |event: &Element| {
            let with = event.all("With").filter_map(|with| self.required(with, "Var")).collect();
            Some(EventDeclaration { name: self.required(event, "Name")?, with, at: event.at.clone() })
        };
        list.into_iter().flat_map(Element::elements).filter_map(read).collect()
    }

    fn basic(&mut self, element: &Element, interface: &Interface) -> Body {
        let mut basic = Basic {
            variables: self.variables(element.child("InternalVars")),
            constants: self.variables(element.child("InternalConstVars")),
            ..Basic::default()
        };
        for routine in element.all("Algorithm").chain(element.all("Method")) {
            let Some(name) = self.required(routine, "Name") else { continue };
            let foreign = routine.elements().find(|body| ["Other", "LD", "FBD"].iter().any(|kind| body.is(kind)));
            if let Some(body) = foreign {
                return Body::Opaque(format!("{name} is written in {}", body.get("Language").unwrap_or(&body.name)));
            }
            let mut source = routine.child("ST").map(code).unwrap_or_default();
            for VariableDeclaration { name, ty, initial, .. } in self.variables(Some(routine)) {
                source.text = format!(
                    "VAR_TEMP {name} : {ty}{}; END_VAR {}",
                    initial.map(|text| format!(" := {text}")).unwrap_or_default(),
                    source.text
                );
            }
            if routine.is("Method") {
                basic.methods.push(source)
            } else {
                basic.algorithms.push(Algorithm { name, source })
            }
        }
        for list in element.elements().filter(|list| !list.is("InternalVars") && list.child("FB").is_some()) {
            basic.variables.extend(self.variables(Some(list)));
        }
        // Some tools treat an input event as a flag that an algorithm may clear.
        for event in interface.event_inputs.iter().filter(|event| clears(&basic, &event.name)).collect::<Vec<_>>() {
            let declared =
                interface.inputs.iter().chain(&interface.outputs).chain(&interface.in_outs).chain(&basic.variables);
            if !declared.into_iter().any(|variable| variable.name.eq_ignore_ascii_case(&event.name)) {
                basic.variables.push(VariableDeclaration {
                    name: event.name.clone(),
                    ty: "BOOL".to_owned(),
                    initial: None,
                    at: event.at.clone(),
                    retained: false,
                });
            }
        }
        if element.is("SimpleFB") {
            self.simple(element, interface, &mut basic);
        } else if let Some(chart) = element.child("ECC") {
            basic.states = chart.all("ECState").filter_map(|state| self.state(state)).collect();
            basic.transitions =
                chart.all("ECTransition").filter_map(|transition| self.transition(transition)).collect();
        }
        if basic.transitions.is_empty() { Body::Opaque("it has no transitions".to_owned()) } else { Body::Basic(basic) }
    }

    /// Each input event runs the state of its name, or else the algorithm of its name and the output in its position.
    fn simple(&mut self, element: &Element, interface: &Interface, basic: &mut Basic) {
        let states: Vec<State> = element.all("ECState").filter_map(|state| self.state(state)).collect();
        for (position, event) in interface.event_inputs.iter().enumerate() {
            let actions = match states.iter().find(|state| state.name.eq_ignore_ascii_case(&event.name)) {
                Some(state) => state.actions.clone(),
                None => {
                    let named =
                        basic.algorithms.iter().find(|algorithm| algorithm.name.eq_ignore_ascii_case(&event.name));
                    let algorithm = named.or(basic.algorithms.first().filter(|_| basic.algorithms.len() == 1));
                    let output = interface.event_outputs.get(position).or(interface.event_outputs.first());
                    let (algorithm, output) =
                        (algorithm.map(|algorithm| algorithm.name.clone()), output.map(|event| event.name.clone()));
                    vec![Action { algorithm, output, at: event.at.clone() }]
                }
            };
            basic.add_reaction(&event.name, actions, &event.at);
        }
    }

    fn state(&mut self, element: &Element) -> Option<State> {
        let action = |action: &Element| Action {
            algorithm: action.get("Algorithm").map(str::to_owned),
            output: action.get("Output").map(str::to_owned),
            at: action.at.clone(),
        };
        let actions = element.all("ECAction").map(action).collect();
        Some(State { name: self.required(element, "Name")?, actions, at: element.at.clone() })
    }

    fn transition(&mut self, element: &Element) -> Option<Transition> {
        Some(Transition {
            source: self.required(element, "Source")?,
            destination: self.required(element, "Destination")?,
            condition: unescape_again(element.get("Condition").unwrap_or("1")),
            at: element.at.clone(),
        })
    }

    /// The block that stands for a function in a network. Its unnamed output is the function's result.
    pub(super) fn function_block(&mut self, root: &Element, name: &str, function: Option<&Routine>) -> BlockType {
        let mut named = root.clone();
        for list in named.elements_mut().filter(|list| list.is("InterfaceList")).flat_map(Element::elements_mut) {
            for item in list.elements_mut() {
                if item.get("Name").is_none() {
                    item.set("Name", RESULT);
                }
                item.elements_mut()
                    .filter(|with| with.is("With") && with.get("Var").is_none())
                    .for_each(|with| with.set("Var", RESULT));
            }
        }
        let interface = self.interface(&named);
        let body = match (function, interface.event_inputs.first()) {
            (Some(function), Some(request)) => {
                let declared = |port: &&VariableDeclaration| {
                    function.variables.iter().any(|variable| variable.name.text.eq_ignore_ascii_case(&port.name))
                };
                let inputs =
                    interface.inputs.iter().chain(&interface.in_outs).map(|port| format!("{0} := {0}", port.name));
                let outputs = interface.outputs.iter().filter(declared).map(|port| format!("{0} => {0}", port.name));
                let result =
                    interface.outputs.iter().find(|port| !declared(port)).map(|port| format!("{} := ", port.name));
                let call = format!(
                    "{}{}({});",
                    result.unwrap_or_default(),
                    function.name,
                    inputs.chain(outputs).collect::<Vec<_>>().join(", ")
                );
                let algorithm = Algorithm { name: request.name.clone(), source: root.at.source(call) };
                let mut basic = Basic { algorithms: vec![algorithm], ..Basic::default() };
                self.simple(root, &interface, &mut basic);
                Body::Basic(basic)
            }
            _ => Body::Opaque("its file gives no Structured Text".to_owned()),
        };
        BlockType::new(name, interface, body, &root.at)
    }
}
