//! One plant as the console reaches it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use waterbear_catalog::{contracts, migration, unbundle};
use waterbear_membership::{ClusterClient, Error, hash};
use waterbear_plant::Plant;
use waterbear_platform::blocking;
use waterbear_proto::{Configuration, Plan, QualityRequest, QualityResponse, StatusResponse};
use waterbear_reconfigure::Migration;

use crate::connection::{Answer, Connection, Recent, patiently};

/// All pages share an answer for this long, so that many people cost the cluster no more than one.
const STATUS_AGE: Duration = Duration::from_millis(400);
const KEPT_VERSIONS: usize = 4;
const POINTS: u32 = 400;

/// A configuration, compiled.
pub(crate) struct Version {
    pub(crate) plant: Arc<Plant>,
    pub(crate) configured: waterbear_plant::Configuration,
}

pub(crate) struct Site {
    pub(crate) name: String,
    /// What the paths of its pages begin with.
    pub(crate) path: String,
    pub(crate) cluster: Arc<Connection>,
    status: Recent<StatusResponse>,
    versions: Mutex<VecDeque<(String, Arc<Version>)>>,
    migration: Mutex<Option<(String, Arc<Migration>)>>,
}

fn invalid(error: impl ToString) -> Error {
    Error::Refused(error.to_string())
}

impl Site {
    pub(crate) fn new(cluster: &Arc<Connection>, name: &str, path: String) -> Arc<Site> {
        let (status, versions, migration) = Default::default();
        Arc::new(Site {
            name: name.to_owned(),
            path,
            cluster: cluster.clone(),
            status: Recent(status),
            versions,
            migration,
        })
    }

    pub(crate) async fn api(&self) -> ClusterClient {
        self.cluster.api().await.in_plant(&self.name)
    }

    pub(crate) async fn status(&self) -> Answer<StatusResponse> {
        self.status.get(STATUS_AGE, self.api().await.status()).await
    }

    /// `until_us` is 0 for now.
    pub(crate) async fn quality(&self, length: Duration, until_us: u64) -> Result<QualityResponse, Error> {
        let request =
            QualityRequest { length_us: length.as_micros() as u64, until_us, points: POINTS, ..Default::default() };
        patiently(self.api().await.quality(request)).await
    }

    pub(crate) async fn version(&self, configuration: &Configuration) -> Result<Arc<Version>, Error> {
        let (mut versions, name) = (self.versions.lock().await, hash(configuration));
        if let Some((_, version)) = versions.iter().find(|cached| cached.0 == name) {
            return Ok(version.clone());
        }
        let (recalled, configuration) = (patiently(self.api().await.recall(&name, true)).await?, configuration.clone());
        let compile = move || {
            let plant = Arc::new(unbundle(recalled.project.unwrap_or_default())?);
            contracts(&configuration)
                .and_then(|contracts| plant.configure(&contracts, None))
                .map(|configured| Version { plant, configured })
        };
        let version = Arc::new(blocking(compile).await?.map_err(invalid)?);
        versions.truncate(KEPT_VERSIONS - 1);
        versions.push_front((name, version.clone()));
        Ok(version)
    }

    /// There is none if only contracts change.
    pub(crate) async fn migration(&self, plan: &Plan) -> Result<Option<Arc<Migration>>, Error> {
        let Plan { from: Some(from), to: Some(to), migration: Some(recipe), .. } = plan.clone() else {
            return Ok(None);
        };
        let (mut last, name) = (self.migration.lock().await, hash(plan));
        if last.as_ref().is_none_or(|cached| cached.0 != name) {
            let plants = [self.version(&from).await?.plant.clone(), self.version(&to).await?.plant.clone()];
            *last = Some((name, blocking(move || migration(plants, &from, &recipe)).await?.map_err(invalid)?));
        }
        Ok(last.as_ref().map(|cached| cached.1.clone()))
    }
}
