//! Problems in a user's files: where, what, and what to do.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use waterbear_st::{Placement, Problem, ProblemKind, Source};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    pub file: Arc<str>,
    /// Counted from 1. It is 0 for a folder, or a file that cannot be read.
    pub line: u32,
    /// The first column, counted from 1, and the one after the last.
    pub columns: Option<(u32, u32)>,
}

impl Location {
    pub fn new(file: &str, line: u32) -> Self {
        Self::line(&file.into(), line)
    }

    pub fn line(file: &Arc<str>, line: u32) -> Self {
        Self { file: file.clone(), line, columns: None }
    }

    /// Structured Text that stands on this line.
    pub fn source(&self, text: impl Into<String>) -> Source {
        Source {
            text: text.into(),
            file: self.file.clone(),
            line: self.line,
            placement: Placement::Within(self.columns),
        }
    }
}

impl From<&Source> for Location {
    fn from(source: &Source) -> Self {
        Self {
            columns: if let Placement::Within(columns) = source.placement { columns } else { None },
            ..Self::line(&source.file, source.line)
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 { out.write_str(&self.file) } else { write!(out, "{}:{}", self.file, self.line) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if *self == Severity::Error { "error" } else { "warning" })
    }
}

macro_rules! codes {
    ($($name:ident = $number:literal, $severity:ident;)*) => {
        /// The kinds of problem. A code keeps its number for good; `docs/diagnostics.md` explains each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Code { $($name = $number),* }

        impl Code {
            pub const ALL: &[Code] = &[$(Code::$name),*];

            fn severity(self) -> Severity {
                match self { $(Code::$name => Severity::$severity),* }
            }
        }
    };
}

codes! {
    Unreadable = 101, Error;
    MalformedXml = 102, Error;
    MissingAttribute = 103, Error;
    Limit = 104, Error;
    WhichSystem = 105, Error;
    BootFile = 106, Error;
    UnknownType = 201, Error;
    DuplicateName = 202, Error;
    RecursiveType = 203, Error;
    UnknownBlock = 213, Error;
    UnknownPort = 214, Error;
    IncompatibleConnection = 215, Error;
    SeveralSources = 216, Error;
    BadMapping = 217, Error;
    Leftover = 218, Warning;
    Syntax = 301, Error;
    UnknownName = 302, Error;
    Type = 303, Error;
    Narrowing = 304, Warning;
    BadChart = 401, Error;
    UnreachableState = 402, Warning;
    MissingWith = 403, Warning;
    NoBehaviour = 404, Warning;
    Unmapped = 405, Warning;
    OverriddenParameter = 406, Warning;
    UnsampledParameter = 407, Warning;
    BadId = 408, Warning;
    Unopened = 409, Warning;
    Manifest = 501, Error;
    Goal = 502, Error;
    NoEnforcer = 503, Error;
    Preemption = 504, Warning; // It is no longer given, and its number stays taken.
    Production = 505, Error;
    Arrangement = 506, Error;
    Contract = 601, Error;
    ContractOversight = 602, Warning;
    Integration = 603, Error;
    Input = 701, Error;
    NotDeployable = 801, Error;
    Transformation = 901, Error;
    NotApplicable = 902, Error;
    Property = 1001, Error;
    Trace = 1002, Error;
    Interaction = 1101, Error;
    NoEvolution = 1102, Error;
}

impl Code {
    /// What to do, where the problem itself has nothing more specific to say.
    fn advice(self) -> Option<&'static str> {
        Some(match self {
            Code::MalformedXml => "mend the file here, or save it again from the tool that made it",
            Code::MissingAttribute => "add the attribute, or remove the element",
            Code::BootFile => {
                "a line reads like `RES;<Request ID=\"1\" Action=\"CREATE\"><FB Name=\"A\" Type=\"E_SR\"/></Request>`"
            }
            Code::UnknownType => "put its file anywhere under the project's folder",
            Code::DuplicateName => "rename one of the two; letter case does not tell names apart",
            Code::RecursiveType => "break the circle with another type",
            Code::UnknownPort | Code::UnknownBlock | Code::UnknownName => "correct the name, or declare it",
            Code::IncompatibleConnection => "connect ports that fit, or put a conversion block between them",
            Code::BadMapping => "map the block to one resource that exists",
            Code::Leftover => "remove it",
            Code::BadChart => "correct the name, or add what it refers to",
            _ => return None,
        })
    }
}

impl fmt::Display for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "W{:04}", *self as u16)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Diagnostic {
    pub severity: Severity,
    pub code: Code,
    pub at: Location,
    pub message: String,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn new(code: Code, at: &Location, message: impl Into<String>) -> Self {
        Self {
            severity: code.severity(),
            code,
            at: at.clone(),
            message: message.into(),
            help: code.advice().map(str::to_owned),
        }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Helps with the likeliest of `known`, or with all of them if they are few. `listing` introduces the list.
    pub fn suggest<'a>(self, name: &str, listing: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let known: Vec<&str> = known.into_iter().collect();
        let help = match (known.as_slice(), waterbear_st::closest(name, known.iter().copied())) {
            ([], _) => None,
            ([only], _) => Some(format!("did you mean {only}?")),
            ([most @ .., last], _) if most.len() < 8 => Some(format!("{listing} {} and {last}", most.join(", "))),
            (_, closest) => closest.map(|closest| format!("did you mean {closest}?")),
        };
        Self { help: help.or(self.help), ..self }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// The full message. `line` is the text of the line in question, where it is at hand.
    pub fn render(&self, line: Option<&str>) -> String {
        let mut text = format!("{}[{}]: {}", self.severity, self.code, self.message);
        if !self.at.file.is_empty() {
            text += &format!("\n  {}", self.at);
        }
        // Of a long line, the part from the problem on is shown.
        let far_in = self
            .at
            .columns
            .filter(|(first, _)| *first > 100)
            .and_then(|(first, _)| line?.char_indices().nth(first as usize - 1));
        if let Some(line) =
            line.map(|line| line[far_in.map_or(0, |(at, _)| at)..].trim()).filter(|line| !line.is_empty())
        {
            let shown: String = line.chars().map(|c| if c.is_control() { ' ' } else { c }).take(140).collect();
            text += &format!("   {shown}{}", if line.chars().nth(140).is_some() { "…" } else { "" });
        }
        text + &self.help.as_ref().map(|help| format!("\n  help: {help}")).unwrap_or_default()
    }
}

impl From<Problem> for Diagnostic {
    fn from(problem: Problem) -> Self {
        let code = match problem.kind {
            ProblemKind::Syntax => Code::Syntax,
            ProblemKind::UnknownName => Code::UnknownName,
            ProblemKind::Type => Code::Type,
            ProblemKind::Limit => Code::Limit,
            ProblemKind::Narrowing => Code::Narrowing,
        };
        let at = Location { file: problem.file, line: problem.span.line, columns: problem.span.columns };
        problem.help.into_iter().fold(Self::new(code, &at, problem.message), Self::help)
    }
}

/// Diagnostics in the order they were found, each once.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    list: Vec<Diagnostic>,
    seen: HashSet<Diagnostic>,
}

impl Diagnostics {
    pub fn push(&mut self, diagnostic: impl Into<Diagnostic>) {
        let diagnostic = diagnostic.into();
        if self.seen.insert(diagnostic.clone()) {
            self.list.push(diagnostic);
        }
    }

    pub fn extend(&mut self, diagnostics: impl IntoIterator<Item = impl Into<Diagnostic>>) {
        diagnostics.into_iter().for_each(|diagnostic| self.push(diagnostic));
    }

    /// Keeps the error of a result, and gives its value.
    pub fn take<T>(&mut self, result: Result<T, impl Into<Diagnostic>>) -> Option<T> {
        result.map_err(|error| self.push(error)).ok()
    }

    pub fn contains(&self, diagnostic: &Diagnostic) -> bool {
        self.seen.contains(diagnostic)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.list.iter()
    }

    pub fn has_errors(&self) -> bool {
        self.list.iter().any(Diagnostic::is_error)
    }

    /// `value` if there are only warnings, and otherwise the errors.
    pub fn or<T>(&self, value: T) -> Result<T, Diagnostics> {
        let mut errors = Diagnostics::default();
        errors.extend(self.iter().filter(|diagnostic| diagnostic.is_error()).cloned());
        if errors.list.is_empty() { Ok(value) } else { Err(errors) }
    }
}

impl IntoIterator for Diagnostics {
    type Item = Diagnostic;
    type IntoIter = std::vec::IntoIter<Diagnostic>;

    fn into_iter(self) -> Self::IntoIter {
        self.list.into_iter()
    }
}

impl<T: Into<Diagnostic>> From<T> for Diagnostics {
    fn from(diagnostic: T) -> Self {
        let mut diagnostics = Diagnostics::default();
        diagnostics.push(diagnostic);
        diagnostics
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.iter().map(|diagnostic| diagnostic.render(None)).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Diagnostics {}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.render(None))
    }
}

impl std::error::Error for Diagnostic {}
