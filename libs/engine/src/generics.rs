//! Settles the type of every generic port, and compiles each block type once for each combination.
//!
//! An input takes the type of its connection or parameter, or else that of another generic input of its block. An
//! output takes the type that the block's code assigns to it, or else that of the input it is connected to.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use waterbear_model::{BlockId, FlatSystem, Library, Port, PortKind, ResolvedType, VariableDeclaration};
use waterbear_st::{Source, Type};

use crate::compile::{Behaviour, BlockCode, is_generic};

/// How often a block in a feedback loop is typed anew before its types are left as they are.
const MAX_REVISIONS: u8 = 16;

/// The type of the field that `path` leads to in `ty`, and its offset.
pub(crate) fn select<'a>(ty: &'a Type, path: &[String]) -> Option<(&'a Type, u32)> {
    path.iter().try_fold((ty, 0), |(ty, offset), name| match ty {
        Type::Struct(structure) => structure.field(name).map(|field| (&field.ty, offset + field.offset)),
        _ => None,
    })
}

/// The address of a block type, which its code keeps alive, and the types of its inputs and outputs.
type Specialisation = (usize, Vec<Type>, Vec<Type>);

/// Compiled block types, which can be kept from one build of a library's programs to the next.
#[derive(Default)]
pub struct Compilations(HashMap<Specialisation, Arc<BlockCode>>);

struct Inference<'a> {
    flat: &'a FlatSystem,
    library: &'a Library,
    hints: &'a HashMap<Port, Source>,
    /// The inputs that each generic output is connected to.
    readers: HashMap<Port, Vec<Port>>,
    compiled: &'a mut Compilations,
    codes: Vec<Option<Arc<BlockCode>>>,
}

/// The code of each block. A hint is a literal that will be written to a generic port which nothing else settles.
pub(crate) fn compile_all(
    flat: &FlatSystem,
    library: &Library,
    hints: &HashMap<Port, Source>,
    compiled: &mut Compilations,
) -> Vec<Arc<BlockCode>> {
    let mut readers: HashMap<Port, Vec<Port>> = HashMap::new();
    for input in flat.ids().flat_map(|block| flat.ports_of(block, PortKind::Input)) {
        if let Some(source) = flat.block(input.block).inputs[input.index]
            .source
            .as_ref()
            .filter(|source| is_generic(flat.data(source.output)))
        {
            readers.entry(source.output).or_default().push(input);
        }
    }
    let mut inference = Inference { flat, library, hints, readers, compiled, codes: vec![None; flat.blocks.len()] };
    let mut revisions = vec![0; flat.blocks.len()];
    inference.propagate(flat.ids().collect(), None, &mut revisions);
    for block in flat.ids() {
        if inference.codes[block.index()].is_none() {
            inference.propagate(VecDeque::from([block]), Some(block), &mut revisions);
        }
    }
    inference.codes.into_iter().flatten().collect()
}

impl Inference<'_> {
    /// Types the blocks whose sources are known, and `forced` whether or not they are.
    fn propagate(&mut self, mut pending: VecDeque<BlockId>, forced: Option<BlockId>, revisions: &mut [u8]) {
        while let Some(block) = pending.pop_front() {
            let started = forced == Some(block) || self.codes[block.index()].is_some();
            let Some(inputs) = self.input_types(block, started).filter(|_| revisions[block.index()] < MAX_REVISIONS)
            else {
                continue;
            };
            let code = self.compile(block, inputs);
            if self.codes[block.index()].replace(code.clone()).is_some_and(|old| Arc::ptr_eq(&old, &code)) {
                continue;
            }
            revisions[block.index()] += 1;
            let outputs =
                self.flat.ports_of(block, PortKind::Output).filter(|output| is_generic(self.flat.data(*output)));
            pending.extend(outputs.filter_map(|output| self.readers.get(&output)).flatten().map(|reader| reader.block));
        }
    }

    fn source_type(&self, output: Port, fields: &[String]) -> Option<Type> {
        let declared = self.flat.data(output);
        let ty = if is_generic(declared) {
            &self.codes[output.block.index()].as_ref()?.outputs[output.index].ty
        } else {
            &declared.initial.ty
        };
        Some(select(ty, fields).map_or(ty, |(field, _)| field).clone())
    }

    fn literal_type(&self, literal: &Source, ty: &Type) -> Option<Type> {
        self.library.scope(&literal.file).literal(literal, ty).ok().map(|value| value.ty)
    }

    /// A literal for an `ARRAY[*]` settles its bounds, but not the type of its elements.
    fn as_declared(&self, literal: Type, ty: &ResolvedType, input: &str) -> Type {
        match (&literal, self.shortest_array(ty, input)) {
            (Type::Array(given), Some(Type::Array(declared))) => {
                Type::array(given.lower, given.lower + i64::from(given.length) - 1, declared.element.clone())
                    .unwrap_or(literal)
            }
            _ => literal,
        }
    }

    /// For an input that is declared as `ARRAY[*]`, such an array with one element.
    fn shortest_array(&self, ty: &ResolvedType, input: &str) -> Option<Type> {
        let interface = &ty.definition.interface;
        let declared = interface
            .inputs
            .iter()
            .chain(&interface.in_outs)
            .find(|declaration| declaration.name == input && declaration.ty.contains('*'))?;
        let bounded = VariableDeclaration { ty: declared.ty.replace('*', "0..0"), initial: None, ..declared.clone() };
        self.library
            .scope(&declared.at.file)
            .initial_value(&bounded)
            .ok()
            .map(|value| value.ty)
            .filter(|ty| matches!(ty, Type::Array(_)))
    }

    /// `None` while a source's type is open, unless `anyway`.
    fn input_types(&self, id: BlockId, anyway: bool) -> Option<Vec<Type>> {
        let block = self.flat.block(id);
        let ports = &block.ty.signature.inputs;
        let literal = |index: usize| {
            block.inputs[index].parameter.as_ref().or(self.hints.get(&Port { block: id, kind: PortKind::Input, index }))
        };
        let mut known = Vec::new();
        for (index, port) in ports.iter().enumerate() {
            let Type::Generic(family) = port.initial.ty else {
                known.push(Some(port.initial.ty.clone()));
                continue;
            };
            let ty = match &block.inputs[index].source {
                Some(source) => self.source_type(source.output, &source.fields).map(Some).or(anyway.then_some(None))?,
                None => literal(index)
                    .filter(|literal| literal.text.contains('#'))
                    .and_then(|literal| self.literal_type(literal, &port.initial.ty)),
            };
            known.push(ty.filter(|ty| family.admits(ty)));
        }
        for (index, port) in ports.iter().enumerate() {
            let (Type::Generic(family), None) = (&port.initial.ty, &known[index]) else { continue };
            let sibling = ports
                .iter()
                .zip(&known)
                .find_map(|(other, ty)| ty.clone().filter(|_| other.initial.ty == port.initial.ty));
            known[index] = match literal(index) {
                Some(literal) => sibling
                    .iter()
                    .chain([&port.initial.ty])
                    .find_map(|ty| self.literal_type(literal, ty))
                    .map(|ty| self.as_declared(ty, &block.ty, &port.name)),
                None => sibling,
            }
            .or_else(|| self.shortest_array(&block.ty, &port.name))
            .or_else(|| Some(family.fallback()));
        }
        known.into_iter().collect()
    }

    fn cached(&mut self, ty: &Arc<ResolvedType>, inputs: Vec<Type>, outputs: Vec<Type>) -> Arc<BlockCode> {
        let compile = |key: &Specialisation| Arc::new(BlockCode::new(self.library, ty, &key.1, &key.2));
        self.compiled.0.entry((Arc::as_ptr(ty).addr(), inputs, outputs)).or_insert_with_key(compile).clone()
    }

    fn compile(&mut self, block: BlockId, inputs: Vec<Type>) -> Arc<BlockCode> {
        let ty = &self.flat.block(block).ty;
        let declared = ty.signature.outputs.iter().map(|port| port.initial.ty.clone()).collect();
        let probe = self.cached(ty, inputs.clone(), declared);
        if !ty.signature.outputs.iter().any(is_generic) {
            return probe;
        }
        let settle = |(output, port): (&waterbear_st::Variable, Port)| {
            let Type::Generic(family) = output.ty else { return output.ty.clone() };
            let mut readers = self.readers.get(&port).into_iter().flatten().map(|reader| self.flat.data(*reader));
            let read_as = readers.find(|reader| !is_generic(reader)).map(|reader| reader.initial.ty.clone());
            let hinted = || self.literal_type(self.hints.get(&port)?, &output.ty);
            let like_input = || {
                inputs
                    .iter()
                    .zip(&ty.signature.inputs)
                    .find(|(_, port)| port.initial.ty == output.ty)
                    .map(|(input_type, _)| input_type.clone())
            };
            let computed = matches!(probe.behaviour, Behaviour::Chart(_));
            read_as.or_else(hinted).or_else(|| like_input().filter(|_| computed)).unwrap_or_else(|| family.fallback())
        };
        let outputs = probe.outputs.iter().zip(self.flat.ports_of(block, PortKind::Output)).map(settle).collect();
        self.cached(ty, inputs, outputs)
    }
}
