//! `apply --watch`: the plant follows a project's files, such as those of a Kubernetes ConfigMap.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use waterbear_membership::ClusterClient;
use waterbear_model::Files;
use waterbear_plant::Plant;
use waterbear_telemetry::metrics::set_ready;

use super::Client;
use crate::arguments::{Access, Applying, Metrics};
use crate::hosting::{interruption, start_metrics};
use crate::offline::read_transformation;
use crate::output::{Outcome, exit_code};

/// Files count once two reads this far apart agree, so that a project is not taken while it is being written.
const POLL: Duration = Duration::from_secs(1);
/// After a failure, the wait doubles from the first of these to the second.
const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));

/// Gives whether to try again if it has not worked. A person who has rejected a version is not asked again.
async fn attempt(access: &Access, files: Files, options: &Applying) -> anyhow::Result<(Outcome, bool)> {
    let client = Client(ClusterClient::new(&access.connect()?.1));
    let (plant, runs) = client.fitted(Plant::load(files)?).await?;
    if runs {
        say!("the plant runs this version");
        return Ok((Outcome::Done, false));
    }
    let outcome = client.change_into(plant, &read_transformation(options.transform.as_deref())?, options).await?;
    let last = client.0.history().await?.pop();
    Ok((outcome, last.is_none_or(|record| record.refusal() != waterbear_proto::Refusal::Rejected)))
}

async fn follow(access: &Access, project: &Path, options: &Applying) -> Infallible {
    let (mut seen, mut due, mut wait) = (None, None, RETRY.0);
    loop {
        let read = Files::read(project).map_err(|problem| problem.message);
        if seen.as_ref() != Some(&read) {
            (seen, due, wait) = (Some(read), Some(Instant::now()), RETRY.0);
        } else if due.take_if(|time| *time <= Instant::now()).is_some() {
            let result = match read {
                Ok(files) => attempt(access, files, options).await,
                Err(message) => Err(anyhow::anyhow!(message)),
            };
            let (is_done, repeats) =
                result.as_ref().map_or((false, true), |attempt| (attempt.0 == Outcome::Done, attempt.1));
            exit_code(result.map(|attempt| attempt.0));
            set_ready(is_done);
            if !is_done && repeats {
                tell!("the plant runs on as it is; the next try is in {} s, or when the files change", wait.as_secs());
                (due, wait) = (Some(Instant::now() + wait), RETRY.1.min(2 * wait));
            }
        }
        sleep(POLL).await;
    }
}

pub(super) async fn track(
    access: &Access,
    project: &Path,
    options: &Applying,
    metrics: Option<SocketAddr>,
) -> anyhow::Result<Outcome> {
    let stop = interruption()?;
    Files::read(project)?;
    start_metrics(Metrics { metrics }).await?;
    say!("ready: watching {}", project.display());
    tokio::select! { () = stop => Ok(Outcome::Done), never = follow(access, project, options) => match never {} }
}
