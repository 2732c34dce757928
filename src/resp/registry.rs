//! The node's open connections, as other connections can see and end them.

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::client::Client;
use crate::data::Reply;
use crate::gate::{Activity, Addresses};

#[derive(Default)]
pub struct Registry {
    by_id: Mutex<BTreeMap<u64, Arc<Registration>>>,
    last_id: AtomicU64,
}

/// One connection.
pub struct Registration {
    pub addresses: Addresses,
    pub opened_at: Instant,
    pub doings: Mutex<Doings>,
    activity: Arc<Activity>,
    /// Set while the client is blocked.
    unblock: Mutex<Option<oneshot::Sender<Reply>>>,
}

/// What a connection was doing when it last said.
#[derive(Clone)]
pub struct Doings {
    pub client: Client,
    pub last_command: &'static str,
    pub active_at: Instant,
    /// How many commands are queued, within `MULTI`.
    pub queued: Option<usize>,
}

/// Takes the connection off the list when it is dropped.
pub struct Listed<'a> {
    registry: &'a Registry,
    id: u64,
    pub registration: Arc<Registration>,
}

impl Registry {
    pub fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// How many connections there have ever been.
    pub fn total(&self) -> u64 {
        self.last_id.load(Ordering::Relaxed)
    }

    pub fn add(
        &self,
        client: &Client,
        addresses: Addresses,
        activity: Arc<Activity>,
    ) -> Listed<'_> {
        let (opened_at, unblock) = (Instant::now(), Mutex::default());
        let doings = Doings {
            client: client.clone(),
            last_command: "NULL",
            active_at: opened_at,
            queued: None,
        };
        let registration = Arc::new(Registration {
            addresses,
            opened_at,
            doings: doings.into(),
            activity,
            unblock,
        });
        self.by_id.lock().insert(client.id, registration.clone());
        Listed { registry: self, id: client.id, registration }
    }

    pub fn get(&self, id: u64) -> Option<Arc<Registration>> {
        self.by_id.lock().get(&id).cloned()
    }

    /// The oldest first.
    pub fn all(&self) -> Vec<(u64, Arc<Registration>)> {
        self.by_id.lock().iter().map(|(&id, it)| (id, it.clone())).collect()
    }

    /// Returns whether the connection was still open.
    pub fn kill(&self, id: u64) -> bool {
        self.by_id.lock().remove(&id).inspect(|it| it.activity.hang_up()).is_some()
    }

    pub fn count(&self) -> usize {
        self.by_id.lock().len()
    }

    pub fn count_blocked(&self) -> usize {
        self.by_id.lock().values().filter(|it| it.is_blocked()).count()
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.registry.by_id.lock().remove(&self.id);
    }
}

impl Registration {
    pub fn is_blocked(&self) -> bool {
        self.unblock.lock().as_ref().is_some_and(|it| !it.is_closed())
    }

    /// The client counts as blocked until the result is dropped.
    pub fn begin_waiting(&self) -> Waiting {
        let (unblock, unblocked) = oneshot::channel();
        *self.unblock.lock() = Some(unblock);
        Waiting(unblocked)
    }

    /// Returns whether the client was blocked. If it is being served just then, it gets what it was
    /// served in place of `reply`.
    pub fn unblock(&self, reply: Reply) -> bool {
        self.unblock.lock().take().is_some_and(|unblock| unblock.send(reply).is_ok())
    }
}

pub struct Waiting(oneshot::Receiver<Reply>);

impl Waiting {
    /// The reply for a client that is unblocked by another, or by its deadline.
    pub async fn unblocked(&mut self, deadline: Option<Instant>) -> Reply {
        let timeout = async {
            match deadline {
                Some(deadline) => sleep_until(deadline).await,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            Ok(reply) = &mut self.0 => reply,
            () = timeout => Reply::NullArray,
        }
    }
}
