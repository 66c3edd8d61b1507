//! Frees the tokens of a device that does not answer, on a person's word.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::task::JoinSet;
use waterbear_membership::{Error, Peers, within};
use waterbear_platform::joined;
use waterbear_proto::ConfirmOffRequest;

const CALL_LIMIT: Duration = Duration::from_secs(3);

/// Refuses a device that is not the plant's, and one that runs and so could switch its equipment on again.
pub(crate) async fn check_silent(peers: &Peers, device: &str) -> Result<(), Error> {
    if peers.devices().iter().all(|known| known.name != device) {
        return Err(Error::Invalid(format!("there is no device named {device}; `waterbear status` lists them")));
    }
    match peers.describe(device, CALL_LIMIT).await {
        Ok(_) => {
            Err(Error::Refused(format!("{device} answers, and could switch its equipment on again; stop it first")))
        }
        Err(_) => Ok(()),
    }
}

/// Tells all other devices, and returns the contracts that go on without this one. Those that are told tell the rest.
pub(crate) async fn confirm_off(peers: &Peers, device: &str) -> Result<Vec<String>, Error> {
    let mut calls = JoinSet::new();
    for other in peers.devices().into_iter().filter(|other| other.name != device) {
        let (mut agent, target) = peers.agent(&other.name)?;
        let request = ConfirmOffRequest { target: Some(target), device: device.to_owned() };
        calls.spawn(async move { within(CALL_LIMIT, agent.confirm_off(request)).await });
    }
    let contracts = BTreeSet::from_iter(joined(calls).await.into_iter().flatten().flat_map(|answer| answer.contracts));
    if contracts.is_empty() {
        return Err(Error::Refused(format!("no device that answers shares tokens with {device}")));
    }
    Ok(contracts.into_iter().collect())
}
