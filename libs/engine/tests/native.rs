//! Native code and the interpreter do the same on random programs.

use proptest::prelude::*;
use waterbear_sketch::{Twins, configure, plant, seeded};

const INTEGERS: [&str; 8] = ["SINT", "INT", "DINT", "LINT", "USINT", "UINT", "UDINT", "ULINT"];
const REALS: [&str; 2] = ["REAL", "LREAL"];
const BITS: [&str; 4] = ["BYTE", "WORD", "DWORD", "LWORD"];

fn types() -> Vec<&'static str> {
    [&INTEGERS[..], &REALS, &BITS, &["BOOL", "TIME"]].concat()
}

/// Makes every choice from a list of numbers, which shrinks to the first alternatives.
struct Writer {
    choices: std::vec::IntoIter<u16>,
}

impl Writer {
    fn below(&mut self, count: usize) -> usize {
        usize::from(self.choices.next().unwrap_or(0)) % count
    }

    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.below(options.len())]
    }

    fn literal(&mut self, ty: &str) -> String {
        match ty {
            "BOOL" => self.pick(&["TRUE", "FALSE"]).to_owned(),
            "TIME" => self.pick(&["T#1ms", "T#0s", "T#-3s", "T#200d"]).to_owned(),
            "REAL" | "LREAL" => {
                format!("{ty}#{}", self.pick(&["1.5", "0.0", "-2.5", "3.5", "1.0E30", "-0.001", "70000.7"]))
            }
            "SINT" | "INT" | "DINT" | "LINT" => {
                format!("{ty}#{}", self.pick(&["1", "-1", "2", "7", "-128", "127", "0", "-3"]))
            }
            _ => format!("{ty}#{}", self.pick(&["1", "2", "3", "255", "128", "0", "9", "64"])),
        }
    }

    fn place(&mut self, ty: &str, depth: u32) -> String {
        match self.below(8) {
            6 if depth > 0 => format!("{ty}_Table[LIMIT(-1, {}, 2)]", self.expression("INT", depth - 1)),
            7 if depth > 0 && self.below(6) == 5 => {
                format!("{ty}_Table[SINT_Kept + {}]", self.expression("SINT", depth - 1))
            }
            choice => format!("{ty}_{}", ["In", "Out", "Kept"][choice % 3]),
        }
    }

    fn operation(&mut self, ty: &'static str, depth: u32) -> String {
        let [a, b] = [(); 2].map(|()| self.expression(ty, depth));
        let (real, bits) = (REALS.contains(&ty), BITS.contains(&ty));
        match (ty, self.below(6)) {
            ("BOOL", 0..3) => {
                let (of, relation) = (self.pick(&types()), self.pick(&["<", "<=", "=", "<>", ">", ">="]));
                format!("({} {relation} {})", self.expression(of, depth), self.expression(of, depth))
            }
            ("BOOL", 3) => format!("{}_Kept.%X{}", self.pick(&BITS), self.below(8)),
            (_, 0..=4) if bits && self.below(2) == 0 => {
                format!("{}({a}, {})", self.pick(&["SHL", "SHR", "ROL", "ROR"]), self.expression("USINT", depth))
            }
            (_, 5) if bits || ty == "BOOL" => format!("(NOT {a})"),
            _ if bits || ty == "BOOL" => format!("({a} {} {b})", self.pick(&["AND", "OR", "XOR"])),
            ("TIME", 0) => format!("({a} {} {})", self.pick(&["*", "/"]), self.expression("INT", depth)),
            ("TIME", _) => format!("({a} {} {b})", self.pick(&["+", "-"])),
            (_, 0) if real => format!("{}({a})", self.pick(&["ABS", "SQRT", "SIN", "EXP", "-"])),
            (_, 0) => format!("ABS({a})"),
            (_, 1) if !real => format!("({a} {} {b})", self.pick(&["/", "MOD"])),
            (_, 1) => format!("({a} / {b})"),
            _ => format!("({a} {} {b})", self.pick(&["+", "-", "*"])),
        }
    }

    fn expression(&mut self, ty: &'static str, depth: u32) -> String {
        let inner = depth.saturating_sub(1);
        match self.below(if depth == 0 { 3 } else { 11 }) {
            0 => self.literal(ty),
            1 | 2 => self.place(ty, depth),
            3 | 4 if ty != "TIME" => {
                let numbers = [&INTEGERS[..], &REALS].concat();
                let wholes = [&INTEGERS[..], &BITS].concat();
                let from = self.pick(if numbers.contains(&ty) && ty != "DINT" { &numbers } else { &wholes });
                let value = self.expression(from, inner);
                if from == ty { value } else { format!("{from}_TO_{ty}({value})") }
            }
            5 => {
                let [a, b, c] = [(); 3].map(|()| self.expression(ty, inner));
                match self.below(5) {
                    0 => format!("{}({a}, {b})", self.pick(&["MIN", "MAX"])),
                    1 => format!("LIMIT({a}, {b}, {c})"),
                    2 if ty == "DINT" => format!("({a} + LEN(Text))"),
                    _ => format!("SEL({}, {a}, {b})", self.expression("BOOL", inner)),
                }
            }
            _ => self.operation(ty, inner),
        }
    }

    fn statement(&mut self, depth: u32, in_loop: bool) -> String {
        let inner = depth.saturating_sub(1);
        match self.below(if depth == 0 { 8 } else { 14 }) {
            5 if in_loop => {
                format!("IF {} THEN {}; END_IF;", self.expression("BOOL", 1), self.pick(&["EXIT", "CONTINUE"]))
            }
            6 => format!("{}_Kept.%X{} := {};", self.pick(&BITS), self.below(8), self.expression("BOOL", 1)),
            7 if self.below(2) == 0 => {
                format!("Text := RIGHT(CONCAT(Text, INT_TO_STRING({})), 9);", self.expression("INT", 1))
            }
            7 => format!("IF {} AND BOOL_In THEN RETURN; END_IF;", self.expression("BOOL", 1)),
            8 | 9 => {
                let [first, second] = [(); 2].map(|()| self.expression("BOOL", 2));
                let [a, b, c] = [(); 3].map(|()| self.statements(inner, in_loop));
                format!("IF {first} THEN {a} ELSIF {second} THEN {b} ELSE {c} END_IF;")
            }
            10 => {
                let [a, b, c] = [(); 3].map(|()| self.statements(inner, in_loop));
                format!("CASE {} OF 1, -3: {a} 2..9: {b} ELSE {c} END_CASE;", self.expression("INT", 1))
            }
            11 => {
                let range = self.pick(&["0 TO 2", "2 TO -1 BY -1", "120 TO 127 BY 3", "3 TO 1", "0 TO SINT_In MOD 4"]);
                let ty = self.pick(&types());
                let indexed =
                    if self.below(4) == 0 { format!("{ty}_Kept := {ty}_Table[I{depth}];") } else { String::new() };
                // A body of assignments alone is one that can be unrolled.
                let body = match self.below(2) {
                    0 => format!("{ty}_Table[I{depth} MOD 3] := {};", self.expression(ty, 1)),
                    _ => self.statements(inner, true),
                };
                format!("FOR I{depth} := {range} DO {indexed} {body} END_FOR;")
            }
            12 => format!(
                "I{depth} := 0; WHILE I{depth} < 3 DO I{depth} := I{depth} + 1; {} END_WHILE;",
                self.statements(inner, true)
            ),
            13 => format!(
                "I{depth} := 0; REPEAT I{depth} := I{depth} + 1; {} UNTIL I{depth} > 1 END_REPEAT;",
                self.statements(inner, true)
            ),
            _ => {
                let ty = self.pick(&types());
                format!("{} := {};", self.place(ty, 1).replace("_In", "_Out"), self.expression(ty, 3))
            }
        }
    }

    fn statements(&mut self, depth: u32, in_loop: bool) -> String {
        (0..=self.below(3)).map(|_| self.statement(depth, in_loop)).collect::<Vec<_>>().join(" ")
    }

    /// Two blocks of a random type, the second fed by the first.
    fn sketch(&mut self) -> String {
        let each =
            |text: &str, separator| types().iter().map(|ty| text.replace('@', ty)).collect::<Vec<_>>().join(separator);
        let mut sketch = format!(
            "type T\nin REQ({}); {}\nout CNF({}), LATE(INT_Out); {}\nvar {}, Text: STRING, I1: SINT, I2: SINT, Again: BOOL\n",
            each("@_In", " "),
            each("@_In: @", ", "),
            each("@_Out", " "),
            each("@_Out: @", ", "),
            each("@_Kept: @, @_Table: ARRAY[-1..2] OF @", ", "),
        );
        sketch +=
            &format!("on REQ[{}] => CNF | {} Again := TRUE;\n", self.expression("BOOL", 1), self.statements(2, false));
        sketch += &format!("on REQ => CNF LATE | {}\n", self.statements(2, false));
        sketch += &format!("on [Again] => LATE CNF | Again := FALSE; {}\n\n", self.statements(1, false));
        sketch
            + &format!(
                "system\nuse A: T, B: T\nwire A.CNF > B.REQ, A.LATE > B.REQ\ndata {}\n",
                each("A.@_Out > B.@_In", ", ")
            )
    }

    fn input(&mut self) -> String {
        types().iter().fold("A.REQ".to_owned(), |line, ty| format!("{line} {ty}_In={}", self.literal(ty)))
    }
}

fn writers() -> impl Strategy<Value = Vec<u16>> {
    prop::collection::vec(any::<u16>(), 1500..1501)
}

#[test]
fn random_algorithms_give_the_same_results_and_faults() {
    let (chains, faults) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
    proptest!(ProptestConfig { max_shrink_iters: 0, ..seeded(80) }, |(code in writers(), inputs in writers())| {
        let sketch = Writer { choices: code.into_iter() }.sketch();
        let (plant, mut inputs) = (plant(&sketch), Writer { choices: inputs.into_iter() });
        let mut twins = Twins::start(configure(&plant, ""));
        prop_assert_eq!(twins.watched.program().native_blocks(), if cfg!(all(target_arch = "x86_64", unix)) { 2 } else { 0 });
        for _ in 0..12 {
            let log = twins.send(&plant, &inputs.input()).map_err(|problem| TestCaseError::fail(format!("{problem}\n{sketch}")))?;
            let count = if log.iter().any(|line| line.starts_with("fault")) { &faults } else { &chains };
            count.set(count.get() + 1);
        }
    });
    assert!(chains.get() > 250 && faults.get() > 25, "{chains:?} chains without a fault, {faults:?} with one");
}

#[test]
fn code_that_never_ends_is_stopped_at_the_same_point() {
    for code in [
        "on REQ => CNF | WHILE TRUE DO N := N + 1; END_WHILE;",
        "on REQ => CNF | REPEAT FOR I := 1 TO 7 DO N := N + I; END_FOR; UNTIL FALSE END_REPEAT;",
        "on REQ => CNF | N := 1;\non [N > 0] => CNF | N := N + 1;",
    ] {
        let system = "system\nuse A: T, C: E_CTU\nwire A.CNF > C.R";
        let plant = plant(&format!("type T\nin REQ\nout CNF(N); N: DINT\nvar I: DINT\n{code}\n\n{system}"));
        let log = Twins::start(configure(&plant, ""))
            .send(&plant, "A.REQ")
            .unwrap_or_else(|problem| panic!("{problem:.500}"));
        assert!(log.iter().any(|line| line.starts_with("fault App.A")), "{code}");
    }
}
