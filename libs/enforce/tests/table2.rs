//! The synthesised block, running in the engine, against a direct reading of the enforcement paper's Table 2.

use proptest::prelude::*;
use waterbear_sketch::{Twins, configure, plant, seeded};

/// Events 0 and 1 share the value B. Event 3 is never named by a contract.
const PLANT: &str = "
type Source
  out E0(B N), E1(B), E2, E3(M); B: BOOL, N: INT, M: INT
  needs an environment

type Sink
  in E0(B N), E1(B), E2; B: BOOL, N: INT
  out R0(GotB GotN), R1(GotB), R2; GotB: BOOL, GotN: INT
  on E0 => R0 | GotB := B; GotN := N;
  on E1 => R1 | GotB := B;
  on E2 => R2

system
  use S: Source, K: Sink
  wire S.E0 > K.E0, S.E1 > K.E1, S.E2 > K.E2
  data S.B > K.B, S.N > K.N

manifest
[adaptation]
commands = ['S.N']
";

#[derive(Clone, Copy, Debug, Default)]
struct Action {
    event: usize,
    b: bool,
    n: i16,
}

impl Action {
    fn text(self, block: &str, kind: char, prefix: &str) -> String {
        let (b, n) = (format!(" {prefix}B={}", self.b.to_string().to_uppercase()), format!(" {prefix}N={}", self.n));
        format!(
            "{block}.{kind}{}{}",
            self.event,
            [format!("{b}{n}"), b, String::new(), format!(" M={}", self.n)][self.event]
        )
    }
}

/// A guard's text and its meaning. Some mean the same as others but are spelt differently.
type Guard = (&'static str, fn(Action) -> bool);
const GUARDS: [Guard; 8] = [
    ("", |_| true),
    ("[B]", |a| a.b),
    ("[NOT B]", |a| !a.b),
    ("[b = FALSE]", |a| !a.b),
    ("[N > 1]", |a| a.n > 1),
    ("[2 <= S.N]", |a| a.n > 1),
    ("[N MOD 2 = 0]", |a| a.n % 2 == 0),
    ("[B AND N < 3]", |a| a.b && a.n < 3),
];

#[derive(Clone, Debug, PartialEq)]
enum Kind {
    Forward,
    Discard,
    Buffer,
    /// Events to send, each perhaps with a value for B.
    Replace(Vec<(usize, Option<bool>)>),
}

#[derive(Clone, Debug)]
struct Transition {
    from: usize,
    to: usize,
    event: usize,
    guard: usize,
    kind: Kind,
}

#[derive(Clone, Debug)]
struct Contract {
    capacity: usize,
    transitions: Vec<Transition>,
}

impl Contract {
    fn text(&self, name: &str) -> String {
        let mut text = format!("contract {name}\ncapacity {}\ninitial Q0\n", self.capacity);
        for Transition { from, to, event, guard, kind } in &self.transitions {
            let action = |(event, b): &(usize, Option<bool>)| {
                format!("S.E{event}{}", b.map(|b| format!("(B := {b})")).unwrap_or_default())
            };
            let (word, rest) = match kind {
                Kind::Replace(actions) => (
                    "replace".to_owned(),
                    format!(" with {}", actions.iter().map(action).collect::<Vec<_>>().join(", ")),
                ),
                other => (format!("{other:?}"), String::new()),
            };
            text += &format!("Q{from} -> Q{to} {word} S.E{event}{}{rest}\n", GUARDS[*guard].0);
        }
        text
    }

    fn names(&self, event: usize) -> bool {
        let sends =
            |kind: &Kind| matches!(kind, Kind::Replace(actions) if actions.iter().any(|action| action.0 == event));
        self.transitions.iter().any(|transition| transition.event == event || sends(&transition.kind))
    }
}

/// A configuration `(s, buf)` of Table 2.
#[derive(Default)]
struct Reference {
    state: usize,
    buffer: Vec<Action>,
    latest: Action,
    overflows: usize,
    releases: usize,
}

impl Reference {
    fn accepting<'a>(&self, contract: &'a Contract, action: Action) -> impl Iterator<Item = &'a Transition> + use<'a> {
        let state = self.state;
        contract.transitions.iter().filter(move |transition| {
            transition.from == state && transition.event == action.event && GUARDS[transition.guard].1(action)
        })
    }

    fn step(&mut self, contract: &Contract, action: Action) -> Vec<Action> {
        if !contract.names(action.event) {
            return vec![action]; // f0
        }
        self.latest.b = if action.event < 2 { action.b } else { self.latest.b };
        self.latest.n = if action.event == 0 { action.n } else { self.latest.n };
        let Some(transition) = self.accepting(contract, action).next() else { return Vec::new() }; // d0
        self.state = transition.to;
        let mut output = Vec::new();
        match &transition.kind {
            Kind::Forward => output.push(action), // f1
            Kind::Discard => {}                   // d1
            Kind::Replace(actions) => output.extend(actions.iter().map(|&(event, b)| Action {
                event,
                b: b.unwrap_or(self.latest.b),
                ..self.latest
            })), // r1
            Kind::Buffer if self.buffer.len() == contract.capacity => self.overflows += 1,
            Kind::Buffer => self.buffer.push(action), // b1
        }
        // f2, oldest first
        while let Some((at, to)) = (0..self.buffer.len()).find_map(|at| {
            self.accepting(contract, self.buffer[at])
                .find(|transition| transition.kind == Kind::Forward)
                .map(|transition| (at, transition.to))
        }) {
            output.push(self.buffer.remove(at));
            (self.state, self.releases) = (to, self.releases + 1);
        }
        output
    }
}

fn contracts() -> impl Strategy<Value = Contract> {
    let replacement = (0..3usize, any::<Option<bool>>()).prop_map(|(event, b)| (event, b.filter(|_| event < 2)));
    let kind = prop_oneof![4 => Just(Kind::Forward), 1 => Just(Kind::Discard), 3 => Just(Kind::Buffer), 2 => prop::collection::vec(replacement, 1..4).prop_map(Kind::Replace)];
    let transition = (0..3usize, 0..3usize, 0..3usize, 0..8usize, kind).prop_map(|(from, to, event, guard, kind)| {
        Transition { from, to, event, guard: guard % [8, 4, 1][event], kind }
    });
    (1..6usize, prop::collection::vec(transition, 1..16)).prop_map(|(capacity, mut transitions)| {
        transitions[0].from = 0;
        Contract { capacity, transitions }
    })
}

fn traces() -> impl Strategy<Value = Vec<Action>> {
    prop::collection::vec((0..4usize, any::<bool>(), 0..5i16).prop_map(|(event, b, n)| Action { event, b, n }), 0..60)
}

#[test]
fn enforcers_follow_table_2_alone_and_in_a_chain() {
    let (plant, exercised) = (plant(PLANT), std::cell::Cell::new((0, 0)));
    proptest!(seeded(600), |(chain in prop::collection::vec(contracts(), 1..3), trace in traces())| {
        let text: String = chain.iter().zip(["First", "Second"]).map(|(contract, name)| contract.text(name)).collect();
        let mut twins = Twins::start(configure(&plant, &text));
        let mut references: Vec<Reference> = chain.iter().map(|_| Reference::default()).collect();
        let mut faults = 0;
        for action in trace {
            let expected = references.iter_mut().zip(&chain).fold(vec![action], |input, (reference, contract)| {
                input.into_iter().flat_map(|action| reference.step(contract, action)).collect()
            });
            let log = twins.send(&plant, &action.text("S", 'E', "")).map_err(|problem| TestCaseError::fail(format!("{problem}\n{text}")))?;
            let lines = |start: &str| log.iter().filter(|line| line.starts_with(start)).cloned().collect::<Vec<_>>();
            prop_assert_eq!(lines("S."), expected.iter().map(|action| action.text("S", 'E', "")).collect::<Vec<_>>(), "{}", text);
            // Each event also reaches its receiver with its own data.
            let received = expected.iter().filter(|action| action.event < 3).map(|action| action.text("K", 'R', "Got"));
            prop_assert_eq!(lines("K."), received.collect::<Vec<_>>(), "{}", text);
            faults += lines("fault").len();
        }
        let (overflows, releases) = references.iter().fold((0, 0), |sum, reference| (sum.0 + reference.overflows, sum.1 + reference.releases));
        prop_assert_eq!((faults > 0, twins.interpreted.events_lost() as usize), (overflows > 0, overflows));
        exercised.set((exercised.get().0 + overflows, exercised.get().1 + releases));
    });
    assert!(exercised.get().0 > 100 && exercised.get().1 > 100, "too few overflows and releases: {exercised:?}");
}
