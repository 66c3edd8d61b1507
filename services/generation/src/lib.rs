//! Goal management: the built-in generator. Nobody trusts what it makes; validators check it.

use std::time::Duration;

use tonic::{Request, Response, Status};
use waterbear_catalog::{CompiledSituation, Plants};
use waterbear_generate::{Alternative, Candidate, Depth, arrangements, plain_fixes, proof, watched_enforcers};
use waterbear_membership::Error;
use waterbear_platform::Watch;
use waterbear_proto::generation_server::Generation;
use waterbear_proto::strategy::Change;
use waterbear_proto::{Contract, GenerateRequest, GenerateResponse, Search, Situation, Strategy};

/// How long a search may take. It is less than the manager waits, so that one which gives up is heard, and not
/// repeated.
const BUDGET: Duration = Duration::from_secs(45);

/// A longer proof is not sent, and validators then find their own.
const MAX_PROOF_BYTES: usize = 512 << 10;

/// The gRPC service of the built-in generator, for these plants.
pub struct GenerationService(pub Plants);

fn strategy(goal: &str, Candidate { name, text, method, robust }: Candidate) -> Strategy {
    let contract = Contract { name, text, goal: goal.to_owned(), armed: false };
    Strategy { change: Some(Change::Contract(contract)), method, robust, ..Strategy::default() }
}

fn for_goal(
    compiled: CompiledSituation,
    Situation { goal, excluded, .. }: &Situation,
    search: Search,
    watch: &Watch,
) -> Result<Vec<Strategy>, Error> {
    let CompiledSituation { plant, contracts, present, .. } = compiled;
    if plant.policy.bounds.iter().any(|bound| bound.name == *goal) {
        return Err(Error::Refused(format!("{goal} bounds a probability, for which no fix is generated")));
    }
    let depth = match search {
        Search::Quick => Depth::Quick,
        Search::Thorough => Depth::All,
        Search::Ahead => Depth::Robust,
    };
    let situation = waterbear_generate::Situation { plant: &plant, contracts: &contracts, present, excluded };
    let proven = |candidate: Candidate| {
        let proof = proof(&situation, goal, &candidate.text, watch).filter(|proof| proof.len() <= MAX_PROOF_BYTES);
        Strategy { proof: proof.unwrap_or_default(), ..strategy(goal, candidate) }
    };
    let candidates =
        watched_enforcers(&situation, goal, depth, Some(watch)).map_err(|problem| Error::Refused(problem.message))?;
    Ok(candidates.into_iter().map(proven).collect())
}

fn for_all_goals(compiled: &CompiledSituation, Situation { excluded, .. }: &Situation) -> Vec<Strategy> {
    let situation = waterbear_generate::Situation {
        plant: &compiled.plant,
        contracts: &compiled.contracts,
        present: None,
        excluded,
    };
    plain_fixes(&situation).into_iter().map(|(goal, candidate)| strategy(goal, candidate)).collect()
}

fn for_devices(compiled: &CompiledSituation, situation: &Situation) -> Result<Vec<Strategy>, Error> {
    let [absent, excluded] = [&situation.absent, &situation.excluded].map(|devices| devices.iter().cloned().collect());
    let strategy = |Alternative { arrangement, method }| Strategy {
        change: Some(Change::Arrangement(arrangement.text())),
        method,
        ..Strategy::default()
    };
    Ok(arrangements(&compiled.plant, &compiled.configuration, &absent, &excluded)
        .map_err(Error::Refused)?
        .into_iter()
        .map(strategy)
        .collect())
}

#[tonic::async_trait]
impl Generation for GenerationService {
    async fn generate(&self, request: Request<GenerateRequest>) -> Result<Response<GenerateResponse>, Status> {
        let all_goals = request.get_ref().all_goals;
        let (search, situation) = (request.get_ref().search(), request.into_inner().situation.unwrap_or_default());
        let compiled = self.0.catalog(&situation.plant).await?.compile_situation(&situation).await?;
        let generate = move |watch: Watch| match situation.goal.is_empty() {
            _ if all_goals => Ok(for_all_goals(&compiled, &situation)),
            true => for_devices(&compiled, &situation),
            false => for_goal(compiled, &situation, search, &watch),
        };
        let strategies = waterbear_platform::search(BUDGET, generate).await.map_err(Error::from)??;
        Ok(Response::new(GenerateResponse { strategies }))
    }
}
