//! The commands on strings.

use bytes::Bytes;

use super::arguments::{Unit, integer, key, lowercase};
use super::deadlines::IF_EXPIRING;
use super::{Class, Error, Outcome};
use crate::cad::Stored;
use crate::data::edits::{self, ExpireCondition, Expiry};
use crate::data::events::STRINGS;
use crate::data::{Miss, OK, Reply, Test, View, canonical_integer, is_string};
use crate::types::Key;

fn value(stored: &Option<Stored>) -> Outcome {
    Ok(Reply::optional(edits::string(stored)?.cloned()))
}

fn find(view: &mut View, name: &Bytes) -> Result<Option<Stored>, Miss> {
    Ok(view.find(name)?.map(|(_, stored)| stored))
}

/// The value of a key, which is empty if the key is missing.
pub fn text(view: &mut View, name: &Bytes) -> Result<Bytes, Error> {
    Ok(edits::string(&find(view, name)?)?.cloned().unwrap_or_default())
}

pub fn get(view: &mut View, arguments: &[Bytes]) -> Outcome {
    value(&find(view, &arguments[0])?)
}

pub fn mget(view: &mut View, names: &[Bytes]) -> Outcome {
    let string = |view: &mut View, name| Ok(find(view, name)?.filter(is_string).map(|it| it.value));
    Ok(Reply::array(view.map(names, string)?.into_iter().map(Reply::optional)))
}

pub fn strlen(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(text(view, &arguments[0])?.len()))
}

pub fn getrange(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (start, end) = (integer(&arguments[1])?, integer(&arguments[2])?);
    let text = text(view, &arguments[0])?;
    let from_start = |at: i64| if at < 0 { (text.len() as i64 + at).max(0) } else { at } as usize;
    let range = from_start(start)..text.len().min(from_start(end).saturating_add(1));
    let backward = range.is_empty() || (start < 0 && end < start);
    // A copy, since a slice would keep the whole value in memory until a slow client has read the reply.
    Ok(Reply::Bulk(if backward { Bytes::new() } else { Bytes::copy_from_slice(&text[range]) }))
}

/// What the options of SET or GETEX say of the deadline.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Stated(Unit, &'a Bytes),
    /// KEEPTTL or PERSIST.
    Flag,
}

impl<'a> Lifetime<'a> {
    /// Fails if the option is not one of these, lacks its number, or contradicts the `earlier` one.
    fn parse(
        option: &str,
        flag: &str,
        earlier: Option<Self>,
        rest: &mut impl Iterator<Item = &'a Bytes>,
    ) -> Result<Self, Reply> {
        let parsed = match (Unit::of_option(option), earlier) {
            (None, None | Some(Self::Flag)) if option == flag => Some(Self::Flag),
            (Some(unit), None) => rest.next().map(|number| Self::Stated(unit, number)),
            (Some(unit), Some(Self::Stated(same, _))) if unit == same => {
                rest.next().map(|number| Self::Stated(unit, number))
            }
            _ => None,
        };
        parsed.ok_or_else(Reply::syntax_error)
    }
}

#[derive(Default)]
struct SetOptions<'a> {
    test: Option<Test>,
    returns_old: bool,
    lifetime: Option<Lifetime<'a>>,
}

impl<'a> SetOptions<'a> {
    fn parse(options: &'a [Bytes]) -> Result<Self, Reply> {
        let (mut parsed, mut options) = (Self::default(), options.iter());
        while let Some(option) = options.next() {
            let test = match &*lowercase(option) {
                "nx" => Test::Exists(false),
                "xx" => Test::Exists(true),
                "ifeq" => Test::Value(options.next().ok_or_else(Reply::syntax_error)?.clone()),
                "get" => {
                    parsed.returns_old = true;
                    continue;
                }
                other => {
                    let earlier = parsed.lifetime;
                    parsed.lifetime =
                        Some(Lifetime::parse(other, "keepttl", earlier, &mut options)?);
                    continue;
                }
            };
            if *parsed.test.get_or_insert_with(|| test.clone()) != test {
                return Err(Reply::syntax_error());
            }
        }
        Ok(parsed)
    }

    fn class(&self) -> Class {
        match (&self.test, self.lifetime) {
            _ if self.returns_old => Class::Revealing,
            (Some(Test::Exists(true)), _) | (None, Some(Lifetime::Flag)) => Class::Counted,
            (Some(_), _) => Class::Revealing,
            (None, _) => Class::Blind,
        }
    }
}

pub fn class_of_set(arguments: &[Bytes]) -> Class {
    SetOptions::parse(&arguments[2..]).map_or(Class::Blind, |options| options.class())
}

pub fn set(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let options = SetOptions::parse(&arguments[2..])?;
    let expiry = match options.lifetime {
        Some(Lifetime::Stated(unit, number)) => unit.expiry(view, number, 1, "set")?,
        _ => Expiry::Never,
    };
    let key = key(&arguments[0])?;
    // A plain SET does not look at the key, and so never waits for the disk.
    let old = if options.class() == Class::Blind { None } else { view.get(&key)? };
    let compares = matches!(options.test, Some(Test::Value(_)));
    let old_value = if options.returns_old || compares { value(&old)? } else { Reply::Null };
    let holds = options.test.is_none_or(|test| test.holds(old.as_ref()));
    if holds {
        if let Some(Lifetime::Flag) = options.lifetime {
            view.put(&key, arguments[1].clone(), old.and_then(|old| old.deadline))?;
            view.notify(STRINGS, "set", key.as_bytes())?;
        } else {
            let deadline = expiry.deadline(view)?;
            view.set(&key, arguments[1].clone(), deadline)?;
        }
    }
    Ok(match (options.returns_old, holds) {
        (true, _) => old_value,
        (false, true) => OK,
        (false, false) => Reply::Null,
    })
}

pub fn setex(view: &mut View, arguments: &[Bytes], unit: Unit, name: &str) -> Outcome {
    let deadline = unit.expiry(view, &arguments[1], 1, name)?.deadline(view)?;
    view.set(&key(&arguments[0])?, arguments[2].clone(), deadline)?;
    Ok(OK)
}

pub fn getset(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let key = key(&arguments[0])?;
    let old = value(&view.get(&key)?)?;
    view.set(&key, arguments[1].clone(), None)?;
    Ok(old)
}

pub fn getdel(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let Some((key, stored)) = view.find(&arguments[0])? else { return Ok(Reply::Null) };
    let old = value(&Some(stored))?;
    view.remove(&key)?;
    Ok(old)
}

pub fn getex(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (mut lifetime, mut options) = (None, arguments[1..].iter());
    while let Some(option) = options.next() {
        lifetime = Some(Lifetime::parse(&lowercase(option), "persist", lifetime, &mut options)?);
    }
    // Redis looks at the number only once it has found the key.
    let Some((key, stored)) = view.find(&arguments[0])? else { return Ok(Reply::Null) };
    let old = value(&Some(stored))?;
    let (expiry, condition) = match lifetime {
        None => return Ok(old),
        Some(Lifetime::Flag) => (Expiry::Never, IF_EXPIRING),
        Some(Lifetime::Stated(unit, number)) => {
            (unit.expiry(view, number, 1, "getex")?, ExpireCondition::default())
        }
    };
    edits::set_deadline(view, &key, expiry, condition)?;
    Ok(old)
}

fn pairs(arguments: &[Bytes], name: &str) -> Result<Vec<(Key, Bytes)>, Reply> {
    let (pairs, []) = arguments.as_chunks() else { return Err(Reply::wrong_arity(name)) };
    pairs.iter().map(|[name, value]| Ok((key(name)?, value.clone()))).collect()
}

pub fn mset(view: &mut View, arguments: &[Bytes]) -> Outcome {
    for (key, value) in pairs(arguments, "mset")? {
        view.set(&key, value, None)?;
    }
    Ok(OK)
}

pub fn msetnx(view: &mut View, arguments: &[Bytes]) -> Outcome {
    for (key, _) in pairs(arguments, "msetnx")? {
        if view.get(&key)?.is_some() {
            return Ok(Reply::flag(false));
        }
    }
    mset(view, arguments).map(|_| Reply::flag(true))
}

pub fn append(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(edits::overwrite(view, &key(&arguments[0])?, None, &arguments[1])??.len()))
}

pub fn setrange(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let offset = u64::try_from(integer(&arguments[1])?);
    let offset = offset.map_err(|_| Reply::error("ERR offset is out of range"))?;
    if arguments[2].is_empty() {
        return strlen(view, arguments);
    }
    let value = edits::overwrite(view, &key(&arguments[0])?, Some(offset), &arguments[2])??;
    Ok(Reply::count(value.len()))
}

/// INCR and INCRBY.
pub fn incr(view: &mut View, arguments: &[Bytes]) -> Outcome {
    add(view, &arguments[0], arguments.get(1).map_or(Ok(1), |by| integer(by))?)
}

/// DECR and DECRBY.
pub fn decr(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let by = arguments.get(1).map_or(Ok(1), |by| integer(by))?.checked_neg();
    add(view, &arguments[0], by.ok_or_else(|| Reply::error("ERR decrement would overflow"))?)
}

fn add(view: &mut View, name: &Bytes, by: i64) -> Outcome {
    Ok(Reply::Integer(edits::increment(view, &key(name)?, by, Expiry::Never, canonical_integer)??))
}

pub fn incrbyfloat(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::Bulk(edits::increment_float(view, &key(&arguments[0])?, &arguments[1])??))
}
