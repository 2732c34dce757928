//! PUBLISH and PUBSUB, and the one setting that the whole cluster shares. Subscribing is a matter of
//! the connection.

use bytes::Bytes;

use super::arguments::lowercase;
use super::{Class, Outcome};
use crate::data::events::Notifications;
use crate::data::glob::Glob;
use crate::data::messages::{MAX_NAME_BYTES, Message, Topic, TopicKind};
use crate::data::{OK, Reply, View};

pub const NOTIFICATIONS_SETTING: &str = "notify-keyspace-events";

pub fn topic(kind: TopicKind, name: &Bytes) -> Result<Topic, Reply> {
    match name.len() {
        ..=MAX_NAME_BYTES => Ok(kind.topic(name.clone())),
        _ => Err(Reply::error(format_args!(
            "ERR over the limit of {MAX_NAME_BYTES} bytes for a channel or a pattern"
        ))),
    }
}

/// PUBLISH and SPUBLISH.
pub fn publish(view: &mut View, arguments: &[Bytes], kind: TopicKind) -> Outcome {
    let channel = topic(kind, &arguments[0])?;
    let receivers = view.count_receivers(&channel)?;
    view.publish(Message { channel, payload: arguments[1].clone() })?;
    Ok(Reply::count(receivers))
}

pub fn pubsub(view: &mut View, arguments: &[Bytes]) -> Outcome {
    const FORMS: &[&str] = &[
        "CHANNELS [<pattern>]",
        "NUMPAT",
        "NUMSUB [<channel> ...]",
        "SHARDCHANNELS [<pattern>]",
        "SHARDNUMSUB [<channel> ...]",
    ];
    let subcommand = lowercase(&arguments[0]);
    match (&*subcommand, &arguments[1..]) {
        ("help", []) => Ok(Reply::help("PUBSUB", FORMS)),
        ("channels", pattern @ ([] | [_])) => list(view, TopicKind::Channel, pattern.first()),
        ("shardchannels", pattern @ ([] | [_])) => list(view, TopicKind::Shard, pattern.first()),
        ("numsub", names) => count_subscribers(view, TopicKind::Channel, names),
        ("shardnumsub", names) => count_subscribers(view, TopicKind::Shard, names),
        ("numpat", []) => {
            let audience = view.source.audience();
            Ok(Reply::count(view.count(audience.topics(TopicKind::Pattern), |_, _| Ok(true))?))
        }
        ("help" | "numpat", _) => Err(Reply::wrong_arity(&format!("pubsub|{subcommand}")).into()),
        ("channels" | "shardchannels", _) => {
            Err(Reply::subcommand_syntax_error(&arguments[0], "PUBSUB").into())
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "PUBSUB").into()),
    }
}

fn list(view: &mut View, kind: TopicKind, pattern: Option<&Bytes>) -> Outcome {
    let pattern = pattern.map(|it| topic(TopicKind::Pattern, it)).transpose()?;
    let glob = Glob::new(pattern.as_ref().map_or(b"*", |it| &it.name));
    let (audience, mut names) = (view.source.audience(), Vec::new());
    for (channel, _) in audience.topics(kind) {
        if view.matches(&glob, &channel.name)? && view.allows(|rights| rights.may_see(channel)) {
            names.push(channel.name.clone());
        }
    }
    Ok(Reply::bulks(names))
}

fn count_subscribers(view: &mut View, kind: TopicKind, names: &[Bytes]) -> Outcome {
    view.spend(names.len())?;
    let audience = view.source.audience();
    let count = |name: &Bytes| audience.count(&kind.topic(name.clone()));
    Ok(Reply::array(names.iter().flat_map(|it| [Reply::Bulk(it.clone()), Reply::count(count(it))])))
}

/// The cluster's share of CONFIG. The connection has checked the command, and passes on only `GET`, or
/// `SET` and the new value.
pub fn config(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let Some(letters) = arguments.get(1) else {
        let letters = view.notifications()?.to_string();
        return Ok(Reply::fields([(NOTIFICATIONS_SETTING, Reply::bulk(letters))]));
    };
    view.set_notifications(Notifications::parse(letters).or(Err(Reply::syntax_error()))?)?;
    Ok(OK)
}

pub fn class_of_config(arguments: &[Bytes]) -> Class {
    if lowercase(&arguments[0]) == "set" { Class::Revealing } else { Class::Read }
}
