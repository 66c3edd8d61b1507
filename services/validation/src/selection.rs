//! The configuration manager's service: it ranks strategies, assesses goals, and gathers the validators' votes.

use std::collections::BTreeSet;
use std::error::Error as _;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tonic::{Request, Response, Status};
use waterbear_catalog::{CompiledSituation, Plants};
use waterbear_membership::{Error, Role, Tally, cause};
use waterbear_platform::{blocking, search};
use waterbear_proto::selection_server::Selection;
use waterbear_proto::validator_client::ValidatorClient;
use waterbear_proto::{
    AssessResponse, PollRequest, PollResponse, RankRequest, RankResponse, Situation, ValidateRequest,
};
use waterbear_verify::{Limits, stranded_commands, threat};

use crate::ranking;

/// How long the validators may take.
const VOTING_TIME: Duration = Duration::from_secs(120);
/// Once the outcome is known, the rest get this long, and as long again as the others took, to be on the record.
const GRACE: Duration = Duration::from_millis(500);
/// Nobody has asked for an assessment, so it is kept small.
const ASSESSED_STATES: usize = 100_000;
const ASSESSMENT_BUDGET: Duration = Duration::from_secs(20);

/// The gRPC service that ranks strategies, assesses goals and gathers the validators' votes, for these plants.
pub struct SelectionService(pub Plants);

#[tonic::async_trait]
impl Selection for SelectionService {
    async fn rank(&self, request: Request<RankRequest>) -> Result<Response<RankResponse>, Status> {
        let RankRequest { strategies, situation } = request.into_inner();
        let situation = situation.unwrap_or_default();
        let compiled = self.0.catalog(&situation.plant).await?.compile_situation(&situation).await?;
        blocking(move || ranking::rank(&compiled, &situation, strategies)).await.map(Response::new)
    }

    async fn assess(&self, request: Request<Situation>) -> Result<Response<AssessResponse>, Status> {
        let situation = request.into_inner();
        let catalog = self.0.catalog(&situation.plant).await?;
        let CompiledSituation { plant, configuration, present, .. } = match situation.goal.is_empty() {
            true => catalog.compile_whole_situation(&situation).await?,
            false => catalog.compile_situation(&situation).await?,
        };
        if situation.goal.is_empty() && present.is_none() {
            return Err(Status::unavailable("the plant's present state is not known"));
        }
        let assess = move |watch| {
            let limits = Limits { states: ASSESSED_STATES, threads: 1, watch: Some(watch), ..Limits::default() };
            let nothing = AssessResponse::default();
            match present {
                Some(present) if situation.goal.is_empty() => {
                    stranded_commands(&plant, &configuration, present, limits)
                        .map(|stranded| AssessResponse { stranded, ..nothing })
                }
                _ => threat(&plant, &configuration, &situation.goal, present, limits)
                    .map(|run| AssessResponse { threat: run.unwrap_or_default(), ..nothing }),
            }
        };
        let found = search(ASSESSMENT_BUDGET, assess).await.map_err(Error::from)?;
        Ok(Response::new(
            found.unwrap_or_else(|obstacle| AssessResponse {
                unknown: obstacle.to_string(),
                ..AssessResponse::default()
            }),
        ))
    }

    async fn poll(&self, request: Request<PollRequest>) -> Result<Response<PollResponse>, Status> {
        let (plan, peers) = (request.into_inner().plan.unwrap_or_default(), &self.0.home().repository().peers);
        let validators = &peers.view().validators;
        let mut calls = JoinSet::new();
        for validator in validators {
            let mut client = ValidatorClient::new(peers.link(&validator.member));
            let request = ValidateRequest { validator: validator.name.clone(), plan: Some(plan.clone()) };
            calls.spawn(async move { (request.validator.clone(), client.validate(request).await) });
        }
        let began = Instant::now();
        let mut votes = Vec::new();
        let mut abstentions = BTreeSet::new();
        let mut deadline = began + VOTING_TIME;
        while let Ok(Some(answer)) = timeout_at(deadline, calls.join_next()).await {
            if let Ok((_, Err(status))) = &answer
                && status.source().is_none()
            {
                abstentions.insert(status.message().to_owned());
            }
            match answer {
                Ok((_, Ok(vote))) => votes.push(vote.into_inner()),
                // A plan with no number is only being prepared, and is tried again.
                Ok((name, Err(status))) if plan.id == 0 => tracing::debug!("{name} gave no vote: {}", cause(&status)),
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
        Ok(Response::new(PollResponse { votes, abstentions: abstentions.into_iter().collect() }))
    }
}
