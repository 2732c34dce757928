//! A TCP proxy that delays. It runs on plain threads, since an async timer is a millisecond coarse.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::sync_channel;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

const READS_IN_FLIGHT: usize = 4096;
/// Roughly what the two hand-overs of each piece add to its delay.
const OVERHEAD: Duration = Duration::from_micros(100);

/// It takes no more connections once it is dropped.
pub struct Wire {
    pub address: SocketAddr,
    closed: Arc<AtomicBool>,
}

impl Wire {
    pub fn new(target: SocketAddr, round_trip: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let wire = Self { address: listener.local_addr()?, closed: Arc::default() };
        let (closed, delay) = (wire.closed.clone(), (round_trip / 2).saturating_sub(OVERHEAD));
        spawn(move || {
            for caller in
                listener.incoming().flatten().take_while(|_| !closed.load(Ordering::Relaxed))
            {
                // The caller sees a failure as a connection that ends.
                let _ = TcpStream::connect(target).and_then(|callee| {
                    carry(caller.try_clone()?, callee.try_clone()?, delay)?;
                    carry(callee, caller, delay)
                });
            }
        });
        Ok(wire)
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
    }
}

fn carry(mut source: TcpStream, mut sink: TcpStream, delay: Duration) -> io::Result<()> {
    sink.set_nodelay(true)?;
    let (sent, in_flight) = sync_channel(READS_IN_FLIGHT);
    spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = source.read(&mut buffer)
            && sent.send((Instant::now() + delay, buffer[..length].to_vec())).is_ok()
        {}
    });
    spawn(move || {
        let _ = in_flight.iter().try_for_each(|(due_at, bytes): (Instant, Vec<u8>)| {
            sleep(due_at.saturating_duration_since(Instant::now()));
            sink.write_all(&bytes)
        });
        sink.shutdown(Shutdown::Both)
    });
    Ok(())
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
