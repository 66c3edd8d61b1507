//! What the monitors of timed goals and the enforcers of rules are both made of: expressions over a plant's values,
//! and clocks that measure those.

mod chart;
mod clocks;
mod delays;
mod expression;

pub(crate) use self::chart::{Chart, declaration};
pub(crate) use self::clocks::{Clocks, FRESH, Measure, Occasion, Window, digest, source_name};
pub(crate) use self::delays::{add_delays, dealer};
pub(crate) use self::expression::{Expression, Reading, Source};
