//! A HyperLogLog, in the string that Redis keeps it in, so that values can move between the two.
//!
//! The string has a header of 16 bytes: `HYLL`, 0 if it is dense or 1 if it is sparse, three unused
//! bytes, and eight for a cached count, which Ratchet always marks as stale. A dense string then has
//! 16,384 registers of six bits, the lowest bit first. A sparse one has runs of equal registers:
//!
//! | Bits | Run |
//! |---|---|
//! | `00nnnnnn` | n + 1 zeros |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros |
//! | `1vvvvvnn` | n + 1 times v + 1 |
//!
//! The estimate is that of "New cardinality estimation algorithms for HyperLogLog sketches", by Ertl.

use bytes::Bytes;

use super::murmur;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left for a register's value.
const VALUE_BITS: usize = 64 - INDEX_BITS as usize;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = REGISTERS * 6 / 8;
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;

pub struct HyperLogLog {
    registers: Vec<u8>,
    /// Once dense, it stays so.
    is_dense: bool,
}

pub enum Malformed {
    /// The string does not claim to be a HyperLogLog.
    Foreign,
    Corrupt,
}

impl Default for HyperLogLog {
    fn default() -> Self {
        Self { registers: vec![0; REGISTERS], is_dense: false }
    }
}

impl HyperLogLog {
    pub fn decode(string: &[u8]) -> Result<Self, Malformed> {
        match string.split_at_checked(HEADER_BYTES) {
            Some(([b'H', b'Y', b'L', b'L', 0, ..], body)) if body.len() == DENSE_BYTES => {
                let mut registers = Vec::with_capacity(REGISTERS);
                for &[low, middle, high] in body.as_chunks().0 {
                    let four = u32::from_le_bytes([low, middle, high, 0]);
                    registers.extend([0, 6, 12, 18].map(|shift| (four >> shift) as u8 & 0x3f));
                }
                Ok(Self { registers, is_dense: true })
            }
            Some(([b'H', b'Y', b'L', b'L', 1, ..], runs)) => {
                let registers = decode_runs(runs).ok_or(Malformed::Corrupt)?;
                Ok(Self { registers, is_dense: false })
            }
            _ => Err(Malformed::Foreign),
        }
    }

    pub fn encode(&self) -> Bytes {
        let runs = if self.is_dense { None } else { encode_runs(&self.registers) };
        let mut string =
            Vec::with_capacity(HEADER_BYTES + runs.as_ref().map_or(DENSE_BYTES, Vec::len));
        string.extend(b"HYLL");
        string.extend([runs.is_some().into(), 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x80]);
        match runs {
            Some(runs) => string.extend(runs),
            None => {
                for four in self.registers.as_chunks::<4>().0 {
                    let bits = four.iter().rev().fold(0, |bits, &it| bits << 6 | u32::from(it));
                    string.extend(&bits.to_le_bytes()[..3]);
                }
            }
        }
        string.into()
    }

    /// Returns whether a register has changed.
    pub fn add(&mut self, element: &[u8]) -> bool {
        let hash = murmur::hash(element);
        let value = (hash >> INDEX_BITS | 1 << VALUE_BITS).trailing_zeros() as u8 + 1;
        let register = &mut self.registers[hash as usize % REGISTERS];
        value > std::mem::replace(register, value.max(*register))
    }

    pub fn merge(&mut self, other: &Self) {
        self.registers
            .iter_mut()
            .zip(&other.registers)
            .for_each(|(own, &other)| *own = other.max(*own));
        self.is_dense |= other.is_dense;
    }

    pub fn estimate(&self) -> u64 {
        let (mut histogram, all) = ([0.0; 64], REGISTERS as f64);
        self.registers.iter().for_each(|&value| histogram[usize::from(value)] += 1.0);
        let saturated = all * tau((all - histogram[VALUE_BITS + 1]) / all);
        let middle =
            histogram[1..=VALUE_BITS].iter().rev().fold(saturated, |sum, it| (sum + it) / 2.0);
        let denominator = middle + all * sigma(histogram[0] / all);
        (0.5 / std::f64::consts::LN_2 * all * all / denominator).round() as u64
    }
}

/// The paper's correction for registers that are still zero.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut weight) = (x, 1.0);
    loop {
        x *= x;
        if sum + x * weight == sum {
            return sum;
        }
        (sum, weight) = (sum + x * weight, 2.0 * weight);
    }
}

/// The paper's correction for registers that are full.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut sum, mut weight) = (1.0 - x, 1.0);
    loop {
        (x, weight) = (x.sqrt(), weight / 2.0);
        let next = sum - (1.0 - x).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
}

fn decode_runs(mut runs: &[u8]) -> Option<Vec<u8>> {
    let mut registers = Vec::with_capacity(REGISTERS);
    while let Some(&byte) = runs.split_off_first() {
        let (value, more) = match byte >> 6 {
            0 => (0, usize::from(byte)),
            1 => (0, usize::from(byte & 0x3f) << 8 | usize::from(*runs.split_off_first()?)),
            _ => ((byte >> 2 & 0x1f) + 1, usize::from(byte & 3)),
        };
        registers.resize(Some(registers.len() + more + 1).filter(|&it| it <= REGISTERS)?, value);
    }
    (registers.len() == REGISTERS).then_some(registers)
}

/// `None` if the registers must be dense.
fn encode_runs(registers: &[u8]) -> Option<Vec<u8>> {
    let mut runs = Vec::new();
    for run in registers.chunk_by(|one, next| one == next) {
        match (run[0], run.len() - 1) {
            (0, more @ ..64) => runs.push(more as u8),
            (0, more) => runs.extend((0x4000 | more as u16).to_be_bytes()),
            (value @ ..=MAX_SPARSE_VALUE, _) => {
                runs.extend(run.chunks(4).map(|it| 0x80 | (value - 1) << 2 | (it.len() - 1) as u8));
            }
            _ => return None,
        }
    }
    (HEADER_BYTES + runs.len() <= MAX_SPARSE_BYTES).then_some(runs)
}
