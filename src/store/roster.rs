//! The members that a node knows of: the last that are committed, and any later in its log.

use super::{Applied, Position};
use crate::cad::Members;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub committed: Option<(Position, Members)>,
    /// Oldest first.
    logged: Vec<(Position, Members)>,
}

impl Roster {
    pub fn recover(applied: &Applied, logged: &[(Position, Members)]) -> Self {
        let mut roster = Self { committed: None, logged: logged.to_vec() };
        roster.on_snapshot(applied);
        roster
    }

    /// Raft goes by these, committed or not. There are none on a node that has yet to join.
    pub fn latest(&self) -> Option<&(Position, Members)> {
        self.logged.last().or(self.committed.as_ref())
    }

    pub fn members(&self) -> Members {
        self.latest().map(|(_, members)| members.clone()).unwrap_or_default()
    }

    pub fn is_committed(&self) -> bool {
        self.logged.is_empty()
    }

    pub fn on_appended(&mut self, position: Position, members: Members) {
        // A snapshot that Raft then declined may have told of later ones.
        if self.committed.as_ref().is_none_or(|(known, _)| known.slot < position.slot) {
            self.logged.push((position, members));
        }
    }

    pub fn on_truncated(&mut self, first_slot: u64) {
        self.logged.retain(|(position, _)| position.slot < first_slot);
    }

    pub fn on_applied(&mut self, position: Position, members: Members) {
        self.logged.retain(|(logged, _)| logged.slot > position.slot);
        if self.committed.as_ref().is_none_or(|(known, _)| *known < position) {
            self.committed = Some((position, members));
        }
    }

    pub fn on_snapshot(&mut self, applied: &Applied) {
        self.logged.retain(|(logged, _)| logged.slot >= Position::slot_after(applied.position));
        if let Some((position, members)) = applied.members.clone() {
            self.on_applied(position, members);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(term: u64, slot: u64) -> (Position, Members) {
        (Position { term, slot }, [slot].into_iter().collect())
    }

    #[test]
    fn truncation_brings_back_the_members_from_before() {
        let mut roster = Roster::recover(&Applied::default(), &[at(0, 0), at(1, 4), at(1, 7)]);
        roster.on_applied(at(1, 4).0, at(1, 4).1);
        assert_eq!((roster.latest(), roster.is_committed()), (Some(&at(1, 7)), false));
        roster.on_truncated(7);
        assert_eq!((roster.latest(), roster.is_committed()), (Some(&at(1, 4)), true));
    }

    #[test]
    fn a_snapshot_overrules_all_that_the_log_has_in_its_slots() {
        let (position, members) = (Some(at(2, 9).0), Some(at(1, 4)));
        let applied = Applied { position, members, ..Applied::default() };
        let mut roster = Roster::recover(&applied, &[at(0, 0), at(1, 7)]);
        roster.on_appended(at(1, 2).0, at(1, 2).1);
        assert_eq!((roster.latest(), roster.is_committed()), (Some(&at(1, 4)), true));
    }
}
