//! The commands on ranges of a sorted set: by rank, by score, or by the members' bytes.

use std::ops::Range;

use bytes::Bytes;

use super::{listed, scored, store};
use crate::data::collections::{End, Member, SortedSet, Walk};
use crate::data::commands::Outcome;
use crate::data::commands::arguments::{integer, lowercase, ranks};
use crate::data::{Double, Miss, Reply, View};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

/// One end of a range of scores or of members.
enum Bound {
    Start,
    End,
    /// The range starts or ends just before this score, or just after it.
    Score {
        score: f64,
        is_after: bool,
    },
    Member {
        name: Bytes,
        is_after: bool,
    },
}

enum Span {
    /// Counted from one end, with -1 for the last.
    Ranks(i64, i64, End),
    Between(Bound, Bound),
}

impl Bound {
    fn parse(text: &Bytes, by: By, is_max: bool) -> Result<Self, Reply> {
        let is_exclusive = text.starts_with(b"(");
        let is_after = is_max != is_exclusive;
        if by == By::Score {
            let number = &text[usize::from(is_exclusive)..];
            let score = if number.is_empty() { Some(0.0) } else { Double::parse_loosely(number) };
            let score = score.ok_or_else(|| Reply::error("ERR min or max is not a float"))?;
            return Ok(Self::Score { score, is_after });
        }
        match &text[..] {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [b'(' | b'[', ..] => Ok(Self::Member { name: text.slice(1..), is_after }),
            _ => Err(Reply::error("ERR min or max not valid string range item")),
        }
    }

    /// How many members come before the bound.
    fn rank(&self, view: &mut View, set: &mut SortedSet) -> Result<u64, Miss> {
        match *self {
            Self::Start => Ok(0),
            Self::End => Ok(set.len()),
            Self::Score { score, is_after: false } => set.rank_of(view, score, &[]),
            Self::Score { score, is_after: true } => set.rank_after(view, score),
            Self::Member { ref name, is_after } => {
                rank_by_name(view, set, &[name, &[0][..usize::from(is_after)]].concat())
            }
        }
    }
}

/// As in Redis, this means something only if the members' names are in order, as with equal scores.
fn rank_by_name(view: &mut View, set: &mut SortedSet, name: &[u8]) -> Result<u64, Miss> {
    let (mut low, mut high) = (0, set.len());
    let mut at =
        |view: &mut View, rank: u64| set.collect(view, Walk::over(rank..rank + 1), |it| it);
    if let ([first], [last]) = (&at(view, 0)?[..], &at(view, high.saturating_sub(1))?[..])
        && first.score == last.score
    {
        return set.rank_of(view, first.score, name);
    }
    while low < high {
        let middle = low.midpoint(high);
        match at(view, middle)?.iter().all(|member| member.name < name) {
            true => low = middle + 1,
            false => high = middle,
        }
    }
    Ok(low)
}

impl Span {
    /// The bounds are in the order of a walk that starts at `from`.
    fn parse([first, last]: [&Bytes; 2], by: By, from: End) -> Result<Self, Reply> {
        let (min, max) = if from == End::Left { (first, last) } else { (last, first) };
        Ok(match by {
            By::Rank => Self::Ranks(integer(first)?, integer(last)?, from),
            _ => Self::Between(Bound::parse(min, by, false)?, Bound::parse(max, by, true)?),
        })
    }

    fn ranks(&self, view: &mut View, set: &mut SortedSet) -> Result<Range<u64>, Miss> {
        let len = set.len();
        Ok(match *self {
            Self::Ranks(start, stop, End::Left) => ranks(start, stop, len),
            Self::Ranks(start, stop, End::Right) => {
                let mirrored = ranks(start, stop, len);
                len - mirrored.end..len - mirrored.start
            }
            Self::Between(ref min, ref max) => {
                let start = min.rank(view, set)?;
                start..max.rank(view, set)?.max(start)
            }
        })
    }
}

/// What ZRANGE or one of its older forms asks for.
struct Query {
    span: Span,
    from: End,
    offset: i64,
    /// A negative one is no limit.
    count: i64,
    with_scores: bool,
}

/// How an older form, such as ZREVRANGEBYSCORE, ranges. ZRANGE has options for that instead.
pub type Form = Option<(By, End)>;

impl Query {
    /// `arguments` follow the key.
    fn parse(arguments: &[Bytes], form: Form, is_stored: bool) -> Result<Self, Reply> {
        let (mut by, mut from) = form.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        let mut options = &arguments[2..];
        while let [option, rest @ ..] = options {
            options = rest;
            match (&*lowercase(option), rest) {
                ("withscores", _) if !is_stored => with_scores = true,
                ("limit", [skipped, most, rest @ ..]) => {
                    (offset, count, options) = (integer(skipped)?, integer(most)?, rest);
                }
                ("rev", _) if from.is_none() => from = Some(End::Right),
                ("byscore", _) if by.is_none() => by = Some(By::Score),
                ("bylex", _) if by.is_none() => by = Some(By::Lex),
                _ => return Err(Reply::syntax_error()),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Left));
        match by {
            By::Rank if count != -1 => Err(Reply::error(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            By::Lex if with_scores => Err(Reply::error(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            )),
            _ => {
                let span = Span::parse([&arguments[0], &arguments[1]], by, from)?;
                let offset = if by == By::Rank { 0 } else { offset };
                Ok(Self { span, from, offset, count, with_scores })
            }
        }
    }

    fn walk(&self, view: &mut View, set: &mut SortedSet) -> Result<Walk, Miss> {
        let Range { start, end } = self.span.ranks(view, set)?;
        // A negative number becomes a huge one, which is what each of these means by it.
        let skipped = (self.offset as u64).min(end - start);
        let count = (self.count as u64).min(end - start - skipped);
        let first = if self.from == End::Left { start + skipped } else { end - skipped - count };
        Ok(self.from.walk(first..first + count))
    }
}

pub fn zrange(view: &mut View, arguments: &[Bytes], form: Form) -> Outcome {
    let query = Query::parse(&arguments[1..], form, false)?;
    let mut set = SortedSet::open(view, &arguments[0])?;
    let walk = query.walk(view, &mut set)?;
    Ok(match query.with_scores {
        true => Reply::Pairs(set.collect(view, walk, scored)?),
        false => listed(set.collect(view, walk, |member| member)?, false),
    })
}

pub fn zrangestore(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let query = Query::parse(&arguments[2..], None, true)?;
    let mut set = SortedSet::open(view, &arguments[1])?;
    let walk = query.walk(view, &mut set)?;
    let members: Vec<Member> = set.collect(view, walk, |member| member)?;
    store(view, &arguments[0], members, "zrangestore")
}

/// ZCOUNT and ZLEXCOUNT.
pub fn zcount(view: &mut View, arguments: &[Bytes], by: By) -> Outcome {
    let span = Span::parse([&arguments[1], &arguments[2]], by, End::Left)?;
    let mut set = SortedSet::open(view, &arguments[0])?;
    let ranks = span.ranks(view, &mut set)?;
    Ok(Reply::count(ranks.end - ranks.start))
}

pub fn zremrange(view: &mut View, arguments: &[Bytes], by: By) -> Outcome {
    let span = Span::parse([&arguments[1], &arguments[2]], by, End::Left)?;
    let mut set = SortedSet::open(view, &arguments[0])?;
    let ranks = span.ranks(view, &mut set)?;
    if !ranks.is_empty() {
        set.remove_ranks(view, ranks.clone())?;
        let event = match by {
            By::Rank => "zremrangebyrank",
            By::Score => "zremrangebyscore",
            By::Lex => "zremrangebylex",
        };
        set.save(view, event)?;
    }
    Ok(Reply::count(ranks.end - ranks.start))
}
