//! Sets what the verifier and the review say of one plant against what its equipment gets.

use std::sync::Arc;

use waterbear_engine::{Boundary, Cue, Delivery, Machine, Script};
use waterbear_generate::{Depth, Situation, enforcers};
use waterbear_model::PortKind;
use waterbear_reconfigure::{Consent, Migration, Plant, excess_loss};
use waterbear_sketch::{configure, plant};
use waterbear_st::Source;
use waterbear_verify::{Assumption, Cause, Finding, Limits, Options, Verdict, Verifier, review, review_migration};

use crate::equipment::Equipment;
use crate::plants::{Disguise, Sketch, sketch};
use crate::site::{Manners, Site};

const STEPS: usize = 600;

/// A row of the model's boundary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Row {
    Confirmations,
    Channels,
    Numbers,
    Links,
    Tasks,
    Restarts,
    Faults,
}

fn limits() -> Limits {
    Limits { states: 200_000, threads: 1, ..Limits::default() }
}

fn manners(assumptions: &[Assumption]) -> Manners {
    Manners { punctual: assumptions.contains(&Assumption::Timing), restarts: true }
}

/// The plant as the verifier gets it.
fn model(seed: u64, without: Option<Row>) -> Plant {
    let disguise = match without {
        Some(Row::Links) => Disguise::OneDevice,
        Some(Row::Faults) => Disguise::NoFault,
        _ => Disguise::None,
    };
    let mut model = plant(&sketch(seed, None, disguise).text);
    let whole = model.program.boundary().clone();
    match without {
        Some(Row::Confirmations) => model.program.set_boundary(Boundary { handshakes: Vec::new(), ..whole }),
        Some(Row::Channels) => model.program.set_boundary(Boundary { channels: Vec::new(), ..whole }),
        Some(Row::Tasks) => model.program.set_boundary(Boundary { tasks: Vec::new(), ..whole }),
        Some(Row::Restarts) => model.program.set_boundary(Boundary { retained: Vec::new(), ..whole }),
        Some(Row::Numbers) => model.program.freeze(model.flat().port("Level.IN", &[PortKind::Output]).unwrap()),
        _ => {}
    }
    model
}

pub struct Trial {
    seed: u64,
    sketch: Sketch,
    plant: Arc<Plant>,
}

impl Trial {
    pub fn new(seed: u64) -> Trial {
        let sketch = sketch(seed, None, Disguise::None);
        Trial { seed, plant: Arc::new(plant(&sketch.text)), sketch }
    }

    fn complaint(&self, what: impl std::fmt::Display) -> String {
        format!("plant {}: {what}\n{}", self.seed, self.sketch.text)
    }

    fn site(&self, manners: Manners, run: u64) -> Site {
        Site::new(&self.plant, &self.sketch, manners, self.seed << 8 | run)
    }

    /// The verdict on the goal, or how the equipment contradicts it.
    pub fn verdict(&self, without: Option<Row>) -> Result<Finding, String> {
        let model = model(self.seed, without);
        let options = Options { limits: limits(), ..Options::default() };
        let finding = Verifier::new(&model, &configure(&model, ""), options).goal(&model.policy.goals[0]);
        match (finding.verdict, &finding.counterexample) {
            (Verdict::Valid, _) => {
                let mut site = self.site(manners(&finding.assumptions), 0);
                site.run(2 * STEPS);
                if site.equipment.accidents > 0 {
                    return Err(self.complaint("it holds, but the equipment has had an accident"));
                }
            }
            // A run of a disguised plant is not written for the real one.
            (Verdict::Invalid, _) if matches!(without, Some(Row::Links | Row::Faults)) => {}
            (Verdict::Invalid, run) => {
                let script = run.as_ref().unwrap().script();
                self.replay(&script).map_err(|flaw| self.complaint(format!("it fails, but {flaw}:\n{script}")))?;
            }
            (Verdict::Unknown, _) => {}
        }
        Ok(finding)
    }

    /// Plays a counterexample as `run --input` does. It may have only what the equipment can do, and must end in an accident.
    fn replay(&self, text: &str) -> Result<(), &'static str> {
        let (plant, mut program) = (&self.plant, (*configure(&self.plant, "").program).clone());
        let script = Script::parse(text, "counterexample", plant.flat()).unwrap();
        let cues = script.cues(&plant.program, plant.library()).unwrap();
        let events =
            cues.iter().filter_map(|own| if let Cue::Stimulus(own) = &own.1 { own.events.first() } else { None });
        if events.map(|own| plant.flat().port_name(*own)).any(|own| own.starts_with("App.In") && own.ends_with(".IND"))
        {
            return Err("a subscriber gets what nobody has published");
        }
        program.connect(if script.is_stepwise() { Delivery::Stepwise } else { Delivery::Messages });
        let (mut machine, mut witness) = (Machine::new(Arc::new(program)), Witness(Equipment::new(self.sketch.hazard)));
        machine.start(None, &mut witness);
        match script.is_stepwise() {
            true => machine.perform(&cues, None, 10_000, &mut witness).unwrap(),
            false => machine
                .play(&script.stimuli(&plant.program, plant.library()).unwrap(), None, 10_000, &mut witness)
                .unwrap(),
        }
        match witness.0 {
            Equipment { unasked: true, .. } => Err("a pin confirms what nobody has asked"),
            Equipment { accidents: 0, .. } => Err("its run does no harm"),
            _ => Ok(()),
        }
    }

    /// Has a fix generated and reviewed, and switches it in if it needs no approval. Returns whether it has.
    pub fn fix(&self) -> Result<bool, String> {
        let (plant, bare) = (&*self.plant, configure(&self.plant, ""));
        let mut site = self.site(Manners { punctual: false, restarts: true }, 1);
        site.run(self.seed as usize % 60);
        let situation = Situation { plant, contracts: &[], present: Some(site.snapshot()), excluded: &[] };
        let judged = enforcers(&situation, "safe", Depth::Quick).into_iter().flatten().map(|own| {
            (
                review(
                    plant,
                    None,
                    [&bare, &configure(plant, &own.text)],
                    Cause::Goal("safe"),
                    situation.present.clone(),
                    limits(),
                ),
                own.text,
            )
        });
        let Some((vote, contract)) = judged.into_iter().find(|own| own.0.verdict == Verdict::Valid) else {
            return Ok(false);
        };
        if !vote.lost.is_empty() || excess_loss(plant, [&bare, &configure(plant, &contract)], site.snapshot()) > 0.0 {
            return Ok(false);
        }
        let complaint =
            |what: &str| Err(self.complaint(format!("the vote is \"{}\", but {what} under\n{contract}", vote.reason)));
        site.run(self.seed as usize % 7);
        site.enforce(&contract);
        if vote.late {
            site.run(STEPS);
        }
        let before = site.equipment.accidents;
        site.run(STEPS);
        if site.equipment.accidents > before {
            return complaint("the equipment has had an accident");
        }
        site.manners.restarts = false;
        site.run(STEPS);
        match (0..2).find(|pin| self.always_starts(*pin) && !starts_again(&mut site, *pin)) {
            Some(pin) => complaint(&format!("pin {pin} is never switched on again")),
            None => Ok(true),
        }
    }

    /// Whether the plant without a fix keeps switching a pin on, in each of some runs.
    fn always_starts(&self, pin: usize) -> bool {
        (2..5).all(|run| {
            let mut site = self.site(Manners { punctual: false, restarts: true }, run);
            site.run(STEPS / 2);
            site.manners.restarts = false;
            site.run(STEPS);
            starts_again(&mut site, pin)
        })
    }

    /// For a plant whose goal holds: has a few other versions reviewed, and applies those that are valid. Returns how many
    /// were applied, and how many refused.
    pub fn versions(&self, assumptions: &[Assumption]) -> Result<[usize; 2], String> {
        let (mut rng, mut counts) = (fastrand::Rng::with_seed(self.seed), [0, 0]);
        for text in [(); 3]
            .map(|()| sketch(self.seed, Some(rng.usize(1..22)), Disguise::None).text)
            .into_iter()
            .filter(|own| *own != self.sketch.text)
        {
            let plants = [self.plant.clone(), Arc::new(plant(&text))];
            let same_devices = plants[0].devices() == plants[1].devices();
            let Some(migration) =
                Migration::new(plants, &[], &Source::default(), &Default::default()).ok().filter(|_| same_devices)
            else {
                continue;
            };
            if migration.objection(Consent { state: true, events: false }).is_some() {
                continue;
            }
            let [old, new] = [&migration.old, &migration.new].map(|own| configure(own, ""));
            let migration = Arc::new(migration);
            let vote = review_migration(&migration, [&old, &new], None, limits());
            counts[1] += usize::from(vote.verdict == Verdict::Invalid);
            if vote.verdict == Verdict::Valid {
                let mut site = self.site(manners(&[assumptions, &vote.assumptions].concat()), 5);
                site.run(rng.usize(..80));
                if site.migrate(&migration) {
                    site.run(STEPS);
                    counts[0] += 1;
                }
                if site.equipment.accidents > 0 {
                    return Err(self.complaint(format!(
                        "the vote is \"{}\", but the equipment has had an accident under\n{text}",
                        vote.reason
                    )));
                }
            }
        }
        Ok(counts)
    }
}

fn starts_again(site: &mut Site, pin: usize) -> bool {
    let before = site.equipment.starts[pin];
    (0..60).any(|_| (site.run(STEPS / 3), site.equipment.starts[pin] > before).1)
}

/// In a replay, a confirmation is a line of the input file.
struct Witness(Equipment);

impl waterbear_engine::Observer for Witness {
    fn sent(&mut self, event: &waterbear_engine::Sent) {
        Equipment::pin(&event.name(), "CNF").into_iter().for_each(|pin| self.0.confirm(pin));
        self.0.sent(event);
    }

    fn requested(&mut self, event: &waterbear_engine::Sent) {
        self.0.requested(event);
    }
}
