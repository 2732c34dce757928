//! Checks scans, conditions, counters, transactions, expiry and watches.
//!
//! These cannot be judged key by key. So a run ends with one more watch, from the very beginning,
//! and its events are the [`Ledger`]. Nothing in it is taken on trust: each entry must be what one
//! request, or one expiry that was due, makes of the state before it. Every reply is then compared
//! with the state at the index that it shows, and must be as fresh as G2 and G4 demand.

mod authors;
mod generator;
mod model;
mod replies;
mod request;

use std::time::Duration;

pub use generator::{GROUP, Generator, KEYS};
pub use model::Ledger;
pub use request::{
    Answer, Effect, Entry, Key, Op, Question, Replies, Request, Test, Txn, Value, Version,
};

pub type Violation = crate::Violation<Request>;

/// Every key with a time to live must have expired by the end of the ledger. One may expire `slack`
/// early, which is for the drift of monotonic clocks. Returns how many keys expired.
pub fn check(history: &[Request], ledger: &Ledger, slack: Duration) -> Result<u64, Violation> {
    ledger.check_order()?;
    let shown = replies::check(history, ledger)?;
    authors::check(history, ledger, shown, slack)
}
