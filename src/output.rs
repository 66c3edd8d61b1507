//! Results go to standard output, and everything else to standard error.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::process::ExitCode;
use std::sync::OnceLock;

use waterbear_model::{Diagnostic, Diagnostics, read_text};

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

/// Each diagnostic with the line that it is about.
pub fn rendered<'a>(diagnostics: impl IntoIterator<Item = &'a Diagnostic>) -> Vec<String> {
    let mut files: HashMap<&str, Vec<String>> = HashMap::new();
    let render = |diagnostic: &'a Diagnostic| {
        let path = std::path::Path::new(&*diagnostic.at.file);
        let read = || {
            Some(path)
                .filter(|path| path.is_file())
                .and_then(|path| read_text(path).ok())
                .unwrap_or_default()
                .lines()
                .map(str::to_owned)
                .collect()
        };
        let lines = files.entry(&diagnostic.at.file).or_insert_with(read);
        diagnostic.render((diagnostic.at.line as usize).checked_sub(1).and_then(|at| lines.get(at)).map(String::as_str))
    };
    diagnostics.into_iter().map(render).collect()
}

pub fn report(diagnostics: &Diagnostics) {
    rendered(diagnostics.iter()).iter().for_each(|text| tell!("{text}"));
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
