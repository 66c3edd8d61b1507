//! Verdicts as text, each as soon as it is there, or together as JSON.

use serde_json::{Value, json};
use waterbear_verify::{Assumption, Data, Evidence, Extent, Finding, Verdict};

use crate::output::{Outcome, counted};

/// The most lines of a run that the text shows.
const SHOWN_LINES: usize = 30;

pub struct Report {
    as_json: bool,
    results: Vec<Value>,
    verdicts: Vec<Verdict>,
    /// The first failure's.
    script: Option<String>,
}

fn word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Valid => "holds",
        Verdict::Invalid => "fails",
        Verdict::Unknown => "unknown",
    }
}

pub fn data_name(data: Data) -> String {
    format!("{data:?}").to_lowercase()
}

fn assumption_json(assumption: &Assumption) -> Value {
    let subject = Some(assumption.subject()).filter(|subject| !subject.is_empty());
    json!({ "kind": assumption.kind(), "name": subject, "text": assumption.to_string() })
}

fn describe(Extent { states, blocks, data, timed, .. }: Extent) -> String {
    let data = match data {
        Data::Exact => "",
        Data::Booleans => ", numbers abstracted",
        Data::States => ", data abstracted",
    };
    let timers = timed.map_or("", |timed| if timed { ", timed" } else { ", any timing" });
    format!(" ({}, {}{data}{timers})", counted(states, "state"), counted(blocks, "block"))
}

fn describe_proof(Evidence { lemmas, blocks, .. }: Evidence) -> String {
    match lemmas {
        0 => " (no value can violate it)".to_owned(),
        1 => format!(" (an invariant of {})", counted(blocks, "block")),
        _ => format!(" ({lemmas} invariants of up to {})", counted(blocks, "block")),
    }
}

impl Report {
    pub fn new(as_json: bool) -> Report {
        Report { as_json, results: Vec::new(), verdicts: Vec::new(), script: None }
    }

    pub fn add(&mut self, finding: Finding) {
        self.add_with(finding, ("", Value::Null));
    }

    /// `detail` is one more field for the JSON.
    pub fn add_with(&mut self, finding: Finding, detail: (&str, Value)) {
        let Finding {
            title,
            verdict,
            reason,
            warnings,
            counterexample,
            extent,
            assumptions,
            obstacle,
            advice,
            evidence,
        } = finding;
        crate::progress::clear();
        let script = counterexample.as_ref().map(|run| run.script());
        let lines: Vec<&str> = script.iter().flat_map(|script| script.lines()).collect();
        let mut result = json!({
            "property": title,
            "verdict": word(verdict),
            "reason": Some(&reason).filter(|reason| !reason.is_empty()),
            "warnings": warnings,
            "assumptions": assumptions.iter().map(assumption_json).collect::<Vec<_>>(),
            "obstacle": obstacle.map(|obstacle| obstacle.kind()),
            "advice": advice,
            "proof": evidence.map(|proof| json!({ "lemmas": proof.lemmas, "blocks": proof.blocks, "searches": proof.searches })),
            "counterexample": counterexample.map(|run| json!({ "replays": run.replays, "lines": lines })),
            "model": extent.map(|model| {
                json!({ "states": model.states, "bytes": model.bytes, "blocks": model.blocks, "data": data_name(model.data), "timed": model.timed })
            }),
        });
        if !detail.0.is_empty() {
            result[detail.0] = detail.1;
        }
        if !self.as_json {
            say!(
                "{:<8}{title}{}",
                word(verdict),
                extent.map(describe).or(evidence.map(describe_proof)).unwrap_or_default()
            );
            let skipped = lines.len().saturating_sub(SHOWN_LINES);
            let note = (skipped > 0)
                .then(|| format!("# {} before these; --counterexample writes them all", counted(skipped, "line")));
            let details = [&*reason]
                .into_iter()
                .filter(|detail| !detail.is_empty())
                .chain(advice.as_deref())
                .chain(note.as_deref());
            details.chain(lines[skipped..].iter().copied()).for_each(|line| say!("        {line}"));
            assumptions.iter().for_each(|assumption| say!("        provided that {assumption}"));
        }
        warnings.iter().for_each(|warning| tell!("warning: {title}: {warning}"));
        self.results.push(result);
        self.verdicts.push(verdict);
        self.script = self.script.take().or(script);
    }

    /// Also gives the first counterexample, as an input file.
    pub fn finish(self) -> (Outcome, Option<String>) {
        let worst = [(Verdict::Invalid, Outcome::Failed), (Verdict::Unknown, Outcome::Unknown)];
        let (verdict, outcome) = worst
            .into_iter()
            .find(|outcome| self.verdicts.contains(&outcome.0))
            .unwrap_or((Verdict::Valid, Outcome::Done));
        if self.as_json {
            say!("{:#}", json!({ "verdict": word(verdict), "results": self.results }));
        }
        (outcome, self.script)
    }
}
