//! Quality over time, with the loss shaded.

use std::fmt::Write;
use std::ops::Range;

use maud::{Markup, html};
use waterbear_resilience::{Curve, seconds};

const WIDTH: f64 = 960.0;
const HEIGHT: f64 = 270.0;
const PLOT: Frame = Frame { x: 50.0..940.0, y: 26.0..240.0 };
const SPARK: Frame = Frame { x: 0.0..240.0, y: 2.0..46.0 };
/// A curve with more points is averaged.
const POINTS: usize = 400;
/// A curve that swings so often within this share of the chart shows single parts, and is averaged in such steps.
const FLICKER: (usize, u64) = (6, 40);
const MAX_TICKS: u64 = 8;
/// In milliseconds.
const TICK_STEPS: [u64; 22] = [
    1,
    5,
    20,
    100,
    200,
    500,
    1000,
    2000,
    5000,
    10_000,
    15_000,
    30_000,
    60_000,
    120_000,
    300_000,
    600_000,
    1_800_000,
    3_600_000,
    10_800_000,
    21_600_000,
    86_400_000,
    604_800_000,
];
/// The room that a mark's label needs.
const LABEL_WIDTH: f64 = 64.0;

struct Frame {
    x: Range<f64>,
    y: Range<f64>,
}

/// What a line of a chart shows, which decides how it is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    /// The quality that the plant really had. Its loss is shaded.
    Actual,
    /// The quality that the plant would have had with a restart.
    Restart,
    /// The quality that the plant would have had if nothing had been done.
    Neglect,
}

impl Tone {
    fn class(self) -> &'static str {
        ["actual", "restart", "neglect"][self as usize]
    }
}

/// One entry of a chart's legend, with the curves that are drawn for it.
pub struct Line {
    /// The line's name in the legend.
    pub label: &'static str,
    /// What the line shows, which decides how it is drawn.
    pub tone: Tone,
    /// The curves to draw. A line without any is left out of the legend.
    pub curves: Vec<Curve>,
}

/// A labelled moment, which a chart shows as a vertical rule.
pub struct Mark {
    /// The moment, in microseconds on the clock of the chart's window.
    pub time: u64,
    /// The text above the rule.
    pub label: String,
}

/// A chart of quality over time.
pub struct Chart {
    /// The times that the chart shows, in microseconds.
    pub window: Range<u64>,
    /// The lines to draw. The last one is on top.
    pub lines: Vec<Line>,
    /// The moments to point out. Those outside the window are left out.
    pub marks: Vec<Mark>,
    /// Whether times count from 1970, and are shown as the time of day in UTC.
    pub time_of_day: bool,
}

impl Frame {
    fn y(&self, level: f64) -> f64 {
        self.y.end - level * (self.y.end - self.y.start)
    }
}

/// `length` is that of the whole chart.
fn calmed(curve: Curve, length: u64) -> Curve {
    let width = (length / FLICKER.1).checked_next_power_of_two().unwrap_or(1);
    let swings: Vec<u64> =
        curve.points().windows(2).filter(|pair| (pair[0].1 - pair[1].1).abs() > 0.3).map(|pair| pair[1].0).collect();
    if swings.windows(FLICKER.0).any(|times| times[FLICKER.0 - 1] - times[0] < width) {
        curve.averaged(width)
    } else {
        curve
    }
}

impl Chart {
    fn x(&self, frame: &Frame, time: u64) -> f64 {
        let share = time.saturating_sub(self.window.start) as f64
            / self.window.end.saturating_sub(self.window.start).max(1) as f64;
        frame.x.start + share * (frame.x.end - frame.x.start)
    }

    fn draw(&self, frame: &Frame, tone: Tone, curve: &Curve) -> Markup {
        let (length, mut steps) = (self.window.end.saturating_sub(self.window.start), String::new());
        let curve = calmed(curve.slice(self.window.clone()).coarse(POINTS), length);
        let Some((start, first)) = curve.points().first().map(|point| (self.x(frame, point.0), frame.y(point.1)))
        else {
            return html! {};
        };
        for (times, level) in curve.steps(self.window.clone()) {
            let _ = write!(steps, "V{:.1}H{:.1}", frame.y(level), self.x(frame, times.end));
        }
        html! {
            @if tone == Tone::Actual { path.loss d=(format!("M{start:.1} {0}{steps}V{0}Z", frame.y(1.0))) {} }
            path class={ "line " (tone.class()) } d=(format!("M{start:.1} {first:.1}{steps}")) {}
        }
    }

    fn curves(&self, frame: &Frame) -> Markup {
        html! { @for line in &self.lines { @for curve in &line.curves { (self.draw(frame, line.tone, curve)) } } }
    }

    fn ticks(&self) -> impl Iterator<Item = (u64, String)> {
        let least = self.window.end.saturating_sub(self.window.start) / MAX_TICKS;
        let step =
            TICK_STEPS.into_iter().map(|milliseconds| milliseconds * 1000).find(|step| *step >= least).unwrap_or(least);
        let label = move |time: u64| {
            let (whole, fraction) = (time / 1_000_000, format!(".{:03}", time / 1000 % 1000));
            let clock = format!("{:02}:{:02}:{:02}", whole / 3600 % 24, whole / 60 % 60, whole % 60);
            match (self.time_of_day, step) {
                (true, ..1_000_000) => clock + &fraction,
                (true, ..86_400_000_000) => clock,
                (true, _) => format!("{} d ago", (self.window.end - time) / 86_400_000_000),
                (false, ..60_000_000) => format!("{} s", seconds(time)),
                (false, ..3_600_000_000) => format!("{} min", whole / 60),
                (false, _) => format!("{} h", whole / 3600),
            }
        };
        (self.window.start.div_ceil(step)..=self.window.end / step)
            .map(move |number| (number * step, label(number * step)))
    }

    /// A label is left out where it would cover the one before.
    fn marks(&self) -> Markup {
        let mut marks: Vec<&Mark> = self.marks.iter().filter(|mark| self.window.contains(&mark.time)).collect();
        marks.sort_by_key(|mark| mark.time);
        let mut free = f64::MIN;
        let place = |mark: &Mark| {
            let x = self.x(&PLOT, mark.time).round();
            let label = (x >= free).then(|| (free = x + LABEL_WIDTH, x.min(WIDTH - LABEL_WIDTH / 2.0)).1);
            html! {
                line.mark x1=(x) x2=(x) y1=(PLOT.y.start - 8.0) y2=(PLOT.y.end) { title { (mark.label) } }
                @if let Some(x) = label { text.mark x=(x) y=(PLOT.y.start - 13.0) text-anchor="middle" { (mark.label) } }
            }
        };
        let marks: Vec<Markup> = marks.into_iter().map(place).collect();
        html! { @for mark in marks { (mark) } }
    }

    /// Draws the chart with its axes, its marks and a legend.
    pub fn figure(&self) -> Markup {
        html! { figure {
            svg.chart viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label="Quality over time" {
                @for percent in [0, 25, 50, 75, 100] {
                    @let y = PLOT.y(f64::from(percent) / 100.0);
                    line.rule x1=(PLOT.x.start) x2=(PLOT.x.end) y1=(y) y2=(y) {}
                    text x=(PLOT.x.start - 8.0) y=(y + 4.0) text-anchor="end" { (percent) " %" }
                }
                @for (time, label) in self.ticks() {
                    @let x = self.x(&PLOT, time).round();
                    line.rule x1=(x) x2=(x) y1=(PLOT.y.end) y2=(PLOT.y.end + 5.0) {}
                    text x=(x.min(WIDTH - 3.6 * label.len() as f64)) y=(PLOT.y.end + 21.0) text-anchor="middle" { (label) }
                }
                (self.marks())
                (self.curves(&PLOT))
            }
            figcaption {
                @for line in self.lines.iter().rev().filter(|line| !line.curves.is_empty()) { span class={ "key " (line.tone.class()) } { (line.label) } }
                span.key.loss { "resilience loss" }
                @if self.time_of_day { span.quiet { "Times are UTC" } }
            }
        } }
    }

    /// Draws only the chart's curves, small.
    pub fn spark(&self) -> Markup {
        html! {
            svg.spark viewBox={ "0 0 " (SPARK.x.end) " " (SPARK.y.end + 2.0) } preserveAspectRatio="none" role="img" aria-label="Quality over time" {
                (self.curves(&SPARK))
            }
        }
    }
}
