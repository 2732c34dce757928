//! Turns values into JSON away from the threads that serve clients. Escaping a few large replies
//! there would hold up every other client.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::Problem;
use crate::node::Scope;
use crate::support::budget::Budget;
use crate::types::Index;

/// Less than this costs less than a change of thread.
pub const QUICK_WEIGHT: usize = 16 << 10;
/// The disk needs the same pool.
const THREADS: usize = 2;

/// `None` inside if there was no room for it.
type Text = OnceCell<Option<Bytes>>;
pub type SharedText = Arc<Text>;
/// An index, and the scope to which its update is cut down.
type EventName = (Index, Scope);

#[derive(Clone)]
pub struct Encoder {
    budget: Budget,
    turns: Arc<Semaphore>,
    /// The large events that some watcher is still sending.
    events: Arc<Mutex<HashMap<EventName, Weak<Text>>>>,
}

impl Encoder {
    pub fn new(budget: Budget) -> Self {
        Self { budget, turns: Arc::new(Semaphore::new(THREADS)), events: Arc::default() }
    }

    /// `weight` is the memory that `encode` holds. Both it and the text count against the budget.
    pub async fn run(
        &self,
        weight: usize,
        encode: impl FnOnce() -> Bytes + Send + 'static,
    ) -> Result<Bytes, Problem> {
        if weight <= QUICK_WEIGHT {
            return Ok(self.budget.send(encode())?);
        }
        let share = self.budget.reserve(weight)?;
        let turn = self.turns.clone().acquire_owned().await;
        let work = move || {
            let _held = (share, turn);
            encode()
        };
        let text = tokio::task::spawn_blocking(work).await.or(Err(Problem::Unavailable))?;
        Ok(self.budget.send(text)?)
    }

    /// Where all watchers of one `scope` find the text of one update, so that it is made only once.
    pub fn shared(&self, index: Index, scope: Scope) -> SharedText {
        let (mut events, name) = (self.events.lock(), (index, scope));
        events.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let text = SharedText::default();
            events.retain(|_, text| text.strong_count() > 0);
            events.insert(name, Arc::downgrade(&text));
            text
        })
    }
}
