//! Lowered Structured Text as Promela. A variable is named by its address, and only those in the slice exist.

use std::collections::BTreeMap;

use waterbear_st::Elementary;
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Area, Binary, Code, Condition, Expr, Place, Statement, TextOperation, Unary};

pub(super) type Text = Result<String, String>;

/// The variables that have several words, by their addresses. The others are scalars.
pub(super) type Arrays = BTreeMap<u32, u32>;

pub(super) fn word(arrays: &Arrays, address: u32) -> String {
    match arrays.range(..=address).next_back().filter(|(start, length)| address < *start + *length) {
        Some((start, _)) => format!("m{start}[{}]", address - start),
        None => format!("m{address}"),
    }
}

/// Promela computes with C's `int`.
fn supported(ty: Elementary) -> Result<Elementary, String> {
    let fits = !ty.is_real() && (ty.bits() < 32 || (ty.bits() == 32 && ty.is_signed()));
    if fits { Ok(ty) } else { Err(format!("Promela has no {}", ty.name())) }
}

pub(super) fn wrapped(ty: Elementary, text: String) -> Text {
    let (bits, half) = (supported(ty)?.bits(), 1i64 << (ty.bits() - 1));
    Ok(match (bits, ty.is_signed()) {
        (1, _) => format!("({text} != 0)"),
        (32, _) => text,
        (_, true) => format!("((({text} & {}) ^ {half}) - {half})", 2 * half - 1),
        (_, false) => format!("({text} & {})", 2 * half - 1),
    })
}

pub(super) fn constant(word: u64) -> Text {
    let value = i32::try_from(word as i64).map_err(|_| "Promela has no numbers beyond 32 bits".to_owned())?;
    Ok(if value < 0 { format!("({} - 1)", value + 1) } else { value.to_string() })
}

/// Where jumps lead, by the numbers of their labels.
#[derive(Clone, Copy)]
pub(super) struct Exits {
    pub(super) fault: u32,
    pub(super) leave: u32,
    /// For `EXIT` and for `CONTINUE`.
    pub(super) round: (u32, u32),
}

pub(super) struct Translator<'a> {
    pub(super) code: &'a Code,
    /// The address of the block's first word. `None` for the conditions of a property, which read the view.
    pub(super) base: Option<u32>,
    pub(super) arrays: &'a Arrays,
    pub(super) keeps: &'a dyn Fn(Area, u32) -> bool,
    /// The last number that a label was given.
    pub(super) labels: &'a mut u32,
}

impl Translator<'_> {
    pub(super) fn label(&mut self) -> u32 {
        *self.labels += 1;
        *self.labels
    }

    fn place(&self, place: &Place, word_in: u32) -> Text {
        let mut index = String::new();
        for subscript in &place.indexes {
            index += &format!(
                " + ({} - {}) * {}",
                self.value(&subscript.value)?,
                constant(subscript.lower as u64)?,
                subscript.stride
            );
        }
        let offset = place.offset + word_in;
        match (place.area, self.base) {
            (Area::Constant, _) if index.is_empty() => constant(self.code.constants[offset as usize]),
            (Area::Constant, _) => Err("the export cannot index a constant array".to_owned()),
            (Area::Temporary, _) => Ok(format!("temporary[{offset}{index}]")),
            (Area::Block, None) => Ok(format!("v[{offset}{index}]")),
            (Area::Block, Some(base)) if self.arrays.contains_key(&(base + place.root)) => {
                Ok(format!("m{}[{}{index}]", base + place.root, offset - place.root))
            }
            (Area::Block, Some(base)) => Ok(format!("m{}", base + offset)),
        }
    }

    pub(super) fn value(&self, expr: &Expr) -> Text {
        match expr {
            Expr::Constant(word) => constant(*word),
            Expr::Load(place) => self.place(place, 0),
            Expr::Below(operand, _) => self.value(operand),
            // Indexes and the like are widened to 64 bits, which changes no value.
            Expr::Convert(from, to, operand) if to.bits() == 64 && to.is_signed_integer() => {
                supported(*from).and(self.value(operand))
            }
            Expr::Convert(from, to, operand) => supported(*from).and(wrapped(*to, self.value(operand)?)),
            Expr::Unary(operation, ty, operand) => match (operation, self.value(operand)?) {
                (Unary::Not, text) if *ty == Elementary::Bool => Ok(format!("(!{text})")),
                (Unary::Not, text) => wrapped(*ty, format!("(~{text})")),
                (Unary::Negate, text) => wrapped(*ty, format!("(0 - {text})")),
                (Unary::Abs, text) => wrapped(*ty, format!("({text} < 0 -> 0 - {text} : {text})")),
                _ => Err(format!("Promela has no {}", format!("{operation:?}").to_uppercase())),
            },
            Expr::Binary(operation, ty, left, right) => {
                binary(*operation, *ty, &self.value(left)?, &self.value(right)?)
            }
        }
    }

    /// The conditions under which it faults, in the order in which they must be tried.
    fn faults(&self, expr: &Expr, out: &mut Vec<String>) -> Result<(), String> {
        match expr {
            Expr::Constant(_) => {}
            Expr::Load(place) => self.index_faults(place, out)?,
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) => self.faults(operand, out)?,
            Expr::Below(operand, limit) => {
                self.faults(operand, out)?;
                out.push(format!("{0} < 0 || {0} >= {limit}", self.value(operand)?));
            }
            Expr::Binary(operation, ty, left, right) => {
                let mut later = Vec::new();
                self.faults(left, out).and_then(|()| self.faults(right, &mut later))?;
                match (operation, ty) {
                    (Binary::Operator(operator @ (Operator::And | Operator::Or)), Elementary::Bool)
                        if !later.is_empty() =>
                    {
                        out.push(format!(
                            "({} == {} && ({}))",
                            self.value(left)?,
                            u8::from(*operator == Operator::And),
                            later.join(" || ")
                        ))
                    }
                    (Binary::Operator(Operator::Divide | Operator::Modulo), _)
                        if !matches!(**right, Expr::Constant(1..)) =>
                    {
                        out.extend(later.into_iter().chain([format!("{} == 0", self.value(right)?)]))
                    }
                    _ => out.extend(later),
                }
            }
        }
        Ok(())
    }

    fn index_faults(&self, place: &Place, out: &mut Vec<String>) -> Result<(), String> {
        for index in &place.indexes {
            self.faults(&index.value, out)?;
            let [low, high] = [0, index.length - 1].map(|offset| constant((index.lower + i64::from(offset)) as u64));
            out.push(format!("{0} < {1} || {0} > {2}", self.value(&index.value)?, low?, high?));
        }
        Ok(())
    }

    /// Jumps away if reading a value or reaching some places faults.
    fn checks(&self, value: Option<&Expr>, places: &[&Place], exits: Exits) -> Text {
        let mut faults = Vec::new();
        value.map(|expr| self.faults(expr, &mut faults)).transpose()?;
        places.iter().try_for_each(|place| self.index_faults(place, &mut faults))?;
        Ok(if faults.is_empty() {
            String::new()
        } else {
            format!("if :: {} -> goto L{} :: else fi;\n", faults.join(" || "), exits.fault)
        })
    }

    /// What must run before a condition's value is read.
    pub(super) fn prelude(&mut self, condition: &Condition, exits: Exits) -> Text {
        Ok(self.statements(&condition.prelude, exits)? + &self.checks(Some(&condition.value), &[], exits)?)
    }

    pub(super) fn routine(&mut self, body: &[Statement], exits: Exits) -> Text {
        let leave = self.label();
        let text = self.statements(body, Exits { leave, ..exits })?;
        Ok(if text.contains(&format!("goto L{leave};")) { format!("{text}L{leave}: skip;\n") } else { text })
    }

    fn statements(&mut self, statements: &[Statement], exits: Exits) -> Text {
        statements.iter().map(|statement| self.statement(statement, exits)).collect()
    }

    fn statement(&mut self, statement: &Statement, exits: Exits) -> Text {
        let keeps = |place: &Place| (self.keeps)(place.area, place.root);
        match statement {
            Statement::Store(place, value) => {
                let store = keeps(place)
                    .then(|| Ok::<_, String>(format!("{} = {};\n", self.place(place, 0)?, self.value(value)?)));
                Ok(self.checks(Some(value), &[place], exits)? + &store.transpose()?.unwrap_or_default())
            }
            Statement::Copy { to, to_words, from, conversion, .. }
                if *conversion == waterbear_st::Conversion::Same || !keeps(to) =>
            {
                let copy = |at| Ok(format!("{} = {};\n", self.place(to, at)?, self.place(from, at)?));
                Ok(self.checks(None, &[to, from], exits)?
                    + &(0..*to_words).filter(|_| keeps(to)).map(copy).collect::<Text>()?)
            }
            Statement::Text { operation, result, .. }
                if !keeps(&result.1) && (*operation != TextOperation::Convert || !result.0.is_scalar()) =>
            {
                Ok(String::new())
            }
            Statement::Copy { .. } | Statement::Text { .. } => {
                Err("the export has no strings, and converts no arrays".to_owned())
            }
            Statement::If(branches, otherwise) => {
                let mut rest = self.statements(otherwise, exits)?;
                for branch in branches.iter().rev() {
                    let body = self.statements(&branch.body, exits)?;
                    if !(body.is_empty() && rest.is_empty()) {
                        rest = format!(
                            "if\n:: {} ->\n{body}skip\n:: else ->\n{rest}skip\nfi;\n",
                            self.value(&branch.condition.value)?
                        );
                    }
                    rest = self.prelude(&branch.condition, exits)? + &rest;
                }
                Ok(rest)
            }
            Statement::Loop { body, step } => {
                let (again, round) = (self.label(), (self.label(), self.label()));
                let [body, step] = [body, step].map(|part| self.statements(part, Exits { round, ..exits }));
                Ok(format!(
                    "L{again}: skip;\n{}L{}: skip;\n{}goto L{again};\nL{}: skip;\n",
                    body?, round.1, step?, round.0
                ))
            }
            Statement::Exit => Ok(format!("goto L{};\n", exits.round.0)),
            Statement::Continue => Ok(format!("goto L{};\n", exits.round.1)),
            Statement::Return => Ok(format!("goto L{};\n", exits.leave)),
            Statement::Call(routine) => self.routine(&self.code.routines[*routine as usize], exits),
        }
    }
}

fn binary(operation: Binary, ty: Elementary, a: &str, b: &str) -> Text {
    let symbol = match operation {
        Binary::Min => return supported(ty).map(|_| format!("({b} < {a} -> {b} : {a})")),
        Binary::Max => return supported(ty).map(|_| format!("({b} > {a} -> {b} : {a})")),
        Binary::ShiftLeft | Binary::ShiftRight if !ty.is_signed() => {
            let symbol = if operation == Binary::ShiftLeft { "<<" } else { ">>" };
            return wrapped(ty, format!("({b} < 0 || {b} >= {} -> 0 : {a} {symbol} {b})", ty.bits()));
        }
        Binary::Operator(Operator::And) if ty == Elementary::Bool => "&&",
        Binary::Operator(Operator::Or) if ty == Elementary::Bool => "||",
        Binary::Operator(operator) if operator != Operator::Power => {
            ["|", "^", "&", "==", "!=", "<", "<=", ">", ">=", "+", "-", "*", "/", "%"][operator as usize]
        }
        _ => return Err(format!("the export has no {operation:?}")),
    };
    match operation {
        Binary::Operator(operator) if (operator.is_comparison() || operator.is_logical()) && !ty.is_real() => {
            Ok(format!("({a} {symbol} {b})"))
        }
        _ => wrapped(ty, format!("({a} {symbol} {b})")),
    }
}
