//! A first manifest for a project: everything that is optional is there as a comment, with the project's own names.

use std::collections::BTreeMap;

use waterbear_engine::StandIns;
use waterbear_field::{Kind, pin_kind};
use waterbear_model::{Diagnostics, Files, MANIFEST, Port, PortKind, Project};
use waterbear_production::built_in;
use waterbear_st::Type;

use crate::plant::Plant;

/// A first manifest, and what is still wrong with its project.
pub struct Starter {
    /// The name of the system's file, beside which the manifest belongs.
    pub system: String,
    /// The manifest. Optional settings are there as comments.
    pub text: String,
    /// The number of types that are missing or broken. The manifest lists them, ready to bind.
    pub flawed_types: usize,
    /// The errors that binding those would not mend.
    pub errors: Diagnostics,
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn file_name(system: &str) -> &str {
    system.rsplit('/').next().unwrap_or(system)
}

/// `example` has two commands' values, the events that send them, and an event of a panel.
fn goals_and_adaptation([values, events, resets]: [Vec<String>; 3], has_equipment: bool) -> String {
    let or = |names: Vec<String>, example: &str| if names.is_empty() { vec![example.to_owned()] } else { names };
    let (never, events) = (quoted(&or(values, "Block.OUT").join(" AND ")), or(events, "Block.CNF"));
    let (release, event) = (quoted(&or(resets, "Panel.RESET")[0]), quoted(&events[0]));
    let list = Vec::from_iter(events.iter().map(|name| quoted(name))).join(", ");
    let environment = match has_equipment {
        true => {
            "
# This project has I/O, so proofs take it that only equipment sends events. With `true`, any input event without a
# connection can come too, as it can from `trigger`.
[environment]
unwired = false
"
        }
        false => "",
    };
    format!(
        r#"
# A goal is a condition that must never hold. There can be any number. An output pin's OUT is what the equipment gets.
# This one only shows the form. Others have times and limits, such as `min_off = "5s"` or `range = [0, 80]` for a `signal`.
#[[goal]]
#name = "example"
#never = {never}
# A fix holds a command back, and delivers it as soon as the goal allows. So a machine can start by itself when an interlock
# clears. Where that could hurt someone, name the event of a reset button, which a held command then also waits for.
#release = {release}
{environment}
# Quality is whether the goals hold, unless figures of merit say otherwise. This one counts good parts.
#[[merit]]
#name = "throughput"
#event = {event}
#period = "1s"

[adaptation]
# The output events and pins' requests that generated enforcers may hold back or alter. With none, a violation is only reported.
#controllable = [{list}]
# The output events that no enforcer may touch, such as an emergency stop.
protected = []
# With "manual", each plan waits for `waterbear approve`.
approval = "automatic"
"#
    )
}

/// `types` has each type's name, with what is wrong with it if it is missing or broken.
fn bindings(types: &BTreeMap<String, Option<String>>) -> String {
    let line = |(name, flaw): (&String, &Option<String>)| {
        let reason = flaw.as_ref().map(|flaw| format!("# {name}: {}.\n", flaw.replace(char::is_control, " ")));
        format!("{}#{} = \"environment\"\n", reason.unwrap_or_default(), quoted(name))
    };
    let head = "
# Waterbear cannot run these types, so `up` refuses the plant until each is bound here or under [[io]].
# As environment, a block does nothing by itself, `trigger` sends its output events, and proofs take it that it may send any.
[bindings]
";
    if types.is_empty() { String::new() } else { head.to_owned() + &String::from_iter(types.iter().map(line)) }
}

/// Writes a first manifest for a project, whatever is wrong with it. It fails only if there is no system. Of several, it takes
/// the largest.
pub fn starter(mut files: Files) -> Result<Starter, Diagnostics> {
    let project = Project::new(files.clone(), built_in);
    let systems = project.system_files();
    let largest = systems.iter().copied().max_by_key(|name| files.contents.get(*name).map(Vec::len));
    let system = project.main_system().or_else(|problem| largest.ok_or(problem))?.to_owned();
    let mut stand_ins = StandIns::new(&project.library, &|_| true);
    let definition = project.system(&system, &mut Diagnostics::default()).unwrap_or_default();
    stand_ins.flatten(&definition, &mut Diagnostics::default());
    let bound = String::from_iter(stand_ins.flaws.keys().map(|name| format!("{} = \"environment\"\n", quoted(name))));
    let manifest = format!("{}{MANIFEST}", system.strip_suffix(file_name(&system)).unwrap_or_default());
    files.contents.insert(manifest, format!("[bindings]\n{bound}").into_bytes());
    let plant = Plant::load(Files { system: Some(system.clone()), ..files });
    let flaws = BTreeMap::from_iter(stand_ins.flaws.into_iter().map(|(name, flaw)| (name, Some(flaw))));
    let others =
        systems.iter().filter(|other| **other != system).map(|other| format!("# The folder also has {other}.\n"));
    let (head, flawed_types) = (String::from_iter(others), flaws.len());
    let (text, errors) = match plant {
        Ok(plant) => (plant.starter_with(flaws), Diagnostics::default()),
        Err(errors) => {
            let name = format!("system = {}\n", quoted(file_name(&system)));
            (name + &goals_and_adaptation(Default::default(), false) + &bindings(&flaws), errors)
        }
    };
    Ok(Starter { system, text: head + &text, flawed_types, errors })
}

impl Plant {
    /// The text of a first manifest, for a file beside the system's. Optional settings are there as comments.
    pub fn starter_manifest(&self) -> String {
        self.starter_with(BTreeMap::new())
    }

    /// Up to two Boolean commands, each with the event that sends it. Output pins come first.
    fn example_commands(&self) -> (Vec<Port>, Vec<Port>) {
        let flat = self.flat();
        let command = |block, kind: PortKind| {
            let booleans = flat.ports_of(block, kind).filter(|port| *self.program.type_of(*port) == Type::BOOL);
            let mut sent =
                booleans.filter(|port| !flat.data(*port).inner && !["QI", "QO"].contains(&&*flat.data(*port).name));
            sent.find_map(|port| Some((port, flat.carriers(port).last()?)))
        };
        let pins = flat.ids().filter(|id| pin_kind(flat, *id) == Some(Kind::Output));
        let drawn = flat.ids().filter(|id| !flat.block(*id).enclosed && !flat.block(*id).ty.definition.body.is_inert());
        let commands = pins.filter_map(|id| command(id, PortKind::Input));
        commands.chain(drawn.filter_map(|id| command(id, PortKind::Output))).take(2).unzip()
    }

    fn starter_with(&self, mut types: BTreeMap<String, Option<String>>) -> String {
        let (flat, (values, events)) = (self.flat(), self.example_commands());
        let resets = flat.entries.iter().flat_map(|entry| &entry.ports).copied().take(1).collect();
        let example =
            [values, events, resets].map(|ports| ports.into_iter().map(|port| flat.short_name(port)).collect());
        let has_equipment = flat.ids().any(|id| Kind::of(&flat.block(id).ty).or(pin_kind(flat, id)).is_some());
        let mut text = format!("name = {}\nsystem = {}\n", quoted(&self.name), quoted(file_name(&self.system)));
        text += &goals_and_adaptation(example, has_equipment);
        if let Some(device) = flat.devices().first() {
            text += &format!(
                "\n# A device vetoes a plan that needs more than it has room for.\n#[device.{}]\n#max_enforcers = 16\n#max_memory_kib = 4096\n",
                quoted(device)
            );
        }
        for block in flat.ids().filter(|id| self.terminals.of(*id).is_none()) {
            let ty = &flat.block(block).ty.definition;
            if ty.body.is_inert() && types.keys().all(|name| !name.eq_ignore_ascii_case(&ty.name)) {
                types.insert(ty.name.clone(), None);
            }
            let id = match pin_kind(flat, block) {
                Some(Kind::Input) => "modbus[HOST:502:1:20:ADDRESS:]",
                Some(Kind::Output) => "modbus[HOST:502:1:::ADDRESS]",
                _ => continue,
            };
            text += &format!("\n#[[io]]\n#block = {}\n#id = {}\n", quoted(&flat.block(block).name), quoted(id));
        }
        text + &bindings(&types)
    }
}
