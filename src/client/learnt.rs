//! What a running plant has learnt, for `suggest`.

use waterbear_membership::{ClusterClient, cause};
use waterbear_plant::Plant;
use waterbear_suggest::Experience;

use crate::arguments::Access;

/// There is nothing without a client's file, or if that is another plant's.
pub async fn experiences(access: &Access, plant: &Plant) -> anyhow::Result<Vec<Experience>> {
    if !access.config.exists() {
        return Ok(Vec::new());
    }
    let api = ClusterClient::new(&access.connect()?.1);
    if access.in_plant.is_none() && api.plant() != plant.name {
        tell!("warning: the plant that runs is {}, so it is not asked about {}", api.plant(), plant.name);
        return Ok(Vec::new());
    }
    let answer =
        api.experience().await.inspect_err(|status| tell!("warning: the plant cannot be asked: {}", cause(status)));
    let answer = answer.unwrap_or_default();
    answer.gaps.iter().for_each(|gap| tell!("warning: {gap}"));
    let experiences = Vec::from_iter(answer.experiences.iter().filter_map(|bytes| Experience::decode(bytes)));
    if experiences.len() < answer.experiences.len() {
        tell!("warning: a device runs another release of Waterbear, and what it has learnt is left out");
    }
    Ok(experiences)
}
