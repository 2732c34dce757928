//! The commands on hashes.

use bytes::Bytes;

use super::arguments::integer;
use super::listing::ScanOptions;
use super::{Error, Outcome, picks};
use crate::data::collections::{Hash, Item, Walk};
use crate::data::edits::EditError;
use crate::data::{Double, Miss, OK, Reply, View, canonical_integer, float, refuse};

fn get(view: &mut View, hash: &mut Hash, field: &[u8]) -> Result<Option<Bytes>, Miss> {
    hash.with(view, |map, pager| map.get(pager, field))
}

fn pair(Item { key, value }: Item) -> (Reply, Reply) {
    (Reply::Bulk(key), Reply::Bulk(value))
}

/// Returns how many fields are new.
fn set(view: &mut View, arguments: &[Bytes], name: &str) -> Result<usize, Error> {
    let (pairs, []) = arguments[1..].as_chunks() else {
        return Err(Reply::wrong_arity(name).into());
    };
    let mut hash = Hash::open(view, &arguments[0])?;
    let added = view.count(pairs, |view, [field, value]| {
        hash.with(view, |map, pager| map.put(pager, field, value))
    })?;
    hash.save(view, "hset").map(|()| added)
}

pub fn hset(view: &mut View, arguments: &[Bytes]) -> Outcome {
    set(view, arguments, "hset").map(Reply::count)
}

pub fn hmset(view: &mut View, arguments: &[Bytes]) -> Outcome {
    set(view, arguments, "hmset").map(|_| OK)
}

pub fn hsetnx(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    let is_new = hash.with(view, |map, pager| map.add(pager, &arguments[1], &arguments[2]))?;
    if is_new {
        hash.save(view, "hset")?;
    }
    Ok(Reply::flag(is_new))
}

pub fn hdel(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    hash.remove(view, &arguments[1..], "hdel").map(Reply::count)
}

pub fn hget(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    Ok(Reply::optional(get(view, &mut hash, &arguments[1])?))
}

pub fn hmget(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    Ok(Reply::Array(view.map(&arguments[1..], |view, field| {
        let value = Reply::optional(get(view, &mut hash, field)?);
        view.hold(value.weight()).map(|()| value)
    })?))
}

pub fn hstrlen(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    Ok(Reply::count(get(view, &mut hash, &arguments[1])?.map_or(0, |value| value.len())))
}

pub fn hexists(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::flag(Hash::open(view, &arguments[0])?.contains(view, &arguments[1])?))
}

pub fn hlen(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(Hash::open(view, &arguments[0])?.len()))
}

pub fn hgetall(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::Map(Hash::open(view, &arguments[0])?.collect(view, Walk::ALL, pair)?))
}

pub fn hkeys(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    Ok(Reply::Array(hash.collect(view, Walk::ALL.keys_only(), |item| Reply::Bulk(item.key))?))
}

pub fn hvals(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    Ok(Reply::Array(hash.collect(view, Walk::ALL, |item| Reply::Bulk(item.value))?))
}

/// Replaces a field's value, which starts at 0, with what `change` makes of it. Returns the reply.
fn edit(
    view: &mut View,
    arguments: &[Bytes],
    event: &str,
    change: impl FnOnce(&[u8]) -> Result<(Bytes, Reply), Error>,
) -> Outcome {
    let mut hash = Hash::open(view, &arguments[0])?;
    let (value, reply) = change(get(view, &mut hash, &arguments[1])?.as_deref().unwrap_or(b"0"))?;
    hash.with(view, |map, pager| map.put(pager, &arguments[1], &value))?;
    hash.save(view, event).map(|()| reply)
}

pub fn hincrby(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let by = integer(&arguments[2])?;
    edit(view, arguments, "hincrby", |old| {
        let Some(old) = canonical_integer(old) else {
            return refuse("ERR hash value is not an integer");
        };
        let sum = old.checked_add(by).ok_or(EditError::Overflow)?;
        Ok((sum.to_string().into(), Reply::Integer(sum)))
    })
}

pub fn hincrbyfloat(view: &mut View, arguments: &[Bytes]) -> Outcome {
    if Double::parse_loosely(&arguments[2]).ok_or(EditError::NotAFloat)?.is_infinite() {
        return refuse("ERR value is NaN or Infinity");
    }
    edit(view, arguments, "hincrbyfloat", |old| {
        if Double::parse_loosely(old).is_none() {
            return refuse("ERR hash value is not a float");
        }
        let sum = float::add(old, &arguments[2])?;
        Ok((sum.clone(), Reply::Bulk(sum)))
    })
}

pub fn hrandfield(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let counted = arguments.len() > 1;
    let options = counted.then(|| picks::count_and_option(&arguments[1..], "withvalues"));
    let (count, with_values) = options.transpose()?.unwrap_or((1, false));
    let mut hash = Hash::open(view, &arguments[0])?;
    let picked = picks::pick(view, hash.len(), count, |view, rank| {
        let walk = Walk::over(rank);
        hash.collect(view, if with_values { walk } else { walk.keys_only() }, pair)
    })?;
    if with_values {
        return Ok(Reply::Pairs(picked));
    }
    let mut fields = picked.into_iter().map(|(field, _)| field);
    Ok(if counted { Reply::array(fields) } else { fields.next().unwrap_or(Reply::Null) })
}

pub fn hscan(view: &mut View, arguments: &[Bytes]) -> Outcome {
    ScanOptions::scan_collection(view, arguments, |view, hash: &mut Hash, start, count| {
        let page = hash.with(view, |map, pager| map.page(pager, start, count))?;
        let items = page.items.into_iter().map(|item| (item.key, Some(item.value)));
        Ok((items.collect(), page.next))
    })
}
