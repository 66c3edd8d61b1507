//! Results go to standard output, and everything else to standard error.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::io::IsTerminal;
use std::process::ExitCode;
use std::sync::OnceLock;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use waterbear_model::{Diagnostic, Diagnostics, Excerpt, read_text};

/// No line is quoted from a longer file, such as a recording may be.
const MAX_QUOTED_BYTES: u64 = 16 << 20;

/// Why the first write to standard output has failed that has.
static WRITE_FAILURE: OnceLock<String> = OnceLock::new();

/// Takes the result of a write to standard output, and returns whether it has worked. A failure makes the command fail
/// at its end, unless the reader has just gone away.
pub fn written(result: std::io::Result<()>) -> bool {
    if let Some(error) = result.as_ref().err().filter(|error| error.kind() != ErrorKind::BrokenPipe) {
        let _ = WRITE_FAILURE.set(error.to_string());
    }
    result.is_ok()
}

/// Like `println`, but output that cannot be written is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        $crate::output::written(writeln!(std::io::stdout(), $($text)*));
    }};
}

macro_rules! tell {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), $($text)*);
    }};
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done = 0,
    Failed = 1,
    /// A limit was reached.
    Unknown = 3,
}

/// Seconds for JSON, to the microsecond.
pub fn rounded(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6 + 0.0
}

/// `count` and the noun in its number.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Prints rows in columns.
pub fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let rows: Vec<[String; N]> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        say!("{}", cells.collect::<String>().trim_end());
    }
}

/// A diagnostic in colour, for a person.
fn annotated(diagnostic: &Diagnostic, line: Option<&str>) -> String {
    let level = if diagnostic.is_error() { Level::ERROR } else { Level::WARNING };
    let mut group = Group::with_title(level.primary_title(&diagnostic.message).id(diagnostic.code.to_string()));
    match line.and_then(|line| diagnostic.excerpt(line)) {
        Some(Excerpt { text, marked }) => {
            // The excerpt's columns are not the file's, so the place is the mark's label.
            let mark = AnnotationKind::Primary.span(marked.unwrap_or(0..text.len())).label(diagnostic.at.to_string());
            group = group.element(Snippet::source(text).line_start(diagnostic.at.line as usize).annotation(mark));
        }
        None if diagnostic.at.file.is_empty() => {}
        None => group = group.element(Origin::path(diagnostic.at.to_string())),
    }
    let group = group.elements(diagnostic.help.iter().map(|help| Level::HELP.message(help)));
    let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if has_colour { Renderer::styled() } else { Renderer::plain() }.render(&[group])
}

/// Each diagnostic with the line that it is about, as it is to be written to `stream`. A file or a pipe gets the plain
/// form, which programs may read.
pub fn rendered<'a>(diagnostics: impl IntoIterator<Item = &'a Diagnostic>, stream: impl IsTerminal) -> Vec<String> {
    let mut files: HashMap<&str, Vec<String>> = HashMap::new();
    let render = |diagnostic: &'a Diagnostic| {
        let path = std::path::Path::new(&*diagnostic.at.file);
        let read = || {
            Some(path)
                .filter(|path| path.metadata().is_ok_and(|file| file.is_file() && file.len() <= MAX_QUOTED_BYTES))
                .and_then(|path| read_text(path).ok())
                .unwrap_or_default()
                .lines()
                .map(str::to_owned)
                .collect()
        };
        let lines = files.entry(&diagnostic.at.file).or_insert_with(read);
        let line = (diagnostic.at.line as usize).checked_sub(1).and_then(|at| lines.get(at)).map(String::as_str);
        if stream.is_terminal() { annotated(diagnostic, line) } else { diagnostic.render(line) }
    };
    diagnostics.into_iter().map(render).collect()
}

pub fn report(diagnostics: &Diagnostics) {
    rendered(diagnostics.iter(), std::io::stderr()).iter().for_each(|text| tell!("{text}"));
}

pub fn exit_code(result: anyhow::Result<Outcome>) -> ExitCode {
    let outcome = result.unwrap_or_else(|error| {
        match (
            error.downcast_ref::<Diagnostics>(),
            error.downcast_ref::<Diagnostic>(),
            error.downcast_ref::<tonic::Status>(),
        ) {
            (Some(diagnostics), ..) => report(diagnostics),
            (_, Some(diagnostic), _) => report(&diagnostic.clone().into()),
            (.., Some(status)) if status.message().starts_with("error[") => tell!("{}", status.message()),
            (.., Some(status)) => tell!("error: {}", status.message()),
            _ => tell!("error: {error:#}"),
        }
        Outcome::Failed
    });
    if let Some(failure) = WRITE_FAILURE.get() {
        tell!("error: cannot write the output: {failure}");
        return ExitCode::from(Outcome::Failed as u8);
    }
    ExitCode::from(outcome as u8)
}

#[cfg(test)]
mod tests {
    use waterbear_model::{Code, Location};

    use super::*;

    #[test]
    fn both_forms_of_a_diagnostic_point_at_its_columns() {
        let at = Location { columns: Some((10, 12)), ..Location::new("Line.sys", 41) };
        let (problem, line) = (Diagnostic::new(Code::UnknownPort, &at, "no PW"), Some("\tZähler..PW := 1"));
        let without_colour = |text: String| {
            let parts = text
                .split('\x1b')
                .map(|part| part.strip_prefix('[').and_then(|part| part.split_once('m')).map_or(part, |split| split.1));
            parts.collect::<String>()
        };
        for text in [problem.render(line), without_colour(annotated(&problem, line))] {
            let column =
                |sought: &str| text.lines().skip(1).find_map(|line| Some(line[..line.find(sought)?].chars().count()));
            assert!(
                text.starts_with("error[W0214]: no PW") && text.contains("Line.sys:41") && !text.contains("^^^"),
                "{text}"
            );
            assert_eq!(column("^^").unwrap(), column("PW").unwrap(), "{text}");
        }
    }
}
