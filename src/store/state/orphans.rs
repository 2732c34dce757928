//! Empties the spaces that no database uses any more.
//!
//! Each node does this by itself, outside the log. No command can reach an orphan, so the nodes
//! need not agree on how far they have got.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::State;
use super::indexes::IndexChanges;
use super::layout::{end_of, key_in, parse_record_key, record_key};
use crate::cad::{Space, Stored};
use crate::data::catalog::{self, ORPHANS};
use crate::store::database::{Changes, Database};
use crate::store::{Error, on_disk};

/// How much one step deletes. Write-backs wait for a step, and for no more.
const STEP_WEIGHT: usize = 2 << 20;

impl State {
    /// Goes on until the database has no orphan left, or a snapshot has replaced it.
    pub(super) async fn drop_orphans(&self, database: &Arc<Database>) {
        let mut place = None;
        while Arc::ptr_eq(database, &self.layers.lock().database) {
            let (writing, database) = (self.writing.clone().lock_owned().await, database.clone());
            place = on_disk(move || {
                let _writing = writing;
                step(&database, place)
            })
            .await;
            if place.is_none() {
                return;
            }
        }
    }
}

/// An orphan, and the key of the first record that it may still have.
type Place = (Space, Vec<u8>);

/// Deletes some records of the first orphan, and returns how far it got. `None` if there is none.
fn step(database: &Database, place: Option<Place>) -> Result<Option<Place>, Error> {
    let Some(space) = first_orphan(database)? else { return Ok(None) };
    // Starting over would step over the tombstones of every earlier step.
    let start = place.filter(|it| it.0 == space).map_or(key_in(space, &[]), |it| it.1);
    let (mut changes, mut indexes) = (Changes::default(), IndexChanges::default());
    let (mut weight, mut next) = (0, None);
    database.scan(&start, &end_of(space), |key, bytes| {
        if weight >= STEP_WEIGHT {
            next = Some(key.to_vec());
            return Ok(ControlFlow::Break(()));
        }
        let (address, stored): (_, Stored) =
            (parse_record_key(database, key)?, database.decode(bytes)?);
        weight += super::weigh(&address, Some(&stored));
        indexes.note(database, &address, Some(&stored), None)?;
        changes.discard(key, bytes.len());
        Ok(ControlFlow::Continue(()))
    })?;
    if next.is_none() {
        let marker = catalog::orphan(space);
        let stored = database.get(&record_key(&marker))?;
        indexes.note(database, &marker, stored.as_ref(), None)?;
        changes.discard(&record_key(&marker), 0);
    }
    indexes.add_to(&mut changes);
    database.write(changes)?;
    Ok(Some((space, next.unwrap_or(start))))
}

fn first_orphan(database: &Database) -> Result<Option<Space>, Error> {
    let mut first = None;
    database.scan(&key_in(ORPHANS, &[]), &end_of(ORPHANS), |key, _| {
        first = catalog::orphaned_space(&parse_record_key(database, key)?.key);
        Ok(if first.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::{Timestamp, Write};
    use crate::data::Census;
    use crate::store::records::tests::{entry_of, key};
    use crate::store::state::tests::open;

    #[tokio::test]
    async fn an_orphan_goes_with_its_deadlines_and_its_neighbours_stay() {
        let root = tempfile::TempDir::new().unwrap();
        let state = open(&root, 0);
        let put = |space, number: u32| {
            let address = Space(space).address(key(&number.to_string()));
            Write::put(address, vec![0; 100_000].into(), Some(Timestamp(5)))
        };
        let puts = (0..3).flat_map(|space| (0..50).map(move |number| put(space, number)));
        state.apply(&entry_of(1, 1, puts.collect())).await;
        let orphan = |space| Write::put(catalog::orphan(Space(space)), Default::default(), None);
        state.apply(&entry_of(1, 2, vec![orphan(0), orphan(2)])).await;
        let live = state.freeze(|it| it.records().map(|it| it.0.space).collect::<Vec<_>>()).await;
        assert_eq!(live, [Space(1); 50]);

        state.clone().reclaim().await;
        let counts = state.freeze(|it| [0, 1, 2].map(|space| it.census(Space(space)).keys)).await;
        assert_eq!(counts, [0, 50, 0]);
        assert_eq!(state.freeze(|it| it.census(ORPHANS)).await, Census::default());
        assert_eq!(state.due(Timestamp(5), usize::MAX).await.addresses.len(), 50);
    }
}
