//! The `waterbear` command: parse arguments, call a crate, print.

#![allow(rustdoc::broken_intra_doc_links, reason = "the help texts name tables of the manifest")]

#[macro_use]
mod output;
mod administration;
mod arguments;
mod client;
mod demo;
mod fleet;
mod hosting;
mod logging;
mod offline;
mod plan_views;
mod progress;
mod verify;

use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser};
use tokio::runtime::Builder;
use waterbear_telemetry::Export;

use crate::arguments::{Agent, Arguments, Command, Member, Metrics};
use crate::output::Outcome;

/// Room for the deepest nesting of code and networks that the stated limits allow.
const STACK_BYTES: usize = 64 << 20;
const MAX_FILES: u64 = 1 << 16;

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(help) if !help.use_stderr() => {
            let printed =
                help.print().or_else(|error| if error.kind() == ErrorKind::BrokenPipe { Ok(()) } else { Err(error) });
            return output::exit_code(printed.map(|()| output::Outcome::Done).context("cannot write the output"));
        }
        Err(error) => error.exit(),
    };
    let hosts = matches!(
        arguments.command,
        Command::Demo(_)
            | Command::Up(_)
            | Command::Observe(_)
            | Command::Serve { .. }
            | Command::Console(_)
            | Command::Agent(Agent { enrolment: Some(_), .. })
    );
    // A mistake in the telemetry's settings is no reason to keep a plant from starting.
    let export = hosts
        .then(Export::from_environment)
        .transpose()
        .inspect_err(|error| tell!("warning: nothing is sent over OTLP: {error:#}"));
    let export = export.ok().flatten().unwrap_or_default();
    export.warnings().iter().for_each(|warning| tell!("warning: {warning}"));
    let is_quiet = matches!(arguments.command, Command::Demo(_) | Command::Sim(_));
    let log = logging::start(is_quiet, hosts || matches!(arguments.command, Command::Agent(_)), &export);
    let work = move || {
        let outcome = dispatch(arguments);
        log.finish();
        output::exit_code(outcome)
    };
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work);
    let code = worker.ok().and_then(|worker| worker.join().ok()).unwrap_or(ExitCode::FAILURE);
    export.finish();
    code
}

fn dispatch(Arguments { command, access }: Arguments) -> anyhow::Result<Outcome> {
    match command {
        Command::Check { project, json } => offline::check(&project, json),
        Command::Init { project } => offline::init(&project),
        Command::Run(arguments) => offline::run(&arguments),
        Command::Replay(arguments) => offline::replay(&arguments),
        Command::Suggest(arguments) => {
            offline::suggest(&arguments, |plant| block_on(client::experiences(&access, plant)))
        }
        Command::Enforcer { project, contracts, out } => offline::enforcer(&project, &contracts, &out),
        Command::Synthesize { project, max_time, json } => offline::synthesize(&project, max_time, json),
        Command::Arrange { project, without, json } => offline::arrange(&project, &without, json),
        Command::Evolve { project, specification, out } => offline::evolve(&project, &specification, out.as_deref()),
        Command::Plan(arguments) => offline::plan(&arguments),
        Command::Verify(arguments) => verify::verify(&arguments),
        Command::Sim(arguments) => offline::sim(&arguments),
        Command::Resilience(arguments) => offline::resilience(&arguments),
        Command::Console(arguments) => block_on(hosting::console(arguments, access.config)),
        Command::Login { console } => hosting::login(&access.config, console),
        Command::Demo(arguments) => block_on(demo::demo(arguments)),
        Command::Up(arguments) => block_on(hosting::up(arguments)),
        Command::Observe(arguments) => block_on(hosting::observe(arguments)),
        Command::Enrol(arguments) => hosting::enrol(&arguments),
        Command::Serve { member, roles } => block_on(hosting::serve(
            member,
            roles.into_iter().map(Into::into).collect(),
            None,
            Vec::new(),
            Default::default(),
        )),
        Command::Restore(arguments) => hosting::restore(&arguments),
        Command::Health { metrics } => hosting::health(metrics),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "waterbear", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end());
            Ok(Outcome::Done)
        }
        Command::Fleet(command) => block_on(fleet::execute(&access, command)),
        Command::Cluster(command) => block_on(administration::execute(&access, command)),
        Command::Agent(Agent { enrolment: Some(enrolment), data, listen, metrics, mgmt, forte, io, .. }) => {
            let member = Member { enrolment, data, listen, metrics: Metrics { metrics } };
            // The engine has a thread of its own, and a second one for calls would only be woken for nothing.
            let work = hosting::serve(member, vec![waterbear_proto::MemberRole::Device], mgmt, forte, io);
            run_on(Builder::new_multi_thread().worker_threads(1), work)
        }
        Command::Agent(arguments) => hosting::standalone(&arguments),
        Command::Client(command) => block_on(client::execute(&access, command)),
    }
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    run_on(&mut Builder::new_multi_thread(), work)
}

fn run_on<T>(builder: &mut Builder, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    // A node has two connections to each device, and many systems begin with a limit of 1,024 files.
    let _ = rlimit::increase_nofile_limit(MAX_FILES);
    let runtime = builder.enable_all().thread_stack_size(STACK_BYTES).build()?;
    let outcome = runtime.block_on(work);
    // Work that blocks for longer is left behind. The other threads are joined, because glibc can
    // crash when a thread with a large stack is detached just as it ends.
    runtime.shutdown_timeout(std::time::Duration::from_millis(300));
    outcome
}
