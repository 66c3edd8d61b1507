//! `plants` and `plant`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use waterbear_catalog::bundle;
use waterbear_membership::{ClusterClient, Credentials, Peers, check_label};
use waterbear_proto::*;

use crate::administration::{call, device_invitation, issue, redeem};
use crate::hosting::{Siting, admit};
use crate::offline::load_either;
use crate::output::{Outcome, counted, table};

/// A token that is used at once.
const TOKEN_S: u64 = 60;

#[derive(Subcommand)]
pub enum PlantCommand {
    /// Give the cluster another plant
    Add(Add),
    /// Set a plant's labels with KEY=VALUE, and remove them with KEY-
    Label {
        name: String,
        #[arg(required = true, value_name = "KEY=VALUE", value_delimiter = ',')]
        labels: Vec<String>,
    },
    /// Take a plant out of the cluster and revoke its members; its devices run on by themselves
    Remove {
        name: String,
        /// Go ahead even though its plans and incidents are deleted
        #[arg(long)]
        delete_history: bool,
    },
}

#[derive(Args)]
pub struct Add {
    /// A folder or a system file
    project: PathBuf,
    /// By default, the project's
    #[arg(long)]
    name: Option<String>,
    #[arg(long = "label", value_name = "KEY=VALUE", value_delimiter = ',', value_parser = label)]
    labels: Vec<(String, String)>,
    /// Write a file for each of its agents into this folder, which is new or empty; otherwise `invite` them
    #[arg(long, value_name = "DIR", required_unless_present = "no_agents")]
    out: Option<PathBuf>,
    /// Make no files, because each device is to `join` with a token
    #[arg(long, conflicts_with_all = ["out", "Siting"])]
    no_agents: bool,
    #[command(flatten)]
    siting: Siting,
    /// Add it with the manifest's plant model in place of the process
    #[arg(long)]
    model: bool,
}

fn label(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or_else(|| format!("`{text}` is not of the form KEY=VALUE"))?;
    check_label(key, value).map(|()| (key.to_owned(), value.to_owned()))
}

fn written(labels: &BTreeMap<String, String>) -> String {
    labels.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")
}

pub(super) async fn list(api: &ClusterClient, selector: String, as_json: bool) -> anyhow::Result<Outcome> {
    let request = ListPlantsRequest { selector };
    let plants =
        api.fleet(request, |mut client, request| async move { client.list_plants(request).await }).await?.plants;
    let as_value = |plant: &PlantSummary| {
        json!({
            "name": plant.name,
            "labels": plant.labels,
            "configuration": plant.configuration,
            "project": plant.project,
            "contracts": plant.contracts,
            "devices": plant.devices,
            "incidents": plant.incidents,
            "plans_under_way": plant.plans,
        })
    };
    let row = |plant: &PlantSummary| {
        let state = match (&plant.incidents[..], plant.plans) {
            ([], 0) => "no open incident".to_owned(),
            ([], plans) => format!("{} under way", counted(plans as usize, "plan")),
            ([only], _) => only.clone(),
            ([.., last], _) => format!("{last}, and {} more", plant.incidents.len() - 1),
        };
        let (version, devices) = (format!("{:.12}", plant.project), plant.devices.to_string());
        [plant.name.clone(), written(&plant.labels), version, devices, plant.contracts.join(","), state]
    };
    match &plants[..] {
        _ if as_json => say!("{:#}", plants.iter().map(as_value).collect::<Value>()),
        [] => say!("no plant matches"),
        _ => table(["plant", "labels", "version", "devices", "contracts", "state"], plants.iter().map(row)),
    }
    Ok(Outcome::Done)
}

async fn add(credentials: &Credentials, peers: &Peers, arguments: Add) -> anyhow::Result<()> {
    let Add { project, name, labels, out, siting, model, .. } = arguments;
    let plant = load_either(&project, model)?;
    admit(&plant)?;
    out.iter().try_for_each(|out| siting.prepare(out))?;
    let (name, devices) = (name.unwrap_or_else(|| plant.name.clone()), siting.devices(&plant, &mut Vec::new())?);
    let roster = ClusterClient::new(peers).members().await?.roster.unwrap_or_default();
    for member in roster.members.iter().filter(|member| !member.keys.is_empty() && out.is_some()) {
        ensure!(
            devices.iter().all(|device| device.address != member.address),
            "{} is the address of {}",
            member.address,
            member.name
        );
    }
    let taken = roster.plants.iter().any(|entry| entry.name == name);
    ensure!(!taken, "there is a plant named {name}; give this one another --name");
    let request =
        AddPlantRequest { name: name.clone(), project: Some(bundle(&plant)), labels: labels.into_iter().collect() };
    call(peers, request, |mut client, request| async move { client.add_plant(request).await }).await?;
    let Some(out) = out else {
        say!("{name} is added");
        for device in &devices {
            tell!("next: waterbear invite {} --role device --address HOST:PORT --plant {name:?}", device.name);
        }
        return Ok(());
    };
    let (peers, mut members) = (peers.in_plant(&name), Vec::new());
    let mut enrol = async || {
        for device in &devices {
            let invitation =
                Invitation { address: device.address.clone(), valid_for_s: TOKEN_S, ..device_invitation(&device.name) };
            members.push(redeem(issue(credentials, &peers, invitation).await?).await?);
        }
        siting.write(&out, &devices, &mut members, None)
    };
    enrol()
        .await
        .with_context(|| format!("{name} is added, but its agents have no files; `plant remove` it and try again"))
}

pub(super) async fn execute(
    credentials: &Credentials,
    peers: &Peers,
    command: PlantCommand,
) -> anyhow::Result<Outcome> {
    match command {
        PlantCommand::Add(arguments) => add(credentials, peers, arguments).await?,
        PlantCommand::Label { name, labels } => {
            let mut request = LabelPlantRequest { name, ..LabelPlantRequest::default() };
            for text in &labels {
                match text.strip_suffix('-').filter(|key| !key.contains('=')) {
                    Some(key) => request.unset.push(key.to_owned()),
                    None => request.set.extend([label(text).map_err(anyhow::Error::msg)?]),
                }
            }
            let plant =
                call(peers, request, |mut client, request| async move { client.label_plant(request).await }).await?;
            say!(
                "{} has {}",
                plant.name,
                if plant.labels.is_empty() { "no labels".to_owned() } else { written(&plant.labels) }
            );
        }
        PlantCommand::Remove { name, delete_history } => {
            let request = RemovePlantRequest { name: name.clone(), delete_history };
            let revoked = call(peers, request, |mut client, request| async move { client.remove_plant(request).await })
                .await?
                .revoked;
            say!(
                "{name} is removed, with {}; any device that runs goes on by itself",
                counted(revoked.len(), "member")
            );
        }
    }
    Ok(Outcome::Done)
}
