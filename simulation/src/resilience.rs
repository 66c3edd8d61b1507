//! Resilience loss: the integral of lost quality over time, in seconds of full production.

use waterbear_engine::Time;

/// The loss between the first of `products` and `end`. Between two products, quality is `period` over the time they are
/// apart, and at most 1, so a gap loses what it has beyond one period and haste earns nothing back.
pub fn resilience_loss(products: &[Time], period: Time, end: Time) -> Time {
    let products: Vec<Time> = products.iter().copied().filter(|time| *time <= end).chain([end]).collect();
    Time(products.windows(2).map(|pair| pair[1].0.saturating_sub(pair[0].0).saturating_sub(period.0)).sum())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loss(products: &[u64], end: u64) -> u64 {
        resilience_loss(&products.iter().copied().map(Time).collect::<Vec<_>>(), Time(10), Time(end)).0
    }

    #[test]
    fn loss_is_the_production_time_that_is_missing() {
        assert_eq!(loss(&[10, 20, 30], 35), 0);
        assert_eq!(loss(&[10, 20, 40, 50], 50), 10, "one part is missing");
        assert_eq!(loss(&[0, 20, 40, 60], 60), 30, "half the rate for 60");
        assert_eq!(loss(&[10, 20], 100), 70, "production never recovers");
        assert_eq!(loss(&[10, 30, 32, 34], 34), 10, "catching up does not undo a loss");
    }
}
