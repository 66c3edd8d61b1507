//! Bounds on the work of a solver.

/// Why a solver has given up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Exhausted {
    /// It has used up its effort.
    #[error("it takes too much work")]
    Effort,
    /// The budget's watch has ended it, for this reason.
    #[error("{0}")]
    Stopped(String),
}

/// How much work a solver may do.
#[derive(Clone, Copy)]
pub struct Budget<'a> {
    /// A multiple of the least amount that is worth a try, which takes up to some tenths of a second.
    pub effort: usize,
    /// It is asked now and then, and ends the work by returning an error.
    pub watch: &'a (dyn Fn() -> Result<(), String> + Sync),
}

impl Budget<'_> {
    /// The budgets to try one after the other. Each has eight times the effort of the one before, up to this one's.
    pub fn stages(self) -> impl Iterator<Item = Self> {
        let efforts = std::iter::successors(Some(1), move |effort| {
            (*effort < self.effort).then_some((effort * 8).min(self.effort))
        });
        efforts.map(move |effort| Budget { effort, ..self })
    }

    /// Fails if the watch ends the work.
    pub fn go_on(&self) -> Result<(), Exhausted> {
        (self.watch)().map_err(Exhausted::Stopped)
    }
}
