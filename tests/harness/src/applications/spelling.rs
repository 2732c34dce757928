//! The checker's questions and answers, in HTTP. A write takes the simplest form that it fits.

use std::io::ErrorKind;

use ratchet_checker::Index;
use ratchet_checker::ledger::{
    Answer, Effect, Entry, GROUP, Key, Op, Question, Test, Txn, Version,
};
use serde_json::{Value, json};

use crate::{Client, Reply};

pub const PREFIX: &str = "app/";

pub fn group(key: Key) -> String {
    format!("{PREFIX}{}/", key / GROUP)
}

fn name(key: Key) -> String {
    format!("{}{}", group(key), key % GROUP)
}

/// `None` for a key of some other client.
fn key(item: &Value) -> Option<Key> {
    let (group, member) = item["key"].as_str()?.strip_prefix(PREFIX)?.split_once('/')?;
    Some(group.parse::<Key>().ok()? * GROUP + member.parse::<Key>().ok()?)
}

fn value(item: &Value) -> Option<i64> {
    Some(item["value"].as_str()?.parse().unwrap())
}

fn index(object: &Value) -> Index {
    serde_json::from_value(object["index"].clone()).unwrap()
}

fn version(item: &Value) -> Option<Version> {
    Some(Version { value: value(item)?, index: index(item) })
}

pub fn entry(id: Index, events: &[Value]) -> Entry {
    assert!(events.iter().all(|event| index(event) == id), "{id}: {events:?}");
    (id, events.iter().filter_map(|event| Some((key(event)?, value(event)))).collect())
}

struct Call {
    method: &'static str,
    path: String,
    header: Option<(&'static str, String)>,
    body: String,
}

pub fn ask(client: &Client, question: &Question) -> Answer {
    let get = |path: String| Call { method: "GET", path, header: None, body: String::new() };
    let Call { method, path, header, body } = match question {
        Question::Txn(txn) => on_one_key(txn).unwrap_or_else(|| as_json(txn)),
        Question::Get { key, consistency } => {
            get(format!("/v1/kv/{}?consistency={consistency:?}", name(*key)))
        }
        Question::Scan { keys, limit, consistency, after } => {
            let range = match keys.start % GROUP == 0 && keys.len() == GROUP as usize {
                true => format!("prefix={}", group(keys.start)),
                false => format!("start={}&end={}", name(keys.start), name(keys.end)),
            };
            let after = after.map(|index| format!("&after={index}")).unwrap_or_default();
            get(format!("/v1/kv?{range}&limit={limit}&consistency={consistency:?}{after}"))
        }
        Question::Fate(index) => get(format!("/v1/writes/{index}")),
        Question::GetMany(_) => unreachable!("HTTP has no such request"),
        Question::Watch { .. } => unreachable!("a watch is a stream"),
    };
    let (path, headers) =
        (path.to_lowercase(), Vec::from_iter(header.iter().map(|it| (it.0, &*it.1))));
    let reply = match method {
        "PUT" | "POST" => client.try_request(method, &path, &headers, body),
        _ => client.try_request(method, &path, &headers, ()),
    };
    match reply {
        Ok(reply) => answer(question, &reply),
        Err(ureq::Error::Io(it)) if it.kind() == ErrorKind::ConnectionRefused => Answer::NotDone,
        Err(_) if method == "GET" => Answer::NotDone,
        Err(_) => Answer::Unknown,
    }
}

fn on_one_key(txn: &Txn) -> Option<Call> {
    let (&[(key, op)], []) = (&txn.then[..], &txn.otherwise[..]) else { return None };
    let header = match txn.conditions[..] {
        [] => None,
        [(on, Test::Index(index))] if on == key => Some(("If-Match", format!("\"{index}\""))),
        [(on, Test::Exists(true))] if on == key => Some(("If-Match", "*".into())),
        [(on, Test::Exists(false))] if on == key => Some(("If-None-Match", "*".into())),
        _ => return None,
    };
    let (method, route, more, body) = match op {
        Op::Put(value, ttl) => {
            let ttl = ttl.map(|ttl| format!("&ttl={}ms", ttl.as_millis())).unwrap_or_default();
            ("PUT", "kv", ttl, value.to_string())
        }
        Op::Delete => ("DELETE", "kv", String::new(), String::new()),
        Op::Incr(by) => ("POST", "incr", format!("&by={by}"), String::new()),
        Op::Get => return None,
    };
    let path = format!("/v1/{route}/{}?durability={:?}{more}", name(key), txn.durability);
    Some(Call { method, path, header, body })
}

fn as_json(txn: &Txn) -> Call {
    let condition = |&(key, test): &(Key, Test)| match test {
        Test::Index(index) => json!({ "key": name(key), "index": index.to_string() }),
        Test::Value(value) => json!({ "key": name(key), "value": value.to_string() }),
        Test::Exists(exists) => json!({ "key": name(key), "exists": exists }),
    };
    let operation = |&(key, op): &(Key, Op)| match op {
        Op::Put(value, ttl) => {
            let ttl = ttl.map(|ttl| format!("{}ms", ttl.as_millis()));
            json!({ "op": "put", "key": name(key), "value": value.to_string(), "ttl": ttl })
        }
        Op::Delete => json!({ "op": "delete", "key": name(key) }),
        Op::Get => json!({ "op": "get", "key": name(key) }),
        Op::Incr(by) => json!({ "op": "incr", "key": name(key), "by": by }),
    };
    let body = json!({
        "if": Value::from_iter(txn.conditions.iter().map(condition)),
        "then": Value::from_iter(txn.then.iter().map(operation)),
        "else": Value::from_iter(txn.otherwise.iter().map(operation)),
    });
    let path = format!("/v1/txn?durability={:?}", txn.durability);
    Call { method: "POST", path, header: None, body: body.to_string() }
}

fn answer(question: &Question, reply: &Reply) -> Answer {
    let effect = |result: &Value| match (result["op"].as_str(), result["value"].as_i64()) {
        (Some("get"), _) => Effect::Got(version(result)),
        (_, Some(value)) => Effect::Counted(value),
        _ => Effect::Written,
    };
    let json: Value = reply.json();
    match (reply.status, question) {
        (200, Question::Txn(_)) => Answer::Decided {
            succeeded: json["succeeded"] != false,
            index: index(&json),
            effects: json["results"]
                .as_array()
                .map_or(vec![effect(&json)], |it| it.iter().map(effect).collect()),
        },
        (200, Question::Get { .. }) => {
            Answer::Got(Some(Version { value: reply.json(), index: reply.update_index() }))
        }
        (200, Question::Scan { .. }) => {
            let item = |item| (key(item).unwrap(), version(item).unwrap());
            let items = json["items"].as_array().unwrap().iter().map(item).collect();
            Answer::Page { index: index(&json), items, more: !json["cursor"].is_null() }
        }
        (200, Question::Fate(_)) if json["state"] == "durable" => Answer::Durable,
        (200, Question::Fate(_)) if json["state"] == "lost" => Answer::Lost,
        (200, Question::Fate(_)) | (503, _) => Answer::NotDone,
        (404, _) => Answer::Got(None),
        (410, _) if json["code"] == "write_lost" => Answer::Lost,
        (412, _) => Answer::ConditionFailed,
        (504, _) => Answer::Unknown,
        _ => panic!("{question:?}: {reply:?}"),
    }
}
