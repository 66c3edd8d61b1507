//! The interactions that a plant is to have, one to a line: `SENSOR EVENT; … -> ACTUATOR EVENT; …`.

use waterbear_engine::Stimulus;
use waterbear_model::{Code, Diagnostic, Diagnostics, Location, Port, strip_comment};
use waterbear_plant::Plant;
use waterbear_verify::{Command, Step};

/// On the right, for no command at all.
const NOTHING: &str = "nothing";
/// Each has a bit of a word.
const MAX_SENSED: usize = 32;

pub(super) struct Interaction {
    pub(super) sensed: Vec<Stimulus>,
    /// What the last of those must lead to, and no more. A value that is left out may be any.
    pub(super) commands: Vec<Command>,
    pub(super) at: Location,
}

/// The interactions that a plant is to have between its sensors and its actuators.
pub struct Specification {
    pub(super) interactions: Vec<Interaction>,
}

/// Whether a command that was given is one that is wanted.
pub(super) fn fits(given: &Command, wanted: &Command) -> bool {
    given.input == wanted.input && wanted.values.iter().all(|value| given.values.contains(value))
}

/// Those of `given` that nothing in `wanted` stands for, and the other way round.
pub(super) fn difference(given: &[Command], wanted: &[Command]) -> [Vec<Command>; 2] {
    let (mut surplus, mut missing) = (given.to_vec(), wanted.to_vec());
    missing
        .retain(|command| surplus.iter().position(|given| fits(given, command)).map(|at| surplus.remove(at)).is_none());
    [surplus, missing]
}

impl Interaction {
    fn parse(line: &str, at: &Location, plant: &Plant) -> Result<Interaction, Diagnostic> {
        let problem = |message: &str| {
            Diagnostic::new(Code::Interaction, at, message)
                .help("a line reads like `S1.CNF IN=TRUE; S1.CNF IN=FALSE -> P1.REQ OUT=TRUE`")
        };
        let events = |text: &str| {
            let parts =
                text.split(';').map(str::trim).filter(|part| !part.is_empty() && !part.eq_ignore_ascii_case(NOTHING));
            let parse = |part| Stimulus::parse(&plant.program, plant.library(), part, at);
            parts
                .map(parse)
                .collect::<Result<Vec<_>, _>>()
                .map_err(|error| Diagnostic { code: Code::Interaction, ..error })
        };
        let sides = line.split_once("->").filter(|sides| !sides.1.trim().is_empty());
        let (left, right) =
            sides.ok_or_else(|| problem("expected sensor events, `->`, and actuator events or `nothing`"))?;
        let (sensed, commanded) = (events(left)?, events(right)?);
        if !(1..=MAX_SENSED).contains(&sensed.len()) {
            return Err(problem(&format!("an interaction has from 1 to {MAX_SENSED} sensor events")));
        }
        let command = |Stimulus { events, values }: Stimulus| match events[..] {
            [input]
                if input.kind.is_input()
                    && values.iter().all(|assignment| plant.flat().with(input).any(|port| port == assignment.0)) =>
            {
                Ok(Command { input, values })
            }
            _ => Err(problem("an actuator event is one block's input event, with values that it is WITH")),
        };
        Ok(Interaction {
            sensed,
            commands: commanded.into_iter().map(command).collect::<Result<_, _>>()?,
            at: at.clone(),
        })
    }

    /// Its progress has a bit for each of its sensor events that can have been the latest, after all before it.
    /// A sensor's initial values count as its first event.
    pub(super) fn start(&self, plant: &Plant) -> u32 {
        let initial = |(port, value): &(Port, waterbear_st::Value)| {
            let offset = plant.program.variable_address(*port) - plant.program.base(port.block);
            plant.program.initial_image(port.block)[offset as usize..].starts_with(&value.words)
        };
        u32::from(
            self.sensed.len() > 1 && !self.sensed[0].values.is_empty() && self.sensed[0].values.iter().all(initial),
        )
    }

    /// Gives its progress after a step, and whether that completes it. Other sensors' events may come in between.
    pub(super) fn advance(&self, progress: u32, step: &Step) -> (u32, bool) {
        let Step::Environment(_, step) = step else { return (progress, false) };
        if self.sensed.iter().all(|stimulus| stimulus.events != step.events) {
            return (progress, false);
        }
        let is = |stimulus: &Stimulus| {
            stimulus.events == step.events && stimulus.values.iter().all(|value| step.values.contains(value))
        };
        let progress = (progress << 1 | 1)
            & self.sensed.iter().rev().fold(0, |bits, stimulus| bits << 1 | u32::from(is(stimulus)));
        (progress, progress >> (self.sensed.len() - 1) == 1)
    }
}

impl Specification {
    /// Reads interactions, one to a line: `SENSOR EVENT; … -> ACTUATOR EVENT; …`. An indented line continues one that
    /// has no `->` yet, or that ends in it or in `;`.
    pub fn parse(text: &str, file: &str, plant: &Plant) -> Result<Specification, Diagnostics> {
        let (mut lines, mut diagnostics) = (Vec::<(u32, String)>::new(), Diagnostics::default());
        for (number, line) in (1..).zip(text.lines()).filter(|numbered| !strip_comment(numbered.1).is_empty()) {
            let unfinished = |last: &String| !last.contains("->") || last.ends_with([';', '>']);
            match lines.last_mut().filter(|last| line.starts_with([' ', '\t']) && unfinished(&last.1)) {
                Some((_, last)) => *last = format!("{last} {}", strip_comment(line)),
                None => lines.push((number, strip_comment(line).to_owned())),
            }
        }
        if lines.is_empty() {
            diagnostics.push(Diagnostic::new(
                Code::Interaction,
                &Location::new(file, 0),
                format!("{file} has no interaction"),
            ));
        }
        let parsed = lines.iter().map(|(number, line)| Interaction::parse(line, &Location::new(file, *number), plant));
        let interactions = parsed.filter_map(|interaction| diagnostics.take(interaction)).collect();
        diagnostics.or(Specification { interactions })
    }
}
