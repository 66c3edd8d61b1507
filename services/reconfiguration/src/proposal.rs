//! Records a new plan.

use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Stored, blocking, device_changes, step};
use waterbear_proto::{Configuration, Contract, Plan, PlanRecord};

pub(crate) struct Proposal {
    pub(crate) from: Configuration,
    pub(crate) contracts: Vec<Contract>,
    pub(crate) summary: String,
    /// The goal and the incident that it answers.
    pub(crate) cause: Option<(String, u64)>,
}

impl Proposal {
    /// Each contract takes the place of one of the same name, and otherwise comes last.
    pub(crate) fn enforce(from: Configuration, added: Vec<Contract>) -> Proposal {
        let summary =
            format!("enforce {}", added.iter().map(|contract| &*contract.name).collect::<Vec<_>>().join(", "));
        let mut contracts = from.contracts.clone();
        for contract in added {
            match contracts.iter_mut().find(|own| own.name.eq_ignore_ascii_case(&contract.name)) {
                Some(own) if own.text == contract.text => {}
                Some(own) => *own = contract,
                None => contracts.push(contract),
            }
        }
        Proposal { from, contracts, summary, cause: None }
    }

    pub(crate) fn lift(from: Configuration, name: &str) -> Result<Proposal, Status> {
        let mut contracts = from.contracts.clone();
        let Some(at) = contracts.iter().position(|contract| contract.name.eq_ignore_ascii_case(name.trim())) else {
            let names: Vec<&str> = contracts.iter().map(|contract| &*contract.name).collect();
            let others =
                if names.is_empty() { "none is".to_owned() } else { format!("in force: {}", names.join(", ")) };
            return Err(Status::not_found(format!("no contract named {name} is in force; {others}")));
        };
        Ok(Proposal { summary: format!("lift {}", contracts.remove(at).name), from, contracts, cause: None })
    }

    /// The plan's id, or 0 if it would change nothing. `request` is the alias that makes this safe to repeat.
    pub(crate) async fn record(self, catalog: &Catalog, request: &Stored<u64>) -> Result<u64, Status> {
        let Proposal { from, contracts, summary, cause } = self;
        if request.revision != 0 || contracts == from.contracts {
            return Ok(request.value);
        }
        let to = Configuration { contracts, generation: from.generation + 1, ..from.clone() };
        let (plant, ends) = (catalog.plant(&from.project).await?, (from.clone(), to.clone()));
        let devices = blocking(move || device_changes(&plant, &ends.0, &ends.1))
            .await?
            .map_err(|errors| Status::invalid_argument(errors.to_string()))?;
        let (repository, (goal, incident)) = (catalog.repository(), cause.unwrap_or_default());
        let plan = Plan {
            plant: repository.peers.directory.plant.clone(),
            summary,
            from: Some(from),
            devices,
            goal,
            incident,
            ..Plan::default()
        };
        let make = |id| PlanRecord {
            plan: Some(Plan { id, to: Some(Configuration { plan: id, ..to.clone() }), ..plan.clone() }),
            steps: vec![step("proposed", format!("plan {id}: {}", plan.summary))],
            ..PlanRecord::default()
        };
        repository.append(Keys::PLANS, request, false, make).await
    }
}
