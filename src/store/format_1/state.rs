//! Brings a state of format 1 up to date. Its records are those of the first space as they stand,
//! but it has no census, and its index of deadlines names no spaces.

use std::mem;
use std::ops::ControlFlow;

use crate::cad::{Space, Stored};
use crate::store::Error;
use crate::store::database::{Changes, Database};
use crate::store::state::IndexChanges;
use crate::store::state::layout::{
    INDEXED_KEY, RECORDS_END, RECORDS_START, census_key, parse_record_key,
};

const OLD_DEADLINES: [&[u8]; 2] = [b"x", b"y"];
const RECORDS_PER_WRITE: usize = 10_000;

/// It changes no record, and notes that it has finished only at the end. So after a crash it simply
/// runs again.
pub fn add_indexes(database: &Database) -> Result<(), Error> {
    if database.get::<()>(INDEXED_KEY)?.is_some() {
        return Ok(());
    }
    let write = |indexes: IndexChanges| {
        let mut changes = Changes::default();
        indexes.add_to(&mut changes);
        database.write(changes)
    };
    let mut changes = Changes::default();
    changes.delete(&census_key(Space::FIRST));
    database.write(changes)?;

    let (mut indexes, mut count) = (IndexChanges::default(), 0_usize);
    database.scan(RECORDS_START, RECORDS_END, |key, bytes| {
        let stored: Stored = database.decode(bytes)?;
        indexes.note(database, &parse_record_key(database, key)?, None, Some(&stored))?;
        count += 1;
        if count.is_multiple_of(RECORDS_PER_WRITE) {
            write(mem::take(&mut indexes))?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    write(indexes)?;

    let mut changes = Changes::default();
    changes.delete_range(OLD_DEADLINES[0], OLD_DEADLINES[1]);
    changes.put(INDEXED_KEY, &());
    database.write(changes)?;
    database.flush()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::Timestamp;
    use crate::store::records::tests::{address, timed_entry};
    use crate::store::state::tests::open;

    #[tokio::test]
    async fn a_migration_that_was_interrupted_counts_nothing_twice() {
        let root = tempfile::TempDir::new().unwrap();
        let state = open(&root, 0);
        state.apply(&timed_entry(1, 1, "a", Some(b"1"), Some(Timestamp(7)))).await;
        state.apply(&timed_entry(1, 2, "b", Some(b"2"), None)).await;
        // All is done but the last step.
        let (database, _) = state.start_write_back().await.await;
        let mut changes = Changes::default();
        changes.delete(INDEXED_KEY);
        changes.put(b"x\0\0\0\0\0\0\0\x07a", &());
        database.write(changes).and_then(|()| database.flush()).unwrap();
        drop((database, state));

        let state = open(&root, 0);
        let census = state.freeze(|it| it.census(Space::FIRST)).await;
        assert_eq!((census.keys, census.mean_deadline()), (2, Some(Timestamp(7))));
        assert_eq!(state.due(Timestamp(7), usize::MAX).await.addresses, [address("a")]);
        let (database, _) = state.start_write_back().await.await;
        assert_eq!(database.get::<()>(b"x\0\0\0\0\0\0\0\x07a").unwrap(), None);
    }
}
