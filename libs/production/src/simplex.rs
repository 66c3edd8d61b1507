//! Mixes routes so that the busiest station or link has the least load, by the revised simplex method.
//!
//! There is a row for each station and link, `loads - busiest + slack = 0`, and one for each product, whose routes add
//! up to its part. Routes are far too many to list, so the caller finds them one at a time from the rows' prices.

/// A smaller gain, or a smaller pivot, is a rounding error.
const GAIN: f64 = 1e-10;
const PIVOT: f64 = 1e-7;
/// Each row gets up to this much extra room. That breaks the ties on which the method could go round in circles.
const NUDGE: f64 = 1e-9;

pub(crate) struct Column {
    pub(crate) cost: f64,
    /// Rows, each with a coefficient. A row may come several times.
    pub(crate) entries: Vec<(usize, f64)>,
}

enum Basic<R> {
    Slack,
    Busiest,
    Route(R),
}

/// A column of the basis's inverse. Most rows have room to spare, and for those it has a single 1.
enum Inverse {
    Unit(usize),
    Dense(Vec<f64>),
}

pub(crate) struct Simplex<R> {
    resources: usize,
    basis: Vec<Basic<R>>,
    values: Vec<f64>,
    inverse: Vec<Inverse>,
    /// By how much the cost falls for each unit of room in a row.
    prices: Vec<f64>,
    /// The multiplications so far.
    pub(crate) work: usize,
}

impl<R> Simplex<R> {
    /// Starts from one route for each product, with that product's part. Product `p` has the row `resources + p`.
    pub(crate) fn new(resources: usize, routes: Vec<(R, Column, f64)>) -> Simplex<R> {
        let (rows, nudge) = (resources + routes.len(), |row: usize| NUDGE * (1 + row * 37 % 101) as f64 / 101.0);
        let mut simplex = Simplex {
            resources,
            basis: (0..rows).map(|_| Basic::Slack).collect(),
            values: (0..resources).map(nudge).chain(routes.iter().map(|(_, _, part)| *part)).collect(),
            inverse: (0..rows).map(Inverse::Unit).collect(),
            prices: vec![0.0; rows],
            work: 0,
        };
        for (row, (route, column, _)) in (resources..).zip(routes) {
            simplex.pivot(Basic::Route(route), &column, |_, _| Some(row));
        }
        let busiest = Column { cost: 1.0, entries: (0..resources).map(|row| (row, -1.0)).collect() };
        simplex.pivot(Basic::Busiest, &busiest, |values, _| {
            (0..resources).min_by(|a, b| values[*a].total_cmp(&values[*b]))
        });
        simplex
    }

    fn reduced_cost(&self, column: &Column) -> f64 {
        column.entries.iter().fold(column.cost, |sum, (row, coefficient)| sum + self.prices[*row] * coefficient)
    }

    /// Takes a column into the basis, at the position that `choose` gives for the values and the rates at which they fall.
    fn pivot(
        &mut self,
        new: Basic<R>,
        column: &Column,
        choose: impl Fn(&[f64], &[f64]) -> Option<usize>,
    ) -> Option<usize> {
        let mut rates = vec![0.0; self.values.len()];
        for (row, coefficient) in &column.entries {
            match &self.inverse[*row] {
                Inverse::Unit(at) => rates[*at] += coefficient,
                Inverse::Dense(dense) => {
                    rates.iter_mut().zip(dense).for_each(|(rate, cell)| *rate += coefficient * cell)
                }
            }
        }
        let (position, gain) = (choose(&self.values, &rates)?, self.reduced_cost(column));
        let eliminate = |vector: &mut [f64]| {
            let factor = vector[position] / rates[position];
            vector.iter_mut().zip(&rates).for_each(|(cell, rate)| *cell -= factor * rate);
            vector[position] = factor;
            factor
        };
        eliminate(&mut self.values);
        for (inverse, price) in self.inverse.iter_mut().zip(&mut self.prices) {
            if matches!(inverse, Inverse::Unit(at) if *at == position) {
                *inverse = Inverse::Dense((0..rates.len()).map(|at| f64::from(at == position)).collect());
            }
            if let Inverse::Dense(dense) = inverse
                && dense[position] != 0.0
            {
                *price -= gain * eliminate(dense);
                self.work += rates.len();
            }
        }
        self.basis[position] = new;
        Some(position)
    }

    /// The position whose value reaches 0 first. Of those that are nearly equal, the one with the safest pivot.
    fn first_to_leave(values: &[f64], rates: &[f64]) -> Option<usize> {
        let falling = || (0..rates.len()).filter(|at| rates[*at] > PIVOT);
        let longest = falling().map(|at| (values[at].max(0.0) + NUDGE / 1e3) / rates[at]).fold(f64::INFINITY, f64::min);
        falling().filter(|at| values[*at] / rates[*at] <= longest).max_by(|a, b| rates[*a].total_cmp(&rates[*b]))
    }

    /// Returns whether the route has improved the mix.
    pub(crate) fn offer(&mut self, route: R, column: &Column) -> bool {
        self.reduced_cost(column) < -GAIN && self.pivot(Basic::Route(route), column, Self::first_to_leave).is_some()
    }

    /// Gives room to the row with the most negative price. Returns whether there was one.
    pub(crate) fn loosen(&mut self) -> bool {
        let cheapest = (0..self.resources).min_by(|a, b| self.prices[*a].total_cmp(&self.prices[*b]));
        let Some(row) = cheapest.filter(|row| self.prices[*row] < -GAIN) else { return false };
        let position = self.pivot(Basic::Slack, &Column { cost: 0.0, entries: vec![(row, 1.0)] }, Self::first_to_leave);
        position.map(|at| (self.inverse[row], self.prices[row]) = (Inverse::Unit(at), 0.0)).is_some()
    }

    /// Those of the stations and links.
    pub(crate) fn prices(&self) -> &[f64] {
        &self.prices[..self.resources]
    }

    /// Each with its part.
    pub(crate) fn routes(self) -> impl Iterator<Item = (R, f64)> {
        let route = |(basic, value)| if let Basic::Route(route) = basic { Some((route, value)) } else { None };
        self.basis.into_iter().zip(self.values).filter_map(route)
    }
}
