//! The commands on a key's deadline.

use bytes::Bytes;

use super::arguments::{Unit, lowercase};
use super::{Class, Outcome};
use crate::cad::Timestamp;
use crate::data::edits::{self, ExpireCondition, Expiry};
use crate::data::{Reply, View, excerpt};
use crate::types::Key;

pub const IF_EXPIRING: ExpireCondition = ExpireCondition { has_deadline: Some(true), later: None };

fn condition(options: &[Bytes]) -> Result<ExpireCondition, Reply> {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in options {
        match &*lowercase(option) {
            "nx" => nx = true,
            "xx" => xx = true,
            "gt" => gt = true,
            "lt" => lt = true,
            _ => {
                return Err(Reply::error(format_args!(
                    "ERR Unsupported option {}",
                    excerpt(option)
                )));
            }
        }
    }
    if nx && (xx || gt || lt) {
        Err(Reply::error("ERR NX and XX, GT or LT options at the same time are not compatible"))
    } else if gt && lt {
        Err(Reply::error("ERR GT and LT options at the same time are not compatible"))
    } else {
        Ok(ExpireCondition {
            has_deadline: (nx || xx).then_some(xx),
            later: (gt || lt).then_some(gt),
        })
    }
}

pub fn class_of_expire(arguments: &[Bytes]) -> Class {
    let is_nx = condition(&arguments[2..]).is_ok_and(|it| it.has_deadline == Some(false));
    if is_nx { Class::Revealing } else { Class::Counted }
}

pub fn expire(view: &mut View, arguments: &[Bytes], unit: Unit, name: &str) -> Outcome {
    let condition = condition(&arguments[2..])?;
    let expiry = unit.expiry(view, &arguments[1], i64::MIN, name)?;
    set_deadline(view, &arguments[0], expiry, condition)
}

pub fn persist(view: &mut View, arguments: &[Bytes]) -> Outcome {
    set_deadline(view, &arguments[0], Expiry::Never, IF_EXPIRING)
}

fn set_deadline(view: &mut View, name: &Bytes, expiry: Expiry, when: ExpireCondition) -> Outcome {
    let Ok(key) = Key::try_from(name) else { return Ok(Reply::flag(false)) };
    Ok(Reply::flag(edits::set_deadline(view, &key, expiry, when)?))
}

pub fn ttl(view: &mut View, arguments: &[Bytes], unit: Unit) -> Outcome {
    Ok(Reply::Integer(match view.peek(&arguments[0])?.map(|(_, stored)| stored.deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            let origin = if unit.is_relative() { view.time()? } else { Timestamp(0) };
            (deadline.since(origin).as_millis() as i64 + unit.millis() / 2) / unit.millis()
        }
    }))
}
