//! `arrange`: a line's routes, and how a plant would go on without some devices.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};
use waterbear_plant::{HORIZON, Plant};

use super::load;
use crate::output::Outcome;

fn without(normal: &Plant, names: &[String]) -> anyhow::Result<(Plant, String)> {
    let devices = normal.devices();
    let find = |name: &String| {
        let device = devices.iter().find(|device| device.eq_ignore_ascii_case(name)).map(|device| (*device).to_owned());
        device.with_context(|| format!("there is no device named {name}; the devices are {}", devices.join(", ")))
    };
    let absent: BTreeSet<String> = names.iter().map(find).collect::<anyhow::Result<_>>()?;
    let found = waterbear_generate::arrangements(normal, &normal.configure(&[], None)?, &absent, &BTreeSet::new());
    let best = found
        .map_err(|cause| anyhow!("nothing makes up for {}: {cause}", Vec::from_iter(absent).join(" and ")))?
        .remove(0);
    Ok((normal.arranged(&best.arrangement)?, best.method))
}

pub fn arrange(project: &Path, absent: &[String], as_json: bool) -> anyhow::Result<Outcome> {
    let normal = load(project)?;
    ensure!(
        normal.is_flexible(),
        "{} has nothing to arrange; add [production] or [placement] to its waterbear.toml",
        normal.name
    );
    let adapted = (!absent.is_empty()).then(|| without(&normal, absent)).transpose()?;
    let plant = adapted.as_ref().map_or(&normal, |adapted| &adapted.0);
    let (loss, absent) = (plant.arranged_loss(&normal), &plant.arrangement.absent);
    let line = plant
        .line
        .as_ref()
        .map(|(line, routes)| (line, routes, line.rate(routes, absent)))
        .filter(|routed| routed.2 > 0.0);
    let routes = line.map(|(line, routes, _)| line.write(routes)).unwrap_or_default();
    let hosts = plant.movables.iter().map(|movable| {
        (&movable.name, Some(plant.flat().device_of(movable.blocks[0])).filter(|device| !plant.is_absent(device)))
    });
    if as_json {
        let (rate, limit) = line.map(|(line, routes, rate)| (rate, line.limit(routes))).unzip();
        let hosts: serde_json::Map<String, Value> = hosts.map(|(name, device)| (name.clone(), device.into())).collect();
        say!(
            "{:#}",
            json!({ "absent": absent, "routes": routes, "rate_per_s": rate, "bottleneck": limit, "placement": hosts, "predicted_loss_s": loss })
        );
        return Ok(Outcome::Done);
    }
    routes
        .iter()
        .for_each(|route| say!("route  {} {:5.1} %  {}", route.product, 100.0 * route.weight, route.path.join(" ")));
    if let Some((line, routes, rate)) = line {
        say!(
            "rate   {rate:.3} workpieces a second, limited by {}; one is fed in every {}",
            line.limit(routes),
            line.takt(routes)
        );
    }
    hosts.for_each(|(name, device)| say!("place  {name} on {}", device.unwrap_or("no device")));
    if let Some((_, method)) = &adapted {
        say!("loss   {loss:.3} s in {HORIZON}, with {method}");
    }
    Ok(Outcome::Done)
}
