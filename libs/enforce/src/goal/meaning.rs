//! Whether two goals, perhaps of two versions, say the same.

use waterbear_engine::Program;
use waterbear_model::{Library, Port};
use waterbear_st::{Elementary, Type, Value};

use super::Goal;
use crate::formula::Formula;

/// The most Boolean ports whose combinations are tried.
const MAX_ENUMERATED: usize = 8;

/// For a condition on a few Booleans, their names and its value for each combination of theirs.
fn truth_table(never: &Formula, program: &Program, library: &Library, name: &dyn Fn(Port) -> String) -> Option<String> {
    let name = |port: &Port| name(*port).to_uppercase();
    let mut ports = never.ports();
    (ports.len() <= MAX_ENUMERATED && ports.iter().all(|port| *program.type_of(*port) == Type::BOOL)).then_some(())?;
    ports.sort_by_key(name);
    let row = |bits: u64| {
        let value = |port| {
            Value::scalar(Elementary::Bool, bits >> ports.iter().take_while(|other| **other != port).count() & 1)
        };
        never.holds(library, value).map(|holds| if holds { "1".to_owned() } else { "0".to_owned() })
    };
    ports.iter().map(|port| Some(name(port) + " ")).chain((0..1 << ports.len()).map(row)).collect()
}

impl Goal {
    /// A text that is the same for two goals that differ only in their names, in how they name ports, or in how a
    /// Boolean is written. `name` gives the name that a port has in both versions.
    pub fn meaning(&self, program: &Program, library: &Library, name: &dyn Fn(Port) -> String) -> String {
        let flat = program.flat();
        let Some(never) = &self.never else {
            let stated = self.reference.as_ref().unwrap_or(&self.monitor);
            return self.wording(flat).replacen(&format!("Name=\"{}\"", stated.ty.name), "", 1);
        };
        truth_table(never, program, library, name)
            .unwrap_or_else(|| never.render(name).to_uppercase().split_whitespace().collect())
    }
}
