//! `restore`: a node's data folder from a backup.

use anyhow::Context;
use waterbear_host::ROSTER_FILE;
use waterbear_knowledge::{Restoration, decode_image};
use waterbear_membership::{Credentials, TlsKey, key_id, read_record};

use crate::arguments::Restore;
use crate::output::Outcome;

pub fn restore(arguments: &Restore) -> anyhow::Result<Outcome> {
    let Restore { backup, enrolment, data, roster, alone } = arguments;
    let read = || decode_image(&std::fs::read(backup)?);
    let image = read().with_context(|| format!("cannot restore {}", backup.display()))?;
    let credentials = Credentials::read(enrolment)?;
    let key = key_id(TlsKey::from_pem(&credentials.key).context("the node's key cannot be read")?.public());
    let data = data.clone().unwrap_or_else(|| super::default_folder(enrolment));
    let _lock = super::claim(&data)?;
    let roster = match roster {
        Some(path) => Some(read_record(path)?.with_context(|| format!("there is no {}", path.display()))?),
        None => read_record(&data.join(ROSTER_FILE))?,
    };
    let (revision, later) = (image.position.as_ref().map_or(0, |position| position.index), roster.is_some());
    let restoration = Restoration { member: &credentials.name, key: &key, roster, alone: *alone };
    let mut voters = waterbear_knowledge::restore(image, &data.join("knowledge"), restoration)?;
    say!("{} is restored to revision {revision} in {}", credentials.name, data.display());
    voters.retain(|name| *name != credentials.name);
    if !voters.is_empty() {
        tell!("restore the same backup, with the same roster, for {}; then start them all", voters.join(" and "));
    }
    if *alone {
        tell!("the other nodes have lost their keys; once this one runs, `revoke` each to remove its validator too");
    }
    if !later {
        tell!("warning: the members are those of the backup; `revoke` again any that were revoked since");
    }
    Ok(Outcome::Done)
}
