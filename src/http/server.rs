//! Clients' connections, bounded in number and in time.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Api, Budget, Problem};
use crate::node::Node;

/// Room for the longest key with every byte escaped, and the usual headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// Connections over the limit that are told so. Any more are closed without a word.
const MAX_REFUSALS: usize = 64;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(2);
const CLOSING_LIMIT: Duration = Duration::from_secs(1);
const STALL_CHECKS: u32 = 4;

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_connections: usize,
    /// A connection is closed once it has gone this long without beginning or finishing a
    /// request. One rule covers clients that idle, trickle or never read, at no cost per request.
    pub stall_timeout: Duration,
}

pub struct Server {
    closing: CancellationToken,
    tasks: TaskTracker,
}

struct Shared {
    api: Api,
    limits: Limits,
    closing: CancellationToken,
}

impl Server {
    pub fn start(listener: TcpListener, node: Arc<Node>, limits: Limits) -> Self {
        let (closing, tasks) = (CancellationToken::new(), TaskTracker::new());
        let api = Api { node, budget: Budget::new() };
        let shared = Arc::new(Shared { api, limits, closing: closing.clone() });
        let accepting = accept(listener, shared, tasks.clone());
        tasks.spawn(closing.clone().run_until_cancelled_owned(accepting));
        Self { closing, tasks }
    }

    /// Gives the requests in flight a moment to be answered.
    pub async fn close(self) {
        self.closing.cancel();
        self.tasks.close();
        let _ = timeout(CLOSING_LIMIT, self.tasks.wait()).await;
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>, tasks: TaskTracker) {
    let places = Arc::new(Semaphore::new(shared.limits.max_connections));
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept a client: {error}");
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let shared = shared.clone();
        if let Ok(place) = places.clone().try_acquire_owned() {
            tasks.spawn(async move { (shared.serve(stream).await, place).0 });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            tasks.spawn(async move { (timeout(LINGER, refuse(stream)).await, place).0 });
        }
    }
}

fn protocol() -> http1::Builder {
    let mut protocol = http1::Builder::new();
    protocol.max_buf_size(MAX_HEAD_BYTES).header_read_timeout(None);
    protocol
}

impl Shared {
    async fn serve(&self, mut stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let idle_checks = &AtomicU32::new(0);
        let service = service_fn(|request| async move {
            idle_checks.store(0, Ordering::Relaxed);
            let response = self.api.respond(request).await;
            idle_checks.store(0, Ordering::Relaxed);
            Ok::<_, Infallible>(response)
        });
        let stalled = async {
            while idle_checks.fetch_add(1, Ordering::Relaxed) <= STALL_CHECKS {
                sleep(self.limits.stall_timeout / STALL_CHECKS).await;
            }
        };
        {
            let mut connection =
                pin!(protocol().serve_connection(TokioIo::new(&mut stream), service));
            tokio::select! {
                biased;
                _ = &mut connection => {}
                () = stalled => return,
                () = self.closing.cancelled() => {
                    connection.as_mut().graceful_shutdown();
                    let _ = connection.await;
                    return;
                }
            }
        }
        self.closing.run_until_cancelled(timeout(LINGER, linger(stream))).await;
    }
}

async fn refuse(mut stream: TcpStream) {
    let service = service_fn(|_| async {
        Ok::<_, Infallible>(Problem::Overloaded("connections").into_response())
    });
    let _ = protocol().keep_alive(false).serve_connection(TokioIo::new(&mut stream), service).await;
    linger(stream).await;
}

/// Closing with input unread resets the connection, and the client never sees why it was refused.
async fn linger(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
}
