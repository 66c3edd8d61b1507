//! The behaviour of EcoStruxure's generic blocks, whose files give only their class and their ports.

use crate::definition::{Action, Algorithm, Basic, BlockType, EventDeclaration, Interface};

/// The code for a request of a block of this class. `None` if the class is unknown, or the ports do not fit it.
fn code(class: &str, interface: &Interface, request: &EventDeclaration) -> Option<String> {
    let inputs = Vec::from_iter(interface.inputs.iter().map(|input| &*input.name));
    let outputs = &interface.outputs;
    let each = |inputs: &[&str], value: &dyn Fn(&str, &str) -> String| {
        let plain = |ty: &'_ str| ty.split(['[', '(']).next().unwrap_or(ty).trim().to_owned();
        let lines = outputs
            .iter()
            .zip(inputs)
            .map(|(output, input)| format!("{} := {};\n", output.name, value(input, &plain(&output.ty))));
        (inputs.len() == outputs.len()).then(|| lines.collect())
    };
    let folded = |operator: &str| {
        Some(format!("{} := {};", outputs.first().filter(|_| outputs.len() == 1)?.name, inputs.join(operator)))
    };
    match class {
        "NOT" => each(&inputs, &|input, _| format!("NOT {input}")),
        "ABS" => each(&inputs, &|input, _| format!("ABS({input})")),
        "ANY2ANY" => each(&inputs, &|input, ty| format!("TO_{ty}({input})")),
        "DS_SELECT" => each(&Vec::from_iter(request.with.iter().map(String::as_str)), &|input, _| input.to_owned()),
        "AND" | "OR" | "XOR" | "MOD" => folded(&format!(" {class} ")),
        "ADD" => folded(" + "),
        "SUB" => folded(" - "),
        "MUL" => folded(" * "),
        "DIV" => folded(" / "),
        "MUX" if let ([selector, choices @ ..], [output]) = (&inputs[..], &outputs[..]) => {
            let arms = choices.iter().enumerate().map(|(at, choice)| format!("{at}: {} := {choice};\n", output.name));
            Some(format!("CASE {selector} OF\n{}END_CASE;", String::from_iter(arms)))
        }
        "COMPARE" if let [left, right] = inputs[..] => {
            let is_comparison = |name: &str| ["LT", "LE", "EQ", "NE", "GE", "GT"].contains(&name);
            let line = |name: &String| is_comparison(name).then(|| format!("{name} := {name}({left}, {right});\n"));
            outputs.iter().map(|output| line(&output.name)).collect()
        }
        _ => None,
    }
}

/// The chart of a generic block, if its class is known. Each request is answered by `IND` and its own `CNF`, if there are such.
pub(crate) fn behaviour(ty: &BlockType) -> Option<Basic> {
    let (class, interface, mut basic) = (ty.class.as_ref()?, &ty.interface, Basic::default());
    for request in &interface.event_inputs {
        let confirmation = format!("CNF{}", request.name.strip_prefix("REQ")?);
        basic
            .algorithms
            .push(Algorithm { name: request.name.clone(), source: ty.at.source(code(class, interface, request)?) });
        let answers = interface.event_outputs.iter().filter(|event| event.name == "IND" || event.name == confirmation);
        let answers = answers.map(|event| Action { output: Some(event.name.clone()), ..Action::default() });
        let run = Action { algorithm: Some(request.name.clone()), ..Action::default() };
        basic.add_reaction(&request.name, [run].into_iter().chain(answers).collect(), &ty.at);
    }
    (!basic.states.is_empty()).then_some(basic)
}
