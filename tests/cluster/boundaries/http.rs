//! The requests, over HTTP.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use ratchet_harness::{Node, Reply};
use serde_json::{Value, json};

use super::request::{Command, MIB, Outcome};

pub fn escape(bytes: &[u8]) -> String {
    percent_encode(bytes, NON_ALPHANUMERIC).to_string()
}

/// The bytes of `name` or `name_base64` in an object, or `None` if it has neither.
pub fn field(object: &Value, name: &str) -> Option<Vec<u8>> {
    let encoded =
        || Some(BASE64_STANDARD.decode(object[format!("{name}_base64")].as_str()?).unwrap());
    object[name].as_str().map(Vec::from).or_else(encoded)
}

fn set_field(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_base64")] = BASE64_STANDARD.encode(bytes).into(),
    }
}

/// Returns a success, or the reason for a refusal. Any other reply fails the test.
pub fn send(node: &Node, method: &str, path: &str, body: Option<&[u8]>) -> Result<Reply, String> {
    let reply = match body {
        // A node refuses an oversized body unread, which breaks the connection if it is on its way.
        Some(body) if body.len() > MIB => {
            node.request(method, path, &[("expect", "100-continue")], body)
        }
        Some(body) => node.request(method, path, &[], body),
        None => node.request(method, path, &[], ()),
    };
    match reply.status {
        200 => Ok(reply),
        404 if method == "GET" => Ok(reply),
        400 | 409 | 413 | 414 => Err(reply.detail()),
        _ => panic!("neither a success nor a refusal: {reply:?}"),
    }
}

pub fn send_to_key_route(node: &Node, command: &Command) -> Outcome {
    let [key] = command.keys()[..] else { panic!("no route takes {command}") };
    let path = format!("/v1/kv/{}", escape(key));
    match command {
        Command::Put(pairs) => send(node, "PUT", &path, Some(&pairs[0].1))?,
        Command::PutWithTtl { value, ttl_ms, .. } => {
            send(node, "PUT", &format!("{path}?ttl={ttl_ms}ms"), Some(value))?
        }
        Command::Delete(_) => send(node, "DELETE", &path, None)?,
        Command::Get(_) => {
            let reply = send(node, "GET", &path, None)?;
            return Ok(vec![(reply.status == 200).then_some(reply.body)]);
        }
        _ => panic!("no route takes {command}"),
    }
    .acknowledged();
    Ok(Vec::new())
}

pub fn json_body(commands: &[Command]) -> String {
    let part = |mut object: Value, key: &[u8], value: Option<&[u8]>| {
        set_field(&mut object, "key", key);
        value.inspect(|value| set_field(&mut object, "value", value));
        object
    };
    let (mut conditions, mut then) = (Vec::new(), Vec::new());
    for command in commands {
        match command {
            Command::Put(pairs) => {
                then.extend(
                    pairs.iter().map(|(key, value)| part(json!({ "op": "put" }), key, Some(value))),
                );
            }
            Command::PutWithTtl { key, value, ttl_ms } => {
                then.push(part(
                    json!({ "op": "put", "ttl": format!("{ttl_ms}ms") }),
                    key,
                    Some(value),
                ));
            }
            Command::Delete(keys) => {
                then.extend(keys.iter().map(|key| part(json!({ "op": "delete" }), key, None)));
            }
            Command::Get(keys) => {
                then.extend(keys.iter().map(|key| part(json!({ "op": "get" }), key, None)));
            }
            Command::Examine(key) => conditions.push(part(json!({ "exists": true }), key, None)),
            _ => panic!("no transaction takes {command}"),
        }
    }
    json!({ "if": conditions, "then": then }).to_string()
}

pub fn send_as_json(node: &Node, commands: &[Command]) -> Vec<Outcome> {
    let reply: Value = match send(node, "POST", "/v1/txn", Some(json_body(commands).as_bytes())) {
        Ok(reply) => reply.json(),
        Err(reason) => return vec![Err(reason); commands.len()],
    };
    assert_eq!(reply["succeeded"], true, "every examined key exists");
    let results = reply["results"].as_array().unwrap().iter();
    let mut values = results.filter(|it| it["op"] == "get").map(|it| field(it, "value"));
    let outcome = |command: &Command| match command {
        Command::Get(keys) => Ok(values.by_ref().take(keys.len()).collect()),
        _ => Ok(Vec::new()),
    };
    commands.iter().map(outcome).collect()
}
