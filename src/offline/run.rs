//! `run`

use std::collections::HashMap;
use std::io::{BufWriter, ErrorKind, StdoutLock, Write};
use std::sync::Arc;

use waterbear_engine::{Delivery, Fault, Machine, Observer, Script, Sent, Time};
use waterbear_model::{Files, read_text};
use waterbear_plant::{Plant, modelled};

use crate::arguments::Run;
use crate::output::{Outcome, report};

/// How often one fault or violation is printed. After that it is only counted.
const REPEATS: u64 = 10;

struct Printer {
    out: BufWriter<StdoutLock<'static>>,
    notices: HashMap<String, u64>,
    faulted: bool,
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
        Self::stop_on(writeln!(self.out, "{}", event.json()));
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

pub fn run(arguments: &Run) -> anyhow::Result<Outcome> {
    let files = Files::read(&arguments.project)?;
    let (plant, script) =
        Plant::load_with(if arguments.model { modelled(files) } else { files }, |flat| match &arguments.input {
            Some(path) => Script::parse(&read_text(path)?, &path.to_string_lossy(), flat),
            None => Ok(Script::default()),
        })?;
    let (stimuli, cues) =
        (script.stimuli(&plant.program, plant.library())?, script.cues(&plant.program, plant.library())?);
    let mut configuration = plant.configure(&super::read_contracts(&arguments.contracts)?, None)?;
    report(&configuration.warnings);
    script.stray_toggles(&configuration.program).or(())?;

    let mut printer =
        Printer { out: BufWriter::new(std::io::stdout().lock()), notices: HashMap::new(), faulted: false };
    Arc::make_mut(&mut configuration.program).connect(if script.is_stepwise() {
        Delivery::Stepwise
    } else {
        Delivery::Messages
    });
    let mut machine = Machine::new(configuration.program);
    machine.start(None, &mut printer);
    let played = match script.is_stepwise() {
        true => machine.perform(&cues, arguments.duration, arguments.max_chain, &mut printer),
        false => machine.play(&stimuli, arguments.duration, arguments.max_chain, &mut printer),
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
