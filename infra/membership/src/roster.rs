//! Reading and editing a roster.

use waterbear_proto::{Elector, Member, MemberRole, Retention, Roster};

use crate::access::has_role;
use crate::votes::PublicKey;

/// How much history and audit trail is kept unless the roster says otherwise.
pub const DEFAULT_RETENTION: Retention = Retention { history: 1000, audit: 20_000 };
const FORMER_KEYS: usize = 4;

/// Whether a member is a node, which runs services that the others rely on.
pub fn is_node(member: &Member) -> bool {
    !member.outside
        && has_role(member, &[MemberRole::Knowledge, MemberRole::Manager, MemberRole::Validator, MemberRole::Generator])
}

/// Returns the roster's member of this name.
pub fn find_member<'a>(roster: &'a Roster, name: &str) -> Option<&'a Member> {
    roster.members.iter().find(|member| member.name == name)
}

/// Makes the roster's entry for a validator or a device that `member` hosts.
pub fn elector(name: &str, member: &str, key: &PublicKey) -> Elector {
    Elector { name: name.to_owned(), member: member.to_owned(), key: key.bytes() }
}

/// Returns the name of the validator that a member hosts.
pub fn validator_name(member: &str) -> String {
    format!("validator-{}", member.strip_prefix("node-").or(member.strip_prefix("validator-")).unwrap_or(member))
}

/// Replaces a member's keys. The latest of the keys that it loses are remembered.
pub fn set_keys(member: &mut Member, keys: Vec<String>) {
    let lost = std::mem::replace(&mut member.keys, keys);
    member.former_keys.splice(0..0, lost);
    member.former_keys.retain(|key| !member.keys.contains(key));
    member.former_keys.truncate(FORMER_KEYS);
}

/// Returns the addresses of the nodes that a client calls.
pub fn node_addresses(roster: &Roster) -> Vec<String> {
    let serves =
        |member: &&Member| has_role(member, &[MemberRole::Knowledge, MemberRole::Manager]) && !member.keys.is_empty();
    roster.members.iter().filter(serves).map(|member| member.address.clone()).collect()
}

/// Returns the roster's validators with those of a member or without them, or `None` if they are that already.
pub fn changed_validators(roster: &Roster, member: &Member, with: bool) -> Option<Vec<Elector>> {
    let before = roster.electorate.as_ref().map_or(&[][..], |electorate| &electorate.validators);
    let others = before.iter().filter(|validator| validator.member != member.name);
    let after: Vec<Elector> = others.chain(member.validators.iter().filter(|_| with)).cloned().collect();
    (after.len() != before.len() || after.iter().any(|validator| !before.contains(validator))).then_some(after)
}

/// Puts a member in place of the one of its name, whose keys are remembered.
pub fn put_member(roster: &mut Roster, member: Member) {
    match roster.members.iter_mut().find(|listed| listed.name == member.name) {
        Some(listed) => {
            set_keys(listed, member.keys.clone());
            *listed = Member { former_keys: std::mem::take(&mut listed.former_keys), ..member };
        }
        None => roster.members.push(member),
    }
}

/// Joins a prefix and a name into a text that is safe as one part of a path, and differs for different names.
pub fn prefixed(prefix: &str, name: &str) -> String {
    let escape = |byte: u8| match byte {
        b'_' | b'-' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("{prefix}-{}", name.bytes().map(escape).collect::<String>())
}
