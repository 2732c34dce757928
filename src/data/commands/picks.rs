//! Picking elements at random, by their ranks.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::arguments::{integer_within, lowercase};
use crate::data::{Miss, Reply, View};

/// The count of `HRANDFIELD` or `ZRANDMEMBER`, and whether `option` follows it.
pub fn count_and_option(arguments: &[Bytes], option: &str) -> Result<(i64, bool), Reply> {
    let count = integer_within(&arguments[0], -i64::MAX..=i64::MAX)?;
    match &arguments[1..] {
        [] => Ok((count, false)),
        [given] if lowercase(given) != option => Err(Reply::syntax_error()),
        [_] if count.abs() > i64::MAX / 2 => Err(Reply::error("ERR value is out of range")),
        [_] => Ok((count, true)),
        _ => Err(Reply::syntax_error()),
    }
}

/// Up to `count` different ranks below `len`. As in Redis, -N means exactly N, which may repeat.
fn ranks(view: &mut View, len: u64, count: i64) -> Result<Vec<u64>, Miss> {
    let wanted = if count < 0 && len > 0 { count.unsigned_abs() } else { len.min(count as u64) };
    // For the replies too, so that a huge count fails before any work is done.
    view.hold((wanted as usize).saturating_mul(3 * size_of::<Reply>()))?;
    view.spend(wanted as usize)?;
    if count < 0 {
        return Ok((0..wanted).map(|_| view.random.u64(..len)).collect());
    }
    // Floyd's algorithm, which takes one try for each rank.
    let mut picked = BTreeSet::new();
    for highest in len - wanted..len {
        if !picked.insert(view.random.u64(..=highest)) {
            picked.insert(highest);
        }
    }
    let mut ranks = Vec::from_iter(picked);
    view.random.shuffle(&mut ranks);
    Ok(ranks)
}

/// What `at` finds at each of the [`ranks`].
pub fn pick<T>(
    view: &mut View,
    len: u64,
    count: i64,
    mut at: impl FnMut(&mut View, Range<u64>) -> Result<Vec<T>, Miss>,
) -> Result<Vec<T>, Miss> {
    let (ranks, mut picked) = (ranks(view, len, count)?, Vec::new());
    view.each(ranks, |view, rank| at(view, rank..rank + 1).map(|found| picked.extend(found)))?;
    Ok(picked)
}
