//! Where a piece of text came from, and what is wrong with it.

use std::sync::Arc;

/// Structured Text, with the place where it stands in a file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Source {
    pub text: String,
    pub file: Arc<str>,
    /// The file line on which the text starts.
    pub line: u32,
    pub placement: Placement,
}

/// How a text's characters lie in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// One for one, starting at this column.
    From(u32),
    /// Escaped or rewritten, so that all of it counts as standing in these columns of its first line.
    Within(Option<(u32, u32)>),
}

impl Default for Placement {
    fn default() -> Self {
        Placement::From(1)
    }
}

impl Source {
    /// Text that stands in no file.
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), line: 1, ..Self::default() }
    }

    /// Other text from the same place.
    pub fn with_text(&self, text: impl Into<String>) -> Self {
        Self { text: text.into(), file: self.file.clone(), line: self.line, placement: self.placement }
    }
}

/// A byte range of a [`Source`]'s text, and the file line on which it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
    pub line: u32,
    /// The first column and the one after the last, on that line.
    pub columns: Option<(u32, u32)>,
}

impl Span {
    pub fn to(self, last: Span) -> Span {
        let columns =
            self.columns.zip(last.columns.filter(|_| last.line == self.line)).map(|(first, last)| (first.0, last.1));
        Span { end: last.end, columns: columns.or(self.columns), ..self }
    }

    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProblemKind {
    Syntax,
    UnknownName,
    Type,
    Limit,
    /// An implicit conversion that can lose information. The only kind that does not stop compilation.
    Narrowing,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub kind: ProblemKind,
    pub file: Arc<str>,
    pub span: Span,
    pub message: String,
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
