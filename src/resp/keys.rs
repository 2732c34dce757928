//! The commands on keys that are named, and on their deadlines.

use bytes::Bytes;

use super::plan::{
    Plan, Planned, Unit, found, guard, is_done, key, lowercase, possible_key, whether_done,
};
use super::reply::{OK, Reply, excerpt};
use super::strings::PERSIST;
use crate::cad::{Action, Edit, Effect, ExpireCondition, Test, Timestamp};

pub fn del(names: &[Bytes]) -> Planned {
    let mut operations = Vec::new();
    for key in names.iter().filter_map(possible_key) {
        operations.extend([guard(&key, Test::Exists(true), 1), (key, Action::Delete)]);
    }
    Ok(Plan::new(operations, |effects, _| {
        Reply::count(effects.iter().filter(|it| **it == Effect::Deleted).count())
    }))
}

/// With IFEQ, this releases a lock without a script.
pub fn delex(arguments: &[Bytes]) -> Planned {
    let (name, test) = match arguments {
        [_] => return del(arguments),
        [name, option, value] if lowercase(option) == "ifeq" => (name, Test::Value(value.clone())),
        _ => return Err(Reply::syntax_error()),
    };
    let Some(key) = possible_key(name) else { return Ok(Reply::Integer(0).into()) };
    Ok(Plan::new([guard(&key, test, 1), (key, Action::Delete)], whether_done))
}

pub fn exists(names: &[Bytes]) -> Planned {
    let gets = names.iter().filter_map(possible_key).map(|key| (key, Action::Get));
    let render = |effects: &[Effect], _| Reply::count(effects.iter().filter_map(found).count());
    Ok(Plan::new(gets.collect::<Vec<_>>(), render))
}

pub fn kind(arguments: &[Bytes]) -> Planned {
    Plan::reading(&arguments[0], |stored, _| Reply::Status(stored.map_or("none", |_| "string")))
}

pub fn rename(arguments: &[Bytes], overwrites: bool) -> Planned {
    let missing = || Reply::error("ERR no such key");
    let (old, new) = (possible_key(&arguments[0]).ok_or_else(missing)?, key(&arguments[1])?);
    let mut moves = Vec::from_iter(
        (!overwrites).then(|| guard(&new, Test::Exists(false), 2 * usize::from(old != new))),
    );
    if old != new {
        moves.extend([
            (new, Action::Edit(Edit::CopyOf(old.clone()))),
            (old.clone(), Action::Delete),
        ]);
    }
    let operations = [vec![guard(&old, Test::Exists(true), moves.len())], moves].concat();
    Ok(Plan::new(operations, move |effects, _| match effects[0] {
        Effect::Tested(false) => missing(),
        _ if overwrites => OK,
        _ => Reply::Integer(is_done(effects).into()),
    }))
}

pub fn expire(arguments: &[Bytes], unit: Unit, name: &str) -> Planned {
    const OPTIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let given: Vec<_> = arguments[2..].iter().map(|it| lowercase(it)).collect();
    if let Some(at) = given.iter().position(|it| !OPTIONS.contains(&it.as_str())) {
        return Err(Reply::error(format_args!(
            "ERR Unsupported option {}",
            excerpt(&arguments[2 + at])
        )));
    }
    let [nx, xx, gt, lt] = OPTIONS.map(|option| given.iter().any(|it| it == option));
    if nx && (xx || gt || lt) {
        return Err(Reply::error(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if gt && lt {
        return Err(Reply::error("ERR GT and LT options at the same time are not compatible"));
    }
    let proviso =
        ExpireCondition { has_deadline: (nx || xx).then_some(xx), later: (gt || lt).then_some(gt) };
    let edit = Edit::Retime(unit.expiry(&arguments[1], i64::MIN, name)?, proviso);
    Ok(retime(&arguments[0], edit))
}

pub fn persist(arguments: &[Bytes]) -> Planned {
    Ok(retime(&arguments[0], PERSIST))
}

fn retime(name: &Bytes, edit: Edit) -> Plan {
    let Some(key) = possible_key(name) else { return Reply::Integer(0).into() };
    Plan::new([(key, Action::Edit(edit))], whether_done)
}

pub fn ttl(arguments: &[Bytes], unit: Unit) -> Planned {
    Plan::reading(&arguments[0], move |stored, time| {
        Reply::Integer(match stored.map(|stored| stored.deadline) {
            None => -2,
            Some(None) => -1,
            Some(Some(deadline)) => {
                let origin = if unit.is_relative() { time } else { Timestamp(0) };
                (deadline.since(origin).as_millis() as i64 + unit.millis() / 2) / unit.millis()
            }
        })
    })
}
