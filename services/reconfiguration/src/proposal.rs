//! Records a new plan.

use std::pin::Pin;

use waterbear_adaptation::StepKind;
use waterbear_adaptation::plan::{Approval, Event};
use waterbear_catalog::{Catalog, base, device_changes, enforcer_lists, migration};
use waterbear_membership::{Alias, Caller, Error, Repository, RequestName, hash, note, step};
use waterbear_model::{ARRANGEMENT, Diagnostic, Diagnostics};
use waterbear_plant::Plant;
use waterbear_platform::{blocking, now_us, random_id};
use waterbear_proto::propose_request::Change as Request;
use waterbear_proto::strategy::Change;
use waterbear_proto::{
    Configuration, Contract, ContractFile, Migration, NewVersion, Plan, PlanRecord, Situation, Step, Strategy, Vote,
};

use crate::record::{apply, certificate};
use crate::voting::approval;

const MAX_ID_BYTES: usize = 128;

/// Starts an agent for the device of this name, and makes it known to every role.
pub type Enroller =
    Box<dyn Fn(String) -> Pin<Box<dyn Future<Output = Result<(), tonic::Status>> + Send>> + Send + Sync>;

/// A change that is to become a plan.
pub struct Proposal {
    /// The configuration that the change starts from.
    pub from: Configuration,
    /// The contracts that are in force afterwards.
    pub contracts: Vec<Contract>,
    /// The project that the change leads to and how, if that is another.
    pub version: Option<(String, Migration)>,
    /// What the history calls the plan.
    pub summary: String,
    /// The goal that the change is generated for. It is empty for any other change.
    pub goal: String,
    /// The incident that the change answers, or 0.
    pub incident: u64,
    /// The operator accepts that goals can be violated afterwards.
    pub unguarded: bool,
    /// The operator who asks for the change. It is empty if none does.
    pub author: String,
    /// The proof that the generator has given, if any.
    pub proof: String,
}

fn invalid(errors: Diagnostics) -> Error {
    Error::Invalid(errors.to_string())
}

/// The contracts in a file, and the warnings about them in a plant.
pub fn read_contracts(file: &ContractFile, plant: Option<&Plant>) -> Result<(Vec<Contract>, Vec<String>), Error> {
    let render = |problem: &Diagnostic| {
        let line = file.text.lines().nth((problem.at.line as usize).saturating_sub(1));
        problem.render(line.filter(|_| *problem.at.file == file.path))
    };
    let refusal =
        |errors: Diagnostics| Error::Invalid(errors.iter().take(20).map(render).collect::<Vec<_>>().join("\n"));
    let contracts = waterbear_enforce::Contract::parse(&file.text, &file.path).map_err(refusal)?;
    let configured = plant.map(|plant| plant.configure(&contracts, None)).transpose().map_err(refusal)?;
    let stored = |contract: waterbear_enforce::Contract| Contract {
        name: contract.name,
        text: contract.text,
        ..Contract::default()
    };
    let warnings = configured.iter().flat_map(|configuration| configuration.warnings.iter()).map(render).collect();
    Ok((contracts.into_iter().map(stored).collect(), warnings))
}

/// Fails while nothing may be proposed, because the devices have yet to say how far they are ahead of a backup.
pub async fn check_not_restored(repository: &Repository) -> Result<(), Error> {
    match repository.read(&repository.keys.restore_mark()).await?.value {
        true => Err(Error::Unavailable(
            "it has been restored from a backup, and is asking the devices what they run".to_owned(),
        )),
        false => Ok(()),
    }
}

/// The name that makes a member's request safe to repeat. A request without an id is taken to be a new one.
pub fn request_name(caller: &Caller, id: &str) -> Result<RequestName, Error> {
    match id.len() {
        0 => request_name(caller, &random_id()),
        1..=MAX_ID_BYTES => Ok(RequestName(caller.name().to_owned(), id.to_owned())),
        _ => Err(Error::Invalid(format!("a request's id may have {MAX_ID_BYTES} bytes"))),
    }
}

impl Proposal {
    /// The proposal to have these contracts in force, and no others.
    pub fn exactly(from: Configuration, contracts: Vec<Contract>) -> Proposal {
        let names: Vec<&str> = contracts.iter().map(|contract| &*contract.name).collect();
        let summary =
            if names.is_empty() { "lift all".to_owned() } else { format!("enforce only {}", names.join(", ")) };
        Proposal {
            from,
            contracts,
            version: None,
            summary,
            goal: String::new(),
            incident: 0,
            unguarded: false,
            author: String::new(),
            proof: String::new(),
        }
    }

    /// The proposal that an operator asks for, and the warnings about it.
    pub async fn requested(
        catalog: &Catalog,
        from: Configuration,
        change: Request,
        enrol: Option<&Enroller>,
    ) -> Result<(Proposal, Vec<String>), Error> {
        Ok(match change {
            Request::Lift(name) => (Proposal::lift(from, &name)?, Vec::new()),
            Request::Contracts(all) => (Proposal::exactly(from, all.contracts), Vec::new()),
            Request::Apply(version) => (Proposal::apply(catalog, from, version, enrol).await?, Vec::new()),
            Request::Enforce(file) => {
                let plant = catalog.plant(&from.project).await?;
                let (contracts, warnings) = blocking(move || read_contracts(&file, Some(&plant))).await??;
                (Proposal::enforce(from, contracts), warnings)
            }
        })
    }

    /// The proposal for a strategy that has been ranked. It stores the project of an arrangement.
    pub async fn following(catalog: &Catalog, situation: &Situation, strategy: Strategy) -> Result<Proposal, Error> {
        let from = situation.configuration.clone().unwrap_or_default();
        let text = match strategy.change {
            Some(Change::Arrangement(text)) => text,
            Some(Change::Contract(contract)) => {
                return Ok(Proposal {
                    goal: situation.goal.clone(),
                    proof: strategy.proof,
                    ..Proposal::enforce(from, vec![contract])
                });
            }
            None => return Err(Error::Invalid("the strategy is empty".to_owned())),
        };
        let mut project = base(catalog.project(&from.project).await?);
        project.files.extend((!text.is_empty()).then(|| (ARRANGEMENT.to_owned(), text.into_bytes())));
        let (name, recipe) =
            (catalog.store(&project).await?, Migration { measured: catalog.measured().await?, ..Migration::default() });
        let summary = match &situation.absent[..] {
            [] => "return to the normal arrangement".to_owned(),
            absent => format!("go on without {}", absent.join(" and ")),
        };
        let (version, contracts) = ((name != from.project).then_some((name, recipe)), from.contracts.clone());
        Ok(Proposal { summary, version, ..Proposal::exactly(from, contracts) })
    }

    /// Stores the project. `enrol` gives an agent to a device that has none, if this process can.
    pub(crate) async fn apply(
        catalog: &Catalog,
        from: Configuration,
        version: NewVersion,
        enrol: Option<&Enroller>,
    ) -> Result<Proposal, Error> {
        let (project, contracts) = (version.project.unwrap_or_default(), from.contracts.clone());
        if hash(&project) == from.project {
            return Ok(Proposal::exactly(from, contracts));
        }
        let recipe = Migration { measured: catalog.measured().await?, ..version.migration.unwrap_or_default() };
        let plants = [catalog.plant(&from.project).await?, catalog.compile(&project).await?];
        let (start, copied_recipe) = (from.clone(), recipe.clone());
        let migration = blocking(move || migration(plants, &start, &copied_recipe)).await?.map_err(invalid)?;
        for device in
            migration.new.devices().into_iter().filter(|device| catalog.repository().peers.device(device).is_err())
        {
            let enrol = enrol.filter(|_| !migration.new.is_forte(device)).ok_or_else(|| {
                Error::Invalid(format!(
                    "no agent is enrolled for {device}; add one with `waterbear invite {device} --role device`"
                ))
            })?;
            enrol(device.to_owned()).await?;
        }
        let name = catalog.store(&project).await?;
        let summary = format!("apply version {name:.12}");
        Ok(Proposal { summary, version: Some((name, recipe)), ..Proposal::exactly(from, contracts) })
    }

    /// Each contract takes the place of one of the same name, and otherwise comes last.
    fn enforce(from: Configuration, added: Vec<Contract>) -> Proposal {
        let summary =
            format!("enforce {}", added.iter().map(|contract| &*contract.name).collect::<Vec<_>>().join(", "));
        let mut contracts = from.contracts.clone();
        for contract in added {
            match contracts.iter_mut().find(|namesake| namesake.name.eq_ignore_ascii_case(&contract.name)) {
                Some(namesake) if namesake.text == contract.text => {}
                Some(namesake) => *namesake = contract,
                None => contracts.push(contract),
            }
        }
        Proposal { summary, ..Proposal::exactly(from, contracts) }
    }

    /// The proposal to take the contract of this name out of force.
    pub fn lift(from: Configuration, name: &str) -> Result<Proposal, Error> {
        let mut contracts = from.contracts.clone();
        let Some(at) = contracts.iter().position(|contract| contract.name.eq_ignore_ascii_case(name.trim())) else {
            let names: Vec<&str> = contracts.iter().map(|contract| &*contract.name).collect();
            let others =
                if names.is_empty() { "none is".to_owned() } else { format!("in force: {}", names.join(", ")) };
            return Err(Error::NotFound(format!("no contract named {name} is in force; {others}")));
        };
        let summary = format!("lift {}", contracts.remove(at).name);
        Ok(Proposal { summary, ..Proposal::exactly(from, contracts) })
    }

    /// Whether the proposal leads to the configuration that it starts from.
    pub fn changes_nothing(&self) -> bool {
        self.contracts == self.from.contracts && self.version.is_none()
    }

    /// The plan without its number, unless it would change nothing.
    pub async fn plan(self, catalog: &Catalog) -> Result<Option<Plan>, Error> {
        if self.changes_nothing() {
            return Ok(None);
        }
        let Proposal { from, contracts, version, summary, goal, incident, unguarded, proof, .. } = self;
        let (project, migration) =
            version.map_or((from.project.clone(), None), |(project, recipe)| (project, Some(recipe)));
        let to = Configuration { project, contracts, generation: from.generation + 1, plan: 0 };
        let (plant, ends) = (catalog.plant(&to.project).await?, (from.clone(), to.clone()));
        let enrolled = migration.is_some().then(|| catalog.repository().peers.devices());
        let devices = blocking(move || match enrolled {
            Some(devices) => enforcer_lists(&plant, &ends.1, &devices),
            None => device_changes(&plant, &ends.0, &ends.1),
        });
        let (devices, plant) = (devices.await?.map_err(invalid)?, catalog.repository().peers.directory.plant.clone());
        let (from, to) = (Some(from), Some(to));
        Ok(Some(Plan {
            plant,
            id: 0,
            summary,
            from,
            to,
            devices,
            goal,
            incident,
            migration,
            prepared: false,
            unguarded,
            proof,
        }))
    }

    /// Files the plan, and gives its number, or 0 if it would change nothing. `request` is the alias that makes this safe to repeat.
    pub async fn record(self, catalog: &Catalog, request: &Alias) -> Result<u64, Error> {
        let author = self.author.clone();
        match if request.id().is_none() { self.plan(catalog).await? } else { None } {
            Some(plan) => file(catalog, &plan, None, request, &author).await,
            None => Ok(request.id().unwrap_or(0)),
        }
    }
}

/// The validators' vote on a plan that was prepared.
pub struct AdvanceVotes {
    /// When the plan was certified, and on what evidence.
    pub certified: Step,
    /// The signed votes.
    pub votes: Vec<Vote>,
}

/// The record with which a plan of this number is filed.
pub(crate) fn first_record(plan: &Plan, id: u64, advance: Option<&AdvanceVotes>, approval: Approval) -> PlanRecord {
    let to = plan.to.clone().map(|to| Configuration { plan: id, ..to });
    let steps = vec![step(StepKind::Proposed.name(), format!("plan {id}: {}", plan.summary))];
    let mut record = PlanRecord { plan: Some(Plan { id, to, ..plan.clone() }), steps, ..PlanRecord::default() };
    if let (Some(AdvanceVotes { certified, votes }), Some(from)) = (advance, &plan.from) {
        let earlier = now_us().saturating_sub(certified.time_us) as f64 / 1e6;
        let evidence = format!("{earlier:.1} s in advance, by {}", certified.detail);
        record.validator_votes = votes.clone();
        apply(&mut record, from, Event::ValidatorsVoted(Ok(certificate(plan, votes, evidence, approval))));
    }
    record
}

/// Stores a plan under the name `request`, unless one has that name already. Gives its number.
pub async fn file(
    catalog: &Catalog,
    plan: &Plan,
    advance: Option<&AdvanceVotes>,
    request: &Alias,
    author: &str,
) -> Result<u64, Error> {
    if let Some(id) = request.id() {
        return Ok(id);
    }
    let repository = catalog.repository();
    let approval = approval(catalog, plan).await?;
    let make = |id| PlanRecord { author: author.to_owned(), ..first_record(plan, id, advance, approval) };
    let actor = if author.is_empty() { &repository.peers.directory.name } else { author };
    let noted = |id| Some(note(actor, "propose", &format!("plan {id}: {}", plan.summary)));
    let id = repository.append_noting(request, false, make, noted).await?;
    tracing::info!("plan {id} proposed: {}", plan.summary);
    Ok(id)
}
