//! The blocks themselves as a Promela model, so that SPIN searches the state space by its own means.
//!
//! Data is exact, and any running timer may fire next. With an invariant, a step of the process is a whole chain, and
//! asserts it on the way. With another formula, a step is one step of a run, and the whole plant is there.

use std::collections::HashMap;
use std::fmt::Write;

use waterbear_engine::anatomy::{Chart, Move};
use waterbear_engine::{Field, Stimulus};
use waterbear_explore::{Atom, Model, Queues, Reading, Recipe, Step};
use waterbear_model::{BlockId, Body, Port, PortKind, Service};
use waterbear_st::ir::Area;
use waterbear_st::{Conversion, Type};

use super::process::{Parts, QUEUES, comment, lumped};
use super::statements::{Arrays, Exits, Text, Translator, constant, word, wrapped};
use crate::check::{Question, Verifier};
use crate::logic::{Logic, Property};

struct Writer<'a> {
    model: &'a Model,
    property: &'a Property,
    arrays: Arrays,
    /// The words that exist.
    fields: HashMap<u32, Field>,
    /// Each input event that can be delivered. Its number is one more than its position.
    inputs: Vec<Port>,
    /// The connections between resources.
    far: Vec<(Port, Port)>,
    labels: u32,
}

fn declared(field: &Field, name: &str) -> Text {
    match (field.bits, field.signed) {
        (0, _) => Ok(format!("hidden int {name}")),
        (1, _) => Ok(format!("bit {name}")),
        (..=8, false) => Ok(format!("byte {name}")),
        (..=16, true) => Ok(format!("short {name}")),
        (..=31, _) | (32, true) => Ok(format!("int {name}")),
        _ => {
            Err("Promela has no reals, times, strings or unsigned numbers of 32 bits, and the property depends on one"
                .to_owned())
        }
    }
}

impl Writer<'_> {
    fn word(&self, address: u32) -> String {
        word(&self.arrays, address)
    }

    /// `source` may stand in for the words that are read.
    fn moves(&self, event: Port, source: impl Fn(u32) -> Option<String>) -> Text {
        let mut text = String::new();
        for Move { from, to, to_words, from_words, conversion, negated } in self.model.program.moves(event) {
            for at in (0..*to_words.min(from_words)).filter(|at| self.fields.contains_key(&(to + at))) {
                let value = source(from + at).unwrap_or_else(|| self.word(from + at));
                let value = match conversion {
                    Conversion::Elements(_, ty) if ty.bits() < 64 => wrapped(*ty, value)?,
                    _ => format!("{}{value}", if *negated { "!" } else { "" }),
                };
                let _ = writeln!(text, "{} = {value};", self.word(to + at));
            }
        }
        Ok(text)
    }

    /// The sent words that travel with an event to another resource.
    fn cargo(&self, event: Port) -> Vec<u32> {
        let words =
            self.model.program.moves(event).iter().flat_map(|transfer| transfer.to..transfer.to + transfer.to_words);
        words.filter(|address| self.fields.contains_key(address)).collect()
    }

    /// A step of the run: at these events, or with none at the end of a chain.
    fn step(&self, events: &[Port]) -> String {
        let atoms = &self.property.atoms;
        let is_read = |reading: &Reading| {
            events.is_empty()
                || reading.offset != 0 && !reading.sampled && events.iter().any(|event| event.block == reading.block)
        };
        let text = self.read(is_read);
        let sent = events.iter().filter(|event| !atoms.arrivals.contains(event));
        let happening = sent.fold(0, |bits, event| bits | atoms.of_event(*event));
        let unseen = text.is_empty()
            && happening == 0
            && self.property.invariant().is_some()
            && self.property.ignores_other_steps();
        if unseen && !events.is_empty() { text } else { format!("{text}note({happening});\n") }
    }

    fn read(&self, wanted: impl Fn(&Reading) -> bool) -> String {
        let readings = self.property.atoms.readings.iter().filter(|reading| wanted(reading));
        let words = readings.flat_map(|reading| {
            (0..reading.copy.ty.words()).map(|at| (reading.copy.offset + at, reading.address + at))
        });
        words.map(|(copy, address)| format!("v[{copy}] = {};\n", self.word(address))).collect()
    }

    /// The options for the input events whose arrival is a step, because the property reads what they sample.
    fn samplings(&self) -> String {
        let (atoms, flat) = (&self.property.atoms, self.model.program.flat());
        let is_watched = |event: &&Port| {
            atoms.arrivals.contains(event) || flat.with(**event).any(|port| atoms.inputs.contains(&port))
        };
        let option = |event: &Port| {
            let read = self.read(|reading| reading.block == event.block && reading.sampled);
            let happening = if atoms.arrivals.contains(event) { atoms.of_event(*event) } else { 0 };
            format!(":: event == {} ->\n{read}note({happening});\n", self.number(*event))
        };
        let options: String = self.inputs.iter().filter(is_watched).map(option).collect();
        if options.is_empty() { options } else { format!("if\n{options}:: else\nfi;\n") }
    }

    fn send(&mut self, event: Port) -> Text {
        let (flat, mut text) = (self.model.program.flat(), self.moves(event, |_| None)?);
        text += &if flat.is_traced(event) { self.step(&[event]) } else { String::new() };
        for to in flat.block(event.block).targets[event.index].iter().filter(|to| self.model.kept[to.block.index()]) {
            if flat.block(to.block).resource == flat.block(event.block).resource {
                let _ = writeln!(text, "put(near, nears, {});", self.number(*to));
                continue;
            }
            let known = self.far.iter().position(|connection| *connection == (event, *to));
            let link = known.unwrap_or_else(|| (self.far.push((event, *to)), self.far.len() - 1).1);
            let words = [(link + 1).to_string()]
                .into_iter()
                .chain(self.cargo(event).into_iter().map(|address| self.word(address)));
            words.for_each(|word| _ = writeln!(text, "put(far, fars, {word});"));
        }
        Ok(text)
    }

    fn number(&self, input: Port) -> usize {
        1 + self.inputs.partition_point(|other| *other < input)
    }

    fn chart(&mut self, block: BlockId, chart: &Chart) -> Text {
        let (model, base, arrays) = (self.model, self.model.program.base(block), self.arrays.clone());
        let events = model.program.flat().ports_of(block, PortKind::EventOutput);
        let sends: Vec<String> = events.map(|event| self.send(event)).collect::<Result<_, _>>()?;
        let first = self.inputs.partition_point(|other| other.block < block) + 1;
        let keeps = |area, root| model.slice.keeps(block, area, root);
        let mut code = Translator {
            code: &chart.code,
            base: Some(base),
            arrays: &arrays,
            keeps: &keeps,
            labels: &mut self.labels,
        };
        let (end, places): (u32, Vec<[u32; 2]>) =
            (code.label(), chart.states.iter().map(|_| [code.label(), code.label()]).collect());
        let (exits, mut text) = (Exits { fault: end, leave: end, round: (end, end) }, "if\n".to_owned());
        places
            .iter()
            .enumerate()
            .for_each(|(at, labels)| _ = writeln!(text, ":: m{base} == {at} -> goto L{};", labels[1]));
        text += "fi;\n";
        for (at, (state, [entry, choice])) in chart.states.iter().zip(&places).enumerate() {
            let _ = writeln!(text, "L{entry}: event = 0;");
            for action in &state.actions {
                text += &action.algorithm.map_or(Ok(String::new()), |algorithm| {
                    code.routine(&chart.algorithms[algorithm as usize], exits)
                })?;
                text += action.output.map_or("", |output| &sends[output as usize]);
            }
            let _ = writeln!(text, "L{choice}: skip;");
            for transition in &state.transitions {
                let mut taken = format!("goto L{};\n", places[transition.target as usize][0]);
                if let Some(guard) = &transition.guard {
                    taken = format!(
                        "{}if :: {} -> {} :: else fi;\n",
                        code.prelude(guard, exits)?,
                        code.value(&guard.value)?,
                        taken.trim()
                    );
                }
                text += &transition.event.map_or(taken.clone(), |event| {
                    format!("if :: event == {} -> {} :: else fi;\n", first + event as usize, taken.trim())
                });
            }
            text += &if state.rests() { format!("m{base} = {at};\ngoto L{end};\n") } else { String::new() };
        }
        Ok(format!("{text}L{end}: skip;\n"))
    }

    /// Marks that a timer owes nothing to fairness for now.
    fn serve(&self, timer: BlockId) -> String {
        let at = self
            .model
            .slice
            .timers
            .iter()
            .position(|other| *other == timer)
            .filter(|_| self.property.invariant().is_none());
        at.map(|at| format!("served[{at}] = 1;\n")).unwrap_or_default()
    }

    fn block(&mut self, block: BlockId) -> Text {
        let (program, instance) = (&self.model.program, self.model.program.flat().block(block));
        let (running, start) =
            (format!("m{}", program.base(block)), self.inputs.partition_point(|input| input.block < block) + 1);
        match (&instance.ty.definition.body, program.chart(block)) {
            _ if instance.ty.definition.enforcer => {
                Err(format!("{} is an enforcer, which the export does not have", instance.name))
            }
            (_, Some(chart)) if !chart.broken => {
                self.chart(block, chart).map_err(|cause| format!("in {}, {cause}", instance.name))
            }
            (Body::Service(service), _) if program.is_timer(block) => {
                let period = program.address(Port { block, kind: PortKind::Input, index: 0 }) - program.base(block);
                if *service == Service::Cycle && instance.inputs[0].source.is_some() {
                    return Err(format!(
                        "{} gets its period over a connection, and Promela has no times",
                        instance.name
                    ));
                }
                let (serve, starts) = (
                    self.serve(block),
                    *service != Service::Cycle || program.initial_image(block)[period as usize] as i64 > 0,
                );
                let anew = if *service == Service::RestartableDelay { &*serve } else { "" };
                Ok(format!(
                    "if\n:: event == {start} -> {anew}{running} = {};\n:: else -> {serve}{running} = 0;\nfi;\n",
                    u8::from(starts)
                ))
            }
            _ => Ok("skip;\n".to_owned()),
        }
    }

    /// Takes the next event, samples its data and runs its block.
    fn activation(&mut self) -> Text {
        let (flat, mut blocks, mut samples, mut links) =
            (self.model.program.flat(), String::new(), String::new(), String::new());
        for events in self.inputs.clone().chunk_by(|a, b| a.block == b.block) {
            let (first, last, name) = (
                self.number(events[0]),
                self.number(events[events.len() - 1]),
                comment(&flat.block(events[0].block).name),
            );
            let _ = write!(
                blocks,
                ":: event >= {first} && event <= {last} -> /* {name} */\n{}",
                self.block(events[0].block)?
            );
        }
        for (input, text) in self.inputs.iter().map(|input| (input, self.moves(*input, |_| None))) {
            samples += &Some(text?)
                .filter(|sampling| !sampling.is_empty())
                .map(|sampling| format!(":: event == {} ->\n{sampling}", self.number(*input)))
                .unwrap_or_default();
        }
        for (link, (from, to)) in (1..).zip(&self.far) {
            let cargo = self.cargo(*from);
            let text = self.moves(*to, |address| {
                cargo.iter().position(|carried| *carried == address).map(|at| format!("far[{}]", at + 1))
            })?;
            let _ = writeln!(
                links,
                ":: far[0] == {link} ->\n{text}event = {}; pop(far, fars, {});",
                self.number(*to),
                cargo.len() + 1
            );
        }
        let near = format!(":: nears > 0 -> event = near[0]; pop(near, nears, 1);\nif\n{samples}:: else\nfi;\n");
        let samplings = self.samplings();
        Ok(format!("if\n{near}:: else ->\nif\n{links}:: else\nfi;\nfi;\n{samplings}if\n{blocks}:: else\nfi;\n"))
    }

    /// The options that start a chain.
    fn starts(&mut self) -> Text {
        let (model, mut text) = (self.model, String::new());
        let (program, flat) = (&model.program, model.program.flat());
        for step in &model.steps {
            let (guard, body) = match step {
                Step::Timer(block) => {
                    let cycles = matches!(flat.block(*block).ty.definition.body, Body::Service(Service::Cycle));
                    let (running, event) = (
                        format!("m{}", program.base(*block)),
                        Port { block: *block, kind: PortKind::EventOutput, index: 0 },
                    );
                    (
                        running.clone(),
                        format!("{running} = {};\n{}{}", u8::from(cycles), self.serve(*block), self.send(event)?),
                    )
                }
                Step::Environment(_, Stimulus { events, values }) => {
                    let write = |(port, value): &(Port, waterbear_st::Value)| {
                        Ok(format!("m{} = {};\n", program.variable_address(*port), constant(value.words[0])?))
                    };
                    let queued = events.iter().map(|event| format!("put(near, nears, {});\n", self.number(*event)));
                    let effect = if events.iter().all(|event| event.kind.is_input()) {
                        queued.collect::<String>() + &self.step(events)
                    } else {
                        self.send(events[0])?
                    };
                    ("true".to_owned(), values.iter().map(write).collect::<Text>()? + &effect)
                }
            };
            let _ = writeln!(text, ":: d_step {{ {guard} -> /* {} */\n{body}skip }}", comment(&step.describe(flat)));
        }
        Ok(text)
    }

    fn cold_start(&mut self) -> Text {
        let (program, mut text) = (&self.model.program, String::new());
        let initial = waterbear_engine::Machine::new(program.clone());
        for field in self.model.slice.fields.iter().filter(|field| self.fields.contains_key(&field.address)) {
            let value = Some(initial.memory()[field.address as usize]).filter(|word| *word != 0);
            text += &value.map_or(Ok(String::new()), |word| {
                constant(word).map(|literal| format!("{} = {literal};\n", self.word(field.address)))
            })?;
        }
        text += &self.step(&[]);
        let flat = program.flat();
        for block in flat.ids().filter(|id| self.model.kept[id.index()]) {
            if matches!(flat.block(block).ty.definition.body, Body::Service(Service::Restart)) {
                text += &self.send(Port { block, kind: PortKind::EventOutput, index: 0 })?;
            }
        }
        Ok(text)
    }

    fn declarations(&self) -> Text {
        let (model, atoms, mut text) = (self.model, &self.property.atoms, String::new());
        for field in model
            .slice
            .fields
            .iter()
            .filter(|field| field.address == field.variable && self.fields.contains_key(&field.address))
        {
            let length = self.arrays.get(&field.address).copied();
            (0..length.unwrap_or(1)).try_for_each(|at| declared(&self.fields[&(field.address + at)], "").map(drop))?;
            let name = format!("m{}", field.address);
            let _ = writeln!(
                text,
                "{};",
                length.map_or_else(|| declared(field, &name), |words| Ok(format!("int {name}[{words}]")))?
            );
        }
        let charts = model.program.flat().ids().filter_map(|id| model.program.chart(id));
        let temporaries = charts.map(|chart| chart.code.temporary_words).max().unwrap_or(0);
        let (view, narrow) = atoms.readings.iter().fold((1, true), |(words, narrow), reading| {
            (words + reading.copy.ty.words(), narrow && reading.copy.ty == Type::BOOL)
        });
        let _ = writeln!(
            text,
            "{} v[{view}];\nhidden int temporary[{}], event, cursor, letter;",
            if narrow { "byte" } else { "int" },
            temporaries + 1
        );
        Ok(text)
    }

    /// An expression with a bit for each condition that holds.
    fn conditions(&mut self) -> Text {
        let (atoms, mut terms) = (&self.property.atoms, vec!["events".to_owned()]);
        let code = Translator {
            code: &atoms.code,
            base: None,
            arrays: &self.arrays,
            keeps: &|area, _| area == Area::Block,
            labels: &mut self.labels,
        };
        for (at, atom) in atoms.items.iter().enumerate() {
            match atom {
                Atom::Condition(condition) if condition.prelude.is_empty() && !condition.value.can_fault() => {
                    terms.push(format!("({} << {at})", code.value(&condition.value)?))
                }
                Atom::Condition(_) => {
                    return Err(format!(
                        "`{}` calls a function or can fault, which the export does not allow",
                        atoms.texts[at]
                    ));
                }
                Atom::Event => {}
            }
        }
        Ok(terms.join(" | "))
    }

    fn write(mut self) -> Text {
        let (cold, starts) = (lumped(self.cold_start()?), self.starts()?);
        let parts =
            Parts { cold, starts, letter: self.conditions()?, activation: self.activation()?, end: self.step(&[]) };
        let mut text = format!("/* {} */\n{}{QUEUES}", comment(&self.property.text), self.declarations()?);
        let letter = if self.property.invariant().is_some() { "letter" } else { "shown[delay]" };
        for (at, atom) in self.property.atoms.texts.iter().enumerate() {
            let _ = writeln!(text, "#define p{at}(delay) (({letter} >> {at}) & 1) /* {} */", comment(atom));
        }
        let timers: Vec<u32> = self.model.slice.timers.iter().map(|timer| self.model.program.base(*timer)).collect();
        Ok(text
            + &self
                .property
                .invariant()
                .map_or_else(|| parts.by_steps(self.property, &timers), |invariant| parts.by_chains(invariant)))
    }
}

impl Verifier<'_> {
    /// The plant and a property as a Promela model for SPIN. An error says what Promela cannot express.
    pub fn promela(&self, property: &Property) -> Result<String, String> {
        if property.logic == Logic::Ctl && property.invariant().is_none() || property.atoms.items.len() > 30 {
            return Err("SPIN checks LTL, here with at most 30 events and conditions".to_owned());
        } else if self.program.attachments().any(|attachment| attachment.role == waterbear_engine::Role::Enforcer) {
            return Err("the export has no enforcers".to_owned());
        }
        // The export has no monitors, and so no assumptions.
        let mut scope = Question::temporal(String::new(), property, &self.plant.program).scope;
        if property.invariant().is_none() {
            scope.kept.fill(true);
        }
        let (model, flat) =
            (Model::new(&self.plant.program, &scope, Recipe::untimed(Queues::Absent))?, self.plant.flat());
        if let Some(obstacle) = &model.sampled {
            return Err(obstacle.to_string());
        }
        // A cycle's period decides only whether it starts.
        let period = |timer: &BlockId| model.program.address(Port { block: *timer, kind: PortKind::Input, index: 0 });
        let periods: Vec<u32> = model.slice.timers.iter().map(period).collect();
        let fields = model
            .slice
            .fields
            .iter()
            .filter(|field| !periods.contains(&field.address))
            .map(|field| (field.address, *field))
            .collect();
        let variables = model.slice.fields.chunk_by(|a, b| a.variable == b.variable);
        let arrays =
            variables.filter(|words| words.len() > 1).map(|words| (words[0].variable, words.len() as u32)).collect();
        let inputs = flat
            .ids()
            .filter(|id| model.kept[id.index()])
            .flat_map(|id| flat.ports_of(id, PortKind::EventInput))
            .collect();
        Writer { model: &model, property, arrays, fields, inputs, far: Vec::new(), labels: 0 }.write()
    }
}
