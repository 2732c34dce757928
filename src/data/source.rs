//! What a view needs from the stored state.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::interpreter::{Limits, Scripting};
use super::messages::Audience;
use super::{Miss, is_string};
use crate::cad::{Address, KeyRange, Lookup, Page, Space, Stored, Timestamp};
use crate::types::{Index, Key};

/// The stored state, as one attempt to run a command sees it.
///
/// Whenever a source cannot answer, it remembers what was wanted, so that the node can prepare a
/// better source for the next attempt.
pub trait Source {
    fn get(&mut self, address: &Address) -> Lookup;

    /// Whether a delete of the record was applied after `index`. True if that is no longer known.
    fn may_have_deleted(&self, address: &Address, index: Index) -> bool;

    /// Whether the command may take long. It may not while it holds the lock that leases need.
    fn allows_long_work(&mut self) -> bool;

    /// Whether long work must give up, since other writers have waited long enough.
    fn is_out_of_time(&self) -> bool {
        false
    }

    /// Waits until long work may gather much memory.
    fn await_memory(&mut self) -> Result<(), Miss> {
        Ok(())
    }

    /// A number that stands for `place` in a later scan.
    fn issue_cursor(&mut self, place: Key) -> u64;

    /// `Ok(None)` if no node remembers the cursor.
    fn find_cursor(&mut self, cursor: u64) -> Result<Option<Key>, Miss>;

    /// Only long work has a snapshot.
    fn snapshot(&mut self) -> Option<&mut dyn Snapshot>;

    /// What runs a script, and within which limits. Only long work can.
    fn scripting(&self) -> Option<(Arc<dyn Scripting>, Limits)> {
        None
    }

    /// The cluster's subscribers, of whom only the leader knows.
    fn audience(&self) -> Audience {
        Audience::default()
    }
}

/// The stored state at one instant, for the commands that look at whole spaces.
pub trait Snapshot {
    /// `None` if the command has used up its time.
    fn page(&mut self, range: &KeyRange, limit: usize) -> Option<Page>;

    fn census(&mut self, space: Space) -> Census;

    /// Some of the records of a space whose deadlines are no later than `time`. Empty only if
    /// there are none.
    fn overdue(&mut self, space: Space, time: Timestamp) -> Vec<Address>;
}

/// A count of the records in one space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub keys: u64,
    /// How many of them have a deadline.
    pub expiring: u64,
    /// The sum of those deadlines, in microseconds.
    deadlines: u128,
    /// How many of them are not strings.
    pub collections: u64,
}

impl Census {
    /// What one record adds.
    pub fn of(record: Option<&Stored>) -> Self {
        let mut census = Self::default();
        census.replace(None, record);
        census
    }

    /// Counts a record in place of the `old` one.
    pub fn replace(&mut self, old: Option<&Stored>, new: Option<&Stored>) {
        let share = |it: Option<&Stored>| {
            let deadline = it.and_then(|it| it.deadline);
            (u64::from(it.is_some()), u64::from(deadline.is_some()), deadline.unwrap_or_default().0)
        };
        let collections = |it: Option<&Stored>| u64::from(it.is_some_and(|it| !is_string(it)));
        self.collections = (self.collections + collections(new)).saturating_sub(collections(old));
        let (old, new) = (share(old), share(new));
        // Saturating, since a space that is being dropped is no longer counted exactly.
        self.keys = (self.keys + new.0).saturating_sub(old.0);
        self.expiring = (self.expiring + new.1).saturating_sub(old.1);
        self.deadlines = (self.deadlines + u128::from(new.2)).saturating_sub(old.2.into());
    }

    pub fn mean_deadline(&self) -> Option<Timestamp> {
        self.deadlines.checked_div(self.expiring.into()).map(|mean| Timestamp(mean as u64))
    }
}
