//! The monitor of a goal with time or values.
//!
//! A goal is violated for as long as a *level* holds, such as a condition that has lasted too long. Or it is violated
//! by an *edge*, such as a start that comes too soon, and then until that signal changes again.

use std::fmt::Write;
use std::sync::Arc;

use waterbear_engine::{Alarm, Attachment, Program, Resumption, Role, Time, Wiring};
use waterbear_model::{BlockType, Body, Location, Port};
use waterbear_st::{Elementary, Value};

use super::form::{Form, Trigger};
use super::never::{RESTORED, VIOLATED, input_name, interface};
use super::sorted;
use crate::formula::Formula;
use crate::naming::{identifier, initial, literal};
use crate::timing::{Chart, Clocks, Expression, FRESH, Measure, Occasion, Reading, Source, Window, declaration};

const INIT: &str = "INIT";

impl Trigger {
    fn occasion(&self) -> Occasion {
        match self {
            Trigger::Event(event, guard) => Occasion::Event(*event, guard.as_ref().map(Expression::of)),
            Trigger::Condition(condition) => Occasion::Rise(Expression::of(condition)),
        }
    }
}

/// The parts of a monitor's update.
struct Watch<'a> {
    program: &'a Program,
    events: &'a [Port],
    reading: Reading<'a>,
    clocks: Clocks,
    /// The statements that come before the clocks are updated, and those that come after.
    before: String,
    after: String,
    levels: Vec<String>,
    edges: usize,
}

impl Watch<'_> {
    /// A signal must not rise while the first condition holds, nor fall while the second does.
    fn edge(&mut self, signal: &Expression, [too_soon_on, too_soon_off]: [Vec<String>; 2]) {
        self.edges += 1;
        let (number, now, was) = (self.edges, signal.render(self.reading), self.clocks.was(signal));
        let any =
            |conditions: Vec<String>| if conditions.is_empty() { "FALSE".to_owned() } else { conditions.join(" OR ") };
        let _ = writeln!(
            self.before,
            "IF {now} <> {was} THEN\n\tIF ({now} AND ({})) OR ({was} AND ({})) THEN\n\t\tOffender := {number}; Offends := TRUE;\n\tELSIF Offender = {number} THEN\n\t\tOffender := 0;\n\tEND_IF;\nEND_IF;",
            any(too_soon_on),
            any(too_soon_off)
        );
    }

    fn count(&self, conditions: impl Iterator<Item = Expression>) -> String {
        Vec::from_iter(conditions.map(|condition| format!("BOOL_TO_INT{}", condition.render(self.reading)))).join(" + ")
    }

    fn exclusive(&mut self, members: &[Formula], limit: usize, gap: Time) {
        let members: Vec<Expression> = members.iter().map(Expression::of).collect();
        self.levels.push(format!("{} > {limit}", self.count(members.iter().cloned())));
        let places: Vec<Expression> = members.iter().map(|member| self.clocks.recent(member, gap)).collect();
        for (position, member) in members.iter().enumerate().filter(|_| gap != Time(0)) {
            let others =
                places.iter().enumerate().filter(|(other, _)| *other != position).map(|(_, place)| place.clone());
            self.edge(member, [vec![format!("{} >= {limit}", self.count(others))], Vec::new()]);
        }
    }

    /// Whether a condition has become false less than `rest` ago. Nothing is if `rest` is 0.
    fn is_resting(&mut self, condition: Expression, rest: Time) -> Option<String> {
        (rest != Time(0)).then(|| format!("{}_State = 2", self.clocks.add(Measure::Since(condition), rest)))
    }

    /// A value that has never been sent is not judged.
    fn range(&mut self, signal: Port, [least, greatest]: &[Value; 2]) {
        let value = Expression::port(Source::Present, signal).render(self.reading);
        let outside = format!("NOT ({value} >= {} AND {value} <= {})", literal(least), literal(greatest));
        let initial = literal(&initial(self.program, signal));
        let _ = writeln!(self.before, "IsSent := IsSent OR {FRESH} <> 0 AND {outside};");
        self.levels.push(format!("{outside} AND (IsSent OR {value} <> {initial})"));
    }

    /// When the earlier value changes, the present one may still follow at that very instant.
    fn change(&mut self, signal: Port, step: f64, per: Time) {
        let (Window { values, count, .. }, grace) =
            (self.clocks.window(signal, per), self.clocks.add(Measure::Grace, Time(0)));
        let rounding = match self.program.type_of(signal).elementary() {
            Some(Elementary::Real) => "2.0E-7",
            Some(Elementary::Lreal) => "1.0E-15",
            _ => "0.0",
        };
        let (now, earlier) = (format!("{values}[{count}]"), format!("{values}[0]"));
        let step = literal(&Value::scalar(Elementary::Lreal, step.to_bits()));
        let _ = writeln!(
            self.after,
            "IF {count} = 0 OR ABS({now} - {earlier}) <= {step} + {rounding} * MIN(MAX(ABS({now}), ABS({earlier})), 1.0E300) THEN\n\t{grace}_Stops := {grace}_State = 1; {grace}_State := 0;\nELSIF {FRESH} <> 0 AND {0} > 0 THEN\n\t{grace}_Stops := {grace}_State = 1; {grace}_State := 2;\nELSIF {grace}_State = 0 THEN\n\t{grace}_State := 1; {grace}_Starts := 1;\nEND_IF;",
            count.replace("_State", "_Starts")
        );
        self.levels.push(format!("{grace}_State = 2"));
    }

    fn follow(&mut self, form: &Form) {
        match form {
            Form::Lasting(condition, time) => {
                self.levels.push(self.clocks.lasted(&Expression::of(condition), *time).render(self.reading));
            }
            Form::Response { when, then, within } => {
                self.levels.push(self.clocks.overdue(when.occasion(), then.occasion(), *within).render(self.reading));
            }
            Form::Exclusive { members, limit, gap } => self.exclusive(members, *limit, *gap),
            Form::Switch { signal, needs, min_off, min_on, starts } => {
                let signal = Expression::of(signal);
                let mut on =
                    Vec::from_iter(needs.iter().map(|needs| Expression::of(needs).negated().render(self.reading)));
                on.extend(self.is_resting(signal.clone(), *min_off));
                on.extend(starts.map(|(most, per)| self.clocks.started(&signal, most, per).render(self.reading)));
                let off = Vec::from_iter(self.is_resting(signal.negated(), *min_on));
                self.edge(&signal, [on, off]);
            }
            Form::Number { signal, range, change } => {
                range.iter().for_each(|range| self.range(*signal, range));
                change.iter().for_each(|(step, per)| self.change(*signal, *step, *per));
            }
        }
    }

    /// `Says` becomes 1 for a violation, 2 for its end, and 3 for another that follows at once.
    fn update(&self) -> String {
        let came = |event| format!("{FRESH} = {}", 1 + self.events.iter().take_while(|other| **other != event).count());
        let level = Vec::from_iter(self.levels.iter().map(|level| format!("({level})")).chain(["FALSE".to_owned()]))
            .join(" OR ");
        format!(
            "VAR_TEMP\n\tOffends : BOOL;\n\tLevel : BOOL;\nEND_VAR\n{}{}{}{}{FRESH} := 0;\nLevel := {level};\n\
             IF IsViolated <> (Level OR Offender <> 0) THEN\n\tIsViolated := NOT IsViolated; Says := SEL(IsViolated, INT#2, INT#1);\n\
             ELSIF Offends AND NOT Level THEN\n\tSays := 3;\nEND_IF;\n",
            self.before,
            self.clocks.update(self.program, &came, false, self.reading),
            self.after,
            self.clocks.remembering(self.reading),
        )
    }
}

pub(super) fn monitor(name: &str, form: &Form, at: &Location, program: &Program) -> Attachment {
    let signal = if let Form::Number { signal, .. } = form { Some(*signal) } else { None };
    let data = sorted(form.formulas().into_iter().flat_map(Formula::ports).chain(signal));
    let named = match form {
        Form::Response { when, then, .. } => vec![when.occasion().event(), then.occasion().event()],
        _ => Vec::new(),
    };
    let events = sorted(data.iter().flat_map(|port| program.flat().carriers(*port)).chain(named.into_iter().flatten()));
    let reading: Reading = &|_, port| input_name(&data, port);
    let (clocks, before, after, levels, edges) = Default::default();
    let mut watch = Watch { program, events: &events, reading, clocks, before, after, levels, edges };
    watch.follow(form);

    let names: Vec<String> = (1..=events.len()).map(|number| format!("E{number}")).collect();
    let mut chart =
        Chart::new(interface([&names[..], &[INIT.to_owned()]].concat(), &data, program), watch.update(), at);
    (1..).zip(&names).for_each(|(number, name)| chart.on(name, format!("{FRESH} := {number};")));
    chart.on(
        INIT,
        format!("IF NOT HasBegun THEN\nHasBegun := TRUE;\n{}END_IF;", watch.clocks.beginning(program, reading)),
    );
    chart.keep(&watch.clocks, program);
    for (says, outputs) in (1..).zip([&[VIOLATED][..], &[RESTORED], &[RESTORED, VIOLATED]]) {
        chart.act(&format!("Says = {says}"), &format!("Say{says}"), "Says := 0;".to_owned(), outputs);
    }
    let (interface, mut basic) = chart.finish();
    basic.variables = watch.clocks.variables(false);
    basic.variables.extend(["HasBegun", "IsViolated", "IsSent"].map(|name| declaration(name, "BOOL")));
    basic.variables.extend(["Offender", "Says"].map(|name| declaration(name, "INT")));
    let wiring = Wiring {
        triggers: events.iter().copied().zip(0..).collect(),
        inputs: (0..data.len()).collect(),
        init: Some(events.len()),
        alarm: Alarm::Events { raise: 0, clear: Some(1) },
        rearmable: false,
    };
    Attachment {
        name: name.to_owned(),
        role: Role::Monitor,
        ty: Arc::new(BlockType::new(&identifier(name), interface, Body::Basic(basic), at)),
        events: Vec::new(),
        data,
        wiring: Some(wiring),
        resumption: Resumption::default(),
    }
}
