//! Typed reads and writes of one plant's records.

use std::time::Duration;

use futures_util::TryFutureExt;
use prost::Message;
use tonic::Status;
use waterbear_platform::{now_us, random_bytes};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{
    AuditNote, Configuration, Expectation, MemberRole, RangeRequest, Roster, TransactRequest, Write,
};

use crate::access::MAX_MESSAGE_BYTES;
use crate::error::Error;
use crate::link::Link;
use crate::peers::Peers;
use crate::records::Keys;
use crate::watcher::Watcher;

/// How long one node may take over a call, and over one that can carry a project.
const CALL_LIMIT: Duration = Duration::from_secs(2);
const BULK_LIMIT: Duration = Duration::from_secs(30);
const BULK_BYTES: usize = 1 << 20;
/// How often a change is tried again when others keep writing the same record.
const ATTEMPTS: usize = 100;
const LATEST: u64 = 100;

/// A record, and the revision at which it was read.
#[derive(Clone, Debug, Default)]
pub struct Stored<M> {
    /// The record's key in the repository.
    pub key: String,
    /// The record, which has its default value if it is absent.
    pub value: M,
    /// The revision at which the record was last written, or 0 if it is absent.
    pub revision: u64,
}

/// A name for a record of a series, as it was read. It makes adding that record safe to repeat.
#[derive(Clone, Debug)]
pub struct Alias {
    series: &'static str,
    stored: Stored<u64>,
    /// The last id of the series.
    last: Stored<u64>,
}

impl Alias {
    /// Returns the id of the record that has this name, if there is one.
    pub fn id(&self) -> Option<u64> {
        (self.stored.revision != 0).then_some(self.stored.value)
    }

    /// Returns the id that a new record gets, unless another one is added first.
    pub fn next_id(&self) -> u64 {
        self.last.value + 1
    }

    /// Returns the transaction that adds the record with the next id, and points the alias at it.
    pub fn claim(&self, keys: &Keys, record: &impl Message, finished: bool) -> Transaction {
        let (id, expected) = (self.next_id(), Transaction::default().unchanged(&self.last).unchanged(&self.stored));
        let added =
            expected.put(&self.last.key, &id).put(&self.stored.key, &id).put(&keys.record(self.series, id), record);
        if finished { added } else { added.put(&keys.unfinished_record(self.series, id), &id) }
    }
}

/// Writes that are applied together if their expectations hold. A transaction is applied once at most, however often it
/// or a clone of it is sent.
#[derive(Clone, Debug)]
pub struct Transaction(TransactRequest);

impl Default for Transaction {
    fn default() -> Self {
        Transaction(TransactRequest { request_id: random_bytes::<16>().to_vec(), ..TransactRequest::default() })
    }
}

impl Transaction {
    /// Adds a note that goes to the audit trail if the transaction is applied.
    pub fn noting(mut self, note: AuditNote) -> Self {
        self.0.notes.push(note);
        self
    }

    /// Whether the transaction has no writes and no notes.
    pub fn is_empty(&self) -> bool {
        self.0.writes.is_empty() && self.0.notes.is_empty()
    }

    /// Makes the transaction apply only if the record is still as it was read.
    pub fn unchanged<M>(self, stored: &Stored<M>) -> Self {
        self.expect(&stored.key, stored.revision)
    }

    /// Makes the transaction apply only if a key has this revision. Revision 0 expects the key to be absent.
    pub fn expect(mut self, key: &str, revision: u64) -> Self {
        self.0.expectations.push(Expectation { key: key.to_owned(), revision });
        self
    }

    /// Adds the write of a value under a key.
    pub fn put(mut self, key: &str, value: &impl Message) -> Self {
        self.0.writes.push(Write { key: key.to_owned(), value: Some(value.encode_to_vec()) });
        self
    }

    /// Adds the removal of a key.
    pub fn delete(mut self, key: &str) -> Self {
        self.0.writes.push(Write { key: key.to_owned(), value: None });
        self
    }

    /// Writes back a record that was read and then edited, unless it has changed meanwhile.
    pub fn replace<M: Message>(self, stored: &Stored<M>) -> Self {
        self.unchanged(stored).put(&stored.key, &stored.value)
    }
}

/// A client of the replicated repository, for one plant's records.
#[derive(Clone)]
pub struct Repository {
    /// The peers through which the repository's nodes are called.
    pub peers: Peers,
    /// The keys of the plant's records.
    pub keys: Keys,
    relaxed: bool,
    /// What each of its writes expects.
    fence: Option<Expectation>,
}

fn client(link: Link) -> KnowledgeClient<Link> {
    KnowledgeClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

impl Repository {
    /// Makes a client for the plant of these peers.
    pub fn new(peers: &Peers) -> Repository {
        Repository {
            keys: Keys::new(&peers.directory.plant),
            peers: peers.of(MemberRole::Knowledge),
            relaxed: false,
            fence: None,
        }
    }

    /// Returns a client for another plant's records.
    pub fn in_plant(&self, plant: &str) -> Repository {
        Repository { peers: self.peers.in_plant(plant), keys: Keys::new(plant), ..self.clone() }
    }

    /// Returns a client for the records that belong to no one plant.
    pub fn of_fleet(&self) -> Repository {
        Repository { keys: Keys::fleet(), ..self.in_plant(&self.peers.directory.home) }
    }

    /// Returns the key that holds the name of the member whose manager is in office.
    pub fn office(&self) -> String {
        Keys::new(&self.peers.directory.home).manager()
    }

    /// Returns a client whose reads take no round between the nodes, but can be stale just after a change of leader. It
    /// is for work to which a stale record is the same as one that was read a little earlier.
    pub fn relaxed(&self) -> Repository {
        Repository { relaxed: true, ..self.clone() }
    }

    /// Returns a client for the manager that took office at this revision. Once another has, every write fails with
    /// ABORTED.
    pub fn fenced(&self, revision: u64) -> Repository {
        Repository { fence: Some(Expectation { key: self.office(), revision }), ..self.clone() }
    }

    async fn range<M: Message + Default>(&self, request: RangeRequest) -> Result<Vec<Stored<M>>, Status> {
        let request = &RangeRequest { relaxed: self.relaxed, ..request };
        let limit = if request.key.starts_with(Keys::PROJECTS) { BULK_LIMIT } else { CALL_LIMIT };
        let call = |link| async move { client(link).range(request.clone()).await };
        let decode = |entry: waterbear_proto::Entry| {
            let value = M::decode(&entry.value[..])
                .map_err(|error| Status::data_loss(format!("{} is damaged: {error}", entry.key)))?;
            Ok(Stored { key: entry.key, value, revision: entry.revision })
        };
        self.peers.any(limit, call).await?.entries.into_iter().map(decode).collect()
    }

    /// Reads a record. One that is absent has its default value and revision 0.
    pub async fn get<M: Message + Default>(&self, key: &str) -> Result<Stored<M>, Status> {
        let found = self.range(RangeRequest { key: key.to_owned(), ..RangeRequest::default() }).await?.pop();
        Ok(found.unwrap_or_else(|| Stored { key: key.to_owned(), ..Stored::default() }))
    }

    /// Reads all records under a prefix, in the order of their keys.
    pub async fn list<M: Message + Default>(&self, prefix: &str) -> Result<Vec<M>, Status> {
        Ok(self.scan(prefix, "", 0).await?.into_iter().map(|stored| stored.value).collect())
    }

    /// Reads the records under a prefix from the key `start` on, and at most `limit` of them unless that is 0.
    pub async fn scan<M: Message + Default>(
        &self,
        prefix: &str,
        start: &str,
        limit: u32,
    ) -> Result<Vec<Stored<M>>, Status> {
        let (key, start) = (prefix.to_owned(), start.to_owned());
        self.range(RangeRequest { key, start, limit, prefix: true, relaxed: false }).await
    }

    /// Sends a transaction, and returns whether it was applied. After an error it may have been.
    pub async fn transact(&self, transaction: Transaction) -> Result<bool, Status> {
        Ok(self.commit(transaction).await?.is_some())
    }

    /// Sends a transaction as [`Self::transact`] does, but returns the revision that the writes have if it was applied.
    pub async fn commit(&self, transaction: Transaction) -> Result<Option<u64>, Status> {
        let mut request = transaction.0;
        request.expectations.splice(0..0, self.fence.clone());
        request.notes.iter_mut().for_each(|note| note.detail = self.peers.directory.about(&note.detail));
        let (request, limit) = (&request, if request.encoded_len() > BULK_BYTES { BULK_LIMIT } else { CALL_LIMIT });
        let answer = self.peers.any(limit, |link| async move { client(link).transact(request.clone()).await }).await?;
        if !answer.applied && answer.unmet == 0 && self.fence.is_some() {
            return Err(Status::aborted("another manager has taken office"));
        }
        Ok(answer.applied.then_some(answer.revision))
    }

    /// Reads the plant's current configuration. Fails with UNAVAILABLE while it has none.
    pub async fn configuration(&self) -> Result<Stored<Configuration>, Status> {
        let stored = self.get(&self.keys.configuration()).await?;
        if stored.revision == 0 { Err(Status::unavailable("the plant has no configuration yet")) } else { Ok(stored) }
    }

    /// Reads a series' record with this id. Fails with NOT_FOUND if there is none.
    pub async fn record<M: Message + Default>(&self, series: &str, id: u64) -> Result<Stored<M>, Status> {
        let stored = self.get(&self.keys.record(series, id)).await?;
        if stored.revision == 0 {
            Err(Status::not_found(format!("there is no {} {id}", series.trim_end_matches('s'))))
        } else {
            Ok(stored)
        }
    }

    /// Reads the latest 100 records of a series, oldest first, which is as far as the manager looks back.
    pub async fn latest<M: Message + Default>(&self, series: &str) -> Result<Vec<M>, Status> {
        let first = self.get::<u64>(&self.keys.last_id(series)).await?.value.saturating_sub(LATEST - 1);
        Ok(self
            .scan(&self.keys.series(series), &self.keys.record(series, first), 0)
            .await?
            .into_iter()
            .map(|record| record.value)
            .collect())
    }

    /// Reads the records of a series that are not finished, oldest first.
    pub async fn unfinished<M: Message + Default>(&self, series: &str) -> Result<Vec<Stored<M>>, Status> {
        let mut records = Vec::new();
        for id in self.list(&self.keys.unfinished(series)).await? {
            records.push(self.record(series, id).await?);
        }
        Ok(records)
    }

    /// Reads a record, lets `edit` change it, and writes it back with whatever `edit` returns, until nobody interferes.
    pub async fn update<M: Message + Default>(
        &self,
        series: &str,
        id: u64,
        edit: impl Fn(&mut M) -> Result<Transaction, Status>,
    ) -> Result<M, Status> {
        for _ in 0..ATTEMPTS {
            let mut stored = self.record(series, id).await?;
            if self.transact(edit(&mut stored.value)?.replace(&stored)).await? {
                return Ok(stored.value);
            }
        }
        Err(Status::aborted("the record keeps changing"))
    }

    /// Reads which record of a series has this name, and which id a new one would get.
    pub async fn alias(&self, series: &'static str, name: &str) -> Result<Alias, Status> {
        let (key, last) = (self.keys.alias(series, name), self.keys.last_id(series));
        let (stored, last) = tokio::try_join!(self.get(&key), self.get(&last))?;
        Ok(Alias { series, stored, last })
    }

    /// Adds a record with the next id of the alias's series, and points the alias at it. If the alias has moved since
    /// it was read, nothing is added. Either way, returns the id that the alias then has.
    pub async fn append<M: Message>(
        &self,
        alias: &Alias,
        finished: bool,
        make: impl Fn(u64) -> M,
    ) -> Result<u64, Status> {
        self.append_noting(alias, finished, make, |_| None).await
    }

    /// Adds a record as [`Self::append`] does, with a note for the audit trail.
    pub async fn append_noting<M: Message>(
        &self,
        alias: &Alias,
        finished: bool,
        make: impl Fn(u64) -> M,
        note: impl Fn(u64) -> Option<AuditNote>,
    ) -> Result<u64, Status> {
        let mut alias = alias.clone();
        for _ in 0..ATTEMPTS {
            let claim = alias.claim(&self.keys, &make(alias.next_id()), finished);
            if self.transact(note(alias.next_id()).into_iter().fold(claim, Transaction::noting)).await? {
                return Ok(alias.next_id());
            }
            let (now, last) = tokio::try_join!(self.get::<u64>(&alias.stored.key), self.get(&alias.last.key))?;
            if now.revision != alias.stored.revision {
                return Ok(now.value);
            }
            alias.last = last;
        }
        Err(Status::aborted("too many records are being added at once"))
    }

    /// Watches the keys under a prefix. `after` is a revision, or 0 for the changes from now on.
    pub fn watch(&self, prefix: &str, after: u64) -> Watcher {
        Watcher::new(self.peers.clone(), prefix, after)
    }

    /// [`Self::edit_roster`] with gRPC's errors.
    pub async fn amend<F>(&self, edit: impl Fn(Roster) -> F) -> Result<Roster, Status>
    where
        F: Future<Output = Result<Option<(Roster, Transaction)>, Status>>,
    {
        Ok(self.edit_roster(|roster| edit(roster).map_err(Error::from)).await?)
    }

    /// Reads the roster, lets `edit` change it, and writes it back with whatever `edit` returns, until nobody
    /// interferes. Nothing is written if `edit` returns `None`.
    pub async fn edit_roster<F>(&self, edit: impl Fn(Roster) -> F) -> Result<Roster, Error>
    where
        F: Future<Output = Result<Option<(Roster, Transaction)>, Error>>,
    {
        for _ in 0..ATTEMPTS {
            let stored = self.roster().await?;
            let Some((mut roster, transaction)) = edit(stored.value.clone()).await? else { return Ok(stored.value) };
            roster.version = now_us().max(stored.value.version + 1);
            if self.transact(transaction.unchanged(&stored).put(Keys::ROSTER, &roster)).await? {
                self.peers.adopt(roster.clone());
                return Ok(roster);
            }
        }
        Err(Error::Conflict("the roster keeps changing".to_owned()))
    }

    /// Reads the roster. Fails with UNAVAILABLE while the cluster has none.
    pub async fn roster(&self) -> Result<Stored<Roster>, Status> {
        let stored = self.get(Keys::ROSTER).await?;
        if stored.revision == 0 { Err(Status::unavailable("the cluster has no roster yet")) } else { Ok(stored) }
    }
}
