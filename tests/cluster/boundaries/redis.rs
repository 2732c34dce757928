//! The requests, over the Redis protocol.

use ratchet_harness::{Node, RedisConnection, RedisValue};

use super::request::{Command, Outcome};

fn encode(command: &Command) -> Vec<u8> {
    let with = |name: &str, arguments: &[&[u8]]| {
        RedisConnection::encode(&[&[name.as_bytes()], arguments].concat())
    };
    let keys: Vec<&[u8]> = command.keys().into_iter().map(Vec::as_slice).collect();
    match command {
        Command::Put(pairs) => {
            let words: Vec<&[u8]> =
                pairs.iter().flat_map(|(key, value)| [&key[..], value]).collect();
            with(if pairs.len() == 1 { "SET" } else { "MSET" }, &words)
        }
        Command::PutWithTtl { key, value, ttl_ms } => {
            with("SET", &[key, value, b"PX", ttl_ms.to_string().as_bytes()])
        }
        Command::Delete(_) => with("DEL", &keys),
        Command::Get(_) => with(if keys.len() == 1 { "GET" } else { "MGET" }, &keys),
        Command::Examine(_) => with("STRLEN", &keys),
        Command::SetRange { key, offset, byte } => {
            with("SETRANGE", &[key, offset.to_string().as_bytes(), &[*byte]])
        }
        Command::Append { key, bytes } => with("APPEND", &[key, bytes]),
        Command::Rename { .. } => with("RENAME", &keys),
    }
}

/// Any error but a plain refusal fails the test: `INDOUBT` above all.
fn outcome(reply: RedisValue) -> Outcome {
    match reply {
        RedisValue::Error(text) if text.starts_with("ERR ") || text.starts_with("EXECABORT ") => {
            Err(text)
        }
        RedisValue::Error(text) => panic!("neither a success nor a refusal: {text}"),
        RedisValue::Status(_) | RedisValue::Integer(_) => Ok(Vec::new()),
        RedisValue::Bulk(value) => Ok(vec![Some(value)]),
        RedisValue::Null => Ok(vec![None]),
        RedisValue::Array(items) => {
            Ok(items.into_iter().flat_map(|item| outcome(item).unwrap()).collect())
        }
    }
}

fn pipeline(connection: &mut RedisConnection, commands: &[Command]) -> Vec<Outcome> {
    connection.send(commands.iter().map(encode).collect::<Vec<_>>().concat()).unwrap();
    commands.iter().map(|_| outcome(connection.value().unwrap())).collect()
}

pub fn send_as_pipeline(node: &Node, commands: &[Command]) -> Vec<Outcome> {
    pipeline(&mut node.redis(), commands)
}

pub fn send_as_multi(node: &Node, commands: &[Command]) -> Vec<Outcome> {
    let mut connection = node.redis();
    assert_eq!(connection.call("MULTI"), "+OK");
    let all_queued = pipeline(&mut connection, commands).iter().all(Result::is_ok);
    connection.send("EXEC\r\n").unwrap();
    match connection.value().unwrap() {
        RedisValue::Array(replies) => {
            assert!(all_queued, "EXEC ran, though a command was refused");
            replies.into_iter().map(outcome).collect()
        }
        refusal => vec![Err(outcome(refusal).unwrap_err()); commands.len()],
    }
}
