//! Unions, intersections and differences of sorted sets. A plain set counts as one with scores of 1.

use std::collections::btree_map::{BTreeMap, Entry};

use bytes::Bytes;

use super::{listed, store};
use crate::data::collections::{Flow, GO_ON, Member, Set, SortedSet, Walk, stop_if};
use crate::data::commands::arguments::{at_least, integer, lowercase};
use crate::data::commands::sets::Operator;
use crate::data::commands::{Error, Outcome};
use crate::data::{Double, Kind, Miss, Reply, View, refuse};

/// Memory for each member of a result, beside its name.
const MEMBER_BYTES: usize = 2 * size_of::<Member>();

enum Members {
    Plain(Set),
    Sorted(SortedSet),
}

struct Input {
    members: Members,
    weight: f64,
}

impl Input {
    fn open(view: &mut View, name: &Bytes) -> Result<Self, Error> {
        let members = match view.find(name)?.map(|(_, stored)| Kind::of(stored.kind)) {
            Some(Kind::Set) => Members::Plain(Set::open(view, name)?),
            _ => Members::Sorted(SortedSet::open(view, name)?),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn len(&self) -> u64 {
        match &self.members {
            Members::Plain(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    /// Here and below, scores are weighted.
    fn score(&mut self, view: &mut View, name: &[u8]) -> Result<Option<f64>, Miss> {
        let score = match &mut self.members {
            Members::Plain(set) => set.contains(view, name)?.then_some(1.0),
            Members::Sorted(set) => set.score(view, name)?,
        };
        Ok(score.map(|score| score * self.weight))
    }

    fn visit(
        &mut self,
        view: &mut View,
        mut visit: impl FnMut(&mut View, Member) -> Flow,
    ) -> Result<(), Miss> {
        let mut weighted = |view: &mut View, name, score: f64| {
            visit(view, Member { name, score: zero_if_nan(score * self.weight) })
        };
        match &mut self.members {
            Members::Plain(set) => set.visit(view, |view, name| weighted(view, name, 1.0)),
            Members::Sorted(set) => {
                set.visit(view, Walk::ALL, |view, it| weighted(view, it.name, it.score))
            }
        }
    }
}

/// What Redis makes of infinity times zero, and of the sum of opposite infinities.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// What the command does with its result, which decides the options that it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Return,
    Store,
    Count,
}

struct Combination {
    operator: Operator,
    inputs: Vec<Input>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    /// 0 is none.
    limit: u64,
}

impl Combination {
    /// `arguments` start with the number of keys.
    fn parse(
        view: &mut View,
        arguments: &[Bytes],
        operator: Operator,
        usage: Use,
        name: &str,
    ) -> Result<Self, Error> {
        let count @ 1.. = integer(&arguments[0])? else {
            return refuse(format_args!("ERR at least 1 input key is needed for '{name}' command"));
        };
        let split = arguments[1..].split_at_checked(count as usize);
        let (names, mut options) = split.ok_or_else(Reply::syntax_error)?;
        view.each(names, |view, name| view.find(name).map(drop))?;
        let inputs = names.iter().map(|name| Input::open(view, name)).collect::<Result<_, _>>()?;
        let sum = |one, other| zero_if_nan(one + other);
        let mut parsed = Self { operator, inputs, aggregate: sum, with_scores: false, limit: 0 };

        let is_scored = operator != Operator::Difference && usage != Use::Count;
        while let [option, rest @ ..] = options {
            let taken = match (&*lowercase(option), rest) {
                ("weights", _) if is_scored && rest.len() >= names.len() => {
                    for (input, text) in parsed.inputs.iter_mut().zip(rest) {
                        let malformed = || Reply::error("ERR weight value is not a float");
                        input.weight = Double::parse(text).ok_or_else(malformed)?;
                    }
                    names.len()
                }
                ("aggregate", [how, ..]) if is_scored => {
                    parsed.aggregate = match &*lowercase(how) {
                        "sum" => sum,
                        "min" => f64::min,
                        "max" => f64::max,
                        _ => return Err(Reply::syntax_error().into()),
                    };
                    1
                }
                ("withscores", _) if usage == Use::Return => {
                    parsed.with_scores = true;
                    0
                }
                ("limit", [limit, ..]) if usage == Use::Count => {
                    parsed.limit = at_least(0, limit, "LIMIT can't be negative")?;
                    1
                }
                _ => return Err(Reply::syntax_error().into()),
            };
            options = &rest[taken..];
        }
        Ok(parsed)
    }

    /// The members come in no order.
    fn run(mut self, view: &mut View) -> Result<Vec<Member>, Miss> {
        // The order of a sum can change its last digit, and Redis starts with the smallest set.
        if self.operator != Operator::Difference {
            self.inputs.sort_by_key(Input::len);
        }
        if self.operator == Operator::Union {
            return self.union(view);
        }
        let (mut first, mut kept) = (self.inputs.remove(0), Vec::new());
        first.visit(view, |view, mut member| {
            for other in &mut self.inputs {
                match (other.score(view, &member.name)?, self.operator) {
                    (None, Operator::Difference) => {}
                    (Some(score), Operator::Intersection) => {
                        member.score = (self.aggregate)(member.score, score);
                    }
                    _ => return GO_ON,
                }
            }
            view.hold(MEMBER_BYTES + member.name.len())?;
            kept.push(member);
            stop_if(kept.len() as u64 == self.limit)
        })?;
        Ok(kept)
    }

    fn union(mut self, view: &mut View) -> Result<Vec<Member>, Miss> {
        let mut scores = BTreeMap::new();
        for input in &mut self.inputs {
            input.visit(view, |view, Member { name, score }| {
                view.spend(1)?;
                match scores.entry(name) {
                    Entry::Occupied(mut known) => {
                        *known.get_mut() = (self.aggregate)(*known.get(), score)
                    }
                    Entry::Vacant(new) => {
                        view.hold(MEMBER_BYTES + new.key().len())?;
                        new.insert(score);
                    }
                }
                GO_ON
            })?;
        }
        Ok(scores.into_iter().map(|(name, score)| Member { name, score }).collect())
    }
}

/// ZUNION, ZINTER and ZDIFF.
pub fn combination(
    view: &mut View,
    arguments: &[Bytes],
    operator: Operator,
    name: &str,
) -> Outcome {
    let combination = Combination::parse(view, arguments, operator, Use::Return, name)?;
    let (with_scores, mut members) = (combination.with_scores, combination.run(view)?);
    members.sort_unstable_by(Member::compare);
    Ok(listed(members, with_scores))
}

/// ZUNIONSTORE, ZINTERSTORE and ZDIFFSTORE.
pub fn combine_into(
    view: &mut View,
    arguments: &[Bytes],
    operator: Operator,
    name: &str,
) -> Outcome {
    let members =
        Combination::parse(view, &arguments[1..], operator, Use::Store, name)?.run(view)?;
    store(view, &arguments[0], members, name)
}

pub fn zintercard(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let combination =
        Combination::parse(view, arguments, Operator::Intersection, Use::Count, "zintercard")?;
    Ok(Reply::count(combination.run(view)?.len()))
}
