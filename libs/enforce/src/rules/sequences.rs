//! Binds the `step` lines of a contract, as holds and assignments.

use waterbear_engine::DUE;
use waterbear_model::{Port, VariableDeclaration};

use super::binding::{Bound, RuleBinder};
use super::coordination::{Flag, Sequence, Step};
use super::sharing::pins;
use super::syntax::Guarded;
use super::{Assignment, Effect, Restraint, Rule};
use crate::naming::identifier;
use crate::timing::{Expression, Occasion, declaration};

/// The variable that says that a sequence's devices may disagree on its turn, since a step has come out of it.
pub(super) fn slipped(sequence: &Sequence) -> String {
    format!("Slipped_{}", identifier(&sequence.name))
}

/// The variables in which a device says what it knows of the sequence at a position.
fn knowledge(position: usize) -> [VariableDeclaration; 2] {
    [declaration(Flag::Count(position).to_string(), "LINT"), declaration(Flag::Astray(position).to_string(), "BOOL")]
}

/// The statements by which a block for the whole plant takes a sequence's turn from what its devices know.
pub(super) fn gathering((position, sequence): (usize, &Sequence)) -> String {
    let (count, astray, steps) = (Flag::Count(position), Flag::Astray(position), sequence.steps.len());
    let (due, slipped) = (format!("{DUE}{}", identifier(&sequence.name)), slipped(sequence));
    format!(
        "{due} := LINT_TO_INT(MAX({count} - 1, 0) MOD {steps}); {slipped} := {astray} OR {count} = 0;
{count} := 0; {astray} := FALSE;\n"
    )
}

impl RuleBinder<'_, '_> {
    pub(super) fn step(&mut self, name: &str, event: &Guarded, is_held: bool) -> Bound<()> {
        let (program, (port, restraint)) = (self.binder.program, self.restraint(event, [None; 3])?);
        let (flat, guard) = (program.flat(), restraint.guard);
        let data = self.binder.automaton.data_of(port).to_vec();
        if let Some(measured) = data.iter().find(|port| is_held && program.boundary().measurements.contains(port)) {
            let message =
                format!("{} brings the measurement {}, which cannot wait", event.0, flat.short_name(*measured));
            return Err(self.problem(message).help("write `awaits` in the place of `holds`"));
        }
        let is_named = |sequence: &Sequence| identifier(&sequence.name).eq_ignore_ascii_case(&identifier(name));
        let position = self.sequences.iter().position(is_named).unwrap_or(self.sequences.len());
        if position == self.sequences.len() {
            self.sequences.push(Sequence { name: name.to_owned(), steps: Vec::new() });
        }
        if self.sequences[position].steps.iter().any(|step| (step.event, &step.guard) == (port, &guard)) {
            return Err(self.problem(format!("{} is a step of {name} already", event.0)));
        }
        let guarded = event.1.as_ref().map(|guard| format!("[{guard}]")).unwrap_or_default();
        let own_pin = program.boundary().output_pins.contains_key(&port.block).then_some(port.block);
        let pins = pins(program, data.into_iter()).into_iter().chain(own_pin).filter(|_| is_held);
        self.sequences[position].steps.push(Step {
            name: flat.short_name(port) + &guarded,
            device: flat.device_of(port.block).to_owned(),
            is_held,
            pins: pins.collect(),
            flag: 0,
            goals: self.goals.clone(),
            event: port,
            text: event.clone(),
            guard,
        });
        Ok(())
    }

    fn hold_step(&mut self, step: &Step, (event, guard): (Port, Option<Expression>), restraint: Restraint) {
        let effect = Effect::Restrain(Restraint { guard, is_step: true, ..restraint });
        self.ruleset.rules.extend(step.is_held.then(|| Rule { goals: step.goals.clone(), event, effect }));
    }

    /// Gives a variable a value whenever a step has come.
    fn set_at_step(&mut self, (event, guard): &(Port, Option<Expression>), variable: String, value: String) {
        let occasion = Occasion::Event(*event, guard.as_ref().map(Expression::as_present));
        self.ruleset.assignments.push(Assignment { variable, value: Expression::text(value), occasion });
    }

    /// Adds the rules of all sequences, for a block that sees every device.
    ///
    /// With `is_spanning`, word of a turn can be on its way. After a step that has come out of turn, the word that a turn is
    /// over can be on its way too.
    pub(super) fn add_sequences(&mut self, is_spanning: bool) -> Bound<()> {
        let steps = self.sequences.iter_mut().flat_map(|sequence| &mut sequence.steps);
        steps.zip(self.sharing.claims.len()..).for_each(|(step, flag)| step.flag = flag);
        for (number, sequence) in self.sequences.clone().into_iter().enumerate() {
            let (due, slipped) = (format!("{DUE}{}", identifier(&sequence.name)), slipped(&sequence));
            let is_local = sequence.steps.iter().all(|step| step.device == sequence.steps[0].device);
            if sequence.steps.len() < 2 || sequence.steps.iter().all(|step| !step.is_held) {
                return Err(self.problem(format!("{} needs two steps or more, and must hold one", sequence.name)));
            } else if is_spanning && is_local {
                let problem = self.problem(format!("{} lies on one device, and its contract does not", sequence.name));
                return Err(problem.help("put its steps into a contract of their own"));
            }
            self.ruleset.variables.push(VariableDeclaration { retained: !is_spanning, ..declaration(&due, "INT") });
            if is_spanning {
                self.ruleset.variables.extend(knowledge(number).into_iter().chain([declaration(&slipped, "BOOL")]));
            }
            for (position, step) in sequence.steps.iter().enumerate() {
                let (early, away, occasion) =
                    (format!("{due} <> {position}"), Flag::Away(step.flag), (step.event, step.guard.clone()));
                let condition = match is_spanning {
                    true => format!("SEL({slipped}, {early} OR {away}, ({early}) XOR {away})"),
                    false => early.clone(),
                };
                let restraint = Restraint { condition: Some(Expression::text(condition)), ..Restraint::default() };
                self.hold_step(step, occasion.clone(), restraint);
                if is_spanning {
                    self.set_at_step(&occasion, slipped.clone(), format!("{slipped} OR {early}"));
                }
                self.set_at_step(&occasion, due.clone(), ((position + 1) % sequence.steps.len()).to_string());
            }
        }
        Ok(())
    }

    /// Adds the rules of one device's steps. Each may go once whenever its agent says so.
    pub(super) fn add_own_steps(&mut self, device: &str, sequences: &[Sequence]) -> Bound<()> {
        self.ruleset.variables.extend((0..sequences.len()).flat_map(knowledge));
        for step in sequences.iter().flat_map(|sequence| &sequence.steps).filter(|step| step.device == device) {
            let (event, restraint) = self.restraint(&step.text, [None; 3])?;
            let occasion = (event, restraint.guard);
            self.hold_step(step, occasion.clone(), Restraint { claim: Some(step.flag), ..Restraint::default() });
            self.ruleset.variables.push(declaration(Flag::Used(step.flag).to_string(), "BOOL"));
            for flag in [Flag::Used(step.flag)].into_iter().chain(step.is_held.then_some(Flag::Away(step.flag))) {
                self.set_at_step(&occasion, flag.to_string(), "TRUE".to_owned());
            }
        }
        Ok(())
    }
}
