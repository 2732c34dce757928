//! Opens TCP connections by name, for peers and for the client.
//!
//! There are two steps, so that a caller can time them apart: [`resolve`] may take many seconds and
//! still succeed, while a healthy host answers [`connect`] within a round trip.

mod resolver;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

pub use self::resolver::{Resolved, resolve};

/// How long an address may stay silent before the next is tried beside it, as in RFC 8305.
const STAGGER: Duration = Duration::from_millis(250);

/// Connects to whichever address answers first. Each has `limit` to do so.
///
/// The error's kind is `TimedOut` if the host may be up all the same: an address was silent, or the
/// host may have moved to one that the lookup has not told.
pub async fn connect(resolved: &Resolved, limit: Duration) -> io::Result<TcpStream> {
    let attempt = |address: SocketAddr| async move {
        let silence = |_| Err(io::Error::new(ErrorKind::TimedOut, "the connection timed out"));
        timeout(limit, TcpStream::connect(address)).await.unwrap_or_else(silence)
    };
    let mut untried = alternate_families(&resolved.addresses).into_iter();
    let (mut attempts, mut failure) = (FuturesUnordered::new(), None::<io::Error>);
    loop {
        attempts.extend(untried.next().map(attempt));
        let outcome = tokio::select! {
            biased;
            outcome = attempts.next() => outcome,
            () = sleep(STAGGER), if untried.len() > 0 => continue,
        };
        match outcome {
            Some(Ok(stream)) => return stream.set_nodelay(true).map(|()| stream),
            // Silence comes first: a refusal at one address does not show that the host is down.
            Some(Err(error)) if error.kind() == ErrorKind::TimedOut => failure = Some(error),
            Some(Err(error)) => failure = failure.or(Some(error)),
            None => break,
        }
    }
    let failure = failure.unwrap_or_else(|| ErrorKind::AddrNotAvailable.into());
    let kind = if resolved.may_be_outdated { ErrorKind::TimedOut } else { failure.kind() };
    Err(match &resolved.trouble {
        Some(trouble) => {
            io::Error::new(kind, format!("{failure}, at its last known address: {trouble}"))
        }
        None => io::Error::new(kind, failure),
    })
}

/// Takes IPv6 and IPv4 addresses in turn, so that a family that is dropped costs one stagger.
fn alternate_families(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let (mut turns, mut ranked) = ([0, 0], Vec::new());
    for &address in addresses {
        let turn = &mut turns[usize::from(address.is_ipv6())];
        ranked.push((*turn, address));
        *turn += 1;
    }
    ranked.sort_by_key(|&(turn, _)| turn);
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns_in_the_resolvers_order() {
        let parse = |all: [&str; 4]| all.map(|it| it.parse::<SocketAddr>().unwrap());
        let given = parse(["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"]);
        let tried = parse(["[::1]:1", "127.0.0.1:4", "[::1]:2", "[::1]:3"]);
        assert_eq!(alternate_families(&given), tried);
    }
}
