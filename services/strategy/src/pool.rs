//! Asks the built-in generator and the outside ones for strategies, and has those ranked.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Link, cause, within};
use waterbear_proto::generation_client::GenerationClient;
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::strategy::Change;
use waterbear_proto::{
    Contract, GenerateRequest, GenerateResponse, MemberRole, Offer, RankRequest, Search, Situation, Strategy,
};

/// The name of the generator that comes with Waterbear.
pub const BUILT_IN: &str = "built-in";
const CALL_LIMIT: Duration = Duration::from_secs(60);
/// How long an incident waits for the outside generators once the built-in one has strategies.
const GRACE: Duration = Duration::from_millis(250);
/// How long work for quiet times waits for an outside generator that may be starting.
const START: Duration = Duration::from_secs(3);
/// The most strategies that are taken from one generator, and the most characters of what it says about them.
const MAX_STRATEGIES: usize = 8;
const MAX_TEXT: usize = 2000;

/// A generator's name, and its answer.
pub(crate) type Answer = (String, Result<GenerateResponse, Error>);

#[derive(Default)]
pub(crate) struct Harvest {
    /// The best first.
    pub(crate) strategies: Vec<Strategy>,
    /// Strategies that do not fit, and generators that had none.
    pub(crate) unfit: Vec<Offer>,
}

fn printable(text: &str) -> String {
    text.chars().take(MAX_TEXT).map(|character| if character.is_control() { ' ' } else { character }).collect()
}

/// A generator that is not reached says so in the operating system's words.
fn failure(status: Status) -> Error {
    if std::error::Error::source(&status).is_some() { Error::Unavailable(cause(&status)) } else { status.into() }
}

async fn ask_outsider(link: Link, request: GenerateRequest) -> Result<GenerateResponse, Error> {
    let began = Instant::now();
    loop {
        let answer =
            within(CALL_LIMIT, GenerationClient::new(link.clone()).generate(request.clone())).await.map_err(failure);
        let may_be_starting = matches!(answer, Err(Error::Unavailable(_))) && began.elapsed() < START;
        if !may_be_starting || request.search() != Search::Ahead {
            return answer;
        }
        tokio::time::sleep(GRACE).await;
    }
}

/// Also gives the calls that are still under way.
pub(crate) async fn ask(
    catalog: &Catalog,
    situation: &Situation,
    search: Search,
) -> Result<(Harvest, JoinSet<Answer>), Error> {
    let (peers, mut calls) = (catalog.repository().peers.of(MemberRole::Generator), JoinSet::new());
    let request =
        &GenerateRequest { situation: Some(situation.clone()), search: search.into(), ..GenerateRequest::default() };
    let generators: Vec<_> = peers
        .view()
        .outsiders(&peers.directory.plant)
        .map(|member| (member.name.clone(), peers.link(&member.name)))
        .collect();
    if let Some(configuration) = situation.configuration.as_ref().filter(|_| !generators.is_empty()) {
        let project = Some(catalog.project(&configuration.project).await?);
        for (name, link) in generators {
            let request = GenerateRequest { project: project.clone(), ..request.clone() };
            calls.spawn(async move { (name, ask_outsider(link, request).await) });
        }
    }
    let generate = |link| async move { GenerationClient::new(link).generate(request.clone()).await };
    let built_in = match crate::arming::gathered(catalog, situation).await?.filter(|_| search != Search::Thorough) {
        Some(strategy) => Ok(GenerateResponse { strategies: vec![strategy] }),
        None => peers.any(CALL_LIMIT, generate).await.map_err(failure),
    };
    let deadline = Instant::now() + if built_in.is_ok() && search != Search::Ahead { GRACE } else { CALL_LIMIT };
    let trouble = built_in.as_ref().err().filter(|error| !matches!(error, Error::Refused(_))).cloned();
    let mut answers = vec![(BUILT_IN.to_owned(), built_in)];
    while let Ok(Some(answer)) = timeout_at(deadline, calls.join_next()).await {
        answers.extend(answer.ok());
    }
    answers[1..].sort_by(|a, b| a.0.cmp(&b.0));
    let harvest = rank(catalog, situation, answers).await?;
    trouble.filter(|_| harvest.strategies.is_empty()).map_or(Ok((harvest, calls)), Err)
}

/// The built-in generator's robust contracts for all goals that plain rules can keep.
pub(crate) async fn ask_for_all(catalog: &Catalog, situation: &Situation) -> Result<Vec<Contract>, Error> {
    let search = Search::Ahead.into();
    let request = &GenerateRequest { situation: Some(situation.clone()), search, all_goals: true, project: None };
    let generate = |link| async move { GenerationClient::new(link).generate(request.clone()).await };
    let answer =
        catalog.repository().peers.of(MemberRole::Generator).any(CALL_LIMIT, generate).await.map_err(failure)?;
    let contract = |strategy: Strategy| match strategy.change {
        Some(Change::Contract(contract)) if strategy.robust => Some(contract),
        _ => None,
    };
    Ok(answer.strategies.into_iter().filter_map(contract).collect())
}

pub(crate) async fn rank(catalog: &Catalog, situation: &Situation, answers: Vec<Answer>) -> Result<Harvest, Error> {
    let mut harvest = Harvest::default();
    for (generator, answer) in answers {
        let flaw = match answer {
            Ok(answer) if answer.strategies.is_empty() => "it has no strategy".to_owned(),
            Ok(answer) => {
                let adopt = |strategy: Strategy| Strategy {
                    generator: generator.clone(),
                    method: printable(&strategy.method),
                    ..strategy
                };
                harvest.strategies.extend(answer.strategies.into_iter().take(MAX_STRATEGIES).map(adopt));
                continue;
            }
            Err(Error::Refused(reason)) => printable(&reason),
            Err(error) => format!("it does not answer: {}", printable(&error.to_string())),
        };
        harvest.unfit.push(Offer { generator, flaw, ..Offer::default() });
    }
    if !harvest.strategies.is_empty() {
        let request = &RankRequest { strategies: harvest.strategies, situation: Some(situation.clone()) };
        let call = |link| async move { SelectionClient::new(link).rank(request.clone()).await };
        let ranked = catalog.repository().peers.of(MemberRole::Validator).any(CALL_LIMIT, call).await?;
        harvest.strategies = ranked.strategies;
        harvest.unfit.extend(ranked.unfit.into_iter().map(|offer| Offer { flaw: printable(&offer.flaw), ..offer }));
    }
    Ok(harvest)
}
