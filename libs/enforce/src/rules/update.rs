//! The algorithm that carries out a contract's rules after each event.
//!
//! It decides on the event that has come, or serves one held command. Then it withdraws what the new values forbid,
//! keeps variables, clocks and latches, and picks the held command that can go next. Each event that is to be sent gets
//! a turn. The last turn goes out first, so a withdrawal comes before the event that made it necessary.

use std::fmt::Write;

use waterbear_engine::RULE;
use waterbear_model::Port;
use waterbear_st::{Elementary, Type, Value};

use super::commands::{Command, Commands, any};
use super::{Effect, Values};
use crate::naming::literal;
use crate::timing::{Clocks, FRESH, Reading, Window};

/// The values of `Says`, by which the update asks for a report.
pub(super) const HAS_HELD: u8 = 1;
pub(super) const HAS_WITHDRAWN: u8 = 2;

/// Adds a line to a text.
macro_rules! line {
    ($text:expr, $($arguments:tt)*) => {{ let _ = writeln!($text, $($arguments)*); }};
}

/// An LREAL as a number of another type.
fn from_real(ty: &Type, text: &str) -> String {
    match ty.elementary() {
        Some(Elementary::Lreal) => text.to_owned(),
        Some(bits) if bits.is_bits() => format!("ULINT_TO_{ty}(LREAL_TO_ULINT({text}))"),
        _ => format!("LREAL_TO_{ty}({text})"),
    }
}

fn report(position: usize, says: u8) -> String {
    format!("IF Says < {says} THEN Says := {says}; {RULE} := {position}; END_IF;")
}

impl Commands<'_> {
    /// How many things can wait for their turn: the commands, and then the `send` rules.
    pub(super) fn places(&self) -> usize {
        self.commands.len() + self.sends().count()
    }

    /// Each `send`: its number among what can wait, and its position among the rules.
    fn sends(&self) -> impl Iterator<Item = (usize, usize)> {
        let rules = self.ruleset.rules.iter().enumerate().filter(|(_, rule)| matches!(rule.effect, Effect::Send(..)));
        (self.commands.len() + 1..).zip(rules.map(|(position, _)| position))
    }

    fn effects<'b>(&'b self, command: &'b Command) -> impl Iterator<Item = (usize, &'b Effect)> + Clone {
        command.rules.iter().map(|position| (*position, &self.ruleset.rules[*position].effect))
    }

    /// The position of a command's first clamp or ramp.
    pub(super) fn shaping(&self, command: &Command) -> Option<usize> {
        self.effects(command).find(|(_, effect)| !matches!(effect, Effect::Restrain(_))).map(|(position, _)| position)
    }

    fn give_turn(&self, event: Port) -> String {
        format!("IF Turn{0} = 0 THEN Turns := Turns + 1; Turn{0} := Turns; END_IF;", self.number(event))
    }

    fn copy(&self, ports: &[Port], to: fn(&Self, Port) -> String, from: fn(&Self, Port) -> String) -> String {
        ports.iter().map(|port| format!("{} := {}; ", to(self, *port), from(self, *port))).collect()
    }

    /// Whether two of a port's values differ. Arrays and structures are taken to.
    pub(super) fn differ(&self, port: Port, one: &str, other: &str) -> String {
        match self.program.type_of(port) {
            Type::Array(_) | Type::Struct(_) => "TRUE".to_owned(),
            _ => format!("{one} <> {other}"),
        }
    }

    /// Brings a command's next values into their ranges.
    fn clamps(&self, command: &Command) -> String {
        let mut text = String::new();
        for (_, effect) in self.effects(command) {
            if let Effect::Clamp(port, range) = effect {
                let (next, present, [least, greatest]) =
                    (self.next(*port), self.output(*port), range.each_ref().map(literal));
                line!(
                    text,
                    "IF {next} > {greatest} THEN {next} := {greatest};\nELSIF {next} < {least} THEN {next} := {least};"
                );
                line!(
                    text,
                    "ELSIF NOT ({next} >= {least}) THEN {next} := LIMIT({least}, {present}, {greatest}); END_IF;"
                );
            }
        }
        text
    }

    /// Works out a command's next values. `Short` says that a ramp has further to go, and `Stalled` that it cannot now.
    pub(super) fn target(&self, command: &Command) -> String {
        let mut text = self.copy(&command.ports, Self::next, Self::input) + "Short := FALSE; Stalled := FALSE;\n";
        text += &self.clamps(command);
        for (_, effect) in self.effects(command) {
            if let Effect::Ramp(port, step, Window { values, count, capacity, .. }) = effect {
                let (ty, next, present) = (self.program.type_of(*port), self.next(*port), self.output(*port));
                let step = literal(&Value::scalar(Elementary::Lreal, step.to_bits()));
                line!(
                    text,
                    "Wanted := {}; Low := {values}[0] - {step}; High := {values}[0] + {step};",
                    Clocks::real(ty, &next)
                );
                line!(
                    text,
                    "FOR Slot := 1 TO {count} DO Low := MAX(Low, {values}[Slot] - {step}); High := MIN(High, {values}[Slot] + {step}); END_FOR;"
                );
                line!(
                    text,
                    "IF {next} <> {present} AND ({count} >= {capacity} OR NOT (Wanted >= Low AND Wanted <= High)) THEN"
                );
                line!(text, "\tShort := TRUE; {next} := {present};");
                line!(
                    text,
                    "\tIF {count} < {capacity} AND Wanted > High THEN {next} := MAX({present}, {});",
                    from_real(ty, &format!("MAX(High, {values}[{count}])"))
                );
                line!(
                    text,
                    "\tELSIF {count} < {capacity} AND Wanted < Low THEN {next} := MIN({present}, {}); END_IF;",
                    from_real(ty, &format!("MIN(Low, {values}[{count}])"))
                );
                // A number begins outside a range that does not include its initial value.
                line!(text, "{}\tStalled := {next} = {present};\nEND_IF;", self.clamps(command));
            }
        }
        text
    }

    /// Gives a command's receivers its next values.
    fn deliver(&self, number: usize, command: &Command) -> String {
        let mut text = format!(
            "{}{}Owes{number} := Short;\n",
            self.target(command),
            self.copy(&command.ports, Self::output, Self::next)
        );
        if let Some(position) = self.shaping(command) {
            let altered =
                any(command.ports.iter().map(|port| self.differ(*port, &self.next(*port), &self.input(*port))));
            line!(
                text,
                "IF {altered} AND NOT Altered{number} THEN {} END_IF;\nAltered{number} := {altered};",
                report(position, HAS_HELD)
            );
        }
        text
    }

    /// All of an event's values are tried together, and each command that a rule forbids is put back.
    fn arrival(&self, event: Port) -> String {
        let (commands, data) = (self.of(event), self.automaton.data_of(event));
        let (mut text, count) = (String::new(), commands.clone().count());
        let others = Vec::from_iter(
            data.iter().copied().filter(|port| commands.clone().all(|(_, command)| !command.ports.contains(port))),
        );
        let is_news = |port: &&Port| count > 0 && !self.is_qualifier(**port);
        let changes = others.iter().filter(is_news).map(|port| match self.is_always_news(*port) {
            true => "TRUE".to_owned(),
            false => self.differ(*port, &self.input(*port), &self.output(*port)),
        });
        line!(text, "Passes := {}; {}", any(changes), self.copy(&others, Self::output, Self::input));
        for (number, other) in (1..).zip(&self.commands) {
            if other.event != event && !other.ports.is_empty() && other.ports.iter().all(|port| data.contains(port)) {
                line!(text, "Owes{number} := FALSE;");
            }
        }
        for (number, command) in commands.clone() {
            text += &(self.copy(&command.ports, Self::old, Self::output) + &self.deliver(number, command));
        }
        line!(text, "{}", if count > 1 { format!("FOR Round := 1 TO {count} DO") } else { String::new() });
        for (number, command) in commands.clone().rev() {
            let offered = |port| if command.ports.contains(&port) { self.next(port) } else { self.input(port) };
            let present = |port| if command.ports.contains(&port) { self.old(port) } else { self.output(port) };
            for restraint in self.restraints(command) {
                line!(text, "IF NOT Stopped{number} AND {} THEN", self.blocks(restraint, [&offered, &present]));
                line!(
                    text,
                    "\tStopped{number} := TRUE; Owes{number} := TRUE; {}",
                    self.copy(&command.ports, Self::output, Self::old)
                );
                // Only the agent knows whether tokens that are away are also in use.
                if restraint.1.claim.is_none() || !self.ruleset.is_part() {
                    line!(text, "\tIF Place{number} = 0 THEN {} END_IF;", report(restraint.0, HAS_HELD));
                }
                line!(text, "END_IF;");
            }
        }
        line!(text, "{}", if count > 1 { "END_FOR;" } else { "" });
        let moved = commands.clone().filter(|_| count > 1).flat_map(|(number, command)| {
            command.ports.iter().map(move |port| {
                format!("NOT Stopped{number} AND {}", self.differ(*port, &self.old(*port), &self.output(*port)))
            })
        });
        let stopped = any(commands.clone().map(|(number, _)| format!("Stopped{number}")));
        line!(text, "IF Passes OR NOT {stopped} OR {} THEN {} END_IF;", any(moved), self.give_turn(event));
        text
    }

    fn assign(&self, values: &Values) -> String {
        values
            .ports
            .iter()
            .map(|(port, value)| format!("{} := {}; ", self.output(*port), self.present(value)))
            .collect()
    }

    fn serving(&self) -> String {
        let mut text = String::new();
        for (number, command) in (1..).zip(&self.commands) {
            line!(
                text,
                "IF Serving = {number} THEN\n{}{}\nEND_IF;",
                self.deliver(number, command),
                self.give_turn(command.event)
            );
        }
        for (number, position) in self.sends() {
            let rule = &self.ruleset.rules[position];
            if let Effect::Send(values, _) = &rule.effect {
                let says = report(position, if values.switch_off { HAS_WITHDRAWN } else { HAS_HELD });
                line!(
                    text,
                    "IF Serving = {number} THEN Owes{number} := FALSE; {}{} {says} END_IF;",
                    self.assign(values),
                    self.give_turn(rule.event)
                );
            }
        }
        text
    }

    /// One withdrawal can make another necessary, so they are tried until none is.
    fn withdrawals(&self) -> String {
        let (mut text, mut count) = (String::new(), 0);
        for (number, command) in (1..).zip(&self.commands) {
            for (position, restraint) in self.restraints(command) {
                let due = self.is_due(command.event, restraint, &|port| self.output(port));
                let (Some(values), Some(due)) = (&restraint.withdrawal, due) else { continue };
                let says = report(position, if values.switch_off { HAS_WITHDRAWN } else { HAS_HELD });
                line!(
                    text,
                    "IF {due} THEN\n\tPasses := TRUE; {}{} {says}",
                    self.assign(values),
                    self.give_turn(command.event)
                );
                if restraint.latches() {
                    line!(text, "\t{} := {};", self.latch(position), 1 + u8::from(restraint.release.is_some()));
                }
                // A command whose cause is over already would come back in the same instant, and nothing would have stopped.
                let is_owed = match (&restraint.deadline, &restraint.condition) {
                    (Some(_), condition) if restraint.release.is_none() => {
                        any(condition.iter().map(|condition| self.present(condition)))
                    }
                    _ => "TRUE".to_owned(),
                };
                line!(text, "\tOwes{number} := {is_owed};\nEND_IF;");
                count += 1;
            }
        }
        match count {
            0 | 1 => text,
            _ => format!(
                "FOR Round := 1 TO {count} DO\nPasses := FALSE;\n{text}IF NOT Passes THEN EXIT; END_IF;\nEND_FOR;\n"
            ),
        }
    }

    /// A latch is 1 while its source wants the command, and 2 until the release whatever the source does.
    fn latches(&self, came: &dyn Fn(Port) -> String, present: Reading) -> String {
        let mut text = String::new();
        for (number, command) in (1..).zip(&self.commands) {
            for (position, restraint) in self.restraints(command).filter(|(_, restraint)| restraint.latches()) {
                let [offered, output]: [&dyn Fn(Port) -> String; 2] =
                    [&|port| self.input(port), &|port| self.output(port)];
                let wanted: Reading =
                    &|source, port| if source == crate::timing::Source::Offered { offered(port) } else { output(port) };
                let [guard, condition] =
                    [&restraint.guard, &restraint.condition].map(|part| part.as_ref().map(|part| part.render(wanted)));
                let (latch, condition) = (self.latch(position), condition.unwrap_or_else(|| "FALSE".to_owned()));
                line!(
                    text,
                    "IF {latch} = 1 AND NOT (Owes{number} AND {}) THEN {latch} := 0; END_IF;",
                    guard.as_deref().unwrap_or("TRUE")
                );
                let released =
                    restraint.release.as_ref().map(|release| self.ruleset.clocks.has_come(release, came, present));
                line!(
                    text,
                    "IF {} AND NOT {condition} THEN {latch} := 0; END_IF;",
                    released.as_deref().unwrap_or("TRUE")
                );
                if restraint.deadline.is_none() {
                    let blocks = self.blocks((position, restraint), [offered, output]);
                    line!(text, "IF {latch} = 0 AND Owes{number} AND {blocks} THEN {latch} := 1; END_IF;");
                }
            }
        }
        text
    }

    /// Gives what has begun to wait the last place, and closes the gaps. With `priority`, all have the first.
    fn queue(&self) -> String {
        let mut text = String::new();
        for number in 1..=self.places() {
            line!(text, "IF Place{number} <> 0 AND NOT Owes{number} THEN");
            for other in (1..=self.places()).filter(|other| *other != number && !self.ruleset.by_priority) {
                line!(text, "\tIF Place{other} > Place{number} THEN Place{other} := Place{other} - 1; END_IF;");
            }
            line!(text, "\tPlace{number} := 0; Held := Held - 1;\nEND_IF;");
        }
        let last = if self.ruleset.by_priority { "1" } else { "Held" };
        for number in 1..=self.places() {
            line!(
                text,
                "IF Place{number} = 0 AND Owes{number} THEN Held := Held + 1; Place{number} := {last}; END_IF;"
            );
        }
        text
    }

    /// Sets `Serving` to the first in the queue that is free to go.
    fn choice(&self) -> String {
        let (mut text, output) = ("First := 32767;\n".to_owned(), |port| self.output(port));
        let mut offer = |number: usize, target: String, refused: String| {
            line!(
                text,
                "IF Place{number} <> 0 AND Place{number} < First THEN\n{target}\tIF NOT {refused} THEN Serving := {number}; First := Place{number}; END_IF;\nEND_IF;"
            );
        };
        for (number, command) in (1..).zip(&self.commands) {
            let offered = |port| if command.ports.contains(&port) { self.next(port) } else { self.input(port) };
            let blocks = self.restraints(command).map(|restraint| self.blocks(restraint, [&offered, &output]));
            offer(number, self.target(command), any(blocks.chain(["Stalled".to_owned()])));
        }
        for (number, position) in self.sends() {
            let rule = &self.ruleset.rules[position];
            if let Effect::Send(values, _) = &rule.effect {
                offer(number, String::new(), self.refuses(rule.event, values, &output));
            }
        }
        text
    }

    fn temporaries(&self) -> String {
        let mut text = "VAR_TEMP\n\tPasses, Short, Stalled, Assigned : BOOL;\n\tRound, Slot, First : INT;\n\tWanted, Low, High : LREAL;\n".to_owned();
        (1..=self.places()).for_each(|number| line!(text, "\tOwes{number}, Stopped{number} : BOOL;"));
        for port in std::collections::BTreeSet::from_iter(self.commands.iter().flat_map(|command| &command.ports)) {
            line!(text, "\t{}, {} : {};", self.old(*port), self.next(*port), self.program.type_of(*port));
        }
        text + "END_VAR\n"
    }

    /// The whole algorithm. A `live` block is told when it is put in place, and any other finds out here.
    pub(super) fn update(&self, live: bool) -> String {
        let (clocks, mut text) = (&self.ruleset.clocks, self.temporaries());
        let (came, present): (_, Reading) =
            (|event| format!("Turn{} <> 0", self.number(event)), &|_, port| self.output(port));
        if !live {
            let (beginning, update) =
                (clocks.beginning(self.program, present), clocks.update(self.program, &came, live, present));
            line!(text, "IF NOT HasBegun THEN\nHasBegun := TRUE;\n{beginning}{update}END_IF;");
        }
        (1..=self.places()).for_each(|number| line!(text, "Owes{number} := Place{number} <> 0;"));
        for event in self.automaton.events() {
            line!(text, "IF {FRESH} = {} THEN\n{}END_IF;", self.number(event), self.arrival(event));
        }
        line!(text, "{}{FRESH} := 0; Serving := 0;\n{}", self.serving(), self.withdrawals());
        for assignment in &self.ruleset.assignments {
            let (has_come, value) =
                (clocks.has_come(&assignment.occasion, &came, present), self.present(&assignment.value));
            line!(text, "IF {has_come} THEN {} := {value}; Assigned := TRUE; END_IF;", assignment.variable);
        }
        text += &clocks.update(self.program, &came, live, present);
        for (number, position) in self.sends() {
            if let Effect::Send(_, occasion) = &self.ruleset.rules[position].effect {
                line!(text, "Owes{number} := Owes{number} OR {};", clocks.has_come(occasion, &came, present));
            }
        }
        text += &(self.latches(&came, present) + &clocks.remembering(present) + &self.queue());
        // A variable that has changed can make a withdrawal due, which goes before anything is served.
        line!(text, "IF Assigned THEN\n\tServing := -1;\nELSIF Held > 0 THEN\n{}END_IF;", self.choice());
        text + &self.readings() + &self.wishes()
    }
}
