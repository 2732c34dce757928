//! The errors that do not come from a command's own function.

use bytes::Bytes;

use crate::data::commands::left_out;
use crate::data::edits::EditError;
use crate::data::rights::Denial;
use crate::data::{
    Abort, DAMAGED, MAX_HELD_BYTES, MAX_PART_WRITES_BYTES, MAX_REPLY_WEIGHT, NEEDS_UPGRADE, Reply,
    ScriptLimit, excerpt,
};
use crate::node::Failure;
use crate::script::MAX_MEMORY_BYTES;
use crate::types::limits::MAX_SCRIPT_REPLY_BYTES;
use crate::types::{MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES, MAX_WRITES};

pub const UNAVAILABLE: &str = "no leader with a majority is within reach, or it is holding writers \
                               back; nothing was done";

pub fn too_large() -> Reply {
    Reply::error(format_args!(
        "ERR over the limit of {MAX_VALUE_BYTES} bytes for a value, or of {MAX_TRANSACTION_BYTES} \
         bytes and {MAX_WRITES} written keys for a command or a transaction, and nothing was \
         done. The limit applies to the arguments, each counted as about 64 bytes longer, and also to \
         the strings that are written or examined. Send fewer at a time"
    ))
}

pub fn out_of_memory() -> Reply {
    Reply::error("TRYAGAIN this node is at its limit of large values in transit")
}

/// Starts as Redis's error does, which clients look for. For a command of Redis's that is left out
/// on purpose, it goes on to say what to do instead.
pub fn unknown_command(name: &[u8], arguments: &[Bytes]) -> Reply {
    Reply::error(match left_out::advice(name) {
        Some(advice) => format!("ERR unknown command '{}': {advice}", excerpt(name)),
        None => format!("ERR unknown command '{}', {}", excerpt(name), quote(arguments)),
    })
}

fn quote(arguments: &[Bytes]) -> String {
    let mut start = String::new();
    for argument in arguments {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
    }
    format!("with args beginning with: {start}")
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unknown => Self::error(
                "INDOUBT the leader was lost or timed out, so this may or may not have happened, \
                 and may yet",
            ),
            Failure::Aborted(Abort::TooLarge) => too_large(),
            Failure::Aborted(Abort::ReplyTooLarge) => Self::error(format_args!(
                "ERR over the limit of {MAX_REPLY_WEIGHT} bytes for the reply to a write, or of \
                 {MAX_SCRIPT_REPLY_BYTES} for that of a script, and nothing was done; take fewer \
                 elements at a time"
            )),
            Failure::Aborted(Abort::TooManyMessages) => Self::error(format_args!(
                "ERR over the limit of {MAX_TRANSACTION_BYTES} bytes for the messages and keyspace \
                 notifications of a command or a transaction, and nothing was done"
            )),
            Failure::Aborted(Abort::TooMuchAtOnce) => Self::error(format_args!(
                "ERR over the limit of {MAX_HELD_BYTES} bytes that a command may gather, or of \
                 {MAX_PART_WRITES_BYTES} that it may write, and nothing was done; take fewer \
                 elements at a time, or shorter strings"
            )),
            Failure::Aborted(Abort::NeedsUpgrade) => {
                Self::error(format_args!("ERR {NEEDS_UPGRADE}"))
            }
            Failure::Aborted(Abort::TooSlow) => Self::error(
                "ERR this took too long, and nothing was done. The limit is --request-timeout for a \
                 write, --script-timeout for a script, and 30 s for a read. Take fewer elements at a \
                 time, and keep KEYS out of transactions",
            ),
            Failure::Aborted(Abort::Script(limit)) => Self::error(format_args!(
                "ERR {}, and nothing was done",
                match limit {
                    ScriptLimit::Time => "the script ran for longer than --script-timeout".into(),
                    ScriptLimit::Memory => {
                        format!(
                            "the script went over its limit of {MAX_MEMORY_BYTES} bytes of memory"
                        )
                    }
                    ScriptLimit::Depth => "the script had a stack overflow".into(),
                    ScriptLimit::Killed => "Script killed by user with SCRIPT KILL".into(),
                }
            )),
            Failure::Aborted(Abort::Forbidden) => Denial::Key.into(),
            Failure::Aborted(Abort::Damaged) => Self::error(format_args!("ERR {DAMAGED}")),
            Failure::Aborted(Abort::WrongType(_)) => EditError::WrongType.into(),
            Failure::Refused(refusal) => Self::error(format_args!("LOST {refusal}")),
            _ => Self::error(format_args!("TRYAGAIN {UNAVAILABLE}")),
        }
    }
}
