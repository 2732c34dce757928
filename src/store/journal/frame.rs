//! How a record is laid out in a segment.
//!
//! | Little-endian `u32`s, then bytes | Meaning |
//! |---|---|
//! | tag | the high half of the salt, plus the segment's number |
//! | checksum | CRC-32C of the segment's number, the record's offset and the next three fields, seeded with the low half of the salt |
//! | length | of the body |
//! | distance | how many bytes before this record its group starts |
//! | body | padded with zeros to a multiple of eight bytes |
//!
//! So a record is valid only where it was written, and what a recycled file held under its former
//! number never passes for one. The salt is random and never leaves the node, so no client can
//! store a value that passes for a record either.

use std::iter;
use std::ops::Range;

pub const HEADER_BYTES: usize = 16;
const ALIGNMENT: usize = 8;
const TAG: usize = 0;
const CHECKSUM: usize = 4;
const LENGTH: usize = 8;
const DISTANCE: usize = 12;

fn field(header: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
}

fn set_field(header: &mut [u8], at: usize, value: u32) {
    header[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

fn narrow(bytes: u64) -> u32 {
    bytes.try_into().expect("the queues that feed a journal hold far less than 4 GiB")
}

/// The space that a record with this body takes.
pub fn framed_bytes(body: &[u8]) -> u64 {
    (HEADER_BYTES + body.len()).next_multiple_of(ALIGNMENT) as u64
}

/// Records that go to the disk in one write and one fsync.
#[derive(Default)]
pub struct Group {
    bytes: Vec<u8>,
}

impl Group {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes) }
    }

    /// Adds the record that `write_body` appends, and returns where in the group it lies.
    pub fn push(&mut self, write_body: impl FnOnce(&mut Vec<u8>)) -> Range<u64> {
        let start = self.bytes.len();
        self.bytes.resize(start + HEADER_BYTES, 0);
        write_body(&mut self.bytes);
        let length = narrow((self.bytes.len() - start - HEADER_BYTES) as u64);
        set_field(&mut self.bytes[start..], LENGTH, length);
        self.bytes.resize(self.bytes.len().next_multiple_of(ALIGNMENT), 0);
        start as u64..self.size()
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }
}

/// A valid record.
pub struct Frame<'a> {
    /// Where in the segment it lies, with its header and padding.
    pub extent: Range<u64>,
    pub group_start: u64,
    pub body: &'a [u8],
}

/// Writes and checks the records of one segment.
#[derive(Clone, Copy)]
pub struct Framing {
    pub salt: u64,
    pub segment: u64,
}

impl Framing {
    fn tag(self) -> u32 {
        ((self.salt >> 32) as u32).wrapping_add(self.segment as u32)
    }

    fn checksum(self, offset: u64, covered: &[u8]) -> u32 {
        let place = [self.segment, offset].map(u64::to_le_bytes);
        let seed = crc32c::crc32c_append(self.salt as u32, place.as_flattened());
        crc32c::crc32c_append(seed, covered)
    }

    /// Completes the headers of records that will be written at `offset`.
    pub fn seal(self, Group { mut bytes }: Group, offset: u64, group_start: u64) -> Vec<u8> {
        let mut at = 0;
        while at < bytes.len() {
            let (record, offset) = (&mut bytes[at..], offset + at as u64);
            let end = HEADER_BYTES + field(record, LENGTH) as usize;
            set_field(record, TAG, self.tag());
            set_field(record, DISTANCE, narrow(offset - group_start));
            let checksum = self.checksum(offset, &record[LENGTH..end]);
            set_field(record, CHECKSUM, checksum);
            at += end.next_multiple_of(ALIGNMENT);
        }
        bytes
    }

    /// The record at the start of `bytes`, which were read from `offset`.
    pub fn parse(self, bytes: &[u8], offset: u64) -> Option<Frame<'_>> {
        let header = bytes.get(..HEADER_BYTES).filter(|it| field(it, TAG) == self.tag())?;
        let end = HEADER_BYTES.checked_add(field(header, LENGTH) as usize)?;
        let record = bytes.get(..end.checked_next_multiple_of(ALIGNMENT)?)?;
        (field(header, CHECKSUM) == self.checksum(offset, &record[LENGTH..end])).then_some(())?;
        Some(Frame {
            extent: offset..offset + record.len() as u64,
            group_start: offset.checked_sub(field(header, DISTANCE).into())?,
            body: &record[HEADER_BYTES..end],
        })
    }

    /// The first offset from `from` on at which a record, whole or not, seems to start.
    pub fn find_tag(self, segment: &[u8], from: usize) -> Option<usize> {
        let (tag, (words, _)) = (self.tag(), segment.get(from..)?.as_chunks::<ALIGNMENT>());
        let found = words.iter().position(|&word| u64::from_le_bytes(word) as u32 == tag)?;
        Some(from + found * ALIGNMENT)
    }

    /// Every valid record of a segment, including those that follow invalid bytes.
    pub fn frames(self, segment: &[u8]) -> impl Iterator<Item = Frame<'_>> {
        let mut at = 0;
        iter::from_fn(move || {
            loop {
                at = self.find_tag(segment, at)?;
                if let Some(frame) = self.parse(&segment[at..], at as u64) {
                    at = frame.extent.end as usize;
                    return Some(frame);
                }
                at += ALIGNMENT;
            }
        })
    }
}
