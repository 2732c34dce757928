//! Finds the keys whose deadlines have passed.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::layout::{DEADLINES_END, deadline_key, parse_deadline_key};
use super::{Delta, Layers, State};
use crate::cad::{Key, Timestamp};
use crate::store::database::Database;
use crate::store::{Error, on_disk};

impl Delta {
    fn due(&self, time: Timestamp) -> impl Iterator<Item = &Key> {
        self.deadlines.iter().take_while(move |it| it.0 <= time).map(|(_, key)| key)
    }
}

impl State {
    /// Keys that were due at some instant during the call: up to `limit` from memory and as many
    /// from the disk, so that neither starves the other. The rest come up in a later call.
    pub async fn due(self: &Arc<Self>, time: Timestamp, limit: usize) -> Vec<Key> {
        let (mut keys, on_disk_too) = {
            let Layers { fresh, leaving, first_deadline, .. } = &*self.layers.lock();
            let leaving = leaving.due(time).filter(|&key| !fresh.values.contains_key(key));
            let keys: Vec<_> = fresh.due(time).chain(leaving).take(limit).cloned().collect();
            (keys, first_deadline.is_some_and(|first| first <= time))
        };
        if on_disk_too {
            let state = self.clone();
            keys.extend(on_disk(move || state.due_on_disk(time, limit)).await);
        }
        keys
    }

    fn due_on_disk(&self, time: Timestamp, limit: usize) -> Result<Vec<Key>, Error> {
        let (database, revision, start) = {
            let layers = self.layers.lock();
            (layers.database.clone(), layers.revision, layers.first_deadline.unwrap_or_default())
        };
        let (mut keys, mut first) = (Vec::new(), None);
        database.scan(&deadline_key(start, &[]), DEADLINES_END, |key, _| {
            let (deadline, key) = parse_deadline_key(&database, key)?;
            if deadline <= time && self.layers.lock().get(&key).is_some() {
                return Ok(ControlFlow::Continue(()));
            }
            first.get_or_insert(deadline);
            if deadline > time || keys.len() == limit {
                return Ok(ControlFlow::Break(()));
            }
            keys.push(key);
            Ok(ControlFlow::Continue(()))
        })?;
        let mut layers = self.layers.lock();
        if layers.revision == revision {
            // Never `None`: the records that were skipped are still to be deleted.
            layers.first_deadline = Some(first.unwrap_or(Timestamp::MAX));
        }
        Ok(keys)
    }
}

pub(super) fn first_deadline(database: &Database) -> Result<Option<Timestamp>, Error> {
    let mut first = None;
    database.scan(&deadline_key(Timestamp(0), &[]), DEADLINES_END, |key, _| {
        first = Some(parse_deadline_key(database, key)?.0);
        Ok(ControlFlow::Break(()))
    })?;
    Ok(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::records::tests::{key, timed_entry};
    use crate::store::state::tests::open;

    #[tokio::test]
    async fn a_backlog_in_memory_does_not_hide_what_is_due_on_disk() {
        let root = tempfile::TempDir::new().unwrap();
        let (state, time) = (open(&root, 0), Timestamp(1));
        state.apply(&timed_entry(1, 1, "old", Some(b""), Some(time))).await;
        state.checkpoint().await;
        state.apply(&timed_entry(1, 2, "new", Some(b""), Some(time))).await;
        assert_eq!(state.due(time, 1).await, [key("new"), key("old")]);
    }
}
