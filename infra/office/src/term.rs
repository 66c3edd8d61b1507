//! One manager's time in office, and the tasks that it runs for plants and for records.

use std::collections::BTreeMap;
use std::convert::Infallible;

use tokio::task::{AbortHandle, JoinSet};
use tracing::{Instrument, Span};
use waterbear_catalog::{Catalog, Plants};
use waterbear_membership::{Error, Numbered, Repository};

use crate::office::Office;
use crate::pace::{Notifier, Pace, REST};

/// What the loops of one time in office share.
#[derive(Clone)]
pub struct Term {
    plants: Plants,
    /// The repository, whose writes fail once another manager has taken office.
    pub repository: Repository,
    notifier: Notifier,
}

/// Stands by, and runs `work` for each term in which this manager is in office. When `stop` completes, it leaves the
/// office to another.
pub async fn hold_office<F>(plants: Plants, stop: impl Future<Output = ()>, work: impl Fn(Term) -> F)
where
    F: Future<Output = Infallible>,
{
    let mut office = Office::new(plants.home().repository().clone());
    let terms = async {
        loop {
            let repository = office.take().await.relaxed();
            let term = Term { plants: plants.clone(), repository, notifier: Notifier::default() };
            tokio::select! {
                () = office.hold() => {}
                never = term.notifier.watch(&term.repository) => match never {},
                never = work(term.clone()) => match never {},
            }
        }
    };
    tokio::select! { () = terms => {}, () = stop => {} }
    office.resign().await;
}

impl Term {
    /// The catalog of a plant, which writes through this term's repository.
    pub async fn catalog(&self, plant: &str) -> Result<Catalog, Error> {
        Ok(self.plants.catalog(plant).await?.through(self.repository.in_plant(plant)))
    }

    /// A pace that follows these keys. One that ends in a slash stands for all that begin with it.
    pub fn pace(&self, keys: &[&str]) -> Pace {
        self.notifier.pace(keys)
    }

    /// Runs `work` in a task for each plant, for as long as the roster has that plant.
    pub async fn for_each_plant<F>(&self, work: impl Fn(Catalog) -> F + Clone + Send + 'static) -> Infallible
    where
        F: Future<Output = Infallible> + Send + 'static,
    {
        let mut views = self.repository.peers.views();
        let mut tasks = JoinSet::new();
        let mut running = BTreeMap::<String, AbortHandle>::new();
        loop {
            let view = views.borrow_and_update().clone();
            let ended = running.extract_if(.., |name, task| !view.plants.contains_key(name) || task.is_finished());
            ended.for_each(|(_, task)| task.abort());
            for name in view.plants.keys() {
                running.entry(name.clone()).or_insert_with(|| {
                    let is_first = *name == self.repository.peers.directory.home;
                    let span = if is_first { Span::none() } else { tracing::warn_span!("in", plant = %name) };
                    tasks.spawn(self.clone().attend(name.clone(), work.clone()).instrument(span))
                });
            }
            tokio::select! {
                _ = views.changed() => {}
                Some(Err(error)) = tasks.join_next() => if error.is_panic() {
                    // One plant's fault must not end the others' adaptation.
                    tracing::error!("a plant's manager starts again: {error}");
                    tokio::time::sleep(REST).await;
                }
            }
        }
    }

    /// Ends only if the plant is gone.
    async fn attend<F: Future<Output = Infallible>>(self, plant: String, work: impl Fn(Catalog) -> F) {
        if let Ok(catalog) = self.catalog(&plant).await {
            work(catalog).await;
        }
    }

    /// Runs `work` in a task for each unfinished record of type `M`, so that none waits for another. It gets the record's
    /// number, and ends when the record is finished.
    pub async fn for_each_unfinished<M: Numbered, F>(
        &self,
        repository: &Repository,
        work: impl Fn(u64) -> F,
    ) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut pace = self.pace(&[&repository.keys.unfinished(M::SERIES)]);
        let mut tasks = JoinSet::new();
        let mut running = BTreeMap::<u64, AbortHandle>::new();
        loop {
            running.retain(|_, task| !task.is_finished());
            while let Some(ended) = tasks.try_join_next() {
                let _ = ended
                    .inspect_err(|error| tracing::error!("work on one of the {} starts again: {error}", M::SERIES));
            }
            let listed = repository.unfinished_ids::<M>().await;
            for id in listed.iter().flatten() {
                running.entry(*id).or_insert_with(|| tasks.spawn(work(*id).in_current_span()));
            }
            pace.after(listed.map(|_| REST)).await;
        }
    }
}
