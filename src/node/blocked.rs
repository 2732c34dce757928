//! The clients of this node that wait for a key to change, as in `BLPOP`.
//!
//! A client joins a *line* for each of its keys, and only then runs its command, so it can miss no
//! change. A write to a key is *news* for the first client in each of the key's lines, which runs its
//! command again. If that finds nothing, nobody behind it would have either. If the client leaves the
//! line instead, it passes the news on. So a push costs two attempts, however many clients wait.
//!
//! News only says when to try. What a client gets is decided by its command, like any other.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

use super::Node;
use crate::cad::{Address, Batch, Footprint};
use crate::data::catalog::{CATALOG, holds_keys};
use crate::data::commands::blocking::{Wait, Wants};
use crate::types::{Database, Index};

/// Joining and leaving take a lock that applying needs, for a time that grows with the keys.
pub const MAX_BLOCKED_KEYS: usize = 4096;
/// The memory that a client's place in one line can take.
pub const PLACE_BYTES: usize = 2 << 10;
/// The longest that a writer waits for the clients that it has woken.
const WOKEN_LIMIT: Duration = Duration::from_secs(1);

/// A writer waits until every clone of its receipt is dropped.
type Receipt = Arc<oneshot::Sender<()>>;

/// The clients that a write has woken. Redis serves them before the writer's next command, and
/// programs can tell.
#[derive(Default)]
pub struct Woken(Option<oneshot::Receiver<()>>);

impl Woken {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub async fn served(self) {
        if let Some(receipts) = self.0 {
            let _ = timeout(WOKEN_LIMIT, receipts).await;
        }
    }
}

#[derive(Default)]
pub struct BlockedClients {
    lines: Mutex<Lines>,
    /// So that a write need not take the lock while nobody is blocked.
    count: AtomicUsize,
}

#[derive(Default)]
struct Lines {
    /// A write names a space and not a database, so it wakes the key's lines in all databases.
    by_key: HashMap<Bytes, BTreeMap<(Database, Wants), Line>>,
    /// Numbers the arrivals of clients and of news, in one order.
    clock: u64,
}

#[derive(Default)]
struct Line {
    /// By the time of their arrival.
    clients: BTreeMap<u64, Waiter>,
    /// The latest write that the line has heard of.
    heard: Index,
}

struct Waiter {
    bell: Arc<Notify>,
    news: Option<News>,
}

#[derive(Clone, Default)]
struct News {
    at: u64,
    receipts: Vec<Receipt>,
}

impl Line {
    fn tell(&mut self, wants: &Wants, news: &News) {
        let told = if *wants == Wants::Look { usize::MAX } else { 1 };
        for waiter in self.clients.values_mut().take(told) {
            let held = waiter.news.get_or_insert_default();
            held.receipts.retain(|receipt| !receipt.is_closed());
            held.receipts.extend(news.receipts.iter().cloned());
            held.at = held.at.max(news.at);
            waiter.bell.notify_one();
        }
    }
}

impl Lines {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Without an address, any key may have changed.
    fn wake(&mut self, index: Index, address: Option<&Address>, receipt: Option<&Receipt>) {
        let news = News { at: self.tick(), receipts: receipt.cloned().into_iter().collect() };
        let wake = |lines: &mut BTreeMap<(Database, Wants), Line>| {
            for ((_, wants), line) in lines {
                // A line hears of a write when it is made through this node, and again when it is applied.
                // The second time is stale news for a pop, which is tried at the leader. A look is
                // tried here, and may not have seen the write yet.
                let is_stale = index <= line.heard && *wants != Wants::Look;
                if !is_stale || receipt.is_some() || address.is_none() {
                    line.heard = line.heard.max(index);
                    line.tell(wants, &news);
                }
            }
        };
        match address {
            Some(Address { space, key }) if holds_keys(*space) => {
                self.by_key.get_mut(key.as_bytes()).into_iter().for_each(wake);
            }
            // The catalog changes with a flush or a swap.
            None | Some(Address { space: CATALOG, .. }) => self.by_key.values_mut().for_each(wake),
            Some(_) => {}
        }
    }
}

impl BlockedClients {
    pub fn count(&self) -> usize {
        self.count.load(Ordering::SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.count() == 0
    }

    /// A write has been made through this node.
    pub fn on_written(&self, index: Index, footprint: &Footprint) -> Woken {
        if self.is_empty() {
            return Woken::default();
        }
        let (receipt, receipts) = oneshot::channel();
        let (receipt, mut lines) = (Arc::new(receipt), self.lines.lock());
        match footprint {
            Footprint::Addresses(all) => {
                all.iter().for_each(|it| lines.wake(index, Some(it), Some(&receipt)))
            }
            Footprint::Everything => lines.wake(index, None, Some(&receipt)),
        }
        Woken((Arc::strong_count(&receipt) > 1).then_some(receipts))
    }

    /// The state has changed by this batch, or else by a snapshot.
    pub fn on_applied(&self, batch: Option<&Batch>) {
        if self.is_empty() {
            return;
        }
        let mut lines = self.lines.lock();
        match batch {
            Some(batch) => {
                batch.iter().for_each(|(at, it)| lines.wake(at, Some(&it.address), None))
            }
            None => lines.wake(Index::ZERO, None, None),
        }
    }

    fn join(&self, database: Database, wait: &Wait) -> Blocked<'_> {
        let (bell, mut lines) = (Arc::<Notify>::default(), self.lines.lock());
        let (arrival, name) = (lines.tick(), (database, wait.wants.clone()));
        for key in &wait.keys {
            let line =
                lines.by_key.entry(key.clone()).or_default().entry(name.clone()).or_default();
            line.clients.insert(arrival, Waiter { bell: bell.clone(), news: None });
        }
        self.count.fetch_add(1, Ordering::SeqCst);
        Blocked {
            clients: self,
            keys: wait.keys.clone(),
            name,
            arrival,
            tried_at: arrival,
            owed: Vec::new(),
            bell,
        }
    }
}

impl Node {
    /// Call this before the command's first attempt.
    pub fn block(&self, database: Database, wait: &Wait) -> Blocked<'_> {
        self.replica.blocked.join(database, wait)
    }
}

/// One client's places in its lines. Dropping it leaves them.
pub struct Blocked<'a> {
    clients: &'a BlockedClients,
    keys: Vec<Bytes>,
    name: (Database, Wants),
    arrival: u64,
    /// When the latest attempt began.
    tried_at: u64,
    /// The receipts of the writers that caused that attempt.
    owed: Vec<Receipt>,
    bell: Arc<Notify>,
}

impl Blocked<'_> {
    /// The latest attempt has found nothing, so the news from before it is stale.
    pub fn on_nothing_found(&mut self) {
        self.owed.clear();
        self.for_each_line(|line| {
            let waiter = line.clients.get_mut(&self.arrival);
            waiter.and_then(|it| it.news.take_if(|news| news.at <= self.tried_at));
        });
    }

    /// Ends when it is worth another attempt.
    pub async fn news(&mut self) {
        loop {
            let (now, mut all_news) = (self.clients.lines.lock().clock, Vec::new());
            self.for_each_line(|line| {
                all_news.extend(line.clients.get(&self.arrival).and_then(|it| it.news.clone()));
            });
            if !all_news.is_empty() {
                self.owed = all_news.into_iter().flat_map(|news| news.receipts).collect();
                return self.tried_at = now;
            }
            self.bell.notified().await;
        }
    }

    /// The client has been served, by a write that woke others in turn, as `BLMOVE` can. Whoever
    /// waits for this client then waits for those too.
    pub fn leave_after(mut self, woken: Woken) {
        // Only those from before the attempt. The receipt of its own write would wait for itself.
        let owed = mem::take(&mut self.owed);
        if !woken.is_empty() && !owed.is_empty() {
            tokio::spawn(async move { (woken.served().await, drop(owed)) });
        }
    }

    /// Lines that end up empty are forgotten.
    fn for_each_line(&self, mut visit: impl FnMut(&mut Line)) {
        let by_key = &mut self.clients.lines.lock().by_key;
        for key in &self.keys {
            let Some(lines) = by_key.get_mut(key) else { continue };
            let Some(line) = lines.get_mut(&self.name) else { continue };
            visit(line);
            if line.clients.is_empty() && lines.remove(&self.name).is_some() && lines.is_empty() {
                by_key.remove(key);
            }
        }
    }
}

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        let wants = &self.name.1;
        self.for_each_line(|line| {
            let news = line.clients.remove(&self.arrival).and_then(|it| it.news);
            if let Some(news) = news.filter(|_| *wants != Wants::Look) {
                line.tell(wants, &news);
            }
        });
        self.clients.count.fetch_sub(1, Ordering::SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::cad::Space;
    use crate::data::Kind;
    use crate::types::Key;

    #[tokio::test]
    async fn news_goes_down_a_line_until_somebody_finds_nothing() {
        let (clients, key) = (BlockedClients::default(), Key::from_static(b"queue"));
        let wait = Wait {
            keys: vec![key.clone().into_bytes()],
            timeout: None,
            wants: Wants::Pop(Kind::List),
        };
        let [mut first, mut second, mut third] =
            [(); 3].map(|()| clients.join(Database::FIRST, &wait));
        let has_news = |client: &mut Blocked| client.news().now_or_never().is_some();
        let push = |counter| {
            let footprint = Footprint::Addresses(vec![Space::FIRST.address(key.clone())]);
            clients.on_written(Index::new(1, counter), &footprint)
        };

        let mut served = Box::pin(push(1).served());
        assert_eq!([&mut first, &mut second, &mut third].map(has_news), [true, false, false]);
        drop(first);
        assert_eq!([&mut second, &mut third].map(has_news), [true, false]);
        assert!((&mut served).now_or_never().is_none());
        second.on_nothing_found();
        assert_eq!([&mut second, &mut third].map(has_news), [false, false]);
        assert!(served.now_or_never().is_some());

        // A push during an attempt is still news after it.
        push(2);
        assert!(has_news(&mut second));
        push(3);
        second.on_nothing_found();
        assert!(has_news(&mut second));

        // A client that is served does not hold up the writer that woke it.
        second.on_nothing_found();
        let served = push(4).served();
        assert!(has_news(&mut second));
        second.leave_after(push(5));
        assert!(has_news(&mut third));
        third.on_nothing_found();
        tokio::task::yield_now().await;
        assert!(served.now_or_never().is_some());

        drop(third);
        assert!(clients.is_empty() && clients.lines.lock().by_key.is_empty());
    }
}
