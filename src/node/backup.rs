//! A copy of the durable state, as of one instant, and then of the causal keyspace, which has none.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::causal::Causal;
use super::deadline::{Origin, RequestDeadline};
use super::{Failure, Node, clock};
use crate::cad::Space;
use crate::causal::{PARTITIONS, PartitionId};
use crate::store::backup::{self, Writer};
use crate::store::{Export, Values, format_1};
use crate::types::{Index, Key};

pub struct Backup {
    pub index: Index,
    start: Option<Bytes>,
    /// `None` after the last bytes.
    writer: Option<Writer>,
    values: mpsc::Receiver<Values>,
    /// In format 1, the one space that is kept.
    only_space: Option<Space>,
    causal: Arc<Causal>,
    /// Where the next page of the causal keyspace starts.
    place: (PartitionId, Option<Key>),
    _turn: OwnedSemaphorePermit,
}

impl Node {
    /// It has every write that was acknowledged before the call. `None` while another is under
    /// way, since each holds a thread and keeps RocksDB from freeing space.
    pub async fn backup(
        self: &Arc<Self>,
        prefers_format_1: bool,
    ) -> Result<Option<Backup>, Failure> {
        let Ok(turn) = self.backups.clone().try_acquire_owned() else { return Ok(None) };
        let floor = self.sync(None).await?;
        self.await_settled(floor, &mut RequestDeadline::new(self, Origin::Client)).await?;
        let Export { applied, only_space, values } = self.state.export().await;
        let only_space = only_space.filter(|_| prefers_format_1);
        let index = applied.history.last_index();
        // A backup is a read, and the state may be ahead of the durable-index.
        self.sync(Some(index)).await?;
        let taken_at_ms = Some(clock::wall().0 / 1000);
        let origin = backup::Origin { cluster_id: self.cluster_id(), taken_at_ms };
        let (writer, start) = match only_space {
            Some(_) => format_1::backup::writer(applied.history),
            None => Writer::new(applied.history, origin),
        };
        Ok(Some(Backup {
            index,
            start: Some(start),
            writer: Some(writer),
            values,
            only_space,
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
            let values = self.only_space.into_iter().fold(values, format_1::backup::convert);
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
