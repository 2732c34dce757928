//! SLOWLOG, which is about this node's requests only.

use std::time::UNIX_EPOCH;

use bytes::Bytes;

use super::client::Client;
use super::server::Server;
use crate::data::commands::arguments::lowercase;
use crate::data::{OK, Reply, canonical_integer};
use crate::gate::slow_log::SlowRequest;

const DEFAULT_COUNT: usize = 10;

pub fn slowlog(server: &Server, client: &Client, arguments: &[Bytes]) -> Result<Reply, Reply> {
    let (log, subcommand) = (&server.gate.slow_log, lowercase(&arguments[0]));
    let entries = || client.user().map(|user| log.seen_by(user)).unwrap_or_default();
    let get = |count| Reply::array(entries().iter().take(count).map(|it| entry(it.0, &it.1)));
    match (&*subcommand, &arguments[1..]) {
        ("help", []) => Ok(Reply::help("SLOWLOG", &["GET [<count>]", "LEN", "RESET"])),
        ("len", []) => Ok(Reply::count(entries().len())),
        ("get", []) => Ok(get(DEFAULT_COUNT)),
        ("get", [count]) => match canonical_integer(count) {
            Some(count @ -1..) => Ok(get(usize::try_from(count).unwrap_or(usize::MAX))),
            _ => Err(Reply::error("ERR count should be greater than or equal to -1")),
        },
        ("reset", []) => {
            log.clear();
            Ok(OK)
        }
        ("help" | "len" | "get" | "reset", _) => {
            Err(Reply::wrong_arity(&format!("slowlog|{subcommand}")))
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "SLOWLOG")),
    }
}

/// Redis's six fields. A client that expects just those could stumble over a seventh, so the wait for
/// durability follows the arguments, as Redis's own notes do.
fn entry(number: u64, SlowRequest { ended_at, timing, words, caller }: &SlowRequest) -> Reply {
    let waited = timing.durability_wait.as_micros();
    let note = (waited > 0).then(|| format!("... (waited {waited} us for durability)").into());
    Reply::array([
        Reply::count(number),
        Reply::count(ended_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()),
        Reply::count(timing.total.as_micros() as u64),
        Reply::bulks(words.iter().cloned().chain(note)),
        Reply::bulk(caller.address.to_string()),
        Reply::Bulk(caller.name.clone().unwrap_or_default()),
    ])
}
