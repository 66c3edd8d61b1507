//! A first manifest for a plant: everything that is optional is there as a comment, with the plant's own names.

use std::collections::BTreeSet;

use waterbear_field::Kind;
use waterbear_model::{Port, PortKind};
use waterbear_st::Type;

use crate::plant::Plant;

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

impl Plant {
    /// The text of a first manifest, for a file beside the system's. Optional settings are there as comments.
    pub fn starter_manifest(&self) -> String {
        let flat = self.flat();
        let drawn = || flat.ids().filter(|id| !flat.block(*id).enclosed);
        let command = |block| {
            let booleans =
                flat.ports_of(block, PortKind::Output).filter(|port| *self.program.type_of(*port) == Type::BOOL);
            let mut sent = booleans.filter(|port| !flat.data(*port).inner && flat.data(*port).name != "QO");
            sent.find_map(|port| Some((port, flat.carriers(port).last()?)))
        };
        let (values, events): (Vec<Port>, Vec<Port>) = drawn().filter_map(command).take(2).unzip();
        let names = |ports: &[Port], example: &str| match ports {
            [] => vec![example.to_owned()],
            _ => ports.iter().map(|port| flat.short_name(*port)).collect(),
        };
        let list = names(&events, "Block.CNF").iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        let mut text = format!(
            r#"name = {}
system = {}

# A goal is a condition that must never hold. There can be any number. An output pin's OUT is what the equipment gets.
# This one only shows the form. Others have times and limits, such as `min_off = "5s"` or `range = [0, 80]` for a `signal`.
#[[goal]]
#name = "example"
#never = {}
# A fix holds a command back, and delivers it as soon as the goal allows. So a machine can start by itself when an interlock
# clears. Where that could hurt someone, name the event of a reset button, which a held command then also waits for.
#release = {}

# Proofs take it that any input event without a connection can come. With `false`, only equipment sends events.
#[environment]
#unwired = false

# Quality is whether the goals hold, unless figures of merit say otherwise. This one counts good parts.
#[[merit]]
#name = "throughput"
#event = {}
#period = "1s"

[adaptation]
# The output events and pins' requests that generated enforcers may hold back or alter. With none, a violation is only reported.
#controllable = [{list}]
# The output events that no enforcer may touch, such as an emergency stop.
protected = []
# With "manual", each plan waits for `waterbear approve`.
approval = "automatic"
"#,
            quoted(&self.name),
            quoted(self.system.rsplit('/').next().unwrap_or(&self.system)),
            quoted(&names(&values, "Block.OUT").join(" AND ")),
            quoted(
                &flat
                    .entries
                    .iter()
                    .flat_map(|entry| &entry.ports)
                    .next()
                    .map_or("Panel.RESET".to_owned(), |event| flat.short_name(*event))
            ),
            quoted(&names(&events, "Block.CNF")[0]),
        );
        if let Some(device) = flat.devices().first() {
            text += &format!(
                "\n# A device vetoes a plan that needs more than it has room for.\n#[device.{}]\n#max_enforcers = 16\n#max_memory_kib = 4096\n",
                quoted(device)
            );
        }
        let unbound = || flat.ids().filter(|id| self.terminals.of(*id).is_none()).map(|id| flat.block(id));
        for block in unbound() {
            let id = match Kind::of(&block.ty) {
                Some(Kind::Input) => "modbus[HOST:502:1:20:ADDRESS:]",
                Some(Kind::Output) => "modbus[HOST:502:1:::ADDRESS]",
                _ => continue,
            };
            text += &format!("\n#[[io]]\n#block = {}\n#id = {}\n", quoted(&block.name), quoted(id));
        }
        let types = unbound().map(|block| &block.ty.definition);
        let inert: BTreeSet<&str> = types.filter(|ty| ty.body.is_inert()).map(|ty| &*ty.name).collect();
        if !inert.is_empty() {
            text += "\n# Waterbear cannot run these types, so `up` refuses the plant until each is bound here or under [[io]].\n";
            text += "# As environment, a block does nothing by itself, and `trigger` sends its output events.\n[bindings]\n";
            inert.into_iter().for_each(|name| text += &format!("#{} = \"environment\"\n", quoted(name)));
        }
        text
    }
}
