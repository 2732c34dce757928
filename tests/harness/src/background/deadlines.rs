//! Bursts of keys that share a deadline. Once it has passed, no read or scan may show any of them,
//! however far the leader's deletes lag.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::Value;

use crate::{Client, Cluster, Node, RedisConnection};

const BURST_PAUSE: Duration = Duration::from_millis(200);
/// Cluster time can fall behind the clients' clock by a little when a restarted node comes to lead.
const SLACK: Duration = Duration::from_millis(250);

/// Writes about `per_second` keys with a time to live of up to two seconds, during `faults`. Also
/// returns how many were acknowledged, and then shown to be gone in time.
pub fn with_deadlines<T>(
    cluster: &Cluster,
    per_second: u64,
    faults: impl FnOnce() -> T,
) -> (T, u64) {
    if per_second == 0 {
        return (faults(), 0);
    }
    let per_node = per_second as f64 / cluster.nodes().len() as f64;
    let writer = |node: &Node| {
        let mut writer = Writer {
            id: node.id,
            http: Client::new(node.address),
            redis_address: node.redis_address,
            random: Rng::with_seed(node.id),
            mean_keys: (per_node * BURST_PAUSE.as_secs_f64()).ceil() as u64,
            bursts: 0,
            unchecked: Vec::new(),
        };
        move || writer.step()
    };
    super::beside(cluster, writer, faults)
}

struct Burst {
    prefix: String,
    keys: u64,
    /// Counted from the acknowledgement, which is after the leader took the writes.
    overdue_at: Instant,
}

struct Writer {
    id: u64,
    http: Client,
    redis_address: SocketAddr,
    random: Rng,
    mean_keys: u64,
    bursts: u64,
    unchecked: Vec<Burst>,
}

impl Writer {
    /// Returns how many keys it has checked.
    fn step(&mut self) -> u64 {
        sleep(BURST_PAUSE);
        let burst = self.write_burst();
        self.unchecked.extend(burst);
        let (now, http) = (Instant::now(), &self.http);
        let checked = self.unchecked.extract_if(.., |it| it.overdue_at <= now && it.check(http));
        checked.map(|burst| burst.keys).sum()
    }

    /// `None` unless every write was acknowledged. One that is in doubt may happen at any time.
    fn write_burst(&mut self) -> Option<Burst> {
        self.bursts += 1;
        let (prefix, ttl_ms) =
            (format!("brief/{}/{}/", self.id, self.bursts), self.random.u64(1..2000));
        // Half of all keys come in a few large bursts.
        let keys = if self.random.u32(..20) == 0 {
            10 * self.mean_keys
        } else {
            self.mean_keys.div_ceil(2)
        };
        let commands: Vec<_> =
            (0..keys).map(|at| format!("SET {prefix}{at} x PX {ttl_ms}")).collect();
        let mut connection = RedisConnection::try_open(self.redis_address).ok()?;
        let replies = connection.try_call(&commands.join(";")).ok()?;
        let overdue_at = Instant::now() + Duration::from_millis(ttl_ms) + SLACK;
        replies.iter().all(|reply| reply == "+OK").then_some(Burst { prefix, keys, overdue_at })
    }
}

impl Burst {
    /// Returns whether the node answered.
    fn check(&self, node: &Client) -> bool {
        let get = |path: String| {
            node.try_request("GET", &path, &[], ()).ok().filter(|it| it.status != 503)
        };
        let Some(last_key) = get(format!("/v1/kv/{}{}", self.prefix, self.keys - 1)) else {
            return false;
        };
        let late = self.overdue_at.elapsed() + SLACK;
        assert_eq!(last_key.status, 404, "{} is shown {late:?} late: {last_key:?}", self.prefix);
        let Some(page) = get(format!("/v1/kv?prefix={}", self.prefix)) else { return false };
        let is_empty = page.json::<Value>()["items"].as_array().is_some_and(Vec::is_empty);
        assert!(is_empty, "{} is listed {late:?} late: {page:?}", self.prefix);
        true
    }
}
