//! Sends a scenario's events to a running plant, for `play` and `demo`.

use std::time::Duration;

use anyhow::bail;
use tokio::time::{Instant, sleep, sleep_until};
use waterbear_catalog::unbundle;
use waterbear_engine::Time;
use waterbear_membership::ClusterClient;
use waterbear_model::{Code, Diagnostic};
use waterbear_simulation::{Scenario, Trigger, Trouble};

use super::Client;
use crate::output::counted;

/// How long a plant may take to start.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(250);

/// An event's time, and what to call it if it is a fault.
pub type Cue<'a> = (Time, &'a Trigger, Option<&'a str>);

/// The events of a scenario's set-up, and of its faults that are `wanted`.
pub fn cues(scenario: &Scenario, wanted: fn(&Trouble) -> bool) -> Result<Vec<Cue<'_>>, Diagnostic> {
    let mut cues: Vec<Cue> = scenario.setup.iter().map(|(time, trigger)| (*time, trigger, None)).collect();
    for fault in scenario.faults.iter().filter(|fault| wanted(&fault.trouble)) {
        let Trouble::Events { triggers, every: None } = &fault.trouble else {
            let message = format!(
                "only faults that are single events can be played in real time, and here {}",
                fault.description
            );
            return Err(Diagnostic::new(Code::Manifest, &fault.place, message).help("`waterbear sim` plays every kind"));
        };
        let is_all = scenario.faults.len() == 1 && !scenario.description.is_empty();
        let names = [if is_all { &*scenario.description } else { &fault.description }].into_iter().map(Some);
        cues.extend(
            triggers.iter().zip(names.chain(std::iter::repeat(None))).map(|(trigger, name)| (fault.at, trigger, name)),
        );
    }
    cues.sort_by_key(|cue| cue.0);
    Ok(cues)
}

/// Each at its time after `began`. `announce` is told of each fault.
pub async fn send(
    api: &ClusterClient,
    cues: &[Cue<'_>],
    began: Instant,
    announce: impl Fn(&str),
) -> anyhow::Result<()> {
    for (time, Trigger { event, values }, fault) in cues {
        sleep_until(began + Duration::from_nanos(time.0)).await;
        fault.iter().for_each(|description| announce(description));
        api.trigger(event.clone(), values.clone()).await?;
    }
    Ok(())
}

impl Client {
    /// Gives how many there are.
    async fn await_devices(&self) -> anyhow::Result<usize> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let trouble = match self.0.status().await {
                Ok(status) => match status.devices.iter().find(|device| !device.unreachable.is_empty()) {
                    Some(device) => format!("{} does not answer: {}", device.device, device.unreachable),
                    None => return Ok(status.devices.len()),
                },
                Err(status) if status.code() == tonic::Code::Unavailable => status.message().to_owned(),
                Err(status) => return Err(status.into()),
            };
            if Instant::now() >= deadline {
                bail!("the plant has not started within {} s: {trouble}", PATIENCE.as_secs());
            }
            sleep(POLL).await;
        }
    }

    pub(super) async fn play(&self, faults: bool) -> anyhow::Result<()> {
        say!("{} runs on {}", self.0.plant(), counted(self.await_devices().await?, "device"));
        let plant = unbundle(self.0.recall("", false).await?.project.unwrap_or_default())?;
        if plant.manifest.scenario.is_none() && !faults {
            return Ok(());
        }
        let mut scenario = Scenario::of(&plant)?;
        if faults {
            scenario.setup.clear()
        } else {
            scenario.faults.clear()
        }
        send(&self.0, &cues(&scenario, |_| true)?, Instant::now(), |fault| say!("fault: {fault}")).await
    }
}
