//! Looks names up, so that slow or broken DNS costs only the names that it has never answered for.
//!
//! `getaddrinfo` blocks and cannot be cancelled. On Tokio's blocking pool, lookups that hang would
//! take the threads that read the disk. So each runs on a thread of its own, one at a time for each
//! name, and callers meanwhile use the name's last good addresses.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

/// How long an answer, good or bad, is used before the name is looked up again.
const FRESH_FOR: Duration = Duration::from_millis(500);
/// How long callers that have older addresses wait for a lookup, counted from its start. With a
/// healthy resolver they then never dial an address that has been given up.
const REFRESH_WAIT: Duration = Duration::from_millis(100);
/// How long callers that have no addresses wait. With its defaults, glibc gives up after 30 s.
const FIRST_WAIT: Duration = Duration::from_secs(35);
/// A lookup that has run for this long is reported as trouble.
const SLOW: Duration = Duration::from_secs(2);
/// Bounds the threads.
const MAX_LOOKUPS: usize = 64;
const MAX_NAMES: usize = 1024;

static SYSTEM: Resolver = Resolver::new(|host| Ok((host, 0).to_socket_addrs()?.collect()));

/// Where a host can be dialled.
pub struct Resolved {
    /// Never empty.
    pub addresses: Vec<SocketAddr>,
    /// What is wrong with the lookup, if these addresses are from an earlier one.
    pub trouble: Option<String>,
    /// The latest lookup has not ended, or has failed temporarily. So the host may have moved.
    pub may_be_outdated: bool,
}

/// Resolves `HOST:PORT`. An error names the lookup as its cause. Its kind is `NotFound` if the name
/// does not exist, and `TimedOut` if no nameserver has said whether it does.
pub async fn resolve(address: &str) -> io::Result<Resolved> {
    SYSTEM.resolve(address).await
}

/// What is known of one name.
#[derive(Default)]
struct Name {
    /// From the last lookup that succeeded.
    addresses: Vec<SocketAddr>,
    /// Why the last lookup failed, if it did.
    failure: Option<String>,
    answered_at: Option<Instant>,
    /// When the lookup that is under way began.
    asked_at: Option<Instant>,
}

impl Name {
    fn trouble(&self, host: &str) -> Option<String> {
        match (&self.failure, self.asked_at) {
            (Some(cause), _) => Some(format!("the lookup of {host} failed: {cause}")),
            (None, Some(at)) if at.elapsed() >= SLOW => {
                Some(format!("the lookup of {host} gets no answer"))
            }
            _ => None,
        }
    }

    fn record(&mut self, outcome: io::Result<Vec<SocketAddr>>) {
        (self.asked_at, self.answered_at) = (None, Some(Instant::now()));
        match outcome {
            Ok(found) if found.is_empty() => self.failure = Some("it has no address".into()),
            Ok(found) => (self.addresses, self.failure) = (found, None),
            Err(error) => {
                let cause = error.to_string().replace("failed to lookup address information: ", "");
                self.failure = Some(cause);
            }
        }
    }
}

/// The standard library keeps only the text of `getaddrinfo`'s error. These are the words of glibc,
/// musl and macOS. Any other failure counts as temporary.
fn says_no_such_name(cause: &str) -> bool {
    let cause = cause.to_lowercase();
    ["not known", "does not resolve", "no address"].iter().any(|words| cause.contains(words))
}

struct Resolver {
    look_up: fn(&str) -> io::Result<Vec<SocketAddr>>,
    names: Mutex<BTreeMap<String, watch::Sender<Name>>>,
}

impl Resolver {
    const fn new(look_up: fn(&str) -> io::Result<Vec<SocketAddr>>) -> Self {
        Self { look_up, names: Mutex::new(BTreeMap::new()) }
    }

    async fn resolve(&self, address: &str) -> io::Result<Resolved> {
        if let Ok(numeric) = address.parse() {
            return Ok(Resolved {
                addresses: vec![numeric],
                trouble: None,
                may_be_outdated: false,
            });
        }
        let split = address.rsplit_once(':').and_then(|it| Some((it.0, it.1.parse().ok()?)));
        let (host, port) = split.ok_or(ErrorKind::InvalidInput)?;
        let host = host.trim_matches(['[', ']']);

        let mut name = self.refresh(host);
        let wait = match &*name.borrow() {
            Name { addresses, .. } if addresses.is_empty() => FIRST_WAIT,
            Name { asked_at: Some(at), .. } => REFRESH_WAIT.saturating_sub(at.elapsed()),
            _ => Duration::ZERO,
        };
        let answered_at = name.borrow().answered_at;
        // Another caller may start the next lookup before this one wakes.
        let answered = |it: &Name| it.asked_at.is_none() || it.answered_at != answered_at;
        drop(timeout(wait, name.wait_for(answered)).await);

        let name = name.borrow();
        let (mut addresses, trouble) = (name.addresses.clone(), name.trouble(host));
        let is_unknown = name.failure.as_deref().is_some_and(says_no_such_name);
        if addresses.is_empty() {
            let kind = if is_unknown { ErrorKind::NotFound } else { ErrorKind::TimedOut };
            return Err(io::Error::new(kind, trouble.unwrap_or_default()));
        }
        addresses.iter_mut().for_each(|address| address.set_port(port));
        let may_be_outdated = name.asked_at.is_some() || (name.failure.is_some() && !is_unknown);
        Ok(Resolved { addresses, trouble, may_be_outdated })
    }

    /// Starts a lookup, unless one is under way or the last is fresh.
    fn refresh(&self, host: &str) -> watch::Receiver<Name> {
        let mut names = self.names.lock();
        let is_busy = |name: &watch::Sender<Name>| name.borrow().asked_at.is_some();
        if names.len() >= MAX_NAMES && !names.contains_key(host) {
            let idle = names.iter().filter(|(_, name)| !is_busy(name));
            let oldest = idle.min_by_key(|(_, name)| name.borrow().answered_at);
            oldest.map(|(host, _)| host.clone()).and_then(|host| names.remove(&host));
        }
        let name = names.entry(host.to_owned()).or_default().clone();
        // In this order: a lookup that ends between the two checks leaves a fresh answer.
        if is_busy(&name) || name.borrow().answered_at.is_some_and(|at| at.elapsed() < FRESH_FOR) {
            return name.subscribe();
        }
        let started = match names.values().filter(|name| is_busy(name)).count() {
            MAX_LOOKUPS.. => Err(io::Error::other("too many other lookups are waiting")),
            _ => self.start_lookup(host.to_owned(), name.clone()),
        };
        if let Err(error) = started {
            name.send_modify(|name| name.record(Err(error)));
        }
        name.subscribe()
    }

    fn start_lookup(&self, host: String, name: watch::Sender<Name>) -> io::Result<()> {
        name.send_modify(|name| name.asked_at = Some(Instant::now()));
        let look_up = self.look_up;
        let work = move || {
            let outcome = look_up(&host);
            name.send_modify(|name| name.record(outcome));
        };
        thread::Builder::new().name("lookup".into()).spawn(work).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use futures_util::FutureExt;
    use parking_lot::RwLock;

    use super::*;

    fn loopback(last: usize) -> Vec<SocketAddr> {
        vec![([127, 0, 0, last as u8], 7).into()]
    }

    #[test]
    fn lookups_that_hang_take_one_thread_for_each_name_and_no_more_than_the_limit() {
        static HANG: RwLock<()> = RwLock::new(());
        static LOOKUPS: AtomicUsize = AtomicUsize::new(0);
        let resolver = Resolver::new(|_| {
            LOOKUPS.fetch_add(1, Ordering::Relaxed);
            drop(HANG.read());
            Ok(loopback(1))
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let (_context, hang) = (runtime.enter(), HANG.write());
        let names: Vec<_> = (0..MAX_LOOKUPS).map(|number| format!("{number}.test:7")).collect();
        for name in names.iter().chain(&names) {
            assert!(resolver.resolve(name).now_or_never().is_none());
        }
        let error = runtime.block_on(resolver.resolve("more.test:7")).err().unwrap();
        assert!(error.to_string().contains("too many"), "{error}");

        let waiting = futures_util::future::join_all(names.iter().map(|it| resolver.resolve(it)));
        let (outcomes, ()) =
            runtime.block_on(async { tokio::join!(waiting, async { drop(hang) }) });
        assert!(outcomes.into_iter().all(|it| it.unwrap().addresses == loopback(1)));
        assert_eq!(LOOKUPS.load(Ordering::Relaxed), MAX_LOOKUPS);
    }

    #[tokio::test]
    async fn a_temporary_failure_is_told_from_a_name_that_does_not_exist() {
        let resolver = Resolver::new(|host| match host {
            "gone.test" => Err(io::Error::other("Name or service not known")),
            _ => Err(io::Error::other("Temporary failure in name resolution")),
        });
        let kind = async |address| resolver.resolve(address).await.err().unwrap().kind();
        assert_eq!(kind("gone.test:7").await, ErrorKind::NotFound);
        assert_eq!(kind("hidden.test:7").await, ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_failed_lookup_keeps_the_last_good_addresses_and_a_good_one_replaces_them() {
        static LOOKUPS: AtomicUsize = AtomicUsize::new(1);
        let resolver = Resolver::new(|_| match LOOKUPS.fetch_add(1, Ordering::Relaxed) {
            2 => Err(io::Error::other("no nameserver")),
            number => Ok(loopback(number)),
        });
        for (last, failed) in [(1, false), (1, true), (3, false)] {
            resolver.refresh("a.test").wait_for(|it| it.asked_at.is_none()).await.unwrap();
            let Resolved { addresses, trouble, .. } = resolver.resolve("a.test:7").await.unwrap();
            assert_eq!((addresses, trouble.is_some()), (loopback(last), failed));
            tokio::time::sleep(FRESH_FOR).await;
        }
    }

    #[tokio::test]
    async fn a_refusal_at_an_old_address_counts_as_silence_unless_a_nameserver_has_answered() {
        type LookUp = fn(&str) -> io::Result<Vec<SocketAddr>>;
        let hang: LookUp = |_| {
            loop {
                thread::park();
            }
        };
        let cases: [(LookUp, _); 4] = [
            (hang, ErrorKind::TimedOut),
            (|_| Err(io::Error::other("Temporary failure")), ErrorKind::TimedOut),
            (|_| Err(io::Error::other("Name or service not known")), ErrorKind::ConnectionRefused),
            (|_| Ok(loopback(1)), ErrorKind::ConnectionRefused),
        ];
        // A port that is bound and does not listen refuses connections.
        let closed = tokio::net::TcpSocket::new_v4().unwrap();
        closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = format!("a.test:{}", closed.local_addr().unwrap().port());
        for (look_up, expected) in cases {
            let (resolver, known) =
                (Resolver::new(look_up), Name { addresses: loopback(1), ..Name::default() });
            resolver.names.lock().insert("a.test".into(), watch::Sender::new(known));
            if !std::ptr::fn_addr_eq(look_up, hang) {
                resolver.refresh("a.test").wait_for(|it| it.asked_at.is_none()).await.unwrap();
            }
            let resolved = resolver.resolve(&address).await.unwrap();
            let error = crate::support::dial::connect(&resolved, FIRST_WAIT).await.unwrap_err();
            assert_eq!(error.kind(), expected, "{error}");
        }
    }
}
