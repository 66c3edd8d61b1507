//! Arming: puts a goal's certified fix on its device before any fault.

use waterbear_adaptation::Generation;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_catalog::Catalog;
use waterbear_enactment::{AdvanceVotes, file};
use waterbear_membership::{Error, PlanName};
use waterbear_model::Approval;
use waterbear_plant::Plant;
use waterbear_proto::strategy::Change;
use waterbear_proto::{Configuration, Contract, Incident, Plan, PlanRecord, PlanState, Situation, Strategy};

/// Whether an operator has rejected this contract, or has lifted it and nothing else.
fn is_declined(record: &PlanRecord, contract: &Contract) -> bool {
    let Some(Plan { from: Some(from), to: Some(to), .. }) = &record.plan else { return false };
    let others = from.contracts.iter().filter(|other| other.text != contract.text);
    match record.state() {
        PlanState::Enacted => !record.author.is_empty() && from.contracts != to.contracts && others.eq(&to.contracts),
        PlanState::Refused => {
            RefusalKind::from(record.refusal()) == RefusalKind::Rejected
                && to
                    .contracts
                    .iter()
                    .any(|armed| armed.armed && armed.text == contract.text && !from.contracts.contains(armed))
        }
        _ => false,
    }
}

/// Marks contracts that need no model as armed, if the manifest wants such fixes. None is marked in the place of a fix for a
/// violation, nor if an operator has declined it since the last new version.
pub(crate) async fn mark_all(
    catalog: &Catalog,
    current: &Configuration,
    contracts: &mut [Contract],
) -> Result<(), Error> {
    if !catalog.plant(&current.project).await?.manifest.adaptation.arms() {
        return Ok(());
    }
    let mut plans = catalog.repository().load_latest::<PlanRecord>().await?;
    plans.sort_by_key(|record| std::cmp::Reverse(record.plan.as_ref().map(|plan| plan.id)));
    let keeps_version = |record: &&PlanRecord| {
        record.state() != PlanState::Enacted || record.plan.iter().all(|plan| plan.migration.is_none())
    };
    for contract in contracts {
        let is_apart = |other: &Contract| other.armed || other.name != contract.name && other.goal != contract.goal;
        contract.armed = current.contracts.iter().all(is_apart)
            && !plans.iter().take_while(keeps_version).any(|record| is_declined(record, contract));
    }
    Ok(())
}

/// As [`mark_all`], for a strategy's contract.
pub(crate) async fn mark(
    catalog: &Catalog,
    current: &Configuration,
    mut strategy: Strategy,
) -> Result<Strategy, Error> {
    if let (Some(Change::Contract(contract)), true) = (&mut strategy.change, strategy.robust) {
        mark_all(catalog, current, std::slice::from_mut(contract)).await?;
    }
    Ok(strategy)
}

/// A goal's armed fix, if that was made for the same goal on several devices, whose blocks have since come together on one.
///
/// Such a fix stays, since a rule for one device could not follow the blocks apart again.
pub(crate) async fn gathered(catalog: &Catalog, situation: &Situation) -> Result<Option<Strategy>, Error> {
    let (Some(current), goal) = (&situation.configuration, &situation.goal) else { return Ok(None) };
    let Some(contract) = current.contracts.iter().find(|contract| contract.armed && contract.goal == *goal) else {
        return Ok(None);
    };
    let plans = catalog.repository().load_latest::<PlanRecord>().await?;
    let plans =
        plans.into_iter().filter(|record| record.state() == PlanState::Enacted).filter_map(|record| record.plan);
    let is_new = |plan: &Plan| {
        let has_it = |end: &Option<Configuration>| end.iter().any(|end| end.contracts.contains(contract));
        has_it(&plan.to) && !has_it(&plan.from)
    };
    let origin = plans.filter(is_new).max_by_key(|plan| plan.id).and_then(|plan| plan.to);
    let Some(origin) = origin.filter(|origin| origin.project != current.project) else { return Ok(None) };
    let (then, now) = (catalog.plant(&origin.project).await?, catalog.plant(&current.project).await?);
    let spans = |plant: &Plant| plant.spanning_goals().any(|other| other.name == *goal);
    Ok((spans(&then) && !spans(&now) && then.meanings() == now.meanings()).then(|| Strategy {
        change: Some(Change::Contract(Contract { armed: false, ..contract.clone() })),
        method: "the rules that have followed its blocks".to_owned(),
        robust: true,
        ..Strategy::default()
    }))
}

/// The contract that a plan puts in force, if that is an armed one.
fn armed_by(plan: &Plan) -> Option<&Contract> {
    let (from, to) = plan.from.as_ref().zip(plan.to.as_ref())?;
    to.contracts.iter().find(|contract| contract.armed && !from.contracts.contains(contract))
}

/// Files a certified plan if it arms a fix. Unless a person approves every plan anyway, it must cost nothing.
pub(crate) async fn arm(catalog: &Catalog, plan: &Plan, votes: &AdvanceVotes) -> Result<(), Error> {
    let (repository, Some(contract), Some(current)) = (catalog.repository(), armed_by(plan), &plan.from) else {
        return Ok(());
    };
    let mut grounds = votes.votes.iter().flat_map(|vote| &vote.grounds);
    let is_costly = grounds.any(|grounds| !grounds.impossible.is_empty() || grounds.excess_loss_s > 0.0);
    let incidents = repository.load_unfinished::<Incident>().await?;
    if is_costly && catalog.plant(&current.project).await?.manifest.adaptation.approval != Approval::Manual
        || incidents.iter().any(|incident| incident.value.subject == plan.goal && incident.value.pending)
    {
        return Ok(());
    }
    let unfinished = repository.load_unfinished::<PlanRecord>().await?;
    if unfinished.iter().any(|record| matches!(record.value.state(), PlanState::Proposed | PlanState::Certified)) {
        return Err(Error::Unavailable("another plan is being voted on, which arming would outdate".to_owned()));
    }
    match unfinished.iter().find_map(|record| armed_by(record.value.plan.as_ref()?)) {
        Some(waiting) if waiting.text == contract.text => Ok(()),
        // Enacting either plan would outdate the other.
        Some(waiting) => Err(Error::Unavailable(format!("{} is being armed first", waiting.name))),
        None => {
            let name = PlanName::Arming(Generation(current.generation), &contract.name);
            file(catalog, plan, Some(votes), &repository.named::<PlanRecord>(name).await?, "").await.map(drop)
        }
    }
}
