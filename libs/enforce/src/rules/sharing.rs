//! Binds the `share` and `take` lines of a contract, as holds and withdrawals.

use std::collections::{BTreeSet, HashMap};

use waterbear_engine::{Program, Time};
use waterbear_model::{BlockId, Diagnostic, Location, Port, PortKind};
use waterbear_st::Type;

use super::binding::{Bound, RuleBinder};
use super::coordination::{Claim, Flag};
use super::syntax::Guarded;
use super::{Effect, Restraint, Rule, Ruleset};
use crate::formula::Formula;
use crate::naming::{initial, literal};
use crate::timing::{Expression, Source};

const MAX_TOKENS: u64 = 1_000_000_000;

/// A share, with the conditions under which some of its claims are in effect.
#[derive(Clone, Debug)]
pub(super) struct Share {
    size: u64,
    rest: Time,
    claims: Vec<Expression>,
}

impl Ruleset {
    /// Whether a share keeps more than `limit` of some conditions from being true, or from having been so within `gap`.
    pub(crate) fn keeps_apart(&self, members: &[Formula], limit: usize, gap: Time) -> bool {
        let members = Vec::from_iter(members.iter().map(Expression::of));
        let is_unique = |member: &Expression| members.iter().filter(|other| *other == member).count() == 1;
        self.shares.iter().any(|Share { size, rest, claims }| {
            *size <= limit as u64
                && *rest >= gap
                && members.iter().all(|member| claims.contains(member) && is_unique(member))
        })
    }
}

/// What the lines so far have said of shares.
#[derive(Default)]
pub(super) struct Sharing {
    /// Each share's name, and the rest that follows its use.
    shares: Vec<(String, Time)>,
    pub(super) sizes: Vec<u64>,
    /// Each claim with the condition that it is in effect, and the line that first names it.
    pub(super) claims: Vec<(Claim, Expression, Location)>,
}

/// The output pins that get the values of these ports, or values that are worked out from them.
pub(super) fn pins(program: &Program, ports: impl Iterator<Item = Port>) -> Vec<BlockId> {
    let (flat, mut readers) = (program.flat(), HashMap::<Port, Vec<Port>>::new());
    for input in flat.ids().flat_map(|block| flat.ports_of(block, PortKind::Input)) {
        let source = flat.block(input.block).inputs[input.index].source.iter();
        source.for_each(|source| readers.entry(source.output).or_default().push(input));
    }
    let (mut pending, mut found) = (Vec::from_iter(ports), BTreeSet::new());
    while let Some(port) = pending.pop() {
        match program.boundary().output_pins.get(&port.block) {
            _ if port.kind == PortKind::Output => pending.extend(readers.remove(&port).unwrap_or_default()),
            Some(pin) => found.extend((pin.data.contains(&port) && !pin.is_closed).then_some(port.block)),
            None => {
                // A composite passes each input on by itself, as an output that shares it.
                let outputs = Vec::from_iter(flat.ports_of(port.block, PortKind::Output));
                let passed =
                    Vec::from_iter(outputs.iter().filter(|output| flat.data(**output).shares == Some(port.index)));
                pending.extend(if passed.is_empty() { outputs.iter().collect() } else { passed });
            }
        }
    }
    found.into_iter().collect()
}

impl RuleBinder<'_, '_> {
    fn tokens(&self, text: &str, most: u64) -> Bound<u64> {
        let count = text.trim().parse().ok().filter(|count| (1..=most).contains(count));
        count.ok_or_else(|| self.problem(format!("expected from 1 to {most} tokens, found `{text}`")))
    }

    pub(super) fn share(&mut self, name: &str, size: &str, rest: Option<&String>) -> Bound<()> {
        if self.sharing.shares.iter().any(|(other, _)| other.eq_ignore_ascii_case(name)) {
            return Err(self.problem(format!("there are two shares named {name}")));
        }
        let (size, rest) = (self.tokens(size, MAX_TOKENS)?, rest.map_or(Ok(Time(0)), |text| self.time(text))?);
        self.sharing.shares.push((name.to_owned(), rest));
        self.sharing.sizes.push(size);
        Ok(())
    }

    /// A command's event, and its hold with no condition yet.
    fn claimed(&mut self, command: &Guarded) -> Bound<(Port, Restraint, Expression)> {
        let (event, restraint) = self.restraint(command, [None; 3])?;
        let is_command = |(source, port): (Source, Port)| {
            source == Source::Offered && !self.binder.program.boundary().measurements.contains(&port)
        };
        let guard = restraint.guard.as_ref().filter(|guard| guard.ports().count() > 0 && guard.ports().all(is_command));
        let in_effect = guard.map(Expression::as_present).ok_or_else(|| {
            self.problem(format!(
                "`take` needs a guard that says from {}'s own commands when it is in effect",
                command.0
            ))
            .help(format!("write it as in `{}[OUT]`", command.0))
        })?;
        Ok((event, restraint, in_effect))
    }

    /// Lines whose guards say the same of the same ports are one claim.
    pub(super) fn take(&mut self, amount: &str, name: &str, command: &Guarded, is_momentary: bool) -> Bound<()> {
        let (program, shares) = (self.binder.program, &self.sharing.shares);
        let share = shares.iter().position(|(other, _)| other.eq_ignore_ascii_case(name)).ok_or_else(|| {
            self.problem(format!("the contract has no share named {name}")).help(format!("add `share {name} of 1`"))
        })?;
        let (amount, (event, _, in_effect)) = (self.tokens(amount, self.sharing.sizes[share])?, self.claimed(command)?);
        let is_same = |(claim, known, _): &(Claim, Expression, Location)| {
            *known == in_effect && claim.is_momentary == is_momentary
        };
        let position = self.sharing.claims.iter().position(is_same).unwrap_or(self.sharing.claims.len());
        if position == self.sharing.claims.len() {
            let at_rest = self.constant(&in_effect.render(&|_, port| literal(&initial(program, port))), &Type::BOOL)?;
            let name = in_effect.render(&|_, port| program.flat().short_name(port));
            let claim = Claim {
                name: name[1..name.len() - 1].trim().to_owned(),
                device: program.flat().device_of(event.block).to_owned(),
                takes: Vec::new(),
                rest: Time(0),
                is_on_at_rest: at_rest.words != [0] && !is_momentary,
                pins: pins(program, in_effect.ports().map(|(_, port)| port)),
                ports: in_effect.ports().map(|(_, port)| port).collect(),
                goals: Vec::new(),
                is_momentary,
                commands: Vec::new(),
            };
            self.sharing.claims.push((claim, in_effect, self.at.clone()));
        }
        let earlier = self.sharing.claims[position].0.takes.iter().find(|take| take.0 == share).copied();
        if let Some((_, other)) = earlier.filter(|(_, other)| *other != amount) {
            return Err(self.problem(format!("an earlier line takes {other} of {name} for the same command")));
        }
        let (claim, rest) = (&mut self.sharing.claims[position].0, self.sharing.shares[share].1);
        claim.takes.extend(earlier.is_none().then_some((share, amount)));
        claim.rest = claim.rest.max(rest);
        let goals = Vec::from_iter(self.goals.iter().filter(|goal| !claim.goals.contains(goal)).cloned());
        claim.goals.extend(goals);
        let is_known = |(name, _): &Guarded| self.binder.find_event(name, &self.at).is_ok_and(|other| other == event);
        if !claim.commands.iter().any(is_known) {
            claim.commands.push(command.clone());
        }
        Ok(())
    }

    /// Whether a claim finds no room. `counts` gives the condition under which another has its tokens of a share.
    fn shortage(
        &mut self,
        position: usize,
        mut counts: impl FnMut(&mut Self, usize, usize) -> Option<Expression>,
    ) -> Option<Expression> {
        let mut cases = Vec::new();
        for (share, amount) in self.sharing.claims[position].0.takes.clone() {
            let (room, mut others) = (self.sharing.sizes[share] - amount, Vec::new());
            for other in (0..self.sharing.claims.len()).filter(|other| *other != position) {
                let claim = &self.sharing.claims[other].0;
                let take = claim.takes.iter().find(|take| take.0 == share && !claim.is_momentary).map(|take| take.1);
                others.extend(take.and_then(|amount| Some((amount, counts(self, other, share)?))));
            }
            if others.iter().all(|(amount, _)| *amount > room) {
                cases.extend(others.into_iter().map(|(_, has_tokens)| has_tokens.within("(", ")")));
            } else if others.iter().map(|(amount, _)| amount).sum::<u64>() > room {
                let loads = others
                    .iter()
                    .map(|(amount, has_tokens)| has_tokens.within(&format!("{amount} * BOOL_TO_LINT("), ")"));
                cases.extend(Expression::joined(loads, " + ").map(|sum| sum.within("(", &format!(" > {room})"))));
            }
        }
        Expression::joined(cases, " OR ")
    }

    /// Adds a claim's rules. It waits while `holds` is true or its tokens are `away`, and is taken back while `evicts` is.
    pub(super) fn add_claim(
        &mut self,
        claim: &Claim,
        away: Option<usize>,
        [holds, evicts]: [Option<Expression>; 2],
    ) -> Bound<Expression> {
        let mut condition = Expression::default();
        for command in &claim.commands {
            let (event, restraint, in_effect) = self.claimed(command)?;
            let mut restraints = vec![Restraint { condition: holds.clone(), claim: away, ..restraint.clone() }];
            if evicts.is_some() && !claim.is_on_at_rest && !claim.is_momentary {
                let withdrawal = Some(self.rest(restraint.guard.as_ref())?);
                // Only word from the others can tell a device to take its command back.
                let claim = away.filter(|_| !self.ruleset.is_part());
                restraints.push(Restraint { condition: evicts.clone(), withdrawal, claim, ..restraint });
            }
            let rule = |restraint| Rule { goals: claim.goals.clone(), event, effect: Effect::Restrain(restraint) };
            self.ruleset.rules.extend(restraints.into_iter().map(rule));
            condition = in_effect;
        }
        Ok(condition)
    }

    /// The error for an event that can put a claim into effect, and has no line.
    fn bypass(&self, claim: &Claim, in_effect: &Expression) -> Option<Diagnostic> {
        let flat = self.binder.program.flat();
        let named =
            Vec::from_iter(claim.commands.iter().filter_map(|(name, _)| self.binder.find_event(name, &self.at).ok()));
        let event = in_effect.ports().flat_map(|(_, port)| flat.carriers(port)).find(|event| !named.contains(event))?;
        let problem = self.problem(format!("{} can also bring {} about", flat.short_name(event), claim.name));
        Some(problem.help("add the same `take` line for that event"))
    }

    /// The error for one of the first so many rules that can put a claim into effect by switching off, which waits for nothing.
    fn overruled(&self, claim: &Claim, in_effect: &Expression, rules: usize) -> Option<Diagnostic> {
        let read = Vec::from_iter(in_effect.ports().map(|(_, port)| port));
        let overrules = |rule: &&Rule| match &rule.effect {
            Effect::Restrain(Restraint { withdrawal: Some(values), .. }) | Effect::Send(values, _)
                if values.switch_off =>
            {
                let is_set = |port: &Port| values.ports.iter().any(|(set, _)| set == port);
                read.iter().any(is_set) && (claim.is_on_at_rest || !read.iter().all(is_set))
            }
            _ => false,
        };
        let event = self.binder.program.flat().short_name(self.ruleset.rules[..rules].iter().find(overrules)?.event);
        Some(self.problem(format!(
            "a rule takes {event} back at once, and so brings {} about without its tokens",
            claim.name
        )))
    }

    /// Adds the rules of all claims, for a block that sees every device. With `is_spanning`, tokens can also be on their way.
    pub(super) fn add_claims(&mut self, is_spanning: bool) -> Bound<()> {
        let rules = self.ruleset.rules.len();
        for (position, (claim, in_effect, at)) in self.sharing.claims.clone().into_iter().enumerate() {
            self.at = at;
            self.bypass(&claim, &in_effect)
                .or_else(|| self.overruled(&claim, &in_effect, rules))
                .map_or(Ok(()), Err)?;
            let holds = self.shortage(position, |this, other, share| {
                Some(this.ruleset.clocks.recent(&this.sharing.claims[other].1, this.sharing.shares[share].1))
            });
            // Of claims that are in effect without room when the contract is switched in, the last give way.
            let evicts = self.shortage(position, |this, other, _| {
                let (claim, in_effect, _) = &this.sharing.claims[other];
                (other < position || claim.is_on_at_rest).then(|| in_effect.clone())
            });
            self.add_claim(&claim, is_spanning.then_some(position), [holds, evicts])?;
        }
        let Sharing { shares, sizes, claims } = &self.sharing;
        let lasting = || claims.iter().filter(|(claim, ..)| !claim.is_momentary && !claim.is_on_at_rest);
        for (share, ((_, rest), size)) in shares.iter().zip(sizes).enumerate() {
            let takers = lasting().filter(|(claim, ..)| claim.takes.iter().any(|take| take.0 == share));
            self.ruleset.shares.push(Share {
                size: *size,
                rest: *rest,
                claims: takers.map(|(_, in_effect, _)| in_effect.clone()).collect(),
            });
        }
        Ok(())
    }

    /// Adds the rules of one device's claims, which leave all counting to the agents.
    pub(super) fn add_own_claims(&mut self, device: &str, claims: &[Claim]) -> Bound<()> {
        for (position, claim) in claims.iter().enumerate().filter(|(_, claim)| claim.device == device) {
            let evicts = Expression::text(Flag::Evicted(position).to_string());
            let in_effect = self.add_claim(claim, Some(position), [None, Some(evicts)])?;
            let uses = if claim.is_momentary { Expression::text("FALSE") } else { in_effect };
            let used = uses.within(&format!("{} OR (", Flag::Used(position)), ")");
            self.ruleset.readings.extend([(Flag::Uses(position), uses), (Flag::Used(position), used)]);
        }
        Ok(())
    }
}
