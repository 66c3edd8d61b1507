//! Short transitions for what an enforcer of rules does nearly every time: it passes an event, holds the only command that
//! waits, or releases that. Each does just what the update would do, and leaves any other case to it.

use waterbear_engine::{HOLDS, RULE};
use waterbear_model::Port;

use super::Effect;
use super::commands::{Command, Commands, any};
use crate::naming::literal;
use crate::timing::{Chart, Occasion};

/// The state in which an event has passed while a command waits.
const RETRY: &str = "Retry";

impl Commands<'_> {
    /// Adds the short transitions, which must come before those that lead to the update.
    pub(super) fn add_shortcuts(&self, chart: &mut Chart) {
        chart.rest(RETRY);
        for (event, data) in &self.automaton.events {
            let (input, output) = (self.input(*event), self.output(*event));
            // What waits in a device's part must go through the update, which tells the agent.
            let plain = self.plain_command(*event).filter(|_| !self.ruleset.is_part());
            if let Some(quiet) = self.is_quiet(*event) {
                let is_touched =
                    |command: &Command| command.event == *event || command.ports.iter().any(|port| data.contains(port));
                let touched = (1..).zip(&self.commands).filter(|(_, command)| is_touched(command));
                let replaces = any(touched.map(|(number, _)| format!("Place{number} <> 0")));
                for (name, condition, next) in
                    [("Pass", "Held = 0".to_owned(), Chart::IDLE), ("Overtake", format!("NOT {replaces}"), RETRY)]
                {
                    let (condition, name) = (format!("{input}[{condition} AND {quiet}]"), format!("{name}_{input}"));
                    chart.step([Chart::IDLE, next], &condition, &name, self.pass(data) + &self.readings(), &[&output]);
                }
                if let Some((number, command)) = plain {
                    let condition =
                        format!("[Held = 1 AND Place{number} <> 0 AND {} AND {quiet}]", self.has_no_news(command));
                    let statements = format!("{}Place{number} := 0; Held := 0;", self.pass(&command.ports));
                    chart.step([RETRY, Chart::IDLE], &condition, &format!("Release_{input}"), statements, &[&output]);
                }
            }
            plain.into_iter().for_each(|(number, command)| self.add_holds(chart, number, command));
        }
        chart.transition(RETRY, "1", Chart::UPDATE);
    }

    /// An event's command with its number, if it has only one, and that has no measurement, clamp, ramp or latch.
    fn plain_command(&self, event: Port) -> Option<(usize, &Command)> {
        let (number, command) = self.of(event).next().filter(|_| self.of(event).count() == 1)?;
        let is_plain = self.shaping(command).is_none()
            && self.restraints(command).all(|(_, restraint)| !restraint.latches())
            && self
                .automaton
                .data_of(event)
                .iter()
                .all(|port| command.ports.contains(port) || !self.is_always_news(*port));
        is_plain.then_some((number, command))
    }

    /// The other values of a command's event: the qualifiers that no rule cares about, and the rest. A comparison of the
    /// former would make every proof depend on them.
    fn companions(&self, command: &Command) -> (Vec<Port>, Vec<Port>) {
        let others = self.automaton.data_of(command.event).iter().filter(|port| !command.ports.contains(port));
        let is_commanded = |port: &Port| self.commands.iter().any(|other| other.ports.contains(port));
        others.partition(|port| self.is_qualifier(**port) && !self.ruleset.named.contains(port) && !is_commanded(port))
    }

    /// Whether the receivers have all that matters of a command's event, apart from the command itself.
    fn has_no_news(&self, command: &Command) -> String {
        let differs = |port: Port| format!("{} <> {}", self.input(port), self.output(port));
        format!("NOT {}", any(self.companions(command).1.into_iter().map(differs)))
    }

    /// A command that is held changes no value, and so no clock.
    fn add_holds(&self, chart: &mut Chart, number: usize, command: &Command) {
        let (input, output) = (|port| self.input(port), |port| self.output(port));
        let due = self.commands.iter().flat_map(|other| {
            self.restraints(other).filter_map(|(_, restraint)| self.is_due(other.event, restraint, &output))
        });
        let calm = format!("Held = 0 AND {} AND NOT {}", self.has_no_news(command), any(due));
        for (position, restraint) in self.restraints(command).filter(|(_, restraint)| restraint.deadline.is_none()) {
            let blocks = self.blocks((position, restraint), [&input, &output]);
            let statements = format!(
                "{}Held := 1; Place{number} := 1; {RULE} := {position};",
                self.pass(&self.companions(command).0)
            );
            let condition = format!("{}[{blocks} AND {calm}]", input(command.event));
            chart.step([Chart::IDLE; 2], &condition, &format!("Hold{position}"), statements, &[HOLDS]);
        }
    }

    pub(super) fn pass(&self, data: &[Port]) -> String {
        data.iter().map(|port| format!("{} := {};\n", self.output(*port), self.input(*port))).collect()
    }

    /// The condition under which an event passes and nothing else happens, unless a command waits. `None` if it never does.
    fn is_quiet(&self, event: Port) -> Option<String> {
        let (data, ruleset) = (self.automaton.data_of(event), self.ruleset);
        let after = |port| if data.contains(&port) { self.input(port) } else { self.output(port) };
        let mut occasions = Vec::from_iter(ruleset.assignments.iter().map(|assignment| &assignment.occasion));
        let mut troubles = Vec::new();
        for (number, command) in (1..).zip(&self.commands) {
            let before = |port| if command.ports.contains(&port) { self.output(port) } else { after(port) };
            for (position, restraint) in self.restraints(command) {
                occasions.extend(&restraint.release);
                troubles
                    .extend((command.event == event).then(|| self.blocks((position, restraint), [&after, &before])));
                troubles.extend(self.is_due(command.event, restraint, &after));
            }
            troubles.extend(
                (command.event == event && self.shaping(command).is_some()).then(|| format!("Altered{number}")),
            );
        }
        for rule in &ruleset.rules {
            match &rule.effect {
                Effect::Send(_, occasion) => occasions.push(occasion),
                Effect::Clamp(port, [least, greatest]) if rule.event == event => {
                    troubles.push(format!(
                        "NOT ({0} >= {1} AND {0} <= {2})",
                        self.input(*port),
                        literal(least),
                        literal(greatest)
                    ));
                }
                _ => {}
            }
        }
        occasions.into_iter().filter_map(Occasion::event).all(|awaited| awaited != event).then_some(())?;
        let mut conditions = ruleset.clocks.undisturbed(event, data, &|_, port| after(port))?;
        conditions.push(format!("NOT {}", any(troubles)));
        Some(format!("({})", conditions.join(") AND (")))
    }
}
