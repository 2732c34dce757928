//! How far the state's database is behind the writes, and compacting it where keys were deleted.

use std::mem;
use std::sync::Arc;

use super::layout::{RECORDS_END, RECORDS_START};
use super::{MAX_FRESH_WEIGHT, State, WRITE_BACK_WEIGHT};
use crate::store::on_disk;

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
        let layers = self.layers.lock();
        let excess = match layers.leaving.values.is_empty() {
            true => 0,
            false => layers.fresh.weight.saturating_sub(WRITE_BACK_WEIGHT / 2),
        };
        (excess as f64 / (MAX_FRESH_WEIGHT / 3) as f64).min(1.0)
    }

    /// Empties the orphans, and compacts where deleted keys cost much space or scan time. It does
    /// nothing if nothing has been written since the last call.
    pub async fn reclaim(self: Arc<Self>) {
        // A delete, or a put over a large collection, is small, and could wait in memory for ever to
        // fill a write-back.
        if !self.layers.lock().fresh.values.is_empty() {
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
