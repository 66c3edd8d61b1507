//! Entries as the lines of a trace.

use serde_json::{Map, Value as Json, json};
use waterbear_engine::Program;
use waterbear_model::Port;
use waterbear_st::Value;

use crate::entry::{Entry, Kind, Preamble};

/// A port's words as JSON. A value that is not known is null.
pub(crate) fn value(program: &Program, port: Port, words: &[u64]) -> Json {
    let known = (!words.is_empty()).then(|| Value { ty: program.type_of(port).clone(), words: words.to_vec() });
    known.as_ref().map_or(Json::Null, waterbear_engine::json)
}

impl Entry {
    /// The entry as one line of a trace.
    pub fn json(&self, program: &Program) -> Json {
        let (flat, t_us) = (program.flat(), self.time.microseconds());
        let named = |name: &dyn Fn(Port) -> String| {
            Map::from_iter(self.values().map(|(port, words)| (name(port), value(program, port, words))))
        };
        let values = || named(&|port| flat.port_name(port));
        let events = Vec::from_iter(self.events.iter().map(|event| flat.port_name(*event)));
        match self.kind {
            Kind::Wait => json!({ "t_us": t_us }),
            Kind::Event => {
                let key = if self.events[0].kind.is_input() { "input" } else { "event" };
                json!({ "t_us": t_us, key: events[0], "data": named(&|port| flat.data(port).name.clone()) })
            }
            Kind::Trigger => json!({ "t_us": t_us, "trigger": events, "values": values() }),
            Kind::Row if events.is_empty() => json!({ "t_us": t_us, "values": values() }),
            Kind::Row => json!({ "t_us": t_us, "values": values(), "events": events }),
            Kind::LateRow => json!({ "t_us": t_us, "values": values(), "events": events, "late": true }),
            Kind::Start => json!({ "t_us": t_us, "begins": values() }),
            Kind::Gap => json!({ "t_us": t_us, "gap": true }),
            Kind::Pause => json!({ "t_us": t_us, "paused": true }),
        }
    }
}

impl Preamble {
    /// The fields that a trace's first line has for this. There are none for a plain trace.
    pub fn fields(&self, program: &Program) -> Map<String, Json> {
        let names = |ports: &[Port]| {
            (!ports.is_empty()).then(|| Json::from_iter(ports.iter().map(|port| program.flat().port_name(*port))))
        };
        let fields = [
            ("device", self.device.clone().map(Json::from)),
            ("slack_us", self.slack.map(|slack| slack.microseconds().into())),
            ("columns", self.columns.as_ref().map(|columns| names(columns).unwrap_or_else(|| json!([])))),
            ("inputs", names(&self.inputs)),
            ("enforced", names(&self.enforced)),
        ];
        fields.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
    }

    /// The preamble of a plain trace of a program: it names the input events at which enforcers sit.
    pub fn of_trace(program: &Program) -> Preamble {
        let governed = program.attachments().flat_map(|attachment| &attachment.events).copied();
        let enforced = std::collections::BTreeSet::from_iter(governed.filter(|event| event.kind.is_input()));
        Preamble { enforced: Vec::from_iter(enforced), ..Preamble::default() }
    }
}
