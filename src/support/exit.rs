//! How the process ends.

use std::fmt::Display;

/// Stops the node after a local fault. Nothing is retried: after a failed fsync, say, the kernel
/// may have dropped the pages, and a second attempt would report success.
pub fn halt(reason: impl Display) -> ! {
    tracing::error!("stopping: {reason}");
    exit(1)
}

/// Makes a panic on any thread end the process. Tasks expect one another to be there, and one that
/// unwound could leave the state half changed.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Skips the C++ destructors that `std::process::exit` would run under RocksDB's live threads.
#[allow(unsafe_code)]
pub fn exit(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}

/// A shell stops its script after Ctrl-C only if the command died of the signal.
#[allow(unsafe_code)]
pub fn die_of_interrupt() -> ! {
    // SAFETY: the default action runs no code of ours.
    unsafe {
        libc::signal(libc::SIGINT, libc::SIG_DFL);
        libc::raise(libc::SIGINT);
    }
    exit(128 + libc::SIGINT)
}
