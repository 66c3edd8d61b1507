//! Signs a new list of validators. The node that is asked may lie, so nothing is signed on its word alone.

use anyhow::{Context, ensure};
use waterbear_membership::{Credentials, Role, Tally, changed_validators, endorses, hash, voters};
use waterbear_platform::now_us;
use waterbear_proto::{Elector, Electorate, Member, PlanRecord, Roster};

/// What `join` prints, and `admit` compares.
pub(super) fn fingerprint(validator: &Elector) -> String {
    format!("{:.16}", hash(&validator.key))
}

/// The validators with a member's or without them, unless nothing changes or the client lacks the owner's key. `key` is
/// the fingerprint that a new validator must have.
pub(super) fn sign(
    credentials: &Credentials,
    (roster, current): (&Roster, &[PlanRecord]),
    (member, with): (&Member, bool),
    key: Option<&str>,
) -> anyhow::Result<Option<Electorate>> {
    let Some(owner) = credentials.owner_key.as_ref().filter(|_| !member.validators.is_empty()) else { return Ok(None) };
    let before = roster.electorate.as_ref().filter(|electorate| owner.public().has_signed(electorate));
    let before = before.context("the cluster shows a list of validators that this owner has not signed")?;
    let Some(validators) = changed_validators(roster, member, with) else { return Ok(None) };
    ensure!(
        credentials.signed.is_none_or(|signed| signed <= before.version),
        "the cluster shows an older list of validators than was last signed here\n  \
         help: if it has been restored from a backup, remove the line `signed` from the client's file"
    );
    let added: Vec<String> =
        validators.iter().filter(|validator| !before.validators.contains(validator)).map(fingerprint).collect();
    ensure!(added.len() <= 1 && (with || added.is_empty()), "{} claims {} new validators", member.name, added.len());
    if let Some(shown) = added.first() {
        ensure!(
            key.is_none_or(|key| key.eq_ignore_ascii_case(shown)),
            "the validator of {} has the key {shown}",
            member.name
        );
        if key.is_none() {
            tell!("its validator has the key {shown}, which `join` should have printed too");
        }
    }
    let endorsed = |record: &PlanRecord| {
        let tally =
            |plan| Tally::count(Role::Validator, &voters(before.validators.iter()), plan, &record.validator_votes);
        record.plan.as_ref().filter(|plan| endorses(before, plan) || tally(plan).passed()).map(hash)
    };
    let (version, mut endorsed) = (now_us().max(before.version + 1), current.iter().filter_map(endorsed));
    let (endorsed_plan, endorsed_plans) = (endorsed.next().unwrap_or_default(), endorsed.collect());
    Ok(Some(owner.sign(Electorate { version, validators, endorsed_plan, endorsed_plans, signature: Vec::new() })))
}
