//! The commands on single members of sorted sets, and the pops.

pub mod algebra;
pub mod ranges;

use bytes::Bytes;

use super::arguments::{MultiPop, double, lowercase, positive};
use super::blocking::{Wait, first_to_pop, timeout_in_seconds};
use super::listing::ScanOptions;
use super::{Class, Error, Outcome, picks};
use crate::data::collections::{End, Member, SortedSet, Walk};
use crate::data::{Double, Kind, Miss, Reply, View, refuse};

const ENDS: [&str; 2] = ["min", "max"];

fn scored(Member { name, score }: Member) -> (Reply, Reply) {
    (Reply::Bulk(name), Reply::double(score))
}

fn listed(members: Vec<Member>, with_scores: bool) -> Reply {
    match with_scores {
        true => Reply::Pairs(members.into_iter().map(scored).collect()),
        false => Reply::bulks(members.into_iter().map(|member| member.name)),
    }
}

/// Replaces whatever a key holds. No member may come twice.
pub fn store(view: &mut View, name: &Bytes, members: Vec<Member>, event: &str) -> Outcome {
    let mut set = SortedSet::new(name);
    set.fill(view, members)?;
    set.save(view, event).map(|()| Reply::count(set.len()))
}

/// The options of ZADD.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Adding {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changes: bool,
    pub increments: bool,
}

impl Adding {
    /// Takes any of these `options` off the front, and returns the rest.
    pub fn parse<'a>(mut arguments: &'a [Bytes], options: &[&str]) -> (Self, &'a [Bytes]) {
        let mut adding = Self::default();
        while let [word, rest @ ..] = arguments
            && let Some(&option) =
                options.iter().find(|it| word.eq_ignore_ascii_case(it.as_bytes()))
        {
            *match option {
                "nx" => &mut adding.only_new,
                "xx" => &mut adding.only_existing,
                "gt" => &mut adding.only_greater,
                "lt" => &mut adding.only_less,
                "ch" => &mut adding.counts_changes,
                _ => &mut adding.increments,
            } = true;
            arguments = rest;
        }
        (adding, arguments)
    }

    fn of_zadd(arguments: &[Bytes]) -> (Self, &[Bytes]) {
        Self::parse(&arguments[1..], &["nx", "xx", "gt", "lt", "ch", "incr"])
    }

    pub fn class(self) -> Class {
        match self {
            Self { only_new: true, .. } => Class::Revealing,
            _ if self == Self::default() => Class::Plain,
            _ => Class::Counted,
        }
    }

    /// The member's new score, unless the options rule it out. It may be NaN.
    fn score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increments { old + given } else { given };
        let is_ruled_out =
            self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old);
        (!is_ruled_out).then_some(new)
    }

    pub fn run(self, view: &mut View, name: &Bytes, members: Vec<Member>) -> Outcome {
        let mut set = SortedSet::open(view, name)?;
        let (mut added, mut changed, mut last_score) = (0_u64, 0, None);
        view.each(members, |view, Member { name, score }| {
            let old = set.score(view, &name)?;
            last_score = self.score(old, score);
            if let Some(new) = last_score.filter(|&new| !new.is_nan() && Some(new) != old) {
                set.put(view, &name, old, new)?;
                (added, changed) = (added + u64::from(old.is_none()), changed + 1);
            }
            Ok::<_, Miss>(())
        })?;
        if changed > 0 {
            set.save(view, if self.increments { "zincr" } else { "zadd" })?;
        }
        match last_score {
            _ if !self.increments => {
                Ok(Reply::count(if self.counts_changes { changed } else { added }))
            }
            Some(score) if score.is_nan() => refuse("ERR resulting score is not a number (NaN)"),
            score => Ok(score.map_or(Reply::Null, Reply::double)),
        }
    }
}

pub fn class_of_zadd(arguments: &[Bytes]) -> Class {
    Adding::of_zadd(arguments).0.class()
}

pub fn zadd(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (adding, rest) = Adding::of_zadd(arguments);
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Reply::syntax_error().into()) };
    let exclusive = [adding.only_new, adding.only_greater, adding.only_less];
    if adding.only_new && adding.only_existing {
        return refuse("ERR XX and NX options at the same time are not compatible");
    } else if exclusive.into_iter().filter(|&given| given).count() > 1 {
        return refuse("ERR GT, LT, and/or NX options at the same time are not compatible");
    } else if adding.increments && pairs.len() > 1 {
        return refuse("ERR INCR option supports a single increment-element pair");
    }
    let member =
        |[score, name]: &[Bytes; 2]| Ok(Member { name: name.clone(), score: double(score)? });
    adding.run(view, &arguments[0], pairs.iter().map(member).collect::<Result<_, Reply>>()?)
}

pub fn zincrby(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let member = Member { name: arguments[2].clone(), score: double(&arguments[1])? };
    Adding { increments: true, ..Adding::default() }.run(view, &arguments[0], vec![member])
}

pub fn zrem(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut set = SortedSet::open(view, &arguments[0])?;
    let removed = view.count(&arguments[1..], |view, name| set.remove(view, name))?;
    if removed > 0 {
        set.save(view, "zrem")?;
    }
    Ok(Reply::count(removed))
}

pub fn zcard(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(SortedSet::open(view, &arguments[0])?.len()))
}

pub fn zscore(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let score = SortedSet::open(view, &arguments[0])?.score(view, &arguments[1])?;
    Ok(score.map_or(Reply::Null, Reply::double))
}

pub fn zmscore(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut set = SortedSet::open(view, &arguments[0])?;
    let scores = view.map(&arguments[1..], |view, name| set.score(view, name))?;
    Ok(Reply::array(scores.into_iter().map(|score| score.map_or(Reply::Null, Reply::double))))
}

/// `WITHSCORE` is from Redis 7.2.
pub fn zrank(view: &mut View, arguments: &[Bytes], from: End, name: &str) -> Outcome {
    let with_score = match &arguments[2..] {
        [] => false,
        [option] if lowercase(option) == "withscore" => true,
        _ => return Err(Reply::wrong_arity(name).into()),
    };
    let mut set = SortedSet::open(view, &arguments[0])?;
    let Some(score) = set.score(view, &arguments[1])? else {
        return Ok(if with_score { Reply::NullArray } else { Reply::Null });
    };
    let rank = set.rank_of(view, score, &arguments[1])?;
    let rank =
        Reply::count(if from == End::Left { rank } else { set.len().saturating_sub(rank + 1) });
    Ok(if with_score { Reply::array([rank, Reply::double(score)]) } else { rank })
}

fn take(
    view: &mut View,
    set: &mut SortedSet,
    end: End,
    count: u64,
) -> Result<Vec<(Reply, Reply)>, Error> {
    let ranks = end.ranks(count, set.len());
    let popped = set.collect(view, end.walk(ranks.clone()), scored)?;
    if !popped.is_empty() {
        set.remove_ranks(view, ranks)?;
        set.save(view, end.choose(["zpopmin", "zpopmax"]))?;
    }
    Ok(popped)
}

fn flat(pairs: Vec<(Reply, Reply)>) -> impl Iterator<Item = Reply> {
    pairs.into_iter().flat_map(<[Reply; 2]>::from)
}

pub fn zpop(view: &mut View, arguments: &[Bytes], end: End) -> Outcome {
    let count = match arguments {
        [_] => None,
        [_, count] => Some(positive(count)?),
        _ => return Err(Reply::syntax_error().into()),
    };
    let mut set = SortedSet::open(view, &arguments[0])?;
    let popped = take(view, &mut set, end, count.unwrap_or(1))?;
    Ok(if count.is_some() { Reply::Pairs(popped) } else { Reply::array(flat(popped)) })
}

pub fn bzpop(view: &mut View, arguments: &[Bytes], end: End) -> Outcome {
    let (names, timeout) = arguments.split_at(arguments.len() - 1);
    timeout_in_seconds(&timeout[0])?;
    let Some(mut set) = first_to_pop(view, names)? else { return Ok(Reply::NullArray) };
    let popped = take(view, &mut set, end, 1)?;
    Ok(Reply::array([Reply::Bulk(set.name().clone())].into_iter().chain(flat(popped))))
}

pub fn wait_of_bzpop(arguments: &[Bytes]) -> Option<Wait> {
    Wait::on_leading_keys(Kind::SortedSet, arguments)
}

pub fn zmpop(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let MultiPop { names, end, count } = MultiPop::parse(arguments, ENDS)?;
    let Some(mut set) = first_to_pop(view, names)? else { return Ok(Reply::NullArray) };
    let popped = take(view, &mut set, end, count)?.into_iter();
    let popped = Reply::array(popped.map(|(name, score)| Reply::array([name, score])));
    Ok(Reply::array([Reply::Bulk(set.name().clone()), popped]))
}

pub fn bzmpop(view: &mut View, arguments: &[Bytes]) -> Outcome {
    MultiPop::parse(&arguments[1..], ENDS)?;
    timeout_in_seconds(&arguments[0])?;
    zmpop(view, &arguments[1..])
}

pub fn wait_of_bzmpop(arguments: &[Bytes]) -> Option<Wait> {
    Wait::to_pop(Kind::SortedSet, MultiPop::parse(&arguments[1..], ENDS).ok()?.names, &arguments[0])
}

pub fn zrandmember(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let counted = arguments.len() > 1;
    let options = counted.then(|| picks::count_and_option(&arguments[1..], "withscores"));
    let (count, with_scores) = options.transpose()?.unwrap_or((1, false));
    let mut set = SortedSet::open(view, &arguments[0])?;
    let mut picked = picks::pick(view, set.len(), count, |view, rank| {
        set.collect(view, Walk::over(rank), |it| it)
    })?;
    Ok(if counted {
        listed(picked, with_scores)
    } else {
        Reply::optional(picked.pop().map(|it| it.name))
    })
}

pub fn zscan(view: &mut View, arguments: &[Bytes]) -> Outcome {
    ScanOptions::scan_collection(view, arguments, |view, set: &mut SortedSet, start, count| {
        let (members, next) = set.page(view, start, count)?;
        let item = |Member { name, score }| (name, Some(Double(score).to_string().into()));
        Ok((members.into_iter().map(item).collect(), next))
    })
}
