//! Lowers the priority of work that can wait, so that a busy machine slows writers before it delays leases.

use std::thread;

/// Runs `work` on a thread of its own, and waits for it. A thread cannot take its priority back, so
/// one from a pool will not do. If no thread can be started, `work` runs on the caller's.
/// It must take no lock that leases need.
pub fn run_with_niceness<T: Send>(niceness: i32, work: impl Fn() -> T + Sync) -> T {
    let niced = || {
        // On Linux a priority belongs to one thread, and passes to the threads that it starts.
        if cfg!(target_os = "linux") {
            let _ = rustix::process::nice(niceness);
        }
        work()
    };
    thread::scope(|scope| {
        match thread::Builder::new().name("background".into()).spawn_scoped(scope, niced) {
            Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(_) => work(),
        }
    })
}
