//! One-time tokens, and the member that one makes.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;
use waterbear_membership::{
    Error, Keys, PublicKey, Repository, Stored, Transaction, elector, find_member, has_role, hash, key_id, note,
    prefixed, put_member, role_name, validator_name,
};
use waterbear_platform::now_us;
use waterbear_proto::MemberRole::{Admin, Device, Generator, Knowledge, Operator, Unspecified, Validator, Viewer};
use waterbear_proto::{Invitation, JoinRequest, Member, Roster, Token};

use crate::plants::check_listed;

const TOKEN_PREFIX: &str = "wb1.";
const MAX_VALIDITY_S: u64 = 30 * 86_400;
const MAX_NAME_BYTES: usize = 250;
const ATTEMPT_BYTES: usize = 16;
const MAX_OPEN: usize = 10_000;

/// Writes an invitation's token as the text that is handed to the new member.
pub fn encode_token(token: &Token) -> String {
    format!("{TOKEN_PREFIX}{}", URL_SAFE_NO_PAD.encode(token.encode_to_vec()))
}

/// Reads a token's text, or returns `None` if it is none. White space is ignored, since the text may have been wrapped
/// on its way.
pub fn decode_token(text: &str) -> Option<Token> {
    let text: String = text.split_whitespace().collect();
    Token::decode(&URL_SAFE_NO_PAD.decode(text.strip_prefix(TOKEN_PREFIX)?).ok()?[..]).ok()
}

/// Returns the hash of a token's secret, under which its invitation is stored.
pub fn secret_digest(secret: &[u8]) -> String {
    hash(&secret.to_vec())
}

fn key(digest: &str) -> String {
    format!("{}{digest}", Keys::INVITATIONS)
}

fn check(invitation: &Invitation) -> Result<(), Error> {
    let Invitation { name, address, device, digest, .. } = invitation;
    let has = |roles: &[_]| invitation.roles().any(|role| roles.contains(&role));
    let listens = invitation.roles().any(|role| ![Viewer, Operator, Admin].contains(&role));
    let port =
        address.rsplit_once(':').filter(|(host, _)| !host.is_empty()).and_then(|(_, port)| port.parse::<u16>().ok());
    let plain = |character: char| character.is_ascii_alphanumeric() || "-_.@%".contains(character);
    let problems = [
        (
            name.is_empty() || name.len() > MAX_NAME_BYTES || !name.chars().all(plain),
            "a name has letters, digits and -_.@ only",
        ),
        (name == "built-in", "built-in is the name of Waterbear's own generator"),
        (invitation.roles().next().is_none() || has(&[Unspecified]), "a member needs a role"),
        (listens && has(&[Viewer, Operator, Admin]), "a person's role does not go with a service's"),
        (has(&[Device]) && (invitation.roles.len() > 1 || device.is_empty()), "a device has a name, and no other role"),
        (invitation.outside && invitation.roles().ne([Generator]), "an outside generator has no other role"),
        (
            listens && port.is_none_or(|port| port == 0),
            "this role needs the address at which it will listen, as HOST:PORT",
        ),
        (!listens && !address.is_empty(), "a person has no address"),
        (!(1..=MAX_VALIDITY_S).contains(&invitation.valid_for_s), "a token is valid for 1 second to 30 days"),
        (invitation.all_plants && listens, "only a person can be given all plants"),
        (digest.len() != 64, "the digest is not a SHA-256"),
    ];
    problems.into_iter().find(|problem| problem.0).map_or(Ok(()), |problem| Err(Error::Invalid(problem.1.to_owned())))
}

fn check_room(roster: &Roster, Invitation { name, address, device, plant, .. }: &Invitation) -> Result<(), Error> {
    for other in roster.members.iter().filter(|member| !member.keys.is_empty()) {
        if other.name == *name || (other.plant == *plant && other.devices.iter().any(|elector| elector.name == *device))
        {
            return Err(Error::Taken(format!("{} has that name; choose another, or `revoke` it first", other.name)));
        } else if !address.is_empty() && other.address == *address {
            return Err(Error::Taken(format!("{address} is the address of {}", other.name)));
        }
    }
    Ok(())
}

/// A node or an admin belongs to the first plant. Other plants' devices have the plant in their names.
fn place(mut invitation: Invitation, home: &str) -> Invitation {
    let serves_all = !invitation.outside && invitation.roles().any(|role| ![Viewer, Operator, Device].contains(&role));
    if invitation.plant.is_empty() || serves_all {
        home.clone_into(&mut invitation.plant);
    } else if invitation.plant != home && !invitation.device.is_empty() {
        invitation.name += &prefixed("", &invitation.plant).replacen('-', "@", 1);
    }
    invitation
}

/// Also removes the invitations that have expired.
pub(crate) async fn invite(repository: &Repository, actor: &str, invitation: Invitation) -> Result<Roster, Error> {
    let invitation = place(invitation, &repository.peers.directory.home);
    check(&invitation)?;
    let (roster, others) =
        (repository.roster().await?.value, repository.scan::<Invitation>(Keys::INVITATIONS, "", 0).await?);
    check_listed(repository, &roster, &invitation.plant)?;
    check_room(&roster, &invitation)?;
    let (expired, open): (Vec<_>, Vec<_>) = others.into_iter().partition(|token| token.value.expires_us < now_us());
    if open.len() >= MAX_OPEN {
        return Err(Error::Full(format!("{MAX_OPEN} invitations are open")));
    }
    let roles: Vec<String> = invitation.roles().map(role_name).collect();
    let noted = note(actor, "invite", &format!("{} as {}", invitation.name, roles.join(" and ")));
    let stored = Invitation {
        expires_us: now_us() + invitation.valid_for_s * 1_000_000,
        used_by: String::new(),
        inviter: actor.to_owned(),
        ..invitation
    };
    let added = Transaction::default().expect(&key(&stored.digest), 0).put(&key(&stored.digest), &stored).noting(noted);
    repository.transact(expired.iter().fold(added, |transaction, token| transaction.delete(&token.key))).await?;
    Ok(roster)
}

/// Those that can still be used, without their digests.
pub(crate) async fn open(repository: &Repository) -> Result<Vec<Invitation>, Error> {
    let all = repository.list::<Invitation>(Keys::INVITATIONS).await?.into_iter();
    let open = all.filter(|invitation| invitation.used_by.is_empty() && invitation.expires_us >= now_us());
    Ok(open.map(|invitation| Invitation { digest: String::new(), ..invitation }).collect())
}

/// Removes the tokens for a name, and those that a member of that name has given out.
pub(crate) async fn withdraw(repository: &Repository, name: &str) -> Result<Transaction, Error> {
    let all = repository.scan::<Invitation>(Keys::INVITATIONS, "", 0).await?;
    Ok(all
        .iter()
        .filter(|token| {
            let Invitation { name: invited, device, inviter, plant, .. } = &token.value;
            invited == name
                || inviter == name
                || (!device.is_empty() && device == name && *plant == repository.peers.directory.home)
        })
        .fold(Transaction::default(), |transaction, token| transaction.delete(&token.key)))
}

fn member(roster: &mut Roster, invitation: &Invitation, tls_key: &str, vote_key: &PublicKey) -> Member {
    let Invitation { name, roles, address, device, outside, plant, all_plants, .. } = invitation.clone();
    let mut member = Member {
        name,
        roles,
        address,
        outside,
        keys: vec![tls_key.to_owned()],
        plant: if all_plants { String::new() } else { plant },
        ..Member::default()
    };
    if has_role(&member, &[Knowledge]) {
        roster.last_node += 1;
        member.node = roster.last_node;
    }
    let validator = validator_name(&member.name);
    member.validators.extend(has_role(&member, &[Validator]).then(|| elector(&validator, &member.name, vote_key)));
    member.devices.extend(has_role(&member, &[Device]).then(|| elector(&device, &member.name, vote_key)));
    member
}

/// Uses the token up and adds the member, in one step.
pub(crate) async fn join(repository: &Repository, request: &JoinRequest) -> Result<(Member, Roster), Error> {
    let vote_key = PublicKey::from_bytes(&request.vote_key)
        .ok_or_else(|| Error::Invalid("the vote key is not Ed25519's".to_owned()))?;
    let (path, tls_key) = (key(&secret_digest(&request.secret)), key_id(&request.key));
    let attempt = hash(&[request.attempt.clone(), request.key.clone()].concat());
    if request.attempt.len() < ATTEMPT_BYTES {
        return Err(Error::Invalid(format!("an attempt has at least {ATTEMPT_BYTES} bytes")));
    }
    let add = async |mut roster: Roster| {
        let mut stored: Stored<Invitation> = repository.get(&path).await?;
        if stored.value.used_by == attempt {
            return Ok(None);
        } else if !stored.value.used_by.is_empty() {
            return Err(Error::Denied("this token has been used; ask for a new one".to_owned()));
        } else if stored.value.expires_us < now_us() {
            return Err(Error::Denied("this token has expired or been withdrawn; ask for a new one".to_owned()));
        } else if roster
            .members
            .iter()
            .any(|member| member.keys.contains(&tls_key) || member.former_keys.contains(&tls_key))
        {
            return Err(Error::Denied("this key has been used".to_owned()));
        }
        check_listed(repository, &roster, &stored.value.plant)?;
        check_room(&roster, &stored.value)?;
        let member = member(&mut roster, &stored.value, &tls_key, &vote_key);
        let noted = note(&member.name, "join", &format!("with key {tls_key:.16}"));
        put_member(&mut roster, member);
        stored.value.used_by = attempt.clone();
        Ok(Some((roster, Transaction::default().replace(&stored).noting(noted))))
    };
    let (roster, name) = (repository.edit_roster(add).await?, repository.get::<Invitation>(&path).await?.value.name);
    let member = find_member(&roster, &name).filter(|member| member.keys.contains(&tls_key)).cloned();
    Ok((member.ok_or_else(|| Error::Denied("this token has been used; ask for a new one".to_owned()))?, roster))
}
