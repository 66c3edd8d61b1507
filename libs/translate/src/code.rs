//! Runs lowered Structured Text on words of gates, down all of its branches at once.

use waterbear_circuit::Lit;
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Area, Binary, Branch, Code, Condition, Expr, Place, Statement, TextOperation};
use waterbear_st::{Conversion, Elementary, Type};

use crate::memory::{Cell, Memory};
use crate::shape::Shape;
use crate::word::{Word, number};

/// The most rounds of a loop that are followed, and the most of them whose end depends on a value.
const ROUNDS: usize = 4096;
const OPEN_ROUNDS: usize = 32;

/// Where some code runs.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub(crate) code: &'a Code,
    /// The address of its block.
    pub(crate) base: u32,
    /// Whether a variable can matter. Nothing is worked out for the others.
    pub(crate) keeps: &'a dyn Fn(Area, u32) -> bool,
}

/// The conditions under which statements end early, in each of the ways that they can.
#[derive(Clone, Copy)]
struct Jumps([Lit; 4]);

const EXIT: usize = 0;
const CONTINUE: usize = 1;
const RETURN: usize = 2;
const FAULT: usize = 3;

impl Jumps {
    const NONE: Jumps = Jumps([Lit::FALSE; 4]);

    fn with(mut self, kind: usize, condition: Lit) -> Jumps {
        self.0[kind] = condition;
        self
    }
}

impl Memory<'_> {
    /// Runs an algorithm, and returns when it faults.
    pub(crate) fn run(&mut self, frame: Frame, statements: &[Statement]) -> Lit {
        let jumps = self.statements(frame, statements);
        self.forget_temporaries();
        jumps.0[FAULT]
    }

    /// Returns when a condition is true, and when it faults. It is not true then.
    pub(crate) fn test(&mut self, frame: Frame, condition: &Condition) -> [Lit; 2] {
        let outcome = self.condition(frame, condition);
        self.forget_temporaries();
        outcome
    }

    fn condition(&mut self, frame: Frame, condition: &Condition) -> [Lit; 2] {
        let mut faults = self.statements(frame, &condition.prelude).0[FAULT];
        let word = self.evaluate(frame, &condition.value, &mut faults);
        let is_true = self.builder.truth(&word);
        [self.builder.and(is_true, !faults), faults]
    }

    /// Does some work unless what came before has ended early.
    fn then(&mut self, earlier: Jumps, work: impl FnOnce(&mut Self) -> Jumps) -> Jumps {
        let goes_on = !self.builder.any(&earlier.0);
        let later = self.only_if(goes_on, work);
        Jumps(std::array::from_fn(|kind| self.builder.or(earlier.0[kind], later.0[kind])))
    }

    fn only_if(&mut self, condition: Lit, work: impl FnOnce(&mut Self) -> Jumps) -> Jumps {
        match condition.constant() {
            Some(true) => work(self),
            Some(false) => Jumps::NONE,
            None => {
                self.open(condition);
                let jumps = work(self);
                let changes = self.close();
                self.join(condition, changes);
                Jumps(jumps.0.map(|jump| self.builder.and(condition, jump)))
            }
        }
    }

    fn statements(&mut self, frame: Frame, statements: &[Statement]) -> Jumps {
        for (position, statement) in statements.iter().enumerate() {
            let jumps = self.statement(frame, statement);
            if jumps.0 != Jumps::NONE.0 {
                return self.then(jumps, |this| this.statements(frame, &statements[position + 1..]));
            }
        }
        Jumps::NONE
    }

    fn statement(&mut self, frame: Frame, statement: &Statement) -> Jumps {
        let mut faults = Lit::FALSE;
        let matters = |place: &Place| (frame.keeps)(place.area, place.root);
        match statement {
            _ if self.is_spent() => return Jumps::NONE.with(FAULT, Lit::TRUE),
            Statement::Store(place, value) if !matters(place) && place.indexes.is_empty() && !value.can_fault() => {}
            Statement::Store(place, value) => {
                let word = self.evaluate(frame, value, &mut faults);
                self.store(frame, place, &[word], &mut faults);
            }
            Statement::Copy { to, to_words, from, from_words, conversion } => {
                let count = if matters(to) { *from_words.min(to_words) } else { 0 };
                let words = self.load(frame, from, count, &mut faults);
                let words = self.converted(words, *conversion);
                self.store(frame, to, &words, &mut faults);
            }
            Statement::If(branches, otherwise) => return self.branches(frame, branches, otherwise),
            Statement::Loop { body, step } => return self.repeat(frame, [body, step], 0).with(EXIT, Lit::FALSE),
            Statement::Exit => return Jumps::NONE.with(EXIT, Lit::TRUE),
            Statement::Continue => return Jumps::NONE.with(CONTINUE, Lit::TRUE),
            Statement::Return => return Jumps::NONE.with(RETURN, Lit::TRUE),
            Statement::Call(routine) => {
                faults = self.statements(frame, &frame.code.routines[*routine as usize]).0[FAULT]
            }
            Statement::Text { operation, result: (ty, place), arguments } => {
                arguments.iter().for_each(|(_, argument)| _ = self.places(frame, argument, &mut faults));
                if *operation == TextOperation::Convert && ty.is_scalar() {
                    let is_no_value = self.builder.guess(1)[0];
                    faults = self.builder.or(faults, is_no_value);
                }
                let words = if matters(place) { self.anything(ty) } else { Vec::new() };
                self.store(frame, place, &words, &mut faults);
            }
        }
        Jumps::NONE.with(FAULT, faults)
    }

    /// Any value of a type.
    pub(crate) fn anything(&mut self, ty: &Type) -> Vec<Word> {
        self.builder.guesses.insert(self.builder.part);
        Shape::all_of(ty).iter().map(|shape| shape.any(self.builder).0).collect()
    }

    pub(crate) fn converted(&mut self, words: Vec<Word>, conversion: Conversion) -> Vec<Word> {
        match conversion {
            Conversion::Same => words,
            Conversion::Elements(from, to) => words.iter().map(|word| self.builder.convert(from, to, word)).collect(),
            Conversion::Text { .. } => vec![Word::Unknown; words.len()],
        }
    }

    fn branches(&mut self, frame: Frame, branches: &[Branch], otherwise: &[Statement]) -> Jumps {
        let mut taken = Vec::new();
        let mut jumps = Jumps::NONE;
        let mut is_open = Lit::TRUE;
        for position in 0..=branches.len() {
            if is_open == Lit::FALSE {
                break;
            }
            let mut outcome = [Lit::TRUE, Lit::FALSE];
            if let Some(branch) = branches.get(position) {
                self.only_if(is_open, |this| {
                    outcome = this.condition(frame, &branch.condition);
                    Jumps::NONE
                });
            }
            let [is_taken, faults] = outcome.map(|lit| self.builder.and(is_open, lit));
            jumps.0[FAULT] = self.builder.or(jumps.0[FAULT], faults);
            is_open = self.builder.all(&[is_open, !outcome[0], !outcome[1]]);
            if is_taken != Lit::FALSE {
                self.open(is_taken);
                let inner = self.statements(frame, branches.get(position).map_or(otherwise, |branch| &branch.body));
                taken.push((is_taken, self.close()));
                for (jump, inner) in jumps.0.iter_mut().zip(inner.0) {
                    let inner = self.builder.and(is_taken, inner);
                    *jump = self.builder.or(*jump, inner);
                }
            }
        }
        taken.into_iter().for_each(|(condition, changes)| self.join(condition, changes));
        jumps
    }

    fn repeat(&mut self, frame: Frame, parts: [&[Statement]; 2], open_rounds: usize) -> Jumps {
        let rounds = if open_rounds < OPEN_ROUNDS * self.stamina { ROUNDS } else { 0 };
        for _ in 0..rounds {
            let body = self.statements(frame, parts[0]).with(CONTINUE, Lit::FALSE);
            let jumps = self.then(body, |this| this.statements(frame, parts[1]).with(CONTINUE, Lit::FALSE));
            if jumps.0 != Jumps::NONE.0 {
                return self.then(jumps, |this| this.repeat(frame, parts, open_rounds + 1));
            }
        }
        self.overrun(Lit::TRUE);
        Jumps::NONE.with(FAULT, Lit::TRUE)
    }

    /// The offsets that a place can have, each with the condition under which it has that.
    fn places(&mut self, frame: Frame, place: &Place, faults: &mut Lit) -> Vec<(Lit, u32)> {
        let mut places = vec![(Lit::TRUE, place.offset)];
        for index in &place.indexes {
            let word = self.evaluate(frame, &index.value, faults);
            let bits = self.builder.bits(&word);
            let is_within = self.builder.is_within(&bits, index.lower, index.length);
            *faults = self.builder.or(*faults, !is_within);
            let positions = match word {
                Word::Fixed(_) if is_within == Lit::FALSE => 0..0,
                Word::Fixed(value) => (value as i64 - index.lower) as u32..(value as i64 - index.lower) as u32 + 1,
                _ => 0..index.length,
            };
            for (condition, offset) in std::mem::take(&mut places) {
                for position in positions.clone() {
                    if self.is_spent() {
                        return Vec::new();
                    }
                    let is_meant =
                        self.builder.is_equal(&bits, &number(i128::from(index.lower) + i128::from(position)));
                    places.push((self.builder.and(condition, is_meant), offset + position * index.stride));
                }
            }
            places.retain(|(condition, _)| *condition != Lit::FALSE);
        }
        places
    }

    fn load(&mut self, frame: Frame, place: &Place, count: u32, faults: &mut Lit) -> Vec<Word> {
        let places = self.places(frame, place, faults);
        let mut word = |part: u32| {
            let mut found = None;
            for (condition, offset) in &places {
                let word = match place.area {
                    Area::Block => self.read(Cell::Word(frame.base + offset + part)),
                    Area::Temporary => self.read(Cell::Temporary(offset + part)),
                    Area::Constant => Word::Fixed(frame.code.constants[(offset + part) as usize]),
                };
                found = Some(found.map_or(word.clone(), |other| self.builder.select(*condition, &word, &other)));
            }
            found.unwrap_or(Word::Fixed(0))
        };
        (0..count).map(&mut word).collect()
    }

    fn store(&mut self, frame: Frame, place: &Place, words: &[Word], faults: &mut Lit) {
        for (condition, offset) in self.places(frame, place, faults) {
            let condition = self.builder.and(condition, !*faults);
            for (at, word) in (offset..).zip(words).filter(|_| (frame.keeps)(place.area, place.root)) {
                let cell = if place.area == Area::Block { Cell::Word(frame.base + at) } else { Cell::Temporary(at) };
                self.write_if(condition, cell, word);
            }
        }
    }

    /// Adds to `faults` the condition under which the expression faults.
    pub(crate) fn evaluate(&mut self, frame: Frame, expr: &Expr, faults: &mut Lit) -> Word {
        let (word, own_faults) = match expr {
            Expr::Constant(word) => return Word::Fixed(*word),
            Expr::Load(place) => return self.load(frame, place, 1, faults).remove(0),
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) => {
                let operand = self.evaluate(frame, operand, faults);
                self.builder.apply(expr, &operand, &Word::Fixed(0))
            }
            Expr::Below(operand, limit) => {
                let word = self.evaluate(frame, operand, faults);
                let bits = self.builder.bits(&word);
                (word, !self.builder.is_within(&bits, 0, *limit))
            }
            _ if let Some(is_true) = self.compare_sums(frame, expr) => return Word::flag(is_true),
            Expr::Binary(operation, ty, left, right) => {
                let left = self.evaluate(frame, left, faults);
                let is_needed = match (operation, ty) {
                    (Binary::Operator(Operator::And), Elementary::Bool) => self.builder.truth(&left),
                    (Binary::Operator(Operator::Or), Elementary::Bool) => !self.builder.truth(&left),
                    _ => Lit::TRUE,
                };
                if is_needed == Lit::FALSE {
                    return left;
                }
                let mut right_faults = Lit::FALSE;
                let right = self.evaluate(frame, right, &mut right_faults);
                let right_faults = self.builder.and(is_needed, right_faults);
                *faults = self.builder.or(*faults, right_faults);
                self.builder.apply(expr, &left, &right)
            }
        };
        *faults = self.builder.or(*faults, own_faults);
        word
    }
}

/// Adds the offsets of the block's variables that some statements can change.
pub(crate) fn assigned(statements: &[Statement], found: &mut Vec<u32>) {
    for statement in statements {
        match statement {
            Statement::Store(to, _) | Statement::Copy { to, .. } | Statement::Text { result: (_, to), .. } => {
                found.extend((to.area == Area::Block).then_some(to.root));
            }
            Statement::If(branches, otherwise) => {
                let parts = branches.iter().flat_map(|branch| [&branch.condition.prelude, &branch.body]);
                parts.chain([otherwise]).for_each(|part| assigned(part, found));
            }
            Statement::Loop { body, step } => [body, step].into_iter().for_each(|part| assigned(part, found)),
            Statement::Exit | Statement::Continue | Statement::Return | Statement::Call(_) => {}
        }
    }
}
