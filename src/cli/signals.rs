//! What signals mean to a node, and to the commands that must tidy up before they end.
//!
//! A signal that is left to its default action kills a node like a crash, and loses its unread
//! writes. So a node catches every signal that operators' tools send in the ordinary course of
//! things. SIGPIPE needs nothing here, since Rust ignores it.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::info;

use crate::support::reloading;

/// Catches SIGTERM and Ctrl-C from this call on. Repeats are ignored, since a stop is bounded.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// When a node is to begin its planned stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// SIGTERM, which supervisors send: load balancers first get `--shutdown-delay` to notice.
    AfterDelay,
    /// SIGINT or SIGQUIT, which come from a person at a terminal.
    Now,
}

/// A node's orders to stop.
pub struct StopOrders {
    terminate: Signal,
    interrupt: Signal,
    quit: Signal,
}

impl StopOrders {
    /// Catches the signals from this call on.
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            quit: signal(SignalKind::quit())?,
        })
    }

    pub async fn next(&mut self) -> Stop {
        tokio::select! {
            _ = self.terminate.recv() => Stop::AfterDelay,
            _ = self.interrupt.recv() => Stop::Now,
            _ = self.quit.recv() => Stop::Now,
        }
    }

    /// Waits for an order to stop now. A second SIGTERM is none: wrappers that signal both a
    /// process and its group deliver two, and would cancel the delay.
    pub async fn impatience(&mut self) {
        while self.next().await != Stop::Now {}
    }
}

/// Catches SIGHUP, SIGUSR1 and SIGUSR2 from this call on. The future handles them, and never ends.
pub fn reload_on_hangup() -> io::Result<impl Future<Output = ()>> {
    let mut hangup = signal(SignalKind::hangup())?;
    // Scripts that rotate logs send these to many servers.
    let mut user_1 = signal(SignalKind::user_defined1())?;
    let mut user_2 = signal(SignalKind::user_defined2())?;
    Ok(async move {
        loop {
            tokio::select! {
                _ = hangup.recv() => {
                    info!("SIGHUP: reloading any certificates and tokens");
                    reloading::reload_all();
                }
                _ = user_1.recv() => info!("ignoring SIGUSR1"),
                _ = user_2.recv() => info!("ignoring SIGUSR2"),
            }
        }
    })
}

pub async fn end_of_input() {
    let (ended, end) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| ended.send(io::copy(&mut io::stdin(), &mut io::sink())));
    let _ = end.await;
}
