//! A replica with a log and a state in memory. It gives the replica the same events, in the same
//! order, as the store's real log and state machine do.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use crate::cad::{
    Address, Batch, Config, Evaluation, Examiner, Findings, Footprint, History, Members, Moment,
    NodeId, Page, Read, ReadStep, Replica, Scan, Seen, SizeClass, Stored, Time, Update, WriteStep,
    WritersTurn,
};
use crate::data::{self, Abort, Run};
use crate::entry::{Entry, is_majority, last_index};
use crate::source::MemorySource;
use crate::types::{Durability, Index, WriteState};

type Evaluated<T> = (Findings, Evaluation<T, Abort>);

pub struct Machine {
    pub replica: Replica,
    /// With the latest members in the log.
    pub config: Config,
    /// Never purged, so that a snapshot is a prefix of it. The counts below are of its entries.
    pub log: Vec<Entry>,
    pub flushed: usize,
    pub committed: usize,
    pub applied: usize,
    /// How much of the applied state is sure to be on disk.
    pub checkpoint: usize,
    /// The next attempt to run a command misses, as with an empty cache.
    pub is_cold: bool,
    /// What the last command to be evaluated wrote.
    pub footprint: Footprint,
    values: BTreeMap<Address, Stored>,
}

impl Machine {
    /// A founder's log starts with its members. A newcomer has none, and an empty log.
    pub fn new(now: Time, config: Config, nonce: u64) -> Self {
        let (history, hold) = (History::default(), config.election_timeout);
        let founders = Some(config.members.clone()).filter(|it| it.contains(config.id));
        let log = Vec::from_iter(founders.map(|members| Entry::Members(0, members.into())));
        Self {
            replica: Replica::new(now, config.clone(), history, Index::ZERO, hold, nonce),
            config,
            flushed: log.len(),
            log,
            committed: 0,
            applied: 0,
            checkpoint: 0,
            is_cold: false,
            footprint: Footprint::Everything,
            values: BTreeMap::new(),
        }
    }

    pub fn get(&self, address: &Address) -> Option<Stored> {
        self.values.get(address).cloned()
    }

    pub fn page(&self, scan: &Scan) -> Page {
        let index = last_index(&self.log[..self.applied]);
        let items = scan.range.select(&self.values).map(|(at, it)| (at.key.clone(), it.clone()));
        Page::fill(index, scan.limit, items.filter(|(_, stored)| !scan.hides(stored)))
    }

    pub fn read<R: Run>(
        &mut self,
        now: Time,
        program: &R,
        read: &mut Read<Result<R::Output, Abort>>,
    ) -> ReadStep<Seen<Result<R::Output, Abort>>> {
        let (applied, is_cold) = (&self.log[..self.applied], mem::take(&mut self.is_cold));
        let source = &mut MemorySource { values: &self.values, applied, is_cold, turn: None };
        self.replica.read(now, read, |it| Some(data::evaluate(program, it, source)?.outcome))
    }

    pub fn write<R: Run>(
        &mut self,
        now: Time,
        program: &R,
        durability: Durability,
    ) -> WriteStep<R::Output, Abort> {
        self.write_as(SizeClass::Large, now, program, durability)
    }

    pub fn write_as<R: Run>(
        &mut self,
        admitted: SizeClass,
        now: Time,
        program: &R,
        durability: Durability,
    ) -> WriteStep<R::Output, Abort> {
        let (applied, is_cold) = (&self.log[..self.applied], mem::take(&mut self.is_cold));
        let source = &mut MemorySource { values: &self.values, applied, is_cold, turn: None };
        self.replica.write(now, durability, admitted, |examiner| {
            let evaluation = data::evaluate(program, examiner, source)?;
            self.footprint = Footprint::of(&evaluation.update);
            Some(evaluation)
        })
    }

    /// Long work that runs on the stored state alone.
    pub fn evaluate<R: Run>(&self, program: &R, moment: Moment) -> Evaluated<R::Output> {
        self.evaluate_at_length(program, moment, None)
    }

    /// Long work that also sees the pending writes.
    pub fn evaluate_in_turn<R: Run>(&self, program: &R, turn: WritersTurn) -> Evaluated<R::Output> {
        self.evaluate_at_length(program, turn.moment(), Some((&self.replica, turn)))
    }

    fn evaluate_at_length<R: Run>(
        &self,
        program: &R,
        moment: Moment,
        turn: Option<(&Replica, WritersTurn)>,
    ) -> Evaluated<R::Output> {
        let (applied, mut findings) = (&self.log[..self.applied], Findings::default());
        let source = &mut MemorySource { values: &self.values, applied, is_cold: false, turn };
        let evaluation =
            data::evaluate(program, Examiner::of_snapshot(moment, &mut findings), source);
        (findings, evaluation.expect("nothing is missing"))
    }

    /// What a watch may show.
    pub fn durable_updates(&self) -> impl Iterator<Item = (Index, &Update)> {
        let durable =
            |it: &&Batch| self.replica.known_state(it.last_index()) == Ok(WriteState::Durable);
        self.applied_batches().take_while(durable).flat_map(Batch::indexed)
    }

    pub fn applied_batches(&self) -> impl Iterator<Item = &Batch> {
        self.log[..self.applied].iter().filter_map(Entry::batch)
    }

    pub fn expire(&mut self, now: Time) {
        let mortal = self.values.iter().filter(|(_, stored)| stored.deadline.is_some());
        let keys: Vec<_> = mortal.map(|(key, _)| key.clone()).collect();
        self.replica.sweep(now, &keys, |key, time| self.values[key].is_overdue(time));
    }

    /// The epoch of the last of the first `length` entries.
    pub fn epoch_at(&self, length: usize) -> Option<u64> {
        Some(self.log.get(..length)?.last().map_or(0, Entry::epoch))
    }

    /// Where the latest members are in the log.
    pub fn members_slot(&self) -> Option<usize> {
        self.log.iter().rposition(|entry| entry.members().is_some())
    }

    fn latest_members(&self) -> Members {
        let latest = self.log.iter().rev().find_map(Entry::members);
        latest.map(|members| Members::clone(members)).unwrap_or_default()
    }

    /// As in the store, members count as committed once they are applied.
    fn announce_members(&mut self, now: Time) {
        self.config.members = self.latest_members();
        let committed = self.members_slot() < Some(self.applied);
        self.replica.on_members(now, self.config.members.clone(), committed);
    }

    /// A node campaigns until it knows the loss of its vote to be committed: it may be the only
    /// one that has that entry.
    pub fn may_campaign(&self) -> bool {
        let count = if self.members_slot() < Some(self.committed) { 1 } else { 2 };
        let mut latest = self.log.iter().rev().filter_map(Entry::members).take(count);
        latest.any(|members| members.is_voter(self.config.id))
    }

    /// How much of the log a majority has, given how much each node has.
    pub fn agreed(&self, length: impl Fn(NodeId) -> usize) -> usize {
        let members = &self.config.members;
        let lengths = members.voters.iter().flatten().map(|&id| length(id));
        lengths.filter(|&it| is_majority(members, |id| length(id) >= it)).max().unwrap_or(0)
    }

    pub fn append(&mut self, batch: Arc<Batch>) {
        self.replica.on_appended(batch.last_index());
        self.log.push(Entry::Batch(batch));
    }

    pub fn append_members(&mut self, now: Time, epoch: u64, members: Arc<Members>) {
        self.log.push(Entry::Members(epoch, members));
        self.announce_members(now);
    }

    /// Takes a leader's entries that follow the first `length`, dropping any that conflict.
    pub fn accept(&mut self, now: Time, length: usize, entries: &[Entry]) {
        for (at, entry) in (length..).zip(entries) {
            if self.log.get(at).is_some_and(|own| own.epoch() != entry.epoch()) {
                assert!(at >= self.committed, "Raft truncated a committed entry");
                self.flush(self.log.len());
                self.log.truncate(at);
                self.flushed = at;
                self.announce_members(now);
            }
            if at == self.log.len() {
                match entry.clone() {
                    Entry::Batch(batch) => self.append(batch),
                    Entry::Members(epoch, members) => self.append_members(now, epoch, members),
                }
            }
        }
    }

    pub fn flush(&mut self, length: usize) {
        while self.flushed < length.min(self.log.len()) {
            if let Some(batch) = self.log[self.flushed].batch() {
                self.replica.on_persisted(batch);
            }
            self.flushed += 1;
        }
    }

    pub fn commit(&mut self, now: Time, length: usize) {
        if length > self.committed {
            self.committed = length;
            self.replica.on_committed(now, last_index(&self.log[..length]));
        }
    }

    pub fn can_apply(&self) -> bool {
        self.applied < self.committed.min(self.flushed)
    }

    pub fn apply(&mut self, now: Time) {
        while self.can_apply() {
            self.store(self.applied);
            self.applied += 1;
            match self.log[self.applied - 1].batch() {
                Some(batch) => self.replica.on_applied(now, batch),
                None => self.announce_members(now),
            }
        }
    }

    fn store(&mut self, at: usize) {
        for (index, write) in self.log[at].batch().into_iter().flat_map(Batch::iter) {
            match write.outcome(index) {
                Some(stored) => self.values.insert(write.address.clone(), stored),
                None => self.values.remove(&write.address),
            };
        }
    }

    /// Makes the state that of the first `length` entries, without a word to the replica.
    fn rebuild(&mut self, length: usize) -> History {
        let mut history = History::default();
        self.values.clear();
        for at in 0..length {
            self.store(at);
        }
        (self.applied, self.committed, self.checkpoint) = (length, length, length);
        self.applied_batches().for_each(|batch| history.record(batch));
        history
    }

    /// Comes between [`Replica::before_snapshot`] and [`Replica::on_snapshot`].
    pub fn install(&mut self, now: Time, snapshot: &[Entry]) -> History {
        if self.epoch_at(snapshot.len()) != snapshot.last().map(Entry::epoch) {
            self.log = snapshot.to_vec();
        }
        self.flushed = self.log.len();
        let history = self.rebuild(snapshot.len());
        self.announce_members(now);
        history
    }

    /// Starts again with what reached the disk: `logged` entries, of which `applied` are applied.
    pub fn restart(&mut self, now: Time, logged: usize, applied: usize, nonce: u64) {
        self.log.truncate(logged);
        self.flushed = logged;
        let history = self.rebuild(applied);
        let (last_index, hold) = (last_index(&self.log), self.config.election_timeout);
        self.config.members = self.latest_members();
        self.replica = Replica::new(now, self.config.clone(), history, last_index, hold, nonce);
        self.announce_members(now);
    }
}
