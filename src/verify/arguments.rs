//! The options of `verify`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{ArgGroup, Args, ValueEnum};
use waterbear_engine::Time;

use crate::arguments::time;

#[derive(Clone, Copy, ValueEnum)]
pub enum Data {
    /// Every variable
    Exact,
    /// Boolean variables and ECC states
    Booleans,
    /// ECC states alone
    States,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Method {
    /// Search the states one by one
    Explicit,
    /// Prove invariants and goals on a circuit
    Symbolic,
}

#[derive(Args)]
#[command(group = ArgGroup::new("query").requires("traces").conflicts_with_all(["formula", "deadlock", "goals", "export", "counterexample", "twins"]))]
#[command(group = ArgGroup::new("formula").multiple(true))]
pub struct Verify {
    /// A folder or a system file
    pub project: PathBuf,
    /// That no blocks can wait for each other for good, and that every chain ends
    #[arg(long)]
    pub deadlock: bool,
    /// Such as "G (Panel.START -> F Motor.On)"
    #[arg(long, value_name = "FORMULA", group = "formula")]
    pub ltl: Vec<String>,
    /// Such as "AG EF Control.ECC = Idle"
    #[arg(long, value_name = "FORMULA", group = "formula")]
    pub ctl: Vec<String>,
    /// Count only the runs on which this event or condition comes again and again
    #[arg(long, value_name = "CONDITION", requires = "formula")]
    pub fair: Vec<String>,
    /// One of the manifest's goals; with no property at all, every goal is checked
    #[arg(long = "goal", value_name = "NAME")]
    pub goals: Vec<String>,
    /// Check the plant with this contract in force
    #[arg(long = "contract", value_name = "FILE")]
    pub contracts: Vec<PathBuf>,
    /// Write the first failure's run here, for `run --input`
    #[arg(long, value_name = "FILE")]
    pub counterexample: Option<PathBuf>,
    /// Write the twins that monitors are checked with, as block types, into a folder that is new or empty
    #[arg(long, value_name = "DIR")]
    pub twins: Option<PathBuf>,
    /// Write the model and check nothing: .aut, .dot, .prism, .aig with goals or invariants, or .pml with one --ltl or goal
    #[arg(long, value_name = "FILE", conflicts_with_all = ["deadlock", "counterexample", "twins"])]
    pub export: Option<PathBuf>,
    #[arg(long)]
    pub json: bool,

    /// What `run` or `watch` has printed; - reads standard input, and shows the result as it goes
    #[arg(long = "trace", value_name = "FILE", help_heading = "Probabilities")]
    pub traces: Vec<PathBuf>,
    /// The traces do not begin with the cold start
    #[arg(long, requires = "traces", help_heading = "Probabilities")]
    pub mid_run: bool,
    /// That a run starts with a match, such as "(not S1.EO1)* . S1.EO0"
    #[arg(long, value_name = "REGEX", group = "query", help_heading = "Probabilities")]
    pub probability: Option<String>,
    /// The long-run share of these events
    #[arg(long, value_name = "EVENTS", group = "query", help_heading = "Probabilities")]
    pub share: Option<String>,
    /// Among these, such as "S1.EO0 | S1.EO1"; by default among all
    #[arg(long, value_name = "EVENTS", requires = "share", help_heading = "Probabilities")]
    pub among: Option<String>,

    /// Let the manifest's [[model]] blocks stand in for the equipment
    #[arg(long, help_heading = "Model")]
    pub model: bool,
    /// How much data the model has; by default, as much as gives a result
    #[arg(long, help_heading = "Model")]
    pub data: Option<Data>,
    /// For goals and invariants, use only this method; by default, whichever gets there first
    #[arg(long, conflicts_with = "data", help_heading = "Model")]
    pub method: Option<Method>,
    /// Keep proofs in this folder, so that a later run proves only what has changed
    #[arg(long, value_name = "DIR", help_heading = "Model")]
    pub proofs: Option<PathBuf>,
    /// Let any running timer fire next, so that what holds does so for all durations
    #[arg(long, help_heading = "Model")]
    pub untimed: bool,
    #[arg(long, value_name = "N", default_value_t = 10_000_000, help_heading = "Limits")]
    pub max_states: usize,
    #[arg(long, value_name = "MiB", default_value_t = 2048, help_heading = "Limits")]
    pub max_memory: usize,
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Limits")]
    pub max_time: Option<Time>,
    /// By default, one for each processor
    #[arg(long, value_name = "N", help_heading = "Limits")]
    pub threads: Option<NonZeroUsize>,
}
