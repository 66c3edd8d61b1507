//! Small random networks with timers, and runs of the engine on them.

use proptest::prelude::*;
use waterbear_engine::{Machine, Observer, Script, Sent, Time};
use waterbear_model::{Port, PortKind};
use waterbear_plant::{Configuration, Plant};
use waterbear_sketch::configure;
use waterbear_verify::{Data, Limits, Options, Verifier};

const TYPES: &str = "type Latch
in A, B(G); G: BOOL
out X(Q), Y(Q); Q: BOOL
on A[NOT Q] => X | Q := TRUE;
on B[Q AND G] => Y | Q := FALSE;

type Counter
in A, B(G); G: BOOL
out X(Q), Y; Q: BOOL
var N: INT
on A => X | N := (N + 1) MOD 3; Q := N = 2;
on B[N > 0] => Y | N := 2 / (N - 1); IF G THEN Q := FALSE; END_IF;

type Steps
in A, B(G); G: BOOL
out X(Q), Y(Q); Q: BOOL
state First => Y | Q := FALSE;
state Second => X | Q := G;
state Third => X Y | Q := NOT Q;
go First > Second: A
go Second > Third: B
go Third > First: A[Q]
go Third > Second: B[G]

";

pub const BLOCKS: usize = 3;

/// An event leads to a later block, to a timer, or nowhere. A timer's leads to any block.
pub fn networks() -> impl Strategy<Value = String> {
    let block = (0..3usize, [1..9usize, 1..9], 0..5usize, prop::bool::weighted(0.2));
    ([block.clone(), block.clone(), block], [(0..3usize, 1..4u32, 0..6usize), (0..3, 1..4, 0..6)]).prop_map(
        |(blocks, timers)| {
            let input = |at: usize| format!("B{}.{}", at / 2, ["A", "B"][at % 2]);
            let mut text = format!("{TYPES}system\n");
            for (at, (kind, duration, target)) in timers.into_iter().enumerate() {
                let ty = ["E_DELAY", "E_RDELAY", "E_CYCLE"][kind];
                text += &format!(
                    "use T{at}: {ty}\nset T{at}.DT := T#{duration}ms\nwire T{at}.EO > {}\nmap T{at} > D.R\n",
                    input(target)
                );
            }
            for (at, (kind, targets, source, apart)) in blocks.into_iter().enumerate() {
                text += &format!(
                    "use B{at}: {}\nmap B{at} > D.{}\n",
                    ["Latch", "Counter", "Steps"][kind],
                    if apart { "Other" } else { "R" }
                );
                for (event, target) in ["X", "Y"].into_iter().zip(targets) {
                    text += &match target {
                        2..6 if target / 2 > at => format!("wire B{at}.{event} > {}\n", input(target)),
                        6.. => format!(
                            "wire B{at}.{event} > T{}.{}\n",
                            target % 2,
                            if target == 8 { "STOP" } else { "START" }
                        ),
                        _ => String::new(),
                    };
                }
                text += &if source < BLOCKS { format!("data B{source}.Q > B{at}.G\n") } else { String::new() };
            }
            text
        },
    )
}

pub fn verifier<'a>(
    plant: &'a Plant,
    configuration: &Configuration,
    data: Option<Data>,
    untimed: bool,
) -> Verifier<'a> {
    Verifier::new(
        plant,
        configuration,
        Options { data, untimed, limits: Limits { states: 100_000, ..Limits::default() } },
    )
}

/// Each event, with the values of some outputs at that moment.
pub struct Trace {
    watched: Vec<u32>,
    pub events: Vec<(Port, Vec<u64>)>,
}

impl Observer for Trace {
    fn sent(&mut self, event: &Sent) {
        self.events.push((event.port, self.watched.iter().map(|address| event.memory()[*address as usize]).collect()));
    }
}

/// As `run --input` does.
pub fn play(plant: &Plant, script: &str, watched: &[Port]) -> Trace {
    let stimuli =
        Script::parse(script, "input", plant.flat()).unwrap().stimuli(&plant.program, plant.library()).unwrap();
    let mut trace =
        Trace { watched: watched.iter().map(|port| plant.program.address(*port)).collect(), events: Vec::new() };
    let mut machine = Machine::new(configure(plant, "").program);
    machine.start(None, &mut trace);
    machine.play(&stimuli, None, 100_000, &mut trace).unwrap();
    trace
}

/// What the environment may do, chosen by some numbers. Many lines fall on a timer's deadline, and many just beside it.
pub fn script(plant: &Plant, choices: &[(usize, u64, u64)], unit_us: u64) -> String {
    let (flat, mut time, mut text) = (plant.flat(), 0, String::new());
    let open_inputs = |block| {
        let inputs = flat.ports_of(block, PortKind::Input).zip(&flat.block(block).inputs);
        inputs.filter(|(_, input)| input.source.is_none() && input.parameter.is_none()).map(|pair| pair.0).collect()
    };
    let mut events: Vec<(Port, Vec<Port>)> =
        flat.entries.iter().map(|entry| (entry.ports[0], open_inputs(entry.ports[0].block))).collect();
    let sensors = flat.ids().filter(|id| flat.block(*id).ty.definition.body.is_inert());
    events.extend(
        sensors
            .flat_map(|id| flat.ports_of(id, PortKind::EventOutput))
            .map(|event| (event, flat.with(event).collect())),
    );
    for (choice, pause, bits) in choices {
        time += pause * unit_us * 1000;
        let Some((event, ports)) = events.get(choice % events.len().max(1)) else { continue };
        let free = ports.iter().filter(|port| *plant.program.type_of(**port) == waterbear_st::Type::BOOL);
        let values: String =
            free.map(|port| format!(" {}={}", flat.data(*port).name, bits >> (port.index % 8) & 1 == 1)).collect();
        text += &format!("{} {}{values}\n", Time(time), flat.port_name(*event));
    }
    text + &format!("{} wait", Time(time + 20 * unit_us * 1000))
}

pub fn choices(length: usize) -> impl Strategy<Value = Vec<(usize, u64, u64)>> {
    prop::collection::vec((0..100usize, 0..9u64, 0..256u64), length)
}
