//! Deletes the records that nothing leads to any more: the spaces that no database uses, and the
//! parts of collections that have no head. A *marker* in [`ORPHANS`] names each such range.
//!
//! Each node does this by itself, outside the log. No command can reach an orphan, so the nodes
//! need not agree on how far they have got.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

use super::indexes::IndexChanges;
use super::layout::{end_of, key_in, parse_record_key, record_key};
use super::scan::bounds;
use super::{State, weigh};
use crate::cad::{Address, KeyRange, Stored, Write};
use crate::data::catalog::{self, CollectionId, ORPHANS};
use crate::store::database::{Changes, Database};
use crate::store::{Error, on_disk};
use crate::types::Index;

/// How much one step deletes. Write-backs wait for a step, and for no more.
const STEP_WEIGHT: usize = 2 << 20;

impl State {
    /// Goes on until the database has no orphan left, or a snapshot has replaced it.
    pub(super) async fn drop_orphans(&self, database: &Arc<Database>) {
        let mut place = Place { marker: key_in(ORPHANS, &[]), record: Vec::new() };
        while Arc::ptr_eq(database, &self.layers.lock().database) {
            let (writing, database) = (self.writing.clone().lock_owned().await, database.clone());
            let stepped = on_disk(move || {
                let _writing = writing;
                step(&database, place)
            });
            let Some(next) = stepped.await else { return };
            place = next;
        }
    }
}

/// Puts a marker, or deletes it.
pub(super) fn mark(
    database: &Database,
    marker: &Address,
    is_orphan: bool,
    changes: &mut Changes,
    indexes: &mut IndexChanges,
) -> Result<(), Error> {
    let (key, put) = (record_key(marker), Write::put(marker.clone(), Bytes::new(), None));
    let (old, new): (Option<Stored>, _) =
        (database.get(&key)?, put.outcome(Index::ZERO).filter(|_| is_orphan));
    match (&old, &new) {
        (None, Some(new)) => drop(changes.put(&key, new)),
        (Some(_), None) => changes.discard(&key, 0),
        _ => {}
    }
    indexes.note(database, marker, old.as_ref(), new.as_ref())
}

/// The keys of the first marker that is left, and of its first record. Starting over each time would
/// step over the tombstones of every earlier step.
struct Place {
    marker: Vec<u8>,
    record: Vec<u8>,
}

#[derive(Default)]
struct Step {
    changes: Changes,
    indexes: IndexChanges,
    weight: usize,
}

/// Deletes some orphans, and returns how far it got. `None` if there are no more.
fn step(database: &Database, place: Place) -> Result<Option<Place>, Error> {
    let (mut step, mut next) = (Step::default(), None);
    database.scan(&place.marker, &end_of(ORPHANS), |key, _| {
        let from = if key == place.marker { &place.record[..] } else { &[] };
        let marker = parse_record_key(database, key)?;
        let rest = step.empty(database, &marker, from)?;
        // The heads of a space leave new markers, which only a later scan can find.
        let is_space = catalog::orphaned(&marker.key).is_some_and(|(_, prefix)| prefix.is_empty());
        if rest.is_none() && !is_space && step.weight < STEP_WEIGHT {
            return Ok(ControlFlow::Continue(()));
        }
        next = Some(Place { marker: key.into(), record: rest.unwrap_or_default() });
        Ok(ControlFlow::Break(()))
    })?;
    let Step { mut changes, indexes, .. } = step;
    indexes.add_to(&mut changes);
    database.write(changes).map(|()| next)
}

impl Step {
    /// Deletes a marker's records from a key on, and then the marker. If that is too much for this
    /// step, it returns the key of the first record that is left.
    fn empty(
        &mut self,
        database: &Database,
        marker: &Address,
        from: &[u8],
    ) -> Result<Option<Vec<u8>>, Error> {
        let Self { changes, indexes, weight } = self;
        let orphaned = catalog::orphaned(&marker.key);
        let (space, prefix) = orphaned.ok_or_else(|| database.damaged("a marker is cut short"))?;
        let (start, end) =
            bounds(&KeyRange::prefix(Bytes::copy_from_slice(prefix)).in_space(space));
        let mut rest = None;
        database.scan(from.max(&start), &end, |key, bytes| {
            if *weight >= STEP_WEIGHT {
                rest = Some(key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            let (address, stored): (_, Stored) =
                (parse_record_key(database, key)?, database.decode(bytes)?);
            *weight += weigh(&address, Some(&stored));
            indexes.note(database, &address, Some(&stored), None)?;
            changes.discard(key, bytes.len());
            if let Some(id) = CollectionId::of(&stored).filter(|_| prefix.is_empty()) {
                mark(database, &id.orphan(), true, changes, indexes)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if rest.is_none() {
            *weight += weigh(marker, None);
            mark(database, marker, false, changes, indexes)?;
        }
        Ok(rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::{Space, Timestamp};
    use crate::data::catalog::PARTS;
    use crate::data::{Census, Kind};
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
        let live = state
            .freeze_written_back(|it| it.records().map(|it| it.0.space).collect::<Vec<_>>())
            .await;
        assert_eq!(live, [Space(1); 50]);

        state.clone().reclaim().await;
        let counts = state.freeze(|it| [0, 1, 2].map(|space| it.census(Space(space)).keys)).await;
        assert_eq!(counts, [0, 50, 0]);
        assert_eq!(state.freeze(|it| it.census(ORPHANS)).await, Census::default());
        assert_eq!(state.due(Timestamp(5), usize::MAX).await.addresses.len(), 50);
    }

    #[tokio::test]
    async fn parts_go_with_their_head_and_stay_if_it_is_renamed() {
        let root = tempfile::TempDir::new().unwrap();
        let state = open(&root, 0);
        let id = |number| CollectionId::new(Index::new(1, 1), number);
        let head = |space, name, number| Write {
            kind: Kind::List.record_type(false),
            ..Write::put(Space(space).address(key(name)), id(number).key().into_bytes(), None)
        };
        let collection = |space, name, number| {
            let part = move |at| {
                Write::put(PARTS.address(id(number).part(at)), vec![0; 100_000].into(), None)
            };
            (0..30).map(part).chain([head(space, name, number)]).collect()
        };
        let delete = |name| Write::delete(Space::FIRST.address(key(name)));
        let mut slot = 0;
        let mut apply = async |update| {
            slot += 1;
            state.apply(&entry_of(1, slot, update)).await;
        };
        for (number, (space, name)) in
            [(0, "deleted"), (0, "set"), (0, "renamed"), (1, "flushed")].into_iter().enumerate()
        {
            apply(collection(space, name, number)).await;
        }
        state.checkpoint().await;
        apply(collection(0, "brief", 4)).await;
        apply(vec![delete("deleted"), delete("brief"), delete("renamed"), head(0, "new", 2)]).await;
        apply(vec![Write::put(Space::FIRST.address(key("set")), Bytes::new(), None)]).await;
        apply(vec![Write::put(catalog::orphan(Space(1)), Bytes::new(), None)]).await;

        let owners = state.freeze_written_back(|it| {
            let parts = it.records().filter(|(address, _)| address.space == PARTS);
            parts.filter_map(|(address, _)| CollectionId::of_part(&address.key)).collect::<Vec<_>>()
        });
        assert_eq!(owners.await, vec![id(2); 30]);
        state.clone().reclaim().await;
        assert_eq!(
            state.freeze(|it| [PARTS, ORPHANS].map(|space| it.census(space).keys)).await,
            [30, 0]
        );
    }
}
