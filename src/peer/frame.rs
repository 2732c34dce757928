//! Frames: a big-endian `u32` length, the CRC-32 of the body, and the body.
//!
//! An empty frame says only that the sender lives. A connection is timed out on silence, not on
//! how long a frame takes, so a slow link carries a large one.

use std::io::{self, ErrorKind};
use std::mem;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{self, Instant, Interval, MissedTickBehavior};

use super::Error;
use crate::support::codec;
use crate::types::limits::MAX_MESSAGE_BYTES;

const HEADER_BYTES: usize = 8;
/// More than this release ever sends. A log of format 1 can hold an entry of up to 12 MiB, and
/// replication would stop at an entry that no frame can carry.
pub const MAX_FRAME_BYTES: usize = 2 * MAX_MESSAGE_BYTES;
const MAX_QUEUED_BYTES: usize = 16 << 20;
const BUFFER_BYTES: usize = 16 << 10;
/// A buffer that has grown past this is let go at the next keepalive. Letting go after each large
/// frame would have the thread that renews leases fault in new memory for the next.
const MAX_IDLE_BUFFER_BYTES: usize = 256 << 10;

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_SILENT_INTERVALS: u32 = 3;

fn keepalive_ticks() -> Interval {
    let mut ticks = time::interval_at(Instant::now() + KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}

pub fn append(record: &impl Serialize, buffer: &mut Vec<u8>) {
    let start = buffer.len();
    buffer.extend([0; HEADER_BYTES]);
    codec::append(record, buffer);
    let (header, body) = buffer[start..].split_at_mut(HEADER_BYTES);
    header[..4].copy_from_slice(&(body.len() as u32).to_be_bytes());
    header[4..].copy_from_slice(&crc32fast::hash(body).to_be_bytes());
}

/// Takes the next record off the front of `buffer`, if all of it has arrived.
pub fn take<T: DeserializeOwned>(buffer: &mut BytesMut, limit: usize) -> Result<Option<T>, Error> {
    while let Some((mut header, rest)) = buffer.split_at_checked(HEADER_BYTES) {
        let (length, checksum) = (header.get_u32() as usize, header.get_u32());
        if length > limit {
            return Err(Error::Refused(format!("a frame of {length} bytes is over the limit")));
        }
        let Some(body) = rest.get(..length) else { break };
        if crc32fast::hash(body) != checksum {
            return Err(Error::Refused("a frame has a wrong checksum".into()));
        }
        let record = (length > 0).then(|| codec::decode(body)).transpose();
        let record = record.map_err(|error| Error::Refused(error.to_string()))?;
        buffer.advance(HEADER_BYTES + length);
        if record.is_some() {
            return Ok(record);
        }
    }
    Ok(None)
}

pub struct Reader<R> {
    source: R,
    buffer: BytesMut,
    oversized: bool,
    ticks: Interval,
    silent_intervals: u32,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(source: R) -> Self {
        let (buffer, ticks) = (BytesMut::new(), keepalive_ticks());
        Self { source, buffer, oversized: false, ticks, silent_intervals: 0 }
    }

    /// Loses nothing if it is cancelled.
    pub async fn next<T: DeserializeOwned>(&mut self, limit: usize) -> Result<T, Error> {
        loop {
            self.oversized |= self.buffer.len() > MAX_IDLE_BUFFER_BYTES;
            if let Some(record) = take(&mut self.buffer, limit)? {
                return Ok(record);
            }
            self.buffer.reserve(BUFFER_BYTES);
            tokio::select! {
                biased;
                length = self.source.read_buf(&mut self.buffer) => {
                    if length? == 0 {
                        let closed = "the connection was closed";
                        return Err(io::Error::new(ErrorKind::UnexpectedEof, closed).into());
                    }
                    self.silent_intervals = 0;
                }
                _ = self.ticks.tick() => {
                    if self.buffer.is_empty() && mem::take(&mut self.oversized) {
                        self.buffer = BytesMut::new();
                    }
                    self.silent_intervals += 1;
                    if self.silent_intervals > MAX_SILENT_INTERVALS {
                        return Err(io::Error::new(ErrorKind::TimedOut, "it fell silent").into());
                    }
                }
            }
        }
    }
}

/// Frames on their way out. All that gather while the writer is busy leave in one system call.
#[derive(Default)]
pub struct Queue {
    buffer: Mutex<Vec<u8>>,
    filled: Notify,
    emptied: Notify,
}

impl Queue {
    pub fn is_full(&self) -> bool {
        self.buffer.lock().len() >= MAX_QUEUED_BYTES
    }

    /// For the one task that fills the queue.
    pub async fn room(&self) {
        while self.is_full() {
            self.emptied.notified().await;
        }
    }

    /// The caller has checked for room.
    pub fn push(&self, record: &impl Serialize) {
        append(record, &mut self.buffer.lock());
        self.filled.notify_one();
    }

    pub async fn write_to(&self, mut sink: impl AsyncWrite + Unpin) -> Error {
        let (mut outgoing, mut ticks) = (Vec::new(), keepalive_ticks());
        loop {
            tokio::select! {
                biased;
                () = self.filled.notified() => mem::swap(&mut outgoing, &mut self.buffer.lock()),
                _ = ticks.tick() => {
                    outgoing.shrink_to(MAX_IDLE_BUFFER_BYTES);
                    self.buffer.lock().shrink_to(MAX_IDLE_BUFFER_BYTES);
                    outgoing.extend([0; HEADER_BYTES]);
                }
            }
            self.emptied.notify_one();
            // TLS holds back the end of a write that the socket had no room for.
            if let Err(error) = async {
                sink.write_all(&outgoing).await?;
                sink.flush().await
            }
            .await
            {
                return error.into();
            }
            outgoing.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: [u8; 10] = [0, 0, 0, 2, 0xb6, 0xcc, 0x42, 0x92, 1, 2];

    #[test]
    fn a_frame_keeps_its_encoding() {
        let mut bytes = Vec::new();
        append(&(1_u8, 2_u8), &mut bytes);
        assert_eq!(bytes, GOLDEN);
    }

    #[test]
    fn keepalives_are_skipped_and_a_partial_frame_waits() {
        let mut buffer = BytesMut::from(&[&[0; 16], &GOLDEN[..9]].concat()[..]);
        assert_eq!(take::<(u8, u8)>(&mut buffer, 2).unwrap(), None);
        buffer.extend(&GOLDEN[9..]);
        assert_eq!(take(&mut buffer, 2).unwrap(), Some((1_u8, 2_u8)));
        assert!(buffer.is_empty());
    }

    #[test]
    fn no_flipped_bit_goes_unnoticed() {
        for bit in 0..GOLDEN.len() * 8 {
            let mut buffer = BytesMut::from(&GOLDEN[..]);
            buffer[bit / 8] ^= 1 << (bit % 8);
            assert!(take::<(u8, u8)>(&mut buffer, 2).is_err(), "bit {bit}");
        }
    }
}
