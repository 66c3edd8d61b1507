//! `resilience`

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use waterbear_model::read_text;
use waterbear_resilience::table::{Columns, Problem, Series};

use crate::output::{Outcome, counted, rounded};

#[derive(Args)]
pub struct Resilience {
    /// A CSV file with time in seconds or as timestamps, and quality in percent
    file: PathBuf,
    /// The column of times, by its heading or its number
    #[arg(long, value_name = "COLUMN")]
    time: Option<String>,
    /// The column of quality, by its heading or its number
    #[arg(long, value_name = "COLUMN")]
    quality: Option<String>,
    /// Each value holds until the next row, in place of a straight line to it
    #[arg(long)]
    hold: bool,
    #[arg(long)]
    json: bool,
}

pub fn resilience(Resilience { file, time, quality, hold, json }: &Resilience) -> anyhow::Result<Outcome> {
    let placed = |Problem { line, message }: &Problem| match line {
        0 => format!("{}: {message}", file.display()),
        _ => format!("{}:{line}: {message}", file.display()),
    };
    let (text, columns) = (read_text(file)?, Columns { time: time.as_deref(), quality: quality.as_deref() });
    anyhow::ensure!(
        !text.starts_with("PK\u{3}\u{4}"),
        "{} is a workbook or an archive; save the sheet as CSV",
        file.display()
    );
    let series = Series::read(&text, columns).map_err(|remark| anyhow::anyhow!(placed(&remark)))?;
    series.warnings.iter().for_each(|remark| tell!("warning: {}", placed(remark)));
    let ([time, quality], loss, duration) = (&series.headings, series.loss(*hold), series.duration());
    if *json {
        let (loss, duration, rows) = (rounded(loss), rounded(duration), series.samples.len());
        say!(
            "{:#}",
            json!({ "resilience_loss_s": loss, "duration_s": duration, "rows": rows, "time_column": time, "quality_column": quality })
        );
    } else {
        say!(
            "resilience loss {loss:.3} s in {duration:.3} s, from {} of {quality} over {time}",
            counted(series.samples.len(), "row")
        );
    }
    Ok(Outcome::Done)
}
