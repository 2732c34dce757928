//! The stored state, as long work sees it. Its thread may wait for the disk, so nothing misses.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::cad::{
    Address, Evaluation, Examiner, Findings, KeyRange, Lookup, Moment, Page, Space, Stored, Time,
    Timestamp, WritersTurn,
};
use crate::data::interpreter::{Limits, Scripting};
use crate::data::messages::Audience;
use crate::data::{self, Abort, Census, Miss, Run, Snapshot, Source, Staging};
use crate::node::deadline::{Origin, RequestDeadline};
use crate::node::messages::{Reply, Request};
use crate::node::{Node, clock};
use crate::store::Frozen;
use crate::types::{Index, Key};

/// So that a few commands that would compute for hours cannot keep all the places for long reads. A
/// walk over the keys has no limit, since its cost is bounded by the data.
const LONGEST_COMPUTATION: Duration = Duration::from_secs(30);

type Staged<T> = (Evaluation<T, Abort>, Staging);

/// What keeps the state from changing under the command.
#[derive(Clone, Copy)]
pub enum Basis<'a> {
    Frozen(&'a Frozen<'a>),
    Turn(WritersTurn),
}

pub struct LongSource<'a> {
    node: &'a Node,
    basis: Basis<'a>,
    /// When the command must give up, whatever it is doing.
    end: Time,
    /// When it must give up unless it takes another page of keys.
    computes_until: Time,
    heavy_read: &'a Mutex<()>,
    memory: Option<MutexGuard<'a, ()>>,
}

impl<'a> LongSource<'a> {
    pub fn new(node: &'a Node, basis: Basis<'a>, program: &impl Run, end: Time) -> Self {
        let now = clock::now();
        let (end, computes_until, heavy_read) = match program.has_scripts() {
            true => {
                (end.min(now + node.settings.script_timeout), Time::NEVER, &node.scripts.heavy_read)
            }
            false => (end, now + LONGEST_COMPUTATION, &node.heavy_read),
        };
        Self { node, basis, end, computes_until, heavy_read, memory: None }
    }

    /// There is no evaluation if a walk in the writer's turn waited in vain for earlier writes.
    pub fn evaluate<R: Run>(
        mut self,
        program: &R,
        moment: Moment,
    ) -> (Option<Staged<R::Output>>, Findings) {
        let mut findings = Findings::default();
        let examiner = Examiner::of_snapshot(moment, &mut findings);
        (data::evaluate_in_stages(program, examiner, &mut self), findings)
    }

    fn pending(&self, address: &Address) -> Option<(Index, Option<Stored>)> {
        let Basis::Turn(turn) = &self.basis else { return None };
        self.node.replica.inspect(|replica| replica.pending_in_turn(turn, address))
    }

    /// In the writer's turn every frozen state is the same, once the earlier writes have settled.
    fn with_frozen<T>(&self, look: impl FnOnce(&Frozen) -> T) -> T {
        match self.basis {
            Basis::Frozen(state) => look(state),
            Basis::Turn(_) => self.node.state.with_frozen(look),
        }
    }
}

impl Source for LongSource<'_> {
    fn get(&mut self, address: &Address) -> Lookup {
        Lookup::Known(match (self.basis, self.pending(address)) {
            (Basis::Frozen(state), _) => state.get(address),
            (Basis::Turn(_), Some((_, stored))) => stored,
            (Basis::Turn(_), None) => self.node.state.get_unchanging(address),
        })
    }

    /// The pending writes come first, since a write leaves them only once it is applied.
    fn may_have_deleted(&self, address: &Address, index: Index) -> bool {
        self.pending(address).is_some_and(|(written, _)| written > index)
            || self.node.state.may_have_deleted(address, index)
    }

    fn allows_long_work(&mut self) -> bool {
        true
    }

    fn is_out_of_time(&self) -> bool {
        clock::now() >= self.end.min(self.computes_until)
    }

    /// A write never waits, since all other writers would wait with it. There is only one at a time.
    fn await_memory(&mut self) -> Result<(), Miss> {
        if let (Basis::Frozen(_), None) = (self.basis, &self.memory) {
            let patience = self.end.min(self.computes_until).since(clock::now());
            self.memory = Some(self.heavy_read.try_lock_for(patience).ok_or(Abort::TooSlow)?);
        }
        Ok(())
    }

    fn issue_cursor(&mut self, place: Key) -> u64 {
        self.node.cursors.issue(place)
    }

    fn find_cursor(&mut self, cursor: u64) -> Result<Option<Key>, Miss> {
        Ok(Handle::current().block_on(self.node.find_cursor(cursor)))
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        if let Basis::Turn(turn) = self.basis {
            let deadline = &mut RequestDeadline::new(self.node, Origin::Client);
            let settled = self.node.await_settled(turn.moment().durable_index, deadline);
            Handle::current().block_on(settled).ok()?;
        }
        Some(self)
    }

    fn scripting(&self) -> Option<(Arc<dyn Scripting>, Limits)> {
        let scripts = &self.node.scripts;
        Some((scripts.clone(), scripts.limits(self.end.since(clock::now()))))
    }

    fn audience(&self) -> Audience {
        self.node.subscriptions.audience()
    }
}

impl Snapshot for LongSource<'_> {
    fn page(&mut self, range: &KeyRange, limit: usize) -> Option<Page> {
        let now = clock::now();
        self.computes_until = self.computes_until.max(now + LONGEST_COMPUTATION);
        (now < self.end).then(|| self.with_frozen(|state| state.page(range, limit, |_| true)))
    }

    fn census(&mut self, space: Space) -> Census {
        self.with_frozen(|state| state.census(space))
    }

    fn overdue(&mut self, space: Space, time: Timestamp) -> Vec<Address> {
        self.with_frozen(|state| state.overdue(space, time))
    }
}

impl Node {
    /// Asks the other nodes about a cursor that is not this node's.
    async fn find_cursor(&self, cursor: u64) -> Option<Key> {
        let ask_peers = async {
            let peers = self.status().members.ids().into_iter();
            let peers = peers.filter(|&id| !self.speaks_only_version_1(id));
            let calls =
                peers.filter_map(|id| self.forwarding.call(id, &Request::Cursor(cursor)).ok());
            let mut replies: FuturesUnordered<_> = calls.collect();
            loop {
                if let Ok(Reply::Cursor(Some(last_key))) = replies.next().await? {
                    return Some(last_key);
                }
            }
        };
        match self.cursors.last_key(cursor) {
            None => timeout(self.settings.config.election_timeout, ask_peers).await.ok()?,
            known => known,
        }
    }
}
