//! MurmurHash64A, by Austin Appleby. Stored data depends on its results, so they must never change.

const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
/// The seed of Redis's HyperLogLog, whose values Ratchet reads and writes.
const SEED: u64 = 0xadc8_3b19;

pub fn hash(bytes: &[u8]) -> u64 {
    let mix = |state: u64| (state ^ state >> 47).wrapping_mul(MULTIPLIER);
    let (words, tail) = bytes.as_chunks();
    let mut state = SEED ^ (bytes.len() as u64).wrapping_mul(MULTIPLIER);
    for &word in words {
        state ^= mix(u64::from_le_bytes(word).wrapping_mul(MULTIPLIER));
        state = state.wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        state ^= tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        state = state.wrapping_mul(MULTIPLIER);
    }
    let state = mix(state);
    state ^ state >> 47
}
