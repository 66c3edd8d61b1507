//! What a suggested goal demands, and its text in a manifest.

use std::fmt::Write;

use waterbear_engine::Time;
use waterbear_model::Port;
use waterbear_plant::Plant;

/// A Boolean port, and a value of it.
pub(crate) type Literal = (Port, bool);

/// Something that happens: a literal becomes true, or an event comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Occasion {
    Becomes(Literal),
    Event(Port),
}

impl Occasion {
    pub(crate) fn port(self) -> Port {
        match self {
            Occasion::Becomes((port, _)) | Occasion::Event(port) => port,
        }
    }
}

/// Times are nanoseconds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Demand {
    Exclusive {
        members: Vec<Port>,
        gap: Option<u64>,
    },
    /// These are never true together, or not for longer than a time.
    Never {
        literals: Vec<Literal>,
        lasting: Option<u64>,
    },
    /// A port has the value of a literal, but for a time after a change.
    Follows {
        port: Port,
        leader: Literal,
        lasting: u64,
    },
    /// A command has a value whenever one of its drivers is true, but for a time after a change. If it is exact, it has it
    /// only then.
    Driven {
        command: Literal,
        drivers: Vec<Literal>,
        is_exact: bool,
        lasting: Option<u64>,
    },
    Switch {
        signal: Port,
        needs: Vec<Literal>,
        min_off: Option<u64>,
        min_on: Option<u64>,
    },
    Response {
        when: Occasion,
        then: Occasion,
        within: u64,
    },
    /// Each step is an event, perhaps with the value that it brings.
    Order(Vec<(Port, Option<Literal>)>),
    Range(Port, [f64; 2]),
}

/// A demand with all that speaks for it.
#[derive(Clone, Debug)]
pub(crate) struct Candidate {
    pub(crate) demand: Demand,
    /// How often a recording has put it to the test.
    pub(crate) tests: u64,
    /// What the model says of it, if that is known.
    pub(crate) is_proved: Option<bool>,
    pub(crate) is_hinted: bool,
    /// Sentences about what was seen, and about the structure.
    pub(crate) evidence: Vec<String>,
}

impl Candidate {
    pub(crate) fn new(demand: Demand, tests: u64, evidence: Vec<String>) -> Candidate {
        Candidate { demand, tests, is_proved: None, is_hinted: false, evidence }
    }
}

/// A goal that is suggested.
#[derive(Clone, Debug)]
pub struct Suggestion {
    /// The goal's `[[goal]]` table, with a name that the manifest does not have.
    pub table: toml::Table,
    /// How often a recording has put the goal to the test.
    pub tests: u64,
    /// Whether the model keeps the goal whatever the equipment does, if that is known.
    pub is_proved: Option<bool>,
    /// Whether the project's structure hints at the goal.
    pub is_hinted: bool,
    /// What speaks for the goal, in sentences.
    pub evidence: Vec<String>,
}

/// The keys of a goal in the order in which a person would write them.
const KEYS: [&str; 14] = [
    "name",
    "exclusive",
    "gap",
    "never",
    "for",
    "signal",
    "needs",
    "min_off",
    "min_on",
    "range",
    "when",
    "then",
    "within",
    "order",
];

pub(crate) fn table_text(table: &toml::Table) -> String {
    let keys = KEYS.iter().filter_map(|key| Some((key, table.get(*key)?)));
    keys.fold("[[goal]]\n".to_owned(), |mut text, (key, value)| {
        let _ = writeln!(text, "{key} = {value}");
        text
    })
}

impl Suggestion {
    /// The goal's name.
    pub fn name(&self) -> &str {
        self.table.get("name").and_then(toml::Value::as_str).unwrap_or_default()
    }

    /// The goal as it can be appended to a manifest, with its evidence in comments.
    pub fn text(&self) -> String {
        String::from_iter(self.evidence.iter().map(|sentence| format!("# {sentence}\n"))) + &table_text(&self.table)
    }
}

/// A time as evidence shows it, to the millisecond or to three digits.
pub(crate) fn shown(nanoseconds: u64) -> Time {
    let unit = 10u64.pow(nanoseconds.max(1000).ilog10().saturating_sub(2).clamp(3, 6));
    Time((nanoseconds + unit / 2) / unit * unit)
}

pub(crate) fn times(count: u64) -> String {
    if count == 1 { "once".to_owned() } else { format!("{count} times") }
}

pub(crate) fn condition(plant: &Plant, (port, value): Literal) -> String {
    format!("{}{}", if value { "" } else { "NOT " }, plant.name_of(port))
}

/// A port's part in a goal's name. The usual names of a pin's ports say nothing.
fn word(plant: &Plant, port: Port) -> String {
    let name = plant.name_of(port);
    let name = [".OUT", ".IN", ".Q", ".QX", ".IX"]
        .iter()
        .fold(&*name, |name, ending| name.strip_suffix(ending).unwrap_or(name));
    let parts = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|part| !part.is_empty());
    Vec::from_iter(parts).join("-").to_lowercase()
}

impl Demand {
    /// The ports that it is about.
    pub(crate) fn ports(&self) -> Vec<Port> {
        match self {
            Demand::Exclusive { members, .. } => members.clone(),
            Demand::Never { literals, .. } => literals.iter().map(|(port, _)| *port).collect(),
            Demand::Follows { port, leader, .. } => vec![*port, leader.0],
            Demand::Driven { command, drivers, .. } => {
                [command].into_iter().chain(drivers).map(|(port, _)| *port).collect()
            }
            Demand::Switch { signal, .. } | Demand::Range(signal, _) => vec![*signal],
            Demand::Response { when, then, .. } => vec![when.port(), then.port()],
            Demand::Order(steps) => steps.iter().map(|(event, guard)| guard.map_or(*event, |(port, _)| port)).collect(),
        }
    }

    pub(crate) fn name(&self, plant: &Plant) -> String {
        let word = |port: Port| word(plant, port);
        let state = |(port, value): Literal| word(port) + if value { "" } else { "-off" };
        let happening = |occasion: &Occasion| match occasion {
            Occasion::Becomes(literal) => state(*literal),
            Occasion::Event(event) => word(*event),
        };
        match self {
            Demand::Exclusive { members, .. } if members.len() == 2 => {
                format!("{}-or-{}", word(members[0]), word(members[1]))
            }
            Demand::Exclusive { members, .. } => format!("{}-or-{}-others", word(members[0]), members.len() - 1),
            Demand::Never { literals, .. } => match literals[..] {
                [(port, true), (other, false)] | [(other, false), (port, true)] => {
                    format!("{}-only-with-{}", word(port), word(other))
                }
                [(port, false), (other, false)] => format!("{}-or-else-{}", word(port), word(other)),
                [(port, true), (other, true)] => format!("{}-or-{}", word(port), word(other)),
                _ => format!("{}-not-too-long", state(literals[0])),
            },
            Demand::Follows { port, leader, .. } => format!("{}-follows-{}", word(*port), state(*leader)),
            Demand::Driven { command, .. } => format!("{}-when-due", state(*command)),
            Demand::Switch { signal, needs, .. } => {
                format!("{}-{}", word(*signal), if needs.is_empty() { "rests" } else { "permitted" })
            }
            Demand::Response { when, then, .. } if when == then => format!("{}-keeps-coming", happening(when)),
            Demand::Response { when, then, .. } => format!("{}-after-{}", happening(then), happening(when)),
            Demand::Order(_) => format!("{}-in-turn", word(self.ports()[0])),
            Demand::Range(signal, _) => format!("{}-in-range", word(*signal)),
        }
    }

    pub(crate) fn table(&self, plant: &Plant, name: &str) -> toml::Table {
        let text = |text: String| Some(toml::Value::from(text));
        let time = |time: Option<u64>| time.and_then(|time| text(Time(time).to_string()));
        let all = |literals: &[Literal]| {
            Vec::from_iter(literals.iter().map(|literal| condition(plant, *literal))).join(" AND ")
        };
        let occasion = |occasion: &Occasion| match occasion {
            Occasion::Becomes(literal) => text(condition(plant, *literal)),
            Occasion::Event(event) => text(plant.name_of(*event)),
        };
        let step = |(event, guard): &(Port, Option<Literal>)| {
            let guard = guard
                .map(|(port, value)| format!("[{}{}]", if value { "" } else { "NOT " }, plant.flat().data(port).name));
            plant.name_of(*event) + &guard.unwrap_or_default()
        };
        let keys = match self {
            Demand::Exclusive { members, gap } => {
                vec![
                    ("exclusive", Some(Vec::from_iter(members.iter().map(|port| plant.name_of(*port))).into())),
                    ("gap", time(*gap)),
                ]
            }
            Demand::Never { literals, lasting } => vec![("never", text(all(literals))), ("for", time(*lasting))],
            Demand::Follows { port, leader, lasting } => {
                let differs = format!(
                    "{} {} {}",
                    plant.name_of(*port),
                    if leader.1 { "<>" } else { "=" },
                    plant.name_of(leader.0)
                );
                vec![("never", text(differs)), ("for", time(Some(*lasting)))]
            }
            Demand::Driven { command: (port, value), drivers, is_exact, lasting } => {
                let any = Vec::from_iter(drivers.iter().map(|driver| condition(plant, *driver))).join(" OR ");
                let never = match is_exact {
                    true => format!("{} {} ({any})", plant.name_of(*port), if *value { "<>" } else { "=" }),
                    false => format!("{} AND ({any})", condition(plant, (*port, !value))),
                };
                vec![("never", text(never)), ("for", time(*lasting))]
            }
            Demand::Switch { signal, needs, min_off, min_on } => vec![
                ("signal", text(plant.name_of(*signal))),
                ("needs", text(all(needs)).filter(|_| !needs.is_empty())),
                ("min_off", time(*min_off)),
                ("min_on", time(*min_on)),
            ],
            Demand::Response { when, then, within } => {
                vec![("when", occasion(when)), ("then", occasion(then)), ("within", time(Some(*within)))]
            }
            Demand::Order(steps) => vec![("order", Some(Vec::from_iter(steps.iter().map(step)).into()))],
            Demand::Range(signal, range) => {
                vec![("signal", text(plant.name_of(*signal))), ("range", Some(range.to_vec().into()))]
            }
        };
        let named = [("name", text(name.to_owned()))].into_iter().chain(keys);
        named.filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
    }
}
