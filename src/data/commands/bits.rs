//! The commands that take a string for a row of bits. The first bit is the highest of the first byte.

use std::ops::Range;

use bytes::Bytes;

use super::arguments::{integer, key, lowercase};
use super::strings::text;
use super::{Error, Outcome};
use crate::data::edits;
use crate::data::{Reply, View, canonical_integer, refuse};
use crate::types::MAX_VALUE_BYTES;

/// `scale` multiplies an offset that starts with `#`, where that is allowed.
pub fn offset(text: &[u8], scale: Option<u32>) -> Result<u64, Reply> {
    let offset = match (text, scale) {
        ([b'#', index @ ..], Some(scale)) => {
            canonical_integer(index).and_then(|it| it.checked_mul(scale.into()))
        }
        _ => canonical_integer(text),
    };
    let offset = offset.map(|it| it as u64).filter(|&it| it / 8 < MAX_VALUE_BYTES as u64);
    offset.ok_or_else(|| Reply::error("ERR bit offset is not an integer or out of range"))
}

/// A bit past the end is 0.
pub fn bit(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte & mask(offset) != 0)
}

pub fn set_bit(bytes: &mut [u8], offset: u64, value: bool) {
    let byte = &mut bytes[(offset / 8) as usize];
    *byte = if value { *byte | mask(offset) } else { *byte & !mask(offset) };
}

fn mask(offset: u64) -> u8 {
    0x80 >> (offset % 8)
}

/// Lets `change` edit a string that has been padded to `length`. Writes nothing if it stays the same.
pub fn edit<T>(
    view: &mut View,
    name: &Bytes,
    length: usize,
    change: impl FnOnce(&mut [u8]) -> T,
) -> Result<T, Error> {
    let (key, old) = (key(name)?, text(view, name)?);
    view.spend_on_bytes(length.max(old.len()))?;
    let mut new = Vec::with_capacity(length.max(old.len()));
    new.extend_from_slice(&old);
    new.resize(length.max(old.len()), 0);
    let outcome = change(&mut new);
    if new != old {
        edits::edit(view, &key, "setbit", |_| Ok(new.into()))??;
    }
    Ok(outcome)
}

pub fn getbit(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let offset = offset(&arguments[1], None)?;
    Ok(Reply::flag(bit(&text(view, &arguments[0])?, offset)))
}

pub fn setbit(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let offset = offset(&arguments[1], None)?;
    let Some(value @ (0 | 1)) = canonical_integer(&arguments[2]) else {
        return refuse("ERR bit is not an integer or out of range");
    };
    edit(view, &arguments[0], offset as usize / 8 + 1, |bytes| {
        let old = bit(bytes, offset);
        set_bit(bytes, offset, value == 1);
        Reply::flag(old)
    })
}

/// The bits from `start` to `end` of `length` bytes. Both count in `unit`, from the end if negative.
fn span(start: i64, end: i64, unit: Option<&Bytes>, length: usize) -> Result<Range<u64>, Reply> {
    let bits = match unit.map(|unit| lowercase(unit)).as_deref() {
        None | Some("byte") => 8,
        Some("bit") => 1,
        _ => return Err(Reply::syntax_error()),
    };
    let units = length as i64 * 8 / bits;
    let [start, end] = [start, end].map(|at| if at < 0 { (units + at).max(0) } else { at });
    let end = end.min(units - 1) + 1;
    Ok((start.min(end) * bits) as u64..(end * bits) as u64)
}

/// Divides bits into those before the first whole byte, the whole bytes, and those after them.
fn split(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end - bits.end % 8).max(start);
    (bits.start..start, (start / 8) as usize..(end / 8) as usize, end..bits.end)
}

pub fn bitcount(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let Some((_, stored)) = view.find(&arguments[0])? else { return Ok(Reply::count(0)) };
    let bytes = edits::string(&Some(stored))?.cloned().unwrap_or_default();
    let (start, end) = match &arguments[1..] {
        [] => (0, -1),
        [start, end] | [start, end, _] => (integer(start)?, integer(end)?),
        _ => return Err(Reply::syntax_error().into()),
    };
    if start < 0 && end < start {
        return Ok(Reply::count(0));
    }
    let (before, whole, after) = split(span(start, end, arguments.get(3), bytes.len())?);
    view.spend_on_bytes(4 * whole.len())?;
    let in_bytes: u32 = bytes[whole].iter().map(|byte| byte.count_ones()).sum();
    Ok(Reply::count(in_bytes as usize + before.chain(after).filter(|&at| bit(&bytes, at)).count()))
}

pub fn bitpos(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let wanted = match integer(&arguments[1])? {
        value @ (0 | 1) => value == 1,
        _ => return refuse("ERR The bit argument must be 1 or 0."),
    };
    let Some((_, stored)) = view.find(&arguments[0])? else {
        return Ok(Reply::Integer(if wanted { -1 } else { 0 }));
    };
    let bytes = edits::string(&Some(stored))?.cloned().unwrap_or_default();
    if arguments.len() > 5 {
        return Err(Reply::syntax_error().into());
    }
    let start = arguments.get(2).map_or(Ok(0), |text| integer(text))?;
    span(0, 0, arguments.get(4), 0)?;
    let end = arguments.get(3).map(|text| integer(text)).transpose()?;
    let bits = span(start, end.unwrap_or(-1), arguments.get(4), bytes.len())?;

    let (before, whole, after) = split(bits.clone());
    view.spend_on_bytes(4 * whole.len())?;
    let first = whole.into_iter().find(|&at| bytes[at] != if wanted { 0 } else { 0xff });
    let in_byte = first.into_iter().flat_map(|at| at as u64 * 8..at as u64 * 8 + 8);
    let found = before.chain(in_byte).chain(after).find(|&at| bit(&bytes, at) == wanted);
    // Without an end, the string counts as followed by zeros.
    let beyond = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
    Ok(found.or(beyond).map_or(Reply::Integer(-1), Reply::count))
}

pub fn bitop(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (operator, sources) = (lowercase(&arguments[0]), &arguments[2..]);
    let combine: fn(u8, u8) -> u8 = match &*operator {
        "and" => |one, other| one & other,
        "or" => |one, other| one | other,
        "xor" => |one, other| one ^ other,
        "not" if sources.len() == 1 => |_, only| !only,
        "not" => return refuse("ERR BITOP NOT must be called with a single source key."),
        _ => return Err(Reply::syntax_error().into()),
    };
    let (target, mut result) = (key(&arguments[1])?, Vec::new());
    for (at, name) in sources.iter().enumerate() {
        let source = edits::string(&view.glance(name)?)?.cloned().unwrap_or_default();
        result.resize(result.len().max(source.len()), 0);
        view.spend_on_bytes(8 * result.len())?;
        let combine = if at == 0 && operator != "not" { |_, first| first } else { combine };
        let padded = source.iter().chain(std::iter::repeat(&0));
        result.iter_mut().zip(padded).for_each(|(byte, &other)| *byte = combine(*byte, other));
    }
    let length = result.len();
    if length > 0 {
        view.set(&target, result.into_boxed_slice().into(), None)?;
    } else if view.get(&target)?.is_some() {
        view.remove(&target)?;
    }
    Ok(Reply::count(length))
}
