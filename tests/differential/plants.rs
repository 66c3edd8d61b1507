//! Random plants. Each drives two output pins, A and B, from two switches, a level and two timers.

use std::fmt::Write;

/// The levels that the plants compare with, and those beside them.
pub const LEVELS: [u16; 9] = [0, 19, 20, 50, 80, 81, 4711, 4712, 65535];

/// What must never be so at the equipment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hazard {
    BothOn,
    BWithoutA,
    /// A is on while the level is above 80.
    Overfill,
    /// A is on for longer than this many milliseconds.
    LongRun(u64),
    /// A is still on this long after B has come on.
    LateStop(u64),
    /// One comes on while the other is, or has been less than this long ago.
    NoPause(u64),
    /// A comes on sooner than this after it has gone off.
    ShortRest(u64),
    /// A goes off sooner than this after it has come on.
    ShortRun(u64),
    /// A comes on three times within this time.
    ManyStarts(u64),
    /// B comes on while A is off.
    Unpermitted,
    /// A is analogue, and above 80.
    TooHigh,
    /// A is analogue, and differs by more than 30 from what it was this long before.
    TooFast(u64),
}

impl Hazard {
    fn goal(self) -> String {
        match self {
            Hazard::BothOn => "never = 'A.OUT AND B.OUT'".to_owned(),
            Hazard::BWithoutA => "never = 'B.OUT AND NOT A.OUT'".to_owned(),
            Hazard::Overfill => "never = 'A.OUT AND Level.IN > 80'".to_owned(),
            Hazard::LongRun(time) => format!("never = 'A.OUT'\nfor = '{time}ms'"),
            Hazard::LateStop(time) => format!("when = 'B.OUT'\nthen = 'NOT A.OUT'\nwithin = '{time}ms'"),
            Hazard::NoPause(time) => format!("exclusive = ['A.OUT', 'B.OUT']\ngap = '{time}ms'"),
            Hazard::ShortRest(time) => format!("signal = 'A.OUT'\nmin_off = '{time}ms'"),
            Hazard::ShortRun(time) => format!("signal = 'A.OUT'\nmin_on = '{time}ms'"),
            Hazard::ManyStarts(time) => format!("signal = 'A.OUT'\nmax_starts = 2\nper = '{time}ms'"),
            Hazard::Unpermitted => "signal = 'B.OUT'\nneeds = 'A.OUT'".to_owned(),
            Hazard::TooHigh => "signal = 'A.OUT'\nrange = [0, 80]".to_owned(),
            Hazard::TooFast(time) => format!("signal = 'A.OUT'\nmax_change = 30\nper = '{time}ms'"),
        }
    }

    pub fn is_analogue(self) -> bool {
        matches!(self, Hazard::TooHigh | Hazard::TooFast(_))
    }

    /// Whether B runs inside A's time, and not in turn with it.
    fn is_nested(self) -> bool {
        matches!(self, Hazard::BWithoutA | Hazard::Unpermitted)
    }
}

/// How a plant's text departs from the plant, so that a row of the model's boundary is missing from it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Disguise {
    #[default]
    None,
    OneDevice,
    NoFault,
}

pub struct Sketch {
    pub text: String,
    pub hazard: Hazard,
    /// The manifest assumes that the two switches are never closed together.
    pub exclusive: bool,
}

/// One seed gives one plant. With a `twist`, that one of its choices goes another way, which gives its next version.
struct Dice {
    rng: fastrand::Rng,
    draws: usize,
    twist: Option<usize>,
}

impl Dice {
    fn below(&mut self, count: usize) -> usize {
        self.draws += 1;
        (self.rng.u32(..) as usize + usize::from(self.twist == Some(self.draws))) % count
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Direct,
    Relay,
    /// A relay that faults at some requests, and then passes nothing on.
    Meter,
    Delay,
    /// Over another device and back.
    Detour,
    Channel,
}

struct Builder {
    dice: Dice,
    disguise: Disguise,
    types: String,
    blocks: Vec<String>,
    /// Each block that is not on the first device.
    remote: Vec<String>,
    lines: String,
    retained: Vec<&'static str>,
}

impl Builder {
    fn add(&mut self, name: &str, ty: &str) {
        self.blocks.push(name.to_owned());
        writeln!(self.lines, "use {name}: {ty}").unwrap();
    }

    fn line(&mut self, text: impl AsRef<str>) {
        writeln!(self.lines, "{}", text.as_ref()).unwrap();
    }

    fn condition(&mut self) -> &'static str {
        self.dice.pick(&["S0[V0]", "S0[NOT V0]", "S1[V1]", "S1", "TICK", "TICK", "LVL[LEVEL > 80]", "LVL[LEVEL < 20]"])
    }

    /// A machine that switches the pins in turn, perhaps with a shortcut, a fault or a variable that a restart keeps.
    /// Returns the event and the value for each pin.
    fn sequencer(&mut self, hazard: Hazard) -> [[&'static str; 2]; 2] {
        let turns = match hazard.is_nested() {
            true => [("A", true), ("B", true), ("B", false), ("A", false)],
            false => [("A", true), ("A", false), ("B", true), ("B", false)],
        };
        let (together, waits, faulty) = (self.dice.one_in(3), self.dice.one_in(2), self.dice.one_in(5));
        let mut text =
            "type Logic\nin TICK, S0(V0), S1(V1), LVL(LEVEL), DA, DB; V0: BOOL, V1: BOOL, LEVEL: WORD\n".to_owned();
        text += if together { "out OUT(A B); A: BOOL, B: BOOL\n" } else { "out OA(A), OB(B); A: BOOL, B: BOOL\n" };
        text += "var Share: INT\nstate Idle\n";
        let (risky, first) = (self.dice.below(4), self.dice.below(2) * 2 * usize::from(!hazard.is_nested()));
        for (at, (pin, on)) in turns.into_iter().enumerate() {
            let event = if together { "OUT".to_owned() } else { format!("O{pin}") };
            let divides = faulty && at == risky && self.disguise != Disguise::NoFault;
            let fault = if divides { "Share := 10 / BOOL_TO_INT(V1); " } else { "" };
            writeln!(text, "state T{at} => {event} | {fault}{pin} := {};", if on { "TRUE" } else { "FALSE" }).unwrap();
            writeln!(text, "state W{at}").unwrap();
        }
        for (at, (pin, _)) in turns.into_iter().enumerate() {
            let (confirmed, condition) = (if waits { format!("D{pin}") } else { "1".to_owned() }, self.condition());
            writeln!(text, "go T{at} > W{at}: {confirmed}\ngo W{at} > T{}: {condition}", (at + 1) % 4).unwrap();
        }
        writeln!(text, "go Idle > T{first}: {}", self.condition()).unwrap();
        let (from, to) = (self.dice.below(4), self.dice.below(4));
        let (usual, rare) = (self.condition(), self.dice.pick(&["LVL[LEVEL = 4711]", "S1[V0 AND V1]"]));
        match self.dice.below(7) {
            0 => writeln!(text, "go W{from} > T{to}: {usual}").unwrap(),
            1 | 2 => writeln!(text, "go W{from} > T{to}: {rare}").unwrap(),
            // It is never taken if each request gets one confirmation.
            3 if waits => writeln!(text, "go W{from} > T{to}: D{}", turns[from].0).unwrap(),
            _ => {}
        }
        self.types += &(text + "\n");
        self.add("Logic", "Logic");
        self.line("wire Slow.EO > Logic.TICK, S0.IND > Logic.S0, S1.IND > Logic.S1, Level.IND > Logic.LVL");
        self.line("data S0.IN > Logic.V0, S1.IN > Logic.V1, Level.IN > Logic.LEVEL");
        if waits {
            self.line("wire A.CNF > Logic.DA, B.CNF > Logic.DB");
        }
        let kept = self.dice.pick(&["Logic.A", "Logic.B"]);
        self.retained.extend(self.dice.one_in(4).then_some(kept));
        if together {
            [["Logic.OUT", "Logic.A"], ["Logic.OUT", "Logic.B"]]
        } else {
            [["Logic.OA", "Logic.A"], ["Logic.OB", "Logic.B"]]
        }
    }

    /// Two latches, each of which is set only if the other is not.
    fn interlock(&mut self) -> [[&'static str; 2]; 2] {
        let cyclic = self.dice.one_in(2);
        for (side, other, timer) in [("A", "B", "Slow.EO"), ("B", "A", "Fast.EO")] {
            self.add(&format!("May{side}"), "E_SWITCH");
            self.add(&format!("Set{side}"), "E_SR");
            let (sensor, stop) =
                (self.dice.pick(&["S0.IND", "S1.IND"]), self.dice.pick(&["S0.IND", "S1.IND", "Level.IND"]));
            let start = if cyclic { timer } else { sensor };
            let stop = if stop == start { "Level.IND" } else { stop };
            self.line(format!("wire {start} > May{side}.EI, May{side}.EO0 > Set{side}.S, {stop} > Set{side}.R"));
            self.line(format!("data Set{other}.Q > May{side}.G"));
        }
        if self.dice.one_in(6) {
            self.remote.extend(["MayB", "SetB"].map(str::to_owned));
        }
        let kept = self.dice.pick(&["SetA.Q", "SetB.Q"]);
        self.retained.extend(self.dice.one_in(8).then_some(kept));
        [["SetA.EO", "SetA.Q"], ["SetB.EO", "SetB.Q"]]
    }

    /// Adds a type that divides by its count of requests, which comes round to 0, and returns its name.
    fn meter(&mut self, pin: &str) -> String {
        let round = self.dice.pick(&[2, 3]);
        let divisor = if self.disguise == Disguise::NoFault { "(Count + 1)" } else { "Count" };
        let code = format!("Count := (Count + 1) MOD {round}; Share := 10 / {divisor}; OUT := IN;");
        let ports = "in REQ(IN); IN: BOOL\nout CNF(OUT); OUT: BOOL\nvar Count: INT, Share: INT";
        writeln!(self.types, "type Meter{pin}\n{ports}\non REQ => CNF | {code}\n").unwrap();
        format!("Meter{pin}")
    }

    /// Adds a block that makes a number of a command for A, and returns its event and its value.
    fn set_point(&mut self, event: &str, value: &str) -> [String; 2] {
        let (usual, rare) = (self.dice.pick(&[20, 30, 80, 90]), self.dice.pick(&[25, 30, 81]));
        let code =
            format!("Count := (Count + 1) MOD 3; OUT := SEL(IN, WORD#0, SEL(Count = 0, WORD#{usual}, WORD#{rare}));");
        let ports = "in REQ(IN); IN: BOOL\nout CNF(OUT); OUT: WORD\nvar Count: INT";
        writeln!(self.types, "type SetPoint\n{ports}\non REQ => CNF | {code}\n").unwrap();
        self.add("Scale", "SetPoint");
        self.line(format!("wire {event} > Scale.REQ\ndata {value} > Scale.IN"));
        ["Scale.CNF", "Scale.OUT"].map(str::to_owned)
    }

    fn connect(&mut self, (pin, is_analogue): (&str, bool), [event, value]: [&str; 2], way: Way) {
        let hop = format!("Hop{pin}");
        let [event, value] = match way {
            Way::Direct => [event, value].map(str::to_owned),
            Way::Relay | Way::Meter | Way::Delay | Way::Detour => {
                let ty = if way == Way::Meter { self.meter(pin) } else { "BOOL2BOOL".to_owned() };
                self.add(&hop, &ty);
                self.line(format!("data {value} > {hop}.IN"));
                if way == Way::Delay {
                    self.add(&format!("Wait{pin}"), "E_RDELAY");
                    let duration = self.dice.pick(&[1, 3, 15]);
                    self.line(format!(
                        "set Wait{pin}.DT := T#{duration}ms\nwire {event} > Wait{pin}.START, Wait{pin}.EO > {hop}.REQ"
                    ));
                } else {
                    self.line(format!("wire {event} > {hop}.REQ"));
                }
                self.remote.extend((way == Way::Detour).then(|| hop.clone()));
                [format!("{hop}.CNF"), format!("{hop}.OUT")]
            }
            Way::Channel => {
                for (name, ty) in [(format!("Out{pin}"), "PUBLISH_1"), (format!("In{pin}"), "SUBSCRIBE_1")] {
                    self.add(&name, ty);
                    self.line(format!(
                        "set {name}.QI := TRUE\nset {name}.ID := \"loc[{pin}]\"\nwire On.COLD > {name}.INIT"
                    ));
                }
                self.line(format!("wire {event} > Out{pin}.REQ\ndata {value} > Out{pin}.SD_1"));
                [format!("In{pin}.IND"), format!("In{pin}.RD_1")]
            }
        };
        let [event, value] = if is_analogue { self.set_point(&event, &value) } else { [event, value] };
        self.line(format!("wire {event} > {pin}.REQ\ndata {value} > {pin}.OUT"));
    }

    fn manifest(&mut self, hazard: Hazard, exclusive: bool, commands: [[&str; 2]; 2]) -> String {
        let mut text =
            "manifest\n[bindings]\nQX = \"environment\"\nIX = \"environment\"\nIW = \"environment\"\n".to_owned();
        text += if hazard.is_analogue() { "QW = \"environment\"\n" } else { "" };
        writeln!(text, "[environment]\nunwired = false\n[[goal]]\nname = \"safe\"\n{}", hazard.goal()).unwrap();
        let controllable = if self.dice.one_in(4) { commands.map(|pair| pair[0]) } else { ["A.REQ", "B.REQ"] };
        writeln!(
            text,
            "[adaptation]\nprepare = false\ncontrollable = {controllable:?}\n[restart]\nretain = {:?}",
            self.retained
        )
        .unwrap();
        if exclusive {
            text += "[[assume]]\nname = \"one-switch\"\nnever = \"S0.IN AND S1.IN\"\n";
        }
        if self.dice.one_in(3) {
            text +=
                "[[task]]\nsource = \"Fast.EO\"\nperiod = \"3ms\"\n[[task]]\nsource = \"Slow.EO\"\nperiod = \"10ms\"\n";
        }
        text
    }
}

/// Whether a plant's goal is one of the forms with time or values.
pub fn has_time(seed: u64) -> bool {
    seed % 3 == 2
}

pub fn sketch(seed: u64, twist: Option<usize>, disguise: Disguise) -> Sketch {
    let (dice, (types, blocks, remote, lines, retained)) =
        (Dice { rng: fastrand::Rng::with_seed(seed), draws: 0, twist }, Default::default());
    let mut plant = Builder { dice, disguise, types, blocks, remote, lines, retained };
    // These come from the seed alone, so that every version of a plant has the same equipment and the same goal.
    let mut fixed = fastrand::Rng::with_seed(!seed);
    let hazard =
        [Hazard::BothOn, Hazard::BWithoutA, Hazard::Overfill][[0, 0, 0, 0, 0, 0, 1, 1, 1, 2][fixed.usize(..10)]];
    let time = [2, 7, 10, 25][seed as usize / 27 % 4];
    let timed = [
        Hazard::LongRun(time),
        Hazard::LateStop(time),
        Hazard::NoPause(time),
        Hazard::ShortRest(time),
        Hazard::ShortRun(time),
        Hazard::ManyStarts(3 * time),
        Hazard::Unpermitted,
        Hazard::TooHigh,
        Hazard::TooFast(time),
    ];
    let hazard = if has_time(seed) { timed[seed as usize / 3 % timed.len()] } else { hazard };
    let (exclusive, is_interlock) = (fixed.usize(..3) == 0, hazard == Hazard::BothOn && fixed.usize(..3) == 0);
    let pins_are_remote = hazard != Hazard::Overfill && fixed.usize(..6) == 0;
    for (name, ty) in
        [("On", "E_RESTART"), ("S0", "IX"), ("S1", "IX"), ("Level", "IW"), ("Slow", "E_CYCLE"), ("Fast", "E_CYCLE")]
    {
        plant.add(name, ty);
    }
    let first_pin = if hazard.is_analogue() { "QW" } else { "QX" };
    [("A", first_pin), ("B", "QX"), ("Power", "E_RESTART")].into_iter().for_each(|(name, ty)| plant.add(name, ty));
    plant.line("set Slow.DT := T#10ms\nset Fast.DT := T#3ms\nwire On.COLD > Slow.START, On.COLD > Fast.START");
    plant.remote.extend(["A", "B", "Power"].map(str::to_owned).into_iter().filter(|_| pins_are_remote));
    let commands = if is_interlock { plant.interlock() } else { plant.sequencer(hazard) };
    let ways = [Way::Direct, Way::Direct, Way::Direct, Way::Relay, Way::Meter, Way::Delay, Way::Detour, Way::Channel];
    let (first, other, alike) = (plant.dice.pick(&ways), plant.dice.pick(&ways), !plant.dice.one_in(3));
    plant.connect(("A", hazard.is_analogue()), commands[0], first);
    plant.connect(("B", false), commands[1], if alike { first } else { other });
    let manifest = plant.manifest(hazard, exclusive, commands);
    let place =
        |name: &String| if plant.remote.contains(name) && disguise != Disguise::OneDevice { "Far" } else { "Near" };
    let maps: String = plant.blocks.iter().map(|name| format!("map {name} > {}.R\n", place(name))).collect();
    Sketch { text: format!("{}system\n{}{maps}\n{manifest}", plant.types, plant.lines), hazard, exclusive }
}
