//! The command line.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use waterbear_engine::Time;
use waterbear_strategy::BUILT_IN;

use crate::administration::ClusterCommand;
use crate::fleet::FleetCommand;
use crate::hosting::{Enrol, Role};
use crate::offline::{Replay, Resilience, Sim, Suggest};
use crate::verify::Verify;

/// Keeps IEC 61499 plants meeting their goals without stopping them
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 done or holds, 1 errors or a refusal, 2 wrong usage, 3 a limit was reached."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "For commands that act on a running plant")]
pub struct Access {
    /// Its address, and your credentials
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        default_value = ".waterbear/client.toml",
        env = "WATERBEAR_CONFIG"
    )]
    pub config: PathBuf,
    /// Which of the cluster's plants; by default, the one that those credentials name
    #[arg(long = "plant", global = true, value_name = "NAME")]
    pub in_plant: Option<String>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a plant through a fault in real time, and watch it adapt
    Demo(Demo),
    /// Report every problem in a project
    Check {
        /// A folder or a system file
        project: PathBuf,
        #[arg(long)]
        json: bool,
    },
    /// Write a starter manifest for a project
    Init {
        /// A folder or a system file
        project: PathBuf,
    },
    /// Run a project in virtual time and print its trace
    Run(Run),
    /// Judge the goals on a recording: a trace, or a historian's table
    Replay(Replay),
    /// Suggest goals, from recordings, from proofs and from the project's structure
    Suggest(Suggest),
    /// Write a copy of a project with a contract's enforcer wired in
    Enforcer {
        /// A folder or a system file
        project: PathBuf,
        /// Several contracts give a composite enforcer, which an event passes in this order
        #[arg(required = true, value_name = "CONTRACT")]
        contracts: Vec<PathBuf>,
        /// A folder that is new or empty
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Print a contract that enforces the manifest's goals
    Synthesize {
        /// A folder or a system file
        project: PathBuf,
        /// Give up after this long, and print the contracts that have been found by then
        #[arg(long, value_name = "TIME", value_parser = time)]
        max_time: Option<Time>,
        #[arg(long)]
        json: bool,
    },
    /// Show a production line's routes, or how the plant would go on without some devices
    Arrange {
        /// A folder or a system file
        project: PathBuf,
        #[arg(long, value_name = "DEVICE")]
        without: Vec<String>,
        #[arg(long)]
        json: bool,
    },
    /// Work out the changes that give a project new interactions between sensors and actuators
    Evolve {
        /// A folder or a system file
        project: PathBuf,
        /// One interaction to a line: `S1.CNF IN=TRUE; S1.CNF IN=FALSE -> P1.REQ OUT=TRUE`
        #[arg(value_name = "SPEC")]
        specification: PathBuf,
        /// Write the evolved project into a folder that is new or empty
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Show the operations that lead from one version of a project to another
    Plan(Plan),
    /// Model-check a project's goals or other properties, or work out probabilities from its traces
    Verify(Box<Verify>),
    /// Play a plant's fault scenario in virtual time, and compare doing nothing, restarting and adapting
    Sim(Sim),
    /// Work out the resilience loss from a table of time and quality
    Resilience(Resilience),
    /// Run a project with every service and one agent per device, in one process
    Up(Up),
    /// Watch the goals of a plant that other controllers run, and write to nothing
    Observe(Up),
    /// Make the keys and files for a plant whose nodes and agents are separate processes
    Enrol(Enrol),
    /// Run one node of a cluster
    Serve {
        #[command(flatten)]
        member: Member,
        /// The roles that this node takes; by default, all that it is enrolled for
        #[arg(long, value_delimiter = ',')]
        roles: Vec<Role>,
    },
    /// Run one device of a cluster, or with --mgmt alone a device that engineering tools deploy to
    Agent(Agent),
    /// Serve the console for running plants
    Console(Console),
    /// Print a link that signs you in at a console
    Login {
        /// By default, that of the `up` which wrote the client's file
        #[arg(value_name = "URL")]
        console: Option<String>,
    },
    #[command(flatten)]
    Client(ClientCommand),
    #[command(flatten)]
    Cluster(ClusterCommand),
    #[command(flatten)]
    Fleet(FleetCommand),
    /// Make a stopped node's data folder from a backup
    Restore(Restore),
    /// Tell whether the process with this --metrics address is ready, as a container's health check
    Health {
        #[arg(value_name = "ADDR", default_value = "127.0.0.1:9464", value_parser = address)]
        metrics: SocketAddr,
    },
    /// Print the script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Change the running plant into this version of its project
    Apply {
        /// A folder or a system file
        project: PathBuf,
        #[command(flatten)]
        options: Applying,
        /// Keep running, and apply the project again whenever its files change
        #[arg(long, conflicts_with_all = ["dry_run", "from", "json", "dot"])]
        watch: bool,
        /// With --watch: serve probes here, which are ready once the latest files have been applied
        #[arg(long, value_name = "ADDR", requires = "watch", value_parser = address)]
        metrics: Option<SocketAddr>,
    },
    /// Return to the configuration before the latest change, or to an earlier one
    Rollback {
        /// A configuration's hash or its start, as `history` shows it
        #[arg(value_name = "HASH")]
        to: Option<String>,
        #[command(flatten)]
        options: Applying,
    },
    /// Put a contract in force on the running plant
    Enforce {
        contract: PathBuf,
        #[command(flatten)]
        start: Start,
    },
    /// Take a contract out of force; the events that it holds are delivered
    Lift {
        name: String,
        /// Go ahead even though a goal can then be violated
        #[arg(long)]
        unguarded: bool,
        #[command(flatten)]
        start: Start,
    },
    /// Send an event, and return when its chain has ended
    Trigger {
        port: String,
        #[arg(value_name = "NAME=VALUE")]
        values: Vec<String>,
    },
    /// Wait for every device, and send the set-up events of the manifest's scenario
    Play {
        /// Send its faults instead, if they are single triggers
        #[arg(long)]
        faults: bool,
    },
    /// Say that the equipment of a device which does not answer is off and stays off, so that its tokens are free
    ConfirmOff { device: String },
    /// Print the value of a data port
    Read { port: String },
    /// Show the plant's goals, contracts, devices and incidents
    Status {
        #[arg(long)]
        json: bool,
    },
    /// List every plan with its votes, oldest first
    History {
        #[arg(long)]
        json: bool,
    },
    /// Tell what an incident was, what was tried, and how each validator and device voted
    Explain {
        id: u64,
        /// Write the events round the incident to this file, as a trace
        #[arg(long, value_name = "FILE")]
        recording: Option<PathBuf>,
    },
    /// Print the running plant's trace
    Watch,
    /// Let a plan that awaits approval go ahead
    Approve { id: u64 },
    /// Refuse a plan that awaits approval
    Reject { id: u64 },
}

#[derive(Args, Clone)]
pub struct Start {
    /// Go ahead only if the plant is still in this configuration, as `status` shows it
    #[arg(long, value_name = "HASH")]
    pub from: Option<String>,
}

#[derive(Args, Clone)]
pub struct Format {
    /// Print the plan as JSON
    #[arg(long)]
    pub json: bool,
    /// Print the operations and their dependencies for Graphviz
    #[arg(long, conflicts_with = "json")]
    pub dot: bool,
}

#[derive(Args)]
pub struct Plan {
    /// A folder or a system file
    pub old: PathBuf,
    /// A folder or a system file
    pub new: PathBuf,
    /// Structured Text that renames blocks and turns old state into new
    #[arg(long, value_name = "FILE")]
    pub transform: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args, Clone)]
pub struct Applying {
    /// Structured Text that renames blocks and turns old state into new
    #[arg(long, value_name = "FILE")]
    pub transform: Option<PathBuf>,
    /// Go ahead even though the state that the plan lists is dropped
    #[arg(long)]
    pub drop_state: bool,
    /// Go ahead even though a FORTE device could lose events where the plan says
    #[arg(long)]
    pub allow_event_loss: bool,
    /// Show the plan, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub start: Start,
}

pub fn time(text: &str) -> Result<Time, String> {
    Time::parse(text).ok_or_else(|| "expected a time such as 250ms, 10s or 1h30m".to_owned())
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.strip_prefix("localhost:").map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "expected an address such as 127.0.0.1:7400".to_owned())
}

#[derive(Args)]
pub struct Run {
    /// A folder or a system file
    pub project: PathBuf,
    /// Events to send, one to a line: `250ms Counter.CU PV=3`. Or a recording, whose events from outside are sent
    #[arg(long, value_name = "FILE")]
    pub input: Option<PathBuf>,
    /// How long to run; without it, until the input is used up and no event is queued
    #[arg(long = "for", value_name = "TIME", value_parser = time)]
    pub duration: Option<Time>,
    /// A contract to enforce; an event passes several in the order given
    #[arg(long = "contract", value_name = "FILE")]
    pub contracts: Vec<PathBuf>,
    /// Let the manifest's [[model]] blocks stand in for the equipment
    #[arg(long)]
    pub model: bool,
    /// Also print the input events that goals read, as the pins get them
    #[arg(long)]
    pub inputs: bool,
    /// Give up after this many events at one instant
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    pub max_chain: u64,
}

#[derive(Args)]
pub struct Demo {
    /// A built-in plant, or a project whose manifest has a [scenario]. Without one: cylinders, and then line
    pub plant: Option<String>,
    #[arg(long)]
    pub json: bool,
    /// Leave the plant running afterwards, with its console
    #[arg(long)]
    pub keep: bool,
}

#[derive(Args)]
pub struct Up {
    /// A folder or a system file
    pub project: PathBuf,
    /// Where the contracts in force, the history and the keys are kept
    #[arg(long, value_name = "DIR", default_value = ".waterbear")]
    pub data: PathBuf,
    /// Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = address)]
    pub listen: SocketAddr,
    /// Start this project even though that ends the contracts in force, or a version that was applied since
    #[arg(long)]
    pub replace: bool,
    /// The management address of a FORTE device. For `up`, its runtime must be "forte" in the manifest
    #[arg(long, value_name = "DEVICE=HOST:PORT")]
    pub forte: Vec<String>,
    #[command(flatten)]
    pub io: Io,
    #[command(flatten)]
    pub pool: Pool,
    /// Run it with the manifest's plant model in place of the process
    #[arg(long)]
    pub model: bool,
    /// Where the console listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = address)]
    pub console: SocketAddr,
    /// Where browsers reach the console, if that is another address
    #[arg(long, value_name = "URL")]
    pub console_url: Option<String>,
    #[command(flatten)]
    pub metrics: Metrics,
}

#[derive(Args, Default)]
pub struct Io {
    /// Says where the credentials and certificates for MQTT and OPC UA are
    #[arg(long, value_name = "FILE", env = "WATERBEAR_IO")]
    pub io: Option<PathBuf>,
}

#[derive(Args, Clone, Copy)]
pub struct Metrics {
    /// Serve this process's metrics and probes here, with no login
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub metrics: Option<SocketAddr>,
}

#[derive(Args)]
pub struct Console {
    /// A client's file for each cluster to show; by default, that of --config
    #[arg(value_name = "FILE")]
    pub plants: Vec<PathBuf>,
    /// Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = address)]
    pub listen: SocketAddr,
    /// Where browsers reach it, if that is another address
    #[arg(long)]
    pub url: Option<String>,
    /// Print no link, as where the output is logged
    #[arg(long)]
    pub no_link: bool,
    #[command(flatten)]
    pub metrics: Metrics,
}

#[derive(Args, Default)]
pub struct Pool {
    /// An outside generator to ask for strategies too; it is sent the project
    #[arg(long = "generator", value_name = "NAME=HOST:PORT", value_parser = generator)]
    generators: Vec<(String, String)>,
}

impl Pool {
    /// Each generator's address, by its name.
    pub fn listed(&self) -> BTreeMap<String, String> {
        self.generators.iter().cloned().collect()
    }
}

fn generator(text: &str) -> Result<(String, String), String> {
    let (name, address) = text.split_once('=').unwrap_or_default();
    let port =
        address.rsplit_once(':').filter(|(host, _)| !host.is_empty()).and_then(|(_, port)| port.parse::<u16>().ok());
    match port.filter(|port| *port != 0 && !name.is_empty()) {
        Some(_) if name == BUILT_IN => Err(format!("{BUILT_IN} is the name of Waterbear's own")),
        Some(_) if name == waterbear_host::ADMIN || name.starts_with("node-") || name.starts_with("device-") => {
            Err(format!("{name} is a name for another kind of member"))
        }
        Some(_) => Ok((name.to_owned(), address.to_owned())),
        None => Err("expected a name and an address, such as greedy=127.0.0.1:7500".to_owned()),
    }
}

#[derive(Args)]
pub struct Member {
    /// The file that `enrol` or `join` wrote for this node, or a folder with one that is named after this host
    pub enrolment: PathBuf,
    /// By default, a folder beside that file and named like it
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// By default, the address that was enrolled
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub metrics: Metrics,
}

#[derive(Args)]
pub struct Restore {
    /// A file that `backup` wrote
    pub backup: PathBuf,
    /// The node's own file; for `up`, the enrolment.toml in its data folder
    pub enrolment: PathBuf,
    /// By default, a folder beside that file and named like it
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Take the members from this roster.pb if it is later than the backup; by default, from the data folder's own
    #[arg(long, value_name = "FILE")]
    pub roster: Option<PathBuf>,
    /// Go on with this node as the repository's only one
    #[arg(long)]
    pub alone: bool,
}

#[derive(Args)]
pub struct Agent {
    /// The file that `enrol` or `join` wrote for this device, or a folder with one that is named after this host;
    /// without it, the device belongs to no plant
    #[arg(required_unless_present = "mgmt")]
    pub enrolment: Option<PathBuf>,
    /// By default, a folder beside that file and named like it
    #[arg(long, value_name = "DIR", requires = "enrolment")]
    pub data: Option<PathBuf>,
    /// By default, the address that was enrolled
    #[arg(long, value_name = "ADDR", requires = "enrolment")]
    pub listen: Option<SocketAddr>,
    /// Serve this process's metrics and probes here, with no login
    #[arg(long, value_name = "ADDR", requires = "enrolment", value_parser = address)]
    pub metrics: Option<SocketAddr>,
    /// Answer the IEC 61499 management protocol here, such as 127.0.0.1:61499; read-only on a plant's device
    #[arg(long, value_name = "ADDR")]
    pub mgmt: Option<String>,
    /// Control or observe the FORTE device at this management address, in place of running blocks here. With a name, it is
    /// another observed device that the goals of this one read
    #[arg(long, value_name = "[DEVICE=]HOST:PORT", requires = "enrolment", conflicts_with = "mgmt")]
    pub forte: Vec<String>,
    #[command(flatten)]
    pub io: Io,
    /// Run the requests of a boot file first
    #[arg(long, value_name = "FILE", conflicts_with = "enrolment")]
    pub boot: Option<PathBuf>,
    /// A folder of block and data types; may be given several times
    #[arg(long, value_name = "DIR", conflicts_with = "enrolment")]
    pub types: Vec<PathBuf>,
    /// Run the resources' threads with this real-time priority, from 1 to 99
    #[arg(long, conflicts_with = "enrolment")]
    pub priority: Option<u8>,
    /// Pin the resources' threads to the processor of this number
    #[arg(long, conflicts_with = "enrolment")]
    pub cpu: Option<usize>,
}
