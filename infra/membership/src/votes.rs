//! Signing votes, and counting them.

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use prost::Message;
use serde::{Deserialize, Serialize};
use waterbear_adaptation::vote::{self, Ballot, Count};
use waterbear_platform::random_bytes;
use waterbear_proto::{Electorate, Grounds, Plan, Refusal, Verdict, Vote};

use crate::directory::Voter;
use crate::records::hash;

/// The capacity in which a vote is cast. A signature for one role does not hold for the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A validator votes on whether a plan is valid.
    Validator,
    /// A device votes on whether it can carry a plan out.
    Device,
}

fn key_bytes(text: &str) -> Option<[u8; 32]> {
    hex::decode(text).ok()?.try_into().ok()
}

const MALFORMED_KEY: &str = "a key is 64 hexadecimal digits";

/// An Ed25519 public key, with which votes and the list of validators are checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(VerifyingKey);

impl TryFrom<String> for PublicKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        VerifyingKey::from_bytes(&key_bytes(&text).ok_or(MALFORMED_KEY)?)
            .map(PublicKey)
            .map_err(|_| "this is not an Ed25519 public key".to_owned())
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> String {
        hex::encode(key.0.as_bytes())
    }
}

fn electorate_bytes(electorate: &Electorate) -> Vec<u8> {
    let unsigned = Electorate { signature: Vec::new(), ..electorate.clone() };
    [&b"waterbear.v1 electorate\0"[..], &unsigned.encode_to_vec()].concat()
}

impl PublicKey {
    /// Reads a key from its 32 bytes, or returns `None` if they are no key.
    pub fn from_bytes(bytes: &[u8]) -> Option<PublicKey> {
        VerifyingKey::from_bytes(bytes.try_into().ok()?).ok().map(PublicKey)
    }

    /// Returns the key's 32 bytes.
    pub fn bytes(&self) -> Vec<u8> {
        self.0.as_bytes().to_vec()
    }

    fn verifies(&self, bytes: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature).is_ok_and(|signature| self.0.verify_strict(bytes, &signature).is_ok())
    }

    /// Whether an electorate has this key's signature.
    pub fn has_signed(&self, electorate: &Electorate) -> bool {
        self.verifies(&electorate_bytes(electorate), &electorate.signature)
    }
}

/// An Ed25519 secret key, which signs votes or the list of validators. It has no `Debug`, so that it cannot end up in a
/// log.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SecretKey(SigningKey);

impl TryFrom<String> for SecretKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        key_bytes(&text).map(|bytes| SecretKey(SigningKey::from_bytes(&bytes))).ok_or_else(|| MALFORMED_KEY.to_owned())
    }
}

impl From<SecretKey> for String {
    fn from(key: SecretKey) -> String {
        hex::encode(key.0.to_bytes())
    }
}

impl Role {
    /// Returns the hash by which a vote names a plan. Validators vote on a prepared plan before it has its number and
    /// its incident. Its proof is left out, since a wrong one is found out, and a member that knows of none must agree.
    pub fn digest(self, plan: &Plan) -> String {
        let mut signed = Plan { proof: String::new(), ..plan.clone() };
        if let Some(to) = signed.to.as_mut().filter(|to| self == Role::Validator && plan.prepared && to.plan == plan.id)
        {
            (signed.id, signed.incident, to.plan) = (0, 0, 0);
        }
        hash(&signed)
    }
}

fn signed_bytes(role: Role, vote: &Vote) -> Vec<u8> {
    let context: &[u8] = match role {
        Role::Validator => b"waterbear.v1 validator vote\0",
        Role::Device => b"waterbear.v1 device vote\0",
    };
    [context, &Vote { signature: Vec::new(), grounds_signature: Vec::new(), ..vote.clone() }.encode_to_vec()].concat()
}

fn is_signed(role: Role, vote: &Vote, key: &PublicKey) -> bool {
    key.verifies(&signed_bytes(role, &Vote { grounds: None, ..vote.clone() }), &vote.signature)
        && (vote.grounds.is_none() || key.verifies(&signed_bytes(role, vote), &vote.grounds_signature))
}

impl SecretKey {
    /// Makes a new random key.
    pub fn generate() -> SecretKey {
        SecretKey(SigningKey::from_bytes(&random_bytes()))
    }

    /// Returns the public key that belongs to this one.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// Returns the electorate with this key's signature.
    pub fn sign(&self, electorate: Electorate) -> Electorate {
        Electorate { signature: self.0.sign(&electorate_bytes(&electorate)).to_bytes().to_vec(), ..electorate }
    }

    /// Makes and signs a vote on a plan, in the name of `voter`.
    pub fn vote(&self, role: Role, voter: &str, plan: &Plan, verdict: Verdict, reason: impl Into<String>) -> Vote {
        let vote = Vote {
            voter: voter.to_owned(),
            plan: role.digest(plan),
            verdict: verdict.into(),
            reason: reason.into(),
            ..Vote::default()
        };
        Vote { signature: self.0.sign(&signed_bytes(role, &vote)).to_bytes().to_vec(), ..vote }
    }

    /// Adds the grounds to a validator's vote that this key has signed.
    pub fn ground(&self, vote: Vote, grounds: Grounds) -> Vote {
        let vote = Vote { grounds: Some(grounds), ..vote };
        Vote { grounds_signature: self.0.sign(&signed_bytes(Role::Validator, &vote)).to_bytes().to_vec(), ..vote }
    }
}

/// The votes of some voters on one plan. Each voter counts once, and only with its own signature on this very plan.
#[derive(Debug)]
pub struct Tally(Count);

impl Tally {
    /// Counts the votes on a plan, and checks the signatures of those that are in the name of a voter.
    pub fn count(role: Role, voters: &[Voter], plan: &Plan, votes: &[Vote]) -> Tally {
        let digest = role.digest(plan);
        let ballot = |voter: &Voter| {
            let claimed = || votes.iter().filter(|vote| vote.voter == voter.name);
            let genuine = claimed().find(|vote| vote.plan == digest && is_signed(role, vote, &voter.key));
            match genuine.map(|vote| (vote.verdict(), vote.reason.clone())) {
                Some((Verdict::Valid, _)) => Ballot::Valid,
                Some((Verdict::Invalid, reason)) => Ballot::Invalid(reason),
                Some((Verdict::Unknown, reason)) => Ballot::Unknown(reason),
                None if claimed().next().is_none() => Ballot::Missing,
                None => Ballot::Forged,
            }
        };
        let role = match role {
            Role::Validator => vote::Role::Validator,
            Role::Device => vote::Role::Device,
        };
        Tally(Count { role, ballots: voters.iter().map(|voter| (voter.name.clone(), ballot(voter))).collect() })
    }

    /// Whether a majority of the validators, or all of the devices, are in favour.
    pub fn passed(&self) -> bool {
        self.0.passed()
    }

    /// Whether no vote that is still missing can change the outcome.
    pub fn settled(&self) -> bool {
        self.0.settled()
    }

    /// Returns the count in words if the plan has passed, and otherwise its refusal.
    pub fn result(&self) -> Result<String, vote::Refusal> {
        self.0.outcome()
    }

    /// The [result](Self::result), with the refusal as it is stored.
    pub fn outcome(&self) -> Result<String, (Refusal, String)> {
        self.result().map_err(|refusal| (refusal.kind.into(), refusal.reason))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn electorate() -> (Vec<Voter>, Vec<SecretKey>) {
        let keys: Vec<SecretKey> = (1..=3).map(|seed| SecretKey(SigningKey::from_bytes(&[seed; 32]))).collect();
        let voter =
            |(name, key): (&str, &SecretKey)| Voter { name: name.into(), member: String::new(), key: key.public() };
        (["a", "b", "c"].into_iter().zip(&keys).map(voter).collect(), keys)
    }

    #[test]
    fn only_genuine_valid_votes_on_this_plan_make_a_majority() {
        let ((voters, keys), plan) = (electorate(), Plan { id: 1, ..Plan::default() });
        let vote = |key: usize, name, verdict| keys[key].vote(Role::Validator, name, &plan, verdict, "");
        let passes = |second: Vote| {
            Tally::count(Role::Validator, &voters, &plan, &[vote(0, "a", Verdict::Valid), second]).passed()
        };

        assert!(passes(vote(1, "b", Verdict::Valid)));
        assert!(!passes(vote(0, "a", Verdict::Valid)), "a second vote of one voter");
        assert!(!passes(vote(0, "b", Verdict::Valid)), "another's key");
        assert!(!passes(vote(1, "d", Verdict::Valid)), "an unregistered voter");
        assert!(!passes(vote(1, "b", Verdict::Unknown)), "unknown is not a yes");
        assert!(
            !passes(Vote { verdict: Verdict::Valid.into(), ..vote(1, "b", Verdict::Invalid) }),
            "an altered verdict"
        );
        assert!(!passes(keys[1].vote(Role::Validator, "b", &Plan::default(), Verdict::Valid, "")), "another plan");
        assert!(!passes(keys[1].vote(Role::Device, "b", &plan, Verdict::Valid, "")), "another role");
    }

    #[test]
    fn devices_must_all_agree() {
        let ((voters, keys), plan) = (electorate(), Plan::default());
        let vote = |at: usize, verdict| keys[at].vote(Role::Device, &voters[at].name, &plan, verdict, "no room");
        let outcome = |last: Option<Vote>| {
            let votes: Vec<Vote> = [vote(0, Verdict::Valid), vote(1, Verdict::Valid)].into_iter().chain(last).collect();
            Tally::count(Role::Device, &voters, &plan, &votes).outcome().map_err(|(refusal, _)| refusal)
        };
        assert_eq!(outcome(Some(vote(2, Verdict::Valid))), Ok("3 of 3 devices in favour".to_owned()));
        assert_eq!(outcome(Some(vote(2, Verdict::Invalid))), Err(Refusal::Vetoed));
        assert_eq!(outcome(Some(vote(2, Verdict::Unknown))), Err(Refusal::Unanswered));
        assert_eq!(outcome(None), Err(Refusal::Unanswered));
    }
}
