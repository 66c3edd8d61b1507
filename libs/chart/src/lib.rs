//! Quality curves as SVG, and the style that the console and the simulation's report share. No element has a style of its
//! own, so a strict content security policy can hold.

mod chart;

use maud::{Markup, html};
use waterbear_resilience::PHASES;

pub use crate::chart::{Chart, Line, Mark, Tone};

/// The style sheet that the console and the simulation's report share.
pub const STYLE: &str = include_str!("style.css");

/// Formats a time in seconds for people to read. From two hours on, it is given in hours.
pub fn amount(seconds: f64) -> String {
    match seconds.abs() {
        ..0.0005 => "0\u{a0}s".to_owned(),
        ..100.0 => format!("{seconds:.3}\u{a0}s"),
        ..7200.0 => format!("{seconds:.1}\u{a0}s"),
        _ => format!("{:.2}\u{a0}h", seconds / 3600.0),
    }
}

/// Draws a bar that shows the share of each phase in a loss.
pub fn phase_bar(losses: [f64; 4]) -> Markup {
    let share =
        |losses_before: &[f64]| 100.0 * losses_before.iter().sum::<f64>() / losses.iter().sum::<f64>().max(1e-9);
    html! {
        svg.phases viewBox="0 0 100 1" preserveAspectRatio="none" role="img" aria-label="The loss in each phase" {
            @for (at, phase) in PHASES.into_iter().enumerate() {
                rect class=(phase) x={ (format!("{:.2}", share(&losses[..at]).abs())) } width={ (format!("{:.2}", share(&losses[at..=at]))) } height="1" {
                    title { (phase) ": " (amount(losses[at])) }
                }
            }
        }
    }
}
