//! Streams the state out of one node and into another, a chunk at a time.
//!
//! The receiver fills a new database beside its own, and switches in one atomic step. A crash or a
//! broken connection leaves it with its old state.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::database::{Changes, Database};
use super::state::layout::{APPLIED_KEY, INDEXED_KEY, record_key};
use super::state::{IndexChanges, WrittenBack, weigh};
use super::{Applied, State, format_1, on_disk};
use crate::cad::{Address, Space, Stored};
use crate::types::limits::{MAX_KEY_BYTES, MAX_RECORD_BYTES, fits_a_message};

/// A chunk ends with the value that takes it past this weight.
const CHUNK_WEIGHT: usize = 2 << 20;
const _: () = assert!(fits_a_message(CHUNK_WEIGHT + MAX_KEY_BYTES + MAX_RECORD_BYTES, 1));

pub type Values = Vec<(Address, Stored)>;

#[derive(Debug, Serialize, Deserialize)]
pub enum Chunk {
    Values(Values),
    Last(Applied),
}

/// The state as of one instant.
pub struct Export {
    pub applied: Applied,
    /// See [`format_1::backup::only_space`].
    pub only_space: Option<Space>,
    /// Ends only after the last.
    pub values: mpsc::Receiver<Values>,
}

/// A snapshot on its way in. Dropping it removes its files.
pub struct Import {
    database: Arc<Database>,
    generation: u64,
}

/// A complete snapshot, on disk.
pub struct Imported {
    import: Import,
    pub applied: Applied,
}

impl State {
    /// The instant is no earlier than the call.
    pub async fn export(self: &Arc<Self>) -> Export {
        let ((head, received), (chunks, values)) = (oneshot::channel(), mpsc::channel(1));
        let state = self.clone();
        // The sender outlives a failure, which stops the node, so that is never taken for the end.
        let work = move |state: &WrittenBack| {
            if head
                .send((state.applied.clone(), format_1::backup::only_space(&state.state)))
                .is_ok()
            {
                send_records(state, &chunks);
            }
        };
        tokio::spawn(async move { state.freeze_written_back(work).await });
        let (applied, only_space) = received.await.expect("a failure stops the node");
        Export { applied, only_space, values }
    }

    pub async fn start_import(&self) -> Import {
        let generation = self.last_generation.fetch_add(1, Ordering::Relaxed) + 1;
        let (path, kind) = (self.directory.state_path(generation), self.kind.clone());
        on_disk(move || {
            let database = Database::create(path, kind)?;
            database.set_disposable(true);
            Ok(Import { database: Arc::new(database), generation })
        })
        .await
    }

    pub async fn install(self: &Arc<Self>, Imported { import, applied }: Imported) {
        let writing = self.writing.clone().lock_owned().await;
        let state = self.clone();
        on_disk(move || {
            import.database.set_disposable(false);
            state.directory.switch_state(import.generation)?;
            state.replace(import.database, applied)?;
            drop((state, writing));
            Ok(())
        })
        .await;
    }
}

impl Import {
    /// Each address may come only once in an import.
    pub async fn add(&self, values: Values) {
        let database = self.database.clone();
        on_disk(move || {
            let (mut changes, mut indexes) = (Changes::default(), IndexChanges::default());
            for (address, stored) in &values {
                changes.put(&record_key(address), stored);
                indexes.note(&database, address, None, Some(stored))?;
            }
            indexes.add_to(&mut changes);
            database.write(changes)
        })
        .await;
    }

    /// Leaves the files to the caller.
    pub(super) fn close(self) {
        self.database.set_disposable(false);
    }

    pub async fn finish(self, applied: Applied) -> Imported {
        on_disk(move || {
            let mut changes = Changes::default();
            changes.put(APPLIED_KEY, &applied);
            changes.put(INDEXED_KEY, &());
            self.database.write(changes)?;
            self.database.flush()?;
            Ok(Imported { import: self, applied })
        })
        .await
    }
}

/// Ends early if the receiver goes away.
fn send_records(state: &WrittenBack, chunks: &mpsc::Sender<Values>) {
    let (mut values, mut weight) = (Vec::new(), 0);
    for (address, stored) in state.records() {
        weight += weigh(&address, Some(&stored));
        values.push((address, stored));
        if weight >= CHUNK_WEIGHT {
            weight = 0;
            if chunks.blocking_send(mem::take(&mut values)).is_err() {
                return;
            }
        }
    }
    let _ = chunks.blocking_send(values);
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::cad::Timestamp;
    use crate::store::records::tests::{address, entry, timed_entry};
    use crate::store::state::tests::open;

    #[tokio::test]
    async fn a_snapshot_is_of_one_instant_and_replaces_the_whole_state() {
        let roots = [(); 2].map(|()| TempDir::new().unwrap());
        let (sender, receiver) = (open(&roots[0], 1 << 20), open(&roots[1], 1 << 20));
        let value = vec![7; 1 << 20];
        for slot in 1..=9 {
            let deadline = Some(Timestamp(slot));
            sender.apply(&timed_entry(1, slot, &slot.to_string(), Some(&value), deadline)).await;
        }
        receiver.apply(&entry(1, 1, "stale", Some(b"value"))).await;
        assert!(receiver.get(&address("stale")).await.is_some());

        let Export { applied, mut values, .. } = sender.export().await;
        let import = receiver.start_import().await;
        while let Some(values) = values.recv().await {
            import.add(values).await;
            sender.apply(&entry(1, 10, "9", None)).await;
            sender.checkpoint().await;
        }
        receiver.install(import.finish(applied).await).await;

        assert_eq!(receiver.applied().position.unwrap().slot, 9);
        assert_eq!(receiver.get(&address("9")).await.unwrap().value, value);
        assert_eq!(receiver.get(&address("stale")).await, None);
        assert_eq!(
            receiver.due(Timestamp(2), usize::MAX).await.addresses,
            [address("1"), address("2")]
        );
    }
}
