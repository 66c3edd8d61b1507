//! Circuits against the explicit search, which runs the engine itself, on random plants.
//!
//! `WATERBEAR_CASES=2000 cargo test -p waterbear-verify circuits -- --nocapture` takes more of them.

use std::collections::BTreeMap;

use fastrand::Rng;
use waterbear_circuit::Budget;
use waterbear_plant::{Configuration, Plant};
use waterbear_sketch::{configure, plant};
use waterbear_translate::Rules;
use waterbear_verify::{Data, Finding, Limits, Method, Options, Verdict, Verifier};

fn cases() -> u64 {
    std::env::var("WATERBEAR_CASES").map_or(12, |count| count.parse().unwrap())
}

fn one_of<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn condition(random: &mut Rng) -> &'static str {
    one_of(
        random,
        &["X", "NOT X", "P", "X XOR Q", "N > 1", "K = N", "K < 2 AND X", "2 / K = 1", "Row[N]", "NOT P OR N = 0"],
    )
}

fn statement(random: &mut Rng) -> String {
    match random.u8(..12) {
        0..3 => format!("P := {};", condition(random)),
        3..5 => format!("Q := {};", condition(random)),
        5..8 => format!(
            "N := {};",
            one_of(random, &["(N + 1) MOD 3", "K", "0", "MAX(N - 1, 0)", "(K * 2 + N) MOD 4", "BOOL_TO_SINT(X)"])
        ),
        8 => format!("IF {} THEN {} ELSE {} END_IF;", condition(random), statement(random), statement(random)),
        9 => format!("Row[N] := {};", condition(random)),
        10 => "FOR Each := 0 TO 2 DO IF Row[Each] THEN EXIT; END_IF; N := Each; END_FOR; Each := 0;".to_owned(),
        _ => format!("IF {} THEN RETURN; END_IF;", condition(random)),
    }
}

fn block_type(random: &mut Rng, name: &str) -> String {
    let mut text = format!(
        "type {name}\nin A(X K), B(X); X: BOOL, K: SINT\nout U(P N), V(Q); P: BOOL, Q: BOOL, N: SINT\n\
         var Row: ARRAY[0..2] OF BOOL, Each: SINT\n"
    );
    let states = random.usize(1..4);
    (0..states).for_each(|state| text += &format!("state S{state}\n"));
    for way in 0..random.usize(2..6) {
        let sent = one_of(random, &["U", "V", "U V", "V U", "U", ""]);
        let code = String::from_iter((0..random.usize(1..3)).map(|_| statement(random)));
        let event = one_of(random, &["A", "B"]);
        let trigger = if random.bool() { event.to_owned() } else { format!("{event}[{}]", condition(random)) };
        let [from, to] = [way % states, random.usize(..states)];
        text += &format!("state W{way} => {sent} |{code}\ngo S{from} > W{way}: {trigger}\n");
        if way > 0 && random.u8(..5) == 0 {
            text += &format!("go W{way} > W{}: [{}]\n", random.usize(..way), condition(random));
        }
        text += &format!("go W{way} > S{to}: 1\n");
    }
    text + "\n"
}

fn atom(random: &mut Rng, blocks: usize) -> String {
    let block = random.usize(..blocks);
    one_of(random, &["B#.P", "B#.Q", "NOT B#.P", "B#.N = 1", "B#.N >= 2", "B#.X", "B#.K = 2"])
        .replace('#', &block.to_string())
}

fn contract(random: &mut Rng, blocks: usize, has_pin: bool) -> String {
    let [first, second] = [(); 2].map(|()| atom(random, blocks));
    let plain = |atom: &str| atom.replace(".X", ".Q").replace(".K", ".N");
    match random.u8(..10) {
        0 => format!("contract C\npaced\nhold B0.U while {first}\nhold B1.V[Q] while {second} OR B0.ECC <> S0"),
        1 => format!("contract C\ndeferred\nhold B0.V while {first}"),
        2 => format!("contract C\nhold B0.U[P] while {}", plain(&first)),
        3 => "contract C\ninitial Open\nOpen -> Shut forward B0.U[P]\nOpen -> Open forward B0.U\nShut -> Shut discard B0.U\n\
              Open -> Open forward B0.V\nShut -> Open replace B0.V with B0.U(P := FALSE), B0.V"
            .to_owned(),
        4 if has_pin => format!("contract C\npaced\nhold Pin.REQ[OUT] while {first}"),
        _ => String::new(),
    }
}

/// A plant and a contract. Events mostly flow forwards, and go back through a delay.
fn sketch(seed: u64) -> (String, String) {
    let random = &mut Rng::with_seed(seed);
    let blocks = random.usize(2..4);
    let mut text = String::from_iter((0..blocks).map(|block| block_type(random, &format!("T{block}"))));
    text += "system\nuse Boot: E_RESTART\n";
    (0..blocks).for_each(|block| text += &format!("use B{block}: T{block}\n"));
    for (block, input) in (0..blocks).flat_map(|block| [(block, "A"), (block, "B")]) {
        let (source, output) = (random.usize(..blocks), one_of(random, &["U", "V"]));
        text += &match random.u8(..8) {
            _ if (block, input) == (0, "A") => String::new(),
            0..6 if source < block => format!("wire B{source}.{output} > B{block}.{input}\n"),
            0..2 => format!(
                "use D{block}{input}: E_DELAY\nset D{block}{input}.DT := T#1s\nwire B{source}.{output} > D{block}{input}.START, D{block}{input}.EO > B{block}.{input}\n"
            ),
            2 if random.u8(..3) == 0 => format!("wire B{source}.{output} > B{block}.{input}\n"),
            3 => format!("wire Boot.COLD > B{block}.{input}\n"),
            _ => String::new(),
        };
    }
    for block in 0..blocks {
        text += &format!("data B{}.N > B{block}.K\n", random.usize(..blocks));
        if random.bool() {
            text += &format!("data B{}.{} > B{block}.X\n", random.usize(..blocks), one_of(random, &["P", "Q"]));
        }
    }
    let has_pin = random.u8(..4) == 0;
    if has_pin {
        text += "use Pin: QX\nset Pin.QI := TRUE\nwire B0.V > Pin.REQ, Pin.CNF > B1.B\ndata B0.Q > Pin.OUT\n";
    }
    let contract = contract(random, blocks, has_pin);
    if contract.is_empty() && random.u8(..4) == 0 {
        text += &format!("map Boot > D.R, B0 > D.R, B1 > {}\n", one_of(random, &["D.S", "D.S", "E.R"]));
    }
    let has_channel = seed % 3 == 2;
    if has_channel {
        text += "use Out: PUBLISH_2, In: SUBSCRIBE_2, Ear: T0\nset Out.QI := TRUE\nset In.QI := TRUE\nset Out.ID := \"loc[a]\"
set In.ID := \"loc[a]\"\nwire Boot.COLD > Out.INIT, Boot.COLD > In.INIT, B0.U > Out.REQ, In.IND > Ear.A, In.INITO > Ear.B
data B0.P > Out.SD_1, B0.N > Out.SD_2, In.RD_1 > Ear.X, In.RD_2 > Ear.K\n";
    }
    text += "\nmanifest\n";
    for never in ["Ear.X", "Ear.K = 2", "Ear.P AND NOT B0.P"].iter().filter(|_| has_channel) {
        text += &format!("[[goal]]\nname = '{never}'\nnever = '{never}'\n");
    }
    for goal in 0..5 {
        let atoms = Vec::from_iter((0..1 + goal % 2).map(|_| atom(random, blocks)));
        text += &format!("[[goal]]\nname = 'g{goal}'\nnever = '{}'\n", atoms.join(" AND "));
    }
    text += "[[goal]]\nname = 'turns'\nin_a_row = { event = 'B1.U', at_most = 2, reset = ['B0.V'] }\n";
    if has_pin {
        text += &format!("[[goal]]\nname = 'pin'\nnever = 'Pin.OUT AND {}'\n", atom(random, blocks));
    }
    if random.u8(..6) == 0 {
        text += "[[assume]]\nname = 'calm'\nnever = 'B0.P AND B0.Q'\n";
    }
    (text, contract)
}

fn verdicts(plant: &Plant, configuration: &Configuration, method: Method) -> Vec<Finding> {
    let states = if method == Method::Explicit { 4_000 } else { 30_000 };
    let limits = Limits { states, threads: 1, ..Limits::default() };
    let options = Options { limits, data: (method == Method::Explicit).then_some(Data::Exact), untimed: true };
    Verifier::new(plant, configuration, options).by(method).goals(&Vec::from_iter(&plant.policy.goals))
}

#[test]
fn a_circuit_gives_the_verdicts_of_the_explicit_search() {
    let mut counts = BTreeMap::<String, usize>::new();
    let first = std::env::var("WATERBEAR_FIRST").map_or(0, |seed| seed.parse().unwrap());
    for seed in first..first + cases() {
        let (text, contract) = sketch(seed);
        let plant = plant(&text);
        let configuration = configure(&plant, &contract);
        let [explicit, symbolic] =
            [Method::Explicit, Method::Symbolic].map(|method| verdicts(&plant, &configuration, method));
        for (explicit, symbolic) in explicit.into_iter().zip(symbolic) {
            let pair = [explicit.verdict, symbolic.verdict];
            let run = explicit.counterexample.or(symbolic.counterexample).map(|run| run.script()).unwrap_or_default();
            let agree = pair[0] == pair[1] || pair.contains(&Verdict::Unknown);
            assert!(agree, "seed {seed}, {}: {pair:?}\n{run}\n{text}\n{contract}", explicit.title);
            *counts.entry(format!("{pair:?}")).or_default() += 1;
        }
    }
    println!("{counts:?}");
    let all: usize = counts.values().sum();
    let [hold, fail] = [counts["[Valid, Valid]"], counts["[Invalid, Invalid]"]];
    assert!(hold.min(fail) * 20 > all && (hold + fail) * 2 > all, "{counts:?}");
}

/// Blocks that send whatever they are told, rules on their values, and a goal that the rules often keep.
fn interlocked(seed: u64) -> (String, String) {
    let random = &mut Rng::with_seed(seed);
    let ports = ["A.P", "A.Q", "B.P", "C.P"];
    let literal = |random: &mut Rng, port: &str| format!("{}{port}", if random.u8(..5) == 0 { "NOT " } else { "" });
    let first = random.usize(..ports.len());
    let chosen = Vec::from_iter((0..random.usize(2..4)).map(|at| literal(random, ports[(first + at) % ports.len()])));
    let mut contract = format!("contract C\n{}", if random.bool() { "priority\n" } else { "" });
    let mut rule = |verb: &str, own: &str, condition: String| {
        let (block, port) = own.trim_start_matches("NOT ").split_once('.').unwrap();
        let (verb, sign) = if own.starts_with("NOT") { ("hold", "NOT ") } else { (verb, "") };
        contract += &format!("{verb} {block}.CNF[{sign}{port}] while {condition}\n");
    };
    for own in &chosen {
        if random.u8(..5) > 0 {
            rule(
                one_of(random, &["hold", "withdraw"]),
                own,
                Vec::from_iter(chosen.iter().filter(|other| *other != own).cloned()).join(" AND "),
            );
        }
    }
    for _ in 0..random.usize(1..3) {
        let [own, other] = [(); 2].map(|()| {
            let port = one_of(random, &ports);
            literal(random, port)
        });
        // A withdrawal here could undo its own condition, and go round for ever.
        rule("hold", &own, other);
    }
    let source = "type Source\nin REQ(X Y); X: BOOL, Y: BOOL\nout CNF(P Q); P: BOOL, Q: BOOL\non REQ => CNF | P := X; Q := Y;\n\n";
    let manifest = format!(
        "manifest\n[[goal]]\nname = 'g'\nnever = '{}'\n[adaptation]\ncommands = {ports:?}\n",
        chosen.join(" AND ")
    );
    (format!("{source}system\nuse A: Source, B: Source, C: Source\n\n{manifest}"), contract)
}

#[test]
fn what_rules_are_said_to_keep_their_block_keeps() {
    let mut counts = BTreeMap::<(bool, bool), usize>::new();
    for seed in 0..cases() {
        let (text, contract) = interlocked(seed);
        let plant = plant(&text);
        let configuration = configure(&plant, &contract);
        let never = plant.policy.goals[0].never.as_ref().unwrap();
        let rules =
            Rules::new(&configuration.enforcers[0].automaton, &[never], &configuration.program, plant.library());
        let (circuit, holds) = rules.unwrap().circuit(0).unwrap();
        let holds_at_first = circuit.aig.evaluate([holds], |_| false)(holds);
        let is_kept = holds_at_first
            && waterbear_proof::is_preserved(&circuit, holds, Budget { effort: 1, watch: &|| Ok(()) }).unwrap();
        // A few commands are enough to show that a rule is missing.
        let limits = Limits { states: 150, chain: 100, threads: 1, ..Limits::default() };
        let options = Options { limits, data: Some(Data::Exact), untimed: true };
        let searched = Verifier::new(&plant, &configuration, options).goal(&plant.policy.goals[0]).verdict;
        assert!(!is_kept || searched != Verdict::Invalid, "seed {seed}\n{text}\n{contract}");
        *counts.entry((is_kept, searched == Verdict::Invalid)).or_default() += 1;
    }
    println!("{counts:?}");
    assert!(counts.contains_key(&(true, false)) && counts.contains_key(&(false, true)), "{counts:?}");
}

/// A block that compares a long sum in one expression, and once more after adding it up step by step.
fn scales(seed: u64) -> String {
    let random = &mut Rng::with_seed(seed);
    let names = Vec::from_iter((0..7).map(|at| format!("X{at}")));
    let (most, relation) = ([9, 60][random.usize(..2)], one_of(random, &[">", ">=", "<", "<=", "=", "<>"]));
    let parts = Vec::from_iter((0..8).map(|_| {
        let (sign, not) = (one_of(random, &["+", "+", "-"]), one_of(random, &["", "NOT "]));
        format!("{sign} SINT#{} * BOOL_TO_SINT({not}X{})", random.u8(..most), random.usize(..names.len()))
    }));
    let steps = String::from_iter(parts.iter().map(|part| format!("Total := Total {part}; ")));
    let bound = random.i8(-5..20);
    format!(
        "type Scales\nin REQ({}); {}: BOOL\nout CNF(Once Stepwise); Once: BOOL, Stepwise: BOOL\nvar Total: SINT\n\
         on REQ => CNF | Once := SINT#2 {} {relation} {bound}; Total := 2; {steps}Stepwise := Total {relation} {bound}; Total := 0;\n\n\
         system\nuse S: Scales\n\nmanifest\n[[goal]]\nname = 'same'\nnever = 'S.Once XOR S.Stepwise'\n\
         [[goal]]\nname = 'met'\nnever = 'S.Once'\n",
        names.join(" "),
        names.join(": BOOL, "),
        parts.join(" "),
    )
}

#[test]
fn a_long_sum_compares_as_it_does_when_it_is_added_up_step_by_step() {
    for seed in 0..2 * cases() {
        let text = scales(seed);
        let plant = plant(&text);
        let [explicit, symbolic] = [Method::Explicit, Method::Symbolic].map(|method| {
            Vec::from_iter(verdicts(&plant, &configure(&plant, ""), method).iter().map(|finding| finding.verdict))
        });
        assert!(explicit[0] == Verdict::Valid && explicit == symbolic, "{explicit:?} {symbolic:?}\n{text}");
    }
}
