//! Small projects for tests, written in a few lines.
//!
//! A sketch is made of paragraphs. `type NAME` starts a block type in the notation of the built-in ones. `system`
//! starts the network of the application `App`, in the same notation, with `map BLOCK > Device.Resource` lines added.
//! Without a block, such a line only declares the resource. `manifest` starts the manifest, which runs to the end.

mod twins;
mod versions;

use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};
use waterbear_enforce::Contract;
use waterbear_engine::{Fault, Machine, Observer, Progress, Sent, Stimulus, Time};
use waterbear_model::xml::Element;
use waterbear_model::{BlockType, Body, Files, MANIFEST, network_elements, type_element};
use waterbear_plant::{Configuration, Plant};
use waterbear_reconfigure::Migration;
use waterbear_st::Source;

pub use crate::twins::Twins;
pub use crate::versions::{Network, versions};

/// The settings of a property test that runs the same cases every time.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(61499), failure_persistence: None, ..Config::default() }
}

fn system(text: &str) -> Element {
    let (maps, lines): (Vec<&str>, Vec<&str>) = text.lines().partition(|line| line.trim().starts_with("map "));
    let Some(Body::Composite(network)) = BlockType::from_notation("App", &lines.join("\n")).map(|ty| ty.body) else {
        panic!("not a network: {text}")
    };
    let network = Element::new("SubAppNetwork").with_children(network_elements(&network));
    let mut system = Element::new("System")
        .with("Name", "Sketch")
        .with_children([Element::new("Application").with("Name", "App").with_children([network])]);
    for (block, target) in
        maps.iter().flat_map(|line| line.trim()[4..].split(',')).filter_map(|map| map.split_once('>'))
    {
        let (device, resource) = target.trim().split_once('.').expect("Device.Resource");
        ensure_child(ensure_child(&mut system, "Device", device), "Resource", resource);
        if !block.trim().is_empty() {
            system.insert(
                Element::new("Mapping").with("From", format!("App.{}", block.trim())).with("To", target.trim()),
                &[],
            );
        }
    }
    system
}

fn ensure_child<'a>(parent: &'a mut Element, kind: &str, name: &str) -> &'a mut Element {
    let wanted = |element: &Element| element.is(kind) && element.get("Name") == Some(name);
    if !parent.elements().any(wanted) {
        parent.insert(Element::new(kind).with("Name", name), &["Mapping"]);
    }
    parent.elements_mut().find(|element| wanted(element)).expect("it was just added")
}

/// The 4diac project that a sketch stands for.
pub fn files(sketch: &str) -> Files {
    let mut files = Files::default();
    let (paragraphs, manifest) =
        sketch.split_once("\nmanifest\n").map_or((sketch, None), |(rest, manifest)| (rest, Some(manifest)));
    files.contents.extend(manifest.map(|text| (MANIFEST.to_owned(), text.into())));
    for (head, text) in paragraphs.split("\n\n").filter_map(|paragraph| paragraph.trim_start().split_once('\n')) {
        let (file, root) = match head.strip_prefix("type ") {
            Some(name) => {
                (format!("{name}.fbt"), type_element(&BlockType::from_notation(name, text).expect("a block type"), ""))
            }
            None => ("Sketch.sys".to_owned(), system(text)),
        };
        files.contents.insert(file, root.document().into());
    }
    files
}

/// Compiles a sketch, and panics if it has errors.
pub fn plant(sketch: &str) -> Plant {
    Plant::load(files(sketch)).unwrap_or_else(|errors| panic!("{errors}\n{sketch}"))
}

fn parse(contracts: &str) -> Vec<Contract> {
    let parsed = if contracts.is_empty() { Ok(Vec::new()) } else { Contract::parse(contracts, "contract") };
    parsed.unwrap_or_else(|errors| panic!("{errors}\n{contracts}"))
}

/// Configures all devices of a plant as one, under `contracts`, which may be empty. Panics on an error.
pub fn configure(plant: &Plant, contracts: &str) -> Configuration {
    configure_device(plant, contracts, None)
}

/// Configures one device under `contracts`, or all devices for `None`. Panics on an error.
pub fn configure_device(plant: &Plant, contracts: &str, device: Option<&str>) -> Configuration {
    plant.configure(&parse(contracts), device).unwrap_or_else(|errors| panic!("{errors}\n{contracts}"))
}

/// Works out the migration from one sketch to another, with these contracts in force.
pub fn migration([old, new]: [&str; 2], contracts: &str, transformation: &str) -> Arc<Migration> {
    let plants = [old, new].map(|sketch| Arc::new(plant(sketch)));
    let migration = Migration::new(plants, &parse(contracts), &Source::new(transformation), &Default::default());
    Arc::new(migration.unwrap_or_else(|errors| panic!("{errors}\n{old}\n{new}")))
}

/// What a machine reports, a line for each: `Block.EVENT NAME=VALUE`, `fault …` or `violated …`.
#[derive(Default)]
pub struct Log(pub Vec<String>);

impl Observer for Log {
    fn sent(&mut self, event: &Sent) {
        let name = event.name().trim_start_matches("App.").to_owned();
        self.0.push(event.data().fold(name, |line, (name, value)| format!("{line} {name}={value}")));
    }

    fn fault(&mut self, fault: Fault) {
        self.0.push(format!("fault {fault}"));
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        self.0.extend(violated.then(|| format!("violated {name}")));
    }
}

/// Reads a stimulus of the form `EVENT NAME=VALUE …`.
pub fn stimulus(plant: &Plant, line: &str) -> Stimulus {
    let words: Vec<String> = line.split_whitespace().map(str::to_owned).collect();
    Stimulus::new(&plant.program, plant.library(), &words[0], &words[1..]).expect("a stimulus")
}

/// Sends `EVENT NAME=VALUE …`, and returns what its chain reports.
pub fn send(plant: &Plant, machine: &mut Machine, line: &str) -> Vec<String> {
    let mut log = Log::default();
    machine.stimulate(&stimulus(plant, line), &mut log);
    assert_eq!(machine.run(100_000, &mut log), Progress::Idle);
    log.0
}

/// Starts a machine for a configuration, and runs it until it is idle.
pub fn start(configuration: &Configuration) -> Machine {
    let mut machine = Machine::new(configuration.program.clone());
    machine.start(None, &mut ());
    assert_eq!(machine.run(100_000, &mut ()), Progress::Idle);
    machine
}
