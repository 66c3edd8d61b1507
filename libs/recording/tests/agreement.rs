//! A judge finds in a trace what the monitors have found while it was made. `WATERBEAR_SEEDS=5000` tries more plants.

use std::fmt::Write;
use std::sync::Arc;

use fastrand::Rng;
use waterbear_engine::{Observer, Sent, Time};
use waterbear_model::Port;
use waterbear_plant::Plant;
use waterbear_recording::{Entry, Finding, Head, Judge, Kind, Preamble, Recording, goal_inputs};
use waterbear_sketch::{configure, plant, start, stimulus};

const TYPES: &str = "type Both\nin REQ(A B); A: BOOL, B: BOOL\nout CNF(Q); Q: BOOL\non REQ => CNF | Q := A AND NOT B;\n
type Boxed\nin CLK(D); D: BOOL\nout EO(Q); Q: BOOL\nuse Inner: E_D_FF\nwire CLK > Inner.CLK, Inner.EO > EO
data D > Inner.D, Inner.Q > Q\n\n";
/// Each type with its input events, inputs, output events and outputs.
const BLOCKS: [[&str; 5]; 9] = [
    ["E_SR", "S R", "", "EO", "Q"],
    ["E_D_FF", "CLK", "D", "EO", "Q"],
    ["E_T_FF", "CLK", "", "EO", "Q"],
    ["E_SWITCH", "EI", "G", "EO0 EO1", ""],
    ["E_SPLIT", "EI", "", "EO1 EO2", ""],
    ["E_DELAY", "START", "", "EO", ""],
    ["Both", "REQ", "A B", "CNF", "Q"],
    ["Boxed", "CLK", "D", "EO", "Q"],
    ["QX", "REQ", "OUT", "", ""],
];
const SENSORS: usize = 3;

fn random_plant(rng: &mut Rng) -> String {
    let (mut text, mut read) = (format!("{TYPES}system\n"), Vec::new());
    let mut events = Vec::from_iter((0..SENSORS).map(|at| format!("S{at}.IND")));
    let mut values = Vec::from_iter((0..SENSORS).map(|at| format!("S{at}.IN")));
    (0..SENSORS).for_each(|at| writeln!(text, "use S{at}: IX").unwrap());
    for at in 0..rng.usize(4..10) {
        let [ty, ports @ ..] = rng.choice(BLOCKS).unwrap();
        let ports = ports.map(|names| Vec::from_iter(names.split_whitespace().map(|name| format!("B{at}.{name}"))));
        writeln!(text, "use B{at}: {ty}").unwrap();
        if ty == "E_DELAY" {
            writeln!(text, "set B{at}.DT := T#{}ms", 10 * rng.u32(1..6)).unwrap();
        }
        for event in &ports[0] {
            for source in rng.clone().choose_multiple(&events, rng.usize(1..3)) {
                writeln!(text, "wire {source} > {event}").unwrap();
            }
        }
        ports[1].iter().for_each(|input| writeln!(text, "data {} > {input}", rng.choice(&values).unwrap()).unwrap());
        read.extend_from_slice(&ports[1]);
        events.extend_from_slice(&ports[2]);
        values.extend_from_slice(&ports[3]);
    }
    read.extend(values);
    text += "\nmanifest\n[bindings]\nIX = 'environment'\nQX = 'environment'\n";
    for at in 0..7 {
        rng.shuffle(&mut read);
        rng.shuffle(&mut events);
        let ([a, b, ..], [one, other, ..], time) = (&read[..], &events[..], 10 * rng.u32(1..8)) else { unreachable!() };
        let demand = match at {
            0 => format!("never = '{a} AND NOT {b}'"),
            1 => format!("never = '{a} <> {b}'\nfor = '{time}ms'"),
            2 => format!("when = '{one}'\nthen = '{a}'\nwithin = '{time}ms'"),
            3 => format!("order = ['{one}', '{other}']"),
            4 => format!("signal = '{a}'\nneeds = '{b}'\nmin_off = '{time}ms'"),
            5 => format!("never = '{a} AND {b}'\nfor = '0s'"),
            _ => format!("exclusive = ['{a}', '{b}']\ngap = '{time}ms'"),
        };
        writeln!(text, "[[goal]]\nname = 'g{at}'\n{demand}").unwrap();
    }
    text
}

type Verdicts = Vec<(Time, String, bool)>;

struct Live {
    inputs: Vec<Port>,
    /// As `run` prints it, and as `run --inputs` does.
    traces: [String; 2],
    verdicts: Verdicts,
}

impl Observer for Live {
    fn sent(&mut self, event: &Sent) {
        self.traces.iter_mut().for_each(|trace| writeln!(trace, "{}", event.json()).unwrap());
    }

    fn sampled(&mut self, event: &Sent) {
        if self.inputs.contains(&event.port) {
            writeln!(self.traces[1], "{}", event.json().to_string().replace("\"event\"", "\"input\"")).unwrap();
        }
    }

    fn goal(&mut self, time: Time, name: &str, violated: bool) {
        self.verdicts.push((time, name.to_owned(), violated));
    }
}

fn replay(plant: &Arc<Plant>, trace: String, end: Time) -> Verdicts {
    let recording = Recording::open(Head::read("trace", std::io::Cursor::new(trace)).unwrap(), plant, None).unwrap();
    let mut judge = Judge::new(plant, &recording.preamble, &[], |_| true).unwrap();
    recording.play(&mut |entry| judge.take(entry), &mut |warning| panic!("{warning}")).unwrap();
    judge.take(&Entry::new(end, Kind::Wait));
    let mut verdicts = Vec::from_iter(judge.findings().map(|finding| match finding {
        Finding::Verdict { time, name, is_violated, .. } => (time, name.to_string(), is_violated),
        Finding::Held { .. } => panic!("there is no contract"),
    }));
    verdicts.sort();
    verdicts
}

/// Without its inputs, a trace can hide which of two queued events has made a block send, and so what an input has sampled
/// between them. Only the goals that read an input can differ then.
#[test]
fn replay_agrees_with_the_live_monitors_on_random_plants_and_inputs() {
    let seeds = std::env::var("WATERBEAR_SEEDS").map_or(150, |count| count.parse().unwrap());
    let (mut violations, mut ambiguous) = (0, Vec::new());
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let sketch = random_plant(rng);
        let (plant, mut now) = (&Arc::new(plant(&sketch)), Time(0));
        let preamble = Preamble { inputs: Vec::from_iter(goal_inputs(plant)), ..Preamble::default() };
        let mut first = Entry::new(now, Kind::Wait).json(&plant.program);
        preamble.fields(&plant.program).into_iter().for_each(|(key, value)| first[key] = value);
        let mut live =
            Live { inputs: preamble.inputs, traces: [String::new(), format!("{first}\n")], verdicts: Vec::new() };
        let mut machine = start(&configure(plant, ""));
        for _ in 0..60 {
            let line = format!("S{}.IND IN={}", rng.usize(..SENSORS), rng.bool());
            machine.stimulate(&stimulus(plant, &line), &mut live);
            now.0 += 10_000_000 * rng.u64(0..4);
            machine.run_until(now, 100_000, &mut live).unwrap();
        }
        live.verdicts.sort();
        let [plain, with_inputs] = live.traces.map(|trace| replay(plant, trace, now));
        let difference = with_inputs.iter().zip(&live.verdicts).find(|(replayed, live)| replayed != live);
        assert!(with_inputs == live.verdicts, "seed {seed}: {difference:?}\n{sketch}");
        for goal in &plant.policy.goals {
            let of_goal =
                |verdicts: &Verdicts| Vec::from_iter(verdicts.iter().filter(|verdict| verdict.1 == goal.name).cloned());
            if of_goal(&plain) != of_goal(&live.verdicts) {
                assert!(goal.ports().iter().any(|port| port.kind.is_input()), "seed {seed}, {}\n{sketch}", goal.name);
                ambiguous.push(seed);
            }
        }
        violations += plain.iter().filter(|verdict| verdict.2).count() as u64;
    }
    println!("{violations} violations; without inputs, a goal differs in the seeds {ambiguous:?}");
    assert!(violations > 10 * seeds && ambiguous.len() as u64 <= seeds / 200);
}
