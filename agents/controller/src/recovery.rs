//! What a device keeps on its disk for its next start, and what it says about that start.

use std::sync::Arc;

use tokio::sync::Mutex;
use tonic::Status;
use waterbear_membership::Error;
use waterbear_platform::is_simulated;
use waterbear_proto::{Checkpoint, IncidentKind, ReportRequest};

use crate::admission::Version;
use crate::checkpoint::{Copies, keeps_anything};
use crate::mailbox::Mailbox;
use crate::native::Native;
use crate::reports::Reports;
use crate::runtime::Engine;
use crate::storage::Storage;

pub(crate) struct Recovery {
    storage: Storage,
    pub(crate) mailbox: Arc<Mailbox>,
    /// What each file holds. There is nothing for one that is damaged, or whose last write has failed.
    checkpoint: Mutex<Option<Checkpoint>>,
    reports: Mutex<Option<Vec<ReportRequest>>>,
}

impl Recovery {
    /// Also gives the checkpoint to start from. A damaged file costs only what it held, and is reported.
    pub(crate) fn open(storage: Storage, version: &Version) -> (Recovery, Checkpoint) {
        let checkpoint = storage.checkpoint(keeps_anything(version));
        let unsent = storage.reports();
        let mut reports = Reports::default();
        unsent.iter().flatten().for_each(|report| _ = reports.merge(report.clone()));
        if storage.is_restart && !version.plant.is_sampled(&version.device) {
            let device = &version.device;
            let message =
                format!("{device} has restarted, and has kept only retained variables and its enforcers' states");
            reports.note(IncidentKind::Restart, device, message, version);
        }
        let losses = [
            ("checkpoint", checkpoint.as_ref().err(), "retained variables and enforcers start afresh"),
            ("reports", unsent.as_ref().err(), "reports from before its restart are lost"),
        ];
        for (file, error, loss) in losses.into_iter().filter_map(|(file, error, loss)| Some((file, error?, loss))) {
            tracing::warn!("{error:#}; {loss}");
            reports.note(
                IncidentKind::Fault,
                &format!("the {file} file"),
                format!("the {file} file of {} is damaged, so {loss}", version.device),
                version,
            );
        }
        let mailbox = Arc::new(Mailbox::default());
        mailbox.try_post(&mut reports);
        let checkpoint = checkpoint.ok();
        let start = checkpoint.clone().unwrap_or_default();
        (Recovery { storage, mailbox, checkpoint: Mutex::new(checkpoint), reports: Mutex::new(unsent.ok()) }, start)
    }

    /// While the device runs, the file changes only when the topics do, so that a lasting fault does not wear the disk.
    pub(crate) async fn keep_reports(&self, is_last: bool) -> Result<(), Error> {
        let mut saved = self.reports.lock().await;
        let unsent = self.mailbox.unsent(is_last);
        let is_alike =
            |(now, then): (&ReportRequest, &ReportRequest)| match is_last || now.kind() == IncidentKind::Restart {
                true => now == then,
                false => (now.kind, &now.subject, &now.relief) == (then.kind, &then.subject, &then.relief),
            };
        if !saved.as_ref().is_some_and(|saved| saved.len() == unsent.len() && unsent.iter().zip(saved).all(is_alike)) {
            *saved = None;
            self.storage.keep_reports(unsent.clone()).await?;
            *saved = Some(unsent);
        }
        Ok(())
    }
}

impl Native {
    /// Writes the disk only if something has changed.
    pub(crate) async fn keep_checkpoint(&self) -> Result<(), Error> {
        let mut saved = self.recovery.checkpoint.lock().await;
        if *saved == Some(Checkpoint::default()) && !keeps_anything(&self.version()) {
            return Ok(());
        }
        let (copies, version) =
            self.look(|machine, version| Copies::take(machine, &version.plant, &version.device)).await?;
        let checkpoint = copies.checkpoint(&version.plant, &version.device, &version.local.enforcers);
        if saved.take_if(|saved| *saved != checkpoint).is_some() || saved.is_none() {
            self.recovery.storage.keep_checkpoint(&checkpoint).await?;
            *saved = Some(checkpoint);
        }
        Ok(())
    }

    /// Hands what has been recorded to the journal. A simulated device records nothing.
    pub(crate) async fn keep_recordings(&self, is_last: bool) -> Result<(), Error> {
        if is_simulated() {
            return Ok(());
        }
        let _turn = self.journal.turn.lock().await;
        let cut = |Engine { device, listener, .. }: &mut Engine| listener.reel.cut(device.machine().now());
        let marks_us = self.recovery.mailbox.take_marks();
        self.journal.take(self.runtime.between_chains(cut).await?, marks_us, is_last).await
    }

    /// Writes all that the device's next start needs: its retained variables, its enforcers' states, its unsent reports and
    /// its recordings.
    pub async fn checkpoint(self: Arc<Self>) -> Result<(), Status> {
        let kept = self.keep_checkpoint().await.and(self.recovery.keep_reports(true).await);
        Ok(kept.and(self.keep_recordings(true).await)?)
    }
}
