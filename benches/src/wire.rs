//! A TCP proxy that delays. All wires share one thread, since they share the servers' cores.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread::spawn;
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::unix::pipe;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

const READS_IN_FLIGHT: usize = 4096;
/// Roughly what passing through the proxy adds to the delay of each piece.
const OVERHEAD: Duration = Duration::from_micros(100);

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).enable_io().build().expect("a thread starts")
});

/// It takes no more connections once it is dropped.
pub struct Wire {
    pub address: SocketAddr,
    accepting: JoinHandle<()>,
}

impl Wire {
    pub fn new(target: SocketAddr, round_trip: Duration) -> io::Result<Self> {
        let _context = RUNTIME.enter();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let (address, delay) = (listener.local_addr()?, (round_trip / 2).saturating_sub(OVERHEAD));
        let accepting = tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                // The caller sees a failure as a connection that ends.
                tokio::spawn(connect(caller, target, delay));
            }
        });
        Ok(Self { address, accepting })
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn connect(
    caller: tokio::net::TcpStream,
    target: SocketAddr,
    delay: Duration,
) -> io::Result<()> {
    let callee = tokio::net::TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let (caller, callee) = (caller.into_split(), callee.into_split());
    tokio::try_join!(carry(caller.0, callee.1, delay), carry(callee.0, caller.1, delay)).map(drop)
}

async fn carry(
    mut source: OwnedReadHalf,
    mut sink: OwnedWriteHalf,
    delay: Duration,
) -> io::Result<()> {
    let (sent, mut in_flight) = mpsc::channel(READS_IN_FLIGHT);
    let take = async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = source.read(&mut buffer).await
            && sent.send((Instant::now() + delay, buffer[..length].to_vec())).await.is_ok()
        {
        }
        Ok(())
    };
    let give = async move {
        let mut timer = Timer::new()?;
        while let Some((due_at, bytes)) = in_flight.recv().await {
            timer.sleep_until(due_at).await?;
            sink.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(take, give).map(drop)
}

/// tokio's own timers are a millisecond coarse. A timerfd reads like a pipe.
struct Timer(pipe::Receiver);

impl Timer {
    fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        pipe::Receiver::from_owned_fd_unchecked(timer).map(Self)
    }

    async fn sleep_until(&mut self, due_at: Instant) -> io::Result<()> {
        let left = due_at.saturating_duration_since(Instant::now());
        if !left.is_zero() {
            let it_value = left.try_into().map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
            self.0.read_u64().await?;
        }
        Ok(())
    }
}

/// Times round trips over a wire to an echo, one after another for `duration`.
pub fn ping(round_trip: Duration, duration: Duration) -> io::Result<Vec<Duration>> {
    let echo = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let wire = Wire::new(echo.local_addr()?, round_trip)?;
    spawn(move || echo.accept().and_then(|(stream, _)| io::copy(&mut &stream, &mut &stream)));
    let (mut stream, end, mut times) =
        (TcpStream::connect(wire.address)?, Instant::now() + duration, Vec::new());
    while Instant::now() < end {
        let sent_at = Instant::now();
        stream.write_all(&[0])?;
        stream.read_exact(&mut [0])?;
        times.push(sent_at.elapsed());
    }
    Ok(times)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_comes_back_early() {
        let round_trip = Duration::from_millis(20);
        let least = ping(round_trip, 5 * round_trip).unwrap().into_iter().min();
        assert!(least >= Some(round_trip - 2 * OVERHEAD), "{least:?}");
    }
}
