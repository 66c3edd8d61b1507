//! `run`

use std::collections::{BTreeSet, HashMap};
use std::io::{BufWriter, ErrorKind, StdoutLock, Write};
use std::sync::Arc;

use serde_json::{Map, Value, json};
use waterbear_engine::{Delivery, Fault, Machine, Observer, Program, Script, Sent, Time, Unfinished};
use waterbear_model::{Files, Port};
use waterbear_plant::{Plant, modelled};
use waterbear_recording::{Entry, Head, Kind, Preamble, Recording, Rerun, goal_inputs};

use super::recordings::{open, warn};
use crate::arguments::Run;
use crate::output::{Outcome, counted, report};

/// How often one fault or violation is printed. After that it is only counted.
const REPEATS: u64 = 10;

struct Printer {
    out: BufWriter<StdoutLock<'static>>,
    notices: HashMap<String, u64>,
    faulted: bool,
    /// What the first line says about the trace.
    preamble: Map<String, Value>,
    /// The input events that get lines.
    inputs: BTreeSet<Port>,
}

impl Printer {
    /// A run may be endless, so it must end when its trace can no longer be written.
    fn stop_on(result: std::io::Result<()>) {
        match result {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => std::process::exit(Outcome::Done as i32),
            Err(error) => {
                tell!("error: cannot write the trace: {error}");
                std::process::exit(Outcome::Failed as i32)
            }
        }
    }

    fn print(&mut self, mut line: Value) {
        if let Some(fields) = line.as_object_mut().filter(|_| !self.preamble.is_empty()) {
            fields.append(&mut self.preamble);
        }
        Self::stop_on(writeln!(self.out, "{line}"));
    }

    fn notice(&mut self, kind: &str, time: Time, message: String) {
        let count = self.notices.entry(format!("{kind}: {message}")).or_default();
        *count += 1;
        if *count <= REPEATS {
            Self::stop_on(self.out.flush());
            tell!("{kind} at {time}: {message}");
        }
    }
}

impl Observer for Printer {
    fn sent(&mut self, event: &Sent) {
        self.print(event.json());
    }

    fn sampled(&mut self, event: &Sent) {
        if self.inputs.contains(&event.port) {
            self.print(
                json!({ "t_us": event.time.microseconds(), "input": event.name(), "data": event.json()["data"] }),
            );
        }
    }

    fn fault(&mut self, fault: Fault) {
        self.faulted = true;
        self.notice("fault", fault.time, fault.to_string());
    }

    fn goal(&mut self, time: Time, name: &str, violated: bool) {
        if violated {
            self.notice("warning", time, format!("goal {name} is violated"));
        }
    }

    fn unwritten(&mut self, event: &Sent) {
        let message =
            format!("{} has come without QI or INIT, so the equipment has another value than the pin", event.name());
        self.notice("warning", event.time, message);
    }

    fn assumption(&mut self, time: Time, name: &str, broken: bool) {
        if broken {
            self.notice("warning", time, format!("assumption {name} is broken"));
        }
    }
}

/// Runs the blocks on what has come from outside in a recording.
fn rerun(
    head: Head,
    (plant, program): (&Plant, Program),
    arguments: &Run,
    printer: &mut Printer,
) -> anyhow::Result<Result<(), Unfinished>> {
    let recording = Recording::open(head, plant, None)?;
    let (mut rerun, mut played) = (Rerun::new(plant, program, &recording.preamble, arguments.max_chain), Ok(()));
    let mut take = |entry: &Entry| {
        if played.is_ok() && arguments.duration.is_none_or(|end| entry.time <= end) {
            played = rerun.take(entry, printer);
        }
    };
    recording.play(&mut take, &mut warn)?;
    arguments.duration.into_iter().for_each(|end| take(&Entry::new(end, Kind::Wait)));
    crate::progress::clear();
    let some = |names: Vec<String>| match &names[..] {
        [first, second, rest @ ..] if !rest.is_empty() => {
            format!("{first}, {second} and {}", counted(rest.len(), "other"))
        }
        _ => names.join(" and "),
    };
    if rerun.lacks_state {
        tell!("warning: the recording began in a running plant and lacks its state, so the blocks have started cold");
    }
    if !rerun.lost_state.is_empty() {
        tell!("warning: this version has no place for the recorded state of {}", some(rerun.lost_state));
    }
    if !rerun.uncaused.is_empty() {
        let events = some(rerun.uncaused.iter().map(|event| plant.name_of(*event)).collect());
        tell!("warning: the trace does not show what has led to {events}; these were sent as they are recorded");
    }
    Ok(played)
}

pub fn run(arguments: &Run) -> anyhow::Result<Outcome> {
    let (files, mut head) = (Files::read(&arguments.project)?, arguments.input.as_deref().map(open).transpose()?);
    let text = head.take_if(|head| !head.is_recording()).map(Head::into_text).transpose()?;
    let name = arguments.input.as_deref().unwrap_or(&arguments.project).to_string_lossy();
    let (plant, script) = Plant::load_with(if arguments.model { modelled(files) } else { files }, |flat| {
        Script::parse(&text.unwrap_or_default(), &name, flat)
    })?;
    let (stimuli, cues) =
        (script.stimuli(&plant.program, plant.library())?, script.cues(&plant.program, plant.library())?);
    let configuration = plant.configure(&super::read_contracts(&arguments.contracts)?, None)?;
    report(&configuration.warnings);
    script.stray_toggles(&configuration.program).or(())?;

    let mut program = Arc::unwrap_or_clone(configuration.program);
    let inputs = if arguments.inputs { goal_inputs(&plant) } else { BTreeSet::new() };
    let mut preamble = Preamble { inputs: inputs.iter().copied().collect(), ..Preamble::of_trace(&program) };
    preamble.enforced.retain(|event| !inputs.contains(event));
    let (out, preamble) = (BufWriter::new(std::io::stdout().lock()), preamble.fields(&program));
    let mut printer = Printer { out, notices: HashMap::new(), faulted: false, preamble, inputs };
    program.connect(if script.is_stepwise() { Delivery::Stepwise } else { Delivery::Messages });
    let played = if let Some(head) = head {
        rerun(head, (&plant, program), arguments, &mut printer)?
    } else {
        let mut machine = Machine::new(Arc::new(program));
        machine.start(None, &mut printer);
        match script.is_stepwise() {
            true => machine.perform(&cues, arguments.duration, arguments.max_chain, &mut printer),
            false => machine.play(&stimuli, arguments.duration, arguments.max_chain, &mut printer),
        }
    };
    Printer::stop_on(printer.out.flush());
    let mut repeated: Vec<_> = printer.notices.into_iter().filter(|(_, count)| *count > REPEATS).collect();
    repeated.sort();
    repeated.iter().for_each(|(notice, count)| tell!("{notice} ({count} times in all)"));
    if let Err(unfinished) = played {
        tell!(
            "error: {unfinished} after {} events; look for a loop of events, or raise --max-chain",
            arguments.max_chain
        );
        return Ok(Outcome::Unknown);
    }
    Ok(if printer.faulted { Outcome::Failed } else { Outcome::Done })
}
