//! What an event costs: `cargo bench --bench engine`. Each ratio compares medians of rounds that take turns.

use std::hint::black_box;
use std::time::Instant;

use waterbear_engine::{Intervention, Machine, Observer, Stimulus, Time};
use waterbear_model::PortKind;
use waterbear_sketch::{configure, plant, start};

const ROUNDS: usize = 15;
const EVENTS: u64 = 2_000_000;
const TAPS: usize = 64;

/// A controller and a first-order plant, for 100 steps.
const PID: &str = "var Error: LREAL, Sum: LREAL, Last: LREAL, Drive: LREAL, I: DINT
on REQ => CNF | FOR I := 1 TO 100 DO Error := IN - OUT; Sum := LIMIT(-100.0, Sum + Error * 0.01, 100.0);
    Drive := LIMIT(-10.0, 2.0 * Error + 0.5 * Sum + 0.1 * (Error - Last), 10.0); Last := Error;
    OUT := OUT + 0.05 * (Drive - OUT) + 0.001; END_FOR;";
const FILTER: &str = "var Past: ARRAY[0..63] OF LREAL, Weight: ARRAY[0..63] OF LREAL, I: DINT
on INIT => | FOR I := 0 TO 63 DO Weight[I] := DINT_TO_LREAL(I) / 2016.0; END_FOR;
on REQ => CNF | FOR I := 63 TO 1 BY -1 DO Past[I] := Past[I - 1]; END_FOR; Past[0] := IN; OUT := 0.0;
    FOR I := 0 TO 63 DO OUT := OUT + Weight[I] * Past[I]; END_FOR;";

#[derive(Default)]
struct Pid {
    sum: f64,
    last: f64,
    out: f64,
}

impl Pid {
    #[inline(never)]
    fn step(&mut self, input: f64) -> f64 {
        for _ in 0..100 {
            let error = input - self.out;
            self.sum = (self.sum + error * 0.01).clamp(-100.0, 100.0);
            let drive = (2.0 * error + 0.5 * self.sum + 0.1 * (error - self.last)).clamp(-10.0, 10.0);
            self.last = error;
            self.out = self.out + 0.05 * (drive - self.out) + 0.001;
        }
        self.out
    }
}

struct Filter {
    past: [f64; TAPS],
    weight: [f64; TAPS],
}

impl Filter {
    #[inline(never)]
    fn step(&mut self, input: f64) -> f64 {
        self.past.copy_within(..TAPS - 1, 1);
        self.past[0] = input;
        self.weight.iter().zip(&self.past).fold(0.0, |sum, (weight, past)| sum + weight * past)
    }
}

/// A machine in which one event goes round for ever, after `first` have been sent.
fn circling(sketch: &str, contracts: &str, first: &[&str]) -> Machine {
    let plant = plant(sketch);
    let mut machine = start(&configure(&plant, contracts).accelerated());
    for event in first {
        machine.stimulate(&Stimulus::new(&plant.program, plant.library(), event, &[]).expect("an event"), &mut ());
    }
    machine
}

fn nanoseconds_each(count: u64, work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e9 / count as f64
}

fn per_event(machine: &mut Machine, events: u64) -> f64 {
    let before = machine.counters().delivered;
    let cost = nanoseconds_each(events, || _ = machine.run(events, &mut ()));
    assert_eq!(machine.counters().delivered - before, events);
    cost
}

fn medians<const SIDES: usize>(mut round: impl FnMut() -> [f64; SIDES]) -> [f64; SIDES] {
    let rounds: Vec<[f64; SIDES]> = (0..ROUNDS).map(|_| round()).collect();
    std::array::from_fn(|side| {
        let mut costs: Vec<f64> = rounds.iter().map(|round| round[side]).collect();
        costs.sort_by(f64::total_cmp);
        costs[ROUNDS / 2]
    })
}

fn algorithm(name: &str, code: &str, events: u64, mut plain: impl FnMut(f64) -> f64) {
    let system = "system\nuse B: T\nset B.IN := 1.5\nwire B.CNF > B.REQ";
    let sketch = format!("type T\nin INIT, REQ(IN); IN: LREAL\nout CNF(OUT); OUT: LREAL\n{code}\n\n{system}");
    let (mut machine, mut result) = (circling(&sketch, "", &["B.INIT", "B.REQ"]), 0.0);
    machine.run(1, &mut ());
    let [block, rust] = medians(|| {
        let rust = nanoseconds_each(events, || (0..events).for_each(|_| result = plain(black_box(1.5))));
        [per_event(&mut machine, events), rust]
    });
    let output = machine.program().flat().port("B.OUT", &[PortKind::Output]).expect("a port");
    assert_eq!(f64::from_bits(machine.read(output).words[0]), result, "the two compute different things");
    println!("{name}: {block:.1} ns as a block, {rust:.1} ns in Rust, ratio {:.2}", block / rust);
}

/// Flip-flops and switches in a circle.
fn ring(blocks: usize) -> String {
    let stage = |at: usize| {
        let next = (at + 1) % (blocks / 2);
        format!(
            "use T{at}: E_T_FF, S{at}: E_SWITCH\nwire T{at}.EO > S{at}.EI, S{at}.EO0 > T{next}.CLK, S{at}.EO1 > T{next}.CLK\ndata T{at}.Q > S{at}.G\n"
        )
    };
    format!("system\n{}", (0..blocks / 2).map(stage).collect::<String>())
}

fn enforcer() {
    const STAGES: usize = 8;
    let contract = |at| {
        format!(
            "contract C{at}\ninitial Low\nLow -> High forward T{at}.EO[Q]\nHigh -> Low forward T{at}.EO[NOT Q]\nHigh -> High buffer T{at}.EO[Q]\n"
        )
    };
    let contracts: String = (0..STAGES).map(contract).collect();
    let [mut bare, mut enforced] = ["", &contracts].map(|text| circling(&ring(2 * STAGES), text, &["T0.CLK"]));
    let [activation, with] = medians(|| [per_event(&mut bare, EVENTS), per_event(&mut enforced, EVENTS)]);
    // Every other event passes an enforcer.
    let cost = 2.0 * (with - activation);
    println!("enforcer: {cost:.1} ns, an activation {activation:.1} ns, ratio {:.2}", cost / activation);
}

/// Counts interventions, and otherwise leaves the engine alone, as a device does that nobody traces.
#[derive(Default)]
struct Interventions(u64);

impl Observer for Interventions {
    fn watching(&self) -> bool {
        false
    }

    fn intervened(&mut self, _: Time, _: Intervention) {
        self.0 += 1;
    }
}

/// A ring of stages with two flip-flops each, whose commands both pass a contract: at their outputs, or at the output pins
/// that they drive. Under the idle rule nothing is ever held. Under the busy one, each rise of the first is held until the
/// second has risen too.
///
/// A goal is monitored at both commands with and without the contracts, so all that differs is the rules' work.
///
/// It gives the cost of a lap through a stage without a contract, and that of a rule that passes and one that acts.
fn ring_with_rules(at_pins: bool) -> [f64; 3] {
    const STAGES: usize = 8;
    let ([first, second], event, value) = if at_pins { (["A", "B"], "REQ", "OUT") } else { (["T", "U"], "EO", "Q") };
    let events_of_a_stage = if at_pins { 7 } else { 5 };
    let stage = |at: usize| {
        let pins = format!(
            "use A{at}: QX, B{at}: QX\nwire T{at}.EO > A{at}.REQ, U{at}.EO > B{at}.REQ\ndata T{at}.Q > A{at}.OUT, U{at}.Q > B{at}.OUT\n"
        );
        format!(
            "use T{at}: E_T_FF, U{at}: E_T_FF, P{at}: E_SPLIT, Q{at}: E_SPLIT, S{at}: E_SWITCH, Door{at}: E_SR
wire P{at}.EO1 > T{at}.CLK, P{at}.EO2 > U{at}.CLK, T{at}.EO > S{at}.EI, U{at}.EO > Q{at}.EI, Q{at}.EO1 > P{}.EI
data T{at}.Q > S{at}.G\n{}",
            (at + 1) % STAGES,
            if at_pins { &pins } else { "" }
        )
    };
    let contracts = |negation: &str| {
        let contract =
            |at| format!("contract C{at}\nhold {first}{at}.{event}[{value}] while {negation} {second}{at}.{value}\n");
        String::from_iter((0..STAGES).map(contract))
    };
    let goal = |at: usize| {
        format!("[[goal]]\nname = 'g{at}'\nnever = '{first}{at}.{value} AND {second}{at}.{value} AND Door{at}.Q'\n")
    };
    let [stages, goals] =
        [&stage as &dyn Fn(usize) -> String, &goal].map(|part| String::from_iter((0..STAGES).map(part)));
    let system =
        format!("system\n{stages}\nmanifest\n{}{goals}", if at_pins { "[bindings]\nQX = 'environment'\n" } else { "" });
    let mut machines = ["", &contracts(""), &contracts("NOT")].map(|text| circling(&system, text, &["P0.EI"]));
    let mut interventions = Interventions::default();
    let [activation, idle, busy] = medians(|| {
        machines.each_mut().map(|machine| nanoseconds_each(EVENTS, || _ = machine.run(EVENTS, &mut interventions)))
    });
    // A contract gets two events in each lap. In every other lap of the busy ring, one is held and the other releases it.
    let laps = ROUNDS as u64 * EVENTS / events_of_a_stage;
    assert!(interventions.0.abs_diff(laps / 2) <= STAGES as u64, "{} interventions", interventions.0);
    let passing = (idle - activation) * events_of_a_stage as f64 / 2.0;
    let acting = passing + (busy - idle) * events_of_a_stage as f64;
    [activation * events_of_a_stage as f64, passing, acting]
}

/// A rule is compared with the activation that it guards: a block's, or a request to a pin that a goal reads.
fn rules() {
    let ([lap, passing, acting], [lap_with_pins, passing_at_pin, acting_at_pin]) =
        (ring_with_rules(false), ring_with_rules(true));
    let (activation, request) = (("an activation", lap / 5.0), ("a request", (lap_with_pins - lap) / 2.0));
    for (name, cost, (base, usual)) in [
        ("an armed rule", passing, activation),
        ("a rule that holds or releases", acting, activation),
        ("an armed rule at a pin", passing_at_pin, request),
        ("a rule that holds or releases at a pin", acting_at_pin, request),
    ] {
        println!("{name}: {cost:.1} ns, {base} {usual:.1} ns, ratio {:.2}", cost / usual);
    }
}

fn main() {
    let mut pid = Pid::default();
    algorithm("PID loop", PID, EVENTS / 100, |input| pid.step(input));
    let mut filter = Filter { past: [0.0; TAPS], weight: std::array::from_fn(|at| at as f64 / 2016.0) };
    algorithm("64-tap filter", FILTER, EVENTS / 10, |input| black_box(&mut filter).step(input));
    enforcer();
    rules();
    let [mut small, mut large] = [10_000, 100_000].map(|blocks| circling(&ring(blocks), "", &["T0.CLK"]));
    let [small, large] = medians(|| [per_event(&mut small, EVENTS), per_event(&mut large, EVENTS)]);
    println!("an event: {small:.1} ns among 10,000 blocks, {large:.1} ns among 100,000, ratio {:.2}", large / small);
}
