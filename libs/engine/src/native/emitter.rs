//! Builds one function, with short ways to say what all generated code needs.

use std::collections::HashMap;
use std::mem::offset_of;
use std::sync::LazyLock;

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{AbiParam, Block, InstBuilder, MemFlagsData, Signature, Type, Value};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use waterbear_st::flow::Root;
use waterbear_st::ir::Code;

use super::boundary::{Context, Executable};

/// A larger function would take seconds to compile, and is left to the interpreter.
const MAX_INSTRUCTIONS: usize = 200_000;
/// A longer copy is a loop.
const UNROLLED_WORDS: u32 = 4;
/// More cases than this are searched by halves.
const COMPARED_CASES: usize = 3;

static PROCESSOR: LazyLock<Option<OwnedTargetIsa>> = LazyLock::new(|| {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").ok()?;
    flags.set("enable_verifier", if cfg!(debug_assertions) { "true" } else { "false" }).ok()?;
    cranelift_native::builder().ok()?.finish(settings::Flags::new(flags)).ok()
});

/// The block whose lowered code is being emitted.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub(super) code: &'a Code,
    pub(super) routines: &'a [Executable],
    /// The address of its memory, and the number of words there.
    pub(super) block: Value,
    pub(super) words: usize,
}

pub(super) struct Emitter<'a> {
    pub(super) builder: FunctionBuilder<'a>,
    pub(super) context: Value,
    /// Leaves the function with the status that is in `status`.
    pub(super) leave: Block,
    pub(super) status: Variable,
    pub(super) fuel: Variable,
    /// The position at which the next event is queued.
    pub(super) tail: Variable,
    /// Inside a loop, the scalars that are also kept in registers.
    pub(super) cached: HashMap<Root, (Variable, Type)>,
    /// The context's fields that were loaded once at the start, by their offsets.
    pinned: HashMap<usize, Value>,
}

/// Every argument and the result are 64 bits wide. `body` gets the arguments after the context, and must end each block
/// that it starts, and fill in [`Emitter::leave`].
pub(super) fn build(arguments: usize, body: impl FnOnce(&mut Emitter, &[Value])) -> Option<Executable> {
    let processor = PROCESSOR.as_deref()?;
    let (mut function, mut scratch) = (cranelift_codegen::Context::new(), FunctionBuilderContext::new());
    function.func.signature = signature(processor.default_call_conv(), 1 + arguments);
    let mut builder = FunctionBuilder::new(&mut function.func, &mut scratch);
    let (entry, leave) = (builder.create_block(), builder.create_block());
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let values = builder.block_params(entry).to_vec();
    let [status, fuel, tail] = [I64; 3].map(|ty| builder.declare_var(ty));
    let mut emitter = Emitter {
        builder,
        context: values[0],
        leave,
        status,
        fuel,
        tail,
        cached: HashMap::new(),
        pinned: HashMap::new(),
    };
    body(&mut emitter, &values[1..]);
    emitter.fits().then_some(())?;
    emitter.builder.seal_all_blocks();
    emitter.builder.finalize(processor.frontend_config());
    let compiled = function.compile(processor, &mut ControlPlane::default());
    debug_assert!(compiled.is_ok(), "{:?}", compiled.as_ref().err().map(|error| &error.inner));
    compiled.ok().filter(|code| code.buffer.relocs().is_empty()).and_then(|code| Executable::new(code.code_buffer()))
}

fn signature(convention: cranelift_codegen::isa::CallConv, arguments: usize) -> Signature {
    Signature { params: vec![AbiParam::new(I64); arguments], returns: vec![AbiParam::new(I64)], call_conv: convention }
}

impl Emitter<'_> {
    pub(super) fn fits(&self) -> bool {
        self.builder.func.dfg.num_insts() <= MAX_INSTRUCTIONS
    }

    pub(super) fn constant(&mut self, value: i64) -> Value {
        self.builder.ins().iconst(I64, value)
    }

    /// The address of something that outlives the generated code.
    pub(super) fn pointer<T>(&mut self, to: *const T) -> Value {
        self.constant(to as i64)
    }

    pub(super) fn add(&mut self, value: Value, amount: i64) -> Value {
        let amount = self.constant(amount);
        self.builder.ins().iadd(value, amount)
    }

    pub(super) fn test(&mut self, condition: IntCC, value: Value, against: i64) -> Value {
        let against = self.constant(against);
        self.builder.ins().icmp(condition, value, against)
    }

    /// `base` plus `index` times `size`.
    pub(super) fn element(&mut self, base: Value, index: Value, size: i64) -> Value {
        let size = self.constant(size);
        let offset = self.builder.ins().imul(index, size);
        self.builder.ins().iadd(base, offset)
    }

    /// The word at an offset in words.
    pub(super) fn load(&mut self, ty: Type, base: Value, offset: u32) -> Value {
        let address = self.add(base, 8 * i64::from(offset));
        self.builder.ins().load(ty, MemFlagsData::trusted(), address, 0)
    }

    pub(super) fn store(&mut self, value: Value, base: Value, offset: u32) {
        let address = self.add(base, 8 * i64::from(offset));
        self.builder.ins().store(MemFlagsData::trusted(), value, address, 0);
    }

    /// An element of an array of `u32`, widened.
    pub(super) fn load_link(&mut self, base: Value, index: usize) -> Value {
        let link = self.builder.ins().load(I32, MemFlagsData::trusted(), base, 4 * index as i32);
        self.builder.ins().uextend(I64, link)
    }

    /// A field of the [`Context`], by its offset in bytes.
    pub(super) fn field(&mut self, offset: usize) -> Value {
        self.pinned.get(&offset).copied().unwrap_or_else(|| self.load(I64, self.context, offset as u32 / 8))
    }

    /// Keeps a field that never changes in a register. It must be called in the function's first block.
    pub(super) fn pin(&mut self, offset: usize) {
        let value = self.field(offset);
        self.pinned.insert(offset, value);
    }

    pub(super) fn set_field(&mut self, offset: usize, value: Value) {
        self.store(value, self.context, offset as u32 / 8);
    }

    pub(super) fn call(&mut self, address: Value, arguments: &[Value]) -> Value {
        let signature =
            self.builder.import_signature(signature(self.builder.func.signature.call_conv, arguments.len()));
        let call = self.builder.ins().call_indirect(signature, address, arguments);
        self.builder.inst_results(call)[0]
    }

    pub(super) fn block(&mut self) -> Block {
        self.builder.create_block()
    }

    /// Jumps to `target`, and goes on emitting in `next`.
    pub(super) fn jump_then(&mut self, target: Block, next: Block) {
        self.builder.ins().jump(target, &[]);
        self.builder.switch_to_block(next);
    }

    /// Branches to `target` if the condition holds, and goes on emitting where it does not.
    pub(super) fn branch(&mut self, condition: Value, target: Block) {
        let next = self.block();
        self.builder.ins().brif(condition, target, &[], next, &[]);
        self.builder.switch_to_block(next);
    }

    /// Emits `body` out of the way, for when the condition holds. It must end by jumping somewhere.
    pub(super) fn rarely(&mut self, condition: Value, body: impl FnOnce(&mut Self)) {
        let (rare, usual) = (self.block(), self.block());
        self.builder.set_cold_block(rare);
        self.builder.ins().brif(condition, rare, &[], usual, &[]);
        self.builder.switch_to_block(rare);
        body(self);
        self.builder.switch_to_block(usual);
    }

    /// Ends the current block by going to the one for `value`, or to `otherwise`. The cases are in ascending order.
    pub(super) fn select(&mut self, value: Value, cases: &[(usize, Block)], otherwise: Block) {
        if cases.len() > COMPARED_CASES {
            return self.halve(value, cases, |emitter, half| emitter.select(value, half, otherwise));
        }
        for (case, block) in cases {
            let matches = self.test(IntCC::Equal, value, *case as i64);
            self.branch(matches, *block);
        }
        self.builder.ins().jump(otherwise, &[]);
    }

    /// As [`Self::select`], for a value that is sure to be one of the cases.
    pub(super) fn choose(&mut self, value: Value, cases: &[(usize, Block)]) {
        match cases {
            [others @ .., (_, last)] if others.len() <= 1 => self.select(value, others, *last),
            _ => self.halve(value, cases, |emitter, half| emitter.choose(value, half)),
        }
    }

    /// As [`Self::choose`], where each case also stands for the values up to the next.
    pub(super) fn choose_range(&mut self, value: Value, cases: &[(usize, Block)]) {
        match cases {
            [(_, only)] => _ = self.builder.ins().jump(*only, &[]),
            _ => self.halve(value, cases, |emitter, half| emitter.choose_range(value, half)),
        }
    }

    fn halve(&mut self, value: Value, cases: &[(usize, Block)], then: impl Fn(&mut Self, &[(usize, Block)])) {
        let ((lower, upper), above) = (cases.split_at(cases.len() / 2), self.block());
        let high = self.test(IntCC::UnsignedGreaterThanOrEqual, value, upper[0].0 as i64);
        self.branch(high, above);
        then(self, lower);
        self.builder.switch_to_block(above);
        then(self, upper);
    }

    pub(super) fn leave_with(&mut self, status: Value) {
        self.builder.def_var(self.status, status);
        self.builder.ins().jump(self.leave, &[]);
    }

    /// Leaves with a status, and a value for the context, if the condition holds.
    pub(super) fn leave_if(&mut self, condition: Value, status: i64, value: Option<Value>) {
        self.rarely(condition, |emitter| {
            value.into_iter().for_each(|value| emitter.set_field(offset_of!(Context, value), value));
            let status = emitter.constant(status);
            emitter.leave_with(status);
        });
    }

    /// Emits `body` for each number from 0 up to `count`.
    pub(super) fn repeat(&mut self, count: Value, body: impl FnOnce(&mut Self, Value)) {
        let (counter, head, end, zero) = (self.builder.declare_var(I64), self.block(), self.block(), self.constant(0));
        self.builder.def_var(counter, zero);
        self.jump_then(head, head);
        let index = self.builder.use_var(counter);
        let done = self.builder.ins().icmp(IntCC::Equal, index, count);
        self.branch(done, end);
        body(self, index);
        let next = self.add(index, 1);
        self.builder.def_var(counter, next);
        self.jump_then(head, end);
    }

    /// Each place is an address and an offset in words.
    pub(super) fn copy(&mut self, from: (Value, u32), to: (Value, u32), words: u32) {
        let one = |emitter: &mut Self, from: (Value, u32), to: (Value, u32)| {
            let word = emitter.load(I64, from.0, from.1);
            emitter.store(word, to.0, to.1);
        };
        if words <= UNROLLED_WORDS {
            return (0..words).for_each(|at| one(self, (from.0, from.1 + at), (to.0, to.1 + at)));
        }
        let count = self.constant(words.into());
        self.repeat(count, |emitter, index| {
            let (source, target) = (emitter.element(from.0, index, 8), emitter.element(to.0, index, 8));
            one(emitter, (source, from.1), (target, to.1));
        });
    }

    /// The address of a position in the queue.
    pub(super) fn slot(&mut self, position: Value) -> Value {
        let (queue, mask) = (self.field(offset_of!(Context, queue)), self.field(offset_of!(Context, mask)));
        let position = self.builder.ins().band(position, mask);
        self.element(queue, position, 4)
    }

    pub(super) fn enqueue(&mut self, input: Value) {
        let tail = self.builder.use_var(self.tail);
        let slot = self.slot(tail);
        self.builder.ins().istore32(MemFlagsData::trusted(), input, slot, 0);
        let next = self.add(tail, 1);
        self.builder.def_var(self.tail, next);
    }

    /// Adds one to the count at this position.
    pub(super) fn count(&mut self, position: Value) {
        let counts = self.field(offset_of!(Context, counts));
        let slot = self.element(counts, position, 4);
        let (count, one) =
            (self.builder.ins().load(I32, MemFlagsData::trusted(), slot, 0), self.builder.ins().iconst(I32, 1));
        let count = self.builder.ins().iadd(count, one);
        self.builder.ins().store(MemFlagsData::trusted(), count, slot, 0);
    }

    /// Returns the queue's tail, with `high` in the upper half.
    pub(super) fn return_tail(&mut self, high: Value) {
        let tail = self.builder.use_var(self.tail);
        let tail = self.builder.ins().ireduce(I32, tail);
        let (tail, shift) = (self.builder.ins().uextend(I64, tail), self.constant(32));
        let high = self.builder.ins().ishl(high, shift);
        let result = self.builder.ins().bor(tail, high);
        self.builder.ins().return_(&[result]);
    }
}
