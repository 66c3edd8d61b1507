//! Reads traces into a model, and reports what follows from them.

use std::collections::HashMap;
use std::io::BufRead;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use waterbear_enforce::{Bound, Pattern, Quantity};
use waterbear_model::{Code, Diagnostic, FlatSystem, Location, Port, PortKind, decoding, strip_comment};
use waterbear_plant::Plant;
use waterbear_verify::{Estimate, Finding, Learner, Limits, Study, Verdict, Verifier};

use super::Verify;
use super::report::{Report, data_name};
use crate::output::{Outcome, counted};

/// How often the result so far is shown while a trace comes in.
const INTERVAL: Duration = Duration::from_secs(2);

pub type Subject<'a> = (&'a Plant, &'a Verifier<'a>);

pub fn quantity(arguments: &Verify, plant: &Plant) -> Result<Option<Quantity>, Diagnostic> {
    let (at, flat) = (Location::default(), plant.flat());
    Ok(match (&arguments.probability, &arguments.share) {
        (Some(text), _) => Some(Quantity::Probability(Pattern::parse(text, &at, flat)?)),
        (_, Some(part)) => {
            Some(Quantity::share((part, at.clone()), arguments.among.as_deref().map(|events| (events, at)), flat)?)
        }
        (None, None) => None,
    })
}

/// A line of a trace is JSON, or just the name of an event. A recording also has lines that are no output event.
fn event(
    line: &str,
    at: impl Fn() -> Location,
    flat: &FlatSystem,
    known: &mut HashMap<String, Port>,
) -> Result<Option<Port>, Diagnostic> {
    #[derive(serde::Deserialize)]
    struct Line<'a> {
        #[serde(borrow, default)]
        event: std::borrow::Cow<'a, str>,
        t_us: Option<serde::de::IgnoredAny>,
    }
    let name = match line.starts_with('{').then(|| serde_json::from_str::<Line>(line)) {
        Some(Ok(line)) if line.event.is_empty() && line.t_us.is_some() => return Ok(None),
        Some(Ok(line)) => line.event,
        Some(Err(error)) => {
            let cause = error.to_string().replace("line 1 ", "");
            return Err(Diagnostic::new(Code::Trace, &at(), format!("this is no line of a trace: {cause}")));
        }
        None if line.starts_with(char::is_alphanumeric) || line.starts_with('_') => strip_comment(line).into(),
        None => {
            let problem = Diagnostic::new(Code::Trace, &at(), "this is no line of a trace");
            return Err(problem.help("each line is one JSON object, or the name of an event"));
        }
    };
    if let Some(port) = known.get(&*name) {
        return Ok(Some(*port));
    }
    let port = flat.port(&name, &[PortKind::EventOutput]).map_err(|error| error.at(Code::Trace, &at()))?;
    known.insert(name.into_owned(), port);
    Ok(Some(port))
}

/// Calls `take` with each line.
fn each_line(path: &Path, mut take: impl FnMut(&str) -> Result<(), Diagnostic>) -> Result<(), Diagnostic> {
    let unreadable = |error| {
        Diagnostic::new(
            Code::Unreadable,
            &Location::new(&path.to_string_lossy(), 0),
            format!("cannot read {}: {error}", path.display()),
        )
    };
    let bytes: Box<dyn std::io::Read> = match path == Path::new("-") {
        true => Box::new(std::io::stdin().lock()),
        false => Box::new(std::fs::File::open(path).map_err(unreadable)?),
    };
    let text = std::io::BufReader::new(decoding(bytes).map_err(unreadable)?);
    text.lines().try_for_each(|line| take(&line.map_err(unreadable)?))
}

/// Learns from the events of one device, or of all. `show` is called now and then while standard input is read.
fn learn(
    studies: &mut [(Option<&str>, Study)],
    arguments: &Verify,
    flat: &FlatSystem,
    show: impl Fn(&Study),
) -> Result<(), Diagnostic> {
    let (mut known, mut shown) = (HashMap::new(), Instant::now());
    for path in &arguments.traces {
        let (file, mut number, mut events) = (path.to_string_lossy(), 0u32, 0u64);
        studies.iter_mut().for_each(|study| study.1.begin(!arguments.mid_run));
        each_line(path, |line| {
            number = number.saturating_add(1);
            let (line, at) = (line.trim(), || Location::new(&file, number));
            if line.is_empty() || line.starts_with('#') {
                return Ok(());
            }
            let Some(event) = event(line, at, flat, &mut known)? else { return Ok(()) };
            events += 1;
            for (_, study) in
                studies.iter_mut().filter(|study| study.0.is_none_or(|device| device == flat.device_of(event.block)))
            {
                let help = "check the version and the contracts; add --mid-run if it begins late, or --data states if parameters were set";
                study
                    .observe(event)
                    .map_err(|unexpected| Diagnostic::new(Code::Trace, &at(), unexpected.describe(flat)).help(help))?;
            }
            if file == "-" && shown.elapsed() >= INTERVAL {
                studies.iter().for_each(|study| show(&study.1));
                shown = Instant::now();
            }
            Ok(())
        })?;
        if events == 0 {
            return Err(Diagnostic::new(Code::Trace, &Location::new(&file, 0), format!("{file} has no events")));
        }
    }
    Ok(())
}

/// The inner error says why there is no model.
pub fn learnt(
    arguments: &Verify,
    (plant, verifier): Subject,
    show: impl Fn(&Study),
) -> Result<Result<Study, String>, Diagnostic> {
    let mut studies = match verifier.study(None) {
        Ok(study) => [(None, study)],
        Err(reason) => return Ok(Err(reason)),
    };
    learn(&mut studies, arguments, plant.flat(), show)?;
    let [(_, study)] = studies;
    Ok(Ok(study))
}

fn describe(estimate: Estimate, learner: &Learner) -> String {
    let (low, high) = estimate.interval(Estimate::USUAL).into_inner();
    format!(
        "{:.6}, from {}; between {low:.4} and {high:.4} with 95 % confidence",
        estimate.value,
        counted(learner.samples() as usize, "event")
    )
}

fn estimate_json(quantity: &Quantity, estimate: Estimate, learner: &Learner) -> Value {
    let (key, language) =
        (if matches!(quantity, Quantity::Share { .. }) { "share" } else { "probability" }, &learner.language);
    // The last digits are rounding errors.
    let round = |value: f64| (value * 1e12).round() / 1e12;
    let (low, high) = estimate.interval(Estimate::USUAL).into_inner();
    json!({
        key: round(estimate.value),
        "interval": [round(low), round(high)],
        "confidence": 0.95,
        "samples": learner.samples(),
        "effective_samples": Some(round(estimate.weight).round()).filter(|weight| weight.is_finite()),
        "model": { "states": language.states(), "transitions": language.transitions(), "data": data_name(language.extent.data) },
    })
}

pub fn query(arguments: &Verify, subject: Subject, quantity: &Quantity, limits: &Limits) -> anyhow::Result<Outcome> {
    let show = |study: &Study| {
        _ = study.estimate(quantity, limits).map(|found| tell!("so far {}", describe(found.0, found.1)))
    };
    let study = learnt(arguments, subject, show)?;
    match study.as_ref().map_err(String::clone).and_then(|study| study.estimate(quantity, limits)) {
        Ok((estimate, learner)) if arguments.json => say!("{:#}", estimate_json(quantity, estimate, learner)),
        Ok((estimate, learner)) => say!("{}", describe(estimate, learner)),
        Err(reason) => {
            say!(
                "{}",
                if arguments.json {
                    format!("{:#}", json!({ "verdict": "unknown", "reason": reason }))
                } else {
                    format!("unknown: {reason}")
                }
            );
            return Ok(Outcome::Unknown);
        }
    }
    Ok(Outcome::Done)
}

fn judge(bound: &Bound, study: &Study, limits: &Limits) -> (Finding, Value) {
    let title = format!("goal {}", bound.name);
    match study.estimate(&bound.quantity, limits) {
        Ok((estimate, learner)) => {
            let (verdict, (least, most)) =
                (estimate.verdict(&bound.allowed, Estimate::USUAL), bound.allowed.clone().into_inner());
            let reason = format!("{}; {least} to {most} is allowed", describe(estimate, learner));
            (Finding { verdict, ..Finding::unknown(&title, reason) }, estimate_json(&bound.quantity, estimate, learner))
        }
        Err(reason) => (Finding::unknown(&title, reason), Value::Null),
    }
}

/// Each goal is judged on the events of its own device, as it is in a running plant.
pub fn bounds(
    arguments: &Verify,
    (plant, verifier): Subject,
    bounds: &[&Bound],
    limits: &Limits,
    report: &mut Report,
) -> anyhow::Result<()> {
    let device = |bound: &Bound| if let [only] = bound.devices(plant.flat())[..] { Some(only) } else { None };
    let (mut devices, mut studies): (Vec<Option<&str>>, _) =
        (bounds.iter().map(|bound| device(bound)).collect(), Vec::new());
    devices.extend(devices.is_empty().then_some(None));
    devices.sort_unstable();
    devices.dedup();
    let mut lack = Some("it takes a --trace".to_owned()).filter(|_| arguments.traces.is_empty());
    for device in devices.into_iter().filter(|_| !arguments.traces.is_empty()) {
        verifier.study(device).map_or_else(|reason| lack = Some(reason), |study| studies.push((device, study)));
    }
    learn(&mut studies, arguments, plant.flat(), |_| {})?;
    if !arguments.traces.is_empty() {
        let verdict = if lack.is_some() { Verdict::Unknown } else { Verdict::Valid };
        report.add(Finding {
            verdict,
            ..Finding::unknown("the model allows every event of the traces", lack.clone().unwrap_or_default())
        });
    }
    for bound in bounds {
        let unknown =
            || (Finding::unknown(&format!("goal {}", bound.name), lack.clone().unwrap_or_default()), Value::Null);
        let (finding, detail) = studies
            .iter()
            .find(|study| study.0 == device(bound))
            .map_or_else(unknown, |study| judge(bound, &study.1, limits));
        report.add_with(finding, ("estimate", detail));
    }
    Ok(())
}
