//! Checks the audit trail, and keeps it within its retention.
//!
//! Each entry holds the hash of the one before, so a change to one breaks the chain. Whoever rewrites the whole chain
//! cannot make it meet an anchor: the hash of an entry as it was seen earlier, or as another node has it.

use std::fmt;

use tonic::Status;
use waterbear_membership::{Keys, Repository, Transaction, audit_hash};
use waterbear_proto::AuditEntry;

/// The most deletions in one Raft entry, and the fewest that are worth one, as a share of the retention.
const BATCH: u64 = 2000;
const SLACK: u64 = 20;

/// An entry of the audit trail that somebody has seen, against which the trail can be checked later.
pub struct Anchor {
    /// The entry's number. An anchor with the number 0 is ignored.
    pub number: u64,
    /// The hash that the entry had.
    pub hash: String,
    /// Who has seen the entry.
    pub witness: String,
}

/// Why an audit trail fails its check. Each case has an entry's number, and some have an anchor's witness.
#[derive(Debug, PartialEq, Eq)]
pub enum Break {
    /// The entry's contents do not match its hash.
    Altered(u64),
    /// Something is missing or out of place before this entry.
    Unlinked(u64),
    /// The entry is not the one that the witness has seen.
    Rewritten(u64, String),
    /// The trail ends before the entry that the witness has seen.
    CutShort(u64, String),
    /// The anchor is older than the trail, which proves nothing either way.
    OutOfReach(u64, String),
}

impl fmt::Display for Break {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Break::Altered(number) => write!(formatter, "entry {number} has been altered"),
            Break::Unlinked(number) => write!(formatter, "entry {number} does not follow from the one before it"),
            Break::Rewritten(number, witness) => {
                write!(formatter, "entry {number} is not the one that {witness} has seen")
            }
            Break::CutShort(number, witness) => {
                write!(formatter, "it ends before entry {number}, which {witness} has seen")
            }
            Break::OutOfReach(number, witness) => {
                write!(formatter, "it no longer reaches back to entry {number}, which {witness} has seen")
            }
        }
    }
}

/// Checks that the entries form an unbroken chain of hashes, which agrees with every anchor.
pub fn check_trail(entries: &[AuditEntry], anchors: &[Anchor]) -> Result<(), Break> {
    for (at, entry) in entries.iter().enumerate() {
        let before = at.checked_sub(1).map(|at| &entries[at]);
        if audit_hash(entry) != entry.hash {
            return Err(Break::Altered(entry.number));
        } else if before
            .is_some_and(|before| entry.number.checked_sub(1) != Some(before.number) || before.hash != entry.previous)
        {
            return Err(Break::Unlinked(entry.number));
        }
    }
    let mut outcome = Ok(());
    for Anchor { number, hash, witness } in anchors.iter().filter(|anchor| anchor.number > 0) {
        let following =
            entries.first().filter(|entry| entry.number.checked_sub(1) == Some(*number)).map(|entry| &entry.previous);
        match entries.iter().find(|entry| entry.number == *number).map(|entry| &entry.hash).or(following) {
            Some(found) if found == hash => {}
            Some(_) => return Err(Break::Rewritten(*number, witness.clone())),
            None if entries.last().is_none_or(|entry| entry.number < *number) => {
                return Err(Break::CutShort(*number, witness.clone()));
            }
            None => outcome = Err(Break::OutOfReach(*number, witness.clone())),
        }
    }
    outcome
}

/// Removes the audit trail's oldest entries, once they exceed its retention by more than a twentieth. `last` is the
/// number of the trail's last entry.
pub async fn prune_trail(repository: &Repository, last: u64) -> Result<(), Status> {
    let kept = repository.peers.view().retention().audit;
    loop {
        let first = repository
            .relaxed()
            .scan::<AuditEntry>(Keys::AUDIT, "", 1)
            .await?
            .first()
            .map_or(last, |entry| entry.value.number);
        let excess = (last + 1).saturating_sub(first).saturating_sub(kept);
        if excess <= kept / SLACK {
            return Ok(());
        }
        let delete = |transaction: Transaction, number| transaction.delete(&Keys::audit(number));
        repository.transact((first..first + excess.min(BATCH)).fold(Transaction::default(), delete)).await?;
    }
}

#[cfg(test)]
mod tests {
    use waterbear_membership::note;

    use super::*;

    fn chain(actions: &[&str]) -> Vec<AuditEntry> {
        let mut entries: Vec<AuditEntry> = Vec::new();
        for (number, action) in (1..).zip(actions) {
            let previous = entries.last().map(|entry| entry.hash.clone()).unwrap_or_default();
            let note = Some(waterbear_proto::AuditNote { time_us: 0, ..note("ann", action, "") });
            let entry = AuditEntry { number, note, previous, hash: String::new() };
            entries.push(AuditEntry { hash: audit_hash(&entry), ..entry });
        }
        entries
    }

    #[test]
    fn each_kind_of_tampering_is_found() {
        let trail = chain(&["a", "b", "c", "d"]);
        let anchors = [Anchor { number: 2, hash: trail[1].hash.clone(), witness: "bo".to_owned() }];
        let check = |entries: &[AuditEntry]| check_trail(entries, &anchors);
        let mut altered = trail.clone();
        altered[2].note.as_mut().unwrap().actor = "eve".to_owned();

        assert_eq!(check(&trail), Ok(()));
        assert_eq!(check(&trail[2..]), Ok(()));
        assert_eq!(check(&altered), Err(Break::Altered(3)));
        assert_eq!(check(&[&trail[..2], &trail[3..]].concat()), Err(Break::Unlinked(4)));
        assert_eq!(check(&chain(&["x", "b", "c", "d"])), Err(Break::Rewritten(2, "bo".to_owned())));
        assert_eq!(check(&trail[..1]), Err(Break::CutShort(2, "bo".to_owned())));
        assert_eq!(check(&trail[3..]), Err(Break::OutOfReach(2, "bo".to_owned())));
    }
}
