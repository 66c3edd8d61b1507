//! The user's Structured Text that says how the state of old blocks becomes that of new ones.
//!
//! `OLD.Block.Variable` and `NEW.Block.Variable` name the two sides, and `ECC` in a variable's place names the state.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use waterbear_engine::Program;
use waterbear_model::{BlockId, Code, Diagnostic, Diagnostics, FlatSystem, Location};
use waterbear_plant::Plant;
use waterbear_st::ast::{Expr, ExprKind, Name, Routine};
use waterbear_st::{Compiler, EnumType, Fault, Interpreter, Source, Type, Variable, ir, parse_transformation};

use crate::images::Images;

const SIDES: [&str; 2] = ["OLD", "NEW"];
const STATE: &str = "ECC";
/// Loop rounds and calls in one algorithm. The blocks that it concerns stand still meanwhile.
const FUEL: u32 = 100_000;

/// A block's variable or state, and its copy in an algorithm's memory.
struct Binding {
    block: BlockId,
    /// Offsets in the block's image: the variable, and for an output also its sent value.
    offsets: Vec<u32>,
    /// For the state, the first word of the image for each value of the copy.
    states: Vec<u64>,
    copy: Variable,
}

impl Binding {
    fn range(&self, offset: u32) -> std::ops::Range<usize> {
        offset as usize..(offset + self.copy.ty.words()) as usize
    }

    fn load(&self, image: &[u64], memory: &mut [u64]) {
        match self.states.iter().position(|state| *state == image[0]) {
            Some(position) => memory[self.copy.offset as usize] = position as u64,
            None if !self.states.is_empty() => {}
            None => memory[self.range(self.copy.offset)].copy_from_slice(&image[self.range(self.offsets[0])]),
        }
    }

    fn store(&self, memory: &[u64], image: &mut [u64]) {
        let copy = &memory[self.range(self.copy.offset)];
        match self.states.get(copy[0] as usize) {
            Some(state) => image[0] = *state,
            None => self.offsets.iter().for_each(|offset| image[self.range(*offset)].copy_from_slice(copy)),
        }
    }
}

/// A compiled algorithm of the user's transformation, which makes the state of new blocks from that of old ones.
pub struct Algorithm {
    /// The name of the algorithm, or `transformation` if it has none.
    pub name: String,
    /// Of the old side, and of the new.
    bindings: [Vec<Binding>; 2],
    words: u32,
    statements: Vec<ir::Statement>,
    code: ir::Code,
}

impl Algorithm {
    /// The variables of old blocks that the algorithm reads, each by its offset. The ECC state's offset is 0.
    pub fn reads(&self) -> impl Iterator<Item = (BlockId, u32)> {
        self.bindings[0].iter().map(|binding| (binding.block, binding.offsets.first().copied().unwrap_or(0)))
    }

    /// The old blocks that the algorithm reads.
    pub fn sources(&self) -> BTreeSet<BlockId> {
        self.bindings[0].iter().map(|binding| binding.block).collect()
    }

    /// The new blocks whose variables the algorithm names, and so may change.
    pub fn targets(&self) -> BTreeSet<BlockId> {
        self.bindings[1].iter().map(|binding| binding.block).collect()
    }

    /// The targets' images hold what is carried over, and are changed only if it runs to its end.
    pub(crate) fn run(&self, old: &Images, new: &mut Images) -> Result<(), Fault> {
        let (mut memory, mut temporary) = (vec![0; self.words as usize], vec![0; self.code.temporary_words as usize]);
        self.bindings[0].iter().for_each(|binding| binding.load(&old[&binding.block], &mut memory));
        self.bindings[1].iter().for_each(|binding| binding.load(&new[&binding.block], &mut memory));
        Interpreter { code: &self.code, block: &mut memory, temporary: &mut temporary, fuel: &mut { FUEL } }
            .run(&self.statements)?;
        self.bindings[1].iter().for_each(|binding| binding.store(&memory, &mut new[&binding.block]));
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Transformation {
    /// From the start of an old name to that of a new one, both in upper case.
    pub(crate) renames: HashMap<String, String>,
    pub(crate) algorithms: Vec<Algorithm>,
}

fn dotted(path: &[&Name]) -> String {
    path.iter().map(|name| &*name.text).collect::<Vec<_>>().join(".")
}

fn problem(file: &Arc<str>, at: waterbear_st::Span, message: String) -> Diagnostic {
    Diagnostic::new(Code::Transformation, &Location { file: file.clone(), line: at.line, columns: at.columns }, message)
}

/// A transformation that undoes the renames in this one, and whether that is all there is to undo.
pub fn reversed_renames(text: &str) -> (String, bool) {
    let parsed = parse_transformation(&Source::new(text)).unwrap_or_default();
    let name = |expr: &Expr| dotted(&expr.path().unwrap_or_default());
    let lines = parsed.renames.iter().map(|(from, to)| format!("RENAME {} TO {};\n", name(to), name(from)));
    (lines.collect(), parsed.algorithms.is_empty())
}

/// The full name, in upper case, of the one block, subapplication or application whose name ends in `expr`.
fn full_name(flat: &FlatSystem, side: &str, expr: &Expr, file: &Arc<str>) -> Result<String, Diagnostic> {
    let refuse = |message| problem(file, expr.span, message);
    let name = dotted(&expr.path().ok_or_else(|| refuse("expected the name of a block".to_owned()))?);
    let mut meanings: BTreeSet<String> =
        flat.blocks_named(&name).map(|id| flat.block(id).name.to_uppercase()).collect();
    if meanings.is_empty() {
        let part = format!(".{}.", name.to_uppercase());
        let around = |full: String| full.find(&part).map(|at| full[1..at + part.len() - 1].to_owned());
        meanings = flat.blocks.iter().filter_map(|block| around(format!(".{}", block.name.to_uppercase()))).collect();
    }
    match (meanings.pop_first(), meanings.is_empty()) {
        (Some(full), true) => Ok(full),
        (Some(_), false) => Err(refuse(format!("{name} is ambiguous in the {side} version")).help("write more of it")),
        (None, _) => Err(unknown_block(flat, side, &name, refuse)),
    }
}

fn unknown_block(flat: &FlatSystem, side: &str, name: &str, refuse: impl Fn(String) -> Diagnostic) -> Diagnostic {
    let known = flat.blocks.iter().filter(|block| !block.enclosed).filter_map(|block| block.name.rsplit('.').next());
    refuse(format!("the {side} version has no block named {name}")).suggest(name, "its blocks are", known)
}

/// `path` is a side, a block, a variable, and perhaps fields of that. The copy gets no offset yet.
fn bind(program: &Program, path: &[&Name], file: &Arc<str>) -> Result<Binding, Diagnostic> {
    let (flat, side) = (program.flat(), path[0].text.to_lowercase());
    let refuse = |message| problem(file, path[0].span.to(path[path.len() - 1].span), message);
    let owner = (2..path.len()).rev().find(|end| flat.blocks_named(&dotted(&path[1..*end])).next().is_some());
    let Some(end) = owner else {
        return Err(match path.get(1..path.len().max(3) - 1).filter(|_| path.len() > 2) {
            Some(name) => unknown_block(flat, &side, &dotted(name), refuse),
            None => refuse(format!("expected {}.Block.Variable", path[0].text)),
        });
    };
    let name = dotted(&path[1..end]);
    let [block] = flat.blocks_named(&name).collect::<Vec<_>>()[..] else {
        return Err(refuse(format!("{name} is ambiguous in the {side} version")).help("write more of it"));
    };
    let copy = |end: usize, ty: Type| Variable { name: dotted(&path[..end]), ty, offset: 0, generic: false };
    // An adapter's port has two parts in its name.
    for last in (end + 1..=path.len().min(end + 2)).rev() {
        if let Some(slot) = program.slot(block, &dotted(&path[end..last])) {
            let offsets = [slot.variable.offset].into_iter().chain(slot.sent).collect();
            return Ok(Binding { block, offsets, states: Vec::new(), copy: copy(last, slot.variable.ty.clone()) });
        }
    }
    let (states, values): (Vec<u64>, Vec<String>) =
        program.resting_states(block).into_iter().map(|(state, name)| (state, name.to_owned())).unzip();
    if path[end].text.eq_ignore_ascii_case(STATE) && !states.is_empty() {
        let ty = Type::Enum(Arc::new(EnumType { name: format!("the states of the {side} {name}"), values }));
        return Ok(Binding { block, offsets: Vec::new(), states, copy: copy(end + 1, ty) });
    }
    let known = program.slots(block).map(|slot| &*slot.variable.name).chain((!states.is_empty()).then_some(STATE));
    let unknown = refuse(format!("the {side} {name} has no variable named {}", path[end].text));
    Err(unknown.suggest(&path[end].text, "it has", known))
}

/// The variable that an assignment changes, or a part of which it changes.
fn assigned(target: &Expr) -> Option<&Name> {
    match &target.kind {
        ExprKind::Name(name) => Some(name),
        ExprKind::Member(whole, _) | ExprKind::Part(whole, ..) | ExprKind::Index(whole, _) => assigned(whole),
        _ => None,
    }
}

fn compile(routine: &Routine, plants: [&Plant; 2], diagnostics: &mut Diagnostics) -> Algorithm {
    let (mut bindings, mut words, mut seen) = ([Vec::new(), Vec::new()], 0, HashMap::new());
    let (mut variables, mut found) = (Vec::new(), Diagnostics::default());
    let side = |name: &Name| SIDES.iter().position(|side| side.eq_ignore_ascii_case(&name.text));
    let mut visit = |expr: &Expr, target: bool| {
        if target && assigned(expr).and_then(side) == Some(0) {
            found.push(problem(&routine.file, expr.span, "the old version can only be read".to_owned()));
        }
        for (side, path) in expr.references().into_iter().filter_map(|path| Some((side(path[0])?, path))) {
            let Some(mut binding) = found.take(bind(&plants[side].program, &path, &routine.file)) else { continue };
            // Two spellings of one variable share its copy.
            binding.copy.offset = *seen.entry((side, binding.block, binding.offsets.clone())).or_insert(words);
            variables.push(binding.copy.clone());
            if binding.copy.offset == words {
                words += binding.copy.ty.words();
                bindings[side].push(binding);
            }
        }
    };
    routine.variables.iter().filter_map(|variable| variable.initial.as_ref()).for_each(|initial| visit(initial, false));
    routine.body.iter().for_each(|statement| statement.visit(&mut visit));
    let scope = plants[1].library().scope("");
    let mut compiler = Compiler::new(&scope, &variables);
    let statements = if found.has_errors() { Vec::new() } else { compiler.parsed_algorithm(routine) };
    let (code, problems) = compiler.finish();
    found.extend(problems);
    let name = if routine.name.is_empty() { "transformation".to_owned() } else { routine.name.clone() };
    if bindings[1].is_empty() && !found.has_errors() {
        let idle =
            problem(&routine.file, Default::default(), format!("{name} gives no variable of the new version a value"));
        found.push(idle.help("write a statement such as `NEW.Total.Sum := OLD.Counter.CV;`"));
    }
    diagnostics.extend(found);
    Algorithm { name, bindings, words, statements, code }
}

impl Transformation {
    /// It may be used only when no error was added to `diagnostics`.
    pub(crate) fn bind(source: &Source, plants: [&Plant; 2], diagnostics: &mut Diagnostics) -> Transformation {
        let parsed = diagnostics.take(parse_transformation(source)).unwrap_or_default();
        let (mut renames, mut taken) = (HashMap::new(), BTreeSet::new());
        for (from, to) in &parsed.renames {
            let old = diagnostics.take(full_name(plants[0].flat(), "old", from, &source.file));
            let new = diagnostics.take(full_name(plants[1].flat(), "new", to, &source.file));
            if old.zip(new).is_some_and(|(old, new)| !taken.insert(new.clone()) || renames.insert(old, new).is_some()) {
                let twice = problem(&source.file, from.span, "one of these two is in an earlier RENAME".to_owned());
                diagnostics.push(twice.help("use an algorithm to split or merge state"));
            }
        }
        let algorithms = parsed.algorithms.iter().map(|routine| compile(routine, plants, diagnostics)).collect();
        Transformation { renames, algorithms }
    }
}
