//! The replies that both a connection and a script can make, since they need no key.

use bytes::Bytes;

use crate::cad::Timestamp;
use crate::data::Reply;

/// PING and ECHO.
pub fn ping(arguments: &[Bytes]) -> Result<Reply, Reply> {
    match arguments {
        [] => Ok(Reply::status("PONG")),
        [text] => Ok(Reply::Bulk(text.clone())),
        _ => Err(Reply::wrong_arity("ping")),
    }
}

/// TIME, which gives cluster time, since that is what a deadline is held against.
pub fn time(Timestamp(micros): Timestamp) -> Reply {
    Reply::array([micros / 1_000_000, micros % 1_000_000].map(|it| Reply::bulk(it.to_string())))
}
