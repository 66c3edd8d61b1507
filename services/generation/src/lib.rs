//! Goal management: the service that generates strategies for a goal. Nobody trusts what it makes; validators check it.

use tonic::{Request, Response, Status};
use waterbear_cluster::{Catalog, blocking};
use waterbear_generate::{Recovery, groups};
use waterbear_proto::generation_server::Generation;
use waterbear_proto::{Contract, GenerateRequest, GenerateResponse, Strategy};
use waterbear_reconfigure::Plant;

pub struct GenerationService(pub Catalog);

fn strategies(plant: &Plant, goal: &str) -> Result<Vec<Strategy>, Status> {
    let group = groups(plant).into_iter().find(|group| group.iter().any(|own| own.name == goal));
    let group = group.ok_or_else(|| {
        Status::failed_precondition(format!("contracts are generated from `never`, and no such goal is named {goal}"))
    })?;
    let mut strategies: Vec<Strategy> = Vec::new();
    for recovery in [Recovery::Wait, Recovery::Withdraw] {
        let text = waterbear_generate::contract(plant, &group, recovery)
            .map_err(|problem| Status::failed_precondition(problem.message))?;
        let parsed =
            waterbear_enforce::Contract::parse(&text, "").map_err(|errors| Status::internal(errors.to_string()))?;
        let contract = Some(Contract { name: parsed[0].name.clone(), text, goal: goal.to_owned() });
        if !strategies.iter().any(|known| known.contract == contract) {
            strategies.push(Strategy { contract, restores_at_once: recovery == Recovery::Withdraw });
        }
    }
    Ok(strategies)
}

#[tonic::async_trait]
impl Generation for GenerationService {
    async fn generate(&self, request: Request<GenerateRequest>) -> Result<Response<GenerateResponse>, Status> {
        let GenerateRequest { project, goal } = request.into_inner();
        let plant = self.0.plant(&project).await?;
        Ok(Response::new(GenerateResponse { strategies: blocking(move || strategies(&plant, &goal)).await?? }))
    }
}
