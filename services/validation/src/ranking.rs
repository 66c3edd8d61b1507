//! Orders strategies by the resilience that they are predicted to lose. Nothing that a generator claims goes into that.

use waterbear_catalog::CompiledSituation;
use waterbear_model::{Arrangement, Diagnostics};
use waterbear_plant::{Plant, enforced_loss};
use waterbear_proto::strategy::Change;
use waterbear_proto::{Contract, Offer, RankResponse, Situation, Strategy};

/// Why a strategy is unfit.
#[derive(Debug, thiserror::Error)]
enum Flaw {
    #[error("{}", .0.iter().find(|problem| problem.is_error()).map_or("", |error| &error.message))]
    Malformed(#[from] Diagnostics),
    #[error("it has more than one contract")]
    SeveralContracts,
    #[error("it needs {0}, which has vetoed a plan")]
    NeedsExcluded(String),
    #[error("it is for other absent devices")]
    OtherDevices,
    #[error("a goal needs a contract, and absent devices need an arrangement")]
    WrongKind,
}

/// A strategy's change as it is to be proposed, and its loss in seconds.
type Appraisal = Result<(Change, f64), Flaw>;

fn contract(compiled: &CompiledSituation, situation: &Situation, text: &str) -> Appraisal {
    let [parsed] =
        <[_; 1]>::try_from(waterbear_enforce::Contract::parse(text, "")?).map_err(|_| Flaw::SeveralContracts)?;
    let record =
        Contract { name: parsed.name.clone(), text: parsed.text.clone(), goal: situation.goal.clone(), armed: false };
    let mut contracts = compiled.contracts.clone();
    match contracts.iter_mut().find(|existing| existing.name.eq_ignore_ascii_case(&parsed.name)) {
        Some(existing) => *existing = parsed,
        None => contracts.push(parsed),
    }
    let next = compiled.plant.configure(&contracts, None)?;
    let placed = next.enforcers.iter().filter(|enforcer| enforcer.name() == record.name);
    let is_excluded = |device: &&str| situation.excluded.iter().any(|excluded| excluded == device);
    if let Some(device) = placed.flat_map(|enforcer| enforcer.devices()).find(is_excluded) {
        return Err(Flaw::NeedsExcluded(device.to_owned()));
    }
    let loss = enforced_loss(&compiled.plant, [&compiled.configuration, &next], compiled.present.clone());
    Ok((Change::Contract(record), loss))
}

fn arrangement(normal: &Plant, situation: &Situation, text: &str) -> Appraisal {
    let arrangement = Arrangement::parse(text).map_err(Diagnostics::from)?;
    if !arrangement.absent.iter().eq(&situation.absent) {
        return Err(Flaw::OtherDevices);
    } else if let Some(device) = arrangement.moved.values().find(|device| situation.excluded.contains(device)) {
        return Err(Flaw::NeedsExcluded(device.clone()));
    }
    let arranged = normal.arranged(&arrangement)?;
    arranged.deployable()?;
    Ok((Change::Arrangement(arrangement.text()), arranged.arranged_loss(normal)))
}

/// Of strategies that make the same change, the first is kept.
pub(crate) fn rank(compiled: &CompiledSituation, situation: &Situation, strategies: Vec<Strategy>) -> RankResponse {
    let (mut ranked, plant) = (RankResponse::default(), &*compiled.plant);
    let normal = (situation.goal.is_empty() && !plant.arrangement.absent.is_empty())
        .then(|| plant.arranged(&Arrangement::default()));
    for strategy in strategies {
        let appraisal = match (&strategy.change, situation.goal.is_empty(), &normal) {
            (_, _, Some(Err(errors))) => Err(errors.clone().into()),
            (Some(Change::Contract(contract_record)), false, _) => contract(compiled, situation, &contract_record.text),
            (Some(Change::Arrangement(text)), true, Some(Ok(normal))) => arrangement(normal, situation, text),
            (Some(Change::Arrangement(text)), true, None) => arrangement(plant, situation, text),
            _ => Err(Flaw::WrongKind),
        };
        match appraisal {
            Ok((change, _)) if ranked.strategies.iter().any(|strategy| strategy.change.as_ref() == Some(&change)) => {}
            Ok((change, loss)) => {
                let predicted_loss_s = (loss * 1e3).round() / 1e3;
                ranked.strategies.push(Strategy { change: Some(change), predicted_loss_s, ..strategy });
            }
            Err(flaw) => {
                ranked.unfit.push(Offer {
                    generator: strategy.generator,
                    method: strategy.method,
                    flaw: flaw.to_string(),
                    ..Offer::default()
                });
            }
        }
    }
    ranked.strategies.sort_by(|a, b| a.predicted_loss_s.total_cmp(&b.predicted_loss_s));
    ranked
}
