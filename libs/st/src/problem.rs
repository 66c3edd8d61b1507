//! Where a piece of text came from, and what is wrong with it.

use std::sync::Arc;

/// Structured Text, with the place where it stands in a file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Source {
    /// The Structured Text itself.
    pub text: String,
    /// The name of the file. It is empty for text that stands in no file.
    pub file: Arc<str>,
    /// The file line on which the text starts.
    pub line: u32,
    /// How the text's characters lie in the file.
    pub placement: Placement,
}

/// How a text's characters lie in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// The characters lie in the file one for one, starting at this column.
    From(u32),
    /// The text is escaped or rewritten, so all of it counts as standing in these columns of its first line.
    Within(Option<(u32, u32)>),
}

impl Default for Placement {
    fn default() -> Self {
        Placement::From(1)
    }
}

impl Source {
    /// Makes a source of text that stands in no file.
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), line: 1, ..Self::default() }
    }

    /// Makes a source of other text from the same place.
    pub fn with_text(&self, text: impl Into<String>) -> Self {
        Self { text: text.into(), file: self.file.clone(), line: self.line, placement: self.placement }
    }
}

/// A byte range of a [`Source`]'s text, and the file line on which it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The offset of the first byte.
    pub start: u32,
    /// The offset after the last byte.
    pub end: u32,
    /// The file line on which the span starts.
    pub line: u32,
    /// The first column and the one after the last, on that line.
    pub columns: Option<(u32, u32)>,
}

impl Span {
    /// The span from the start of this one to the end of `last`.
    pub fn to(self, last: Span) -> Span {
        let columns =
            self.columns.zip(last.columns.filter(|_| last.line == self.line)).map(|(first, last)| (first.0, last.1));
        Span { end: last.end, columns: columns.or(self.columns), ..self }
    }

    /// The span as a range of bytes, for slicing the text.
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// The kinds of problem that Structured Text can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProblemKind {
    /// The text cannot be parsed.
    Syntax,
    /// The text names something that is not declared.
    UnknownName,
    /// A value has the wrong type, or does not fit.
    Type,
    /// The code exceeds a limit, such as that on nesting or on size.
    Limit,
    /// An implicit conversion can lose information. This is the only kind that does not stop compilation.
    Narrowing,
}

/// An error or a warning about a piece of Structured Text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    /// The kind of problem.
    pub kind: ProblemKind,
    /// The file that the text stands in.
    pub file: Arc<str>,
    /// The part of the text that is wrong.
    pub span: Span,
    /// What is wrong.
    pub message: String,
    /// What to do about the problem, if there is any advice.
    pub help: Option<String>,
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, file: &Arc<str>, span: Span, message: impl Into<String>) -> Self {
        Self { kind, file: file.clone(), span, message: message.into(), help: None }
    }

    pub(crate) fn help(mut self, help: impl Into<Option<String>>) -> Self {
        self.help = help.into();
        self
    }

    /// Whether the problem stops compilation.
    pub fn is_error(&self) -> bool {
        self.kind != ProblemKind::Narrowing
    }
}

/// The candidate that `name` is most likely a misspelling of.
pub fn closest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_ascii_uppercase();
    let tolerance = (name.len() / 3).max(1);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(name.len()) <= tolerance)
        .map(|candidate| (strsim::osa_distance(&name, &candidate.to_ascii_uppercase()), candidate))
        .filter(|(distance, _)| *distance <= tolerance)
        .min()
        .map(|(_, candidate)| candidate)
}
