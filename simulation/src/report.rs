//! A study's results as CSV, and as one HTML file that needs no other.

use std::fmt::Write;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use waterbear_catalog::{class_name, phase_losses, total_loss};
use waterbear_chart::{Chart, Line, Mark, STYLE, Tone, amount, phase_bar};
use waterbear_proto::Incident;
use waterbear_resilience::{PHASES, seconds};

use crate::run::Response;
use crate::study::{Case, Study};

/// The most incidents of one case that the report lists.
const LISTED: usize = 100;

/// Writes the first seed's quality in percent under each response, as CSV. Each change has two rows, so that straight
/// lines between the rows give the same loss.
pub fn csv(cases: &[Case]) -> String {
    let (mut text, mut curves) = ("time_s".to_owned(), Vec::new());
    for Case { first, .. } in cases {
        for response in Response::ALL.into_iter().rev() {
            let case = format!(" after {} in {}", first.trial.reaction, first.trial.adaptation);
            let _ = write!(text, ",{}{}", response.name(), if cases.len() > 1 { &case } else { "" });
            curves.push(&first.outcomes[response as usize].quality);
        }
    }
    let edges = curves.iter().flat_map(|curve| curve.points().iter().map(|point| point.0).chain([curve.span().end]));
    let (mut times, mut last) = (edges.collect::<Vec<u64>>(), None);
    times.sort_unstable();
    times.dedup();
    for time in times {
        let levels: String =
            curves.iter().map(|curve| format!(",{}", (curve.before(time + 1) * 1e6).round() / 1e4)).collect();
        for levels in last.replace(levels.clone()).filter(|previous| *previous != levels).into_iter().chain([levels]) {
            let _ = write!(text, "\n{}{levels}", seconds(time));
        }
    }
    text + "\n"
}

/// Returns the words for a response in a report, such as `doing nothing`.
pub fn label(response: Response) -> &'static str {
    ["doing nothing", "restarting", "adapting"][response as usize]
}

fn chart(study: &Study, Case { first, .. }: &Case) -> Markup {
    let tones = Response::ALL.into_iter().zip([Tone::Neglect, Tone::Restart, Tone::Actual]);
    let line = |(response, tone): (Response, Tone)| Line {
        label: label(response),
        tone,
        curves: vec![first.outcomes[response as usize].quality.clone()],
    };
    let onsets = (1..).zip(first.trial.onsets(study.scenario));
    let marks = onsets.map(|(number, time)| Mark { time, label: format!("fault {number}") }).collect();
    let chart =
        Chart { window: 0..study.duration.microseconds(), lines: tones.map(line).collect(), marks, time_of_day: false };
    chart.figure()
}

fn incidents(incidents: &[Incident]) -> Markup {
    html! {
        div.scroll { table {
            thead { tr { th { "Incident" } th.number { "At" } th { "Class" } @for phase in PHASES { th.number.capital { (phase) } } th.number { "Loss" } th {} } }
            tbody { @for incident in incidents.iter().take(LISTED) {
                @let loss = incident.loss.unwrap_or_default();
                tr {
                    td { (incident.message) br; span.quiet { (incident.steps.last().map_or("", |step| &step.detail)) } }
                    td.number { (amount(seconds(incident.steps.first().map_or(0, |step| step.time_us)))) }
                    td { (class_name(loss.class()).unwrap_or("no fix")) }
                    @for lost in phase_losses(&loss).into_iter().chain([total_loss(&loss)]) { td.number { (amount(lost)) } }
                    td.bar { (phase_bar(phase_losses(&loss))) }
                }
            } }
        } }
        @if incidents.len() > LISTED { p.quiet { (incidents.len() - LISTED) " more are in the JSON." } }
    }
}

fn case(study: &Study, case: &Case) -> Markup {
    let (adapted, seeds) = (&case.first.outcomes[Response::Adaptation as usize], 1 + case.others.len());
    let [restart, adaptation] = [Response::Restart, Response::Adaptation].map(|response| case.loss(response)[0]);
    html! {
        div.tiles {
            @for response in Response::ALL {
                @let [mean, least, most] = case.loss(response);
                div.tile {
                    span.quiet { "Lost " (label(response)) } strong { (amount(mean)) }
                    span.quiet { @if seeds > 1 { (amount(least)) " to " (amount(most)) ", " } (case.events_lost(response)) " events lost" }
                }
            }
            div.tile {
                span.quiet { "Saved by adapting" } strong { (amount(restart - adaptation)) } span.quiet { "against restarting" }
            }
        }
        section.card {
            h2 { "Quality" @if seeds > 1 { " with seed " (case.first.trial.seed) } }
            (chart(study, case))
        }
        section.card {
            h2 { "What each incident cost while adapting" }
            @if adapted.incidents.is_empty() { p.quiet { "No goal was violated and no device was missed, so there was nothing to respond to." } }
            @else { (incidents(&adapted.incidents)) }
        }
    }
}

/// Each size of adaptation in a column, and each reaction time in a row.
fn grid(study: &Study, cases: &[Case]) -> Markup {
    html! { section.card { h2 { "Loss adapting, and restarting" } div.scroll { table {
        thead { tr { th { "Reaction" } @for time in &study.adaptations { th.number { "Adaptation in " (time) } } } }
        tbody { @for row in cases.chunks(study.adaptations.len()) { tr {
            td { "after " (row[0].first.trial.reaction) }
            @for case in row {
                td.number { strong { (amount(case.loss(Response::Adaptation)[0])) } " " span.quiet { "and " (amount(case.loss(Response::Restart)[0])) } }
            }
        } } }
    } } } }
}

/// Writes a study's report as one HTML page that needs no other file.
pub fn html(study: &Study, cases: &[Case]) -> String {
    let (name, restart) = (&study.plant.name, study.plant.policy.restart);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (name) ": resilience" }
                style { (PreEscaped(STYLE)) }
            }
            body { main {
                h1 { "What faults cost " (name) }
                p.lead { (study.scenario.description) }
                @if cases.len() > 1 { (grid(study, cases)) }
                @for studied in cases {
                    @if cases.len() > 1 { h2.case { "Reaction after " (studied.first.trial.reaction) ", adaptation in " (studied.first.trial.adaptation) } }
                    (case(study, studied))
                }
                section.card {
                    h2 { "What was simulated" }
                    ol { @for fault in &study.scenario.faults { li { "At " (fault.at) ": " (fault.description) } } }
                    p {
                        (study.duration) " of the plant, with seeds " (study.seeds.start()) " to " (study.seeds.end()) ". "
                        "Loss is lost quality over time, in seconds of full production, from the first fault on. Quality is the weighted mean of "
                        (study.plant.policy.merits.iter().map(|merit| format!("{} ({})", merit.name, merit.weight)).collect::<Vec<_>>().join(", "))
                        ". A restart is assumed to keep the plant down for " (amount(seconds(restart.downtime))) ", with ramps of " (amount(seconds(restart.ramp))) "."
                    }
                }
            } }
        }
    };
    page.into_string()
}
