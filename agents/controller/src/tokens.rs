//! What a device tells of its tokens, and a person's word that frees those of another.

use waterbear_coordinate::Phase;
use waterbear_device::{Device, Turn};
use waterbear_membership::Error;
use waterbear_proto::{Tokens, tokens};

use crate::native::Native;
use crate::runtime::Engine;

pub(crate) fn describe(device: &Device) -> Vec<Tokens> {
    let claim = |(name, phase, in_effect): (String, Phase, bool)| {
        let phase = match phase {
            Phase::Idle => tokens::Phase::Idle,
            Phase::Waiting => tokens::Phase::Waiting,
            Phase::Keeping => tokens::Phase::Keeping,
            Phase::Returning => tokens::Phase::Returning,
        };
        tokens::Claim { name, phase: phase.into(), in_effect }
    };
    let named = |steps: &[(String, Turn)], turn| {
        steps.iter().filter(|(_, other)| *other == turn).map(|(name, _)| name.clone()).collect()
    };
    let all =
        device.tokens().map(|waterbear_device::Tokens { contract, keeper, debtors, off, claims, steps }| Tokens {
            contract,
            keeper,
            debtors,
            off,
            claims: claims.into_iter().map(claim).collect(),
            due_steps: named(&steps, Turn::Due),
            early_steps: named(&steps, Turn::Early),
        });
    all.collect()
}

impl Native {
    /// Returns the contracts that go on without the other device.
    pub(crate) async fn confirm_off(&self, other: String) -> Result<Vec<String>, Error> {
        let job = move |Engine { device, listener, fence, .. }: &mut Engine| match fence.is_closed() {
            true => Err(Error::Conflict("it has no lease, and stands still".to_owned())),
            false => Ok(device.confirm_off(&other, listener)),
        };
        self.runtime.between_chains(job).await?
    }
}
