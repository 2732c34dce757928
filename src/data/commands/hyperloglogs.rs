//! The commands on HyperLogLogs.

use bytes::Bytes;

use super::arguments::key;
use super::{Error, Outcome};
use crate::data::hyperloglog::{HyperLogLog, Malformed};
use crate::data::{OK, Reply, View, edits, refuse};

/// What a pass over the registers costs.
const STEPS: usize = 32;

fn open(view: &mut View, name: &Bytes) -> Result<Option<HyperLogLog>, Error> {
    view.spend(STEPS)?;
    match edits::string(&view.glance(name)?)?.map(|string| HyperLogLog::decode(string)).transpose()
    {
        Ok(opened) => Ok(opened),
        Err(Malformed::Foreign) => refuse("WRONGTYPE Key is not a valid HyperLogLog string value."),
        Err(Malformed::Corrupt) => refuse("INVALIDOBJ Corrupted HLL object detected"),
    }
}

fn save(view: &mut View, name: &Bytes, sketch: &HyperLogLog) -> Result<(), Error> {
    view.spend(STEPS)?;
    edits::edit(view, &key(name)?, "pfadd", |_| Ok(sketch.encode()))??;
    Ok(())
}

fn union(view: &mut View, names: &[Bytes]) -> Result<HyperLogLog, Error> {
    let mut union = HyperLogLog::default();
    for name in names {
        open(view, name)?.inspect(|sketch| union.merge(sketch));
    }
    Ok(union)
}

pub fn pfadd(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let opened = open(view, &arguments[0])?;
    let (mut has_changed, mut sketch) = (opened.is_none(), opened.unwrap_or_default());
    view.spend(arguments.len() / 16)?;
    for element in &arguments[1..] {
        view.spend_on_bytes(element.len())?;
        has_changed |= sketch.add(element);
    }
    if has_changed {
        save(view, &arguments[0], &sketch)?;
    }
    Ok(Reply::flag(has_changed))
}

pub fn pfcount(view: &mut View, names: &[Bytes]) -> Outcome {
    Ok(Reply::count(union(view, names)?.estimate()))
}

pub fn pfmerge(view: &mut View, names: &[Bytes]) -> Outcome {
    let union = union(view, names)?;
    save(view, &names[0], &union).map(|()| OK)
}
