//! Expiry: no reply shows a key that is overdue, and none shows it gone before its delete is durable.
//!
//! A node cannot simply hide an overdue key. Another node's clock may be a moment behind, or the
//! leader may be about to commit a write that extends the deadline, and the key would come back (G2).
//! So expiry is a delete like any other, and only the leader makes it:
//!
//! - **A command that may write** and meets one has it deleted, and runs again at once.
//! - **A read or a scan** that meets one goes to the leader, has it deleted, and starts again.
//! - **The sweep** deletes those that nobody asks for.
//!
//! An `eventual` read promises nothing about order, so it does just hide them.

use super::{ReadStep, Replica, State};
use crate::cad::{Address, Time, Timestamp, Write};

impl Replica {
    /// Deletes those of the records that are overdue, and returns how many. `is_overdue` judges one by
    /// the stored state at this very instant. `None` if this node cannot write now.
    pub fn sweep(
        &mut self,
        now: Time,
        addresses: &[Address],
        is_overdue: impl Fn(&Address, Timestamp) -> bool,
    ) -> Option<usize> {
        let time =
            self.leader_time(now).filter(|_| self.is_writable(now) && self.is_active(now))?;
        let mut deleted = 0;
        for address in addresses {
            let overdue = match self.common.pending.get(address) {
                Some(version) => version.stored.as_ref().is_some_and(|it| it.is_overdue(time)),
                None => is_overdue(address, time),
            };
            if overdue {
                self.expire(address.clone());
                deleted += 1;
            }
        }
        Some(deleted)
    }

    /// Sequences the delete of a record whose latest version is overdue.
    pub(super) fn expire(&mut self, address: Address) {
        let State::Leading(leader) = &mut self.state else { return };
        let delete = Write::expiry(address);
        let index = leader.sequencer.push(vec![delete.clone()], Time::ZERO);
        self.common.pending.mark(index, &delete);
    }

    /// The next step of a read that has met these overdue records.
    pub(super) fn have_expired<T>(&self, now: Time, overdue: Vec<Address>) -> ReadStep<T> {
        let State::Leading(_) = self.state else { return self.read_elsewhere(now) };
        ReadStep::Expire(overdue)
    }
}
