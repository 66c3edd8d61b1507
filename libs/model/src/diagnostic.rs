//! Problems in a user's files: where, what, and what to do.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use unicode_width::UnicodeWidthStr;
use waterbear_st::{Placement, Problem, ProblemKind, Source};

/// A place in a user's file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    /// The file's path as messages show it. It is empty for what stands in no file.
    pub file: Arc<str>,
    /// The line, counted from 1. It is 0 for a folder, or a file that cannot be read.
    pub line: u32,
    /// The first column, counted from 1, and the one after the last.
    pub columns: Option<(u32, u32)>,
}

impl Location {
    /// The location of a whole line of a file.
    pub fn new(file: &str, line: u32) -> Self {
        Self::line(&file.into(), line)
    }

    /// The location of a whole line of a file whose name is already shared.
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

/// How serious a diagnostic is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Severity {
    /// The problem stops the work at hand.
    Error,
    /// The problem is likely a mistake, but the work goes on.
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if *self == Severity::Error { "error" } else { "warning" })
    }
}

macro_rules! codes {
    ($($(#[$meta:meta])* $name:ident = $number:literal, $severity:ident;)*) => {
        /// The kinds of problem. A code keeps its number for good; `docs/diagnostics.md` explains each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Code { $($(#[$meta])* $name = $number),* }

        impl Code {
            /// Every code, in the order of their numbers.
            pub const ALL: &[Code] = &[$(Code::$name),*];

            fn severity(self) -> Severity {
                match self { $(Code::$name => Severity::$severity),* }
            }
        }
    };
}

codes! {
    /// A file or folder cannot be read.
    Unreadable = 101, Error;
    /// A file is not well-formed XML, or not the kind its name says.
    MalformedXml = 102, Error;
    /// An element lacks an attribute that it needs.
    MissingAttribute = 103, Error;
    /// A limit is exceeded, or the search for an enforcer has reached one of its own.
    Limit = 104, Error;
    /// There is no system, or several and nothing says which.
    WhichSystem = 105, Error;
    /// A line of a boot file is not a request that builds a system.
    BootFile = 106, Error;
    /// A block or adapter type is neither in the project nor built in.
    UnknownType = 201, Error;
    /// Two blocks, ports, variables or resources have one name.
    DuplicateName = 202, Error;
    /// A type contains itself.
    RecursiveType = 203, Error;
    /// A connection names a block that is not in its network.
    UnknownBlock = 213, Error;
    /// A connection, parameter or WITH names a port that does not exist.
    UnknownPort = 214, Error;
    /// The two ends of a connection do not fit.
    IncompatibleConnection = 215, Error;
    /// A data input has two sources.
    SeveralSources = 216, Error;
    /// A mapping names no resource, or a block is mapped twice.
    BadMapping = 217, Error;
    /// A connection lacks an end, or a mapping is of a block that is gone.
    Leftover = 218, Warning;
    /// Structured Text cannot be parsed.
    Syntax = 301, Error;
    /// Structured Text names something that is not declared.
    UnknownName = 302, Error;
    /// A value has the wrong type or does not fit.
    Type = 303, Error;
    /// An implicit conversion may change a value.
    Narrowing = 304, Warning;
    /// An ECC names a state, algorithm or output event that does not exist.
    BadChart = 401, Error;
    /// No path of transitions leads to a state.
    UnreachableState = 402, Warning;
    /// No event is WITH an input that is read, or an output that is connected.
    MissingWith = 403, Warning;
    /// A type has no behaviour that Waterbear can run.
    NoBehaviour = 404, Warning;
    /// A block is not mapped, though others are.
    Unmapped = 405, Warning;
    /// An input has both a parameter and a connection. Runtimes differ on which wins.
    OverriddenParameter = 406, Warning;
    /// An input has a parameter but no WITH. Runtimes differ on whether it is seen.
    UnsampledParameter = 407, Warning;
    /// A communication block's ID is missing, malformed or does not fit its ports.
    BadId = 408, Warning;
    /// A bound pin's `INIT` has no connection, so it never reaches its equipment.
    Unopened = 409, Warning;
    /// The manifest has an unknown key, a bad value, or a name that the system lacks.
    Manifest = 501, Error;
    /// A goal is incomplete, or names something that no block sends or that its monitor lacks.
    Goal = 502, Error;
    /// No enforcer can keep a goal, or none without a deadlock.
    NoEnforcer = 503, Error;
    /// This code is no longer given, and its number stays taken.
    Preemption = 504, Warning;
    /// A production line names something that is not there, or cannot make a product.
    Production = 505, Error;
    /// A generator's arrangement does not fit the plant.
    Arrangement = 506, Error;
    /// A contract is malformed, or names something that the system lacks.
    Contract = 601, Error;
    /// A contract has a likely mistake, such as a dead end or an event that it holds for good.
    ContractOversight = 602, Warning;
    /// An enforcer cannot be wired into the project's files.
    Integration = 603, Error;
    /// A line of an input file is malformed.
    Input = 701, Error;
    /// The project runs offline, but agents cannot run it.
    NotDeployable = 801, Error;
    /// A transformation names something that its version lacks, or writes to the old one.
    Transformation = 901, Error;
    /// A new version cannot be applied to the running one.
    NotApplicable = 902, Error;
    /// A formula or a pattern is malformed, or names something that the system lacks.
    Property = 1001, Error;
    /// A line of a trace is malformed, or has an event that the model does not allow.
    Trace = 1002, Error;
    /// An interaction is malformed, or cannot happen.
    Interaction = 1101, Error;
    /// No change was found that gives a plant the interactions.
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

/// One problem in a user's files.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Diagnostic {
    /// Whether the problem is an error or a warning.
    pub severity: Severity,
    /// The kind of problem.
    pub code: Code,
    /// Where the problem is.
    pub at: Location,
    /// What is wrong.
    pub message: String,
    /// What to do about the problem, if there is any advice.
    pub help: Option<String>,
}

/// The part of a line that a diagnostic shows.
pub struct Excerpt {
    /// The text, without its indent.
    pub text: String,
    /// The bytes of the text that the diagnostic is about, if its columns are known.
    pub marked: Option<std::ops::Range<usize>>,
}

impl Diagnostic {
    /// Makes a diagnostic with the severity and the general advice of its code.
    pub fn new(code: Code, at: &Location, message: impl Into<String>) -> Self {
        Self {
            severity: code.severity(),
            code,
            at: at.clone(),
            message: message.into(),
            help: code.advice().map(str::to_owned),
        }
    }

    /// Replaces the diagnostic's advice.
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

    /// Whether the diagnostic is an error and not a warning.
    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// What there is to show of the line in question. Of a long line, that is the part from the problem on.
    pub fn excerpt(&self, line: &str) -> Option<Excerpt> {
        const WIDTH: usize = 140;
        let columns =
            self.at.columns.map(|(first, end)| (first as usize).saturating_sub(1)..(end as usize).saturating_sub(1));
        let indent = line.chars().take_while(|character| character.is_whitespace()).count();
        let is_far_in = |start: &usize| *start >= indent + 100 && *start < line.chars().count();
        let skipped = columns.as_ref().map(|columns| columns.start).filter(is_far_in).unwrap_or(indent);
        let mut rest = line.trim_end().chars().skip(skipped).map(|c| if c.is_control() { ' ' } else { c });
        let mut text: String = rest.by_ref().take(WIDTH).collect();
        let byte =
            |column: usize| text.char_indices().nth(column.saturating_sub(skipped)).map_or(text.len(), |at| at.0);
        let marked = columns.map(|columns| byte(columns.start)..byte(columns.end)).filter(|marked| !marked.is_empty());
        text.extend(rest.next().map(|_| '…'));
        (!text.is_empty()).then_some(Excerpt { text, marked })
    }

    /// The full message. `line` is the text of the line in question, where it is at hand.
    pub fn render(&self, line: Option<&str>) -> String {
        let mut text = format!("{}[{}]: {}", self.severity, self.code, self.message);
        let place = if self.at.file.is_empty() { String::new() } else { format!("\n  {}", self.at) };
        text += &place;
        if let Some(Excerpt { text: shown, marked }) = line.and_then(|line| self.excerpt(line)) {
            text += &format!("   {shown}");
            if let Some(marked) = marked {
                let indent = place.trim_start_matches('\n').width() + 3 + shown[..marked.start].width();
                text += &format!("\n{:indent$}{}", "", "^".repeat(shown[marked].width().max(1)));
            }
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
    /// Adds a diagnostic, unless an equal one is already there.
    pub fn push(&mut self, diagnostic: impl Into<Diagnostic>) {
        let diagnostic = diagnostic.into();
        if self.seen.insert(diagnostic.clone()) {
            self.list.push(diagnostic);
        }
    }

    /// Adds each of the diagnostics that is not there yet.
    pub fn extend(&mut self, diagnostics: impl IntoIterator<Item = impl Into<Diagnostic>>) {
        diagnostics.into_iter().for_each(|diagnostic| self.push(diagnostic));
    }

    /// Keeps the error of a result, and gives its value.
    pub fn take<T>(&mut self, result: Result<T, impl Into<Diagnostic>>) -> Option<T> {
        result.map_err(|error| self.push(error)).ok()
    }

    /// Whether an equal diagnostic has been added.
    pub fn contains(&self, diagnostic: &Diagnostic) -> bool {
        self.seen.contains(diagnostic)
    }

    /// The diagnostics, in the order in which they were found.
    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.list.iter()
    }

    /// Whether any of the diagnostics is an error.
    pub fn has_errors(&self) -> bool {
        self.list.iter().any(Diagnostic::is_error)
    }

    /// Returns `value` if there are only warnings, and otherwise the errors.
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
