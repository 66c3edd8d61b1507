//! Admits, revokes and rekeys members.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use waterbear_membership::{
    Caller, Error, Repository, Transaction, changed_validators, find_member, has_role, note, put_member, set_keys,
};
use waterbear_platform::now_us;
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{Electorate, Member, MemberRequest, MemberRole, NodeChange, ReshapeRequest, Roster};

use crate::invitations::withdraw;

const CALL_LIMIT: Duration = Duration::from_secs(2);
/// How long a new node may take to catch up, and a new leader to hear from the others.
const CATCH_UP: Duration = Duration::from_secs(20);
const ROLL_CALL: Duration = Duration::from_secs(1);
/// So many new keys in so many microseconds. Each costs every member a new roster, and the trail an entry.
const ROTATIONS: (usize, u64) = (5, 3_600_000_000);
const RETRY: Duration = Duration::from_millis(100);

async fn reshape(
    repository: &Repository,
    member: &Member,
    change: NodeChange,
    patience: Duration,
) -> Result<(), Error> {
    let (request, deadline) = (ReshapeRequest { node: member.node, change: change.into() }, Instant::now() + patience);
    loop {
        let call = |link| async move { KnowledgeClient::new(link).reshape(request).await };
        match repository.peers.any(CALL_LIMIT, call).await.map_err(Error::from) {
            Err(Error::Refused(_)) if Instant::now() < deadline => sleep(RETRY).await,
            Err(error) => return Err(error.after(&format!("{} stays as it is", member.name))),
            Ok(_) => return Ok(()),
        }
    }
}

fn named(roster: &Roster, name: &str) -> Result<Member, Error> {
    find_member(roster, name)
        .cloned()
        .ok_or_else(|| Error::NotFound(format!("no member is named {name}; see `members`")))
}

/// Gives the roster the validators with a member's or without them, if the owner has signed just that.
fn elect(
    repository: &Repository,
    roster: &mut Roster,
    member: &Member,
    with: bool,
    signed: &Option<Electorate>,
) -> Result<bool, Error> {
    let Some(validators) = changed_validators(roster, member, with) else { return Ok(false) };
    let (owner, version) =
        (&repository.peers.directory.owner, roster.electorate.as_ref().map_or(0, |electorate| electorate.version));
    let Some(signed) =
        signed.as_ref().filter(|electorate| owner.as_ref().is_some_and(|owner| owner.has_signed(electorate)))
    else {
        let reason = "only the owner's key can change the validators; it is the line `owner_key` of the first admin's client.toml";
        return Err(Error::Denied(reason.to_owned()));
    };
    if validators.is_empty() {
        return Err(Error::Refused(format!("{} has the last validators", member.name)));
    } else if (1..validators.len()).any(|at| validators[..at].iter().any(|earlier| earlier.name == validators[at].name))
    {
        return Err(Error::Refused("another validator has that name".to_owned()));
    } else if signed.validators != validators || signed.version <= version {
        return Err(Error::Conflict("the validators have changed meanwhile; try again".to_owned()));
    }
    roster.electorate = Some(signed.clone());
    Ok(true)
}

pub(crate) async fn admit(repository: &Repository, actor: &str, request: &MemberRequest) -> Result<Roster, Error> {
    let check = |roster: &mut Roster| {
        let member = named(roster, &request.name)?;
        if member.keys.is_empty() {
            return Err(Error::Refused(format!("{} has been revoked; `invite` it anew", member.name)));
        } else if member.node == 0 && member.validators.is_empty() {
            return Err(Error::Refused(format!("{} is no node or validator, and needs no admission", member.name)));
        }
        elect(repository, roster, &member, true, &request.electorate).map(|_| member)
    };
    let member = check(&mut repository.roster().await?.value)?;
    if member.node != 0 {
        reshape(repository, &member, NodeChange::AddLearner, Duration::ZERO).await?;
        reshape(repository, &member, NodeChange::Promote, CATCH_UP).await?;
    }
    let edit = async |mut roster: Roster| {
        check(&mut roster)?;
        Ok(Some((roster, Transaction::default().noting(note(actor, "admit", &request.name)))))
    };
    repository.edit_roster(edit).await
}

/// Whether it has a key or a vote left.
fn counts(roster: &Roster, member: &Member) -> bool {
    !member.keys.is_empty() || changed_validators(roster, member, false).is_some()
}

pub(crate) async fn revoke(repository: &Repository, actor: &str, request: &MemberRequest) -> Result<Roster, Error> {
    let (name, mut roster) = (&request.name, repository.roster().await?.value);
    let (tokens, noted) = (withdraw(repository, name).await?, note(actor, "revoke", name));
    if !tokens.is_empty() && find_member(&roster, name).is_none_or(|member| !counts(&roster, member)) {
        repository.transact(tokens.noting(noted)).await?;
        return Ok(roster);
    }
    let check = |roster: &mut Roster| {
        let member = named(roster, name)?;
        let other_has = |role| {
            roster
                .members
                .iter()
                .any(|member| member.name != *name && !member.keys.is_empty() && has_role(member, &[role]))
        };
        if name == actor {
            return Err(Error::Refused("nobody revokes their own certificate; `rotate` replaces it".to_owned()));
        } else if !other_has(MemberRole::Manager) || !other_has(MemberRole::Knowledge) {
            return Err(Error::Refused(format!("the cluster cannot do without {name}; `admit` another node first")));
        } else if *name == repository.peers.directory.name {
            return Err(Error::Unavailable("another node must do that".to_owned()));
        }
        elect(repository, roster, &member, false, &request.electorate).map(|_| member)
    };
    let member = check(&mut roster)?;
    if member.node != 0 {
        reshape(repository, &member, NodeChange::Remove, ROLL_CALL).await?;
    }
    let edit = async |mut roster: Roster| {
        let (live, member) = (counts(&roster, &named(&roster, name)?), check(&mut roster)?);
        put_member(&mut roster, Member { keys: Vec::new(), ..member });
        Ok(live.then_some((roster, withdraw(repository, name).await?.noting(noted.clone()))))
    };
    repository.edit_roster(edit).await
}

/// Leaves the caller with the key that it calls with, and with `next` if there is one.
pub(crate) async fn rekey(repository: &Repository, caller: &Caller, next: Option<String>) -> Result<Member, Error> {
    let keys: Vec<String> = [caller.key.clone()].into_iter().chain(next.clone()).collect();
    let edit = async |mut roster: Roster| {
        let mut member = named(&roster, caller.name())?;
        let is_used = |key: &String| {
            roster
                .members
                .iter()
                .any(|other| other.former_keys.contains(key) || (other.name != member.name && other.keys.contains(key)))
        };
        if !member.keys.contains(&caller.key) || next.iter().any(|key| is_used(key) || *key == caller.key) {
            return Err(Error::Denied("this key has been used".to_owned()));
        } else if member.keys == keys {
            return Ok(None);
        }
        member.rotations_us.retain(|time| time.abs_diff(now_us()) < ROTATIONS.1);
        member.rotations_us.extend(next.is_some().then(now_us));
        if member.rotations_us.len() > ROTATIONS.0 {
            return Err(Error::Full(format!("{} may get {} new keys an hour", member.name, ROTATIONS.0)));
        }
        set_keys(&mut member, keys.clone());
        roster
            .members
            .iter_mut()
            .filter(|listed| listed.name == member.name)
            .for_each(|listed| *listed = member.clone());
        let detail = next
            .as_ref()
            .map_or_else(|| format!("only key {:.16} counts", caller.key), |key| format!("key {key:.16} counts too"));
        Ok(Some((roster, Transaction::default().noting(note(caller.name(), "rotate", &detail)))))
    };
    named(&repository.edit_roster(edit).await?, caller.name())
}
