//! A basic block of the project's own as a goal's monitor.

use std::sync::Arc;

use waterbear_engine::{Alarm, Attachment, Resumption, Role, Wiring};
use waterbear_model::manifest::Monitor;
use waterbear_model::{Body, Code, Diagnostic, Manifest, PortKind, ResolvedType, Setting};
use waterbear_st::Type;

use super::automaton::Reader;
use super::heard;

/// The input event that a monitor gets when it is put in place, unless the manifest wires it.
const INIT: &str = "INIT";

struct Ports<'a> {
    ty: &'a ResolvedType,
    manifest: &'a Manifest,
}

impl Ports<'_> {
    fn problem(&self, setting: &Setting, message: String) -> Diagnostic {
        Diagnostic::new(Code::Goal, &self.manifest.locate(setting), message)
    }

    fn find(&self, kind: PortKind, setting: &Setting) -> Result<usize, Diagnostic> {
        let (signature, name) = (&self.ty.signature, setting.get_ref().trim());
        signature.find(kind, name).ok_or_else(|| {
            let unknown = self.problem(setting, format!("{} has no {kind} named {name}", self.ty.definition.name));
            unknown.suggest(name, &format!("its {kind}s are"), signature.names(kind))
        })
    }

    fn alarm(&self, monitor: &Monitor) -> Result<Alarm, Diagnostic> {
        let (signature, name) = (&self.ty.signature, monitor.alarm.get_ref().trim());
        if let Some(raise) = signature.find(PortKind::EventOutput, name) {
            let clear = monitor.clear.as_ref().map(|setting| self.find(PortKind::EventOutput, setting));
            return Ok(Alarm::Events { raise, clear: clear.transpose()? });
        }
        let output = self.find(PortKind::Output, &monitor.alarm)?;
        let flaw = match &monitor.clear {
            _ if signature.outputs[output].initial.ty != Type::BOOL => "is neither a Boolean nor an event",
            _ if !signature.event_outputs.iter().any(|event| event.with.contains(&output)) => "is WITH no event",
            Some(_) => "is a Boolean, which needs no `clear`",
            None => return Ok(Alarm::Output(output)),
        };
        Err(self.problem(&monitor.alarm, format!("the alarm {name} {flaw}")))
    }
}

pub(super) fn monitor(name: &str, monitor: &Monitor, reader: &Reader) -> Result<Attachment, Diagnostic> {
    let Reader { manifest, program, library, .. } = *reader;
    let (flat, at) = (program.flat(), manifest.locate(&monitor.ty));
    let resolved = library.scope(&at.file).block(monitor.ty.get_ref().trim(), &at)?;
    let (ports, signature, mut ty) =
        (Ports { ty: &resolved, manifest }, &resolved.signature, resolved.definition.clone());
    if !matches!(ty.body, Body::Basic(_)) || monitor.events.is_empty() {
        return Err(
            ports.problem(&monitor.ty, format!("a monitor is a basic block that gets events, and {} is not", ty.name))
        );
    }
    let (mut triggers, mut data, mut inputs) = (Vec::new(), Vec::new(), Vec::new());
    for (event, input) in &monitor.events {
        triggers
            .push((heard(flat, event.get_ref(), &manifest.locate(event))?, ports.find(PortKind::EventInput, input)?));
    }
    for (source, setting) in &monitor.data {
        let output = reader.port(source.get_ref().trim(), &manifest.locate(source))?;
        let input = ports.find(PortKind::Input, setting)?;
        let (found, expected) = (program.type_of(output), &signature.inputs[input].initial.ty);
        if found != expected {
            return Err(ports.problem(source, format!("{source} is {found}, but {setting} is {expected}")));
        } else if inputs.contains(&input) {
            return Err(ports.problem(source, format!("{setting} has two sources")));
        }
        data.push(output);
        inputs.push(input);
    }
    for (input, value) in &monitor.parameters {
        let port = &signature.inputs[ports.find(PortKind::Input, input)?];
        let value =
            library.scope(&at.file).literal(&manifest.locate(value).source(value.get_ref()), &port.initial.ty)?;
        let declared = Arc::make_mut(&mut ty).interface.inputs.iter_mut();
        declared
            .filter(|declaration| declaration.name == port.name)
            .for_each(|declaration| declaration.initial = Some(value.to_string()));
    }
    let init =
        signature.find(PortKind::EventInput, INIT).filter(|init| triggers.iter().all(|trigger| trigger.1 != *init));
    let wiring = Some(Wiring { triggers, inputs, init, alarm: ports.alarm(monitor)?, rearmable: false });
    let (name, resumption) = (name.to_owned(), Resumption::default());
    let attachment = Attachment { name, role: Role::Monitor, ty, events: Vec::new(), data, wiring, resumption };
    let errors = program.clone().attach(attachment.clone(), library).err().unwrap_or_default();
    errors.into_iter().find(Diagnostic::is_error).map_or(Ok(attachment), Err)
}
