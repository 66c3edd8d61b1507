//! Writes the rules that keep goals: one for each command, under a comment that says it in words.
//!
//! No search is needed. Each goal's condition is split into cases, and each case is put to the commands in it.

mod budget;
mod spanning;
mod terms;

use std::fmt::Write;

use indexmap::IndexMap;
use waterbear_enforce::{Form, Formula, Goal, Namer, Trigger};
use waterbear_engine::{Time, goal_word};
use waterbear_model::{Code, Diagnostic, Port};
use waterbear_st::Value;

use self::budget::{Budget, budget};
pub(crate) use self::spanning::spans_devices;
pub(crate) use self::terms::one_line;
use self::terms::{Literal, Term, terms};
use crate::candidates::Situation;
use crate::groups::{contract_name, line_limit};
use crate::supervisor::Recovery;

/// With more commands than this, a contract serves them by priority, which takes far fewer states to check.
const MAX_QUEUED: usize = 5;

/// A contract of rules.
pub(crate) struct Rules {
    pub(crate) text: String,
    /// The rules keep the goals whatever any block sends.
    pub(crate) robust: bool,
}

/// What a rule has before its `while`, and after its condition. Rules that have the same are joined.
#[derive(PartialEq, Eq, Hash)]
struct Frame {
    comment: String,
    head: String,
    tail: String,
}

struct Writer<'a> {
    situation: &'a Situation<'a>,
    goal: &'a Goal,
    recovery: Recovery,
    /// Each rule's alternatives for its `while`.
    rules: IndexMap<Frame, Vec<String>>,
    commands: Vec<Port>,
    robust: bool,
    /// Names the contract's shares.
    shares: &'a mut Namer,
}

/// Whether only rules can keep a goal.
pub(crate) fn needs_rules(goal: &Goal) -> bool {
    goal.form.is_some() || goal.release.is_some()
}

/// Whether rules keep these `never` goals just as the most permissive automaton would. Each case must have a command to
/// withdraw or to hold, and no withdrawal may bring another case nearer.
pub(crate) fn can_say(situation: &Situation, goals: &[&Goal]) -> bool {
    let cases = |goal: &&Goal| {
        let never = goal.never.as_ref()?;
        let all_on = |budget: Budget| {
            vec![budget.weights.iter().map(|(port, _)| terms::switched_on(situation, never, *port)).collect()]
        };
        budget(situation, never).map(all_on).or_else(|| terms(situation, never, true, &goal.at).ok())
    };
    let Some(cases) = goals.iter().map(cases).collect::<Option<Vec<_>>>().map(|cases| cases.concat()) else {
        return false;
    };
    let commands = || cases.iter().flatten().filter(|literal| !literal.levers.is_empty());
    let opposes = |one: &Literal, other: &Literal| {
        one.is_true_at_rest != other.is_true_at_rest && one.ports.iter().any(|port| other.ports.contains(port))
    };
    let is_reading = |literal: &Literal| {
        literal.ports.iter().all(|port| {
            situation.levers(*port).is_empty() || situation.plant.program.boundary().measurements.contains(port)
        })
    };
    cases.iter().all(|term| term.iter().any(Literal::can_be_withdrawn))
        && cases
            .iter()
            .flatten()
            .all(|literal| if literal.levers.is_empty() { is_reading(literal) } else { literal.is_sure })
        && !commands().any(|one| commands().any(|other| opposes(one, other)))
        && !cases.is_empty()
}

/// The contract for some goals. `None` if nothing that they read is controllable.
pub(crate) fn write(situation: &Situation, goals: &[&Goal], recovery: Recovery) -> Result<Option<Rules>, Diagnostic> {
    let (mut rules, mut commands, mut robust) = (Vec::new(), Vec::new(), true);
    let mut shares = Namer::default();
    for goal in goals {
        let shares = &mut shares;
        let mut writer =
            Writer { situation, goal, recovery, rules: IndexMap::new(), commands: Vec::new(), robust: true, shares };
        if spans_devices(situation.plant, goal) {
            writer.keep_across()?
        } else {
            writer.keep()?
        }
        robust &= writer.robust && !writer.rules.is_empty();
        commands.extend(writer.commands);
        rules.extend(
            writer.rules.into_iter().map(|(frame, conditions)| (vec![goal_word(&goal.name)], frame, conditions)),
        );
    }
    commands.sort();
    commands.dedup();
    let order = if commands.len() > MAX_QUEUED {
        "# Of the commands that are free to go, the first here goes first.\npriority\n"
    } else {
        ""
    };
    let mut body = lines(&rules);
    if body.lines().count() + 3 > line_limit(commands.len()) && goals.iter().all(|goal| goal.never.is_some()) {
        body = lines(&merged(rules));
    }
    Ok((!body.is_empty()).then(|| Rules { text: format!("contract {}\n{order}{body}", contract_name(goals)), robust }))
}

/// A rule, with the goals that it is there for and the alternatives for its `while`.
type Line = (Vec<String>, Frame, Vec<String>);

/// One rule for each command, in the place of one for each goal.
fn merged(rules: Vec<Line>) -> Vec<Line> {
    let mut merged = IndexMap::<Frame, [Vec<String>; 2]>::new();
    for (goals, frame, conditions) in rules {
        let [all_goals, all_conditions] = merged.entry(frame).or_default();
        all_goals.extend(goals);
        all_conditions.extend(conditions);
    }
    merged.into_iter().map(|(frame, [goals, conditions])| (goals, frame, conditions)).collect()
}

fn lines(rules: &[Line]) -> String {
    let mut text = String::new();
    for section in rules.chunk_by(|one, other| one.0 == other.0) {
        let _ = writeln!(text, "goal {}", section[0].0.join(", "));
        for (_, Frame { comment, head, tail }, conditions) in section {
            let condition =
                if conditions.is_empty() { String::new() } else { format!(" while {}", conditions.join(" OR ")) };
            let comment = if comment.is_empty() { String::new() } else { format!("# {comment}\n") };
            let _ = writeln!(text, "{comment}{head}{condition}{tail}");
        }
    }
    text
}

/// The error for goals that [`write`] has no rule for.
pub(crate) fn out_of_reach(goal: &Goal) -> Diagnostic {
    Diagnostic::new(
        Code::NoEnforcer,
        &goal.at,
        format!("no rule can keep {}: it reads no command that is controllable", goal.name),
    )
    .help("list the event that sends its command as `controllable` under [adaptation], and in `commands` a set-point that is taken for a measurement")
}

/// A condition as one operand of `AND`.
fn operand(text: String) -> String {
    if text.contains(char::is_whitespace) { format!("({text})") } else { text }
}

fn all(parts: impl IntoIterator<Item = String>) -> Option<String> {
    Some(Vec::from_iter(parts).join(" AND ")).filter(|text| !text.is_empty())
}

impl Writer<'_> {
    fn name(&self, port: Port) -> String {
        self.situation.plant.flat().short_name(port)
    }

    fn bare_name(&self, port: Port) -> String {
        self.situation.plant.flat().data(port).name.rsplit('.').next().unwrap_or_default().to_owned()
    }

    fn text(&self, formula: &Formula) -> String {
        one_line(formula, |port| self.name(port))
    }

    fn trigger(&self, trigger: &Trigger) -> String {
        match trigger {
            Trigger::Event(event, None) => self.name(*event),
            Trigger::Event(event, Some(guard)) => {
                let is_carried = |port| self.situation.plant.flat().with(*event).any(|carried| carried == port);
                let name = |port| if is_carried(port) { self.bare_name(port) } else { self.name(port) };
                format!("{}[{}]", self.name(*event), one_line(guard, name))
            }
            Trigger::Condition(condition) => self.text(condition),
        }
    }

    fn terms(&self, formula: &Formula, truth: bool) -> Result<Vec<Term>, Diagnostic> {
        terms(self.situation, formula, truth, &self.goal.at)
    }

    /// The literals of a term but the one at `position`.
    fn others(&self, term: &Term, position: usize) -> Vec<String> {
        let others = term.iter().enumerate().filter(|(other, _)| *other != position);
        others.map(|(_, literal)| literal.render(|port| self.name(port))).collect()
    }

    fn values(&self, values: &[(Port, Value)]) -> String {
        format!(
            "({})",
            Vec::from_iter(values.iter().map(|(port, value)| format!("{} := {value}", self.bare_name(*port))))
                .join(", ")
        )
    }

    fn guard(&self, literal: &Literal) -> String {
        let guard = literal.render(|port| self.bare_name(port));
        guard.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')).unwrap_or(&guard).to_owned()
    }

    /// Adds a rule for each event that can make a literal true. `middle` follows the guard.
    fn restrain(&mut self, verb: &str, literal: &Literal, middle: &str, condition: Option<String>, what: &str) {
        let guard = self.guard(literal);
        let release =
            self.goal.release.as_ref().filter(|_| !literal.is_true_at_rest).map(|release| self.trigger(release));
        let and_then = release.as_ref().map(|release| format!(" It then waits for {release}.")).unwrap_or_default();
        for event in &literal.levers {
            let frame = Frame {
                comment: format!("{} {what}.{and_then}", literal.render(|port| self.name(port))),
                head: format!("{verb} {}[{guard}]{middle}", self.name(*event)),
                tail: release.as_ref().map(|release| format!(" until {release}")).unwrap_or_default(),
            };
            let conditions = self.rules.entry(frame).or_default();
            conditions.extend(condition.clone().filter(|condition| !conditions.contains(condition)));
        }
        self.commands.extend(literal.ports.first());
        self.robust &= literal.is_sure;
    }

    /// Keeps a case from ever being true. The command that is named last gives way to the others.
    fn forbid(&mut self, term: &Term, also: Option<&String>) {
        let is_open = term.iter().any(|literal| literal.levers.is_empty());
        let victim = term.iter().rposition(Literal::can_be_withdrawn);
        self.robust &= victim.is_some() || !is_open;
        for (position, literal) in term.iter().enumerate() {
            let condition =
                all(self.others(term, position).into_iter().chain(also.cloned())).or(Some("TRUE".to_owned()));
            if Some(position) == victim && (is_open || self.recovery == Recovery::Withdraw) {
                self.restrain(
                    "withdraw",
                    literal,
                    "",
                    condition,
                    "is taken back, and waits, while the goal forbids it",
                );
            } else if !literal.levers.is_empty() {
                self.restrain("hold", literal, "", condition, "waits while the goal forbids it");
            }
        }
    }

    /// Keeps a formula from taking the value `truth` while a condition holds.
    fn delay(&mut self, formula: &Formula, truth: bool, condition: &str, what: &str) -> Result<(), Diagnostic> {
        let cases = self.terms(formula, truth)?;
        let is_simple = matches!(&cases[..], [term] if term.len() == 1);
        let not_yet =
            (!is_simple).then(|| format!("{}{}", if truth { "NOT " } else { "" }, operand(self.text(formula))));
        for term in &cases {
            for (position, literal) in term.iter().enumerate() {
                let condition = if is_simple { condition.to_owned() } else { operand(condition.to_owned()) };
                let condition = all(self.others(term, position).into_iter().chain(not_yet.clone()).chain([condition]));
                self.restrain("hold", literal, "", condition, what);
            }
        }
        Ok(())
    }

    /// Ends each of these cases when `deadline` is true. `keeps` gives the condition under which its command stays held.
    fn end(
        &mut self,
        cases: &[Term],
        deadline: &str,
        what: &str,
        keeps: impl Fn(&Literal, Option<String>) -> Option<String>,
    ) {
        for term in cases {
            let forced = |(position, literal): (usize, &Literal)| {
                let values = literal.opposite().witness(self.situation).filter(|_| !literal.levers.is_empty())?;
                Some((position, format!(" with {}", self.values(&values))))
            };
            let withdrawn = term.iter().rposition(Literal::can_be_withdrawn).map(|position| (position, String::new()));
            let Some((position, values)) = withdrawn.or_else(|| term.iter().enumerate().rev().find_map(forced)) else {
                self.robust = false;
                continue;
            };
            let others = self.others(term, position);
            let deadline =
                all([deadline.to_owned()].into_iter().chain(others.clone().into_iter().filter(|_| cases.len() > 1)));
            let middle = format!("{values} when {}", deadline.unwrap_or_default());
            self.restrain("withdraw", &term[position], &middle, keeps(&term[position], all(others)), what);
        }
    }

    fn respond(&mut self, when: &Trigger, then: &Trigger, within: Time) -> Result<(), Diagnostic> {
        let (cause, effect) = (self.trigger(when), self.trigger(then));
        let deadline = format!("waited({cause}, {effect}) >= T#{within}");
        let what = format!("if {effect} has not followed {cause} within {within}");
        match then {
            Trigger::Condition(condition) => {
                let keeps = |victim: &Literal, others| match when {
                    Trigger::Condition(lasting) if lasting.ports().iter().all(|port| !victim.ports.contains(port)) => {
                        Some(cause.clone())
                    }
                    _ => others,
                };
                self.end(&self.terms(condition, false)?, &deadline, &format!("is taken back {what}"), keeps);
            }
            Trigger::Event(event, guard) if self.situation.may_touch(*event) => {
                // Only a withdrawal can keep the command off until the release.
                if let Some(guard) = guard.as_ref().filter(|_| self.goal.release.is_some()) {
                    let mut cases = self.terms(guard, false)?;
                    cases.retain(|term| term.iter().any(Literal::can_be_withdrawn));
                    self.end(&cases, &deadline, &format!("is taken back {what}"), |_, _| None);
                }
                let witness = |term: &Term| {
                    let values = term
                        .iter()
                        .map(|literal| literal.witness(self.situation).filter(|_| literal.levers.contains(event)));
                    Some(self.values(&values.collect::<Option<Vec<_>>>()?.concat()))
                };
                let values = match guard {
                    Some(guard) => self.terms(guard, true)?.iter().find_map(witness),
                    None => Some(String::new()),
                };
                let frame = |values| Frame {
                    comment: format!("{} is sent {what}.", self.name(*event)),
                    head: format!("send {}{values} when {deadline}", self.name(*event)),
                    tail: String::new(),
                };
                self.rules.extend(values.map(frame).map(|frame| (frame, Vec::new())));
            }
            Trigger::Event(..) => {}
        }
        Ok(())
    }

    fn exclude(&mut self, members: &[Formula], limit: usize, gap: Time) -> Result<(), Diagnostic> {
        let is_full = |places: Vec<String>| match limit {
            1 => places.join(" OR "),
            _ => format!(
                "{} >= {limit}",
                Vec::from_iter(places.iter().map(|place| format!("BOOL_TO_INT({place})"))).join(" + ")
            ),
        };
        let cases = members.iter().map(|member| self.terms(member, true)).collect::<Result<Vec<_>, _>>()?;
        let is_open = cases.iter().flatten().flatten().any(|literal| literal.levers.is_empty());
        for (position, member) in members.iter().enumerate() {
            let others = || {
                members.iter().enumerate().filter(|(other, _)| *other != position).map(|(_, other)| self.text(other))
            };
            let (now, lately) = (
                is_full(others().map(operand).collect()),
                is_full(others().map(|other| format!("since({other}) < T#{gap}")).collect()),
            );
            let gives_way = is_open || position >= limit && self.recovery == Recovery::Withdraw;
            if gap != Time(0) {
                self.delay(member, true, &lately, &format!("waits until a place has been free for {gap}"))?;
            } else if !gives_way {
                self.delay(member, true, &now, "waits until a place is free")?;
            }
            for term in cases[position].iter().filter(|_| gives_way) {
                let recovery = std::mem::replace(&mut self.recovery, Recovery::Withdraw);
                self.forbid(term, Some(&if term.len() > 1 { operand(now.clone()) } else { now.clone() }));
                self.recovery = recovery;
            }
        }
        Ok(())
    }

    fn switch(
        &mut self,
        signal: &Formula,
        needs: Option<&Formula>,
        [min_off, min_on]: [Time; 2],
        starts: Option<(u32, Time)>,
    ) -> Result<(), Diagnostic> {
        let text = self.text(signal);
        if let Some(needs) = needs.map(|needs| self.text(needs)) {
            self.delay(signal, true, &format!("NOT {}", operand(needs.clone())), &format!("waits for {needs}"))?;
        }
        if min_off != Time(0) {
            self.delay(
                signal,
                true,
                &format!("since({text}) < T#{min_off}"),
                &format!("waits for a rest of {min_off}"),
            )?;
        }
        if let Some((most, per)) = starts {
            let what = format!("waits until there have been fewer than {most} starts within {per}");
            self.delay(signal, true, &format!("starts({text}, T#{per}) >= {most}"), &what)?;
        }
        if min_on != Time(0) {
            let condition = format!(
                "since(NOT {}) < T#{min_on}",
                if signal.as_port().is_some() { text } else { format!("({text})") }
            );
            self.delay(signal, false, &condition, &format!("waits for a run of {min_on}"))?;
        }
        Ok(())
    }

    fn limit(&mut self, signal: Port, range: Option<&[Value; 2]>, change: Option<(f64, Time)>) {
        let (plant, name) = (self.situation.plant, self.name(signal));
        let levers = self.situation.levers(signal);
        self.robust &= levers.len() == plant.flat().carriers(signal).count();
        for event in levers.into_iter().filter(|_| !plant.program.boundary().measurements.contains(&signal)) {
            let number = format!("{}({})", self.name(event), self.bare_name(signal));
            let clamp = range.map(|[least, greatest]| {
                (
                    format!("{name} gets the nearest value from {least} to {greatest}."),
                    format!("clamp {number} to {least} .. {greatest}"),
                )
            });
            let ramp = change.map(|(step, per)| {
                (
                    format!("{name} follows its source by at most {step} in {per}."),
                    format!("ramp {number} by {step:?} per T#{per}"),
                )
            });
            let frames =
                clamp.into_iter().chain(ramp).map(|(comment, head)| Frame { comment, head, tail: String::new() });
            self.rules.extend(frames.map(|frame| (frame, Vec::new())));
        }
    }

    fn keep(&mut self) -> Result<(), Diagnostic> {
        let goal = self.goal;
        match (&goal.form, &goal.never) {
            (Some(Form::Lasting(condition, time)), _) => {
                let text = self.text(condition);
                let what = format!("is taken back when {text} has lasted {time}");
                // A reset allows a new attempt, whether or not the rest of the condition has ended.
                let keeps = |_: &Literal, others: Option<String>| others.filter(|_| goal.release.is_none());
                self.end(&self.terms(condition, true)?, &format!("lasted({text}) >= T#{time}"), &what, keeps);
            }
            (Some(Form::Response { when, then, within }), _) => self.respond(when, then, *within)?,
            (Some(Form::Exclusive { members, limit, gap }), _) => self.exclude(members, *limit, *gap)?,
            (Some(Form::Switch { signal, needs, min_off, min_on, starts }), _) => {
                self.switch(signal, needs.as_ref(), [*min_off, *min_on], *starts)?;
            }
            (Some(Form::Number { signal, range, change }), _) => self.limit(*signal, range.as_ref(), *change),
            (None, Some(never)) if let Some(budget) = budget(self.situation, never) => {
                for (port, condition) in budget.overloads() {
                    let literal = terms::switched_on(self.situation, never, port);
                    self.restrain("hold", &literal, "", Some(condition), "waits while the sum has no room for it");
                }
            }
            (None, Some(never)) => self.terms(never, true)?.iter().for_each(|term| self.forbid(term, None)),
            (None, None) => {}
        }
        Ok(())
    }
}
