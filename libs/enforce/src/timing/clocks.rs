//! Clocks, and the Structured Text that keeps them.
//!
//! A monitor and an enforcer keep a clock with the same variables, so one can go on from the other's. Each has a
//! `State`, and asks for deadlines by `Starts` and `Stops`, which the chart turns into events.

use std::fmt::Write;

use sha2::{Digest, Sha256};
use waterbear_engine::{Clock, ClockKind, Program, Time};
use waterbear_model::{Location, Port, VariableDeclaration};
use waterbear_st::{Elementary, Type};

use super::chart::declaration;
use super::expression::{Expression, Reading, Source};
use crate::goal::watched;

/// The variable that holds the number of the event which has just come, and otherwise 0.
pub(crate) const FRESH: &str = "Fresh";

/// Something that happens at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// An event comes, and a guard holds for its data.
    Event(Port, Option<Expression>),
    /// A condition becomes true.
    Rise(Expression),
}

impl Occasion {
    pub(crate) fn expression(&self) -> Option<&Expression> {
        match self {
            Occasion::Event(_, guard) => guard.as_ref(),
            Occasion::Rise(condition) => Some(condition),
        }
    }

    pub(crate) fn event(&self) -> Option<Port> {
        if let Occasion::Event(event, _) = self { Some(*event) } else { None }
    }

    pub(crate) fn key(&self, name: &dyn Fn(Port) -> String) -> String {
        self.event().map(name).unwrap_or_default() + &self.expression().map(|text| text.key(name)).unwrap_or_default()
    }
}

/// What a clock measures. Each says what its `State` is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    /// 1 while the condition is true, then 2 until the time is up, and then 0.
    Since(Expression),
    /// 0 while the condition is false, then 1 until the time is up, and then 2.
    Lasted(Expression),
    /// 1 from the first occasion until the time is up, then 2, and 0 from the second occasion on. A second that is a
    /// condition counts for as long as it is true.
    Waited(Occasion, Occasion),
    /// How often the condition has become true within the time, up to this number.
    Starts(Expression, u32),
    /// How often a number has changed within the time. `Values` has what it was that long ago, and then each change.
    Changes(Port),
    /// 1 until all else that is due at this instant has happened, and then 2. The chart's own code starts it.
    Grace,
}

/// The names of a [`Measure::Changes`] clock's variables, and how many changes it can hold.
#[derive(Clone, Debug)]
pub(crate) struct Window {
    pub(crate) values: String,
    pub(crate) count: String,
    pub(crate) capacity: u32,
    pub(crate) duration: Time,
}

/// The clocks of one block, and the conditions whose rises it looks out for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Clocks {
    measures: Vec<(Measure, Time)>,
    rises: Vec<Expression>,
}

fn slots((measure, duration): &(Measure, Time)) -> u32 {
    match measure {
        Measure::Starts(_, most) => *most,
        // One change for each millisecond, within reason.
        Measure::Changes(_) => (duration.0 / 1_000_000).clamp(16, 1024) as u32,
        _ => 1,
    }
}

fn name(position: usize) -> String {
    format!("Clock{}", position + 1)
}

/// The name of the output that a port has its value from, or else its own.
pub(crate) fn source_name(program: &Program, port: Port) -> String {
    let (flat, name) = (program.flat(), program.flat().port_name(port));
    watched(flat, &name, &Location::default()).map_or(name, |source| flat.port_name(source))
}

/// Stands for a text in a name or a constant.
pub(crate) fn digest(text: &str) -> String {
    hex::encode(&Sha256::digest(text)[..16])
}

impl Clocks {
    /// A number as an LREAL.
    pub(crate) fn real(ty: &Type, text: &str) -> String {
        match ty.elementary() {
            Some(Elementary::Lreal) => text.to_owned(),
            // The conversion from a bit string to a real would keep the bits.
            Some(bits) if bits.is_bits() => format!("ULINT_TO_LREAL({ty}_TO_ULINT({text}))"),
            _ => format!("{ty}_TO_LREAL({text})"),
        }
    }

    /// Adds a clock unless there is one like it, and gives the start of its variables' names.
    pub(crate) fn add(&mut self, measure: Measure, duration: Time) -> String {
        match &measure {
            Measure::Waited(Occasion::Rise(condition), _) | Measure::Starts(condition, _) => _ = self.was(condition),
            _ => {}
        }
        let clock = (measure, duration);
        name(self.measures.iter().position(|known| *known == clock).unwrap_or_else(|| {
            self.measures.push(clock);
            self.measures.len() - 1
        }))
    }

    /// Whether a condition is true, or has been less than `duration` ago.
    pub(crate) fn recent(&mut self, condition: &Expression, duration: Time) -> Expression {
        if duration == Time(0) {
            return condition.within("(", ")");
        }
        let clock = self.add(Measure::Since(condition.clone()), duration);
        condition.within("((", &format!(") OR {clock}_State <> 0)"))
    }

    /// Whether a condition has been true for `duration`.
    pub(crate) fn lasted(&mut self, condition: &Expression, duration: Time) -> Expression {
        let clock = self.add(Measure::Lasted(condition.clone()), duration);
        condition.within("((", &format!(") AND {clock}_State = 2)"))
    }

    /// Whether `then` has not come for `duration` after `when`.
    pub(crate) fn overdue(&mut self, when: Occasion, then: Occasion, duration: Time) -> Expression {
        Expression::text(format!("({}_State = 2)", self.add(Measure::Waited(when, then), duration)))
    }

    /// Whether a condition has become true `count` times within `duration`.
    pub(crate) fn started(&mut self, condition: &Expression, count: u32, duration: Time) -> Expression {
        Expression::text(format!(
            "({}_State >= {count})",
            self.add(Measure::Starts(condition.clone(), count), duration)
        ))
    }

    pub(crate) fn window(&mut self, port: Port, duration: Time) -> Window {
        let (clock, capacity) =
            (self.add(Measure::Changes(port), duration), slots(&(Measure::Changes(port), duration)));
        Window { values: format!("{clock}_Values"), count: format!("{clock}_State"), capacity, duration }
    }

    /// Makes the clocks of [`Self::window`] ones that are never started. The others keep their names.
    pub(crate) fn drop_windows(&mut self) {
        let windows = self.measures.iter_mut().filter(|(measure, _)| matches!(measure, Measure::Changes(_)));
        windows.for_each(|(measure, _)| *measure = Measure::Grace);
    }

    /// The name of the variable that says whether a condition was true at the last update.
    pub(crate) fn was(&mut self, condition: &Expression) -> String {
        if !self.rises.contains(condition) {
            self.rises.push(condition.clone());
        }
        self.known_was(condition)
    }

    fn known_was(&self, condition: &Expression) -> String {
        format!("Was{}", 1 + self.rises.iter().take_while(|known| *known != condition).count())
    }

    /// Notes that an occasion will be tested.
    pub(crate) fn look_out_for(&mut self, occasion: &Occasion) {
        if let Occasion::Rise(condition) = occasion {
            self.was(condition);
        }
    }

    /// Whether an occasion has come since the last update. `came` gives the condition that says so of an event.
    pub(crate) fn has_come(&self, occasion: &Occasion, came: &dyn Fn(Port) -> String, reading: Reading) -> String {
        match occasion {
            Occasion::Rise(condition) => {
                format!("({} AND NOT {})", condition.render(reading), self.known_was(condition))
            }
            Occasion::Event(event, guard) => {
                let guard = guard.as_ref().map(|guard| format!(" AND {}", guard.render(reading))).unwrap_or_default();
                format!("({}{guard})", came(*event))
            }
        }
    }

    /// The clocks, as the engine is to know them.
    pub(crate) fn declared(&self, program: &Program) -> Vec<Clock> {
        let flat = program.flat();
        let source = |port: Port| source_name(program, port);
        let declare = |(position, clock @ (measure, duration)): (usize, &(Measure, Time))| {
            let key = |name: &dyn Fn(Port) -> String| {
                let what = match measure {
                    Measure::Since(condition) => format!("since {}", condition.key(name)),
                    Measure::Lasted(condition) => format!("lasted {}", condition.key(name)),
                    Measure::Waited(when, then) => format!("waited {} {}", when.key(name), then.key(name)),
                    Measure::Starts(condition, most) => format!("starts {} {most}", condition.key(name)),
                    Measure::Changes(port) => format!("changes {}", name(*port)),
                    Measure::Grace => "grace".to_owned(),
                };
                digest(&format!("{what} {duration}"))
            };
            let kind = match measure {
                Measure::Lasted(_) | Measure::Waited(..) => ClockKind::Deadline,
                Measure::Since(_) | Measure::Starts(..) | Measure::Changes(_) => ClockKind::Rest,
                Measure::Grace => ClockKind::Grace,
            };
            let keys = [key(&|port| flat.port_name(port)), key(&source)];
            let counted =
                if let Measure::Starts(condition, _) = measure { Some(digest(&condition.key(&source))) } else { None };
            Clock { name: name(position), kind, duration: *duration, slots: slots(clock), keys, counted }
        };
        self.measures.iter().enumerate().map(declare).collect()
    }

    /// A rest that `may_be_unknown` begins anew when it is, and a count of starts outlasts a restart.
    pub(crate) fn variables(&self, may_be_unknown: bool) -> Vec<VariableDeclaration> {
        let mut variables = vec![declaration(FRESH, "INT")];
        variables.extend(self.rises.iter().map(|condition| declaration(self.known_was(condition), "BOOL")));
        for (position, clock @ (measure, _)) in self.measures.iter().enumerate() {
            let part = |suffix: &str, ty: &str| declaration(format!("{}_{suffix}", name(position)), ty);
            let retained = may_be_unknown && matches!(measure, Measure::Starts(..));
            variables.extend([
                VariableDeclaration { retained, ..part("State", "INT") },
                part("Starts", "INT"),
                part("Stops", "BOOL"),
            ]);
            match measure {
                Measure::Since(_) | Measure::Starts(..) if may_be_unknown => {
                    variables.push(part(Clock::UNKNOWN, "BOOL"))
                }
                Measure::Changes(_) => {
                    variables.push(part(Clock::VALUES, &format!("ARRAY[0..{}] OF LREAL", slots(clock))))
                }
                _ => {}
            }
        }
        variables
    }

    /// The statements that take the present values for those that have always been.
    pub(crate) fn beginning(&self, program: &Program, reading: Reading) -> String {
        let mut text = self.remembering(reading);
        for (position, (measure, _)) in self.measures.iter().enumerate() {
            if let Measure::Changes(port) = measure {
                let value = Self::real(program.type_of(*port), &reading(Source::Present, *port));
                let _ = writeln!(text, "IF {0}_State = 0 THEN {0}_Values[0] := {value}; END_IF;", name(position));
            }
        }
        text
    }

    /// The statements that end an update, after which no occasion counts as new any more.
    pub(crate) fn remembering(&self, reading: Reading) -> String {
        let remember =
            |condition: &Expression| format!("{} := {};\n", self.known_was(condition), condition.render(reading));
        self.rises.iter().map(remember).collect()
    }

    /// The statements that bring the clocks up to date with the present values.
    pub(crate) fn update(
        &self,
        program: &Program,
        came: &dyn Fn(Port) -> String,
        may_be_unknown: bool,
        reading: Reading,
    ) -> String {
        let mut text = String::new();
        for (position, clock @ (measure, _)) in self.measures.iter().enumerate() {
            let [state, starts, stops, unknown, values] = ["State", "Starts", "Stops", Clock::UNKNOWN, Clock::VALUES]
                .map(|suffix| format!("{}_{suffix}", name(position)));
            let most = slots(clock);
            let _ = match measure {
                Measure::Since(_) if may_be_unknown => {
                    writeln!(text, "IF {unknown} THEN {unknown} := FALSE; {stops} := TRUE; {state} := 1; END_IF;")
                }
                Measure::Starts(..) if may_be_unknown => writeln!(
                    text,
                    "IF {unknown} THEN {unknown} := FALSE; {stops} := TRUE; {state} := MIN({state} + 1, {most}); {starts} := {state}; END_IF;"
                ),
                _ => Ok(()),
            };
            let _ = match measure {
                Measure::Since(condition) => writeln!(
                    text,
                    "IF {} THEN\n\t{stops} := {stops} OR {state} = 2; {state} := 1;\nELSIF {state} = 1 THEN\n\t{state} := 2; {starts} := 1;\nEND_IF;",
                    condition.render(reading)
                ),
                Measure::Lasted(condition) => writeln!(
                    text,
                    "IF NOT {} THEN\n\t{stops} := {state} = 1; {starts} := 0; {state} := 0;\nELSIF {state} = 0 THEN\n\t{state} := 1; {starts} := 1;\nEND_IF;",
                    condition.render(reading)
                ),
                Measure::Waited(when, then) => {
                    let mut when = self.has_come(when, came, reading);
                    let then = match then {
                        Occasion::Rise(condition) => {
                            when += &format!(" AND NOT {}", condition.render(reading));
                            condition.render(reading)
                        }
                        event => self.has_come(event, came, reading),
                    };
                    writeln!(
                        text,
                        "IF {then} THEN {stops} := {state} = 1; {state} := 0; END_IF;\nIF {when} AND {state} = 0 THEN {state} := 1; {starts} := 1; END_IF;"
                    )
                }
                Measure::Starts(condition, _) => writeln!(
                    text,
                    "IF {} THEN {state} := MIN({state} + 1, {most}); {starts} := {starts} + 1; END_IF;",
                    self.has_come(&Occasion::Rise(condition.clone()), came, reading)
                ),
                Measure::Changes(port) => {
                    let (value, last) = (
                        Self::real(program.type_of(*port), &reading(Source::Present, *port)),
                        format!("{values}[{state}]"),
                    );
                    writeln!(
                        text,
                        "IF {value} <> {last} AND ({value} = {value} OR {last} = {last}) THEN\n\tIF {state} < {most} THEN {state} := {state} + 1; {starts} := 1; END_IF;\n\t{last} := {value};\nEND_IF;"
                    )
                }
                Measure::Grace => Ok(()),
            };
        }
        text
    }

    /// For each clock, the statements for when it is due.
    pub(crate) fn expiries(&self) -> impl Iterator<Item = String> {
        self.measures.iter().enumerate().map(|(position, (measure, _))| {
            let (state, values) = (format!("{}_State", name(position)), format!("{}_Values", name(position)));
            match measure {
                Measure::Since(_) => format!("IF {state} = 2 THEN {state} := 0; END_IF;\n"),
                Measure::Lasted(_) | Measure::Waited(..) | Measure::Grace => format!("IF {state} = 1 THEN {state} := 2; END_IF;\n"),
                Measure::Starts(..) => format!("{state} := MAX({state} - 1, 0);\n"),
                Measure::Changes(_) => format!(
                    "VAR_TEMP\n\tSlot : INT;\nEND_VAR\nIF {state} > 0 THEN\n\tFOR Slot := 1 TO {state} DO {values}[Slot - 1] := {values}[Slot]; END_FOR;\n\t{values}[{state}] := 0.0; {state} := {state} - 1;\nEND_IF;\n"
                ),
            }
        })
    }

    /// The conditions under which an event leaves every clock as it is. `None` if it never does. `reading` gives the
    /// values after the event, whose data is `data`.
    pub(crate) fn undisturbed(&self, event: Port, data: &[Port], reading: Reading) -> Option<Vec<String>> {
        let mut conditions = Vec::new();
        let mut stays = |condition: &Expression, before: String| {
            conditions.extend(condition.reads(data).then(|| format!("{} = ({before})", condition.render(reading))));
        };
        self.rises.iter().for_each(|condition| stays(condition, self.known_was(condition)));
        for (position, (measure, _)) in self.measures.iter().enumerate() {
            let state = format!("{}_State", name(position));
            match measure {
                Measure::Since(condition) => stays(condition, format!("{state} = 1")),
                Measure::Lasted(condition) => stays(condition, format!("{state} <> 0")),
                Measure::Waited(when, then) if [when, then].iter().any(|occasion| occasion.event() == Some(event)) => {
                    return None;
                }
                Measure::Waited(_, Occasion::Rise(then)) => {
                    stays(&then.within("(", &format!(") AND {state} <> 0")), "FALSE".to_owned())
                }
                Measure::Changes(port) if data.contains(port) => return None,
                _ => {}
            }
        }
        Some(conditions)
    }
}
