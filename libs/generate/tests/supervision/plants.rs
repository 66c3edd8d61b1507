//! Random small plants and goals, as data and as a sketch.

use std::fmt::Write;

/// A block's outputs. The last is sent only in answer to its last input, in any state.
pub const OUTPUTS: usize = 3;
pub const INPUTS: usize = 4;

/// A block's position times [`OUTPUTS`], and the output's. Each is WITH a Boolean of its own.
pub type Event = usize;
/// An event, and the value that it must have.
pub type Trigger = (Event, Option<bool>);

pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        ((mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 33) as usize % bound
    }

    pub fn flip(&mut self) -> bool {
        self.below(2) == 0
    }
}

pub enum Goal {
    /// The first is true while the second has this value.
    Never(Event, Event, bool),
    Order(Vec<Event>),
    InARow {
        counted: Trigger,
        most: usize,
        reset: Event,
    },
    /// From a state, to a state or else to the bad one.
    Automaton(Vec<(usize, Trigger, Option<usize>)>),
}

/// The next state, and what is sent.
pub type Reaction = (usize, Vec<(Event, bool)>);

pub struct Design {
    /// For each block, state and input.
    pub blocks: Vec<Vec<Vec<Reaction>>>,
    /// From an event to a block's input. One that does not lead to a later block goes through a delay.
    pub wires: Vec<(Event, usize, usize)>,
    pub controllable: Vec<Event>,
    pub goal: Goal,
}

pub fn name(event: Event) -> String {
    format!("B{}.O{}", event / OUTPUTS, event % OUTPUTS)
}

impl Design {
    /// Without `loops`, events only flow forwards and each block can always send, so that there is no deadlock.
    pub fn random(dice: &mut Dice, loops: bool) -> Design {
        let count = 2 + dice.below(2);
        let blocks = (0..count).map(|block| Self::block(dice, block, loops)).collect();
        let output = |dice: &mut Dice, blocks: usize| dice.below(blocks) * OUTPUTS + dice.below(2);
        let mut wires = Vec::new();
        for (block, input) in (0..count).flat_map(|block| (0..INPUTS - 1).map(move |input| (block, input))) {
            if loops && (block == 0 || dice.flip()) && input > 0 {
                wires.push((output(dice, count), block, input));
            } else if block > 0 && dice.below(4) > 0 {
                wires.push((output(dice, block), block, input));
            }
        }
        let mut controllable: Vec<Event> =
            (0..if loops { 1 } else { 1 + dice.below(3) }).map(|at| output(dice, count.min(at + 1))).collect();
        controllable.sort_unstable();
        controllable.dedup();
        let first = output(dice, count);
        let second = std::iter::repeat_with(|| output(dice, count)).find(|event| *event != first).unwrap();
        let guard = |dice: &mut Dice| [None, Some(false), Some(true)][dice.below(3)];
        let goal = match dice.below(4) {
            0 => Goal::Never(first, second, dice.below(4) > 0),
            1 => Goal::Order(vec![first, second]),
            2 => Goal::InARow { counted: (first, guard(dice)), most: dice.below(3), reset: second },
            _ => Goal::Automaton(vec![
                (0, (first, guard(dice)), Some(1)),
                (1, (second, guard(dice)), None),
                (1, (output(dice, count), guard(dice)), Some(0)),
            ]),
        };
        Design { blocks, wires, controllable, goal }
    }

    fn block(dice: &mut Dice, block: usize, loops: bool) -> Vec<Vec<Reaction>> {
        let states = 1 + dice.below(3);
        let mut react = |state: usize, input: usize| {
            if input == INPUTS - 1 {
                return (state, if loops { Vec::new() } else { vec![(block * OUTPUTS + OUTPUTS - 1, false)] });
            }
            let outputs: &[usize] = [&[][..], &[0], &[1], &[0], &[1], &[0, 1], &[1, 0]][dice.below(7)];
            (dice.below(states), outputs.iter().map(|output| (block * OUTPUTS + output, dice.flip())).collect())
        };
        (0..states).map(|state| (0..INPUTS).map(|input| react(state, input)).collect()).collect()
    }

    /// The inputs that the environment sends, each as a block and a position.
    pub fn open_inputs(&self) -> Vec<(usize, usize)> {
        let all = (0..self.blocks.len()).flat_map(|block| (0..INPUTS).map(move |input| (block, input)));
        all.filter(|input| self.wires.iter().all(|wire| (wire.1, wire.2) != *input)).collect()
    }

    pub fn sketch(&self) -> String {
        let (mut text, mut network) = (String::new(), "system\nuse Boot: E_RESTART\n".to_owned());
        for (block, states) in self.blocks.iter().enumerate() {
            let _ = writeln!(
                text,
                "type T{block}\nin I0, I1, I2, I3\nout O0(Q0), O1(Q1), O2(Q2); Q0: BOOL, Q1: BOOL, Q2: BOOL"
            );
            (0..states.len()).for_each(|state| text += &format!("state S{state}\n"));
            for (state, reactions) in states.iter().enumerate() {
                for (input, (next, sends)) in reactions.iter().enumerate() {
                    let events: String = sends.iter().map(|sent| format!(" O{}", sent.0 % OUTPUTS)).collect();
                    let code: String =
                        sends.iter().map(|sent| format!("Q{} := {};", sent.0 % OUTPUTS, sent.1)).collect();
                    let way = format!("W{state}{input}");
                    let _ = writeln!(
                        text,
                        "state {way} =>{events} |{code}\ngo S{state} > {way}: I{input}\ngo {way} > S{next}: 1"
                    );
                }
            }
            text += "\n";
            network += &format!("use B{block}: T{block}\n");
        }
        for (at, (event, block, input)) in self.wires.iter().enumerate() {
            network += &match event / OUTPUTS < *block {
                true => format!("wire {} > B{block}.I{input}\n", name(*event)),
                false => format!(
                    "use D{at}: E_DELAY\nwire {} > D{at}.START, D{at}.EO > B{block}.I{input}, Boot.STOP > D{at}.STOP\n",
                    name(*event)
                ),
            };
        }
        let controllable: Vec<String> = self.controllable.iter().copied().map(name).collect();
        format!(
            "{text}{network}\nmanifest\n[[goal]]\nname = 'g'\n{}\n[adaptation]\ncontrollable = {controllable:?}",
            self.goal.text()
        )
    }
}

impl Goal {
    fn text(&self) -> String {
        let not = |value: bool| if value { "" } else { "NOT " };
        let trigger = |(event, value): Trigger| {
            name(event) + &value.map_or(String::new(), |value| format!("[{}Q{}]", not(value), event % OUTPUTS))
        };
        match self {
            Goal::Never(first, second, value) => {
                format!(
                    "never = '{} AND {}{}'",
                    name(*first).replace('O', "Q"),
                    not(*value),
                    name(*second).replace('O', "Q")
                )
            }
            Goal::Order(events) => format!("order = {:?}", Vec::from_iter(events.iter().copied().map(name))),
            Goal::InARow { counted, most, reset } => {
                format!(
                    "in_a_row = {{ event = '{}', at_most = {most}, reset = ['{}'] }}",
                    trigger(*counted),
                    name(*reset)
                )
            }
            Goal::Automaton(rules) => {
                let rule = |(from, cause, to): &(usize, Trigger, Option<usize>)| {
                    format!("S{from} -> {} {}", to.map_or("Bad".to_owned(), |to| format!("S{to}")), trigger(*cause))
                };
                let rules: Vec<String> = rules.iter().map(rule).collect();
                format!("automaton = {{ initial = 'S0', bad = ['Bad'], transitions = {rules:?} }}")
            }
        }
    }

    /// Its events, each with a value if it reads that.
    pub fn triggers(&self) -> Vec<Trigger> {
        match self {
            Goal::Never(first, second, value) => vec![(*first, Some(true)), (*second, Some(*value))],
            Goal::Order(events) => events.iter().map(|event| (*event, None)).collect(),
            Goal::InARow { counted, reset, .. } => vec![*counted, (*reset, None)],
            Goal::Automaton(rules) => rules.iter().map(|rule| rule.1).collect(),
        }
    }

    /// The next state, and whether the event violates the goal. `values` has the event's own already.
    pub fn hear(&self, state: usize, event: Event, values: &[bool]) -> (usize, bool) {
        let fits = |trigger: &Trigger| trigger.0 == event && trigger.1.is_none_or(|value| value == values[event]);
        match self {
            Goal::Never(first, second, value) => {
                let violated = values[*first] && values[*second] == *value;
                (violated.into(), violated && state == 0)
            }
            Goal::Order(events) => match events.iter().position(|other| *other == event) {
                Some(at) => ((at + 1) % events.len(), at != state),
                None => (state, false),
            },
            Goal::InARow { counted, most, .. } if fits(counted) => ((state + 1).min(*most), state == *most),
            Goal::InARow { reset, .. } => (if event == *reset { 0 } else { state }, false),
            Goal::Automaton(rules) => match rules.iter().find(|rule| rule.0 == state && fits(&rule.1)) {
                Some((_, _, to)) => (to.unwrap_or(state), to.is_none()),
                None => (state, false),
            },
        }
    }
}
