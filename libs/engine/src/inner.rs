//! Blocks that are declared inside a block, and that its algorithms call. Each input event becomes a routine that runs the ECC
//! to its end. Their output events go nowhere.

use std::collections::HashMap;

use waterbear_model::{Diagnostic, Library, PortKind, VariableDeclaration, named_values};
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Area, Binary, Branch, Code, Condition, Expr, Place, Statement};
use waterbear_st::{Elementary, InnerBlock, Value};

use crate::compile::{Behaviour, BlockCode, Chart, Transition};

/// The name of the variable that has an inner block's ECC state, after the block's own.
const STATE: &str = "!ECC";

fn word(area: Area, offset: u32) -> Place {
    Place { area, root: offset, offset, indexes: Vec::new() }
}

fn plainly(value: Expr) -> Condition {
    Condition { prelude: Vec::new(), value }
}

fn is(place: Place, value: u64) -> Condition {
    let operation = Binary::Operator(Operator::Equal);
    plainly(Expr::Binary(operation, Elementary::Uint, Expr::Load(place).into(), Expr::Constant(value).into()))
}

impl Chart {
    /// Whether each event leads at most to one state, and from there straight back.
    fn only_reacts(&self) -> bool {
        let returns = |transitions: &[Transition]| {
            matches!(transitions, [Transition { event: None, guard: None, target: 0 }, ..])
        };
        self.states[0].transitions.iter().all(|transition| transition.event.is_some())
            && self.states[1..].iter().all(|state| returns(&state.transitions))
    }

    /// Takes the first transition of a state that an event, or else no event, enables. `first` is the first algorithm's routine.
    fn step(&self, state: usize, event: Option<u32>, first: u32, has_state: bool) -> Vec<Branch> {
        let enabled = self.states[state].transitions.iter().filter(|one| one.event.is_none() || one.event == event);
        let branch = |transition: &Transition| {
            let entry =
                has_state.then(|| Statement::Store(word(Area::Block, 0), Expr::Constant(transition.target.into())));
            let algorithms =
                self.states[transition.target as usize].actions.iter().filter_map(|action| action.algorithm);
            Branch {
                condition: transition.guard.clone().unwrap_or(plainly(Expr::Constant(1))),
                body: entry.into_iter().chain(algorithms.map(|algorithm| Statement::Call(first + algorithm))).collect(),
            }
        };
        enabled.map(branch).collect()
    }

    /// Its code, with one more routine for each algorithm, and after those for each of so many input events.
    fn as_routines(&self, events: u32) -> Code {
        let (mut code, first) = (self.code.clone(), self.code.routines.len() as u32);
        code.routines.extend(self.algorithms.iter().cloned());
        let from_any_state = |event: Option<u32>, otherwise: Statement| {
            let branch = |state: usize| Branch {
                condition: is(word(Area::Block, 0), state as u64),
                body: vec![Statement::If(self.step(state, event, first, true), vec![otherwise.clone()])],
            };
            Statement::If((0..self.states.len()).map(branch).collect(), vec![otherwise.clone()])
        };
        code.routines.extend((0..events).map(|event| match self.only_reacts() {
            true => vec![Statement::If(self.step(0, Some(event), first, false), Vec::new())],
            false => {
                let rest = Statement::Loop { body: vec![from_any_state(None, Statement::Exit)], step: Vec::new() };
                vec![from_any_state(Some(event), Statement::Return), rest]
            }
        }));
        code
    }
}

impl BlockCode {
    /// Adds the variables of an inner block of this type, and gives what the compiler needs to call it.
    pub(crate) fn embed(
        &mut self,
        declaration: &VariableDeclaration,
        ty: &str,
        library: &Library,
    ) -> Result<InnerBlock, Diagnostic> {
        let (VariableDeclaration { name, at, .. }, scope) = (declaration, library.scope(&declaration.at.file));
        let ty = scope.block(ty, at)?;
        let types = |kind| Vec::from_iter(ty.signature.data(kind).iter().map(|port| port.initial.ty.clone()));
        let mut inner = BlockCode::new(library, &ty, &types(PortKind::Input), &types(PortKind::Output));
        let error = ty.diagnostics.iter().chain(inner.diagnostics.iter()).find(|problem| problem.is_error());
        let (Behaviour::Chart(chart), None) = (&inner.behaviour, error) else {
            let cause = error.map(|problem| format!(": {}: {}", problem.at, problem.message)).unwrap_or_default();
            let message = format!("{name} cannot be called, because {} does not compile{cause}", ty.definition.name);
            return Err(Diagnostic::new(waterbear_model::Code::UnknownType, at, message));
        };
        for (port, value) in named_values(declaration)? {
            let variable = inner.inputs.iter().find(|input| input.name.eq_ignore_ascii_case(&port));
            let unknown =
                || Diagnostic::new(waterbear_model::Code::UnknownPort, at, format!("{name} has no input named {port}"));
            let variable = variable.ok_or_else(unknown)?;
            let words = scope.literal(&value, &variable.ty)?.words;
            inner.initial[variable.offset as usize..][..words.len()].copy_from_slice(&words);
        }
        let state = (!chart.only_reacts()).then(|| (STATE, 0, Value::scalar(Elementary::Uint, 0)));
        let variables = inner.variables().map(|variable| {
            (&*variable.name, variable.offset, Value::read(&variable.ty, &inner.initial, variable.offset))
        });
        let mut offsets = HashMap::new();
        for (variable, offset, value) in state.into_iter().chain(variables) {
            offsets.entry(offset).or_insert_with(|| {
                let variable = self.allocate(&format!("{name}.{variable}"), value, false, at);
                self.internals.push(variable.clone());
                variable.offset
            });
        }
        let (interface, events) = (&ty.definition.interface, &ty.signature.event_inputs);
        let ports =
            [(&interface.inputs, true, false), (&interface.in_outs, true, true), (&interface.outputs, false, true)];
        let code = chart.as_routines(events.len() as u32);
        Ok(InnerBlock {
            name: name.clone(),
            offsets,
            events: events
                .iter()
                .map(|event| event.name.clone())
                .zip((code.routines.len() - events.len()) as u32..)
                .collect(),
            ports: ports
                .into_iter()
                .flat_map(|(ports, goes_in, comes_out)| {
                    ports.iter().map(move |port| (port.name.clone(), goes_in, comes_out))
                })
                .collect(),
            code,
        })
    }
}
