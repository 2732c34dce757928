//! Reads a range of a database a page at a time. A salvage steps over blocks that are damaged.

use std::ops::ControlFlow;

use crate::store::Error;
use crate::store::database::Database;
use crate::store::findings::Findings;

const PAGE_BYTES: usize = 2 << 20;
const RECORD_OVERHEAD_BYTES: usize = 128;
/// How many bytes longer than the last good key the search past a damaged block looks.
const EXTRA_KEY_BYTES: usize = 32;

/// Keys that cannot be read. A bound is absent where they reach the end of the range.
pub struct Hole {
    pub after: Option<Vec<u8>>,
    pub before: Option<Vec<u8>>,
}

impl Hole {
    /// Its first key and its end, given those of the range that it is in.
    pub fn within(&self, start: &[u8], end: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let first = self.after.as_ref().map_or(start.into(), |key| [key, &[0][..]].concat());
        (first, self.before.clone().unwrap_or(end.into()))
    }
}

pub struct Pages<'a> {
    database: &'a Database,
    /// `None` once all is read.
    next: Option<Vec<u8>>,
    end: &'a [u8],
    last_key: Option<Vec<u8>>,
    pub holes: Vec<Hole>,
}

impl<'a> Pages<'a> {
    pub fn new(database: &'a Database, start: &[u8], end: &'a [u8]) -> Self {
        Self { database, next: Some(start.into()), end, last_key: None, holes: Vec::new() }
    }

    /// The next records, each made by `parse` from a key and its value.
    pub fn next_page<T>(
        &mut self,
        findings: &mut Findings,
        parse: impl Fn(&[u8], &[u8]) -> Result<T, Error>,
    ) -> Result<Option<Vec<T>>, Error> {
        let Some(start) = self.next.take() else { return Ok(None) };
        let (mut page, mut bytes) = (Vec::new(), 0);
        let outcome = self.database.scan(&start, self.end, |key, value| {
            if let Some(hole) = self.holes.last_mut() {
                hole.before.get_or_insert_with(|| key.into());
            }
            self.last_key = Some(key.into());
            page.push(parse(key, value)?);
            bytes += RECORD_OVERHEAD_BYTES + key.len() + value.len();
            Ok(if bytes < PAGE_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        });
        let after_last = self.last_key.as_ref().map(|key| [key, &[0][..]].concat());
        if findings.tolerate(outcome)?.is_none() {
            if self.holes.last().is_none_or(|hole| hole.before.is_some()) {
                self.holes.push(Hole { after: self.last_key.clone(), before: None });
            }
            self.next = self.first_readable_after(after_last.unwrap_or_default().max(start));
        } else if bytes >= PAGE_BYTES {
            self.next = after_last;
        }
        Ok(Some(page))
    }

    /// RocksDB does not say which keys a damaged block held, but a seek to any of them fails. So
    /// keys are taken for big-endian numbers, and the first good one is found by doubling a step
    /// until it clears the block and then halving it.
    fn first_readable_after(&self, mut bad: Vec<u8>) -> Option<Vec<u8>> {
        let padded = bad.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1);
        bad.resize(bad.len().max((padded + EXTRA_KEY_BYTES).min(crate::types::MAX_KEY_BYTES)), 0);
        let is_bad = |key: &Vec<u8>| {
            let seek = || self.database.scan(key, self.end, |_, _| Ok(ControlFlow::Break(())));
            key.as_slice() < self.end && seek().is_err()
        };
        let mut bits = 0..bad.len() * 8;
        let clearing = bits.find(|&bit| plus_bit(&bad, bit).filter(is_bad).is_none())?;
        for bit in (0..clearing).rev() {
            bad = plus_bit(&bad, bit).filter(is_bad).unwrap_or(bad);
        }
        plus_bit(&bad, 0).filter(|key| key.as_slice() < self.end)
    }
}

/// Adds two to the power of `bit`. `None` if the sum needs more bytes.
fn plus_bit(number: &[u8], bit: usize) -> Option<Vec<u8>> {
    let (mut sum, mut carry) = (number.to_vec(), 1_u16 << (bit % 8));
    for byte in sum.iter_mut().rev().skip(bit / 8) {
        [*byte, _] = (u16::from(*byte) + carry).to_le_bytes();
        carry = u16::from(u16::from(*byte) < carry);
        if carry == 0 {
            return Some(sum);
        }
    }
    None
}
