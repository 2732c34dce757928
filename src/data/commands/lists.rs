//! The commands on lists.

use std::ops::Range;

use bytes::Bytes;

use super::arguments::{
    MultiPop, at_least, integer, integer_within, key, lowercase, positive, ranks,
};
use super::blocking::{Wait, first_to_pop, timeout_in_seconds};
use super::{Error, Outcome};
use crate::data::collections::{End, List, Walk, stop_if};
use crate::data::{Kind, Miss, OK, Reply, View, refuse};

const ENDS: [&str; 2] = ["left", "right"];
const PUSHES: [&str; 2] = ["lpush", "rpush"];
const POPS: [&str; 2] = ["lpop", "rpop"];

pub fn push(view: &mut View, arguments: &[Bytes], end: End, creates: bool) -> Outcome {
    let mut list = List::open(view, &arguments[0])?;
    if creates || list.exists() {
        list.push(view, end, &arguments[1..])?;
        list.save(view, end.choose(PUSHES))?;
    }
    Ok(Reply::count(list.len()))
}

pub fn pop(view: &mut View, arguments: &[Bytes], end: End, name: &str) -> Outcome {
    let count = match arguments {
        [_] => None,
        [_, count] => Some(positive(count)?),
        _ => return Err(Reply::wrong_arity(name).into()),
    };
    let mut list = List::open(view, &arguments[0])?;
    Ok(match count {
        None => Reply::optional(take(view, &mut list, end, 1)?.pop()),
        Some(_) if !list.exists() => Reply::NullArray,
        Some(count) => Reply::bulks(take(view, &mut list, end, count)?),
    })
}

fn take(view: &mut View, list: &mut List, end: End, count: u64) -> Result<Vec<Bytes>, Error> {
    let popped = list.pop(view, end, count)?;
    if !popped.is_empty() {
        list.save(view, end.choose(POPS))?;
    }
    Ok(popped)
}

pub fn bpop(view: &mut View, arguments: &[Bytes], end: End) -> Outcome {
    let (names, timeout) = arguments.split_at(arguments.len() - 1);
    timeout_in_seconds(&timeout[0])?;
    let Some(mut list) = first_to_pop(view, names)? else { return Ok(Reply::NullArray) };
    let popped = take(view, &mut list, end, 1)?;
    Ok(Reply::bulks([list.name().clone()].into_iter().chain(popped)))
}

pub fn wait_of_bpop(arguments: &[Bytes]) -> Option<Wait> {
    Wait::on_leading_keys(Kind::List, arguments)
}

pub fn lmpop(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let MultiPop { names, end, count } = MultiPop::parse(arguments, ENDS)?;
    let Some(mut list) = first_to_pop(view, names)? else { return Ok(Reply::NullArray) };
    let popped = take(view, &mut list, end, count)?;
    Ok(Reply::array([Reply::Bulk(list.name().clone()), Reply::bulks(popped)]))
}

pub fn blmpop(view: &mut View, arguments: &[Bytes]) -> Outcome {
    MultiPop::parse(&arguments[1..], ENDS)?;
    timeout_in_seconds(&arguments[0])?;
    lmpop(view, &arguments[1..])
}

pub fn wait_of_blmpop(arguments: &[Bytes]) -> Option<Wait> {
    Wait::to_pop(Kind::List, MultiPop::parse(&arguments[1..], ENDS).ok()?.names, &arguments[0])
}

/// LMOVE and RPOPLPUSH, and their blocking forms.
pub fn lmove(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (from, to, timeout) = match &arguments[2..] {
        [from, to, timeout @ ..] => (End::parse(from, ENDS)?, End::parse(to, ENDS)?, timeout),
        timeout => (End::Right, End::Left, timeout),
    };
    timeout.iter().try_for_each(|it| timeout_in_seconds(it).map(drop))?;
    let Some(mut source) = first_to_pop(view, &arguments[..1])? else { return Ok(Reply::Null) };
    let mut target = List::open(view, &arguments[1])?;
    key(target.name())?;

    let mut moved = List::pop(&mut source, view, from, 1)?;
    if source.name() == target.name() {
        target = source.clone();
    }
    target.push(view, to, &moved)?;
    target.save(view, to.choose(PUSHES))?;
    if source.name() == target.name() {
        source.notify(view, from.choose(POPS))?;
    } else {
        source.save(view, from.choose(POPS))?;
    }
    Ok(Reply::optional(moved.pop()))
}

pub fn wait_of_blmove(arguments: &[Bytes]) -> Option<Wait> {
    Wait::to_pop(Kind::List, &arguments[..1], arguments.last()?)
}

pub fn llen(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(List::open(view, &arguments[0])?.len()))
}

pub fn lrange(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (start, stop) = (integer(&arguments[1])?, integer(&arguments[2])?);
    let mut list = List::open(view, &arguments[0])?;
    let walk = Walk::over(ranks(start, stop, list.len()));
    Ok(Reply::Array(list.collect(view, walk, Reply::Bulk)?))
}

/// The rank that an index names, if there is one.
fn rank_at(index: &[u8], len: u64) -> Result<Range<u64>, Reply> {
    let index = integer(index)?;
    Ok(ranks(index, index, len))
}

pub fn lindex(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut list = List::open(view, &arguments[0])?;
    if !list.exists() {
        return Ok(Reply::Null);
    }
    let walk = Walk::over(rank_at(&arguments[1], list.len())?);
    Ok(list.collect(view, walk, Reply::Bulk)?.pop().unwrap_or(Reply::Null))
}

pub fn lset(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut list = List::open(view, &arguments[0])?;
    if !list.exists() {
        return refuse("ERR no such key");
    }
    let rank = rank_at(&arguments[1], list.len())?;
    if rank.is_empty() {
        return refuse("ERR index out of range");
    }
    list.splice(view, rank, &arguments[2..])?;
    list.save(view, "lset").map(|()| OK)
}

pub fn ltrim(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (start, stop) = (integer(&arguments[1])?, integer(&arguments[2])?);
    let mut list = List::open(view, &arguments[0])?;
    let kept = ranks(start, stop, list.len());
    list.remove(view, kept.end..list.len())?;
    list.remove(view, 0..kept.start)?;
    list.save(view, "ltrim").map(|()| OK)
}

/// Which of the elements that equal a given one to find.
struct Search {
    from: End,
    /// How many to pass over first.
    skip: u64,
    count: u64,
    /// How many elements to look at.
    reach: u64,
}

impl Search {
    /// As in Redis, a negative `direction` starts on the right.
    fn new(direction: i64, count: u64) -> Self {
        let from = if direction < 0 { End::Right } else { End::Left };
        Self { from, skip: 0, count: if count == 0 { u64::MAX } else { count }, reach: u64::MAX }
    }

    /// Returns their ranks, in the order in which they were found.
    fn run(&self, view: &mut View, list: &mut List, wanted: &[u8]) -> Result<Vec<u64>, Miss> {
        let (len, mut seen, mut skip, mut found) = (list.len(), 0, self.skip, Vec::new());
        list.visit(view, self.from.walk(self.from.ranks(self.reach, len)), |view, element| {
            seen += 1;
            if element == wanted && skip > 0 {
                skip -= 1;
            } else if element == wanted {
                view.hold(size_of::<Reply>())?;
                found.push(if self.from == End::Left { seen - 1 } else { len - seen });
            }
            stop_if(found.len() as u64 == self.count)
        })?;
        Ok(found)
    }
}

pub fn linsert(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let side = End::parse(&arguments[1], ["before", "after"])?;
    let mut list = List::open(view, &arguments[0])?;
    let Some(pivot) = Search::new(1, 1).run(view, &mut list, &arguments[2])?.pop() else {
        return Ok(Reply::Integer(if list.exists() { -1 } else { 0 }));
    };
    let rank = pivot + u64::from(side == End::Right);
    list.splice(view, rank..rank, &arguments[3..])?;
    list.save(view, "linsert").map(|()| Reply::count(list.len()))
}

pub fn lrem(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let count = integer(&arguments[1])?;
    let mut list = List::open(view, &arguments[0])?;
    let mut found = Search::new(count, count.unsigned_abs()).run(view, &mut list, &arguments[2])?;
    // From the end, so that the ranks of the rest still hold.
    found.sort_unstable();
    for run in found.chunk_by(|one, next| one + 1 == *next).rev() {
        list.remove(view, run[0]..run[0] + run.len() as u64)?;
    }
    if !found.is_empty() {
        list.save(view, "lrem")?;
    }
    Ok(Reply::count(found.len()))
}

pub fn lpos(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (mut rank, mut count, mut reach) = (1, None, 0);
    for option in arguments[2..].chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            ("rank", Some(text)) => rank = integer_within(text, -i64::MAX..=i64::MAX)?,
            ("count", Some(text)) => count = Some(at_least(0, text, "COUNT can't be negative")?),
            ("maxlen", Some(text)) => reach = at_least(0, text, "MAXLEN can't be negative")?,
            _ => return Err(Reply::syntax_error().into()),
        }
        if rank == 0 {
            return refuse(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            );
        }
    }
    let (skip, reach) = (rank.unsigned_abs() - 1, if reach == 0 { u64::MAX } else { reach });
    let search = Search { skip, reach, ..Search::new(rank, count.unwrap_or(1)) };
    let mut list = List::open(view, &arguments[0])?;
    let mut found = search.run(view, &mut list, &arguments[1])?.into_iter().map(Reply::count);
    Ok(if count.is_some() { Reply::array(found) } else { found.next().unwrap_or(Reply::Null) })
}
