//! The plants of a cluster, as a node serves them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::time::timeout;
use tonic::Status;
use waterbear_membership::Error;

use crate::catalog::Catalog;

/// How long a plant that has just been added may take to be known here.
const NEWS_TIME: Duration = Duration::from_secs(1);

/// The catalogs of all plants of a cluster, each made when it is first asked for.
#[derive(Clone)]
pub struct Plants {
    home: Catalog,
    others: Arc<Mutex<BTreeMap<String, Catalog>>>,
}

/// Returns the error for a plant that the cluster does not have.
pub fn no_such_plant(name: &str) -> Status {
    Error::NotFound(format!("this cluster has no plant named {name}; `waterbear plants` lists them")).into()
}

impl Plants {
    /// Starts with the catalog of the plant that the cluster was founded with.
    pub fn new(home: Catalog) -> Plants {
        Plants { home, others: Arc::default() }
    }

    /// Returns the catalog of the plant that the cluster was founded with.
    pub fn home(&self) -> &Catalog {
        &self.home
    }

    /// Returns the catalog of the plant of this name. An empty name stands for [`Self::home`].
    pub async fn catalog(&self, name: &str) -> Result<Catalog, Status> {
        let peers = &self.home.repository().peers;
        if name.is_empty() || name == peers.directory.home {
            return Ok(self.home.clone());
        }
        let _ = timeout(NEWS_TIME, peers.views().wait_for(|view| view.plants.contains_key(name))).await;
        let (view, mut others) = (peers.view(), self.others.lock().unwrap_or_else(PoisonError::into_inner));
        if !view.plants.contains_key(name) {
            return Err(no_such_plant(name));
        } else if others.len() >= view.plants.len() {
            others.retain(|name, _| view.plants.contains_key(name));
        }
        Ok(others.entry(name.to_owned()).or_insert_with(|| self.home.in_plant(name)).clone())
    }
}
