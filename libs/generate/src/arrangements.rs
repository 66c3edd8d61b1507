//! Ways for a plant to go on without some devices: other routes for its line, and other homes for its blocks.

use std::collections::BTreeSet;

use waterbear_model::Arrangement;
use waterbear_plant::{Configuration, Plant};

use crate::placement::place;

/// Placements on other devices, in case the validators refuse the first.
const MAX_PLACEMENTS: usize = 3;

/// One way for a plant to go on without some devices.
pub struct Alternative {
    /// The routes and the placement of blocks under which the plant goes on.
    pub arrangement: Arrangement,
    /// What the arrangement does and what it leaves undone, in words.
    pub method: String,
}

/// The ways for a plant to go on without the `absent` devices, the best first, or why nothing can be done.
/// `configuration` is the present one, of all devices. The `excluded` devices are there, but get no work.
pub fn arrangements(
    plant: &Plant,
    configuration: &Configuration,
    absent: &BTreeSet<String>,
    excluded: &BTreeSet<String>,
) -> Result<Vec<Alternative>, String> {
    if absent.is_empty() {
        return Ok(vec![Alternative {
            arrangement: Arrangement::default(),
            method: "the normal arrangement".to_owned(),
        }]);
    }
    let (mut routes, mut deeds, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    if let Some((line, _)) = &plant.line {
        match line.plan(&absent.union(excluded).cloned().collect()) {
            Ok(planned) => {
                let rate = line.rate(&planned, absent);
                deeds.push(format!("routes for {rate:.3} workpieces a second, limited by {}", line.limit(&planned)));
                routes = line.write(&planned);
            }
            Err(problem) => failures.push(problem.message),
        }
    }
    let (mut alternatives, mut excluded) = (Vec::new(), excluded.clone());
    while alternatives.len() < MAX_PLACEMENTS {
        let placement = place(plant, configuration, absent, &excluded);
        let moves = placement.moved.iter().map(|(name, device)| format!("{name} on {device}"));
        let deeds: Vec<String> = deeds.iter().cloned().chain(moves).collect();
        let (stays, failures) = (placement.moved.is_empty(), [&failures[..], &placement.left].concat());
        if stays && !alternatives.is_empty() {
            break;
        } else if deeds.is_empty() && plant.arrangement.absent.is_subset(absent) {
            let idle = "it has no station, and the manifest lists none of its blocks as movable";
            return Err(if failures.is_empty() { idle.to_owned() } else { failures.join("; ") });
        }
        excluded.extend(placement.moved.values().cloned());
        let method = Some([deeds, failures].concat().join("; ")).filter(|text| !text.is_empty());
        let arrangement = Arrangement { absent: absent.clone(), moved: placement.moved, routes: routes.clone() };
        alternatives.push(Alternative { arrangement, method: method.unwrap_or_else(|| "no block moves".to_owned()) });
    }
    Ok(alternatives)
}
