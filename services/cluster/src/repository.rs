//! Typed reads and writes of one plant's records.

use std::time::Duration;

use prost::Message;
use tokio::time::{sleep, timeout};
use tonic::{Status, Streaming};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{Configuration, Expectation, RangeRequest, TransactRequest, WatchRequest, WatchResponse, Write};

use crate::peers::{Link, MAX_MESSAGE_BYTES, Peers};
use crate::records::Keys;

const CALL_LIMIT: Duration = Duration::from_secs(8);
/// How often a change is tried again when others keep writing the same record.
const ATTEMPTS: usize = 100;

/// A record, and the revision at which it was read.
#[derive(Clone, Debug, Default)]
pub struct Stored<M> {
    pub key: String,
    pub value: M,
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
    /// The id of the record that has this name.
    pub fn id(&self) -> Option<u64> {
        (self.stored.revision != 0).then_some(self.stored.value)
    }

    /// The id that a new record gets, unless another one is added first.
    pub fn next_id(&self) -> u64 {
        self.last.value + 1
    }

    /// Adds the record with the next id, and points the alias at it.
    pub fn claim(&self, keys: &Keys, record: &impl Message, finished: bool) -> Transaction {
        let (id, expected) = (self.next_id(), Transaction::default().unchanged(&self.last).unchanged(&self.stored));
        let added =
            expected.put(&self.last.key, &id).put(&self.stored.key, &id).put(&keys.record(self.series, id), record);
        if finished { added } else { added.put(&keys.unfinished_record(self.series, id), &id) }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Transaction(TransactRequest);

impl Transaction {
    /// Applies only if the record is still as it was read.
    pub fn unchanged<M>(self, stored: &Stored<M>) -> Self {
        self.expect(&stored.key, stored.revision)
    }

    /// Revision 0 expects the key to be absent.
    pub fn expect(mut self, key: &str, revision: u64) -> Self {
        self.0.expectations.push(Expectation { key: key.to_owned(), revision });
        self
    }

    pub fn put(mut self, key: &str, value: &impl Message) -> Self {
        self.0.writes.push(Write { key: key.to_owned(), value: Some(value.encode_to_vec()) });
        self
    }

    pub fn delete(mut self, key: &str) -> Self {
        self.0.writes.push(Write { key: key.to_owned(), value: None });
        self
    }

    /// Writes back a record that was read and then edited.
    pub fn replace<M: Message>(self, stored: &Stored<M>) -> Self {
        self.unchanged(stored).put(&stored.key, &stored.value)
    }
}

#[derive(Clone)]
pub struct Repository {
    pub peers: Peers,
    pub keys: Keys,
    relaxed: bool,
}

fn client(link: Link) -> KnowledgeClient<Link> {
    KnowledgeClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

impl Repository {
    pub fn new(peers: &Peers) -> Repository {
        Repository { keys: Keys::new(&peers.directory.plant), peers: peers.apart(), relaxed: false }
    }

    /// The same with reads that take no round between the nodes, but can be stale just after a change of leader. It is
    /// for work to which a stale record is the same as one that was read a little earlier.
    pub fn relaxed(&self) -> Repository {
        Repository { relaxed: true, ..self.clone() }
    }

    async fn range<M: Message + Default>(&self, key: &str, prefix: bool) -> Result<Vec<Stored<M>>, Status> {
        let request = &RangeRequest { key: key.to_owned(), prefix, relaxed: self.relaxed };
        let call = |link| async move { client(link).range(request.clone()).await };
        let decode = |entry: waterbear_proto::Entry| {
            let value = M::decode(&entry.value[..])
                .map_err(|error| Status::data_loss(format!("{} is damaged: {error}", entry.key)))?;
            Ok(Stored { key: entry.key, value, revision: entry.revision })
        };
        self.peers.any(CALL_LIMIT, call).await?.entries.into_iter().map(decode).collect()
    }

    /// A record that is absent has its default value and revision 0.
    pub async fn get<M: Message + Default>(&self, key: &str) -> Result<Stored<M>, Status> {
        Ok(self.range(key, false).await?.pop().unwrap_or_else(|| Stored { key: key.to_owned(), ..Stored::default() }))
    }

    pub async fn list<M: Message + Default>(&self, prefix: &str) -> Result<Vec<M>, Status> {
        Ok(self.range(prefix, true).await?.into_iter().map(|stored| stored.value).collect())
    }

    /// Whether it was applied. After a lost reply the answer can be no although it was, so callers read again.
    pub async fn transact(&self, transaction: Transaction) -> Result<bool, Status> {
        Ok(self.commit(transaction).await?.is_some())
    }

    /// As [`Self::transact`], but gives the revision that the writes have.
    pub async fn commit(&self, transaction: Transaction) -> Result<Option<u64>, Status> {
        let request = &transaction.0;
        let answer =
            self.peers.any(CALL_LIMIT, |link| async move { client(link).transact(request.clone()).await }).await?;
        Ok(answer.applied.then_some(answer.revision))
    }

    pub async fn configuration(&self) -> Result<Stored<Configuration>, Status> {
        let stored = self.get(&self.keys.configuration()).await?;
        if stored.revision == 0 { Err(Status::unavailable("the plant has no configuration yet")) } else { Ok(stored) }
    }

    pub async fn record<M: Message + Default>(&self, series: &str, id: u64) -> Result<Stored<M>, Status> {
        let stored = self.get(&self.keys.record(series, id)).await?;
        if stored.revision == 0 {
            Err(Status::not_found(format!("there is no {} {id}", series.trim_end_matches('s'))))
        } else {
            Ok(stored)
        }
    }

    /// The records of a series that are not finished, oldest first.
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

    pub async fn alias(&self, series: &'static str, name: &str) -> Result<Alias, Status> {
        let (key, last) = (self.keys.alias(series, name), self.keys.last_id(series));
        let (stored, last) = tokio::try_join!(self.get(&key), self.get(&last))?;
        Ok(Alias { series, stored, last })
    }

    /// Adds a record with the next id of the alias's series, and points the alias at it. If the alias has moved since it
    /// was read, nothing is added. Either way, returns the id that the alias then has.
    pub async fn append<M: Message>(
        &self,
        alias: &Alias,
        finished: bool,
        make: impl Fn(u64) -> M,
    ) -> Result<u64, Status> {
        let mut alias = alias.clone();
        for _ in 0..ATTEMPTS {
            if self.transact(alias.claim(&self.keys, &make(alias.next_id()), finished)).await? {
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

    pub fn watch(&self, prefix: &str) -> Watcher {
        Watcher { peers: self.peers.clone(), prefix: prefix.to_owned(), stream: None }
    }
}

pub struct Watcher {
    peers: Peers,
    prefix: String,
    stream: Option<Streaming<WatchResponse>>,
}

impl Watcher {
    /// Returns when something may have changed since it last returned, and at the latest after `limit`. Gives
    /// whether it has seen a change, and so no change of leader.
    pub async fn changed(&mut self, limit: Duration) -> bool {
        let Some(stream) = &mut self.stream else {
            let prefix = &self.prefix;
            let call = |link| async move { client(link).watch(WatchRequest { prefix: prefix.clone() }).await };
            self.stream = timeout(limit, self.peers.any(CALL_LIMIT, call)).await.ok().and_then(Result::ok);
            if self.stream.is_none() {
                sleep(limit / 4).await;
            }
            return false;
        };
        let message = timeout(limit, stream.message()).await;
        if let Ok(Ok(None) | Err(_)) = message {
            self.stream = None;
        }
        matches!(message, Ok(Ok(Some(_))))
    }
}
