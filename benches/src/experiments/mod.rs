//! Each experiment prints its conditions and its figures as Markdown, and its progress on standard error.

pub mod cost;
pub mod failover;
pub mod geo;
pub mod overload;
pub mod sweep;
pub mod valkey;
pub mod ycsb;

/// Each item in each round, with the order reversed from one round to the next. A machine that drifts
/// during the run then favours none.
fn alternating<T>(items: &[T], rounds: usize) -> impl Iterator<Item = (usize, &T)> {
    (1..=rounds).flat_map(move |round| {
        (0..items.len())
            .map(move |at| (round, &items[if round % 2 == 1 { at } else { items.len() - 1 - at }]))
    })
}
