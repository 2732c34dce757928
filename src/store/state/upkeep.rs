//! How far the state's database is behind the writes, and compacting it where keys were deleted.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::delta::{MAX_DELTA_WEIGHT, WRITE_BACK_WEIGHT};
use super::layout::{RECORDS_END, RECORDS_START};
use super::{Layers, State};
use crate::store::on_disk;

/// A small write can free much disk space, and could wait in memory for ever to fill a write-back. So
/// a delete is written back within seconds. A put frees space only if it replaces a large collection,
/// which it cannot know. It waits this long, since memory is the quickest place to read or overwrite it.
const LONGEST_STAY: Duration = Duration::from_secs(30);

impl State {
    /// Rises whenever the database changes.
    pub fn revision(&self) -> u64 {
        self.layers.lock().revision
    }

    /// From 0 while compaction keeps up, to 1 shortly before RocksDB would hold up writes.
    pub async fn compaction_pressure(&self) -> f64 {
        let database = self.layers.lock().database.clone();
        on_disk(move || database.compaction_pressure()).await
    }

    /// From 0 while write-backs keep up, to 1 well before applying would have to wait for one.
    pub fn write_back_pressure(&self) -> f64 {
        let Layers { fresh, leaving, .. } = &*self.layers.lock();
        // A larger write-back takes longer, so more may gather meanwhile.
        let allowance = (leaving.weight / 2).clamp(WRITE_BACK_WEIGHT / 2, MAX_DELTA_WEIGHT / 3);
        let excess =
            if leaving.values.is_empty() { 0 } else { fresh.weight.saturating_sub(allowance) };
        (excess as f64 / (MAX_DELTA_WEIGHT / 4) as f64).min(1.0)
    }

    /// Writes back a delta that should not wait for more writes, empties the orphans, and compacts where
    /// deleted keys cost much space or scan time.
    pub async fn reclaim(self: Arc<Self>) {
        let is_worth_writing_back = {
            let Layers { fresh, written_back_at, .. } = &*self.layers.lock();
            let is_stale = !fresh.values.is_empty() && written_back_at.elapsed() >= LONGEST_STAY;
            // A delta that fills during a write-back starts none of its own, if the writes then stop.
            fresh.has_deletes || fresh.is_full() || is_stale
        };
        if is_worth_writing_back {
            self.start_write_back().await.await;
        }
        let database = {
            let mut layers = self.layers.lock();
            mem::take(&mut layers.has_new_garbage).then(|| layers.database.clone())
        };
        let Some(database) = database else { return };
        self.drop_orphans(&database).await;
        on_disk(move || database.reclaim(RECORDS_START, RECORDS_END)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::ops::Range;

    use tempfile::TempDir;

    use super::*;
    use crate::store::records::tests::{address, entry};
    use crate::store::state::tests::open;

    /// Puts random values of this `length`, or deletes.
    async fn write(state: &Arc<State>, numbers: Range<u32>, length: Option<usize>) {
        for number in numbers {
            let value =
                length.map(|length| (0..length).map(|_| fastrand::u8(..)).collect::<Vec<_>>());
            let slot = state.applied_end().0.max(1);
            state.apply(&entry(1, slot, &format!("{number:06}"), value.as_deref())).await;
        }
    }

    fn tables(root: &TempDir) -> Vec<(String, u64)> {
        let files = fs::read_dir(root.path().join("state-1")).unwrap().flatten();
        let files =
            files.map(|it| (it.file_name().into_string().unwrap(), it.metadata().unwrap().len()));
        files.filter(|(name, _)| name.ends_with(".sst")).collect()
    }

    fn table_bytes(root: &TempDir) -> u64 {
        tables(root).iter().map(|(_, bytes)| bytes).sum()
    }

    #[tokio::test]
    async fn the_space_of_deleted_values_comes_back_even_across_a_restart() {
        let root = TempDir::new().unwrap();
        let state = open(&root, 0);
        write(&state, 0..40, Some(300_000)).await;
        state.checkpoint().await;
        write(&state, 1..40, None).await;
        state.checkpoint().await;
        assert!(table_bytes(&root) > 12_000_000);

        drop(state);
        let state = open(&root, 0);
        state.clone().reclaim().await;
        assert!(table_bytes(&root) < 400_000, "{:?}", tables(&root));
        assert_eq!(state.get(&address("000000")).await.unwrap().value.len(), 300_000);
    }

    #[tokio::test]
    async fn a_few_deletes_rewrite_nothing_and_a_long_run_of_them_stops_slowing_scans() {
        let root = TempDir::new().unwrap();
        let state = open(&root, 0);
        write(&state, 0..20_000, Some(0)).await;
        write(&state, 20_000..20_100, Some(300_000)).await;
        state.checkpoint().await;
        let before = tables(&root);
        write(&state, 20_050..20_052, None).await;
        state.clone().reclaim().await;
        assert_eq!(tables(&root), before);

        write(&state, 0..20_000, None).await;
        let (database, _) = state.start_write_back().await.await;
        let is_slow = || database.starts_long_run(RECORDS_START, RECORDS_END).unwrap();
        assert!(is_slow());
        state.clone().reclaim().await;
        assert!(!is_slow());
    }
}
