//! A replica with a log and a state in memory. It gives the replica the same events, in the same
//! order, as the store's real log and state machine do.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cad::{
    Batch, Config, Durability, History, Index, Key, Lookup, Page, Replica, Scan, Stored, Time,
    Transaction, Update, WriteState, WriteStep,
};

pub struct Machine {
    pub replica: Replica,
    pub config: Config,
    /// Never purged, so that a snapshot is a prefix of it. The counts below are of its entries.
    pub log: Vec<Arc<Batch>>,
    pub flushed: usize,
    pub committed: usize,
    pub applied: usize,
    /// How much of the applied state is sure to be on disk.
    pub checkpoint: usize,
    values: BTreeMap<Key, Stored>,
}

impl Machine {
    pub fn new(now: Time, config: Config, nonce: u64) -> Self {
        let (history, hold) = (History::default(), config.election_timeout);
        Self {
            replica: Replica::new(now, config.clone(), history, Index::ZERO, hold, nonce),
            config,
            log: Vec::new(),
            flushed: 0,
            committed: 0,
            applied: 0,
            checkpoint: 0,
            values: BTreeMap::new(),
        }
    }

    pub fn get(&self, key: &Key) -> Option<Stored> {
        self.values.get(key).cloned()
    }

    pub fn page(&self, scan: &Scan) -> Page {
        let index = self.log[..self.applied].last().map_or(Index::ZERO, |it| it.last_index());
        let items = scan.range.select(&self.values).map(|(key, it)| (key.clone(), it.clone()));
        Page::fill(index, scan.limit, items)
    }

    pub fn write(&mut self, now: Time, txn: &Transaction, durability: Durability) -> WriteStep {
        self.replica.write(now, txn, durability, |key| Lookup::Known(self.values.get(key).cloned()))
    }

    /// What a watch may show.
    pub fn durable_updates(&self) -> impl Iterator<Item = (Index, &Update)> {
        let durable =
            |it: &&Arc<Batch>| self.replica.known_state(it.last_index()) == Ok(WriteState::Durable);
        self.log[..self.applied].iter().take_while(durable).flat_map(|batch| batch.indexed())
    }

    pub fn expire(&mut self, now: Time) {
        let Some(time) = self.replica.leader_time(now) else { return };
        let due = self.values.iter().filter(|(_, it)| it.deadline.is_some_and(|it| it <= time));
        for key in due.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.write(now, &Transaction::expiry(key), Durability::Memory);
        }
    }

    /// The epoch of the last of the first `length` entries.
    pub fn epoch_at(&self, length: usize) -> Option<u64> {
        Some(self.log.get(..length)?.last().map_or(0, |batch| batch.previous.epoch))
    }

    pub fn append(&mut self, batch: Arc<Batch>) {
        self.replica.on_appended(batch.last_index());
        self.log.push(batch);
    }

    /// Takes a leader's entries that follow the first `length`, dropping any that conflict.
    pub fn accept(&mut self, length: usize, batches: &[Arc<Batch>]) {
        for (at, batch) in (length..).zip(batches) {
            if self.log.get(at).is_some_and(|own| own.previous.epoch != batch.previous.epoch) {
                assert!(at >= self.committed, "Raft truncated a committed entry");
                self.flush(self.log.len());
                self.log.truncate(at);
                self.flushed = at;
            }
            if at == self.log.len() {
                self.append(batch.clone());
            }
        }
    }

    pub fn flush(&mut self, length: usize) {
        while self.flushed < length.min(self.log.len()) {
            self.replica.on_persisted(&self.log[self.flushed]);
            self.flushed += 1;
        }
    }

    pub fn commit(&mut self, now: Time, length: usize) {
        if length > self.committed {
            self.committed = length;
            self.replica.on_committed(now, self.log[length - 1].last_index());
        }
    }

    pub fn can_apply(&self) -> bool {
        self.applied < self.committed.min(self.flushed)
    }

    pub fn apply(&mut self, now: Time) {
        while self.can_apply() {
            self.store(self.applied);
            self.replica.on_applied(now, &self.log[self.applied]);
            self.applied += 1;
        }
    }

    fn store(&mut self, at: usize) {
        for (index, write) in self.log[at].iter() {
            match write.outcome(index) {
                Some(stored) => self.values.insert(write.key.clone(), stored),
                None => self.values.remove(&write.key),
            };
        }
    }

    /// Makes the state that of the first `length` entries, without a word to the replica.
    fn rebuild(&mut self, length: usize) -> History {
        let mut history = History::default();
        self.values.clear();
        for at in 0..length {
            self.store(at);
            history.record(&self.log[at]);
        }
        (self.applied, self.committed, self.checkpoint) = (length, length, length);
        history
    }

    /// Comes between [`Replica::before_snapshot`] and [`Replica::on_snapshot`].
    pub fn install(&mut self, snapshot: &[Arc<Batch>]) -> History {
        if self.epoch_at(snapshot.len()) != snapshot.last().map(|batch| batch.previous.epoch) {
            self.log = snapshot.to_vec();
        }
        self.flushed = self.log.len();
        self.rebuild(snapshot.len())
    }

    /// Starts again with what reached the disk: `logged` entries, of which `applied` are applied.
    pub fn restart(&mut self, now: Time, logged: usize, applied: usize, nonce: u64) {
        self.log.truncate(logged);
        self.flushed = logged;
        let history = self.rebuild(applied);
        let last_index = self.log.last().map_or(Index::ZERO, |batch| batch.last_index());
        let hold = self.config.election_timeout;
        self.replica = Replica::new(now, self.config.clone(), history, last_index, hold, nonce);
    }
}
