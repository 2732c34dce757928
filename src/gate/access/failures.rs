//! Slows down an address from which wrong secrets keep coming.
//!
//! Only the refusals are late. If right secrets waited too, one client with an old secret would hold up
//! all the others behind the same proxy.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

const FREE_FAILURES: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(50);
const LONGEST_DELAY: Duration = Duration::from_millis(500);
/// An address starts afresh after this long without a failure.
const MEMORY: Duration = Duration::from_secs(60);
/// Further addresses get the longest delay at once.
const MAX_ADDRESSES: usize = 4096;

#[derive(Default)]
pub struct Failures(Mutex<HashMap<IpAddr, Series>>);

struct Series {
    count: u32,
    last_at: Instant,
}

impl Failures {
    /// Returns how long the refusal must wait.
    pub fn add(&self, from: IpAddr, now: Instant) -> Duration {
        let (mut all, origin) = (self.0.lock(), origin(from));
        let is_recent = |series: &Series| now.duration_since(series.last_at) < MEMORY;
        if !all.contains_key(&origin) && all.len() >= MAX_ADDRESSES {
            all.retain(|_, series| is_recent(series));
            if all.len() >= MAX_ADDRESSES {
                return LONGEST_DELAY;
            }
        }
        let earlier = all.get(&origin).filter(|it| is_recent(it)).map_or(0, |it| it.count);
        all.insert(origin, Series { count: earlier.saturating_add(1), last_at: now });
        drop(all);
        let Some(doublings) = earlier.checked_sub(FREE_FAILURES) else { return Duration::ZERO };
        if doublings == 0 {
            warn!("{from} keeps failing to authenticate, so its failures are answered late");
        }
        FIRST_DELAY.saturating_mul(2_u32.saturating_pow(doublings)).min(LONGEST_DELAY)
    }
}

/// One machine commonly has all the IPv6 addresses that share their first 64 bits.
fn origin(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_for_one_address_and_end_after_a_quiet_minute() {
        let (failures, now) = (Failures::default(), Instant::now());
        let fail = |from: &str, at| failures.add(from.parse().unwrap(), at).as_millis();
        let delays = [1, 2, 3, 4, 5, 6, 7, 8, 9].map(|host| fail(&format!("fd00::{host}"), now));
        assert_eq!(delays, [0, 0, 0, 50, 100, 200, 400, 500, 500]);
        assert_eq!(fail("10.0.0.1", now), 0);
        assert_eq!(fail("fd00::1", now + MEMORY), 0);
    }

    #[test]
    fn many_addresses_neither_fill_the_memory_nor_go_free() {
        let (failures, now) = (Failures::default(), Instant::now());
        let fail = |number: usize, at| failures.add(IpAddr::V4((number as u32).into()), at);
        assert!((0..MAX_ADDRESSES).all(|number| fail(number, now).is_zero()));
        assert_eq!(fail(MAX_ADDRESSES, now), LONGEST_DELAY);
        assert_eq!(failures.0.lock().len(), MAX_ADDRESSES);
        assert!(fail(MAX_ADDRESSES, now + MEMORY).is_zero());
    }
}
