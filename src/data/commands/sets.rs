//! The commands on sets.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::arguments::{at_least, integer_within, key, lowercase, positive};
use super::listing::ScanOptions;
use super::{Error, Outcome, picks};
use crate::data::collections::{GO_ON, Map, Set, Walk, stop_if};
use crate::data::{Miss, Reply, View, canonical_integer, refuse};

/// Redis lists a set of no more integers than this in numerical order, and programs count on that.
const MAX_ORDERED_INTEGERS: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    Union,
    Intersection,
    Difference,
}

pub fn in_order(mut members: Vec<Bytes>) -> Vec<Bytes> {
    let is_integer = |member: &Bytes| canonical_integer(member).is_some();
    if members.len() <= MAX_ORDERED_INTEGERS && members.iter().all(is_integer) {
        members.sort_by_cached_key(|member| canonical_integer(member));
    }
    members
}

fn reply_with(members: Vec<Bytes>) -> Reply {
    Reply::Set(in_order(members).into_iter().map(Reply::Bulk).collect())
}

/// Returns how many members are new.
fn add(view: &mut View, set: &mut Set, members: &[Bytes]) -> Result<usize, Error> {
    let add =
        |view: &mut View, member: &Bytes| set.with(view, |map, pager| map.add(pager, member, &[]));
    let added = view.count(members, add)?;
    if added > 0 {
        set.save(view, "sadd")?;
    }
    Ok(added)
}

pub fn sadd(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut set = Set::open(view, &arguments[0])?;
    add(view, &mut set, &arguments[1..]).map(Reply::count)
}

pub fn srem(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Set::open(view, &arguments[0])?.remove(view, &arguments[1..], "srem").map(Reply::count)
}

pub fn smove(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut source = Set::open(view, &arguments[0])?;
    if !source.exists() {
        return Ok(Reply::flag(false));
    }
    let mut target = Set::open(view, &arguments[1])?;
    let is_member = source.contains(view, &arguments[2])?;
    if is_member && source.name() != target.name() {
        key(target.name())?;
        source.remove(view, &arguments[2..], "srem")?;
        add(view, &mut target, &arguments[2..])?;
    }
    Ok(Reply::flag(is_member))
}

pub fn scard(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(Set::open(view, &arguments[0])?.len()))
}

pub fn sismember(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::flag(Set::open(view, &arguments[0])?.contains(view, &arguments[1])?))
}

pub fn smismember(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut set = Set::open(view, &arguments[0])?;
    let flag = |view: &mut View, member: &Bytes| set.contains(view, member).map(Reply::flag);
    Ok(Reply::Array(view.map(&arguments[1..], flag)?))
}

pub fn smembers(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(reply_with(Set::open(view, &arguments[0])?.collect(view, Walk::ALL, |item| item.key)?))
}

fn pick(view: &mut View, set: &mut Set, count: i64) -> Result<Vec<Bytes>, Miss> {
    picks::pick(view, set.len(), count, |view, rank| {
        set.collect(view, Walk::over(rank), |it| it.key)
    })
}

/// The count that may follow the key.
fn optional_count(arguments: &[Bytes]) -> Result<Option<&Bytes>, Reply> {
    if arguments.len() <= 2 { Ok(arguments.get(1)) } else { Err(Reply::syntax_error()) }
}

pub fn srandmember(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let count = optional_count(arguments)?.map(|it| integer_within(it, -i64::MAX..=i64::MAX));
    let (count, mut set) = (count.transpose()?, Set::open(view, &arguments[0])?);
    let mut picked = pick(view, &mut set, count.unwrap_or(1))?;
    Ok(if count.is_some() { Reply::bulks(picked) } else { Reply::optional(picked.pop()) })
}

pub fn spop(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let count = optional_count(arguments)?.map(|it| positive(it)).transpose()?;
    let mut set = Set::open(view, &arguments[0])?;
    let mut popped = pick(view, &mut set, count.unwrap_or(1) as i64)?;
    if popped.len() as u64 == set.len() {
        set.clear();
        set.save(view, "spop")?;
    } else {
        set.remove(view, &popped, "spop")?;
    }
    Ok(if count.is_some() { reply_with(popped) } else { Reply::optional(popped.pop()) })
}

pub fn sscan(view: &mut View, arguments: &[Bytes]) -> Outcome {
    ScanOptions::scan_collection(view, arguments, |view, set: &mut Set, start, count| {
        let page = set.with(view, |map, pager| map.page(pager, start, count))?;
        let members = in_order(page.items.into_iter().map(|item| item.key).collect());
        Ok((members.into_iter().map(|member| (member, None)).collect(), page.next))
    })
}

/// It may stop once it has `limit` members.
fn combine(
    view: &mut View,
    names: &[Bytes],
    operator: Operator,
    limit: u64,
) -> Result<Vec<Bytes>, Error> {
    let mut sets = names.iter().map(|name| Set::open(view, name)).collect::<Result<Vec<_>, _>>()?;
    if operator == Operator::Union {
        let mut union = BTreeSet::new();
        for set in &mut sets {
            set.visit(view, |view, member| {
                view.spend(1)?;
                let weight = 2 * size_of::<Bytes>() + member.len();
                if union.insert(member) { view.hold(weight).and(GO_ON) } else { GO_ON }
            })?;
        }
        return Ok(union.into_iter().collect());
    }
    if operator == Operator::Intersection {
        sets.sort_by_key(Set::len);
    }
    let (mut first, mut kept) = (sets.remove(0), Vec::new());
    first.visit(view, |view, member| {
        for other in &mut sets {
            if other.contains(view, &member)? != (operator == Operator::Intersection) {
                return GO_ON;
            }
        }
        view.hold(2 * size_of::<Bytes>() + member.len())?;
        kept.push(member);
        stop_if(kept.len() as u64 == limit)
    })?;
    Ok(kept)
}

/// SUNION, SINTER and SDIFF.
pub fn combination(view: &mut View, names: &[Bytes], operator: Operator) -> Outcome {
    combine(view, names, operator, u64::MAX).map(reply_with)
}

/// SUNIONSTORE, SINTERSTORE and SDIFFSTORE.
pub fn store(view: &mut View, arguments: &[Bytes], operator: Operator, name: &str) -> Outcome {
    let members = combine(view, &arguments[1..], operator, u64::MAX)?;
    let mut set = Set::new(&arguments[0]);
    set.with(view, |map, pager| {
        Map::build(pager, members.iter().map(|member| (member, []))).map(|built| *map = built)
    })?;
    set.save(view, name).map(|()| Reply::count(members.len()))
}

pub fn sintercard(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let count = at_least(1, &arguments[0], "numkeys should be greater than 0")?;
    let Some((names, options)) = arguments[1..].split_at_checked(count as usize) else {
        return refuse("ERR Number of keys can't be greater than number of args");
    };
    let mut limit = 0;
    for option in options.chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            ("limit", Some(text)) => limit = at_least(0, text, "LIMIT can't be negative")?,
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    Ok(Reply::count(combine(view, names, Operator::Intersection, limit)?.len()))
}
