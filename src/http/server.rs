//! Clients' connections, bounded in number and in time.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::routes::ROUTES;
use super::{Access, Api, Budget, Encoder, Problem};
use crate::metrics::METRICS;
use crate::node::Node;
use crate::reloading::Reloading;
use crate::tls;

/// Room for the longest key with every byte escaped, and the usual headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// Connections over the limit that are told so. Any more are closed without a word.
const MAX_REFUSALS: usize = 64;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(2);
const CLOSING_LIMIT: Duration = Duration::from_secs(1);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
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

/// Whether one connection is getting anywhere.
#[derive(Default)]
pub struct Activity {
    idle_checks: AtomicU32,
    hung_up: Notify,
}

impl Activity {
    pub fn note(&self) {
        self.idle_checks.store(0, Ordering::Relaxed);
    }

    pub fn hang_up(&self) {
        self.hung_up.notify_one();
    }

    async fn stalled(&self, limit: Duration) {
        while self.idle_checks.fetch_add(1, Ordering::Relaxed) <= STALL_CHECKS {
            if timeout(limit / STALL_CHECKS, self.hung_up.notified()).await.is_ok() {
                return;
            }
        }
    }
}

impl Server {
    pub fn start(
        listener: TcpListener,
        node: Arc<Node>,
        limits: Limits,
        access: Access,
        tls: Option<Reloading<TlsAcceptor>>,
    ) -> Self {
        let (closing, tasks) = (CancellationToken::new(), TaskTracker::new());
        let budget = Budget::new();
        let [encoder, watch_encoder] = [budget.clone(), Budget::new()].map(Encoder::new);
        let mut endpoints = ROUTES.each_ref().map(|route| route.endpoint);
        endpoints.sort_by_key(|&endpoint| endpoint as usize);
        let duration = |it| METRICS.request_seconds.with_label_values(&[format!("{it:?}")]);
        let api = Arc::new(Api {
            node,
            limits,
            access,
            tls,
            durations: endpoints.map(duration).into(),
            budget,
            encoder,
            watch_encoder,
            closing: closing.clone(),
        });
        let accepting = accept(listener, api, tasks.clone());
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

async fn accept(listener: TcpListener, api: Arc<Api>, tasks: TaskTracker) {
    let places = Arc::new(Semaphore::new(api.limits.max_connections));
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
        let api = api.clone();
        if let Ok(place) = places.clone().try_acquire_owned() {
            tasks.spawn(async move { (api.greet(stream, None).await, place).0 });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            let refusal = Some(Problem::Overloaded("connections"));
            tasks
                .spawn(async move { (timeout(LINGER, api.greet(stream, refusal)).await, place).0 });
        }
    }
}

fn protocol() -> http1::Builder {
    let mut protocol = http1::Builder::new();
    protocol.max_buf_size(MAX_HEAD_BYTES).header_read_timeout(None);
    protocol
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

impl Api {
    async fn greet(&self, stream: TcpStream, refusal: Option<Problem>) {
        let _ = stream.set_nodelay(true);
        let Some(acceptor) = &self.tls else { return self.serve(stream, refusal).await };
        let deadline = Instant::now() + HANDSHAKE_LIMIT.min(self.limits.stall_timeout);
        let Ok(Ok(offered)) = timeout_at(deadline, tls::is_offered(&stream)).await else { return };
        if !offered {
            return self.serve(stream, Some(Problem::TlsRequired)).await;
        }
        let encrypted = async {
            if let Ok(Ok(stream)) = timeout_at(deadline, acceptor.get().accept(stream)).await {
                self.serve(stream, refusal).await;
            }
        };
        // Boxed, or plain connections would carry room for it.
        Box::pin(encrypted).await;
    }

    async fn serve(&self, mut stream: impl Stream, refusal: Option<Problem>) {
        if let Some(problem) = refusal {
            return drop(timeout(LINGER, refuse(stream, problem)).await);
        }
        let activity = &Arc::<Activity>::default();
        let service = service_fn(|request| async move {
            activity.note();
            let response = self.respond(request, activity).await;
            activity.note();
            Ok::<_, Infallible>(response)
        });
        {
            let mut connection =
                pin!(protocol().serve_connection(TokioIo::new(&mut stream), service));
            tokio::select! {
                biased;
                _ = &mut connection => {}
                () = activity.stalled(self.limits.stall_timeout) => return,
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

async fn refuse(mut stream: impl Stream, problem: Problem) {
    let service = service_fn(|_| async { Ok::<_, Infallible>(problem.clone().into_response()) });
    let _ = protocol().keep_alive(false).serve_connection(TokioIo::new(&mut stream), service).await;
    linger(stream).await;
}

/// Closing with input unread resets the connection, and the client never sees why it was refused.
async fn linger(mut stream: impl Stream) {
    let _ = stream.shutdown().await;
    let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
}
