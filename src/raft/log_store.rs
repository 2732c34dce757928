//! openraft's view of the log.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::time::Instant;

use futures_util::{Stream, StreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;

use super::members::Registrar;
use super::pacing::Pacing;
use super::{Host, Types};
use crate::cad::NodeId;
use crate::store::{Entry, Log, Position, Vote};
use crate::types::limits::MAX_UPDATE_BYTES;

/// How much is read at once, to send or to apply. openraft's own limits count entries.
const READ_WEIGHT: usize = 1 << 20;
const _: () = assert!(READ_WEIGHT <= MAX_UPDATE_BYTES);

#[derive(Clone)]
pub struct LogStore {
    log: Log,
    host: Arc<dyn Host>,
    registrar: Registrar,
    pacing: Pacing,
    vote: Arc<Mutex<Option<Vote>>>,
    purged: Option<Position>,
    last: Option<Position>,
}

impl LogStore {
    pub fn new(id: NodeId, log: Log, registrar: Registrar, pacing: Pacing) -> Self {
        let (recovered, host) = (log.recovered.clone(), registrar.host.clone());
        if let Some(vote) = recovered.vote {
            // A follower resumes its epoch, and a leader never does.
            let leader = (vote.elected && vote.candidate != id).then_some(vote.candidate);
            host.update(|replica, now| replica.on_epoch(now, vote.term, leader));
        }
        let vote = Arc::new(Mutex::new(recovered.vote));
        Self { log, host, registrar, pacing, vote, purged: recovered.purged, last: recovered.last }
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(LogState {
            last_purged_log_id: self.purged.map(Into::into),
            last_log_id: self.last.map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = Vote::from(*vote);
        let leader = vote.elected.then_some(vote.candidate);
        self.host.update(|replica, now| replica.on_epoch(now, vote.term, leader));
        let started = Instant::now();
        self.log.save_vote(vote).await;
        self.pacing.on_vote_saved(started);
        *self.vote.lock() = Some(vote);
        Ok(())
    }

    /// Stores nothing. It is the earliest word of a commit, which need not wait for our own disk.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        if let Some(index) = committed.and_then(|id| self.log.last_index_of(id.index)) {
            self.host.update(|replica, now| replica.on_committed(now, index));
        }
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let entries: Vec<Entry> = entries.into_iter().map(Entry::from).collect();
        let last_index = entries.iter().rev().find_map(Entry::batch).map(|it| it.last_index());
        self.last = entries.last().map(|entry| entry.position).or(self.last);
        for (position, members) in entries.iter().filter_map(Entry::members) {
            self.registrar.edit(|roster| roster.on_appended(position, members));
        }

        let host = self.host.clone();
        let on_flushed = move |entries: &[Entry]| {
            for batch in entries.iter().filter_map(Entry::batch) {
                host.update(|replica, _| replica.on_persisted(batch));
            }
            flushed.io_completed(Ok(()));
        };
        self.log.append(entries, Box::new(on_flushed)).await;
        if let Some(index) = last_index {
            self.host.update(|replica, _| replica.on_appended(index));
        }
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.last = last.map(Into::into);
        let first_slot = Position::slot_after(self.last);
        self.registrar.edit(|roster| roster.on_truncated(first_slot));
        self.log.truncate_from(first_slot).await;
        Ok(())
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.purged = Some(last.into());
        self.last = self.last.max(self.purged);
        self.log.purge(last.into()).await;
        tracing::debug!("compacted the log up to entry {}", last.index);
        Ok(())
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.vote.lock().map(Into::into))
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        // These entries go out in one message. The read ends with the entry that takes it past its
        // limit, which may by itself be as large as a message can be.
        let mut entries = self.log.read(start..end, READ_WEIGHT).await;
        if entries.len() > 1 && entries.iter().map(Entry::weight).sum::<usize>() > MAX_UPDATE_BYTES
        {
            entries.pop();
        }
        Ok(entries.into_iter().map(Into::into).collect())
    }

    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let reads = stream::unfold((self.log.clone(), slots(range)), async |(log, slots)| {
            if slots.is_empty() {
                return None;
            }
            let entries = log.read(slots.clone(), READ_WEIGHT).await;
            let rest = entries.last()?.position.slot + 1..slots.end;
            Some((stream::iter(entries), (log, rest)))
        });
        reads.flatten().map(|entry| Ok(entry.into()))
    }

    /// openraft calls this only as it starts, for at most 64 entries.
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        futures_util::TryStreamExt::try_collect(self.entries_stream(range).await).await
    }
}

fn slots(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&slot) => slot,
        Bound::Excluded(&slot) => slot.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&slot) => slot.saturating_add(1),
        Bound::Excluded(&slot) => slot,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}
