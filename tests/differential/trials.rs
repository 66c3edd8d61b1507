//! Sets what the verifier and the review say of one plant against what its equipment gets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use waterbear_engine::{Boundary, Cue, Delivery, Machine, Script, Time};
use waterbear_generate::{Candidate, Depth, Situation, enforcers};
use waterbear_model::PortKind;
use waterbear_plant::{Plant, excess_loss};
use waterbear_reconfigure::{Consent, Migration};
use waterbear_simulation::in_virtual_time;
use waterbear_sketch::{configure, plant};
use waterbear_st::Source;
use waterbear_verify::{
    Assumption, Cause, Finding, Limits, Options, Review, Verdict, Verifier, review, review_migration,
};

use crate::cluster::Cluster;
use crate::equipment::Equipment;
use crate::plants::{Disguise, Sketch, sketch};
use crate::site::{Manners, Site};

const STEPS: usize = 600;
const CLUSTER_STEPS: usize = 150;
const ACCIDENT: &str = "the equipment has had an accident";

/// How often each thing has happened, by its name.
#[derive(Debug, Default)]
pub struct Counts(pub BTreeMap<String, usize>);

impl Counts {
    pub fn add(&mut self, name: impl Into<String>) {
        *self.0.entry(name.into()).or_default() += 1;
    }
}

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

/// The states that a verdict may take, and a vote.
const VERDICT_STATES: usize = 30_000;
const VOTE_STATES: usize = 8_000;

/// A vote, and whether it has stayed within its limit throughout. A cluster's validators would search on for far
/// longer.
fn vote(review: impl FnOnce(Limits) -> Review) -> (Review, bool) {
    let is_large = Arc::new(AtomicBool::new(false));
    let flag = is_large.clone();
    let watch = move |states: usize, _| {
        flag.fetch_or(states > VOTE_STATES, Relaxed);
        if states > VOTE_STATES { Err("it is too large for this test".to_owned()) } else { Ok(()) }
    };
    (review(Limits { threads: 1, watch: Some(Arc::new(watch)), ..Limits::default() }), !is_large.load(Relaxed))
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
        let options = Options {
            limits: Limits { states: VERDICT_STATES, threads: 1, ..Limits::default() },
            ..Options::default()
        };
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

    /// Plays a counterexample as `run --input` does. It may have only what the equipment can do, and must end in an
    /// accident.
    fn replay(&self, text: &str) -> Result<(), &'static str> {
        let (plant, mut program) = (&self.plant, (*configure(&self.plant, "").program).clone());
        let script = Script::parse(text, "counterexample", plant.flat()).unwrap();
        let cues = script.cues(&plant.program, plant.library()).unwrap();
        let events = cues
            .iter()
            .filter_map(|cue| if let Cue::Stimulus(stimulus) = &cue.1 { stimulus.events.first() } else { None });
        if events
            .map(|event| plant.flat().port_name(*event))
            .any(|name| name.starts_with("App.In") && name.ends_with(".IND"))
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
        // A stepwise run ends with the instant in which its last deadline is over.
        witness.0.pass(Time(machine.now().0 + u64::from(script.is_stepwise())));
        match witness.0 {
            Equipment { unasked: true, .. } => Err("a pin confirms what nobody has asked"),
            Equipment { accidents: 0, .. } => Err("its run does no harm"),
            _ => Ok(()),
        }
    }

    /// The first fix that the review finds valid, with the vote, and whether all votes up to that were quick.
    fn valid_fix(&self, present: &[u64]) -> (Option<(String, Review)>, bool) {
        let (plant, bare, mut are_quick) = (&*self.plant, configure(&self.plant, ""), true);
        let situation = Situation { plant, contracts: &[], present: Some(present.to_vec()), excluded: &[] };
        for Candidate { text, .. } in enforcers(&situation, "safe", Depth::Robust).into_iter().flatten() {
            let (configurations, cause) = ([&bare, &configure(plant, &text)], Cause::Goal("safe"));
            let (vote, is_quick) =
                vote(|limits| review(plant, None, configurations, cause, Some(present.to_vec()), limits));
            are_quick &= is_quick;
            if vote.verdict == Verdict::Valid {
                return (Some((text, vote)), are_quick);
            }
        }
        (None, are_quick)
    }

    /// Whether a cluster that arms this plant's fix would be done with its votes soon.
    pub fn is_armed_quickly(&self) -> bool {
        self.valid_fix(&self.site(manners(&[]), 1).snapshot()).1
    }

    /// For a plant whose goal fails: has a fix generated and reviewed, and switches it in if it needs no approval. If
    /// there is a valid one, a cluster is then left to guard the plant by itself.
    pub fn fix(&self, counts: &mut Counts) -> Result<(), String> {
        let mut site = self.site(Manners { punctual: self.plant.policy.goals[0].form.is_some(), restarts: true }, 1);
        site.run(self.seed as usize % 60);
        let (Some((contract, vote)), is_quick) = self.valid_fix(&site.snapshot()) else { return Ok(()) };
        let configurations = ["", &contract].map(|text| configure(&self.plant, text));
        if vote.lost.is_empty() && excess_loss(&self.plant, configurations.each_ref(), site.snapshot()) == 0.0 {
            site.run(self.seed as usize % 7);
            site.enforce(&contract);
            let flaw = self.try_fix(&mut site, vote.late);
            flaw.map_err(|flaw| {
                self.complaint(format!("the vote is \"{}\", but {flaw} under\n{contract}", vote.reason))
            })?;
            counts.add("fixes switched in");
            self.plant.policy.goals[0].form.iter().for_each(|_| counts.add("fixes switched in, for goals with time"));
            self.sketch.hazard.is_analogue().then(|| counts.add("fixes switched in, for a number"));
        } else {
            counts.add("fixes that need approval");
        }
        if !is_quick {
            return Ok(());
        }
        self.in_cluster(async |mut cluster| {
            let Some(record) = cluster.await_fix().await else { return Ok(()) };
            counts.add("fixes that a cluster has enacted");
            let vote = &record.validator_votes[0];
            let flaw = self.try_fix_in_cluster(&mut cluster, vote.grounds.as_ref().unwrap().late).await;
            let contracts = record.plan.unwrap().to.unwrap().contracts;
            flaw.map_err(|flaw| format!("the vote is \"{}\", but {flaw} under\n{}", vote.reason, contracts[0].text))
        })
    }

    /// A fix that can come `late` is given time to take hold.
    fn try_fix(&self, site: &mut Site, late: bool) -> Result<(), String> {
        site.run(if late { STEPS } else { 0 });
        let before = site.equipment.accidents;
        site.run(STEPS);
        if site.equipment.accidents > before {
            return Err(ACCIDENT.to_owned());
        }
        site.manners.restarts = false;
        site.run(STEPS);
        let stopped = (0..2).find(|pin| !starts_again(site, *pin) && self.always_starts(*pin, false));
        stopped.map_or(Ok(()), |pin| Err(format!("pin {pin} is never switched on again")))
    }

    async fn try_fix_in_cluster(&self, cluster: &mut Cluster, late: bool) -> Result<(), String> {
        cluster.run(if late { 3 * CLUSTER_STEPS } else { 0 }).await;
        let before = cluster.equipment().accidents;
        cluster.run(CLUSTER_STEPS).await;
        cluster.restart().await;
        cluster.run(CLUSTER_STEPS).await;
        if cluster.equipment().accidents > before {
            return Err(ACCIDENT.to_owned());
        }
        for pin in 0..2 {
            if !cluster.starts_again(pin).await && self.always_starts(pin, true) {
                return Err(format!("pin {pin} is never switched on again"));
            }
        }
        Ok(())
    }

    /// Whether the plant without a fix keeps switching a pin on, in each of some runs.
    fn always_starts(&self, pin: usize, punctual: bool) -> bool {
        (2..10).all(|run| {
            let mut site = self.site(Manners { punctual, restarts: true }, run);
            site.run(STEPS / 2);
            site.manners.restarts = false;
            site.run(STEPS);
            starts_again(&mut site, pin)
        })
    }

    fn in_cluster(&self, job: impl AsyncFnOnce(Cluster) -> Result<(), String>) -> Result<(), String> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let outcome =
            in_virtual_time(rng.fork(), async { job(Cluster::start(&self.plant, &self.sketch, rng).await).await });
        outcome.unwrap().map_err(|flaw| self.complaint(format!("in a cluster, {flaw}")))
    }

    /// For a plant whose goal holds: once a cluster has armed a fix at the pins, they get any requests at any time.
    pub fn armed(&self, counts: &mut Counts) -> Result<(), String> {
        self.in_cluster(async |mut cluster| {
            let Some(contract) = cluster.await_armed_fix().await.filter(|text| {
                [".REQ[OUT]", ".REQ[NOT OUT]", ".REQ(OUT)"].iter().any(|command| text.contains(command))
            }) else {
                return Ok(());
            };
            counts.add("armed fixes tried");
            self.sketch.hazard.is_analogue().then(|| counts.add("armed fixes tried, for a number"));
            for _ in 0..CLUSTER_STEPS / 2 {
                cluster.misbehave();
                cluster.run(2).await;
            }
            let accidents = cluster.equipment().accidents;
            if accidents == 0 { Ok(()) } else { Err(format!("{ACCIDENT} under the armed fix\n{contract}")) }
        })
    }

    /// The way to another version, unless that has other devices or could lose an event.
    fn migration(&self, text: &str) -> Option<Arc<Migration>> {
        let plants = [self.plant.clone(), Arc::new(plant(text))];
        (text != self.sketch.text && plants[0].devices() == plants[1].devices()).then_some(())?;
        let migration = Migration::new(plants, &[], &Source::default(), &Default::default()).ok()?;
        migration.objection(Consent { state: true, events: false }).is_none().then(|| Arc::new(migration))
    }

    /// For a plant whose goal holds: has a few other versions reviewed, and applies those that are valid. With
    /// `in_cluster`, a cluster then runs the plant, and gets the last version whose vote was quick.
    pub fn versions(&self, assumptions: &[Assumption], in_cluster: bool, counts: &mut Counts) -> Result<(), String> {
        let (mut rng, mut last) = (fastrand::Rng::with_seed(self.seed), None);
        for text in [(); 3].map(|()| sketch(self.seed, Some(rng.usize(1..22)), Disguise::None).text) {
            let Some(migration) = self.migration(&text) else { continue };
            let [old, new] = [&migration.old, &migration.new].map(|version| configure(version, ""));
            let (vote, is_quick) = vote(|limits| review_migration(&migration, [&old, &new], None, limits));
            counts.add(format!("versions voted {:?}", vote.verdict).to_lowercase());
            if vote.verdict == Verdict::Valid {
                let mut site = self.site(manners(&[assumptions, &vote.assumptions].concat()), 5);
                site.run(rng.usize(..80));
                if site.migrate(&migration) {
                    site.run(STEPS);
                    counts.add("versions switched in");
                }
                if site.equipment.accidents > 0 {
                    return Err(
                        self.complaint(format!("the vote is \"{}\", but {ACCIDENT} under\n{text}", vote.reason))
                    );
                }
            }
            last = Some((text, migration.new.clone())).filter(|_| is_quick).or(last);
        }
        if !in_cluster {
            return Ok(());
        }
        self.in_cluster(async |mut cluster| {
            cluster.run(CLUSTER_STEPS).await;
            cluster.restart().await;
            cluster.run(CLUSTER_STEPS).await;
            counts.add("proved plants that a cluster has run");
            let Some((text, next)) = last.filter(|_| cluster.equipment().accidents == 0) else {
                return if cluster.equipment().accidents == 0 {
                    Ok(())
                } else {
                    Err(format!("it holds, but {ACCIDENT}"))
                };
            };
            let record = cluster.apply(&next).await;
            counts.add(format!("versions that a cluster has {:?}", record.state()).to_lowercase());
            cluster.run(CLUSTER_STEPS).await;
            let accidents = cluster.equipment().accidents;
            if accidents == 0 { Ok(()) } else { Err(format!("{ACCIDENT} after {:?} of\n{text}", record.steps)) }
        })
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
