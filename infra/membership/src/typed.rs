//! Keys that know the type of their record, so that a record cannot be read or written as another.

use std::fmt;
use std::marker::PhantomData;

use prost::Message;
use waterbear_adaptation::{Generation, IncidentId};
use waterbear_proto::{
    Assessment, Incident, IncidentKind, PlanRecord, Prepared, Project, Rollback, Rollout, RolloutChange,
};

use crate::error::Error;
use crate::records::Keys;
use crate::repository::{Alias, Repository, Stored, Transaction};

/// The place of a record of type `M` in the repository.
pub struct Key<M>(String, PhantomData<fn() -> M>);

impl<M> Key<M> {
    fn new(text: String) -> Key<M> {
        Key(text, PhantomData)
    }

    /// The part of a longer key that follows this one.
    pub fn rest_of<'a>(&self, key: &'a str) -> &'a str {
        key.strip_prefix(&self.0).unwrap_or(key)
    }

    /// The key as the repository has it.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A record that gets the next number of its series when it is added.
pub trait Numbered: Message + Default {
    /// The series' name in its keys.
    const SERIES: &'static str;

    /// The names that make adding such a record safe to repeat.
    type Name<'a>: fmt::Display + Send + Sync;
}

/// What a plan is made for.
#[derive(Clone, Copy)]
pub enum PlanName<'a> {
    /// A member's request.
    Request(&'a RequestName),
    /// An incident's attempt, counted from 0.
    Attempt(IncidentId, usize),
    /// The strategy of the generator of this name, which has come late for an incident.
    Late(IncidentId, &'a str),
    /// The lifting of the contract of this name from one configuration.
    Relief(Generation, &'a str),
    /// The arming of the contract of this name in one configuration.
    Arming(Generation, &'a str),
    /// A roll-out's change, by the roll-out's number and the attempt.
    Rollout(u64, u32),
    /// The undoing of a roll-out's change, by the roll-out's number and the attempt.
    RolloutUndo(u64, u32),
    /// A rollback's plan, by the rollback's number and how many plans it has made before.
    Rollback(u64, usize),
}

/// What an incident is about. The name leads to the latest such incident.
#[derive(Clone, Copy)]
pub enum IncidentName<'a> {
    /// What a device reports: the kind, the device and the subject.
    Report(IncidentKind, &'a str, &'a str),
    /// The devices that are away.
    Devices,
    /// The foreseen violation of the goal of this name.
    Risk(&'a str),
    /// What the manager has found: the kind and the subject.
    Alarm(IncidentKind, &'a str),
}

/// A member's request, by the member's name and the id that it has chosen.
pub struct RequestName(pub String, pub String);

impl fmt::Display for RequestName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "request-{}-{}", self.0, self.1)
    }
}

impl fmt::Display for PlanName<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            PlanName::Request(request) => request.fmt(formatter),
            PlanName::Attempt(incident, attempt) => write!(formatter, "incident-{incident}-{attempt}"),
            PlanName::Late(incident, generator) => write!(formatter, "late-{incident}-{generator}"),
            PlanName::Relief(generation, contract) => write!(formatter, "relief-{}-{contract}", generation.0),
            PlanName::Arming(generation, contract) => write!(formatter, "arming-{}-{contract}", generation.0),
            PlanName::Rollout(id, attempt) => write!(formatter, "rollout-{id}-on-{attempt}"),
            PlanName::RolloutUndo(id, attempt) => write!(formatter, "rollout-{id}-back-{attempt}"),
            PlanName::Rollback(id, plans) => write!(formatter, "rollback-{id}-{plans}"),
        }
    }
}

impl fmt::Display for IncidentName<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            IncidentName::Report(kind, device, subject) => write!(formatter, "{}/{device}/{subject}", kind as i32),
            IncidentName::Devices => formatter.write_str("devices"),
            IncidentName::Risk(goal) => write!(formatter, "risk/{goal}"),
            IncidentName::Alarm(IncidentKind::Held, command) => write!(formatter, "held/{command}"),
            IncidentName::Alarm(kind, subject) => write!(formatter, "alarm/{}/{subject}", kind as i32),
        }
    }
}

impl Numbered for PlanRecord {
    const SERIES: &'static str = Keys::PLANS;
    type Name<'a> = PlanName<'a>;
}

impl Numbered for Incident {
    const SERIES: &'static str = Keys::INCIDENTS;
    type Name<'a> = IncidentName<'a>;
}

impl Numbered for Rollout {
    const SERIES: &'static str = Keys::ROLLOUTS;
    type Name<'a> = &'a RequestName;
}

impl Numbered for Rollback {
    const SERIES: &'static str = "rollbacks";
    type Name<'a> = &'a RequestName;
}

impl Keys {
    /// The key of the record with this number.
    pub fn numbered<M: Numbered>(&self, id: u64) -> Key<M> {
        Key::new(self.record(M::SERIES, id))
    }

    /// The key that holds a record's number for as long as the record is not finished.
    pub fn on_agenda<M: Numbered>(&self, id: u64) -> Key<u64> {
        Key::new(self.unfinished_record(M::SERIES, id))
    }

    /// The key that holds the last number of a series.
    pub fn last<M: Numbered>(&self) -> Key<u64> {
        Key::new(self.last_id(M::SERIES))
    }

    /// The key that holds the number of the record with this name.
    pub fn number_of<M: Numbered>(&self, name: M::Name<'_>) -> Key<u64> {
        Key::new(self.alias(M::SERIES, &name.to_string()))
    }

    /// The start of the keys of a series' records.
    pub fn all_numbered<M: Numbered>(&self) -> Key<M> {
        Key::new(self.series(M::SERIES))
    }

    /// The start of the keys that hold the numbers of a series' named records.
    pub fn all_names<M: Numbered>(&self) -> Key<u64> {
        Key::new(self.alias(M::SERIES, ""))
    }

    /// The key that holds a roll-out's change until the roll-out has ended.
    pub fn rollout_change(id: u64) -> Key<RolloutChange> {
        Key::new(Keys::fleet().record("changes", id))
    }

    /// The key of [`Self::project`].
    pub fn stored_project(hash: &str) -> Key<Project> {
        Key::new(Keys::project(hash))
    }

    /// The key of [`Self::users`].
    pub fn users_mark(project: &str) -> Key<()> {
        Key::new(Keys::users(project))
    }

    /// The start of the keys of [`Self::user_mark`] for a project.
    pub fn all_user_marks(project: &str) -> Key<()> {
        Key::new(format!("{}/", Keys::users(project)))
    }

    /// The key of [`Self::user_of`].
    pub fn user_mark(&self, project: &str) -> Key<()> {
        Key::new(self.user_of(project))
    }

    /// The key of [`Self::use_of`]. With an empty hash, it is the start of all such keys.
    pub fn use_mark(&self, project: &str) -> Key<String> {
        Key::new(self.use_of(project))
    }

    /// The key of what has been prepared for a fault. With an empty name, it is the start of all such keys.
    pub fn preparation(&self, fault: &str) -> Key<Prepared> {
        Key::new(self.prepared(fault))
    }

    /// The key of a goal's assessment that has given up. With an empty name, it is the start of all such keys.
    pub fn assessment(&self, goal: &str) -> Key<Assessment> {
        Key::new(format!("{}assessments/{goal}", self.plant()))
    }

    /// The key of [`Self::restored`]. It holds true until the devices have been asked, and false while some are silent.
    pub fn restore_mark(&self) -> Key<bool> {
        Key::new(self.restored())
    }
}

impl Transaction {
    /// Writes a record.
    pub fn set<M: Message>(self, key: &Key<M>, record: &M) -> Self {
        self.put(&key.0, record)
    }

    /// Removes a record.
    pub fn remove<M>(self, key: &Key<M>) -> Self {
        self.delete(&key.0)
    }
}

impl Repository {
    /// Reads a record. One that is absent has its default value and revision 0.
    pub async fn read<M: Message + Default>(&self, key: &Key<M>) -> Result<Stored<M>, Error> {
        Ok(self.get(&key.0).await?)
    }

    /// Reads the records whose keys begin with `start`.
    pub async fn read_all<M: Message + Default>(&self, start: &Key<M>) -> Result<Vec<M>, Error> {
        Ok(self.list(&start.0).await?)
    }

    /// Reads the records whose keys begin with `start`, each with its key and revision.
    pub async fn read_stored<M: Message + Default>(&self, start: &Key<M>) -> Result<Vec<Stored<M>>, Error> {
        Ok(self.scan(&start.0, "", 0).await?)
    }

    /// Reads the keys and revisions of the first records whose keys begin with `start`.
    pub async fn first_keys<M>(&self, start: &Key<M>, count: usize) -> Result<Vec<Stored<()>>, Error> {
        Ok(self.scan(&start.0, "", count as u32).await?)
    }

    /// Reads the record with this number, which must be there.
    pub async fn load<M: Numbered>(&self, id: u64) -> Result<Stored<M>, Error> {
        Ok(self.record(M::SERIES, id).await?)
    }

    /// Reads every record of a series that is kept, oldest first.
    pub async fn load_all<M: Numbered>(&self) -> Result<Vec<M>, Error> {
        Ok(self.list(&self.keys.series(M::SERIES)).await?)
    }

    /// Reads the records of [`Self::latest`].
    pub async fn load_latest<M: Numbered>(&self) -> Result<Vec<M>, Error> {
        Ok(self.latest(M::SERIES).await?)
    }

    /// Reads the records of a series that are not finished, oldest first.
    pub async fn load_unfinished<M: Numbered>(&self) -> Result<Vec<Stored<M>>, Error> {
        Ok(self.unfinished(M::SERIES).await?)
    }

    /// Reads the numbers of the records of a series that are not finished.
    pub async fn unfinished_ids<M: Numbered>(&self) -> Result<Vec<u64>, Error> {
        Ok(self.list(&self.keys.unfinished(M::SERIES)).await?)
    }

    /// Reads which record has a name, and which number a new one would get.
    pub async fn named<M: Numbered>(&self, name: M::Name<'_>) -> Result<Alias, Error> {
        Ok(self.alias(M::SERIES, &name.to_string()).await?)
    }

    /// Changes the record with this number as [`Self::update`] does.
    pub async fn edit<M: Numbered>(
        &self,
        id: u64,
        change: impl Fn(&mut M) -> Result<Transaction, Error>,
    ) -> Result<M, Error> {
        Ok(self.update(M::SERIES, id, |record| Ok(change(record)?)).await?)
    }
}
