//! The writes of one client that are not yet known to be durable.

use std::collections::BTreeMap;
use std::time::Duration;

use hyper::Method;
use parking_lot::Mutex;

use super::target::Target;
use super::transport::Call;
use super::{Bytes, Client, Consistency, Error, Index, WriteState};
use crate::wire;

/// As many as a node remembers.
const MAX_EPOCHS: usize = 4096;

#[derive(Default)]
pub struct OwnWrites(Mutex<Unconfirmed>);

#[derive(Default)]
struct Unconfirmed {
    /// What the next read must reflect.
    unread: Option<Index>,
    /// The last write of each epoch, since a later epoch says nothing of an earlier one's tail.
    unsynced: BTreeMap<u64, Index>,
}

impl OwnWrites {
    pub fn on_written(&self, index: Index) {
        let mut unconfirmed = self.0.lock();
        unconfirmed.unread = unconfirmed.unread.max(Some(index));
        let last = unconfirmed.unsynced.entry(index.epoch).or_insert(index);
        *last = index.max(*last);
        if unconfirmed.unsynced.len() > MAX_EPOCHS {
            unconfirmed.unsynced.pop_first();
        }
    }
}

/// Whether the fate of the write that a request named is now known.
fn is_settled<T>(outcome: &Result<T, Error>) -> bool {
    match outcome {
        Ok(_) | Err(Error::Lost(_) | Error::Compacted(_)) => true,
        Err(Error::Rejected { code, .. }) => ["not_found", "unknown_index"].contains(&&**code),
        Err(_) => false,
    }
}

impl Client {
    /// Runs a read that reflects `after` and this client's own writes.
    pub(super) async fn reflecting<T, Read: Future<Output = Result<T, Error>>>(
        &self,
        consistency: Option<Consistency>,
        after: Option<Index>,
        target: Target,
        read: impl FnOnce(Call) -> Read,
    ) -> Result<T, Error> {
        let own =
            self.own_writes.0.lock().unread.filter(|_| consistency != Some(Consistency::Eventual));
        // A request names one write, and only within an epoch does the later vouch for the earlier.
        if let Some((own, after)) = own.zip(after).filter(|(own, after)| own.epoch != after.epoch) {
            self.make_durable(Some(own.min(after))).await?;
        }
        let named = own.max(after);
        let target =
            target.choice("consistency", wire::CONSISTENCY, consistency).text("after", named);
        let to_leader = consistency == Some(Consistency::Linearizable);
        let outcome = read(Call { to_leader, ..Call::read(target) }).await;
        // An index that was never issued says nothing of the writes before it.
        let unissued =
            matches!(&outcome, Err(Error::Rejected { code, .. }) if code == "unknown_index");
        if is_settled(&outcome) && (named == own || !unissued) {
            // Once it is durable, every monotonic read reflects it unasked.
            self.own_writes.0.lock().unread.take_if(|&mut unread| Some(unread) == own);
        }
        outcome
    }

    /// Makes durable every write that the leader has acknowledged, and returns an index that
    /// covers them. Fails with [`Error::Lost`] if a write of this client since the last call is lost.
    pub async fn sync(&self) -> Result<Index, Error> {
        let writes: Vec<_> = self.own_writes.0.lock().unsynced.values().copied().collect();
        let mut outcome = None;
        for write in writes {
            let synced = self.make_durable(Some(write)).await;
            if !is_settled(&synced) {
                return outcome.filter(Result::is_err).unwrap_or(synced);
            }
            self.own_writes.0.lock().unsynced.retain(|_, last| *last != write);
            outcome = outcome.filter(Result::is_err).or(Some(synced));
        }
        match outcome {
            Some(outcome) => outcome,
            None => self.make_durable(None).await,
        }
    }

    /// The same, for a write that some other client made.
    pub async fn sync_after(&self, write: Index) -> Result<Index, Error> {
        self.make_durable(Some(write)).await
    }

    async fn make_durable(&self, after: Option<Index>) -> Result<Index, Error> {
        let call = Call::write(
            Method::POST,
            Target::new("/v1/sync", "").text("after", after),
            Bytes::new(),
        );
        let outcome = self.json::<wire::Written>(&Call { repeatable: true, ..call }).await;
        if is_settled(&outcome) {
            self.own_writes.0.lock().unread.take_if(|&mut unread| Some(unread) == after);
        }
        Ok(outcome?.index)
    }

    /// What has become of a write. With time to `wait`, a pending one is hurried.
    pub async fn write_state(&self, write: Index, wait: Duration) -> Result<WriteState, Error> {
        let target = Target::new("/v1/writes/", write.to_string());
        let target = target.text("wait", Some(wire::Ttl(wait)));
        Ok(self.json::<wire::Fate>(&Call { wait, ..Call::read(target) }).await?.state)
    }
}
