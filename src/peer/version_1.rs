//! How later nodes recognise each other without disturbing those of the first release.
//!
//! The first release closes on any other protocol version, and decodes its `Hello` strictly, so
//! neither can say that a [`Greeting`](super::greeting::Greeting) follows. But it skips an entry of
//! `gossip.addresses` whose text is no address, and never passes it on. A later node adds such an
//! entry, and greetings are exchanged only if both ends did.

use super::Release;
use crate::store::{Address, Gossip};

const MARK: &str = "a greeting follows";

pub fn release() -> Release {
    Release { version: "0.1.0".into(), max_cluster_version: 1, greets: false }
}

pub fn offer_greeting(gossip: &mut Gossip) {
    let unused = (0..).find(|id| !gossip.addresses.contains_key(id)).unwrap_or_default();
    gossip.addresses.insert(unused, Address { revision: 0, host_and_port: MARK.into() });
}

/// Removes the mark, and says whether it was there.
pub fn take_offer(gossip: &mut Gossip) -> bool {
    let before = gossip.addresses.len();
    gossip.addresses.retain(|_, address| address.host_and_port != MARK);
    gossip.addresses.len() < before
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_is_no_address_and_hides_none() {
        assert!(crate::support::address::parse(MARK).is_err());
        let address = Address { revision: 1, host_and_port: "a:1".into() };
        let plain = Gossip { addresses: [(0, address)].into(), ..Gossip::default() };
        let mut marked = plain.clone();
        offer_greeting(&mut marked);
        assert_eq!([take_offer(&mut marked), take_offer(&mut marked)], [true, false]);
        assert_eq!(marked, plain);
    }
}
