//! The node's side of running scripts: the interpreter, their log, and `SCRIPT KILL`.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::{debug, info, warn};

use super::deadline::{Origin, RequestDeadline};
use super::messages::{Reply, Request};
use super::{Failure, Node, clock};
use crate::cad::{Address, Time};
use crate::data::interpreter::{Interpreter, Limits, Scripting};
use crate::data::{Abort, Run, ScriptLimit};
use crate::script::Engine;

const REMEMBERED_BYTES: u64 = 16 << 20;
/// A script in a loop must not fill the disk through the node's log.
const LINES_PER_SECOND: u32 = 100;
const MAX_LINE_BYTES: usize = 1024;

/// How many threads may run scripts that write, and how many those that only read. Only one script
/// writes at a time, and the second place is for when that has to be left behind.
const WRITERS: usize = 2;
const READERS: usize = 4;
/// How long the node waits for a script to notice that its time is up.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Clone)]
struct ByLength;

impl Weighter<Address, Bytes> for ByLength {
    fn weight(&self, _: &Address, text: &Bytes) -> u64 {
        256 + text.len() as u64
    }
}

pub struct Scripts {
    engine: Engine,
    pub writers: Arc<Semaphore>,
    pub readers: Arc<Semaphore>,
    /// Held by the one reader that gathers much memory. It is not the lock of other long reads, since a
    /// script that is left behind keeps it.
    pub heavy_read: Mutex<()>,
    remembered: Cache<Address, Bytes, ByLength>,
    /// Every script that is running holds a clone.
    killed: Mutex<Arc<AtomicBool>>,
    /// When the current second of logging ends, and how many lines it has had.
    logged: Mutex<(Time, u32)>,
}

impl Default for Scripts {
    fn default() -> Self {
        Self {
            engine: Engine::default(),
            writers: Semaphore::new(WRITERS).into(),
            readers: Semaphore::new(READERS).into(),
            heavy_read: Mutex::default(),
            remembered: Cache::with_weighter(64, REMEMBERED_BYTES, ByLength),
            killed: Mutex::default(),
            logged: Mutex::new((Time::ZERO, 0)),
        }
    }
}

impl Scripts {
    pub fn limits(&self, time: Duration) -> Limits {
        Limits { time, killed: self.killed.lock().clone() }
    }

    /// Stops the scripts that are running on this node. Returns whether there were any.
    pub fn kill(&self) -> bool {
        let killed = mem::take(&mut *self.killed.lock());
        let is_busy = Arc::strong_count(&killed) > 1;
        killed.store(true, Ordering::Relaxed);
        is_busy
    }

    fn may_log(&self) -> bool {
        let ((until, lines), now) = (&mut *self.logged.lock(), clock::now());
        if now >= *until {
            (*until, *lines) = (now + Duration::from_secs(1), 0);
        }
        *lines = lines.saturating_add(1);
        *lines <= LINES_PER_SECOND
    }
}

impl Scripting for Scripts {
    fn interpreter(&self) -> &dyn Interpreter {
        &self.engine
    }

    fn remember(&self, address: Address, text: Bytes) {
        self.remembered.insert(address, text);
    }

    fn recall(&self, address: &Address) -> Option<Bytes> {
        self.remembered.get(address)
    }

    fn log(&self, level: u8, text: &[u8]) {
        let text = text[..text.len().min(MAX_LINE_BYTES)].escape_ascii();
        match level {
            _ if !self.may_log() => {}
            0 | 1 => debug!("a script says: {text}"),
            2 => info!("a script says: {text}"),
            _ => warn!("a script says: {text}"),
        }
    }
}

impl Node {
    /// Waits for long work, but not for a script that overstays its time.
    ///
    /// The interpreter can stop a script only at a call or a loop, and code with neither can compare
    /// huge strings for minutes. Its thread is then left behind, and whatever it comes to is dropped.
    pub(super) async fn await_work<T>(
        &self,
        program: &impl Run,
        work: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        if !program.has_scripts() {
            return Ok(work.await);
        }
        let outcome = timeout(self.settings.script_timeout + GRACE, work).await;
        outcome.or(Err(Abort::Script(ScriptLimit::Time).into()))
    }

    /// Stops the scripts of this node and of the leader, which undoes them. Returns whether there were any.
    pub async fn kill_scripts(&self) -> Result<bool, Failure> {
        let (here, leader) = (self.scripts.kill(), self.replica.update(|it, now| it.leader(now)));
        let Some(leader) = leader.filter(|&id| id != self.id() && !self.speaks_only_version_1(id))
        else {
            return Ok(here);
        };
        let deadline = &mut RequestDeadline::new(self, Origin::Client);
        let there = self.ask_leader(leader, &Request::KillScripts, deadline).await?;
        Ok(here || matches!(there, Reply::Killed(true)))
    }
}
