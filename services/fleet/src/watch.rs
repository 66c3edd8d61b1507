//! Whether a plant loses more under a roll-out's change than it did before.

use std::ops::Range;

use waterbear_operations::Records;
use waterbear_proto::{RolloutPolicy, RolloutTarget, TargetState};
use waterbear_resilience::seconds;

/// A silent device's figure counts as lost only until it answers, so nothing is judged on a silence shorter than this.
const GRACE_US: u64 = 5_000_000;

#[derive(Debug, PartialEq)]
pub(crate) enum Finding {
    TooEarly,
    /// Each with the seconds that it has lost.
    Passed(f64),
    Worse(f64, String),
}

/// There is none until the devices have been asked.
pub(crate) fn loss_within(records: &Records, window: Range<u64>) -> Option<f64> {
    let window = window.start..window.end.min(records.asked_us);
    (records.asked_us != 0).then(|| records.recording.quality(window.clone()).loss(window))
}

/// By the first soak time under the change, and by the latest once the plant has passed.
pub(crate) fn judge(records: &Records, policy: RolloutPolicy, target: &RolloutTarget) -> Finding {
    let (Records { recording, asked_us: now, .. }, RolloutPolicy { soak_us, tolerance, .. }) = (records, policy);
    let (changed, before) = (target.changed_us, target.loss_before_s);
    let start = if target.state() == TargetState::Soaking { changed } else { changed.max(now.saturating_sub(soak_us)) };
    let window = start..start.saturating_add(soak_us).min(*now).max(start);
    let (quality, length) = (recording.quality(window.clone()), window.end - window.start);
    let loss = match recording.silence() {
        Some(since) if now.saturating_sub(since) < GRACE_US => return Finding::TooEarly,
        // This manager has never heard from it.
        Some(_) if quality.points().is_empty() => seconds(length),
        _ => quality.loss(window),
    };
    if loss > before + tolerance * seconds(soak_us) {
        let time = seconds(length);
        Finding::Worse(
            loss,
            format!("{loss:.3} s were lost within {time:.1} s under the change, against {before:.3} s before"),
        )
    } else if length >= soak_us {
        Finding::Passed(loss)
    } else {
        Finding::TooEarly
    }
}

#[cfg(test)]
mod tests {
    use waterbear_resilience::Curve;

    use super::*;

    const SECOND: u64 = 1_000_000;

    /// The change is at 100 s, and is watched for 10 s. Times are in seconds.
    fn finding(points: &[(u64, f64)], heard: u64, now: u64) -> Finding {
        let mut records = Records { asked_us: now * SECOND, ..Records::default() };
        records.recording.follow([("parts", 1.0)]);
        if !points.is_empty() {
            records.recording.tracks[0]
                .absorb(&Curve::new(points.iter().map(|point| (point.0 * SECOND, point.1)), heard * SECOND));
        }
        if heard < now {
            records.recording.tracks[0].miss(heard * SECOND);
        }
        let policy = RolloutPolicy { soak_us: 10 * SECOND, tolerance: 0.01, ..RolloutPolicy::default() };
        let loss_before_s = loss_within(&records, 90 * SECOND..100 * SECOND).unwrap();
        let state = TargetState::Soaking.into();
        judge(&records, policy, &RolloutTarget { state, changed_us: 100 * SECOND, loss_before_s, ..Default::default() })
    }

    #[test]
    fn only_a_rise_in_loss_counts_and_only_once_it_is_certain() {
        let is_worse = |found| matches!(found, Finding::Worse(..));
        assert_eq!(finding(&[(1, 0.5)], 109, 109), Finding::TooEarly);
        assert_eq!(finding(&[(1, 0.5)], 110, 110), Finding::Passed(5.0), "it was no better before");
        assert!(is_worse(finding(&[(1, 1.0), (100, 0.0)], 101, 101)), "it does not wait for the end");
        assert!(is_worse(finding(&[(1, 1.0), (100, 0.0), (102, 1.0)], 200, 200)), "no manager was in office meanwhile");
        assert_eq!(finding(&[(1, 1.0)], 108, 111), Finding::TooEarly, "its device may have gone on");
        assert!(is_worse(finding(&[(1, 1.0)], 108, 114)));
        assert!(is_worse(finding(&[], 108, 114)), "it was dead when this manager took office");
    }
}
