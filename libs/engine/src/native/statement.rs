//! Statements, and the routines that they call.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{Block, InstBuilder, Type, Value};
use waterbear_st::Conversion;
use waterbear_st::flow::Root;
use waterbear_st::ir::{Area, Code, Condition, Expr, Place, Statement};

use super::boundary::{self, Context, Executable, status};
use super::emitter::{Emitter, Frame, build};
use super::expression::register_type;
use super::unroll::unroll;

/// Where RETURN goes, and inside a loop, EXIT and CONTINUE.
#[derive(Clone, Copy)]
struct Jumps {
    finish: Block,
    exit: Block,
    next: Block,
    in_loop: bool,
}

/// Each takes the context and the block's memory, and returns a status. A routine calls only earlier ones.
pub(super) fn compile_routines(code: &Code, words: usize) -> Option<Vec<Executable>> {
    let mut routines = Vec::new();
    for body in &code.routines {
        let routine = build(1, |emitter, arguments| {
            let fuel = emitter.field(offset_of!(Context, fuel));
            emitter.builder.def_var(emitter.fuel, fuel);
            emitter.algorithm(body, Frame { code, routines: &routines, block: arguments[0], words });
            let done = emitter.constant(status::DONE);
            emitter.leave_with(done);
            emitter.builder.switch_to_block(emitter.leave);
            let (fuel, status) = (emitter.builder.use_var(emitter.fuel), emitter.builder.use_var(emitter.status));
            emitter.set_field(offset_of!(Context, fuel), fuel);
            emitter.builder.ins().return_(&[status]);
        })?;
        routines.push(routine);
    }
    Some(routines)
}

/// The scalars of a loop that can live in registers, because nothing there reaches them by another way.
#[derive(Default)]
struct Scalars {
    /// By area and offset, with their variable and the register that an operation wants them in.
    found: BTreeMap<Root, (u32, Option<Type>)>,
    /// Variables that are indexed or copied.
    aliased: BTreeSet<Root>,
    calls: bool,
}

impl Scalars {
    fn place(&mut self, place: &Place, scalar: bool, ty: Option<Type>) {
        place.indexes.iter().for_each(|index| self.expression(&index.value, None));
        if scalar && place.indexes.is_empty() && place.area != Area::Constant {
            let wanted = &mut self.found.entry((place.area, place.offset)).or_insert((place.root, ty)).1;
            // A REAL that is also used as an LREAL is still a REAL.
            *wanted = [*wanted, ty].into_iter().flatten().min_by_key(|ty| ty.bits());
        } else {
            self.aliased.insert((place.area, place.root));
        }
    }

    fn expression(&mut self, expr: &Expr, ty: Option<Type>) {
        match expr {
            Expr::Constant(_) => {}
            Expr::Load(place) => self.place(place, true, ty),
            Expr::Below(operand, _) => self.expression(operand, None),
            Expr::Unary(_, ty, operand) | Expr::Convert(ty, _, operand) => {
                self.expression(operand, Some(register_type(*ty)))
            }
            Expr::Binary(_, ty, left, right) => {
                [left, right].iter().for_each(|operand| self.expression(operand, Some(register_type(*ty))))
            }
        }
    }

    fn statements(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(place, value) => {
                    self.place(place, true, None);
                    self.expression(value, None);
                }
                Statement::Copy { to, from, .. } => [to, from].iter().for_each(|place| self.place(place, false, None)),
                Statement::Text { result, arguments, .. } => {
                    arguments.iter().chain([result]).for_each(|(_, place)| self.place(place, false, None))
                }
                Statement::If(branches, otherwise) => {
                    for branch in branches {
                        self.statements(&branch.condition.prelude);
                        self.expression(&branch.condition.value, None);
                        self.statements(&branch.body);
                    }
                    self.statements(otherwise);
                }
                Statement::Loop { body, step } => [body, step].iter().for_each(|part| self.statements(part)),
                Statement::Call(_) => self.calls = true,
                Statement::Exit | Statement::Continue | Statement::Return => {}
            }
        }
    }
}

impl Emitter<'_> {
    pub(super) fn algorithm(&mut self, statements: &[Statement], frame: Frame) {
        let finish = self.block();
        self.statements(statements, frame, Jumps { finish, exit: finish, next: finish, in_loop: false });
        self.jump_then(finish, finish);
    }

    pub(super) fn condition(&mut self, condition: &Condition, frame: Frame) -> Value {
        if !condition.prelude.is_empty() {
            let finish = self.block();
            self.statements(&condition.prelude, frame, Jumps { finish, exit: finish, next: finish, in_loop: true });
            self.jump_then(finish, finish);
        }
        self.expression(&condition.value, I64, frame)
    }

    pub(super) fn burn(&mut self, amount: u32, checked: bool) {
        let fuel = self.builder.use_var(self.fuel);
        let left = self.add(fuel, -i64::from(amount));
        self.builder.def_var(self.fuel, left);
        if checked {
            let empty = self.test(IntCC::SignedLessThan, left, 0);
            self.leave_if(empty, status::RUNAWAY, None);
        }
    }

    fn statements(&mut self, statements: &[Statement], frame: Frame, jumps: Jumps) {
        for (at, statement) in statements.iter().enumerate() {
            if self.fits() {
                self.statement(&statements[..at], statement, frame, jumps);
            }
        }
    }

    fn statement(&mut self, before: &[Statement], statement: &Statement, frame: Frame, jumps: Jumps) {
        match statement {
            Statement::Store(place, value) => self.assign(place, value, frame),
            Statement::Copy { to, to_words, from, conversion: Conversion::Same, .. } => {
                let (to, from) = (self.address(to, frame), self.address(from, frame));
                self.copy(from, to, *to_words);
            }
            Statement::Copy { .. } | Statement::Text { .. } => {
                let arguments = [
                    self.context,
                    frame.block,
                    self.constant(frame.words as i64),
                    self.pointer(frame.code),
                    self.pointer(statement),
                ];
                let helper = self.pointer(boundary::interpret as *const u8);
                let status = self.call(helper, &arguments);
                self.rarely(status, |emitter| emitter.leave_with(status));
            }
            Statement::If(branches, otherwise) => {
                let end = self.block();
                for branch in branches {
                    let (holds, other) = (self.condition(&branch.condition, frame), self.block());
                    let fails = self.test(IntCC::Equal, holds, 0);
                    self.branch(fails, other);
                    self.statements(&branch.body, frame, jumps);
                    self.jump_then(end, other);
                }
                self.statements(otherwise, frame, jumps);
                self.jump_then(end, end);
            }
            Statement::Loop { body, step } => self.repetition(statement, [before, body, step], frame, jumps),
            Statement::Exit | Statement::Continue | Statement::Return => {
                let target = match statement {
                    Statement::Exit => jumps.exit,
                    Statement::Continue => jumps.next,
                    _ => jumps.finish,
                };
                let unreachable = self.block();
                self.jump_then(target, unreachable);
            }
            Statement::Call(routine) => {
                self.burn(1, true);
                let (fuel, address) =
                    (self.builder.use_var(self.fuel), self.constant(frame.routines[*routine as usize].address as i64));
                self.set_field(offset_of!(Context, fuel), fuel);
                let status = self.call(address, &[self.context, frame.block]);
                self.rarely(status, |emitter| emitter.leave_with(status));
                let fuel = self.field(offset_of!(Context, fuel));
                self.builder.def_var(self.fuel, fuel);
            }
        }
    }

    /// Memory is always written, so that it is right wherever the code is left.
    fn assign(&mut self, place: &Place, value: &Expr, frame: Frame) {
        let cached = self.cached.get(&(place.area, place.offset)).copied().filter(|_| place.indexes.is_empty());
        let value = self.natural(value, cached.map_or(I64, |(_, ty)| ty), frame);
        if let Some((variable, ty)) = cached {
            let kept = self.cast(value, ty);
            self.builder.def_var(variable, kept);
        }
        let word = if self.builder.func.dfg.value_type(value) == I64 { value } else { self.cast(value, F64) };
        let (address, offset) = self.address(place, frame);
        self.store(word, address, offset);
    }

    fn repetition(&mut self, whole: &Statement, [before, body, step]: [&[Statement]; 3], frame: Frame, outer: Jumps) {
        if !outer.in_loop {
            self.cache(whole, frame);
        }
        let (head, jumps) = (self.block(), Jumps { exit: self.block(), next: self.block(), in_loop: true, ..outer });
        match unroll(before, body, step) {
            // Where the fuel would run out on the way, the loop itself finds the point.
            Some(unrolled) => {
                let fuel = self.builder.use_var(self.fuel);
                let short = self.test(IntCC::SignedLessThan, fuel, unrolled.rounds.into());
                self.branch(short, head);
                self.burn(unrolled.rounds, false);
                unrolled.assignments.iter().for_each(|(place, value)| self.assign(place, value, frame));
                self.jump_then(jumps.exit, head);
            }
            None => self.jump_then(head, head),
        }
        self.burn(1, true);
        self.statements(body, frame, jumps);
        self.jump_then(jumps.next, jumps.next);
        self.statements(step, frame, jumps);
        self.jump_then(head, jumps.exit);
        if !outer.in_loop {
            self.cached.clear();
        }
    }

    fn cache(&mut self, repetition: &Statement, frame: Frame) {
        let mut scalars = Scalars::default();
        scalars.statements(std::slice::from_ref(repetition));
        let free = scalars
            .found
            .iter()
            .filter(|((area, _), (root, _))| !scalars.calls && !scalars.aliased.contains(&(*area, *root)));
        for (&(area, offset), &(root, ty)) in free {
            let ty = ty.unwrap_or(I64);
            let value = self.expression(&Expr::Load(Place { area, root, offset, indexes: Vec::new() }), ty, frame);
            let variable = self.builder.declare_var(ty);
            self.builder.def_var(variable, value);
            self.cached.insert((area, offset), (variable, ty));
        }
    }
}
