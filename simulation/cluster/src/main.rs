//! Runs the cluster simulation. `WATERBEAR_LOG=info` shows what each machine does.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::channel;

use clap::Parser;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use waterbear_cluster_simulation::{Report, Sabotage, Sample, endure, supply_trial, trial, whereabouts};

#[derive(Parser)]
enum Command {
    /// Check the invariants under the faults of some seeds
    Seeds {
        first: u64,
        #[arg(default_value_t = 1)]
        count: u64,
        /// Run three devices that share a supply
        #[arg(long)]
        supply: bool,
        /// Break the cluster on purpose
        #[arg(long)]
        sabotage: Option<Sabotage>,
        #[arg(long, default_value_t = std::thread::available_parallelism().map_or(1, usize::from))]
        threads: usize,
    },
    /// Print memory and disk over this many adaptations, with real files in the temporary folder
    Endure { adaptations: u64 },
}

/// Room for the deepest nesting of code that the product's limits allow.
const STACK_BYTES: usize = 64 << 20;
const SAMPLES: u64 = 100;

fn seeds(seeds: std::ops::Range<u64>, trial: &(dyn Fn(u64) -> Report + Sync), threads: usize) -> anyhow::Result<()> {
    let (next, (results, reports)) = (AtomicU64::new(seeds.start), channel());
    let (mut totals, mut failed, mut digest) = (BTreeMap::<String, u64>::new(), 0, 0);
    std::thread::scope(|scope| {
        for results in std::iter::repeat_n(results, threads.max(1)) {
            let share =
                std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|seed| seeds.contains(seed));
            let work = move || share.for_each(|seed| drop(results.send((seed, trial(seed)))));
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work)?;
        }
        for (done, (seed, report)) in (1..).zip(reports) {
            report.counts.into_iter().for_each(|(name, count)| *totals.entry(name).or_default() += count);
            report
                .violation
                .inspect(|violation| println!("seed {seed}: {violation}"))
                .into_iter()
                .for_each(|_| failed += 1);
            digest ^= report.digest;
            if done % 500 == 0 {
                eprintln!("{done} seeds");
            }
        }
        anyhow::Ok(())
    })?;
    totals.iter().for_each(|(name, count)| println!("{count:>12}  {name}"));
    println!("{failed} of {} seeds have failed; the digest is {digest:016x}", seeds.end - seeds.start);
    anyhow::ensure!(failed == 0, "an invariant does not hold");
    Ok(())
}

fn print(Sample { adaptations, resident_bytes, disk_bytes, state_bytes, log_entries }: Sample) {
    let [resident, disk, state] =
        [resident_bytes.unwrap_or(0), disk_bytes, state_bytes].map(|bytes| bytes as f64 / f64::from(1 << 20));
    println!(
        "{adaptations:>7} adaptations: {resident:.1} MiB resident, {disk:.1} on disk, {state:.1} of state, {log_entries} log entries"
    );
}

fn main() -> ExitCode {
    let filter = EnvFilter::try_from_env("WATERBEAR_LOG").unwrap_or_else(|_| EnvFilter::new("off"));
    let timer: fn(&mut Writer) -> std::fmt::Result = |writer| writer.write_str(&whereabouts());
    tracing_subscriber::fmt().with_env_filter(filter).with_timer(timer).with_target(false).with_ansi(false).init();
    let result = match Command::parse() {
        Command::Seeds { first, count, supply, sabotage, threads } => {
            let trial = if supply { supply_trial } else { trial };
            seeds(first..first.saturating_add(count), &|seed| trial(seed, sabotage), threads)
        }
        Command::Endure { adaptations } => endure(adaptations, (adaptations / SAMPLES).max(1), print),
    };
    result.map_or_else(|error| (eprintln!("error: {error:#}"), ExitCode::FAILURE).1, |()| ExitCode::SUCCESS)
}
