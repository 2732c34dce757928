//! The bytes that a client is owed, until its socket takes them.
//!
//! Small pieces are copied together, so that one write sends many replies. A large value is not copied: it
//! goes out from the memory that the cache holds it in, by a vectored write.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::AsyncWrite;
use tokio_util::io::poll_write_buf;

/// Copying a shorter value costs less than a slice of its own in the write.
const LEAST_SHARED_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Outgoing {
    /// What goes before `tail`. No piece is empty.
    pieces: VecDeque<Bytes>,
    bytes_in_pieces: usize,
    tail: BytesMut,
}

impl Outgoing {
    pub fn push_copy(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    /// Appends a value, without copying it if it is large. The value must not be a slice of a much larger
    /// buffer: that whole buffer would stay in memory, while only the slice counts toward the client's limits.
    pub fn push(&mut self, value: Bytes) {
        if value.len() < LEAST_SHARED_BYTES {
            return self.push_copy(&value);
        }
        self.bytes_in_pieces += self.tail.len() + value.len();
        if !self.tail.is_empty() {
            self.pieces.push_back(self.tail.split().freeze());
        }
        self.pieces.push_back(value);
    }

    /// Makes one write, and returns how many bytes that took.
    pub fn poll_write_to(
        &mut self,
        stream: Pin<&mut (impl AsyncWrite + ?Sized)>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if !self.pieces.is_empty() {
            return poll_write_buf(stream, context, self);
        }
        // With only `tail` to send, `write` will do, and costs the kernel less than `writev`.
        stream.poll_write(context, &self.tail).map_ok(|length| {
            self.tail.advance(length);
            length
        })
    }
}

impl fmt::Write for Outgoing {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.tail.write_str(text)
    }
}

impl Buf for Outgoing {
    fn remaining(&self) -> usize {
        self.bytes_in_pieces + self.tail.len()
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&self.tail, |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let tail = Some(&self.tail[..]).filter(|tail| !tail.is_empty());
        let chunks = self.pieces.iter().map(|piece| &piece[..]).chain(tail);
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }

    fn advance(&mut self, mut count: usize) {
        self.bytes_in_pieces = self.bytes_in_pieces.saturating_sub(count);
        while let Some(sent) = self.pieces.pop_front_if(|piece| piece.len() <= count) {
            count -= sent.len();
        }
        match self.pieces.front_mut() {
            Some(piece) => piece.advance(count),
            None => self.tail.advance(count),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn length() -> impl Strategy<Value = usize> {
        prop_oneof![0..4_usize, LEAST_SHARED_BYTES - 2..LEAST_SHARED_BYTES + 4]
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn it_agrees_with_a_plain_buffer(steps in prop::collection::vec((length(), length()), ..12)) {
            let (mut outgoing, mut plain) = (Outgoing::default(), Vec::new());
            for (number, (pushed, sent)) in (0_u8..).zip(steps) {
                let value: Vec<_> = (number..u8::MAX).cycle().take(pushed).collect();
                plain.extend(&value);
                outgoing.push(value.into());
                outgoing.advance(plain.drain(..sent.min(plain.len())).count());

                let mut slices = [IoSlice::new(&[]); 32];
                let filled = outgoing.chunks_vectored(&mut slices);
                let chunks: Vec<_> = slices[..filled].iter().map(|slice| &slice[..]).collect();
                assert_eq!((outgoing.remaining(), &chunks.concat()), (plain.len(), &plain));
                assert_eq!(outgoing.chunk(), chunks.first().copied().unwrap_or_default());
            }
        }
    }

    #[test]
    fn a_large_value_is_not_copied() {
        let value = Bytes::from(vec![0; LEAST_SHARED_BYTES]);
        let mut outgoing = Outgoing::default();
        outgoing.push(value.clone());
        assert_eq!(outgoing.chunk().as_ptr(), value.as_ptr());
    }
}
