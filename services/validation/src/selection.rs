//! Ranks strategies, and gathers the validators' votes on a plan.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tonic::{Request, Response, Status};
use waterbear_cluster::{Peers, Role, Tally, cause};
use waterbear_proto::selection_server::Selection;
use waterbear_proto::validator_client::ValidatorClient;
use waterbear_proto::{PollRequest, PollResponse, RankRequest, RankResponse, Strategy, ValidateRequest};

/// How long the validators may take.
const VOTING_TIME: Duration = Duration::from_secs(120);
/// Once the outcome is known, the rest get this long, and as long again as the others took, to be on the record.
const GRACE: Duration = Duration::from_millis(500);

pub struct SelectionService(pub Peers);

#[tonic::async_trait]
impl Selection for SelectionService {
    /// Resilience is lost for as long as a violation lasts, so a strategy that ends it comes first. Then the simpler.
    async fn rank(&self, request: Request<RankRequest>) -> Result<Response<RankResponse>, Status> {
        let mut strategies = request.into_inner().strategies;
        strategies.sort_by_key(|own: &Strategy| {
            (!own.restores_at_once, own.contract.as_ref().map(|contract| contract.text.lines().count()))
        });
        Ok(Response::new(RankResponse { strategies }))
    }

    async fn poll(&self, request: Request<PollRequest>) -> Result<Response<PollResponse>, Status> {
        let (plan, validators) = (request.into_inner().plan.unwrap_or_default(), &self.0.directory.validators);
        let mut calls = JoinSet::new();
        for validator in validators {
            let mut client = ValidatorClient::new(self.0.link(&validator.address));
            let request = ValidateRequest { validator: validator.name.clone(), plan: Some(plan.clone()) };
            calls.spawn(async move { (request.validator.clone(), client.validate(request).await) });
        }
        let (began, mut votes) = (Instant::now(), Vec::new());
        let mut deadline = began + VOTING_TIME;
        while let Ok(Some(answer)) = timeout_at(deadline, calls.join_next()).await {
            match answer {
                Ok((_, Ok(vote))) => votes.push(vote.into_inner()),
                Ok((name, Err(status))) => {
                    tracing::warn!("{name} gave no vote on plan {}: {}", plan.id, cause(&status))
                }
                Err(error) => tracing::warn!("a vote on plan {} was lost: {error}", plan.id),
            }
            if Tally::count(Role::Validator, validators, &plan, &votes).settled() {
                deadline = deadline.min(Instant::now() + GRACE + began.elapsed());
            }
        }
        votes.sort_by(|a, b| a.voter.cmp(&b.voter));
        Ok(Response::new(PollResponse { votes }))
    }
}
