//! How a node's process ends.

use std::fmt::Display;

/// Stops the node after a local fault. Nothing is retried: after a failed fsync, say, the kernel
/// may have dropped the pages, and a second attempt would report success.
pub fn halt(reason: impl Display) -> ! {
    tracing::error!("stopping: {reason}");
    exit(1)
}

/// Skips the C++ destructors that `std::process::exit` would run under RocksDB's live threads.
#[allow(unsafe_code)]
pub fn exit(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}
