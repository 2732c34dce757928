//! A TCP stream that follows its task to another runtime.
//!
//! Tokio's streams are woken by the runtime that made them. A connection says which lane it is for only
//! in its handshake, and one for leases must then stop depending on the busy thread that accepted it.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::{self, Handle};

/// One task at a time may use it, since a move forgets who was waiting.
pub struct Socket {
    /// `None` after a move has failed.
    stream: Option<TcpStream>,
    runtime: runtime::Id,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream: Some(stream), runtime: Handle::current().id() }
    }

    fn here(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        let current = Handle::current().id();
        if let Some(stream) = self.stream.take_if(|_| self.runtime != current) {
            (self.stream, self.runtime) = (Some(TcpStream::from_std(stream.into_std()?)?), current);
        }
        Ok(Pin::new(self.stream.as_mut().ok_or(ErrorKind::NotConnected)?))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.get_mut().here()?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().here()?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().here()?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.get_mut().here()?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.get_mut().here()?.poll_shutdown(context)
    }
}
