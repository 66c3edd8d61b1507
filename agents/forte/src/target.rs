//! What the controller asks of the device, as requests to FORTE.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use tonic::Status;
use waterbear_controller::{Admitted, Decision, Target, Version, Witness};
use waterbear_membership::Error;
use waterbear_observer::Observer;
use waterbear_platform::blocking;
use waterbear_proto::{DeviceStatus, TriggerRequest};
use waterbear_reconfigure::Phase;
use waterbear_st::Value;

use crate::client::{Answer, Client, Failure};
use crate::deployment::Deployment;
use crate::sequence::Sequence;

struct Pending {
    sequence: Sequence,
    /// What is left to do is the rollback, for this reason.
    failure: Option<String>,
    restarted: bool,
}

struct Session {
    client: Client,
    running: Deployment,
    /// The names of the blocks on the device are known.
    surveyed: bool,
    pending: Option<Pending>,
    pause_ns: u64,
}

/// A device that runs FORTE, as a target that is changed through its management commands.
pub struct Forte(Arc<Mutex<Session>>, Option<Observer>);

fn status(failure: Failure) -> Status {
    match failure {
        Failure::Silent(_) => Error::Unavailable(failure.to_string()).into(),
        _ => Error::Refused(failure.to_string()).into(),
    }
}

impl Session {
    /// After each new connection, deploys the version to a device that has lost it, and otherwise finds it there.
    fn attend(&mut self) -> Answer {
        if self.surveyed && self.client.is_connected() {
            return Ok(());
        }
        self.surveyed = false;
        let present = self.client.list("")?;
        if !self.running.resources().iter().any(|name| present.iter().any(|resource| resource == name)) {
            self.running.deploy(&mut self.client)?;
            tracing::info!("{} has been deployed", self.running.version.device);
            if let Some(pending) = &mut self.pending {
                pending.failure = Some("FORTE has restarted".to_owned());
                pending.sequence = Sequence::new(
                    pending.sequence.migration.clone(),
                    &self.running,
                    pending.sequence.new.version.clone(),
                );
            }
        } else if let Some(block) = self.running.survey(&mut self.client)?.filter(|_| self.pending.is_none()) {
            return Err(Failure::Other(format!("FORTE runs something else, which has no {block}; restart it empty")));
        }
        self.surveyed = true;
        Ok(())
    }

    fn prepare(&mut self, Admitted { next, migration, restarted, .. }: Admitted) -> Answer {
        let migration = migration.ok_or_else(|| Failure::Other("FORTE cannot run enforcers".to_owned()))?;
        // After a restart the device may be halfway, so a block that is missing is no error.
        let complete = match restarted {
            true => self.running.survey(&mut self.client).is_ok_and(|missing| missing.is_none()),
            false => self.attend().map(|()| true)?,
        };
        let mut pending = Pending { sequence: Sequence::new(migration, &self.running, next), failure: None, restarted };
        if let Some(name) = pending.sequence.edited_type() {
            return Err(Failure::Other(format!(
                "type {name} has been edited, and FORTE has it compiled in; give the new one another name"
            )));
        } else if pending.sequence.is_active() && restarted {
            pending.sequence.assume_done();
            pending.failure = complete.then(|| "the agent restarted during the switch".to_owned());
        } else if pending.sequence.is_active() {
            let added = pending.sequence.add_resources(&mut self.client);
            if let Err(reason) = added.and_then(|()| pending.sequence.run(&mut self.client, Phase::Rinit)) {
                return Err(match pending.sequence.roll_back(&mut self.client) {
                    Ok(()) => reason,
                    Err(failure) => Failure::Other(format!("{reason}, and then {failure}")),
                });
            }
        }
        self.pending = Some(pending);
        Ok(())
    }

    fn settle(&mut self, decision: Decision) -> Answer<Option<Result<(), String>>> {
        if decision == Decision::Open {
            return Ok(None);
        }
        self.attend()?;
        let Some(Pending { sequence, failure, restarted }) = &mut self.pending else {
            return Ok(Some(Err("nothing is prepared".to_owned())));
        };
        self.pause_ns = 0;
        match decision {
            Decision::Void(reason) => *failure = Some(reason),
            Decision::Committed if !sequence.is_active() && !sequence.migration.active.is_empty() => return Ok(None),
            _ if !sequence.is_active() => *failure = None,
            _ if failure.is_some() => {}
            _ if *restarted => sequence.tidy(&mut self.client)?,
            _ => {
                let began = Instant::now();
                let switched = sequence.run(&mut self.client, Phase::Reconf);
                self.pause_ns = began.elapsed().as_nanos() as u64;
                let started = switched.and_then(|()| sequence.start_cold(&mut self.client));
                *failure = started
                    .and_then(|()| sequence.run(&mut self.client, Phase::Rdinit))
                    .err()
                    .map(|failure| failure.to_string());
            }
        }
        match failure.clone() {
            Some(_) => sequence.roll_back(&mut self.client)?,
            None => self.running = sequence.new.clone(),
        }
        Ok(self.pending.take().map(|pending| pending.failure.map_or(Ok(()), Err)))
    }
}

impl Forte {
    /// Makes the target for a device that is to run `version`. `address` is the device's management address, which is
    /// first contacted when it is needed.
    pub fn new(address: &str, version: Arc<Version>) -> Forte {
        let running = Deployment { version, generations: Default::default() };
        Forte(
            Arc::new(Mutex::new(Session {
                client: Client::new(address),
                running,
                surveyed: false,
                pending: None,
                pause_ns: 0,
            })),
            None,
        )
    }

    /// Has the device's goals and figures of merit watched by an observer of the same version.
    pub fn observed_by(self, observer: Observer) -> Forte {
        Forte(self.0, Some(observer))
    }

    /// Lets the observer go on with the version that runs.
    async fn resume(&self) -> Result<(), Status> {
        let version = self.with(|session| Ok(session.running.version.clone())).await?;
        self.1.iter().for_each(|observer| observer.follow(version.clone()));
        Ok(())
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Session) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let session = self.0.clone();
        blocking(move || work(&mut session.lock().unwrap_or_else(PoisonError::into_inner))).await?
    }
}

#[tonic::async_trait]
impl Target for Forte {
    async fn prepare(&self, admitted: &Admitted) -> Result<(), String> {
        let admitted = admitted.clone();
        // FORTE keeps the watches of a block that is deleted, and then reads memory that it has freed.
        if let Some(observer) = &self.1 {
            observer.suspend().await;
        }
        let prepared = self.with(|session| Ok(session.prepare(admitted))).await;
        let prepared = prepared.map_err(|status| status.message().to_owned())?.map_err(|failure| failure.to_string());
        if prepared.is_err() {
            let _ = self.resume().await;
        }
        prepared
    }

    async fn settle(&self, decision: Decision) -> Result<Option<Result<(), String>>, Status> {
        let outcome = self.with(|session| session.settle(decision).map_err(status)).await?;
        if outcome.is_some() {
            self.resume().await?;
        }
        Ok(outcome)
    }

    async fn status(&self) -> Result<DeviceStatus, Status> {
        let seen = self
            .witness()
            .map(|witness| witness.status())
            .filter(|seen| seen.observation.as_ref().is_some_and(|observation| observation.period_ns > 0));
        self.with(|session| {
            // A connection that was left from before a restart fails once.
            let _ = session.client.is_connected().then(|| session.client.list(""));
            session.attend().map_err(status)?;
            Ok(DeviceStatus { pause_ns: session.pause_ns, ..seen.unwrap_or_default() })
        })
        .await
    }

    async fn trigger(&self, request: &TriggerRequest) -> Result<Vec<String>, Status> {
        let request = request.clone();
        self.with(move |session| {
            let stimulus = session.running.version.stimulus(&request)?;
            session.attend().map_err(status)?;
            let Session { client, running, .. } = session;
            for (port, value) in &stimulus.values {
                let name = &running.flat().data(*port).name;
                let slot =
                    running.slots(port.block).find(|slot| slot.kind == Some(port.kind) && slot.variable.name == *name);
                slot.map_or(Ok(()), |slot| running.write(client, port.block, slot, &value.words)).map_err(status)?;
            }
            let mut events = stimulus.events.iter();
            events
                .try_for_each(|event| client.trigger(running.resource(event.block), &running.port(*event)))
                .map_err(status)?;
            Ok(Vec::new())
        })
        .await
    }

    async fn read(&self, name: &str) -> Result<Value, Status> {
        let name = name.to_owned();
        self.with(move |session| {
            let port = session.running.version.data_port(&name)?;
            session.attend().map_err(status)?;
            let Session { client, running, .. } = session;
            running
                .read(client, port.block, &running.flat().data(port).name, running.version.plant.program.type_of(port))
                .map_err(status)
        })
        .await
    }

    fn witness(&self) -> Option<Arc<Witness>> {
        self.1.as_ref().and_then(Target::witness)
    }

    async fn stop(&self) -> Result<(), Status> {
        match &self.1 {
            Some(observer) => observer.stop().await,
            None => Ok(()),
        }
    }
}
