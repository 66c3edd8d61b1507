//! Adds, labels and removes plants.

use std::collections::BTreeMap;

use waterbear_catalog::{Catalog, no_such_plant};
use waterbear_membership::{Error, Keys, Repository, Transaction, check_label, hash, note, sees_all, set_keys};
use waterbear_proto::{
    AddPlantRequest, Invitation, LabelPlantRequest, PlantEntry, RemovePlantRequest, Rollout, Roster,
};

const MAX_PLANTS: usize = 1000;
const MAX_NAME_BYTES: usize = 63;
const MAX_LABELS: usize = 32;

fn listed<'a>(roster: &'a Roster, name: &str) -> Option<&'a PlantEntry> {
    roster.plants.iter().find(|plant| plant.name == name)
}

pub(crate) fn check_listed(repository: &Repository, roster: &Roster, name: &str) -> Result<(), Error> {
    let is_known = name == repository.peers.directory.home || listed(roster, name).is_some();
    if is_known { Ok(()) } else { Err(no_such_plant(name).into()) }
}

fn check_labels(labels: &BTreeMap<String, String>) -> Result<String, Error> {
    if labels.len() > MAX_LABELS {
        return Err(Error::Invalid(format!("a plant may have {MAX_LABELS} labels")));
    }
    labels.iter().try_for_each(|(key, value)| check_label(key, value)).map_err(Error::Invalid)?;
    Ok(labels.iter().map(|(key, value)| format!(" {key}={value}")).collect())
}

pub(crate) async fn add(home: &Catalog, actor: &str, request: AddPlantRequest) -> Result<PlantEntry, Error> {
    let (name, project, labels) = (request.name, request.project.unwrap_or_default(), request.labels);
    let is_plain = name.trim() == name && !name.contains(|character: char| character.is_control() || character == ',');
    if !is_plain || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(Error::Invalid(format!("a plant's name has 1 to {MAX_NAME_BYTES} bytes, and no comma")));
    }
    let (told, catalog, repository) = (check_labels(&labels)?, home.in_plant(&name), home.repository());
    catalog.compile(&project).await?.deployable().map_err(|errors| Error::Invalid(errors.to_string()))?;
    let entry = PlantEntry { name: name.clone(), project: hash(&project), labels };
    let edit = async |mut roster: Roster| {
        if listed(&roster, &name) == Some(&entry) {
            return Ok(None);
        } else if check_listed(repository, &roster, &name).is_ok() {
            return Err(Error::Taken(format!("there is a plant named {name}; give this one another --name")));
        } else if roster.plants.len() >= MAX_PLANTS {
            return Err(Error::Full(format!("a cluster may have {MAX_PLANTS} plants")));
        }
        roster.plants.push(entry.clone());
        // A plant that had this name has left its generation, so that no configuration recurs.
        let before = repository.get(&catalog.repository().keys.configuration()).await?;
        let noted = note(actor, "add", &format!("plant {name}{told}, with project {:.12}", entry.project));
        Ok(Some((roster, catalog.installing(&project, &before).noting(noted))))
    };
    repository.edit_roster(edit).await?;
    Ok(entry)
}

pub(crate) async fn label(
    repository: &Repository,
    actor: &str,
    request: &LabelPlantRequest,
) -> Result<PlantEntry, Error> {
    let LabelPlantRequest { name, set, unset } = request;
    let edit = async |mut roster: Roster| {
        check_listed(repository, &roster, name)?;
        let (before, at) = (roster.plants.clone(), roster.plants.iter().position(|listed| listed.name == *name));
        let entry = match at {
            Some(at) => &mut roster.plants[at],
            None => roster.plants.push_mut(PlantEntry { name: name.clone(), ..PlantEntry::default() }),
        };
        entry.labels.retain(|key, _| !unset.contains(key));
        entry.labels.extend(set.clone());
        let noted = note(actor, "label", &format!("plant {name}{}", check_labels(&entry.labels)?));
        Ok((roster.plants != before).then(|| (roster, Transaction::default().noting(noted))))
    };
    listed(&repository.edit_roster(edit).await?, name).cloned().ok_or_else(|| no_such_plant(name).into())
}

async fn check_removable(
    repository: &Repository,
    RemovePlantRequest { name, delete_history }: &RemovePlantRequest,
) -> Result<(), Error> {
    let rollouts = repository.of_fleet().unfinished::<Rollout>(Keys::ROLLOUTS).await?;
    let mut records = 0;
    for series in [Keys::PLANS, Keys::INCIDENTS] {
        records += repository.scan::<()>(&Keys::new(name).series(series), "", 1).await?.len();
    }
    let reason = match rollouts.iter().find(|rollout| rollout.value.targets.iter().any(|target| target.plant == *name))
    {
        _ if *name == repository.peers.directory.home => format!("the cluster was founded with {name}, and keeps it"),
        Some(rollout) => format!("roll-out {} is under way in {name}; wait for it, or `abort` it", rollout.value.id),
        None if records > 0 && !delete_history => {
            format!("the plans and incidents of {name} would go with it; make a `backup`, and add --delete-history")
        }
        None => return Ok(()),
    };
    Err(Error::Refused(reason))
}

/// Gives the members that it has revoked. Only its last configuration stays, for a later plant of its name to count on
/// from.
pub(crate) async fn remove(
    repository: &Repository,
    actor: &str,
    request: &RemovePlantRequest,
) -> Result<Vec<String>, Error> {
    let (name, before) = (&*request.name, repository.roster().await?.value);
    check_listed(repository, &before, name)?;
    check_removable(repository, request).await?;
    let edit = async |mut roster: Roster| {
        roster.plants.retain(|plant| plant.name != name);
        let bound = roster.members.iter_mut().filter(|member| member.plant == name && !sees_all(member));
        bound.for_each(|member| set_keys(member, Vec::new()));
        let (plant_keys, mut tokens) =
            (Keys::new(name), repository.scan::<Invitation>(Keys::INVITATIONS, "", 0).await?);
        tokens.retain(|token| token.value.plant == name);
        let mut work = repository.scan::<()>(plant_keys.plant(), "", 0).await?;
        // Retention finds the projects that nobody uses by their marks.
        work.retain(|record| {
            record.key != plant_keys.configuration() && !record.key.starts_with(&plant_keys.use_of(""))
        });
        let keys = work.iter().map(|record| &record.key).chain(tokens.iter().map(|token| &token.key));
        let noted = Transaction::default().noting(note(actor, "remove", &format!("plant {name}")));
        Ok(Some((roster, keys.fold(noted, |transaction, key| transaction.delete(key)))))
    };
    repository.edit_roster(edit).await?;
    let revoked = before
        .members
        .into_iter()
        .filter(|member| member.plant == name && !sees_all(member) && !member.keys.is_empty());
    Ok(revoked.map(|member| member.name).collect())
}
