//! Structured Text over the data ports of a system: a guard, a value or a goal.

use std::ops::Range;

use waterbear_engine::Program;
use waterbear_model::{Diagnostic, Library, Port, replace_ranges};
use waterbear_st::ast::Expr;
use waterbear_st::{Compiler, Source, Type, Value, Variable, constant, parse_expression};

/// A Structured Text expression whose names are bound to data ports: a guard, a value or a goal's condition.
#[derive(Clone, Debug)]
pub struct Formula {
    source: Source,
    /// Where the text names a port, in order.
    references: Vec<(Range<usize>, Port)>,
}

/// The name that a port has in an expression whose type is being checked.
pub(crate) fn stand_in(port: Port) -> String {
    format!("Port_{}_{}_{}", port.block.0, u8::from(port.kind.is_input()), port.index)
}

/// Checks that an expression over the [`stand_in`] of some ports, and some variables, fits the type `expected`.
pub(crate) fn check_type(
    expression: Source,
    (ports, others): (impl IntoIterator<Item = Port>, &[Variable]),
    expected: &Type,
    program: &Program,
    library: &Library,
) -> Result<(), Diagnostic> {
    let variable = |name: String, ty: &Type| Variable { name, ty: ty.clone(), offset: 0, generic: false };
    let mut variables = Vec::from_iter(ports.into_iter().map(|port| variable(stand_in(port), program.type_of(port))));
    variables.extend(others.iter().cloned().chain([variable("Port_result".to_owned(), expected)]));
    let scope = library.scope(&expression.file);
    let mut compiler = Compiler::new(&scope, &variables);
    compiler.algorithm(&expression.with_text(format!("Port_result := {}\n;", expression.text)));
    compiler.finish().1.into_iter().find(|problem| problem.is_error()).map_or(Ok(()), |problem| Err(problem.into()))
}

impl Formula {
    /// Binds the names in an expression to ports, and checks that its value fits the type `expected`. `resolve` is
    /// asked for each dotted name, and then for ever shorter heads of it, since the rest may select a field. If it
    /// knows none, the name must be a constant, or else its error for the whole name is returned.
    pub fn bind(
        source: Source,
        expected: &Type,
        program: &Program,
        library: &Library,
        resolve: impl Fn(&str) -> Result<Port, Diagnostic>,
    ) -> Result<Formula, Diagnostic> {
        let (mut references, mut unresolved) = (Vec::new(), None);
        let structured = |(_, port): &(_, Port)| matches!(program.type_of(*port), Type::Struct(_));
        for path in parse_expression(&source)?.references() {
            let head = |length: usize| {
                let name = path[..length].iter().map(|name| name.text.as_str()).collect::<Vec<_>>().join(".");
                resolve(&name).map(|port| (path[0].span.to(path[length - 1].span).range(), port))
            };
            match head(path.len()).or_else(|problem| {
                (1..path.len()).rev().find_map(|length| head(length).ok().filter(structured)).ok_or(problem)
            }) {
                Ok(reference) => references.push(reference),
                Err(problem) => unresolved = unresolved.or(Some(problem)),
            }
        }
        let formula = Formula { source, references };
        match formula.check(expected, program, library) {
            Err(problem) if problem.code == waterbear_model::Code::UnknownName => Err(unresolved.unwrap_or(problem)),
            checked => checked.map(|()| formula),
        }
    }

    /// Checks that the formula's value can be assigned to a variable of type `expected`.
    pub fn check(&self, expected: &Type, program: &Program, library: &Library) -> Result<(), Diagnostic> {
        check_type(self.source.with_text(self.render(stand_in)), (self.ports(), &[]), expected, program, library)
    }

    /// The formula as it was written.
    pub fn text(&self) -> &str {
        &self.source.text
    }

    /// The formula's syntax tree, or `None` if its text does not parse.
    pub fn syntax(&self) -> Option<Expr> {
        parse_expression(&self.source).ok()
    }

    /// The formula that a node of [`Self::syntax`] stands for.
    pub fn part(&self, node: &Expr) -> Formula {
        let within = node.span.range();
        let references = self.references.iter().filter(|(range, _)| within.contains(&range.start));
        let references =
            references.map(|(range, port)| (range.start - within.start..range.end - within.start, *port)).collect();
        Formula { source: self.source.with_text(&self.source.text[within]), references }
    }

    /// The ports that the formula reads, each once.
    pub fn ports(&self) -> Vec<Port> {
        let mut ports = Vec::new();
        for (_, port) in &self.references {
            if !ports.contains(port) {
                ports.push(*port);
            }
        }
        ports
    }

    /// The formula's text, with each port written as `name` says.
    pub fn render(&self, name: impl Fn(Port) -> String) -> String {
        replace_ranges(&self.source.text, self.references.iter().map(|(range, port)| (range.clone(), name(*port))))
            .trim()
            .to_owned()
    }

    /// The formula's text in pieces, each with the port that is named after it.
    pub(crate) fn segments(&self) -> impl Iterator<Item = (&str, Option<Port>)> {
        let text = &self.source.text;
        let starts = [0].into_iter().chain(self.references.iter().map(|(range, _)| range.end));
        let ends = self.references.iter().map(|(range, port)| (range.start, Some(*port))).chain([(text.len(), None)]);
        starts.zip(ends).map(move |(start, (end, port))| (&text[start..end], port))
    }

    /// The port, if the formula is nothing but its name.
    pub fn as_port(&self) -> Option<Port> {
        let is_bare = self.segments().all(|(text, _)| text.trim().is_empty());
        if let [(_, port)] = self.references[..] { is_bare.then_some(port) } else { None }
    }

    /// Whether a Boolean formula holds for these values. `None` when evaluating it faults.
    pub fn holds(&self, library: &Library, value: impl Fn(Port) -> Value) -> Option<bool> {
        let literal = |port| match value(port) {
            value @ Value { ty: Type::Struct(_), .. } => format!("({}#{value})", value.ty),
            value if value.ty.elementary().is_some_and(|ty| ty.is_whole() || ty.is_real()) => {
                format!("({}#{value})", value.ty)
            }
            value => format!("({value})"),
        };
        let result = constant(
            &self.source.with_text(self.render(literal)),
            Some(&Type::BOOL),
            &library.scope(&self.source.file),
        );
        result.ok().map(|value| value.words[0] != 0)
    }
}
