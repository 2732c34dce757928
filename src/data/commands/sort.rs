//! SORT and SORT_RO.

use std::cmp::Ordering;

use bytes::Bytes;

use super::arguments::{integer, lowercase};
use super::{Class, Error, Outcome, sets};
use crate::data::collections::{End, Hash, List, Set, SortedSet, Walk};
use crate::data::{Double, Kind, Miss, Reply, View, refuse};

#[derive(Default)]
struct Options<'a> {
    is_descending: bool,
    is_alphabetic: bool,
    /// How many elements to skip, and how many to give.
    limit: Option<(i64, i64)>,
    by: Option<&'a Bytes>,
    keeps_order: bool,
    gets: Vec<&'a Bytes>,
    target: Option<&'a Bytes>,
}

/// What an element is sorted by.
#[derive(PartialEq, PartialOrd)]
enum Weight {
    Missing,
    Number(f64),
    Text(Bytes),
}

impl<'a> Options<'a> {
    fn parse(mut options: &'a [Bytes], may_store: bool) -> Result<Self, Reply> {
        let mut parsed = Self::default();
        while let [option, rest @ ..] = options {
            options = rest;
            match (&*lowercase(option), rest) {
                (order @ ("asc" | "desc"), _) => parsed.is_descending = order == "desc",
                ("alpha", _) => parsed.is_alphabetic = true,
                ("limit", [skip, count, rest @ ..]) => {
                    (parsed.limit, options) = (Some((integer(skip)?, integer(count)?)), rest);
                }
                ("store", [target, rest @ ..]) if may_store => {
                    (parsed.target, options) = (Some(target), rest)
                }
                ("by", [pattern, rest @ ..]) => {
                    parsed.keeps_order |= !pattern.contains(&b'*');
                    (parsed.by, options) = (Some(pattern), rest);
                }
                ("get", [pattern, rest @ ..]) => {
                    parsed.gets.push(pattern);
                    options = rest;
                }
                _ => return Err(Reply::syntax_error()),
            }
        }
        Ok(parsed)
    }

    /// All the elements of a key, in the order that the options ask for.
    fn elements(&mut self, view: &mut View, name: &Bytes) -> Result<Vec<Bytes>, Error> {
        let walk = Walk::ALL.backward_if(self.keeps_order && self.is_descending);
        let elements = match view.find(name)?.map(|(_, stored)| Kind::of(stored.kind)) {
            Some(Kind::SortedSet) => {
                SortedSet::open(view, name)?.collect(view, walk, |it| it.name)?
            }
            Some(Kind::Set) => {
                // As in Redis, a set has no order of its own that is worth storing, or giving to a script.
                if self.keeps_order && (self.target.is_some() || view.is_in_script) {
                    (self.keeps_order, self.is_alphabetic, self.by) = (false, true, None);
                }
                sets::in_order(Set::open(view, name)?.collect(view, Walk::ALL, |it| it.key)?)
            }
            _ => List::open(view, name)?.collect(view, walk, |element| element)?,
        };
        if self.keeps_order { Ok(elements) } else { self.sort(view, elements) }
    }

    fn sort(&self, view: &mut View, elements: Vec<Bytes>) -> Result<Vec<Bytes>, Error> {
        view.hold(elements.len() * size_of::<(Weight, Bytes)>())?;
        let weighed = view.map(elements, |view, element| {
            let text =
                self.by.map_or(Ok(Some(element.clone())), |by| look_up(view, by, &element))?;
            Ok(self.weigh(text).map(|weight| (weight, element)))
        })?;
        let Some(mut weighed) = weighed.into_iter().collect::<Option<Vec<_>>>() else {
            return refuse("ERR One or more scores can't be converted into double");
        };
        // Equal weights go by the elements themselves.
        weighed.sort_unstable_by(|one, other| one.partial_cmp(other).unwrap_or(Ordering::Equal));
        if self.is_descending {
            weighed.reverse();
        }
        Ok(weighed.into_iter().map(|(_, element)| element).collect())
    }

    fn weigh(&self, text: Option<Bytes>) -> Option<Weight> {
        match text {
            text if self.is_alphabetic => Some(text.map_or(Weight::Missing, Weight::Text)),
            Some(text) if !text.is_empty() => {
                Double::parse(text.trim_ascii_start()).map(Weight::Number)
            }
            _ => Some(Weight::Number(0.0)),
        }
    }
}

/// Puts `element` for the first `*` of a pattern, and reads that string, or after `->` that hash's field.
fn look_up(view: &mut View, pattern: &[u8], element: &Bytes) -> Result<Option<Bytes>, Miss> {
    if pattern == b"#" {
        return Ok(Some(element.clone()));
    }
    view.spend_on_bytes(pattern.len() + element.len())?;
    let Some(star) = pattern.iter().position(|&byte| byte == b'*') else { return Ok(None) };
    let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = rest.windows(2).position(|it| it == b"->").filter(|at| at + 2 < rest.len());
    let name = [prefix, element, &rest[..arrow.unwrap_or(rest.len())]].concat().into();
    let found = match (view.glance(&name)?, arrow) {
        (Some(stored), None) if Kind::of(stored.kind) == Kind::String => Some(stored.value),
        (Some(stored), Some(arrow)) if Kind::of(stored.kind) == Kind::Hash => {
            Hash::decode(&name, &stored)?
                .with(view, |map, pager| map.get(pager, &rest[arrow + 2..]))?
        }
        _ => None,
    };
    // A copy, since a slice would keep all of a hash's head in memory.
    view.hold(found.as_ref().map_or(0, Bytes::len))?;
    Ok(found.map(|found| Bytes::copy_from_slice(&found)))
}

pub fn class_of_sort(arguments: &[Bytes]) -> Class {
    let stores = Options::parse(&arguments[1..], true).is_ok_and(|it| it.target.is_some());
    if stores { Class::Counted } else { Class::Read }
}

pub fn sort(view: &mut View, arguments: &[Bytes], may_store: bool) -> Outcome {
    let mut options = Options::parse(&arguments[1..], may_store)?;
    let (skip, count) = options.limit.unwrap_or((0, -1));
    let elements = options.elements(view, &arguments[0])?.into_iter();
    // A negative count becomes a huge one.
    let elements = elements.skip(skip.max(0) as usize).take(count as usize);

    let values = if options.gets.is_empty() {
        elements.map(Some).collect()
    } else {
        view.hold(elements.len().saturating_mul(options.gets.len() * 2 * size_of::<Reply>()))?;
        let wanted =
            elements.flat_map(|element| options.gets.iter().map(move |it| (it, element.clone())));
        view.map(wanted, |view, (pattern, element)| look_up(view, pattern, &element))?
    };
    let Some(target) = options.target else {
        return Ok(Reply::array(values.into_iter().map(Reply::optional)));
    };
    let (mut list, values) = (List::new(target), values.into_iter().map(Option::unwrap_or_default));
    list.push(view, End::Right, &values.collect::<Vec<_>>())?;
    list.save(view, "sortstore").map(|()| Reply::count(list.len()))
}
