//! The commands on strings.

use bytes::Bytes;

use super::plan::{
    Operation, Plan, Planned, Unit, found, guard, integer, is_done, key, lowercase, possible_key,
    value, whether_done,
};
use super::reply::{OK, Reply};
use crate::cad::{
    Action, Edit, EditError, Effect, ExpireCondition, Expiry, Stored, Test, Timestamp,
    canonical_integer,
};
use crate::types::Key;

pub fn get(arguments: &[Bytes]) -> Planned {
    Plan::reading(&arguments[0], |stored, _| value(stored))
}

pub fn mget(names: &[Bytes]) -> Planned {
    let keys: Vec<_> = names.iter().map(possible_key).collect();
    let gets: Vec<_> = keys.iter().flatten().map(|key| (key.clone(), Action::Get)).collect();
    Ok(Plan::new(gets, move |effects, _| {
        let mut effects = effects.iter();
        let stored = keys.iter().map(|key| key.as_ref().and_then(|_| found(effects.next()?)));
        Reply::Array(stored.map(value).collect())
    }))
}

pub fn strlen(arguments: &[Bytes]) -> Planned {
    Plan::reading(&arguments[0], length)
}

fn length(stored: Option<&Stored>, _: Timestamp) -> Reply {
    Reply::count(stored.map_or(0, |stored| stored.value.len()))
}

pub fn getrange(arguments: &[Bytes]) -> Planned {
    let (start, end) = (integer(&arguments[1])?, integer(&arguments[2])?);
    Plan::reading(&arguments[0], move |stored, _| {
        let text = stored.map(|stored| stored.value.clone()).unwrap_or_default();
        let from_start =
            |at: i64| if at < 0 { (text.len() as i64 + at).max(0) } else { at } as usize;
        let range = from_start(start)..text.len().min(from_start(end).saturating_add(1));
        let backward = range.is_empty() || (start < 0 && end < start);
        Reply::Bulk(if backward { Bytes::new() } else { text.slice(range) })
    })
}

fn put(value: &Bytes, expiry: Expiry) -> Action {
    let value = value.clone();
    match expiry {
        Expiry::Never => Action::Put { value, ttl: None },
        Expiry::In(ttl) => Action::Put { value, ttl: Some(ttl) },
        Expiry::At(deadline) => Action::PutUntil { value, deadline },
    }
}

/// What SET and GETEX say of the deadline.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Stated(Unit, &'a Bytes),
    /// KEEPTTL or PERSIST.
    Flag,
}

impl<'a> Lifetime<'a> {
    /// `None` if the option is not one of these, lacks its number, or contradicts the `earlier`.
    fn parse(
        option: &str,
        flag: &str,
        earlier: Option<Self>,
        rest: &mut impl Iterator<Item = &'a Bytes>,
    ) -> Option<Self> {
        match (Unit::of_option(option), earlier) {
            (None, None | Some(Self::Flag)) if option == flag => Some(Self::Flag),
            (Some(unit), None) => Some(Self::Stated(unit, rest.next()?)),
            (Some(unit), Some(Self::Stated(same, _))) if unit == same => {
                Some(Self::Stated(unit, rest.next()?))
            }
            _ => None,
        }
    }
}

pub fn set(arguments: &[Bytes]) -> Planned {
    let (mut test, mut returns_old, mut lifetime) = (None, false, None);
    let mut options = arguments[2..].iter();
    while let Some(option) = options.next() {
        let wanted = match &*lowercase(option) {
            "nx" => Test::Exists(false),
            "xx" => Test::Exists(true),
            "ifeq" => Test::Value(options.next().ok_or_else(Reply::syntax_error)?.clone()),
            "get" => {
                returns_old = true;
                continue;
            }
            other => {
                let parsed = Lifetime::parse(other, "keepttl", lifetime, &mut options);
                lifetime = Some(parsed.ok_or_else(Reply::syntax_error)?);
                continue;
            }
        };
        if *test.get_or_insert_with(|| wanted.clone()) != wanted {
            return Err(Reply::syntax_error());
        }
    }
    let action = match lifetime {
        None => put(&arguments[1], Expiry::Never),
        Some(Lifetime::Stated(unit, number)) => put(&arguments[1], unit.expiry(number, 1, "set")?),
        Some(Lifetime::Flag) => Action::Edit(Edit::Replace(arguments[1].clone())),
    };
    let key = key(&arguments[0])?;
    let get = returns_old.then(|| (key.clone(), Action::Get));
    let guard = test.map(|test| guard(&key, test, 1));
    let operations: Vec<_> = get.into_iter().chain(guard).chain([(key, action)]).collect();
    Ok(match returns_old {
        true => Plan::new(operations, first_value),
        false => {
            Plan::new(operations, |effects, _| if is_done(effects) { OK } else { Reply::Null })
        }
    })
}

fn first_value(effects: &[Effect], _: Timestamp) -> Reply {
    value(found(&effects[0]))
}

pub fn setex(arguments: &[Bytes], unit: Unit, name: &str) -> Planned {
    let action = put(&arguments[2], unit.expiry(&arguments[1], 1, name)?);
    Ok(Plan::new([(key(&arguments[0])?, action)], |_, _| OK))
}

pub fn getset(arguments: &[Bytes]) -> Planned {
    let key = key(&arguments[0])?;
    Ok(Plan::new(
        [(key.clone(), Action::Get), (key, put(&arguments[1], Expiry::Never))],
        first_value,
    ))
}

pub fn getdel(arguments: &[Bytes]) -> Planned {
    let Some(key) = possible_key(&arguments[0]) else { return Ok(Reply::Null.into()) };
    let operations =
        [(key.clone(), Action::Get), guard(&key, Test::Exists(true), 1), (key, Action::Delete)];
    Ok(Plan::new(operations, first_value))
}

pub fn getex(arguments: &[Bytes]) -> Planned {
    let (mut lifetime, mut options) = (None, arguments[1..].iter());
    while let Some(option) = options.next() {
        let parsed = Lifetime::parse(&lowercase(option), "persist", lifetime, &mut options);
        lifetime = Some(parsed.ok_or_else(Reply::syntax_error)?);
    }
    let edit = match lifetime {
        None => return get(arguments),
        Some(Lifetime::Flag) => PERSIST,
        Some(Lifetime::Stated(unit, number)) => match unit.expiry(number, 1, "getex") {
            Ok(expiry) => Edit::Retime(expiry, ExpireCondition::default()),
            // Redis looks at the number only once it has found the key.
            Err(error) => {
                return Plan::reading(&arguments[0], |it, _| it.map_or(Reply::Null, |_| error));
            }
        },
    };
    let Some(key) = possible_key(&arguments[0]) else { return Ok(Reply::Null.into()) };
    Ok(Plan::new([(key.clone(), Action::Get), (key, Action::Edit(edit))], first_value))
}

pub const PERSIST: Edit =
    Edit::Retime(Expiry::Never, ExpireCondition { has_deadline: Some(true), later: None });

fn puts(pairs: &[Bytes], name: &str) -> Result<Vec<Operation>, Reply> {
    let (pairs, []) = pairs.as_chunks() else { return Err(Reply::wrong_arity(name)) };
    pairs.iter().map(|[name, value]| Ok((key(name)?, put(value, Expiry::Never)))).collect()
}

pub fn mset(pairs: &[Bytes]) -> Planned {
    Ok(Plan::new(puts(pairs, "mset")?, |_, _| OK))
}

pub fn msetnx(pairs: &[Bytes]) -> Planned {
    let puts = puts(pairs, "msetnx")?;
    let all_that_follows = (0..2 * puts.len()).rev();
    let guards = puts
        .iter()
        .zip(all_that_follows)
        .map(|((key, _), rest)| guard(key, Test::Exists(false), rest));
    Ok(Plan::new([guards.collect(), puts].concat(), whether_done))
}

fn edit(key: Key, edit: Edit, render: fn(&Bytes) -> Reply) -> Planned {
    Ok(Plan::new([(key, Action::Edit(edit))], move |effects, _| match &effects[0] {
        Effect::Edited { value: Some(value), .. } => render(value),
        Effect::Unfit(error) => Reply::from(*error),
        _ => Reply::Null,
    }))
}

pub fn append(arguments: &[Bytes]) -> Planned {
    edit(key(&arguments[0])?, Edit::Append(arguments[1].clone()), |it| Reply::count(it.len()))
}

pub fn setrange(arguments: &[Bytes]) -> Planned {
    let offset = u64::try_from(integer(&arguments[1])?);
    let (offset, bytes) =
        (offset.or(Err(Reply::error("ERR offset is out of range")))?, arguments[2].clone());
    if bytes.is_empty() {
        return strlen(arguments);
    }
    edit(key(&arguments[0])?, Edit::Overwrite { offset, bytes }, |it| Reply::count(it.len()))
}

pub fn add(name: &Bytes, by: i64) -> Planned {
    let render =
        |sum: &Bytes| canonical_integer(sum).map_or(EditError::NotAnInteger.into(), Reply::Integer);
    edit(key(name)?, Edit::Add(by), render)
}

pub fn decrby(arguments: &[Bytes]) -> Planned {
    let by = integer(&arguments[1])?.checked_neg();
    add(&arguments[0], by.ok_or_else(|| Reply::error("ERR decrement would overflow"))?)
}

pub fn incrbyfloat(arguments: &[Bytes]) -> Planned {
    edit(key(&arguments[0])?, Edit::AddFloat(arguments[1].clone()), |sum| Reply::Bulk(sum.clone()))
}
