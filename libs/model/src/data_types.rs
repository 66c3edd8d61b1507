//! Resolves a project's data types, constants and functions for the Structured Text compiler.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::ThreadId;

use waterbear_st::ast::{ExprKind, Routine};
use waterbear_st::{
    Declarations, EnumType, Field, MAX_WORDS, Source, StructType, Type, Value, constant, declared_type,
    parse_expression,
};

use crate::definition::{DataType, VariableDeclaration};
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::library::{Library, Scope, lock};
use crate::read::Declared;

/// How deep data types and constants may be defined in terms of each other.
const MAX_DEPTH: usize = 32;

/// The named values of FBDK's built-in type COLOR, which is an array of red, green and blue.
const COLOURS: [(&str, u64); 13] = [
    ("black", 0),
    ("blue", 0x0000ff),
    ("cyan", 0x00ffff),
    ("darkGray", 0x404040),
    ("gray", 0x808080),
    ("green", 0x00ff00),
    ("lightGray", 0xc0c0c0),
    ("magenta", 0xff00ff),
    ("orange", 0xffc800),
    ("pink", 0xffafaf),
    ("red", 0xff0000),
    ("white", 0xffffff),
    ("yellow", 0xffff00),
];

fn colour(rgb: u64) -> Option<Value> {
    Some(Value {
        ty: Type::array(0, 2, Type::Elementary(waterbear_st::Elementary::Usint))?,
        words: vec![rgb >> 16, rgb >> 8 & 255, rgb & 255],
    })
}

/// Each data type's initial value and each constant's value, worked out when first needed.
#[derive(Default)]
pub(crate) struct Resolutions {
    done: HashMap<usize, Result<Option<Value>, Diagnostic>>,
    pending: Vec<(ThreadId, usize)>,
}

/// The parameters that the declaration of an adapter or of an inner block gives, each with its port's name.
pub fn named_values(declaration: &VariableDeclaration) -> Result<Vec<(String, Source)>, Diagnostic> {
    let Some(text) = declaration.initial.as_ref().filter(|text| text.starts_with('(')) else { return Ok(Vec::new()) };
    let ExprKind::Struct(fields) = parse_expression(&declaration.at.source(text))?.kind else { return Ok(Vec::new()) };
    Ok(fields.into_iter().map(|(name, value)| (name.text, declaration.at.source(&text[value.span.range()]))).collect())
}

/// A file's declarations, and before them the constants of one block.
struct WithConstants<'a>(Scope<'a>, &'a [(&'a str, Value)]);

impl Declarations for WithConstants<'_> {
    fn data_type(&self, name: &str) -> Option<Type> {
        self.0.data_type(name)
    }

    fn constant(&self, name: &str) -> Option<Value> {
        let local = self.1.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        local.map(|(_, value)| value.clone()).or_else(|| self.0.constant(name))
    }

    fn function(&self, name: &str) -> Option<Arc<Routine>> {
        self.0.function(name)
    }

    fn string_capacity(&self) -> u32 {
        self.0.string_capacity()
    }
}

impl Library {
    /// `None` for an entry that is neither a data type nor a constant.
    pub(crate) fn value(&self, at: usize) -> Result<Option<Value>, Diagnostic> {
        let state = || lock(&self.resolutions);
        let (entry, task) = (&self.entries[at], (std::thread::current().id(), at));
        {
            let mut state = state();
            if let Some(known) = state.done.get(&at) {
                return known.clone();
            }
            if state.pending.contains(&task)
                || state.pending.iter().filter(|(thread, _)| *thread == task.0).count() >= MAX_DEPTH
            {
                let message = format!("this is defined in terms of itself, or of types more than {MAX_DEPTH} deep");
                return Err(Diagnostic::new(Code::RecursiveType, &Location::line(&entry.file, 1), message));
            }
            state.pending.push(task);
        }
        let scope = self.scope(&entry.file);
        let value = match &entry.declared {
            Some(Declared::Constant(declaration) | Declared::Data(_, DataType::Alias(declaration))) => {
                scope.initial_value(declaration).map(Some)
            }
            Some(Declared::Data(name, DataType::Enumeration(values))) => {
                Ok(Some(Value::initial(&Type::Enum(Arc::new(EnumType { name: name.clone(), values: values.clone() })))))
            }
            Some(Declared::Data(name, DataType::Structure(fields))) => scope.structure(name, fields).map(Some),
            None => self.problems[&entry.file].iter().next().cloned().map_or(Ok(None), Err),
            _ => Ok(None),
        };
        let mut state = state();
        state.pending.retain(|pending| *pending != task);
        state.done.entry(at).or_insert(value).clone()
    }
}

impl Scope<'_> {
    fn data(&self, name: &str) -> Result<Option<Value>, Diagnostic> {
        self.find(name, |declared| matches!(declared, Declared::Data(..))).map_or(Ok(None), |at| self.library.value(at))
    }

    /// The declared variable's type and initial value. The initial value of a generic variable is left open.
    pub fn initial_value(&self, declaration: &VariableDeclaration) -> Result<Value, Diagnostic> {
        let element = declaration.ty.rsplit(' ').next().unwrap_or_default();
        let type_default = if Type::built_in(element).is_none() { self.data(element)? } else { None };
        let ty = match declared_type(&declaration.at.source(&declaration.ty), self) {
            Ok(Type::Array(array)) if matches!(array.element, Type::Generic(_)) => {
                Type::Generic(waterbear_st::Generic::Any)
            }
            Err(_) if declaration.ty.contains('*') => Type::Generic(waterbear_st::Generic::Derived),
            other => other?,
        };
        match &declaration.initial {
            Some(text) if !matches!(ty, Type::Generic(_)) => self.literal(&declaration.at.source(text), &ty),
            _ => Ok(type_default.filter(|value| value.ty == ty).unwrap_or_else(|| Value::initial(&ty))),
        }
    }

    /// As [`Self::initial_value`], for a declaration whose bounds and value may also read these constants of its block.
    pub fn initial_value_with(
        &self,
        declaration: &VariableDeclaration,
        constants: &[(&str, Value)],
    ) -> Result<Value, Diagnostic> {
        let (names, source) = (WithConstants(*self, constants), |text| declaration.at.source(text));
        self.initial_value(declaration).or_else(|problem| {
            let ty = declared_type(&source(&declaration.ty), &names).map_err(|_| problem)?;
            declaration
                .initial
                .as_ref()
                .map_or(Ok(Value::initial(&ty)), |text| Ok(constant(&source(text), Some(&ty), &names)?))
        })
    }

    /// The value of a parameter or an initial value. Older tools leave the quotes off a string, and give one value for all
    /// elements of an array.
    pub fn literal(&self, source: &Source, ty: &Type) -> Result<Value, Diagnostic> {
        constant(source, Some(ty), self).or_else(|problem| {
            if let Type::Array(array) = ty
                && !source.text.starts_with('[')
            {
                if let Some(named) = self.constant(&format!("COLOR::{}", source.text)).filter(|colour| colour.ty == *ty)
                {
                    return Ok(named);
                }
                let element = self.literal(source, &array.element).map_err(|_| problem)?;
                return Ok(Value { ty: ty.clone(), words: element.words.repeat(array.length as usize) });
            }
            let (prefix, bare) = match source.text.split_once('#') {
                Some((prefix, bare)) if let Some(string_type @ Type::String { .. }) = Type::built_in(prefix) => {
                    (string_type, bare)
                }
                _ => (ty.clone(), source.text.as_str()),
            };
            let quote = match prefix {
                Type::String { wide, .. } if !bare.starts_with(['\'', '"']) => {
                    if wide {
                        '"'
                    } else {
                        '\''
                    }
                }
                _ => return Err(problem.into()),
            };
            let quoted = format!("{quote}{}{quote}", bare.replace('$', "$$").replace(quote, &format!("${quote}")));
            Ok(constant(&source.with_text(quoted), Some(ty), self)?)
        })
    }

    fn structure(&self, name: &str, declarations: &[VariableDeclaration]) -> Result<Value, Diagnostic> {
        let mut structure = StructType { name: name.to_owned(), fields: Vec::new(), initial: Vec::new() };
        for declaration in declarations {
            let Value { ty, words } = self.initial_value(declaration)?;
            if structure.initial.len() + words.len() > MAX_WORDS as usize {
                return Err(Diagnostic::new(Code::Limit, &declaration.at, format!("{name} is larger than 32 MiB")));
            }
            structure.fields.push(Field { name: declaration.name.clone(), ty, offset: structure.initial.len() as u32 });
            structure.initial.extend(words);
        }
        Ok(Value::initial(&Type::Struct(Arc::new(structure))))
    }
}

impl Declarations for Scope<'_> {
    fn data_type(&self, name: &str) -> Option<Type> {
        self.data(name)
            .ok()?
            .map(|value| value.ty)
            .or_else(|| name.eq_ignore_ascii_case("COLOR").then(|| colour(0))?.map(|value| value.ty))
    }

    fn constant(&self, name: &str) -> Option<Value> {
        match self.find(name, |declared| matches!(declared, Declared::Constant(_))) {
            Some(entry) => self.library.value(entry).ok()?,
            None => colour(
                COLOURS
                    .iter()
                    .find(|named_colour| {
                        name.split_once("::").is_some_and(|(ty, name)| {
                            ty.eq_ignore_ascii_case("COLOR") && named_colour.0.eq_ignore_ascii_case(name)
                        })
                    })?
                    .1,
            ),
        }
    }

    fn flaw(&self, name: &str) -> Option<String> {
        let entry = self.find(name, |_| true)?;
        let mut in_file =
            self.library.problems.get(&self.library.entries[entry].file).into_iter().flat_map(Diagnostics::iter);
        let error = in_file.find(|problem| problem.is_error()).cloned().or_else(|| self.library.value(entry).err())?;
        Some(format!("{}: {}", error.at, error.message))
    }

    fn string_capacity(&self) -> u32 {
        self.library.string_capacity
    }

    fn function(&self, name: &str) -> Option<Arc<Routine>> {
        match &self.library.entries[self.find(name, |declared| matches!(declared, Declared::Function(_)))?].declared {
            Some(Declared::Function(routine)) => Some(routine.clone()),
            _ => None,
        }
    }
}
