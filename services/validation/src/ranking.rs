//! Orders strategies by the resilience that they are predicted to lose. Nothing that a generator claims goes into that.

use waterbear_catalog::Standing;
use waterbear_model::{Arrangement, Diagnostics};
use waterbear_proto::strategy::Change;
use waterbear_proto::{Contract, Offer, RankResponse, Situation, Strategy};
use waterbear_reconfigure::{Plant, enforced_loss};

/// A strategy's change as it is to be proposed, and its loss in seconds. An error is its flaw.
type Appraisal = Result<(Change, f64), String>;

fn first(errors: Diagnostics) -> String {
    errors
        .iter()
        .find(|diagnostic| diagnostic.is_error())
        .map(|diagnostic| diagnostic.message.clone())
        .unwrap_or_default()
}

fn contract(standing: &Standing, situation: &Situation, text: &str) -> Appraisal {
    let [parsed] = <[_; 1]>::try_from(waterbear_enforce::Contract::parse(text, "").map_err(first)?)
        .map_err(|_| "it has more than one contract")?;
    let record = Contract { name: parsed.name.clone(), text: parsed.text.clone(), goal: situation.goal.clone() };
    let mut contracts = standing.contracts.clone();
    match contracts.iter_mut().find(|existing| existing.name.eq_ignore_ascii_case(&parsed.name)) {
        Some(existing) => *existing = parsed,
        None => contracts.push(parsed),
    }
    let next = standing.plant.configure(&contracts, None).map_err(first)?;
    let placed = next.enforcers.iter().filter(|enforcer| enforcer.name() == record.name);
    if let Some(enforcer) = placed.into_iter().find(|enforcer| situation.excluded.contains(&enforcer.device)) {
        return Err(format!("it needs {}, which has vetoed a plan", enforcer.device));
    }
    let loss = enforced_loss(&standing.plant, [&standing.configuration, &next], standing.present.clone());
    Ok((Change::Contract(record), loss))
}

fn arrangement(normal: &Plant, situation: &Situation, text: &str) -> Appraisal {
    let arrangement = Arrangement::parse(text).map_err(|problem| problem.message)?;
    if !arrangement.absent.iter().eq(&situation.absent) {
        return Err("it is for other absent devices".to_owned());
    } else if let Some(device) = arrangement.moved.values().find(|device| situation.excluded.contains(device)) {
        return Err(format!("it needs {device}, which has vetoed a plan"));
    }
    let arranged = normal.arranged(&arrangement).map_err(first)?;
    arranged.deployable().map_err(first)?;
    Ok((Change::Arrangement(arrangement.text()), arranged.arranged_loss(normal)))
}

/// Of strategies that make the same change, the first is kept.
pub(crate) fn rank(standing: &Standing, situation: &Situation, strategies: Vec<Strategy>) -> RankResponse {
    let (mut ranked, plant) = (RankResponse::default(), &*standing.plant);
    let normal = (situation.goal.is_empty() && !plant.arrangement.absent.is_empty())
        .then(|| plant.arranged(&Arrangement::default()));
    for strategy in strategies {
        let appraisal = match (&strategy.change, situation.goal.is_empty(), &normal) {
            (_, _, Some(Err(errors))) => Err(errors.to_string()),
            (Some(Change::Contract(contract_record)), false, _) => contract(standing, situation, &contract_record.text),
            (Some(Change::Arrangement(text)), true, Some(Ok(normal))) => arrangement(normal, situation, text),
            (Some(Change::Arrangement(text)), true, None) => arrangement(plant, situation, text),
            _ => Err("a goal needs a contract, and absent devices need an arrangement".to_owned()),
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
                    flaw,
                    ..Offer::default()
                });
            }
        }
    }
    ranked.strategies.sort_by(|a, b| a.predicted_loss_s.total_cmp(&b.predicted_loss_s));
    ranked
}
