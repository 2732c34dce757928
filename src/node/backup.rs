//! A copy of the durable state, as of one instant.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::patience::{Origin, Patience};
use super::{Failure, Node};
use crate::cad::{Index, Wait};
use crate::store::backup::Writer;
use crate::store::{Export, Values};

pub struct Backup {
    pub index: Index,
    start: Option<Bytes>,
    /// `None` after the last bytes.
    writer: Option<Writer>,
    values: mpsc::Receiver<Values>,
    _turn: OwnedSemaphorePermit,
}

impl Node {
    /// It has every write that was acknowledged before the call. `None` while another is under
    /// way, since each holds a thread and keeps RocksDB from freeing space.
    pub async fn backup(self: &Arc<Self>) -> Result<Option<Backup>, Failure> {
        let Ok(turn) = self.backups.clone().try_acquire_owned() else { return Ok(None) };
        let (floor, mut patience) = (self.sync(None).await?, Patience::new(self, Origin::Client));
        while let Some(waking) = self.replica.update(|replica, now| {
            (replica.settled_index() < floor).then(|| patience.wait(replica, now, Wait::Settled))
        }) {
            waking.ok_or(Failure::Unavailable)?.await;
        }
        let Export { applied, values } = self.state.export().await;
        let index = applied.history.last_index();
        // A backup is a read, and the state may be ahead of the durable-index.
        self.sync(Some(index)).await?;
        let (writer, start) = Writer::new(applied.history);
        Ok(Some(Backup { index, start: Some(start), writer: Some(writer), values, _turn: turn }))
    }
}

impl Backup {
    pub async fn next(&mut self) -> Option<Bytes> {
        if let Some(start) = self.start.take() {
            return Some(start);
        }
        let mut writer = self.writer.take()?;
        let Some(values) = self.values.recv().await else { return Some(writer.finish()) };
        let encode = move || (writer.values(values), writer);
        let (bytes, writer) = tokio::task::spawn_blocking(encode).await.ok()?;
        self.writer = Some(writer);
        Some(bytes)
    }
}
