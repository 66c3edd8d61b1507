//! Calls of functions and methods. Each is compiled once for each set of argument types.

use std::sync::Arc;

use super::{Compiler, Lowered, Operand, calendar};
use crate::ast::{Argument, Declaration, Name, Routine, Section};
use crate::ir::{Place, Statement};
use crate::problem::{ProblemKind, Span};
use crate::types::Type;

/// How deep calls may nest.
const MAX_CALL_DEPTH: usize = 32;

#[derive(Clone)]
pub(super) struct Instance {
    routine: Arc<Routine>,
    index: u32,
    parameters: Vec<(Type, Place)>,
    result: Option<(Type, Place)>,
}

fn parameters(routine: &Routine) -> impl Iterator<Item = &Declaration> {
    routine.variables.iter().filter(|variable| is_parameter(variable))
}

fn is_parameter(variable: &Declaration) -> bool {
    matches!(variable.section, Section::Input | Section::Output | Section::InOut)
}

impl Compiler<'_> {
    /// `None` when the routine returns no value.
    pub(super) fn call(
        &mut self,
        name: &Name,
        arguments: &[Argument],
        expected: Option<&Type>,
    ) -> Lowered<Option<Operand>> {
        if self.call_block(name, arguments)? {
            return Ok(None);
        }
        let method = self.methods.get(&name.text.to_uppercase()).filter(|_| !self.in_function).cloned();
        let is_function = method.is_none();
        let Some(routine) = method.or_else(|| self.declarations.function(&name.text)) else {
            return match calendar::subject(&name.text.to_uppercase(), "SPLIT_") {
                Some(ty) => self.split(name, ty, arguments).map(|()| None),
                None => self.standard(name, arguments, expected).map(Some),
            };
        };
        let declared: Vec<&Declaration> = parameters(&routine).collect();
        let names: Vec<&str> = declared.iter().map(|parameter| parameter.name.text.as_str()).collect();
        let given = self.arrange(name, &names, arguments)?;
        let (types, operands): (Vec<_>, Vec<_>) = declared
            .iter()
            .zip(&given)
            .map(|(parameter, argument)| self.argument(parameter, *argument, name.span))
            .collect::<Lowered<Vec<_>>>()?
            .into_iter()
            .unzip();
        let instance = self.instance(&routine, is_function, &types, name.span)?;
        for ((ty, place), operand) in instance.parameters.iter().zip(operands) {
            if let Some(operand) = operand {
                self.store(place.clone(), ty, operand, name.span)?;
            }
        }
        self.emitted.push(Statement::Call(instance.index));
        let result = instance.result.map(|(ty, place)| self.hold(Operand::at(ty, place), name.span)).transpose()?;
        for ((parameter, argument), (ty, place)) in declared.iter().zip(given).zip(instance.parameters) {
            if let Some(argument) = argument.filter(|_| parameter.section != Section::Input) {
                self.assign(&argument.value, Operand::at(ty, place), argument.value.span)?;
            }
        }
        Ok(result)
    }

    /// Puts positional and named arguments in the order of `parameters`.
    pub(super) fn arrange<'e>(
        &self,
        callee: &Name,
        parameters: &[&str],
        arguments: &'e [Argument],
    ) -> Lowered<Vec<Option<&'e Argument>>> {
        let mut arranged = vec![None; parameters.len()];
        for (position, argument) in arguments.iter().enumerate() {
            let at = match &argument.name {
                Some(name) => parameters.iter().position(|parameter| parameter.eq_ignore_ascii_case(&name.text)),
                None => Some(position),
            };
            let free = at.and_then(|at| arranged.get_mut(at)).filter(|slot| slot.is_none());
            *free.ok_or_else(|| {
                self.mistyped(argument.value.span, format!("{} has no parameter left for this argument", callee.text))
                    .help(format!("its parameters are ({})", parameters.join(", ")))
            })? = Some(argument);
        }
        Ok(arranged)
    }

    /// A parameter's type in this call, and the value to pass in.
    fn argument(
        &mut self,
        parameter: &Declaration,
        argument: Option<&Argument>,
        span: Span,
    ) -> Lowered<(Type, Option<Operand>)> {
        let Some(Argument { value, output, .. }) = argument else {
            let ty = self.resolve(&parameter.ty, None)?;
            return match parameter.section {
                Section::InOut => Err(self.mistyped(span, format!("{} needs a variable", parameter.name.text))),
                Section::Input => {
                    Ok((ty.clone(), Some(self.constant_operand(self.initial_value(parameter, &ty)?, span)?)))
                }
                _ => Ok((ty, None)),
            };
        };
        if *output && parameter.section != Section::Output {
            return Err(self.mistyped(value.span, format!("{} is not an output; pass it with :=", parameter.name.text)));
        }
        let hint = self.resolve(&parameter.ty, None).ok();
        let (operand, prelude) = self.collect(|compiler| compiler.expression(value, hint.as_ref()));
        let operand = operand?;
        let ty = self.resolve(&parameter.ty, Some(&operand.ty()))?;
        if parameter.section == Section::Output {
            return Ok((ty, None));
        }
        self.emitted.extend(prelude);
        Ok((ty, Some(self.hold(operand, value.span)?)))
    }

    fn instance(&mut self, routine: &Arc<Routine>, is_function: bool, types: &[Type], span: Span) -> Lowered<Instance> {
        let fits = |known: &&Instance| {
            Arc::ptr_eq(&known.routine, routine) && known.parameters.iter().map(|(ty, _)| ty).eq(types)
        };
        if let Some(known) = self.instances.iter().find(fits) {
            return Ok(known.clone());
        }
        if self.calling.contains(&routine.name) || self.calling.len() >= MAX_CALL_DEPTH {
            let message = format!("{} calls itself, or calls nest more than {MAX_CALL_DEPTH} deep", routine.name);
            return Err(self.problem(ProblemKind::Limit, span, message));
        }
        self.calling.push(routine.name.clone());
        let locals = std::mem::take(&mut self.locals);
        let file = std::mem::replace(&mut self.file, routine.file.clone());
        let outer = (self.in_function, self.loops, self.lenient);
        (self.in_function, self.loops) = (is_function, 0);
        let (instance, body) = self.collect(|compiler| compiler.routine_body(routine, types, span));
        (self.in_function, self.loops, self.lenient) = outer;
        (self.locals, self.file) = (locals, file);
        self.calling.pop();

        let instance = Instance { index: self.code.routines.len() as u32, ..instance? };
        self.code.routines.push(body);
        self.instances.push(instance.clone());
        Ok(instance)
    }

    fn routine_body(&mut self, routine: &Arc<Routine>, types: &[Type], span: Span) -> Lowered<Instance> {
        let mut parameters = Vec::new();
        for variable in &routine.variables {
            let declared = self.declare(variable, types.get(parameters.len()).filter(|_| is_parameter(variable)))?;
            parameters.extend(is_parameter(variable).then_some(declared));
        }
        let result = routine.result.clone().map(|ty| {
            let name = Name { text: routine.name.clone(), span };
            self.declare(&Declaration { section: Section::Output, name, ty, initial: None }, None)
        });
        let result = result.transpose()?;
        self.statements(&routine.body);
        Ok(Instance { routine: routine.clone(), index: 0, parameters, result })
    }
}
