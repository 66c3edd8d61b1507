//! Binds the names in a contract's rules to a program's ports.

use std::ops::Range;

use waterbear_engine::Time;
use waterbear_model::{Code, Diagnostic, Diagnostics, Location, Port, VariableDeclaration};
use waterbear_st::ast::{Expr, ExprKind, Operator};
use waterbear_st::{Elementary, Type, Value, Variable, constant, parse_expression};

use super::coordination::{Sequence, Watchdog};
use super::sharing::Sharing;
use super::syntax::Guarded;
use super::{Assignment, Effect, Reach, Restraint, Rule, RuleLine, Ruleset, Values, paced};
use crate::automaton::Binder;
use crate::formula::{check_type, stand_in};
use crate::goal::{MAX_STARTS, bounds, guarded, heard, number_type, observed};
use crate::naming::{initial, literal};
use crate::timing::{Expression, Occasion, Source, declaration};

/// The functions that measure time, each with how it is used.
const MEASURES: [(&str, &str); 5] = [
    ("heard", "heard(CONDITION) < TIME"),
    ("since", "since(CONDITION) < TIME"),
    ("lasted", "lasted(CONDITION) >= TIME"),
    ("waited", "waited(TRIGGER, TRIGGER) >= TIME"),
    ("starts", "starts(CONDITION, TIME) >= NUMBER"),
];

pub(super) type Bound<T> = Result<T, Diagnostic>;

/// The data that a bare name can mean, and which of its values.
#[derive(Clone, Copy)]
pub(super) struct Bare<'a>(&'a [Port], Source);

pub(super) const NONE: Bare = Bare(&[], Source::Present);

pub(super) struct RuleBinder<'a, 'b> {
    pub(super) binder: &'a mut Binder<'b>,
    pub(super) ruleset: Ruleset,
    /// The contract's variables, by the names that they have in the block.
    variables: Vec<Variable>,
    pub(super) goals: Vec<String>,
    pub(super) at: Location,
    /// The event of the rule that is being bound, and what else that has read so far.
    pub(super) event: Option<Port>,
    pub(super) reads: Vec<Port>,
    pub(super) sharing: Sharing,
    pub(super) watchdogs: Vec<Watchdog>,
    pub(super) sequences: Vec<Sequence>,
}

/// Binds the rules, and gives `binder` the events that they govern or watch.
pub(crate) fn bind(
    lines: &[(RuleLine, Location)],
    reach: Reach,
    binder: &mut Binder,
    diagnostics: &mut Diagnostics,
) -> Ruleset {
    let (variables, goals, at, event, reads, sharing, watchdogs, sequences) = Default::default();
    let ruleset = Ruleset { reach, ..Ruleset::default() };
    let mut this = RuleBinder { binder, ruleset, variables, goals, at, event, reads, sharing, watchdogs, sequences };
    let is_declaration =
        |line: &RuleLine| matches!(line, RuleLine::Pace(_) | RuleLine::Variable { .. } | RuleLine::Share { .. });
    let (declarations, others): (Vec<_>, Vec<_>) = lines.iter().partition(|(line, _)| is_declaration(line));
    let mut reads = Vec::new();
    for (line, at) in declarations.into_iter().chain(others) {
        this.at = at.clone();
        if !this.is_elsewhere(line) {
            diagnostics.take(this.line(line));
        }
        let read = std::mem::take(&mut this.reads);
        reads.extend(this.event.take().map(|event| (at.clone(), event, read)));
    }
    this.conclude(lines, &reads, diagnostics);
    let strays = lines.iter().filter(|(line, _)| this.ruleset.pace.is_some() && !paced::admits(line));
    diagnostics.extend(strays.map(|(_, at)| {
        Diagnostic::new(Code::Contract, at, "a paced contract has no rules but `hold … while …`")
            .help("put this rule into another contract")
    }));
    this.ruleset
}

fn variable_name(name: &str) -> String {
    format!("Var_{name}")
}

/// The calls of [`MEASURES`] that are inside no other, each with the comparison that it is the left side of.
fn measures<'a>(node: &'a Expr, found: &mut Vec<(&'a Expr, Option<&'a Expr>)>) {
    let is_measure = |node: &Expr| matches!(&node.kind, ExprKind::Call(name, _) if MEASURES.iter().any(|known| known.0.eq_ignore_ascii_case(&name.text)));
    match &node.kind {
        ExprKind::Binary(_, left, _) if is_measure(left) => found.push((left, Some(node))),
        _ if is_measure(node) => found.push((node, None)),
        _ => node.children().into_iter().for_each(|child| measures(child, found)),
    }
}

impl RuleBinder<'_, '_> {
    pub(super) fn problem(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Code::Contract, &self.at, message)
    }

    fn variable(&self, name: &str) -> Option<&Variable> {
        self.variables.iter().find(|variable| variable.name.eq_ignore_ascii_case(&variable_name(name)))
    }

    pub(super) fn constant(&self, text: &str, ty: &Type) -> Bound<Value> {
        Ok(constant(&self.at.source(text), Some(ty), &self.binder.library.scope(&self.at.file))?)
    }

    fn real(&self, text: &str) -> Bound<f64> {
        Ok(f64::from_bits(self.constant(text, &Type::Elementary(Elementary::Lreal))?.words[0]))
    }

    pub(super) fn time(&self, text: &str) -> Bound<Time> {
        Time::parse(text.trim()).ok_or_else(|| {
            self.problem(format!("`{}` is no time of 0 or more", text.trim())).help("write one such as T#500ms")
        })
    }

    /// A port of the plant, whose events the enforcer then watches.
    fn port(&mut self, name: &str, Bare(data, source): Bare) -> Bound<(Source, Port)> {
        let flat = self.binder.program.flat();
        if !name.contains('.') && !data.is_empty() {
            return Ok((source, self.binder.among(data, name, "the event", &self.at)?));
        }
        let port = observed(flat, name, &self.at).map_err(|problem| Diagnostic { code: Code::Contract, ..problem })?;
        flat.carriers(port).for_each(|event| self.binder.watch(event));
        self.reads.push(port);
        Ok((Source::Present, port))
    }

    /// The parts of a paced contract's text that read the plant, each with what stands for it in the block.
    fn probed(&mut self, text: &str, syntax: &Expr, Bare(data, _): Bare) -> Bound<Vec<(Range<usize>, String)>> {
        let is_data = |name: &str| self.binder.among(data, name, "", &self.at).is_ok();
        let readings = paced::readings(text, syntax, (self.binder.program, &is_data), &self.at)?;
        let mut parts = Vec::new();
        for paced::Reading { range, name, probe, comparison } in readings {
            let probes = &mut self.ruleset.probes;
            let known = probes.iter().position(|(other, _)| other.eq_ignore_ascii_case(&name));
            let variable = format!("Read{}", known.unwrap_or(probes.len()));
            if known.is_none() {
                probes.push((name, declaration(&variable, &probe.ty.to_string())));
                self.variables.push(Variable { name: variable.clone(), ty: probe.ty, offset: 0, generic: false });
            }
            parts.push((range, format!("({variable}{comparison})")));
        }
        Ok(parts)
    }

    /// Binds Structured Text, and checks that its value fits the type `expected`.
    fn expression(&mut self, text: &str, expected: &Type, bare: Bare) -> Bound<Expression> {
        let (program, syntax, mut calls) = (self.binder.program, parse_expression(&self.at.source(text))?, Vec::new());
        measures(&syntax, &mut calls);
        // Each replacement has a stand-in for the check of types, which knows no clocks.
        let (mut parts, mut unresolved) = (Vec::<(Range<usize>, Expression, Expression)>::new(), None);
        if self.ruleset.pace.is_some() {
            if !calls.is_empty() {
                return Err(self
                    .problem("a paced contract measures no time")
                    .help("put this rule into another contract"));
            }
            for (range, probed) in self.probed(text, &syntax, bare)? {
                parts.push((range, Expression::text(&probed), Expression::text(probed)));
            }
        }
        for (call, comparison) in calls {
            let measured = self.measure(text, call, comparison)?;
            parts.push((comparison.unwrap_or(call).span.range(), measured.within("(", ")"), Expression::text("TRUE")));
        }
        for path in syntax.references() {
            if parts.iter().any(|part| part.0.contains(&path[0].span.range().start)) {
                continue;
            }
            let range = |length: usize| path[0].span.to(path[length - 1].span).range();
            let name = |length: usize| Vec::from_iter(path[..length].iter().map(|name| &*name.text)).join(".");
            let variable = self.variable(&name(path.len())).map(|variable| Expression::text(&variable.name));
            let mut found = variable.map(|variable| (range(path.len()), variable));
            for length in (1..=path.len()).rev() {
                match found.is_none().then(|| self.port(&name(length), bare)) {
                    Some(Ok((source, port)))
                        if length == path.len() || matches!(program.type_of(port), Type::Struct(_)) =>
                    {
                        self.ruleset.named.insert(port);
                        found = Some((range(length), Expression::port(source, port)));
                    }
                    Some(Err(problem)) if length == path.len() => unresolved = unresolved.or(Some(problem)),
                    _ => {}
                }
            }
            parts.extend(found.map(|(range, bound)| (range, bound.clone(), bound)));
        }
        parts.sort_by_key(|part| part.0.start);
        let (mut bound, mut plain, mut end) = (Expression::default(), Expression::default(), 0);
        for (range, part, substitute) in
            parts.into_iter().chain([(text.len()..text.len(), Default::default(), Default::default())])
        {
            bound.push(part.within(&text[end..range.start], ""));
            plain.push(substitute.within(&text[end..range.start], ""));
            end = range.end;
        }
        match self.check(&plain, expected) {
            Err(problem) if problem.code == Code::UnknownName => Err(unresolved.unwrap_or(problem)),
            checked => checked.map(|()| bound),
        }
    }

    fn check(&self, expression: &Expression, expected: &Type) -> Bound<()> {
        let ports = std::collections::BTreeSet::from_iter(expression.ports().map(|(_, port)| port));
        let text = self.at.source(expression.render(&|_, port| stand_in(port)));
        check_type(text, (ports, &self.variables), expected, self.binder.program, self.binder.library)
    }

    pub(super) fn condition(&mut self, text: &str, bare: Bare) -> Bound<Expression> {
        self.expression(text, &Type::BOOL, bare)
    }

    /// A comparison of one of [`MEASURES`] with a constant.
    fn measure(&mut self, text: &str, call: &Expr, comparison: Option<&Expr>) -> Bound<Expression> {
        let ExprKind::Call(name, arguments) = &call.kind else { return Err(self.problem("expected a call")) };
        let name = name.text.to_lowercase();
        let usage = MEASURES.iter().find(|known| known.0 == name).map_or("", |known| known.1);
        let misuse = self
            .problem(format!("`{name}` is compared with a constant, by `<` or `>=`"))
            .help(format!("write `{usage}`"));
        let Some(ExprKind::Binary(operator @ (Operator::Less | Operator::GreaterOrEqual), _, limit)) =
            comparison.map(|comparison| &comparison.kind)
        else {
            return Err(misuse);
        };
        let (limit, arguments) = (
            &text[limit.span.range()],
            Vec::from_iter(arguments.iter().map(|argument| &text[argument.value.span.range()])),
        );
        let (measured, is_true_below) = match (&*name, &arguments[..]) {
            ("since", [condition]) => {
                let (condition, time) = (self.condition(condition, NONE)?, self.time(limit)?);
                (self.ruleset.clocks.recent(&condition, time), true)
            }
            ("heard", [condition]) => (self.heard(condition.trim(), self.time(limit)?)?, true),
            ("lasted", [condition]) => {
                let (condition, time) = (self.condition(condition, NONE)?, self.time(limit)?);
                (self.ruleset.clocks.lasted(&condition, time), false)
            }
            ("waited", [when, then]) => {
                let (when, then, time) = (self.occasion(when)?, self.occasion(then)?, self.time(limit)?);
                (self.ruleset.clocks.overdue(when, then, time), false)
            }
            ("starts", [condition, per]) => {
                let (condition, per) = (self.condition(condition, NONE)?, self.time(per)?);
                let most = limit.trim().parse::<u32>().ok().filter(|most| (1..=MAX_STARTS).contains(&i64::from(*most)));
                let most = most
                    .ok_or_else(|| self.problem(format!("`starts` counts from 1 to {MAX_STARTS}, and not {limit}")))?;
                (self.ruleset.clocks.started(&condition, most, per), false)
            }
            _ => return Err(Diagnostic { message: format!("`{name}` has the wrong number of arguments"), ..misuse }),
        };
        Ok(if is_true_below == (*operator == Operator::Less) { measured } else { measured.negated() })
    }

    /// `EVENT[GUARD]`, or else a condition that becomes true.
    fn occasion(&mut self, text: &str) -> Bound<Occasion> {
        let (flat, (name, guard)) = (self.binder.program.flat(), guarded(text));
        let Ok(event) = heard(flat, name, &self.at) else { return self.condition(text, NONE).map(Occasion::Rise) };
        self.binder.watch(event);
        self.reads.push(event);
        let data = Vec::from_iter(flat.with(event));
        Ok(Occasion::Event(event, guard.map(|guard| self.condition(guard, Bare(&data, Source::Present))).transpose()?))
    }

    /// An occasion that the update tests.
    fn trigger(&mut self, text: &str) -> Bound<Occasion> {
        self.occasion(text).inspect(|occasion| self.ruleset.clocks.look_out_for(occasion))
    }

    /// The event that a rule is about.
    fn governed(&mut self, name: &str) -> Bound<Port> {
        Ok(*self.event.insert(self.binder.event(name, &self.at)?))
    }

    /// One of an event's values that a rule may change.
    fn command_port(&self, event: Port, name: &str) -> Bound<Port> {
        let (flat, data) = (self.binder.program.flat(), self.binder.automaton.data_of(event));
        let port = self.binder.among(data, name, &flat.short_name(event), &self.at)?;
        if self.binder.program.boundary().measurements.contains(&port) {
            let problem = self.problem(format!("{} is a measurement, which no rule can change", flat.short_name(port)));
            return Err(problem.help("if it is a set-point, list it in `commands` under [adaptation]"));
        }
        Ok(port)
    }

    fn number(&self, event: Port, name: &str) -> Bound<(Port, Elementary)> {
        let port = self.command_port(event, name)?;
        Ok((
            port,
            number_type(self.binder.program.type_of(port))
                .ok_or_else(|| self.problem(format!("{name} is no number")))?,
        ))
    }

    /// Reads `(NAME := value, …)`.
    fn values(&mut self, event: Port, text: Option<&String>) -> Bound<Values> {
        let (program, mut values) = (self.binder.program, Values { ports: Vec::new(), switch_off: text.is_some() });
        let Some(text) = text else { return Ok(values) };
        let ExprKind::Struct(fields) = parse_expression(&self.at.source(text))?.kind else {
            return Err(self.problem(format!("expected (NAME := value, …), found {text}")));
        };
        for (name, value) in fields {
            let (port, value) = (self.command_port(event, &name.text)?, &text[value.span.range()]);
            self.ruleset.named.insert(port);
            values.ports.push((port, self.expression(value, program.type_of(port), NONE)?));
            values.switch_off &=
                self.constant(value, program.type_of(port)).is_ok_and(|value| value == initial(program, port));
        }
        Ok(values)
    }

    /// The values that take back a command with this guard.
    pub(super) fn rest(&self, guard: Option<&Expression>) -> Bound<Values> {
        let program = self.binder.program;
        let ports = guard.iter().flat_map(|guard| guard.ports()).filter(|(source, _)| *source == Source::Offered);
        let commands = ports.map(|(_, port)| port).filter(|port| !program.boundary().measurements.contains(port));
        let ports = Vec::from_iter(commands.map(|port| (port, Expression::text(literal(&initial(program, port))))));
        if ports.is_empty() {
            return Err(self.problem("the guard reads no command of the event, so there is nothing to withdraw"));
        }
        Ok(Values { ports, switch_off: true })
    }

    pub(super) fn restraint(
        &mut self,
        (name, guard): &Guarded,
        clauses: [Option<&String>; 3],
    ) -> Bound<(Port, Restraint)> {
        let ([deadline, condition, release], event) = (clauses, self.governed(name)?);
        let data = self.binder.automaton.data_of(event).to_vec();
        let measured = data.iter().find(|port| self.binder.program.boundary().measurements.contains(port));
        if let Some(port) = measured.filter(|_| self.ruleset.pace.is_some()) {
            let port = self.binder.program.flat().short_name(*port);
            return Err(
                self.problem(format!("a paced contract cannot hold {name}, which brings the measurement {port}"))
            );
        }
        let mut bind =
            |text: Option<&String>| text.map(|text| self.condition(text, Bare(&data, Source::Offered))).transpose();
        let (guard, deadline, condition) = (bind(guard.as_ref())?, bind(deadline)?, bind(condition)?);
        let release = release.map(|text| self.trigger(text)).transpose()?;
        Ok((event, Restraint { guard, condition, release, deadline, ..Restraint::default() }))
    }

    fn declare(&mut self, name: &str, ty: &str, initial: Option<&String>) -> Bound<()> {
        let known = Elementary::parse(ty).filter(|ty| ty.is_whole() || ty.is_real() || *ty == Elementary::Bool);
        let known = Type::Elementary(
            known.ok_or_else(|| self.problem(format!("a variable is a BOOL or a number, and no {ty}")))?,
        );
        if self.variable(name).is_some() || crate::identifier(name) != name {
            return Err(self.problem(format!("{name} is taken, or is no name for a variable")));
        }
        let initial = initial.map(|text| self.constant(text, &known)).transpose()?.as_ref().map(literal);
        let (name, ty, at) = (variable_name(name), known.to_string(), self.at.clone());
        self.variables.push(Variable { name: name.clone(), ty: known, offset: 0, generic: false });
        self.ruleset.variables.push(VariableDeclaration { name, ty, initial, at, retained: true });
        Ok(())
    }

    fn assign(&mut self, name: &str, value: &str, trigger: &str) -> Bound<()> {
        let unknown =
            || self.problem(format!("the contract has no variable {name}")).help(format!("add `var {name} : INT`"));
        let (variable, occasion) = (self.variable(name).ok_or_else(unknown)?.clone(), self.trigger(trigger)?);
        let data = Vec::from_iter(occasion.event().iter().flat_map(|event| self.binder.program.flat().with(*event)));
        let value = self.expression(value, &variable.ty, Bare(&data, Source::Present))?;
        self.ruleset.assignments.push(Assignment { variable: variable.name, value, occasion });
        Ok(())
    }

    fn line(&mut self, line: &RuleLine) -> Bound<()> {
        let (event, effect) = match line {
            RuleLine::Goal(names) => {
                self.goals.clone_from(names);
                return Ok(());
            }
            RuleLine::Pace(pace) => {
                self.ruleset.pace = Some(*pace);
                return Ok(());
            }
            RuleLine::Priority => {
                self.ruleset.by_priority = true;
                return Ok(());
            }
            RuleLine::Variable { name, ty, initial } => return self.declare(name, ty, initial.as_ref()),
            RuleLine::Set { name, value, trigger } => return self.assign(name, value, trigger),
            RuleLine::Share { name, size, rest } => return self.share(name, size, rest.as_ref()),
            RuleLine::Take { amount, share, command, is_momentary } => {
                return self.take(amount, share, command, *is_momentary);
            }
            RuleLine::Step { sequence, event, is_held } => return self.step(sequence, event, *is_held),
            RuleLine::Hold { command, condition, release } => {
                let (event, restraint) = self.restraint(command, [None, Some(condition), release.as_ref()])?;
                (event, Effect::Restrain(restraint))
            }
            RuleLine::Withdraw { command, values, deadline, condition, release } => {
                let (event, restraint) = self.restraint(command, [deadline, condition, release].map(Option::as_ref))?;
                let rest = self.rest(restraint.guard.as_ref())?;
                let values = if values.is_some() { self.values(event, values.as_ref())? } else { rest };
                (event, Effect::Restrain(Restraint { withdrawal: Some(values), ..restraint }))
            }
            RuleLine::Clamp { event, name, range: [least, greatest] } => {
                let event = self.governed(event)?;
                let (port, ty) = self.number(event, name)?;
                let empty =
                    || self.problem(format!("the range is empty: no {} lies from {least} to {greatest}", ty.name()));
                (event, Effect::Clamp(port, bounds(ty, [self.real(least)?, self.real(greatest)?]).ok_or_else(empty)?))
            }
            RuleLine::Ramp { event, name, step, per } => {
                let event = self.governed(event)?;
                let ((port, ty), time) = (self.number(event, name)?, self.time(per)?);
                let most = if ty.is_whole() { self.real(step)?.floor() } else { self.real(step)? };
                if !(most > 0.0 && most.is_finite()) || time == Time(0) {
                    return Err(self.problem(format!("a number of type {} cannot ramp by {step} per {per}", ty.name())));
                }
                self.binder.program.flat().carriers(port).for_each(|carrier| self.binder.watch(carrier));
                (event, Effect::Ramp(port, most, self.ruleset.clocks.window(port, time)))
            }
            RuleLine::Send { event, values, trigger } => {
                let event = self.governed(event)?;
                (event, Effect::Send(self.values(event, values.as_ref())?, self.trigger(trigger)?))
            }
        };
        self.ruleset.rules.push(Rule { goals: self.goals.clone(), event, effect });
        Ok(())
    }
}
