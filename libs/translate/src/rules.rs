//! A contract of plain holds and withdrawals by itself, whatever the blocks send.

use std::collections::BTreeSet;

use foldhash::HashMap;
use waterbear_circuit::{Circuit, Latch, Lit, Move, Place};
use waterbear_enforce::{Automaton, Formula, Interlocks, initial};
use waterbear_engine::Program;
use waterbear_model::{Library, Port};
use waterbear_st::flow::Flow;
use waterbear_st::ir::{Area, Code, Condition};
use waterbear_st::{Compiler, Source, Variable};

use crate::code::Frame;
use crate::memory::{Cell, Ground, Memory};
use crate::shape::Shape;
use crate::word::{Builder, Word};

/// The most gates for one goal.
const CAPACITY: usize = 1_000_000;

fn present(port: Port) -> String {
    format!("Present_{}_{}_{}", port.block.0, u8::from(port.kind.is_input()), port.index)
}

fn offered(port: Port) -> String {
    present(port).replace("Present", "Offered")
}

/// The values of the ports that have been needed so far.
type Values = HashMap<Port, Word>;

/// A contract's rules and some goals, compiled together. Each port has two words, its present value and its offered one.
pub struct Rules<'a> {
    program: &'a Program,
    events: BTreeSet<Port>,
    interlocks: Interlocks,
    ports: Vec<Port>,
    code: Code,
    stops: Vec<Condition>,
    /// For each withdrawal, whether its command is in effect and whether it is due.
    dues: Vec<[Condition; 2]>,
    goals: Vec<(Vec<Port>, Condition)>,
}

impl<'a> Rules<'a> {
    /// Compiles a contract with the conditions that it is to keep false. `None` if it is not made of plain rules.
    pub fn new(contract: &Automaton, goals: &[&Formula], program: &'a Program, library: &Library) -> Option<Rules<'a>> {
        let interlocks = contract.interlocks(program, [&offered, &present])?;
        let ports = interlocks.ports.iter().copied().chain(goals.iter().flat_map(|goal| goal.ports()));
        let ports = Vec::from_iter(BTreeSet::from_iter(ports.filter(|port| program.type_of(*port).is_scalar())));
        let names =
            ports.iter().flat_map(|port| [present(*port), offered(*port)].map(|name| (name, program.type_of(*port))));
        let variables =
            (0..).zip(names).map(|(offset, (name, ty))| Variable { name, ty: ty.clone(), offset, generic: false });
        let scope = library.scope("");
        let mut compiler = Compiler::new(&scope, &Vec::from_iter(variables));
        let mut compile = |text: &str| compiler.condition(&Source::new(text));
        let stops = interlocks.commands.iter().map(|command| compile(&command.is_stopped)).collect();
        let dues =
            interlocks.withdrawals.iter().map(|rule| [compile(&rule.is_in_effect), compile(&rule.is_due)]).collect();
        let goals = goals.iter().map(|goal| (goal.ports(), compile(&goal.render(present)))).collect();
        let (code, problems) = compiler.finish();
        let rules = Rules { program, events: contract.events().collect(), interlocks, ports, code, stops, dues, goals };
        // After a fault, the enforcer would leave its work half done.
        let is_sound = |condition: &Condition| condition.prelude.is_empty() && !condition.value.can_fault();
        let conditions = rules.stops.iter().chain(rules.dues.as_flattened());
        let ends = |(rule, [is_in_effect, _]): (&waterbear_enforce::Withdrawal, &[Condition; 2])| {
            let values = Values::from_iter([(rule.port, rules.rest(rule.port))]);
            rules.value(&mut Builder::new(Circuit::default(), 0), is_in_effect, [&values; 2]) == Some(Lit::FALSE)
        };
        let is_plain = !problems.iter().any(|problem| problem.is_error())
            && conditions.chain(rules.goals.iter().map(|(_, goal)| goal)).all(is_sound)
            && rules.interlocks.withdrawals.iter().zip(&rules.dues).all(ends);
        is_plain.then_some(rules)
    }

    fn rest(&self, port: Port) -> Word {
        Word::Fixed(initial(self.program, port).words[0])
    }

    fn shape(&self, port: Port) -> Shape {
        Shape::all_of(self.program.type_of(port)).remove(0)
    }

    /// The offsets of the words that a condition reads, each with its port.
    fn reads(&self, condition: &Condition) -> Vec<(u32, Port)> {
        let mut flow = Flow::default();
        flow.add_decision(condition);
        let offsets = flow.reads().filter(|(area, _)| *area == Area::Block).map(|(_, offset)| offset);
        offsets.map(|offset| (offset, self.ports[offset as usize / 2])).collect()
    }

    /// A condition on these present and offered values. One that is not given can be anything.
    fn value(&self, builder: &mut Builder, condition: &Condition, values: [&Values; 2]) -> Option<Lit> {
        let mut ground = Ground::default();
        for (offset, port) in self.reads(condition) {
            builder.part = port.block.0;
            let word =
                values[offset as usize % 2].get(&port).cloned().unwrap_or_else(|| self.shape(port).any(builder).0);
            ground.words.insert(Cell::Word(offset), word);
        }
        let mut memory = Memory::new(builder, &ground, 1, CAPACITY);
        let [is_true, _] = memory.test(Frame { code: &self.code, base: 0, keeps: &|_, _| true }, condition);
        (!memory.is_spent()).then_some(is_true)
    }

    /// What an event can make of the `earlier` values, and the condition that it must meet for that.
    fn arrival(&self, builder: &mut Builder, event: Port, earlier: &Values) -> Option<(Lit, Values)> {
        let flat = self.program.flat();
        let commands = Vec::from_iter(
            self.interlocks.commands.iter().zip(&self.stops).filter(|(command, _)| command.event == event),
        );
        let mut earlier = earlier.clone();
        let mut wanted = Values::default();
        for port in flat.with(event).filter(|port| self.ports.binary_search(port).is_ok()) {
            builder.part = port.block.0;
            wanted.insert(port, self.shape(port).any(builder).0);
            earlier.entry(port).or_insert_with(|| self.shape(port).any(builder).0);
        }
        let mut values = earlier.clone();
        values.extend(wanted.clone());
        let stopped = Vec::from_iter(commands.iter().map(|_| builder.inputs(1)[0]));
        for ((command, _), is_stopped) in commands.iter().zip(&stopped) {
            for port in command.ports.iter().filter(|port| wanted.contains_key(port)) {
                values.insert(*port, builder.select(*is_stopped, &earlier[port], &wanted[port]));
            }
        }
        let mut demands = Vec::new();
        for ((command, stop), is_stopped) in commands.iter().zip(stopped) {
            let mut seen = values.clone();
            seen.extend(command.ports.iter().filter_map(|port| Some((*port, earlier.get(port)?.clone()))));
            let must_stop = self.value(builder, stop, [&seen, &wanted])?;
            demands.push(builder.or(is_stopped, !must_stop));
        }
        if self.events.contains(&event) {
            let withdrawn = BTreeSet::from_iter(
                self.interlocks.withdrawals.iter().map(|rule| rule.port).filter(|port| values.contains_key(port)),
            );
            for &port in &withdrawn {
                builder.part = port.block.0;
                let is_withdrawn = builder.inputs(1)[0];
                values.insert(port, builder.select(is_withdrawn, &self.rest(port), &values[&port]));
            }
            for (_, [_, is_due]) in
                self.interlocks.withdrawals.iter().zip(&self.dues).filter(|(rule, _)| withdrawn.contains(&rule.port))
            {
                demands.push(!self.value(builder, is_due, [&values; 2])?);
            }
        }
        Some((builder.all(&demands), values))
    }

    /// A circuit whose latches are the values that a goal reads, with a move for each way in which those can change, and
    /// the condition that the goal holds. Its initial state is that of a cold start.
    pub fn circuit(&self, goal: usize) -> Option<(Circuit, Lit)> {
        let (flat, (ports, never)) = (self.program.flat(), &self.goals[goal]);
        let events = BTreeSet::from_iter(ports.iter().flat_map(|port| flat.carriers(*port)));
        let is_followed = |port: &Port| {
            let heard = Vec::from_iter(flat.carriers(*port).map(|event| self.events.contains(&event)));
            self.ports.binary_search(port).is_ok()
                && (heard == [true] || !heard.contains(&true) || self.is_hold_only(&heard))
        };
        ports.iter().all(is_followed).then_some(())?;
        let mut latches = Vec::new();
        for (number, port) in (0..).zip(ports) {
            let (width, first) = (self.shape(*port).width(), initial(self.program, *port).bits());
            latches.extend((0..width).map(|bit| {
                let latch = Latch { name: format!("{}#{bit}", flat.port_name(*port)), initial: first >> bit & 1 == 1 };
                (latch, Place { part: port.block.0, digit: (width > 1).then_some((number, bit)) })
            }));
        }
        let mut builder = Builder::new(Circuit::new(latches), ports.len() as u32);
        let mut lits = (0..).map(Circuit::lit);
        let word = |port: &Port| {
            let shape = self.shape(*port);
            (*port, shape.word(&mut builder, &Vec::from_iter(lits.by_ref().take(shape.width() as usize))))
        };
        let earlier = Values::from_iter(ports.iter().map(word));
        let mut changes = Vec::new();
        for event in events {
            changes.push(self.arrival(&mut builder, event, &earlier)?);
        }
        for port in BTreeSet::from_iter(
            self.interlocks.withdrawals.iter().map(|rule| rule.port).filter(|port| ports.contains(port)),
        ) {
            changes.push((Lit::TRUE, Values::from_iter([(port, self.rest(port))])));
        }
        for (guard, values) in changes {
            let bits = ports
                .iter()
                .flat_map(|port| self.shape(*port).bits(&mut builder, values.get(port).unwrap_or(&earlier[port])));
            let next = Vec::from_iter(bits.enumerate().filter(|(latch, value)| *value != Circuit::lit(*latch)));
            builder.circuit.moves.push(Move { guard, next });
        }
        let holds = !self.value(&mut builder, never, [&earlier; 2])?;
        Some((builder.circuit, holds))
    }

    /// Whether the enforcer hears all of a port's events, and sends none of them early.
    fn is_hold_only(&self, heard: &[bool]) -> bool {
        !heard.contains(&false) && self.interlocks.withdrawals.is_empty()
    }
}
