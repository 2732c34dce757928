//! What the protocols share: who may connect, how many at once, how much they may hold, and the slow log.

mod access;
mod activity;
mod overflow;
pub mod slow_log;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::access::{Access, Credential, DEFAULT_USER, Tokens, User, users_file};
pub use self::activity::Activity;
use self::overflow::Overflow;
pub use self::overflow::Seat;
use self::slow_log::SlowLog;
use crate::support::budget::Budget;
use crate::support::reloading::Reloading;
use crate::support::tls;

/// For large values on their way to or from clients.
pub const BUDGET_BYTES: usize = 256 << 20;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(2);
/// How long a connection past the limit may take over its one request, TLS included.
const OVERFLOW_LIMIT: Duration = Duration::from_secs(2);
const CLOSING_LIMIT: Duration = Duration::from_secs(1);
/// Finds idle clients whose machines have gone.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_connections: usize,
    /// A connection is closed once it has gone this long without beginning or finishing a request.
    pub stall_timeout: Duration,
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

/// The two ends of a connection.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub remote: SocketAddr,
    pub local: SocketAddr,
}

#[derive(Clone, Copy)]
pub enum ConnectionRefusal {
    TooManyConnections,
    TlsRequired,
}

pub trait Protocol: Send + Sync + 'static {
    /// Returns soon after the gate starts closing, once the request in hand is answered.
    fn serve(
        &self,
        stream: &mut impl Stream,
        activity: &Arc<Activity>,
        addresses: Addresses,
    ) -> impl Future<Output = ()> + Send;

    fn refuse(
        &self,
        stream: &mut impl Stream,
        refusal: ConnectionRefusal,
    ) -> impl Future<Output = ()> + Send;

    /// Takes a connection past `--max-connections`. A protocol that has probes answers one.
    fn serve_overflow(
        &self,
        stream: &mut impl Stream,
        seat: &Seat,
        _: Addresses,
    ) -> impl Future<Output = ()> + Send {
        seat.count_as_refused();
        self.refuse(stream, ConnectionRefusal::TooManyConnections)
    }
}

/// What a connection gets.
#[derive(Clone, Copy)]
enum Admission<'a> {
    Full(Addresses),
    Overflow(&'a Seat, Addresses),
    Refused(ConnectionRefusal),
}

pub struct Gate {
    pub limits: Limits,
    pub access: Access,
    pub slow_log: SlowLog,
    pub budget: Budget,
    pub closing: CancellationToken,
    tls: Option<Reloading<TlsAcceptor>>,
    places: Arc<Semaphore>,
    overflow: Arc<Overflow>,
    stop_announced: AtomicBool,
    tasks: TaskTracker,
}

impl Gate {
    pub fn new(
        limits: Limits,
        access: Access,
        slow_log: SlowLog,
        tls: Option<Reloading<TlsAcceptor>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            limits,
            access,
            slow_log,
            budget: Budget::of(BUDGET_BYTES),
            closing: CancellationToken::new(),
            tls,
            places: Semaphore::new(limits.max_connections).into(),
            overflow: Overflow::new(limits.max_connections),
            stop_announced: false.into(),
            tasks: TaskTracker::new(),
        })
    }

    pub fn open(self: &Arc<Self>, listener: TcpListener, protocol: impl Protocol) {
        let accepting = self.clone().accept(listener, Arc::new(protocol));
        self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(accepting));
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn connections(&self) -> usize {
        self.limits.max_connections - self.places.available_permits()
    }

    /// Makes readiness probes fail from now on. Everything else is served as before.
    pub fn announce_stop(&self) {
        self.stop_announced.store(true, Ordering::Relaxed);
    }

    pub fn is_stop_announced(&self) -> bool {
        self.stop_announced.load(Ordering::Relaxed)
    }

    /// Ends once the gate starts closing. It is cheap to await beside each request.
    pub async fn await_closing(&self) {
        when_woken(self.closing.cancelled()).await;
    }

    /// Gives the requests in flight a moment to be answered.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        let _ = timeout(CLOSING_LIMIT, self.tasks.wait()).await;
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, protocol: Arc<impl Protocol>) {
        loop {
            let (stream, remote) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let Ok(local) = stream.local_addr() else { continue };
            let (gate, protocol) = (self.clone(), protocol.clone());
            let addresses = Addresses { remote, local };
            if let Ok(place) = self.places.clone().try_acquire_owned() {
                self.tasks.spawn(async move {
                    gate.greet(stream, &*protocol, Admission::Full(addresses)).await;
                    drop(place);
                });
            } else {
                let seat = self.overflow.seat().await;
                self.tasks.spawn(async move {
                    let visit =
                        gate.greet(stream, &*protocol, Admission::Overflow(&seat, addresses));
                    seat.eviction.run_until_cancelled(timeout(OVERFLOW_LIMIT, visit)).await;
                });
            }
        }
    }

    async fn greet(&self, stream: TcpStream, protocol: &impl Protocol, admission: Admission<'_>) {
        let _ = stream.set_nodelay(true);
        let _ = sockopt::set_socket_keepalive(&stream, true);
        let _ = sockopt::set_tcp_keepidle(&stream, KEEPALIVE_AFTER);
        let Some(acceptor) = &self.tls else {
            return self.attend(stream, protocol, admission).await;
        };
        let deadline = Instant::now() + HANDSHAKE_LIMIT.min(self.limits.stall_timeout);
        let Ok(Ok(offered)) = timeout_at(deadline, tls::is_offered(&stream)).await else { return };
        if !offered {
            return self
                .attend(stream, protocol, Admission::Refused(ConnectionRefusal::TlsRequired))
                .await;
        }
        let encrypted = async {
            if let Ok(Ok(stream)) = timeout_at(deadline, acceptor.get().accept(stream)).await {
                self.attend(stream, protocol, admission).await;
            }
        };
        // Boxed, or plain connections would carry room for it.
        Box::pin(encrypted).await;
    }

    async fn attend(
        &self,
        mut stream: impl Stream,
        protocol: &impl Protocol,
        admission: Admission<'_>,
    ) {
        match admission {
            Admission::Full(addresses) => {
                let activity = &Arc::<Activity>::default();
                tokio::select! {
                    biased;
                    () = protocol.serve(&mut stream, activity, addresses) => {}
                    () = when_woken(activity.stalled(self.limits.stall_timeout)) => return,
                }
            }
            Admission::Overflow(seat, addresses) => {
                protocol.serve_overflow(&mut stream, seat, addresses).await;
                seat.on_answered();
            }
            Admission::Refused(refusal) => {
                let _ = timeout(LINGER, protocol.refuse(&mut stream, refusal)).await;
            }
        }
        self.closing.run_until_cancelled(timeout(LINGER, linger(stream))).await;
    }
}

/// Closing with input unread resets the connection, and the client never sees why it was refused.
async fn linger(mut stream: impl Stream) {
    let _ = stream.shutdown().await;
    let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
}

/// Polls a future only when it has been woken itself, and not at each request of the task that awaits
/// it. Polling a token takes a lock that all connections share.
async fn when_woken(future: impl Future<Output = ()>) {
    FuturesUnordered::from_iter([future]).next().await;
}
