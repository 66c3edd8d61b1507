//! What a validator says to a change.

use waterbear_plant::Plant;
use waterbear_sketch::{configure, plant, send, start};
use waterbear_verify::{Cause, Limits, Review, Verdict, review, threat};

/// A token goes round for ever, unless the environment stops the delay. The counter only watches.
const RING: &str = "system
  use Boot: E_RESTART, Wait: E_DELAY, Ping: E_T_FF, Pong: E_SPLIT, Laps: E_CTU
  set Wait.DT := T#10ms
  wire Boot.COLD > Wait.START, Wait.EO > Ping.CLK, Ping.EO > Pong.EI, Pong.EO1 > Wait.START, Pong.EO2 > Laps.CU
";

/// A door that the environment moves, and a motor that follows it only while `Careful` is set.
const CELL: &str = "type Drive
  in RUN(Open), HALT, DOOR(Open), SETUP(Careful); Open: BOOL, Careful: BOOL
  out CNF(On), TICK(Runs); On: BOOL, Runs: ULINT
  on RUN[NOT (Careful AND Open)] => CNF TICK | On := TRUE; Runs := Runs + 1;
  on HALT => CNF | On := FALSE;

type Hatch
  in OPEN(On), SHUT; On: BOOL
  out IND(Open); Open: BOOL
  on OPEN[NOT On] => IND | Open := TRUE;
  on SHUT => IND | Open := FALSE;

system
  use Motor: Drive, Door: Hatch, Stop: E_SPLIT
  set Motor.Careful := TRUE
  wire Door.IND > Motor.DOOR
  data Door.Open > Motor.Open, Motor.On > Door.On

manifest
[[goal]]
name = 'safe'
never = 'Motor.On AND Door.Open'
[adaptation]
controllable = ['Motor.CNF']
protected = ['Door.IND', 'Stop.EO1']
";

fn contract(rules: &str) -> String {
    if rules.is_empty() { String::new() } else { format!("contract C\ninitial A\n{}", rules.replace("; ", "\n")) }
}

fn judge(plant: &Plant, old: &str, new: &str, cause: Cause, present: &[&str]) -> Review {
    let (old, new) = (configure(plant, &contract(old)), configure(plant, &contract(new)));
    let mut machine = start(&old);
    for line in present {
        send(plant, &mut machine, line);
    }
    review(
        plant,
        Some("local"),
        [&old, &new],
        cause,
        Some(machine.memory().to_vec()),
        Limits { states: 5000, ..Limits::default() },
    )
}

#[track_caller]
fn expect(review: Review, verdict: Verdict, reason: &str) {
    assert!(review.verdict == verdict && review.reason.contains(reason), "{review:?}");
}

#[test]
fn a_loop_that_loses_its_token_is_a_deadlock_though_the_environment_could_stop_it_too() {
    let ring = plant(RING);
    let adding = |rules| judge(&ring, "", rules, Cause::Operator, &[]);
    expect(adding("A -> A discard Ping.EO"), Verdict::Invalid, "deadlock, in which App.Wait waits for good");
    expect(adding("A -> A buffer Pong.EO1"), Verdict::Invalid, "deadlock");
    expect(
        adding("A -> B forward Ping.EO; B -> C forward Ping.EO; C -> A discard Ping.EO"),
        Verdict::Invalid,
        "deadlock",
    );
    expect(adding("A -> A replace Ping.EO with Ping.EO(Q := TRUE)"), Verdict::Valid, "no new deadlock (4 states)");
    expect(adding("A -> A discard Pong.EO2"), Verdict::Valid, "no loop leads through it");
}

#[test]
fn the_switch_may_come_at_any_moment() {
    let alternating = "A -> B forward Ping.EO[Q]; B -> A forward Ping.EO[NOT Q]";
    let adding = |rules: &str| judge(&plant(RING), "", rules, Cause::Operator, &[]);
    expect(adding(alternating), Verdict::Invalid, "App.Wait expires, the switch");
    expect(adding(&format!("initial B when Ping.Q; {alternating}")), Verdict::Valid, "no new deadlock");
}

#[test]
fn a_job_that_is_done_once_must_still_get_done() {
    let job = plant(
        "system\nuse Boot: E_RESTART, Wait: E_DELAY, Done: E_T_FF, More: E_SWITCH
wire Boot.COLD > Wait.START, Wait.EO > Done.CLK, Done.EO > More.EI, More.EO1 > Wait.START\ndata Done.Q > More.G",
    );
    expect(judge(&job, "", "A -> A discard Wait.EO", Cause::Operator, &[]), Verdict::Invalid, "deadlock");
    expect(
        judge(&job, "", "A -> A replace Wait.EO with Wait.EO, Wait.EO, Wait.EO", Cause::Operator, &[]),
        Verdict::Valid,
        "no new deadlock",
    );
}

#[test]
fn a_command_that_stays_on_for_good_is_named_as_one_that_stays_off_is() {
    let pump = plant("system\nuse Pump: E_T_FF\n\nmanifest\n[adaptation]\ncontrollable = ['Pump.EO']");
    let lost = |rules| judge(&pump, "", rules, Cause::Operator, &[]).lost;
    assert_eq!(lost("A -> A forward Pump.EO[Q]; A -> A discard Pump.EO[NOT Q]"), ["Pump.EO[NOT Q]"]);
    assert_eq!(lost("A -> A discard Pump.EO[Q]; A -> A forward Pump.EO[NOT Q]"), ["Pump.EO[Q]"]);
    assert_eq!(lost("A -> A discard Pump.EO"), ["Pump.EO"]);
    assert_eq!(lost("A -> A forward Pump.EO"), [""; 0]);
}

#[test]
fn a_race_between_tasks_is_no_way_to_get_a_plant_going_again() {
    // The gate passes a request on only if the timer has flipped the bit between the request's two halves.
    let press = plant(
        "type Gate
in FIRST(Bit), SECOND(Bit); Bit: BOOL
out RACE
var Seen: BOOL
on FIRST => | Seen := Bit;
on SECOND[Bit <> Seen] => RACE

system
use Boot: E_RESTART, Clock: E_CYCLE, Bit: E_T_FF, Button: E_SPLIT, Gate: Gate, Press: E_SPLIT
set Clock.DT := T#10ms
wire Boot.COLD > Clock.START, Clock.EO > Bit.CLK, Button.EO1 > Gate.FIRST, Button.EO2 > Gate.SECOND
data Bit.Q > Gate.Bit

manifest
[adaptation]
controllable = ['Press.EO1']
[[task]]
source = 'Clock.EO'
period = '10ms'",
    );
    let lost = |release: &str| {
        let rules = format!(
            "A -> B forward Press.EO1; A -> A forward {release}; B -> B discard Press.EO1; B -> A forward {release}"
        );
        judge(&press, "", &rules, Cause::Operator, &[]).lost
    };
    assert_eq!(lost("Gate.RACE"), ["Press.EO1"]);
    assert_eq!(lost("Button.EO2"), [""; 0]);
}

#[test]
fn a_protected_event_may_be_watched_but_not_touched() {
    let cell = plant(CELL);
    for rules in [
        "A -> A discard Stop.EO1",
        "A -> A buffer Stop.EO1",
        "A -> B forward Stop.EO1; B -> A forward Stop.EO2; A -> A forward Stop.EO2",
        "A -> A forward Door.IND[Open]",
        "A -> A replace Door.IND with Door.IND(Open := FALSE)",
        "A -> A replace Stop.EO1 with Stop.EO1, Stop.EO1",
        "A -> A forward Stop.EO1; A -> A replace Stop.EO2 with Stop.EO1",
        "A -> A forward Stop.EO1; leave A with Stop.EO1",
    ] {
        expect(judge(&cell, "", rules, Cause::Operator, &[]), Verdict::Invalid, "which is protected");
    }
    for rules in [
        "A -> A forward Door.IND[Open]; A -> A forward Door.IND[NOT Open]",
        "A -> A replace Stop.EO1 with Stop.EO2, Stop.EO1",
    ] {
        expect(judge(&cell, "", rules, Cause::Operator, &[]), Verdict::Valid, "");
    }
    expect(
        judge(&cell, "", "A -> A discard Motor.TICK", Cause::Goal("safe"), &[]),
        Verdict::Invalid,
        "which is not controllable",
    );
}

#[test]
fn goals_are_checked_from_the_present_state_too() {
    let cell = plant(CELL);
    let (harmless, careless) = ("A -> A replace Motor.CNF with Motor.CNF(On := On)", ["Motor.SETUP Careful=FALSE"]);
    // The 64-bit count of runs decides nothing, so it is left out of the states.
    expect(judge(&cell, "", harmless, Cause::Operator, &[]), Verdict::Valid, "safe holds, no new deadlock (12 states)");
    expect(
        judge(&cell, "", harmless, Cause::Operator, &careless),
        Verdict::Invalid,
        "from the present state, App.Door.OPEN, the switch, App.Motor.RUN",
    );
    expect(
        judge(&cell, "", "A -> A replace Motor.CNF with Motor.CNF(On := TRUE)", Cause::Operator, &[]),
        Verdict::Invalid,
        "goal safe can be violated",
    );

    let guard = "A -> A replace Motor.CNF with Motor.CNF(On := FALSE)";
    expect(judge(&cell, guard, "", Cause::Operator, &careless), Verdict::Invalid, "goal safe can be violated");
    expect(
        judge(&cell, "", "A -> A discard Stop.EO2", Cause::Operator, &careless),
        Verdict::Valid,
        "no goal depends on the change",
    );
}

#[test]
fn a_limit_gives_unknown() {
    let counting = plant(
        "system\nuse N: E_CTU, Full: E_PERMIT\nset N.PV := 60000\nwire N.CUO > Full.EI, Full.EO > N.R\ndata N.Q > Full.PERMIT",
    );
    expect(
        judge(&counting, "", "A -> A discard N.CUO", Cause::Operator, &[]),
        Verdict::Unknown,
        "limit, after 5000 states",
    );
    let open = plant("system\nuse A: E_MERGE, B: E_MERGE\nwire B.EO > A.EI1");
    expect(judge(&open, "", "A -> A replace A.EO with B.EO", Cause::Operator, &[]), Verdict::Unknown, "does not end");
}

#[test]
fn what_a_contract_reads_at_the_switch_is_in_the_model() {
    let ring = plant(&format!("{RING}  use Mode: E_T_FF\n"));
    let rules = "A -> A forward Ping.EO; B -> B discard Ping.EO; resume B when Mode.Q";
    expect(judge(&ring, "", rules, Cause::Operator, &[]), Verdict::Invalid, "App.Mode.CLK, the switch");
}

#[test]
fn a_fix_may_come_too_late_only_if_the_plant_can_get_back_to_where_it_works() {
    let latch = |reset: &str| {
        plant(&format!(
            "type Latch\nin ON{reset}\nout CNF(Q); Q: BOOL\non ON => CNF | Q := TRUE;\n{}\n
system\nuse Key: E_MERGE, Left: Latch, Right: BOOL2BOOL\nwire Key.EO > Left.ON\n
manifest\n[[goal]]\nname = 'apart'\nnever = 'Left.Q AND Right.OUT'\n[adaptation]\ncontrollable = ['Key.EO']",
            if reset.is_empty() { "var Unused: BOOL" } else { "on OFF => CNF | Q := FALSE;" }
        ))
    };
    let (mute, fix) = ("A -> A discard Key.EO", Cause::Goal("apart"));
    let late = judge(&latch(", OFF"), "", mute, fix, &[]);
    assert!(late.verdict == Verdict::Valid && !late.is_flawless(), "{late:?}");
    for (reset, contract, cause) in
        [("", mute, fix), (", OFF", "A -> A forward Key.EO", fix), (", OFF", mute, Cause::Foreseen("apart"))]
    {
        assert_eq!(judge(&latch(reset), "", contract, cause, &[]).verdict, Verdict::Invalid, "{reset} {contract}");
    }
}

#[test]
fn a_number_from_outside_is_covered_whole_where_it_meets_only_thresholds() {
    let verdict = |ty: &str, limit: &str, guard: &str| {
        let plant = plant(&format!(
            "type Gauge\nout IND(V); V: {ty}\n\nsystem\nuse Level: Gauge\n\nmanifest\n[bindings]\nGauge = 'environment'
[[goal]]\nname = 'low'\nnever = 'Level.V > {limit}'\n[adaptation]\ncontrollable = ['Level.IND']\ncommands = ['Level.V']"
        ));
        let rules = format!("A -> A discard Level.IND[{guard}]; A -> A forward Level.IND");
        assert!(threat(&plant, &configure(&plant, ""), "low", None, Limits::default()).unwrap().is_some());
        judge(&plant, "", &rules, Cause::Goal("low"), &[]).verdict
    };
    for (ty, limit, guard) in [("INT", "80", "V > 80"), ("WORD", "80", "V >= 81"), ("REAL", "80.0", "V > 79.5")] {
        assert_eq!(verdict(ty, limit, guard), Verdict::Valid, "{guard}");
    }
    for (ty, limit, guard) in [("INT", "80", "V > 81"), ("REAL", "80.0", "V >= 80.01")] {
        assert_eq!(verdict(ty, limit, guard), Verdict::Invalid, "{guard}");
    }
    // This lets only values through that are far from any constant.
    assert_eq!(verdict("INT", "80", "V > 80 AND V * 3 <> 2121"), Verdict::Unknown);
}

#[test]
fn a_fix_at_the_pins_is_armed_only_if_it_stops_whatever_they_are_sent() {
    let plant = plant(
        "system\nuse Idle: E_SR, A: QX, B: QX\nwire Idle.EO > A.REQ, Idle.EO > B.REQ\ndata Idle.Q > A.OUT, Idle.Q > B.OUT
manifest\n[environment]\nunwired = false\n[[goal]]\nname = 'apart'\nnever = 'A.OUT AND B.OUT'
[adaptation]\ncontrollable = ['A.REQ', 'B.REQ']",
    );
    let half = "contract C\nhold A.REQ[OUT] while B.OUT\n";
    for (text, verdict) in
        [(half.to_owned(), Verdict::Invalid), (format!("{half}hold B.REQ[OUT] while A.OUT"), Verdict::Valid)]
    {
        let [old, new] = ["", &text].map(|text| configure(&plant, text));
        let review = review(&plant, None, [&old, &new], Cause::Foreseen("apart"), None, Limits::default());
        assert_eq!((review.verdict, &review.lost[..]), (verdict, &[][..]), "{review:?}");
    }
}

#[test]
fn an_interlock_is_proved_beside_a_ramp_at_an_analogue_pin() {
    let plant = plant(
        "system\nuse Door: IX, Dial: IW, Speed: QW\nwire Dial.IND > Speed.REQ\ndata Dial.IN > Speed.OUT
manifest\n[environment]\nunwired = false\n[[goal]]\nname = 'gentle'\nsignal = 'Speed.OUT'\nmax_change = 10\nper = '100ms'
[[goal]]\nname = 'guarded'\nnever = 'Speed.OUT > 0 AND Door.IN'\n[adaptation]\ncontrollable = ['Speed.REQ']",
    );
    for (threshold, is_valid) in [(0, true), (5, false)] {
        let text = format!(
            "contract C\ngoal gentle\nramp Speed.REQ(OUT) by 10 per T#100ms
goal guarded\nwithdraw Speed.REQ[OUT > {threshold}] while Door.IN"
        );
        let [old, new] = ["", &text].map(|text| configure(&plant, text));
        let limits = Limits { states: 300, ..Limits::default() };
        let review = review(&plant, None, [&old, &new], Cause::Foreseen("guarded"), None, limits);
        assert_eq!(review.verdict == Verdict::Valid, is_valid, "{review:?}");
    }
}
