//! The format of a backup. It can be written and checked as a stream.
//!
//! | Part | Bytes |
//! |---|---|
//! | magic | `RATCHET BACKUP` and a newline |
//! | format version | a big-endian `u32` |
//! | records: one head, one origin (but not in format 1), any number with values or siblings, one end | each a big-endian `u32` length, and its [encoding](crate::support::codec) |
//! | checksum | the SHA-256 of all the above |

use std::fmt;

use aws_lc_rs::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use bytes::{Buf, Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::{ClusterId, Values};
use crate::cad::History;
use crate::causal::Version;
use crate::data::catalog::holds_keys;
use crate::support::codec;
use crate::types::Key;

const MAGIC: &[u8] = b"RATCHET BACKUP\n";
const FORMAT: u32 = 2;
const NUMBER_BYTES: usize = 4;
/// Room for a full chunk that ends in the largest value.
const MAX_RECORD_BYTES: usize = 8 << 20;
const FULL_RECORD_BYTES: usize = 2 << 20;

#[derive(Serialize, Deserialize)]
enum Record {
    Head(History),
    Values(Values),
    End,
    /// Of the causal keyspace. Their dots mean nothing in another cluster.
    Siblings(Siblings),
    Origin(Origin),
}

/// Which cluster a backup was taken of, and when. Format 1 says neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// `None` if the node did not know it yet.
    pub cluster_id: Option<ClusterId>,
    /// By the node's wall clock, in milliseconds since 1970.
    pub taken_at_ms: Option<u64>,
}

pub type Siblings = Vec<(Key, Version)>;

#[derive(Default)]
pub struct Contents {
    pub values: Values,
    pub siblings: Siblings,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("it is not a Ratchet backup; if it is compressed, unpack it first")]
    Foreign,
    #[error(
        "it has format {0}, and this release knows none after format {FORMAT}; use the release that \
         wrote it, or a later one"
    )]
    UnknownFormat(u32),
    #[error("it is cut short or damaged; use another backup")]
    Damaged,
}

pub struct Writer {
    checksum: Context,
}

impl Writer {
    /// Also returns the first bytes.
    pub fn new(history: History, origin: Origin) -> (Self, Bytes) {
        let (mut writer, start) = Self::of_format(FORMAT, history);
        let origin = writer.append(Vec::new(), &Record::Origin(origin));
        (writer, [&start[..], &origin].concat().into())
    }

    pub(super) fn of_format(format: u32, history: History) -> (Self, Bytes) {
        let mut writer = Self { checksum: Context::new(&SHA256) };
        let start = writer.append([MAGIC, &format.to_be_bytes()].concat(), &Record::Head(history));
        (writer, start.into())
    }

    pub fn values(&mut self, values: Values) -> Bytes {
        self.append(Vec::new(), &Record::Values(values)).into()
    }

    pub fn siblings(&mut self, siblings: Siblings) -> Bytes {
        let (mut bytes, mut record, mut length) = (Vec::new(), Siblings::new(), 0);
        for (key, version) in siblings {
            length += key.as_bytes().len() + version.value.len() + 32;
            record.push((key, version));
            if length >= FULL_RECORD_BYTES {
                let full = Record::Siblings(std::mem::take(&mut record));
                (length, bytes) = (0, [bytes, self.append(Vec::new(), &full)].concat());
            }
        }
        if !record.is_empty() {
            bytes.extend(self.append(Vec::new(), &Record::Siblings(record)));
        }
        bytes.into()
    }

    pub fn finish(mut self) -> Bytes {
        let end = self.append(Vec::new(), &Record::End);
        [&end, self.checksum.finish().as_ref()].concat().into()
    }

    fn append(&mut self, mut bytes: Vec<u8>, record: &Record) -> Vec<u8> {
        let record = codec::encode(record);
        bytes.extend((record.len() as u32).to_be_bytes());
        bytes.extend(record);
        self.checksum.update(&bytes);
        bytes
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expecting {
    Magic,
    Records,
    Checksum,
}

pub struct Reader {
    buffer: BytesMut,
    expecting: Expecting,
    checksum: Context,
    history: Option<History>,
    origin: Option<Origin>,
    keys: u64,
    siblings: u64,
}

/// What a whole backup held.
pub struct Summary {
    pub history: History,
    pub origin: Origin,
    pub keys: u64,
    pub siblings: u64,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count| if count == 1 { "" } else { "s" };
        write!(f, "{} key{} as of {}", self.keys, plural(self.keys), self.history.last_index())?;
        match self.siblings {
            0 => Ok(()),
            count => write!(f, ", and {count} causal value{}", plural(count)),
        }
    }
}

impl Default for Reader {
    fn default() -> Self {
        let (buffer, checksum) = (BytesMut::new(), Context::new(&SHA256));
        Self {
            buffer,
            expecting: Expecting::Magic,
            checksum,
            history: None,
            origin: None,
            keys: 0,
            siblings: 0,
        }
    }
}

impl Reader {
    /// What these bytes complete. It counts only if [`Self::finish`] succeeds.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Contents, Unusable> {
        self.buffer.extend_from_slice(bytes);
        if self.expecting == Expecting::Magic {
            self.read_magic()?;
        }
        let mut all = Contents::default();
        while self.expecting == Expecting::Records
            && let Some(record) = self.next_record()?
        {
            match (record, &self.history, self.origin) {
                (Record::Head(history), None, _) => self.history = Some(history),
                (Record::Origin(origin), Some(_), None) => self.origin = Some(origin),
                (Record::Values(values), Some(_), Some(_)) => all.values.extend(values),
                (Record::Siblings(siblings), Some(_), Some(_)) => all.siblings.extend(siblings),
                (Record::End, Some(_), Some(_)) => self.expecting = Expecting::Checksum,
                _ => return Err(Unusable::Damaged),
            }
        }
        if self.expecting == Expecting::Checksum && self.buffer.len() > SHA256_OUTPUT_LEN {
            return Err(Unusable::Damaged);
        }
        self.keys += all.values.iter().filter(|it| holds_keys(it.0.space)).count() as u64;
        self.siblings += all.siblings.len() as u64;
        Ok(all)
    }

    /// What the backup says of itself, once its first records have been fed.
    pub fn head(&self) -> Option<(&History, Origin)> {
        self.history.as_ref().zip(self.origin)
    }

    pub fn finish(self) -> Result<Summary, Unusable> {
        let whole =
            self.expecting == Expecting::Checksum && self.buffer == self.checksum.finish().as_ref();
        let history = self.history.filter(|_| whole).ok_or(Unusable::Damaged)?;
        let origin = self.origin.unwrap_or_default();
        Ok(Summary { history, origin, keys: self.keys, siblings: self.siblings })
    }

    fn read_magic(&mut self) -> Result<(), Unusable> {
        if self.buffer.iter().zip(MAGIC).any(|(found, expected)| found != expected) {
            return Err(Unusable::Foreign);
        }
        if let Some(start) = self.take(MAGIC.len() + NUMBER_BYTES) {
            match (&start[MAGIC.len()..]).get_u32() {
                1 => self.origin = Some(Origin::default()),
                FORMAT => {}
                other => return Err(Unusable::UnknownFormat(other)),
            }
            self.expecting = Expecting::Records;
        }
        Ok(())
    }

    fn next_record(&mut self) -> Result<Option<Record>, Unusable> {
        let Some(&length) = self.buffer.first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_RECORD_BYTES {
            return Err(Unusable::Damaged);
        }
        let bytes = self.take(NUMBER_BYTES + length);
        bytes.map(|it| codec::decode(&it[NUMBER_BYTES..]).or(Err(Unusable::Damaged))).transpose()
    }

    fn take(&mut self, length: usize) -> Option<BytesMut> {
        self.checksum.update(self.buffer.get(..length)?);
        Some(self.buffer.split_to(length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::Write;
    use crate::store::records::tests::address;
    use crate::types::Index;

    const ORIGIN: Origin = Origin { cluster_id: Some(ClusterId(7)), taken_at_ms: Some(9) };

    fn values() -> Values {
        let put = Write::put(address("k"), "v".into(), None);
        vec![(address("k"), put.outcome(Index::new(3, 8)).unwrap())]
    }

    fn backup() -> Vec<u8> {
        let (mut writer, start) = Writer::new(History::default(), ORIGIN);
        [start, writer.values(values()), writer.values(values()), writer.finish()].concat()
    }

    fn read(bytes: &[u8], piece: usize) -> Result<Values, Unusable> {
        let mut reader = Reader::default();
        let values: Result<Vec<_>, _> =
            bytes.chunks(piece).map(|it| reader.feed(it).map(|it| it.values)).collect();
        values.and_then(|values| reader.finish().map(|_| values.concat()))
    }

    #[test]
    fn the_origin_keeps_its_encoding_and_is_read_back() {
        codec::assert_golden(&Record::Origin(ORIGIN), &[4, 1, 7, 1, 9]);
        let mut reader = Reader::default();
        reader.feed(&backup()).unwrap();
        assert_eq!(reader.finish().unwrap().origin, ORIGIN);
    }

    #[test]
    fn a_backup_reads_the_same_in_pieces_of_any_size() {
        for piece in 1..=backup().len() {
            assert_eq!(read(&backup(), piece), Ok([values(), values()].concat()));
        }
    }

    #[test]
    fn no_flipped_bit_and_no_missing_or_extra_byte_goes_unnoticed() {
        let whole = backup();
        for bit in 0..whole.len() * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(read(&flipped, 7).is_err(), "bit {bit}");
            assert_eq!(read(&whole[..bit / 8], 7), Err(Unusable::Damaged));
        }
        assert_eq!(read(&[&whole[..], b"\n"].concat(), 7), Err(Unusable::Damaged));
    }
}
