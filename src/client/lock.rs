//! A lock: a key with a time to live, whose value names its holder.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::reads::copy;
use super::{A_CENTURY, Bytes, Client, Condition, Error, Index, Op, OpResult, Txn};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const GLANCE_INTERVAL: Duration = Duration::from_millis(100);

/// Unlike `Instant`, it runs while the machine is suspended, as the lock's time to live does.
#[cfg(target_os = "linux")]
fn uptime() -> Duration {
    let reading = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    Duration::new(reading.tv_sec as u64, reading.tv_nsec as u32)
}

#[cfg(not(target_os = "linux"))]
fn uptime() -> Duration {
    static ORIGIN: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
    ORIGIN.elapsed()
}

async fn sleep_until(deadline: Duration) {
    while let Some(left) = deadline.checked_sub(uptime()) {
        sleep(left.min(GLANCE_INTERVAL)).await;
    }
}

/// A lock that is held. Dropping it leaves it to expire.
#[derive(Debug)]
#[must_use = "a lock expires unless it is kept"]
pub struct Lock {
    client: Client,
    name: Bytes,
    /// Unique to this holder, so that a write in doubt can be sent again.
    token: String,
    ttl: Duration,
    fencing_index: Index,
    /// When the last write that succeeded was *sent*, which is no later than its deadline was set.
    renewed_at: Duration,
}

enum Attempt {
    Won,
    /// Somebody else had it at this index.
    HeldAt(Index),
}

impl Client {
    /// Waits for the lock whose key is `name`. It lasts for `ttl` after each renewal. Those who
    /// wait are served in no particular order.
    pub async fn lock(&self, name: impl AsRef<[u8]>, ttl: Duration) -> Result<Lock, Error> {
        let mut lock = Lock::new(self, copy(name), ttl);
        while let Attempt::HeldAt(index) = lock.attempt().await? {
            if lock.await_delete(index).await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        }
        Ok(lock)
    }

    /// The same, but gives `None` if somebody else has the lock.
    pub async fn try_lock(
        &self,
        name: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Option<Lock>, Error> {
        let mut lock = Lock::new(self, copy(name), ttl);
        Ok(matches!(lock.attempt().await?, Attempt::Won).then_some(lock))
    }
}

impl Lock {
    fn new(client: &Client, name: Bytes, ttl: Duration) -> Self {
        // The standard library's hash keys come from the system's randomness, unlike fastrand's seed.
        let random = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let token = format!("pid {} {:016x}{:016x}", std::process::id(), random(), random());
        let (client, ttl) = (client.clone(), ttl.min(A_CENTURY));
        Self { client, name, token, ttl, fencing_index: Index::ZERO, renewed_at: uptime() }
    }

    /// Higher than that of every earlier holder. A holder can be paused past its lock's end, so pass
    /// this to whatever the lock guards, and have that refuse any lower than one it has seen.
    pub fn fencing_index(&self) -> Index {
        self.fencing_index
    }

    /// Until then the lock does not expire, even if the cluster's clocks run a tenth faster. It is
    /// now, if that time has passed.
    pub fn held_until(&self) -> std::time::Instant {
        std::time::Instant::now() + (self.renewed_at + self.ttl * 9 / 10).saturating_sub(uptime())
    }

    /// Renews the lock, and returns only when the work must stop: with [`Error::ConditionFailed`]
    /// if the key was deleted or replaced, and otherwise a fifth of the time to live before
    /// [`Self::held_until`].
    pub async fn keep(&mut self) -> Error {
        // Short attempts, so that a node that hangs leaves time to try another.
        let client = self.client.clone().with_timeout(self.client.timeout.min(self.ttl / 4));
        loop {
            sleep_until(self.renewed_at + self.ttl / 5).await;
            let mut failure = Error::NotDone("the lock was not renewed in time".into());
            let give_up_at = self.renewed_at + self.ttl * 7 / 10;
            loop {
                let outcome = tokio::select! {
                    biased;
                    () = sleep_until(give_up_at) => return failure,
                    outcome = self.renew(&client) => outcome,
                };
                match outcome {
                    Ok(()) => break,
                    Err(Error::ConditionFailed) => return Error::ConditionFailed,
                    Err(error) => failure = error,
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Gives the lock up. Fails with [`Error::ConditionFailed`] if it had been lost.
    pub async fn release(self) -> Result<(), Error> {
        self.if_held(&self.client, Op::delete(&self.name)).await
    }

    fn put(&self) -> Op {
        Op::put(&self.name, &self.token).ttl(self.ttl)
    }

    async fn if_held(&self, client: &Client, op: Op) -> Result<(), Error> {
        let txn = Txn::new().when(Condition::value(&self.name, &self.token)).then(op);
        if client.txn(txn).await?.succeeded { Ok(()) } else { Err(Error::ConditionFailed) }
    }

    async fn renew(&mut self, client: &Client) -> Result<(), Error> {
        let sent_at = uptime();
        self.if_held(client, self.put()).await?;
        self.renewed_at = sent_at;
        Ok(())
    }

    async fn attempt(&mut self) -> Result<Attempt, Error> {
        let (client, deadline) = (self.client.clone(), Instant::now() + self.client.timeout);
        loop {
            let txn = Txn::new().when(Condition::absent(&self.name)).then(self.put());
            self.renewed_at = uptime();
            let outcome = match client.txn(txn.otherwise(Op::get(&self.name))).await {
                Err(Error::OutcomeUnknown(_)) if Instant::now() < deadline => continue,
                outcome => outcome?,
            };
            let (index, is_fresh) = match &outcome.results[..] {
                [OpResult::Put] => (outcome.index, uptime() < self.renewed_at + self.ttl / 5),
                [OpResult::Get(Some(it))] if it.value == self.token => (it.index, false),
                _ => return Ok(Attempt::HeldAt(outcome.index)),
            };
            self.fencing_index = index;
            // Won slowly, or by an attempt in doubt, the lock may be about to expire.
            match if is_fresh { Ok(()) } else { self.renew(&client).await } {
                Ok(()) => return Ok(Attempt::Won),
                Err(Error::ConditionFailed) if Instant::now() < deadline => {}
                Err(Error::ConditionFailed) => {
                    return Err(Error::NotDone("the lock expires before it can be renewed".into()));
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn await_delete(&self, after: Index) -> Result<(), Error> {
        let mut watch = self.client.watch(&self.name).after(after).await?;
        while !watch.next().await?.iter().any(|it| it.key == self.name && it.value.is_none()) {}
        Ok(())
    }
}
