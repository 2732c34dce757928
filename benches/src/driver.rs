//! A closed-loop client: it sends its next request when the last one has been answered.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tokio::time::{Instant, sleep, timeout_at};

use crate::statistics::Tally;
use crate::stores::Connection;
use crate::workload::{Generator, Operation};

/// How long after the window a request may still be answered. One deadline for the whole trial
/// keeps timers off the path of each request.
const GRACE: Duration = Duration::from_secs(5);

/// Keeps a client whose requests fail at once from taking the servers' cores.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

/// Replies that arrive in this period are measured. What comes before it is the warm-up.
pub type Window = Range<Instant>;

pub struct Client<C> {
    writes: Link<C>,
    /// Absent when reads go where writes do, and so share their connection.
    reads: Option<Link<C>>,
    generator: Generator,
    value_size: usize,
}

impl<C: Connection> Client<C> {
    pub fn new(
        writes: SocketAddr,
        reads: SocketAddr,
        generator: Generator,
        value_size: usize,
    ) -> Self {
        Self {
            writes: Link::new(writes),
            reads: (reads != writes).then(|| Link::new(reads)),
            generator,
            value_size,
        }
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
            let is_read = matches!(operation, Operation::Read(_));
            let sent_at = Instant::now();
            if sent_at >= window.end {
                return;
            }
            let result = self.perform(operation).await;
            let answered_at = Instant::now();
            match result {
                Ok(()) if !window.contains(&answered_at) => {}
                Ok(()) if is_read => tally.record_read(answered_at - sent_at),
                Ok(()) => tally.record_write(answered_at - sent_at),
                Err(error) => {
                    tally.record_error(&error);
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn perform(&mut self, operation: Operation) -> Result<()> {
        let link = match (&operation, &mut self.reads) {
            (Operation::Read(_), Some(reads)) => reads,
            _ => &mut self.writes,
        };
        let result = link.send(operation, self.value_size).await;
        if result.is_err() {
            link.connection = None;
        }
        result
    }
}

/// A connection that is opened on first use, and again after an error.
struct Link<C> {
    address: SocketAddr,
    connection: Option<C>,
}

impl<C: Connection> Link<C> {
    fn new(address: SocketAddr) -> Self {
        Self { address, connection: None }
    }

    async fn send(&mut self, operation: Operation, value_size: usize) -> Result<()> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            closed => closed.insert(C::open(self.address).await?),
        };
        match operation {
            Operation::Write(key, value) => connection.write(key, value).await,
            Operation::Read(key) => {
                let length = connection.read(key).await?;
                ensure!(length == value_size, "{key} has {length} bytes, not {value_size}");
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use bytes::Bytes;

    use super::*;
    use crate::workload::{Key, Workload};

    /// Answers every read with 100 bytes, in a millisecond, and never answers a write.
    struct Fake;

    impl Connection for Fake {
        async fn open(_: SocketAddr) -> Result<Self> {
            Ok(Self)
        }

        async fn read(&mut self, _: Key) -> Result<usize> {
            sleep(Duration::from_millis(1)).await;
            Ok(100)
        }

        async fn write(&mut self, _: Key, _: Bytes) -> Result<()> {
            std::future::pending().await
        }
    }

    /// The throughput and errors of one second that follows a second of warm-up.
    async fn run(workload: Workload, value_size: usize) -> (f64, u64) {
        let second = Duration::from_secs(1);
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let generator = Generator::new(workload, 10, value_size, 1);
        let start = Instant::now() + second;
        let client = Client::<Fake>::new(address, address, generator, value_size);
        let outcome = client.run(start..start + second).await.outcome(second, false);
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
