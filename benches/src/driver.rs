//! A closed-loop client: it sends its next request when the last one has been answered.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tokio::time::{Instant, sleep, timeout_at};

use crate::statistics::Tally;
use crate::stores::{Connection, Mode};
use crate::workload::{Generator, Key, Operation};

/// How long after the window a request may still be answered. One deadline for the whole trial
/// keeps timers off the path of each request.
const GRACE: Duration = Duration::from_secs(5);

/// Keeps a client whose requests fail at once from taking the servers' cores.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

/// Replies that arrive in this period are measured. What comes before it is the warm-up.
pub type Window = Range<Instant>;

#[derive(PartialEq, Eq)]
enum Reply {
    Done,
    Miss,
}

pub struct Client<C> {
    writes: Link<C>,
    /// Absent when reads go where writes do, and so share their connection.
    reads: Option<Link<C>>,
    generator: Generator,
    /// How many operations make one request.
    pub pipeline: usize,
}

impl<C: Connection> Client<C> {
    pub fn new(writes: SocketAddr, reads: SocketAddr, mode: Mode, generator: Generator) -> Self {
        let link = |address| Link { address, mode, connection: None };
        Self {
            writes: link(writes),
            reads: (reads != writes).then(|| link(reads)),
            generator,
            pipeline: 1,
        }
    }

    /// Before the clock starts, since a ZooKeeper session takes a write to a majority.
    pub async fn connect(&mut self) -> Result<()> {
        self.writes.open().await?;
        self.reader().await.map(drop)
    }

    pub async fn run(mut self, window: Window) -> Tally {
        let mut tally = Tally::new();
        if timeout_at(window.end + GRACE, self.drive(&window, &mut tally)).await.is_err() {
            tally.record_error(&anyhow!("no reply {GRACE:?} after the end of the trial"));
        }
        tally
    }

    async fn drive(&mut self, window: &Window, tally: &mut Tally) {
        loop {
            let operation = self.generator.operation();
            let more: Vec<_> = (1..self.pipeline).map(|_| self.generator.operation()).collect();
            let reads = |it: &Operation| matches!(it, Operation::Read(_) | Operation::Scan(..));
            let is_read = reads(&operation) && more.iter().all(reads);
            let sent_at = Instant::now();
            if sent_at >= window.end {
                return;
            }
            let result = match self.pipeline {
                1 => self.perform(operation).await,
                _ => self.perform_all([operation].into_iter().chain(more).collect(), is_read).await,
            };
            let answered_at = Instant::now();
            match result {
                Ok(_) if answered_at < window.start => {}
                Ok(reply) => {
                    tally.answered += u64::from(answered_at < window.end) * self.pipeline as u64;
                    tally.misses += u64::from(reply == Reply::Miss);
                    match is_read {
                        true => tally.record_read(answered_at - sent_at),
                        false => tally.record_write(answered_at - sent_at),
                    }
                }
                Err(error) => {
                    tally.record_error(&error);
                    self.reads
                        .iter_mut()
                        .chain([&mut self.writes])
                        .for_each(|it| it.connection = None);
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn perform(&mut self, operation: Operation) -> Result<Reply> {
        match operation {
            Operation::Read(key) => return self.read(key).await,
            Operation::Scan(key, limit) => {
                let count = self.reader().await?.scan(key, limit).await?;
                let least = (limit as u64).min(self.generator.keyspace.loaded - key.0) as usize;
                ensure!((least..=limit).contains(&count), "{count} of {limit} keys from {key} on");
            }
            Operation::Write(key, value) => self.writes.open().await?.write(key, value).await?,
            Operation::Insert(key, value) => {
                self.writes.open().await?.insert(key, value).await?;
                self.generator.keyspace.on_inserted(key);
            }
            Operation::ReadThenWrite(key, value) => {
                self.read(key).await?;
                self.writes.open().await?.write(key, value).await?;
            }
        }
        Ok(Reply::Done)
    }

    async fn perform_all(&mut self, operations: Vec<Operation>, only_reads: bool) -> Result<Reply> {
        let expected = self.generator.value_size;
        let connection = if only_reads { self.reader().await? } else { self.writes.open().await? };
        let lengths = connection.pipeline(&operations).await?;
        ensure!(
            lengths.iter().all(|&it| it == expected),
            "values of {lengths:?} bytes, not {expected}"
        );
        Ok(Reply::Done)
    }

    async fn reader(&mut self) -> Result<&mut C> {
        self.reads.as_mut().unwrap_or(&mut self.writes).open().await
    }

    async fn read(&mut self, key: Key) -> Result<Reply> {
        let (length, expected) = (self.reader().await?.read(key).await?, self.generator.value_size);
        // A follower may not have heard of a key that has just been inserted.
        let too_new = length.is_none() && key.0 >= self.generator.keyspace.loaded;
        ensure!(too_new || length == Some(expected), "{key} has {length:?} bytes, not {expected}");
        Ok(if too_new { Reply::Miss } else { Reply::Done })
    }
}

/// A connection that is opened on first use, and again after an error.
struct Link<C> {
    address: SocketAddr,
    mode: Mode,
    connection: Option<C>,
}

impl<C: Connection> Link<C> {
    async fn open(&mut self) -> Result<&mut C> {
        if self.connection.is_none() {
            self.connection = Some(C::open(self.address, self.mode).await?);
        }
        Ok(self.connection.as_mut().expect("it is open"))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use bytes::Bytes;

    use super::*;
    use crate::workload::{Keyspace, Workload};

    /// Answers every read with 100 bytes, in a millisecond, and never answers a write.
    struct Fake;

    impl Connection for Fake {
        async fn open(_: SocketAddr, _: Mode) -> Result<Self> {
            Ok(Self)
        }

        async fn read(&mut self, _: Key) -> Result<Option<usize>> {
            sleep(Duration::from_millis(1)).await;
            Ok(Some(100))
        }

        async fn write(&mut self, _: Key, _: Bytes) -> Result<()> {
            std::future::pending().await
        }
    }

    /// The throughput and errors of one second that follows a second of warm-up.
    async fn run(workload: Workload, value_size: usize) -> (f64, u64) {
        let second = Duration::from_secs(1);
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let generator = Generator::new(workload, Keyspace::new(10), value_size, 1);
        let start = Instant::now() + second;
        let client = Client::<Fake>::new(address, address, Mode::Default, generator);
        let outcome = client.run(start..start + second).await.outcome(second);
        (outcome.throughput, outcome.errors)
    }

    #[tokio::test(start_paused = true)]
    async fn the_warm_up_is_not_counted() {
        assert_eq!(run(Workload::C, 100).await, (1000.0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_value_of_the_wrong_length_is_an_error_and_not_throughput() {
        let (throughput, errors) = run(Workload::C, 99).await;
        assert_eq!(throughput, 0.0);
        assert!(errors > 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_never_answered_is_an_error() {
        assert_eq!(run(Workload::WriteOnly, 100).await, (0.0, 1));
    }
}
