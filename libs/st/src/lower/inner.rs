//! Calls of the blocks that are declared inside a block. Their code is compiled by itself, and then moved into this block's.

use std::collections::HashMap;

use super::{Binding, Compiler, Lowered, Operand};
use crate::ast::{Argument, Name};
use crate::ir::{Area, Code, Condition, Expr, Place, Statement};

/// A block that is declared inside the one that is being compiled. Its variables are among that one's, as `NAME.VARIABLE`.
pub struct InnerBlock {
    /// The block's name.
    pub name: String,
    /// The code of its type.
    pub code: Code,
    /// For each variable's offset in that code, its offset in the outer block.
    pub offsets: HashMap<u32, u32>,
    /// Each input event, with the position of the routine that deals with it.
    pub events: Vec<(String, u32)>,
    /// Its ports in the order of a call's arguments, each with whether a value goes in, and whether one comes out.
    pub ports: Vec<(String, bool, bool)>,
}

struct Relocation<'a> {
    block: &'a HashMap<u32, u32>,
    temporaries: u32,
    constants: u32,
    routines: u32,
}

impl Relocation<'_> {
    fn place(&self, place: &mut Place) {
        let root = match place.area {
            Area::Block => self.block.get(&place.root).copied().unwrap_or(place.root),
            Area::Temporary => place.root + self.temporaries,
            Area::Constant => place.root + self.constants,
        };
        (place.offset, place.root) = (place.offset - place.root + root, root);
        place.indexes.iter_mut().for_each(|index| self.expr(&mut index.value));
    }

    fn expr(&self, expr: &mut Expr) {
        match expr {
            Expr::Constant(_) => {}
            Expr::Load(place) => self.place(place),
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) | Expr::Below(operand, _) => self.expr(operand),
            Expr::Binary(_, _, left, right) => [left, right].into_iter().for_each(|operand| self.expr(operand)),
        }
    }

    fn statements(&self, statements: &mut [Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(place, value) => {
                    self.place(place);
                    self.expr(value);
                }
                Statement::Copy { to, from, .. } => [to, from].into_iter().for_each(|place| self.place(place)),
                Statement::If(branches, otherwise) => {
                    for branch in branches {
                        let Condition { prelude, value } = &mut branch.condition;
                        self.statements(prelude);
                        self.expr(value);
                        self.statements(&mut branch.body);
                    }
                    self.statements(otherwise);
                }
                Statement::Loop { body, step } => [body, step].into_iter().for_each(|part| self.statements(part)),
                Statement::Exit | Statement::Continue | Statement::Return => {}
                Statement::Call(routine) => *routine += self.routines,
                Statement::Text { result, arguments, .. } => {
                    arguments.iter_mut().chain([result]).for_each(|(_, place)| self.place(place));
                }
            }
        }
    }
}

impl Compiler<'_> {
    /// Declares a block that the code can call, as `NAME.EVENT(…)`, or as `NAME(…)` for its `REQ` or its only event.
    pub fn add_block(&mut self, mut block: InnerBlock) {
        let (code, inner) = (&mut self.code, std::mem::take(&mut block.code));
        let relocation = Relocation {
            block: &block.offsets,
            temporaries: code.temporary_words,
            constants: code.constants.len() as u32,
            routines: code.routines.len() as u32,
        };
        code.temporary_words = code.temporary_words.saturating_add(inner.temporary_words);
        code.constants.extend(inner.constants);
        for mut routine in inner.routines {
            relocation.statements(&mut routine);
            code.routines.push(routine);
        }
        block.events.iter_mut().for_each(|(_, routine)| *routine += relocation.routines);
        self.inner_blocks.insert(block.name.to_uppercase(), block.into());
    }

    /// Returns whether the name is that of an inner block, or of one of its events.
    pub(super) fn call_block(&mut self, name: &Name, arguments: &[Argument]) -> Lowered<bool> {
        let (owner, event) =
            name.text.split_once('.').map_or((&*name.text, None), |(owner, event)| (owner, Some(event)));
        let Some(block) = self.inner_blocks.get(&owner.to_uppercase()).filter(|_| !self.in_function).cloned() else {
            return Ok(false);
        };
        let named = block.events.iter().find(|(known, _)| known.eq_ignore_ascii_case(event.unwrap_or("REQ")));
        let Some((_, routine)) = named.or(block.events.first().filter(|_| event.is_none() && block.events.len() == 1))
        else {
            let known = Vec::from_iter(block.events.iter().map(|(known, _)| format!("{owner}.{known}()"))).join(" or ");
            let message = format!("{owner} has no input event named {}", event.unwrap_or("REQ"));
            return Err(self.mistyped(name.span, message).help(format!("write {known}")));
        };
        let names = Vec::from_iter(block.ports.iter().map(|(port, ..)| &**port));
        let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
        for ((port, goes_in, comes_out), argument) in block.ports.iter().zip(self.arrange(name, &names, arguments)?) {
            let variable = self.block.get(&format!("{owner}.{port}").to_uppercase()).cloned();
            let (Some(Argument { value, output, .. }), Some(Binding::Variable { ty, place, .. })) =
                (argument, variable)
            else {
                continue;
            };
            if *output && !comes_out {
                return Err(self.mistyped(value.span, format!("{port} is not an output; pass it with :=")));
            } else if *goes_in {
                let operand = self.expression(value, Some(&ty))?;
                inputs.push((place.clone(), ty.clone(), self.hold(operand, value.span)?, value.span));
            }
            outputs.extend(comes_out.then_some((value, Operand::at(ty, place))));
        }
        inputs.into_iter().try_for_each(|(place, ty, operand, span)| self.store(place, &ty, operand, span))?;
        self.emitted.push(Statement::Call(*routine));
        outputs.into_iter().try_for_each(|(target, value)| self.assign(target, value, target.span)).map(|()| true)
    }
}
