//! A contract whose names are bound to a program's ports.

use std::collections::{HashMap, HashSet};

use waterbear_engine::{Program, Resumption};
use waterbear_model::{Code, Diagnostic, Diagnostics, Library, Location, Port, PortKind};
use waterbear_st::ast::ExprKind;
use waterbear_st::{Elementary, Type, Value, parse_expression};

use crate::contract::{Action, Contract, Kind, Line};
use crate::formula::Formula;
use crate::resume::Tests;
use crate::rules::{self, Reach, RuleLine, Ruleset};

/// The most Boolean ports whose combinations are tried to compare guards.
const MAX_ENUMERATED: usize = 8;

/// A contract whose names are bound to the ports of a program.
#[derive(Clone, Debug)]
pub struct Automaton {
    /// The name of the contract.
    pub name: String,
    pub(crate) at: Location,
    pub(crate) capacity: u32,
    /// The first is the initial state.
    pub(crate) states: Vec<String>,
    /// The events that it names, each with the data that goes through the enforcer with it.
    pub(crate) events: Vec<(Port, Vec<Port>)>,
    pub(crate) rules: Vec<Rule>,
    pub(crate) entries: Vec<(usize, Formula, Vec<Emission>)>,
    pub(crate) exits: Vec<(usize, Vec<Emission>)>,
    pub(crate) resumption: Resumption,
    /// What a contract has in the place of states, if it is written as rules.
    pub(crate) ruleset: Option<Ruleset>,
}

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) event: Port,
    pub(crate) guard: Option<Formula>,
    pub(crate) kind: Kind<Emission>,
    pub(crate) at: Location,
}

/// An event to send. Data that is not given here has the value that its source last sent.
#[derive(Clone, Debug)]
pub(crate) struct Emission {
    pub(crate) event: Port,
    pub(crate) values: Vec<(Port, Formula)>,
}

pub(crate) struct Binder<'a> {
    pub(crate) program: &'a Program,
    pub(crate) library: &'a Library,
    pub(crate) automaton: Automaton,
    states: HashMap<String, usize>,
}

impl Automaton {
    /// Binds a contract to a program, and adds errors and warnings to `diagnostics`. The automaton is whole only when
    /// there is no error among them.
    pub fn bind(contract: &Contract, program: &Program, library: &Library, diagnostics: &mut Diagnostics) -> Automaton {
        let (states, events, rules, entries, exits, resumption) = Default::default();
        let automaton = Automaton {
            name: contract.name.clone(),
            at: contract.at.clone(),
            capacity: contract.capacity,
            states,
            events,
            rules,
            entries,
            exits,
            resumption,
            ruleset: None,
        };
        if !contract.rules.is_empty() {
            return automaton.with_rules(&contract.rules, Reach::Local, (program, library), diagnostics);
        }
        let mut binder = Binder { program, library, automaton, states: HashMap::new() };
        if let Some((state, _)) = &contract.initial {
            binder.state(state);
        }
        // Entries come last, because their conditions may read the data of any event that is named.
        let (entries, others): (Vec<_>, Vec<_>) =
            contract.lines.iter().partition(|(line, _)| matches!(line, Line::Entry { .. } | Line::Resume { .. }));
        let bound =
            others.into_iter().chain(entries).filter_map(|(line, at)| diagnostics.take(binder.line(line, at))).count();
        let automaton = binder.automaton;
        if bound == contract.lines.len() {
            diagnostics.extend(automaton.shape_problems(contract, program));
        }
        automaton
    }

    /// Binds rules to an automaton that has no events yet.
    pub(crate) fn with_rules(
        self,
        lines: &[(RuleLine, Location)],
        reach: Reach,
        (program, library): (&Program, &Library),
        diagnostics: &mut Diagnostics,
    ) -> Automaton {
        let (mut binder, mut problems) =
            (Binder { program, library, automaton: self, states: HashMap::new() }, Diagnostics::default());
        let ruleset = rules::bind(lines, reach, &mut binder, &mut problems);
        let automaton = binder.automaton;
        let is_idle = ruleset.rules.is_empty() && problems.iter().next().is_none();
        problems.extend(is_idle.then(|| {
            Diagnostic::new(Code::Contract, &automaton.at, format!("{} has no rule about an event", automaton.name))
        }));
        diagnostics.extend(problems.iter().cloned().chain(ruleset.pace.and_then(|_| automaton.straddles(program))));
        diagnostics.extend(ruleset.distant_probe(&automaton, program));
        Automaton { ruleset: Some(ruleset), ..automaton }
    }

    /// The events that the contract names, each once.
    pub fn events(&self) -> impl Iterator<Item = Port> {
        self.events.iter().map(|(event, _)| *event)
    }

    /// For each rule, its event and the first goal that it is there for, as the contract spells that. An automaton has none.
    pub fn rules(&self) -> impl Iterator<Item = (Port, Option<&str>)> {
        self.ruleset
            .iter()
            .flat_map(|ruleset| &ruleset.rules)
            .map(|rule| (rule.event, rule.goals.first().map(String::as_str)))
    }

    /// For each rule, all goals that it is there for, as the contract spells them.
    pub fn goals(&self) -> impl Iterator<Item = &[String]> {
        self.ruleset.iter().flat_map(|ruleset| &ruleset.rules).map(|rule| &rule.goals[..])
    }

    /// Whether the contract lets one command go in a chain, and reads the plant's variables directly.
    pub fn is_paced(&self) -> bool {
        self.ruleset.as_ref().is_some_and(|ruleset| ruleset.pace.is_some())
    }

    /// The data of its events, each port once.
    pub(crate) fn data(&self) -> Vec<Port> {
        let mut seen = HashSet::new();
        self.events.iter().flat_map(|(_, data)| data).copied().filter(|port| seen.insert(*port)).collect()
    }

    pub(crate) fn data_of(&self, event: Port) -> &[Port] {
        self.events.iter().find(|(named, _)| *named == event).map_or(&[], |(_, data)| data)
    }

    pub(crate) fn buffering(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(|rule| matches!(rule.kind, Kind::Buffer))
    }

    /// Whether the contract can drop, delay, alter or invent this event. It may watch one without touching it.
    pub fn touches(&self, event: Port, program: &Program, library: &Library) -> bool {
        if let Some(ruleset) = &self.ruleset {
            return ruleset.rules.iter().any(|rule| rule.event == event);
        }
        let copies = |emissions: &[Emission]| emissions.iter().filter(|emission| emission.event == event).count();
        let leaves_alone = |rule: &Rule| match &rule.kind {
            Kind::Replace(emissions) => {
                let unaltered = emissions.iter().all(|emission| emission.event != event || emission.values.is_empty());
                unaltered && copies(emissions) == usize::from(rule.event == event)
            }
            Kind::Forward => true,
            Kind::Discard | Kind::Buffer => rule.event != event,
        };
        let mut guards = vec![Vec::new(); self.states.len()];
        self.rules
            .iter()
            .filter(|rule| rule.event == event)
            .for_each(|rule| guards[rule.from].push(rule.guard.as_ref()));
        let always_accepted = |guards: &Vec<Option<&Formula>>| {
            guards.iter().any(Option::is_none)
                || outcomes(guards, program, library).is_some_and(|rows| rows.iter().all(|row| row.contains(&true)))
        };
        let mut at_the_ends = self.entries.iter().map(|entry| &entry.2).chain(self.exits.iter().map(|exit| &exit.1));
        self.events().any(|named| named == event)
            && !(self.rules.iter().all(leaves_alone)
                && guards.iter().all(always_accepted)
                && at_the_ends.all(|emissions| copies(emissions) == 0))
    }

    /// Whether a forward rule might accept an action that was buffered. It errs towards yes.
    pub(crate) fn may_release(&self, rule: &Rule, program: &Program, library: &Library) -> bool {
        let overlaps = |buffered: &Rule| {
            outcomes(&[rule.guard.as_ref(), buffered.guard.as_ref()], program, library)
                .is_none_or(|rows| rows.contains(&vec![true, true]))
        };
        matches!(rule.kind, Kind::Forward)
            && self.buffering().filter(|buffered| buffered.event == rule.event).any(overlaps)
    }

    /// The error for events on more than one resource.
    pub(crate) fn straddles(&self, program: &Program) -> Option<Diagnostic> {
        let (flat, first) = (program.flat(), self.events().next()?);
        let far = self.events().find(|event| flat.block(event.block).resource != flat.block(first.block).resource)?;
        let message =
            format!("{} and {} are sent on different resources", flat.short_name(first), flat.short_name(far));
        Some(
            Diagnostic::new(Code::Contract, &self.at, message)
                .help("only rules that are not paced can span resources; write those, or a contract for each resource"),
        )
    }

    fn shape_problems(&self, contract: &Contract, program: &Program) -> Vec<Diagnostic> {
        let flat = program.flat();
        if self.rules.is_empty() {
            return vec![Diagnostic::new(Code::Contract, &self.at, format!("{} has no transitions", self.name))];
        }
        if let Some((state, at)) = contract.initial.as_ref().filter(|_| !self.rules.iter().any(|rule| rule.from == 0)) {
            let problem =
                Diagnostic::new(Code::Contract, at, format!("no transition leaves the initial state {state}"));
            return vec![problem.suggest(state, "the other states are", self.states[1..].iter().map(String::as_str))];
        }
        if let Some(problem) = self.straddles(program) {
            return vec![problem];
        }
        let warn = |at, message: String| Diagnostic::new(Code::ContractOversight, at, message);
        let (left, accepted): (HashSet<usize>, HashSet<Port>) =
            self.rules.iter().map(|rule| (rule.from, rule.event)).unzip();
        let forwarded = |event| self.rules.iter().any(|rule| rule.event == event && matches!(rule.kind, Kind::Forward));
        let dead_ends = self.rules.iter().filter(|rule| !left.contains(&rule.to)).map(|rule| {
            warn(
                &rule.at,
                format!(
                    "no transition leaves {}, so every event that the contract names is discarded there",
                    self.states[rule.to]
                ),
            )
        });
        let stuck = self.buffering().filter(|rule| !forwarded(rule.event)).map(|rule| {
            warn(
                &rule.at,
                format!(
                    "no transition forwards {}, so it stays in the buffer until the contract is lifted",
                    flat.short_name(rule.event)
                ),
            )
        });
        let silenced = self.events().filter(|event| !accepted.contains(event)).map(|event| {
            warn(
                &self.at,
                format!(
                    "no transition accepts {}, so it is discarded whenever its block sends it",
                    flat.short_name(event)
                ),
            )
        });
        let measured = |port: &&Port| program.boundary().measurements.contains(port);
        let overruled = self.rules.iter().filter_map(|rule| {
            let port = match &rule.kind {
                Kind::Forward => None,
                Kind::Replace(emissions) => emissions
                    .iter()
                    .flat_map(|emission| &emission.values)
                    .map(|assignment| &assignment.0)
                    .find(measured),
                Kind::Discard | Kind::Buffer => {
                    Some(self.data_of(rule.event)).filter(|data| data.iter().all(|port| measured(&port)))?.first()
                }
            }?;
            Some(warn(
                &rule.at,
                format!("{} is a measurement, so its receivers get it as it is", flat.short_name(*port)),
            ))
        });
        dead_ends.chain(stuck).chain(silenced).chain(overruled).collect()
    }
}

/// Which of the guards hold, for each combination of their ports' values. `None` unless those are a few Booleans.
fn outcomes(guards: &[Option<&Formula>], program: &Program, library: &Library) -> Option<Vec<Vec<bool>>> {
    let mut ports: Vec<Port> = guards.iter().flatten().flat_map(|guard| guard.ports()).collect();
    ports.sort();
    ports.dedup();
    if ports.len() > MAX_ENUMERATED || ports.iter().any(|port| *program.type_of(*port) != Type::BOOL) {
        return None;
    }
    let row = |bits: u64| {
        let value = |port| Value::scalar(Elementary::Bool, bits >> ports.partition_point(|other| *other < port) & 1);
        guards.iter().map(|guard| guard.map_or(Some(true), |guard| guard.holds(library, value))).collect()
    };
    (0..1 << ports.len()).map(row).collect()
}

impl Binder<'_> {
    fn state(&mut self, name: &str) -> usize {
        *self.states.entry(name.to_uppercase()).or_insert_with(|| {
            self.automaton.states.push(name.to_owned());
            self.automaton.states.len() - 1
        })
    }

    pub(crate) fn event(&mut self, name: &str, at: &Location) -> Result<Port, Diagnostic> {
        self.find_event(name, at).inspect(|event| self.watch(*event))
    }

    /// As [`Self::event`], but the event is not led through the enforcer.
    pub(crate) fn find_event(&self, name: &str, at: &Location) -> Result<Port, Diagnostic> {
        let flat = self.program.flat();
        flat.port(name, &[PortKind::EventOutput]).or_else(|error| match flat.port(name, &[PortKind::EventInput]) {
            Ok(request) if self.program.boundary().actuators.contains(&request) => Ok(request),
            Ok(_) => Err(Diagnostic::new(Code::Contract, at, format!("{name} is an input event")).help(
                "a contract names output events and the REQ of output pins; name the event that is connected to it",
            )),
            Err(_) => Err(error.at(Code::Contract, at)),
        })
    }

    /// Leads an event through the enforcer.
    pub(crate) fn watch(&mut self, event: Port) {
        if !self.automaton.events().any(|known| known == event) {
            self.automaton.events.push((event, self.program.flat().with(event).collect()));
        }
    }

    /// The port among `ports` that has this name, bare or with its block's.
    pub(crate) fn among(&self, ports: &[Port], name: &str, what: &str, at: &Location) -> Result<Port, Diagnostic> {
        let flat = self.program.flat();
        let bare = |port: &Port| &*flat.data(*port).name;
        let named = |kind| flat.port(name, &[kind]).ok().filter(|port| ports.contains(port));
        let qualified = || named(PortKind::Output).or_else(|| named(PortKind::Input));
        let fits = |port: &Port| {
            [bare(port), bare(port).rsplit('.').next().unwrap_or_default()]
                .iter()
                .any(|spelling| spelling.eq_ignore_ascii_case(name))
        };
        ports.iter().copied().find(fits).or_else(qualified).ok_or_else(|| {
            Diagnostic::new(Code::Contract, at, format!("{name} is not among the data of {what}")).suggest(
                name,
                "its data is",
                ports.iter().map(bare),
            )
        })
    }

    fn formula(&self, text: &str, ty: &Type, ports: &[Port], what: &str, at: &Location) -> Result<Formula, Diagnostic> {
        Formula::bind(at.source(text), ty, self.program, self.library, |name| self.among(ports, name, what, at))
    }

    /// Values may read the data of `trigger` and of the event being sent.
    fn emissions(&mut self, actions: &[Action], trigger: &[Port], at: &Location) -> Result<Vec<Emission>, Diagnostic> {
        let bind = |action: &Action| {
            let event = self.event(&action.event, at)?;
            let (data, mut values) = (self.automaton.data_of(event), Vec::new());
            if let Some(text) = &action.values {
                let ExprKind::Struct(fields) = parse_expression(&at.source(text))?.kind else {
                    return Err(Diagnostic::new(
                        Code::Contract,
                        at,
                        format!("expected (NAME := value, …), found {text}"),
                    ));
                };
                for (name, value) in fields {
                    let port = self.among(data, &name.text, &action.event, at)?;
                    let readable = [trigger, data].concat();
                    values.push((
                        port,
                        self.formula(
                            &text[value.span.range()],
                            self.program.type_of(port),
                            &readable,
                            &action.event,
                            at,
                        )?,
                    ));
                }
            }
            Ok(Emission { event, values })
        };
        actions.iter().map(bind).collect()
    }

    fn line(&mut self, line: &Line, at: &Location) -> Result<(), Diagnostic> {
        match line {
            Line::Transition { from, to, kind, event: name, guard } => {
                let (from, to, event) = (self.state(from), self.state(to), self.event(name, at)?);
                let data = self.automaton.data_of(event).to_vec();
                let guard = guard.as_ref().map(|text| self.formula(text, &Type::BOOL, &data, name, at)).transpose()?;
                let kind = match kind {
                    Kind::Forward => Kind::Forward,
                    Kind::Discard => Kind::Discard,
                    Kind::Buffer => Kind::Buffer,
                    Kind::Replace(actions) => Kind::Replace(self.emissions(actions, &data, at)?),
                };
                self.automaton.rules.push(Rule { from, to, event, guard, kind, at: at.clone() });
            }
            Line::Entry { state, condition, actions } => {
                let (state, emissions) = (self.state(state), self.emissions(actions, &[], at)?);
                let condition =
                    self.formula(condition, &Type::BOOL, &self.automaton.data(), "the contract's events", at)?;
                self.automaton.entries.push((state, condition, emissions));
            }
            Line::Resume { state, tests } => {
                let device = self.automaton.events().next().map(|event| self.program.flat().device_of(event.block));
                let reader = Tests { program: self.program, library: self.library, at, device };
                let tests = tests.as_ref().map_or(Ok(Vec::new()), |text| reader.all(text))?;
                let known = self.states.get(&state.to_uppercase()).ok_or_else(|| {
                    let unknown = Diagnostic::new(Code::Contract, at, format!("no transition names the state {state}"));
                    unknown.suggest(state, "the states are", self.automaton.states.iter().map(String::as_str))
                })?;
                self.automaton.resumption.choices.push((*known as u64, tests));
            }
            Line::Rearm(goal) => self.automaton.resumption.rearms.push(goal.clone()),
            Line::Exit { state, actions } => {
                let exit = (self.state(state), self.emissions(actions, &[], at)?);
                self.automaton.exits.push(exit);
            }
        }
        Ok(())
    }
}
