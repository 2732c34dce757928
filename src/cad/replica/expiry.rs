//! Expiry: no reply shows a key that is overdue, and none shows it gone before its delete is durable.
//!
//! A node cannot simply hide an overdue key. Another node's clock may be a moment behind, or the
//! leader may be about to commit a write that extends the deadline, and the key would come back (G2).
//! So expiry is a delete like any other, and only the leader makes it:
//!
//! - **A transaction** deletes the overdue keys that it examines, and then runs.
//! - **A read or a scan** that meets one goes to the leader, has it deleted, and starts again.
//! - **The sweep** deletes those that nobody asks for.
//!
//! An `eventual` read promises nothing about order, so it does just hide them.

use super::{ReadStep, Replica, State};
use crate::cad::{Test, Time, Timestamp, Transaction, Write};
use crate::types::{Index, Key};

impl Replica {
    /// Deletes those of `keys` that are overdue, and returns how many. `is_overdue` judges a key by
    /// the stored state at this very instant. `None` if this node cannot write now.
    pub fn sweep(
        &mut self,
        now: Time,
        keys: &[Key],
        is_overdue: impl Fn(&Key, Timestamp) -> bool,
    ) -> Option<usize> {
        let time =
            self.leader_time(now).filter(|_| self.is_writable(now) && self.is_active(now))?;
        let mut deleted = 0;
        for key in keys {
            let overdue = match self.common.pending.get(key) {
                Some(version) => version.stored.as_ref().is_some_and(|it| it.is_overdue(time)),
                None => is_overdue(key, time),
            };
            if overdue {
                self.expire(key.clone());
                deleted += 1;
            }
        }
        Some(deleted)
    }

    /// Sequences the delete of a key whose latest version is overdue, and returns its index.
    pub(super) fn expire(&mut self, key: Key) -> Option<Index> {
        let State::Leading(leader) = &mut self.state else { return None };
        let delete = Write { key, value: None, deadline: None };
        let index = leader.sequencer.push(vec![delete.clone()], Time::ZERO);
        self.common.pending.mark(index, &delete);
        Some(index)
    }

    /// The cluster time at which a read `began`, which its first step records. A node that has yet
    /// to learn the time goes by an estimate, and if that was ahead, the true time replaces it.
    pub(super) fn note_beginning(&self, now: Time, began: &mut Option<Timestamp>) -> Timestamp {
        let time = self.cluster_time(now);
        *began.insert(began.map_or(time, |began| began.min(time)))
    }

    /// The next step of a read that has met these overdue keys. What it fetched may be out of date
    /// by now, so the keys go through a transaction, which looks at them again.
    pub(super) fn have_expired<T>(&self, now: Time, overdue: Vec<Key>) -> ReadStep<T> {
        let State::Leading(_) = self.state else { return self.read_elsewhere(now) };
        let conditions = overdue.into_iter().map(|key| (key, Test::Exists(false))).collect();
        ReadStep::Expire(Transaction { conditions, ..Transaction::default() })
    }
}
