//! One seed's run: a cluster of some shape, clients, some seconds of faults, and then the invariants.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;
use std::time::Duration;

use anyhow::{Context, bail};
use fastrand::Rng;
use waterbear_knowledge::Tuning;
use waterbear_membership::{Keys, Repository};
use waterbear_proto::{PlanRecord, PlanState, Project};

use crate::faults::Fault;
use crate::invariants;
use crate::machine::Searches;
use crate::plant::{DEVICES, Variant};
use crate::sabotage::Sabotage;
use crate::workload::{Notebook, Operator};
use crate::world::{Layout, World};

const FAULT_TIME: Duration = Duration::from_secs(12);
const CHECK_TIME: Duration = Duration::from_secs(3600);

/// What one seed's run has found.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The invariant that has failed.
    pub violation: Option<String>,
    /// Of every call and its time.
    pub digest: u64,
    /// How often each thing has happened, which shows what the run has covered.
    pub counts: BTreeMap<String, u64>,
}

impl Report {
    pub(crate) fn count(&mut self, name: &str, count: usize) {
        *self.counts.entry(name.to_owned()).or_default() += count as u64;
    }

    pub(crate) fn sum_up(&mut self, world: &World) {
        self.digest = world.net.digest();
        self.count("calls", world.net.wires().calls as usize);
        self.count("simulated seconds", world.now.as_secs() as usize);
    }
}

thread_local! {
    /// Tokio and the repository both catch panics, which are violations all the same.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

fn note_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let before = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| match waterbear_platform::is_simulated() {
            true => PANIC.with_borrow_mut(|first| _ = first.get_or_insert(format!("a panic: {panic}"))),
            false => before(panic),
        }));
    });
}

fn layout(rng: &mut Rng) -> Layout {
    let nodes = [1, 3, 3, 3, 3, 5][rng.usize(..6)];
    let tuning = Tuning { snapshot_entries: rng.u64(5..100), kept_entries: rng.u64(..20), ..Tuning::default() };
    let step = Duration::from_millis(rng.u64(2..=8));
    Layout {
        devices: &DEVICES,
        nodes,
        spare: nodes < 5 && rng.u8(..3) == 0,
        split: rng.u8(..4) == 0,
        step,
        tuning,
        folder: None,
    }
}

/// Each seed has its own mix of faults, so that rare ones are not always hidden by others.
fn storm(world: &mut World, sabotage: Option<Sabotage>, report: &mut Report) -> anyhow::Result<()> {
    let mut faults: Vec<Fault> = Fault::ALL.into_iter().filter(|_| world.rng.bool()).collect();
    faults.extend([Fault::Repair].repeat(1 + faults.len() / 4));
    let (interval, mut next) = (world.rng.u64(300..2500), Duration::ZERO);
    while world.now < FAULT_TIME {
        if world.now >= next {
            let fault = faults[world.rng.usize(..faults.len())];
            world.inflict(fault);
            report.count(&format!("faults: {fault:?}"), 1);
            next = world.now + Duration::from_millis(world.rng.u64(..interval));
        }
        sabotage.into_iter().try_for_each(|sabotage| world.sabotage(sabotage))?;
        world.step()?;
    }
    world.repair();
    Ok(())
}

fn count_plans(report: &mut Report, plans: &[PlanRecord]) {
    for (record, plan) in plans.iter().filter_map(|record| Some((record, record.plan.as_ref()?))) {
        let enacted = usize::from(record.state() == PlanState::Enacted);
        report.count(&format!("plans: {:?}", record.state()), 1);
        report.count("enacted: prepared", enacted * usize::from(plan.prepared));
        report.count("enacted: for an incident", enacted * usize::from(plan.incident != 0));
        report.count("enacted: migrations", enacted * usize::from(plan.migration.is_some()));
        report.count("enacted: without a device", enacted * usize::from(plan.summary.starts_with("go on without")));
    }
}

fn run(
    world: &mut World,
    (variant, versions): (Variant, [Project; 2]),
    sabotage: Option<Sabotage>,
    report: &mut Report,
) -> anyhow::Result<()> {
    let (notebook, first, mut clients) = (Notebook::default(), world.servers().end, Vec::new());
    let reach =
        |world: &World, at| anyhow::Ok((Operator::new(&world.peers(at, at)?), Repository::new(&world.peers(at, 0)?)));
    for at in first..world.seats.len() {
        let ((operator, repository), [writing, operating]) = (reach(world, at)?, [(); 2].map(|()| world.rng.fork()));
        clients.push(world.spawn(at, notebook.clone().write(repository, writing))?);
        clients.push(world.spawn(at, notebook.clone().operate(operator, operating, versions.clone()))?);
    }
    let ((operator, repository), rng) = (reach(world, first)?, world.rng.fork());
    world.spawn(first, notebook.clone().watch(repository.clone()))?;
    if world.layout.spare {
        clients
            .push(world.spawn(first, notebook.clone().reshape(repository.peers.clone(), rng, world.layout.nodes + 1))?);
    }
    storm(world, sabotage, report)?;
    notebook.notes().over = true;
    for client in clients {
        world.finish(client, CHECK_TIME)?.context("a client never gets an answer")?;
    }
    if let Some(violation) = notebook.notes().violation.take() {
        bail!(violation);
    }
    let (reader, notes) = (repository.clone(), notebook.clone());
    let racer = operator.clone();
    let checks = world.spawn(first, async move {
        invariants::adaptation_resumes(&operator, &versions).await?;
        invariants::devices_run_what_is_committed(&operator, &reader).await?;
        let plans: Vec<PlanRecord> = reader.list(&reader.keys.series(Keys::PLANS)).await?;
        invariants::nothing_is_lost(&reader, &notes, &plans).await?;
        anyhow::Ok((plans, invariants::nodes_agree(&reader).await?))
    })?;
    let (plans, compacted) = world.finish(checks, CHECK_TIME)?.context("adaptation does not resume")??;
    let ran: Vec<_> = world.seats.iter().flat_map(|seat| seat.machine.hardware.ran.take()).collect();
    count_plans(report, &plans);
    invariants::plans_are_in_order(&repository, &plans, &ran)?;
    if variant.prepare {
        let operator = racer.clone();
        let preparation = world.spawn(first, async move { invariants::a_fix_is_prepared(&operator).await })?;
        world.finish(preparation, CHECK_TIME)?.context("no fix is prepared")??;
        world.set_searches(Searches::Endless);
        let race = world.spawn(first, async move { invariants::a_prepared_fix_waits_for_no_search(&racer).await })?;
        world.finish(race, CHECK_TIME)?.context("a prepared fix never comes")??;
        report.count("prepared fixes beside endless searches", 1);
    }
    let notes = notebook.notes();
    report.count("acknowledged writes", notes.writes.len() + notes.counts.len());
    report.count("changes of the nodes", notes.reshapes);
    report.count("nodes with a compacted log", compacted);
    Ok(())
}

/// Runs the cluster under the faults of a seed. The same seed gives the same report.
pub fn trial(seed: u64, sabotage: Option<Sabotage>) -> Report {
    let mut rng = Rng::with_seed(seed);
    let (layout, variant) = (layout(&mut rng), Variant { prepare: rng.bool(), movable: rng.u8(..3) == 0 });
    tracing::info!("seed {seed}: {layout:?}, {variant:?}");
    reported(|report| {
        let versions = [variant.project(0)?, variant.project(1)?];
        let mut world = World::new(rng, layout, versions[0].clone())?;
        let result = run(&mut world, (variant, versions), sabotage, report);
        report.sum_up(&world);
        report.count("unsynced writes lost", world.lost_writes);
        result
    })
}

/// The report of a run, whose violation is its error or any panic.
pub(crate) fn reported(run: impl FnOnce(&mut Report) -> anyhow::Result<()>) -> Report {
    note_panics();
    let mut report = Report::default();
    let result = catch_unwind(AssertUnwindSafe(|| run(&mut report)));
    let failure = result.map_or(Some("a panic".to_owned()), |result| result.err().map(|error| format!("{error:#}")));
    Report { violation: PANIC.take().or(failure), ..report }
}
