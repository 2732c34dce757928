//! Loads that go on behind the workload and through all faults. Each load checks its own keys.

mod collections;
mod data_set;
mod deadlines;

pub use collections::with_collections;
pub use data_set::with_data_set;
pub use deadlines::with_deadlines;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use super::{Cluster, Node, Stop};

/// Repeats a step on each node for as long as `faults` runs, and returns the sum of the steps'
/// counts. Each node has its own thread, so that one that is paused holds up no other.
fn beside<T, Step: FnMut() -> u64>(
    cluster: &Cluster,
    step_on: impl Fn(&Node) -> Step + Sync,
    faults: impl FnOnce() -> T,
) -> (T, u64) {
    let (over, step_on) = (&AtomicBool::new(false), &step_on);
    thread::scope(|scope| {
        let stop = Stop(over);
        let keep_stepping = |node| {
            let (mut step, mut count) = (step_on(node), 0);
            while !over.load(Relaxed) {
                count += step();
            }
            count
        };
        let threads = cluster.nodes().iter().map(|node| scope.spawn(move || keep_stepping(node)));
        let (threads, outcome) = (threads.collect::<Vec<_>>(), faults());
        drop(stop);
        (outcome, threads.into_iter().map(|thread| thread.join().unwrap()).sum())
    })
}
