//! Writes the rules for a goal that reads several devices, or says why there can be none.
//!
//! No device can know another's present values. So commands that must not meet take tokens, and a command that depends on
//! something which cannot wait needs word of that again and again.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_enforce::{Form, Formula, Goal, Trigger};
use waterbear_engine::{Time, goal_word};
use waterbear_model::{Code, Diagnostic, Port};
use waterbear_plant::Plant;

use super::budget::budget;
use super::terms::{Literal, Term, switched_on};
use super::{Frame, Writer, all, operand};

const TOGETHER: &str = "map its blocks to one device";

/// Whether a goal reads more than one device.
pub(crate) fn spans_devices(plant: &Plant, goal: &Goal) -> bool {
    goal.devices(plant.flat()).len() > 1
}

/// A command with the tokens that it takes. One that is momentary needs them only to start.
struct Taker<'a> {
    command: &'a Literal,
    amount: i128,
    is_momentary: bool,
}

impl<'a> Taker<'a> {
    fn of_one(command: &'a Literal) -> Taker<'a> {
        Taker { command, amount: 1, is_momentary: false }
    }
}

impl Writer<'_> {
    fn devices(&self, ports: impl IntoIterator<Item = Port>) -> Vec<String> {
        let flat = self.situation.plant.flat();
        BTreeSet::from_iter(ports.into_iter().map(|port| flat.device_of(port.block).to_owned())).into_iter().collect()
    }

    fn is_local(&self, term: &[Literal]) -> bool {
        self.devices(term.iter().flat_map(|literal| literal.ports.clone())).len() <= 1
    }

    fn said(&self, literal: &Literal) -> String {
        literal.render(|port| self.name(port))
    }

    fn impossible(&self, cause: &str, help: &str) -> Diagnostic {
        let devices = self.goal.devices(self.situation.plant.flat()).join(" and ");
        Diagnostic::new(
            Code::NoEnforcer,
            &self.goal.at,
            format!("no fix can keep {} across {devices}: {cause}", self.goal.name),
        )
        .help(help)
    }

    /// The error for a part of the condition that changes whether or not the other devices have heard of it.
    fn unstoppable(&self, literal: &Literal) -> Diagnostic {
        let (name, flat) = (self.said(literal), self.situation.plant.flat());
        let [device] = &self.devices(literal.ports.clone())[..] else {
            return self.impossible(&format!("no device knows {name}, which compares values of several"), TOGETHER);
        };
        let mut events = literal.ports.iter().flat_map(|port| flat.carriers(*port));
        let is_measured =
            literal.ports.iter().any(|port| self.situation.plant.program.boundary().measurements.contains(port));
        let free = events.find(|event| !is_measured && !self.situation.may_touch(*event));
        let listing = free
            .map(|event| format!("list {} as `controllable` if it may wait; ", self.name(event)))
            .unwrap_or_default();
        let time = match self.goal.never {
            Some(_) => "add a `for`, such as for = \"500ms\", in which word can get there",
            None => "state it as a `never` with a `for`, in which word can get there",
        };
        let cause =
            format!("{name} can become true on {device} at any moment, and no other device can know that at once");
        self.impossible(&cause, &format!("{listing}{time}; or {TOGETHER}"))
    }

    /// Adds a share, and a claim on it for each command.
    fn share(&mut self, (size, rest): (i128, Time), takers: &[Taker], what: &str) -> Result<(), Diagnostic> {
        if let Some(taker) = takers.iter().find(|taker| taker.command.levers.is_empty() || !taker.command.is_sure) {
            return Err(self.unstoppable(taker.command));
        } else if self.goal.release.is_some() {
            return Err(self.impossible("a command that waits for a token cannot also wait for a `release`", TOGETHER));
        }
        let at_rest = takers.iter().filter(|taker| taker.command.is_true_at_rest && !taker.is_momentary);
        if at_rest.map(|taker| taker.amount).sum::<i128>() > size {
            return Err(
                self.impossible("it is violated from the cold start", "state it so that it holds while all is off")
            );
        }
        let name = self.shares.name(&self.goal.name);
        let resting = if rest == Time(0) { String::new() } else { format!(" resting T#{rest}") };
        let comment = format!("{what} A command waits until its device has the tokens.");
        let mut lines = vec![(comment, format!("share {name} of {size}{resting}"))];
        for Taker { command, amount, is_momentary } in takers {
            if *amount > size {
                self.restrain("hold", command, "", Some("TRUE".to_owned()), "waits, since it needs more than there is");
                continue;
            }
            let (purpose, guard) = (if *is_momentary { "to start" } else { "for" }, self.guard(command));
            let take = |event: &Port| format!("take {amount} of {name} {purpose} {}[{guard}]", self.name(*event));
            lines.extend(command.levers.iter().map(|event| (String::new(), take(event))));
            self.commands.extend(command.ports.first());
        }
        self.rules.extend(
            lines.into_iter().map(|(comment, head)| (Frame { comment, head, tail: String::new() }, Vec::new())),
        );
        Ok(())
    }

    /// The one command that a condition is.
    fn command(&self, condition: &Formula) -> Result<Literal, Diagnostic> {
        match &self.terms(condition, true)?.concat()[..] {
            [literal] => Ok(literal.clone()),
            _ => Err(self.impossible(&format!("{} is more than one command", self.text(condition)), TOGETHER)),
        }
    }

    /// Keeps a case from ever being true.
    fn forbid_across(&mut self, term: &Term) -> Result<(), Diagnostic> {
        if self.is_local(term) {
            self.forbid(term, None);
            return Ok(());
        }
        let names = Vec::from_iter(term.iter().map(|literal| self.said(literal))).join(" and ");
        let what = format!("{names} are never {} true.", if term.len() == 2 { "both" } else { "all" });
        self.share((term.len() as i128 - 1, Time(0)), &Vec::from_iter(term.iter().map(Taker::of_one)), &what)
    }

    /// Takes a case's command back unless some other device keeps saying that its own part of the case is false. `far` has
    /// further parts, each with its device.
    fn watch(&mut self, term: &Term, far: Vec<(String, String)>, time: Time) -> Result<(), Diagnostic> {
        let Some(victim) = term.iter().rposition(Literal::can_be_withdrawn) else {
            if let Some(command) = term.iter().find(|literal| !literal.levers.is_empty()) {
                let cause =
                    format!("a watchdog can only take a command back, and that does not end {}", self.said(command));
                return Err(self.impossible(&cause, TOGETHER));
            }
            let help = "list the event that sends its command as `controllable` under [adaptation]";
            return Err(self.impossible("it reads no command that can be taken back", help));
        };
        if time == Time(0) {
            return Err(
                self.impossible("word from another device takes time", &format!("allow more than 0s; or {TOGETHER}"))
            );
        }
        let (home, mut parts) =
            (self.devices(term[victim].ports.clone()).concat(), BTreeMap::<String, Vec<String>>::new());
        for (_, literal) in term.iter().enumerate().filter(|(position, _)| *position != victim) {
            let [device] = &self.devices(literal.ports.clone())[..] else { return Err(self.unstoppable(literal)) };
            parts.entry(device.clone()).or_default().push(self.said(literal));
        }
        far.into_iter().for_each(|(device, text)| parts.entry(device).or_default().push(text));
        let near = parts.remove(&home).unwrap_or_default();
        let devices = Vec::from_iter(parts.keys().cloned()).join(" or ");
        let silent = |texts: Vec<String>| format!("heard(NOT {}) >= T#{time}", operand(texts.join(" AND ")));
        let condition = all(near.into_iter().chain(parts.into_values().map(silent)));
        let what = format!("is taken back, and waits, unless {devices} has said within {time} that it may be so");
        self.restrain("withdraw", &term[victim], "", condition, &what);
        Ok(())
    }

    /// Keeps a signal from rising while commands on other devices are not as it needs them.
    fn permit_across(&mut self, signal: &Formula, needs: &Formula) -> Result<(), Diagnostic> {
        let start = self.command(signal)?;
        for term in self.terms(needs, false)? {
            let takers = term.iter().map(Taker::of_one).chain([Taker { is_momentary: true, ..Taker::of_one(&start) }]);
            let what = format!("{} starts only while {}.", self.said(&start), self.text(needs));
            self.share((term.len() as i128, Time(0)), &Vec::from_iter(takers), &what)?;
        }
        Ok(())
    }

    /// Lets each step of an `order` wait for word of the one before.
    fn take_turns(&mut self) -> Result<(), Diagnostic> {
        let (plant, name, mut lines) = (self.situation.plant, goal_word(&self.goal.name), Vec::<String>::new());
        let mut seen = BTreeSet::new();
        for step in self.goal.order() {
            let (Trigger::Event(event, guard), text) = (step, self.trigger(step)) else { continue };
            if self.devices(guard.iter().flat_map(Formula::ports).chain([*event])).len() > 1 {
                return Err(self.impossible(&format!("no device knows {text}, which reads several"), TOGETHER));
            } else if !seen.insert(text.clone()) {
                let help = format!("tell its steps apart by guards; or {TOGETHER}");
                return Err(self.impossible(&format!("{text} comes twice in its cycle"), &help));
            }
            let is_measured =
                plant.flat().with(*event).any(|port| plant.program.boundary().measurements.contains(&port));
            let is_held = self.situation.may_touch(*event) && !is_measured;
            self.robust &= is_held;
            self.commands.extend(is_held.then_some(*event));
            lines.push(format!("step of {name} {} {text}", if is_held { "holds" } else { "awaits" }));
        }
        if self.commands.is_empty() {
            let help = "list the events that may wait for their turn as `controllable` under [adaptation]";
            return Err(self.impossible("none of its events can be held", help));
        }
        let mut comment = "A step that is held waits for word that the one before it has come.".to_owned();
        let frame = |head| (Frame { comment: std::mem::take(&mut comment), head, tail: String::new() }, Vec::new());
        self.rules.extend(lines.into_iter().map(frame));
        Ok(())
    }

    pub(super) fn keep_across(&mut self) -> Result<(), Diagnostic> {
        let goal = self.goal;
        if let Some(release) = &goal.release {
            let event = if let Trigger::Event(event, _) = release { Some(*event) } else { None };
            let ports = event.into_iter().chain(release.formula().into_iter().flat_map(Formula::ports));
            let commands = goal.ports().into_iter().filter(|port| !self.situation.levers(*port).is_empty());
            if self.devices(ports.chain(commands)).len() > 1 {
                return Err(self.impossible("its `release` and its commands are not all on one device", TOGETHER));
            }
        }
        match (&goal.form, &goal.never) {
            (None, Some(never)) if let Some(budget) = budget(self.situation, never) => {
                let room = budget.room.filter(|room| *room > 0);
                let room =
                    room.ok_or_else(|| self.impossible("its limit is no whole number above its least sum", TOGETHER))?;
                let commands =
                    Vec::from_iter(budget.weights.iter().map(|(port, _)| switched_on(self.situation, never, *port)));
                let takers = commands
                    .iter()
                    .zip(&budget.weights)
                    .map(|(command, (_, amount))| Taker { amount: *amount, ..Taker::of_one(command) });
                self.share((room, Time(0)), &Vec::from_iter(takers), &format!("What is on adds up to at most {room}."))
            }
            (None, Some(never)) => self.terms(never, true)?.iter().try_for_each(|term| self.forbid_across(term)),
            (Some(Form::Exclusive { members, limit, gap }), _) => {
                let commands = members.iter().map(|member| self.command(member)).collect::<Result<Vec<_>, _>>()?;
                let what = format!("At most {limit} of these may be on at a time.");
                self.share((*limit as i128, *gap), &Vec::from_iter(commands.iter().map(Taker::of_one)), &what)
            }
            (Some(Form::Lasting(condition, time)), _) => {
                let cases = self.terms(condition, true)?;
                let is_commanded =
                    |term: &Term| term.iter().all(|literal| literal.can_be_withdrawn() && literal.is_sure);
                // Cases that are each ended in time could take turns for longer.
                let time = Time(time.0 / cases.iter().filter(|term| !is_commanded(term)).count().max(1) as u64);
                cases.iter().try_for_each(|term| match is_commanded(term) || self.is_local(term) {
                    true => self.forbid_across(term),
                    false => self.watch(term, Vec::new(), time),
                })
            }
            (Some(Form::Response { when: Trigger::Condition(when), then: Trigger::Condition(then), within }), _)
                if let [device] = &self.devices(when.ports())[..] =>
            {
                // A cause that is over at once must still count when the watchdog runs out.
                let lately =
                    (device.clone(), format!("since({}) < T#{}", self.text(when), Time(within.0.saturating_mul(2))));
                self.terms(then, false)?.iter().try_for_each(|term| self.watch(term, vec![lately.clone()], *within))
            }
            (Some(Form::Switch { signal, needs: Some(needs), min_off, min_on, starts }), _) => {
                self.permit_across(signal, needs)?;
                self.switch(signal, None, [*min_off, *min_on], *starts)
            }
            _ if !goal.order().is_empty() && !goal.has_own_monitor() => self.take_turns(),
            _ => {
                let help = format!("state it as `order`, `never` or `needs`; or {TOGETHER}");
                Err(self.impossible("Waterbear has no rules across devices for a goal of this form", &help))
            }
        }
    }
}
