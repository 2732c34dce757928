//! What `WATCH` remembers of a key, and how `EXEC` tells whether the key has changed since.
//!
//! Nothing is registered anywhere, so a watch costs the writers nothing and outlives a change of
//! leader. A key that exists has an update-index to compare. For one that was missing and is missing
//! again, the stored state's memory of recent deletes tells whether it existed in between.

use serde::{Deserialize, Serialize};

use super::{Miss, View};
use crate::cad::Disclosure;
use crate::types::{Database, Index, Key};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watched {
    pub database: Database,
    pub key: Key,
    pub existed: bool,
    /// An index at which the key was as `WATCH` found it.
    pub since: Index,
}

impl Watched {
    pub(super) fn observe(view: &mut View, keys: &[Key]) -> Result<Vec<Self>, Miss> {
        view.disclose(Disclosure::Examined);
        let found = view.map(keys, |view, key| view.peek(&key.clone().into_bytes()))?;
        let (database, since) = (view.database(), view.examiner.index());
        let observe = |(key, found): (&Key, Option<_>)| Self {
            database,
            key: key.clone(),
            existed: found.is_some(),
            since,
        };
        Ok(keys.iter().zip(found).map(observe).collect())
    }

    /// It may say so of a missing key that has not changed, if it can no longer tell.
    pub(super) fn has_changed(&self, view: &mut View) -> Result<bool, Miss> {
        view.select(self.database);
        let (moved_at, stored) =
            (view.locate(self.database)?.since, view.peek(&self.key.clone().into_bytes())?);
        if self.existed {
            return Ok(moved_at > self.since || stored.is_none_or(|(_, it)| it.index > self.since));
        }
        // A flush or a swap takes the evidence away, unless no write can have come before it.
        let is_unknown = moved_at > self.since.plus(1);
        let address = view.address(&self.key)?;
        Ok(stored.is_some()
            || is_unknown
            || view.examiner.pending_write(&address) > Some(self.since)
            || view.source.may_have_deleted(&address, self.since))
    }
}
