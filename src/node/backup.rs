//! A copy of the durable state, as of one instant, and then of the causal keyspace, which has none.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::causal::Causal;
use super::deadline::{Origin, RequestDeadline};
use super::{Failure, Node, clock};
use crate::cad::Wait;
use crate::causal::{PARTITIONS, PartitionId};
use crate::store::backup::{self, Writer};
use crate::store::{Export, Values};
use crate::types::{Index, Key};

pub struct Backup {
    pub index: Index,
    start: Option<Bytes>,
    /// `None` after the last bytes.
    writer: Option<Writer>,
    values: mpsc::Receiver<Values>,
    causal: Arc<Causal>,
    /// Where the next page of the causal keyspace starts.
    place: (PartitionId, Option<Key>),
    _turn: OwnedSemaphorePermit,
}

impl Node {
    /// It has every write that was acknowledged before the call. `None` while another is under
    /// way, since each holds a thread and keeps RocksDB from freeing space.
    pub async fn backup(self: &Arc<Self>) -> Result<Option<Backup>, Failure> {
        let Ok(turn) = self.backups.clone().try_acquire_owned() else { return Ok(None) };
        let (floor, mut deadline) =
            (self.sync(None).await?, RequestDeadline::new(self, Origin::Client));
        while let Some(waking) = self.replica.update(|replica, now| {
            (replica.settled_index() < floor).then(|| deadline.wait(replica, now, Wait::Settled))
        }) {
            waking.ok_or(Failure::Unavailable)?.await;
        }
        let Export { applied, values } = self.state.export().await;
        let index = applied.history.last_index();
        // A backup is a read, and the state may be ahead of the durable-index.
        self.sync(Some(index)).await?;
        let taken_at_ms = Some(clock::wall().0 / 1000);
        let origin = backup::Origin { cluster_id: self.cluster_id(), taken_at_ms };
        let (writer, start) = Writer::new(applied.history, origin);
        Ok(Some(Backup {
            index,
            start: Some(start),
            writer: Some(writer),
            values,
            causal: self.causal.clone(),
            place: (0, None),
            _turn: turn,
        }))
    }
}

impl Backup {
    /// `None` after the last bytes.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if let Some(start) = self.start.take() {
            return Ok(Some(start));
        }
        let Some(writer) = self.writer.take() else { return Ok(None) };
        if let Some(values) = self.values.recv().await {
            return self.encode(writer, |writer| writer.values(values)).await;
        }
        let (partition @ ..PARTITIONS, after) = self.place.clone() else {
            return Ok(Some(writer.finish()));
        };
        let Ok((objects, until)) = self.causal.page(partition, after).await else {
            tracing::warn!(
                "a backup failed: no whole copy of causal partition {partition} is within reach"
            );
            return Err(Failure::Unavailable);
        };
        self.place = (partition + u8::from(until.is_none()), until);
        let siblings = objects.into_iter().flat_map(|(key, object)| {
            object.versions.into_values().map(move |it| (key.clone(), it))
        });
        self.encode(writer, |writer| writer.siblings(siblings.collect())).await
    }

    async fn encode(
        &mut self,
        mut writer: Writer,
        write: impl FnOnce(&mut Writer) -> Bytes + Send + 'static,
    ) -> Result<Option<Bytes>, Failure> {
        let encoding = tokio::task::spawn_blocking(move || (write(&mut writer), writer));
        let (bytes, writer) = encoding.await.or(Err(Failure::Unavailable))?;
        self.writer = Some(writer);
        Ok(Some(bytes))
    }
}
