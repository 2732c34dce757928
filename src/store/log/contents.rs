//! The records of the Raft log's journal, and what they add up to.
//!
//! The journal is only appended to, so a truncation and a purge are records too. Replaying the
//! records in order gives the vote, the purge point, and where each entry that still counts lies.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::store::journal::{Extent, Reader, framed_bytes};
use crate::store::{Entry, Error, Position, Vote, decode};
use crate::support::codec;

/// A read starts at the beginning of a run, so this bounds what it reads in vain.
const RUN_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    Entry(Entry),
    Vote(Vote),
    TruncateFrom(u64),
    Purge(Position),
    /// Heads each segment.
    Summary(Summary),
}

impl Record {
    /// Tells without the cost of decoding.
    pub fn is_entry(encoded: &[u8]) -> bool {
        encoded.first() == Some(&0)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub vote: Option<Vote>,
    pub purged: Option<Position>,
    pub next_slot: u64,
}

impl Summary {
    pub fn encode(self) -> Vec<u8> {
        codec::encode(&Record::Summary(self))
    }
}

/// Consecutive entries with no other record between them. The index keeps one of these, and not
/// an offset for each entry, so that it stays small when entries are tiny.
#[derive(Clone)]
pub struct Run {
    pub slots: Range<u64>,
    /// After a truncation it goes on past the last of `slots`.
    pub extent: Extent,
}

impl Run {
    /// Visits those of its entries that are in `wanted`, each with its size on disk.
    pub fn read(
        &self,
        reader: &Reader,
        wanted: Range<u64>,
        mut visit: impl FnMut(Entry, u64),
    ) -> Result<(), Error> {
        let mut slots = self.slots.clone();
        reader.read(&self.extent, |body| {
            let Some(slot) = slots.next().filter(|it| wanted.contains(it)) else { return Ok(()) };
            match decode(&reader.path, body)? {
                Record::Entry(entry) if entry.position.slot == slot => {
                    visit(entry, framed_bytes(body));
                    Ok(())
                }
                _ => Err(Error::damaged(&reader.path, format_args!("entry {slot} is missing"))),
            }
        })
    }
}

#[derive(Default)]
pub struct Contents {
    pub summary: Summary,
    runs: VecDeque<Run>,
}

impl Contents {
    /// Takes account of the next record, which lies at `extent`.
    pub fn add(&mut self, record: &Record, extent: Extent) {
        match *record {
            Record::Entry(_) => self.add_entry(extent),
            Record::Vote(vote) => self.summary.vote = Some(vote),
            Record::TruncateFrom(slot) => {
                self.summary.next_slot = self.summary.next_slot.min(slot);
                while self.runs.pop_back_if(|run| run.slots.start >= slot).is_some() {}
                if let Some(run) = self.runs.back_mut() {
                    run.slots.end = run.slots.end.min(slot);
                }
            }
            Record::Purge(last) => {
                self.summary.purged = Some(last);
                self.summary.next_slot = self.summary.next_slot.max(last.slot + 1);
                while self.runs.pop_front_if(|run| run.slots.end <= last.slot + 1).is_some() {}
            }
            Record::Summary(summary) => self.summary = summary,
        }
    }

    pub fn add_entry(&mut self, extent: Extent) {
        let slot = self.summary.next_slot;
        self.summary.next_slot += 1;
        match self.runs.back_mut() {
            Some(Run { slots, extent: Extent { segment, bytes } })
                if (*segment, bytes.end) == (extent.segment, extent.bytes.start)
                    && extent.bytes.end - bytes.start <= RUN_BYTES =>
            {
                (slots.end, bytes.end) = (slot + 1, extent.bytes.end);
            }
            _ => self.runs.push_back(Run { slots: slot..slot + 1, extent }),
        }
    }

    pub fn first_slot(&self) -> u64 {
        Position::slot_after(self.summary.purged)
    }

    /// The oldest segment with an entry that still counts.
    pub fn first_segment(&self) -> Option<u64> {
        self.runs.front().map(|run| run.extent.segment)
    }

    pub fn has_released(&self, segment: u64) -> bool {
        self.first_segment().is_none_or(|first| segment < first)
    }

    /// The runs that hold the first of `slots`, and about `max_bytes` more. There are none if the
    /// first is gone.
    pub fn runs(&self, slots: Range<u64>, max_bytes: u64) -> Vec<Run> {
        let first = self.runs.partition_point(|run| run.slots.end <= slots.start);
        let held = self.runs.get(first).is_some_and(|run| run.slots.start <= slots.start);
        if !held || slots.start < self.first_slot() {
            return Vec::new();
        }
        let mut bytes = 0;
        let wanted = self.runs.range(first..).take_while(|run| {
            let needed = run.slots.start < slots.end && bytes < max_bytes.saturating_add(RUN_BYTES);
            bytes += run.extent.bytes.end - run.extent.bytes.start;
            needed
        });
        wanted.cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::records::tests::entry;
    use crate::support::codec::assert_golden;

    #[test]
    fn records_keep_their_encoding() {
        let (vote, purged) =
            (Vote { term: 4, candidate: 2, elected: true }, Position { term: 3, slot: 8 });
        let golden = [0, 3, 8, 1, 3, 7, 0, 1, 1, 1, b'k', 0, 0];
        assert_golden(&Record::Entry(entry(3, 8, "k", None)), &golden);
        assert_golden(&Record::Vote(vote), &[1, 4, 2, 1]);
        assert_golden(&Record::TruncateFrom(7), &[2, 7]);
        assert_golden(&Record::Purge(purged), &[3, 3, 8]);
        let summary = Summary { vote: Some(vote), purged: Some(purged), next_slot: 9 };
        assert_golden(&Record::Summary(summary), &[4, 1, 4, 2, 1, 1, 3, 8, 9]);
    }

    #[test]
    fn a_million_tiny_entries_make_a_small_index() {
        let mut contents = Contents::default();
        for start in (0..1_000_000).map(|slot| slot * 32) {
            contents.add_entry(Extent { segment: 1, bytes: start..start + 32 });
        }
        assert_eq!(contents.runs.len(), 489);
        assert!(contents.runs(777_777..777_778, 1)[0].slots.contains(&777_777));
    }
}
