//! Who has the tokens of the contracts that span devices, and who waits for them.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use waterbear_proto::tokens::Phase;
use waterbear_proto::{StatusResponse, Tokens};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Using,
    Keeping,
    Returning,
    Waiting,
    /// A step of a sequence may go.
    Due,
    /// A step waits for its turn.
    Early,
    /// Its device does not answer, and may have tokens.
    Unknown,
    ConfirmedOff,
}

/// One command, or one device that does not answer.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Holding<'a> {
    pub(super) contract: &'a str,
    state: State,
    pub(super) device: &'a str,
    command: Option<&'a str>,
}

/// Each command that has tokens or waits for them, and each silent device that the others could be waiting for.
pub(super) fn holdings(status: &StatusResponse) -> BTreeSet<Holding<'_>> {
    let is_silent =
        |name: &&String| status.devices.iter().any(|device| device.device == **name && !device.unreachable.is_empty());
    let mut found = BTreeSet::new();
    for device in &status.devices {
        for Tokens { contract, keeper, debtors, off, claims, due_steps, early_steps } in &device.tokens {
            for claim in claims {
                let state = match claim.phase() {
                    Phase::Idle => continue,
                    Phase::Waiting => State::Waiting,
                    _ if claim.in_effect => State::Using,
                    Phase::Keeping => State::Keeping,
                    Phase::Returning => State::Returning,
                };
                found.insert(Holding { contract, state, device: &device.device, command: Some(&claim.name) });
            }
            for (steps, state) in [(due_steps, State::Due), (early_steps, State::Early)] {
                let holding = |step| Holding { contract, state, device: &device.device, command: Some(step) };
                found.extend(steps.iter().map(String::as_str).map(holding));
            }
            let silent = debtors.iter().chain([keeper]).filter(is_silent).map(|device| (device, State::Unknown));
            let absent = silent.chain(off.iter().map(|device| (device, State::ConfirmedOff)));
            found.extend(absent.map(|(device, state)| Holding { contract, state, device, command: None }));
        }
    }
    found
}

impl Holding<'_> {
    pub(super) fn sentence(&self) -> String {
        let Holding { contract, device, .. } = self;
        let who = self.command.map_or_else(|| (*device).to_owned(), |command| format!("{command} on {device}"));
        match self.state {
            State::Using => format!("{who} has tokens of {contract}, and is in effect"),
            State::Keeping => format!("{who} has tokens of {contract}, until another needs them"),
            State::Returning => {
                format!("{who} gives tokens of {contract} back, once its equipment has confirmed and rested")
            }
            State::Waiting => format!("{who} WAITS for tokens of {contract}"),
            State::Due => format!("{who} has the turn in {contract}"),
            State::Early => format!("{who} WAITS for its turn in {contract}"),
            State::Unknown => {
                format!(
                    "{who} may have tokens of {contract}; once its equipment is off, `waterbear confirm-off {device}` frees them"
                )
            }
            State::ConfirmedOff => format!("{who} is confirmed to be off, and {contract} goes on without it"),
        }
    }

    pub(super) fn json(&self) -> Value {
        let state = match self.state {
            State::Using => "using",
            State::Keeping => "keeping",
            State::Returning => "returning",
            State::Waiting => "waiting",
            State::Due => "due",
            State::Early => "early",
            State::Unknown => "unknown",
            State::ConfirmedOff => "confirmed_off",
        };
        json!({ "contract": self.contract, "device": self.device, "command": self.command, "state": state })
    }
}
