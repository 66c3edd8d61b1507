//! Expressions. Integers are 64 bits wide in registers, and reals have their own width.

use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F64, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Type, Value};
use waterbear_st::Elementary;
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Area, Binary, Expr, Place, Unary};

use super::boundary::{self, Context, status};
use super::emitter::{Emitter, Frame};

pub(super) fn register_type(ty: Elementary) -> Type {
    match ty {
        Elementary::Real => F32,
        Elementary::Lreal => F64,
        _ => I64,
    }
}

fn comparison(operator: Operator) -> Option<(FloatCC, IntCC, IntCC)> {
    Some(match operator {
        Operator::Equal => (FloatCC::Equal, IntCC::Equal, IntCC::Equal),
        Operator::NotEqual => (FloatCC::NotEqual, IntCC::NotEqual, IntCC::NotEqual),
        Operator::Less => (FloatCC::LessThan, IntCC::SignedLessThan, IntCC::UnsignedLessThan),
        Operator::LessOrEqual => {
            (FloatCC::LessThanOrEqual, IntCC::SignedLessThanOrEqual, IntCC::UnsignedLessThanOrEqual)
        }
        Operator::Greater => (FloatCC::GreaterThan, IntCC::SignedGreaterThan, IntCC::UnsignedGreaterThan),
        Operator::GreaterOrEqual => {
            (FloatCC::GreaterThanOrEqual, IntCC::SignedGreaterThanOrEqual, IntCC::UnsignedGreaterThanOrEqual)
        }
        _ => return None,
    })
}

impl Emitter<'_> {
    /// The same word of memory, in another kind of register.
    pub(super) fn cast(&mut self, value: Value, to: Type) -> Value {
        match (self.builder.func.dfg.value_type(value), to) {
            (from, to) if from == to => value,
            (F64, F32) => self.builder.ins().fdemote(F32, value),
            (F32, F64) => self.builder.ins().fpromote(F64, value),
            (F32, _) | (_, F32) => {
                let wide = self.cast(value, F64);
                self.cast(wide, to)
            }
            _ => self.builder.ins().bitcast(to, MemFlagsData::new(), value),
        }
    }

    /// An address, and the offset in words that is still to be added to it.
    pub(super) fn address(&mut self, place: &Place, frame: Frame) -> (Value, u32) {
        let mut address = match place.area {
            Area::Block => frame.block,
            Area::Temporary => self.field(offset_of!(Context, temporary)),
            Area::Constant => self.pointer(frame.code.constants.as_ptr()),
        };
        for index in &place.indexes {
            let value = self.expression(&index.value, I64, frame);
            let position = self.add(value, index.lower.wrapping_neg());
            let outside = self.test(IntCC::UnsignedGreaterThanOrEqual, position, index.length.into());
            self.leave_if(outside, status::INDEX, Some(value));
            address = self.element(address, position, 8 * i64::from(index.stride));
        }
        (address, place.offset)
    }

    pub(super) fn expression(&mut self, expr: &Expr, ty: Type, frame: Frame) -> Value {
        let value = self.natural(expr, ty, frame);
        self.cast(value, ty)
    }

    /// The value in whatever register comes cheapest. `wish` decides only where nothing else does.
    pub(super) fn natural(&mut self, expr: &Expr, wish: Type, frame: Frame) -> Value {
        match expr {
            Expr::Constant(word) if wish == F32 => self.builder.ins().f32const(f64::from_bits(*word) as f32),
            Expr::Constant(word) if wish == F64 => self.builder.ins().f64const(f64::from_bits(*word)),
            Expr::Constant(word) => self.constant(*word as i64),
            Expr::Load(place) => {
                match self.cached.get(&(place.area, place.offset)).filter(|_| place.indexes.is_empty()) {
                    Some((variable, _)) => self.builder.use_var(*variable),
                    None => {
                        let (address, offset) = self.address(place, frame);
                        self.load(if wish == I64 { I64 } else { F64 }, address, offset)
                    }
                }
            }
            Expr::Below(operand, limit) => {
                let value = self.expression(operand, I64, frame);
                let outside = self.test(IntCC::UnsignedGreaterThanOrEqual, value, (*limit).into());
                self.leave_if(outside, status::INDEX, Some(value));
                value
            }
            Expr::Unary(operation, ty, operand) => {
                let operand = self.expression(operand, register_type(*ty), frame);
                self.unary(*operation, *ty, operand).unwrap_or_else(|| self.apply(expr, operand, operand))
            }
            Expr::Convert(from, to, operand) => {
                let operand = self.expression(operand, register_type(*from), frame);
                self.convert(*from, *to, operand).unwrap_or_else(|| self.apply(expr, operand, operand))
            }
            Expr::Binary(
                Binary::Operator(operator @ (Operator::And | Operator::Or)),
                Elementary::Bool,
                left,
                right,
            ) if right.may_fault() => self.short_circuit(*operator == Operator::Or, left, right, frame),
            Expr::Binary(operation, ty, left, right) => {
                let [left, right] = [left, right].map(|operand| self.expression(operand, register_type(*ty), frame));
                let inline = if ty.is_real() {
                    self.on_reals(*operation, left, right)
                } else {
                    self.on_integers(*operation, *ty, left, right)
                };
                inline.unwrap_or_else(|| self.apply(expr, left, right))
            }
        }
    }

    /// Leaves an operation to the interpreter's arithmetic.
    fn apply(&mut self, expr: &Expr, left: Value, right: Value) -> Value {
        let arguments = [self.pointer(expr), self.cast(left, I64), self.cast(right, I64)];
        let helper = self.pointer(boundary::apply as *const u8);
        self.call(helper, &arguments)
    }

    fn short_circuit(&mut self, decisive: bool, left: &Expr, right: &Expr, frame: Frame) -> Value {
        let (result, end, left) = (self.builder.declare_var(I64), self.block(), self.expression(left, I64, frame));
        self.builder.def_var(result, left);
        let decided = self.test(IntCC::Equal, left, decisive.into());
        self.branch(decided, end);
        let right = self.expression(right, I64, frame);
        self.builder.def_var(result, right);
        self.jump_then(end, end);
        self.builder.use_var(result)
    }

    fn wrap(&mut self, ty: Elementary, value: Value) -> Value {
        match Type::int(ty.bits() as u16) {
            Some(I64) => value,
            Some(narrow) => {
                let narrow = self.builder.ins().ireduce(narrow, value);
                if ty.is_signed() {
                    self.builder.ins().sextend(I64, narrow)
                } else {
                    self.builder.ins().uextend(I64, narrow)
                }
            }
            None => {
                let one = self.constant(1);
                self.builder.ins().band(value, one)
            }
        }
    }

    fn unary(&mut self, operation: Unary, ty: Elementary, operand: Value) -> Option<Value> {
        let instruction = self.builder.ins();
        let whole = match (operation, ty.is_real()) {
            (Unary::Negate, true) => return Some(instruction.fneg(operand)),
            (Unary::Abs, true) => return Some(instruction.fabs(operand)),
            (Unary::Sqrt, true) => return Some(instruction.sqrt(operand)),
            (Unary::Not, false) => instruction.bnot(operand),
            (Unary::Negate, false) => instruction.ineg(operand),
            (Unary::Abs, false) if ty.is_signed() => instruction.iabs(operand),
            _ => return None,
        };
        Some(self.wrap(ty, whole))
    }

    fn convert(&mut self, from: Elementary, to: Elementary, operand: Value) -> Option<Value> {
        if from.is_real() && to.is_real() {
            Some(self.cast(operand, register_type(to)))
        } else if from.is_integer() && from != Elementary::Ulint && to.is_real() {
            Some(self.builder.ins().fcvt_from_sint(register_type(to), operand))
        } else {
            (!from.is_real() && to.is_whole()).then(|| self.wrap(to, operand))
        }
    }

    fn on_reals(&mut self, operation: Binary, left: Value, right: Value) -> Option<Value> {
        if let Binary::Operator(Operator::Divide | Operator::Modulo) = operation {
            let zero = if self.builder.func.dfg.value_type(right) == F32 {
                self.builder.ins().f32const(0.0)
            } else {
                self.builder.ins().f64const(0.0)
            };
            let is_zero = self.builder.ins().fcmp(FloatCC::Equal, right, zero);
            self.leave_if(is_zero, status::DIVISION_BY_ZERO, None);
        }
        let instruction = self.builder.ins();
        Some(match operation {
            Binary::Operator(Operator::Add) => instruction.fadd(left, right),
            Binary::Operator(Operator::Subtract) => instruction.fsub(left, right),
            Binary::Operator(Operator::Multiply) => instruction.fmul(left, right),
            Binary::Operator(Operator::Divide) => instruction.fdiv(left, right),
            Binary::Operator(operator) => {
                let holds = instruction.fcmp(comparison(operator)?.0, left, right);
                self.builder.ins().uextend(I64, holds)
            }
            Binary::Min | Binary::Max => {
                let second = instruction.fcmp(
                    if operation == Binary::Min { FloatCC::LessThan } else { FloatCC::GreaterThan },
                    right,
                    left,
                );
                self.builder.ins().select(second, right, left)
            }
            _ => return None,
        })
    }

    fn on_integers(&mut self, operation: Binary, ty: Elementary, left: Value, right: Value) -> Option<Value> {
        let (signed, instruction) = (ty.is_signed(), self.builder.ins());
        let unwrapped = match operation {
            Binary::Operator(Operator::And) => return Some(instruction.band(left, right)),
            Binary::Operator(Operator::Or) => return Some(instruction.bor(left, right)),
            Binary::Operator(Operator::Xor) => return Some(instruction.bxor(left, right)),
            Binary::Min => {
                return Some(if signed { instruction.smin(left, right) } else { instruction.umin(left, right) });
            }
            Binary::Max => {
                return Some(if signed { instruction.smax(left, right) } else { instruction.umax(left, right) });
            }
            Binary::Operator(Operator::Add) => instruction.iadd(left, right),
            Binary::Operator(Operator::Subtract) => instruction.isub(left, right),
            Binary::Operator(Operator::Multiply) => instruction.imul(left, right),
            Binary::Operator(operator @ (Operator::Divide | Operator::Modulo)) => {
                self.divide(operator == Operator::Divide, signed, left, right)
            }
            Binary::Operator(operator) => {
                let (_, if_signed, if_unsigned) = comparison(operator)?;
                let holds = instruction.icmp(if signed { if_signed } else { if_unsigned }, left, right);
                return Some(self.builder.ins().uextend(I64, holds));
            }
            Binary::ShiftLeft | Binary::ShiftRight if !signed => {
                let shifted = if operation == Binary::ShiftLeft {
                    instruction.ishl(left, right)
                } else {
                    instruction.ushr(left, right)
                };
                let (too_far, zero) =
                    (self.test(IntCC::UnsignedGreaterThanOrEqual, right, ty.bits().into()), self.constant(0));
                self.builder.ins().select(too_far, zero, shifted)
            }
            _ => return None,
        };
        Some(self.wrap(ty, unwrapped))
    }

    fn divide(&mut self, quotient: bool, signed: bool, left: Value, right: Value) -> Value {
        let is_zero = self.test(IntCC::Equal, right, 0);
        self.leave_if(is_zero, status::DIVISION_BY_ZERO, None);
        if !signed {
            return if quotient { self.builder.ins().udiv(left, right) } else { self.builder.ins().urem(left, right) };
        } else if !quotient {
            return self.builder.ins().srem(left, right);
        }
        // The processor traps when the lowest value is divided by -1, so that case is a negation.
        let (negates, one, negated) =
            (self.test(IntCC::Equal, right, -1), self.constant(1), self.builder.ins().ineg(left));
        let (left, right) =
            (self.builder.ins().select(negates, negated, left), self.builder.ins().select(negates, one, right));
        self.builder.ins().sdiv(left, right)
    }
}
