//! Raft's records in types of our own, so that no upgrade of openraft changes a format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cad::{Batch, History, Members, NodeId};

/// Names an entry of the Raft log. An entry holds many writes, so this is no write's index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub term: u64,
    pub slot: u64,
}

impl Position {
    pub fn slot_after(position: Option<Self>) -> u64 {
        position.map_or(0, |position| position.slot.saturating_add(1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub candidate: NodeId,
    /// A majority has voted the same way.
    pub elected: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub position: Position,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Payload {
    Members(Members),
    /// The first entry of each term is an empty one.
    Batch(Arc<Batch>),
    /// Raises the cluster's version. It has no index, and the first release cannot read it.
    Version(u32),
}

impl Entry {
    pub fn batch(&self) -> Option<&Batch> {
        match &self.payload {
            Payload::Batch(batch) => Some(batch),
            Payload::Members(_) | Payload::Version(_) => None,
        }
    }

    pub fn members(&self) -> Option<(Position, Members)> {
        match &self.payload {
            Payload::Members(members) => Some((self.position, members.clone())),
            Payload::Batch(_) | Payload::Version(_) => None,
        }
    }

    /// Roughly the memory that the entry takes, which is more than its encoding does.
    pub fn weight(&self) -> usize {
        const BOOKKEEPING_BYTES: usize = 128;
        BOOKKEEPING_BYTES + self.batch().map_or(0, Batch::weight)
    }
}

/// How far the state has got, stored atomically with the keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    pub position: Option<Position>,
    pub members: Option<(Position, Members)>,
    pub history: History,
}

impl Applied {
    pub fn advance(&mut self, entry: &Entry) {
        self.position = Some(entry.position);
        match &entry.payload {
            Payload::Members(members) => self.members = Some((entry.position, members.clone())),
            Payload::Batch(batch) => self.history.record(batch),
            Payload::Version(_) => {}
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::cad::{Address, RecordType, Space, Stamp, Stored, Timestamp, Update, Write};
    use crate::support::codec::assert_golden;
    use crate::types::{Index, Key};

    pub fn key(text: &str) -> Key {
        Key::try_from(bytes::Bytes::from(text.to_owned())).unwrap()
    }

    /// In the first space.
    pub fn address(name: &str) -> Address {
        Space::FIRST.address(key(name))
    }

    /// An entry with one write, whose counter is the slot.
    pub fn entry(term: u64, slot: u64, name: &str, value: Option<&[u8]>) -> Entry {
        timed_entry(term, slot, name, value, None)
    }

    pub fn timed_entry(
        term: u64,
        slot: u64,
        name: &str,
        value: Option<&[u8]>,
        deadline: Option<Timestamp>,
    ) -> Entry {
        let value = value.map(|it| it.to_vec().into());
        entry_of(term, slot, vec![Write { value, deadline, ..Write::delete(address(name)) }])
    }

    pub fn entry_of(term: u64, slot: u64, update: Update) -> Entry {
        let has_deadline = update.iter().any(|write| write.deadline.is_some());
        let stamp = has_deadline.then_some(Stamp { time: Timestamp(5), wall: Timestamp(6) });
        let batch = Batch { previous: Index::new(term, slot - 1), stamp, updates: vec![update] };
        Entry { position: Position { term, slot }, payload: Payload::Batch(Arc::new(batch)) }
    }

    #[test]
    fn records_keep_their_encoding() {
        let deadline = Some(Timestamp(9));
        let put = timed_entry(3, 8, "k", Some(b"v"), deadline);
        assert_golden(&put, &[3, 8, 1, 3, 7, 1, 5, 6, 1, 1, 1, b'k', 1, 1, b'v', 1, 9]);
        assert_golden(&entry(3, 8, "k", None), &[3, 8, 1, 3, 7, 0, 1, 1, 1, b'k', 0, 0]);

        let members = Members { voters: vec![[1, 2].into()], learners: [5].into() };
        let founding = Entry { position: Position::default(), payload: Payload::Members(members) };
        assert_golden(&founding, &[0, 0, 0, 1, 2, 1, 2, 1, 5]);

        let mut applied = Applied::default();
        applied.advance(&founding);
        applied.advance(&put);
        assert_golden(&applied, &[1, 3, 8, 1, 0, 0, 1, 2, 1, 2, 1, 5, 1, 0, 0, 3, 8, 1, 3, 5, 6]);

        assert_golden(&Vote { term: 4, candidate: 2, elected: true }, &[4, 2, 1]);
        let stored = Stored {
            index: Index::new(3, 8),
            value: "v".into(),
            kind: RecordType::BYTES,
            deadline,
        };
        assert_golden(&stored, &[3, 8, 1, b'v', 1, 9]);

        assert_golden(&Stored { kind: RecordType(4), ..stored }, &[3, 8, 1, b'v', 2, 4, 1, 9]);
        assert_golden(&Write::delete(Space(7).address(key("k"))), &[0, 7, 1, b'k', 0, 0]);
        assert_golden(&Payload::Version(2), &[2, 2]);
    }
}
